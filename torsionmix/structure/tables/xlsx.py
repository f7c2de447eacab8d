"""Excel workbooks, through openpyxl. A sheet becomes CSV text, and is then read as any other."""

import csv
import io
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing
from typing import Any, TypeAlias

from torsionmix._errors import InputError, warn
from torsionmix._io import input_files
from torsionmix._memory import is_out_of_memory
from torsionmix.structure.tables.column_names import count_known, listed
from torsionmix.structure.tables.columns import LABEL_COLUMNS
from torsionmix.structure.tables.dialect import SAMPLE_ROWS

#: The most cells in a workbook, which take about a minute to read. By judgement.
MAX_CELLS = 10_000_000

_Rows: TypeAlias = list[list[Any]]


def sheet_as_text(content: bytes, wanted: Sequence[str], where: str) -> str:
    """The first sheet that names an angle, if possible one with numbers. Lines are its rows."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > input_files.MAX_DECOMPRESSED_BYTES:
            raise InputError(f"{where}: unpacks to more than the size limit; save it as Parquet")
        sheets = _read_sheets(content, where, computed=False)
        if not sheets:
            raise InputError(f"{where}: every sheet is empty; it needs a header and rows")
        title = max(sheets, key=lambda title: _merit(sheets[title], wanted))
        rows = sheets[title]
        if any(_is_formula(value) for row in rows for value in row):
            rows = _computed(
                rows, _read_sheets(content, where, computed=True).get(title, []), where
            )
    except Exception as error:
        # A damaged archive or XML part reaches us as almost any type of error.
        if isinstance(error, InputError | ImportError) or is_out_of_memory(error):
            raise
        raise InputError(f"{where}: this workbook is damaged; save it again, or as CSV") from error
    if others := [other for other in sheets if other != title]:
        warn(
            f"{where}: read the sheet {title!r} and not {listed(others)}; "
            "to read another, save it as a file of its own"
        )
    width = max(map(len, rows))
    _check_size(width * len(rows), where)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


def _read_sheets(content: bytes, where: str, *, computed: bool) -> dict[str, _Rows]:
    """The sheets that have cells, with formulas or with the values last computed for them."""
    from openpyxl import load_workbook

    sheets, n_cells = {}, 0
    # It warns of styles and extensions that it drops, none of which is a value.
    with (
        warnings.catch_warnings(action="ignore"),
        closing(load_workbook(io.BytesIO(content), read_only=True, data_only=computed)) as book,
    ):
        for sheet in book.worksheets:
            # Some programs state a wrong extent, which would cut the rows short.
            sheet.reset_dimensions()
            rows = []
            for values in sheet.iter_rows(values_only=True):
                _check_size(n_cells := n_cells + len(values) + 1, where)
                rows.append(row := list(values))
                while row and row[-1] is None:
                    row.pop()
            while rows and not rows[-1]:
                rows.pop()
            if rows:
                sheets[sheet.title] = rows
    return sheets


def _check_size(n_cells: int, where: str) -> None:
    if n_cells > MAX_CELLS:
        raise InputError(f"{where}: is over the limit of {MAX_CELLS:,} cells; save it as CSV")


def _merit(rows: _Rows, wanted: Sequence[str]) -> tuple[bool, bool]:
    """Whether a sheet names an angle, and whether it has numbers, as a legend has not."""
    values = [value for row in rows[:SAMPLE_ROWS] for value in row]
    words = [word for word in values if isinstance(word, str) and word.lower() not in LABEL_COLUMNS]
    has_numbers = any(isinstance(value, int | float) or _is_formula(value) for value in values)
    return count_known(words, wanted) > 0, has_numbers


def _is_formula(value: object) -> bool:
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _computed(formulas: _Rows, values: _Rows, where: str) -> _Rows:
    """The values, unless the program that wrote the file left all its formulas without one."""
    has_value = (
        i < len(values) and j < len(values[i]) and values[i][j] is not None
        for i, row in enumerate(formulas)
        for j, cell in enumerate(row)
        if _is_formula(cell)
    )
    if not any(has_value):
        warn(
            f"{where}: its formulas have no stored values, and are read as missing; "
            "open it in a spreadsheet program and save it, which computes them"
        )
    return values or [[]]
