"""The compiled sweep over side chains that `rotamer_packing.Packer` runs."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.interactions import CUTOFF
from torsionmix.relaxation.kernels.jit import kernel, subroutine
from torsionmix.relaxation.kernels.neighbors import cell_of, grid_side

# No two atoms overlap at this distance, in Å: it is twice the largest radius.
_TOUCH = 4.0
# The width of a cell of the grid, in Å; by trial, for speed.
_CELL = 4.0
# Tables have equal steps in the squared distance. These are 0.03 Å wide at a hydrogen bond.
_N_STEPS = 200
_STEPS_PER_SQUARE = np.float32(_N_STEPS / CUTOFF**2)
_LAST_STEP = np.float32(_N_STEPS)
#: The distance, in Å, in the middle of each step of a `PairTable`. One more step stands for all
#: that is beyond the cutoff, and its energy must be zero.
TABLE_DISTANCES = CUTOFF * np.sqrt((np.arange(_N_STEPS + 1) + 0.5) / _N_STEPS)
#: In place of a temperature: evaluate the rotamers, and change none.
HOLD = -1.0


class Sterics(NamedTuple):
    """Two points begin to repel at the sum of their radii, less the product of their ``polar``."""

    radius: FloatArray  #: (n_atoms,)
    polar: FloatArray  #: (n_atoms,)
    #: Atom i may overlap partners[k] by allowance[k] more, for starts[i] ≤ k < starts[i+1].
    starts: IntArray
    partners: IntArray
    allowance: FloatArray


class SideChains(NamedTuple):
    """Groups of atoms that turn and move no other. Group g is atoms[starts[g]:starts[g+1]]."""

    starts: IntArray
    atoms: IntArray


class PairTable(NamedTuple):
    """An energy of pairs of atoms that are more than four bonds apart."""

    types: IntArray  #: (n_atoms,)
    energies: NDArray[np.float32]  #: (n_types, n_types, n) at the `TABLE_DISTANCES`


class Terms(NamedTuple):
    """What counts in a rotamer's energy."""

    table: PairTable
    overlap: float  #: the cost of a squared overlap
    fixed: float  #: a factor on pairs with an atom of no side chain
    moving: float  #: and on pairs with an atom of another side chain
    enough: float  #: at a temperature of zero, take the first rotamer that has less energy


class Grid(NamedTuple):
    """Atoms by cell, in linked lists so that they can move, and scratch space."""

    side: int
    first: IntArray  #: (side³,) one atom of each cell, or −1
    following: IntArray  #: (n_atoms,) the next atom of the same cell, or −1
    factor: FloatArray  #: (n_atoms,) on the pairs that an atom is in
    allowed: FloatArray  #: (n_atoms,) zero between calls
    box: FloatArray  #: (2, 3) two corners
    near: IntArray  #: (n_atoms,) the atoms near a side chain
    #: (5, n_atoms) x, y, z, the factor and the contact distance of those near one of its atoms
    partners: NDArray[np.float32]
    steps: IntArray  #: (2, n_atoms) their types, and their steps in the table

    @classmethod
    def allocate(cls, n_atoms: int) -> Self:
        side = grid_side(n_atoms)
        return cls(
            side=side,
            first=np.empty(side**3, np.int64),
            following=np.empty(n_atoms, np.int64),
            factor=np.empty(n_atoms),
            allowed=np.zeros(n_atoms),
            box=np.empty((2, 3)),
            near=np.empty(n_atoms, np.int64),
            partners=np.empty((5, n_atoms), np.float32),
            steps=np.empty((2, n_atoms), np.uint32),
        )


@subroutine
def _enter(atom: int, coords: FloatArray, grid: Grid) -> None:
    cell = cell_of(coords[atom], grid.side, _CELL)
    grid.following[atom], grid.first[cell] = grid.first[cell], atom


@subroutine
def _leave(atom: int, coords: FloatArray, grid: Grid) -> None:
    cell = cell_of(coords[atom], grid.side, _CELL)
    before = grid.first[cell]
    if before == atom:
        grid.first[cell] = grid.following[atom]
        return
    while grid.following[before] != atom:
        before = grid.following[before]
    grid.following[before] = grid.following[atom]


