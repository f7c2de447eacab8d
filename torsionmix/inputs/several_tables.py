"""Make one table of several files.

They stand side by side if they hold different angles of the same rows, and otherwise end to end,
each under its own name, and without the rows that a restart in another file wrote again.
"""

import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from torsionmix._circle import wrap
from torsionmix._errors import warn
from torsionmix._io.input_files import stem
from torsionmix._types import FloatArray
from torsionmix._wording import counted, first_few
from torsionmix.structure.reading.sources import name_files
from torsionmix.structure.tables.arrow_batches import angle_columns, join_tables
from torsionmix.structure.tables.columns import ANGLES
from torsionmix.structure.tables.conversion import OWN_ANGLES
from torsionmix.structure.tables.frames import frame_keys

logger = logging.getLogger(__name__)

# The columns that say which frame or residue a row is.
_ROW_LABELS = ("structure", "model", "frame", "time", "chain", "resseq", "icode")
# What a column is called if GROMACS, NumPy or cpptraj did not say which angle it is.
_UNNAMED = re.compile(r"angle\d*|x\d+|Dih_\d+")
_ANY_KIND = re.compile("|".join(sorted(ANGLES, reverse=True)))
_KIND = re.compile(rf"(?<![a-z])({_ANY_KIND.pattern})(?![a-z])")
# How a path numbers its run, as in phi_rep2.dat or walker-0/phi.xvg.
_RUN_NUMBER = re.compile(r"(?<![a-z])(rep(?:lica)?|run|traj|walker|window|seed|sim)[-_. ]?([0-9]+)")
# The words that may as well number the parts of one simulation, each a restart of the last.
_PART_WORDS = ("run", "traj", "sim")
# A restart begins with every angle this near, in radians, to what the run had at that time.
# By judgement: rounding differs between the two, and the first row may come some steps later.
_SAME_STATE = math.radians(1)
# Tables wait for their partners until they hold so many cells, about 500 MB. By judgement.
_MOST_HELD_CELLS = 2**26
# A message names this many files.
_MOST_NAMED = 3


@dataclass(frozen=True)
class TableFile:
    """A file's whole table, or that of several side by side under the path of the first."""

    path: str
    table: pd.DataFrame

    @cached_property
    def angles(self) -> set[str]:
        return set(angle_columns(self.table))

    @cached_property
    def run(self) -> str:
        """The path less the names of angles, which phi_rep1.dat and psi_rep1.dat share."""
        return _ANY_KIND.sub("", self.path.lower())

    @cached_property
    def run_numbers(self) -> dict[str, int]:
        return {word: int(number) for word, number in _RUN_NUMBER.findall(self.path.lower())}

    @cached_property
    def times(self) -> FloatArray:
        """The time of each row, if the file is one run whose times rise; otherwise none."""
        names = [name for name in self.table if name.lower() == "time"]
        if self.angles and names and is_numeric_dtype(self.table[names[0]]):
            times = self.table[names[0]].to_numpy(dtype=float, na_value=np.nan)
            if (np.diff(times) > 0).all():
                return times
        return np.empty(0)

    def is_other_run_than(self, other: "TableFile") -> bool:
        """Whether the paths say so, as phi_rep1.dat and psi_rep2.dat do."""
        return any(other.run_numbers.get(word, n) != n for word, n in self.run_numbers.items())

    def is_other_replica_than(self, other: "TableFile") -> bool:
        """Whether the paths rule out a restart, as rep1 and rep2 do, but not run1 and run2."""
        return any(
            other.run_numbers.get(word, n) != n
            for word, n in self.run_numbers.items()
            if word not in _PART_WORDS
        )

    def shared_labels(self, other: "TableFile") -> list[str]:
        return [name for name in self.table if name.lower() in _ROW_LABELS and name in other.table]

    def has_rows_of(self, other: "TableFile") -> bool:
        """Whether the rows are as many as the other's, with the same labels where both have any."""
        return len(self.table) == len(other.table) and all(
            _are_equal(self.table[name], other.table[name]) for name in self.shared_labels(other)
        )


