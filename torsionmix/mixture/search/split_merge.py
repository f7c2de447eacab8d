"""Split-and-merge EM on a subsample: split where it gains most, merge back, and repeat.

The method follows N. Ueda, R. Nakano, Z. Ghahramani and G. E. Hinton (2000), SMEM algorithm for
mixture models, Neural Computation 12, 2109–2128.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.averaging import pool
from torsionmix.mixture.e_step import EmParameters
from torsionmix.mixture.em import EmObjective, Fit
from torsionmix.mixture.m_step import initial_components
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.search.moves import Moves, small_component_penalty
from torsionmix.mixture.search.subsample import BinnedSubsample
from torsionmix.mixture.sufficient_statistics import Statistics, count_features

# All of these were chosen by trial on splits of the training tables, and on simulated peptides.
# The most rounds of growing and shrinking back.
_MAX_ROUNDS = 8
# A round adds one component for so many that there are, and two at least.
_COMPONENTS_PER_SPLIT = 5
# A component with fewer rows than this is empty.
_EMPTY = 0.9
START_ITERATIONS = 8
"""Plain EM iterations before the first split or merge."""
# EM iterations after each change of size.
_SETTLING_ITERATIONS = 4
# The search ends after this many rounds
_PATIENCE = 2
# that each gained less than this, in nats per row.
_SMALL_GAIN = 2e-3
# Below this many points times components a round costs little. The search is then twice as
# patient, and may go on three times as long.
_CHEAP = 50_000
# With many coupled angles, the search is first made with independent ones, whose rounds cost a
# tenth or less. It has so many starts,
_INDEPENDENT_STARTS = 5
# which get so many rounds each,
_TRIAL_ROUNDS = 2
# and the best gets so many more.
_FINAL_ROUNDS = 3
# Once they are coupled, iterations stop at a gain below this, in nats for each row and angle,
_SMALL_STEP_PER_ANGLE = 2e-4
# and rounds at one below this.
_SMALL_ROUND_PER_ANGLE = 1e-3
# Candidates for each centre of k-means++, of which the best is kept.
_TRIALS = 3


@dataclass
class Search:
    """The state of a search. While it is ``learning``, the prior follows the components."""

    subsample: BinnedSubsample
    prior: Prior
    learning: bool
    rng: np.random.Generator

    @classmethod
    def on(cls, subsample: BinnedSubsample, shrinkage: bool, rng: np.random.Generator) -> "Search":
        return cls(
            subsample, Prior.weak(subsample.n_angles, subsample.weights.sum()), shrinkage, rng
        )

    @property
    def problem(self) -> EmObjective:
        return EmObjective(self.subsample.expect, self.prior)

    def start(self, n_components: int, n_iterations: int) -> Fit:
        """Partition the subsample by k-means++ on the torus, and run EM from there."""
        subsample = self.subsample
        points = subsample.features[1 : 1 + 2 * subsample.n_angles]
        n_centers = min(n_components, len(subsample))
        labels = _nearest_centers(points, subsample.weights, n_centers, self.rng)
        return self._start_from(_labeled_statistics(subsample, labels, n_components), n_iterations)

    def start_from_labels(self, labels: IntArray) -> Fit:
        """Give the points of each label a component, and let EM move the strays."""
        statistics = _labeled_statistics(self.subsample, labels, int(labels.max()) + 1)
        return self._start_from(statistics, _SETTLING_ITERATIONS)

    def start_independently(self, n_components: int) -> Fit:
        """Search among mixtures with Λ = 0, and couple the angles of the best."""
        search = Search.on(self.subsample.uncoupled(), self.learning, self.rng)

        def improved(fit: Fit, n_rounds: int) -> Fit:
            return [fit, *islice(search.improve(fit), n_rounds)][-1]

        trials = [
            improved(search.start(n_components, START_ITERATIONS), _TRIAL_ROUNDS)
            for _ in range(_INDEPENDENT_STARTS)
        ]
        best = max((replace(fit, prior=search.prior) for fit in trials), key=_merit)
        return self.couple(improved(best, _FINAL_ROUNDS).mixture)

    def couple(self, mixture: EmParameters) -> Fit:
        """Start from the shares of the points that a mixture with Λ = 0 gives."""
        return self._start_from(self.subsample.expect(mixture).statistics, 0)

    def _start_from(self, statistics: Statistics, n_iterations: int) -> Fit:
        self.learn_prior(statistics)
        components = initial_components(statistics, self.prior)
        mixture = EmParameters.from_counts(statistics.counts, components, self.subsample.coupled)
        return self.climb(mixture, n_iterations)

    def learn_prior(self, statistics: Statistics) -> None:
        if self.learning:
            self.prior = estimate_prior(statistics)

    def climb(self, mixture: EmParameters, n_iterations: int = _SETTLING_ITERATIONS) -> Fit:
        """Return the fit after some iterations of EM."""
        fit = self.problem.evaluate(mixture)
        for better in self.steps(fit, n_iterations):
            fit = better
        return fit

    def steps(self, fit: Fit, n_iterations: int) -> Iterator[Fit]:
        """Yield the fit after each iteration. Costly ones stop when they gain little."""
        is_costly = self.subsample.has_many_couplings
        least_gain = _SMALL_STEP_PER_ANGLE * self.subsample.n_angles if is_costly else -np.inf
        return self.problem.steps(fit, n_iterations, least_gain)

    def resize(self, fit: Fit, n_components: int) -> Fit:
        """Split or merge components until there are ``n_components``."""
        while change := n_components - len(fit.mixture):
            counts = fit.statistics.counts
            if change < 0 and counts.min() < _EMPTY:
                # Emptied components all pair with one broad one, and so would merge one a pass.
                dropped = np.argsort(counts)[: min(-change, np.count_nonzero(counts < _EMPTY))]
                fit = self.climb(fit.mixture.without(dropped), 1)
                continue
            moves = Moves(self.subsample, fit, self.prior)
            fit = self.climb(moves.split(change, self.rng) if change > 0 else moves.merge(-change))
        return fit

    def pool(self, mixtures: list[EmParameters]) -> list[Fit]:
        """Return the best of some mixtures of one size, and then the fit made from them all.

        Each has found clusters that the others missed, and their union, merged to that size, can
        keep them all. It is taken if it is better. Emptied components are left out.
        """
        fits = [self.climb(mixture, 0) for mixture in mixtures]
        self.learn_prior(fits[0].statistics)
        best = max((replace(fit, prior=self.prior) for fit in fits), key=_merit)
        if len(best.mixture) == 1 and self.subsample.has_many_couplings:
            return [best, self.climb(best.mixture)]
        weights, components = pool([m.weights for m in mixtures], [m.components for m in mixtures])
        union = EmParameters(np.maximum(weights, 1e-100), components, self.subsample.coupled)
        merged = self.resize(self.climb(union, 0), len(best.mixture))
        pooled = max((self.climb(fit.mixture) for fit in (best, merged)), key=_merit)
        return [best, self.resize(pooled, max(int((pooled.statistics.counts >= _EMPTY).sum()), 1))]

    def improve(self, fit: Fit) -> Iterator[Fit]:
        """Yield the best fit after each round of growing and shrinking back."""
        k = len(fit.mixture)
        extra = max(k // _COMPONENTS_PER_SPLIT, 2)
        patience, n_rounds, small_gain = _PATIENCE, _MAX_ROUNDS, _SMALL_GAIN
        if self.subsample.has_many_couplings:
            patience, small_gain = 1, _SMALL_ROUND_PER_ANGLE * self.subsample.n_angles
        elif k * len(self.subsample) < _CHEAP:
            patience, n_rounds = 2 * _PATIENCE, 3 * _MAX_ROUNDS
        for _ in range(n_rounds if 1 < k < len(self.subsample) else 0):
            self.learn_prior(fit.statistics)
            fit = replace(fit, prior=self.prior)
            trial = self.resize(self.resize(fit, k + extra), k)
            gain = _merit(trial) - _merit(fit)
            patience -= gain < small_gain
            if gain > 0:
                fit = trial
            else:
                extra = max(extra // 2, 1)
            yield fit
            if not patience:
                break


def _merit(fit: Fit) -> float:
    counts = fit.statistics.counts
    return (
        fit.objective
        - small_component_penalty(counts, fit.statistics.n_angles).sum() / counts.sum()
    )


def _labeled_statistics(
    subsample: BinnedSubsample, labels: IntArray, n_components: int
) -> Statistics:
    """Return the statistics of the points with each label. A label may have none."""
    members = np.arange(n_components)[:, None]
    sums = np.zeros((n_components, count_features(subsample.n_angles, subsample.coupled)))
    start = 0
    for block, weights in subsample.parts(n_components):
        sums += block.sum_features(members == labels[start : start + len(weights)], weights)
        start += len(weights)
    return Statistics(sums, subsample.n_angles)


def _nearest_centers(
    points: FloatArray, weights: FloatArray, n_centers: int, rng: np.random.Generator
) -> IntArray:
    """Draw centres by greedy k-means++ (Arthur and Vassilvitskii) on the chord distance."""
    squares = (points**2).sum(axis=0)
    labels = np.zeros(len(weights), dtype=np.intp)
    nearest = np.full(len(weights), 4.0 * len(points))
    for label in range(n_centers):
        cumulative = np.cumsum(weights * nearest)
        trials = np.searchsorted(cumulative, rng.random(_TRIALS if label else 1) * cumulative[-1])
        distances = squares[trials, None] + squares - 2 * points[:, trials].T @ points
        distances = np.maximum(distances, 0)
        best = distances[(np.minimum(distances, nearest) @ weights).argmin()]
        labels[best < nearest] = label
        nearest = np.minimum(nearest, best)
    return labels
