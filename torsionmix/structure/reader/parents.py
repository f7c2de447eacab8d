"""Name the standard residue that a modified one derives from."""

import numpy as np
from Bio.Data.PDBData import nucleic_letters_3to1_extended, protein_letters_3to1_extended
from numpy.typing import NDArray

from torsionmix._types import BoolArray
from torsionmix.structure.reader.aliases import D_AMINO_ACIDS, EITHER_SUGAR
from torsionmix.structure.reader.bonds import bonded_atoms
from torsionmix.structure.reader.chains import Rows
from torsionmix.structure.reader.conformers import Conformer
from torsionmix.structure.residues import RESIDUES

#: The parent of a residue that resembles no standard one, for each polymer.
UNKNOWN = {"protein": "UNK", "rna": "N", "dna": "DN"}

_AMINO_ACIDS = {r.letter: name for name, r in RESIDUES.items() if r.polymer == "protein"}
_LISTED_AMINO_ACIDS = (
    {name: _AMINO_ACIDS.get(letter, "") for name, letter in protein_letters_3to1_extended.items()}
    | D_AMINO_ACIDS
    | {"SEC": "CYS", "PYL": "LYS", "ASX": "ASP", "GLX": "GLU", "UNK": "UNK"}
)
_LISTED_BASES = {name.strip(): letter for name, letter in nucleic_letters_3to1_extended.items()}
_LISTED_BASES |= {"I": "G", "DI": "G", "DU": "U", "N": "N", "DN": "N"}
_NUCLEOTIDES = {
    "rna": {"A": "A", "C": "C", "G": "G", "U": "U", "T": "U"},
    "dna": {"A": "DA", "C": "DC", "G": "DG", "U": "DT", "T": "DT"},
}


def listed_amino_acid(resname: str, declared: dict[str, str]) -> str:
    """The parent that the file declares, or else that is on record for the name, or ""."""
    stated = _LISTED_AMINO_ACIDS.get(declared.get(resname, ""))
    return stated or _LISTED_AMINO_ACIDS.get(resname.upper(), "")


def listed_base(resname: str, declared: dict[str, str]) -> str:
    """The letter of the base that the file declares, or else that is on record, or ""."""
    return _LISTED_BASES.get(declared.get(resname, "")) or _LISTED_BASES.get(resname.upper(), "")


def name_parents(
    conformer: Conformer, rows: Rows, declared: dict[str, str]
) -> tuple[NDArray[np.str_], NDArray[np.str_], list[str]]:
    """Each row's parent and polymer, and a note on every parent that no list gave."""
    parents = conformer.standard[rows.residues]
    resnames = conformer.atoms.resname[conformer.starts[rows.residues]]
    polymers = np.full(len(parents), "protein")
    if not rows.is_protein.all():
        is_dna = _find_dna(conformer, rows, resnames)
        polymers = np.where(rows.is_protein, polymers, np.where(is_dna, "dna", "rna"))
        unmarked = (polymers == "dna") & np.isin(parents, ("A", "C", "G"))
        parents[unmarked] = np.strings.add("D", parents[unmarked])
    notes = []
    for row in np.flatnonzero(parents == ""):
        resname, residue, polymer = resnames[row], rows.residues[row], polymers[row]
        if polymer == "protein":
            listed = listed_amino_acid(resname, declared)
            parent = listed or _amino_acid_from_bonds(_named_bonds(conformer, residue))
        else:
            listed = listed_base(resname, declared)
            letter = listed or _base_from_bonds(_named_bonds(conformer, residue))
            parent = _NUCLEOTIDES[polymer].get(letter, "")
        parents[row] = parent or UNKNOWN[polymer]
        if parent and not listed:
            name = resname or "a residue without a name"
            notes.append(f"{name} has no parent on record; its atoms suggest {parent}")
    return parents, polymers, notes


def _find_dna(conformer: Conformer, rows: Rows, resnames: NDArray[np.str_]) -> BoolArray:
    """Tell DNA from RNA by the name, else by the sugar, else by the rest of the run."""
    standard = conformer.standard[rows.residues]
    c2, o2 = (conformer.find(name)[rows.residues] for name in ("C2'", "O2'"))
    has_c2, has_o2 = c2 >= 0, o2 >= 0
    is_ambiguous = np.isin(resnames, list(EITHER_SUGAR))
    is_dna = np.isin(standard, list(_NUCLEOTIDES["dna"].values()))
    is_rna = ~is_dna & (has_o2 | ((standard != "") & ~is_ambiguous))
    for row in np.flatnonzero((standard == "") & has_c2 & ~has_o2 & ~rows.is_protein):
        on_c2 = bonded_atoms(conformer, c2[row])
        is_rna[row] = "O" in conformer.elements[on_c2]
        is_dna[row] = len(on_c2) == 2
    # What is left has lost its O2', never had one, or has fluorine there.
    lacks_o2 = is_ambiguous & has_c2 & ~has_o2
    run = np.cumsum(rows.begins) - 1
    n_dna, n_rna, n_lacking = (np.bincount(run, marks)[run] for marks in (is_dna, is_rna, lacks_o2))
    in_dna = (n_dna > n_rna) | ((n_rna == 0) & (n_lacking > 0)) | (lacks_o2 & (n_dna > 0))
    return is_dna | (~is_rna & in_dna)


def _amino_acid_from_bonds(bonds: set[tuple[str, str]]) -> str:
    """The largest amino acid whose atoms and bonds are all there, or ""."""
    atoms = {name for bond in bonds for name in bond} - {"OXT"}
    for name in sorted(_AMINO_ACIDS.values(), key=lambda name: -len(RESIDUES[name].bonds)):
        residue = RESIDUES[name]
        # Nearly every amino acid contains alanine and glycine, so those must match exactly.
        is_telling = residue.torsions or atoms <= set(residue.atoms)
        if is_telling and bonds >= set(residue.bonds) - {("C", "O")}:
            return name
    return ""


def _base_from_bonds(bonds: set[tuple[str, str]]) -> str:
    is_purine = {("C4", "N9"), ("C4", "C9")} & bonds
    carbon, amino, keto = ("C6", "A", "G") if is_purine else ("C4", "C", "U")
    outside = {second[0] for first, second in bonds if first == carbon and second[1:] == carbon[1]}
    return amino if "N" in outside else keto if outside & {"O", "S"} else ""


def _named_bonds(conformer: Conformer, residue: int) -> set[tuple[str, str]]:
    """Every bond of the residue, in both directions."""
    names = conformer.names
    return {
        (str(names[atom]), str(names[other]))
        for atom in conformer.heavy_atoms(residue)
        for other in bonded_atoms(conformer, atom)
    }
