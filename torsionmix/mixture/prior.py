"""The prior on κ and Λ, and its estimate from all the components together (empirical Bayes).

Each κᵢ has a gamma prior about the value that is usual for its angle. Each relative coupling
ρᵢⱼ = λᵢⱼ / √(κᵢκⱼ) has a normal prior about zero, as wide as the evidence for that pair allows.
The penalty does not grow with a component's rows, so it binds the small components only.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.mixture.statistics import Statistics

MAX_KAPPA = 1e8
"""Above this, rounding in the feature products would show in the log density."""

_LEAST_SCATTER = 1e-4
_MAX_SHAPE = 4.0
_MAX_EXTRA_ROWS = 8
_COUPLING_VARIANCES = np.geomspace(1e-7, 1, 71)


@dataclass(frozen=True)
class Prior:
    """Penalty ½ε Σκᵢ + Σ aᵢ(κᵢ/κ⁰ᵢ − 1 − log κᵢ/κ⁰ᵢ) + ½ Σᵢ<ⱼ wᵢⱼρᵢⱼ², in nats per component.

    Attributes
    ----------
    scatter : float
        ε, in rad², as if added to each sum of squares. It keeps κ finite on duplicate rows.
    shapes, kappas : arrays of shape (p,)
        a and κ⁰.
    stiffness : array of shape (p, p)
        w, the inverse variances of ρ, with a zero diagonal.
    """

    scatter: float
    shapes: FloatArray
    kappas: FloatArray
    stiffness: FloatArray

    @classmethod
    def weak(cls, n_angles: int, total_weight: float) -> Self:
        """Return the prior that only keeps κ finite."""
        scatter = _LEAST_SCATTER + total_weight / MAX_KAPPA
        return cls(scatter, np.zeros(n_angles), np.ones(n_angles), np.zeros((n_angles, n_angles)))

    def penalties(self, precisions: FloatArray) -> FloatArray:
        """Return the penalty, shape (k,), of each P."""
        kappas, products = _concentrations(precisions)
        ratios = kappas / self.kappas
        return (
            0.5 * self.scatter * kappas.sum(axis=1)
            + (ratios - 1 - np.log(ratios)) @ self.shapes
            + 0.25 * (self.stiffness * precisions**2 / products).sum(axis=(1, 2))
        )

    def derivatives(self, precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the penalty's slope and curvature, each (k, p, p), along Pᵢⱼ (with Pⱼᵢ tied)."""
        kappas, products = _concentrations(precisions)
        curvatures = self.stiffness / products
        slopes = curvatures * precisions
        coupling = 0.5 * (slopes * precisions).sum(axis=2)
        angle = np.arange(kappas.shape[1])
        slopes[:, angle, angle] = (
            0.5 * self.scatter + self.shapes / self.kappas - (self.shapes + coupling) / kappas
        )
        curvatures[:, angle, angle] = (self.shapes + 2 * coupling) / kappas**2
        return slopes, curvatures


def _concentrations(precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
    kappas = np.maximum(np.diagonal(precisions, axis1=1, axis2=2), 1e-50)
    return kappas, kappas[:, :, None] * kappas[:, None, :]


def estimate_prior(statistics: Statistics) -> Prior:
    """Return the prior under which the components' statistics are likeliest."""
    weak = Prior.weak(statistics.n_angles, statistics.counts.sum())
    used = statistics[statistics.counts > 2]
    if not len(used.counts):
        return weak
    scatter = used.about(used.circular_means).scatter
    scatter += (weak.scatter / used.counts)[:, None, None] * np.eye(used.n_angles)
    shapes, kappas = _spread_of_kappas(scatter, used.counts)
    stiffness = _coupling_stiffness(scatter, used.counts) if used.coupled else weak.stiffness
    return Prior(weak.scatter, shapes, kappas, stiffness)


def _spread_of_kappas(scatter: FloatArray, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit a gamma distribution to each angle's κ ≈ 1 / T̄ᵢᵢ."""
    kappas = 1 / np.diagonal(scatter, axis1=1, axis2=2)
    trust = counts / (counts + 10)
    usual = np.average(kappas, axis=0, weights=trust)
    # For a gamma distribution of shape a, log E[κ] − E[log κ] ≈ 1 / 2a.
    gap = np.log(usual) - np.average(np.log(kappas), axis=0, weights=trust)
    shapes = 0.5 / np.maximum(gap, 0.5 / _MAX_SHAPE)
    # A component has chosen its rows and its mean, so new rows scatter more widely than its own,
    # and the more so the more angles there are. Some rows' worth of scatter make up for that.
    extra_rows = min(scatter.shape[1], _MAX_EXTRA_ROWS)
    return shapes, usual * shapes / (shapes + extra_rows / 2)


def _coupling_stiffness(scatter: FloatArray, counts: FloatArray) -> FloatArray:
    """Choose each pair's variance τ², given partial correlations that are N(0, τ² + 1/n)."""
    p = scatter.shape[1]
    correlations = scatter / np.sqrt(_concentrations(scatter)[1])
    # The ridge gives an inverse to components with fewer rows than angles.
    inverses = np.linalg.inv(correlations + (p / counts)[:, None, None] * np.eye(p))
    squares = (inverses**2 / _concentrations(inverses)[1]).reshape(len(counts), -1)
    variances = _COUPLING_VARIANCES[:, None] + 1 / counts
    deviances = np.log(variances).sum(axis=1)[:, None] + (1 / variances) @ squares
    return (1 - np.eye(p)) / _COUPLING_VARIANCES[deviances.argmin(axis=0)].reshape(p, p)
