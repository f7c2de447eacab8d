"""Expectations of the missing angles given the observed ones, for the E-step."""

from dataclasses import dataclass

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.bessel import mean_squared_sine, tilted_log_mass, trigonometric_moments
from torsionmix.distribution.conditional import Conditional, shares
from torsionmix.distribution.envelope import Envelope
from torsionmix.distribution.nodes import QuadratureRule
from torsionmix.distribution.quadrature import WeightedNodes, weighted_nodes, weighted_products

# These were chosen by trial on the training tables.
# The points on each axis beyond which EM gains nothing.
_AMPLE_SIDE = 24
# A pair is left out below this share of its row's density, in units of the rule's error, which is
# kept within this range. Closed forms leave out only what rounding would lose.
_NEGLIGIBLE = 0.01
_NEGLIGIBLE_RANGE = 1e-8, 1e-4
_ROUNDING_SHARE = 1e-14


@dataclass(frozen=True)
class MissingMoments:
    """``m`` pairs of a row and a component, sorted by component, with ``q`` missing angles.

    Attributes
    ----------
    labels, rows : arrays of shape (m,)
    means, covariances : arrays of shape (m, 2q) and (m, 2q, 2q)
        Of the cosines and then the sines of θ − μ.
    """

    conditional: Conditional
    labels: IntArray
    rows: IntArray
    means: FloatArray
    covariances: FloatArray

    def scatter(self, features: FloatArray, responsibilities: FloatArray) -> FloatArray:
        """Return Σ r E[zzᵀ] (k, 2p + 1, 2p + 1), from the observed features z (n, 2p + 1)."""
        k, width = responsibilities.shape[1], features.shape[1]
        slots = 1 + np.flatnonzero(np.tile(self.conditional.missing, 2))
        weights = responsibilities[self.rows, self.labels]
        expected = features[self.rows]
        expected[:, slots] = self.means
        weighted = expected.T * weights
        covariances = self.covariances.reshape(len(weights), len(slots) ** 2)
        total, spread = np.zeros((k, width, width)), np.zeros((k, len(slots) ** 2))
        starts = np.searchsorted(self.labels, np.arange(k + 1))
        for label in np.flatnonzero(np.diff(starts)):
            own = slice(starts[label], starts[label + 1])
            total[label] = weighted[:, own] @ expected[own]
            spread[label] = weights[own] @ covariances[own]
        total[:, slots[:, None], slots] += spread.reshape(k, len(slots), len(slots))
        rotation = _rotation(self.conditional.components.means * self.conditional.missing)
        return rotation @ total @ rotation.mT


def expect_missing(
    conditional: Conditional,
    X: FloatArray,
    block: IntArray,
    n_points: int,
    offsets: FloatArray | None,
) -> tuple[FloatArray, list[MissingMoments]]:
    """Return the exponents (k, n) of a block of rows, and the moments of the pairs that count."""
    observed, sines = conditional.split(X[block])
    fields = conditional.couplings @ sines
    kappas = conditional.hidden.kappas
    if not conditional.hidden.lambdas.any():
        exponents = observed + tilted_log_mass(kappas[:, :, None], fields).sum(axis=1)
        labels, rows = (shares(exponents, offsets) > _ROUNDING_SHARE).nonzero()
        moments = _independent_moments(kappas[labels], fields[labels, :, rows])
        return exponents, [MissingMoments(conditional, labels, block[rows], *moments)]

    n_axes = conditional.hidden.n_angles - 1
    rule = QuadratureRule(n_axes, min(n_points, _AMPLE_SIDE**n_axes))
    negligible = np.clip(_NEGLIGIBLE * rule.error, *_NEGLIGIBLE_RANGE)
    exponents = observed + conditional.log_bounds(fields)
    done, found = np.zeros(exponents.shape, dtype=bool), []
    # A bound may overstate one share and so hide the others: look again after each pass.
    while (wanted := ~done & (shares(exponents, offsets) > negligible)).any():
        labels, rows = wanted.nonzero()
        envelope = conditional.fitted_envelope(labels, fields[labels, :, rows])
        log_integrals, means, covariances = _coupled_moments(envelope, rule)
        exponents[wanted] = observed[wanted] + log_integrals
        found.append(MissingMoments(conditional, labels, block[rows], means, covariances))
        done |= wanted
    return np.where(done, exponents, -np.inf), found


