"""Minimise the energy and the restraints over the joints, by preconditioned L-BFGS."""

from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.directed_bonds import BondList, add_bond_gradient, measure_bonds
from torsionmix.relaxation.kernels.interactions import (
    PAIRS,
    REPULSION,
    TERMS,
    Interactions,
    PairList,
    add_pair_gradient,
    add_up_atoms,
    allocate_lists,
    is_stale,
    make_lists,
    measure_pairs,
    repel,
)
from torsionmix.relaxation.kernels.jit import inlined, kernel, subroutine
from torsionmix.relaxation.kernels.kinematics import Pose, place, pull_back
from torsionmix.relaxation.kernels.mixtures import (
    NO_MIXTURES,
    KeptComponents,
    Mixtures,
    add_mixtures,
    keep_densest,
)
from torsionmix.relaxation.kernels.neighbors import Cells, sort_into_cells
from torsionmix.relaxation.kernels.restraints import (
    NO_DISTANCE_RESTRAINT,
    NO_RMSD_RG_RESTRAINT,
    DistanceRestraint,
    RmsdRgRestraint,
    TorsionRestraint,
    restrain_distances,
    restrain_rmsd_and_rg,
    restrain_torsions,
)
from torsionmix.relaxation.kernels.torsion_tree import GROUND, Linkage

# A preconditioner that takes the lever arms out of torsion space.
#
# A torsion in the middle of a chain moves far atoms by hundreds of times more than near ones, so
# plain gradient steps slow down as the chain grows. The matrix K + JᵀWJ, with K the joints'
# stiffness, J the Jacobian of the coordinates and W a weight for each point, holds those lever
# arms. Featherstone's articulated-body recursion solves with it in linear time, and never forms it.


class Factors(NamedTuple):
    """The factorisation of K + JᵀWJ, with its scratch space."""

    inertia: FloatArray  #: (n_joints, 6, 6) of each body, with what hangs loosely from it
    momenta: FloatArray  #: (n_joints, 6) inertia times screw
    screws: FloatArray  #: (n_joints, 6) of the pose that was factorised
    pivots: FloatArray  #: (n_joints,)
    carried: FloatArray  #: (n_joints, 6)

    @classmethod
    def allocate(cls, n_joints: int) -> Self:
        shapes = (n_joints, 6, 6), (n_joints, 6), (n_joints, 6), (n_joints,), (n_joints, 6)
        return cls(*map(np.zeros, shapes))


@subroutine
def factorize(
    linkage: Linkage, pose: Pose, weights: FloatArray, stiffness: FloatArray, factors: Factors
) -> None:
    """Factorise for the points' ``weights`` and the joints' ``stiffness`` in the given pose."""
    inertia, momenta, screws, pivots, _ = factors
    for j in range(len(inertia)):
        for a in range(6):
            for b in range(6):
                inertia[j, a, b] = 0.0
    for i in range(len(weights)):
        x, own, weight = pose.coords[i], inertia[linkage.body[i]], weights[i]
        for k in range(3 if weight > 0.0 else 0):
            # Along axis k a screw (ω, v) moves the point by ω[a] x[b] − ω[b] x[a] + v[k].
            a, b = (k + 1) % 3, (k + 2) % 3
            by_a, by_b = weight * x[b], -weight * x[a]
            own[a, a] += by_a * x[b]
            own[b, b] -= by_b * x[a]
            own[k + 3, k + 3] += weight
            own[a, b] = own[b, a] = own[a, b] + by_b * x[b]
            own[a, k + 3] = own[k + 3, a] = own[a, k + 3] + by_a
            own[b, k + 3] = own[k + 3, b] = own[b, k + 3] + by_b
    for j in range(len(inertia) - 1, 0, -1):
        own, above, pivot = inertia[j], inertia[linkage.parent[j]], stiffness[j]
        for a in range(6):
            momentum = 0.0
            for b in range(6):
                momentum += own[a, b] * pose.screws[j, b]
            momenta[j, a], screws[j, a] = momentum, pose.screws[j, a]
            pivot += momentum * screws[j, a]
        pivots[j] = pivot
        for a in range(6):
            ratio = momenta[j, a] / pivot
            for b in range(6):
                above[a, b] += own[a, b] - ratio * momenta[j, b]


