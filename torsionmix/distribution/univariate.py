"""Exact von Mises draws at any concentration, as cosines and sines.

NumPy's generator turns to a normal approximation above κ = 10⁶, and returns angles, whose sines
cost as much again. This is the ratio-of-uniforms method for tan(θ/2): a point (u, v) that is
uniform on u > 0, u² + v² ≤ exp(κ(cos θ − 1)) has the polar angle θ/2. The region fills at least
0.7 of its bounding box.
"""

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.rejection import until_accepted


def draw_von_mises(
    along: FloatArray, across: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Draw from the densities ∝ exp(along cos θ + across sin θ); return cos θ and sin θ (n,)."""
    along = along + 1e-100  # gives the uniform law a direction
    kappa = np.sqrt(along**2 + across**2)
    widest = np.minimum(0.5 / kappa, 1)  # sin²(θ/2) where |v| is greatest
    half_width = np.sqrt(widest) * np.exp(-kappa * widest)

    def propose(rows: IntArray) -> tuple[FloatArray, BoolArray]:
        u, v = rng.random((2, len(rows)))
        u = 1 - u
        v = (2 * v - 1) * half_width.take(rows)
        squared = u**2 + v**2
        return (v / u)[None], squared <= np.exp(-2 * kappa.take(rows) * v**2 / squared)

    (tangent,) = until_accepted(propose, len(kappa), 1)
    squared = tangent**2
    scale = 1 / (kappa * (1 + squared))
    cosine, sine = (1 - squared) * scale, 2 * tangent * scale
    return along * cosine - across * sine, across * cosine + along * sine
