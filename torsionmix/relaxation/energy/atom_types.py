"""The chemical type of each heavy atom, and of the sites that stand for its polar directions."""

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
    "glycine C": [("GLY", "CA")],
    "alpha C": [(_AMINO_ACIDS, "CA")],
    "planar C": [(_AMINO_ACIDS, "C")],
    "side-chain planar C": [("ASN ASP", "CG"), ("GLN GLU", "CD")],
    "guanidine C": [("ARG", "CZ")],
    "cysteine S": [("CYS", "SG")],
    "cysteine C": [("CYS", "CB")],
    "sulfur": [("MET", "SD")],
    "methyl C": [
        ("ALA", "CB"),
        ("ILE THR VAL", "CG2"),
        ("VAL", "CG1"),
        ("ILE LEU", "CD1 CD2"),
        ("MET", "CE"),
    ],
    "aliphatic C": [("ILE LEU MET VAL", "CB CG CG1"), ("PHE TRP TYR", "CB")],
    "aromatic C": [("PHE TRP TYR", "CG CD1 CD2 CE1 CE2 CE3 CZ CZ2 CZ3 CH2")],
    "imidazole C": [("HIS", "CG CD2 CE1")],
    "charged-residue C": [("ARG ASP GLU LYS", "CB CG CD CE")],
    "proline C": [("PRO", "CB CG CD")],
    "other C": [("ASN GLN HIS SER THR", "CB CG"), ("DT", "C7")],
    "amide N": [("ASN", "ND2"), ("GLN", "NE2")],
    "amide O": [("ASN", "OD1"), ("GLN", "OE1")],
    "planar NH": [("TRP", "NE1"), ("ARG", "NE")],
    "imidazole N": [("HIS", "ND1 NE2")],
    "charged N": [("ARG", "NH1 NH2")],
    "ammonium N": [("LYS", "NZ")],
    "carboxyl O": [("ASP", "OD1 OD2"), ("GLU", "OE1 OE2"), (_AMINO_ACIDS, "OXT")],
    "hydroxyl O": [("SER", "OG"), ("THR", "OG1")],
    "phenol O": [("TYR", "OH")],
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
    # Metal ions and unusual elements.
    "inert": [],
}
#: The type of the one site of an atom that has two bonds.
ONE_SITE = {
    "peptide N": "peptide H",
    "planar NH": "polar H",
    "imidazole N": "imidazole site",
    "base NH": "base H",
    "base N": "lone pair",
}
#: The type of the two sites of an atom that has one bond. They lie in the plane of its group.
TWO_SITES = {
    "amide N": "polar H",
    "charged N": "charged H",
    "base NH2": "base H",
    "amide O": "lone pair",
    "carboxyl O": "lone pair",
    "base O": "lone pair",
}
SITE_TYPES = tuple(dict.fromkeys([*ONE_SITE.values(), *TWO_SITES.values()]))
TYPES = (*_MEMBERS, *SITE_TYPES)

_BY_NAME = {
    (residue, atom): name
    for name, members in reversed(_MEMBERS.items())
    for residues, atoms in members
    for residue in residues.split()
    for atom in atoms.split()
}
# For the atoms of ligands, and those by which a modified residue differs from its parent.
_BY_ELEMENT = {"C": "other C", "N": "imidazole N", "O": "hydroxyl O", "P": "phosphorus"}
_BY_ELEMENT |= {"S": "sulfur", "SE": "sulfur"}


def among(*names: str) -> BoolArray:
    """Mark these among the `TYPES`."""
    return np.isin(TYPES, names)


IS_POLAR_HYDROGEN = among("peptide H", "polar H", "charged H", "base H")
#: Donors whose hydrogen can turn or change its place, and so has no point of its own.
IS_LOOSE_DONOR = among("hydroxyl O", "phenol O", "ribose OH", "ammonium N", "imidazole N")
#: The points from which a hydrogen bond starts.
IS_DONOR = IS_POLAR_HYDROGEN | IS_LOOSE_DONOR
IS_ACCEPTOR = among("peptide O", "amide O", "carboxyl O", "phosphate O", "base N", "base O")
IS_ACCEPTOR |= IS_LOOSE_DONOR & ~among("ammonium N")
#: The heavy atoms that give or take hydrogen bonds.
IS_POLAR = among("peptide N", "amide N", "planar NH", "charged N", "base NH", "base NH2")
IS_POLAR |= IS_LOOSE_DONOR | IS_ACCEPTOR
IS_BASE = among("base C", "base NH", "base N", "base NH2", "base O", "base H")
IS_STACKING = among("base C")
IS_HYDROPHOBIC = among("aliphatic C", "methyl C", "aromatic C", "sulfur")
IS_HYDROPHOBIC |= among("cysteine C", "cysteine S")

_PROTEIN_BACKBONE = ("N", "CA", "C", "O", "OXT")


def named_types(topology: MoleculeTopology) -> list[str]:
    """The type of each atom that its standard parent residue has too, and "" for any other."""
    atoms = topology.atoms
    parents = topology.per_atom(topology.residues["parent"].to_numpy(dtype=str), outside="")
    labels = parents.tolist(), atoms["standard_name"].tolist(), atoms["element"].tolist()
    return [
        _BY_NAME.get((parent, name), "") if name[:1] == element.upper() else ""
        for parent, name, element in zip(*labels, strict=True)
    ]


def atom_types(topology: MoleculeTopology) -> IntArray:
    """Each atom's position in `TYPES`, shape (n_atoms,)."""
    index = {name: i for i, name in enumerate(TYPES)}
    labels = zip(named_types(topology), topology.atoms["element"].tolist(), strict=True)
    names = [name or _BY_ELEMENT.get(element.upper(), "inert") for name, element in labels]
    types = np.array([index[name] for name in names], dtype=np.int64)
    n_bonds = np.bincount(topology.bonds.ravel(), minlength=len(types))
    types[(types == index["peptide N"]) & (n_bonds == 1)] = index["ammonium N"]
    return types


def backbone_positions(topology: MoleculeTopology) -> IntArray:
    """Numbers that differ by at most 1 only for backbone atoms of one residue, or of two bonded."""
    names = topology.atoms["standard_name"]
    is_backbone = names.isin([*_PROTEIN_BACKBONE, *NUCLEOTIDE_BACKBONE]) & (topology.row >= 0)
    is_break = np.diff(topology.residues["segment"].to_numpy(), prepend=0) != 0
    positions = topology.per_atom(np.arange(len(is_break)) + np.cumsum(is_break), outside=0)
    return np.where(is_backbone, positions, -2 * (1 + np.arange(len(names))))
