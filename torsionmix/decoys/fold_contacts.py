"""The contacts of a fold: hydrogen bonds to the backbone, the core, base pairs and stacks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.energy.atom_types import (
    IS_ACCEPTOR,
    IS_BASE,
    IS_HYDROPHOBIC,
    IS_LOOSE_DONOR,
    IS_POLAR,
    atom_types,
)
from torsionmix.relaxation.kernels.restraints import NO_DISTANCE_RESTRAINT, DistanceRestraint
from torsionmix.structure.preparation.topology import MoleculeTopology

# Backbone hydrogen bonds are found by DSSP's energy (Kabsch and Sander, 1983), which has this
# coupling constant, in kcal Å/mol.
_COUPLING = 27.888
# DSSP's limit is −0.5 kcal/mol. Weaker bonds are held too, or decoys would perfect them and have
# more than the native.
_BOND_ENERGY = -0.3
# The limit for a bond from i to i + 4, which forms most readily.
_HELICAL_BOND_ENERGY = -0.05
# No bond reaches further than this, in Å from O to N.
_BOND_REACH = 5.2

# A side chain's hydrogen bond to the backbone is at most this long, in Å; by judgement.
_SIDE_CHAIN_REACH = 3.3

# The limits for bases are by judgement. Two bases pair if polar atoms are this near, in Å.
_POLAR_REACH = 4.0
# Each of a pair also lies within this distance of the other's plane.
_PAIR_RISE = 2.3
# Two bases stack if the centres of their rings are this near.
_STACK_REACH = 5.8
# Stacked bases are also tilted against each other by less than this.
_STACK_COSINE = np.cos(np.radians(35))

# The next three are by trial on training files, in Å. Each decoy lengthens or shortens each contact
# by a normal amount of this spread.
_SPREAD = 0.1
# A distance is then free to change by this much.
_SLACK = 0.05
# A contact is broken once a distance has changed by this much more.
_BROKEN = 0.7

# Hydrophobic side chains touch within this distance, in Å.
_CORE_REACH = 4.8
#: Residues no further apart in the chain than one turn of a helix say nothing of the core.
ONE_TURN = 4
#: The hydrogen bonds of each Watson–Crick or wobble pair, from the purine's atom.
CANONICAL_PAIRS = {
    "GC": (("N1", "N3"), ("O6", "N4"), ("N2", "O2")),
    "AU": (("N1", "N3"), ("N6", "O4")),
    "AT": (("N1", "N3"), ("N6", "O4")),
    "GU": (("N1", "O2"), ("O6", "N3")),
}
#: Every other atom of a base's six-membered ring. They fix its centre and its plane.
RING = ("C2", "C4", "C6")


class FoldContacts(NamedTuple):
    """Contacts between residues, each with the pairs of atoms whose distances hold it."""

    rows: IntArray  #: (n_contacts, 2) the two residues
    is_regular: BoolArray  #: (n_contacts,) whether it is part of a helix, a sheet or a stem
    pairs: IntArray  #: (n_pairs, 2)
    contact: IntArray  #: (n_pairs,) the contact that each pair belongs to
    distances: FloatArray  #: (n_pairs,)


class HeldContacts:
    """Restrains a candidate's contacts, each with its own ``stiffness``, until they break."""

    def __init__(
        self,
        contacts: FoldContacts,
        stiffness: FloatArray,
        candidate: Candidate,
        rng: np.random.Generator,
    ) -> None:
        shifts = _SPREAD * rng.normal(size=len(contacts.rows))
        contacts = contacts._replace(distances=contacts.distances + shifts[contacts.contact])
        self._contacts, self._stiffness, self._candidate = contacts, stiffness.copy(), candidate
        self._others, self._added = candidate.distance_restraint, NO_DISTANCE_RESTRAINT
        self._restrain()

    def release_broken(self) -> bool:
        """Let go of contacts that have come apart, and tell if a helix, sheet or stem is strained.

        Its contacts get another chance while others have broken, which may be what strained it.
        """
        contacts = self._contacts
        apart = self._restraint.violations(self._candidate.coords) > _BROKEN
        is_broken = np.isin(np.arange(len(contacts.rows)), contacts.contact[apart])
        is_broken &= self._stiffness > 0
        is_strained = bool((is_broken & contacts.is_regular).any())
        if (is_broken & ~contacts.is_regular).any():
            is_broken &= ~contacts.is_regular
        self._stiffness[is_broken] = 0.0
        self._restrain()
        return is_strained

    def add(self, restraint: DistanceRestraint = NO_DISTANCE_RESTRAINT) -> None:
        """Hold this restraint too, in place of the one that was added before."""
        self._added = restraint
        self._restrain()

    @property
    def pairs(self) -> IntArray:
        """The pairs of atoms that are still held, shape (n, 2)."""
        return self._restraint.pairs[self._restraint.stiffness > 0]

    def _restrain(self) -> None:
        _, _, pairs, contact, distances = self._contacts
        self._restraint = DistanceRestraint.between(
            pairs, distances - _SLACK, distances + _SLACK, self._stiffness[contact]
        )
        self._candidate.distance_restraint = self._others.joined(self._restraint, self._added)


