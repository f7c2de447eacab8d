"""Gather atoms into residues, and keep one conformer of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reader.aliases import identify_atom, standard_residue
from torsionmix.structure.reader.atoms import Atoms
from torsionmix.structure.residues import MAIN_CHAIN

_MAIN_CHAIN_ATOMS = frozenset({"O", *MAIN_CHAIN["protein"], *MAIN_CHAIN["rna"]})
# Two copies of an atom closer than this, in Å, are alternates even if the file does not say so.
_SAME_PLACE = 2.0
# CHARMM writes a chain's caps as atoms of its first and last residues.
_CHARMM_CAPS = (("CY", "CAY", "OY"), ("NT", "CAT"))


@dataclass(frozen=True)
class Conformer:
    """One position for each atom of a model, with the atoms sorted by residue.

    Attributes
    ----------
    atoms : Atoms
    index : ndarray of shape (n_atoms,)
        Where each atom stood among those given.
    names, elements : ndarray of shape (n_atoms,)
        wwPDB names, and elements, also where the file has none.
    residue : ndarray of shape (n_atoms,)
        Counts from 0 in order of first appearance.
    """

    atoms: Atoms
    index: IntArray
    names: NDArray[np.str_]
    elements: NDArray[np.str_]
    residue: IntArray

    @cached_property
    def starts(self) -> IntArray:
        """The first atom of each residue."""
        return np.flatnonzero(np.diff(self.residue, prepend=-1))

    @cached_property
    def standard(self) -> NDArray[np.str_]:
        """The standard name of each residue, or "" if it is modified or a ligand."""
        names = [standard_residue(name) for name in self.atoms.resname[self.starts].tolist()]
        standard = np.array(names, dtype="U3")
        for cap in _CHARMM_CAPS:
            standard[self.find(cap[0]) >= 0] = ""
        return standard

    @cached_property
    def is_heavy(self) -> BoolArray:
        """Whether each atom is neither hydrogen nor a virtual site."""
        return _is_heavy(self.elements)

    def find(self, name: str) -> IntArray:
        """Each residue's atom of this name, or −1."""
        found = np.full(len(self.starts), -1)
        atoms = np.flatnonzero(self.names == name)
        found[self.residue[atoms]] = atoms
        return found

    def heavy_atoms(self, residue: int) -> IntArray:
        """The heavy atoms of one residue."""
        start, end = np.searchsorted(self.residue, [residue, residue + 1])
        return start + np.flatnonzero(self.is_heavy[start:end])


def choose_conformer(atoms: Atoms) -> Conformer:
    """Keep, in each residue, the alternate location of highest mean occupancy."""
    labels = (atoms.resname.tolist(), atoms.name.tolist(), atoms.element.tolist())
    identities = list(map(identify_atom, *labels))
    kinds = {identity: code for code, identity in enumerate(dict.fromkeys(identities))}
    codes = np.fromiter(map(kinds.__getitem__, identities), np.int64, len(atoms))
    names, elements = (np.array(column)[codes] for column in zip(*kinds, strict=True))
    name_codes = np.unique([name for name, _ in kinds], return_inverse=True)[1][codes]

    residue = _join_runs(atoms, names, _find_runs(atoms, name_codes))
    kept = np.isfinite(atoms.coords).all(axis=1)
    order = np.argsort(residue, kind="stable")
    sorted_residue = residue[order]
    heavy = _is_heavy(elements)
    for disordered in np.unique(residue[atoms.altloc != ""]):
        start, end = np.searchsorted(sorted_residue, [disordered, disordered + 1])
        members = order[start:end]
        kept[members] &= _choose_alternate(atoms, members, names[members].tolist(), heavy[members])

    # Of copies that no alternate location tells apart, the first of highest occupancy stays.
    index = np.flatnonzero(kept)
    index = index[np.argsort(-np.nan_to_num(atoms.occupancy[index]), kind="stable")]
    index = np.sort(
        index[~_is_repeat(residue[index] * len(kinds) + name_codes[index], atoms, index)]
    )
    residue = _split_caps(residue[index], names[index])
    order = np.argsort(residue, kind="stable")
    index, residue = index[order], np.unique(residue, return_inverse=True)[1][order]
    return Conformer(atoms[index], index, names[index], elements[index], residue)


def _is_heavy(elements: NDArray[np.str_]) -> BoolArray:
    return (elements != "H") & (elements != "D") & (elements != "X")


