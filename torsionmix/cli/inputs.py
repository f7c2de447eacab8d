"""Turn the INPUT arguments, structures and tables alike, into a stream of angle tables."""

import glob
import os
import sys
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from torsionmix._errors import InputError, warn
from torsionmix._io import input_files
from torsionmix._io.overwrite_guard import note_input
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import STANDARD_STREAM
from torsionmix.structure.reading.batch import is_simulation
from torsionmix.structure.reading.formats import holds_structure
from torsionmix.structure.reading.molecules import iter_molecules
from torsionmix.structure.reading.read_angles import is_structure_file, iter_angles
from torsionmix.structure.reading.sources import has_structure_suffix, naming
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.selection.filters import Filters, as_names, as_ranges
from torsionmix.structure.selection.rows import filter_batches as select_rows
from torsionmix.structure.tables.angle_patterns import is_matched, is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns, join_tables, resolve_angles
from torsionmix.structure.tables.column_names import is_angle_name, listed
from torsionmix.structure.tables.columns import ANGLES
from torsionmix.structure.tables.io import is_parquet_file, is_table_file, iter_table, read_table
from torsionmix.structure.tables.neighbors import add_named_neighbors, neighbor_names

if TYPE_CHECKING:
    from torsionmix.structure.ensemble import Ensemble

_LATE_FILTERS = ("residues", "residue_numbers", "max_bfactor")
# So many rows settle which angles `all` or a pattern stands for. By judgement: some hundreds of
# structures, which show every kind of residue.
_RESOLVING_ROWS = 100_000


