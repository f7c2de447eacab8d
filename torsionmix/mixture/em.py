"""The EM loop, on the penalised likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from torsionmix.mixture.expectation import Expectation, Mixture
from torsionmix.mixture.maximization import maximize
from torsionmix.mixture.prior import Prior
from torsionmix.mixture.statistics import Statistics


@dataclass(frozen=True)
class Fit:
    """A mixture, with its E-step and the prior that it is judged under."""

    mixture: Mixture
    expectation: Expectation
    prior: Prior

    @property
    def statistics(self) -> Statistics:
        return self.expectation.statistics

    @cached_property
    def objective(self) -> float:
        """The penalised log-likelihood per unit of weight."""
        penalty = self.prior.penalties(self.mixture.components.precisions).sum()
        return float((self.expectation.log_likelihood - penalty) / self.statistics.counts.sum())


@dataclass(frozen=True)
class Problem:
    """What EM maximises: the likelihood of the rows behind ``expect``, less a prior's penalty."""

    expect: Callable[[Mixture], Expectation]
    prior: Prior

    def evaluate(self, mixture: Mixture) -> Fit:
        return Fit(mixture, self.expect(mixture), self.prior)

    def iterate(self, fit: Fit) -> Iterator[Fit]:
        """Yield the fit after each iteration, without end. The objective never falls."""
        while True:
            components = maximize(fit.statistics, fit.mixture.components, self.prior)
            mixture = Mixture.from_counts(fit.statistics.counts, components, fit.mixture.coupled)
            trial = self.evaluate(mixture)
            # Only rounding or quadrature error can lower it, once little is left to gain.
            if trial.objective >= fit.objective:
                fit = trial
            yield fit

    def climb(self, mixture: Mixture, n_iterations: int) -> Fit:
        """Return the fit after some iterations."""
        fit = self.evaluate(mixture)
        return [fit, *islice(self.iterate(fit), n_iterations)][-1]
