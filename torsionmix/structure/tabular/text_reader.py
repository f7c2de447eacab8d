"""Read CSV, TSV and whitespace-separated text into columns of cells.

Arrow splits a regular file. Anything irregular goes through `split_records`, which is slower but
knows its line numbers. Both give the same cells.
"""

import logging
import shlex
import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix.structure.tabular.cells import as_text, is_value, restore
from torsionmix.structure.tabular.conversion import Block
from torsionmix.structure.tabular.layout import Layout, find_layout
from torsionmix.structure.tabular.names import DECLARATION
from torsionmix.structure.tabular.records import WHITESPACE, Record, split_records

_ROWS_AT_ONCE = 1 << 14
_MAX_COLUMNS = 10_000

_log = logging.getLogger(__name__)


def read_cells(
    text: str, wanted: Sequence[str], columns: Sequence[str] | None, where: str
) -> Block:
    """Read a text table. ``columns`` supplies a missing header, or replaces the file's own."""
    text = _check_text(text, where)
    layout = find_layout(text, wanted, len(columns) if columns else None, where)
    header = _choose_header(layout, columns, where)
    _report_titles(layout, where)
    cells = _split_regular(text, layout, len(header))
    if cells is None:
        cells = _split_irregular(text, layout, len(header), where)

    def locate(row: int) -> str:
        return f"line {next(islice(_data_rows(text, layout, where), row, None)).line}"

    names = list(header) if columns else restore(as_text(header)).to_pylist()
    kept, declared = [], None
    for position, raw in enumerate(header):
        if raw == DECLARATION:
            declared = _read_declaration(cells[position], where)
        # Spreadsheets leave columns that have neither a name nor a value.
        elif raw.strip() or not _all_blank(cells[position]):
            kept.append(position)
    return Block([names[i] for i in kept], [cells[i] for i in kept], declared, locate, True)


def _check_text(text: str, where: str) -> str:
    if "\0" in text:
        text = text.rstrip("\0")
        if text.count("\0") > max(4, len(text) // 500):
            raise InputError(f"{where}: this is not a text table; save it as CSV or Parquet")
        text = text.replace("\0", "")
    return text


def _choose_header(layout: Layout, columns: Sequence[str] | None, where: str) -> Sequence[str]:
    width = len(layout.header) if layout.header else layout.width
    if width > _MAX_COLUMNS:
        raise InputError(
            f"{where}: has {width:,} columns, over the limit of {_MAX_COLUMNS:,}; "
            "a table needs one row for each observation"
        )
    if columns and len(columns) not in (width, layout.width):
        raise InputError(
            f"{where}: has {width} columns, but {len(columns)} names were given; "
            "name every column, in order, in columns= (--columns)"
        )
    header = columns or layout.header
    if header is None:
        raise InputError(
            f"{where}: has no header; name its {width} columns with columns= (--columns), "
            "such as phi,psi"
        )
    return header


def _report_titles(layout: Layout, where: str) -> None:
    if not layout.above:
        return
    message = f"{where}: skipped the text above the table, up to line {layout.above[-1].line}"
    if any(2 * sum(map(is_value, record.cells)) > len(record.cells) for record in layout.above):
        message += ", though it holds numbers; if those are data, move the header above them"
        warnings.warn(message, TorsionmixWarning, stacklevel=2)
    else:
        _log.info(message)


def _read_declaration(cells: pa.Array, where: str) -> set[str]:
    try:
        lists = restore(cells.unique()).to_pylist()
        return {name for names in lists for name in shlex.split(names)}
    except ValueError:
        raise InputError(
            f"{where}: column {DECLARATION!r} must list column names; mend or remove it"
        ) from None


def _split_regular(text: str, layout: Layout, width: int) -> list[pa.Array] | None:
    """Split the rows at compiled speed, or return None if they need a closer look."""
    body, delimiter = text[layout.start :], layout.delimiter
    if '"' in body and (delimiter == WHITESPACE or body.count('"') % 2 or f'{delimiter} "' in body):
        return None
    cells = _split_words(body, width) if delimiter == WHITESPACE else _split(body, delimiter, width)
    if cells is None:
        return None
    first = pc.utf8_trim_whitespace(cells[0])
    suspects = [pc.starts_with(first, mark) for mark in "#@"]
    if layout.header:
        suspects.append(pc.equal(cells[-1], layout.header[-1]))
    if pc.any(reduce(pc.or_, suspects)).as_py() or _has_blank_row(cells):
        return None
    return cells


def _split(body: str, delimiter: str, width: int) -> list[pa.Array] | None:
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _split_words(body: str, width: int) -> list[pa.Array] | None:
    lines = pc.utf8_trim_whitespace(pc.split_pattern(as_text([body]), "\n").flatten())
    lines = lines.filter(pc.invert(pc.match_substring_regex(lines, "^([#@]|&?$)")))
    words = pc.utf8_split_whitespace(lines)
    if not pc.all(pc.equal(pc.list_value_length(words), width)).as_py():
        return None
    return [pc.list_element(words, position) for position in range(width)]


def _has_blank_row(cells: list[pa.Array]) -> bool:
    rows = pc.indices_nonzero(pc.equal(pc.utf8_trim_whitespace(cells[0]), ""))
    for column in cells[1:]:
        rows = rows.filter(pc.equal(pc.utf8_trim_whitespace(column.take(rows)), ""))
    return len(rows) > 0


def _all_blank(cells: pa.Array) -> bool:
    return not pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py()


def _data_rows(text: str, layout: Layout, where: str) -> Iterator[Record]:
    """The rows below the header, less comments and the headers of files joined end to end."""
    for record in split_records(text, layout.delimiter, where, layout.start):
        # A label such as the suite "#a" begins a full row, and has no space after the mark.
        is_data = not record.is_comment or (
            layout.delimiter != WHITESPACE
            and len(record.cells) == layout.width > 1
            and not record.cells[0].lstrip().startswith(("# ", "@ ", "##"))
        )
        if is_data and record.cells != layout.header:
            yield record


def _split_irregular(text: str, layout: Layout, width: int, where: str) -> list[pa.Array]:
    records = _data_rows(text, layout, where)
    pieces = [[as_text([])] for _ in range(width)]
    short_lines = []
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        short_lines += [record.line for record in batch if len(record.cells) < width]
        rows = [_fit_row(record, width, layout.delimiter, where) for record in batch]
        for column, cells in zip(pieces, zip(*rows, strict=True), strict=True):
            column.append(as_text(cells))
    if short_lines:
        warnings.warn(
            f"{where}: {len(short_lines)} rows, the first on line {short_lines[0]}, have fewer "
            f"than {width} cells; their last columns are taken as missing. "
            "Check that the file is whole",
            TorsionmixWarning,
            stacklevel=2,
        )
    return [pa.concat_arrays(column) for column in pieces]


def _fit_row(record: Record, width: int, delimiter: str, where: str) -> list[str]:
    cells = record.cells
    if len(cells) == width:
        return cells
    if len(cells) < width and delimiter != WHITESPACE:
        return cells + [""] * (width - len(cells))
    extra = "".join(cells[width:]).strip()
    if len(cells) > width and (not extra or extra.startswith("#")):
        return cells[:width]
    remedy = (
        "write NA for a missing value and quote text that has spaces"
        if delimiter == WHITESPACE
        else f"quote cells that hold {delimiter!r}, or name the extra columns"
    )
    raise InputError(
        f"{where}, line {record.line}: has {len(cells)} cells, but the table has {width} "
        f"columns; {remedy}"
    )
