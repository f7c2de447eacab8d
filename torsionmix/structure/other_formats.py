"""Name the molecular formats that are not read, so that a refusal says what the file is."""

import re

# Each format's mark lies within so many characters of the start. By judgement.
_OPENING_CHARACTERS = 1 << 14
_NUMBER = r"[ \t]+-?\d+\.\d+"
_FORMATS = {
    "Tripos MOL2": re.compile(r"^@<TRIPOS>", re.MULTILINE),
    "MDL MOL or SDF": re.compile(r"\A(.*\n){3}[ \d]{6}.* V[23]000 *$", re.MULTILINE),
    "XYZ": re.compile(rf"\A *\d+ *\n.*\n( *[A-Za-z]\w{{0,3}}({_NUMBER}){{3}} *\n){{2}}"),
    "Maestro": re.compile(r"\bs_m_m2io_version\b"),
    "MMTF": re.compile(r"mmtfVersion"),
    "PDBML": re.compile(r"<PDBx:datablock"),
}


def name_other_format(text: str) -> str | None:
    """Say which format this is and what to do, or None if it is none of those known here.

    >>> name_other_format("@<TRIPOS>MOLECULE")
    'this is a structure in the Tripos MOL2 format, which is not read; save it as PDB or mmCIF'
    """
    for name, pattern in _FORMATS.items():
        if pattern.search(text, 0, _OPENING_CHARACTERS):
            return (
                f"this is a structure in the {name} format, which is not read; "
                "save it as PDB or mmCIF"
            )
    return None
