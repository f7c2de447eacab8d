"""The energy between atoms, and its gradient.

A molecule's *points* are its heavy atoms and what rides on them; see `energy.points`.

pairs
    A tabled function of the distance of two points, by their types.
contacts
    Two heavy atoms are one contact up to `FULL_CONTACT`, and smoothly less up to `CUTOFF`. An
    atom's contacts say how buried it is, on a scale b from 0 to 1.
burial
    Σ cost · b over the hydrophobic atoms, whose costs are negative.
unsatisfied
    Σ cost · b · exp(−Σ q / `SATISFIED`) over donors and acceptors, with the qualities q of their
    hydrogen bonds.
hydrogen_bonds, base_pairing, stacking
    See `directed_bonds`.
repulsion
    ½ Σ overlap² of atoms, hydrogens included.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.kernels.directed_bonds import BondList, BondParameters, smooth_step
from torsionmix.relaxation.kernels.jit import subroutine
from torsionmix.relaxation.kernels.neighbors import Cells, find_later, squared_distance

TERMS = (
    "pairs",
    "contacts",
    "burial",
    "unsatisfied",
    "hydrogen_bonds",
    "base_pairing",
    "stacking",
    "repulsion",
)
PAIRS, CONTACTS, BURIAL, UNSATISFIED, HYDROGEN_BONDS, BASE_PAIRING, STACKING, REPULSION = range(8)

#: In Å. All atoms up to three bonds apart lie within this.
FULL_CONTACT = 3.9
#: At this distance a water fits between two atoms.
CUTOFF = 6.0
#: Bonds of this total quality take away all but 1/e of a buried polar atom's cost.
SATISFIED = 0.25
#: The table is a quadratic B-spline over this many equal steps in the squared distance. More would
#: not stay in the processor's cache. They are 0.12 Å wide at a hydrogen bond.
N_STEPS = 72
#: The distances, in Å, of its control points. The energy must be zero at the last three.
CONTROL_DISTANCES = CUTOFF * np.sqrt(np.maximum(np.arange(N_STEPS + 3) - 0.5, 0.0) / N_STEPS)
#: Two heavy atoms that are four bonds apart may overlap by this much more, in Å.
FOUR_BOND_ALLOWANCE = 0.2

# Pairs are listed to this distance, in Å. Atoms may close in by more than the margin before the
# list is renewed, but a pair that slips through is still so far apart that it counts for little.
_LIST_RADIUS = CUTOFF + 0.6
# The list misses no overlap until an atom has moved this far, in Å.
_FURTHEST_MOVE = 1.2
# It is also renewed once all have moved this far, as a root mean square.
_RMS_MOVE = 0.5
# Directed bonds are few and steep, so they are listed to this much beyond their reach.
_BOND_MARGIN = 1.2
# Half as many again as a folded protein lists. Pairs beyond wait until the atoms have spread out.
_PAIRS_PER_POINT = 72
# Stands for the number of bonds between atoms that are more than four apart.
_FAR = 9
# The spheres of one group: a methyl's carbon and its hydrogens.
_LARGEST_GROUP = 4


class Layout(NamedTuple):
    """A molecule's points. The heavy atoms come first, and then the others that have a type."""

    types: IntArray  #: (n_typed,)
    tail: IntArray  #: (n_typed,) see `directed_bonds`; −1 for a point without a direction
    atom: IntArray  #: (n_points,) the heavy atom that each point is, or rides on
    radius: FloatArray  #: (n_points,)
    kind: IntArray  #: (n_points,) the position in `Parameters.allowance`
    #: Atom i and then its hydrogens are group[group_starts[i]:group_starts[i+1]].
    group_starts: IntArray
    group: IntArray
    extent: FloatArray  #: (n_typed,) how far from an atom its group repels; −∞ for a site
    #: Atom i is separation[k] ≤ 4 bonds from bonded[k], for starts[i] ≤ k < starts[i+1].
    starts: IntArray
    bonded: IntArray
    separation: IntArray
    #: (n_atoms,) differs by at most 1 only for backbone atoms of the same or of bonded residues
    position: IntArray


class Parameters(NamedTuple):
    """What is the same for all molecules."""

    table: NDArray[np.float32]  #: the control points of each curve, end to end; the first is zero
    curve: IntArray  #: (n_types, n_types) where the curve of two types starts
    allowance: FloatArray  #: (n_kinds, n_kinds) how far two spheres overlap before they repel
    cost: FloatArray  #: (n_types,) of a wholly buried atom that has no hydrogen bond
    exposed: FloatArray  #: (n_types,) the contacts up to which b is 0
    buried: FloatArray  #: (n_types,) and those from which it is 1
    is_polar: BoolArray  #: (n_types,)
    bonds: BondParameters


