"""Read one column of numbers, such as weights, from a table of any format."""

import re
from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix._errors import InputError
from torsionmix._io.input_files import read_start
from torsionmix._types import FloatArray, PathLike
from torsionmix.structure.tables.angle_patterns import ALL
from torsionmix.structure.tables.cells import find_decimal_sign, parse_numbers
from torsionmix.structure.tables.column_names import find_column, listed
from torsionmix.structure.tables.conversion import Block
from torsionmix.structure.tables.dialect import NoHeader
from torsionmix.structure.tables.io import read_blocks

# Columns that only count the rows. pandas and R leave theirs without a name.
_COUNTERS = ("", "structure", "model", "frame", "time", "step", "index")
# So many numbers that rise by equal steps are taken for a count of the rows. By judgement.
_ENOUGH_STEPS = 4
# A first line that begins with no number, and ends with the cell 0.
_SERIES_HEADER = re.compile(rb'(?!-?[0-9])[^\r\n]*[,;\t ]"?0"?[\r\n]')


def read_numbers(path: PathLike, column: str | None = None) -> FloatArray:
    """One column as it stands, by its name in any spelling or by its place, from 1.

    By default it is the only one that does not count the rows.
    """
    where = str(path)
    try:
        blocks = list(
            read_blocks(
                path, [ALL] if not column or column.isdigit() else [column], None, whole=True
            )
        )
    except NoHeader as error:
        blocks = _read_without_header(path, column, error.width)
    position = _find_position(blocks[0].header, column, where)
    parts = []
    for block in blocks:
        parts.append(as_numbers(block.columns[position], where))
        if (is_missing := np.isnan(parts[-1])).any():
            row, name = block.locate(int(is_missing.argmax())), block.header[position]
            raise InputError(
                f"{where}, {row}, column {name!r}: this is not a number; every row needs one"
            )
    return np.concatenate(parts)


def as_numbers(cells: pa.Array, where: str) -> FloatArray:
    """Numbers from cells of any type, with NaN for each that is none."""
    if not pa.types.is_floating(cells.type):
        cells = cells.cast(pa.string())
        _refuse_thousands(cells, where)
        cells = parse_numbers(cells)[0]
    return np.asarray(cells.to_numpy(zero_copy_only=False), dtype=float)


def _refuse_thousands(cells: pa.Array, where: str) -> None:
    """A comma is a decimal sign, but 2,038 beside 987 or 9.5 may well be two thousand."""
    with_commas = cells.filter(pc.match_substring(cells, ",")).to_pylist()
    if not with_commas or find_decimal_sign([with_commas]) == ",":
        return
    if pc.any(pc.match_substring_regex(cells, r"^\s*-?[0-9]{3}\s*$|\.")).as_py():
        raise InputError(
            f"{where}: the comma in {with_commas[0].strip()!r} may mark thousands or decimals; "
            "write the numbers with decimal points, and with no mark for thousands"
        )


def _read_without_header(path: PathLike, column: str | None, width: int) -> list[Block]:
    if column and column.isdigit():
        return list(read_blocks(path, [], [str(i + 1) for i in range(width)], whole=True))
    if not column and width == 1:
        return list(read_blocks(path, [], ["value"], whole=True))
    if not column and (series := _read_unnamed_series(path, width)):
        return [series]
    if not column and width == 2:
        # One number with a decimal comma looks like two cells.
        with suppress(InputError):
            blocks = list(read_blocks(path, [], ["value"], whole=True))
            if _are_decimals(blocks[0].columns[0]):
                return blocks
    raise InputError(
        f"{path}: has no header; give a file of one number a line, or choose among its columns "
        f"by place, as in {path}:{width}"
    )


def _read_unnamed_series(path: PathLike, width: int) -> Block | None:
    """pandas heads a Series that has no name with 0, after the names of its index: ",0"."""
    # Numbers with decimal commas, read as two columns, would be warned of as ragged rows.
    if not _SERIES_HEADER.match(read_start(path).removeprefix(BOM_UTF8)):
        return None
    (block,) = read_blocks(path, [], [str(i + 1) for i in range(width)], whole=True)
    *index, name = (column[0].as_py() for column in block.columns)
    is_header = all(cell is None or str(cell).lower() in _COUNTERS for cell in index)
    if not (is_header and name in (0, "0")):
        return None
    values = block.columns[-1][1:]
    return replace(block, header=["0"], columns=[values], locate=lambda row: block.locate(row + 1))


def _are_decimals(cells: pa.Array) -> bool:
    """Whether cells such as 2,5 are numbers, rather than a frame's number and a whole weight."""
    numbers, bad_row = parse_numbers(cells.cast(pa.string()))
    steps = np.diff(np.trunc(numbers.to_numpy(zero_copy_only=False)))
    is_count = len(numbers) >= _ENOUGH_STEPS and steps[0] > 0 and (steps == steps[0]).all()
    return bad_row != 0 and not is_count


def _find_position(header: Sequence[str], column: str | None, where: str) -> int:
    if column:
        position = find_column(column, header)
        if position is None and column.isdigit() and 1 <= int(column) <= len(header):
            position = int(column) - 1
    else:
        others = [i for i, name in enumerate(header) if name.strip().lower() not in _COUNTERS]
        candidates = others or range(len(header))
        position = candidates[0] if len(candidates) == 1 else None
    if position is None:
        lack = f"has no column {column!r}" if column else "has several columns"
        raise InputError(f"{where}: {lack}; name one of {listed(header)}")
    return position
