"""Split and merge moves, each ranked by its exact effect on the penalised likelihood.

Replacing components that hold the share r of a point's density by others that would hold q
multiplies that density by 1 − r + q. So one pass over the points tries a move on every component
at once, each as if it were the only one.
"""

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.component_moments import ComponentsWithMoments
from torsionmix.mixture.e_step import EmParameters, exponentiate
from torsionmix.mixture.em import Fit
from torsionmix.mixture.m_step import initial_components, maximize
from torsionmix.mixture.prior import Prior
from torsionmix.mixture.row_blocks import LogTerms, RowBlock
from torsionmix.mixture.search.subsample import BinnedSubsample
from torsionmix.mixture.sufficient_statistics import Statistics

# These were chosen by trial on splits of the training tables.
# EM iterations of a pair of children before their gain is judged.
_CHILD_ITERATIONS = 2
# So many cuts in all cost little more than one.
_FREE_CUTS = 40
# No component is cut in more ways than this.
_MAX_CUTS = 6
# With many coupled angles none comes free, and this many are made in all, or one a component.
_COSTLY_CUTS = 3
# The share of cuts that part core from tail; the others go across an angle.
_CORE_CUTS = 0.3
# Components with about fewer rows than this are penalised,
_SMALL_COUNT = 100.0
# by at most so many nats for each factor of e.
_MAX_SMALL_COMPONENT_PENALTY = 50.0
# A merge waits if it loses more than so many times the usual loss,
_COSTLY_MERGE_RATIO = 5
# which is taken as at least so many nats.
_CHEAP_MERGE = 10.0
# The share of its parent that each half of a cut keeps, so that neither is empty.
_KEPT_SHARE = 0.01
# A ratio of densities is held within exp(±this), to stay finite in single precision.
_LOG_RATIO_LIMIT = 60.0


def small_component_penalty(counts: FloatArray, n_angles: int) -> FloatArray:
    """Return the nats that the search holds against each component for being small.

    In many dimensions some few rows always lie close by chance. Without a penalty the search
    carves broad components into such clumps, and new rows then fall between them.
    """
    smallness = np.log1p(_SMALL_COUNT / np.maximum(counts, 2 * n_angles))
    return min(n_angles**2, _MAX_SMALL_COMPONENT_PENALTY) * smallness


class _Part:
    """A block of the subsample, with r, shape (k, n), and the log density under the mixture."""

    def __init__(self, mixture: EmParameters, block: RowBlock, weights: FloatArray) -> None:
        self.block, self.weights = block, weights
        joint = block.evaluate(mixture.terms)
        sums, self.log_totals = exponentiate(joint, np.float32)
        self.shares = (joint / sums).astype(np.float32)

    def sum_features(self, shares: FloatArray) -> FloatArray:
        return self.block.sum_features(shares, self.weights)

    def ratios(self, candidates: EmParameters) -> FloatArray:
        """Return q, shape (m, n): each candidate's weighted density over the mixture's."""
        logs = self.block.evaluate(candidates.terms)
        logs -= self.log_totals
        ratios = logs.astype(np.float32)
        return np.exp(np.clip(ratios, -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT, out=ratios), out=ratios)


