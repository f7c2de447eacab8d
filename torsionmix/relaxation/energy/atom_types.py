"""The chemical type of each heavy atom, and the neighbours that give it a direction."""

import numpy as np

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import NUCLEOTIDE_BACKBONE

_PURINES, _PYRIMIDINES = "A G DA DG", "C U DC DT"
_NUCLEOTIDES = f"{_PURINES} {_PYRIMIDINES}"
_AMINO_ACIDS = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL"

# Each type's atoms, as (residues, atom names). The first type that lists an atom takes it.
_MEMBERS: dict[str, list[tuple[str, str]]] = {
    "tertiary N": [("PRO", "N"), (_PURINES, "N9"), (_PYRIMIDINES, "N1")],
    "peptide N": [(_AMINO_ACIDS, "N")],
    "peptide O": [(_AMINO_ACIDS, "O")],
    "alpha C": [(_AMINO_ACIDS, "CA")],
    "planar C": [(_AMINO_ACIDS, "C"), ("ASN ASP", "CG"), ("GLN GLU", "CD"), ("ARG", "CZ")],
    "sulfur": [("CYS", "SG"), ("MET", "SD")],
    "aliphatic C": [("ALA CYS ILE LEU MET VAL", "CB CG CG1 CG2 CD1 CD2 CE"), ("PHE TRP TYR", "CB")],
    "aromatic C": [("PHE TRP TYR", "CG CD1 CD2 CE1 CE2 CE3 CZ CZ2 CZ3 CH2")],
    "imidazole C": [("HIS", "CG CD2 CE1")],
    "charged-residue C": [("ARG ASP GLU LYS", "CB CG CD CE")],
    "other C": [("ASN GLN HIS PRO SER THR", "CB CG CG2 CD"), ("DT", "C7")],
    "amide N": [("ASN", "ND2"), ("GLN", "NE2")],
    "amide O": [("ASN", "OD1"), ("GLN", "OE1")],
    "planar NH": [("TRP", "NE1"), ("ARG", "NE")],
    "imidazole N": [("HIS", "ND1 NE2")],
    "charged N": [("ARG", "NH1 NH2"), ("LYS", "NZ")],
    "carboxyl O": [("ASP", "OD1 OD2"), ("GLU", "OE1 OE2"), (_AMINO_ACIDS, "OXT")],
    "hydroxyl O": [("SER", "OG"), ("THR", "OG1"), ("TYR", "OH")],
    "phosphorus": [(_NUCLEOTIDES, "P")],
    "phosphate O": [(_NUCLEOTIDES, "OP1 OP2 OP3")],
    "ether O": [(_NUCLEOTIDES, "O3' O4' O5'")],
    "ribose OH": [(_NUCLEOTIDES, "O2'")],
    "sugar C": [(_NUCLEOTIDES, "C1' C2' C3' C4' C5'")],
    "base C": [(_NUCLEOTIDES, "C2 C4 C5 C6 C8")],
    "base NH": [("G DG", "N1"), ("U DT", "N3")],
    "base N": [(_NUCLEOTIDES, "N1 N3 N7")],
    "base NH2": [(_NUCLEOTIDES, "N2 N4 N6")],
    "base O": [(_NUCLEOTIDES, "O2 O4 O6")],
    # Metal ions and unusual elements only take up room.
    "inert": [],
}
TYPES = tuple(_MEMBERS)
_BY_NAME = {
    (residue, atom): name
    for name, members in reversed(_MEMBERS.items())
    for residues, atoms in members
    for residue in residues.split()
    for atom in atoms.split()
}
#: For the atoms of ligands, and those by which a modified residue differs from its parent.
_BY_ELEMENT = {"C": "other C", "N": "imidazole N", "O": "hydroxyl O", "P": "phosphorus"}
_BY_ELEMENT |= {"S": "sulfur", "SE": "sulfur"}


def _among(*names: str) -> BoolArray:
    return np.isin(TYPES, names)


_AMPHOTERIC = "imidazole N", "hydroxyl O", "ribose OH"
#: Each of these marks some of `TYPES`.
IS_DONOR = _among("peptide N", "amide N", "planar NH", "charged N", "base NH", "base NH2")
IS_DONOR |= _among(*_AMPHOTERIC)
IS_ACCEPTOR = _among("peptide O", "amide O", "carboxyl O", "phosphate O", "base N", "base O")
IS_ACCEPTOR |= _among(*_AMPHOTERIC)
IS_BASE = _among("base C", "base NH", "base N", "base NH2", "base O")
IS_STACKING = _among("base C")
IS_HYDROPHOBIC = _among("aliphatic C", "aromatic C", "sulfur")

_PROTEIN_BACKBONE = ("N", "CA", "C", "O", "OXT")


def atom_types(topology: MoleculeTopology) -> IntArray:
    """Each atom's position in `TYPES`, shape (n_atoms,)."""
    atoms = topology.atoms
    parents = topology.per_atom(topology.residues["parent"].to_numpy(dtype=str), outside="")
    names = [
        (name[:1] == element and _BY_NAME.get((parent, name))) or _BY_ELEMENT.get(element, "inert")
        for parent, name, element in zip(
            parents.tolist(), atoms["standard_name"], atoms["element"].str.upper(), strict=True
        )
    ]
    return np.array([TYPES.index(name) for name in names], dtype=np.int64)


def is_backbone(topology: MoleculeTopology) -> BoolArray:
    """Mark the atoms of the peptide backbone, and of sugars and phosphates."""
    names = topology.atoms["standard_name"]
    marked = names.isin(_PROTEIN_BACKBONE) | names.isin(NUCLEOTIDE_BACKBONE)
    return marked.to_numpy(dtype=bool) & (topology.row >= 0)


def chain_positions(topology: MoleculeTopology) -> IntArray:
    """Number each atom's residue, so that only bonded residues get consecutive numbers."""
    is_break = np.diff(topology.residues["segment"].to_numpy(), prepend=0) != 0
    positions = np.arange(len(is_break)) + np.cumsum(is_break)
    return topology.per_atom(positions, outside=-2)


def flanking_atoms(topology: MoleculeTopology, types: IntArray) -> IntArray:
    """The two bonded atoms that fix the direction of each polar or stacking atom; (n_atoms, 2).

    A polar atom points away from their midpoint, as the hydrogen of an NH does, and names its
    neighbour twice if it has only one. A stacking atom points along the normal of the three.
    Atoms without a direction have −1.
    """
    ends = np.vstack([topology.bonds, topology.bonds[:, ::-1]])
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    n_bonds = np.bincount(ends[:, 0], minlength=len(types))
    first = np.cumsum(n_bonds) - n_bonds
    is_polar = (IS_DONOR | IS_ACCEPTOR)[types] & (n_bonds >= 1) & (n_bonds <= 2)
    directed = np.flatnonzero(is_polar | (IS_STACKING[types] & (n_bonds >= 2)))
    flanks = np.full((len(types), 2), -1, dtype=np.int64)
    flanks[directed, 0] = ends[first[directed], 1]
    flanks[directed, 1] = ends[first[directed] + (n_bonds[directed] > 1), 1]
    return flanks
