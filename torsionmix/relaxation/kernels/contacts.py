"""The energy of a conformation's own contacts, whatever the native's were.

A pair of atoms counts as one contact up to `FULL_CONTACT`, and smoothly less up to `CUTOFF`. It
attracts in proportion, and repels softly inside the contact distance of its two types, so that its
minimum lies there. An atom's contacts add up to its density, and the burial term rewards or
penalises a high density by the atom's type. `directed_bonds` has the other terms.
"""

from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.kernels.directed_bonds import DirectedBonds, bind, smooth_step
from torsionmix.relaxation.kernels.jit import subroutine
from torsionmix.relaxation.kernels.repulsion import (
    Cells,
    Neighbors,
    Sterics,
    push_apart,
    refresh,
    repel,
    squared_distance,
)

TERMS = ("attraction", "soft_repulsion", "burial", "hydrogen_bonds", "base_pairing", "stacking")
ATTRACTION, SOFT_REPULSION, BURIAL, HYDROGEN_BONDS, BASE_PAIRING, STACKING = range(len(TERMS))

#: In Å. The first holds all atoms up to three bonds apart. At the second a water fits in between.
FULL_CONTACT, CUTOFF = 3.9, 6.0
# Pairs are listed to this much further, in Å. That is less than atoms may close in before the list
# is renewed, but a pair that slips through is still so far apart that it counts for little.
_MARGIN = 0.7
# Directed bonds are few and steep, so they get a wider margin.
_BOND_MARGIN = 1.1
LIST_RADIUS = CUTOFF + _MARGIN
# Past this shortfall in Å², which two carbons reach at 3.8 Å, the soft repulsion steepens by this
# factor. By trial: with a parabola alone, decoys have more very short contacts than crystals.
_DEEP, _STEEPENING = 3.0, 5.0
# Room for about twice the contacts and directed bonds that a folded protein or RNA lists.
CONTACTS_PER_ATOM, _BONDS_PER_ATOM = 64, 16


class ContactParameters(NamedTuple):
    """A molecule's atoms, and the tables by atom type."""

    types: IntArray  #: (n_atoms,)
    position: IntArray  #: (n_atoms,) of the residue; consecutive only for bonded residues
    is_backbone: BoolArray  #: (n_atoms,)
    n_bonded: FloatArray  #: (n_atoms,) how many atoms are within three bonds
    distance: FloatArray  #: (n_types, n_types) the contact distance
    stiffness: FloatArray  #: (n_types, n_types) of the soft repulsion, per Å²
    depth: FloatArray  #: (n_types, n_types) of the attraction
    burial: FloatArray  #: (n_types,) the energy of a buried atom less that of an exposed one
    exposed: float  #: the density up to which an atom counts as wholly exposed
    buried: float  #: and that from which it counts as wholly buried
    bonds: DirectedBonds


class ContactEnergy(NamedTuple):
    """The contact terms as they enter one minimisation."""

    parameters: ContactParameters
    weights: FloatArray  #: (n_terms,) all zero to leave the terms out
    #: (n_terms,) Each term up to burial also costs ½ stiffness (term − target)².
    targets: FloatArray
    stiffness: FloatArray


class ContactList(NamedTuple):
    """The pairs of a wide `Neighbors` list that can move, and the contact terms' scratch space."""

    starts: IntArray  #: (n_atoms + 1,) atom i has the pairs from starts[i] up to starts[i + 1]
    partners: IntArray  #: (capacity,)
    touch: FloatArray  #: (capacity,) the distance at which a pair begins to overlap
    tabled: FloatArray  #: (3, capacity) contact distance², stiffness and depth
    values: FloatArray  #: (2, capacity) the share of a full contact, and the soft repulsion
    rates: FloatArray  #: (2, capacity) the first's slope by the squared distance; minus the other's
    n_bonds: IntArray  #: (1,) how many rows of ``bonds`` are in use
    bonds: IntArray  #: (capacity, 2) the pairs that may form a directed bond
    density: FloatArray  #: (3, n_atoms) the part that cannot change, the whole, and its slope
    axes: FloatArray  #: (n_atoms, 7) see `orient`
    terms: FloatArray  #: (2, n_terms) the latest energies before weighting, and the slope by each

    @classmethod
    def allocate(cls, n_atoms: int) -> Self:
        capacity = CONTACTS_PER_ATOM * n_atoms + 1
        return cls(
            starts=np.zeros(n_atoms + 1, dtype=np.uint32),
            partners=np.empty(capacity, dtype=np.uint32),
            touch=np.empty(capacity),
            tabled=np.empty((3, capacity), dtype=np.float32),
            values=np.empty((2, capacity)),
            rates=np.empty((2, capacity), dtype=np.float32),
            n_bonds=np.zeros(1, dtype=np.int64),
            bonds=np.empty((_BONDS_PER_ATOM * n_atoms + 1, 2), dtype=np.uint32),
            density=np.empty((3, n_atoms)),
            axes=np.empty((n_atoms, 7)),
            terms=np.zeros((2, len(TERMS))),
        )


