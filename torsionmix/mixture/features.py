"""The fixed features of a row, in which every log density is linear.

With u = (cos θ₁, sin θ₁, cos θ₂, …), the features are 1, the 2p entries of u, and the products
uₐu_b across different angles: 2p² + 1 in all. Independent components need only the first 2p + 1.
"""

from functools import cache

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.components import Components

_BLOCK_ENTRIES = 50_000


def count_features(n_angles: int, coupled: bool) -> int:
    return 1 + 2 * n_angles * (n_angles if coupled else 1)


@cache
def product_pairs(n_angles: int) -> tuple[IntArray, IntArray]:
    """Return the positions a < b in u of the two factors of each product."""
    angle = np.arange(2 * n_angles) // 2
    first, second = np.nonzero(angle[:, None] < angle)
    return first, second


def blocks(n_rows: int, n_components: int) -> list[slice]:
    """Cut rows into blocks whose (k, n) arrays stay in the processor's cache."""
    size = min(max(_BLOCK_ENTRIES // n_components, 256), 2048)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def row_features(X: FloatArray, coupled: bool) -> FloatArray:
    """Return the features, shape (f, n), of complete rows of shape (n, p)."""
    n, p = X.shape
    features = np.empty((count_features(p, coupled), n))
    features[0] = 1
    u = features[1 : 1 + 2 * p]
    # One tangent of the half angle costs less than a sine and a cosine.
    tangents = np.tan(np.multiply(X.T, 0.5, dtype=float, order="C"))
    scale = 2 / (1 + tangents * tangents)
    np.subtract(scale, 1, out=u[0::2])
    np.multiply(scale, tangents, out=u[1::2])
    start = 1 + 2 * p
    for a in range(2 * p - 2 if coupled else 0):
        later = u[2 * (a // 2 + 1) :]
        np.multiply(u[a], later, out=features[start : start + len(later)])
        start += len(later)
    return features


def summed_features(products: FloatArray, coupled: bool) -> FloatArray:
    """Pick the sums of features (k, f) out of sums of zzᵀ, with z = (1, all cos θ, all sin θ)."""
    p = products.shape[1] // 2
    in_z = 1 + np.arange(2 * p).reshape(2, p).T.ravel()
    parts = [products[:, 0, :1], products[:, 0, in_z]]
    if coupled:
        first, second = product_pairs(p)
        parts.append(products[:, in_z[first], in_z[second]])
    return np.concatenate(parts, axis=1)


def feature_coefficients(components: Components, offsets: FloatArray, coupled: bool) -> FloatArray:
    """Return W, shape (k, f), such that W @ features = f(θ) − Σκ + ``offsets``."""
    k, p = components.means.shape
    kappas = components.kappas
    cosines, sines = np.cos(components.means), np.sin(components.means)
    linear = np.stack([kappas * cosines, kappas * sines], axis=2).reshape(k, 2 * p)
    parts = [(offsets - kappas.sum(axis=1))[:, None], linear]
    if coupled:
        first, second = product_pairs(p)
        tangent = np.stack([-sines, cosines], axis=2).reshape(k, 2 * p)
        couplings = -components.precisions[:, first // 2, second // 2]
        parts.append(couplings * tangent[:, first] * tangent[:, second])
    return np.concatenate(parts, axis=1)
