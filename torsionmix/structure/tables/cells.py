"""Turn the text of a table's cells into values and back, a column at a time.

Text that a spreadsheet would run as a formula, or that would not read back as the same text, is
written behind an apostrophe, which is how spreadsheets themselves mark text. Empty text is an
empty cell; a lone apostrophe is read as empty text too.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix.structure.tables.column_names import DECLARATION

# So many cells are tried before a whole column, which is slow to fail. By judgement.
_TRIAL_CELLS = 100

_MISSING = (
    *("", "NA", "N/A", "#N/A", "#NA", "<NA>", "NaN", "-NaN", "NULL", "None", "missing", "\\N"),
    *("-", "--", "---", "–", "—", "?", "."),
)
_MISSING_SET = pa.array(sorted({f(word) for word in _MISSING for f in (str, str.lower, str.upper)}))

_NUMBER = r"[-+−–]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+−]?[0-9]+)?"
_INFINITY = r"[-+]?(?i:inf|infinity|nan)"
_BOOLEAN = "(?i:true|false)"
_DEGREE_SIGN = r"\s*([°º˚]|deg)"
_VALUE = re.compile(rf"{_NUMBER}({_DEGREE_SIGN})?|[-+]?inf|{_BOOLEAN}")

_BLANK = r"[\s\pZ\pC]"
_UNSAFE = rf"([-=+@'＝＋－＠]|{_BLANK}).*|.*{_BLANK}"
_ABSENT = f"(?i:{'|'.join(map(re.escape, _MISSING))})"
_TYPED = f"{_NUMBER}({_DEGREE_SIGN})?|{_INFINITY}|{_BOOLEAN}|{_ABSENT}|{DECLARATION}"


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a truth value, and so cannot be a column's name."""
    return _VALUE.fullmatch(cell.strip()) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or holds a word for a missing value."""
    return cell.strip().upper() in map(str.upper, _MISSING)


def is_blank(column: pa.Array) -> pa.Array:
    """Which cells of a column, of text or of numbers, are empty."""
    if pa.types.is_string(column.type):
        return pc.equal(pc.utf8_trim_whitespace(column), "")
    return pc.is_null(column)


def find_decimal_sign(rows: Iterable[Sequence[str]]) -> str:
    """A comma, if no number has a point and some comma cannot be a thousands separator."""
    numbers = " ".join(cell for row in rows for cell in row if is_value(cell))
    has_comma = re.search(r"([-−][0-9]+|\b0),[0-9]|,([0-9]{1,2}|[0-9]{4,})(?![0-9])", numbers)
    return "," if has_comma and "." not in numbers else "."


def as_text(cells: Sequence[str]) -> pa.Array:
    """A column of text."""
    return pa.array(cells, pa.string())


def escape(text: pa.Array, *, guard_type: bool) -> pa.Array:
    """Make text safe to write. With ``guard_type``, mark also what would read as another type.

    >>> escape(as_text(["=1+1", "007", "A", ""]), guard_type=True).to_pylist()
    ["'=1+1", "'007", 'A', '']
    """
    needs_mark = _matches(text, f"{_UNSAFE}|{_TYPED}" if guard_type else _UNSAFE)
    needs_mark = pc.and_(needs_mark, pc.not_equal(text, ""))
    return pc.if_else(needs_mark, pc.binary_join_element_wise("'", text, ""), text)


def restore(cells: pa.Array) -> pa.Array:
    """Undo `escape`, and trim the padding of cells that were not escaped."""

    def convert(text: pa.Array) -> pa.Array:
        marked = _matches(text, f"'({_UNSAFE}|{_TYPED})")
        return pc.if_else(marked, pc.utf8_slice_codeunits(text, 1), pc.utf8_trim_whitespace(text))

    return on_distinct(convert, cells)


def on_distinct(convert: Callable[[pa.Array], pa.Array], cells: pa.Array) -> pa.Array:
    """Convert each distinct cell once, since labels repeat."""
    encoded = pc.dictionary_encode(cells)
    return convert(encoded.dictionary).take(encoded.indices)


def parse_numbers(cells: pa.Array) -> tuple[pa.Array, int | None]:
    """Read a column that must hold numbers.

    Returns
    -------
    numbers : Array of float64
        Null where a cell is missing or is not a number.
    bad_row : int or None
        The first cell that is not a number.
    """
    cells = _null_missing(cells)
    if (numbers := _try_cast(cells)) is not None:
        return numbers, None
    cells = _null_missing(pc.utf8_trim_whitespace(cells))
    if (numbers := _try_cast(pc.replace_substring(cells, ",", "."))) is not None:
        return numbers, None
    is_number = _matches(cells, f"{_NUMBER}({_DEGREE_SIGN})?")
    bad_row = pc.index(is_number, False).as_py()
    numbers = _to_floats(pc.if_else(is_number, cells, None))
    return numbers, bad_row if bad_row >= 0 else None


def ungroup_digits(cells: pa.Array) -> pa.Array:
    """Remove thousands separators from whole numbers, unless all were written as 12.000."""
    grouped = _matches(cells, r"-?[0-9]{1,3}([.,'\pZ][0-9]{3})+")
    if not pc.any(grouped).as_py() or _all_match(_null_missing(cells), ".*[.,]000"):
        return cells
    return pc.if_else(grouped, pc.replace_substring_regex(cells, "[^-0-9]", ""), cells)


def parse_column(cells: pa.Array, *, decimal_sign: str) -> pa.Array:
    """Give a column of unknown meaning the type of its cells: whole, real, boolean or text."""
    trimmed = pc.utf8_trim_whitespace(cells)
    values = _null_missing(trimmed)
    # Only a file's own decimal sign is taken as one: 1,234 and 1.234 may both be thousands.
    number = _NUMBER.replace("[.,]", re.escape(decimal_sign))
    if values.null_count == len(values):
        if _all_match(trimmed, "|(?i:nan)"):
            return pc.cast(values, pa.float64())
    elif _all_match(values, _BOOLEAN):
        return pc.equal(pc.utf8_lower(values), "true")
    elif _all_match(values, "-?(0|[1-9][0-9]*)"):
        # The casts refuse to lose digits, and such long numbers then stay text.
        with suppress(pa.ArrowInvalid):
            whole = pc.cast(values, pa.int64())
            return pc.cast(whole, pa.float64()) if whole.null_count else whole
    elif _all_match(values, f"{number}|{_INFINITY}") and not _are_identifiers(values):
        return _to_floats(values)
    return restore(pc.if_else(pc.equal(trimmed, ""), None, cells))


def format_column(values: pa.Array, *, is_label: bool) -> pa.Array:
    """Write a column's values as cells. Labels are always read as text, so need fewer marks."""
    if pa.types.is_floating(values.type):
        values = pc.cast(values, pa.float64())
        cells = pc.cast(values, pa.string())
        # Arrow writes 1.0 as 1, which would read back as a whole number.
        numbers = values.to_numpy(zero_copy_only=False)
        if (is_whole := (numbers == np.floor(numbers)) & (np.abs(numbers) < 1e10)).any():
            with_point = pc.binary_join_element_wise(cells.filter(is_whole), ".0", "")
            cells = pc.replace_with_mask(cells, is_whole, with_point)
    elif pa.types.is_boolean(values.type):
        cells = pc.if_else(values, "True", "False")
    else:
        cells = pc.cast(values, pa.string())
        if not pa.types.is_integer(values.type):
            cells = on_distinct(lambda text: _quote(escape(text, guard_type=not is_label)), cells)
    return pc.fill_null(cells, "") if cells.null_count else cells