@subroutine
def is_local(i: int, j: int, position: IntArray, is_backbone: BoolArray) -> bool:
    """Whether a pair's distance is the conformation model's affair, so that it has no pair term."""
    apart = abs(position[i] - position[j])
    return (apart == 0) | ((apart == 1) & (is_backbone[i] | is_backbone[j]))


@subroutine
def tabulate(
    coords: FloatArray,
    body: IntArray,
    parameters: ContactParameters,
    neighbors: Neighbors,
    listed: ContactList,
) -> None:
    """Look up the parameters of a fresh list's pairs, and drop those within one rigid body."""
    types, position, is_backbone, n_bonded, distance, stiffness, depth, _, _, _, bonds = parameters
    starts, partners, touch, tabled, _, _, n_bonds, bonded, density, _, _ = listed
    near, contact, spans, _ = neighbors
    for i in range(len(types)):
        density[0, i] = n_bonded[i]
    count, end = 0, np.uint64(0)
    for i in range(len(types)):
        a = types[i]
        for pair in range(spans[i, 0], spans[i, 1]):
            j = near[pair]
            if body[i] == body[j]:
                squared = squared_distance(coords[i], coords[j])
                share = smooth_step(squared, FULL_CONTACT * FULL_CONTACT, CUTOFF * CUTOFF)[0]
                density[0, i] += share
                density[0, j] += share
                continue
            b, counts = types[j], not is_local(i, j, position, is_backbone)
            partners[end], touch[end] = j, contact[pair]
            tabled[0, end] = distance[a, b] * distance[a, b]
            # ½ k (d − r)² is close to ½ k (d² − r²)² / 4d², which needs no square root.
            tabled[1, end] = counts * stiffness[a, b] / (4.0 * tabled[0, end])
            tabled[2, end] = counts * depth[a, b]
            end += np.uint64(1)
            if bonds.depth[a, b] > 0.0 and counts:
                reach = bonds.reach[a, b] + _BOND_MARGIN
                bonded[count, 0], bonded[count, 1] = i, j
                count += (
                    (squared_distance(coords[i], coords[j]) < reach * reach)
                    & (bonds.flanks[i, 0] >= 0)
                    & (bonds.flanks[j, 0] >= 0)
                    & (count + 1 < len(bonded))
                )
        starts[i + 1] = end
    n_bonds[0] = count


@subroutine
def _measure(
    coords: FloatArray, listed: ContactList, stiffness: float, atom_gradient: FloatArray
) -> float:
    """Note each pair's squared distance. Return the energy of overlaps, and add its gradient."""
    starts, partners, touch, squared = (
        listed.starts,
        listed.partners,
        listed.touch,
        listed.values[0],
    )
    total = 0.0
    for i in range(len(starts) - 1):
        x, y, z = coords[i, 0], coords[i, 1], coords[i, 2]
        for pair in range(starts[i], starts[i + 1]):
            j = partners[pair]
            dx, dy, dz = coords[j, 0] - x, coords[j, 1] - y, coords[j, 2] - z
            own = squared[pair] = dx * dx + dy * dy + dz * dz
            if own < touch[pair] * touch[pair]:
                total += push_apart(i, j, coords, touch[pair], stiffness, atom_gradient)
    return total


@subroutine
def _shape(listed: ContactList) -> None:
    """Turn the squared distances into the ``values`` and ``rates`` of the pairs.

    Apart from all look-ups, these loops run on several pairs at once and without branches.
    """
    n_pairs, distance, stiffness = listed.starts[-1], listed.tabled[0], listed.tabled[1]
    share, repulsion = listed.values[0], listed.values[1]
    by_share, push = listed.rates[0], listed.rates[1]
    for pair in range(n_pairs):
        shortfall = distance[pair] - share[pair]
        inside = shortfall if shortfall > 0.0 else 0.0
        deep = shortfall - _DEEP if shortfall > _DEEP else 0.0
        repulsion[pair] = 0.5 * stiffness[pair] * (inside * inside + _STEEPENING * deep * deep)
        push[pair] = stiffness[pair] * (inside + _STEEPENING * deep)
    for pair in range(n_pairs):
        share[pair], by_share[pair] = smooth_step(
            share[pair], FULL_CONTACT * FULL_CONTACT, CUTOFF * CUTOFF
        )


