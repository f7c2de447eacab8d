"""A model as one conformer: named atoms, in residues, each at the location of most occupancy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import dist
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reading.atoms import Atoms
from torsionmix.structure.reading.entry_records import AtomLabel, DeclaredLink
from torsionmix.structure.reading.residue_grouping import group_atoms
from torsionmix.structure.residue_names import NOT_HEAVY, identify_atom, standard_residue
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

_CHAINS = (MAIN_CHAIN["protein"], MAIN_CHAIN["rna"])
_MAIN_CHAIN_ATOMS = frozenset({"O"}.union(*_CHAINS))
_HEADS = {chain[0] for chain in _CHAINS}
_TAILS = {chain[-1] for chain in _CHAINS}
# The longest C–N or O3′–P distance, in Å, that joins two conformers. The bonds are 1.33 and 1.61.
_LONGEST_LINK = 2.0
# The same for a link between side chains, of which a disulfide's 2.05 Å is the longest.
_LONGEST_SIDE_LINK = 2.5

# CHARMM writes a chain's caps as atoms of its first and last residues.
_CHARMM_CAPS = {"ACE": (-1, ("CY", "CAY", "OY")), "NME": (1, ("NT", "CAT"))}


def favouring_links(atoms: Atoms, links: Sequence[DeclaredLink]) -> Atoms:
    """Raise the occupancies of the locations in which a side chain makes its declared link.

    A disulfide that X-rays have partly broken is then chosen whole, even if it is the minor form.
    """
    is_alternate = atoms.altloc != ""
    if not links or not is_alternate.any():
        return atoms
    # Imported here, as it loads SciPy, which reading angles does not need.
    from torsionmix.structure.clashes import is_metal

    chosen: dict[tuple[object, ...], str] = {}
    occupancy = np.nan_to_num(atoms.occupancy)

    def residue_of(end: AtomLabel) -> IntArray:
        found = np.flatnonzero(atoms.resseq == end.resseq)
        return found[(atoms.chain[found] == end.chain) & (atoms.icode[found] == end.icode)]

    def locations(end: AtomLabel) -> list[int]:
        """The atom in those locations that no earlier link has ruled out."""
        own = residue_of(end)
        own = own[atoms.name[own] == end.name].tolist()
        return [i for i in own if chosen.get(end[:3], atoms.altloc[i]) == atoms.altloc[i]]

    raised = atoms.occupancy.copy()
    for link in links:
        ends = link.first, link.second
        if link.is_to_copy or {end.name for end in ends} <= _HEADS | _TAILS:
            continue
        pairs = [
            [i, j]
            for i, j in product(*map(locations, ends))
            if dist(atoms.coords[i], atoms.coords[j]) < _LONGEST_SIDE_LINK
            and not is_metal(filter(None, atoms.element[[i, j]].tolist())).any()
        ]
        best = max(pairs, key=lambda pair: occupancy[pair].sum(), default=[])
        for end, atom in zip(ends, best, strict=False):
            if is_alternate[atom]:
                own, chosen[end[:3]] = residue_of(end), atoms.altloc[atom]
                raised[own[atoms.altloc[own] == atoms.altloc[atom]]] = occupancy.max() + 1
    return replace(atoms, occupancy=raised)


@dataclass(frozen=True)
class Conformer:
    """A model without its alternate locations. A residue's atoms are consecutive.

    Attributes
    ----------
    atoms : Atoms
    index : ndarray of shape (n_atoms,)
        Where each atom stood among those given.
    name_codes : ndarray of shape (n_atoms,)
        Each atom's wwPDB name, as a value of ``vocabulary``.
    vocabulary : dict
    elements : ndarray of shape (n_atoms,)
        Also where the file has none.
    residue : ndarray of shape (n_atoms,)
        Counts from 0 in order of first appearance.
    modified : collection of str
        Names that the file declares to be modified residues, whatever a force field means by them.
    """

    atoms: Atoms
    index: IntArray
    name_codes: IntArray
    vocabulary: dict[str, int]
    elements: NDArray[np.str_]
    residue: IntArray
    modified: Collection[str]

    @cached_property
    def names(self) -> NDArray[np.str_]:
        """The wwPDB name of each atom."""
        return np.array(list(self.vocabulary))[self.name_codes]

    @cached_property
    def starts(self) -> IntArray:
        """The first atom of each residue."""
        return np.flatnonzero(np.diff(self.residue, prepend=-1))

    @cached_property
    def standard(self) -> NDArray[np.str_]:
        """The standard name of each residue, or "" if it is modified, a cap or a ligand."""
        resnames = self.atoms.resname[self.starts].tolist()
        meanings = {name: standard_residue(name) for name in set(resnames)}
        meanings |= {name: "" for name in self.modified if name not in RESIDUES}
        return np.array([meanings[name] for name in resnames], dtype="U3")

    @cached_property
    def is_heavy(self) -> BoolArray:
        """Whether each atom is neither hydrogen nor a virtual site."""
        return _is_heavy(self.elements)

    def find(self, name: str) -> IntArray:
        """Each residue's atom of this name, or −1."""
        found = np.full(len(self.starts), -1)
        if name in self.vocabulary:
            (atoms,) = (self.name_codes == self.vocabulary[name]).nonzero()
            found[self.residue[atoms]] = atoms
        return found

    def heavy_atoms(self, residue: int) -> IntArray:
        """The heavy atoms of one residue."""
        start, end = np.searchsorted(self.residue, [residue, residue + 1])
        return start + np.flatnonzero(self.is_heavy[start:end])


