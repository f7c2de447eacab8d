"""Look for a good optimum on a sketch: split where it gains most, merge back, and repeat."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from torsionmix.mixture.em import Fit, Problem
from torsionmix.mixture.expectation import Mixture
from torsionmix.mixture.maximization import initial_components
from torsionmix.mixture.moves import Moves, handicaps
from torsionmix.mixture.normalized import Normalized
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.sketch import Sketch
from torsionmix.mixture.start import partition
from torsionmix.mixture.statistics import Statistics

_MAX_ROUNDS = 8
_EMPTY = 0.9  # rows
_SETTLING_ITERATIONS = 4
# The search ends after this many rounds that each gained less than this, in nats per row.
_PATIENCE, _SMALL_GAIN = 2, 2e-3
# Below this many points times components a round costs little. The search is then twice as
# patient, and may go on three times as long.
_CHEAP = 50_000


@dataclass
class Search:
    """The state of a search. While it is ``learning``, the prior follows the components."""

    sketch: Sketch
    prior: Prior
    learning: bool
    rng: np.random.Generator

    @classmethod
    def on(cls, sketch: Sketch, shrinkage: bool, rng: np.random.Generator) -> "Search":
        return cls(sketch, Prior.weak(sketch.n_angles, sketch.weights.sum()), shrinkage, rng)

    @property
    def problem(self) -> Problem:
        return Problem(self.sketch.expect, self.prior)

    def start(self, n_components: int, n_iterations: int) -> Fit:
        """Partition the sketch, and run EM from there."""
        statistics = partition(self.sketch, n_components, self.rng)
        self.learn_prior(statistics)
        components = initial_components(statistics, self.prior)
        mixture = Mixture.from_counts(statistics.counts, components, self.sketch.coupled)
        return self.climb(mixture, n_iterations)

    def learn_prior(self, statistics: Statistics) -> None:
        if self.learning:
            self.prior = estimate_prior(statistics)

    def climb(self, mixture: Mixture, n_iterations: int = _SETTLING_ITERATIONS) -> Fit:
        return self.problem.climb(mixture, n_iterations)

    def resize(self, fit: Fit, n_components: int) -> Fit:
        """Split or merge components until there are ``n_components``."""
        while change := n_components - len(fit.mixture):
            counts = fit.statistics.counts
            if change < 0 and counts.min() < _EMPTY:
                # Emptied components all pair with one broad one, and so would merge one a pass.
                dropped = np.argsort(counts)[: min(-change, np.count_nonzero(counts < _EMPTY))]
                fit = self.climb(fit.mixture.without(dropped), 1)
                continue
            moves = Moves(self.sketch, fit, self.prior)
            fit = self.climb(moves.split(change, self.rng) if change > 0 else moves.merge(-change))
        return fit

    def pool(self, mixtures: list[Mixture]) -> list[Fit]:
        """Return the best of some mixtures of one size, and then the fit made from them all.

        Each has found clusters that the others missed, and their union, merged to that size, can
        keep them all. It is taken if it is better. Emptied components are left out.
        """
        fits = [self.climb(mixture, 0) for mixture in mixtures]
        self.learn_prior(fits[0].statistics)
        best = max((replace(fit, prior=self.prior) for fit in fits), key=_merit)
        union = Mixture.from_counts(
            np.concatenate([mixture.weights for mixture in mixtures]),
            reduce(Normalized.followed_by, (mixture.components for mixture in mixtures)),
            self.sketch.coupled,
        )
        merged = self.resize(self.climb(union, 0), len(best.mixture))
        pooled = max((self.climb(fit.mixture) for fit in (best, merged)), key=_merit)
        return [best, self.resize(pooled, max(int((pooled.statistics.counts >= _EMPTY).sum()), 1))]

    def improve(self, fit: Fit) -> Iterator[Fit]:
        """Yield the best fit after each round of growing and shrinking back."""
        k = len(fit.mixture)
        extra = max(k // 5, 2)
        is_cheap = k * len(self.sketch) < _CHEAP
        patience, n_rounds = (
            (2 * _PATIENCE, 3 * _MAX_ROUNDS) if is_cheap else (_PATIENCE, _MAX_ROUNDS)
        )
        for _ in range(n_rounds if 1 < k < len(self.sketch) else 0):
            self.learn_prior(fit.statistics)
            fit = replace(fit, prior=self.prior)
            trial = self.resize(self.resize(fit, k + extra), k)
            gain = _merit(trial) - _merit(fit)
            patience -= gain < _SMALL_GAIN
            if gain > 0:
                fit = trial
            else:
                extra = max(extra // 2, 1)
            yield fit
            if not patience:
                break


def _merit(fit: Fit) -> float:
    counts = fit.statistics.counts
    return fit.objective - handicaps(counts, fit.statistics.n_angles).sum() / counts.sum()
