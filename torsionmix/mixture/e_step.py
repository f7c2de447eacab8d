"""The E-step: log densities of the rows, a softmax over components, and sums of features.

``expect_rows`` does all three, block by block. ``log_densities`` and ``collect_statistics`` are the
first and last alone, for the hidden Markov model, which has its own way from one to the other.
Missing angles are integrated out.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import mean_squared_sine
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import row_blocks
from torsionmix.distribution.many_angles.hidden_integrals import expect_hidden
from torsionmix.distribution.missing.marginal import (
    conditional_moments,
    independent_exponents,
    marginal_exponents,
)
from torsionmix.mixture.component_moments import MAX_FIT_QUADRATURE_ANGLES, ComponentsWithMoments
from torsionmix.mixture.row_blocks import LogTerms, RowBlock, row_block
from torsionmix.mixture.sufficient_statistics import (
    Statistics,
    blocks,
    count_features,
    fill_features,
    row_features,
    summed_features,
)

MISSING_POINTS = 64
"""Quadrature points for a row's missing angles while fitting. By trial, more gain nothing."""

# Rows times components from which the exponentials are worth taking in single precision.
# By timing.
_LARGE = 200_000
# Rows with missing angles that are integrated at once, which bounds memory.
_INCOMPLETE_ROWS = 8192
# The numbers in the features and the terms of one span of rows: a few MB. By timing.
_SPAN_ENTRIES = 2**19
# The multiplications in one matrix product. OpenBLAS is much quicker below a million.
_PRODUCT_SIZE = 900_000
_LEAST_PRODUCT_ROWS = 128
# Base-2 logarithms are clipped to ± this, which single precision can exponentiate.
_RANGE = 124
# A row counts only if its log density is within ± this, so that the clipping does not show.
_SAFE_RANGE = 90

# Work arrays that no thread is using. There are never more of them than threads at work.
_idle: list["_WorkArrays"] = []


def log_densities(
    X: FloatArray, components: Components, log_normalizers: FloatArray, n_points: int | None = None
) -> FloatArray:
    """Return the log density of each row's observed angles under each component.

    Parameters
    ----------
    X : array of shape (n, p)
    components : Components
    log_normalizers : array of shape (k,)
        log Z − Σκ.
    n_points : int, optional
        Quadrature points for missing angles. The default gives full accuracy.

    Returns
    -------
    array of shape (n, k)
    """
    terms = LogTerms(components, -log_normalizers, components.is_coupled)
    result = np.empty((len(X), len(components)))
    for rows in blocks(len(X), len(components)):
        row_block(X[rows], terms.coupled).evaluate(terms, out=result[rows].T)
    incomplete = np.isnan(X).any(axis=1)
    if incomplete.any():
        exponents = marginal_exponents(components, X[incomplete].astype(float), n_points)
        result[incomplete] = exponents - log_normalizers
    return result


def collect_statistics(
    X: FloatArray,
    responsibilities: FloatArray,
    components: Components | None = None,
    *,
    coupled: bool = True,
) -> Statistics:
    """Sum each component's features, with missing angles at their conditional expectations.

    Parameters
    ----------
    X : array of shape (n, p)
    responsibilities : array of shape (n, k)
        Times the rows' weights, if they have any.
    components : Components, optional
        Those that gave the responsibilities. Needed only if ``X`` has NaN.
    coupled : bool
        False leaves out the products across angles, and the M-step then holds Λ at zero.
    """
    k, p = responsibilities.shape[1], X.shape[1]
    sums = np.zeros((k, count_features(p, coupled)))
    incomplete = np.isnan(X).any(axis=1)
    if incomplete.any():
        if components is None:
            raise ValueError("rows with missing angles need the components")
        conditional = conditional_moments(components, X[incomplete].astype(float), MISSING_POINTS)
        sums += summed_features(conditional.scatter(responsibilities[incomplete]), coupled)
        X, responsibilities = X[~incomplete], responsibilities[~incomplete]
    for rows in blocks(len(X), k):
        sums += row_block(X[rows], coupled).sum_features(responsibilities[rows].T, None)
    return Statistics(sums, p)


