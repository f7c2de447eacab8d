"""The compiled parts of `main_chain_energy` and `annealing`.

A loop of n residues is the chain N, CA, C, N, … of those and its two anchors. Atom k is placed by
torsion k: a residue's N by the ψ before it, its CA by its ω, and its C by its φ.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import inlined, kernel, subroutine
from torsionmix.relaxation.kernels.restraints import DistanceRestraint

Singles = NDArray[np.float32]

#: A residue's points. SC lies on the line from CA through CB, amid most side chains.
POINTS = ("N", "H", "CA", "C", "O", "CB", "SC")
N, H, CA, C, O, CB, SC = range(7)  # noqa: E741
N_POINTS = 7
#: Two residues interact if their CB are this near, in Å.
RESIDUE_REACH = 10.0
#: The table has this many steps for each pair of types, each so many Å wide. The last is zero.
N_STEPS, STEP = 33, 0.25
#: Pairs of residues are 2 apart in the chain, or 3 or 4, or further. Neighbours do not interact.
N_SEPARATIONS = 3
#: A point's burial is Σ (1 − r²/R²) over the CB of other residues within this R, in Å.
BURIAL_RADIUS = 9.0
#: The table has this many steps for each curve of burial, each so wide.
N_BURIAL_STEPS, BURIAL_STEP = 40, 0.25
#: The curves are those of H and O, of the same in a hydrogen bond, and then of each type of SC.
N_POLAR_CURVES = 4
#: An H and an O that are this near, in Å, form a hydrogen bond.
HYDROGEN_BOND = 2.6
#: φ and ψ are each rounded to this many cells.
N_CELLS = 72
#: The uniform numbers that one move takes.
N_UNIFORMS = 10

# The rest is by judgement and trial on training files.
_SC_LEVER = 1.9  # SC is this many times as far from CA as CB is
_LEVER = 2.0  # in Å: a turn of the far anchor by a radian counts as a shift of this length
_CLOSED = 0.01  # the squared opening, in Å², at which closure stops
_OPENING_COST = 20.0  # per Å²
_DAMPING = 0.05  # of the least squares that close the loop, in Å²
_LONGEST_TURN = 0.6  # of a torsion in one step of closure, in radians
_FIRST_CLOSURE_STEPS, _CLOSURE_STEPS = 30, 5
_PEPTIDE_STIFFNESS = 100.0  # ω costs this times sin² ω
_FRAGMENT_SHARE = 0.65  # of the moves; the others nudge a few torsions
_LONGEST_FRAGMENT = 6  # in residues
_FEWEST_TRIED, _MOST_TRIED = 6.0, 600.0  # draws among which a fragment is chosen
_NUDGE = 0.35  # in radians, at most
# A move is refused unseen if its torsions alone cost this much more than can be accepted.
_MOST_GAIN = 5.0


class Residues(NamedTuple):
    """Groups of `N_POINTS` points. The loop's residues come first, and are overwritten."""

    n_loop: int
    points: Singles  #: (3, n_groups, 7)
    centres: Singles  #: (4, n_groups) x, y and z of the CB or middle, and the squared reach
    types: IntArray  #: (n_groups, 7)
    position: IntArray  #: (n_groups,) along the chain
    curve: IntArray  #: (n_groups,) of its SC's burial; −1 for a group that is no amino acid
    burial: FloatArray  #: (n_groups,) of its SC, without the loop
    n_types: int


class Scratch(NamedTuple):
    """What `list_cells` writes to."""

    cells: IntArray  #: the entries of the table whose sum is the energy
    squares: Singles  #: (n_groups,)
    near: IntArray  #: (n_groups,)
    partners: Singles  #: (3, 7 n_groups)
    offsets: IntArray  #: (7 n_groups,) into the table
    burial: FloatArray  #: (n_groups,)

    @classmethod
    def allocate(cls, residues: Residues) -> Self:
        n = len(residues.types)
        return cls(
            np.empty(residues.n_loop * (N_POINTS**2 * n + 2) + n, dtype=np.uint32),
            np.empty(n, dtype=np.float32),
            np.empty(n, dtype=np.uint32),
            np.empty((3, N_POINTS * n), dtype=np.float32),
            np.empty(N_POINTS * n, dtype=np.uint32),
            np.empty(n),
        )


