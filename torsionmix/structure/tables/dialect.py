"""Find the delimiter, the header and the first data row of a text table."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from torsionmix._errors import InputError
from torsionmix.structure.tables.cells import is_missing, is_value
from torsionmix.structure.tables.column_names import DECLARATION, count_known, split_unit
from torsionmix.structure.tables.records import WHITESPACE, Record, split_records

# In order of preference, where two explain a file equally well.
_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
# The dialect is found from so many rows, or so many characters if those end first. By judgement.
SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 1 << 20
_COMMENT_MARK = re.compile(r"^\s*(#! FIELDS|#+)\s*")
_COMMENT = re.compile(r"\n *(#.*)")
_RULE = re.compile(r"[-=+\s]+")
_PROSE = frozenset(("and", "of", "vs", "vs.", "versus", "for", "the", "from", "are"))


@dataclass(frozen=True)
class Dialect:
    """How a text table is laid out.

    Attributes
    ----------
    delimiter : str
    header : list of str or None
        The header's cells as written, or None if the file has no header.
    start : int
        The offset at which the data rows begin.
    above : list of Record
        The titles above the table, comments apart.
    width : int
        The usual number of cells in a data row.
    """

    delimiter: str
    header: list[str] | None
    start: int
    above: list[Record]
    width: int


def find_dialect(text: str, wanted: Sequence[str], n_columns: int | None, where: str) -> Dialect:
    """Try each delimiter on the first rows, and keep the one that finds most names and numbers.

    ``wanted`` are names that the header should hold; ``n_columns`` is known if the caller names
    the columns.
    """
    trials = []
    for delimiter in _DELIMITERS:
        records = _sample(text, delimiter, where)
        if not records:
            continue
        if delimiter != WHITESPACE and records[0].cells[-1] == DECLARATION:
            return Dialect(delimiter, records[0].cells, records[0].end, [], len(records[0].cells))
        dialect = _lay_out(records, delimiter, wanted)
        trials.append((_merit(dialect, records, wanted, n_columns), dialect))
    if not trials or not any(dialect.width for _, dialect in trials):
        raise InputError(f"{where}: holds no table; it needs a header, such as phi,psi, and rows")
    return max(trials, key=lambda trial: trial[0])[1]


class NoHeader(InputError):
    """A table of ``width`` columns has no names for them."""

    width = 0


def check_later_headers(text: str, dialect: Dialect, where: str) -> None:
    """Refuse a file whose header comes again, in a comment, with its columns changed."""
    if not dialect.header or text.find("#", dialect.start) < 0:
        return
    for comment in _COMMENT.finditer(text, dialect.start - 1):
        line = _COMMENT_MARK.sub("", comment[1])
        names = line.split(None if dialect.delimiter == WHITESPACE else dialect.delimiter)
        is_header = sorted(names) == sorted(dialect.header)
        if is_header and names != [name for name in dialect.header if name]:
            number = text.count("\n", 0, comment.end()) + 1
            raise InputError(
                f"{where}, line {number}: the columns change to {', '.join(names)}; "
                "split the file here"
            )


def _merit(
    dialect: Dialect, records: list[Record], wanted: Sequence[str], n_columns: int | None
) -> tuple[int, ...]:
    """Names and numbers count only under a delimiter that gives most rows the same width."""
    header = dialect.header or []
    width = n_columns or len(header) or dialect.width
    rows = [r.cells for r in records if r.start >= dialect.start and not r.is_comment]
    shortest = width if dialect.delimiter == WHITESPACE else min(width, 2)
    n_fitting = sum(len(row) == dialect.width or shortest <= len(row) <= width for row in rows)
    is_regular = n_fitting >= len(rows) / 2
    known = count_known(header, wanted)
    numbers = sum(_count_values(row) for row in rows if len(row) == width)
    fits = is_regular and len(header) >= dialect.width
    is_clean = len(header) > 1 and not dialect.above and all(len(row) == width for row in rows)
    return known * fits, is_clean, numbers * is_regular, known


def _sample(text: str, delimiter: str, where: str) -> list[Record]:
    records: list[Record] = []
    n_rows = 0
    # An open quotation may be the fault of the delimiter on trial. If not, reading meets it again.
    with suppress(InputError):
        for record in split_records(text[:_SAMPLE_CHARACTERS], delimiter, where):
            records.append(record)
            n_rows += not record.is_comment
            if n_rows >= SAMPLE_ROWS:
                break
    return records


def _lay_out(records: list[Record], delimiter: str, wanted: Sequence[str]) -> Dialect:
    rows = [record for record in records if not record.is_comment]
    data = [record for record in rows if _count_values(record.cells)]
    # Reversed, so that a tie goes to the last row rather than to a title.
    widths = Counter(len(record.cells) for record in reversed(data or rows))
    width = widths.most_common(1)[0][0] if widths else 0
    data = [record for record in data if len(record.cells) == width]
    found = _find_header(records, data, width, delimiter, wanted)
    if found is None:
        first = next((r for r in rows if len(r.cells) == width), records[-1])
        above = [record for record in rows if record.line < first.line]
        return Dialect(delimiter, None, first.start, above, width)
    header, start = found.cells, found.end
    below = next((record for record in records if record.line > found.line), None)
    if below and _RULE.fullmatch("".join(below.cells)):
        start = below.end
    elif below and _is_unit_row(below.cells) and len(below.cells) == len(header):
        header = [
            f"{name} {unit}" if split_unit(unit.strip())[1] else name
            for name, unit in zip(header, below.cells, strict=True)
        ]
        start = below.end
    return Dialect(delimiter, header, start, [r for r in rows if r.line < found.line], width)


def _find_header(
    records: list[Record], data: list[Record], width: int, delimiter: str, wanted: Sequence[str]
) -> Record | None:
    """The row with most known names, or else the fullest row of words above the numbers."""
    named, plain = [], []
    for record in records:
        cells = _header_cells(record, data, delimiter)
        if not cells or (delimiter == WHITESPACE and _PROSE.intersection(cells)):
            continue
        is_exact = record.is_comment or delimiter == WHITESPACE
        fits = len(cells) == width if is_exact else len(cells) >= width
        n_values = _count_values(cells)
        if n_values and record is not records[0]:
            continue
        known = count_known(cells, wanted)
        candidate = record._replace(cells=cells)
        if known > n_values and (fits or not record.is_comment):
            named.append(((fits, known, not record.is_comment), candidate))
        elif fits and not n_values and (not data or record.line < data[0].line):
            if data and _is_unmeasured(cells, data):
                continue
            n_words = sum(not is_missing(cell) for cell in cells)
            # cpptraj glues the mark to its first name; a comment in words has a space after it.
            is_remark = record.is_comment and record.cells[0].split()[0] in ("#", "##")
            if n_words and not is_remark and not _is_unit_row(cells):
                order = record.line if data else 0
                plain.append(((not record.is_comment, n_words, order), candidate))
    if named:
        return max(named, key=lambda item: item[0])[1]
    return max(plain, key=lambda item: item[0])[1] if plain else None


def _is_unmeasured(cells: list[str], data: list[Record]) -> bool:
    """Whether a row is labels with every number missing, as a chain's first residue may be."""
    columns = zip(cells, *(row.cells for row in data), strict=False)
    above_numbers = [cell for cell, *below in columns if any(map(is_value, below))]
    return all(map(is_missing, above_numbers))


