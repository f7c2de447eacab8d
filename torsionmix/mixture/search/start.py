"""The start of a fit: the search on a subsample that settles its size, components and prior.

Up to 40 angles the likelihood guides the search. Wider rows are first cut into states at the gaps
in their histograms, and all else is done with Λ = 0, as each coupled step costs p³.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from torsionmix._progress import track
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.e_step import EmParameters, collect_statistics, expect_rows
from torsionmix.mixture.em import Fit
from torsionmix.mixture.m_step import initial_components
from torsionmix.mixture.search.coupling_scale import choose_coupling_scale
from torsionmix.mixture.search.cross_validation import (
    MAX_COMPONENTS,
    Fold,
    SizeSelection,
    count_folds,
    fold_labels,
)
from torsionmix.mixture.search.gaps import Separation, separate
from torsionmix.mixture.search.split_merge import START_ITERATIONS, Search
from torsionmix.mixture.search.subsample import bin_subsample, draw_rows, fill_gaps, refill_together
from torsionmix.mixture.state import Settings, State, most_saved_components, to_density

# The search costs about this many iterations, by timing, so a lower max_iter goes without it.
_SEARCH_ITERATIONS = 100
# Of a low max_iter, this share at most is spent on the subsample. By judgement.
_START_SHARE = 0.2
# These are by judgement. The most states that "auto" takes wide rows to have: five switches.
_MOST_STATES = 32
# Nor does it take states that average fewer rows than this.
_ROWS_PER_STATE = 25
# Cross-validation gives wide rows at most so many components times angles, which bounds its time.
_MOST_MEANS = 5000
# Coupled ones are also held to so many components times angles squared, as their steps cost p³.
_MOST_COUPLINGS = 500_000

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _FitHistory:
    """The last of a series of fits, and the log-likelihood of each."""

    last: Fit
    log_likelihoods: list[float]

    @classmethod
    def of(cls, fits: Iterable[Fit]) -> "_FitHistory":
        log_likelihoods = []
        for last in fits:
            log_likelihoods.append(last.expectation.log_likelihood)
        return cls(last, log_likelihoods)


class Starter:
    """Finds one start on one subsample of the rows."""

    def __init__(self, rows: Rows, settings: Settings, rng: np.random.Generator) -> None:
        self._settings, self._rng = settings, rng
        self._size = None if settings.n_components == "auto" else settings.n_components
        self._X, weights = draw_rows(rows, settings.coupled, self._size, rng)
        self._weights = weights * rows.weight_scale
        self._filled = fill_gaps(self._X, rng)
        self._points = bin_subsample(self._filled, self._weights, settings.coupled, self._size)
        self._search = Search.on(self._points, settings.shrinkage, rng)
        self._curve: pd.DataFrame | None = None
        self._unresolved: tuple[int, ...] = ()

    def first_state(self) -> State:
        """Return the best of ``n_init`` starts, of a size that is chosen first if need be."""
        states = self._separate() if self._points.is_wide else None
        search, settings = self._search, self._settings
        if self._points.is_wide:
            history = _FitHistory.of(self._start_wide(states))
        else:
            size = self._size
            history = _FitHistory.of(
                self._select_size(search) if size is None else self._improve(size)
            )
            search.learn_prior(history.last.statistics)
        if settings.n_init > 1:
            # Starts are comparable only under one prior, and by where EM takes them.
            search.learning = False
            size = len(history.last.mixture)
            others = [_FitHistory.of(self._improve(size)) for _ in range(settings.n_init - 1)]
            history = max([history, *others], key=self._converged_objective)
        # The prior moves during the search, so only the likelihoods of its steps are comparable.
        gains = np.diff(history.log_likelihoods) / self._weights.sum()
        mixture, prior = history.last.mixture, search.prior
        if settings.shrinkage and self._points.has_many_couplings:
            scale, mixture = choose_coupling_scale(mixture, self._filled, self._weights, self._rng)
            prior = prior.loosened(scale)
        return State(
            to_density(mixture),
            prior,
            selection_curve=self._curve,
            search_gains=tuple(gains.tolist()),
            unresolved_angles=self._unresolved,
        )

    def _improve(self, size: int) -> Iterator[Fit]:
        """Yield the fit at a new start, after each of its first iterations and each round."""
        search, max_iter = self._search, self._settings.max_iter
        is_thorough = max_iter >= _SEARCH_ITERATIONS
        if is_thorough and size > 1 and self._points.has_many_couplings:
            fit = search.start_independently(size)
        else:
            fit = search.start(size, 0)
        yield fit
        if self._points.coupled and self._points.is_wide:
            return  # Rows hardly change their component any more.
        for better in search.steps(fit, min(int(max_iter * _START_SHARE), START_ITERATIONS)):
            fit = better
            yield fit
        if is_thorough:
            with track("Split and merge", None, "round") as advance:
                for better in search.improve(fit):
                    yield better
                    advance(1)

    def _converged_objective(self, history: _FitHistory) -> float:
        search, settings, last = self._search, self._settings, -np.inf
        start = replace(history.last, prior=search.prior)
        tolerance = settings.tolerance(start.statistics)
        for fit in islice(search.problem.iterate(start), settings.max_iter):
            gain, last = fit.objective - last, fit.objective
            if gain < tolerance:
                break
        return last

    def _select_size(self, search: Search) -> Iterable[Fit]:
        """Cross-validate, and return fits that lead to the chosen size.

        The search may be among independent components, though the settings ask for coupled ones.
        """
        X, weights, rng, settings = self._X, self._weights, self._rng, self._settings
        labels, coupled = fold_labels(X, rng), search.subsample.coupled
        folds = []
        for label in np.unique(labels)[: count_folds(search.subsample)]:
            held = labels == label
            if held.all():  # All the rows are alike.
                self._curve = pd.DataFrame({"n_components": [], "score": []})
                return [search.start(1, 0)]
            # Held-out rows keep their gaps: filled, they would be near copies of their donors.
            subsample = bin_subsample(fill_gaps(X[~held], rng), weights[~held], coupled, None)
            own = Search.on(subsample, settings.shrinkage, rng.spawn(1)[0])
            unseen = np.isnan(X[~held]).all(axis=0)
            folds.append(Fold(own, np.where(unseen, np.nan, X[held]), weights[held]))
        limit = self._size_limit(len(folds) if coupled else 1)
        with track("Choosing the size", None, "size") as advance:
            selection = SizeSelection(folds, limit, settings.n_jobs, advance)
            mixtures = selection.run()
        size, self._curve = max(mixtures), selection.curve()
        if size == limit and not self._points.is_wide:
            logger.info('"auto" stopped at its limit of %d components; more may fit better', limit)
        smaller = (search.problem.evaluate(own[0]) for k, own in mixtures.items() if k < size)
        return chain(smaller, search.pool(mixtures[size]))

    def _size_limit(self, n_folds: int) -> int:
        """The folds' mixtures are pooled, and their union is kept to the size of one model file."""
        p, settings = self._points.n_angles, self._settings
        limit = most_saved_components(p, settings.coupled) // max(n_folds, settings.n_average)
        if self._points.is_wide:
            limit = min(limit, _MOST_MEANS // p)
            if settings.coupled:
                limit = min(limit, max(_MOST_COUPLINGS // p**2, 2))
        return min(max(limit, 1), MAX_COMPONENTS)

    def _separate(self) -> Separation | None:
        """Find the states of wide rows, unless the size is 1, and refill their missing angles."""
        settings, size, points = self._settings, self._size, self._points
        if size == 1:
            return None
        most_saved = most_saved_components(points.n_angles, settings.coupled) // settings.n_average
        most = size or min(_MOST_STATES, max(len(points) // _ROWS_PER_STATE, 2), most_saved)
        states = separate(points.angles, points.weights, most)
        if len(states.switching) < 2 or not np.isnan(self._X[:, states.switching]).any():
            return states
        self._filled = refill_together(self._X, self._filled, states.switching, self._rng)
        self._points = bin_subsample(self._filled, self._weights, settings.coupled, size)
        self._search = Search.on(self._points, settings.shrinkage, self._rng)
        return separate(self._points.angles, self._points.weights, most)

    def _start_wide(self, states: Separation | None) -> Iterator[Fit]:
        """Yield fits that start from the states of wide rows, if there are few enough of them."""
        settings, size, points = self._settings, self._size, self._points
        if size is not None and (states is None or states.n_states < 2):
            yield from self._improve(size)
            return
        assert states is not None
        search = self._search
        if settings.coupled:
            search = Search.on(points.uncoupled(), settings.shrinkage, self._rng)
        fits: list[Fit] = []
        # Independent components need more than one to a state, if its angles move together.
        if size is None and not (settings.coupled and states.n_states):
            history = _FitHistory.of(self._select_size(search))
            fits, size = [history.last], len(history.last.mixture)
        if states.labels is None:
            self._unresolved = tuple(states.angles)
        else:
            fits = [search.start_from_labels(states.labels)]
            if size is not None and size > states.n_states:
                fits.append(search.resize(fits[0], size))
            elif self._size is None and self._curve is None:
                self._curve = self._curve_of_states(states, search)
        yield from fits
        if settings.coupled:
            yield self._search.couple(fits[-1].mixture)
        else:
            search.learn_prior(fits[-1].statistics)

    def _curve_of_states(self, states: Separation, search: Search) -> pd.DataFrame:
        """The held-out log density with Λ = 0, as the states are parted from the heaviest on."""
        assert states.labels is not None
        X, weights = self._points.angles, self._points.weights
        held = np.arange(len(X)) % 5 == 4
        sizes = np.arange(1, states.n_states + 1 if held.any() else 1)
        scores = []
        for size in sizes:
            members = np.minimum(states.labels[~held], size - 1)[:, None] == np.arange(size)
            statistics = collect_statistics(X[~held], members * weights[~held, None], coupled=False)
            components = initial_components(statistics, search.prior)
            mixture = EmParameters.from_counts(statistics.counts, components, coupled=False)
            total = expect_rows(mixture, np.float64, X[held], weights[held]).log_likelihood
            scores.append(total / weights[held].sum())
        return pd.DataFrame({"n_components": sizes, "score": np.array(scores, dtype=float)})
