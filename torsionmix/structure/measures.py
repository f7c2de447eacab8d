"""Geometric measures of points: dihedral angles, superposition, RMSD and radius of gyration."""

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import FloatArray, IntArray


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


def dihedral_of_bonds(first: FloatArray, axis: FloatArray, last: FloatArray) -> FloatArray:
    """`dihedral` from the vectors a→b, b→c and c→d, each of shape (3, ...).

    With x, y and z each in an array of its own, this is several times as fast.
    """
    (x1, y1, z1), (x2, y2, z2), (x3, y3, z3) = first, axis, last
    far_x, far_y, far_z = y2 * z3 - z2 * y3, z2 * x3 - x2 * z3, x2 * y3 - y2 * x3
    sine = np.sqrt(x2 * x2 + y2 * y2 + z2 * z2) * (x1 * far_x + y1 * far_y + z1 * far_z)
    cosine = (y1 * z2 - z1 * y2) * far_x + (z1 * x2 - x1 * z2) * far_y + (x1 * y2 - y1 * x2) * far_z
    return np.where(sine * sine + cosine * cosine > 1e-20, np.arctan2(sine, cosine), np.nan)


def _dot(u: FloatArray, v: FloatArray) -> FloatArray:
    return np.einsum("...i,...i->...", u, v)


def superimpose(
    coords: FloatArray, reference: FloatArray, on: IntArray | slice = slice(None)
) -> FloatArray:
    """Move point sets rigidly onto a reference, without reflection (Kabsch's method).

    Parameters
    ----------
    coords : ndarray of shape (..., n_points, 3)
    reference : ndarray of shape (n_fitted, 3)
        Where the fitted points should go.
    on : ndarray of shape (n_fitted,), default: all points
        The points that are fitted. The others move with them.

    Returns
    -------
    ndarray of shape (..., n_points, 3)
    """
    centred = coords - coords[..., on, :].mean(axis=-2, keepdims=True)
    centre = reference.mean(axis=0)
    left, _, right = np.linalg.svd(centred[..., on, :].swapaxes(-1, -2) @ (reference - centre))
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return centred @ (left @ right) + centre


def deviation(coords: FloatArray, reference: FloatArray) -> FloatArray:
    """Root-mean-square distance of (..., n, 3) points from an (n, 3) reference, as they lie."""
    return np.sqrt(((coords - reference) ** 2).sum(axis=-1).mean(axis=-1))


def fitted_rmsd(coords: FloatArray, reference: FloatArray) -> FloatArray:
    """RMSD of (..., n, 3) points from an (n, 3) reference after the best superposition."""
    return deviation(superimpose(coords, reference), reference)


def radius_of_gyration(coords: FloatArray) -> FloatArray:
    """Root-mean-square distance of (..., n, 3) points from their centre, all of equal weight."""
    return np.sqrt(coords.var(axis=-2).sum(axis=-1))
