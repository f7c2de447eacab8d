"""The standard residues: their heavy atoms, bonds and torsions, for reading and building alike."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

Quadruple: TypeAlias = tuple[str, str, str, str]
#: An atom of a residue (offset 0), of the one before it (−1) or of the one after it (+1).
Site: TypeAlias = tuple[int, str]


@dataclass(frozen=True, eq=False)
class Residue:
    """One standard residue as it stands inside a chain, without hydrogens or terminal atoms.

    Attributes
    ----------
    name, letter : str
        The wwPDB name and the one-letter code.
    polymer : {"protein", "rna", "dna"}
    atoms : tuple of str
        Heavy atoms in wwPDB order. An atom's element is the first letter of its name.
    bonds : tuple of (str, str)
        Every bond within the residue, ring closures included.
    torsions : dict
        The four atoms of each side-chain angle: chi1 to chi4, or a nucleotide's chi.
    symmetric : tuple of str
        The angles of period π, where the names of two equivalent atoms can be swapped.
    """

    name: str
    letter: str
    polymer: str
    atoms: tuple[str, ...]
    bonds: tuple[tuple[str, str], ...]
    torsions: dict[str, Quadruple]
    symmetric: tuple[str, ...] = ()


def _bonds(paths: str) -> tuple[tuple[str, str], ...]:
    return tuple(bond for path in paths.split() for bond in pairwise(path.split("-")))


def _amino_acid(
    name: str, letter: str, atoms: str, axis: str, branches: str = "", symmetric: str = ""
) -> Residue:
    """Define an amino acid whose χ angles are the successive torsions of N-CA-``axis``."""
    path = ["N", "CA", *(axis.split("-") if axis else [])]
    torsions = {
        f"chi{i + 1}": (path[i], path[i + 1], path[i + 2], path[i + 3])
        for i in range(len(path) - 3)
    }
    bonds = _bonds(f"{'-'.join(path)} CA-C-O {branches}")
    names = ("N", "CA", "C", "O", *atoms.split())
    return Residue(name, letter, "protein", names, bonds, torsions, tuple(symmetric.split()))


def _nucleotide(name: str, atoms: str, substituents: str) -> Residue:
    """Define a ribonucleotide, or a deoxyribonucleotide if the name has two letters."""
    is_rna = len(name) == 1
    hydroxyl, hydroxyl_bond = ("O2'", "C2'-O2'") if is_rna else ("", "")
    sugar = f"P OP1 OP2 O5' C5' C4' O4' C3' O3' C2' {hydroxyl} C1'"
    backbone = f"OP1-P-OP2 P-O5'-C5'-C4'-C3'-O3' C4'-O4'-C1'-C2'-C3' {hydroxyl_bond}"
    if atoms.startswith("N9"):
        rings, chi = "C1'-N9-C8-N7-C5-C6-N1-C2-N3-C4-N9 C4-C5", ("O4'", "C1'", "N9", "C4")
    else:
        rings, chi = "C1'-N1-C2-N3-C4-C5-C6-N1", ("O4'", "C1'", "N1", "C2")
    names = tuple(f"{sugar} {atoms}".split())
    bonds = _bonds(f"{backbone} {rings} {substituents}")
    return Residue(name, name[-1], "rna" if is_rna else "dna", names, bonds, {"chi": chi})


_PHENYL = "CD1-CE1-CZ-CE2-CD2-CG"
_INDOLE = "CD1-NE1-CE2-CZ2-CH2-CZ3-CE3-CD2-CG CD2-CE2"
_ADENINE = ("N9 C8 N7 C5 C6 N6 N1 C2 N3 C4", "C6-N6")
_CYTOSINE = ("N1 C2 O2 N3 C4 N4 C5 C6", "C2-O2 C4-N4")
_GUANINE = ("N9 C8 N7 C5 C6 O6 N1 C2 N2 N3 C4", "C6-O6 C2-N2")

RESIDUES: dict[str, Residue] = {
    residue.name: residue
    for residue in (
        _amino_acid("ALA", "A", "CB", "CB"),
        _amino_acid("ARG", "R", "CB CG CD NE CZ NH1 NH2", "CB-CG-CD-NE-CZ", "NH1-CZ-NH2"),
        _amino_acid("ASN", "N", "CB CG OD1 ND2", "CB-CG-OD1", "CG-ND2"),
        _amino_acid("ASP", "D", "CB CG OD1 OD2", "CB-CG-OD1", "CG-OD2", "chi2"),
        _amino_acid("CYS", "C", "CB SG", "CB-SG"),
        _amino_acid("GLN", "Q", "CB CG CD OE1 NE2", "CB-CG-CD-OE1", "CD-NE2"),
        _amino_acid("GLU", "E", "CB CG CD OE1 OE2", "CB-CG-CD-OE1", "CD-OE2", "chi3"),
        _amino_acid("GLY", "G", "", ""),
        _amino_acid("HIS", "H", "CB CG ND1 CD2 CE1 NE2", "CB-CG-ND1", "ND1-CE1-NE2-CD2-CG"),
        _amino_acid("ILE", "I", "CB CG1 CG2 CD1", "CB-CG1-CD1", "CB-CG2"),
        _amino_acid("LEU", "L", "CB CG CD1 CD2", "CB-CG-CD1", "CG-CD2"),
        _amino_acid("LYS", "K", "CB CG CD CE NZ", "CB-CG-CD-CE-NZ"),
        _amino_acid("MET", "M", "CB CG SD CE", "CB-CG-SD-CE"),
        _amino_acid("PHE", "F", "CB CG CD1 CD2 CE1 CE2 CZ", "CB-CG-CD1", _PHENYL, "chi2"),
        _amino_acid("PRO", "P", "CB CG CD", "CB-CG-CD", "CD-N"),
        _amino_acid("SER", "S", "CB OG", "CB-OG"),
        _amino_acid("THR", "T", "CB OG1 CG2", "CB-OG1", "CB-CG2"),
        _amino_acid("TRP", "W", "CB CG CD1 CD2 NE1 CE2 CE3 CZ2 CZ3 CH2", "CB-CG-CD1", _INDOLE),
        _amino_acid(
            "TYR", "Y", "CB CG CD1 CD2 CE1 CE2 CZ OH", "CB-CG-CD1", f"{_PHENYL} CZ-OH", "chi2"
        ),
        _amino_acid("VAL", "V", "CB CG1 CG2", "CB-CG1", "CB-CG2"),
        _nucleotide("A", *_ADENINE),
        _nucleotide("C", *_CYTOSINE),
        _nucleotide("G", *_GUANINE),
        _nucleotide("U", "N1 C2 O2 N3 C4 O4 C5 C6", "C2-O2 C4-O4"),
        _nucleotide("DA", *_ADENINE),
        _nucleotide("DC", *_CYTOSINE),
        _nucleotide("DG", *_GUANINE),
        _nucleotide("DT", "N1 C2 O2 N3 C4 O4 C5 C7 C6", "C2-O2 C4-O4 C5-C7"),
    )
}

_PURINE_RINGS = "N9 C8 N7 C5 C6 N1 C2 N3 C4"
# The double bonds of each side chain or base, in the form that the wwPDB's dictionary of components
# gives them, and the atoms that it calls aromatic.
_UNSATURATED = {
    "ARG": ("CZ-NH2", ""),
    "ASN": ("CG-OD1", ""),
    "ASP": ("CG-OD1", ""),
    "GLN": ("CD-OE1", ""),
    "GLU": ("CD-OE1", ""),
    "HIS": ("CG-CD2 ND1-CE1", "CG ND1 CD2 CE1 NE2"),
    "PHE": ("CG-CD1 CD2-CE2 CE1-CZ", "CG CD1 CD2 CE1 CE2 CZ"),
    "TYR": ("CG-CD1 CD2-CE2 CE1-CZ", "CG CD1 CD2 CE1 CE2 CZ"),
    "TRP": ("CG-CD1 CD2-CE2 CE3-CZ3 CZ2-CH2", "CG CD1 CD2 NE1 CE2 CE3 CZ2 CZ3 CH2"),
    "A": ("C8-N7 C5-C4 C6-N1 C2-N3", _PURINE_RINGS),
    "G": ("C8-N7 C5-C4 C6-O6 C2-N3", "N9 C8 N7 C5 C4"),
    "C": ("C2-O2 N3-C4 C5-C6", ""),
    "U": ("C2-O2 C4-O4 C5-C6", ""),
    "T": ("C2-O2 C4-O4 C5-C6", ""),
}


def bond_type(residue: str, first: str, second: str) -> tuple[int, bool]:
    """The order of a bond in a standard residue, and whether it is aromatic.

    >>> bond_type("PHE", "CD1", "CG"), bond_type("DT", "P", "OP2")
    ((2, True), (1, False))
    """
    kind = residue if RESIDUES[residue].polymer == "protein" else RESIDUES[residue].letter
    double, aromatic = _UNSATURATED.get(kind, ("", ""))
    is_double = {first, second} in map(set, _bonds(f"C-O P-OP1 {double}"))
    return 2 if is_double else 1, {first, second} <= set(aromatic.split())


_NUCLEIC_BACKBONE: dict[str, tuple[Site, Site, Site, Site]] = {
    "alpha": ((-1, "O3'"), (0, "P"), (0, "O5'"), (0, "C5'")),
    "beta": ((0, "P"), (0, "O5'"), (0, "C5'"), (0, "C4'")),
    "gamma": ((0, "O5'"), (0, "C5'"), (0, "C4'"), (0, "C3'")),
    "delta": ((0, "C5'"), (0, "C4'"), (0, "C3'"), (0, "O3'")),
    "epsilon": ((0, "C4'"), (0, "C3'"), (0, "O3'"), (1, "P")),
    "zeta": ((0, "C3'"), (0, "O3'"), (1, "P"), (1, "O5'")),
    "eta": ((-1, "C4'"), (0, "P"), (0, "C4'"), (1, "P")),
    "theta": ((0, "P"), (0, "C4'"), (1, "P"), (1, "C4'")),
}

#: For each polymer, the four atoms of each backbone angle. η and θ are pseudo-torsions.
BACKBONE_TORSIONS: dict[str, dict[str, tuple[Site, Site, Site, Site]]] = {
    "protein": {
        "phi": ((-1, "C"), (0, "N"), (0, "CA"), (0, "C")),
        "psi": ((0, "N"), (0, "CA"), (0, "C"), (1, "N")),
        "omega": ((-1, "CA"), (-1, "C"), (0, "N"), (0, "CA")),
    },
    "rna": _NUCLEIC_BACKBONE,
    "dna": _NUCLEIC_BACKBONE,
}

#: The first atoms of every nucleotide, which one at the 5′ end may lack.
PHOSPHATE = ("P", "OP1", "OP2")

#: The heavy atoms of a nucleotide's phosphate and sugar: all that are not of its base.
NUCLEOTIDE_BACKBONE = frozenset(
    {*PHOSPHATE, "OP3", "O5'", "C5'", "C4'", "O4'", "C3'", "O3'", "C2'", "O2'", "C1'"}
)

_NUCLEIC_MAIN_CHAIN = ("P", "O5'", "C5'", "C4'", "C3'", "O3'")

#: The atoms that carry each polymer's chain, in order. The last binds the next residue's first.
MAIN_CHAIN: dict[str, tuple[str, ...]] = {
    "protein": ("N", "CA", "C"),
    "rna": _NUCLEIC_MAIN_CHAIN,
    "dna": _NUCLEIC_MAIN_CHAIN,
}