class Interactions(NamedTuple):
    """The energy as it enters one minimisation."""

    layout: Layout
    parameters: Parameters
    body: IntArray  #: (n_atoms,) pairs within one body neither repel nor count in the table
    weights: FloatArray  #: (n_terms,)
    #: (n_terms,) Each term but the repulsion also costs ½ stiffness (term − target)².
    targets: FloatArray
    stiffness: FloatArray


class PairList(NamedTuple):
    """The pairs of points that may interact, and scratch space."""

    #: (n_listed, 3) Point i has the pairs from spans[i, 0] up to spans[i, 2]. Those of two heavy
    #: atoms end at spans[i, 1].
    spans: IntArray
    partners: IntArray  #: (capacity,)
    curves: IntArray  #: (capacity,) where each pair's curve starts
    separation: IntArray  #: (capacity,) the bonds between two heavy atoms, and 0 for other pairs
    squares: FloatArray  #: (capacity,) the squared distances
    shares: FloatArray  #: (capacity,) how much of a contact each pair is
    steps: IntArray  #: (capacity,) where each pair's three control points start
    rates: NDArray[np.float32]  #: (2, capacity) the derivatives of table and contact by them
    listed_at: FloatArray  #: (n_listed, 3) where the points were when the list was made
    marks: IntArray  #: (n_atoms,) `_FAR` between calls
    #: (4 n_atoms, 2) the spheres that one atom's group may touch, each with its atom's pair
    spheres: IntArray
    #: (3, n_listed) the contacts that cannot change; all contacts; Σ q. `add_up_atoms` replaces the
    #: last two by the energy's derivatives by them.
    sums: FloatArray

    @classmethod
    def allocate(cls, n_atoms: int, n_listed: int) -> Self:
        capacity = _PAIRS_PER_POINT * n_listed + 1
        return cls(
            spans=np.empty((n_listed, 3), dtype=np.uint32),
            partners=np.empty(capacity, dtype=np.uint32),
            curves=np.empty(capacity, dtype=np.uint32),
            separation=np.empty(capacity, dtype=np.uint8),
            squares=np.empty(capacity),
            shares=np.empty(capacity),
            steps=np.empty(capacity, dtype=np.uint32),
            rates=np.empty((2, capacity), dtype=np.float32),
            listed_at=np.full((n_listed, 3), np.inf),
            marks=np.full(n_atoms, _FAR),
            spheres=np.empty((_LARGEST_GROUP * n_atoms, 2), dtype=np.uint32),
            sums=np.empty((3, n_listed)),
        )


def allocate_lists(interactions: Interactions) -> tuple[Cells, PairList, BondList]:
    """Room for the terms that have a weight. Without repulsion there are none."""
    n_atoms, n_typed = len(interactions.body), len(interactions.layout.types)
    if not interactions.weights[REPULSION]:
        n_atoms = n_typed = 0
    only_repels = not interactions.weights[:REPULSION].any()
    n_listed = n_atoms if only_repels else n_typed
    bonds = BondList.allocate(0 if only_repels else n_typed)
    return Cells.allocate(n_listed, _LIST_RADIUS), PairList.allocate(n_atoms, n_listed), bonds


@subroutine
def is_stale(coords: FloatArray, listed_at: FloatArray) -> bool:
    """Whether the points have moved so far that the lists must be made anew."""
    largest = total = 0.0
    for i in range(len(listed_at)):
        squared = squared_distance(coords[i], listed_at[i])
        largest = squared if squared > largest else largest
        total += squared
    return largest > _FURTHEST_MOVE * _FURTHEST_MOVE or total > len(listed_at) * _RMS_MOVE**2