@dataclass(frozen=True)
class EmParameters:
    """Weights, shape (k,), and components while they are being fitted."""

    weights: FloatArray
    components: ComponentsWithMoments
    coupled: bool

    @classmethod
    def from_counts(
        cls, counts: FloatArray, components: ComponentsWithMoments, coupled: bool
    ) -> Self:
        """Give each component its share of the counts. An emptied one keeps a trace."""
        shares = np.maximum(counts / counts.sum(), 1e-100)
        return cls(shares, components, coupled)

    def __len__(self) -> int:
        return len(self.weights)

    def without(self, removed: IntArray) -> Self:
        kept = np.delete(np.arange(len(self)), removed)
        return self.from_counts(self.weights[kept], self.components[kept], self.coupled)

    @cached_property
    def offsets(self) -> FloatArray:
        return np.log(self.weights) - self.components.log_normalizers

    @cached_property
    def terms(self) -> LogTerms:
        """The log of each component's weight times its density."""
        return LogTerms(self.components, self.offsets, self.coupled)

    def no_statistics(self) -> Statistics:
        """Return the sums over no rows."""
        p = self.components.n_angles
        return Statistics(np.zeros((len(self), count_features(p, self.coupled))), p)


@dataclass(frozen=True)
class Expectation:
    """What an E-step yields for some rows. Those of two blocks add."""

    statistics: Statistics
    log_likelihood: float

    def __add__(self, other: "Expectation") -> "Expectation":
        return Expectation(
            self.statistics + other.statistics, self.log_likelihood + other.log_likelihood
        )

    def scaled(self, factor: float) -> "Expectation":
        """Return the result for weights ``factor`` times as large."""
        statistics = Statistics(factor * self.statistics.sums, self.statistics.n_angles)
        return Expectation(statistics, factor * self.log_likelihood)


def exponential_type(n_rows: int, n_components: int) -> type[np.floating]:
    """Return the precision in which an E-step of this size takes its exponentials.

    Single precision is three times as fast, and changes each responsibility by a random part in
    10⁶. The two products, where large κ would magnify an error, are always in double precision.
    """
    return np.float32 if n_rows * n_components >= _LARGE else np.float64


def exponentiate(logs: FloatArray, precision: type[np.floating]) -> tuple[FloatArray, FloatArray]:
    """Overwrite ``logs`` (k, n) with exp(logs − largest); return its sums, and log Σ exp(logs)."""
    largest = logs.max(axis=0)
    logs -= largest
    scaled = logs.astype(precision, copy=False)
    # Subnormal results are slow, and far too small to count.
    scaled.clip(np.log(np.finfo(precision).tiny) / 2, 0, out=scaled)
    np.copyto(logs, np.exp(scaled, out=scaled))
    sums = logs.sum(axis=0)
    return sums, np.log(sums) + largest


def expect_block(
    mixture: EmParameters, block: RowBlock, weights: FloatArray, precision: type[np.floating]
) -> Expectation:
    """Run the E-step on one block of complete rows."""
    joint = block.evaluate(mixture.terms)
    sums, log_totals = exponentiate(joint, precision)
    statistics = Statistics(block.sum_features(joint, weights / sums), mixture.components.n_angles)
    return Expectation(statistics, float(log_totals @ weights))


def expect_rows(
    mixture: EmParameters, precision: type[np.floating], X: FloatArray, weights: FloatArray | None
) -> Expectation:
    """Run the E-step on rows of shape (n, p). There may be none, and they may hold NaN."""
    weights = np.ones(len(X)) if weights is None else np.asarray(weights, dtype=float)
    total = Expectation(mixture.no_statistics(), 0.0)
    missing = np.isnan(X)
    if missing.any():
        complete = ~missing.any(axis=1)
        partial = ~complete & ~missing.all(axis=1) & (weights > 0)
        for block in row_blocks(np.flatnonzero(partial), _INCOMPLETE_ROWS):
            total += _expect_incomplete(mixture, X[block].astype(float), weights[block])
        X, weights = X[complete], weights[complete]
    if precision is np.float32 and X.shape[1] <= MAX_FIT_QUADRATURE_ANGLES:
        sums, log_likelihood, left = bulk_sums(mixture.terms.coefficients, X, weights)
        total += Expectation(Statistics(sums, X.shape[1]), log_likelihood)
        X, weights = X[left], weights[left]
    for rows in blocks(len(X), len(mixture)):
        total += expect_block(
            mixture, row_block(X[rows], mixture.coupled), weights[rows], precision
        )
    return total


