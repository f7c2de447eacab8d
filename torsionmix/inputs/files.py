"""Turn some files, structures and tables alike, into a stream of angle tables."""

import glob
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from torsionmix._errors import InputError, warn
from torsionmix._io import input_files
from torsionmix._io.overwrite_guard import note_input
from torsionmix._types import IntArray, PathLike
from torsionmix.inputs.several_tables import RunNames, TableFile, side_by_side
from torsionmix.structure.reading.batch import OnError, count_frames, is_simulation
from torsionmix.structure.reading.formats import holds_structure
from torsionmix.structure.reading.read_angles import is_structure_file, iter_angles
from torsionmix.structure.reading.sources import has_structure_suffix, naming
from torsionmix.structure.residue_ranges import ResidueSelection
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.selection.filters import Filters, Names, check_stride
from torsionmix.structure.selection.models import (
    FIRST_ONLY,
    ModelChoice,
    Models,
    check_models,
    choose_in_runs,
)
from torsionmix.structure.selection.rows import filter_batches
from torsionmix.structure.tables.angle_patterns import is_matched, is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns, join_tables, resolve_angles
from torsionmix.structure.tables.column_names import is_angle_name, listed, missing_column
from torsionmix.structure.tables.columns import ANGLES
from torsionmix.structure.tables.frames import frame_keys
from torsionmix.structure.tables.io import (
    is_parquet_file,
    is_table_file,
    iter_partial_table,
    iter_table,
)
from torsionmix.structure.tables.neighbors import add_named_neighbors, neighbor_names

if TYPE_CHECKING:
    from torsionmix.structure.reading.molecules import Molecule

#: The path that stands for standard input.
STANDARD_STREAM = "-"
# The filters that the neighbours of a kept residue may fail.
_LATE_FILTERS = ("residues", "residue_numbers", "max_bfactor")
# So many rows settle which angles `all` or a pattern stands for. By judgement: some hundreds of
# structures, which show every kind of residue.
_RESOLVING_ROWS = 100_000


