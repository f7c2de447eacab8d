"""The EM loop, on the penalised likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from torsionmix.mixture.expectation import Expectation, Mixture
from torsionmix.mixture.maximization import maximize
from torsionmix.mixture.prior import Prior
from torsionmix.mixture.statistics import Statistics


@dataclass(frozen=True)
class Fit:
    """A mixture, with its statistics and its penalised log-likelihood per unit of weight."""

    mixture: Mixture
    statistics: Statistics
    objective: float


@dataclass(frozen=True)
class Problem:
    """What EM maximises: the likelihood of the rows behind ``expect``, less a prior's penalty."""

    expect: Callable[[Mixture], Expectation]
    prior: Prior

    def evaluate(self, mixture: Mixture) -> Fit:
        expectation = self.expect(mixture)
        penalty = self.prior.penalties(mixture.components.precisions).sum()
        objective = (expectation.log_likelihood - penalty) / expectation.statistics.counts.sum()
        return Fit(mixture, expectation.statistics, float(objective))

    def iterate(self, fit: Fit) -> Iterator[Fit]:
        """Yield the fit after each iteration, without end. The objective never falls."""
        while True:
            components = maximize(fit.statistics, fit.mixture.components, self.prior)
            mixture = Mixture.from_counts(fit.statistics.counts, components, fit.mixture.coupled)
            trial = self.evaluate(mixture)
            # Only rounding or quadrature error can lower the objective, once little is left to gain.
            if trial.objective >= fit.objective:
                fit = trial
            yield fit

    def climb(self, mixture: Mixture, n_iterations: int) -> Fit:
        """Return the fit after some iterations."""
        fit = self.evaluate(mixture)
        return [fit, *islice(self.iterate(fit), n_iterations)][-1]
