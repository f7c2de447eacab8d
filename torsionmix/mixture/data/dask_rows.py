"""Training rows in a Dask collection. Parameters go to the workers, and sums come back."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed
from distributed import get_client
from numpy.typing import NDArray

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.data.rows import Block, Rows, Sum, chunks, join, take

# Sums are added in a fixed tree, so the result does not depend on which worker finishes first.
_FAN_IN = 16


class DaskRows(Rows):
    """The rows of a Dask array or DataFrame, kept on the cluster if there is one."""

    def __init__(self, X: Any, sample_weight: Any = None) -> None:
        if X.ndim != 2:
            raise InputError(f"X must have a row per observation, so 2 dimensions, not {X.ndim}")
        if hasattr(X, "columns"):
            _check_numeric(X)
            if all(isinstance(name, str) for name in X.columns):
                self.columns = list(X.columns)
        elif X.dtype.kind not in "fiu":
            raise InputError(f"X has the type {X.dtype}; angles must be real numbers")
        if X.shape[1] == 0:
            raise InputError("X has no columns; select the angle columns")
        # The cluster drops persisted chunks once their collection is collected, so it is held.
        self._held = [_as_sized_array(X)]
        angles = self._held[0].rechunk({1: -1})
        self.n_angles = angles.shape[1]
        self._starts = np.cumsum([0, *angles.chunks[0]])
        weights = [None] * angles.numblocks[0]
        if sample_weight is not None:
            self._held.append(_as_weights(sample_weight, len(angles)))
            weights = list(self._held[1].astype(float).rechunk(angles.chunks[:1]).to_delayed())
        self._blocks = list(zip(angles.to_delayed().ravel(), weights, strict=True))

    def total(self, function: Callable[[FloatArray, FloatArray | None], Sum]) -> Sum:
        shared = delayed(function, traverse=False)
        sums = [delayed(_sum_block)(shared, *block) for block in self._blocks]
        while len(sums) > 1:
            groups = range(0, len(sums), _FAN_IN)
            sums = [delayed(reduce)(add, sums[start : start + _FAN_IN]) for start in groups]
        return sums[0].compute()

    def map(self, function: Callable[[FloatArray], NDArray[Any]]) -> NDArray[Any]:
        """Return ``function(X)``, which has an entry for each row, of all partitions in order."""
        shared = delayed(function, traverse=False)
        return np.concatenate(dask.compute(*(shared(X) for X, _ in self._blocks)))

    def _take(self, index: IntArray) -> Block:
        pieces = np.split(index, np.searchsorted(index, self._starts[1:-1]))
        parts: list[Delayed] = [
            delayed(take)(block, piece - start)
            for block, piece, start in zip(self._blocks, pieces, self._starts, strict=False)
        ]
        return join(dask.compute(*parts))


def _sum_block(function: Callable[..., Sum], X: FloatArray, weights: FloatArray | None) -> Sum:
    return reduce(add, (function(*chunk) for chunk in chunks((X, weights))))


def _check_numeric(frame: Any) -> None:
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiu"]
    if text:
        raise InputError(f"the columns {text} hold no angles; select the angle columns of X")


def _as_sized_array(collection: Any) -> da.Array:
    """Return an array whose chunk sizes are known."""
    is_array = isinstance(collection, da.Array)
    array = collection if is_array else collection.astype(float).to_dask_array()
    # A persisted collection keeps its lineage: the chunks of a lost worker are recomputed.
    array = array.persist() if _has_cluster() else array.copy()
    return array.compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _as_weights(sample_weight: Any, n_rows: int) -> da.Array:
    if dask.is_dask_collection(sample_weight):
        weights = _as_sized_array(sample_weight)
    elif np.ndim(sample_weight) == 0:
        weights = da.full(n_rows, float(sample_weight))
    else:
        weights = da.from_array(np.asarray(sample_weight, dtype=float))
    if weights.shape != (n_rows,):
        raise InputError(
            f"sample_weight has shape {weights.shape}; give one weight for each of the "
            f"{n_rows} rows"
        )
    return weights


def _has_cluster() -> bool:
    try:
        get_client()
    except ValueError:
        return False
    return True