class Inputs:
    """Structures, trajectories and tables, read one after another as the commands read them.

    Nothing is read until a method asks for rows. Structures come first, and then tables. Tables
    that hold different angles of the same frames are joined side by side. Others follow each other,
    and get a column ``structure`` with the name of their file if they have none.

    Parameters
    ----------
    source : path, folder, glob pattern, or a list of them
        Whatever files `read_angles` or `read_table` take; "-" is a table on standard input.
    models : "first", "all", int, iterable of int, or text such as "4-6,20-", optional
        By default, the first model of a structure file, and all of a table or a trajectory.
    stride, trajectory, n_jobs
        As for `read_angles`. The stride thins the frames of a table too.
    chains, residues, residue_numbers, max_resolution, max_bfactor, min_occupancy
        Which residues to keep, as for `read_angles`.
    units, columns
        How to read the tables, as for `read_table`.
    needs_angles : bool, default True
        Whether to refuse a table in which no angle is found.
    on_error : "warn", "raise" or callable
        What to do about an unreadable file among several, as for `read_angles`.

    Attributes
    ----------
    paths : list of str
        The source as it was given.
    structure_paths, table_paths : list of str
    """

    def __init__(
        self,
        source: PathLike | Iterable[PathLike],
        models: Models | None = None,
        *,
        stride: int = 1,
        trajectory: PathLike | list[PathLike] | None = None,
        chains: Names = None,
        residues: Names = None,
        residue_numbers: ResidueSelection | None = None,
        max_resolution: float | None = None,
        max_bfactor: float | None = None,
        min_occupancy: float | None = None,
        units: str | None = None,
        columns: Sequence[str] | None = None,
        needs_angles: bool = True,
        on_error: OnError = "warn",
        n_jobs: int | None = None,
    ) -> None:
        self.paths = _as_paths(source)
        paths = [path for given in self.paths for path in _expand_tables(given)]
        _check_paths(paths)
        for path in paths:
            note_input(path)
        self._n_paths = len(paths)
        kinds = [(path, _holds_table(path)) for path in paths]
        self.table_paths = [path for path, is_table in kinds if is_table]
        self.structure_paths = [path for path, is_table in kinds if not is_table]
        if not self.table_paths and (units or columns):
            warn(
                "--units and --columns tell how to read a table, and no table was given; "
                "angles are always written in degrees"
            )
        self.filters = Filters.parse(
            chains,
            residues,
            residue_numbers,
            max_resolution=max_resolution,
            max_bfactor=max_bfactor,
            min_occupancy=min_occupancy,
        )
        if not callable(on_error) and on_error not in ("warn", "raise"):
            raise InputError(f"on_error is {on_error!r}; give 'warn', 'raise' or a function")
        self.models = None if models is None else check_models(models)
        self.stride, self.trajectory = check_stride(stride), trajectory
        self.units, self.columns, self.n_jobs = units, columns, n_jobs
        self._needs_angles, self._on_error = needs_angles, on_error
        self._not_angles: list[str] = []
        self._are_files_named = False
        self._skipped: set[str] = set()

    def __str__(self) -> str:
        first, *others = self.paths
        return f"{first} and {len(others):,} more" if others else first

    @property
    def is_parquet(self) -> bool:
        """Whether all of it is Parquet, which is quick to read again."""
        return not self.structure_paths and all(map(is_parquet_file, self.table_paths))

    @property
    def is_filtered(self) -> bool:
        """Whether any residue or model may be left out."""
        has_all_models = self.models in (None, "all") and self.stride == 1
        return self.filters != Filters() or not has_all_models

    def tables(
        self, angles: Sequence[str] = (), executor: Any = None, *, only_angles: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows in batches. No two files share a segment.

        Parameters
        ----------
        angles : sequence of str
            Angles that every batch must have, such as a neighbour's or a table's own.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Reads the structures, as for `read_angles`.
        only_angles : bool, default False
            Leave the other columns unread, where that is possible.

        Yields
        ------
        DataFrame
            An angle table, in radians.
        """
        n_rows = n_segments = 0
        only_angles &= not (self.is_filtered or neighbor_names(angles))
        streams = self._read_tables(angles, only_angles)
        for stream in chain([self._read_structures(angles, executor)], streams):
            offset = n_segments
            for table in filter(len, stream):
                n_rows += len(table)
                if "segment" in table and is_numeric_dtype(table["segment"]):
                    table = table.assign(segment=table["segment"] + offset) if offset else table
                    n_segments = max(n_segments, int(table["segment"].fillna(0).max()) + 1)
                yield table
        if not n_rows:
            raise self._nothing_read()

    def _resolve(
        self, asked: Sequence[str], executor: Any = None
    ) -> tuple[list[str], Iterator[pd.DataFrame]]:
        """The angles that some names stand for, and the `tables`, which all have them.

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
                warn(
                    f"{self}: left out {', '.join(late)}, which the first {_RESOLVING_ROWS:,} "
                    "rows lack; name them in --angles to keep them"
                )
            yield table

    def table(self, angles: Sequence[str] = ()) -> pd.DataFrame:
        """Read everything into one table.

        Parameters
        ----------
        angles : sequence of str
            As for `tables`.

        Returns
        -------
        DataFrame
        """
        return join_tables(self.tables(angles))

    def in_context(self, score: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        """Apply a function to unbroken chains, and only then choose among their residues.

        Parameters
        ----------
        score : callable
            Takes the angle table and returns it with more columns, as `validate` does.

        Returns
        -------
        DataFrame
            The rows of its result that pass the filters.
        """
        wider = copy(self)
        wider.filters, late = self._split_filters()
        kept = list(filter_batches([score(wider.table())], late, "all", str(self)))
        if not kept:
            raise self._nothing_read()
        return kept[0].reset_index(drop=True)

    def _models(self, default: str) -> ModelChoice:
        """The ``models`` argument of the reader, to which a plain "first" is only the default."""
        return FIRST_ONLY if self.models == "first" else self.models or default

    def _for_dataset(self, *, is_per_frame: bool, not_angles: list[str]) -> "Inputs":
        """A copy that reads all models if rows are frames, and keeps patterns off some columns."""
        inputs = copy(self)
        inputs._not_angles = not_angles
        if is_per_frame and self.models is None:
            inputs.models = "all"
        return inputs

    def _skip(self, error: InputError) -> None:
        if self._on_error == "raise":
            raise error
        self._skipped.add(str(error))
        if callable(self._on_error):
            self._on_error(error)
        else:
            warn(f"skipped {error}")

    def _nothing_read(self) -> InputError:
        if len(self._skipped) >= self._n_paths:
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
        paths = self.structure_paths
        if not paths:
            if self.trajectory:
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
        tables = iter_angles(
            [os.path.abspath(path) for path in paths] if executor else paths,
            self._models("first"),
            self.n_jobs,
            trajectory=self.trajectory,
            stride=self.stride,
            on_error=self._skip,
            executor=executor,
            **vars(early if neighbors else self.filters),
        )
        try:
            first = next(tables)
        except InputError as error:
            if not self.table_paths:
                raise
            if self._skipped:
                # After files were skipped one by one, this error only sums them up.
                warn(str(error))
            else:
                self._skip(error)
            return
        tables = chain([first], tables)
        if neighbors:
            joined = (add_named_neighbors(table, neighbors) for table in tables)
            tables = filter_batches(joined, late, "all", str(self))
        yield from tables

    def _read_tables(
        self, angles: Sequence[str], only_angles: bool
    ) -> Iterator[Iterator[pd.DataFrame]]:
        """The batches of each table, or of each group of tables that stand side by side."""
        neighbors = neighbor_names(angles)
        own = [name for name in angles if name not in neighbors]
        if any(map(is_pattern, own)):
            own += [f"!{glob.escape(name)}" for name in self._not_angles]
        # An empty list spares the warning of a table with no angles, which is then refused.
        wanted = own if own or self._needs_angles else None
        opened = self._open_tables(wanted, only_angles)
        leading = list(islice(opened, 2))
        # The parts in a folder of Parquet files are one table.
        is_one = len(leading) == 1 or (len(self.paths) == 1 and os.path.isdir(self.paths[0]))
        names = None if is_one or only_angles else RunNames(self.table_paths)
        for path, batches in chain(leading, opened):
            with self._skipping_bad_table():
                first = next(batches)
                self._check_columns(first, own, path)
                batches = chain([first], batches)
                if any(name not in first for name in neighbors):
                    whole = pd.concat(batches, ignore_index=True)
                    with naming(path):
                        batches = iter([add_named_neighbors(whole, neighbors)])
                if names:
                    self._are_files_named |= "structure" not in first
                    batches = names.label(batches, path)
                yield filter_batches(batches, self.filters, self.models or "all", path, self.stride)

    def _open_tables(
        self, wanted: list[str] | None, only_angles: bool
    ) -> Iterator[tuple[str, Iterator[pd.DataFrame]]]:
        """Each table's path and batches. Parquet is streamed, so it never joins another file."""
        for is_alone, paths in groupby(self.table_paths, self._is_read_alone):
            if is_alone:
                for path in paths:
                    yield path, _read_batches(path, self.units, self.columns, wanted, only_angles)
            else:
                files = self._read_partners(list(paths), wanted)
                for file in side_by_side(files, self.table_paths, wanted or ()):
                    yield file.path, iter([file.table])

    def _is_read_alone(self, path: str) -> bool:
        return len(self.table_paths) == 1 or path == STANDARD_STREAM or is_parquet_file(path)

    def _read_partners(self, paths: list[str], wanted: list[str] | None) -> Iterator[TableFile]:
        for path in paths:
            with self._skipping_bad_table():
                batches = iter_partial_table(path, self.units, self.columns, wanted)
                yield TableFile(path, join_tables(batches))

    @contextmanager
    def _skipping_bad_table(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self._n_paths == 1:
                raise
            self._skip(error)

    def _check_columns(self, table: pd.DataFrame, wanted: list[str], path: str) -> None:
        for name in wanted:
            if not is_pattern(name) and name not in table:
                raise missing_column(name, list(table), path)
        if (self._needs_angles or self.structure_paths) and not angle_columns(table):
            raise InputError(
                f"{path}: no angle found among the columns {listed(list(table))}; if this is "
                "a table of angles, name their columns with --angles, or give --angles all"
            )

    def _frame_places(self, angles: Sequence[str]) -> tuple[IntArray, int]:
        """The places among all frames of those that are chosen, and the number of all."""
        everything = copy(self)
        everything.models, everything.stride, everything.filters = "all", 1, Filters()
        lengths: list[int] = []
        chosen: list[Any] = []
        with warnings.catch_warnings(action="ignore"):
            if self.trajectory or is_simulation(self.structure_paths):
                lengths = count_frames(self.structure_paths, self.trajectory)
                with naming(str(self)):
                    runs = choose_in_runs(self._models("all"), lengths, self.stride)
                chosen = [np.array(numbers, dtype=np.int64) - 1 for numbers in runs]
            for labels in everything._frame_labels(angles):
                kept = filter_batches([labels], Filters(), self.models or "all", "", self.stride)
                lengths.append(len(labels))
                chosen.append(pd.concat([labels[:0], *kept]).index.to_numpy(dtype=np.int64))
        starts = np.cumsum([0, *lengths])
        places = [own + start for own, start in zip(chosen, starts, strict=False)]
        return np.concatenate([np.empty(0, dtype=np.int64), *places]), int(starts[-1])

    def _frame_labels(self, angles: Sequence[str]) -> Iterator[pd.DataFrame]:
        """For each file but a trajectory, a row with each frame's structure and model, if any."""
        streams: Iterable[Iterator[pd.DataFrame]] = self._read_tables(angles, only_angles=False)
        if self.structure_paths and not (self.trajectory or is_simulation(self.structure_paths)):
            streams = chain([self._read_structures((), None)], streams)
        for stream in streams:
            parts = []
            for table in stream:
                labels = table[frame_keys(table)]
                parts.append(labels.drop_duplicates() if "resseq" in table else labels)
            if parts:
                labels = pd.concat(parts, ignore_index=True)
                yield labels.drop_duplicates(ignore_index=True) if "resseq" in table else labels


def molecules_of(inputs: Inputs) -> Iterator["Molecule"]:
    """The chosen models or frames of the structures, one at a time; by default, all."""
    # Imported here, as ensembles load SciPy, which angles do not need.
    from torsionmix.structure.reading.molecules import iter_molecules

    paths, models = inputs.structure_paths, inputs._models("all")
    return iter_molecules(paths, models, trajectory=inputs.trajectory, stride=inputs.stride)


def _read_batches(
    path: str,
    units: str | None,
    columns: Sequence[str] | None,
    angles: Sequence[str] | None,
    only_angles: bool = False,
) -> Iterator[pd.DataFrame]:
    if path == STANDARD_STREAM:
        with suppress(OSError, AttributeError):
            note_input(sys.stdin.fileno())
        return iter_table(sys.stdin.buffer, units=units, columns=columns, angles=angles)
    return iter_table(path, units=units, columns=columns, angles=angles, only_angles=only_angles)


def read_whole(
    path: str,
    units: str | None,
    columns: Sequence[str] | None,
    angles: Sequence[str] | None = None,
) -> pd.DataFrame:
    """`read_table`, with "-" for standard input."""
    return pd.concat(_read_batches(path, units, columns, angles), ignore_index=True)


def _as_paths(source: PathLike | Iterable[PathLike]) -> list[str]:
    is_one = isinstance(source, str | os.PathLike) or not isinstance(source, Iterable)
    given: list[Any] = [source] if is_one else list(source)  # type: ignore[arg-type]
    is_paths = all(isinstance(path, str | os.PathLike) for path in given)
    if not given or not is_paths or isinstance(source, pd.DataFrame):
        raise InputError(
            f"source must be a path or a list of paths, not this {type(source).__name__}"
        )
    return [os.fspath(path) for path in given]


def _check_paths(paths: list[str]) -> None:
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


def _expand_tables(given: str) -> list[str]:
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


def _holds_table(path: str) -> bool:
    """Whether a file is a table, by its name where that is clear, or else by its content."""
    if os.path.isdir(path) or is_structure_file(path):
        return False
    if path == STANDARD_STREAM or is_parquet_file(path):
        return True
    has_table_suffix = input_files.format_suffix(path) in (".csv", ".tsv", ".npy", ".npz", ".xlsx")
    if has_table_suffix or not os.path.isfile(path):
        # A pipe can be read only once, so it is not looked into.
        return is_table_file(path) or os.path.exists(path)
    try:
        return not holds_structure(input_files.read_bytes(path))
    except InputError:
        return is_table_file(path)
