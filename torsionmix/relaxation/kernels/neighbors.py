"""Find the points that lie near each other, in linear time, with a grid of cells."""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import subroutine


def grid_side(n_points: int) -> int:
    """Cells along an edge, a power of two. A grid wraps around, so a long chain needs no more."""
    return max(4, 2 ** math.ceil(math.log2(2 * n_points) / 3))


class Cells(NamedTuple):
    """Points sorted by cell, twice over, so that a run of cells may pass the end of the grid."""

    side: int
    width: float  #: of a cell, in Å; no pair further apart is found
    starts: IntArray  #: (2 side³ + 1,) cell c holds points[starts[c]:starts[c+1]]
    points: IntArray  #: (2 n_points,)
    coords: FloatArray  #: (2 n_points, 3) in the same order
    found: IntArray  #: (n_points,) scratch

    @classmethod
    def allocate(cls, n_points: int, width: float) -> Self:
        side = grid_side(max(n_points, 1))
        # Unsigned indices spare Numba its check for negative ones.
        sizes = 2 * side**3 + 1, 2 * n_points, n_points
        starts, points, found = (np.empty(size, dtype=np.uint32) for size in sizes)
        return cls(side, width, starts, points, np.empty((2 * n_points, 3)), found)


@subroutine
def cell_of(point: FloatArray, side: int, width: float) -> int:
    """The number of the cell that holds a point. Its neighbours are 1, side and side² away."""
    cell = 0
    for k in range(3):
        cell = cell * side + math.floor(point[k] / width)
    return cell & (side * side * side - 1)


@subroutine
def squared_distance(a: FloatArray, b: FloatArray) -> float:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


@subroutine
def sort_into_cells(coords: FloatArray, cells: Cells) -> None:
    """Fill ``cells`` with as many of the first points as they have room for, by a counting sort."""
    side, width, starts, points, in_order, cell = cells
    for c in range(len(starts)):
        starts[c] = 0
    for i in range(len(cell)):
        cell[i] = cell_of(coords[i], side, width)
        starts[cell[i]] += 1
    n_cells, total = len(starts) // 2, 0
    for c in range(n_cells):
        total += starts[c]
        starts[c] = total
    for i in range(len(cell)):
        slot = starts[cell[i]] = starts[cell[i]] - 1
        points[slot] = points[slot + len(cell)] = i
        for k in range(3):
            in_order[slot, k] = in_order[slot + len(cell), k] = coords[i, k]
    for c in range(n_cells + 1):
        starts[n_cells + c] = starts[c] + len(cell)


@subroutine
def find_later(slot: int, cells: Cells) -> int:
    """Put the later points within a cell's width of a sorted one into ``found``, and count them."""
    side, width, starts, points, in_order, found = cells
    x, y, z = in_order[slot, 0], in_order[slot, 1], in_order[slot, 2]
    cell, n_found = cell_of(in_order[slot], side, width), np.uint64(0)
    # The later neighbours of a cell lie in five runs, so each pair is met once.
    for run in range(5):
        middle = cell + (run + 1) // 3 * side * side + ((run + 1) % 3 - 1) * side
        for other in range(starts[middle - 1] if run else np.uint32(slot + 1), starts[middle + 2]):
            dx, dy, dz = in_order[other, 0] - x, in_order[other, 1] - y, in_order[other, 2] - z
            found[n_found] = points[other]
            n_found += np.uint64(dx * dx + dy * dy + dz * dz < width * width)
    return np.int64(n_found)  # type: ignore[return-value]
