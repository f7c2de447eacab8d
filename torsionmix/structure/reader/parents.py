"""Name the standard residue that a modified one derives from."""

from Bio.Data.PDBData import nucleic_letters_3to1_extended, protein_letters_3to1_extended

from torsionmix.structure.reader.aliases import D_AMINO_ACIDS, standard_residue
from torsionmix.structure.reader.bonds import bonded_atoms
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
    for name in (declared.get(resname, ""), resname.upper()):
        parent = standard_residue(name) if name != resname.upper() else ""
        parent = parent if parent in _AMINO_ACIDS.values() else _LISTED_AMINO_ACIDS.get(name)
        if parent:
            return parent
    return ""


def listed_base(resname: str, declared: dict[str, str]) -> str:
    """The letter of the base that the file declares, or else that is on record, or ""."""
    return _LISTED_BASES.get(declared.get(resname, "")) or _LISTED_BASES.get(resname.upper(), "")


def amino_acid_parent(conformer: Conformer, residue: int, declared: dict[str, str]) -> str:
    """The listed parent, or else the largest amino acid whose atoms and bonds are all there."""
    listed = listed_amino_acid(conformer.atoms.resname[conformer.starts[residue]], declared)
    if listed:
        return listed
    bonds = _named_bonds(conformer, residue)
    side_chain = {name for bond in bonds for name in bond} - {"N", "CA", "C", "O", "OXT"}
    for candidate in sorted(_AMINO_ACIDS.values(), key=lambda name: -len(RESIDUES[name].bonds)):
        definition = RESIDUES[candidate]
        # Nearly every amino acid contains alanine and glycine, so those must match exactly.
        is_telling = definition.torsions or side_chain <= set(definition.atoms)
        if is_telling and bonds >= set(definition.bonds) - {("C", "O")}:
            return candidate
    return UNKNOWN["protein"]


def nucleotide_parent(
    conformer: Conformer, residue: int, declared: dict[str, str]
) -> tuple[str, str]:
    """The parent and the polymer. What no list tells is read from the base and the sugar."""
    resname = conformer.atoms.resname[conformer.starts[residue]]
    bonds = _named_bonds(conformer, residue)
    stated = declared.get(resname, resname)
    on_c2 = {second for first, second in bonds if first == "C2'"}
    if stated in ("DA", "DC", "DG", "DT", "DU", "DI", "DN"):
        polymer = "dna"
    else:
        polymer = "dna" if on_c2 == {"C1'", "C3'"} and stated not in ("U", "N") else "rna"
    letter = listed_base(resname, declared) or _base_from_bonds(bonds)
    return _NUCLEOTIDES[polymer].get(letter, UNKNOWN[polymer]), polymer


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
