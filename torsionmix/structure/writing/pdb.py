"""The PDB format, whose fixed columns limit what it can hold."""

from collections.abc import Iterator
from itertools import count
from textwrap import wrap

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.chemistry import NO_CRYSTAL_REMARK, BiologicalAssembly, UnitCell
from torsionmix.structure.residue_names import WATERS
from torsionmix.structure.writing.contents import AtomRecord, Contents
from torsionmix.structure.writing.fixed_width import (
    as_characters,
    blocks,
    right_aligned,
    thousandths,
)
from torsionmix.structure.writing.residue_list import parent_of

MAX_MODELS = 9_999
_MAX_SERIAL = 99_999
_LONGEST_SEQUENCE = 9_999
_COORDINATES = slice(30, 54)
_LABEL_WIDTHS = {
    "chain": ("chain id", 1),
    "resname": ("residue name", 3),
    "name": ("atom name", 4),
    "icode": ("insertion code", 1),
    "element": ("element", 2),
}
_BONDS_PER_CONECT = 4


def too_many_atoms(n_atoms: int, n_polymers: int = 0) -> str | None:
    """The `obstacle` that is known without a look at the atoms, if there is one."""
    if n_atoms + n_polymers > _MAX_SERIAL:
        return f"{n_atoms:,} atoms (its serial numbers, TER included, end at {_MAX_SERIAL:,})"
    return None


def obstacle(contents: Contents, coords: FloatArray) -> str | None:
    """What in these models the format cannot hold, if anything. Their number is not looked at."""
    records = contents.records
    if excess := too_many_atoms(len(records), len(contents.polymers)):
        return excess
    for field, (meaning, width) in _LABEL_WIDTHS.items():
        for label in dict.fromkeys(getattr(record, field) for record in records):
            if len(label) > width or not label.isascii():
                return f"the {meaning} {label!r} (at most {counted(width, 'ASCII character')})"
    for record in records:
        if not -999 <= record.resseq <= 9999:
            return f"the residue number {record.resseq} (only -999 to 9999)"
        if abs(record.charge) > 9:
            return f"a formal charge of {record.charge} (only -9 to 9)"
        if len(_six_columns(record.occupancy) + _six_columns(record.bfactor)) > 12:
            return f"an occupancy of {record.occupancy:g} with a B factor of {record.bfactor:g}"
    for extreme in coords.min(), coords.max():
        if not -999_999 <= thousandths(extreme) <= 9_999_999:
            return f"a coordinate of {extreme:.3f} Å (only -999.999 to 9999.999)"
    for chain, names in contents.sequences.items():
        if len(names) > _LONGEST_SEQUENCE:
            return f"the {len(names):,} residues of chain {chain} (at most {_LONGEST_SEQUENCE:,})"
    return None


class PdbFormat:
    """Spells any coordinates of one list of atoms."""

    def __init__(self, contents: Contents) -> None:
        lines: list[str] = []
        atom_lines = []
        # Ligands and solvent come after the TER record.
        ends = {polymer.residues[-1].stop - 1 for polymer in contents.polymers}
        last = {polymer.id: polymer.residues[-1].stop - 1 for polymer in contents.polymers}
        for i, record in enumerate(contents.records):
            atom_lines.append(len(lines))
            lines.append(_atom_line(len(lines) + 1, record))
            if i in ends:
                # mkdssp takes all that follows the first TER to name a chain for its ligands.
                label = _residue_columns(record) if i == last[record.chain] else ""
                lines.append(f"TER   {len(lines) + 1:5d}      {label}")
        self._template, self._atom_lines = as_characters(lines), np.array(atom_lines)
        self._contents = contents
        self._opening = _lines(_opening_records(contents))
        self._closing = _lines([*_conect_records(contents, self._atom_lines + 1), "END"])

    def chunks(self, coords: FloatArray) -> Iterator[tuple[bytes, int]]:
        """The file for coordinates of shape (m, n, 3), in pieces, each with its count of models."""
        cell = _cell_record(self._contents.chemistry.cell, coords)
        yield self._opening + _lines([*_link_records(self._contents, coords[0]), cell]), 0
        for start, block in blocks(coords):
            text = np.tile(self._template, (len(block), 1, 1))
            digits = right_aligned(thousandths(block), 8, decimals=3)
            text[:, self._atom_lines, _COORDINATES] = digits.reshape(*block.shape[:2], -1)
            for number, model in enumerate(text, start=start + 1):
                body = model.tobytes()
                if len(coords) > 1:
                    body = _lines([f"MODEL     {number:4d}"]) + body + _lines(["ENDMDL"])
                yield body, 1
        yield self._closing, 0