@subroutine
def _enclose(rotamers: FloatArray, energies: FloatArray, box: FloatArray) -> None:
    """Fit the box to the (n, m, 3) positions in the rotamers whose energy is finite."""
    for k in range(3):
        low, high = np.inf, -np.inf
        for slot in range(len(rotamers)):
            for m in range(len(energies)):
                if energies[m] < np.inf:
                    value = rotamers[slot, m, k]
                    low, high = value if value < low else low, value if value > high else high
        box[0, k], box[1, k] = low, high


@subroutine
def _is_near(point: FloatArray, box: FloatArray, reach: float) -> bool:
    squared = 0.0
    for k in range(3):
        below, above = box[0, k] - point[k], point[k] - box[1, k]
        outside = below if below > above else above
        squared += outside * outside if outside > 0.0 else 0.0
    return squared < reach * reach


@subroutine
def _cells(box: FloatArray, k: int, reach: float, side: int) -> tuple[int, int]:
    """The range of cells along axis k that are in reach of the box. None comes twice."""
    low = math.floor((box[0, k] - reach) / _CELL)
    return low, min(math.floor((box[1, k] + reach) / _CELL) + 1, low + side)


@subroutine
def _gather(coords: FloatArray, reach: float, grid: Grid) -> int:
    """List the atoms that are in reach of the box, and return their number."""
    side, first, following, _, _, box, near, _, _ = grid
    n_near = 0
    for a in range(*_cells(box, 0, reach, side)):
        for b in range(*_cells(box, 1, reach, side)):
            for c in range(*_cells(box, 2, reach, side)):
                other = first[((a * side + b) * side + c) & (len(first) - 1)]
                while other >= 0:
                    near[n_near] = other
                    n_near += _is_near(coords[other], box, reach)
                    other = following[other]
    return n_near


@subroutine
def _overlaps(point: FloatArray, n: np.int64, partners: NDArray[np.float32]) -> float:
    total = 0.0
    for k in range(n):
        x, y, z = partners[0, k] - point[0], partners[1, k] - point[1], partners[2, k] - point[2]
        squared, touch = x * x + y * y + z * z, partners[4, k]
        if squared < touch * touch:
            overlap = touch - math.sqrt(squared)
            total += partners[3, k] * overlap * overlap
    return total


@subroutine
def _look_up(
    point: FloatArray,
    n: np.int64,
    partners: NDArray[np.float32],
    steps: IntArray,
    table: NDArray[np.float32],
) -> float:
    x, y, z = np.float32(point[0]), np.float32(point[1]), np.float32(point[2])
    # Kept apart from the look-ups, this loop can run on several pairs at once.
    for k in range(n):
        dx, dy, dz = partners[0, k] - x, partners[1, k] - y, partners[2, k] - z
        place = (dx * dx + dy * dy + dz * dz) * _STEPS_PER_SQUARE
        steps[1, k] = np.int32(place if place < _LAST_STEP else _LAST_STEP)
    total = 0.0
    for k in range(n):
        total += partners[3, k] * table[steps[0, k], steps[1, k]]
    return total


