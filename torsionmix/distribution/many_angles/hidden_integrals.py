"""Integrate missing angles out of components of many angles.

Here nearly every row has a pattern of its own. So rows are batched by how many angles they lack,
and each pair of a row and a component takes its own block of P through expectation propagation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np
from scipy.special import logsumexp

from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import row_blocks, shares
from torsionmix.distribution.envelope import independent_shifts
from torsionmix.distribution.many_angles.propagation import RESIDUAL_SHARE, Propagation, propagate
from torsionmix.distribution.many_angles.sequential import Proposal, sample_log_integral
from torsionmix.distribution.matrices import add_diagonal, diagonals, log_determinants

# The numbers in the largest array of a batch, which bounds memory.
_BATCH_ENTRIES = 2**20
# The nodes of a missing angle take as much memory as this many more columns of its block of P.
_NODE_COLUMNS = 32
# No factor of the envelope has more than this many times the mass √(2π/d) of a Gaussian. The
# greatest ratio is 1.52, at d = 1.
_MASS_RATIO = 1.53
# A pair that is sure to have less of its row's density than this is not integrated.
_NEGLIGIBLE_SHARE = 1e-8
# Where the corrections leave too much, the rest is sampled to this many standard errors.
_STANDARD_ERRORS = 3
# Those results are remembered, up to this many, under a hash of their block of P.
_REMEMBERED_RESIDUALS = 4096
_residuals: dict[tuple[bytes, float], float] = {}


@dataclass(frozen=True)
class GappedRows:
    """``n`` rows that each lack ``q`` angles, seen from ``k`` components.

    Attributes
    ----------
    components : Components
    rows : array of shape (n,)
        Their positions in the caller's array.
    hidden : array of shape (n, q)
        The missing angles of each.
    exponents : array of shape (k, n)
        The observed angles' part of f − Σκ.
    fields : array of shape (k, n, q)
        Λ times the observed sines, at the missing angles.
    """

    components: Components
    rows: IntArray
    hidden: IntArray
    exponents: FloatArray
    fields: FloatArray

    def blocks(self, labels: IntArray, rows: IntArray) -> FloatArray:
        """Return the missing angles' blocks of P (m, q, q), for m pairs."""
        hidden = self.hidden[rows]
        return self.components.precisions[
            labels[:, None, None], hidden[:, :, None], hidden[:, None]
        ]

    @cached_property
    def bounds(self) -> FloatArray:
        """Upper bounds (k, n) on the marginal exponents, from envelopes that are not optimised."""
        k, n, q = self.fields.shape
        labels, rows = np.indices((k, n)).reshape(2, -1)
        precisions, fields = self.blocks(labels, rows), self.fields.reshape(k * n, q)
        shifts = independent_shifts(diagonals(precisions), fields)
        shifted = add_diagonal(precisions, shifts)
        sines = np.linalg.solve(shifted, fields[:, :, None])[:, :, 0]
        heights = (shifts**2 / diagonals(shifted) + fields * sines).sum(axis=1) / 2
        masses = q * np.log(_MASS_RATIO * np.sqrt(2 * np.pi)) - log_determinants(shifted) / 2
        return self.exponents + (heights + masses).reshape(k, n)

    def integrate(
        self, result: FloatArray, offsets: FloatArray | None
    ) -> Iterator[tuple[IntArray, IntArray, Propagation]]:
        """Fill ``result`` (k, n) with marginal exponents, or with bounds where these do not count.

        Yields the components and the rows of the pairs that were integrated, and their Gaussians.
        """
        is_screened = offsets is not None and len(offsets) > 1
        result[:] = self.bounds if is_screened else 0
        done = np.zeros(result.shape, dtype=bool)
        # A bound may overstate one share and so hide the others: look again after each pass.
        while (wanted := ~done & (shares(result, offsets) > _NEGLIGIBLE_SHARE)).any():
            labels, rows = wanted.nonzero()
            matched = propagate(self.blocks(labels, rows), self.fields[labels, rows])
            result[wanted] = self.exponents[wanted] + matched.log_integrals
            done |= wanted
            yield labels, rows, matched


def gapped_rows(components: Components, X: FloatArray) -> Iterator[GappedRows]:
    """Yield the rows of X (n, p) that have NaN, in batches."""
    k, p = components.means.shape
    gaps = np.isnan(X)
    n_missing, kappas = gaps.sum(axis=1), components.kappas
    cos_means, sin_means = np.cos(components.means)[:, None], np.sin(components.means)[:, None]
    for q in np.unique(n_missing[n_missing > 0]):
        size = _BATCH_ENTRIES // (k * max(q * (q + _NODE_COLUMNS), p))
        for rows in row_blocks(np.flatnonzero(n_missing == q), size):
            hidden = gaps[rows].nonzero()[1].reshape(len(rows), q)
            cos_x, sin_x = (np.nan_to_num(f(X[rows], dtype=float)) for f in (np.cos, np.sin))
            sines = sin_x * cos_means - cos_x * sin_means
            versines = ~gaps[rows] - (cos_x * cos_means + sin_x * sin_means)
            pulls = sines @ components.precisions
            exponents = -(np.vecdot(sines, pulls) + np.vecdot(versines**2, kappas[:, None])) / 2
            fields = -np.take_along_axis(pulls, hidden[None], axis=2)
            yield GappedRows(components, rows, hidden, exponents, fields)