def _lines(texts: list[str]) -> bytes:
    return "".join(f"{text:80}\n" for text in texts).encode()


def _conect_records(contents: Contents, serials: IntArray) -> list[str]:
    """The covalent links, and the bonds within nonstandard residues, from both of their atoms."""
    is_standard = np.array([r.is_standard or r.name in WATERS for r in contents.residues])
    residues = contents.residue_index[contents.bonds]
    within = contents.bonds[np.equal(*residues.T) & ~is_standard[residues[:, 0]]]
    links = [(link.first, link.second) for link in contents.links if link.kind != "metalc"]
    bonded: dict[int, set[int]] = {}
    for first, second in serials[np.array([*within, *links], dtype=int).reshape(-1, 2)].tolist():
        bonded.setdefault(first, set()).add(second)
        bonded.setdefault(second, set()).add(first)
    return [
        "CONECT" + "".join(f"{n:5d}" for n in (atom, *sorted(others)[i : i + _BONDS_PER_CONECT]))
        for atom, others in sorted(bonded.items())
        for i in range(0, len(others), _BONDS_PER_CONECT)
    ]


def _six_columns(value: float) -> str:
    return f"{value:6.2f}" if -99.99 <= value <= 999.99 else f"{value:6.0f}"


def _atom_line(serial: int, atom: AtomRecord) -> str:
    kind = "HETATM" if atom.hetero else "ATOM"
    charge = f"{abs(atom.charge)}{'+' if atom.charge > 0 else '-'}" if atom.charge else ""
    return (
        f"{kind:6}{serial:5d} {padded_name(atom)} {_residue_columns(atom)}{'':27}"
        f"{_six_columns(atom.occupancy)}{_six_columns(atom.bfactor)}{atom.element:>12}{charge:2}"
    )


# The records that come before the atoms, in the columns of the format's version 3.3.


_TITLE = ("HEADER    COMPUTED CONFORMATIONS", "EXPDTA    THEORETICAL MODEL")
# The least edge of that box, in Å: twice the usual cutoff of a force field, and a little more.
_BOX_MARGIN = 25.0
_LONGEST_EDGE = 99_999.999
_CHAINS_PER_REMARK = 10
_NO_SYMMETRY = "  1555   1555"
_NAMES_PER_SEQRES = 13


def _opening_records(contents: Contents) -> list[str]:
    """HEADER, EXPDTA, the remarks, SEQRES and MODRES."""
    chemistry = contents.chemistry
    lines = list(_TITLE) if chemistry.cell else [*_TITLE, NO_CRYSTAL_REMARK]
    lines += _assembly_remarks(chemistry.assemblies)
    for chain, names in contents.sequences.items():
        for number, i in enumerate(range(0, len(names), _NAMES_PER_SEQRES), start=1):
            shown = (_short_name(name, contents) for name in names[i : i + _NAMES_PER_SEQRES])
            listed = " ".join(f"{name:>3}" for name in shown)
            lines.append(f"SEQRES {number:3d} {chain:1} {len(names):4d}  {listed}")
    for residue in contents.modified:
        lines.append(f"MODRES{'':6}{_spaced(contents.records[residue.start])} {residue.parent:>3}")
    return lines


