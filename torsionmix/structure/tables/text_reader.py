"""Read CSV, TSV and whitespace-separated text into columns of cells.

Arrow splits a regular file. Anything irregular goes through `split_records`, which is slower but
knows its line numbers. Both lead to the same table.
"""

import logging
import re
import shlex
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torsionmix._errors import InputError, warn
from torsionmix._io.input_files import stem
from torsionmix._memory import address_space_limit
from torsionmix._wording import counted
from torsionmix.structure.other_formats import name_other_format
from torsionmix.structure.tables.cells import (
    as_text,
    find_decimal_sign,
    is_blank,
    is_missing,
    is_value,
    restore,
)
from torsionmix.structure.tables.column_names import (
    DECLARATION,
    MAX_COLUMNS,
    is_angle_name,
    is_text_column,
    standard_name,
)
from torsionmix.structure.tables.columns import INTEGER_COLUMNS
from torsionmix.structure.tables.conversion import Block
from torsionmix.structure.tables.dialect import (
    SAMPLE_ROWS,
    Dialect,
    NoHeader,
    check_later_headers,
    find_dialect,
)
from torsionmix.structure.tables.grace import read_graph, read_parallel_sets
from torsionmix.structure.tables.records import WHITESPACE, Record, split_records
from torsionmix.structure.tables.tool_formats import join_restarts, read_dssp, with_stated_angles

# Irregular rows are gathered so many at a time, which bounds their memory. By judgement.
_ROWS_AT_ONCE = 1 << 14
_SUMMARY_LABELS = ("total", "totals", "grand total", "sum", "mean", "average")

# A mark alone may be a chain id, and "#a" is an RNA suite.
_MARKED_NAME = re.compile(r"[#@][a-z]?")
_DECIMAL = re.compile(r"\s*-?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?\s*")
_COMMENTS = re.compile(r"(?:#.*\n)*+")
_OTHER_CONTENTS = (
    (
        re.compile(r'\A\s*\{\s*"format":\s*"torsionmix'),
        "this is a model, not a table; draw angles from it with `torsionmix sample`, or give it "
        "where the command takes a MODEL",
    ),
    (
        re.compile(r"\A\s*>.*\n[A-Za-z]+\s*$", re.MULTILINE),
        "this is a sequence, not a table; give it as sequence= (--sequence)",
    ),
    (re.compile(r'\A\s*(\[\s*)?\{\s*"'), "this is JSON, not a table; save it as CSV or Parquet"),
    (
        re.compile(r"\AÐÏ\x11à"),
        "this is a spreadsheet or an office document; save it as .xlsx or CSV",
    ),
    (
        re.compile(r"^(ATOM  .{28}\..{7}\..{7}\.|_atom_site\.)", re.MULTILINE),
        "this is a structure, not a table; give its path to read_angles (torsionmix angles)",
    ),
)
# Other kinds of content are looked for this far, past the header of a large PDB entry.
_OPENING_CHARACTERS = 1 << 18

_log = logging.getLogger(__name__)


def read_cells(
    text: str, wanted: Sequence[str], columns: Sequence[str] | None, where: str
) -> Block:
    """Read a text table. ``columns`` supplies a missing header, or replaces the file's own."""
    text = join_restarts(_check_text(text, where), where)
    if residues := read_dssp(text, stem(where), where):
        return residues
    dialect = find_dialect(text, wanted, len(columns) if columns else None, where)
    read_set = partial(_read_rows, columns=None, where=where)
    # The remarks that GROMACS writes may pass for a header.
    is_unnamed = dialect.header is None or ":-) GROMACS" in text[: dialect.start]
    graph = None
    if is_unnamed and not columns:
        graph = read_graph(text, read_set, stem(where), where, any_quantity=bool(wanted))
    if graph := graph or read_parallel_sets(text, read_set, columns, where):
        return graph
    block = _read_rows(text, dialect, columns, where)
    # PLUMED states its periods in comments between the header and the first row.
    opening = text[: _COMMENTS.match(text, dialect.start).end()]  # type: ignore[union-attr]
    return with_stated_angles(block, opening, where)


