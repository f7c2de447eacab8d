"""Choose the number of components by cross-validation, along one path of mixtures per fold.

Each fold's mixture grows by splits until the held-out density stops rising, and then shrinks by
merges in finer steps. Only very few rows are also fitted from a cold start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torsionmix._threads import map_on_threads
from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES
from torsionmix.mixture.e_step import EmParameters, expect_rows
from torsionmix.mixture.em import Fit
from torsionmix.mixture.search.split_merge import Search
from torsionmix.mixture.search.subsample import BinnedSubsample, first_occurrences

MAX_COMPONENTS = 400
"""The most components that "auto" tries, which bounds its time."""

# These were chosen by trial on splits of the training tables and on synthetic clusters.
# The folds.
_FOLDS = 5
# So many runs of consecutive rows are dealt to them.
_RUNS = 200
# With more coupled angles than quadrature serves, only so many folds are fitted. Sizes then differ
# by whole nats a row, which fewer rows can tell.
_COSTLY_FOLDS = 3
# The same for wide rows.
_WIDE_FOLDS = 2
# No size is tried that leaves a component fewer rows than this, on average.
_LEAST_ROWS_PER_COMPONENT = 4
# With fewer points than this the prior of the last size can hold two children so wide that one
# empties. A new start, which learns its own prior, is then tried too.
_FEW_POINTS = 100
# EM iterations after a new start.
_FIRST_ITERATIONS = 3
# A larger mixture must beat a smaller one by more than chance gives: by this many nats over all
# the rows,
_MARGIN = 5.0
# and by so many more for each doubling of the size.
_MARGIN_PER_DOUBLING = 22.0
# Chance gives less on few rows, so there a doubling is charged at most this, in nats per row.
_MAX_ROW_MARGIN = 0.25
# Nor is a doubling worth having if it gains less than this, in nats per row.
_USEFUL_GAIN = 1e-3
# From this size on, one step of growth makes so many splits that it cannot fail by bad luck.
_MANY = 40
# Otherwise so many sizes beyond the best are tried, in each direction.
_PATIENCE = 2
# But growth ends at a size that is worse than the best by this much, in nats per row.
_CLEAR_LOSS = 1.0


@dataclass(frozen=True)
class Fold:
    """A search on most of the rows, and the other rows with their weights."""

    search: Search
    held_out: FloatArray
    weights: FloatArray

    def step(self, fit: Fit | None, n_components: int) -> tuple[Fit, float]:
        """Take a fit to another size; return it with the held-out log-likelihood."""
        if fit is None:
            fit = self.search.start(n_components, _FIRST_ITERATIONS)
        else:
            self.search.learn_prior(fit.statistics)
            fit = self.search.resize(fit, n_components)
            if len(self.search.subsample) < _FEW_POINTS:
                fresh = self.search.start(n_components, _FIRST_ITERATIONS)
                fit = max(fit, fresh, key=lambda own: own.expectation.log_likelihood)
        return fit, expect_rows(fit.mixture, np.float32, self.held_out, self.weights).log_likelihood


def count_folds(subsample: BinnedSubsample) -> int:
    """Return how many of the folds to fit."""
    if subsample.is_wide:
        return _WIDE_FOLDS
    is_costly = subsample.coupled and subsample.n_angles > MAX_QUADRATURE_ANGLES
    return _COSTLY_FOLDS if is_costly else _FOLDS


def fold_labels(X: FloatArray, rng: np.random.Generator) -> IntArray:
    """Deal runs of consecutive rows to the folds, and each duplicate to its original's fold.

    Neighbouring rows tend to come from one structure or one stretch of a trajectory. Held out
    singly, they would be foretold by their like, and too many components would be chosen.
    """
    originals, rank = np.unique(first_occurrences(X), return_inverse=True)
    runs = rank * min(_RUNS, len(originals)) // len(originals)
    deals = rng.permuted(np.tile(np.arange(_FOLDS), (_RUNS // _FOLDS, 1)), axis=1)
    return deals.ravel()[runs]


class SizeSelection:
    """The sizes tried so far, each with one fit per fold. ``advance(1)`` is called after each."""

    def __init__(
        self, folds: list[Fold], limit: int, n_jobs: int | None, advance: Callable[[int], object]
    ) -> None:
        self._folds, self._limit, self._n_jobs, self._advance = folds, limit, n_jobs, advance
        self._total_weight = sum(fold.weights.sum() for fold in folds)
        # Relative weights sum to their effective number of rows, which may be far fewer.
        self._n_rows = min(sum(len(fold.weights) for fold in folds), self._total_weight)
        self._fits: dict[int, list[Fit]] = {}
        self._scores: dict[int, float] = {}

    def run(self) -> dict[int, list[EmParameters]]:
        """Return each fold's mixture of each size up to the chosen one, smallest first."""
        self._try(1, None)
        self._grow()
        self._shrink()
        self._bisect()
        sizes = [size for size in sorted(self._fits) if size <= self._chosen]
        return {size: [fit.mixture for fit in self._fits[size]] for size in sizes}

    def curve(self) -> pd.DataFrame:
        """Return the sizes, and their held-out log densities per row."""
        sizes = sorted(self._scores)
        scores = [self._scores[size] for size in sizes]
        return pd.DataFrame({"n_components": sizes, "score": scores})

    @property
    def _chosen(self) -> int:
        price = min(_MARGIN_PER_DOUBLING / self._n_rows, _MAX_ROW_MARGIN) + _USEFUL_GAIN
        merits = {size: score - price * np.log2(size) for size, score in self._scores.items()}
        enough = max(merits.values()) - _MARGIN / self._n_rows
        return min(size for size, merit in merits.items() if merit >= enough)

    def _try(self, size: int, source: int | None) -> None:
        def step(index: int) -> tuple[Fit, float]:
            return self._folds[index].step(self._fits[source][index] if source else None, size)

        results = list(map_on_threads(step, range(len(self._folds)), self._n_jobs))
        score = sum(score for _, score in results) / self._total_weight
        # A size that is reached both by splits and by merges keeps the better of the two.
        if size not in self._scores or score > self._scores[size]:
            self._fits[size], self._scores[size] = [fit for fit, _ in results], score
        self._advance(1)

    def _grow(self) -> None:
        points = min(len(fold.search.subsample) for fold in self._folds)
        limit = min(points // _LEAST_ROWS_PER_COMPONENT, self._limit)
        size = 1
        while size < limit:
            failures = sum(tried > self._chosen for tried in self._scores)
            is_lost = self._scores[size] < self._scores[self._chosen] - _CLEAR_LOSS
            if is_lost or failures >= (_PATIENCE if size < _MANY else 1):
                break
            source, size = size, min(size + max(size // 2, 1), limit)
            self._try(size, source)

    def _shrink(self) -> None:
        size, below, patience = max(self._scores), 0, _PATIENCE
        if self._folds[0].search.subsample.has_many_couplings:
            # Steps are costly, so they start no higher than they can do good.
            above = min((tried for tried in self._scores if tried > self._chosen), default=size)
            size, patience = above if above > self._chosen + 1 else self._chosen, 1
        while size > 1 and below < patience:
            source, size = size, size - max(size // 6, 1)
            self._try(size, source)
            below = below + 1 if size < self._chosen else 0

    def _bisect(self) -> None:
        """Close the gap below the chosen size, where a true number of clusters may hide."""
        while (chosen := self._chosen) > 1:
            lower = max(size for size in self._scores if size < chosen)
            gap, gain = chosen - lower, self._scores[chosen] - self._scores[lower]
            if gap <= max(chosen // 20, 1) or gain * self._n_rows < _MARGIN * gap:
                break
            self._try(chosen - gap // 2, chosen)
