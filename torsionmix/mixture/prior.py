"""The prior on κ and Λ, and its estimate from all the components together (empirical Bayes).

Each κᵢ has a gamma prior about the value that is usual for its angle. Each relative coupling
ρᵢⱼ = λᵢⱼ / √(κᵢκⱼ) has a normal prior about zero, as wide as the evidence for that pair allows.
The penalty does not grow with a component's rows, so it binds the small components only.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.matrices import add_diagonal, diagonals
from torsionmix.mixture.component_moments import IndependentComponents
from torsionmix.mixture.sufficient_statistics import Statistics

MAX_KAPPA = 1e8
"""Above this, rounding in the feature products would show in the log density."""

_TINY_KAPPA = 1e-50  # stands for zero under a logarithm

# The constants below were chosen by trial on splits of the training tables.
# Added to every sum of squares, in rad².
_LEAST_SCATTER = 1e-4
# The gamma prior on κ weighs at most as much as twice this many rows.
_MAX_SHAPE = 4.0
# With wide rows it may be this over the rows of the smallest component. A rare state that was a
# little too broad in each of hundreds of angles would lose its rows to the others.
_RARE_STATE_SHAPE_ROWS = 120.0
# But it is never more than this.
_MAX_WIDE_SHAPE = 12.0
# A component has chosen its rows and its mean, so new rows scatter more widely than its own, and
# the more so the more angles there are. So it gets one row's worth of the usual scatter, and for
# each angle so many rows' worth more.
_EXTRA_SCATTER = 0.15
# For each angle it is also counted so many rows short.
_LOST_ROWS = 0.8
# Angles beyond so many add to neither.
_MAX_ANGLES = 8
# Past this many nats an angle, the charge for being narrow grows only as a logarithm. A large
# cluster can then be far narrower than the usual one, as a helix is.
_TAIL = 40.0
# The variances of a relative coupling from which each pair chooses.
_COUPLING_VARIANCES = np.geomspace(1e-6, 1, 61)
# Components have been shrunk already when their couplings are measured, which understates them.
_COUPLING_ALLOWANCE = 2.0
# Components with no more rows than this tell nothing of the prior.
_LEAST_COUNT = 2
# Those with so many count half.
_HALF_TRUST_COUNT = 10

WIDE_ANGLES = 41
"""Rows of this many angles or more are wide: the frames of a protein, rather than of a peptide."""
MANY_ANGLES = 9
"""From this many angles on there are enough pairs to learn how their couplings are distributed."""
# These were chosen by trial on simulations, and on tridiagonal and factor models of 120 angles.
# The ridge of the partial correlations, in units of p / n.
_RIDGE = 4.0
# The variances over which the pairs are distributed.
_POOLED_VARIANCES = np.geomspace(1e-6, 1, 19)
# The iterations that fit their shares.
_POOLING_ITERATIONS = 100
# They take evenly spaced pairs, at least so many.
_POOLED_PAIRS = 15_000


@dataclass(frozen=True)
class Prior:
    """A penalty on each component, in nats. With x = κ/κ⁰ and N = 40p it is

    N log(1 + aᵀx / N) − aᵀ(1 + log x) + ½ Σ (εκᵢ + m log(1 + κᵢ)) + ½ Σᵢ<ⱼ wᵢⱼρᵢⱼ².

    Attributes
    ----------
    scatter : float
        ε, in rad², as if added to each sum of squares. It keeps κ finite on duplicate rows.
    lost_rows : float
        m, as if taken from each count.
    shapes, kappas : arrays of shape (p,)
        a and κ⁰.
    stiffness : array of shape (p, p)
        w, the inverse variances of ρ, with a zero diagonal.
    """

    scatter: float
    lost_rows: float
    shapes: FloatArray
    kappas: FloatArray
    stiffness: FloatArray

    @classmethod
    def weak(cls, n_angles: int, total_weight: float) -> Self:
        """Return the prior that only keeps κ finite."""
        scatter = _LEAST_SCATTER + total_weight / MAX_KAPPA
        zeros = np.zeros(n_angles)
        return cls(scatter, 0.0, zeros, zeros + 1, np.diag(zeros))

    def loosened(self, factor: float) -> Self:
        """Return the prior with the variances of the couplings so many times as large."""
        return replace(self, stiffness=self.stiffness / factor)

    def penalties_of(self, components: Components) -> FloatArray:
        """Return the penalty, shape (k,), of each component."""
        if isinstance(components, IndependentComponents):
            return self.kappa_penalties(components.kappas)
        return self.penalties(components.precisions)

    def penalties(self, precisions: FloatArray) -> FloatArray:
        """Return the penalty, shape (k,), of each P."""
        kappas = np.maximum(diagonals(precisions), _TINY_KAPPA)
        couplings = (self.stiffness * precisions * precisions) @ (1 / kappas)[:, :, None]
        return self.kappa_penalties(kappas) + 0.25 * (couplings[:, :, 0] / kappas).sum(axis=1)

    def kappa_penalties(self, kappas: FloatArray) -> FloatArray:
        """Return the part (k,) of the penalty that κ (k, p) has without Λ."""
        ratios, tail = np.maximum(kappas, _TINY_KAPPA) / self.kappas, _TAIL * len(self.kappas)
        return (
            tail * np.log1p(ratios @ self.shapes / tail)
            - (1 + np.log(ratios)) @ self.shapes
            + 0.5 * (self.scatter * kappas + self.lost_rows * np.log1p(kappas)).sum(axis=1)
        )

    def kappa_slopes(self, kappas: FloatArray) -> FloatArray:
        """Return the slopes (k, p) of that part."""
        rates = self.shapes / self.kappas
        return (
            rates / (1 + kappas @ rates / (_TAIL * len(rates)))[:, None]
            - self.shapes / kappas
            + 0.5 * (self.scatter + self.lost_rows / (1 + kappas))
        )

    def derivatives(self, precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the penalty's slope and convex curvature, each (k, p, p), along Pᵢⱼ and Pⱼᵢ."""
        kappas, products = _concentrations(precisions)
        curvatures = self.stiffness / products
        slopes = curvatures * precisions
        coupling = 0.5 * (slopes * precisions).sum(axis=2)
        diagonals(slopes)[:] = self.kappa_slopes(kappas) - coupling / kappas
        diagonals(curvatures)[:] = (self.shapes + 2 * coupling) / kappas**2
        return slopes, curvatures