def _read_rows(text: str, dialect: Dialect, columns: Sequence[str] | None, where: str) -> Block:
    header = _choose_header(dialect, columns, where)
    check_later_headers(text, dialect, where)
    _report_titles(dialect, where)
    sample = [record.cells for record in islice(_data_rows(text, dialect, where), SAMPLE_ROWS)]
    cells = _split_regular(text[dialect.start :], dialect, header, sample)
    if cells is None:
        cells = _split_irregular(text, dialect, len(header), where)

    def locate(row: int) -> str:
        return f"line {next(islice(_data_rows(text, dialect, where), row, None)).line}"

    labels = [str(label).strip().lower() for label in cells[0][-2:].to_pylist()]
    if len(set(labels)) == 2 and labels[1] in _SUMMARY_LABELS:
        warn(
            f"{where}: the last row, {labels[1]!r}, is read as data; "
            "if it sums up the other rows, remove it"
        )
    names = list(header) if columns else restore(as_text(header)).to_pylist()
    kept, declared = [], None
    for position, raw in enumerate(header):
        if raw == DECLARATION:
            declared = _read_declaration(cells[position], where)
        # Spreadsheets leave columns that have neither a name nor a value.
        elif raw.strip() or not _all_blank(cells[position]):
            kept.append(position)
    names, cells = [names[i] for i in kept], [cells[i] for i in kept]
    return Block(names, cells, declared, locate, find_decimal_sign(sample))


def _check_text(text: str, where: str) -> str:
    for pattern, cause in _OTHER_CONTENTS:
        if pattern.search(text, 0, _OPENING_CHARACTERS):
            raise InputError(f"{where}: {cause}")
    if other := name_other_format(text):
        raise InputError(f"{where}: {other}")
    if "\0" in text:
        text = text.rstrip("\0")
        if text.count("\0") > max(4, len(text) // 500):
            raise InputError(f"{where}: this is not a text table; save it as CSV or Parquet")
        text = text.replace("\0", "")
    return text


def _choose_header(dialect: Dialect, columns: Sequence[str] | None, where: str) -> Sequence[str]:
    width = len(dialect.header) if dialect.header else dialect.width
    if width > MAX_COLUMNS:
        raise InputError(
            f"{where}: has {width:,} columns, over the limit of {MAX_COLUMNS:,}; "
            "a table needs one row for each observation"
        )
    if columns and len(columns) not in (width, dialect.width):
        raise InputError(
            f"{where}: has {width} columns, but {len(columns)} names were given; "
            "name every column, in order, in columns= (--columns)"
        )
    header = columns or dialect.header
    if header is None:
        example = "phi,psi" if width == 2 else "label,phi,psi,…"
        error = NoHeader(
            f"{where}: has no header; name its {width} columns with columns= (--columns), such as "
            f"{example if width > 1 else 'phi'}; a column that is no angle may have any other name"
        )
        error.width = width
        raise error
    if columns and dialect.header:
        _report_renaming(dialect.header, columns, where)
    return header


def _report_renaming(old: Sequence[str], new: Sequence[str], where: str) -> None:
    """Names are given by position, so they may put one angle under the name of another."""
    for before, after in zip(map(standard_name, old), map(standard_name, new), strict=False):
        if before != after and is_angle_name(before) and is_angle_name(after):
            warn(f"{where}: columns= (--columns) renames {before} to {after}; check their order")
            return
    _log.info("%s: columns= (--columns) replaces the header %s", where, ", ".join(old))


def _report_titles(dialect: Dialect, where: str) -> None:
    if not dialect.above:
        return
    message = f"{where}: skipped the text above the table, up to line {dialect.above[-1].line}"
    if any(2 * sum(map(is_value, record.cells)) > len(record.cells) for record in dialect.above):
        warn(f"{message}, though it holds numbers; if those are data, move the header above them")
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


def _all_blank(cells: pa.Array) -> bool:
    return bool(pc.all(is_blank(cells), min_count=0).as_py())


def _data_rows(text: str, dialect: Dialect, where: str) -> Iterator[Record]:
    """The rows below the header, less comments and the headers of files joined end to end."""
    for record in split_records(text, dialect.delimiter, where, dialect.start):
        is_data = not record.is_comment or _is_marked_row(record.cells, dialect)
        if is_data and record.cells != dialect.header:
            yield record


def _is_marked_row(cells: list[str], dialect: Dialect) -> bool:
    """Whether a row that starts with # or @ may be data: full, with a label and no remark."""
    if dialect.delimiter == WHITESPACE or len(cells) != dialect.width:
        return False
    first = cells[0].strip()
    if is_missing(first):
        return True
    is_label = not (first.startswith(("# ", "@ ", "##")) or is_value(first[1:]))
    return is_label and any(is_value(cell) or is_missing(cell) for cell in cells[1:])


def _split_irregular(text: str, dialect: Dialect, width: int, where: str) -> list[pa.Array]:
    records = _data_rows(text, dialect, where)
    pieces = [[as_text([])] for _ in range(width)]
    short_lines, marked_lines = [], []
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        short_lines += [record.line for record in batch if len(record.cells) < width]
        marked_lines += [record.line for record in batch if _may_be_comment(record)]
        rows = [_fit_row(record, width, dialect.delimiter, where) for record in batch]
        for column, cells in zip(pieces, zip(*rows, strict=True), strict=True):
            column.append(as_text(cells))
    if short_lines:
        warn(
            f"{where}: fewer than {width} cells in {counted(len(short_lines), 'row')}, first on "
            f"line {short_lines[0]}; the last columns are taken as missing. "
            "Check that the file is whole"
        )
    if marked_lines:
        warn(
            f"{where}: kept {counted(len(marked_lines), 'full row')} whose label starts with # "
            f"or @, first on line {marked_lines[0]}; to make a comment, put a space after the mark"
        )
    if empty := re.findall(rf'^[{dialect.delimiter}"]+$', text, re.MULTILINE):
        _log.info("%s: skipped %s with only empty cells", where, counted(len(empty), "row"))
    return [pa.concat_arrays(column) for column in pieces]


def _may_be_comment(record: Record) -> bool:
    label = record.cells[0].strip()
    return record.is_comment and not (is_missing(label) or _MARKED_NAME.fullmatch(label))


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


def _split_regular(
    body: str, dialect: Dialect, header: Sequence[str], sample: list[list[str]]
) -> list[pa.Array] | None:
    """The columns of the rows in ``body``, or None if the rows need a closer look.

    Columns that hold decimals in the ``sample`` of rows may come as numbers, the rest as text.
    """
    delimiter, is_quoted = dialect.delimiter, '"' in body
    if is_quoted and (delimiter == WHITESPACE or body.count('"') % 2 or f'{delimiter} "' in body):
        return None
    if delimiter == WHITESPACE:
        columns = _split_words(body, len(header))
        return columns if columns and _are_all_data(columns, dialect) else None
    content = pa.py_buffer(body.encode())
    options = pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=is_quoted)
    for types in dict.fromkeys([_likely_types(header, sample), (pa.string(),) * len(header)]):
        columns = _split_delimited(content, options, types)
        if columns and _are_all_data(columns, dialect):
            return columns
    return None


