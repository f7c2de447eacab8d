"""Draws from a mixture, whole or given some of the angles."""

import numpy as np

from torsionmix._circle import wrap
from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.chain import draw, propose
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import Conditional, missing_patterns, row_blocks
from torsionmix.distribution.envelope import log_mass_bounds
from torsionmix.distribution.many_angles.draws import fill_missing
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.distribution.rejection import until_accepted
from torsionmix.distribution.samplers import MixtureMethod, Sampler, choose_sampler
from torsionmix.distribution.size_limits import check_draw_count
from torsionmix.mixture.scoring import Density

# Draws, and pairs of a row and a component, in one block. They bound memory.
_BLOCK_DRAWS = _BLOCK_PAIRS = 2**16
# Proposals for a row before envelopes are fitted to it. By trial, few rows need more.
_QUICK_ROUNDS = 12


def sample_rows(
    density: Density, n: int, rng: np.random.Generator, method: MixtureMethod
) -> tuple[FloatArray, IntArray]:
    """Return ``n`` independent draws (n, p) and the component of each (n,)."""
    if density.symmetric:
        doubled, labels = sample_rows(density.doubled, n, rng, method)
        return _halved(doubled, density.symmetric, rng), labels
    weights, components = density.weights, density.components
    check_draw_count(n, components.n_angles)
    sampler = choose_sampler(method, components.n_angles, in_mixture=True)
    if sampler is Sampler.CHAIN:
        return draw_mixture(weights, components, n, rng)
    labels = rng.choice(len(weights), size=n, p=weights / weights.sum())
    X = np.full((n, components.n_angles), np.nan)
    return fill_missing(components, labels, X, rng, exact=sampler is Sampler.MANY_ANGLES), labels


def complete_rows(
    density: Density,
    X: FloatArray,
    rng: np.random.Generator,
    method: MixtureMethod,
    n_jobs: int | None,
) -> FloatArray:
    """Return a copy of X (n, p) with each row's NaN drawn given its other angles."""
    if density.symmetric:
        doubled = complete_rows(density.doubled, wrap(X * density.multipliers), rng, method, n_jobs)
        return np.where(np.isnan(X), _halved(doubled, density.symmetric, rng), X)
    sampler = choose_sampler(method, X.shape[1], in_mixture=True)
    if sampler is Sampler.CHAIN:
        return draw_conditional(density.weights, density.components, X, rng)
    labels: IntArray = np.zeros(len(X), dtype=np.intp)
    if len(density.weights) > 1:
        cumulative = density.responsibilities(X, n_jobs).cumsum(axis=1)
        labels = _choose(cumulative / cumulative[:, -1:], rng)
    return fill_missing(
        density.components,
        labels,
        np.array(X, dtype=float),
        rng,
        exact=sampler is Sampler.MANY_ANGLES,
    )


def _halved(X: FloatArray, symmetric: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
    """Overwrite each doubled angle by one of the two angles that give it."""
    X[:, symmetric] = wrap(
        X[:, symmetric] / 2 + np.pi * rng.integers(2, size=(len(X), len(symmetric)))
    )
    return X


def draw_mixture(
    weights: FloatArray, components: Components, n: int, rng: np.random.Generator
) -> tuple[FloatArray, IntArray]:
    """Return ``n`` exact draws (n, p) of a few angles, and the component of each (n,)."""
    labels = rng.choice(len(weights), size=n, p=weights / weights.sum())
    X = np.empty((n, components.n_angles))
    with track("Sampling", n, "draws") as advance:
        for start in range(0, n, _BLOCK_DRAWS):
            block = slice(start, start + _BLOCK_DRAWS)
            X[block] = draw(components, labels[block], rng)
            advance(len(X[block]))
    return X, labels


def draw_conditional(
    weights: FloatArray,
    components: Components,
    X: FloatArray,
    rng: np.random.Generator,
    *,
    log_normalizers: FloatArray | None = None,
) -> FloatArray:
    """Return a copy of X (n, p) with each row's NaN drawn from the mixture, given its other angles.

    Every proposal picks its component afresh, by the mass of that component's envelope, and the
    rejection step corrects the choice along with the angles. So no marginal density is needed.

    Parameters
    ----------
    log_normalizers : array of shape (k,), optional
        log Z − Σκ, if it is at hand.
    """
    if log_normalizers is None:
        log_normalizers = scaled_log_normalizers(components.precisions)
    used = weights > 0
    offsets = np.log(weights[used]) - log_normalizers[used]
    result = np.array(X, dtype=float)
    with track("Sampling", int(np.isnan(result).any(axis=1).sum()), "rows") as advance:
        for missing, rows in missing_patterns(result):
            if not missing.any():
                continue
            conditional = Conditional(components[used], missing)
            for block in row_blocks(rows, _BLOCK_PAIRS // len(offsets)):
                draws = _draw_missing(conditional, offsets, result[block], rng)
                result[np.ix_(block, missing)] = draws
                advance(len(block))
    return result


def _draw_missing(
    conditional: Conditional, offsets: FloatArray, X: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Try the components' own envelopes, and fit new ones for the rows that these do not settle."""
    exponents, sines = conditional.split(X)
    exponents += offsets[:, None]
    fields = conditional.couplings @ sines
    draws = _draw_near(conditional, exponents, fields, rng)
    far = np.isnan(draws[:, 0])
    if far.any():
        draws[far] = _draw_far(conditional, exponents[:, far], fields[:, :, far], rng)
    return wrap(draws)


def _draw_near(
    conditional: Conditional, exponents: FloatArray, fields: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Return draws (n, q), with NaN in the rows that were rejected in every round."""
    _, q, n = fields.shape
    cumulative = _cumulate(exponents + conditional.log_bounds(fields))
    draws, pending = np.full((n, q), np.nan), np.arange(n)
    for _ in range(_QUICK_ROUNDS):
        labels = _choose(cumulative[pending], rng)
        envelope = conditional.shifted_envelope(labels, fields[labels, :, pending])
        mass_bounds = conditional.mass_bounds[labels]
        angles, accepted = propose(envelope, mass_bounds, np.arange(len(labels)), rng)
        draws[pending[accepted]] = (conditional.hidden.means[labels] + angles.T)[accepted]
        pending = pending[~accepted]
        if not pending.size:
            break
    return draws


def _draw_far(
    conditional: Conditional, exponents: FloatArray, fields: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Return draws (n, q) from envelopes that are centred on each conditional mode."""
    k, q, n = fields.shape
    envelope = conditional.fitted_envelope(np.arange(k).repeat(n), fields.mT.reshape(k * n, q))
    mass_bounds = log_mass_bounds(envelope)
    cumulative = _cumulate(exponents + (envelope.height + mass_bounds).reshape(k, n))

    def propose_rows(rows: IntArray) -> tuple[FloatArray, BoolArray]:
        labels = _choose(cumulative[rows], rng)
        angles, accepted = propose(envelope, mass_bounds, labels * n + rows, rng)
        return angles + conditional.hidden.means[labels].T, accepted

    return until_accepted(propose_rows, n, q).T


def _cumulate(log_masses: FloatArray) -> FloatArray:
    """Turn log masses (k, n) into cumulative probabilities (n, k)."""
    totals = np.exp(log_masses - log_masses.max(axis=0)).cumsum(axis=0)
    return np.ascontiguousarray((totals / totals[-1]).T)


def _choose(cumulative: FloatArray, rng: np.random.Generator) -> IntArray:
    return (cumulative > rng.random((len(cumulative), 1))).argmax(axis=1)