class Moves:
    """The moves that are open to a fit on a subsample."""

    def __init__(self, subsample: BinnedSubsample, fit: Fit, prior: Prior) -> None:
        self.fit, self.prior, self.n_angles = fit, prior, subsample.n_angles
        self._free_cuts = _COSTLY_CUTS if subsample.has_many_couplings else _FREE_CUTS
        self.penalties = self._charges(fit.mixture)
        self.parts = [_Part(fit.mixture, *part) for part in subsample.parts(2 * len(fit.mixture))]

    def _charges(self, mixture: EmParameters) -> FloatArray:
        counts = mixture.weights * self.fit.statistics.counts.sum()
        return self.prior.penalties_of(mixture.components) + small_component_penalty(
            counts, self.n_angles
        )

    def split(self, n_splits: int, rng: np.random.Generator) -> EmParameters:
        """Return the mixture with up to ``n_splits`` components split, those that gain most."""
        k = len(self.fit.mixture)
        # With few components a pass is mostly overhead, so several cuts of each come free.
        n_cuts = min(max(self._free_cuts // k, 1), _MAX_CUTS)
        parents = np.tile(np.arange(k), n_cuts)
        statistics = self._cut(parents, rng)
        children = self._children(parents, statistics, initial_components(statistics, self.prior))
        for _ in range(_CHILD_ITERATIONS):
            statistics = self._child_statistics(children)
            children = self._children(
                parents, statistics, maximize(statistics, children.components, self.prior)
            )
        penalties = self._charges(children).reshape(2, -1).sum(axis=0)
        gains = self.penalties[parents] - penalties
        for part in self.parts:
            gains += (
                np.log(_child_ratios(children, part)[1]).reshape(len(parents), -1) @ part.weights
            )
        chosen = _disjoint(parents[:, None], gains)[:n_splits]
        added = np.concatenate([chosen, len(parents) + chosen])
        return _exchange(self.fit.mixture, parents[chosen], children, added)

    def merge(self, n_merges: int) -> EmParameters:
        """Return the mixture with up to ``n_merges`` disjoint pairs merged, the cheapest first."""
        mixture = self.fit.mixture
        pairs = self._neighbors()
        first, second = pairs.T
        statistics = self.fit.statistics[first] + self.fit.statistics[second]
        components = maximize(statistics, initial_components(statistics, self.prior), self.prior)
        merged = EmParameters(mixture.weights[pairs].sum(axis=1), components, mixture.coupled)
        gains = self.penalties[pairs].sum(axis=1) - self._charges(merged)
        for part in self.parts:
            rest = np.maximum(1 - part.shares[first] - part.shares[second], 0)
            gains += np.log(rest + part.ratios(merged)) @ part.weights
        chosen = _disjoint(pairs, gains)[:n_merges]
        # A merge far costlier than the rest waits: the next pass may find a cheap one in its place.
        usual = max(-gains[chosen[(len(chosen) - 1) // 2]], _CHEAP_MERGE)
        chosen = chosen[-gains[chosen] <= _COSTLY_MERGE_RATIO * usual]
        return _exchange(mixture, pairs[chosen].ravel(), merged, chosen)

    def _cut(self, parents: IntArray, rng: np.random.Generator) -> Statistics:
        """Cut each parent's points in two: across a wide angle, or into core and tail."""
        mixture, p, m = self.fit.mixture, self.n_angles, len(parents)
        components = mixture.components[parents]
        axes = (components.spreads / rng.exponential(size=(m, p))).argmax(axis=1)
        centers = components.means[np.arange(m), axes][:, None]
        cores = np.flatnonzero(rng.random(m) <= _CORE_CUTS)
        # The exponent lies p/2 below its peak on average.
        depths = LogTerms(components[cores], np.full(len(cores), p / 2), mixture.coupled)
        half, whole = np.zeros((2, m, self.fit.statistics.sums.shape[1]))
        for part in self.parts:
            features = part.block.features
            sides = features[2 + 2 * axes] * np.cos(centers) - features[1 + 2 * axes] * np.sin(
                centers
            )
            if cores.size:
                sides[cores] = part.block.evaluate(depths)
            half += part.sum_features(part.shares[parents] * (sides > 0))
            # The fit's own sums round otherwise, and could leave a half with a negative count.
            whole += part.sum_features(part.shares)[parents]
        half = (1 - 2 * _KEPT_SHARE) * half + _KEPT_SHARE * whole
        return Statistics(np.concatenate([half, whole - half]), p)

    def _children(
        self, parents: IntArray, statistics: Statistics, components: ComponentsWithMoments
    ) -> EmParameters:
        """Share the weight of each of the m parents between its children, i and m + i."""
        counts = np.maximum(statistics.counts.reshape(2, -1), 1e-9)
        weights = self.fit.mixture.weights[parents] * counts / counts.sum(axis=0)
        return EmParameters(weights.ravel(), components, self.fit.mixture.coupled)

    def _child_statistics(self, children: EmParameters) -> Statistics:
        """Run the E-step for each pair of children, as if it alone had replaced its parent."""
        sums = children.no_statistics().sums
        for part in self.parts:
            ratios, factors = _child_ratios(children, part)
            ratios /= factors
            sums += part.sum_features(ratios.reshape(len(children), -1))
        return Statistics(sums, self.n_angles)

    def _neighbors(self) -> IntArray:
        """Pair each component with the one that shares most of its points; shape (m, 2)."""
        k = len(self.fit.mixture)
        overlaps = np.zeros((k, k))
        for part in self.parts:
            overlaps += (part.shares * part.weights) @ part.shares.T
        np.fill_diagonal(overlaps, -1)
        pairs = np.column_stack([np.arange(k), overlaps.argmax(axis=1)])
        return np.unique(np.sort(pairs, axis=1), axis=0)


def _child_ratios(children: EmParameters, part: _Part) -> tuple[FloatArray, FloatArray]:
    """Return each child's q (2, cuts, k, n), and each pair's 1 − r + q (cuts, k, n)."""
    ratios = part.ratios(children).reshape(2, -1, *part.shares.shape)
    return ratios, 1 - part.shares + ratios[0] + ratios[1]


def _disjoint(groups: IntArray, gains: FloatArray) -> IntArray:
    """Rank moves by gain, leaving out each that touches a component of a better one."""
    taken: set[int] = set()
    chosen = []
    for index in np.argsort(-gains, kind="stable"):
        if taken.isdisjoint(groups[index]):
            taken.update(groups[index])
            chosen.append(index)
    return np.array(chosen)


def _exchange(
    mixture: EmParameters, removed: IntArray, others: EmParameters, added: IntArray
) -> EmParameters:
    kept = np.setdiff1d(np.arange(len(mixture)), removed)
    return EmParameters(
        np.concatenate([mixture.weights[kept], others.weights[added]]),
        mixture.components[kept].followed_by(others.components[added]),
        mixture.coupled,
    )
