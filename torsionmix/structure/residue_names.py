"""The other names of standard residues and atoms: force fields, Rosetta and old PDB files."""

from functools import lru_cache

from Bio.Data.IUPACData import atom_weights
from Bio.Data.PDBData import nucleic_letters_3to1_extended, protein_letters_3to1_extended

from torsionmix.structure.residues import RESIDUES

WATERS = frozenset(
    {"HOH", "DOD", "WAT", "H2O", "SOL", "TIP", "TIP3", "TIP4", "TIP5", "TP3", "SPC", "T3P", "T4P"}
)

# Protonation states and disulfides in AMBER, CHARMM, GROMOS, OPLS, Rosetta and PDB2PQR.
_STATES = {
    "ARG": "ARN ARGN AR0",
    "ASN": "ASN1",
    "ASP": "ASH ASPH ASPP AS4",
    "CYS": "CYX CYM CYN CYD CYZ CYS1 CYS2 CYSH",
    "GLU": "GLH GLUH GLUP GL4",
    "HIS": "HID HIE HIP HSD HSE HSP HISA HISB HISD HISE HISH HISP HIS1 HIS2",
    "LYS": "LYN LYP LSN LYSH LYSN",
}
_BASES = {"ADE": "A", "CYT": "C", "GUA": "G", "URA": "U", "URI": "U", "THY": "DT", "T": "DT"}

#: Names that old files and CHARMM give to RNA and DNA alike; the sugar tells which it is.
EITHER_SUGAR = frozenset({"A", "C", "G", "ADE", "CYT", "GUA"})

#: The L-amino acid that each D-amino acid mirrors.
D_AMINO_ACIDS = {
    "DAL": "ALA", "DAR": "ARG", "DSG": "ASN", "DAS": "ASP", "DCY": "CYS", "DGN": "GLN",
    "DGL": "GLU", "DHI": "HIS", "DIL": "ILE", "DLE": "LEU", "DLY": "LYS", "MED": "MET",
    "DPN": "PHE", "DPR": "PRO", "DSN": "SER", "DTH": "THR", "DTR": "TRP", "DTY": "TYR",
    "DVA": "VAL",
}  # fmt: skip

_ATOM_ALIASES = {
    "protein": {"OT1": "O", "OC1": "O", "O1": "O", "OT2": "OXT", "OC2": "OXT", "O2": "OXT"},
    "nucleic": {"O1P": "OP1", "O2P": "OP2", "O3P": "OP3", "O1'": "O4'"},
}
_RESIDUE_ATOM_ALIASES = {
    ("ILE", "CD"): "CD1",
    ("MET", "SE"): "SD",
    ("DT", "C5M"): "C7",
    ("DT", "C5A"): "C7",
}
_PRIMES = str.maketrans("*′’`", "''''")
_ELEMENTS = frozenset(symbol.upper() for symbol in atom_weights) | {"D"}
_TWO_LETTER_ELEMENTS = ("SE", "CL", "BR", "FE", "ZN", "MG", "MN", "CU")
_IONS = {"SOD": "NA", "POT": "K", "CLA": "CL", "CAL": "CA", "CES": "CS"}

#: The parent of a residue that resembles no standard one, for each polymer.
UNKNOWN = {"protein": "UNK", "rna": "N", "dna": "DN"}

#: The standard residue whose backbone is built for each of those unknown parents.
STAND_INS = {UNKNOWN["protein"]: "ALA", UNKNOWN["rna"]: "U", UNKNOWN["dna"]: "DT"}

#: The elements that `identify_atom` gives to hydrogen, deuterium and virtual sites.
NOT_HEAVY = ("H", "D", "X")

#: The amino acid that each one-letter code stands for.
AMINO_ACIDS = {r.letter: name for name, r in RESIDUES.items() if r.polymer == "protein"}
_LISTED_AMINO_ACIDS = (
    {name: AMINO_ACIDS.get(letter, "") for name, letter in protein_letters_3to1_extended.items()}
    | D_AMINO_ACIDS
    | {"SEC": "CYS", "PYL": "LYS", "ASX": "ASP", "GLX": "GLU", "UNK": "UNK"}
)
_LISTED_BASES = {name.strip(): letter for name, letter in nucleic_letters_3to1_extended.items()}
_LISTED_BASES |= {"I": "G", "DI": "G", "DU": "U", "N": "N", "DN": "N"}


