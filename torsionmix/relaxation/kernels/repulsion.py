"""Soft repulsion between atoms, over a neighbour list that a cell grid fills in linear time."""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import subroutine
from torsionmix.structure.clashes import BONDED_SEPARATION, HYDROGEN_BOND_OVERLAP, Spheres

# Repulsion sets in at this overlap, in Å, well short of a clash. Closer contacts are rare in
# crystal structures, except between atoms four bonds apart, which get more room.
_ONSET = 0.1
_FOUR_BOND_ALLOWANCE = 0.2
# The allowance of atoms so closely bonded that they never repel.
_UNLIMITED = 100.0

# The list holds pairs within this distance of touching, and serves until an atom has moved by half.
# By judgement; it affects only the speed.
_SKIN = 1.2
#: Wide enough for two sulfurs and the skin, in Å.
REPULSION_CELL = 4.7
# A wide list misses no overlap until an atom has moved by the first distance, in Å. It is also
# renewed at the second, as a root mean square, by judgement.
_FURTHEST_MOVE, _RMS_MOVE = 1.5, 0.5
# Five times what a folded protein needs. Pairs beyond it wait until the atoms have spread out.
_PAIRS_PER_ATOM = 40


class Sterics(NamedTuple):
    """The distances at which atoms begin to repel."""

    radius: FloatArray  #: (n_atoms,)
    polar: FloatArray  #: (n_atoms,) 1 for nitrogen and oxygen, else 0
    #: Atom i may overlap partners[k] by allowance[k] more, for starts[i] ≤ k < starts[i+1].
    starts: IntArray
    partners: IntArray
    allowance: FloatArray

    @classmethod
    def from_spheres(cls, spheres: Spheres) -> Self:
        near = spheres.separation
        return cls(
            radius=spheres.radius - _ONSET / 2,
            polar=spheres.polar.astype(float),
            starts=near.indptr.astype(np.uint32),
            partners=near.indices.astype(np.uint32),
            allowance=np.where(near.data > BONDED_SEPARATION, _FOUR_BOND_ALLOWANCE, _UNLIMITED),
        )


def grid_side(n_atoms: int) -> int:
    """Cells along an edge, a power of two. A grid wraps around, so a long chain needs no more."""
    return max(4, 2 ** math.ceil(math.log2(2 * n_atoms) / 3))


class Cells(NamedTuple):
    """Atoms sorted by cell, twice over, so that a run of cells may pass the end of the grid."""

    side: int
    width: float  #: of a cell, in Å; no pair further apart is listed
    starts: IntArray  #: (2 side³ + 1,) cell c holds atoms[starts[c]:starts[c+1]]
    atoms: IntArray  #: (2 n_atoms,)
    coords: FloatArray  #: (2 n_atoms, 3) in the same order
    found: IntArray  #: (n_atoms,) scratch
    allowed: FloatArray  #: (n_atoms,) scratch: zero between calls

    @classmethod
    def allocate(cls, n_atoms: int, width: float = REPULSION_CELL) -> Self:
        side = grid_side(n_atoms)
        # Unsigned indices spare Numba its check for negative ones.
        sizes = 2 * side**3 + 1, 2 * n_atoms, n_atoms
        starts, atoms, found = (np.empty(size, dtype=np.uint32) for size in sizes)
        in_order = np.empty((2 * n_atoms, 3))
        return cls(side, width, starts, atoms, in_order, found, np.zeros(n_atoms))


class Neighbors(NamedTuple):
    """The pairs of atoms that may touch, each under one of its atoms, as far as there is room.

    With cells wider than `REPULSION_CELL`, the list is wide: it has all pairs within a cell's width
    that are over three bonds apart.
    """

    partners: IntArray  #: (capacity,) those of atom i are partners[spans[i, 0]:spans[i, 1]]
    contact: FloatArray  #: (capacity,) the distance at which each pair begins to repel
    spans: IntArray  #: (n_atoms, 2)
    listed_at: FloatArray  #: (n_atoms, 3) where the atoms were when the list was made

    @classmethod
    def allocate(cls, n_atoms: int, pairs_per_atom: int = _PAIRS_PER_ATOM) -> Self:
        capacity = pairs_per_atom * n_atoms + 1
        return cls(
            partners=np.empty(capacity, dtype=np.uint32),
            contact=np.empty(capacity),
            spans=np.empty((n_atoms, 2), dtype=np.uint32),
            listed_at=np.full((n_atoms, 3), np.inf),
        )


@subroutine
def cell_of(point: FloatArray, side: int, width: float = REPULSION_CELL) -> int:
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
def contact_distance(i: int, j: int, radius: FloatArray, polar: FloatArray) -> float:
    """The distance at which two atoms that are many bonds apart begin to repel."""
    return radius[i] + radius[j] - HYDROGEN_BOND_OVERLAP * polar[i] * polar[j]


