"""Exact von Mises draws at any concentration, as t = tan(θ/2).

NumPy's generator turns to a normal approximation above κ = 10⁶, and returns angles, whose sines
cost as much again. This is the ratio-of-uniforms method: a point (u, v) that is uniform on
u > 0, u² + v² ≤ exp(κ(cos θ − 1)) has the polar angle θ/2. The region fills at least 0.7 of its
bounding box.
"""

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.rejection import until_accepted


def draw_half_tangents(
    along: FloatArray, across: FloatArray, n: int, rng: np.random.Generator
) -> FloatArray:
    """Draw tan(θ/2) (n,) from densities ∝ exp(along cos θ + across sin θ).

    The parameters have shape (n,) or (1,), and ``along`` is not negative.
    """
    along = along + 1e-100  # gives the uniform law a direction
    kappa = np.sqrt(along**2 + across**2)
    widest = np.minimum(0.5 / kappa, 1)  # sin²(θ/2) where |v| is greatest
    shapes = np.stack([2 * np.sqrt(widest) * np.exp(-kappa * widest), -2 * kappa])

    def propose(rows: IntArray) -> tuple[FloatArray, BoolArray]:
        width, decay = shapes if len(kappa) == 1 else shapes.take(rows, axis=1)
        u, v = rng.random((2, len(rows)))
        np.subtract(1, u, out=u)
        v -= 0.5
        v *= width
        height = v * v
        squared_radius = u * u + height
        height *= decay
        height /= squared_radius
        return (v / u)[None], squared_radius <= np.exp(height, out=height)

    (offset,) = until_accepted(propose, n, 1)
    mode = across / (kappa + along)
    return (mode + offset) / (1 - mode * offset)


def cosines_and_sines(half_tangents: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return cos θ and sin θ from tan(θ/2)."""
    doubled = 2 / (1 + half_tangents**2)
    return doubled - 1, doubled * half_tangents
