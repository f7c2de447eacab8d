"""Write batches as plain CSV or TSV that reads back to the same names and values."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from torsionmix.structure.tables.cells import as_text, format_column
from torsionmix.structure.tables.column_names import (
    DECLARATION,
    declaration,
    is_angle_name,
    is_text_column,
    names_on_reading,
    numbered_among,
    split_unit,
)
from torsionmix.structure.tables.dialect import SAMPLE_ROWS, find_dialect
from torsionmix.structure.tables.units import begins_in_degrees, contradicts


def format_batches(
    batches: Iterable[pa.Table], angles: Sequence[str], delimiter: str
) -> Iterator[str]:
    """Yield the header line, then the lines of each batch."""
    batches = iter(batches)
    first = next(batches)
    names = format_column(as_text(first.column_names), is_label=False).to_pylist()
    # A reader would drop a column that has neither a name nor a value.
    header = [name or "'" for name in names]
    ending = "\n"
    if _needs_declaration(first, angles) or not _is_found(header, first, len(angles), delimiter):
        header.append(DECLARATION)
        declared = shlex.join(declaration(first.column_names, angles))
        listed = format_column(as_text([declared]), is_label=False)[0].as_py()
        ending = f"{delimiter}{listed}\n"
    yield delimiter.join(header) + "\n"
    for batch in chain([first], batches):
        yield _format_lines(batch, delimiter, ending)


def _is_found(header: list[str], first: pa.Table, n_angles: int, delimiter: str) -> bool:
    """Whether a reader finds this header, as it may not if the first rows are words too."""
    if n_angles > 2 * (len(header) - n_angles):
        # No row has the cells to name as many angles.
        return True
    line, opening = (
        delimiter.join(header) + "\n",
        _format_lines(first[:SAMPLE_ROWS], delimiter, "\n"),
    )
    dialect = find_dialect(line + opening, (), None, "table")
    is_first_line = dialect.start == len(line) and len(dialect.header or ()) == len(header)
    return is_first_line and line not in opening


def _needs_declaration(first: pa.Table, angles: Sequence[str]) -> bool:
    """Whether a reader could mistake the names, the angle columns or their unit."""
    names = first.column_names
    if not all(names) or names_on_reading(names) != names:
        return True
    standard, numbered = list(filter(is_angle_name, names)), numbered_among(names)
    if set(angles) != {*standard, *numbered}:
        return True
    if any(split_unit(name)[1] for name in angles):
        return True
    values = {name: first[name].to_numpy() for name in angles}
    if standard and any(contradicts(values[name], "degrees") for name in numbered):
        return True
    return bool(angles) and len(first) > 0 and not begins_in_degrees(values)


def _format_lines(batch: pa.Table, delimiter: str, ending: str) -> str:
    columns = [column.combine_chunks() for column in batch.columns]
    cells = [
        format_column(column, is_label=is_text_column(name))
        for name, column in zip(batch.column_names, columns, strict=True)
    ]
    # A row of empty cells would be skipped on reading, so one cell spells out that it is missing.
    numeric = [i for i, column in enumerate(columns) if not pa.types.is_string(column.type)]
    position, word = (numeric[0], "NaN") if numeric else (0, "'")
    empty = delimiter * (len(cells) - 1)
    marked = empty[:position] + word + empty[position:]
    lines = pc.binary_join_element_wise(*cells, delimiter).to_pylist()
    return ending.join([*(marked if line == empty else line for line in lines), ""])