def side_by_side(
    files: Iterable[TableFile], paths: Sequence[str], wanted: Sequence[str]
) -> Iterator[TableFile]:
    """Join the files that hold different angles of the same rows, as `gmx chi` writes them.

    Of those that a file can join, it takes one whose path differs only in the angle, or else one
    in its own folder, or else the first, but never one whose path numbers another run. ``paths``
    are those of all the files, and ``wanted`` the names that must stay as they are.
    """
    tells_kinds = len(set(filter(None, map(_kind_in_name, paths)))) > 1
    groups: list[list[TableFile]] = []
    by_length: dict[int, list[list[TableFile]]] = defaultdict(list)
    n_cells = 0
    for file in files:
        if tells_kinds:
            file = _named_by_file(file, wanted)
        if group := _find_partners(file, by_length[len(file.table)]):
            group.append(file)
        else:
            groups.append([file])
            by_length[len(file.table)].append(groups[-1])
        n_cells += file.table.size
        if n_cells > _MOST_HELD_CELLS and all(len(group) == 1 for group in groups):
            yield from _without_superseded([group[0] for group in groups])
            groups, by_length, n_cells = [], defaultdict(list), 0
    joined = [_join(group) for group in groups]
    _report_doubts(joined)
    yield from _without_superseded(joined)


def _are_equal(one: pd.Series, other: pd.Series) -> bool:
    return bool(((one == other) | (one.isna() & other.isna())).all())


def _kind_in_name(path: str) -> str:
    kinds = _KIND.findall(stem(path).lower())
    return kinds[0] if len(kinds) == 1 else ""


def _named_by_file(file: TableFile, wanted: Sequence[str]) -> TableFile:
    """Call the unnamed angle of phi.xvg phi, and those of phi.npy phi_1, phi_2 and so on."""
    kind, old = _kind_in_name(file.path), angle_columns(file.table)
    if not (kind and old and all(_UNNAMED.fullmatch(name) and name not in wanted for name in old)):
        return file
    new = [kind] if len(old) == 1 else [f"{kind}_{i + 1}" for i in range(len(old))]
    logger.info("%s: read as %s, by the file's name", file.path, first_few(new, _MOST_NAMED))
    table = file.table.rename(columns=dict(zip(old, new, strict=True)))
    table.attrs.pop(OWN_ANGLES, None)
    return TableFile(file.path, table)


def _find_partners(file: TableFile, groups: list[list[TableFile]]) -> list[TableFile] | None:
    fitting = [
        group
        for group in groups
        if file.angles
        and all(other.angles and file.angles.isdisjoint(other.angles) for other in group)
        and not any(map(file.is_other_run_than, group))
        and file.has_rows_of(group[0])
    ]
    twins = [group for group in fitting if any(other.run == file.run for other in group)]
    near = [group for group in fitting if _are_neighbors(file, group[0])]
    return next(iter(twins or near or fitting), None)


def _are_neighbors(one: TableFile, other: TableFile) -> bool:
    return os.path.dirname(one.path) == os.path.dirname(other.path)


def _join(group: list[TableFile]) -> TableFile:
    first, *others = group
    if not others:
        return first
    columns: dict[str, pd.Series] = {}
    for file in group:
        for name, column in file.table.items():
            if name in columns and not _are_equal(column, columns[name]):
                columns[f"{name}_{stem(file.path)}"] = column
            else:
                columns.setdefault(name, column)
    table = pd.DataFrame(columns)
    table.attrs = join_tables(file.table[:0] for file in group).attrs
    named = first_few([file.path for file in group], _MOST_NAMED)
    if not all(other.run == first.run or _are_neighbors(first, other) for other in others):
        warn(
            f"{named}: joined side by side, though they lie in different folders; check that "
            "they are of one run"
        )
    elif all(first.shared_labels(other) for other in others):
        logger.info(
            "%s: joined side by side, as they hold different angles of the same rows", named
        )
    else:
        warn(
            f"{named}: joined side by side, as they hold different angles and as many rows; "
            "no column of frames or times confirms that the rows belong together"
        )
    return TableFile(first.path, table)