@subroutine
def solve(parent: IntArray, factors: Factors, vector: FloatArray) -> None:
    """Multiply the (n_joints,) ``vector`` in place by the inverse of the factorised matrix."""
    _, momenta, screws, pivots, carried = factors
    for j in range(len(parent)):
        for k in range(6):
            carried[j, k] = 0.0
    for j in range(len(parent) - 1, 0, -1):
        above, rest = carried[parent[j]], vector[j]
        for k in range(6):
            rest -= screws[j, k] * carried[j, k]
        vector[j] = rate = rest / pivots[j]
        for k in range(6):
            above[k] += carried[j, k] + momenta[j, k] * rate
    for k in range(6):
        carried[0, k] = 0.0
    for j in range(1, len(parent)):
        above, drag = carried[parent[j]], 0.0
        for k in range(6):
            drag += momenta[j, k] * above[k]
        vector[j] = rate = vector[j] - drag / pivots[j]
        for k in range(6):
            carried[j, k] = above[k] + screws[j, k] * rate


# How many past steps shape the next one; within the usual range for L-BFGS.
_MEMORY = 8
# The preconditioner is renewed this often, and no torsion turns by more radians than this in one
# step. Both were chosen by trial, for speed.
_STEPS_PER_FACTORIZATION = 3
_LONGEST_TURN = 0.5
# The line search backtracks until Armijo's condition holds, with its usual constant, or until the
# step has shrunk to this share.
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-4
# Each backtrack shortens the step to this share.
_BACKTRACK = 0.3
# The gain per step is a moving average, in which the past and the newest step have these weights.
_PAST_WEIGHT = 0.7
_NEWEST_WEIGHT = 0.3
# It starts at this multiple of the tolerance, so that a few steps are always taken.
_FIRST_GAIN = 10.0


class Energy(NamedTuple):
    """The terms to minimise."""

    interactions: Interactions  #: without repulsion, atoms pass through one another unfelt
    torsion_restraint: TorsionRestraint
    mixtures: Mixtures = NO_MIXTURES
    distance_restraint: DistanceRestraint = NO_DISTANCE_RESTRAINT
    rmsd_rg: RmsdRgRestraint = NO_RMSD_RG_RESTRAINT
    core_restraint: RmsdRgRestraint = NO_RMSD_RG_RESTRAINT  #: a second one, on other points


class Minimum(NamedTuple):
    """Where a minimisation ended."""

    values: FloatArray  #: (n_joints,)
    coords: FloatArray  #: (n_points, 3)
    energy: float
    gradient: FloatArray  #: (n_joints,)
    terms: FloatArray  #: (n_terms,) of the interactions, before weighting


class Workspace(NamedTuple):
    """What an evaluation of the energy writes to."""

    pose: Pose
    cells: Cells
    pairs: PairList
    bonds: BondList
    kept: KeptComponents
    terms: FloatArray  #: (2, n_terms) the terms before weighting, and the derivative by each
    atom_gradient: FloatArray
    wrenches: FloatArray
    scratch: FloatArray

    @classmethod
    def allocate(cls, linkage: Linkage, energy: Energy) -> Self:
        pose, lists = Pose.allocate(linkage), allocate_lists(energy.interactions)
        kept = KeptComponents.allocate(len(energy.mixtures.joints))
        arrays = np.empty_like(pose.coords), np.empty_like(pose.screws), np.empty((3, 4, 4))
        return cls(pose, *lists, kept, np.zeros((2, len(TERMS))), *arrays)


