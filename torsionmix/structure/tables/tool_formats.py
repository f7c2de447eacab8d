"""The tables that other programs write: DSSP, PLUMED and cpptraj, and runs that were cut short."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import pyarrow as pa

from torsionmix._errors import InputError, warn
from torsionmix._wording import counted
from torsionmix.structure.residue_names import AMINO_ACIDS
from torsionmix.structure.tables.cells import as_text
from torsionmix.structure.tables.column_names import is_surely_torsion, split_numbered
from torsionmix.structure.tables.conversion import Block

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

# PLUMED gives the domain of each periodic variable: "#! SET min_t1 -pi" and "#! SET max_t1 pi".
_PLUMED_BOUND = re.compile(r"^#! SET (min|max)_(\S+) +(\S+)", re.MULTILINE)
# A bound may be written as 3.14.
_PERIOD_TOLERANCE = 1e-3
_PLUMED_FIELDS = "#! FIELDS"
# The lines that name the columns. They come again where a run was restarted, or files were joined.
_TOOL_FIELDS = re.compile(r"#(?:! FIELDS|(?=Frame\s))(.*)")
_PLUMED_GRID = re.compile(r"^#! SET nbins_", re.MULTILINE)
#: The name that cpptraj's dihedral command gives by default. Its multidihedral writes phi:2.
CPPTRAJ_DIHEDRAL = re.compile(r"Dih_\d+")

# PLUMED, cpptraj and GROMACS write a fixed number of decimals, and end every line.
_TOOL_HEADER = re.compile(r"^(?:#! FIELDS|#Frame|@TYPE)\s", re.MULTILINE)
# So many whole rows with like decimals show what the last should have. By judgement.
_MODEL_ROWS = 5
# A tool's header lies within this many characters of the start.
_OPENING_CHARACTERS = 1 << 14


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


def with_stated_angles(block: Block, opening: str, where: str) -> Block:
    """Mark the columns that the text above the rows shows to be angles, or to be none."""
    if _PLUMED_GRID.search(opening):
        warn(
            f"{where}: the rows are the points of a PLUMED grid, not observations; "
            "for the angles of a run, give its COLVAR file"
        )
    fields = _TOOL_FIELDS.search(opening)
    if not fields:
        return block
    if not fields[0].startswith(_PLUMED_FIELDS):
        own = [n for n in block.header if CPPTRAJ_DIHEDRAL.fullmatch(n) or split_numbered(n)]
        return replace(block, stated=dict.fromkeys(own, "degrees"))
    bounds = {(end, name): _bound(value) for end, name, value in _PLUMED_BOUND.findall(opening)}
    states_periods = any(end == "max" for end, _ in bounds)
    stated: dict[str, str | None] = {}
    others = []
    # By position, as the caller may have given the columns other names.
    for field, name in zip(fields[1].split(), block.header, strict=False):
        if unit := _unit_of_period(bounds.get(("min", field)), bounds.get(("max", field))):
            stated[name] = unit
        elif name == field and (states_periods or not is_surely_torsion(name)):
            others.append(name)
    return replace(block, stated=stated, not_angles=others)


def _bound(text: str) -> float:
    """An end of a PLUMED variable's domain.

    >>> [round(_bound(text), 2) for text in ("-pi", "2*pi", "2pi", "180")]
    [-3.14, 6.28, 6.28, 180.0]
    """
    factor, pi, _ = text.lower().partition("pi")
    factor = factor.rstrip("*")
    try:
        return float(factor + "1" if factor in ("", "+", "-") else factor) * (math.pi if pi else 1)
    except ValueError:
        return math.nan


def _unit_of_period(low: float | None, high: float | None) -> str | None:
    """The unit in which a domain is one full turn, if there is one."""
    if high is None:
        return None
    periods = (high, 2 * high) if low is None else (high - low,)
    for unit, turn in (("radians", math.tau), ("degrees", 360.0)):
        if any(math.isclose(period, turn, rel_tol=_PERIOD_TOLERANCE) for period in periods):
            return unit
    return None


def join_restarts(text: str, where: str) -> str:
    """Make one table of the parts that a tool wrote, each under its header, to one file.

    A row that the tool did not finish is left out, and so are those that a restart from an earlier
    checkpoint wrote again. Their lines stay, empty, so that the others keep their numbers.
    """
    if not _TOOL_HEADER.search(text[:_OPENING_CHARACTERS].replace(_NO_BREAK_SPACE, " ")):
        return text
    text = text.replace(_NO_BREAK_SPACE, " ")
    headers = list(_TOOL_FIELDS.finditer(text))
    starts = [0, *(header.start() for header in headers[1:]), len(text)]
    parts: list[str] = []
    first_lines = [1]
    for start, end in pairwise(starts):
        if parts and (names := headers[len(parts)][1].split()) != headers[0][1].split():
            raise InputError(
                f"{where}, line {first_lines[-1]}: the columns change to {', '.join(names)}; "
                "split the file here"
            )
        part = text[start:end]
        parts.append(_without_cut_row(part, first_lines[-1], where, is_last=end == len(text)))
        first_lines.append(first_lines[-1] + part.count("\n"))
    if len(parts) > 1 and headers[0][0].split()[:3] == [*_PLUMED_FIELDS.split(), "time"]:
        parts = _without_superseded(parts, first_lines, where)
    return "".join(parts)


def _without_cut_row(part: str, first_line: int, where: str, *, is_last: bool) -> str:
    """The part without its last row, if the tool is still writing that, or was killed in it."""
    body = part if is_last else part.removesuffix("\n")
    whole, _, line = body.rpartition("\n")
    # A restart writes its header straight after what the run before it left.
    is_run_into = not is_last and not part.endswith("\n")
    if not line.strip() or not (is_run_into or _stops_short(line, whole)):
        return part
    number = first_line + body.count("\n")
    place = f"{where}, line {number}"
    if is_last:
        warn(
            f"{place}: the file is cut short, and this row is left out; "
            "if its run has ended, copy it again"
        )
    else:
        warn(f"{place}: this row was cut short before a restart, and is left out")
    return whole + "\n" + part[len(body) :]


def _stops_short(line: str, text_above: str) -> bool:
    """Whether a row has fewer cells than those above it, or fewer decimals in the last."""
    last, above = line.split(), [row.split() for row in text_above.rsplit("\n", _MODEL_ROWS)[1:]]
    if not above or any(not row or row[0][0] in "#@&" for row in (*above, last)):
        return False
    decimals = {_count_decimals(row[-1]) for row in above}
    lacks_digits = len(decimals) == 1 and _count_decimals(last[-1]) < min(decimals)
    return len(last) < min(map(len, above)) or lacks_digits


def _without_superseded(parts: list[str], first_lines: list[int], where: str) -> list[str]:
    """Empty the rows at times that a later part went through again.

    A part that begins no later than its run did is another run, or one whose clock was set back.
    """
    lines = [part.split("\n") for part in parts]
    # The time, part and line of each row of the present run that still stands.
    run: list[tuple[float, int, int]] = []
    n_dropped, restarts, resets = 0, [], []
    for index, own in enumerate(lines):
        rows = [(time, index, i) for i, line in enumerate(own) if (time := _time(line)) is not None]
        if rows and run and (start := rows[0][0]) <= run[-1][0]:
            if start <= run[0][0] < run[-1][0]:
                run = []
                resets.append(first_lines[index])
            else:
                restarts.append(first_lines[index])
            while run and run[-1][0] >= start:
                _, part, line = run.pop()
                lines[part][line] = ""
                n_dropped += 1
        run += rows
    if restarts:
        warn(
            f"{where}, line {restarts[0]}: the run was restarted from an earlier time; dropped "
            f"{counted(n_dropped, 'row')} superseded by {counted(len(restarts), 'restart')}"
        )
    if resets:
        warn(
            f"{where}, line {resets[0]}: the time starts again, so this is read as another run and "
            "all rows are kept; if it repeats the run above it, remove one of them"
        )
    return ["\n".join(own) for own in lines]


def _time(line: str) -> float | None:
    """The first number of a row, or None for a line that is no row."""
    try:
        return float(line.split(None, 1)[0])
    except (ValueError, IndexError):
        return None


def _count_decimals(cell: str) -> int:
    return len(cell.partition(".")[2])