def choose_conformer(atoms: Atoms, modified: Collection[str]) -> Conformer:
    """Name the atoms, gather them into residues and keep one location of each."""
    vocabulary, codes, elements, is_standard = _identify(atoms)
    names = np.array(list(vocabulary))[codes]
    is_heavy = _is_heavy(elements)
    atoms, residue = group_atoms(atoms, codes, is_heavy)
    kept = np.isfinite(atoms.coords.sum(axis=1))
    if (atoms.altloc != "").any():
        atoms, chosen = _choose_alternates(atoms, residue, names, is_heavy)
        kept &= chosen
    # Many of a ligand's atoms, or many hydrogens, may have one name; other repeats are dropped.
    rivals = np.flatnonzero(kept & is_standard & is_heavy)
    kept[rivals] = _is_best_copy(
        (residue * len(vocabulary) + codes)[rivals], atoms.occupancy[rivals]
    )

    if "CY" in vocabulary or "NT" in vocabulary:
        atoms, residue = _split_caps(atoms, residue, np.where(is_standard, names, ""))
    index = np.flatnonzero(kept)
    index = index[np.argsort(residue[index], kind="stable")]
    residue = np.cumsum(np.diff(residue[index], prepend=-1) != 0) - 1
    return Conformer(
        atoms[index], index, codes[index], vocabulary, elements[index], residue, modified
    )


def _identify(atoms: Atoms) -> tuple[dict[str, int], IntArray, NDArray[np.str_], BoolArray]:
    """The wwPDB names (a vocabulary and codes), the elements, and which residues are standard."""
    columns = atoms.resname, atoms.name, atoms.element
    kind = _number_kinds(columns)
    examples = np.empty(kind.max() + 1, dtype=np.intp)
    examples[kind] = np.arange(len(kind))
    resnames, *others = (column[examples].tolist() for column in columns)
    names, elements = zip(*map(identify_atom, resnames, *others), strict=True)
    vocabulary = {name: code for code, name in enumerate(dict.fromkeys(names))}
    codes = np.array([vocabulary[name] for name in names])
    standard = set(filter(standard_residue, set(resnames)))
    is_standard = np.array([resname in standard for resname in resnames])
    return vocabulary, codes[kind], np.array(elements)[kind], is_standard[kind]


def _number_kinds(columns: Sequence[NDArray[np.str_]]) -> IntArray:
    """Number the distinct rows of some columns of text as they first come."""
    # The characters are the digits of one number, which is made small again before it overflows.
    kind, n_kinds = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        for characters in np.ascontiguousarray(column).view(np.uint32).reshape(len(column), -1).T:
            base = int(characters.max()) + 1
            if n_kinds * base >= 2**63:
                kind, n_kinds = pd.factorize(kind)[0], len(kind)
            kind, n_kinds = kind * base + characters, n_kinds * base
    return np.asarray(pd.factorize(kind)[0])