def _are_identifiers(numbers: pa.Array) -> bool:
    """Zero-padded numbers, and PDB codes such as 1e10, are names unless decimals stand by them."""
    has_names = _any_match(numbers, "^(0[0-9]+|[1-9][eE][0-9][0-9])$")
    return has_names and not _any_match(numbers, "[.,]")


def _quote(cells: pa.Array) -> pa.Array:
    """Quote what any program might take for a delimiter or a comment."""
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, r'[",;|\s]|^#'), quoted, cells)


def _null_missing(cells: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(cells, _MISSING_SET), None, cells)


def _try_cast(cells: pa.Array) -> pa.Array | None:
    """A cast is the fast way to numbers, but slow to fail, so the first cells are tried alone."""
    try:
        pc.cast(cells[:_TRIAL_CELLS], pa.float64())
        return pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None


def _to_floats(numbers: pa.Array) -> pa.Array:
    """Read numbers with decimal commas, typographic signs or Fortran's exponent."""
    numbers = pc.replace_substring(numbers, ",", ".")
    if _any_match(numbers, "[−–dD°º˚]"):
        for pattern, plain in ((f"{_DEGREE_SIGN}$", ""), ("[−–]", "-"), ("[dD]", "e")):
            numbers = pc.replace_substring_regex(numbers, pattern, plain)
    return pc.cast(numbers, pa.float64())


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"(?s)^({pattern})$")


def _all_match(cells: pa.Array, pattern: str) -> bool:
    """The first cells usually settle the matter, and spare a pass over the rest."""
    return all(
        pc.all(_matches(part, pattern), min_count=0).as_py()
        for part in (cells[:_TRIAL_CELLS], cells)
    )


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())