class _Contact(NamedTuple):
    rows: tuple[int, int]
    is_regular: bool
    pairs: list[tuple[int, int]]


def find_fold_contacts(topology: MoleculeTopology, coords: FloatArray) -> FoldContacts:
    """Find the contacts of one (n_atoms, 3) conformation, within and between its chains."""
    finders = _backbone_bonds, _side_chain_bonds, _base_contacts, _core_contacts
    found = [each for find in finders for each in find(topology, coords)]
    pairs = np.array([pair for each in found for pair in each.pairs], np.int64).reshape(-1, 2)
    return FoldContacts(
        rows=np.array([each.rows for each in found], np.int64).reshape(-1, 2),
        is_regular=np.array([each.is_regular for each in found], bool),
        pairs=pairs,
        contact=np.repeat(np.arange(len(found)), [len(each.pairs) for each in found]),
        distances=np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1),
    )


def _backbone_bonds(topology: MoleculeTopology, coords: FloatArray) -> list[_Contact]:
    n, ca, c, o = (topology.atom_of_rows(name) for name in ("N", "CA", "C", "O"))
    is_protein = (topology.residues["polymer"] == "protein").to_numpy()
    has_carbonyl = is_protein & (c >= 0) & (o >= 0)
    has_hydrogen = (topology.exists & topology.is_peptide).any(axis=1) & np.roll(has_carbonyl, 1)
    has_hydrogen &= (topology.residues["parent"] != "PRO").to_numpy() & (n >= 0) & (ca >= 0)
    acceptors, donors = np.flatnonzero(has_carbonyl), np.flatnonzero(has_hydrogen)
    near = KDTree(coords[o[acceptors]]).sparse_distance_matrix(
        KDTree(coords[n[donors]]), _BOND_REACH, output_type="ndarray"
    )
    i, j = acceptors[near["i"]], donors[near["j"]]
    i, j = i[np.abs(i - j) > 2], j[np.abs(i - j) > 2]
    carbonyl = coords[c[j - 1]] - coords[o[j - 1]]
    hydrogen = coords[n[j]] + carbonyl / np.linalg.norm(carbonyl, axis=1, keepdims=True)
    energy = _COUPLING * sum(
        sign / np.linalg.norm(coords[atom[i]] - point, axis=1)
        for atom, charge in ((c, 1), (o, -1))
        for point, sign in ((hydrogen, charge), (coords[n[j]], -charge))
    )
    is_bond = energy < np.where(j - i == 4, _HELICAL_BOND_ENERGY, _BOND_ENERGY)
    bonds = set(map(tuple, np.column_stack([i, j])[is_bond].tolist()))

    def is_regular(i: int, j: int) -> bool:
        if 3 <= j - i <= 5 and {(i - 1, j - 1), (i + 1, j + 1)} & bonds:
            return True
        # The other bond of an antiparallel bridge, narrow or wide, or of a parallel one.
        return bool({(j, i), (j - 2, i + 2), (j + 2, i - 2), (j, i + 2), (j - 2, i)} & bonds)

    return [
        _Contact(
            (i, j), is_regular(i, j), [(o[i], n[j]), (c[i], n[j]), (o[i], ca[j]), (o[i], c[j - 1])]
        )
        for i, j in sorted(bonds)
    ]


