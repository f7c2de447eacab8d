"""Read and write angle tables: radians in Python, degrees on disk."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from torsionmix._errors import InputError, warn
from torsionmix._io import input_files
from torsionmix._io.output_files import atomic_path, check_destination, open_output
from torsionmix._io.overwrite_guard import note_input
from torsionmix._memory import memory_note
from torsionmix._types import PathLike
from torsionmix._validation import as_names
from torsionmix.structure.tables import npy, parquet
from torsionmix.structure.tables.angle_patterns import is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns, regroup, to_arrow
from torsionmix.structure.tables.conversion import Block, Converter
from torsionmix.structure.tables.text_reader import read_cells
from torsionmix.structure.tables.text_writer import format_batches
from torsionmix.structure.tables.units import LEADING_ROWS, check_units
from torsionmix.structure.tables.xlsx import sheet_as_text

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_TAB_SUFFIXES = (".tsv", ".tab")
_TABLE_SUFFIXES = (
    *_PARQUET_SUFFIXES,
    *_TAB_SUFFIXES,
    *(".csv", ".txt", ".dat", ".xvg", ".data", ".agr", ".dssp", ".npy", ".npz", ".xlsx"),
)
_OTHER_FORMATS = (
    *(".xlsx", ".xls", ".ods", ".json", ".npy", ".npz", ".h5", ".feather", ".pkl"),
    *(".pdb", ".ent", ".cif", ".mmcif", ".png", ".svg", ".pdf", ".gzip", ".zip", ".zst", ".z"),
)
_LESS_MEMORY = "split it, or save it as Parquet, which fit and predict read a part at a time"


def read_table(
    path: PathLike | IO[Any],
    *,
    units: str | None = None,
    angles: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table of angles from text, Parquet, NumPy or Excel, or as simulation tools write it.

    Parameters
    ----------
    path : path or open file
        It may be compressed. The format is found from the content.
    units : {"degrees", "radians"}, optional
        The file's unit. By default it is detected, and logged.
    angles : iterable of str, optional
        Columns that must be present and are angles, besides those with standard names. They are
        matched in any letter case, and take the spelling given here. ``"all"`` and patterns such as
        ``"tor*"`` stand for the columns that they match.
    columns : iterable of str, optional
        A name for every column, for a file with no header or in place of its header.

    Returns
    -------
    DataFrame
        Angles in radians in [−π, π], NaN where missing. Other columns are carried along.

    Raises
    ------
    InputError
        For a bad cell, named by its line and column, or an ambiguous unit.

    Examples
    --------
    >>> read_table(io.StringIO("Φ;Ψ\\n-90,0;270,0")).round(3)
         phi    psi
    0 -1.571 -1.571
    """
    tables = list(
        _read(
            path,
            units,
            _optional_names("angles", angles),
            _optional_names("columns", columns),
            whole=True,
        )
    )
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def iter_table(
    path: PathLike | IO[Any],
    *,
    units: str | None = None,
    angles: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | None = None,
    only_angles: bool = False,
) -> Iterator[pd.DataFrame]:
    """Yield the table of `read_table` in consecutive batches of rows.

    A Parquet file on disk is never loaded whole, so it may be larger than memory. Any other file
    comes as one batch. The unit is settled once, for all batches.

    Parameters
    ----------
    path : path or open file
        The table, in any format that `read_table` takes.
    units, angles, columns
        How to read it, as for `read_table`.
    only_angles : bool
        Give just the columns ``angles``, in that order, or all angles if none are named. The other
        columns of a Parquet file are then left unread.

    Yields
    ------
    DataFrame
        Angles in radians in [−π, π], NaN where missing.

    Raises
    ------
    InputError
        As `read_table` does, on reaching the batch that holds the bad cell.

    Examples
    --------
    >>> batches = iter_table(io.StringIO("frame,phi\\n1,-60\\n2,-70"), only_angles=True)
    >>> [batch.shape for batch in batches]
    [(2, 1)]
    """
    wanted = _optional_names("angles", angles)
    only = wanted if only_angles and not any(map(is_pattern, wanted or ())) else None
    for table in _read(
        path, units, wanted, _optional_names("columns", columns), whole=False, only=only
    ):
        yield table[only or angle_columns(table)] if only_angles else table


