"""Exact draws by rejection from the chain envelope, for positive semidefinite P.

The angles are drawn in turn, each from the von Mises density over its link. A proposal is kept
with probability Π exp(−½(Rᵢ − dᵢ)(cᵢ − γᵢ)²) G(ρᵢ) / max G. docs/mathematics.md has the proof.
"""

from functools import cached_property

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import scaled_i0
from torsionmix.distribution.ceiling import log_ceilings
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import Conditional, missing_patterns, row_blocks
from torsionmix.distribution.envelope import Envelope, fit_envelope
from torsionmix.distribution.rejection import until_accepted
from torsionmix.distribution.univariate import draw_von_mises

_CONDITIONAL_BLOCK = 8192


def propose(
    envelope: Envelope, ceilings: FloatArray, index: IntArray, rng: np.random.Generator
) -> tuple[FloatArray, BoolArray]:
    """Propose once from each chain ``envelope[index]``, whose log ceilings are ``ceilings[index]``.

    Returns θ − μ with shape (p, n), in the angles' own order, and which proposals are accepted.
    """
    n, p = len(index), envelope.order.shape[1]
    cosines, sines = np.empty((2, p, n))
    squares, log_masses = np.zeros(n), np.zeros(n)
    for i in range(p):
        pull = envelope.intercepts[:, i].take(index)
        for j in range(i):
            pull += envelope.slopes[:, i, j].take(index) * sines[j]
        d, cosine = envelope.pivots[:, i].take(index), envelope.cosines[:, i].take(index)
        cosines[i], sines[i] = draw_von_mises(d * cosine, d * pull, rng)
        radius = np.sqrt(cosine**2 + pull**2)
        squares += (envelope.stiffness[:, i].take(index) - d) * (cosines[i] - cosine) ** 2
        squares += d * (1 - radius) ** 2
        log_masses += np.log(scaled_i0(d * radius))
    log_ratio = log_masses + p * np.log(2 * np.pi) - squares / 2 - ceilings[index]
    accepted = rng.random(n) < np.exp(log_ratio)

    angles, columns = np.empty(p * n), np.arange(n)
    for i in range(p):
        angles[envelope.order[:, i].take(index) * n + columns] = np.arctan2(sines[i], cosines[i])
    return angles.reshape(p, n), accepted


class ChainSampler:
    """Draws from a fixed batch of components, which keeps its set-up from one call to the next."""

    def __init__(self, components: Components) -> None:
        self.components = components

    @cached_property
    def _envelope(self) -> Envelope:
        return fit_envelope(self.components.precisions)

    @cached_property
    def _ceilings(self) -> FloatArray:
        return log_ceilings(self._envelope)

    @property
    def log_masses(self) -> FloatArray:
        """The log mass (k,) of each envelope. The acceptance rate is exp(log Z − Σκ − this)."""
        return self._envelope.height + self._ceilings

    def draw(self, labels: IntArray, rng: np.random.Generator) -> FloatArray:
        """Return draws (n, p), row i from component ``labels[i]``."""
        offsets = _draw_offsets(self._envelope, self._ceilings, labels, rng)
        return wrap(self.components.means[labels] + offsets)

    def draw_given(self, labels: IntArray, X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return X (n, p) with the NaN of row i drawn conditionally from ``labels[i]``."""
        result = np.array(X, dtype=float)
        for missing, rows in missing_patterns(result):
            if missing.all():
                result[rows] = self.draw(labels[rows], rng)
            elif missing.any():
                conditional = Conditional(self.components, missing)
                for block in row_blocks(rows, _CONDITIONAL_BLOCK):
                    draws = _draw_missing(conditional, labels[block], result[block], rng)
                    result[np.ix_(block, missing)] = draws
        return result


def draw(components: Components, labels: IntArray, rng: np.random.Generator) -> FloatArray:
    """Return exact draws (n, p), row i from component ``labels[i]``."""
    return ChainSampler(components).draw(labels, rng)


def _draw_offsets(
    envelope: Envelope, ceilings: FloatArray, index: IntArray, rng: np.random.Generator
) -> FloatArray:
    return until_accepted(
        lambda rows: propose(envelope, ceilings, index[rows], rng),
        len(index),
        envelope.order.shape[1],
    ).T


def _draw_missing(
    conditional: Conditional, labels: IntArray, X: FloatArray, rng: np.random.Generator
) -> FloatArray:
    sines = np.sin(X[:, ~conditional.missing] - conditional.observed.means[labels])
    fields = np.einsum("nqo,no->nq", conditional.couplings[labels], sines)
    envelope = conditional.fitted_envelope(labels, fields)
    offsets = _draw_offsets(envelope, log_ceilings(envelope), np.arange(len(X)), rng)
    return wrap(conditional.hidden.means[labels] + offsets)
