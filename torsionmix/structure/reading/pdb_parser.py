"""PDB files, through Biopython's parser.

The parser is given one model's atom lines at a time, and a builder that collects arrays. It
never sees the header, on which it is slow and can fail.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from Bio.PDB.PDBExceptions import PDBConstructionException
from Bio.PDB.PDBParser import PDBParser

from torsionmix._errors import InputError
from torsionmix.structure.reading import atoms as limits
from torsionmix.structure.reading import pdb_lines
from torsionmix.structure.reading.atoms import (
    Atoms,
    Entry,
    check_model_size,
    distinct_numbers,
    formal_charges,
    widen,
)
from torsionmix.structure.reading.chain_sequences import seqres_sequences
from torsionmix.structure.reading.entry_records import pdb_records
from torsionmix.structure.residue_names import standard_residue
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

# Each pattern begins with a newline, which is found much faster than "^" is.
_START = r"\n[^!-~\n]*+"
_RECORD = r"(?:ATOM(?![!-/:-~])|HETATM)"
_WATER_OR_HYDROGEN = r"(?:ATOM  |HETATM).{5} (?:[ \d]H|.{5}(?:HOH|WAT|SOL|TIP))"
_ATOM = re.compile(rf"{_START}({_RECORD}.*+)")
_HEAVY_ATOM = re.compile(rf"{_START}(?!{_WATER_OR_HYDROGEN})({_RECORD}.*+)")
_ATOM_OR_TER = re.compile(rf"{_START}({_RECORD}|TER(?![A-Z]))")
_BOUNDARY = re.compile(rf"{_START}(?:(MODEL)(?![A-Z])[ \t]*(\d{{1,9}})?|END(?:MDL)?(?![A-Z]))")
_PLAIN_NUMBERS = re.compile(r"(?:(?:   \d|  \d\d| \d{3}|\d{4}) )*+", re.ASCII).fullmatch
_MODRES = re.compile(r"\nMODRES.{6}(.{3}).{9}(.{1,3})")
# The arguments of a structure builder's init_atom.
_ATOM_FIELDS = ("name", "coord", "bfactor", "occupancy", "altloc", "fullname", "serial", "element")
_RESOLUTIONS = (
    re.compile(r"\nREMARK +2 +RESOLUTION\.? +(\d+\.?\d*)"),
    re.compile(r"\nREMARK +3 +RESOLUTION RANGE HIGH \(ANGSTROMS\) *: *(\d+\.?\d*)"),
)


def _unused_atoms() -> Iterator[str]:
    """Columns 13 to 20 of the atoms of standard residues that no angle or check depends on."""
    for name, residue in RESIDUES.items():
        used = set(MAIN_CHAIN[residue.polymer]).union(*residue.torsions.values())
        # These tell RNA from DNA, and a pseudouridine that is written as U.
        used |= {"C2'", "O2'"} | ({"C4", "C5"} if name == "U" else set())
        # These show the hand of CA, and of CB in isoleucine and threonine.
        used |= {"CB"} | ({"CG2"} if name in ("ILE", "THR") else set())
        yield from (f" {atom:<3} {name:>3}" for atom in residue.atoms if atom not in used)


_UNUSED = frozenset(_unused_atoms())


def has_pdb_atoms(text: str) -> bool:
    """Whether any line is an ATOM or HETATM record."""
    return _ATOM.search(f"\n{text}") is not None


def parse_pdb(text: str, *, all_atoms: bool) -> Entry:
    """Parse a PDB file. Without ``all_atoms``, most atoms that define no angle are left out."""
    text = f"\n{text}"
    first_atom = _ATOM.search(text)
    header = text[: first_atom.start() if first_atom else 0]
    stated = (pattern.search(header) for pattern in _RESOLUTIONS)
    resolution = next((float(match[1]) for match in stated if match), None)
    parents = {name.strip(): parent.strip() for name, parent in _MODRES.findall(header)}
    notes: list[str] = []
    models = _Models(text, all_atoms, notes)
    entry = Entry(models, resolution or None, parents, notes)
    if not all_atoms:
        return entry
    return replace(entry, sequences=seqres_sequences(header), records=pdb_records(header, notes))


class _Models(Mapping[int, Atoms]):
    """The models of a file, each parsed when it is asked for."""

    def __init__(self, text: str, all_atoms: bool, notes: list[str]) -> None:
        self._text, self._all_atoms, self._notes = text, all_atoms, notes
        found = _find_models(text)
        numbers = distinct_numbers(number for number, _ in found)
        self._spans = {number: span for number, (_, span) in zip(numbers, found, strict=True)}

    def __len__(self) -> int:
        return len(self._spans)

    def __iter__(self) -> Iterator[int]:
        return iter(self._spans)

    def __getitem__(self, number: int) -> Atoms:
        start, end = self._spans[number]
        if end - start > limits.MAX_MODEL_ATOMS:
            counts = (self._text.count(name, start, end) for name in ("\nATOM", "\nHETATM"))
            check_model_size(sum(counts))
        lines = (_ATOM if self._all_atoms else _HEAVY_ATOM).findall(self._text, start, end)
        if not self._all_atoms:
            # The last line stays, as it shows whether the file was cut short.
            lines = [line for line in lines[:-1] if line[12:20] not in _UNUSED] + lines[-1:]
        if end == len(self._text) and self._text.rfind("\nENDMDL", 0, start) >= 0:
            self._note_open_end(number, start)
        try:
            pdb_lines.check_last(lines)
            atoms = _parse_atoms(lines, self._notes)
        except pdb_lines.UnreadableLine as error:
            line = error.args[0]
            place = f"{self._text[start:end]}\n".index(f"{line}\n") + start
            is_last = not self._text[place + len(line) :].strip()
            remedy = "the file seems truncated, so get it again" if is_last else "mend or remove it"
            line_number = self._text.count("\n", 0, place)
            raise InputError(
                f"line {line_number}: no readable x, y and z coordinates in {line[:54]!r}; {remedy}"
            ) from None
        if not self._all_atoms:
            return atoms
        is_ter = np.array(_ATOM_OR_TER.findall(self._text, start, end)) == "TER"
        # Old files number their lines in these columns, so a charge must have its sign.
        charges = [line[78:80] if line[78:80].strip(" 0123456789") else "" for line in lines]
        return replace(atoms, n_ters=np.cumsum(is_ter)[~is_ter], charge=formal_charges(charges))

    def _note_open_end(self, number: int, start: int) -> None:
        """Tell of a last model that lacks the ENDMDL of those before it."""
        if self._text.rfind("\nMODEL", 0, start) > self._text.rfind("\nENDMDL", 0, start):
            self._notes.append(f"model {number} has no ENDMDL; check that the file is whole")


def _find_models(text: str) -> list[tuple[int | None, tuple[int, int]]]:
    """Give each model's stated number and its span of the text."""
    models: list[tuple[int | None, tuple[int, int]]] = []
    start, opened, number, first_atom = 0, False, None, ""
    for boundary in (*_BOUNDARY.finditer(text), None):
        end = boundary.start() if boundary else len(text)
        if atom := _ATOM.search(text, start, end):
            # With no MODEL record, END parts frames, which repeat their atoms, but also the
            # chains of files that were joined, which do not.
            if opened or not models or atom[1][12:27] == first_atom:
                models.append((number, (start, end)))
                first_atom = atom[1][12:27]
            else:
                models[-1] = (models[-1][0], (models[-1][1][0], end))
        if boundary:
            start, opened = boundary.end(), bool(boundary[1])
            number = int(boundary[2]) if boundary[2] else None
    return models