def iter_partial_table(
    path: PathLike, units: str | None, columns: Sequence[str] | None, angles: list[str] | None
) -> Iterator[pd.DataFrame]:
    """`iter_table`, for a file that may hold only some of ``angles``."""
    return _read(
        path, units, angles, _optional_names("columns", columns), whole=False, is_partial=True
    )


def parquet_parts(
    path: PathLike,
    *,
    units: str | None = None,
    angles: Iterable[str],
    columns: Iterable[str] | None = None,
) -> list[Callable[[], pd.DataFrame]]:
    """Divide a Parquet file into parts of about a million rows, for other processes to read.

    Each part is a picklable function that returns the columns ``angles``, in radians. The unit is
    settled here, once for all parts. The other parameters are those of `read_table`.
    """
    file, wanted, names = (
        Path(path).expanduser().resolve(),
        list(angles),
        _optional_names("columns", columns),
    )
    converter = Converter(str(path), check_units(units), wanted)
    for block in parquet.read_batches(file, names, wanted, converter.where):
        converter.convert(block)
        if converter.has_unit:
            break
    runs = parquet.group_runs(file, converter.where)
    return [partial(_read_part, file, names, groups, converter) for groups in runs]


def write_table(
    table: pd.DataFrame, path: PathLike | IO[str], *, angles: str | Iterable[str] | None = None
) -> None:
    """Write a table, with its angles in degrees. The file is either whole or untouched.

    Parameters
    ----------
    table : DataFrame
        Angles in radians. The index is written only if it has a name.
    path : path or text stream
        ``.parquet`` gives Parquet, ``.tsv`` tabs, and other names CSV. Text is compressed if the
        name ends in ``.gz``, ``.bz2`` or ``.xz``.
    angles : iterable of str, optional
        Columns that are angles, besides those with standard names.
    """
    write_tables([table], path, angles=angles)


def write_tables(
    tables: Iterable[pd.DataFrame],
    path: PathLike | IO[str],
    *,
    angles: str | Iterable[str] | None = None,
) -> int:
    """Write tables with the same columns as one, as they come, and return the number of rows.

    See `write_table` for the parameters.
    """
    is_parquet = False
    if isinstance(path, str | os.PathLike):
        check_table_destination(path)
        is_parquet = input_files.format_suffix(path) in _PARQUET_SUFFIXES
    elif not hasattr(path, "writelines") or isinstance(path, io.RawIOBase | io.BufferedIOBase):
        raise InputError(
            f"a table is written to a path or a text stream, not {type(path).__name__}"
        )
    least = parquet.BATCH_ROWS // 2 if is_parquet else LEADING_ROWS
    pieces = regroup(tables, least, parquet.BATCH_ROWS)
    first = next(pieces)
    names = _angles_to_write(first, _optional_names("angles", angles) or [])
    n_rows = 0

    def batches() -> Iterator[pa.Table]:
        nonlocal n_rows
        for piece in chain([first], pieces):
            n_rows += len(piece)
            yield to_arrow(piece, names)

    if not isinstance(path, str | os.PathLike):
        path.writelines(format_batches(batches(), names, ","))
    elif is_parquet:
        with atomic_path(path) as temporary:
            parquet.write_batches(batches(), names, temporary)
    else:
        delimiter = "\t" if input_files.format_suffix(path) in _TAB_SUFFIXES else ","
        _write_text(format_batches(batches(), names, delimiter), path)
    return n_rows


def check_table_destination(path: PathLike) -> None:
    """Raise now if a table could not be written at ``path``."""
    check_destination(path)
    check_table_suffix(path)


def check_table_suffix(path: PathLike) -> None:
    """Raise if the name is that of a format in which no table is written."""
    last, kind = Path(path).suffix.lower(), input_files.format_suffix(path)
    if {last, kind} & set(_OTHER_FORMATS) or (kind in _PARQUET_SUFFIXES and kind != last):
        raise InputError(
            f"{path}: a table cannot be written in this format; "
            "end the name with .csv, .tsv, .csv.gz or .parquet"
        )


