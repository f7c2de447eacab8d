"""The tables that other programs write: GROMACS, DSSP, PLUMED and cpptraj."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix._errors import InputError, warn
from torsionmix._types import IntArray
from torsionmix.structure.residue_names import AMINO_ACIDS
from torsionmix.structure.tables.cells import as_text
from torsionmix.structure.tables.column_names import (
    is_angle_name,
    numbered_angle,
    split_numbered,
    split_unit,
    standard_name,
)
from torsionmix.structure.tables.conversion import Block
from torsionmix.structure.tables.dialect import Dialect
from torsionmix.structure.tables.records import WHITESPACE

# GROMACS writes graphs for Grace, whose commands begin with @.
_FIRST_ROW = re.compile(r"^[ \t]*[^#@\s].*", re.MULTILINE)
_TEXT = re.compile(r'^@ *(title|[xy]axis +label|s\d+ +legend) +"(.*)"', re.MULTILINE)
# A row of `gmx rama`, whose labels join a residue's name and its number: "-100.5  122.9  GLN-2".
_LABEL = r"(?P<resname>[A-Za-z0-9]*[A-Za-z][A-Za-z0-9]*)-(?P<resseq>-?[0-9]{1,9})"
_RAMA_ROW = re.compile(rf"(\s*[-+.\de]+\s){{2}}\s*{_LABEL}\s*")
_RESIDUE = "residue"
# The first label comes again with each like chain; so many of those are tried as a frame's end.
_MOST_CHAINS = 1000
# Greek letters are Latin ones in xmgrace's Symbol font, and \s lowers a subscript.
_SYMBOL = re.compile(r"\\x([fywc])\\f\{\}(?:\\s(\d)\\N)?")
_SYMBOLS = {"f": "phi", "y": "psi", "w": "omega", "c": "chi"}
_TITLE_OF_RESIDUE = re.compile(r"(phi|psi|omega|chi\d) [A-Z]+(\d+)", re.IGNORECASE)

# DSSP's classic output (Kabsch and Sander 1983) has fixed columns, which may touch.
_DSSP_HEADER = re.compile(r"^  #  RESIDUE AA STRUCTURE.*", re.MULTILINE)
_RESSEQ = slice(5, 10)
_ICODE = 10
_CHAIN = 11
_LETTER = 13
_STRUCTURE = 16
_ACCESSIBILITY = slice(34, 38)
_PHI = slice(103, 109)
_PSI = slice(109, 115)
# Text that was copied from a web page has these between its columns.
_NO_BREAK_SPACE = "\xa0"

# PLUMED gives the domain of each periodic variable: "#! SET max_t1 pi", or the number.
_PLUMED_PERIOD = re.compile(
    r"^#! SET max_(\S+) +\+?(?:(?:2\*?)?pi|3\.14\d*|6\.28\d*)\s*$", re.MULTILINE
)
_PLUMED_GRID = re.compile(r"^#! SET nbins_", re.MULTILINE)
# The name that cpptraj's dihedral command gives by default. Its multidihedral writes phi:2.
_CPPTRAJ_DIHEDRAL = re.compile(r"Dih_\d+")

# PLUMED, cpptraj and GROMACS write a fixed number of decimals, and end every line.
_TOOL_HEADER = re.compile(r"\A#(?:! FIELDS|Frame) |^@TYPE ", re.MULTILINE)
# So many whole rows with like decimals show what the last should have. By judgement.
_MODEL_ROWS = 5
# A tool's header lies within this many characters of the start.
_OPENING_CHARACTERS = 1 << 14


@dataclass(frozen=True)
class Graph:
    """How the rows of an .xvg file are laid out, and the unit of each column that is an angle."""

    dialect: Dialect
    angles: dict[str, str | None]


def find_graph(text: str, where: str) -> Graph | None:
    """Name the columns of an .xvg file, or return None if this is none.

    Raises
    ------
    InputError
        If it is one, but of a histogram or of some other quantity.
    """
    row = _FIRST_ROW.search(text)
    if not row or not re.match(r"\s*[-+.\d]", row[0]):
        return None
    width = len(row[0].split())
    labels = {key.split()[0]: _spell(label) for key, label in _TEXT.findall(text, 0, row.start())}
    axes = [standard_name(labels.get(axis, "")) for axis in ("xaxis", "yaxis")]
    angles: dict[str, str | None]
    if _RAMA_ROW.fullmatch(row[0]) and (labels or not text[: row.start()].strip()):
        header, angles = ["phi", "psi", _RESIDUE], {"phi": "degrees", "psi": "degrees"}
    elif width == 2 and all(map(is_angle_name, axes)):
        header, angles = axes, dict.fromkeys(axes, "degrees")
    elif re.match("time|frame", axes[0], re.IGNORECASE):
        header, angles = _time_series(labels, width)
    else:
        header, angles = [], {}
    if angles:
        return Graph(Dialect(WHITESPACE, header, row.start(), [], width), angles)
    if "xaxis" not in labels:
        return None
    raise InputError(
        f"{where}: this is a graph of {labels.get('title') or labels.get('yaxis', '')!r} against "
        f"{labels['xaxis']!r}, not a series of dihedral angles; give the output of `gmx rama` or "
        "`gmx angle -type dihedral -ov -all`, or name its columns with columns= (--columns)"
    )


def with_residues(block: Block, structure: str, where: str) -> Block:
    """Turn the labels of `gmx rama` into the columns of an angle table; leave other graphs alone.

    The file marks neither frames nor chains. A frame is the shortest run of labels that repeats.
    """
    if block.header[-1] != _RESIDUE:
        return block
    labels = pc.cast(block.columns[-1], pa.string())
    parts = pc.extract_regex(labels, f"^{_LABEL}$")
    if parts.null_count:
        row = pc.index(parts.is_null(), True).as_py()
        raise InputError(
            f"{where}, {block.locate(row)}: {labels[row].as_py()[:40]!r} is not a residue such as "
            "GLY-7; check that the file is whole"
        )
    codes = labels.dictionary_encode().indices.to_numpy()
    n_rows = len(codes)
    repeats = np.flatnonzero(codes == codes[0])[1 : _MOST_CHAINS + 1]
    period = next((n for n in repeats if (codes[n:] == codes[:-n]).all()), n_rows)
    model, resseq = np.arange(n_rows) // period + 1, pc.cast(parts.field("resseq"), pa.int64())
    is_break = (np.diff(model) != 0) | (np.diff(resseq.to_numpy()) != 1)
    columns = {
        "structure": as_text([structure] * n_rows),
        "model": pa.array(model),
        **_chains(resseq.to_numpy(), period, block, where),
        "resseq": resseq,
        "resname": parts.field("resname"),
        "polymer": as_text(["protein"] * n_rows),
        "segment": pa.array(np.append(0, np.cumsum(is_break))),
    }
    header, cells = [*columns, *block.header[:-1]], [*columns.values(), *block.columns[:-1]]
    return replace(block, header=header, columns=cells)


def _chains(resseq: IntArray, period: int, block: Block, where: str) -> dict[str, pa.Array]:
    """A column of chain ids, A, B and so on, if the numbers start again within a frame."""
    restarts = np.diff(resseq[:period], prepend=resseq[0]) < 0
    if not restarts.any():
        return {}
    warn(
        f"{where}, {block.locate(int(restarts.argmax()))}: the residue numbers start again, so the "
        "chains are named A, B and so on; gmx rama may have measured ψ and φ across their join"
    )
    ranks = np.cumsum(restarts)
    ids = [ascii_uppercase[i] if i < len(ascii_uppercase) else str(i + 1) for i in ranks.tolist()]
    return {"chain": as_text(ids).take(np.arange(len(resseq)) % period)}


def _spell(label: str) -> str:
    return _SYMBOL.sub(lambda match: _SYMBOLS[match[1]] + (match[2] or ""), label)


def _time_series(labels: dict[str, str], width: int) -> tuple[list[str], dict[str, str | None]]:
    """The columns of `gmx angle`, `gmx gangle`, `gmx chi`, or of sets with angles as legends."""
    title, (quantity, unit) = labels.get("title", ""), split_unit(labels.get("yaxis", ""))
    legends = [labels.get(f"s{i}", "") for i in range(width - 1)]
    named = [name for name in legends if is_angle_name(standard_name(name)) or numbered_angle(name)]
    if named and all(legends):
        return ["time", *legends], dict.fromkeys(named, unit)
    if not re.search("angle|dihedral|torsion", quantity, re.IGNORECASE) and not unit:
        return [], {}
    if width == 2:
        residue = _TITLE_OF_RESIDUE.fullmatch(title)
        name = f"{residue[1].lower()}_{residue[2]}" if residue else "angle"
        return ["time", name], {name: unit}
    # With -all, `gmx angle` writes the group's average before the angles themselves.
    leading = ["time", "average"] if title.startswith("Average Angle") else ["time"]
    names = [f"angle{i + 1}" for i in range(width - len(leading))]
    return [*leading, *names], dict.fromkeys(names, unit)


def read_dssp(text: str, structure: str, where: str) -> Block | None:
    """The residues of a DSSP file with their φ and ψ, or None if this is no such file."""
    header = _DSSP_HEADER.search(text[:_OPENING_CHARACTERS].replace(_NO_BREAK_SPACE, " "))
    if not header:
        return None
    text = text.replace(_NO_BREAK_SPACE, " ")
    first_line = text.count("\n", 0, header.start()) + 2
    rows, line_numbers, segments, n_breaks = [], [], [], 0
    for number, line in enumerate(text[header.end() + 1 :].split("\n"), start=first_line):
        if line[_LETTER : _LETTER + 1] == "!":
            n_breaks += 1
        elif line.strip():
            if len(line) < _PSI.stop or not re.fullmatch(r" *-?[0-9]+", line[_RESSEQ]):
                raise InputError(
                    f"{where}, line {number}: this is not a whole line of DSSP; "
                    "check that the file is complete"
                )
            rows.append(line)
            line_numbers.append(number)
            segments.append(n_breaks)

    def cells(place: slice | int) -> pa.Array:
        return as_text([row[place].strip() for row in rows])

    def angles(place: slice) -> pa.Array:
        # DSSP writes 360 for an angle that does not exist.
        return as_text([row[place].strip().replace("360.0", "") for row in rows])

    # A chain id too long for its column is marked ">", and stands at the end of the line.
    chains = [row.split()[-1] if row[_CHAIN] == ">" else row[_CHAIN].strip() for row in rows]
    # The two cysteines of a disulfide share a small letter.
    letters = ["C" if row[_LETTER].islower() else row[_LETTER] for row in rows]
    columns = {
        "structure": as_text([structure] * len(rows)),
        "model": pa.array([1] * len(rows), pa.int64()),
        "chain": as_text(chains),
        "resseq": cells(_RESSEQ),
        "icode": cells(_ICODE),
        "resname": as_text([AMINO_ACIDS.get(letter, "UNK") for letter in letters]),
        "polymer": as_text(["protein"] * len(rows)),
        "segment": pa.array(segments, pa.int64()),
        "dssp": as_text([row[_STRUCTURE].strip() or "C" for row in rows]),
        "accessibility": cells(_ACCESSIBILITY),
        "phi": angles(_PHI),
        "psi": angles(_PSI),
    }
    return Block(
        header=list(columns),
        columns=list(columns.values()),
        declared=["phi", "psi"],
        locate=lambda row: f"line {line_numbers[row]}",
        decimal_sign=".",
    )


def stated_angles(opening: str, header: Sequence[str], where: str) -> dict[str, str | None]:
    """The unit of each column that is known to be an angle, given the text above the rows.

    >>> stated_angles("#! FIELDS time t1\\n#! SET max_t1 pi\\n", ["time", "t1"], "COLVAR")
    {'t1': 'radians'}
    """
    if _PLUMED_GRID.search(opening):
        warn(
            f"{where}: the rows are the points of a PLUMED grid, not observations; "
            "for the angles of a run, give its COLVAR file"
        )
    stated: dict[str, str | None] = dict.fromkeys(_PLUMED_PERIOD.findall(opening), "radians")
    if opening.lstrip().startswith("#Frame"):
        own = [name for name in header if _CPPTRAJ_DIHEDRAL.fullmatch(name) or split_numbered(name)]
        stated |= dict.fromkeys(own, "degrees")
    return stated


def drop_cut_row(text: str, where: str) -> str:
    """The text without its last line, if the tool is still writing that, or was killed in it."""
    if text.endswith("\n") or not _TOOL_HEADER.search(text, 0, _OPENING_CHARACTERS):
        return text
    whole, _, line = text.rpartition("\n")
    last, above = line.split(), [row.split() for row in whole.rsplit("\n", _MODEL_ROWS)[1:]]
    if not (last and above) or any(not row or row[0][0] in "#@" for row in (*above, last)):
        return text
    decimals = {_count_decimals(row[-1]) for row in above}
    lacks_digits = len(decimals) == 1 and _count_decimals(last[-1]) < min(decimals)
    if len(last) >= min(map(len, above)) and not lacks_digits:
        return text
    number = text.count("\n") + 1
    warn(
        f"{where}, line {number}: the file is cut short, and this row is left out; "
        "if its run has ended, copy it again"
    )
    return whole + "\n"


def _count_decimals(cell: str) -> int:
    return len(cell.partition(".")[2])
