"""Look for a good optimum on the sketch: split the components that gain most, merge back, repeat."""

import numpy as np

from torsionmix.mixture.em import Fit, Problem
from torsionmix.mixture.expectation import Mixture
from torsionmix.mixture.maximization import initial_components
from torsionmix.mixture.moves import Moves
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.sketch import Sketch
from torsionmix.mixture.start import partition
from torsionmix.mixture.statistics import Statistics

SETTLING_ITERATIONS = 5


class Search:
    """The state of a search: its sketch, its random numbers and its present prior."""

    def __init__(self, sketch: Sketch, shrinkage: bool, rng: np.random.Generator) -> None:
        self.sketch, self.shrinkage, self.rng = sketch, shrinkage, rng
        self.prior = Prior.weak(sketch.n_angles, sketch.weights.sum())

    def start(self, n_components: int, n_iterations: int) -> Fit:
        """Partition the sketch, and run EM from there."""
        statistics = partition(self.sketch, n_components, self.rng)
        self.learn_prior(statistics)
        components = initial_components(statistics, self.prior)
        mixture = Mixture.from_counts(statistics.counts, components, self.sketch.coupled)
        return self.climb(mixture, n_iterations)

    def learn_prior(self, statistics: Statistics) -> None:
        if self.shrinkage:
            self.prior = estimate_prior(statistics)

    def climb(self, mixture: Mixture, n_iterations: int = SETTLING_ITERATIONS) -> Fit:
        return Problem(self.sketch.expect, self.prior).climb(mixture, n_iterations)

    def grow(self, fit: Fit, n_components: int) -> Fit:
        """Split components until there are ``n_components``."""
        while (lack := n_components - len(fit.mixture)) > 0:
            fit = self.climb(Moves(self.sketch, fit, self.prior).split(lack, self.rng))
        return fit

    def shrink(self, fit: Fit, n_components: int) -> Fit:
        """Merge components until there are ``n_components``."""
        while (excess := len(fit.mixture) - n_components) > 0:
            fit = self.climb(Moves(self.sketch, fit, self.prior).merge(excess))
        return fit

    def improve(self, fit: Fit, n_rounds: int) -> Fit:
        """Grow and shrink back, keeping each result that is better."""
        k = len(fit.mixture)
        for _ in range(n_rounds):
            self.learn_prior(fit.statistics)
            fit = self.climb(fit.mixture, 1)
            trial = self.shrink(self.grow(fit, k + max(k // 5, 1)), k)
            if trial.objective > fit.objective:
                fit = trial
        return fit
