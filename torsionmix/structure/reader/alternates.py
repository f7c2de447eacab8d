"""Choose among alternate locations: one conformer for each residue, by occupancy."""

from dataclasses import replace
from math import dist
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reader.atoms import Atoms
from torsionmix.structure.residues import MAIN_CHAIN

_CHAINS = (MAIN_CHAIN["protein"], MAIN_CHAIN["rna"])
_MAIN_CHAIN_ATOMS = frozenset({"O"}.union(*_CHAINS))
_HEADS, _TAILS = ({chain[end] for chain in _CHAINS} for end in (0, -1))
_LONGEST_LINK = 2.0


class _Atom(NamedTuple):
    place: int
    name: str
    altloc: str
    resname: str
    occupancy: float
    is_heavy: bool
    position: list[float]


def choose_alternates(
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