@subroutine
def _sort(coords: FloatArray, cells: Cells) -> None:
    """Fill ``cells`` by a counting sort."""
    side, width, starts, atoms, in_order, cell, _ = cells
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
        for copy in range(slot, len(atoms), len(cell)):
            atoms[copy] = i
            for k in range(3):
                in_order[copy, k] = coords[i, k]
    for c in range(n_cells + 1):
        starts[n_cells + c] = starts[c] + len(cell)


@subroutine
def _find_later(slot: int, cells: Cells) -> int:
    """Put the later atoms within a cell's width of a sorted one into ``found``, and count them."""
    side, width, starts, atoms, in_order, found, _ = cells
    x, y, z = in_order[slot, 0], in_order[slot, 1], in_order[slot, 2]
    cell, n_found = cell_of(in_order[slot], side, width), np.uint64(0)
    # The later neighbours of a cell lie in five runs, so each pair is met once.
    for run in range(5):
        middle = cell + (run + 1) // 3 * side * side + ((run + 1) % 3 - 1) * side
        for other in range(starts[middle - 1] if run else np.uint32(slot + 1), starts[middle + 2]):
            dx, dy, dz = in_order[other, 0] - x, in_order[other, 1] - y, in_order[other, 2] - z
            found[n_found] = atoms[other]
            n_found += np.uint64(dx * dx + dy * dy + dz * dz < width * width)
    return np.int64(n_found)  # type: ignore[return-value]


@subroutine
def _is_stale(coords: FloatArray, listed_at: FloatArray, is_wide: bool) -> bool:
    largest = total = 0.0
    for i in range(len(listed_at)):
        squared = squared_distance(coords[i], listed_at[i])
        largest = squared if squared > largest else largest
        total += squared
    if is_wide:
        return largest > _FURTHEST_MOVE * _FURTHEST_MOVE or total > len(listed_at) * _RMS_MOVE**2
    return largest > _SKIN * _SKIN / 4


@subroutine
def refresh(
    coords: FloatArray, body: IntArray, sterics: Sterics, cells: Cells, neighbors: Neighbors
) -> bool:
    """Make the list anew if a pair that it lacks may have come into touch, and tell if so."""
    partners, contact, spans, listed_at = neighbors
    is_wide = cells.width > REPULSION_CELL
    if not _is_stale(coords, listed_at, is_wide):
        return False
    _sort(coords, cells)
    radius, polar, first_bonded, bonded, allowance = sterics
    found, allowed = cells.found, cells.allowed
    count, last = np.uint64(0), np.uint64(len(partners) - 1)
    for slot in range(len(listed_at)):
        i, n_found = cells.atoms[slot], _find_later(slot, cells)
        for k in range(first_bonded[i], first_bonded[i + 1]):
            allowed[bonded[k]] = allowance[k]
        spans[i, 0] = count
        for k in range(n_found):
            j = partners[count] = found[k]
            touch = contact[count] = contact_distance(i, j, radius, polar) - allowed[j]
            is_kept = (allowed[j] < _UNLIMITED) & (count < last)
            if not is_wide:
                is_near = squared_distance(coords[i], coords[j]) < (touch + _SKIN) * (touch + _SKIN)
                is_kept &= is_near & (body[i] != body[j])
            count += np.uint64(is_kept)
        spans[i, 1] = count
        for k in range(first_bonded[i], first_bonded[i + 1]):
            allowed[bonded[k]] = 0.0
        for k in range(3):
            listed_at[i, k] = coords[i, k]
    return True


@subroutine
def push_apart(
    i: int, j: int, coords: FloatArray, contact: float, stiffness: float, atom_gradient: FloatArray
) -> float:
    """Return ½ stiffness overlap² of two atoms that overlap, and add its gradient."""
    distance = math.sqrt(squared_distance(coords[i], coords[j]))
    overlap = contact - distance
    rate = stiffness * overlap / distance if distance > 0.0 else 0.0
    for k in range(3):
        slope = rate * (coords[j, k] - coords[i, k])
        atom_gradient[i, k] += slope
        atom_gradient[j, k] -= slope
    return 0.5 * stiffness * overlap * overlap


@subroutine
def repel(
    coords: FloatArray, neighbors: Neighbors, stiffness: float, atom_gradient: FloatArray
) -> float:
    """Return ½ stiffness Σ overlap², and add its gradient to ``atom_gradient``."""
    partners, contact, spans, _ = neighbors
    energy = 0.0
    for i in range(len(spans)):
        for pair in range(spans[i, 0], spans[i, 1]):
            j = partners[pair]
            if squared_distance(coords[i], coords[j]) < contact[pair] * contact[pair]:
                energy += push_apart(i, j, coords, contact[pair], stiffness, atom_gradient)
    return energy