def _independent_moments(kappas: FloatArray, fields: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the means (m, 2q) and covariances (m, 2q, 2q) of independent angles."""
    m, q = kappas.shape
    c, s, cc, cs, ss = trigonometric_moments(kappas, fields)
    covariances, i = np.zeros((m, 2 * q, 2 * q)), np.arange(q)
    covariances[:, i, i], covariances[:, q + i, q + i] = cc - c * c, ss - s * s
    covariances[:, i, q + i] = covariances[:, q + i, i] = cs - c * s
    return np.hstack([c, s]), covariances


def _coupled_moments(
    envelope: Envelope, rule: QuadratureRule
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the log integrals (m,), the means (m, 2q) and the covariances (m, 2q, 2q)."""
    m, q = envelope.order.shape
    log_integrals, means, products = np.empty(m), np.empty((m, 2 * q)), np.empty((m, 2 * q, 2 * q))
    for block, weighted in weighted_nodes(envelope, rule):
        log_integrals[block] = weighted.log_integral
        means[block], products[block] = _weighted_moments(weighted, _calibrated_weights(weighted))
    covariances = products - means[:, :, None] * means[:, None, :]
    links = envelope.order.argsort(axis=1)
    slots, rows = np.hstack([links, links + q]), np.arange(m)[:, None]
    covariances = covariances[rows[:, :, None], slots[:, :, None], slots[:, None, :]]
    return log_integrals, means[rows, slots], covariances


def _calibrated_weights(weighted: WeightedNodes) -> FloatArray:
    """Tilt the weights so as to undo the rule's error in the first two moments of its nodes.

    A few dozen nodes would otherwise misjudge the variances of all rows in the same direction.
    """
    nodes = weighted.nodes
    n_axes, _, n = nodes.sines.shape
    if n_axes * (n_axes + 3) > n:  # too many moments for so few nodes
        return weighted.weights
    standard = nodes.sines / np.sqrt(mean_squared_sine(nodes.concentrations)).T[:, :, None]
    i, j = np.triu_indices(n_axes)
    centred = np.concatenate([standard, standard[i] * standard[j] - (i == j)[:, None, None]])
    tilt = np.vecdot(centred, weighted.node_weights) / np.vecdot(centred**2, weighted.node_weights)
    weights = weighted.weights * np.maximum(1 - np.einsum("fm,fmn->mn", tilt, centred), 0.1)
    return weights / weights.sum(axis=1, keepdims=True)


def _weighted_moments(
    weighted: WeightedNodes, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the first and second moments of the cosines and sines, in drawing order."""
    c, s, cc, cs, ss = trigonometric_moments(*weighted.last)
    values = np.concatenate([weighted.cosines, c[None], weighted.sines, s[None]])
    products, last = weighted_products(values, weights), len(weighted.cosines)
    products[:, last, last] = np.vecdot(cc, weights)
    products[:, last, -1] = products[:, -1, last] = np.vecdot(cs, weights)
    products[:, -1, -1] = np.vecdot(ss, weights)
    return np.vecdot(values, weights).T, products


def _rotation(angles: FloatArray) -> FloatArray:
    """Return the maps (k, 2p + 1, 2p + 1) that add angles (k, p) to θ in (1, cos θ, sin θ)."""
    k, p = angles.shape
    rotation, i = np.zeros((k, 2 * p + 1, 2 * p + 1)), 1 + np.arange(p)
    rotation[:, 0, 0] = 1
    rotation[:, i, i] = rotation[:, p + i, p + i] = np.cos(angles)
    rotation[:, p + i, i], rotation[:, i, p + i] = np.sin(angles), -np.sin(angles)
    return rotation