class History(NamedTuple):
    """The latest steps of L-BFGS, in a ring."""

    steps: FloatArray  #: (memory, n_joints)
    changes: FloatArray  #: (memory, n_joints) of the gradient
    curvatures: FloatArray  #: (memory,) step · change, or zero where the pair is not to be used
    shares: FloatArray  #: (memory,) scratch

    @classmethod
    def allocate(cls, n_joints: int) -> Self:
        steps, changes = np.zeros((2, _MEMORY, n_joints))
        return cls(steps, changes, np.zeros(_MEMORY), np.zeros(_MEMORY))


def minimize(
    linkage: Linkage,
    start: FloatArray,
    energy: Energy,
    weights: FloatArray,
    stiffness: FloatArray,
    max_steps: int,
    tolerance: float,
) -> Minimum:
    """Move the joints downhill. Each step takes time and memory linear in the number of atoms.

    Parameters
    ----------
    linkage : Linkage
        Where atoms interact, its first points are those of the interactions' layout.
    start : ndarray of shape (n_joints,)
    energy : Energy
    weights, stiffness : ndarray of shape (n_points,) and (n_joints,)
        A guess at how stiffly the energy holds each point, and each joint. The second must be
        positive. They affect only the speed.
    max_steps : int
    tolerance : float
        Stop once a step gains less than this, averaged over the last few.
    """
    values, work = start.copy(), Workspace.allocate(linkage, energy)
    history, factors = History.allocate(len(values)), Factors.allocate(len(values))
    vectors = np.zeros((3, len(values)))
    limits = int(max_steps), float(tolerance)
    reached = _descend(
        linkage, values, energy, weights, stiffness, *limits, work, history, factors, vectors
    )
    return Minimum(values, work.pose.coords, reached, vectors[0], work.terms[0])


def measure_terms(points: FloatArray, interactions: Interactions) -> FloatArray:
    """The terms, before weighting, of (n_points, 3) points as they stand."""
    at_rest = np.zeros(len(points), dtype=np.int64)
    rigid = Linkage(np.array([GROUND]), np.array([False]), np.zeros((1, 6)), at_rest, points)
    energy = Energy(interactions, TorsionRestraint(np.zeros(1), np.zeros(1)))
    return minimize(rigid, np.zeros(1), energy, np.zeros(0), np.ones(1), 0, 0.0).terms


@inlined
def _evaluate(
    linkage: Linkage, values: FloatArray, energy: Energy, work: Workspace, gradient: FloatArray
) -> float:
    """Return the energy at the joint ``values``, and fill ``gradient`` and the workspace's pose."""
    interactions, torsions, mixtures, distances, rmsd_rg, core_restraint = energy
    pose, cells, pairs, bonds, kept, both, atom_gradient, wrenches, scratch = work
    place(linkage, values, pose)
    coords, terms, by_term = pose.coords, both[0], both[1]
    _clear(atom_gradient)
    _clear(both)
    total = restrain_torsions(values, torsions, gradient)
    total += add_mixtures(values, mixtures, kept, gradient)
    gradient[GROUND] = 0.0
    total += restrain_distances(coords, distances, atom_gradient)
    for restraint in (rmsd_rg, core_restraint):
        total += restrain_rmsd_and_rg(coords, restraint, scratch, atom_gradient)

    layout, parameters, body, weights, _, _ = interactions
    if is_stale(coords, pairs.listed_at):
        sort_into_cells(coords, cells)
        make_lists(
            coords, layout, body, parameters.curve, parameters.bonds.reach, cells, pairs, bonds
        )
    terms[REPULSION] = repel(
        coords, layout, parameters.allowance, pairs, cells.found, weights[REPULSION], atom_gradient
    )
    total += weights[REPULSION] * terms[REPULSION]
    # There is room for bonds only if any other term has a weight.
    if len(bonds.pairs) > 1:
        types, tail, atom, qualities = layout.types, layout.tail, layout.atom, pairs.sums[2]
        terms[PAIRS] = measure_pairs(parameters.table, pairs)
        measure_bonds(coords, types, tail, atom, parameters.bonds, bonds, terms, qualities)
        total += add_up_atoms(interactions, pairs.sums, terms, by_term)
        add_pair_gradient(coords, pairs, by_term[PAIRS], atom_gradient)
        add_bond_gradient(
            coords, types, tail, atom, parameters.bonds, bonds, by_term, qualities, atom_gradient
        )
    pull_back(linkage, pose, atom_gradient, wrenches, gradient)
    return total


