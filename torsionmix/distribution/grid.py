"""The normalising constant for any P, by a midpoint rule over the whole torus.

The stiffest angle is integrated in closed form. For each of the others, θ and π − θ have the same
sine and are summed together, and as f is even the first needs only a quarter of its circle.
"""

import math

import numpy as np
from scipy.special import logsumexp

from torsionmix._types import FloatArray
from torsionmix.distribution.bessel import tilted_log_mass
from torsionmix.distribution.exponent import couplings, curvature_bounds, scaled_exponent

_BLOCK = 2**15


def grid_size(precision: FloatArray) -> int:
    """Return how many points :func:`integrate_on_grid` would take."""
    return math.prod(_sides(precision)) // 2


def integrate_on_grid(precision: FloatArray) -> float:
    """Return log Z − Σκ for a symmetric P (p, p) with p ≥ 2."""
    order = np.argsort(curvature_bounds(precision))
    precision = precision[np.ix_(order, order)]
    sides, lam = _sides(precision), couplings(precision)
    axes: list[FloatArray] = [(np.arange(side) + 0.5) * np.pi / side - np.pi / 2 for side in sides]
    axes[0] = axes[0][: sides[0] // 2]

    # Tabulating two halves of the angles leaves one matrix product to join them.
    head, tail = slice(0, len(axes) // 2), slice(len(axes) // 2, len(axes))
    head_sines, head_exponents = _tabulate(precision[head, head], axes[head])
    tail_sines, tail_exponents = _tabulate(precision[tail, tail], axes[tail])
    tail_fields = tail_sines @ lam[tail, -1]
    step, sums = max(_BLOCK // len(tail_sines), 1), []
    for start in range(0, len(head_sines), step):
        sines = head_sines[start : start + step]
        exponents = sines @ lam[head, tail] @ tail_sines.T + tail_exponents
        exponents += head_exponents[start : start + step, None]
        exponents += tilted_log_mass(precision[-1, -1], sines @ lam[head, -1:] + tail_fields)
        top = exponents.max()
        sums.append(top + np.log(np.exp(np.maximum(exponents - top, -100)).sum()))
    return float(logsumexp(sums) + np.log(2) + np.log(np.pi / np.array(sides)).sum())


def _sides(precision: FloatArray) -> list[int]:
    """Return the even number of points on half a circle, for all angles but the stiffest.

    With n points on a circle that has a peak of curvature a, the error is about exp(−n² / 2a).
    """
    log_error = 30 if len(precision) == 2 else 10
    whole = np.sqrt(2 * log_error * np.sort(curvature_bounds(precision))[:-1]) + log_error / 5
    return [2 * math.ceil(n / 4) for n in whole]


def _tabulate(precision: FloatArray, axes: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Return the sines (n, q) on a grid of some angles, and their own part of the exponent (n,)."""
    if not axes:
        return np.empty((1, 0)), np.zeros(1)
    angles = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    mirrored = np.log1p(np.exp(-2 * np.diag(precision) * np.cos(angles))).sum(axis=1)
    return np.sin(angles), scaled_exponent(precision, angles) + mirrored
