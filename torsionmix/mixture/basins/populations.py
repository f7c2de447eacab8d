"""Count the rows in each basin or component, with an error that allows for correlated rows."""

from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.scoring import Density

#: Blocks of consecutive rows behind an error. Fewer would make the error itself unreliable (ten
#: leave it uncertain by a quarter), and more would be too short for slow transitions.
DEFAULT_BLOCKS = 10
#: The most blocks that may be asked for.
MOST_BLOCKS = 1000
# The number of rows is not known until they have all come. They are summed in at most this many
# short runs, which are joined into blocks at the end.
_MOST_RUNS = 4096
# The responsibilities of one batch of rows hold at most this many numbers.
_BATCH_VALUES = 2**22


class Assignment(NamedTuple):
    """Each row's most probable group of components."""

    labels: IntArray
    probabilities: FloatArray


def sum_by_group(responsibilities: FloatArray, groups: IntArray) -> FloatArray:
    """Add up the columns (n, k) of the components in each group."""
    order = np.argsort(groups, kind="stable")
    firsts = np.searchsorted(groups[order], np.arange(groups.max() + 1))
    return np.add.reduceat(responsibilities[:, order], firsts, axis=1)


def assign(density: Density, groups: IntArray, X: FloatArray, n_jobs: int | None = 1) -> Assignment:
    """Assign rows to groups, given the group (k,) of each component."""
    labels, probabilities = np.empty(len(X), dtype=np.intp), np.empty(len(X))
    for rows in _batches(len(X), max(len(groups), X.shape[1])):
        shares = sum_by_group(density.responsibilities(X[rows], n_jobs), groups)
        labels[rows], probabilities[rows] = shares.argmax(axis=1), shares.max(axis=1)
    return Assignment(labels, np.minimum(probabilities, 1))


def _batches(n_rows: int, width: int) -> Iterator[slice]:
    size = max(_BATCH_VALUES // width, 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


class PopulationCounter:
    """Takes rows in the order of time, in any number of batches, and holds none of them.

    Attributes
    ----------
    n_rows : int
        The rows so far.
    typical_rows : array of shape (n_groups,)
        The position among them of each group's most typical row, or −1 while it has none.
    """

    def __init__(self, density: Density, groups: IntArray, n_jobs: int | None = 1) -> None:
        self._density, self._groups, self._n_jobs = density, groups, n_jobs
        n_groups = int(groups.max()) + 1
        self.n_rows = 0
        self.typical_rows = np.full(n_groups, -1)
        self._run_length = 1
        self._sums = np.zeros((_MOST_RUNS, n_groups))
        self._visits = np.zeros(n_groups, dtype=np.int64)
        self._last_label, self._largest = -1, -np.inf
        self._best = [(0, -np.inf)] * n_groups

    def add(self, X: FloatArray, log_weights: FloatArray | None = None) -> None:
        """Count the next rows. Those with no angle, or no weight, only take up their time."""
        for rows in _batches(len(X), X.shape[1]):
            angles = np.asarray(X[rows], dtype=float)
            self._add(angles, np.zeros(len(angles)) if log_weights is None else log_weights[rows])

    def _add(self, X: FloatArray, log_weights: FloatArray) -> None:
        n_observed = (~np.isnan(X)).sum(axis=1)
        rows = np.flatnonzero((n_observed > 0) & (log_weights > -np.inf))
        positions = self.n_rows + rows
        self.n_rows += len(X)
        while self.n_rows > _MOST_RUNS * self._run_length:
            joined = self._sums[0::2] + self._sums[1::2]
            self._sums = np.vstack([joined, np.zeros_like(joined)])
            self._run_length *= 2
        if not len(rows):
            return
        labels, probabilities = assign(self._density, self._groups, X[rows], self._n_jobs)
        # The sums are kept relative to the largest weight so far, so that none overflows.
        largest = max(self._largest, log_weights[rows].max())
        self._sums *= np.exp(self._largest - largest)
        self._largest, weights = largest, np.exp(log_weights[rows] - largest)
        np.add.at(self._sums, (positions // self._run_length, labels), weights)
        np.add.at(self._visits, labels[np.diff(labels, prepend=self._last_label) != 0], 1)
        self._last_label = labels[-1]
        scores = self._density.log_density(X[rows], self._n_jobs) + np.log(probabilities)
        self._keep_typical(labels, n_observed[rows], scores, positions)

    def _keep_typical(
        self, labels: IntArray, n_observed: IntArray, scores: FloatArray, positions: IntArray
    ) -> None:
        """Densities over different numbers of angles do not compare, so the fuller row wins."""
        order = np.lexsort((-scores, -n_observed, labels))
        for row in order[np.diff(labels[order], prepend=-1) != 0]:
            if (rank := (int(n_observed[row]), float(scores[row]))) > self._best[labels[row]]:
                self._best[labels[row]], self.typical_rows[labels[row]] = rank, positions[row]

    def table(self, n_blocks: int = DEFAULT_BLOCKS) -> pd.DataFrame:
        """Return each group's ``population``, ``error``, ``visits`` and ``typical_row``."""
        check_blocks(n_blocks)
        runs = self._sums[: -(-self.n_rows // self._run_length)]
        if not runs.any():
            raise InputError("no row has both an angle of the model and a positive weight")
        count = min(n_blocks, len(runs))
        blocks = np.add.reduceat(runs, len(runs) * np.arange(count) // count) / runs.sum()
        blocks = blocks[blocks.any(axis=1)]
        populations, count = blocks.sum(axis=0), len(blocks)
        # The variance of a ratio of sums. For equal blocks it is that of the mean of their means.
        residuals = blocks - populations * blocks.sum(axis=1, keepdims=True)
        factor = count / (count - 1) if count > 1 else np.nan
        typical = pd.Series(self.typical_rows, dtype="Int64")
        columns = {
            "population": populations,
            "error": np.sqrt(factor * (residuals**2).sum(axis=0)),
            "visits": self._visits,
            "typical_row": typical.mask(typical < 0),
        }
        return pd.DataFrame(columns)


def check_blocks(n_blocks: int) -> None:
    if not (isinstance(n_blocks, Integral) and 2 <= n_blocks <= MOST_BLOCKS):
        raise InputError(
            f"n_blocks (--blocks) must be a count from 2 to {MOST_BLOCKS:,}, not {n_blocks!r}"
        )
