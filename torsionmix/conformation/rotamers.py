"""A side chain whose rotamers follow φ and ψ: its density in each state, and its draws.

Where φ or ψ is missing and some χ is not, the weights of the components are averaged over the
state's backbone distribution by the trapezoidal rule, which converges geometrically on a circle.
Its sums are in single precision, whose rounding is far below the error of the rule.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.backbone_factors import BackboneFactors
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.markov import normalized

# With m nodes, the rule's relative error on a von Mises density is about 2 exp(−m² / 2κ): under
# 10⁻³ for the narrowest state at m = 4√κ, and far less for the others. The least number resolves
# the Fourier series, and the greatest bounds the memory.
_NODES_PER_ROOT_KAPPA = 4
_LEAST_NODES = 48
_MOST_NODES = 144
# Proposals that are made at once, unless there are more rows.
_MOST_PROPOSALS = 2**14
# Nodes whose (nodes, states) arrays stay in the processor's cache.
_CACHED_NODES = 512
# Weights and factors at the nodes are floored, so that no product is a slow, subnormal number.
_LEAST_LOG = -25.0
# Each round of rejection tries this many times as many proposals a row as the one before.
_GROWTH = 3


@dataclass(frozen=True, eq=False)
class BackboneQuadrature:
    """Equally spaced nodes in φ and ψ, and the weight that each state gives to them."""

    core: Emission

    @cached_property
    def nodes(self) -> FloatArray:
        wanted = _NODES_PER_ROOT_KAPPA * np.sqrt(self.core.components.kappas.max())
        n_nodes = int(np.clip(wanted, _LEAST_NODES, _MOST_NODES))
        return np.linspace(-np.pi, np.pi, n_nodes, endpoint=False)

    @cached_property
    def torus(self) -> tuple[FloatArray, FloatArray]:
        """All pairs of nodes, shape (m², 2), and their weights, shape (m², states)."""
        points = np.stack(np.meshgrid(self.nodes, self.nodes), axis=-1).reshape(-1, 2)
        return points, self._weights(points[None])[0]

    def circles(self, backbone: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fill the one NaN of each row with every node: shapes (n, m, 2) and (n, m, states)."""
        points = np.where(np.isnan(backbone[:, None]), self.nodes[:, None], backbone[:, None])
        return points, self._weights(points)

    def _weights(self, points: FloatArray) -> FloatArray:
        from torsionmix.mixture.e_step import log_densities

        logs = log_densities(points.reshape(-1, 2), self.core.components, self.core.log_normalizers)
        logs = logs.astype(np.float32).reshape(*points.shape[:2], -1)
        logs -= logs.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(logs, _LEAST_LOG, out=logs), out=logs)
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


