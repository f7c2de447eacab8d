"""Tell a structure file's format from its content, and parse it."""

import re

from torsionmix._errors import InputError
from torsionmix._io.input_files import decode_text
from torsionmix.structure.other_formats import name_other_format
from torsionmix.structure.reading.atoms import Entry
from torsionmix.structure.reading.binary_cif import is_binary_cif, parse_binary_cif
from torsionmix.structure.reading.mmcif_parser import has_atom_site, parse_mmcif
from torsionmix.structure.reading.pdb_parser import has_pdb_atoms, parse_pdb


def holds_structure(content: bytes) -> bool:
    """Whether this is the content of a PDB, mmCIF or BinaryCIF file with atoms."""
    if is_binary_cif(content):
        return True
    text = decode_text(content)
    return has_atom_site(text) or has_pdb_atoms(text)


def parse_structure(content: bytes, *, all_atoms: bool) -> Entry:
    """Parse PDB, mmCIF or BinaryCIF. Without ``all_atoms``, what no angle needs is left out."""
    if is_binary_cif(content):
        return parse_binary_cif(content, all_atoms=all_atoms)
    text = decode_text(content)
    if has_atom_site(text):
        return parse_mmcif(text, all_atoms=all_atoms)
    if has_pdb_atoms(text):
        return parse_pdb(text, all_atoms=all_atoms)
    raise InputError(_why_not(text))


def _why_not(text: str) -> str:
    start = text[:4096].strip(" \t\n\0")
    if not start:
        return "the file is empty; copy or download it again"
    if re.search(r"<(!doctype html|html|head|body)\b", start, re.IGNORECASE):
        return "this is a web page (HTML), perhaps from a failed download; download it again"
    if start.startswith("version https://git-lfs"):
        return "this is a Git LFS pointer; fetch the structure with git lfs pull"
    if other := name_other_format(text):
        return other
    if re.search(r"^data_", start, re.MULTILINE):
        return "this CIF file has no atoms (_atom_site); give the entry's whole coordinate file"
    return "no atoms found (no ATOM or HETATM record); give a PDB, mmCIF or BinaryCIF file"