@subroutine
def make_lists(
    coords: FloatArray,
    layout: Layout,
    body: IntArray,
    curve: IntArray,
    reach: FloatArray,
    cells: Cells,
    listed: PairList,
    bonds: BondList,
) -> None:
    """List the pairs and the bonds among the points that are sorted into ``cells``."""
    types, tail, atom, _, _, _, _, _, starts, bonded, separation, position = layout
    spans, partners, curves, separations, _, _, _, _, listed_at, marks, _, sums = listed
    n_atoms, n_pairs, n_bonds = np.uint32(len(body)), np.uint64(0), np.uint64(0)
    found, last = cells.found, np.uint64(len(partners) - 1)
    for i in range(len(listed_at)):
        sums[0, i] = 0.0
        for k in range(3):
            listed_at[i, k] = coords[i, k]
    for slot in range(len(listed_at)):
        i, n_found = cells.points[slot], find_later(slot, cells)
        own = atom[i]
        for k in range(starts[own], starts[own + 1]):
            marks[bonded[k]] = separation[k]
        marks[own] = 0
        n_heavy = np.uint64(0)
        for k in range(n_found if i < n_atoms else 0):
            j = found[k]
            found[k], found[n_heavy] = found[n_heavy], j
            n_heavy += np.uint64(j < n_atoms)
        spans[i, 0] = spans[i, 1] = n_pairs
        is_directed = (tail[i] >= 0) & (len(bonds.pairs) > 1)
        for k in range(np.uint64(n_found)):
            j = found[k]
            other, is_heavy = atom[j], k < n_heavy
            # The distances within a backbone are the affair of the torsions' density.
            is_apart = marks[other] + (i >= n_atoms) + (j >= n_atoms) > 4
            is_apart &= abs(position[own] - position[other]) > 1
            if is_directed and reach[types[i], types[j]] > 0.0:
                limit = reach[types[i], types[j]] + _BOND_MARGIN
                is_kept = is_apart & (tail[j] >= 0) & (n_bonds + 1 < len(bonds.pairs))
                is_kept &= squared_distance(coords[i], coords[j]) < limit * limit
                bonds.pairs[n_bonds, 0], bonds.pairs[n_bonds, 1] = i, j
                n_bonds += np.uint64(is_kept)
            is_free = (body[own] != body[other]) & (marks[other] >= 3)
            if is_heavy & ~is_free:
                squared = squared_distance(coords[i], coords[j])
                share = smooth_step(squared, FULL_CONTACT * FULL_CONTACT, CUTOFF * CUTOFF)[0]
                sums[0, i] += share
                sums[0, j] += share
            partners[n_pairs], separations[n_pairs] = j, is_heavy * marks[other]
            curves[n_pairs] = is_apart * curve[types[i], types[j]]
            n_pairs += np.uint64(is_free & (is_heavy | is_apart) & (n_pairs < last))
            spans[i, 1] = n_pairs if is_heavy else spans[i, 1]
        spans[i, 2] = n_pairs
        for k in range(starts[own], starts[own + 1]):
            marks[bonded[k]] = _FAR
        marks[own] = _FAR
    bonds.n_used[0] = n_bonds


@subroutine
def repel(
    coords: FloatArray,
    layout: Layout,
    allowance: FloatArray,
    listed: PairList,
    found: IntArray,
    stiffness: float,
    atom_gradient: FloatArray,
) -> float:
    """Note the pairs' ``squares``. Return ½ Σ overlap², and add its gradient times a stiffness."""
    _, _, _, radius, kind, starts, group, extent, _, _, _, _ = layout
    spans, partners, _, separations, squares, _, _, _, _, _, spheres, _ = listed
    total, last = 0.0, np.uint64(len(group) - 1)
    for i in range(np.uint32(len(spans))):
        x, y, z, own = coords[i, 0], coords[i, 1], coords[i, 2], extent[i]
        n_found = np.uint64(0)
        for pair in range(spans[i, 0], spans[i, 2]):
            j = partners[pair]
            dx, dy, dz = coords[j, 0] - x, coords[j, 1] - y, coords[j, 2] - z
            squared = squares[pair] = dx * dx + dy * dy + dz * dz
            found[n_found] = pair
            n_found += np.uint64(squared < (own + extent[j]) * abs(own + extent[j]))
        if not n_found:
            continue
        # Groups differ in size, so one list of all their spheres spares many mispredicted branches.
        n_spheres = np.uint64(0)
        for index in range(n_found):
            pair = found[index]
            # Of atoms three bonds apart, only the hydrogens are far enough along the chain.
            start = np.uint64(starts[partners[pair]]) + np.uint64(separations[pair] == 3)
            for k in range(np.uint64(_LARGEST_GROUP)):
                spheres[n_spheres + k, 0] = group[start + k if start + k < last else last]
                spheres[n_spheres + k, 1] = pair
            n_spheres += np.uint64(starts[partners[pair] + 1]) - start
        for first in range(starts[i], starts[i + 1]):
            a = group[first]
            x, y, z, own = coords[a, 0], coords[a, 1], coords[a, 2], radius[a]
            allowed = allowance[kind[a]]
            for second in range(n_spheres):
                b = spheres[second, 0]
                dx, dy, dz = coords[b, 0] - x, coords[b, 1] - y, coords[b, 2] - z
                squared, touch = dx * dx + dy * dy + dz * dz, own + radius[b] - allowed[kind[b]]
                if squared >= touch * touch:
                    continue
                pair, distance = spheres[second, 1], math.sqrt(squared)
                separation = separations[pair] if a == i else _FAR
                touch -= FOUR_BOND_ALLOWANCE * ((separation == 4) & (b == partners[pair]))
                if separation > 3 and 0.0 < distance < touch:
                    total += 0.5 * (touch - distance) * (touch - distance)
                    rate = stiffness * (touch - distance) / distance
                    for k in range(3):
                        push = rate * (coords[b, k] - coords[a, k])
                        atom_gradient[a, k] += push
                        atom_gradient[b, k] -= push
    return total


