"""Apply the reader's filters to a table that was measured earlier."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, islice
from typing import overload

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, IntArray
from torsionmix._validation import check, instance_of
from torsionmix.structure.residue_ranges import ResidueRange, ResidueSelection
from torsionmix.structure.selection.filters import Filters, Names, check_stride, report_unmatched
from torsionmix.structure.selection.models import (
    FIRST_ONLY,
    ModelChoice,
    ModelNumbers,
    Models,
    check_models,
)
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.column_names import numbered_angle
from torsionmix.structure.tables.columns import Columns


@overload
def select_rows(
    table: Iterator[pd.DataFrame] | list[pd.DataFrame],
    models: Models = ...,
    *,
    chains: Names = ...,
    residues: Names = ...,
    residue_numbers: ResidueSelection | None = ...,
    stride: int = ...,
    max_bfactor: float | None = ...,
    name: str = ...,
) -> Iterator[pd.DataFrame]: ...


@overload
def select_rows(
    table: pd.DataFrame,
    models: Models = ...,
    *,
    chains: Names = ...,
    residues: Names = ...,
    residue_numbers: ResidueSelection | None = ...,
    stride: int = ...,
    max_bfactor: float | None = ...,
    name: str = ...,
) -> pd.DataFrame: ...


def select_rows(
    table: pd.DataFrame | Iterable[pd.DataFrame],
    models: Models = "all",
    *,
    chains: Names = None,
    residues: Names = None,
    residue_numbers: ResidueSelection | None = None,
    stride: int = 1,
    max_bfactor: float | None = None,
    name: str = "table",
) -> pd.DataFrame | Iterator[pd.DataFrame]:
    """Keep the rows of a table that `read_angles` would have kept with the same arguments.

    A dropped row ends its ``segment``, so the rows around it never pass for neighbours, as they
    would after indexing with a mask.

    Parameters
    ----------
    table : DataFrame, or iterable of DataFrame
        An angle table, or its consecutive batches as `iter_table` yields them.
    models : "all", "first", int, iterable of int, or text such as "4-6,20-"
        The values of the ``model`` column to keep. "first" is the first of each structure. Frames
        without that column count from 1.
    chains : str or list of str, optional
        Chain ids to keep, as "A,B" or ["A", "B"]. A blank id is "" or "_".
    residues : str or list of str, optional
        Residue types to keep, matched against both ``resname`` and ``parent``.
    residue_numbers : str or iterable of int, optional
        Residues to keep, as "10-20", "A:52A-60,B:7" or ``range(10, 21)``. Where a row is a frame,
        with columns such as phi_12, this keeps the columns of those residues.
    stride : int
        Keep every so many of the chosen models, or of the rows if a row is a frame.
    max_bfactor : float, optional
        Keep residues whose ``bfactor`` is at most this.
    name : str
        What errors and warnings call the table.

    Returns
    -------
    DataFrame, or iterator of DataFrame
        The rows that pass, which keep their index, or batches of them if batches were given.

    Raises
    ------
    InputError
        If the table lacks a column that a filter needs, or no row passes.

    Examples
    --------
    >>> table = pd.DataFrame({"resname": ["LYS", "GLY", "LYS", "LYS"], "segment": 0})
    >>> select_rows(table, residues="LYS")
      resname  segment
    0     LYS        0
    2     LYS        1
    3     LYS        1
    """
    filters = Filters.parse(chains, residues, residue_numbers, max_bfactor=max_bfactor)
    if isinstance(table, str) or not isinstance(table, Iterable):
        raise InputError(f"table is {table!r}; give a DataFrame, such as read_table returns")
    batches = [table] if isinstance(table, pd.DataFrame) else map(_checked_batch, table)
    kept = filter_batches(batches, filters, check_models(models), name, check_stride(stride))
    kept = _at_least_one_row(kept, filters, name)
    return pd.concat(kept) if isinstance(table, pd.DataFrame) else kept


def _checked_batch(batch: pd.DataFrame) -> pd.DataFrame:
    check("table", batch, instance_of(pd.DataFrame, "a DataFrame, or batches that are DataFrames"))
    return batch


def _at_least_one_row(
    batches: Iterable[pd.DataFrame], filters: Filters, where: str
) -> Iterator[pd.DataFrame]:
    n_rows = 0
    for table in filter(len, batches):
        n_rows += len(table)
        yield table
    if not n_rows:
        chosen = str(filters) or "models"
        raise InputError(f"{where}: no row passes the filters ({chosen}); {filters.remedy}")


def filter_batches(
    batches: Iterable[pd.DataFrame], filters: Filters, models: Models, where: str, stride: int = 1
) -> Iterator[pd.DataFrame]:
    """Keep the rows that pass, in consecutive batches of the table called ``where``.

    A dropped row ends its segment, as it does in the reader. Where rows are frames, and the
    names of the columns hold residue numbers, a selection by number keeps columns.
    """
    if filters.max_resolution is not None or filters.min_occupancy is not None:
        raise InputError(
            f"{where}: a table holds no resolution or occupancy; filter by them when making it, "
            "with `torsionmix angles`"
        )
    if models != "all" or stride > 1:
        batches = _in_models(batches, check_models(models), stride, where)
    if filters.residue_numbers is not None:
        batches = iter(batches)
        leading = list(islice(batches, 1))
        batches = chain(leading, batches)
        if leading and "resseq" not in leading[0]:
            names = _columns_in_ranges(leading[0], filters.residue_numbers, where)
            batches = (table[names] for table in batches)
            filters = replace(filters, residue_numbers=None)
    return iter(batches) if filters == Filters() else _passing(batches, filters, where)


def _in_models(
    batches: Iterable[pd.DataFrame], models: ModelChoice, stride: int, where: str
) -> Iterator[pd.DataFrame]:
    """Keep the chosen models of each structure, and then every so many of them.

    Where no column numbers the models, the stride takes every so many rows.
    """
    n_rows: Counter[object] = Counter()
    n_chosen = 0
    ranks: dict[object, dict[object, int]] = defaultdict(dict)
    for table in filter(len, batches):
        if "resseq" in table:
            _require(table, "model", where)
        if isinstance(models, ModelNumbers):
            if "model" in table:
                numbers = pd.to_numeric(table["model"], errors="coerce").to_numpy(dtype=float)
            else:
                numbers = _count_on(_structures(table), n_rows) + 1
            table = table[_are_among(numbers, models)]
        is_first = models in ("first", FIRST_ONLY)
        if len(table) and (is_first or stride > 1):
            if "model" in table:
                rank = _rank_on(table, ranks)
            elif is_first:
                rank = _count_on(_structures(table), n_rows)
            else:
                rank = n_chosen + np.arange(len(table))
                n_chosen += len(table)
            table = table[rank == 0 if is_first else rank % stride == 0]
        yield table


def _structures(table: pd.DataFrame) -> pd.Series:
    return table.get("structure", pd.Series("", index=table.index))


def _rank_on(table: pd.DataFrame, ranks: dict[object, dict[object, int]]) -> IntArray:
    """How many models of its structure precede each row's, given the ranks of earlier batches."""
    labels = pd.DataFrame({"structure": _structures(table), "model": table["model"]})
    groups = labels.groupby(list(labels), sort=False, dropna=False).ngroup().to_numpy()
    found = [
        ranks[structure].setdefault(model, len(ranks[structure]))
        for structure, model in labels.drop_duplicates().itertuples(index=False)
    ]
    return np.asarray(np.array(found)[groups])


