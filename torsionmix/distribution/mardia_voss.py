"""The rejection sampler of Mardia and Voss (2012, section 4), for P ≻ 0 and about μ = 0.

With λ the least eigenvalue of P, f − Σκ ≤ −½ λ sᵀs = ¼ λ Σ(cos 2θᵢ − 1). So the doubled angles
are proposed independently from VM(0, λ/4).
"""

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import log_mass
from torsionmix.distribution.rejection import until_accepted
from torsionmix.distribution.univariate import draw_half_tangents


def draw(precision: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
    """Return exact draws of θ − μ with shape (n, p)."""
    p, least = len(precision), _least_eigenvalue(precision)
    kappa, excess = np.diag(precision), precision - least * np.eye(p)

    def propose(rows: IntArray) -> tuple[FloatArray, BoolArray]:
        size = p * len(rows)
        halves = np.arctan(draw_half_tangents(np.array([least / 4]), np.zeros(1), size, rng))
        angles = (halves + np.pi * rng.integers(2, size=size)).reshape(p, -1)
        s, c = np.sin(angles), np.cos(angles)
        log_ratio = -(kappa @ (1 - c) ** 2 + (s * (excess @ s)).sum(axis=0)) / 2
        return angles, rng.random(len(rows)) < np.exp(log_ratio)

    return until_accepted(propose, n, p).T


def log_envelope_mass(precision: FloatArray) -> float:
    """Return log C − Σκ, where Z / C is the acceptance rate."""
    return len(precision) * float(log_mass(np.asarray(_least_eigenvalue(precision) / 4)))


def asymptotic_acceptance_rate(precision: FloatArray) -> float:
    """Return 2⁻ᵖ √(λᵖ / det P), the limit of the acceptance rate at high concentration."""
    p, least = len(precision), _least_eigenvalue(precision)
    return float(np.exp((p * np.log(least / 4) - np.linalg.slogdet(precision)[1]) / 2))


def _least_eigenvalue(precision: FloatArray) -> float:
    # Through the inverse, because a huge κ would drown a small eigenvalue of P in rounding.
    return float(1 / np.linalg.eigvalsh(np.linalg.inv(precision))[-1])
