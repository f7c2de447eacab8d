"""Hand models to Biopython without going through a file."""

import numpy as np
import pandas as pd
from Bio.PDB.Atom import Atom
from Bio.PDB.Chain import Chain
from Bio.PDB.Model import Model
from Bio.PDB.Residue import Residue
from Bio.PDB.Structure import Structure

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure.writing.contents import AtomRecord, atom_records, residue_starts
from torsionmix.structure.writing.pdb import padded_name


def to_structure(atoms: pd.DataFrame, coords: FloatArray) -> Structure:
    """The structure that Biopython's parsers would make of these models."""
    structure = Structure("torsionmix")
    records, starts = atom_records(atoms), residue_starts(atoms)
    for index, positions in enumerate(coords):
        model = Model(index, index + 1)
        structure.add(model)
        _fill(model, records, starts, positions.astype(np.float32))
    return structure


def _fill(
    model: Model, records: list[AtomRecord], starts: BoolArray, positions: FloatArray
) -> None:
    for serial, (atom, position) in enumerate(zip(records, positions, strict=True), start=1):
        if starts[serial - 1]:
            residue = _new_residue(model, atom)
        name, element = padded_name(atom), atom.element or None
        residue.add(
            Atom(atom.name, position, atom.bfactor, atom.occupancy, " ", name, serial, element)
        )


def _new_residue(model: Model, atom: AtomRecord) -> Residue:
    chain = atom.chain or " "
    if chain not in model:
        model.add(Chain(chain))
    flag = ("W" if atom.resname in ("HOH", "WAT") else f"H_{atom.resname}") if atom.hetero else " "
    residue = Residue((flag, atom.resseq, atom.icode or " "), atom.resname, "    ")
    if residue.id in model[chain]:
        raise InputError(
            f"chain {atom.chain!r} has two residues numbered {atom.resseq}{atom.icode}, which "
            "Biopython cannot hold; give one another chain id in the ensemble's atoms"
        )
    model[chain].add(residue)
    return residue
