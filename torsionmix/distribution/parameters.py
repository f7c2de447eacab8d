"""Check the parameters of a sine distribution, and classify its precision matrix."""

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray
from torsionmix._validation import as_floats

# What rounding can do to an eigenvalue, for each angle and relative to the largest.
_ROUNDING = 4 * np.finfo(float).eps
# The envelope takes the cube of κ, which must not overflow.
_LARGEST = 1e100


def checked_precision(kappa: ArrayLike, lam: ArrayLike) -> FloatArray:
    """Return P = diag(κ) − Λ, or raise an InputError that says what is wrong with κ or Λ."""
    kappas = np.atleast_1d(as_floats("kappa", kappa))
    lambdas = np.atleast_2d(as_floats("lam", lam))
    p = len(kappas)
    if kappas.ndim != 1 or p == 0:
        raise InputError(f"kappa must hold one value per angle, but has shape {kappas.shape}")
    if not np.all(np.isfinite(kappas) & (kappas >= 0)):
        raise InputError(f"kappa must be finite and non-negative, not {kappas.tolist()}")
    if lambdas.shape != (p, p):
        raise InputError(f"lam must have shape {(p, p)} to match kappa, not {np.shape(lam)}")
    if not np.isfinite(lambdas).all():
        raise InputError("lam must be finite, but holds NaN or infinity")
    if (largest := max(kappas.max(), np.abs(lambdas).max())) > _LARGEST:
        raise InputError(f"kappa and lam must be at most {_LARGEST:g} in size, not {largest:g}")
    tolerance = 1e-10 * np.abs(lambdas).max()
    if np.abs(np.diag(lambdas)).max() > tolerance:
        raise InputError(
            f"lam must have a zero diagonal, not {np.diag(lambdas).tolist()}; "
            "concentrations belong in kappa"
        )
    asymmetry = np.abs(lambdas - lambdas.T)
    if asymmetry.max() > tolerance:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"lam must be symmetric, but lam[{i}, {j}] = {lambdas[i, j]} "
            f"and lam[{j}, {i}] = {lambdas[j, i]}"
        )
    return np.where(np.eye(p, dtype=bool), kappas, 0 - (lambdas + lambdas.T) / 2)


def is_positive_definite(precisions: FloatArray) -> BoolArray:
    """Test P (..., p, p) ≻ 0 by more than rounding: the criterion of Mardia and Voss."""
    return _least_relative_eigenvalue(precisions) > _ROUNDING * precisions.shape[-1]


def is_positive_semidefinite(precisions: FloatArray) -> BoolArray:
    """Test P (..., p, p) ⪰ 0 up to rounding, which is what the envelope needs."""
    return _least_relative_eigenvalue(precisions) >= -_ROUNDING * precisions.shape[-1]


def _least_relative_eigenvalue(precisions: FloatArray) -> FloatArray:
    # With a unit diagonal, a huge κ cannot hide the sign of an eigenvalue that a tiny κ decides.
    scales = np.sqrt(np.maximum(np.diagonal(precisions, axis1=-2, axis2=-1), 1e-100))
    values = np.linalg.eigvalsh(precisions / (scales[..., :, None] * scales[..., None, :]))
    return values[..., 0] / np.maximum(values[..., -1], 1)