def _link_records(contents: Contents, model: FloatArray) -> list[str]:
    """SSBOND and LINK, with the lengths that they have in one model."""
    lines: list[str] = []
    for link, length in zip(contents.links, contents.link_lengths(model), strict=True):
        first, second = contents.records[link.first], contents.records[link.second]
        if link.kind == "disulf":
            text = f"SSBOND {(len(lines) + 1) % 1000:3d} {_spaced(first)}   {_spaced(second)}"
        else:
            partners = (f"{padded_name(atom)} {_residue_columns(atom)}" for atom in (first, second))
            text = f"LINK{'':8}" + f"{'':15}".join(partners)
        lines.append(f"{text:59}{_NO_SYMMETRY} {min(length, 99.99):5.2f}")
    return lines


def _assembly_remarks(assemblies: tuple[BiologicalAssembly, ...]) -> list[str]:
    """REMARK 300, which lists the assemblies, and REMARK 350, which says how to make each."""
    if not assemblies:
        return []
    ids = wrap(", ".join(assembly.id for assembly in assemblies), width=56)
    lines = ["REMARK 300", f"REMARK 300 BIOMOLECULE: {ids[0]}"]
    lines += [f"REMARK 300 {more}" for more in ids[1:]]
    for name, parts, _ in assemblies:
        lines += ["REMARK 350", f"REMARK 350 BIOMOLECULE: {name}"]
        serials = count(1)
        for chains, operators in parts:
            first, *others = wrap(", ".join(chains), width=3 * _CHAINS_PER_REMARK) or [""]
            lines.append(f"REMARK 350 APPLY THE FOLLOWING TO CHAINS: {first}")
            lines += [f"REMARK 350{'AND CHAINS:':>31} {more}" for more in others]
            for operator, serial in zip(operators.tolist(), serials, strict=False):
                for row, (x, y, z, shift) in enumerate(operator, start=1):
                    numbers = f"{x:10.6f}{y:10.6f}{z:10.6f}{shift:15.5f}"
                    lines.append(f"REMARK 350   BIOMT{row}{serial:4d}{numbers}")
    return lines


def _cell_record(cell: UnitCell | None, coords: FloatArray) -> str:
    """CRYST1, for the true cell or else for a box about (m, n, 3) coordinates.

    The format's own sign for no crystal is a cube of 1 Å, which GROMACS takes for a periodic box.
    A box that is twice as wide as the molecule changes no distance, even between its far ends.
    """
    if cell is None:
        edge = np.ceil(2 * max(np.ptp(coords[..., axis]) for axis in range(3)) + _BOX_MARGIN)
        cell = UnitCell((edge, edge, edge), z=1)
    lengths = "".join(f"{min(length, _LONGEST_EDGE):9.3f}" for length in cell.lengths)
    angles = "".join(f"{angle:7.2f}" for angle in cell.angles)
    return f"CRYST1{lengths}{angles} {cell.space_group or 'P 1':11.11}{cell.z or '':>4}"


def _residue_columns(atom: AtomRecord) -> str:
    """An atom's residue in ten columns."""
    return f"{atom.resname:>3} {atom.chain:1}{atom.resseq:4d}{atom.icode:1}"


def padded_name(atom: AtomRecord) -> str:
    """The name in four columns, where Cα (" CA ") differs from calcium ("CA  ")."""
    starts_early = len(atom.name) == 4 or len(atom.element) == 2 or atom.name[:1].isdigit()
    return f"{atom.name:4}" if starts_early else f" {atom.name:3}"


def _spaced(atom: AtomRecord) -> str:
    """An atom's residue as SSBOND and MODRES give it, with a space before the number."""
    return f"{atom.resname:>3} {atom.chain:1} {atom.resseq:4d}{atom.icode:1}"


def _short_name(name: str, contents: Contents) -> str:
    """A missing residue's name, or its parent's if that does not fit SEQRES."""
    fits = len(name) <= 3 and name.isascii()
    return name if fits else parent_of(name, contents.chemistry.parents) or "UNK"