def propagated_exponents(
    components: Components, X: FloatArray, offsets: FloatArray | None, tolerance: float
) -> FloatArray:
    """Return log ∫ exp(f − Σκ) (n, k) over the missing angles, for rows (n, p) that have some.

    ``tolerance`` is the error allowed in a row's log density under the mixture with ``offsets``.
    """
    result = np.empty((len(X), len(components)))
    for batch in gapped_rows(components, X):
        values = np.empty(batch.exponents.shape)
        errors = np.zeros_like(values)
        for labels, rows, matched in batch.integrate(values, offsets):
            corrected, sizes = matched.corrected()
            values[labels, rows] = batch.exponents[labels, rows] + corrected
            errors[labels, rows] = RESIDUAL_SHARE * sizes
        doubtful = (errors > tolerance) & (
            shares(values, offsets) * errors > tolerance / len(values)
        )
        for label, row in zip(*doubtful.nonzero(), strict=True):
            block = batch.blocks(label[None], row[None])[0]
            values[label, row] += _residual(block, tolerance)
        result[batch.rows] = values.T
    return result


def integrals_under(precision: FloatArray, fields: FloatArray, tolerance: float) -> FloatArray:
    """Return the log integrals (n,) of one P (q, q) under fields (n, q)."""
    values, error, q = [], 0.0, len(precision)
    for rows in row_blocks(np.arange(len(fields)), _BATCH_ENTRIES // (q * (q + _NODE_COLUMNS))):
        matched = propagate(np.broadcast_to(precision, (len(rows), q, q)), fields[rows])
        corrected, sizes = matched.corrected()
        values.append(corrected)
        error = max(error, RESIDUAL_SHARE * sizes.max())
    return np.concatenate(values) + (_residual(precision, tolerance) if error > tolerance else 0.0)


def _residual(precision: FloatArray, tolerance: float) -> float:
    """Return what the corrected propagation lacks of log Z, for one P (q, q).

    It changes little with the field, so rows that lack the same angles share one estimate.
    """
    key = blake2b(precision.tobytes()).digest(), tolerance
    if (value := _residuals.get(key)) is None:
        matched = propagate(precision[None])
        sampled, _ = sample_log_integral(
            Proposal.from_propagation(matched), tolerance / _STANDARD_ERRORS
        )
        if len(_residuals) >= _REMEMBERED_RESIDUALS:
            _residuals.clear()
        value = _residuals[key] = sampled - matched.corrected()[0][0]
    return value


def expect_hidden(
    components: Components, X: FloatArray, weights: FloatArray, offsets: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Run the E-step of a mixture on rows (n, p) that all have missing angles.

    Returns their log densities (n,), and Σₙ w r E[zzᵀ] (k, 2p + 1, 2p + 1) with
    z = (1, cos θ, sin θ).
    """
    k, p = components.means.shape
    width = 2 * p + 1
    features = np.hstack([np.ones((len(X), 1)), np.cos(X), np.sin(X)])
    log_totals, products = np.empty(len(X)), np.zeros((k, width, width))
    filled: list[list[FloatArray]] = [[] for _ in range(k)]
    for batch in gapped_rows(components, X):
        values = np.empty(batch.exponents.shape)
        found = list(batch.integrate(values, offsets))
        log_totals[batch.rows] = logsumexp(values + offsets[:, None], axis=0)
        responsibilities = shares(values, offsets) * weights[batch.rows]
        for labels, rows, matched in found:
            hidden, own = batch.hidden[rows], responsibilities[labels, rows]
            means, covariances = matched.trigonometric_moments(
                components.means[labels[:, None], hidden]
            )
            slots = 1 + np.hstack([hidden, hidden + p])
            covariances *= own[:, None, None]
            cells = (labels[:, None] * width + slots)[:, :, None] * width + slots[:, None, :]
            np.add.at(products.reshape(-1), cells.ravel(), covariances.ravel())
            expected = features[batch.rows[rows]]
            np.put_along_axis(expected, slots, means, axis=1)
            expected *= np.sqrt(own)[:, None]
            for label in np.unique(labels):
                filled[label].append(expected[labels == label])
    for total, parts in zip(products, filled, strict=True):
        if parts:
            expected = np.concatenate(parts)
            total += expected.T @ expected
    return log_totals, products