def _expect_incomplete(mixture: EmParameters, X: FloatArray, weights: FloatArray) -> Expectation:
    """Run the E-step on rows that all have some angles and lack others."""
    components, offsets, p = mixture.components, mixture.offsets, X.shape[1]
    if not mixture.coupled:
        joint = independent_exponents(components.means, components.kappas, X) + offsets[:, None]
        totals, log_totals = exponentiate(joint, np.float64)
        sums = _independent_sums(components, X, joint * (weights / totals))
    elif p > MAX_FIT_QUADRATURE_ANGLES:
        log_totals, products = expect_hidden(components, X, weights, offsets)
        sums = summed_features(products, coupled=True)
    else:
        conditional = conditional_moments(components, X, MISSING_POINTS, offsets=offsets)
        joint = (conditional.exponents + offsets).T
        totals, log_totals = exponentiate(joint, np.float64)
        sums = summed_features(conditional.scatter((joint * (weights / totals)).T), coupled=True)
    return Expectation(Statistics(sums, p), float(log_totals @ weights))


def _independent_sums(components: Components, X: FloatArray, shares: FloatArray) -> FloatArray:
    """Sum the features (k, 2p + 1), with a missing angle at its component's own expectation."""
    sums = shares @ np.nan_to_num(row_features(X, coupled=False)).T
    lengths = (shares @ np.isnan(X)) * components.kappas * mean_squared_sine(components.kappas)
    sums[:, 1::2] += lengths * np.cos(components.means)
    sums[:, 2::2] += lengths * np.sin(components.means)
    return sums


class _WorkArrays:
    """Arrays that are kept from one call to the next."""

    def __init__(self) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}

    def get(self, name: str, shape: tuple[int, ...], kind: type) -> NDArray[Any]:
        size = math.prod(shape)
        if len(self._arrays.get(name, ())) < size:
            self._arrays[name] = np.empty(size, kind)
        return self._arrays[name][:size].reshape(shape)


def bulk_sums(
    coefficients: FloatArray, X: FloatArray, weights: FloatArray
) -> tuple[FloatArray, float, BoolArray]:
    """Run the E-step of the log terms ``coefficients`` (k, f) @ features on rows (n, p).

    It serves many complete rows of a few angles, in few and long NumPy calls. Long calls leave
    Python's lock free for other threads, and work arrays that are kept need no new pages from the
    system. The exponentials are taken in single precision, without first subtracting each row's
    largest term. The few rows for which that is out of range are left to the caller.

    Returns the sums of features (k, f), the log-likelihood, and which rows were left out.
    """
    (k, f), n = coefficients.shape, len(X)
    binary = coefficients / math.log(2)
    sums, log_likelihood, is_left = np.zeros((f, k)), 0.0, np.zeros(n, dtype=bool)
    try:
        work = _idle.pop()
    except IndexError:
        work = _WorkArrays()
    n_spans = -(-n * (k + f) // _SPAN_ENTRIES)
    for span in range(n_spans):
        rows = slice(n * span // n_spans, n * (span + 1) // n_spans)
        size = rows.stop - rows.start
        # The span is padded to equal blocks, which one call of matmul takes in turn.
        n_blocks = -(-size // max(_PRODUCT_SIZE // (k * f), _LEAST_PRODUCT_ROWS))
        width = -(-size // n_blocks)
        flat = work.get("features", (f, n_blocks * width), np.float64)
        fill_features(X[rows], flat[:, :size])
        flat[:, size:] = 0
        features = flat.reshape(f, n_blocks, width).transpose(1, 0, 2)
        terms = work.get("terms", (n_blocks, k, width), np.float64)
        single = work.get("single", terms.shape, np.float32)
        np.copyto(single, np.matmul(binary, features, out=terms), casting="same_kind")
        np.copyto(terms, np.exp2(single.clip(-_RANGE, _RANGE, out=single), out=single))

        totals = (np.ones(k) @ terms).ravel()
        logs, factors = np.log(totals[:size]), np.zeros(len(totals))
        is_left[rows] = np.abs(logs) > _SAFE_RANGE * math.log(2)
        used = weights[rows] * ~is_left[rows]
        log_likelihood += float(logs @ used)
        np.divide(used, totals[:size], out=factors[:size])
        if f < k:
            flat *= factors
        else:
            terms *= factors.reshape(n_blocks, 1, width)
        sums += (features @ terms.mT).sum(axis=0)
    _idle.append(work)
    return sums.T, log_likelihood, is_left
