"""Split and merge moves, each ranked by its exact effect on the penalised likelihood.

Replacing components that hold the share r of a point's density by others that would hold q
multiplies that density by 1 − r + q. So one pass over the points tries a move on every component
at once, each as if it were the only one.
"""

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.em import Fit
from torsionmix.mixture.expectation import Mixture, exponentiate
from torsionmix.mixture.maximization import initial_components, maximize
from torsionmix.mixture.prior import Prior
from torsionmix.mixture.sketch import Sketch
from torsionmix.mixture.statistics import Statistics, rotations

TWIN_ITERATIONS = 3
CORE = 0.3
# A ratio of densities is held within exp(±this), to stay finite in single precision.
_LOG_RATIO_LIMIT = 60.0


class Moves:
    """The moves that are open to a fit on a sketch."""

    def __init__(self, sketch: Sketch, fit: Fit, prior: Prior) -> None:
        self.fit, self.prior, self.n_angles = fit, prior, sketch.n_angles
        self.penalties = prior.penalties(fit.mixture.components.precisions)
        self.parts = []
        for features, weights in sketch.parts(2 * len(fit.mixture)):
            joint = fit.mixture.coefficients @ features
            sums, log_totals = exponentiate(joint, np.float32)
            self.parts.append((features, weights, (joint / sums).astype(np.float32), log_totals))

    def split(self, n_splits: int, rng: np.random.Generator) -> Mixture:
        """Return the mixture with the ``n_splits`` components split that gain most by it."""
        mixture, k = self.fit.mixture, len(self.fit.mixture)
        statistics = self._cut(rng)
        twins = self._twins(statistics, initial_components(statistics, self.prior))
        for _ in range(TWIN_ITERATIONS):
            statistics = self._try_twins(twins)[0]
            twins = self._twins(statistics, maximize(statistics, twins.components, self.prior))
        penalties = self.prior.penalties(twins.components.precisions).reshape(2, k).sum(axis=0)
        gains = self._try_twins(twins)[1] - penalties + self.penalties
        chosen = np.argsort(-gains, kind="stable")[:n_splits]
        return _exchange(mixture, chosen, twins, np.concatenate([chosen, k + chosen]))

    def merge(self, n_merges: int) -> Mixture:
        """Return the mixture with up to ``n_merges`` disjoint pairs merged, the cheapest first."""
        mixture = self.fit.mixture
        pairs = self._neighbors()
        first, second = pairs.T
        statistics = self.fit.statistics[first] + self.fit.statistics[second]
        components = maximize(statistics, initial_components(statistics, self.prior), self.prior)
        merged = Mixture(mixture.weights[pairs].sum(axis=1), components, mixture.coupled)
        gains = self.penalties[pairs].sum(axis=1) - self.prior.penalties(components.precisions)
        for features, weights, shares, log_totals in self.parts:
            rest = np.maximum(1 - shares[first] - shares[second], 0)
            gains += np.log(rest + _ratios(merged, features, log_totals)) @ weights
        chosen = _disjoint(pairs, np.argsort(-gains, kind="stable"))[:n_merges]
        return _exchange(mixture, pairs[chosen].ravel(), merged, chosen)

    def _cut(self, rng: np.random.Generator) -> Statistics:
        """Cut each component's points in two: across an angle, or into core and tail."""
        mixture, p = self.fit.mixture, self.n_angles
        k, components = len(mixture), mixture.components
        spreads = np.diagonal(components.expected_scatter, axis1=1, axis2=2)
        axes = (spreads / rng.exponential(size=(k, p))).argmax(axis=1)
        planes = np.zeros_like(mixture.coefficients)
        planes[:, 1 : 1 + 2 * p] = rotations(components.means)[np.arange(k), p + axes]
        # The exponent falls from its peak by p/2 on average.
        cores = rng.random(k) < CORE
        planes[cores] = mixture.coefficients[cores]
        planes[cores, 0] += p / 2 - mixture.offsets[cores]
        sums = np.zeros((2, *planes.shape))
        for features, weights, shares, _ in self.parts:
            sums[0] += (shares * np.where(planes @ features > 0, weights, 0)) @ features.T
        # Each half keeps a little of the other, so that neither is empty.
        sums[0] = 0.98 * sums[0] + 0.01 * self.fit.statistics.sums
        sums[1] = self.fit.statistics.sums - sums[0]
        return Statistics(sums.reshape(2 * k, -1), p)

    def _twins(self, statistics: Statistics, components) -> Mixture:
        """Share each parent's weight between its twins, i and k + i."""
        counts = statistics.counts.reshape(2, -1) + 1e-9
        weights = self.fit.mixture.weights * counts / counts.sum(axis=0)
        return Mixture(weights.ravel(), components, self.fit.mixture.coupled)

    def _try_twins(self, twins: Mixture) -> tuple[Statistics, FloatArray]:
        """Return the twins' statistics, and the log-likelihood that each pair would gain."""
        k = len(self.fit.mixture)
        sums, gains = np.zeros_like(twins.coefficients), np.zeros(k)
        for features, weights, shares, log_totals in self.parts:
            ratios = _ratios(twins, features, log_totals).reshape(2, k, -1)
            factors = 1 - shares + ratios[0] + ratios[1]
            gains += np.log(factors) @ weights
            ratios /= factors
            sums += ratios.reshape(2 * k, -1) @ (features * weights).T
        return Statistics(sums, self.n_angles), gains

    def _neighbors(self) -> IntArray:
        """Pair each component with the one that shares most of its points; shape (m, 2)."""
        k = len(self.fit.mixture)
        overlaps = np.zeros((k, k))
        for _, weights, shares, _ in self.parts:
            overlaps += (shares * weights) @ shares.T
        np.fill_diagonal(overlaps, -1)
        pairs = np.column_stack([np.arange(k), overlaps.argmax(axis=1)])
        return np.unique(np.sort(pairs, axis=1), axis=0)


def _ratios(candidates: Mixture, features: FloatArray, log_totals: FloatArray) -> FloatArray:
    """Return q, shape (m, n): each candidate's weighted density over the present mixture's."""
    logs = candidates.coefficients @ features
    logs -= log_totals
    ratios = logs.astype(np.float32)
    return np.exp(np.clip(ratios, -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT, out=ratios), out=ratios)


def _disjoint(pairs: IntArray, order: IntArray) -> IntArray:
    taken: set[int] = set()
    chosen = []
    for index in order:
        if taken.isdisjoint(pairs[index]):
            taken.update(pairs[index])
            chosen.append(index)
    return np.array(chosen)


def _exchange(mixture: Mixture, removed: IntArray, others: Mixture, added: IntArray) -> Mixture:
    kept = np.setdiff1d(np.arange(len(mixture)), removed)
    return Mixture(
        np.concatenate([mixture.weights[kept], others.weights[added]]),
        mixture.components[kept].followed_by(others.components[added]),
        mixture.coupled,
    )