def _likely_types(header: Sequence[str], sample: list[list[str]]) -> tuple[pa.DataType, ...]:
    types = []
    for position, name in enumerate(standard_name(cell) for cell in header):
        cells = [row[position] for row in sample if position < len(row)]
        is_real = is_angle_name(name) or any(map(_DECIMAL.fullmatch, cells))
        is_label = is_text_column(name) or name in INTEGER_COLUMNS
        types.append(pa.float64() if is_real and not is_label else pa.string())
    return tuple(types)


def _split_delimited(
    content: pa.Buffer, options: pyarrow.csv.ParseOptions, types: Sequence[pa.DataType]
) -> list[pa.Array] | None:
    schema = {str(position): kind for position, kind in enumerate(types)}
    conversion = pyarrow.csv.ConvertOptions(column_types=schema, null_values=["", "NA", "NULL"])
    try:
        # Arrow aborts the process if a limit on memory keeps one of its threads from starting.
        use_threads = address_space_limit() is None
        reading = pyarrow.csv.ReadOptions(column_names=list(schema), use_threads=use_threads)
        table = pyarrow.csv.read_csv(content, reading, options, conversion)
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _split_words(body: str, width: int) -> list[pa.Array] | None:
    lines = pc.utf8_trim_whitespace(pc.split_pattern(as_text([body]), "\n").flatten())
    lines = lines.filter(pc.invert(pc.match_substring_regex(lines, r"^([#@]|(&|```\w*)?$)")))
    words = pc.utf8_split_whitespace(lines)
    if not pc.all(pc.equal(pc.list_value_length(words), width)).as_py():
        return None
    return [pc.list_element(words, position) for position in range(width)]


def _are_all_data(columns: list[pa.Array], dialect: Dialect) -> bool:
    """Whether no row can be a comment, a second header or blank."""
    first, last = columns[0], columns[-1]
    if pa.types.is_string(first.type):
        trimmed = pc.utf8_ltrim_whitespace(first)
        if any(pc.any(pc.starts_with(trimmed, mark)).as_py() for mark in "#@`"):
            return False
    is_text = pa.types.is_string(last.type)
    if dialect.header and is_text and pc.index(last, dialect.header[-1]).as_py() >= 0:
        return False
    blank_rows = pc.indices_nonzero(is_blank(first))
    for column in columns[1:]:
        blank_rows = blank_rows.filter(is_blank(column.take(blank_rows)))
    return not len(blank_rows)
