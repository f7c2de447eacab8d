"""The covalent links between a structure's residues: from its records, and else from distances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import first_few
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.connectivity import (
    CHAIN_BONDS,
    bond_lengths,
    cannot_be_linked,
    measured_bonds,
    without_false_links,
)
from torsionmix.structure.reading.entry_records import AtomLabel, DeclaredLink
from torsionmix.structure.residue_names import residue_label, standard_residue
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

# A declared link that is longer than this, in Å, belongs to another conformation, whose header the
# file has kept. By judgement: poorly refined links reach 4 Å.
_LONGEST_DECLARED = 5.0
_CHAIN_ATOMS = sorted(set().union(*CHAIN_BONDS))
_LISTED = 4


@dataclass(frozen=True)
class DeclaredLinks:
    """The covalent links that a file declares, whether or not their atoms have coordinates.

    Attributes
    ----------
    links : tuple of DeclaredLink
    is_complete : bool
        Whether the file lists links other than disulfides, so that one which it omits is none.
    """

    links: tuple[DeclaredLink, ...] = ()
    is_complete: bool = False

    @classmethod
    def for_atoms(cls, links: Sequence[DeclaredLink], atoms: pd.DataFrame) -> "DeclaredLinks":
        """Keep the records that can apply to all the atoms of a model, less those of metals.

        A file that was renumbered or mutated by another program often keeps its old records.
        """
        if not links:
            return cls()
        kinds: dict[tuple[object, ...], set[str]] = {}
        labels = atoms[["chain", "resseq", "icode", "resname"]].drop_duplicates()
        for *place, name in labels.itertuples(index=False):
            kinds.setdefault(tuple(place), set()).add(_kind(name))
        metals = _index(atoms[is_metal(atoms["element"])])

        def is_there(end: AtomLabel) -> bool:
            return _kind(end.resname) in kinds.get(end[:3], ())

        def is_possible(end: AtomLabel) -> bool:
            return (is_there(end) or end[:3] not in kinds) and end.key not in metals

        # A link is listed once for each of its alternate locations.
        distinct = dict.fromkeys(links)
        return cls(
            tuple(x for x in distinct if is_possible(x.first) and is_possible(x.second)),
            any(is_there(x.first) and is_there(x.second) and not x.is_disulfide for x in links),
        )

    def locate(
        self, atoms: pd.DataFrame, coords: FloatArray
    ) -> Iterator[tuple[DeclaredLink, int, int]]:
        """Yield each link within the structure whose two atoms exist, with those atoms."""
        index = _index(atoms) if self.links else {}
        for link in self.links:
            found = list(product(index.get(link.first.key, ()), index.get(link.second.key, ())))
            if found and not link.is_to_copy:
                # Molecules that share a chain id may share their labels too.
                first, second = found[np.argmin(bond_lengths(coords, np.array(found)))]
                if first != second:
                    yield link, first, second

    def describe_broken(
        self, atoms: pd.DataFrame, coords: FloatArray, bonds: IntArray
    ) -> list[str]:
        """Word the warnings about links between residues that are there, but are not bonded."""
        if not self.links:
            return []
        places = set(zip(*(atoms[n].tolist() for n in ("chain", "resseq", "icode")), strict=True))
        bonded = set(map(frozenset, bonds.tolist()))
        found = {link: [first, second] for link, first, second in self.locate(atoms, coords)}
        to_copies, broken = [], []
        for link in self.links:
            if not {link.first[:3], link.second[:3]} <= places:
                continue
            if link.is_to_copy:
                to_copies.append(str(link))
            elif link not in found:
                broken.append(f"{link} (an atom is absent)")
            elif frozenset(found[link]) not in bonded:
                broken.append(f"{link} ({bond_lengths(coords, np.array([found[link]]))[0]:.1f} Å)")
        wordings = (
            ("left out declared links to neighbours in the crystal", to_copies),
            ("left out declared links whose atoms are not bonded in the model", broken),
        )
        return [f"{text}: {first_few(own, _LISTED, '; ')}" for text, own in wordings if own]


def find_untabled_bonds(
    atoms: pd.DataFrame, coords: FloatArray, declared: DeclaredLinks
) -> tuple[IntArray, IntArray]:
    """The bonds that the residue table does not list, and the contacts that records overrule.

    Parameters
    ----------
    atoms : DataFrame
        A molecule's heavy atoms, with the further columns of `measured_bonds`.
    coords : ndarray of shape (n_atoms, 3)
    declared : DeclaredLinks

    Returns
    -------
    bonds, overruled : ndarray of shape (n, 2)
    """
    stated = _sound_declared_links(atoms, coords, declared)
    measured = without_false_links(atoms, coords, measured_bonds(atoms, coords))
    is_stated = _is_among(measured, stated)
    names = atoms["standard_name"].to_numpy(dtype=str)[measured]
    steps = abs(np.diff(atoms["residue"].to_numpy()[measured])[:, 0])
    is_disulfide = (names == "SG").all(axis=1)
    # Records need not list the main chain, where a cap or a modified residue has its own names.
    is_in_chain = np.array([tuple(pair) in CHAIN_BONDS for pair in np.sort(names)], dtype=bool)
    is_in_chain |= (steps == 1) & np.isin(names, _CHAIN_ATOMS).any(axis=1)
    is_overruled = np.where(
        is_disulfide, np.isin(measured, stated).any(axis=1), declared.is_complete & ~is_in_chain
    )
    is_overruled &= (steps > 0) & ~is_stated
    return np.vstack([stated, measured[~is_overruled & ~is_stated]]), measured[is_overruled]


def describe_contacts(atoms: pd.DataFrame, pairs: IntArray) -> str:
    """Name the first few of some (n, 2) pairs of atoms."""

    def name(atom: int) -> str:
        own = atoms.iloc[atom]
        return f"{own['name']} of {residue_label(own.chain, own.resseq, own.icode, own.resname)}"

    return first_few([f"{name(i)} to {name(j)}" for i, j in pairs.tolist()], _LISTED, "; ")


def leaving_atoms(atoms: pd.DataFrame, bonds: IntArray) -> list[str]:
    """For each atom, the name of the atom that its residue lost to a link, or "".

    The glutamate of a lactam, for one, has no OE2, since the lysine's NZ stands in its place.
    """
    residue, names = atoms["residue"].to_numpy(), atoms["standard_name"].to_numpy()
    kinds, lost = atoms["standard"].to_numpy(), {}
    for atom in bonds[np.not_equal(*residue[bonds.T])].ravel().tolist():
        template = RESIDUES.get(kinds[atom])
        if template is None or names[atom] in MAIN_CHAIN[template.polymer]:
            continue
        present = set(names[residue == residue[atom]])
        for inner, outer in template.bonds:
            is_last = sum(outer in bond for bond in template.bonds) == 1
            if inner == names[atom] and is_last and outer not in present:
                lost[residue[atom]] = outer
    return [lost.get(number, "") for number in residue.tolist()]


def _sound_declared_links(
    atoms: pd.DataFrame, coords: FloatArray, declared: DeclaredLinks
) -> IntArray:
    """The declared links whose atoms were seen, and lie near enough to be bonded."""
    located = list(declared.locate(atoms, coords))
    pairs = np.array([pair for _, *pair in located], dtype=np.int64).reshape(-1, 2)
    lengths = bond_lengths(coords, pairs)
    is_sound = (lengths < _LONGEST_DECLARED) & ~atoms["built"].to_numpy()[pairs].any(axis=1)
    is_sound &= ~cannot_be_linked(atoms, coords, pairs)
    # A cysteine with two locations may have a partner for each. The nearer is this one's.
    taken: set[int] = set()
    for k in np.argsort(lengths, kind="stable"):
        link, *pair = located[k]
        if is_sound[k] and link.is_disulfide:
            is_sound[k] = taken.isdisjoint(pair)
            taken.update(pair if is_sound[k] else ())
    return np.sort(pairs[is_sound])


def _is_among(pairs: IntArray, others: IntArray) -> BoolArray:
    known = set(map(frozenset, others.tolist()))
    return np.array([frozenset(pair) in known for pair in pairs.tolist()], dtype=bool)


def _kind(resname: str) -> str:
    return standard_residue(resname) or resname


def _index(atoms: pd.DataFrame) -> dict[tuple[object, ...], list[int]]:
    """The positions of the atoms that have each `AtomLabel.key`."""
    columns = (atoms[name].tolist() for name in ("chain", "resseq", "icode", "standard_name"))
    index: dict[tuple[object, ...], list[int]] = {}
    for atom, key in enumerate(zip(*columns, strict=True)):
        index.setdefault(key, []).append(atom)
    return index