@subroutine
def measure_pairs(table: NDArray[np.float32], listed: PairList) -> float:
    """Return the tabled energy. Fill in the ``rates`` of the pairs and the ``sums`` of contacts.

    It uses up the ``squares``.
    """
    spans, partners, curves, separations, squares, shares, steps, rates, _, _, _, sums = listed
    by_table, by_contact, contacts = rates[0], rates[1], sums[1]
    total, per_square, n_pairs = 0.0, N_STEPS / (CUTOFF * CUTOFF), np.uint32(0)
    for i in range(len(spans)):
        contacts[i], sums[2, i] = sums[0, i], 0.0
        n_pairs = spans[i, 2] if spans[i, 2] > n_pairs else n_pairs
    # Kept apart from the look-ups, this loop can run on several pairs at once.
    for pair in range(n_pairs):
        squared = squares[pair]
        shares[pair], rate = smooth_step(squared, FULL_CONTACT * FULL_CONTACT, CUTOFF * CUTOFF)
        by_contact[pair] = rate if separations[pair] else 0.0
        place = squared * per_square
        place = place if place < N_STEPS else float(N_STEPS)
        step = np.int32(place)
        steps[pair], squares[pair] = curves[pair] + step, place - step
    for pair in range(n_pairs):
        t, first = squares[pair], np.uint64(steps[pair])
        a, b, c = table[first], table[first + np.uint64(1)], table[first + np.uint64(2)]
        rise, bend = b - a, a + c - b - b
        total += 0.5 * (a + b) + t * (rise + 0.5 * t * bend)
        by_table[pair] = (rise + t * bend) * per_square
    for i in range(len(spans)):
        own = 0.0
        for pair in range(spans[i, 0], spans[i, 1]):
            share = shares[pair]
            contacts[partners[pair]] += share
            own += share
        contacts[i] += own
    return total


@subroutine
def add_up_atoms(
    interactions: Interactions, sums: FloatArray, terms: FloatArray, by_term: FloatArray
) -> float:
    """Complete the ``terms``, and return the energy of all but the repulsion.

    Its derivatives by each term go into ``by_term``, and those by each atom's sums into ``sums``.
    """
    layout, parameters, body, weights, targets, stiffness = interactions
    for i in range(len(body)):
        own = layout.types[i]
        exposure, rate = smooth_step(sums[1, i], parameters.exposed[own], parameters.buried[own])
        cost, is_polar = parameters.cost[own], parameters.is_polar[own]
        if is_polar:
            cost *= math.exp(-sums[2, i] / SATISFIED)
        terms[CONTACTS] += 0.5 * sums[1, i]
        terms[UNSATISFIED if is_polar else BURIAL] += cost * (1.0 - exposure)
        sums[1, i], sums[2, i] = -cost * rate, -cost * (1.0 - exposure) / SATISFIED
    total = 0.0
    for term in range(REPULSION):
        excess = terms[term] - targets[term]
        total += weights[term] * terms[term] + 0.5 * stiffness[term] * excess * excess
        by_term[term] = weights[term] + stiffness[term] * excess
    for i in range(len(body)):
        is_polar = parameters.is_polar[layout.types[i]]
        sums[1, i] *= by_term[UNSATISFIED if is_polar else BURIAL]
        sums[1, i] += 0.5 * by_term[CONTACTS]
        sums[2, i] *= by_term[UNSATISFIED] if is_polar else 0.0
    return total


@subroutine
def add_pair_gradient(
    coords: FloatArray, listed: PairList, by_table: float, atom_gradient: FloatArray
) -> None:
    """Add the gradient of the table, and of all that depends on contacts."""
    spans, partners, _, _, _, _, _, rates, _, _, _, sums = listed
    of_table, of_contact, by_contacts = rates[0], rates[1], sums[1]
    for i in range(len(spans)):
        x, y, z, own = coords[i, 0], coords[i, 1], coords[i, 2], by_contacts[i]
        along_x = along_y = along_z = 0.0
        for pair in range(spans[i, 0], spans[i, 2]):
            j = partners[pair]
            rate = 2.0 * (by_table * of_table[pair] + (own + by_contacts[j]) * of_contact[pair])
            dx, dy = rate * (coords[j, 0] - x), rate * (coords[j, 1] - y)
            dz = rate * (coords[j, 2] - z)
            atom_gradient[j, 0] += dx
            atom_gradient[j, 1] += dy
            atom_gradient[j, 2] += dz
            along_x += dx
            along_y += dy
            along_z += dz
        atom_gradient[i, 0] -= along_x
        atom_gradient[i, 1] -= along_y
        atom_gradient[i, 2] -= along_z
