"""Exact draws by rejection from the envelope, for positive semidefinite P (``method="chain"``).

The angles are drawn in turn, each from the von Mises density over its factor. A proposal is kept
with probability Π exp(−½(Rᵢ − dᵢ)(cᵢ − γᵢ)²) G(ρᵢ) / max G. docs/mathematics.md has the proof.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import scaled_i0
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import Conditional, missing_patterns, row_blocks
from torsionmix.distribution.envelope import Envelope, fit_envelope, log_mass_bounds
from torsionmix.distribution.rejection import until_accepted
from torsionmix.distribution.univariate import cosines_and_sines, draw_half_tangents

# Draws in one block, which bounds memory.
_BLOCK = 2**16


def propose(
    envelope: Envelope, mass_bounds: FloatArray, index: IntArray, rng: np.random.Generator
) -> tuple[FloatArray, BoolArray]:
    """Propose once from each of ``envelope[index]``, with the log ``mass_bounds[index]``.

    Returns θ − μ with shape (p, n), in the angles' own order, and which proposals are accepted.
    """
    n, p = len(index), envelope.order.shape[1]

    def own(values: NDArray[Any]) -> NDArray[Any]:
        # The parameters of a lone envelope broadcast, which makes its first factor nearly free.
        return values if len(values) == 1 else values.take(index)

    angles, columns, sines = np.empty(p * n), np.arange(n), np.empty((p, n))
    log_ratio = p * np.log(2 * np.pi) - own(mass_bounds)
    for i in range(p):
        pull = own(envelope.intercepts[:, i])
        for j in range(i):
            pull = pull + own(envelope.slopes[:, i, j]) * sines[j]
        d, centre = own(envelope.pivots[:, i]), own(envelope.cosines[:, i])
        tangent = draw_half_tangents(d * centre, d * pull, n, rng)
        angles[own(envelope.order[:, i]) * n + columns] = 2 * np.arctan(tangent)
        radius = np.sqrt(centre**2 + pull**2)
        log_ratio = log_ratio + (np.log(scaled_i0(d * radius)) - d / 2 * (1 - radius) ** 2)
        if i < p - 1:  # the last factor has R = d, and no successor
            cosine, sines[i] = cosines_and_sines(tangent)
            log_ratio = log_ratio - (own(envelope.stiffness[:, i]) - d) / 2 * (cosine - centre) ** 2
    return angles.reshape(p, n), rng.random(n) < np.exp(log_ratio)


class ChainSampler:
    """Draws from a fixed batch of components, which keeps its set-up from one call to the next."""

    def __init__(self, components: Components) -> None:
        self.components = components

    @cached_property
    def _envelope(self) -> Envelope:
        return fit_envelope(self.components.precisions)

    @cached_property
    def _mass_bounds(self) -> FloatArray:
        return log_mass_bounds(self._envelope)

    @property
    def log_masses(self) -> FloatArray:
        """The log mass (k,) of each envelope. The acceptance rate is exp(log Z − Σκ − this)."""
        return self._envelope.height + self._mass_bounds

    def draw(self, labels: IntArray, rng: np.random.Generator) -> FloatArray:
        """Return draws (n, p), row i from component ``labels[i]``."""
        result = np.empty((len(labels), self.components.n_angles))
        for start in range(0, len(labels), _BLOCK):
            block = labels[start : start + _BLOCK]
            offsets = _draw_offsets(self._envelope, self._mass_bounds, block, rng)
            result[start : start + _BLOCK] = wrap(self.components.means.take(block, 0) + offsets)
        return result

    def draw_given(self, labels: IntArray, X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return X (n, p) with the NaN of row i drawn conditionally from ``labels[i]``."""
        result = np.array(X, dtype=float)
        for missing, rows in missing_patterns(result):
            if missing.all():
                result[rows] = self.draw(labels[rows], rng)
            elif missing.any():
                conditional = Conditional(self.components, missing)
                for block in row_blocks(rows, _BLOCK):
                    draws = _draw_missing(conditional, labels[block], result[block], rng)
                    result[np.ix_(block, missing)] = draws
        return result


def draw(components: Components, labels: IntArray, rng: np.random.Generator) -> FloatArray:
    """Return exact draws (n, p), row i from component ``labels[i]``."""
    return ChainSampler(components).draw(labels, rng)


def _draw_offsets(
    envelope: Envelope, mass_bounds: FloatArray, index: IntArray, rng: np.random.Generator
) -> FloatArray:
    return until_accepted(
        lambda rows: propose(envelope, mass_bounds, index[rows], rng),
        len(index),
        envelope.order.shape[1],
    ).T


def _draw_missing(
    conditional: Conditional, labels: IntArray, X: FloatArray, rng: np.random.Generator
) -> FloatArray:
    sines = np.sin(X[:, ~conditional.missing] - conditional.observed.means[labels])
    fields = np.einsum("nqo,no->nq", conditional.couplings[labels], sines)
    envelope = conditional.fitted_envelope(labels, fields)
    offsets = _draw_offsets(envelope, log_mass_bounds(envelope), np.arange(len(X)), rng)
    return wrap(conditional.hidden.means[labels] + offsets)
