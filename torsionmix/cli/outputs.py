"""Check where results will go before the work, and write tables there after it."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io import input_files
from torsionmix._io.overwrite_guard import note_input, note_output
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.inputs.files import STANDARD_STREAM
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.io import check_table_destination, check_table_suffix, write_tables

if TYPE_CHECKING:
    from torsionmix.structure.ensemble import Ensemble

_NULLABLE = {"i": "Int64", "b": "boolean"}


def protect(output: str, inputs: Iterable[str | None]) -> None:
    """Refuse now, and whenever a further input is found, to write over a file that is read."""
    note_output(output)
    for path in filter(None, inputs):
        note_input(path)


def is_standard_output(output: str | None) -> bool:
    return output is None or output == STANDARD_STREAM


def check_distinct(first: str | None, second: str | None) -> None:
    """Refuse to write two results to one place."""
    if second is not None and os.path.realpath(first or "-") == os.path.realpath(second):
        raise InputError(f"{second}: two results would go here; give them different names")


def check_table_output(output: str | None, inputs: Iterable[str | None]) -> None:
    if output is not None and output != STANDARD_STREAM:
        check_table_destination(output)
        protect(output, inputs)


def check_outputs(
    inputs: Sequence[str | None],
    tables: Sequence[str | None],
    structures: Sequence[str | None],
    figure: str | None,
) -> None:
    """Refuse before the work any of several results that could not be written after it."""
    for table in tables:
        check_table_output(table, inputs)
    for path in filter(None, structures):
        from torsionmix.structure.writing.output import check_output

        check_output(path, 1)
        protect(path, inputs)
    if figure:
        from torsionmix.plot.saving import check_figure_destination

        check_figure_destination(figure)
        protect(figure, inputs)
    for first, second in combinations(filter(None, (*tables, *structures, figure)), 2):
        check_distinct(first, second)


def write_figure(kind: str, result: object, path: str, console: Console) -> None:
    """Draw a result with the function of `torsionmix.plot` that has this name."""
    import matplotlib

    from torsionmix import plot
    from torsionmix.plot.saving import save_figure

    matplotlib.use("agg")
    save_figure(getattr(plot, kind)(result), path)
    console.note(f"Wrote the plot of {kind} to {path}")


def write_rows(
    tables: Iterable[pd.DataFrame],
    output: str | None,
    console: Console,
    angles: Sequence[str] | None = None,
) -> None:
    """Write tables as they come, to a file or to standard output."""
    if output is None or output == STANDARD_STREAM:
        write_tables(tables, sys.stdout, angles=angles)
    else:
        n_rows = write_tables(tables, output, angles=angles)
        console.note(f"Wrote {counted(n_rows, 'row')} to {output}")


def labels_and(table: pd.DataFrame, angles: Sequence[str]) -> pd.DataFrame:
    """Keep every column that is no angle, and then ``angles``."""
    others = {*angle_columns(table), *angles}
    return table[[*(name for name in table if name not in others), *angles]]


def show(table: pd.DataFrame, most: int, stream: TextIO) -> None:
    """Print the head of a table for people to read."""
    print(table.head(most).to_string(index=False), file=stream)
    if len(table) > most:
        print(f"... and {len(table) - most:,} more", file=stream)


def with_results(table: pd.DataFrame, results: pd.DataFrame, console: Console) -> pd.DataFrame:
    """Add columns to a table. A column of the user's with such a name is kept, under another."""
    renamed = []
    for name in results.columns.intersection(table.columns):
        new = f"{name}_input"
        while new in table:
            new += "_input"
        table = table.rename(columns={name: new})
        renamed.append(f"{name} as {new}")
    if renamed:
        console.note(f"Kept the input's {', '.join(renamed)}")
    # Labels stay whole numbers, and flags truth values, beside the rows that have no result.
    kinds = {name: _NULLABLE.get(dtype.kind, dtype) for name, dtype in results.dtypes.items()}
    joined = table.join(results.astype(kinds))
    joined.attrs = table.attrs
    return joined


class ScoredOutput:
    """The places that --output, --format and --scores name, checked before any work.

    Parameters
    ----------
    arguments : Namespace
    inputs : sequence of str or None
        The files that must not be written over.
    table_name : str
        That of the table inside an output folder.
    """

    def __init__(self, arguments: Namespace, inputs: Sequence[str | None], table_name: str) -> None:
        # Imported here, as the writers load SciPy, which commands that write only tables can spare.
        from torsionmix.structure.writing.output import check_output

        self._arguments = arguments
        self.output = check_output(arguments.output, arguments.number, format=arguments.format)
        self._table = table = arguments.scores or self._table_beside(table_name)
        self._replaced = self._replaced_files(arguments.number)
        for path in (arguments.output, *self._replaced):
            protect(str(path), inputs)
        check_distinct(arguments.output, table)
        if self.output.path.exists() or Path(table).parent != self.output.path:
            check_table_output(table, inputs)
        else:
            check_table_suffix(table)

    def write(self, models: "Ensemble", description: str, console: Console) -> None:
        from torsionmix.structure.writing.output import write_models

        write_models(models.atoms, models.coords, self.output, models.chemistry)
        # After a shortfall, the rest of an earlier run's files would pass for models of this one.
        for path in set(self._replaced) - set(self._replaced_files(len(models))):
            path.unlink(missing_ok=True)
        console.note(f"Wrote {description} to {self._arguments.output}")
        write_rows([models.scores], self._table, console)
        console.fell_short = len(models) < self._arguments.number

    def _replaced_files(self, n_models: int) -> list[Path]:
        """The files in an output folder that this many models take the place of."""
        folder = self.output.path
        names = self.output.file_names(n_models) if folder.is_dir() else []
        return [folder / name for name in names if (folder / name).is_file()]

    def _table_beside(self, name: str) -> str:
        path = self.output.path
        if self.output.is_folder:
            return str(path / name)
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: no table can lie beside this; name one with --scores")
        return str(path.with_name(Path(input_files.plain_name(path)).stem + ".csv"))
