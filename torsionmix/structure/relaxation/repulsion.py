"""Soft repulsion between atoms, over a neighbour list that a cell grid fills in linear time."""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.clashes import BONDED_SEPARATION, HYDROGEN_BOND_OVERLAP, Spheres
from torsionmix.structure.relaxation.compiled import subroutine

# Repulsion sets in at this overlap, in Å, well short of a clash. Closer contacts are rare in
# crystal structures, except between atoms four bonds apart, which get more room.
_ONSET = 0.1
_FOUR_BOND_ALLOWANCE = 0.2
_UNLIMITED = 100.0

# The list holds pairs within this distance of touching, and serves until an atom has moved by half.
_SKIN = 1.2
_CELL = 4.7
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
            starts=near.indptr.astype(np.int64),
            partners=near.indices.astype(np.int64),
            allowance=np.where(near.data > BONDED_SEPARATION, _FOUR_BOND_ALLOWANCE, _UNLIMITED),
        )


class Grid(NamedTuple):
    """Atoms by cell. The grid wraps around, so an extended chain needs no more cells."""

    first: IntArray  #: (side, side, side) one atom of each cell, or −1; side is a power of two
    following: IntArray  #: (n_atoms,) the next atom of the same cell, or −1
    allowed: FloatArray  #: (n_atoms,) scratch: zero between calls
    found: IntArray  #: (n_atoms,) the atoms that `find_near` found
    contact: FloatArray  #: (n_atoms,) the distance at which each of them begins to repel

    @classmethod
    def allocate(cls, n_atoms: int) -> Self:
        side = max(4, 2 ** math.ceil(math.log2(2 * n_atoms) / 3))
        following, found = np.empty((2, n_atoms), dtype=np.int64)
        allowed, contact = np.zeros((2, n_atoms))
        return cls(np.full((side,) * 3, -1, dtype=np.int64), following, allowed, found, contact)


class Neighbors(NamedTuple):
    """The pairs of atoms that may touch."""

    n_listed: IntArray  #: (1,) how many rows of ``pairs`` are in use
    pairs: IntArray  #: (capacity, 2)
    contact: FloatArray  #: (capacity,)
    listed_at: FloatArray  #: (n_atoms, 3) where the atoms were when the list was made

    @classmethod
    def allocate(cls, n_atoms: int) -> Self:
        capacity = _PAIRS_PER_ATOM * n_atoms
        pairs = np.empty((capacity, 2), dtype=np.int64)
        nowhere = np.full((n_atoms, 3), np.inf)
        return cls(np.zeros(1, dtype=np.int64), pairs, np.empty(capacity), nowhere)


@subroutine
def cell_of(point: FloatArray, side: int) -> tuple[int, int, int]:
    """The indices of the cell that holds a point."""
    return (
        math.floor(point[0] / _CELL) & (side - 1),
        math.floor(point[1] / _CELL) & (side - 1),
        math.floor(point[2] / _CELL) & (side - 1),
    )


@subroutine
def squared_distance(a: FloatArray, b: FloatArray) -> float:
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


@subroutine
def find_near(
    atom: int, point: FloatArray, margin: float, coords: FloatArray, sterics: Sterics, grid: Grid
) -> int:
    """Count and note in the grid the atoms within ``margin`` of touching ``atom`` at ``point``."""
    radius, polar, starts, partners, allowance = sterics
    first, following, allowed, found, contact = grid
    for k in range(starts[atom], starts[atom + 1]):
        allowed[partners[k]] = allowance[k]
    count, mask = 0, len(first) - 1
    x, y, z = cell_of(point, len(first))
    for a in range(x - 1, x + 2):
        for b in range(y - 1, y + 2):
            for c in range(z - 1, z + 2):
                other = first[a & mask, b & mask, c & mask]
                while other >= 0:
                    touch = radius[atom] + radius[other] - allowed[other]
                    touch -= HYDROGEN_BOND_OVERLAP * polar[atom] * polar[other]
                    reach = touch + margin
                    found[count], contact[count] = other, touch
                    count += squared_distance(point, coords[other]) < reach * abs(reach)
                    other = following[other]
    for k in range(starts[atom], starts[atom + 1]):
        allowed[partners[k]] = 0.0
    return count


@subroutine
def refresh(
    coords: FloatArray, body: IntArray, sterics: Sterics, grid: Grid, neighbors: Neighbors
) -> None:
    """Make the list anew if a pair that it lacks may have come into touch."""
    n_listed, pairs, contact, listed_at = neighbors
    stale = False
    for i in range(len(listed_at)):
        stale |= squared_distance(coords[i], listed_at[i]) > _SKIN * _SKIN / 4
    if not stale:
        return
    n_pairs = 0
    for i in range(len(listed_at)):
        # The grid holds only the earlier atoms, so each pair is met once.
        for k in range(find_near(i, coords[i], _SKIN, coords, sterics, grid)):
            if body[grid.found[k]] != body[i] and n_pairs < len(pairs):
                pairs[n_pairs, 0], pairs[n_pairs, 1] = i, grid.found[k]
                contact[n_pairs] = grid.contact[k]
                n_pairs += 1
        cell = cell_of(coords[i], len(grid.first))
        grid.following[i], grid.first[cell] = grid.first[cell], i
    for i in range(len(listed_at)):
        grid.first[cell_of(coords[i], len(grid.first))] = -1
        for k in range(3):
            listed_at[i, k] = coords[i, k]
    n_listed[0] = n_pairs


@subroutine
def repel(coords: FloatArray, neighbors: Neighbors, stiffness: float, slopes: FloatArray) -> float:
    """Return ½ stiffness Σ overlap², and add its gradient to ``slopes``."""
    energy = 0.0
    for pair in range(neighbors.n_listed[0]):
        i, j, contact = neighbors.pairs[pair, 0], neighbors.pairs[pair, 1], neighbors.contact[pair]
        squared = squared_distance(coords[i], coords[j])
        if 0.0 < squared < contact * contact:
            distance = math.sqrt(squared)
            overlap = contact - distance
            energy += 0.5 * stiffness * overlap * overlap
            for k in range(3):
                slope = stiffness * overlap / distance * (coords[j, k] - coords[i, k])
                slopes[i, k] += slope
                slopes[j, k] -= slope
    return energy
