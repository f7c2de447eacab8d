"""Least-squares superposition and the size of point sets."""

import numpy as np

from torsionmix._types import FloatArray, IntArray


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