def _split_caps(atoms: Atoms, residue: IntArray, names: NDArray[np.str_]) -> tuple[Atoms, IntArray]:
    """Make residues of CHARMM's caps, just before and after the residues that hold them."""
    residue, resname = 3 * residue + 1, atoms.resname
    for cap, (side, members) in _CHARMM_CAPS.items():
        in_cap = np.isin(names, members)
        residue, resname = residue + side * in_cap, np.where(in_cap, cap, resname)
    return replace(atoms, resname=resname), residue


def _is_heavy(elements: NDArray[np.str_]) -> BoolArray:
    return ~np.isin(elements, NOT_HEAVY)


def _is_best_copy(keys: IntArray, occupancy: np.ndarray) -> BoolArray:
    """Of atoms that no label tells apart, mark the first of highest occupancy."""
    order = np.lexsort((-np.nan_to_num(occupancy), keys))
    is_best = np.zeros(len(keys), dtype=bool)
    is_best[order[np.diff(keys[order], prepend=-1) != 0]] = True
    return is_best


class _Atom(NamedTuple):
    place: int
    name: str
    altloc: str
    resname: str
    occupancy: float
    is_heavy: bool
    position: list[float]


def _choose_alternates(
    atoms: Atoms, residue: IntArray, names: NDArray[np.str_], is_heavy: BoolArray
) -> tuple[Atoms, BoolArray]:
    """Mark the atoms that stay.

    Also returns the atoms, those that two residue types share named for the type that stays.
    """
    kept = ~np.isin(residue, residue[atoms.altloc != ""])
    index = np.flatnonzero(~kept)
    columns = (names, atoms.altloc, atoms.resname, np.nan_to_num(atoms.occupancy), is_heavy)
    values = (column[index].tolist() for column in (*columns, atoms.coords))
    disordered: dict[int, list[_Atom]] = {}
    for number, *fields in zip(residue[index].tolist(), index.tolist(), *values, strict=True):
        disordered.setdefault(number, []).append(_Atom(*fields))
    resnames, tail = atoms.resname.copy(), None
    for members in disordered.values():
        chosen, resname = _choose(members, tail)
        places = [atom.place for atom in chosen]
        kept[places], resnames[places] = True, resname
        tail = next((atom for atom in chosen if atom.name in _TAILS and atom.altloc), None)
    return replace(atoms, resname=resnames), kept


def _choose(members: list[_Atom], tail: _Atom | None) -> tuple[list[_Atom], str]:
    """The atoms and the name of one residue, given the last atom of the one before."""
    # Some files leave the first conformer's label blank, so a blank label alone is not enough.
    contested = {atom.name for atom in members if atom.altloc}
    chosen = [atom for atom in members if atom.name not in contested]
    conformers: dict[str, list[_Atom]] = {}
    for atom in members:
        if atom.name in contested:
            conformers.setdefault(atom.altloc, []).append(atom)
    best, *others = _rank(list(conformers.values()), tail)
    chosen += best
    resname = best[0].resname
    for conformer in others:
        # A side chain is never pieced together from rivals. But a conformer may lack the main
        # chain, and labels on separate sets of atoms are not rivals.
        present = {atom.name for atom in chosen}
        lacking = [atom for atom in conformer if atom.name not in present]
        is_separate = len(lacking) == len(conformer) and conformer[0].resname == resname
        chosen += [atom for atom in lacking if is_separate or atom.name in _MAIN_CHAIN_ATOMS]
    return chosen, resname


def _rank(conformers: list[list[_Atom]], tail: _Atom | None) -> list[list[_Atom]]:
    """Sort by occupancy, the file's order settling ties; but never so as to break the chain."""
    heads = [atom for conformer in conformers for atom in conformer if atom.name in _HEADS]
    bonded = {h.altloc for h in heads if tail and dist(h.position, tail.position) <= _LONGEST_LINK}
    detached = {head.altloc for head in heads} - bonded if bonded else set()

    def rank(conformer: list[_Atom]) -> tuple[bool, float]:
        occupancies = [atom.occupancy for atom in conformer if atom.is_heavy]
        return conformer[0].altloc in detached, -round(fmean(occupancies or [-1]), 6)

    return sorted(conformers, key=rank)