@subroutine
def _clear(values: FloatArray) -> None:
    for i in range(values.shape[0]):
        for k in range(values.shape[1]):
            values[i, k] = 0.0


@subroutine
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@subroutine
def _add(a: FloatArray, factor: float, b: FloatArray, out: FloatArray) -> None:
    for j in range(len(a)):
        out[j] = a[j] + factor * b[j]


@subroutine
def _divide_by_hessian(
    vector: FloatArray,
    history: History,
    newest: int,
    parent: IntArray,
    factors: Factors,
    scratch: FloatArray,
) -> None:
    """The two-loop recursion, around the preconditioner scaled to fit the newest step."""
    steps, changes, curvatures, shares = history
    for age in range(_MEMORY):
        k = (newest - age) % _MEMORY
        if curvatures[k] > 0.0:
            shares[k] = _dot(steps[k], vector) / curvatures[k]
            _add(vector, -shares[k], changes[k], vector)
    solve(parent, factors, vector)
    if curvatures[newest] > 0.0:
        change = changes[newest]
        _add(change, 0.0, vector, scratch)
        solve(parent, factors, scratch)
        _add(vector, curvatures[newest] / _dot(change, scratch) - 1.0, vector, vector)
    for age in range(_MEMORY):
        k = (newest + 1 + age) % _MEMORY
        if curvatures[k] > 0.0:
            _add(vector, shares[k] - _dot(changes[k], vector) / curvatures[k], steps[k], vector)


@kernel
def _descend(
    linkage: Linkage,
    values: FloatArray,
    energy: Energy,
    weights: FloatArray,
    stiffness: FloatArray,
    max_steps: int,
    tolerance: float,
    work: Workspace,
    history: History,
    factors: Factors,
    vectors: FloatArray,
) -> float:
    gradient, uphill, trial = vectors[0], vectors[1], vectors[2]
    steps, changes, curvatures, _ = history
    keep_densest(values, energy.mixtures, work.kept)
    current, gain, slope, length = np.inf, _FIRST_GAIN * tolerance, 0.0, 0.0
    # Step 0 has no length, and only evaluates the start.
    for step in range(max_steps + 1):
        newest = step % _MEMORY
        change = changes[newest]
        while True:
            _add(values, -length, uphill, trial)
            reached = _evaluate(linkage, trial, energy, work, change)
            enough = current - _SUFFICIENT_DECREASE * length * slope
            if reached <= enough or length < _SHORTEST_STEP:
                break
            length *= _BACKTRACK
        for j in range(len(values)):
            steps[newest, j], values[j] = trial[j] - values[j], trial[j]
            change[j], gradient[j] = change[j] - gradient[j], change[j]
            uphill[j] = gradient[j]
        curvatures[newest] = _dot(steps[newest], change)
        if step:
            gain = _PAST_WEIGHT * gain + _NEWEST_WEIGHT * (current - reached)
        current = reached
        if (step and gain < tolerance) or step == max_steps:
            break
        # Without repulsion a step moves the chain so far that its factors are stale at once.
        if step % _STEPS_PER_FACTORIZATION == 0 or energy.interactions.weights[REPULSION] == 0.0:
            factorize(linkage, work.pose, weights, stiffness, factors)
        _divide_by_hessian(uphill, history, newest, linkage.parent, factors, trial)
        slope, length = _dot(gradient, uphill), 1.0
        for j in range(len(uphill)):
            if not linkage.slides[j] and length * abs(uphill[j]) > _LONGEST_TURN:
                length = _LONGEST_TURN / abs(uphill[j])
    return current
