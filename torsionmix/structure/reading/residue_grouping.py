"""Gather atoms into residues, also where labels repeat or a residue is listed in pieces."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reading.atoms import Atoms
from torsionmix.structure.residue_names import WATERS, standard_residue

# Two copies of an atom closer than this, in Å, are alternates even if the file does not say so.
_SAME_PLACE = 2.0
# A residue is in few pieces, so comparing with its last ones is enough, and keeps time linear.
_PIECES_COMPARED = 64
# Likewise, two large ligands are compared by so many of their atoms. By judgement.
_ATOMS_COMPARED = 100
_LIGAND_ELEMENTS = {"C", "N", "O", "S", "P", "B", "F", "CL", "Cl", "BR", "Br", "I"}


def group_atoms(atoms: Atoms, name_codes: IntArray, is_heavy: BoolArray) -> tuple[Atoms, IntArray]:
    """Give each atom a residue number, which rises in order of first appearance.

    Also returns the atoms, with labels on the alternates that the file left unlabelled.
    """
    # Some programs call every hydrogen H, so a repeat of that name starts no new residue.
    name_codes = np.where(is_heavy, name_codes, -1 - np.arange(len(atoms)))
    begins = np.zeros(len(atoms), dtype=bool)
    begins[0] = True
    for label in (atoms.chain, atoms.segid, atoms.resseq, atoms.icode, atoms.resname):
        begins[1:] |= label[1:] != label[:-1]
    # Where numbers are missing or all alike, a residue ends when its first atom comes again.
    first = np.flatnonzero(begins)[np.cumsum(begins) - 1]
    again = np.flatnonzero((name_codes == name_codes[first]) & ~begins)
    again = again[atoms.altloc[again] == atoms.altloc[first[again]]]
    again = again[~_are_close(atoms, again, first[again])]
    again = again[~np.isin(first[again], _loosely_named(atoms, first, first[again], is_heavy))]
    interleaved = again[again == first[again] + 1] - 1
    begins[again[~np.isin(first[again], interleaved)]] = True

    starts = np.flatnonzero(begins)
    run = np.cumsum(begins) - 1
    if _has_repeats(atoms, starts):
        runs = np.split(np.arange(len(atoms)), starts[1:])
        atoms = _label_rivals(atoms, name_codes, runs)
        run = _join_runs(atoms, name_codes, runs)[run]
    return atoms, _unweave(atoms, name_codes, run, interleaved)


def _loosely_named(
    atoms: Atoms, first: IntArray, starts: IntArray, is_heavy: BoolArray
) -> list[int]:
    """Those of the runs that begin at ``starts`` which are one ligand whose atoms share names.

    Copies of a residue have each name equally often. Open Babel names atoms by their elements.
    """
    found = []
    for start in np.unique(starts).tolist():
        if standard_residue(resname := atoms.resname[start]) or resname in WATERS:
            continue
        run = slice(start, np.searchsorted(first, start, side="right"))
        counts = Counter(atoms.name[run][is_heavy[run]].tolist())
        is_by_element = "C" in counts and set(counts) <= _LIGAND_ELEMENTS
        is_in_polymer = not counts.keys().isdisjoint(("CA", "C4'"))
        if is_by_element or (len(set(counts.values())) > 1 and not is_in_polymer):
            found.append(start)
    return found


def _are_close(atoms: Atoms, first: IntArray | int, second: IntArray | int) -> np.ndarray:
    return np.linalg.norm(atoms.coords[first] - atoms.coords[second], axis=-1) < _SAME_PLACE


def _has_repeats(atoms: Atoms, starts: IntArray) -> bool:
    numbers = zip(atoms.chain[starts].tolist(), atoms.resseq[starts].tolist(), strict=True)
    return len(set(numbers)) < len(starts)


def _label_rivals(atoms: Atoms, name_codes: IntArray, runs: Sequence[IntArray]) -> Atoms:
    """Make alternates of residues with one number and one place, such as VAL 21 and ILE 21A."""
    starts = np.array([run[0] for run in runs])
    one, other = starts[:-1], starts[1:]
    are_rivals = _are_close(atoms, one, other) & (name_codes[one] == name_codes[other])
    for label in (atoms.chain, atoms.segid, atoms.resseq):
        are_rivals &= label[one] == label[other]
    are_rivals &= (atoms.icode[one] != atoms.icode[other]) | (atoms.altloc[other] == "")
    altloc, icode = atoms.altloc.astype("U12"), atoms.icode.copy()
    for i in np.flatnonzero(are_rivals).tolist():
        icode[runs[i + 1]] = icode[starts[i]]
        for run in runs[i : i + 2]:
            altloc[run[altloc[run] == ""]] = f"#{run[0]}"
    return replace(atoms, altloc=altloc, icode=icode)


def _join_runs(atoms: Atoms, name_codes: IntArray, runs: Sequence[IntArray]) -> IntArray:
    """Give each run its residue. Runs with one label are one residue if they can be."""
    starts = [run[0] for run in runs]
    columns = (atoms.chain, atoms.segid, atoms.resseq, atoms.icode)
    labels = zip(*(column[starts].tolist() for column in columns), strict=True)
    residues = np.arange(len(runs))
    latest: dict[tuple[object, ...], list[int]] = {}
    for i, label in enumerate(labels):
        pieces = latest.get(label, [])
        earlier = [runs[piece] for piece in pieces[-_PIECES_COMPARED:]]
        if earlier and _is_one_residue(atoms, name_codes, np.concatenate(earlier), runs[i]):
            residues[i] = pieces[0]
            pieces.append(i)
        else:
            latest[label] = [i]
    return residues


def _is_one_residue(atoms: Atoms, name_codes: IntArray, old: IntArray, new: IntArray) -> bool:
    """Tell a residue's further atoms and alternates from another residue with the same number."""
    places = {(name_codes[atom], atoms.altloc[atom]): atom for atom in old}
    for atom in new:
        duplicate = places.get((name_codes[atom], atoms.altloc[atom]))
        if duplicate is not None:
            # A copy much later in the file belongs to another chain that lies in the same place.
            return bool(new[0] == old[-1] + 1 and _are_close(atoms, atom, duplicate))
    if atoms.resname[new[0]] in atoms.resname[old]:
        return True
    is_alternate = (atoms.altloc[new] != "").any() and (atoms.altloc[old] != "").any()
    return bool(
        is_alternate and _are_close(atoms, old[:_ATOMS_COMPARED, None], new[:_ATOMS_COMPARED]).any()
    )


def _unweave(atoms: Atoms, name_codes: IntArray, residue: IntArray, starts: IntArray) -> IntArray:
    """Part residues that share a label and were sorted together by atom: N, N, CA, CA and so on."""
    if not len(starts):
        return residue
    copy = np.zeros(len(atoms), dtype=np.int64)
    seen: dict[tuple[object, ...], int] = {}
    for atom in np.flatnonzero(np.isin(residue, residue[starts])):
        key = (residue[atom], name_codes[atom], atoms.altloc[atom])
        copy[atom] = seen[key] = seen.get(key, -1) + 1
    return residue * (copy.max() + 1) + copy