def _residue_aliases() -> dict[str, str]:
    aliases = {alias: name for name, states in _STATES.items() for alias in states.split()}
    aliases |= {name: name for name, residue in RESIDUES.items() if residue.polymer == "protein"}
    # AMBER's terminal residues, as GROMACS writes them: NALA, CGLY, RA5, DT3, RCN.
    aliases |= {end + alias: name for alias, name in aliases.items() for end in "NC"}
    for name, residue in RESIDUES.items():
        if residue.polymer != "protein":
            stems = [name, f"R{name}"] if residue.polymer == "rna" else [name]
            aliases |= {stem + end: name for stem in stems for end in ("", "5", "3", "N")}
    aliases |= {"RAD": "A", "RCY": "C", "RGU": "G"}
    # These three are compounds of the PDB's own dictionary.
    return {alias: name for alias, name in aliases.items() if alias not in ("DGN", "DCN", "DAN")}


_RESIDUE_ALIASES = _residue_aliases() | _BASES


def chain_label(chain: str) -> str:
    """A chain id as messages show it and users type it: a blank one is "_"."""
    return chain or "_"


def residue_label(chain: str, resseq: int, icode: str = "", resname: str = "") -> str:
    """A residue as messages show it and users type it.

    >>> residue_label("", 52, "A"), residue_label("B", 7, resname="GLY")
    ('_:52A', 'GLY B:7')
    """
    return f"{resname} {chain_label(chain)}:{resseq}{icode}".lstrip()


def standard_residue(resname: str) -> str:
    """The standard residue that ``resname`` is a name of, or "" for a modified one or a ligand.

    >>> [standard_residue(name) for name in ("HIE", "rG", "RC5", "MSE")]
    ['HIS', 'G', 'C', '']
    """
    return _RESIDUE_ALIASES.get(resname.upper(), "")


@lru_cache(maxsize=1 << 14)
def identify_atom(resname: str, name: str, element: str) -> tuple[str, str]:
    """An atom's wwPDB name and its element, which is "X" for a virtual site.

    >>> identify_atom("ILE", "CD", ""), identify_atom("rA", "O3*", "")
    (('CD1', 'C'), ("O3'", 'O'))
    """
    name, element = name.upper().translate(_PRIMES), element.upper()
    initial = name.lstrip("0123456789")[:1]
    residue = standard_residue(resname)
    # RU is uridine to AMBER, but ruthenium where that is the atom's name too.
    if not residue or (name == resname and len(name) == 2):
        name = name if name == "O1'" else _ATOM_ALIASES["nucleic"].get(name, name)
        return name, element if element in _ELEMENTS else _guess_element(resname, name, initial)
    kind = "protein" if RESIDUES[residue].polymer == "protein" else "nucleic"
    # The name outranks the element column, where some programs turn CA into calcium.
    element = "SE" if name.startswith("SE") else initial if initial in tuple("CNOPSHD") else "X"
    name = _RESIDUE_ATOM_ALIASES.get((residue, name)) or _ATOM_ALIASES[kind].get(name, name)
    return name, element


def _guess_element(resname: str, name: str, initial: str) -> str:
    letters = name.strip("0123456789+-")
    if letters == resname.upper().strip("0123456789+-"):
        symbol = _IONS.get(letters, letters)
        if symbol in _ELEMENTS:
            return symbol
    if letters in _TWO_LETTER_ELEMENTS:
        return letters
    return initial if initial in _ELEMENTS else "X"


def listed_amino_acid(resname: str, declared: dict[str, str]) -> str:
    """The parent that the file declares, or else that is on record for the name, or ""."""
    stated = _LISTED_AMINO_ACIDS.get(declared.get(resname, ""))
    return stated or _LISTED_AMINO_ACIDS.get(resname.upper(), "")


def listed_base(resname: str, declared: dict[str, str]) -> str:
    """The letter of the base that the file declares, or else that is on record, or ""."""
    return _LISTED_BASES.get(declared.get(resname, "")) or _LISTED_BASES.get(resname.upper(), "")
