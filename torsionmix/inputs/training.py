"""Gather the rows to fit: in memory, streamed from Parquet, or on a cluster."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray
from torsionmix._validation import check, instance_of
from torsionmix._wording import counted
from torsionmix.inputs.dataset import Batch, Dataset, row_labels
from torsionmix.inputs.files import Inputs
from torsionmix.inputs.weights import WeightSums
from torsionmix.mixture.data.rows import Block, StreamedRows
from torsionmix.structure.tables.frame_columns import describe_angles
from torsionmix.structure.tables.io import parquet_parts

logger = logging.getLogger(__name__)

#: Angles beyond this many bytes are read from Parquet again for every iteration.
MAX_HELD_BYTES = 128 * 2**20
# The rows in one part on a cluster, which is enough work to outweigh the cost of a task.
# By judgement.
_CLUSTER_CHUNK_ROWS = 2**17


@dataclass(frozen=True)
class _Tally:
    """How many rows have every angle, some of them, and none."""

    complete: int = 0
    partial: int = 0
    empty: int = 0

    @classmethod
    def of(cls, X: FloatArray) -> "_Tally":
        missing = np.isnan(X).sum(axis=1)
        complete, empty = int((missing == 0).sum()), int((missing == X.shape[1]).sum())
        return cls(complete, len(X) - complete - empty, empty)

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.complete + other.complete, self.partial + other.partial, self.empty + other.empty
        )


@dataclass(frozen=True)
class TrainingRows:
    """What to fit.

    Attributes
    ----------
    X : DataFrame, Dask DataFrame or a stream of rows
        Named angles, as `VonMisesMixture.fit` takes them. A stream carries its own weights.
    weights : array or None
        Relative weights, of which the largest is 1.
    held : Batch or None
        The same rows with their labels, if they are in memory and were labelled.
    """

    X: Any
    weights: FloatArray | None = None
    held: Batch | None = None


def training_rows(
    data: Dataset, *, complete_rows: bool = False, with_labels: bool = False
) -> TrainingRows:
    """Gather a data set for `VonMisesMixture.fit`, and tell of every row that is left out.

    Parquet files too large to hold are streamed, or read by the workers if the data set has a
    Dask client for its ``executor``.

    Parameters
    ----------
    data : Dataset
        If it names no angles, the usual ones are taken; see `Dataset.take_usual_angles`.
    complete_rows : bool, default False
        Leave out the rows that lack an angle, instead of only those that lack all.
    with_labels : bool, default False
        Also hold which residue each row is, for a `PopulationReport`. Frames always are labelled.

    Returns
    -------
    TrainingRows
        Fit with ``fit(rows.X, sample_weight=rows.weights, relative_weights=data.is_weighted)``.
    """
    check("data", data, instance_of(Dataset, "a Dataset"))
    if not data.asked:
        data.take_usual_angles()
        logger.info("Took the angles %s; --angles chooses others", describe_angles(data.angles))
    inputs, angles, client = data.inputs, data.angles, data.executor
    is_plain = not (inputs.is_filtered or data.is_per_frame or data.weights)
    sums = None
    if client is not None and inputs.is_parquet and is_plain:
        X, tally = _read_on_cluster(inputs, angles, complete_rows)
        training = TrainingRows(X)
    else:
        training, tally, sums = _read_here(data, complete_rows, with_labels)
        if client is not None:
            training = replace(training, X=_send_to_cluster(training.X, inputs))
    n_kept = _report(tally, angles, complete_rows, inputs)
    if data.is_per_frame and n_kept == 1:
        warn(f"{inputs}: only one frame or model was read, so there is no spread to fit")
    if data.weights and sums:
        sums.report(n_kept, inputs)
    return training


def _angle_values(table: pd.DataFrame, angles: list[str]) -> FloatArray:
    # Only angles that were not asked for by name can be absent, from some of several tables.
    return table.reindex(columns=angles).to_numpy(dtype=float)


def _usable(X: FloatArray, complete_only: bool) -> BoolArray:
    observed = ~np.isnan(X)
    return np.asarray(observed.all(axis=1) if complete_only else observed.any(axis=1))


def _read_here(
    data: Dataset, complete_rows: bool, with_labels: bool
) -> tuple[TrainingRows, _Tally, WeightSums]:
    angles = data.angles
    held: list[tuple[FloatArray, FloatArray, pd.DataFrame]] = []
    tally, sums, n_bytes, can_stream = _Tally(), WeightSums(), 0, data.inputs.is_parquet
    has_labels = data.are_frames or with_labels
    with track("Reading", None, "rows") as advance:
        for table, log_weights in data.batches():
            X = _angle_values(table, angles)
            kept = _usable(X, complete_rows)
            logs = np.empty(0) if log_weights is None else log_weights[kept]
            tally, sums, n_bytes = tally + _Tally.of(X), sums.including(logs), n_bytes + X.nbytes
            if can_stream and n_bytes > MAX_HELD_BYTES:
                held.clear()
            else:
                held.append((X[kept], logs, row_labels(table)[kept] if has_labels else None))
            advance(len(X))

    def relative(logs: FloatArray | None) -> FloatArray | None:
        return None if logs is None else np.exp(logs - max(sums.largest, np.finfo(float).min))

    if held:
        values, log_parts, labels = zip(*held, strict=True)
        frame = pd.DataFrame(np.concatenate(values), columns=angles, copy=False)
        all_logs = np.concatenate(log_parts) if data.weights else None
        batch = None
        if has_labels:
            known = pd.concat(labels)
            batch = Batch(pd.concat([known, frame.set_axis(known.index)], axis=1), all_logs)
        return TrainingRows(frame, relative(all_logs), batch), tally, sums

    def read_blocks() -> Iterator[Block]:
        for table, log_weights in data._narrow_batches():
            X = _angle_values(table, angles)
            kept = _usable(X, complete_rows)
            yield X[kept], relative(None if log_weights is None else log_weights[kept])

    streamed = StreamedRows(read_blocks, len(angles), angles, data.inputs.n_jobs)
    return TrainingRows(streamed), tally, sums


def _read_on_cluster(inputs: Inputs, angles: list[str], complete_rows: bool) -> tuple[Any, _Tally]:
    import dask
    import dask.dataframe as dd

    dialect: dict[str, Any] = {"units": inputs.units, "columns": inputs.columns, "angles": angles}
    parts = [part for path in inputs.table_paths for part in parquet_parts(path, **dialect)]
    empty = pd.DataFrame(columns=angles, dtype=float)
    frame = dd.from_map(_read_part, parts, meta=empty)
    tallies = dask.compute(*(dask.delayed(_Tally.of)(X) for X in frame.values.to_delayed().ravel()))
    return frame.dropna(how="any" if complete_rows else "all"), sum(tallies, _Tally())


def _read_part(read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    return read()


def _send_to_cluster(X: StreamedRows | pd.DataFrame, inputs: Inputs) -> Any:
    import dask.dataframe as dd

    if isinstance(X, StreamedRows):
        raise InputError(
            f"{inputs}: workers read a table of this size themselves, without filters or "
            "weights; write the chosen rows to Parquet with `torsionmix angles`, and fit that"
        )
    return dd.from_pandas(X, chunksize=_CLUSTER_CHUNK_ROWS)


def _report(tally: _Tally, angles: list[str], complete_only: bool, inputs: Inputs) -> int:
    names = describe_angles(angles)
    n_kept = tally.complete + (0 if complete_only else tally.partial)
    if not n_kept:
        raise InputError(
            f"{inputs}: no row has {'all' if tally.partial else 'any'} of {names}; "
            "choose angles that these residues have with --angles"
        )
    if tally.empty:
        warn(f"dropped {counted(tally.empty, 'row')} with none of {names}")
    if tally.partial and complete_only:
        warn(f"dropped {counted(tally.partial, 'row')} lacking an angle, as asked")
    lacking = f", {tally.partial:,} with missing angles, which are integrated out"
    told = lacking if tally.partial and not complete_only else ""
    logger.info("Fitting %s on %s%s", names, counted(n_kept, "row"), told)
    return n_kept
