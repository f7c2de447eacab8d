"""The integral and the moments of one von Mises angle, safe at any concentration."""

import numpy as np
from scipy.special import i0e, i1e

from torsionmix._types import FloatArray


def scaled_i0(x: FloatArray) -> FloatArray:
    """Return I₀(x) exp(−x) for x ≥ 0."""
    return i0e(x)


def log_mass(concentration: FloatArray) -> FloatArray:
    """Return log ∫ exp(κ(cos θ − 1)) dθ = log(2π I₀(κ)) − κ."""
    return np.log(2 * np.pi * i0e(concentration))


def mean_squared_sine(concentration: FloatArray) -> FloatArray:
    """Return E[sin²θ] = I₁(κ) / (κ I₀(κ)). Times κ it is E[cos θ]."""
    kappa = np.maximum(concentration, 1e-100)
    return i1e(kappa) / (kappa * i0e(kappa))


def mean_squared_versine(concentration: FloatArray) -> FloatArray:
    """Return E[(1 − cos θ)²], by its asymptotic series where the closed form cancels."""
    closed = 2 - (2 * concentration + 1) * mean_squared_sine(concentration)
    x = 1 / np.maximum(concentration, 1e3)
    return np.where(concentration < 1e3, closed, x**2 * (3 / 4 + x * (3 / 8 + x * 33 / 64)))