def _header_cells(record: Record, data: list[Record], delimiter: str) -> list[str]:
    """The names that a row would give if it were the header."""
    cells = list(record.cells)
    if record.is_comment:
        if not cells[0].lstrip().startswith("#"):
            return []
        if delimiter == WHITESPACE:
            cells = _COMMENT_MARK.sub("", " ".join(cells)).split()
        else:
            cells[0] = _COMMENT_MARK.sub("", cells[0])
    if delimiter == WHITESPACE:
        cells = _join_units(cells)
    # R and barnaba leave a first column of row labels without a name.
    if data and len(data[0].cells) == len(cells) + 1 and delimiter in (WHITESPACE, "\t"):
        labels = [row.cells[0] for row in data]
        is_counter = labels == [str(number) for number in range(1, len(labels) + 1)]
        if is_counter or not any(is_value(label) or is_missing(label) for label in labels):
            cells.insert(0, "")
    return cells


def _join_units(words: list[str]) -> list[str]:
    cells: list[str] = []
    for word in words:
        if cells and word.startswith(("(", "[")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _is_unit_row(cells: list[str]) -> bool:
    parts = [split_unit(cell.strip()) for cell in cells]
    return not _count_values(cells) and any(unit and not name for name, unit in parts)


def _count_values(cells: list[str]) -> int:
    return sum(map(is_value, cells))