def is_table_file(path: PathLike) -> bool:
    """Whether the name, less any compression suffix, is that of a table."""
    return input_files.format_suffix(path) in _TABLE_SUFFIXES


def is_parquet_file(path: PathLike) -> bool:
    """Whether this is a Parquet file on disk, which can be read in batches, and more than once."""
    file = Path(path).expanduser()
    if not (os.path.isfile(file) and os.access(file, os.R_OK)):
        return False
    with file.open("rb") as stream:
        return stream.read(len(parquet.MAGIC)) == parquet.MAGIC


def _optional_names(argument: str, names: str | Iterable[str] | None) -> list[str] | None:
    return None if names is None else as_names(argument, names)


def _read(
    path: PathLike | IO[Any],
    units: str | None,
    wanted: list[str] | None,
    columns: list[str] | None,
    *,
    whole: bool,
    only: list[str] | None = None,
    is_partial: bool = False,
) -> Iterator[pd.DataFrame]:
    where = _label(path)
    converter = Converter(where, check_units(units), wanted, is_partial)
    with memory_note(f"while reading {where}", _LESS_MEMORY):
        for block in read_blocks(path, wanted or [], columns, whole=whole, only=only):
            yield converter.convert(block)


def _label(path: PathLike | IO[Any]) -> str:
    return str(path if isinstance(path, str | os.PathLike) else getattr(path, "name", "table"))


def read_blocks(
    path: PathLike | IO[Any],
    wanted: list[str],
    columns: list[str] | None,
    *,
    whole: bool,
    only: list[str] | None = None,
) -> Iterable[Block]:
    """The rows of a file as they stand, in whichever format its content shows."""
    where = _label(path)
    source = _open(path, where)
    if isinstance(source, Path) or source.startswith(parquet.MAGIC):
        return parquet.read_batches(source, columns, only, where, whole=whole)
    if source.startswith(npy.MAGIC):
        return [npy.read_array(source, wanted, columns, where)]
    if input_files.is_npz(source):
        return [npy.read_archive(source, wanted, columns, where)]
    if input_files.is_workbook(source):
        return [read_cells(sheet_as_text(source, wanted, where), wanted, columns, where)]
    text, doubt = input_files.decode_text(source), input_files.code_page_doubt(source)
    del source
    block = read_cells(text, wanted, columns, where)
    if doubt:
        warn(f"{where}, {doubt}")
    return [block]


def _read_part(
    file: Path, columns: list[str] | None, groups: range, converter: Converter
) -> pd.DataFrame:
    blocks = parquet.read_batches(file, columns, converter.wanted, converter.where, groups=groups)
    return pd.concat(map(converter.convert, blocks), ignore_index=True)


def _open(path: PathLike | IO[Any], where: str) -> bytes | Path:
    """The content of a table, or the path of a Parquet file, which need not be read whole."""
    if isinstance(path, str | os.PathLike):
        if is_parquet_file(path):
            note_input(path)
            return Path(path).expanduser()
        return input_files.read_bytes(path, archives=True)
    if hasattr(path, "read"):
        return input_files.read_stream(path, where, archives=True)
    raise InputError(f"a table is read from a path or an open file, not {type(path).__name__}")


def _angles_to_write(table: pd.DataFrame, named: list[str]) -> list[str]:
    if missing := [name for name in named if name not in table]:
        raise InputError(
            f"angles= names {missing[0]!r}, but the table's columns are {', '.join(table.columns)}"
        )
    return angle_columns(table, named)


def _write_text(pieces: Iterable[str], path: PathLike) -> None:
    with open_output(path) as stream:
        size = sum(stream.write(piece.encode()) for piece in pieces)
    if size > input_files.MAX_FILE_BYTES:
        warn(
            f"{path}: {size / 1e6:,.0f} MB of text is over the size limit for reading; "
            "write .parquet to use so large a table with torsionmix"
        )