@subroutine
def _add_up(parameters: ContactParameters, listed: ContactList) -> None:
    """Fill in the densities, and the terms up to burial. The others become zero."""
    starts, partners, depth = listed.starts, listed.partners, listed.tabled[2]
    share, pair_repulsion = listed.values[0], listed.values[1]
    terms, whole, rates = listed.terms[0], listed.density[1], listed.density[2]
    for i in range(len(whole)):
        whole[i] = listed.density[0, i]
    attraction = repulsion = burial = 0.0
    for i in range(len(whole)):
        own = 0.0
        for pair in range(starts[i], starts[i + 1]):
            own += share[pair]
            attraction -= depth[pair] * share[pair]
            repulsion += pair_repulsion[pair]
            whole[partners[pair]] += share[pair]
        whole[i] += own
    for i in range(len(whole)):
        exposure, slope = smooth_step(whole[i], parameters.exposed, parameters.buried)
        burial += parameters.burial[parameters.types[i]] * (1.0 - exposure)
        rates[i] = -parameters.burial[parameters.types[i]] * slope
    for term in range(len(terms)):
        terms[term] = 0.0
    terms[ATTRACTION], terms[SOFT_REPULSION], terms[BURIAL] = attraction, repulsion, burial


@subroutine
def _add_gradient(coords: FloatArray, listed: ContactList, atom_gradient: FloatArray) -> None:
    """Add the gradient of the terms up to burial."""
    starts, partners, depth = listed.starts, listed.partners, listed.tabled[2]
    share_rate, push, rates = listed.rates[0], listed.rates[1], listed.density[2]
    factors = listed.terms[1]
    by_attraction, by_repulsion, by_burial = factors[0], factors[1], factors[2]
    for i in range(len(rates)):
        x, y, z, rate = coords[i, 0], coords[i, 1], coords[i, 2], rates[i]
        along_x = along_y = along_z = 0.0
        for pair in range(starts[i], starts[i + 1]):
            j = partners[pair]
            by_share = by_burial * (rate + rates[j]) - by_attraction * depth[pair]
            slope = by_share * share_rate[pair] - by_repulsion * push[pair]
            dx, dy = slope * (coords[j, 0] - x), slope * (coords[j, 1] - y)
            dz = slope * (coords[j, 2] - z)
            atom_gradient[j, 0] += dx
            atom_gradient[j, 1] += dy
            atom_gradient[j, 2] += dz
            along_x += dx
            along_y += dy
            along_z += dz
        atom_gradient[i, 0] -= along_x
        atom_gradient[i, 1] -= along_y
        atom_gradient[i, 2] -= along_z


@subroutine
def attract(
    coords: FloatArray, energy: ContactEnergy, listed: ContactList, atom_gradient: FloatArray
) -> float:
    """Return the energy of the measured pairs' contact terms, and add its gradient."""
    parameters, weights, targets, stiffness = energy
    terms, factors, bonded = listed.terms[0], listed.terms[1], listed.bonds[: listed.n_bonds[0]]
    _shape(listed)
    _add_up(parameters, listed)
    bind(
        coords,
        parameters.types,
        parameters.bonds,
        bonded,
        weights,
        listed.axes,
        terms,
        atom_gradient,
    )
    total = 0.0
    for term in range(len(terms)):
        excess = terms[term] - targets[term] if term <= BURIAL else 0.0
        total += weights[term] * terms[term] + 0.5 * stiffness[term] * excess * excess
        factors[term] = 2.0 * (weights[term] + stiffness[term] * excess)
    _add_gradient(coords, listed, atom_gradient)
    return total


@subroutine
def interact(
    coords: FloatArray,
    body: IntArray,
    sterics: Sterics,
    repulsion: float,
    energy: ContactEnergy,
    cells: Cells,
    neighbors: Neighbors,
    listed: ContactList,
    atom_gradient: FloatArray,
) -> float:
    """Return all the energy between atoms, and add its gradient to ``atom_gradient``.

    The contact terms are included if ``listed`` has room for the atoms.
    """
    is_renewed = refresh(coords, body, sterics, cells, neighbors)
    if not len(listed.axes):
        return repel(coords, neighbors, repulsion, atom_gradient)
    if is_renewed:
        tabulate(coords, body, energy.parameters, neighbors, listed)
    overlaps = _measure(coords, listed, repulsion, atom_gradient)
    return overlaps + attract(coords, energy, listed, atom_gradient)


def allocate_lists(n_atoms: int, has_contacts: bool) -> tuple[Cells, Neighbors, ContactList]:
    """The workspace of `interact`, with or without room for the contact terms."""
    if not has_contacts:
        return Cells.allocate(n_atoms), Neighbors.allocate(n_atoms), ContactList.allocate(0)
    neighbors = Neighbors.allocate(n_atoms, CONTACTS_PER_ATOM)
    return Cells.allocate(n_atoms, LIST_RADIUS), neighbors, ContactList.allocate(n_atoms)