def _is_repeat(keys: IntArray, atoms: Atoms, index: IntArray) -> BoolArray:
    """Mark the later copies of each key. A ligand may give many atoms one name; those stay."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    repeat = first[inverse] != np.arange(len(keys))
    for i in np.flatnonzero(repeat):
        repeat[i] = bool(standard_residue(atoms.resname[index[i]]))
    return repeat


def _find_runs(atoms: Atoms, name_codes: IntArray) -> IntArray:
    """Find where each run of consecutive atoms of one residue starts."""
    begins = np.zeros(len(atoms), dtype=bool)
    begins[0] = True
    for label in (atoms.chain, atoms.segid, atoms.resseq, atoms.icode, atoms.resname):
        begins[1:] |= label[1:] != label[:-1]
    # Where numbers are missing or all alike, a residue ends when its first atom comes again.
    first = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    again = (name_codes == name_codes[first]) & (atoms.altloc == atoms.altloc[first])
    again &= np.linalg.norm(atoms.coords - atoms.coords[first], axis=1) > _SAME_PLACE
    return np.flatnonzero(begins | again)


def _join_runs(atoms: Atoms, names: NDArray[np.str_], starts: IntArray) -> IntArray:
    """Give each atom its residue. Runs with one label are one residue if they can be."""
    ends = np.append(starts[1:], len(atoms))
    columns = (atoms.chain, atoms.segid, atoms.resseq, atoms.icode)
    labels = zip(*(column[starts].tolist() for column in columns), strict=True)
    residues = np.arange(len(starts))
    latest: dict[tuple[object, ...], list[int]] = {}
    for run, label in enumerate(labels):
        runs = latest.get(label)
        if runs:
            # A residue is in few pieces, so its last ones are enough to compare with.
            earlier = np.concatenate([np.arange(starts[i], ends[i]) for i in runs[-64:]])
            if _is_one_residue(atoms, names, earlier, np.arange(starts[run], ends[run])):
                residues[run] = runs[0]
                runs.append(run)
                continue
        latest[label] = [run]
    return np.repeat(residues, ends - starts)


def _is_one_residue(atoms: Atoms, names: NDArray[np.str_], old: IntArray, new: IntArray) -> bool:
    """Tell a residue's further atoms and alternates from another residue with the same number."""
    places = {(names[atom], atoms.altloc[atom]): atom for atom in old}
    for atom in new:
        twin = places.get((names[atom], atoms.altloc[atom]))
        if twin is not None:
            return bool(np.linalg.norm(atoms.coords[atom] - atoms.coords[twin]) < _SAME_PLACE)
    if atoms.resname[new[0]] in atoms.resname[old]:
        return True
    is_alternate = (atoms.altloc[new] != "").all() and (atoms.altloc[old] != "").any()
    gaps = np.linalg.norm(atoms.coords[old][:, None] - atoms.coords[new], axis=-1)
    return bool(is_alternate and gaps.min() < _SAME_PLACE)


def _choose_alternate(
    atoms: Atoms, members: IntArray, names: list[str], heavy: BoolArray
) -> list[bool]:
    """Say which of one residue's atoms stay."""
    altlocs, resnames = atoms.altloc[members].tolist(), atoms.resname[members].tolist()
    occupancies = np.nan_to_num(atoms.occupancy[members]).tolist()
    groups: dict[str, list[int]] = {}
    for i, altloc in enumerate(altlocs):
        if heavy[i] or not heavy.any():
            groups.setdefault(altloc, []).append(i)
    shared = groups.pop("", [])
    taken = {names[i] for i in shared}
    # Some files leave the first conformer's label blank.
    if rivals := [
        i for i in shared if any(names[i] == names[j] for g in groups.values() for j in g)
    ]:
        groups = {"": rivals} | groups
        taken -= {names[i] for i in rivals}
    ranked = sorted(groups, key=lambda a: -round(np.mean([occupancies[i] for i in groups[a]]), 6))
    best = ranked[0] if ranked else next(altloc for altloc in altlocs if altloc)
    kept = [
        altloc == best or (not altloc and (name in taken or not is_heavy))
        for altloc, name, is_heavy in zip(altlocs, names, heavy.tolist(), strict=True)
    ]
    resname = resnames[groups[best][0]] if ranked else resnames[0]
    present = {name for name, keep in zip(names, kept, strict=True) if keep}
    for altloc in ranked[1:]:
        # Side chains are never pieced together from rival conformers. But a conformer may lack
        # the main chain, and labels on disjoint sets of atoms are no rivals.
        is_disjoint = not any(names[i] in present for i in groups[altloc])
        for i in groups[altloc]:
            is_wanted = names[i] in _MAIN_CHAIN_ATOMS or (is_disjoint and resnames[i] == resname)
            if is_wanted and names[i] not in present:
                kept[i] = True
                present.add(names[i])
    # Atoms that two residue types share take the name of the type that stays.
    atoms.resname[members[kept]] = resname
    return kept


def _split_caps(residue: IntArray, names: NDArray[np.str_]) -> IntArray:
    """Make residues of CHARMM's caps, just before and after the residue that holds them."""
    spaced = 3 * residue + 1
    for side, cap in zip((-1, 1), _CHARMM_CAPS, strict=True):
        holders = residue[names == cap[0]]
        if len(holders):
            spaced[np.isin(names, cap) & np.isin(residue, holders)] += side
    return spaced