def _count_on(structures: pd.Series, counts: Counter[object]) -> IntArray:
    """How many rows of its structure precede each row, given the counts of earlier batches."""
    codes, names = pd.factorize(structures, use_na_sentinel=False)
    earlier = np.array([counts[name] for name in names], dtype=np.int64)
    counts.update(dict(zip(names, np.bincount(codes).tolist(), strict=True)))
    return np.asarray(earlier[codes] + pd.Series(codes).groupby(codes).cumcount().to_numpy())


def _are_among(numbers: np.ndarray, models: ModelNumbers) -> BoolArray:
    is_among = np.isin(numbers, list(models.listed))
    for span in filter(None, (*models.spans, *models.open_ranges)):
        low, high = sorted((span[0], span[-1]))
        is_among |= (numbers >= low) & (numbers <= high) & ((numbers - low) % span.step == 0)
    return is_among


def _columns_in_ranges(
    table: pd.DataFrame, ranges: Sequence[ResidueRange], where: str
) -> list[str]:
    """All columns but the numbered angles of other residues."""
    numbered = {name: angle for name in angle_columns(table) if (angle := numbered_angle(name))}
    if not numbered:
        _require(table, "resseq", where)
    _, chains, numbers, icodes = map(np.array, zip(*numbered.values(), strict=True))
    # Names leave out the chain where there is only one.
    named = [span if (chains != "").any() else replace(span, chain=None) for span in ranges]
    covered = np.array([span.covers(chains, numbers, icodes) for span in named])
    if not covered.any():
        raise InputError(
            f"{where}: no column is of the residues {', '.join(map(str, ranges))}; "
            f"their numbers run from {numbers.min()} to {numbers.max()}"
        )
    missed = compress(ranges, covered.sum(axis=1) == 0)
    report_unmatched([Filters(residue_numbers=(span,)) for span in missed], f"{where}: ")
    dropped = set(compress(numbered, covered.sum(axis=0) == 0))
    return [name for name in table if name not in dropped]


