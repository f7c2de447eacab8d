"""Exact and approximate draws of many angles, whole or given the rest, for P ⪰ 0.

Exact draws reject from the envelope, as in `chain.py`. Each coupled angle loses a little of the
acceptance, so with hundreds it can be hopeless. ``method="gibbs"`` then resamples a start from
weighted proposals and makes a short Gibbs run from it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._threads import one_blas_thread
from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import row_blocks
from torsionmix.distribution.envelope import fit_envelope, log_mass_bounds
from torsionmix.distribution.many_angles.propagation import propagate
from torsionmix.distribution.many_angles.sequential import BLOCK_ANGLES, Proposal
from torsionmix.distribution.matrices import diagonals, is_diagonal
from torsionmix.distribution.rejection import is_hopeless
from torsionmix.distribution.univariate import cosines_and_sines, draw_half_tangents

# Each approximate draw chooses among so many weighted proposals of its own.
_CANDIDATES = 8
# It then takes so many Gibbs sweeps. Both were tried against exact draws of a tridiagonal Λ.
_SWEEPS = 5
# Fewer proposals than this at once cost as much, in NumPy's overhead. By timing.
_LEAST_PROPOSALS = 128
# Proposals beyond the expected need, so that one round is usually enough.
_SURPLUS = 1.2
# The numbers in the matrices of one batch, which bounds memory.
_BATCH_ENTRIES = 2**20


@dataclass(frozen=True)
class _Batch:
    """``m`` exponents in ``q`` angles, each of which fills the same gaps in ``n`` rows.

    Attributes
    ----------
    rows : array of shape (m, n)
    hidden, means, fields : arrays of shape (m, q)
    precisions : array of shape (m, q, q)
    """

    rows: IntArray
    hidden: IntArray
    means: FloatArray
    fields: FloatArray
    precisions: FloatArray

    def exact_proposal(self) -> tuple[Proposal, FloatArray, FloatArray]:
        """Return the proposal, the bounds (m,) on its log weights, and its acceptance rates."""
        envelope = fit_envelope(self.precisions, self.fields)
        bounds = envelope.height + log_mass_bounds(envelope)
        log_rates = propagate(self.precisions, self.fields).corrected()[0] - bounds
        return Proposal.from_envelope(envelope), bounds, np.exp(np.clip(log_rates, -600, 0))

    @property
    def is_independent(self) -> bool:
        return bool(is_diagonal(self.precisions).all())


def fill_missing(
    components: Components, labels: IntArray, X: FloatArray, rng: np.random.Generator, exact: bool
) -> FloatArray:
    """Overwrite the NaN of row i of X (n, p) by a draw from component ``labels[i]``, and return X.

    Raises
    ------
    InputError
        Before any draw, if exact ones would not finish.
    """
    groups = _equal_rows(labels, X)
    if exact:
        _refuse_hopeless(_batches(components, labels, X, groups))

    def fill(batch: _Batch) -> int:
        draw = _independent if batch.is_independent else _exact if exact else _approximate
        n, step = batch.rows.shape[1], max(BLOCK_ANGLES // batch.hidden.size, 1)
        for start, tangents in zip(range(0, n, step), draw(batch, step, rng), strict=True):
            angles = wrap(batch.means[:, :, None] + 2 * np.arctan(tangents))
            X[batch.rows[:, None, start : start + step], batch.hidden[:, :, None]] = angles
        return batch.rows.size

    with track("Sampling", sum(map(len, groups)), "draws") as advance:
        for batch in _batches(components, labels, X, groups):
            with one_blas_thread():
                advance(fill(batch))
    return X


def weighted_draws(
    components: Components, counts: IntArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return ``counts[i]`` proposals from each component (n, p), and their importance weights (n,).

    The weights of each component average one.
    """
    draws, weights = [], []
    for label in np.flatnonzero(counts):
        proposal = Proposal.from_propagation(propagate(components.precisions[label][None]))
        blocks = row_blocks(np.arange(counts[label]), BLOCK_ANGLES // components.n_angles)
        tangents, log_weights = zip(*(proposal.draw(len(b), rng) for b in blocks), strict=True)
        draws += [components.means[label] + 2 * np.arctan(block[0].T) for block in tangents]
        weights.append(counts[label] * softmax(np.hstack(log_weights)[0]))
    return np.concatenate(draws), np.concatenate(weights)


def _equal_rows(labels: IntArray, X: FloatArray) -> list[IntArray]:
    """Group the rows with gaps that have one component and the same observed angles."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for row in np.flatnonzero(np.isnan(X).any(axis=1)).tolist():
        groups.setdefault((labels[row], X[row].tobytes()), []).append(row)
    return [np.array(rows) for rows in groups.values()]


def _batches(
    components: Components, labels: IntArray, X: FloatArray, groups: list[IntArray]
) -> Iterator[_Batch]:
    """Yield batches of groups that have as many rows and as many gaps."""
    shapes: dict[tuple[int, int], list[IntArray]] = {}
    for rows in groups:
        shapes.setdefault((len(rows), int(np.isnan(X[rows[0]]).sum())), []).append(rows)
    for (_, q), alike in shapes.items():
        for rows in row_blocks(np.array(alike), _BATCH_ENTRIES // (q * components.n_angles)):
            own, given = labels[rows[:, 0], None], X[rows[:, 0]]
            hidden = np.isnan(given).nonzero()[1].reshape(len(rows), q)
            sines = np.nan_to_num(np.sin(given - components.means[own[:, 0]]))
            couplings = components.precisions[own, hidden]
            yield _Batch(
                rows=rows,
                hidden=hidden,
                means=components.means[own, hidden],
                fields=-(couplings @ sines[:, :, None])[:, :, 0],
                precisions=np.take_along_axis(couplings, hidden[:, None, :], axis=2),
            )


def _refuse_hopeless(batches: Iterator[_Batch]) -> None:
    n_angles = n_proposed = 0.0
    for batch in batches:
        angles_each = batch.rows.shape[1] * batch.hidden.shape[1]
        rates = np.ones(len(batch.rows)) if batch.is_independent else batch.exact_proposal()[2]
        n_angles += angles_each * len(rates)
        n_proposed += angles_each * (1 / rates).sum()
        if is_hopeless(n_angles / n_proposed, int(n_angles)):
            raise InputError(
                f"exact sampling of {batch.hidden.shape[1]} coupled angles accepts "
                f"{n_angles / n_proposed:.1g} of its proposals, so these draws would take too "
                "long; use method='gibbs' (--method gibbs), which is approximate"
            )


def _sizes(batch: _Batch, step: int) -> list[int]:
    n = batch.rows.shape[1]
    return [min(step, n - start) for start in range(0, n, step)]


# Each of these yields tan(θ/2) with shape (m, q, step), or fewer at the end, about the means.


def _independent(batch: _Batch, step: int, rng: np.random.Generator) -> Iterator[FloatArray]:
    for n in _sizes(batch, step):
        along, across = diagonals(batch.precisions).repeat(n), batch.fields.repeat(n)
        yield draw_half_tangents(along, across, len(along), rng).reshape(*batch.hidden.shape, n)


def _exact(batch: _Batch, step: int, rng: np.random.Generator) -> Iterator[FloatArray]:
    proposal, bounds, rates = batch.exact_proposal()
    m, q = batch.hidden.shape
    for n in _sizes(batch, step):
        draws, counts = np.empty((m, q, n)), np.zeros(m, dtype=np.intp)
        while (pending := np.flatnonzero(counts < n)).size:
            needed = _SURPLUS * np.median((n - counts[pending]) / rates[pending])
            size = min(
                max(needed, _LEAST_PROPOSALS / len(pending)), BLOCK_ANGLES / (len(pending) * q)
            )
            tangents, log_weights = proposal[pending].draw(math.ceil(size), rng)
            accepted = rng.random(log_weights.shape) < np.exp(log_weights - bounds[pending, None])
            places = counts[pending, None] + accepted.cumsum(axis=1) - 1
            owners, kept = (accepted & (places < n)).nonzero()
            draws[pending[owners], :, places[owners, kept]] = tangents[owners, :, kept]
            counts[pending] += accepted.sum(axis=1)
        yield draws


def _approximate(batch: _Batch, step: int, rng: np.random.Generator) -> Iterator[FloatArray]:
    proposal = Proposal.from_propagation(propagate(batch.precisions, batch.fields))
    for n in _sizes(batch, step):
        starts = [
            _resampled(proposal, len(part), rng)
            for part in row_blocks(np.arange(n), step // _CANDIDATES)
        ]
        yield _sweep(batch, np.concatenate(starts, axis=2), rng)


def _resampled(proposal: Proposal, n: int, rng: np.random.Generator) -> FloatArray:
    """Keep one of each set of candidates, with a probability in proportion to its weight."""
    tangents, log_weights = proposal.draw(n * _CANDIDATES, rng)
    keys = (log_weights + rng.gumbel(size=log_weights.shape)).reshape(-1, n, _CANDIDATES)
    chosen = keys.argmax(axis=2) + _CANDIDATES * np.arange(n)
    return np.take_along_axis(tangents, chosen[:, None, :], axis=2)


def _sweep(batch: _Batch, tangents: FloatArray, rng: np.random.Generator) -> FloatArray:
    m, q, n = tangents.shape
    sines, kappas = cosines_and_sines(tangents)[1], diagonals(batch.precisions)
    for i in np.tile(np.arange(q), _SWEEPS):
        sines[:, i] = 0
        across = batch.fields[:, i, None] - (batch.precisions[:, i, None] @ sines)[:, 0]
        drawn = draw_half_tangents(kappas[:, i].repeat(n), across.ravel(), m * n, rng)
        tangents[:, i] = drawn.reshape(m, n)
        sines[:, i] = cosines_and_sines(tangents[:, i])[1]
    return tangents
