"""Graphs for Grace, as GROMACS (.xvg) and cpptraj (.agr) write them.

Commands begin with @. The numbers come in sets, each with its own x values, and a set ends at an
& or at the next command.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from string import ascii_uppercase
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix._errors import InputError, warn
from torsionmix._types import IntArray
from torsionmix.structure.tables.cells import as_text, parse_numbers
from torsionmix.structure.tables.column_names import (
    is_angle_name,
    numbered_angle,
    split_unit,
    standard_name,
)
from torsionmix.structure.tables.conversion import Block
from torsionmix.structure.tables.dialect import Dialect, NoHeader
from torsionmix.structure.tables.records import WHITESPACE
from torsionmix.structure.tables.tool_formats import CPPTRAJ_DIHEDRAL

_ROW = re.compile(r"^[ \t]*[^#@&\s].*", re.MULTILINE)
_END_OF_SET = re.compile(r"\n[ \t]*[@&]")
_COMMAND = re.compile(
    r'^[ \t]*(?:&|@ *(?:(?P<key>title|[xy]axis +label|s\d+ +legend) +"(?P<text>.*)"'
    r"|with +g(?P<graph>\d+)|target +g(?P<target>\d+)\.s(?P<set>\d+)))",
    re.MULTILINE | re.IGNORECASE,
)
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

#: Reads the rows of a text in a given layout.
RowReader: TypeAlias = Callable[[str, Dialect], Block]


@dataclass(frozen=True)
class _Set:
    """One run of rows.

    Attributes
    ----------
    start, end : int
        Its offsets in the text.
    first_row : str
    labels : dict
        The title, the axes' labels and the legends (s0, s1 and so on) of its graph.
    number : int
        That of its first legend, from 0.
    """

    start: int
    end: int
    first_row: str
    labels: dict[str, str]
    number: int

    @property
    def width(self) -> int:
        return len(self.first_row.split())


def read_graph(
    text: str, read_rows: RowReader, structure: str, where: str, *, any_quantity: bool
) -> Block | None:
    """Read a graph by its labels, or return None if this is none.

    Sets of different angles are put side by side. With ``any_quantity``, a time series is read
    even if no label shows it to be of angles.

    Raises
    ------
    InputError
        If it is a histogram or of some other quantity, or its sets are not of the same frames.
    """
    sets = _find_sets(text)
    if not sets:
        return None
    is_bare = not text[: sets[0].start].strip()
    is_one = all(own.number == 0 for own in sets)
    merged: list[tuple[_Set, list[str]]] = []
    stated: dict[str, str | None] = {}
    for own in sets:
        header, angles = _name_columns(own, is_bare=is_bare, is_one=is_one)
        if not (angles or (header and any_quantity)):
            _refuse_if_labelled(own, where)
            return None
        stated |= angles
        # Sets with the same names follow each other, as in files that were joined end to end.
        if merged and merged[-1][1] == header:
            own = replace(merged.pop()[0], end=own.end)
        merged.append((own, header))
    block = replace(_side_by_side(text, merged, read_rows, where), stated=stated)
    return _with_residues(block, structure, where)


def read_parallel_sets(
    text: str, read_rows: RowReader, columns: Sequence[str] | None, where: str
) -> Block | None:
    """Put sets that begin at the same x side by side, as ``columns``; None if there are no such."""
    sets = _find_sets(text) if "&" in text or "@" in text else []
    if len({own.number for own in sets}) < 2 or len({own.first_row.split()[0] for own in sets}) > 1:
        return None
    width = 1 + sum(own.width - 1 for own in sets)
    if len(columns or ()) != width:
        raise InputError(
            f"{where}: holds {len(sets)} sets of the same frames, which make {width} columns; "
            "name the time and then each of the others with columns= (--columns)"
        )
    time, *names = columns or ()
    unused = iter(names)
    named = [(own, [time, *islice(unused, own.width - 1)]) for own in sets]
    return _side_by_side(text, named, read_rows, where)


def _find_sets(text: str) -> list[_Set]:
    """The runs of rows, or none if some begins with a word."""
    sets: list[_Set] = []
    graphs: dict[str, dict[str, str]] = defaultdict(dict)
    graph, number, position = "0", 0, 0
    while row := _ROW.search(text, position):
        if not re.match(r"\s*[-+.\d]", row[0]):
            return []
        following = sets[-1].number + max(sets[-1].width - 1, 1) if sets else 0
        for command in _COMMAND.finditer(text, position, row.start()):
            if command["key"]:
                key = command["key"].split()[0].lower()
                graphs[graph][key] = _spell(command["text"])
                if not key.startswith("s"):
                    # A title or an axis begins another file.
                    number = 0
            elif command["graph"]:
                graph = command["graph"]
            elif command["target"]:
                graph, number = command["target"], int(command["set"])
            else:
                number = following
        end = _END_OF_SET.search(text, row.start())
        position = end.start() + 1 if end else len(text)
        sets.append(_Set(row.start(), position, row[0], dict(graphs[graph]), number))
    return sets


def _name_columns(
    own: _Set, *, is_bare: bool, is_one: bool
) -> tuple[list[str], dict[str, str | None]]:
    """A set's header, if its labels give one, and the unit of each column that is an angle."""
    axes = [standard_name(own.labels.get(axis, "")) for axis in ("xaxis", "yaxis")]
    if _RAMA_ROW.fullmatch(own.first_row) and (own.labels or is_bare):
        return ["phi", "psi", _RESIDUE], {"phi": "degrees", "psi": "degrees"}
    if own.width == 2 and all(map(is_angle_name, axes)):
        return axes, dict.fromkeys(axes, "degrees")
    if re.match("time|frame", axes[0], re.IGNORECASE):
        return _time_series(own, is_one)
    return [], {}


