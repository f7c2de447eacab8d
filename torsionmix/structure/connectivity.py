"""The covalent bonds of a whole molecule: from the residue table, and elsewhere from distances."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.residue_names import WATERS
from torsionmix.structure.residues import RESIDUES

#: The longest bond from a metal to its ligand, in Å: a little over that from calcium to oxygen.
METAL_REACH = 2.8

#: The atoms that join the residues of a main chain, in alphabetical order.
CHAIN_BONDS = {("C", "N"), ("O3'", "P")}

# Two atoms are bonded within the sum of their reaches, in Å: covalent radii, with a tolerance
# chosen by judgement.
_LIGHT_REACH = 0.92  # C, N, O and F
_HEAVY_REACH = 1.25  # heavier elements
# The bonds that join standard residues other than along the chain. Anything else is a clash.
_CROSS_LINKS = {("SG", "SG"), ("CG", "NZ"), ("CD", "NZ"), ("C", "NZ"), ("CG", "N"), ("CD", "N")}
_CROSS_LINKS |= {*CHAIN_BONDS, ("O2'", "P")}
# A carbonyl carbon that lacks its third neighbour may take any of these instead, as in the esters
# and thioesters that close the rings of some peptides.
_ACYL_PARTNERS = ("OG", "OG1", "OH", "SG")
_CARBONYLS = {("ASP", "CG"), ("ASN", "CG"), ("GLU", "CD"), ("GLN", "CD")}
# Lanthionine, and the cross-linked side chains of some oxidases, in alphabetical order.
_SIDE_CHAIN_LINKS = {("ALA CB", "CYS SG"), ("CYS SG", "HIS CE1")}
_SIDE_CHAIN_LINKS |= {(a, b) for a in ("CYS SG", "HIS NE2") for b in ("TYR CE1", "TYR CE2")}
_MAIN_CHAIN_LINKS = ("N", "C", "P", "O3'")
# The bonds that join the sugars of a glycan, each in alphabetical order.
_GLYCOSIDIC_BONDS = {(c, o) for c in ("C1", "C2") for o in ("O2", "O3", "O4", "O6", "O8")}
_GLYCOSIDIC_BONDS |= {("C1", "ND2"), ("C1", "OG"), ("C1", "OG1")}
# Two residues lie on each other if atoms of theirs are nearer than this, in Å, as no bond is.
_OVERLAP = 1.1
# Two atoms can be alternatives if their occupancies add up to at most 1, allowing for rounding.
_WHOLE_SITE = 1.02


def connected_atoms(bonds: IntArray, n_atoms: int) -> IntArray:
    """Give one label to all the atoms that the (n_bonds, 2) ``bonds`` join."""
    graph = sparse.coo_array((np.ones(len(bonds)), bonds.T), shape=(n_atoms, n_atoms))
    return connected_components(graph, directed=False)[1]


def bond_lengths(coords: FloatArray, bonds: IntArray) -> FloatArray:
    """The lengths, (..., n_bonds), of (n_bonds, 2) ``bonds`` in (..., n_atoms, 3) coordinates."""
    return np.linalg.norm(coords[..., bonds[:, 0], :] - coords[..., bonds[:, 1], :], axis=-1)


def in_small_ring(bonds: IntArray, asked: IntArray, largest: int = 7) -> BoolArray:
    """Tell which of the (n, 2) ``asked`` bonds lie in a ring of up to ``largest`` atoms."""
    bonded: dict[int, set[int]] = {}
    for first, second in bonds.tolist():
        bonded.setdefault(first, set()).add(second)
        bonded.setdefault(second, set()).add(first)

    def closes(start: int, end: int) -> bool:
        shell, seen = bonded[start] - {end}, {start}
        for _ in range(largest - 2):
            seen |= shell
            shell = {other for atom in shell for other in bonded[atom]} - seen
            if end in shell:
                return True
        return False

    return np.array([closes(*bond) for bond in asked.tolist()], dtype=bool)


def tabled_bonds(atoms: pd.DataFrame) -> IntArray:
    """The bonds within standard residues, for ``atoms`` as in `measured_bonds`."""
    residues = atoms["residue"].tolist()
    index = {key: i for i, key in enumerate(zip(residues, atoms["standard_name"], strict=True))}
    bonds = [
        (index[residue, first], index[residue, second])
        for residue, name in dict(zip(residues, atoms["standard"], strict=True)).items()
        if name
        for first, second in (*RESIDUES[name].bonds, ("C", "OXT"))
        if (residue, first) in index and (residue, second) in index
    ]
    return np.array(bonds, dtype=np.int64).reshape(-1, 2)


def measured_bonds(atoms: pd.DataFrame, coords: FloatArray) -> IntArray:
    """The bonds of heavy atoms that the residue table does not list, and none to a metal.

    Parameters
    ----------
    atoms : DataFrame
        The columns residue (one integer for each), standard_name, element, built (the position
        is a guess), and standard: the residue's standard name, or "" for a modified residue or a
        ligand.
    coords : ndarray of shape (n_atoms, 3)

    Returns
    -------
    ndarray of shape (n_bonds, 2)
    """
    names = atoms["standard_name"].to_numpy(dtype=str)
    reach = np.where(atoms["element"].isin(["C", "N", "O", "F"]), _LIGHT_REACH, _HEAVY_REACH)
    pairs = KDTree(coords).query_pairs(2 * _HEAVY_REACH, output_type="ndarray")
    pairs = pairs[bond_lengths(coords, pairs) < reach[pairs].sum(axis=1)]
    pairs = pairs[~is_metal(atoms["element"])[pairs].any(axis=1)]
    # A side chain that was built may run into anything, but is bonded to nothing new.
    is_guessed = atoms["built"].to_numpy() & ~np.isin(names, _MAIN_CHAIN_LINKS)
    pairs = pairs[~is_guessed[pairs].any(axis=1)]

    kinds = zip(atoms["standard"], names, strict=True)
    is_tabled = np.array([bool(k) and name in RESIDUES[k].atoms for k, name in kinds], dtype=bool)
    is_link = np.array([tuple(pair) in _CROSS_LINKS for pair in np.sort(names[pairs])], dtype=bool)
    is_within = np.equal(*atoms["residue"].to_numpy()[pairs.T])
    is_link[~is_within] |= _are_rare_links(atoms, pairs, pairs[~is_within])
    is_untabled = ~is_tabled[pairs].all(axis=1)
    is_standard = (atoms["standard"] != "").to_numpy()[pairs].all(axis=1)
    return pairs[np.where(is_within, is_untabled, is_link | ~is_standard)]


def without_false_links(atoms: pd.DataFrame, coords: FloatArray, bonds: IntArray) -> IntArray:
    """Drop the measured bonds to water, and between groups that are never there together.

    ``atoms`` has the columns of `measured_bonds`, and resname, altloc and occupancy.
    """
    occupancy, altloc = (atoms[name].to_numpy()[bonds] for name in ("occupancy", "altloc"))
    is_one_location = (altloc[:, 0] == altloc[:, 1]) & (altloc[:, 0] != "")
    is_shared = (occupancy > 0).all(axis=1) & (occupancy.sum(axis=1) <= _WHOLE_SITE)
    # A partly occupied chain or glycan holds together all the same.
    names = np.sort(atoms["standard_name"].to_numpy(dtype=str)[bonds]).tolist()
    usual = {*CHAIN_BONDS, *_GLYCOSIDIC_BONDS, ("SG", "SG")}
    is_usual = np.array([tuple(pair) in usual for pair in names], dtype=bool)
    is_doubtful = _are_of_groups(atoms, bonds) & is_shared & ~is_one_location & ~is_usual
    return bonds[~is_doubtful & ~cannot_be_linked(atoms, coords, bonds)]


def cannot_be_linked(atoms: pd.DataFrame, coords: FloatArray, pairs: IntArray) -> BoolArray:
    """Mark the pairs that no record can link: with water, or of two groups that are alternatives.

    Alternatives have different labels for their locations, or lie on each other.
    """
    residue, altloc = atoms["residue"].to_numpy(), atoms["altloc"].to_numpy()[pairs]
    resnames = np.strings.upper(atoms["resname"].to_numpy()[pairs].astype(str))
    is_false = np.asarray(np.isin(resnames, list(WATERS)).any(axis=1))
    names = np.sort(atoms["standard_name"].to_numpy(dtype=str)[pairs]).tolist()
    is_seen = ~atoms["built"].to_numpy()
    for k in np.flatnonzero(_are_of_groups(atoms, pairs) & ~is_false):
        first, second = (coords[(residue == residue[atom]) & is_seen] for atom in pairs[k])
        # The residues of a chain choose their locations one by one.
        is_apart = all(altloc[k]) and altloc[k, 0] != altloc[k, 1]
        is_false[k] = is_apart and tuple(names[k]) not in CHAIN_BONDS
        is_false[k] |= cdist(first, second).min(initial=np.inf) < _OVERLAP
    return is_false


def _are_of_groups(atoms: pd.DataFrame, pairs: IntArray) -> BoolArray:
    """Mark the pairs that join a ligand or a modified residue to another residue."""
    is_between = np.not_equal(*atoms["residue"].to_numpy()[pairs.T])
    return is_between & (atoms["standard"] == "").to_numpy()[pairs].any(axis=1)


def _are_rare_links(atoms: pd.DataFrame, contacts: IntArray, asked: IntArray) -> BoolArray:
    """Tell which ``asked`` pairs are esters, thioesters or `_SIDE_CHAIN_LINKS`.

    ``contacts`` are all the pairs within a bond's length. Where an atom has more of these than it
    can have bonds, or two residues touch in several places, they merely clash.
    """
    kinds, names = (atoms[column].tolist() for column in ("standard", "standard_name"))
    n_neighbors = np.bincount(contacts.ravel(), minlength=len(atoms))
    residues = list(map(frozenset, atoms["residue"].to_numpy()[asked].tolist()))
    n_contacts = Counter(residues)

    def is_acylated(carbon: int, partner: int) -> bool:
        is_carbonyl = names[carbon] == "C" or (kinds[carbon], names[carbon]) in _CARBONYLS
        is_saturated = n_neighbors[carbon] == 3 and n_neighbors[partner] == 2
        return is_carbonyl and names[partner] in _ACYL_PARTNERS and bool(is_saturated)

    def is_link(first: int, second: int) -> bool:
        labels = tuple(sorted(f"{kinds[atom]} {names[atom]}" for atom in (first, second)))
        return (
            labels in _SIDE_CHAIN_LINKS or is_acylated(first, second) or is_acylated(second, first)
        )

    is_single = np.array([n_contacts[pair] == 1 for pair in residues], dtype=bool)
    return is_single & np.array([is_link(*pair) for pair in asked.tolist()], dtype=bool)
