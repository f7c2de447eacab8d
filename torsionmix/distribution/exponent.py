"""The exponent of one sine distribution about μ = 0, and its derivatives."""

import numpy as np

from torsionmix._types import FloatArray


def couplings(precision: FloatArray) -> FloatArray:
    """Return Λ from P = diag(κ) − Λ."""
    return np.diag(np.diag(precision)) - precision


def scaled_exponent(precision: FloatArray, angles: FloatArray) -> FloatArray:
    """Return f − Σκ = −½ Σκ(1 − c)² − ½ sᵀPs at angles (..., p), without cancellation."""
    sines, versines = np.sin(angles), 2 * np.sin(angles / 2) ** 2
    return -(versines**2 @ np.diag(precision) + np.vecdot(sines @ precision, sines)) / 2


def derivatives(precision: FloatArray, angles: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the gradient (n, p) and the Hessian (n, p, p) of f at angles (n, p)."""
    kappa, lam = np.diag(precision), couplings(precision)
    cosines, sines = np.cos(angles), np.sin(angles)
    fields = sines @ lam
    diagonal = (kappa * cosines + fields * sines)[:, :, None] * np.eye(len(kappa))
    hessian = cosines[:, :, None] * lam * cosines[:, None, :] - diagonal
    return cosines * fields - kappa * sines, hessian


def curvature_bounds(precision: FloatArray) -> FloatArray:
    """Return a (p,) such that −Hessian ⪯ diag(a) everywhere, by Gershgorin's theorem."""
    radii = np.abs(couplings(precision)).sum(axis=1)
    return np.hypot(np.diag(precision), radii) + radii
