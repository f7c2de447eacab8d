"""Integrals and moments of many coupled angles by expectation propagation.

The exponent b·s − ½ sᵀPs − ½ Σκᵢ(1 − cᵢ)² is a Gaussian in the sines times one factor an angle.
Each factor is replaced by exp(γᵢsᵢ − ½ δᵢsᵢ²), chosen so that the Gaussian with the precision
Q = P + diag(δ) gives sᵢ the mean and the variance that it has with its true factor put back. This
is the expectation-consistent approximation of M. Opper and O. Winther (2005), Expectation
consistent approximate inference, Journal of Machine Learning Research 6, 2177–2204.

The result is exact for Λ = 0. It is stationary in γ and δ, so its moments are the gradient of its
log integral, and EM climbs one consistent objective.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.distribution.envelope import independent_shifts
from torsionmix.distribution.many_angles.tilted import TiltedAngles
from torsionmix.distribution.matrices import add_diagonal, diagonals, invert, log_determinants

RESIDUAL_SHARE = 0.35
"""The error that the corrections leave, as a share of their size. The worst of 800 trials on
fitted RNA components was 0.34."""

# The squared relative mismatch of the moments at which to stop. The log integral is then within
# about as many nats of its limit.
_TOLERANCE = 1e-7
# The most steps.
_MAX_STEPS = 60
# Steps after so many are damped. By trial, fitted components take 2 to 5 steps, and rows far from
# a component up to 15.
_UNDAMPED_STEPS = 15
# No step changes a δ by more than this factor, which keeps it positive. By judgement.
_MAX_RATIO = 8.0


@dataclass(frozen=True)
class Propagation:
    """The matched Gaussians of ``m`` exponents in ``p`` angles.

    Attributes
    ----------
    precisions : array of shape (m, p, p)
    fields : array of shape (m, p) or None
    shifts, pushes : arrays of shape (m, p)
        δ and γ.
    sines, covariances : arrays of shape (m, p) and (m, p, p)
        The mean and the covariance of s.
    """

    precisions: FloatArray
    fields: FloatArray | None
    shifts: FloatArray
    pushes: FloatArray
    sines: FloatArray
    covariances: FloatArray

    @cached_property
    def tilted(self) -> TiltedAngles:
        """Each angle's law with its true factor put back."""
        variances = diagonals(self.covariances)
        kappas = diagonals(self.precisions)
        curvatures = np.minimum(1 / variances - self.shifts, kappas)
        fields = None if self.fields is None else self.sines / variances - self.pushes
        return TiltedAngles.integrate(kappas, curvatures, fields)

    @cached_property
    def log_integrals(self) -> FloatArray:
        """log ∫ exp(g) dθ, shape (m,)."""
        variances = diagonals(self.covariances)
        terms = self.tilted.log_integrals - np.log(variances) / 2
        if self.fields is not None:
            terms += self.sines * (self.fields + self.pushes - self.sines / variances) / 2
        return terms.sum(axis=1) - log_determinants(add_diagonal(self.precisions, self.shifts)) / 2

    def corrected(self) -> tuple[FloatArray, FloatArray]:
        """Return the log integrals (m,) with their leading corrections, and the size of these.

        A pair of sines with the correlation ρ adds ρˡ / l! times the product of their cumulants of
        order l, here for l = 3 and 4 (M. Opper, U. Paquet and O. Winther, 2013, Perturbative
        corrections for approximate inference in Gaussian latent variable models).
        """
        scales = 1 / np.sqrt(diagonals(self.covariances))
        correlations = self.covariances * scales[:, :, None] * scales[:, None, :]
        diagonals(correlations)[:] = 0
        cubes = correlations * correlations * correlations
        total, size = np.zeros((2, len(scales)))
        for powers, cumulants in (
            (cubes / 6, self.tilted.skewness),
            (cubes * correlations / 24, self.tilted.kurtosis),
        ):
            terms = powers * cumulants[:, :, None] * cumulants[:, None, :] / 2
            total += terms.sum(axis=(1, 2))
            size += np.abs(terms).sum(axis=(1, 2))
        return self.log_integrals + total, size

    def expected_scatter(self) -> FloatArray:
        """Return E[T] (m, p, p), for exponents with no field."""
        return add_diagonal(self.covariances, self.tilted.expect(self.tilted.versines**2))

    def trigonometric_moments(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the means (m, 2p) and covariances (m, 2p, 2p) of all cos θ and then all sin θ.

        The exponents have a field, and are in θ − ``means``. Each angle depends on the others
        through its regression on its own sine.
        """
        tilted, (m, p) = self.tilted, means.shape
        cosines, cos_mu, sin_mu = 1 - tilted.versines, np.cos(means), np.sin(means)
        values = cosines * cos_mu - tilted.sines * sin_mu, tilted.sines * cos_mu + cosines * sin_mu
        averages = [tilted.expect(value) for value in values]
        deviations = [value - average for value, average in zip(values, averages, strict=True)]
        slopes = [tilted.expect(own * tilted.deviations) / tilted.variance for own in deviations]
        covariances = np.empty((m, 2, p, 2, p))
        for a, b in np.ndindex(2, 2):
            block = covariances[:, a, :, b]
            np.multiply(self.covariances, slopes[a][:, :, None] * slopes[b][:, None, :], out=block)
            diagonals(block)[:] = tilted.expect(deviations[a] * deviations[b])
        return np.hstack(averages), covariances.reshape(m, 2 * p, 2 * p)


def propagate(precisions: FloatArray, fields: FloatArray | None = None) -> Propagation:
    """Match a Gaussian to each positive semidefinite P (m, p, p) and field b (m, p)."""
    kappas = diagonals(precisions)
    shifts = independent_shifts(kappas, 0.0 if fields is None else fields)
    pushes, sines = np.zeros((2, *kappas.shape))
    result = Propagation(
        precisions, fields, shifts.copy(), pushes, sines, np.empty(precisions.shape)
    )
    active, trial = np.arange(len(kappas)), _gaussian(precisions, fields, shifts, result.pushes)
    for step in range(_MAX_STEPS):
        is_open = (_mismatch(trial) > _TOLERANCE) & (step < _MAX_STEPS - 1)
        if len(active) == len(kappas) and not is_open.any():
            return trial
        for name in ("shifts", "pushes", "sines", "covariances"):
            getattr(result, name)[active[~is_open]] = getattr(trial, name)[~is_open]
        active = active[is_open]
        if not active.size:
            break
        sites = _next_sites(trial, is_open, 1.0 if step < _UNDAMPED_STEPS else 0.5)
        trial = _gaussian(precisions[active], None if fields is None else fields[active], *sites)
    return result


def _gaussian(
    precisions: FloatArray, fields: FloatArray | None, shifts: FloatArray, pushes: FloatArray
) -> Propagation:
    covariances = invert(add_diagonal(precisions, shifts))
    sines = pushes if fields is None else (covariances @ (fields + pushes)[:, :, None])[:, :, 0]
    return Propagation(precisions, fields, shifts, pushes, sines, covariances)


def _mismatch(trial: Propagation) -> FloatArray:
    variances, tilted = diagonals(trial.covariances), trial.tilted
    squares = (tilted.variance / variances - 1) ** 2 / 4
    return (squares + (tilted.mean - trial.sines) ** 2 / (2 * variances)).sum(axis=1)


def _next_sites(
    trial: Propagation, chosen: BoolArray, damping: float
) -> tuple[FloatArray, FloatArray]:
    """Return the next δ and γ of the chosen exponents.

    Matching each angle on its own would overshoot where many share one soft direction. So δ takes
    a Newton step, which knows that raising δⱼ narrows angle i too.
    """
    tilted, covariances, shifts = trial.tilted, trial.covariances[chosen], trial.shifts[chosen]
    variances, wanted = diagonals(covariances), tilted.variance[chosen]
    residuals = 1 / wanted - 1 / variances
    responses = np.clip(-tilted.kurtosis[chosen] / 2, 0, 1) / variances**2
    jacobians = covariances * covariances * responses[:, :, None]
    diagonals(jacobians)[:] = 1
    steps = damping * np.linalg.solve(jacobians, residuals[:, :, None])[:, :, 0]
    steps = np.clip(steps, shifts * (1 / _MAX_RATIO - 1), shifts * (_MAX_RATIO - 1))
    mean = tilted.mean[chosen]
    pushes = steps * mean + damping * (mean - trial.sines[chosen]) / variances
    return shifts + steps, trial.pushes[chosen] + pushes