def _concentrations(precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
    kappas = np.maximum(diagonals(precisions), _TINY_KAPPA)
    return kappas, kappas[:, :, None] * kappas[:, None, :]


def estimate_prior(statistics: Statistics) -> Prior:
    """Return the prior under which the components' statistics are likeliest."""
    weak = Prior.weak(statistics.n_angles, statistics.counts.sum())
    used = statistics[statistics.counts > _LEAST_COUNT]
    if not len(used.counts):
        return weak
    spreads = used.spreads + (weak.scatter / used.counts)[:, None]
    shapes, usual = _spread_of_kappas(spreads, used.counts)
    stiffness = weak.stiffness
    if used.coupled:
        scatter = used.about(used.circular_means).ss
        diagonals(scatter)[:] = spreads
        stiffness = _coupling_stiffness(scatter, used.counts)
    n_angles = min(used.n_angles, _MAX_ANGLES)
    kappas = usual * shapes / (shapes + (1 + _EXTRA_SCATTER * n_angles) / 2)
    if used.n_angles >= WIDE_ANGLES:
        kappas *= 1 - shapes.mean() / _TAIL  # undoes the pull of the heavy tail on the usual κ
    return Prior(weak.scatter, _LOST_ROWS * n_angles, shapes, kappas, stiffness)


def _spread_of_kappas(spreads: FloatArray, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the shape and the mean of a gamma distribution for each angle's κ ≈ 1 / T̄ᵢᵢ."""
    trust = counts / (counts + _HALF_TRUST_COUNT)
    # A few rows can lie close by chance, so each component borrows one row of typical scatter.
    typical = np.exp(np.average(np.log(spreads), axis=0, weights=trust))
    kappas = (counts[:, None] - 1) / (counts[:, None] * spreads + typical)
    usual = np.average(kappas, axis=0, weights=trust)
    # For a gamma distribution of shape a, log E[κ] − E[log κ] ≈ 1 / 2a.
    gap = np.log(usual) - np.average(np.log(kappas), axis=0, weights=trust)
    max_shape = _MAX_SHAPE
    if len(usual) >= WIDE_ANGLES:
        max_shape = np.clip(_RARE_STATE_SHAPE_ROWS / counts.min(), _MAX_SHAPE, _MAX_WIDE_SHAPE)
    return 0.5 / np.maximum(gap, 0.5 / max_shape), usual


def _coupling_stiffness(scatter: FloatArray, counts: FloatArray) -> FloatArray:
    """Choose each pair's variance τ², given partial correlations that are N(0, τ² + 1/n)."""
    p = scatter.shape[1]
    pairs = np.triu_indices(p, 1)
    if p < MANY_ANGLES:
        squares = _partial_correlations(scatter, p / counts)[:, *pairs] ** 2
        deviances = _deviances(squares, counts, _COUPLING_VARIANCES)
        # A pair counts as independent unless a variance is worth having by Akaike's criterion.
        deviances[0] -= 2
        variances = _COUPLING_ALLOWANCE * _COUPLING_VARIANCES[deviances.argmin(axis=0)]
    else:
        squares = _partial_correlations(scatter, _RIDGE * p / counts)[:, *pairs] ** 2
        variances = _pooled_variances(squares / _attenuation(p / counts)[:, None], counts)
    stiffness = np.zeros((p, p))
    stiffness[pairs] = stiffness[pairs[::-1]] = 1 / variances
    return stiffness


def _partial_correlations(scatter: FloatArray, ridges: FloatArray) -> FloatArray:
    """Return them (k, p, p) but for their sign. The ridge (k,) allows fewer rows than angles."""
    correlations = scatter / np.sqrt(_concentrations(scatter)[1])
    inverses = np.linalg.inv(add_diagonal(correlations, ridges[:, None]))
    return inverses / np.sqrt(_concentrations(inverses)[1])


def _deviances(squares: FloatArray, counts: FloatArray, candidates: FloatArray) -> FloatArray:
    """Return −2 log L (candidates, pairs) of each τ², from squared correlations (k, pairs)."""
    variances = candidates[:, None] + 1 / counts
    return np.log(variances).sum(axis=1)[:, None] + (1 / variances) @ squares


def _attenuation(ratios: FloatArray) -> FloatArray:
    """Return the factor by which the ridge shrinks a squared partial correlation, given p / n.

    For independent angles the eigenvalues follow the law of Marchenko and Pastur, which gives the
    mean m of the inverse's eigenvalues and their variance. A squared correlation is then that
    variance over pm², where it would be 1/n with many rows.
    """
    ridges = _RIDGE * ratios
    linear = 1 - ratios + ridges
    root = np.sqrt(linear**2 + 4 * ratios * ridges)
    mean = 2 / (root + linear)
    return ((1 + ratios * mean) / (mean * root) - 1) / ratios


def _pooled_variances(squares: FloatArray, counts: FloatArray) -> FloatArray:
    """Learn how τ² is distributed over all the pairs, and judge each pair in that light.

    Among thousands of pairs, many pass any fixed test by chance. The distribution is fitted by EM,
    and each pair gets the τ² that shrinks it as much as its posterior does on average.
    """
    deviances = _deviances(squares, counts, _POOLED_VARIANCES)
    likelihoods = np.exp(np.maximum(deviances.min(axis=0) - deviances, -200) / 2)
    shares = np.full(len(_POOLED_VARIANCES), 1 / len(_POOLED_VARIANCES))
    some = np.ascontiguousarray(likelihoods[:, :: max(squares.shape[1] // _POOLED_PAIRS, 1)])
    for _ in range(_POOLING_ITERATIONS):
        shares *= some @ (1 / (shares @ some)) / some.shape[1]
    noise = 1 / counts.mean()
    removed = (shares * noise / (_POOLED_VARIANCES + noise)) @ likelihoods / (shares @ likelihoods)
    return np.maximum(noise * (1 / removed - 1), _POOLED_VARIANCES[0])
