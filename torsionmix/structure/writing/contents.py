"""All that a file says of an ensemble apart from its coordinates, in no particular format."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import first_few
from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.connectivity import bond_lengths, tabled_bonds
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.writing.linkage import Link, find_links, measure_bonds
from torsionmix.structure.writing.polymer_chains import PolymerChain, find_polymer_chains
from torsionmix.structure.writing.residue_list import ListedResidue, identify_atoms, list_residues

# A message names this many chain ids.
_IDS_LISTED = 6


class AtomRecord(NamedTuple):
    """One atom's labels, in plain Python values."""

    chain: str
    resseq: int
    icode: str
    resname: str
    name: str
    element: str
    hetero: bool
    occupancy: float
    bfactor: float
    charge: int


def residue_starts(atoms: pd.DataFrame) -> BoolArray:
    """Which atoms are the first of a residue."""
    labels = atoms[["chain", "resseq", "icode", "resname"]]
    return (labels != labels.shift()).any(axis=1).to_numpy(copy=True)


def atom_records(atoms: pd.DataFrame) -> list[AtomRecord]:
    """The records of an ensemble's atoms."""
    optional = atoms.reindex(columns=["occupancy", "bfactor", "charge"]).astype(float)
    columns = atoms.assign(
        element=atoms["element"].str.upper(),
        occupancy=optional["occupancy"].fillna(1.0),
        bfactor=optional["bfactor"].fillna(0.0),
        charge=optional["charge"].fillna(0).round().astype(int),
    )
    return list(map(AtomRecord, *(columns[field].tolist() for field in AtomRecord._fields)))


@dataclass(frozen=True)
class Contents:
    """The atoms, residues, molecules and links that all the models of an ensemble share.

    Attributes
    ----------
    records : list of AtomRecord
    residues : list of ListedResidue
    residue_index : ndarray of shape (n_atoms,)
    polymers : list of PolymerChain
    bonds : ndarray of shape (n_bonds, 2)
        All covalent bonds.
    links : list of Link
    chemistry : Chemistry
    new_ids : dict
        The ids that molecules took in place of each one that they shared. The records and residues
        have the new ones.
    """

    records: list[AtomRecord]
    residues: list[ListedResidue]
    residue_index: IntArray
    polymers: list[PolymerChain]
    bonds: IntArray
    links: list[Link]
    chemistry: Chemistry
    new_ids: dict[str, list[str]]

    @cached_property
    def modified(self) -> list[ListedResidue]:
        """The residues of polymers that derive from a standard one."""
        return [r for r in self.residues if r.polymer and r.parent and not r.is_standard]

    @cached_property
    def sequences(self) -> dict[str, tuple[str, ...]]:
        """The full sequence of each chain id, with those of its pieces end to end."""
        sequences: dict[str, list[str]] = {}
        for polymer in self.polymers:
            sequences.setdefault(polymer.id, []).extend(polymer.sequence)
        return {chain: tuple(names) for chain, names in sequences.items()}

    def link_lengths(self, model: FloatArray) -> list[float]:
        """The length of each link in one model."""
        pairs = np.array([(link.first, link.second) for link in self.links], dtype=np.int64)
        return bond_lengths(model, pairs.reshape(-1, 2)).tolist()

    def describe_new_ids(self) -> str:
        """Tell the user of the chain ids that were changed; "" if none was."""
        changes = [
            f"the molecules of chain {chain_label(old)} are now chains "
            f"{first_few(new, _IDS_LISTED)}"
            for old, new in self.new_ids.items()
        ]
        return f"each molecule needs its own id, so {'; '.join(changes)}" if changes else ""


def find_contents(
    atoms: pd.DataFrame, coords: FloatArray, chemistry: Chemistry | None, *, long_ids: bool = False
) -> Contents:
    """Describe an ensemble's atoms. What is not given is derived from (m, n, 3) ``coords``.

    ``long_ids`` allows new chain ids of several characters, which the PDB format cannot hold.
    """
    chemistry = (chemistry or Chemistry()).for_atoms(atoms["name"].tolist())
    starts = residue_starts(atoms)
    starts[list(chemistry.starts)] = True
    index = np.cumsum(starts) - 1
    identities = identify_atoms(atoms, index)
    bonds = measure_bonds(identities, coords) if chemistry.bonds is None else chemistry.bonds
    bonds = np.vstack([bonds, tabled_bonds(identities)])
    residues = list_residues(atoms, identities, bonds, chemistry.parents)
    polymers = find_polymer_chains(residues, chemistry, long_ids=long_ids)
    if new_ids := _take_new_ids(residues, polymers):
        atoms = atoms.assign(chain=np.array([residue.chain for residue in residues])[index])
    chemistry = chemistry.for_chains(
        {residue.chain: [residue.chain] for residue in residues} | new_ids
    )
    links = find_links(identities, residues, bonds, coords)
    records = atom_records(atoms)
    return Contents(records, residues, index, polymers, bonds, links, chemistry, new_ids)


def _take_new_ids(
    residues: list[ListedResidue], polymers: list[PolymerChain]
) -> dict[str, list[str]]:
    """Relabel residues in place. A ligand goes with the polymer of its chain that it follows."""
    ids: dict[str, list[str]] = {}
    for polymer in polymers:
        ids.setdefault(polymer.residues[0].chain, []).append(polymer.id)
    changed = {old: list(dict.fromkeys(new)) for old, new in ids.items() if set(new) != {old}}
    begun = {polymer.residues[0].start: polymer.id for polymer in polymers}
    latest = {old: new[0] for old, new in changed.items()}
    for residue in residues:
        if residue.chain in changed:
            latest[residue.chain] = begun.get(residue.start, latest[residue.chain])
            residue.chain = latest[residue.chain]
    return changed
