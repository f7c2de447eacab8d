"""Count the rows in each basin or component, with an error that allows for correlated rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.mixture.basins.occupancy import DEFAULT_BLOCKS, Occupancy, core_thresholds
from torsionmix.mixture.scoring import Density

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

    ``groups`` (k,) is the group of each component, and ``centers`` (n_groups, p) are their modes.

    Attributes
    ----------
    n_rows : int
        The rows so far.
    typical_rows : array of shape (n_groups,)
        The position among them of each group's most typical row, or −1 while it has none.
    """

    def __init__(
        self, density: Density, groups: IntArray, centers: FloatArray, n_jobs: int | None = 1
    ) -> None:
        self._density, self._groups, self._n_jobs = density, groups, n_jobs
        self.n_rows = 0
        self.typical_rows = np.full(len(centers), -1)
        self._occupancy = Occupancy(len(centers))
        self._cores = core_thresholds(assign(density, groups, centers, n_jobs).probabilities)
        self._best = [(0, -np.inf)] * len(centers)

    def add(
        self, X: FloatArray, log_weights: FloatArray | None = None, joins: BoolArray | None = None
    ) -> None:
        """Count the next rows. Those with no angle, or no weight, only take up their time.

        ``joins`` marks the first row of each further run.
        """
        log_weights = np.zeros(len(X)) if log_weights is None else log_weights
        joins = np.zeros(len(X), dtype=bool) if joins is None else joins
        for rows in _batches(len(X), X.shape[1]):
            self._add(np.asarray(X[rows], dtype=float), log_weights[rows], joins[rows])

    def _add(self, X: FloatArray, log_weights: FloatArray, joins: BoolArray) -> None:
        n_observed = (~np.isnan(X)).sum(axis=1)
        rows = np.flatnonzero((n_observed > 0) & (log_weights > -np.inf))
        all_labels, is_core = np.full(len(X), -1), np.zeros(len(X), dtype=bool)
        if len(rows):
            labels, probabilities = assign(self._density, self._groups, X[rows], self._n_jobs)
            all_labels[rows], is_core[rows] = labels, probabilities >= self._cores[labels]
            scores = self._density.log_density(X[rows], self._n_jobs) + np.log(probabilities)
            self._keep_typical(labels, n_observed[rows], scores, self.n_rows + rows)
        self._occupancy.add(all_labels, joins, log_weights, is_core)
        self.n_rows += len(X)

    def _keep_typical(
        self, labels: IntArray, n_observed: IntArray, scores: FloatArray, positions: IntArray
    ) -> None:
        """Densities over different numbers of angles do not compare, so the fuller row wins."""
        order = np.lexsort((-scores, -n_observed, labels))
        for row in order[np.diff(labels[order], prepend=-1) != 0]:
            if (rank := (int(n_observed[row]), float(scores[row]))) > self._best[labels[row]]:
                self._best[labels[row]], self.typical_rows[labels[row]] = rank, positions[row]

    def table(self, n_blocks: int = DEFAULT_BLOCKS) -> pd.DataFrame:
        """Return the table of `Occupancy`, with each group's ``typical_row``."""
        table = self._occupancy.table(n_blocks)
        typical = pd.Series(self.typical_rows, dtype="Int64")
        table.insert(3, "typical_row", typical.mask(typical < 0))
        return table
