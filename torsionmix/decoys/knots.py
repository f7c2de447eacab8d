"""Find knots in a chain's trace.

The open chain is closed through points far outside it. The polygon is simplified by deleting each
corner whose triangle no edge passes through (Koniaris and Muthukumar, 1991; Taylor, 2000). The knot
is then told by its determinant, the Alexander polynomial at −1: 1 for no knot, 3 for a trefoil.
"""

from collections import Counter

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.relaxation.kernels.jit import kernel, subroutine

#: Why an attempt at a decoy failed.
KNOTTED = "the chain was knotted"

# Whether an open chain is knotted depends on how it is closed. A knot counts if it shows when each
# end is drawn straight outwards, or when both are drawn along this many of the twelve directions.
# That number and the next are by judgement.
_AGREEING = 5
_DIRECTIONS = np.random.default_rng(0).normal(size=(6, 3))
_DIRECTIONS = np.vstack([_DIRECTIONS, -_DIRECTIONS])
# The ends are drawn out to this many times the size of the chain.
_FAR = 10.0
# No polygon with fewer corners is knotted.
_FEWEST_CORNERS = 6


def find_knots(trace: FloatArray) -> set[int]:
    """The determinants of the knots in an open chain of (n, 3) points; empty if it has none."""
    if len(trace) < _FEWEST_CORNERS:
        return set()
    trace = trace - trace.mean(axis=0)
    far, ends = _FAR * np.abs(trace).max(), trace[[-1, 0]]
    # The corner in between keeps the closing edge away from the chain, even for opposite ends.
    outside = np.vstack(
        [_DIRECTIONS, ends[0], np.cross(ends[0] - ends[1], _DIRECTIONS[0]), ends[1]]
    )
    outside *= far / np.linalg.norm(outside, axis=1, keepdims=True).clip(1e-9)
    closures = [*outside[: len(_DIRECTIONS), None], outside[len(_DIRECTIONS) :]]
    *along, outwards = (knot_determinant(np.concatenate([trace, added])) for added in closures)
    return {outwards, *(knot for knot, count in Counter(along).items() if count >= _AGREEING)} - {1}


def knot_determinant(polygon: FloatArray) -> int:
    """The determinant of the knot that a closed polygon of (n, 3) corners forms."""
    corners = np.array(polygon, dtype=float, order="C")
    corners = corners[: _simplify(corners)]
    if len(corners) < _FEWEST_CORNERS:
        return 1
    over, under = _crossings(corners)
    n = len(under)
    if n < 3:
        return 1
    # Arc k runs from underpass k − 1 to underpass k. Each crossing relates three arcs.
    order, crossing = np.argsort(under), np.arange(n)
    matrix = np.zeros((n, n))
    matrix[crossing, np.searchsorted(under[order], over[order]) % n] += 2
    matrix[crossing, crossing] -= 1
    matrix[crossing, (crossing + 1) % n] -= 1
    return round(abs(np.linalg.det(matrix[1:, 1:])))


def _crossings(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How far along the polygon each crossing's upper and lower strands are, in edges."""
    # Seen from a direction of no special kind, so that no two edges line up.
    corners = corners @ np.linalg.qr(_DIRECTIONS[:3])[0]
    edges = np.roll(corners, -1, axis=0) - corners
    i, j = np.triu_indices(len(corners), 2)
    i, j = i[j - i < len(corners) - 1], j[j - i < len(corners) - 1]
    gap, area = corners[j] - corners[i], np.cross(edges[i], edges[j])[:, 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        s, t = np.cross(gap, edges[j])[:, 2] / area, np.cross(gap, edges[i])[:, 2] / area
    crosses = (s >= 0) & (s < 1) & (t >= 0) & (t < 1)
    i, j, s, t = i[crosses], j[crosses], s[crosses], t[crosses]
    is_above = corners[i, 2] + s * edges[i, 2] > corners[j, 2] + t * edges[j, 2]
    return np.where(is_above, i + s, j + t), np.where(is_above, j + t, i + s)


@subroutine
def _is_left(a: FloatArray, b: FloatArray, c: FloatArray, d: FloatArray) -> bool:
    """The sign of the volume of a tetrahedron."""
    volume = 0.0
    for k in range(3):
        p, q = (k + 1) % 3, (k + 2) % 3
        volume += (b[k] - a[k]) * ((c[p] - a[p]) * (d[q] - a[q]) - (c[q] - a[q]) * (d[p] - a[p]))
    return volume > 0.0


@kernel
def _simplify(corners: FloatArray) -> int:
    """Delete corners in place without changing the knot, and return how many are left."""
    n, corner, n_kept = len(corners), 0, 0
    while n > 3 and n_kept < n:
        corner %= n
        a, b, c = corners[(corner - 1) % n], corners[corner], corners[(corner + 1) % n]
        is_pierced = False
        for edge in range(corner + 2, corner + n - 2):
            p, q = corners[edge % n], corners[(edge + 1) % n]
            if _is_left(a, b, c, p) != _is_left(a, b, c, q) and (
                _is_left(p, q, a, b) == _is_left(p, q, b, c) == _is_left(p, q, c, a)
            ):
                is_pierced = True
                break
        if is_pierced:
            n_kept += 1
        else:
            n, n_kept = n - 1, 0
            for later in range(corner, n):
                for k in range(3):
                    corners[later, k] = corners[later + 1, k]
        corner += 1
    return n