def _parse_atoms(lines: list[str], notes: list[str]) -> Atoms:
    aligned, given = list(lines), _Lines(lines)
    for i in pdb_lines.irregular_lines(lines):
        aligned[i] = given[i] = line = pdb_lines.align(lines[i])
        if not line[22:26].strip().removeprefix("-").isdigit():
            # The parser needs four decimal digits; the full number is looked up afterwards.
            number = pdb_lines.residue_number(line)[0] or 0
            given[i] = f"{line[:22]}{number % 10_000:4}{line[26:]}"
    collector = _Collector()
    if lines:
        try:
            # Quiet, as its one warning, on negative occupancies, names no file.
            parser = PDBParser(PERMISSIVE=False, structure_builder=collector, QUIET=True)
            parser.get_structure("", given)
        except (PDBConstructionException, ValueError):
            raise pdb_lines.UnreadableLine(lines[len(collector)]) from None
    return _as_arrays(collector, aligned, notes)


class _Lines(list[str]):
    """Lines that pass for an open file."""

    def readlines(self) -> list[str]:
        return self


class _Collector:
    """A Biopython structure builder that keeps plain values in place of objects."""

    def __init__(self) -> None:
        # One flat list is quicker to fill than a tuple for each atom, and quicker to slice.
        self._values: list[Any] = []
        self.starts: list[int] = []

    def __len__(self) -> int:
        return len(self._values) // len(_ATOM_FIELDS)

    def column(self, field: str) -> list[Any]:
        return self._values[_ATOM_FIELDS.index(field) :: len(_ATOM_FIELDS)]

    def init_atom(self, *values: Any) -> None:
        self._values += values

    def init_residue(self, *_: Any) -> None:
        self.starts.append(len(self._values) // len(_ATOM_FIELDS))

    # This is called for every line, and a built-in function costs the least.
    set_line_counter = staticmethod(abs)

    def _ignore(self, *_: Any) -> None:
        pass

    init_structure = init_model = init_chain = init_seg = set_header = get_structure = _ignore


def _as_arrays(collector: _Collector, lines: list[str], notes: list[str]) -> Atoms:
    # Residue labels come from the lines, as the parser cuts them to the standard's widths.
    heads = [lines[start] for start in collector.starts]
    sizes = np.diff([*collector.starts, len(lines)])
    split = 20 if _has_wide_chains(heads) else 21
    # A file has few distinct names and chains, but a long label stands at the end of its line.
    keys = [line if pdb_lines.LONG_LABELS in line else line[17:22] for line in heads]
    codes: dict[str, int] = {}
    kind = np.repeat([codes.setdefault(key, len(codes)) for key in keys], sizes).astype(np.intp)
    examples = dict(zip(keys, heads, strict=True)).values()
    labels = [pdb_lines.residue_labels(line, split) for line in examples]
    numbers, icodes = _number_residues(heads, notes)

    def spread(values: list[Any], dtype: type = str) -> np.ndarray:
        return np.repeat(np.array(values, dtype=dtype), sizes)

    return Atoms(
        chain=np.array([chain for _, chain in labels], dtype=str)[kind],
        segid=spread([line[72:76].strip() for line in heads]),
        resseq=spread(numbers, np.int64),
        icode=spread(icodes),
        resname=np.array([resname for resname, _ in labels], dtype=str)[kind],
        hetero=spread([line[0] == "H" for line in heads], bool),
        name=np.array(collector.column("name"), dtype="U4"),
        altloc=_altlocs(collector.column("altloc")),
        element=np.array(collector.column("element"), dtype="U2"),
        occupancy=np.array(collector.column("occupancy"), dtype=float),
        bfactor=np.array(collector.column("bfactor"), dtype=float),
        coords=widen(np.frombuffer(b"".join(collector.column("coord")), np.float32).reshape(-1, 3)),
    )


def _altlocs(letters: list[str]) -> np.ndarray:
    return np.strings.strip(np.frombuffer("".join(letters).encode("utf-32-le"), "<U1"))


def _has_wide_chains(lines: list[str]) -> bool:
    """Whether column 21 begins two-letter chain ids, or else ends four-letter residue names."""
    labels = {line[17:22] for line in lines if " " not in line[20:22]}
    return any(
        label[:3].strip() in RESIDUES and not standard_residue(label[:4].strip())
        for label in labels
    )


def _number_residues(lines: list[str], notes: list[str]) -> tuple[list[int], list[str]]:
    if _PLAIN_NUMBERS("".join([line[22:27] for line in lines])):
        return [int(line[22:26]) for line in lines], [""] * len(lines)
    numbers: list[int] = []
    icodes = []
    for line in lines:
        number, icode = pdb_lines.residue_number(line)
        if number is None:
            number = numbers[-1] + 1 if numbers else 1
            if standard_residue(line[17:20].strip()):
                notes.append("residues with no readable number were numbered in file order")
        numbers.append(number)
        icodes.append(icode)
    return numbers, icodes