def _time_series(own: _Set, is_one: bool) -> tuple[list[str], dict[str, str | None]]:
    """The columns of `gmx angle`, `gmx gangle`, `gmx chi`, or of sets with angles as legends."""
    title, (quantity, unit) = own.labels.get("title", ""), split_unit(own.labels.get("yaxis", ""))
    legends = [own.labels.get(f"s{own.number + i}", "") for i in range(own.width - 1)]
    named = [name for name in legends if _is_angle_legend(name)]
    if named and all(legends):
        return ["time", *legends], dict.fromkeys(named, unit)
    if not re.search("angle|dihedral|torsion", quantity, re.IGNORECASE) and not unit:
        return ["time", *legends] if all(legends) else [], {}
    if own.width == 2 and is_one:
        residue = _TITLE_OF_RESIDUE.fullmatch(title)
        name = f"{residue[1].lower()}_{residue[2]}" if residue else "angle"
        return ["time", name], {name: unit}
    # With -all, `gmx angle` writes the group's average before the angles themselves.
    has_average = title.startswith("Average Angle") and is_one
    leading = ["time", "average"] if has_average else ["time"]
    names = [f"angle{own.number + i + 1}" for i in range(own.width - len(leading))]
    return [*leading, *names], dict.fromkeys(names, unit)


def _is_angle_legend(name: str) -> bool:
    is_numbered = numbered_angle(name) or CPPTRAJ_DIHEDRAL.fullmatch(name)
    return bool(is_numbered) or is_angle_name(standard_name(name))


def _refuse_if_labelled(own: _Set, where: str) -> None:
    labels = own.labels
    if "xaxis" in labels:
        error = NoHeader(
            f"{where}: this is a graph of {labels.get('title') or labels.get('yaxis', '')!r} "
            f"against {labels['xaxis']!r}, not a series of dihedral angles; give the output of "
            "`gmx rama` or `gmx angle -type dihedral -ov -all`, or name its columns with "
            "columns= (--columns)"
        )
        error.width = own.width
        raise error


def _side_by_side(
    text: str, sets: list[tuple[_Set, list[str]]], read_rows: RowReader, where: str
) -> Block:
    """Read sets under their headers, and keep the x values, which they must share, once."""
    blocks, n_lines, position = [], 0, 0
    for own, header in sets:
        n_lines, position = n_lines + text.count("\n", position, own.start), own.start
        # Empty lines stand for all that is above the set, so that its rows keep their numbers.
        dialect = Dialect(WHITESPACE, header, n_lines, [], own.width)
        blocks.append(read_rows("\n" * n_lines + text[own.start : own.end], dialect))
    first, *others = blocks
    for block in others:
        if not parse_numbers(block.columns[0])[0].equals(parse_numbers(first.columns[0])[0]):
            raise InputError(
                f"{where}, {block.locate(0)}: the set {block.header[-1]!r} is not of the same "
                f"frames as {first.header[-1]!r}; check that the file is whole, or save each set "
                "as a file of its own"
            )
    if not others:
        return first
    return replace(
        first,
        header=[*first.header, *(name for block in others for name in block.header[1:])],
        columns=[*first.columns, *(cells for block in others for cells in block.columns[1:])],
        locate=lambda row: f"row {row + 1} of its set",
    )


def _with_residues(block: Block, structure: str, where: str) -> Block:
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