def _passing(
    batches: Iterable[pd.DataFrame], filters: Filters, where: str
) -> Iterator[pd.DataFrame]:
    unmatched, n_segments, n_kept = filters.names(), 0, 0
    doubts: set[str] = set()
    # The segment of the row before this batch, if that row was kept.
    open_segment = None
    for table in filter(len, batches):
        columns = _as_columns(table, filters, where)
        doubts.update(filters.doubts(columns))
        kept = filters.apply(columns)
        rows, old = kept["row"], columns["segment"]
        unmatched = [name for name in unmatched if not name.admits_any(kept)]
        goes_on = bool(len(rows) and rows[0] == 0 and old[0] == open_segment)
        open_segment = old[-1] if len(rows) and rows[-1] == len(table) - 1 else None
        if len(rows):
            segments = kept["segment"] + n_segments - goes_on
            n_segments, n_kept = segments[-1] + 1, n_kept + len(rows)
            table = table.iloc[rows]
            yield table.assign(segment=segments) if "segment" in table else table
    if n_kept:
        report_unmatched(unmatched, f"{where}: ")
        for doubt in doubts:
            warn(f"{where}: {doubt}")


def _as_columns(table: pd.DataFrame, filters: Filters, where: str) -> Columns:
    """What the filters look at, and each row's position."""
    columns: Columns = {
        "row": np.arange(len(table)),
        "segment": np.asarray(table.get("segment", np.zeros(len(table)))),
    }
    if filters.chains is not None:
        _require(table, "chain", where)
        columns["chain"] = table["chain"].to_numpy(dtype=str)
    if filters.residues is not None:
        resname = "parent" if "parent" in table and "resname" not in table else "resname"
        _require(table, resname, where)
        columns["resname"] = table[resname].to_numpy(dtype=str)
        columns["parent"] = table.get("parent", table[resname]).to_numpy(dtype=str)
    if filters.residue_numbers is not None:
        if any(span.chain for span in filters.residue_numbers):
            _require(table, "chain", where)
        columns["resseq"] = pd.to_numeric(table["resseq"], errors="coerce").to_numpy(dtype=float)
        for name in ("chain", "icode"):
            columns[name] = np.asarray(table.get(name, [""] * len(table)), dtype=str)
    if filters.max_bfactor is not None:
        _require(table, "bfactor", where)
        columns["bfactor"] = pd.to_numeric(table["bfactor"], errors="coerce").to_numpy(dtype=float)
    return columns


def _require(table: pd.DataFrame, name: str, where: str) -> None:
    if name not in table:
        raise InputError(
            f"{where}: the table has no {name} column to filter by; give a column that name, "
            "or drop the filter"
        )
