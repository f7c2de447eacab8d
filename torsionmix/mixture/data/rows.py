"""Sources of training rows. EM sees its data only as sums over chunks and as a subsample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import chain
from operator import add
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.linalg import norm

from torsionmix._circle import wrap
from torsionmix._threads import count_threads, map_on_threads
from torsionmix._types import BoolArray, FloatArray, IntArray, Seed
from torsionmix._validation import as_generator

Sum = TypeVar("Sum")
Block: TypeAlias = tuple[FloatArray, FloatArray | None]
"""Angles of shape (n, p), and weights of shape (n,) or None."""

CHUNK_ROWS = 8192
"""The rows in one task of a thread. By timing."""
# With no more angles than this, such a task is too short to leave Python's lock free. By timing.
_FEW_ANGLES = 4
# Chunks then grow up to this length,
_LONG_CHUNK_ROWS = 32768
# as long as there are so many of them to share out.
_ENOUGH_CHUNKS = 8
# With more angles than this a chunk's sums take megabytes, so few of them may wait to be added.
_MANY_ANGLES = 50


@dataclass(frozen=True)
class Summary:
    """What one pass tells of the rows. Infinite values show in the ranges.

    Attributes
    ----------
    n_rows : int
    total_weight, min_weight : float
    weight_norm : float
        The root of the sum of the squared weights.
    n_observed : array of shape (p,)
        Rows of non-zero weight in which each angle is not NaN.
    minimum, maximum : arrays of shape (p,)
        NaN for a column with no value.
    meet : array of shape (p, p), or (1, 1) if some row is complete
        Whether any row has both of two angles.
    """

    n_rows: int
    total_weight: float
    min_weight: float
    weight_norm: float
    n_observed: IntArray
    minimum: FloatArray
    maximum: FloatArray
    meet: BoolArray

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.n_rows + other.n_rows,
            self.total_weight + other.total_weight,
            min(self.min_weight, other.min_weight),
            float(np.hypot(self.weight_norm, other.weight_norm)),
            self.n_observed + other.n_observed,
            np.fmin(self.minimum, other.minimum),
            np.fmax(self.maximum, other.maximum),
            self.meet | other.meet,
        )


def _summarize(X: FloatArray, weights: FloatArray | None) -> Summary:
    weights = np.ones(len(X)) if weights is None else weights
    columns = np.ascontiguousarray(X.T, dtype=float)
    observed = ~np.isnan(columns) & (weights != 0)
    meet = np.ones((1, 1), dtype=bool)
    if not observed.all(axis=0).any():
        marks = observed.astype(np.float32)
        meet = marks @ marks.T > 0
    return Summary(
        len(X),
        float(weights.sum(dtype=float)),
        float(weights.min(initial=np.inf)),
        float(norm(np.asarray(weights, dtype=float), check_finite=False)),
        observed.sum(axis=1),
        np.fmin.reduce(columns, axis=1, initial=np.nan),
        np.fmax.reduce(columns, axis=1, initial=np.nan),
        meet,
    )


def _cuts(n_rows: int, n_angles: int) -> list[slice]:
    """Cut rows into equal parts; several come in an even number, to load two cores."""
    count = -(-n_rows // CHUNK_ROWS)
    if count > _ENOUGH_CHUNKS and n_angles <= _FEW_ANGLES:
        count = max(-(-n_rows // _LONG_CHUNK_ROWS), _ENOUGH_CHUNKS)
    count = count + count % 2 if count > 1 else 1
    return [slice(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)]


def _part(block: Block, rows: slice) -> Block:
    X, weights = block
    return X[rows], None if weights is None else weights[rows]


def chunks(block: Block) -> Iterator[Block]:
    """Cut a block into views of equal size."""
    return (_part(block, rows) for rows in _cuts(*block[0].shape))


def sum_over(function: Callable[..., Sum], block: Block, n_jobs: int | None) -> Sum:
    """Add ``function(X, weights)`` over the chunks of one block, in order."""
    cuts = _cuts(*block[0].shape)
    size = count_threads(n_jobs) if block[0].shape[1] > _MANY_ANGLES else len(cuts)
    sums = (
        map_on_threads(lambda rows: function(*_part(block, rows)), cuts[i : i + size], n_jobs)
        for i in range(0, len(cuts), size)
    )
    return reduce(add, chain.from_iterable(sums))


def take(block: Block, index: IntArray) -> Block:
    """Copy the given rows of a block into memory."""
    X, weights = block
    return np.asarray(X[index], dtype=float), None if weights is None else weights[index]


def join(blocks: Sequence[Block]) -> Block:
    """Stack blocks."""
    weights = [block[1] for block in blocks if block[1] is not None]
    angles = np.concatenate([block[0] for block in blocks])
    return angles, np.concatenate(weights) if weights else None


class Rows(ABC):
    """Rows of ``n_angles`` angles, with ``columns`` as their names where they have any.

    If the weights are ``relative``, their scale means nothing.
    """

    n_angles: int
    relative: bool = False
    columns: Sequence[str] | None = None

    @abstractmethod
    def total(self, function: Callable[[FloatArray, FloatArray | None], Sum]) -> Sum:
        """Add ``function(X, weights)`` over all chunks, in an order that is always the same."""

    @abstractmethod
    def _take(self, index: IntArray) -> Block:
        """Return the rows at the ascending positions ``index``."""

    @cached_property
    def summary(self) -> Summary:
        return self.total(_summarize)

    @property
    def weight_scale(self) -> float:
        """The factor that turns weights into numbers of rows, as the prior counts them.

        Relative weights count as Kish's effective sample size, (Σw)² / Σw². Others count as they
        are, unless they average under one.
        """
        summary = self.summary
        if self.relative:
            return summary.total_weight / summary.weight_norm / summary.weight_norm
        return max(summary.n_observed.max() / summary.total_weight, 1.0)

    def subsample(self, size: int, seed: Seed) -> Block:
        """Return ``size`` rows at random, or all of them if there are no more, as float64."""
        n_rows = self.summary.n_rows
        if n_rows <= size:
            return self._take(np.arange(n_rows))
        return self._take(np.sort(as_generator(seed).choice(n_rows, size, replace=False)))


class StreamedRows(Rows):
    """Rows that ``read_blocks()`` yields anew for each pass; one block is held at a time."""

    def __init__(
        self,
        read_blocks: Callable[[], Iterable[Block]],
        n_angles: int,
        columns: Sequence[str] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self._read_blocks = read_blocks
        self.n_angles = n_angles
        self.columns = columns
        self.n_jobs = n_jobs

    def total(self, function: Callable[[FloatArray, FloatArray | None], Sum]) -> Sum:
        return reduce(add, (sum_over(function, b, self.n_jobs) for b in self._read_blocks()))

    def _take(self, index: IntArray) -> Block:
        parts, start = [], 0
        for block in self._read_blocks():
            first, last = np.searchsorted(index, [start, start + len(block[0])])
            parts.append(take(block, index[first:last] - start))
            start += len(block[0])
        return join(parts)


class MultipliedRows(Rows):
    """Other rows, with each angle times its multiplier. Their counts and weights are the same."""

    def __init__(self, rows: Rows, multipliers: FloatArray) -> None:
        self._rows, self._multipliers = rows, multipliers
        self.n_angles, self.relative, self.columns = rows.n_angles, rows.relative, rows.columns
        self.summary = rows.summary

    def total(self, function: Callable[[FloatArray, FloatArray | None], Sum]) -> Sum:
        return self._rows.total(partial(_on_multiplied, function, self._multipliers))

    def _take(self, index: IntArray) -> Block:
        X, weights = self._rows._take(index)
        return wrap(X * self._multipliers), weights


def _on_multiplied(
    function: Callable[..., Sum], multipliers: FloatArray, X: FloatArray, weights: FloatArray | None
) -> Sum:
    return function(wrap(X * multipliers), weights)