@subroutine
def _add_pairs(
    atoms: IntArray,
    rotamers: FloatArray,
    coords: FloatArray,
    sterics: Sterics,
    terms: Terms,
    grid: Grid,
    energies: FloatArray,
) -> None:
    """Add to each finite one of the ``energies`` the pairs of one side chain's ``atoms``."""
    radius, polar, starts, bonded, allowance = sterics
    _, _, _, factor, allowed, box, near, partners, steps = grid
    types, table = terms.table
    _enclose(rotamers, energies, box)
    if box[0, 0] > box[1, 0]:
        return
    n_near = _gather(coords, CUTOFF if len(types) else _TOUCH, grid)
    for slot in range(len(atoms)):
        atom = atoms[slot]
        _enclose(rotamers[slot : slot + 1], energies, box)
        for k in range(starts[atom], starts[atom + 1]):
            allowed[bonded[k]] = allowance[k]
        # The overlaps come first, and then the table; each has its own list of partners.
        for is_tabled in range(0 if terms.overlap else 1, 2 if len(types) else 1):
            n = np.int64(0)  # A plain 0 would have the subroutines below compiled twice.
            for k in range(n_near):
                other = near[k]
                touch = radius[atom] + radius[other] - polar[atom] * polar[other] - allowed[other]
                tabled_reach = CUTOFF if allowed[other] == 0.0 else 0.0
                reach = tabled_reach if is_tabled else touch
                if reach > 0.0 and _is_near(coords[other], box, reach):
                    for axis in range(3):
                        partners[axis, n] = coords[other, axis]
                    partners[3, n], partners[4, n] = factor[other], touch
                    steps[0, n] = types[other] if is_tabled else 0
                    n += 1
            for m in range(len(energies) if n else 0):
                if energies[m] == np.inf:
                    continue
                if is_tabled:
                    energies[m] += _look_up(
                        rotamers[slot, m], n, partners, steps, table[types[atom]]
                    )
                else:
                    energies[m] += terms.overlap * _overlaps(rotamers[slot, m], n, partners)
        for k in range(starts[atom], starts[atom + 1]):
            allowed[bonded[k]] = 0.0


@subroutine
def _select(
    energies: FloatArray,
    present: int,
    temperature: float,
    uniform: float,
    enough: float,
    probabilities: FloatArray,
) -> int:
    """Choose a rotamer, and add the chance that each had to ``probabilities``."""
    best, n = present, len(energies)
    for offset in range(n):
        if energies[best] < enough:
            break
        if energies[(present + offset) % n] < energies[best]:
            best = (present + offset) % n
    if temperature == 0.0:
        probabilities[best] += 1.0
        return best
    least, total = energies[best], 0.0
    for m in range(n):
        energies[m] = math.exp((least - energies[m]) / temperature) if energies[m] < np.inf else 0.0
        total += energies[m]
    for m in range(n):
        chance = energies[m] / total
        probabilities[m] += chance
        best = m if 0.0 <= uniform < chance else best
        uniform -= chance
    return best


@kernel
def sweep(
    coords: FloatArray,
    side_chains: SideChains,
    rotamers: FloatArray,
    sterics: Sterics,
    grid: Grid,
    costs: FloatArray,
    terms: Terms,
    temperatures: FloatArray,
    uniforms: FloatArray,
    choice: IntArray,
    results: FloatArray,
) -> None:
    """Fill results[0] with scratch or, at `HOLD`, energies; add probabilities to results[1]."""
    starts, atoms = side_chains
    for cell in range(len(grid.first)):
        grid.first[cell] = -1
    for atom in range(len(coords)):
        grid.factor[atom] = terms.fixed
    for group in range(len(choice)):
        for slot in range(starts[group], starts[group + 1]):
            grid.factor[atoms[slot]] = terms.moving
            for k in range(3):
                coords[atoms[slot], k] = rotamers[slot, choice[group], k]
    for atom in range(len(coords)):
        if grid.factor[atom] > 0.0:
            _enter(atom, coords, grid)

    for visit in range(len(temperatures) * len(choice)):
        turn, group = visit // len(choice), visit % len(choice)
        own, energies = atoms[starts[group] : starts[group + 1]], results[0, group]
        positions, present = rotamers[starts[group] : starts[group + 1]], choice[group]
        for slot in range(len(own) if terms.moving > 0.0 else 0):
            _leave(own[slot], coords, grid)
        # Where a rotamer that fits is enough, the present one usually is, so it is tried alone.
        for is_whole in range(0 if terms.enough > -np.inf else 1, 2):
            for m in range(len(energies)):
                energies[m] = costs[group, m] if is_whole or m == present else np.inf
            _add_pairs(own, positions, coords, sterics, terms, grid, energies)
            if energies[present] < terms.enough:
                break
        if temperatures[turn] != HOLD:
            choice[group] = _select(
                energies,
                present,
                temperatures[turn],
                uniforms[turn, group],
                terms.enough,
                results[1, group],
            )
        for slot in range(len(own) if terms.moving > 0.0 else 0):
            for k in range(3):
                coords[own[slot], k] = positions[slot, choice[group], k]
            _enter(own[slot], coords, grid)
