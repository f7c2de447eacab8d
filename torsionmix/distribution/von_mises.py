"""The multivariate von Mises (sine) distribution."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._circle import wrap
from torsionmix._errors import InputError, warn
from torsionmix._memory import check_memory
from torsionmix._types import FloatArray, Seed
from torsionmix._validation import as_floats, as_generator
from torsionmix.distribution import mardia_voss
from torsionmix.distribution.chain import ChainSampler
from torsionmix.distribution.components import Components
from torsionmix.distribution.exponent import couplings, scaled_exponent
from torsionmix.distribution.gibbs import GibbsSampler
from torsionmix.distribution.many_angles.draws import fill_missing
from torsionmix.distribution.matrices import is_diagonal
from torsionmix.distribution.multimodal.integration import scaled_log_normalizer
from torsionmix.distribution.multimodal.modes import find_peaks
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.distribution.parameters import (
    checked_precision,
    is_positive_definite,
    is_positive_semidefinite,
)
from torsionmix.distribution.rejection import is_hopeless
from torsionmix.distribution.samplers import Method, Sampler, choose_sampler
from torsionmix.distribution.size_limits import check_coupled_count, check_draw_count

# Quadrature points for judging an acceptance rate, which needs only one digit.
_ROUGH_POINTS = 512
# The parameters are checked in about four matrices of p² doubles.
_BYTES_PER_ENTRY = 32


class MultivariateVonMises:
    """The sine distribution of ``p`` angles.

    The density is exp(κᵀc + ½ sᵀΛs) / Z, with c = cos(θ − μ) and s = sin(θ − μ), against Lebesgue
    measure in radians. The parameters cannot be changed afterwards.

    Parameters
    ----------
    mu : array of shape (p,)
        Location, in radians.
    kappa : array of shape (p,)
        Non-negative concentrations.
    lam : array of shape (p, p), optional
        Couplings: symmetric, with a zero diagonal. By default the angles are independent.

    References
    ----------
    K. V. Mardia and J. Voss (2012), Some fundamental properties of a multivariate von Mises
    distribution.

    Examples
    --------
    >>> d = MultivariateVonMises([-1.1, -0.7], [5, 7], [[0, -4], [-4, 0]])
    >>> d.is_unimodal
    True
    >>> print(f"{d.logpdf([-1.1, -0.7]):.4f}")
    -0.3170
    >>> d.rvs(1000, random_state=0).shape
    (1000, 2)
    """

    def __init__(self, mu: ArrayLike, kappa: ArrayLike, lam: ArrayLike | None = None) -> None:
        p = as_floats("kappa", kappa).size
        check_memory(_BYTES_PER_ENTRY * p**2, f"{p:,} angles", "choose fewer")
        self._precision = checked_precision(kappa, np.zeros((p, p)) if lam is None else lam)
        location = np.atleast_1d(as_floats("mu", mu))
        if location.shape != (p,):
            raise InputError(f"mu must have shape {(p,)} to match kappa, not {np.shape(mu)}")
        if not np.isfinite(location).all():
            raise InputError(f"mu must be finite, not {location.tolist()}")
        self._mu = wrap(location)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, "mu": self.mu, "kappa": self.kappa, "lam": self.lam}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" in state:
            self._mu, self._precision = state["mu"], np.diag(state["kappa"]) - state["lam"]
        else:  # Release 0.1.0 pickled its attributes, with caches that are left behind here.
            self._mu, self._precision = state["_mu"], state["_precision"]

    def __repr__(self) -> str:
        mu, kappa, lam = (
            " ".join(np.array2string(values, precision=4, separator=", ", threshold=50).split())
            for values in (self.mu, self.kappa, self.lam)
        )
        return f"{type(self).__name__}(mu={mu}, kappa={kappa}, lam={lam})"

    @property
    def mu(self) -> FloatArray:
        """The location (p,), in [−π, π]."""
        return self._mu.copy()

    @property
    def kappa(self) -> FloatArray:
        """The concentrations (p,)."""
        return np.diag(self._precision).copy()

    @property
    def lam(self) -> FloatArray:
        """The couplings Λ (p, p)."""
        return couplings(self._precision)

    @property
    def precision(self) -> FloatArray:
        """P = diag(κ) − Λ, the negative Hessian of the log density at μ."""
        return self._precision.copy()

    @property
    def is_unimodal(self) -> bool:
        """Whether P is positive definite, so that μ is the only maximum (Proposition 1)."""
        return bool(is_positive_definite(self._precision))

    @property
    def is_diagonally_dominant(self) -> bool:
        """Whether every κᵢ > Σⱼ|λᵢⱼ|: then μ is the only maximum and μ + π the only minimum."""
        return bool(np.all(self.kappa > np.abs(self.lam).sum(axis=1)))

    @property
    def log_normalizer(self) -> float:
        """log Z, to 10⁻⁸ for two angles, 5·10⁻⁴ for up to 20, and 10⁻⁴ an angle for more.

        It warns if that is not reached.
        """
        return self._scaled_log_normalizer + float(self.kappa.sum())

    def logpdf(self, x: ArrayLike) -> FloatArray:
        """Return the log density, in nats.

        Parameters
        ----------
        x : array of shape (..., p)
            Angles in radians. For one angle, the last axis may be left out.

        Returns
        -------
        array of shape (...)
            NaN where any angle is NaN.
        """
        angles, p = as_floats("x", x), len(self._mu)
        if p == 1 and (angles.ndim < 2 or angles.shape[-1] != 1):
            angles = angles[..., None]
        if angles.shape[-1:] != (p,):
            raise InputError(
                f"x must have {p} angles on its last axis, but has shape {angles.shape}"
            )
        return scaled_exponent(self._precision, angles - self._mu) - self._scaled_log_normalizer

    def pdf(self, x: ArrayLike) -> FloatArray:
        """Return the density.

        Parameters
        ----------
        x : array of shape (..., p)
            Angles in radians. For one angle, the last axis may be left out.

        Returns
        -------
        array of shape (...)
        """
        return np.exp(self.logpdf(x))

    def modes(self) -> FloatArray:
        """Return the local maxima (m, p), highest first.

        Unless the distribution is known to be unimodal, they are found by climbing from many fixed
        starts. A ridge, along which the density is constant, is given by one point and a warning.

        Returns
        -------
        array of shape (m, p)
            In radians.
        """
        if self._is_semidefinite and self.kappa.all():
            return self.mu[None]
        peaks = find_peaks(self._precision)
        if peaks.on_ridge.any():
            warn("a mode is a ridge, not an isolated point; one point on the ridge is returned")
        if np.any(peaks.visits[~peaks.on_ridge] == 1):
            warn("some modes were reached only once, so the search has probably missed others")
        return wrap(self._mu + peaks.representatives())

    def rvs(
        self, size: int | tuple[int, ...] = 1, random_state: Seed = None, method: Method = "chain"
    ) -> FloatArray:
        """Return independent draws (*size, p), in [−π, π].

        Parameters
        ----------
        size : int or tuple of int
        random_state : None, int, Generator or RandomState
        method : {"chain", "exact", "mardia-voss", "gibbs"}
            "chain", or by its other name "exact", is exact and fast, and needs P positive
            semidefinite. "mardia-voss", the paper's sampler, is exact, but slow unless P is
            positive definite and well conditioned and p is small. "gibbs" is approximate, and
            works for any parameters.

        Returns
        -------
        array of shape (*size, p)

        Raises
        ------
        InputError
            If the method cannot serve, or would not finish. The message names one that does.
        """
        shape = _checked_shape(size)
        n, rng = math.prod(shape), as_generator(random_state)
        sampler = self._sampler(method)
        p = len(self._mu)
        check_draw_count(n, p)
        if method != "gibbs" and self._is_hopeless(method, n):
            raise InputError(
                f"method={method!r} accepts {self._rough_rate(method):.1g} of its proposals, "
                f"so {n} draws would take too long; use {self._working_method(n)}"
            )
        if sampler in (Sampler.MANY_ANGLES, Sampler.SHORT_GIBBS):
            labels, gaps = np.zeros(n, dtype=np.intp), np.full((n, p), np.nan)
            draws = fill_missing(self._components, labels, gaps, rng, exact=method != "gibbs")
        elif sampler is Sampler.LONG_GIBBS:
            draws = wrap(self._mu + self._gibbs.draw(n, rng))
        elif sampler is Sampler.CHAIN:
            draws = self._exact_sampler.draw(np.zeros(n, dtype=np.intp), rng)
        else:
            draws = wrap(self._mu + mardia_voss.draw(self._precision, n, rng))
        return draws.reshape(*shape, len(self._mu))

    def acceptance_rate(self, method: Method = "chain", *, asymptotic: bool = False) -> float:
        """Return the probability that a proposal is accepted. Gibbs sampling rejects nothing.

        Parameters
        ----------
        method : {"chain", "exact", "mardia-voss", "gibbs"}
            As for `rvs`.
        asymptotic : bool, default False
            Return the paper's formula for its own sampler at high concentration: 2⁻ᵖ √(λᵖ / det P),
            where λ is the least eigenvalue of P.

        Returns
        -------
        float
        """
        self._sampler(method)
        if asymptotic and method != "mardia-voss":
            raise InputError(f"asymptotic=True needs method='mardia-voss', not {method!r}")
        if method == "gibbs":
            return 1.0
        if asymptotic:
            return mardia_voss.asymptotic_acceptance_rate(self._precision)
        return min(math.exp(self._scaled_log_normalizer - self._log_envelope_mass(method)), 1.0)

    def _sampler(self, method: Method) -> Sampler:
        """Return the sampler of a method, or refuse one that cannot serve these parameters."""
        p = len(self._mu)
        if self._is_coupled:
            check_coupled_count(p)
        sampler = choose_sampler(method, p, in_mixture=False, is_semidefinite=self._is_semidefinite)
        if method == "gibbs" or (
            self.is_unimodal if method == "mardia-voss" else self._is_semidefinite
        ):
            return sampler
        raise InputError(
            f"method={method!r} needs diag(kappa) − lam to be positive definite, but its least "
            f"eigenvalue is {np.linalg.eigvalsh(self._precision)[0]:.3g}; "
            f"use {self._working_method(1)}"
        )

    def _working_method(self, n: int) -> str:
        if self._is_semidefinite and not self._is_hopeless("chain", n):
            return "method='chain', which is exact"
        return "method='gibbs', which is approximate"

    def _is_hopeless(self, method: Method, n: int) -> bool:
        if method != "mardia-voss" and not self._is_coupled:
            return False
        return is_hopeless(self._rough_rate(method), n * len(self._mu))

    def _rough_rate(self, method: Method) -> float:
        return math.exp(self._rough_log_normalizer - self._log_envelope_mass(method))

    def _log_envelope_mass(self, method: Method) -> float:
        if method != "mardia-voss":
            return float(self._exact_sampler.log_masses[0])
        return mardia_voss.log_envelope_mass(self._precision)

    @cached_property
    def _is_coupled(self) -> bool:
        return not is_diagonal(self._precision[None])[0]

    @cached_property
    def _is_semidefinite(self) -> bool:
        return not self._is_coupled or bool(is_positive_semidefinite(self._precision))

    @cached_property
    def _scaled_log_normalizer(self) -> float:
        return scaled_log_normalizer(self._precision)

    @cached_property
    def _rough_log_normalizer(self) -> float:
        return float(scaled_log_normalizers(self._precision[None], _ROUGH_POINTS)[0])

    @property
    def _components(self) -> Components:
        return Components(self._mu[None], self._precision[None])

    @cached_property
    def _exact_sampler(self) -> ChainSampler:
        return ChainSampler(self._components)

    @cached_property
    def _gibbs(self) -> GibbsSampler:
        return GibbsSampler(self._precision)


def _checked_shape(size: int | tuple[int, ...]) -> tuple[int, ...]:
    sides = size if isinstance(size, tuple | list) else (size,)
    if not all(isinstance(side, int | np.integer) and side >= 0 for side in sides):
        raise InputError(f"size must be a non-negative integer or a tuple of them, not {size!r}")
    return tuple(map(int, sides))