@kernel
def place_points(chain: FloatArray, points: Singles) -> None:
    """Fill the first (3, n, 7) ``points`` from the (3 n + 6, 3) chain, with usual geometry."""
    for i in range(len(chain) // 3 - 2):
        before, n, ca = chain[3 * i + 2], chain[3 * i + 3], chain[3 * i + 4]
        c, after = chain[3 * i + 5], chain[3 * i + 6]
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            normal = (ca[a] - n[a]) * (c[b] - ca[b]) - (ca[b] - n[b]) * (c[a] - ca[a])
            beta = 0.568 * (ca[k] - n[k]) - 0.541 * (c[k] - ca[k]) - 0.583 * normal
            own = points[k, i]
            own[N], own[CA], own[C] = n[k], ca[k], c[k]
            own[H] = n[k] + 0.77 * (n[k] - before[k]) + 0.70 * (n[k] - ca[k])
            own[O] = c[k] + 0.79 * (c[k] - ca[k]) + 0.86 * (c[k] - after[k])
            own[CB], own[SC] = ca[k] + beta, ca[k] + _SC_LEVER * beta


@subroutine
def _square(points: Singles, i: int, a: int, j: int, b: int) -> float:
    x, y = points[0, i, a] - points[0, j, b], points[1, i, a] - points[1, j, b]
    z = points[2, i, a] - points[2, j, b]
    return x * x + y * y + z * z


@subroutine
def _buries(square: float) -> float:
    share = 1.0 - square * (1.0 / BURIAL_RADIUS**2)
    return share if share > 0.0 else 0.0


@subroutine
def _burial_cell(n_types: int, curve: int, burial: float) -> int:
    step = int(burial / BURIAL_STEP)
    step = step if step < N_BURIAL_STEPS else N_BURIAL_STEPS - 1
    return N_SEPARATIONS * n_types * n_types * N_STEPS + curve * N_BURIAL_STEPS + step


@subroutine
def _list_pairs(
    x: float,
    y: float,
    z: float,
    row: np.uint32,
    partners: Singles,
    offsets: IntArray,
    cells: IntArray,
) -> None:
    for k in range(len(cells)):
        dx, dy, dz = partners[0, k] - x, partners[1, k] - y, partners[2, k] - z
        place = np.sqrt(dx * dx + dy * dy + dz * dz) * np.float32(1.0 / STEP)
        place = place if place < np.float32(N_STEPS - 1) else np.float32(N_STEPS - 1)
        cells[k] = row + offsets[k] + np.uint32(np.int32(place))


@kernel
def list_cells(chain: FloatArray, residues: Residues, scratch: Scratch) -> int:
    """List the table's cells for one conformation of the loop, and return their number."""
    n_loop, points, centres, types, position, curve, known_burial, n_types = residues
    cells, squares, near, partners, offsets, burial = scratch
    place_points(chain, points)
    for j in range(len(burial)):
        burial[j] = known_burial[j]
    for i in range(n_loop):
        for k in range(3):
            centres[k, i] = points[k, i, CB]
    n_cells = 0
    for i in range(n_loop):
        x, y, z = centres[0, i], centres[1, i], centres[2, i]
        for j in range(len(squares)):
            dx, dy, dz = centres[0, j] - x, centres[1, j] - y, centres[2, j] - z
            squares[j] = dx * dx + dy * dy + dz * dz - centres[3, j]
        n_near = np.uint64(0)
        for j in range(len(squares)):
            near[n_near] = j
            n_near += np.uint64(squares[j] < 0.0)
        n_partners = np.uint64(0)
        h_burial = o_burial = 0.0
        h_is_bonded = o_is_bonded = False
        for index in range(n_near):
            j = near[index]
            apart = abs(position[j] - position[i])
            if apart < 2:
                continue
            if curve[j] >= 0:
                burial[i] += _buries(_square(points, i, SC, j, CB))
                if j >= n_loop:
                    burial[j] += _buries(_square(points, i, CB, j, SC))
                h_burial += _buries(_square(points, i, H, j, CB))
                o_burial += _buries(_square(points, i, O, j, CB))
                h_is_bonded |= _square(points, i, H, j, O) < HYDROGEN_BOND**2
                o_is_bonded |= (_square(points, i, O, j, H) < HYDROGEN_BOND**2) & (
                    types[j, H] != CA
                )
            if j > i:
                separation = (apart > 2) + (apart > 4)
                for b in range(N_POINTS):
                    for k in range(3):
                        partners[k, n_partners] = points[k, j, b]
                    offsets[n_partners] = (separation * n_types * n_types + types[j, b]) * N_STEPS
                    n_partners += np.uint64(1)
        n_pairs: int = np.int64(n_partners)  # type: ignore[assignment]
        for a in range(N_POINTS):
            row, own = (
                np.uint32(types[i, a] * n_types * N_STEPS),
                cells[n_cells : n_cells + n_pairs],
            )
            _list_pairs(
                points[0, i, a], points[1, i, a], points[2, i, a], row, partners, offsets, own
            )
            n_cells += n_pairs
        cells[n_cells] = _burial_cell(n_types, 1 + 2 * o_is_bonded, o_burial)
        cells[n_cells + 1] = _burial_cell(n_types, 2 * h_is_bonded, h_burial)
        n_cells += 1 + (types[i, H] == H)
    for j in range(len(burial)):
        if curve[j] >= 0:
            cells[n_cells] = _burial_cell(n_types, curve[j], burial[j])
            n_cells += 1
    return n_cells


@subroutine
def _add_up(table: Singles, cells: IntArray, n_cells: int) -> float:
    # Four sums do not wait for one another.
    a = b = c = d = 0.0
    for quarter in range(n_cells // 4):
        a, b = a + table[cells[4 * quarter]], b + table[cells[4 * quarter + 1]]
        c, d = c + table[cells[4 * quarter + 2]], d + table[cells[4 * quarter + 3]]
    for k in range(n_cells - n_cells % 4, n_cells):
        a += table[cells[k]]
    return a + b + c + d


@subroutine
def _restrain(centres: Singles, restraint: DistanceRestraint) -> float:
    pairs, shortest, longest, stiffness = restraint
    total = 0.0
    for pair in range(len(pairs)):
        square = 0.0
        for k in range(3):
            square += (centres[k, pairs[pair, 0]] - centres[k, pairs[pair, 1]]) ** 2
        excess = max(shortest[pair] - math.sqrt(square), math.sqrt(square) - longest[pair], 0.0)
        total += 0.5 * stiffness[pair] * excess * excess
    return total


class Loop(NamedTuple):
    """A chain of K atoms between its anchors, and what its torsions cost.

    An atom's *frame* has shape (4, 3). Its rows are the direction of the bond that leads to the
    atom, the side on which the atom before that bond lies, their normal, and the atom's position.
    """

    bonds: FloatArray  #: (K, 3) the length of each atom's bond, and the cosine and sine of its bend
    start: FloatArray  #: (3, 4, 3) the frames of the first anchor's atoms; only the last has axes
    end: FloatArray  #: (4, 3) the frame that the last atom must have
    compliance: FloatArray  #: (K,) how readily each torsion turns as the loop closes
    costs: Singles  #: (K / 3, n_cells, n_cells) of each residue's φ and ψ
    basin: IntArray  #: (n_cells, n_cells)
    couplings: FloatArray  #: (K / 3 − 1, n_basins, n_basins) the cost of neighbours' basins
    cis_costs: FloatArray  #: (K / 3,)
    outer: FloatArray  #: (2,) the first anchor's φ and the second one's ψ


class Fragments(NamedTuple):
    """Draws of the whole loop, whose parts can replace a conformation's."""

    torsions: Singles  #: (m, K)
    frames: Singles  #: (K / 3, m, 4, 3) of each residue's N


class Moves(NamedTuple):
    """What `anneal` writes to."""

    frames: FloatArray  #: (2, K, 4, 3) of the present conformation and of the trial
    chain: FloatArray  #: (K, 3)
    trial: FloatArray  #: (K,)
    weights: FloatArray  #: (K,)
    jacobian: FloatArray  #: (K, 6)
    system: FloatArray  #: (6, 7) a matrix and the right-hand side
    wanted: FloatArray  #: (4, 3)

    @classmethod
    def allocate(cls, n: int) -> Self:
        shapes = (2, n, 4, 3), (n, 3), (n,), (n,), (n, 6), (6, 7), (4, 3)
        return cls(*map(np.zeros, shapes))


@subroutine
def _trace(loop: Loop, torsions: FloatArray, frames: FloatArray) -> None:
    """Fill the atoms' frames, from the first anchor on."""
    bonds = loop.bonds
    for atom in range(3):
        for axis in range(4):
            for k in range(3):
                frames[atom, axis, k] = loop.start[atom, axis, k]
    for atom in range(3, len(torsions)):
        cos, sin = math.cos(torsions[atom]), math.sin(torsions[atom])
        for k in range(3):
            x, y, z = frames[atom - 1, 0, k], frames[atom - 1, 1, k], frames[atom - 1, 2, k]
            side = cos * y + sin * z
            along = bonds[atom, 1] * x + bonds[atom, 2] * side
            frames[atom, 0, k] = along
            frames[atom, 1, k] = bonds[atom, 1] * side - bonds[atom, 2] * x
            frames[atom, 2, k] = cos * z - sin * y
            frames[atom, 3, k] = frames[atom - 1, 3, k] + bonds[atom, 0] * along


@kernel
def trace_fragments(loop: Loop, fragments: Fragments, moves: Moves) -> None:
    """Fill in the frames of the fragments from their torsions."""
    frames, trial = moves.frames[0], moves.trial
    for draw in range(len(fragments.torsions)):
        for atom in range(len(trial)):
            trial[atom] = fragments.torsions[draw, atom]
        _trace(loop, trial, frames)
        for row in range(len(fragments.frames)):
            for axis in range(4):
                for k in range(3):
                    fragments.frames[row, draw, axis, k] = frames[3 * row, axis, k]


@subroutine
def _solve(system: FloatArray) -> None:
    """Leave in the last column the solution of a positive definite system, by Gauss and Jordan."""
    for pivot in range(6):
        scale = 1.0 / system[pivot, pivot]
        for column in range(pivot, 7):
            system[pivot, column] *= scale
        for row in range(6):
            factor = system[row, pivot] if row != pivot else 0.0
            for column in range(pivot, 7):
                system[row, column] -= factor * system[pivot, column]


@inlined
def _close(loop: Loop, moves: Moves, most_steps: int) -> float:
    """Close the trial by damped least squares, and return the square of the opening left."""
    frames, torsions, weights = moves.frames[1], moves.trial, moves.weights
    jacobian, system, end = moves.jacobian, moves.system, loop.end
    last, square = frames[-1], 0.0
    for step in range(most_steps + 1):
        _trace(loop, torsions, frames)
        square = 0.0
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            turn = 0.0
            for axis in range(3):
                turn += last[axis, a] * end[axis, b] - last[axis, b] * end[axis, a]
                square += 0.5 * (_LEVER * (end[axis, k] - last[axis, k])) ** 2
            system[k, 6], system[k + 3, 6] = end[3, k] - last[3, k], 0.5 * _LEVER * turn
            square += system[k, 6] ** 2
        if square < _CLOSED or step == most_steps:
            break
        for atom in range(3, len(torsions)):
            for k in range(3):
                a, b = (k + 1) % 3, (k + 2) % 3
                by_a = frames[atom - 1, 0, a] * (last[3, b] - frames[atom - 1, 3, b])
                by_b = frames[atom - 1, 0, b] * (last[3, a] - frames[atom - 1, 3, a])
                jacobian[atom, k], jacobian[atom, k + 3] = (
                    by_a - by_b,
                    _LEVER * frames[atom - 1, 0, k],
                )
        for a in range(6):
            for b in range(a + 1):
                total = _DAMPING if a == b else 0.0
                for atom in range(3, len(torsions)):
                    total += weights[atom] * jacobian[atom, a] * jacobian[atom, b]
                system[a, b] = system[b, a] = total
        _solve(system)
        longest = _LONGEST_TURN
        for atom in range(3, len(torsions)):
            turn = 0.0
            for a in range(6):
                turn += weights[atom] * jacobian[atom, a] * system[a, 6]
            jacobian[atom, 0], longest = turn, abs(turn) if abs(turn) > longest else longest
        for atom in range(3, len(torsions)):
            torsions[atom] += jacobian[atom, 0] * _LONGEST_TURN / longest
    return square


@subroutine
def _torsion_cost(loop: Loop, torsions: FloatArray) -> float:
    total, before, n_rows, scale = 0.0, 0, len(loop.costs), N_CELLS / (2 * math.pi)
    for row in range(n_rows):
        phi = torsions[3 * row + 2] if row else loop.outer[0]
        psi = torsions[3 * row + 3] if row + 1 < n_rows else loop.outer[1]
        a, b = math.floor(scale * phi) % N_CELLS, math.floor(scale * psi) % N_CELLS
        total += loop.costs[row, a, b]
        if row:
            cos = math.cos(torsions[3 * row + 1])
            total += _PEPTIDE_STIFFNESS * (1.0 - cos * cos) + (cos > 0.0) * loop.cis_costs[row]
            total += loop.couplings[row - 1, before, loop.basin[a, b]]
        before = loop.basin[a, b]
    return total


@subroutine
def _best_fragment(
    fragments: Fragments, first: int, end: int, start: int, n_tried: int, moves: Moves
) -> int:
    """Among some draws, the one whose rows from first to end span most nearly the present way."""
    head, tail, wanted = moves.frames[0, 3 * first], moves.frames[0, 3 * end], moves.wanted
    for a in range(3):
        for axis in range(4):
            wanted[axis, a] = 0.0
            for k in range(3):
                wanted[axis, a] += head[a, k] * (tail[axis, k] - (axis == 3) * head[3, k])
    heads, tails = fragments.frames[first], fragments.frames[end]
    best, least = start, np.inf
    for draw in range(start, start + n_tried):
        x, y = tails[draw, 3, 0] - heads[draw, 3, 0], tails[draw, 3, 1] - heads[draw, 3, 1]
        z, square = tails[draw, 3, 2] - heads[draw, 3, 2], 0.0
        for a in range(3):
            shift = heads[draw, a, 0] * x + heads[draw, a, 1] * y + heads[draw, a, 2] * z
            square += (shift - wanted[3, a]) ** 2
        if square > least:
            continue
        for axis in range(3):
            for a in range(3):
                cos = 0.0
                for k in range(3):
                    cos += heads[draw, a, k] * tails[draw, axis, k]
                square += (_LEVER * (cos - wanted[axis, a])) ** 2
        if square < least:
            best, least = draw, square
    return best


@inlined
def _propose(loop: Loop, fragments: Fragments, uniforms: FloatArray, moves: Moves) -> None:
    """Change a few residues of the trial, and say which torsions are to close it."""
    trial, n_rows, n_draws = moves.trial, len(loop.costs), len(fragments.torsions)
    width = 2 + int(uniforms[1] * (_LONGEST_FRAGMENT - 1))
    first = 2 - width + int(uniforms[2] * (n_rows + width - 3))
    first, end = max(first, 1), min(first + width, n_rows - 1)
    if uniforms[0] < _FRAGMENT_SHARE:
        n_tried = min(int(_FEWEST_TRIED * (_MOST_TRIED / _FEWEST_TRIED) ** uniforms[3]), n_draws)
        start = int(uniforms[4] * (n_draws - n_tried + 1))
        draw = _best_fragment(fragments, first, end, start, n_tried, moves)
        for atom in range(3 * first + 1, 3 * end + 1):
            trial[atom] = fragments.torsions[draw, atom]
    else:
        for nudge in range(2):
            atom = 3 * first + int(uniforms[3 + nudge] * (3 * (end - first) + 3))
            trial[atom] += _NUDGE * (2 * uniforms[5 + nudge] - 1) * loop.compliance[atom]
    elsewhere = 0.02 + uniforms[7] ** 2
    for atom in range(len(trial)):
        is_near = 3 * first - 1 <= atom <= 3 * end + 3
        moves.weights[atom] = loop.compliance[atom] * (1.0 if is_near else elsewhere)


@kernel
def anneal(
    loop: Loop,
    fragments: Fragments,
    residues: Residues,
    table: Singles,
    disulfides: DistanceRestraint,
    temperatures: FloatArray,
    uniforms: FloatArray,
    torsions: FloatArray,
    chain: FloatArray,
    moves: Moves,
    scratch: Scratch,
) -> float:
    """Close the ``torsions``, and make a Metropolis move at each temperature, in place.

    ``disulfides`` holds the CB of pairs of ``residues``. ``chain`` gets the last conformation, and
    its cost is returned.
    """
    present = present_own = np.inf
    for step in range(-1, len(temperatures)):
        for atom in range(len(torsions)):
            moves.trial[atom], moves.weights[atom] = torsions[atom], loop.compliance[atom]
        limit = np.inf
        if step >= 0:
            _propose(loop, fragments, uniforms[step], moves)
            limit = -temperatures[step] * math.log(1.0 - uniforms[step, -1])
        opening = _close(loop, moves, _CLOSURE_STEPS if step >= 0 else _FIRST_CLOSURE_STEPS)
        own = _OPENING_COST * opening + _torsion_cost(loop, moves.trial)
        if own > present_own + limit + _MOST_GAIN:
            continue
        for atom in range(len(torsions)):
            for k in range(3):
                moves.chain[atom, k] = moves.frames[1, atom, 3, k]
        cost = own + _add_up(table, scratch.cells, list_cells(moves.chain, residues, scratch))
        cost += _restrain(residues.centres, disulfides)
        if cost <= present + limit:
            present, present_own = cost, own
            for atom in range(len(torsions)):
                torsions[atom] = moves.trial[atom]
                for k in range(3):
                    chain[atom, k] = moves.chain[atom, k]
                    for axis in range(4):
                        moves.frames[0, atom, axis, k] = moves.frames[1, atom, axis, k]
    return present
