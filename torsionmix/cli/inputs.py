"""Turn the INPUT arguments, structures and tables alike, into a stream of angle tables."""

import glob
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from torsionmix._errors import InputError
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import STANDARD_STREAM
from torsionmix.structure import files
from torsionmix.structure.columns import ANGLES
from torsionmix.structure.neighbors import add_named_neighbors, neighbor_names
from torsionmix.structure.reader.filters import Filters, as_names
from torsionmix.structure.reader.formats import holds_structure
from torsionmix.structure.reading import is_structure_file, iter_angles
from torsionmix.structure.table_filters import select_rows
from torsionmix.structure.tables import is_parquet_file, is_table_file, iter_table, read_table


class Inputs:
    """The files that a command reads, with the options that choose among their rows."""

    def __init__(self, arguments: Namespace, console: Console) -> None:
        self._arguments = arguments
        self._console = console
        paths = [path for given in arguments.inputs for path in _expand_tables(given)]
        kinds = [(path, _is_table(path)) for path in paths]
        self.table_paths = [path for path, is_table in kinds if is_table]
        self.structure_paths = [path for path, is_table in kinds if not is_table]
        self.filters = Filters(
            as_names(arguments.chain),
            as_names(arguments.residue),
            arguments.max_resolution,
            arguments.max_bfactor,
            arguments.min_occupancy,
        )

    def __str__(self) -> str:
        first, *others = self._arguments.inputs
        return f"{first} and {len(others):,} more" if others else first

    @property
    def is_parquet(self) -> bool:
        """Whether all of it is Parquet, which is quick to read again."""
        return not self.structure_paths and all(map(is_parquet_file, self.table_paths))

    @property
    def is_filtered(self) -> bool:
        return self.filters != Filters() or self._arguments.models not in (None, "all")

    def tables(
        self, angles: Sequence[str] = (), executor: Any = None, *, only_angles: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield the structures' rows, then the tables', each with the columns ``angles``.

        With ``only_angles``, other columns are left unread where that is possible.
        """
        n_rows = 0
        only_angles &= not (self.is_filtered or neighbor_names(angles))
        streams = [self._read_table(path, angles, only_angles) for path in self.table_paths]
        for table in chain(self._read_structures(angles, executor), *streams):
            n_rows += len(table)
            if len(table):
                yield table
        if not n_rows:
            cause = "no row passes the filters; loosen them" if self.is_filtered else "no rows"
            raise InputError(f"{self}: {cause}")

    def table(self, angles: Sequence[str] = ()) -> pd.DataFrame:
        """Read everything into one table, in which no two files share a segment."""
        parts, n_segments = [], 0
        for table in self.tables(angles):
            if "segment" in table:
                table = table.assign(segment=table["segment"] - table["segment"].min() + n_segments)
                n_segments = table["segment"].max() + 1
            parts.append(table)
        return pd.concat(parts, ignore_index=True)

    def _read_structures(self, angles: Sequence[str], executor: Any) -> Iterator[pd.DataFrame]:
        arguments, paths = self._arguments, self.structure_paths
        if not paths:
            if arguments.trajectory:
                raise InputError("--trajectory needs a topology file, such as .pdb, as the INPUT")
            return
        neighbors = neighbor_names(angles)
        if unknown := [name for name in angles if name not in (*ANGLES, *neighbors)]:
            raise InputError(
                f"{paths[0]}: structures have no angle called {unknown[0]!r}; choose from "
                f"{', '.join(ANGLES)}, or a neighbour's such as psi_prev"
            )
        # A residue's neighbours are mostly of other types, so types are chosen after joining.
        early = replace(self.filters, residues=None) if neighbors else self.filters
        tables = iter_angles(
            [os.path.abspath(path) for path in paths] if executor else paths,
            arguments.models or arguments.default_models,
            arguments.jobs,
            trajectory=arguments.trajectory,
            on_error=self._console.skip,
            executor=executor,
            **vars(early),
        )
        try:
            first = next(tables)
        except InputError as error:
            if not self.table_paths:
                raise
            self._console.skip(error)
            return
        for table in chain([first], tables):
            if neighbors:
                table = add_named_neighbors(table, neighbors)
                table = select_rows(table, Filters(residues=self.filters.residues))
            yield table

    def _read_table(
        self, path: str, angles: Sequence[str], only_angles: bool
    ) -> Iterator[pd.DataFrame]:
        arguments = self._arguments
        neighbors = neighbor_names(angles)
        own = [name for name in angles if name not in neighbors]
        try:
            batches = read_batches(path, arguments, own, only_angles=only_angles)
            first = next(batches)
        except InputError as error:
            if len(self.table_paths) + len(self.structure_paths) == 1:
                raise
            self._console.skip(error)
            return
        batches = chain([first], batches)
        if lacking := [name for name in neighbors if name not in first]:
            batches = iter([pd.concat(batches, ignore_index=True)])
        for table in batches:
            try:
                joined = add_named_neighbors(table, lacking)
                yield select_rows(joined, self.filters, arguments.models or "all")
            except InputError as error:
                raise InputError(f"{path}: {error}") from None


def read_batches(
    path: str, arguments: Namespace, angles: Sequence[str] = (), *, only_angles: bool = False
) -> Iterator[pd.DataFrame]:
    """Read a table or standard input in the dialect that the options state."""
    dialect = {"units": arguments.units, "columns": arguments.columns, "angles": angles or None}
    if path == STANDARD_STREAM:
        return iter([read_table(sys.stdin.buffer, **dialect)])
    return iter_table(path, only_angles=only_angles, **dialect)


def read_whole(path: str, arguments: Namespace, angles: Sequence[str] = ()) -> pd.DataFrame:
    return pd.concat(read_batches(path, arguments, angles), ignore_index=True)


def _expand_tables(given: str) -> list[str]:
    """Expand a folder of Parquet parts, or a pattern for tables; the reader expands the rest."""
    if os.path.isdir(given):
        inside = sorted(path for path in Path(given).iterdir() if path.name[0] not in "._")
        if inside and all(map(is_parquet_file, inside)):
            return [str(path) for path in inside]
    elif is_table_file(given) and not os.path.exists(given):
        return sorted(glob.glob(given, recursive=True)) or [given]
    return [given]


def _is_table(path: str) -> bool:
    if os.path.isdir(path) or is_structure_file(path):
        return False
    if path == STANDARD_STREAM or is_parquet_file(path):
        return True
    if files.format_suffix(path) in (".csv", ".tsv") or not os.path.isfile(path):
        # A pipe can be read only once, so it is not looked into.
        return is_table_file(path) or os.path.exists(path)
    try:
        return not holds_structure(files.read_bytes(path))
    except InputError:
        return is_table_file(path)
