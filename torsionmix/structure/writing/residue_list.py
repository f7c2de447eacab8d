"""Group an ensemble's atoms into residues, and tell polymers from ligands and solvent."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from torsionmix._types import IntArray
from torsionmix.structure.residue_names import (
    EITHER_SUGAR,
    UNKNOWN,
    identify_atom,
    listed_amino_acid,
    listed_base,
    standard_residue,
)
from torsionmix.structure.residues import RESIDUES

#: Groups that close the first or the last residue of a peptide.
N_CAPS = ("ACE", "FOR")
C_CAPS = ("NME", "NMA", "NH2", "NHE")
_POLYMER_OF = {name: residue.polymer for name, residue in RESIDUES.items()}
_POLYMER_OF |= {name: polymer for polymer, name in UNKNOWN.items()}
# The first and the last main-chain atom of each kind of residue.
_HEADS = ("N", "P")
_TAILS = ("C", "O3'")


@dataclass
class ListedResidue:
    """One residue of an ensemble, which has the atoms from ``start`` up to ``stop``.

    Attributes
    ----------
    parent : str
        The standard residue that it is or derives from, or "".
    is_standard : bool
        Whether its name is a standard residue's, in the wwPDB's spelling or a force field's.
    follows : bool
        Whether the main chain runs on into it from the residue listed before.
    closes_ring : bool
        Whether the main chain runs from it back into an earlier residue, as in a cyclic peptide.
    polymer : {"protein", "rna", "dna", ""}
        "" for a ligand, an ion or water.
    """

    chain: str
    resseq: int
    icode: str
    name: str
    hetero: bool
    start: int
    stop: int
    atom_names: frozenset[str]
    parent: str
    is_standard: bool
    follows: bool = False
    closes_ring: bool = False
    polymer: str = ""


def identify_atoms(atoms: pd.DataFrame, residue: IntArray) -> pd.DataFrame:
    """The table that `connectivity` works on, given each atom's residue index."""
    resnames, names, elements = (atoms[name].tolist() for name in ("resname", "name", "element"))
    standard_names, elements = zip(*map(identify_atom, resnames, names, elements), strict=True)
    standard = {name: standard_residue(name) for name in set(resnames)}
    columns = {"standard_name": standard_names, "element": elements, "residue": residue}
    return pd.DataFrame(columns).assign(
        standard=[standard[name] for name in resnames],
        built=False,
        resname=resnames,
        altloc="",
        occupancy=atoms["occupancy"].to_numpy(dtype=float) if "occupancy" in atoms else 1.0,
    )


def list_residues(
    atoms: pd.DataFrame, identities: pd.DataFrame, bonds: IntArray, parents: Mapping[str, str]
) -> list[ListedResidue]:
    """Describe each residue, given the table of `identify_atoms` and the bonds."""
    names, index = identities["standard_name"].tolist(), identities["residue"].to_numpy()
    starts = np.flatnonzero(np.diff(index, prepend=-1)).tolist()
    labels = atoms[["chain", "resseq", "icode", "resname", "hetero"]].iloc[starts]
    residues = []
    for (chain, resseq, icode, name, hetero), (start, stop) in zip(
        labels.to_numpy(dtype=object).tolist(), pairwise([*starts, len(atoms)]), strict=True
    ):
        own = frozenset(names[start:stop])
        is_standard = bool(standard_residue(name)) and name not in parents
        parent = _parent(name, own, parents)
        residues.append(
            ListedResidue(chain, resseq, icode, name, hetero, start, stop, own, parent, is_standard)
        )
    bonds = np.sort(bonds)
    for tail, head in bonds[np.diff(index[bonds])[:, 0] == 1].tolist():
        before, after = residues[index[tail]], residues[index[head]]
        # A cap or a modified residue may have another name for its own end of the bond.
        is_tail = names[tail] in _TAILS and "OXT" not in before.atom_names
        is_head = names[head] in _HEADS
        is_backbone = (is_tail and (is_head or not after.is_standard)) or (
            is_head and not before.is_standard
        )
        after.follows |= is_backbone and before.chain == after.chain
    for head, tail in bonds[np.diff(index[bonds])[:, 0] > 1].tolist():
        residues[index[tail]].closes_ring |= names[head] in _HEADS and names[tail] in _TAILS
    _mark_polymers(residues, parents)
    return residues


def parent_of(name: str, parents: Mapping[str, str]) -> str:
    """The standard residue that a name stands for or derives from, or "" if none is known."""
    if name in parents:
        return parents[name] if parents[name] in RESIDUES else ""
    parent = standard_residue(name) or listed_amino_acid(name, {}) or listed_base(name, {})
    return standard_residue(parent)


def polymer_of(name: str, parents: Mapping[str, str]) -> str:
    """The kind of polymer that a residue's name belongs to, or "" if the name does not tell."""
    return _POLYMER_OF.get(parent_of(name, parents) or parents.get(name, name), "")


def _parent(name: str, atom_names: frozenset[str], parents: Mapping[str, str]) -> str:
    parent = parent_of(name, parents)
    if name in EITHER_SUGAR and "C2'" in atom_names and "O2'" not in atom_names:
        return f"D{parent}"
    return parent


def _polymer_by_atoms(residue: ListedResidue) -> str:
    if residue.atom_names >= {"N", "CA", "C"}:
        return "protein"
    if residue.atom_names >= {"C5'", "C4'", "C3'"}:
        return "rna" if "O2'" in residue.atom_names else "dna"
    return ""


def _mark_polymers(residues: list[ListedResidue], parents: Mapping[str, str]) -> None:
    """Set ``polymer``: first where a residue shows it by itself, then along the main chain."""
    for residue, after in zip(residues, [*residues[1:], None], strict=True):
        by_name = _POLYMER_OF.get(residue.parent) or polymer_of(residue.name, parents)
        by_atoms = _polymer_by_atoms(residue)
        is_linked = residue.follows or (after is not None and after.follows)
        # An ion can share its name with a nucleotide, as I, U and RU do.
        is_ion = residue.atom_names == {residue.name}
        is_plain = not residue.hetero and (residue.is_standard or residue.name in _POLYMER_OF)
        is_declared = residue.name in parents and "OXT" not in residue.atom_names
        if (is_plain and not is_ion) or (by_atoms and (is_linked or is_declared)):
            residue.polymer = by_name or by_atoms
        elif not residue.hetero and by_name and residue.atom_names & {"CA", "C4'"}:
            residue.polymer = by_name
    pairs = list(pairwise(residues))
    for before, after in pairs:
        if after.follows and not after.polymer:
            after.polymer = before.polymer
    for before, after in reversed(pairs):
        if after.follows and not before.polymer:
            before.polymer = after.polymer
