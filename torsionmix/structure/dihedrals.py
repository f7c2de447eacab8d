"""The dihedral angle of four points."""

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import FloatArray


def dihedral(a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike) -> FloatArray:
    """The torsion about the bond b–c, with IUPAC's sign: clockwise from a to d, seen from b.

    Parameters
    ----------
    a, b, c, d : array_like of shape (..., 3)
        Positions; they broadcast against each other.

    Returns
    -------
    ndarray of shape (...)
        Radians in [−π, π]. NaN where a position is NaN or three in a row lie on one line.

    Examples
    --------
    >>> float(np.degrees(dihedral([1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1])))
    90.0
    """
    first = np.subtract(b, a, dtype=float)
    axis = np.subtract(c, b, dtype=float)
    last = np.subtract(d, c, dtype=float)
    near, far = np.cross(first, axis), np.cross(axis, last)
    sine = np.sqrt(_dot(axis, axis)) * _dot(first, far)
    cosine = _dot(near, far)
    return np.where(np.hypot(sine, cosine) > 1e-10, np.arctan2(sine, cosine), np.nan)


def _dot(u: FloatArray, v: FloatArray) -> FloatArray:
    return np.einsum("...i,...i->...", u, v)