def _side_chain_bonds(topology: MoleculeTopology, coords: FloatArray) -> list[_Contact]:
    """Hydrogen bonds from amino acids' side chains to the backbone, as cap helices and turns."""
    types, row = atom_types(topology), topology.row
    is_main = topology.atoms["standard_name"].isin(["N", "O", "OXT"]).to_numpy()
    is_polar = IS_POLAR[types] & topology.per_atom(topology.residues["polymer"] == "protein")
    side, main = np.flatnonzero(is_polar & ~is_main), np.flatnonzero(is_polar & is_main)
    near = KDTree(coords[side]).sparse_distance_matrix(
        KDTree(coords[main]), _SIDE_CHAIN_REACH, output_type="ndarray"
    )
    a, b = side[near["i"]], main[near["j"]]
    gives = ~IS_ACCEPTOR[types] | IS_LOOSE_DONOR[types]
    is_bond = np.where(IS_ACCEPTOR[types[b]], gives[a], IS_ACCEPTOR[types[a]]) & (row[a] != row[b])
    pairs = sorted(np.column_stack([a, b])[is_bond].tolist())
    return [_Contact((row[a], row[b]), False, [(a, b)]) for a, b in pairs]


def _core_contacts(topology: MoleculeTopology, coords: FloatArray) -> list[_Contact]:
    atoms, beta = np.flatnonzero(IS_HYDROPHOBIC[atom_types(topology)]), topology.atom_of_rows("CB")
    atoms = atoms[topology.per_atom(beta >= 0)[atoms]]
    near = KDTree(coords[atoms]).query_pairs(_CORE_REACH, output_type="ndarray")
    rows = np.unique(np.sort(topology.row[atoms[near]]), axis=0).tolist()
    return [_Contact((i, j), False, [(beta[i], beta[j])]) for i, j in rows if j - i > ONE_TURN]


def _base_contacts(topology: MoleculeTopology, coords: FloatArray) -> list[_Contact]:
    ring = np.column_stack([topology.atom_of_rows(name) for name in RING])
    has_ring = (ring >= 0).all(axis=1) & (topology.residues["polymer"] != "protein").to_numpy()
    if not has_ring.any():
        return []
    corners = coords[ring]
    centre = corners.mean(axis=1)
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True).clip(1e-9)

    def rise(i: int, j: int) -> float:
        return float(np.abs(normal[[i, j]] @ (centre[j] - centre[i])).mean())

    def across(i: int, j: int) -> list[tuple[int, int]]:
        return list(zip(ring[i].tolist(), ring[j].tolist(), strict=True))

    bonds = _bonds_between_bases(topology, coords, has_ring)
    paired = {rows: pairs for rows, pairs in bonds.items() if rise(*rows) < _PAIR_RISE}
    canonical = {rows for rows, pairs in paired.items() if _is_canonical(topology, pairs)}
    found = [
        _Contact(rows, rows in canonical, pairs + across(*rows)) for rows, pairs in paired.items()
    ]

    partner = dict(canonical) | {j: i for i, j in canonical}
    bases = np.flatnonzero(has_ring)
    near = KDTree(centre[bases]).query_pairs(_STACK_REACH, output_type="ndarray")
    for i, j in sorted(bases[near].tolist()):
        if rise(i, j) >= _PAIR_RISE and abs(normal[i] @ normal[j]) > _STACK_COSINE:
            in_stem = i in partner and j in partner
            in_stem = in_stem and (
                abs(partner[i] - j) == 1 or j - i == partner[i] - partner[j] == 1
            )
            found.append(_Contact((i, j), in_stem, across(i, j)))
    return found


def _bonds_between_bases(
    topology: MoleculeTopology, coords: FloatArray, has_ring: BoolArray
) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """For each two residues, the polar atoms of their bases that touch."""
    types, row = atom_types(topology), topology.row
    is_polar = (IS_BASE & IS_POLAR)[types] & topology.per_atom(has_ring)
    polar = np.flatnonzero(is_polar)
    bonds: dict[tuple[int, int], list[tuple[int, int]]] = {}
    near = KDTree(coords[polar]).query_pairs(_POLAR_REACH, output_type="ndarray")
    for a, b in sorted(polar[near].tolist()):
        if row[a] != row[b]:
            first, second = sorted((int(row[a]), int(row[b])))
            bonds.setdefault((first, second), []).append((a, b))
    return bonds


def _is_canonical(topology: MoleculeTopology, pairs: list[tuple[int, int]]) -> bool:
    letters = "".join(topology.residues["parent"].iat[topology.row[atom]][-1:] for atom in pairs[0])
    names = topology.atoms["standard_name"]
    touching = {(names.iat[a], names.iat[b]) for a, b in pairs}
    if letters not in CANONICAL_PAIRS:
        letters, touching = letters[::-1], {pair[::-1] for pair in touching}
    return len(touching.intersection(CANONICAL_PAIRS.get(letters, ()))) >= 2
