"""Integrate the missing angles of rows out of sine distributions with P ⪰ 0."""

from dataclasses import dataclass

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.bessel import log_mass
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import Conditional, missing_patterns, row_blocks
from torsionmix.distribution.many_angles.hidden_integrals import propagated_exponents
from torsionmix.distribution.missing.chebyshev import cached_table, paying_side
from torsionmix.distribution.missing.integrator import Integrator
from torsionmix.distribution.missing.moments import MissingMoments, expect_missing
from torsionmix.distribution.normalizer import (
    ERROR_PER_ANGLE,
    MAX_QUADRATURE_ANGLES,
    scaled_log_normalizers,
)

# Pairs of a row and a component in one block, which bounds memory.
_BLOCK_PAIRS = 2**16


def marginal_exponents(
    components: Components,
    X: FloatArray,
    n_points: int | None = None,
    *,
    offsets: FloatArray | None = None,
    rough: bool = False,
) -> FloatArray:
    """Return log ∫ exp(f − Σκ) over each row's missing angles.

    Subtract log Z − Σκ for the log density of the observed angles.

    Parameters
    ----------
    components : Components
    X : array of shape (n, p)
        Radians, with NaN for missing angles, in any pattern.
    n_points : int, optional
        About how many quadrature nodes to use at most. The default gives full accuracy. Neither
        this nor ``rough`` applies to more than 20 angles.
    offsets : array of shape (k,), optional
        Log weight − (log Z − Σκ) of each component in a mixture. The accuracy then holds for the
        mixture's density and for absolute posterior probabilities, which saves most of the work.
        The offsets are not added to the result.
    rough : bool
        Errors of some hundredths of a nat are allowed, as in a plot or a table of ranks.

    Returns
    -------
    array of shape (n, k)
    """
    if not components.is_coupled:
        return independent_exponents(components.means, components.kappas, X).T
    if components.n_angles > MAX_QUADRATURE_ANGLES:
        return _exponents_of_many_angles(components, X, offsets)
    result = np.empty((len(X), len(components)))
    for missing, rows in missing_patterns(X):
        if missing.all():
            result[rows] = scaled_log_normalizers(components.precisions, n_points)
            continue
        integrator = Integrator.plan(Conditional(components, missing), len(rows), n_points, rough)
        for block in row_blocks(rows, _BLOCK_PAIRS // len(components)):
            result[block] = integrator.exponents(X[block], offsets).T
    return result


def independent_exponents(means: FloatArray, kappas: FloatArray, X: FloatArray) -> FloatArray:
    """Return the same (k, n) for Λ = 0, where each missing angle adds its own log mass."""
    cosines, sines = (np.nan_to_num(f(X.T, dtype=float)) for f in (np.cos, np.sin))
    gaps = np.isnan(X.T)
    observed = (kappas * np.cos(means)) @ cosines + (kappas * np.sin(means)) @ sines
    return observed - kappas @ ~gaps + log_mass(kappas) @ gaps


def _exponents_of_many_angles(
    components: Components, X: FloatArray, offsets: FloatArray | None
) -> FloatArray:
    """Integrate each distinct row once, or take it from a table if it has one or two angles."""
    X = np.ascontiguousarray(X, dtype=float)
    as_bytes = X.view(np.dtype((np.void, X.itemsize * X.shape[1]))).ravel()
    _, firsts, copies = np.unique(as_bytes, return_index=True, return_inverse=True)
    X = X[firsts]
    result = np.full((len(X), len(components)), np.nan)
    tolerance = ERROR_PER_ANGLE * components.n_angles
    for missing, rows in missing_patterns(X):
        if missing.all():
            result[rows] = scaled_log_normalizers(components.precisions)
        elif not missing.any():
            result[rows] = Conditional(components, missing).split(X[rows])[0].T
        elif side := paying_side(int((~missing).sum()), len(rows), rough=False):
            conditional = Conditional(components, missing)
            observed, sines = conditional.split(X[rows])
            if (table := cached_table(conditional, (), side)).errors.max() < tolerance:
                result[rows] = (observed + table(sines)).T
    left = np.isnan(result[:, 0])
    result[left] = propagated_exponents(components, X[left], offsets, tolerance)
    return result[copies]


@dataclass(frozen=True)
class ConditionalMoments:
    """What the E-step needs of ``n`` rows with missing angles.

    Attributes
    ----------
    exponents : array of shape (n, k)
        log ∫ exp(f − Σκ) over the missing angles, or −∞ for a pair that was left out.
    """

    exponents: FloatArray
    _features: FloatArray
    _pairs: list[MissingMoments]

    def scatter(self, responsibilities: FloatArray) -> FloatArray:
        """Return Σₙ r[n, k] E[zzᵀ | row n, k] (k, 2p + 1, 2p + 1), with z = (1, cos θ, sin θ)."""
        width = self._features.shape[1]
        total = np.zeros((responsibilities.shape[1], width, width))
        for pairs in self._pairs:
            total += pairs.scatter(self._features, responsibilities)
        return total


def conditional_moments(
    components: Components, X: FloatArray, n_points: int, *, offsets: FloatArray | None = None
) -> ConditionalMoments:
    """Integrate out the NaN of X (n, p), and keep their conditional moments.

    Memory grows with the number of pairs, so pass some thousands of rows at a time. With a
    mixture's ``offsets`` (k,), log weight − (log Z − Σκ), pairs whose share of a row's density
    is sure to be far below the quadrature's error are left out.
    """
    exponents, pairs = np.empty((len(X), len(components))), []
    for missing, rows in missing_patterns(X):
        conditional = Conditional(components, missing)
        for block in row_blocks(rows, _BLOCK_PAIRS // len(components)):
            values, found = expect_missing(conditional, X, block, n_points, offsets)
            exponents[block] = values.T
            pairs.extend(found)
    angles = np.asarray(X, dtype=float)
    features = np.hstack([np.ones((len(X), 1)), np.cos(angles), np.sin(angles)])
    return ConditionalMoments(exponents, features, pairs)