@dataclass(frozen=True, eq=False)
class Rotamers:
    """One residue type's χ angles, given the state, φ and ψ.

    Attributes
    ----------
    emission : Emission
        The components, and the states' own weights.
    factors : BackboneFactors
    quadrature : BackboneQuadrature
    """

    emission: Emission
    factors: BackboneFactors
    quadrature: BackboneQuadrature

    @property
    def _state_weights(self) -> FloatArray:
        assert self.emission.weights is not None, "only the core has no weights"
        return self.emission.weights

    @cached_property
    def _single_weights(self) -> FloatArray:
        return np.maximum(self._state_weights, np.exp(_LEAST_LOG)).astype(np.float32)

    @cached_property
    def mean_weights(self) -> FloatArray:
        """Each state's weights, shape (states, k), averaged over its φ and ψ."""
        points, node_weights = self.quadrature.torus
        own, sums = self._single_weights, np.zeros(self._state_weights.shape)
        for start in range(0, len(points), _CACHED_NODES):
            nodes = slice(start, start + _CACHED_NODES)
            factors = self._at_nodes(points[nodes])
            sums += (node_weights[nodes] / (factors @ own.T)).T @ factors
        return self.factors.with_floor(normalized(own * sums))

    def weights(self, posterior: FloatArray, backbone: FloatArray) -> FloatArray:
        """Weights (n, k), averaged over (n, states) probabilities and over any NaN in (n, 2)."""
        own = self._state_weights
        result: FloatArray = np.empty((len(backbone), own.shape[1]))
        whole, halves, blank = _by_missing(backbone)
        factors = self.factors.at(backbone[whole])
        result[whole] = factors * ((posterior[whole] / (factors @ own.T)) @ own)
        for rows in self._blocks(halves):
            factors, scales = self._on_circles(backbone[rows])
            result[rows] = (factors * ((scales * posterior[rows, None]) @ own)).sum(axis=1)
        result = self.factors.with_floor(result)
        if len(blank):
            result[blank] = posterior[blank] @ self.mean_weights
        return result

    def likelihoods(
        self, chis: FloatArray, backbone: FloatArray, n_points: int | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """As ``Emission.likelihoods``, given the observed ones among (n, 2) backbone angles."""
        densities, log_scales = self.emission.component_likelihoods(chis, n_points)
        own, floor = self._state_weights, self.factors.floor
        whole, halves, blank = _by_missing(backbone)
        # A share of each density is added to every other, which accounts for the floor ε.
        padded = (1 - floor) * densities + floor * densities.mean(axis=1, keepdims=True)
        result = np.empty((len(chis), len(own)))
        if len(whole):
            factors = self.factors.at(backbone[whole])
            result[whole] = ((factors * padded[whole]) @ own.T) / (factors @ own.T)
        for rows in self._blocks(halves):
            factors, scales = self._on_circles(backbone[rows])
            shares = self._single_weights * (scales.mT @ factors)
            result[rows] = (shares @ padded[rows, :, None].astype(np.float32))[..., 0]
        if len(blank):
            result[blank] = densities[blank] @ self.mean_weights.T
        return result, log_scales

    def draw(
        self, states: IntArray, given: FloatArray, backbone: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Fill the NaN of χ angles (n, p), given the others, the state, and both φ and ψ."""
        weights = self.factors.weights(self._state_weights[states], backbone)
        return self.emission.draw_from(weights, given, rng)

    def draw_backbone(
        self, states: IntArray, chis: FloatArray, given: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Fill the NaN of φ and ψ, shape (n, 2), given the state and at least one χ of each row.

        A proposal from the state's own distribution is kept with probability Σₖ wₖ(φ, ψ) fₖ(χ)
        over the largest fₖ(χ), so the draws are exact.
        """
        relative_densities, _ = self.emission.component_likelihoods(chis)
        result, pending, tries = given.copy(), np.arange(len(given)), 1
        while len(pending):
            tries = min(_GROWTH * tries, max(_MOST_PROPOSALS // len(pending), 1))
            rows = pending.repeat(tries)
            proposals = self.quadrature.core.draw(states[rows], given[rows], rng)
            weights = self.factors.weights(self._state_weights[states[rows]], proposals)
            chances = np.einsum("nk,nk->n", weights, relative_densities[rows])
            is_kept = (rng.random(len(rows)) < chances).reshape(-1, tries)
            is_done = is_kept.any(axis=1)
            first = np.arange(len(pending)) * tries + is_kept.argmax(axis=1)
            result[pending[is_done]] = proposals[first[is_done]]
            pending = pending[~is_done]
        return result

    def _blocks(self, rows: IntArray) -> list[IntArray]:
        size = _CACHED_NODES // len(self.quadrature.nodes)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _at_nodes(self, points: FloatArray) -> FloatArray:
        return np.maximum(self.factors.at(points), np.exp(_LEAST_LOG)).astype(np.float32)

    def _on_circles(self, backbone: FloatArray) -> tuple[FloatArray, FloatArray]:
        """G at the nodes (n, m, k), and the nodes' weights over Σₖ WₖGₖ (n, m, states)."""
        points, scales = self.quadrature.circles(backbone)
        factors = self._at_nodes(points.reshape(-1, 2)).reshape(*points.shape[:2], -1)
        scales /= factors @ self._single_weights.T
        return factors, scales


def _by_missing(backbone: FloatArray) -> list[IntArray]:
    """The rows that lack none, one and both of φ and ψ."""
    n_missing = np.isnan(backbone).sum(axis=1)
    return [np.flatnonzero(n_missing == n) for n in range(3)]