class Inputs:
    """The files that a command reads, with the options that choose among their rows."""

    def __init__(self, arguments: Namespace, console: Console) -> None:
        self._arguments = arguments
        self._console = console
        paths = [path for given in arguments.inputs for path in expand_tables(given)]
        check_paths(paths)
        for path in paths:
            note_input(path)
        self._n_paths = len(paths)
        kinds = [(path, holds_table(path)) for path in paths]
        self.table_paths = [path for path, is_table in kinds if is_table]
        self.structure_paths = [path for path, is_table in kinds if not is_table]
        if not self.table_paths and (arguments.units or arguments.columns):
            console.warn(
                "--units and --columns tell how to read a table, and no table was given; "
                "angles are always written in degrees"
            )
        self.filters = Filters(
            as_names(arguments.chain),
            as_names(arguments.residue),
            arguments.max_resolution,
            arguments.max_bfactor,
            arguments.min_occupancy,
            as_ranges(arguments.residue_numbers),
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
        has_all_models = self._arguments.models in (None, "all") and self._arguments.stride == 1
        return self.filters != Filters() or not has_all_models

    def tables(
        self, angles: Sequence[str] = (), executor: Any = None, *, only_angles: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield the structures' rows, then the tables', each with the columns ``angles``.

        No two files share a segment. With ``only_angles``, other columns are left unread where
        that is possible.
        """
        n_rows = n_segments = 0
        only_angles &= not (self.is_filtered or neighbor_names(angles))
        streams = [self._read_table(path, angles, only_angles) for path in self.table_paths]
        for stream in (self._read_structures(angles, executor), *streams):
            offset = n_segments
            for table in filter(len, stream):
                n_rows += len(table)
                if "segment" in table and is_numeric_dtype(table["segment"]):
                    table = table.assign(segment=table["segment"] + offset) if offset else table
                    n_segments = max(n_segments, int(table["segment"].fillna(0).max()) + 1)
                yield table
        if not n_rows:
            raise self._nothing_read()

    def resolve(
        self, asked: Sequence[str], executor: Any = None
    ) -> tuple[list[str], Iterator[pd.DataFrame]]:
        """The angles that ``--angles`` stands for, and the `tables`, which all have them.

        ``all`` and patterns stand for the matching angles that have a value in the first rows.
        """
        tables = self.tables(asked, executor)
        if not any(map(is_pattern, asked)):
            return list(asked), tables
        leading, n_rows = [], 0
        while n_rows < _RESOLVING_ROWS and (table := next(tables, None)) is not None:
            leading.append(table)
            n_rows += len(table)
        first_rows = join_tables(leading)
        angles = resolve_angles(asked, first_rows, str(self))
        return angles, self._with_angles(chain(leading, tables), asked, angles)

    def _with_angles(
        self, tables: Iterable[pd.DataFrame], asked: Sequence[str], angles: list[str]
    ) -> Iterator[pd.DataFrame]:
        """Give each table all of ``angles``, and tell of others that only later rows have."""
        for table in tables:
            if absent := [name for name in angles if name not in table]:
                table = table.reindex(columns=[*table.columns, *absent])
            others = [name for name in angle_columns(table) if name not in angles]
            late = [name for name in others if table[name].notna().any()]
            if late := [name for name in late if is_matched(name, asked)]:
                self._console.warn(
                    f"{self}: left out {', '.join(late)}, which the first {_RESOLVING_ROWS:,} "
                    "rows lack; name them in --angles to keep them"
                )
            yield table

    def table(self, angles: Sequence[str] = ()) -> pd.DataFrame:
        """Read everything into one table."""
        return join_tables(self.tables(angles))

    def in_context(self, score: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        """Apply ``score`` to unbroken chains, and only then choose among their residues."""
        wider = copy(self)
        wider.filters, late = self._split_filters()
        kept = list(select_rows([score(wider.table())], late, "all", str(self)))
        if not kept:
            raise self._nothing_read()
        return kept[0].reset_index(drop=True)

    def conformations(self, keys: Sequence[tuple[str, int]] | None = None) -> "Ensemble":
        """The atoms of some (structure, model) pairs, or of all the models that are chosen."""
        from torsionmix.structure.reading.molecules import as_ensemble

        if not self.structure_paths:
            raise InputError(f"{self}: a table has no coordinates; give structures or a trajectory")
        models, stride = self._models()
        if keys is not None:
            models, stride = defaultdict(set), 1
            for structure, model in keys:
                models[structure].add(int(model))
        trajectory = self._arguments.trajectory
        molecules = iter_molecules(
            self.structure_paths, models, trajectory=trajectory, stride=stride
        )
        return as_ensemble(molecules, keys)

    def _models(self) -> tuple[Any, int]:
        """The ``models`` and ``stride`` arguments of the reader."""
        arguments = self._arguments
        if arguments.models != "first":
            return arguments.models or arguments.default_models, arguments.stride
        # To the library "first" is the default, which for a trajectory means every frame.
        return 1 if arguments.trajectory or is_simulation(self.structure_paths) else "first", 1

    def _nothing_read(self) -> InputError:
        if len(self._console.skipped) >= self._n_paths:
            return InputError(f"{self}: none could be read; see above")
        if not self.is_filtered:
            return InputError(f"{self}: no rows; give a table with some")
        chosen = str(self.filters) or "--models"
        return InputError(f"{self}: no row passes the filters ({chosen}); {self.filters.remedy}")

    def _split_filters(self) -> tuple[Filters, Filters]:
        """Those that act while reading, and those that a kept residue's neighbours may fail."""
        late = {name: getattr(self.filters, name) for name in _LATE_FILTERS}
        return replace(self.filters, **dict.fromkeys(late)), Filters(**late)

    def _read_structures(self, angles: Sequence[str], executor: Any) -> Iterator[pd.DataFrame]:
        arguments, paths = self._arguments, self.structure_paths
        if not paths:
            if arguments.trajectory:
                raise InputError("--trajectory needs a topology file, such as .pdb, as the INPUT")
            return
        neighbors = neighbor_names(angles)
        known = (*ANGLES, *neighbors)
        if unknown := [name for name in angles if name not in known and not is_pattern(name)]:
            raise InputError(
                f"{paths[0]}: structures have no angle called {unknown[0]!r}; choose from "
                f"{', '.join(ANGLES)}, or a neighbour's such as psi_prev"
            )
        early, late = self._split_filters()
        models, stride = self._models()
        tables = iter_angles(
            [os.path.abspath(path) for path in paths] if executor else paths,
            models,
            arguments.jobs,
            trajectory=arguments.trajectory,
            stride=stride,
            on_error=self._console.skip,
            executor=executor,
            **vars(early if neighbors else self.filters),
        )
        try:
            first = next(tables)
        except InputError as error:
            if not self.table_paths:
                raise
            # After files were skipped one by one, this error only sums them up.
            (self._console.warn if self._console.skipped else self._console.skip)(error)
            return
        tables = chain([first], tables)
        if neighbors:
            joined = (add_named_neighbors(table, neighbors) for table in tables)
            tables = select_rows(joined, late, "all", str(self))
        yield from tables

    def _read_table(
        self, path: str, angles: Sequence[str], only_angles: bool
    ) -> Iterator[pd.DataFrame]:
        arguments = self._arguments
        neighbors = neighbor_names(angles)
        own = [name for name in angles if name not in neighbors]
        if any(map(is_pattern, own)):
            weights = (getattr(arguments, name, None) for name in ("weights", "log_weights"))
            own += [f"!{glob.escape(name)}" for name in weights if name]
        try:
            batches = read_batches(path, arguments, own, only_angles=only_angles)
            first = next(batches)
            if (arguments.needs_angles or self.structure_paths) and not angle_columns(first):
                raise InputError(
                    f"{path}: no angle found among the columns {listed(list(first))}; if this is "
                    "a table of angles, name their columns with --angles, or give --angles all"
                )
            batches = chain([first], batches)
            if any(name not in first for name in neighbors):
                whole = pd.concat(batches, ignore_index=True)
                with naming(path):
                    batches = iter([add_named_neighbors(whole, neighbors)])
        except InputError as error:
            if self._n_paths == 1:
                raise
            self._console.skip(error)
            return
        yield from select_rows(
            batches, self.filters, arguments.models or "all", path, arguments.stride
        )


def read_batches(
    path: str, arguments: Namespace, angles: Sequence[str] = (), *, only_angles: bool = False
) -> Iterator[pd.DataFrame]:
    """Read a table or standard input in the dialect that the options state."""
    # An empty list spares the warning of a table with no angles, which is then refused.
    wanted = angles or ([] if getattr(arguments, "needs_angles", False) else None)
    dialect = {"units": arguments.units, "columns": arguments.columns, "angles": wanted}
    if path == STANDARD_STREAM:
        with suppress(OSError, AttributeError):
            note_input(sys.stdin.fileno())
        return iter([read_table(sys.stdin.buffer, **dialect)])
    return iter_table(path, only_angles=only_angles, **dialect)


def read_whole(path: str, arguments: Namespace, angles: Sequence[str] = ()) -> pd.DataFrame:
    return pd.concat(read_batches(path, arguments, angles), ignore_index=True)


# Expand the INPUT arguments, and tell tables from structures.


def check_paths(paths: list[str]) -> None:
    """Catch the second word of ``--angles phi psi``, which would pass for a file to skip."""
    for path in paths if len(paths) > 1 else ():
        is_name = is_angle_name(path.lower()) or path.upper() in RESIDUES or len(path) == 1
        if is_name and path.isidentifier() and not os.path.exists(path):
            raise InputError(
                f"{path}: no such file; join the names after an option with commas, as in "
                "--angles phi,psi"
            )
    repeats = Counter(os.path.realpath(path) for path in paths if is_table_file(path))
    for path, count in repeats.items():
        if count > 1:
            warn(f"{path} is given {count} times, so its rows are repeated")


def expand_tables(given: str) -> list[str]:
    """Expand a folder of Parquet parts, or a pattern for tables; the reader expands the rest."""
    if os.path.isdir(given):
        inside = sorted(path for path in Path(given).iterdir() if path.name[0] not in "._")
        if inside and all(map(is_parquet_file, inside)):
            return [str(path) for path in inside]
    elif not os.path.exists(given) and not has_structure_suffix(given):
        matches = sorted(glob.glob(os.path.expanduser(given), recursive=True))
        if matches and not any(os.path.isdir(m) or has_structure_suffix(m) for m in matches):
            return matches
    return [given]


def holds_table(path: str) -> bool:
    """Whether an INPUT is a table, by its name where that is clear, or else by its content."""
    if os.path.isdir(path) or is_structure_file(path):
        return False
    if path == STANDARD_STREAM or is_parquet_file(path):
        return True
    if input_files.format_suffix(path) in (".csv", ".tsv", ".npy", ".xlsx") or not os.path.isfile(
        path
    ):
        # A pipe can be read only once, so it is not looked into.
        return is_table_file(path) or os.path.exists(path)
    try:
        return not holds_structure(input_files.read_bytes(path))
    except InputError:
        return is_table_file(path)