def _report_doubts(files: list[TableFile]) -> None:
    """Tell of files that follow each other, but may have been meant to stand side by side."""
    for one, other in pairwise(file for file in files if file.angles):
        both = f"{one.path} and {other.path}"
        if one.angles.isdisjoint(other.angles) and "resseq" not in one.table:
            if one.is_other_run_than(other):
                cause, remedy = "their paths number different runs", "rename them"
            else:
                sizes = f"{len(one.table):,} and {counted(len(other.table), 'row')}"
                cause = f"their frames or times differ ({sizes})"
                remedy = "write them again for the same frames"
            warn(
                f"{both} hold different angles, but {cause}, so they are not joined side by "
                f"side; if they are of one run, {remedy}"
            )
            return
        is_unnamed = len(one.angles) == 1 and all(map(_UNNAMED.fullmatch, one.angles))
        if is_unnamed and _are_neighbors(one, other) and one.has_rows_of(other):
            warn(
                f"{both} do not say which angle they hold, and are read as runs of one angle; if "
                "they are different angles of one run, name the files by them, as phi and psi"
            )
            return


def _without_superseded(files: list[TableFile]) -> list[TableFile]:
    """End each file where a restart, in another file, took its run up again.

    A file that begins during another is its restart if it begins with the same angles, and goes
    at least as far. Otherwise it may as well be a branch, or a replica without its first frames, so
    both stay whole. So do files whose paths number different replicas, as a few angles often agree
    by chance.
    """
    timed = [file for file in files if len(file.times)]
    firsts, lasts = (np.array([file.times[end] for file in timed]) for end in (0, -1))
    n_kept: dict[int, int] = {}
    restarts, doubts = [], []
    for later in timed:
        start = later.times[0]
        running = (timed[i] for i in np.flatnonzero((firsts < start) & (start <= lasts)))
        alike = [
            file
            for file in running
            if file.angles == later.angles and not later.is_other_replica_than(file)
        ]
        passed = [file for file in alike if later.times[-1] >= file.times[-1]]
        continued = [file for file in passed if _begins_as(later, file)]
        for file in continued:
            row = int(np.searchsorted(file.times, start))
            n_kept[id(file)] = min(row, n_kept.get(id(file), row))
            restarts.append(f"{later.path} restarts {file.path} from time {start:g}")
        if alike and not continued:
            doubts.append(f"{later.path} begins at time {start:g}, which {alike[0].path} covers")
    kept = [
        TableFile(file.path, file.table[: n_kept[id(file)]]) if id(file) in n_kept else file
        for file in files
    ]
    if restarts:
        n_dropped = sum(len(file.table) for file in files) - sum(len(file.table) for file in kept)
        warn(f"{first_few(restarts, _MOST_NAMED)}; dropped {counted(n_dropped, 'superseded row')}")
    if doubts:
        warn(
            f"{doubts[0]} with other angles or to a later time, so they are read as separate runs "
            "and all rows are kept; if it is a restart, the times that both have count twice, so "
            "remove them from the earlier file"
        )
    return kept


def _begins_as(later: TableFile, earlier: TableFile) -> bool:
    """Whether a file's first angles are those that an earlier file has at that time."""
    row, names = np.searchsorted(earlier.times, later.times[0]), list(later.angles)
    first, then = (
        table[names].to_numpy(dtype=float, na_value=np.nan)
        for table in (later.table[:1], earlier.table[row : row + 1])
    )
    return bool(np.fmax.reduce(np.abs(wrap(first - then)), axis=None) <= _SAME_STATE)


class RunNames:
    """Sees to it that the column ``structure`` tells the rows of one file from another's."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._names = name_files(set(map(Path, paths)))
        self._last_frames: dict[object, float] = {}

    def label(self, batches: Iterable[pd.DataFrame], path: str) -> Iterator[pd.DataFrame]:
        """Add the column, or put the file's name before those of runs that an earlier file had."""
        name = self._names[Path(path)]
        own_names: dict[object, object] = {}
        for table in batches:
            if "structure" not in table:
                table = table.copy(deep=False)
                table.insert(0, "structure", name)
            elif "resseq" not in table and len(keys := frame_keys(table)) == 2:
                frames = pd.to_numeric(table[keys[1]], errors="coerce")
                spans = frames.groupby(table["structure"]).agg(["min", "max"])
                for run, first, last in spans.itertuples():
                    is_repeated = first <= self._last_frames.get(run, -math.inf)
                    own_names.setdefault(run, f"{name}/{run}" if is_repeated else run)
                    self._last_frames[own_names[run]] = last
                if renamed := {old: new for old, new in own_names.items() if old != new}:
                    table = table.assign(structure=table["structure"].replace(renamed))
            yield table
