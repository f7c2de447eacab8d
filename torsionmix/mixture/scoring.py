"""The density of a finished mixture, at full accuracy and in chunks of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._threads import map_on_threads
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._validation import as_floats
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import row_blocks
from torsionmix.distribution.many_angles.rough_marginals import RoughMarginals
from torsionmix.distribution.missing.marginal import marginal_exponents
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES, scaled_log_normalizers
from torsionmix.distribution.parameters import checked_precision, is_positive_semidefinite
from torsionmix.distribution.size_limits import check_angle_count
from torsionmix.mixture.data.rows import CHUNK_ROWS
from torsionmix.mixture.e_step import exponentiate
from torsionmix.mixture.row_blocks import LogTerms, row_block
from torsionmix.mixture.sufficient_statistics import blocks

# Given weights may miss a sum of one by this much, as when they were rounded for print.
_WEIGHT_TOLERANCE = 1e-3
# Quadrature points of a rough normaliser. By trial, they reach the error stated for it below.
_ROUGH_POINTS = 1024
# The feature products round a log density by about 1e-16 κ. Fits stay below about 1e8.
_LARGEST_KAPPA = 1e12
# Rows times angles that are sorted at once by their pattern of gaps, which bounds memory.
_SORTED_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Density:
    """Weights, shape (k,), and components.

    A ``rough`` density is much quicker. Its log is good to about 0.002 in complete rows, and to
    some hundredths in others. Past 20 angles it is good to about 2·10⁻⁴ an angle in complete rows,
    and to 0.002 an observed angle in others, though less far out in the tails.

    The components are over twice the angle in the ``symmetric`` columns, whose density thus has the
    period π. Rows are given as they are, and are doubled here.
    """

    weights: FloatArray
    components: Components
    rough: bool = False
    symmetric: tuple[int, ...] = ()

    @classmethod
    def from_parameters(
        cls, weights: ArrayLike, means: ArrayLike, kappas: ArrayLike, lambdas: ArrayLike
    ) -> Self:
        """Check and copy parameters, or raise an InputError that says what is wrong."""
        shares, centers = as_floats("weights", weights).copy(), as_floats("means", means)
        concentrations, couplings = as_floats("kappas", kappas), as_floats("lambdas", lambdas)
        if centers.ndim != 2 or not centers.size or not np.isfinite(centers).all():
            raise InputError(
                "means must be finite, with shape (n_components, n_angles); "
                f"these have shape {centers.shape}"
            )
        k, p = centers.shape
        check_angle_count(p)
        _check_shape("weights", shares, (k,))
        _check_shape("kappas", concentrations, (k, p))
        _check_shape("lambdas", couplings, (k, p, p))
        precisions = [_precision(i, concentrations[i], couplings[i]) for i in range(k)]
        return cls(_checked_weights(shares), Components(wrap(centers), np.array(precisions)))

    @property
    def multipliers(self) -> FloatArray:
        """2 for each symmetric angle and 1 for each other."""
        return multipliers(self.symmetric, self.components.n_angles)

    @property
    def means(self) -> FloatArray:
        """The means (k, p) of the angles themselves. That of a symmetric one is within ±π/2."""
        return self.components.means / self.multipliers

    @property
    def doubled(self) -> "Density":
        """The same mixture as a density of the doubled angles."""
        return replace(self, symmetric=()) if self.symmetric else self

    @property
    def _log_weights(self) -> FloatArray:
        return np.log(np.maximum(self.weights, 1e-300))

    @cached_property
    def _offsets(self) -> FloatArray:
        n_points = _ROUGH_POINTS if self.rough else None
        log_normalizers = scaled_log_normalizers(self.components.precisions, n_points)
        return self._log_weights - log_normalizers

    @cached_property
    def _terms(self) -> LogTerms:
        return LogTerms(self.components, self._offsets, self.components.is_coupled)

    @cached_property
    def _rough_marginals(self) -> RoughMarginals:
        return RoughMarginals.of(self.components)

    def _marginal_terms(self, X: FloatArray) -> FloatArray:
        """Return the log of weight times density (k, n), for rows with missing angles."""
        if self.rough and self._terms.coupled and X.shape[1] > MAX_QUADRATURE_ANGLES:
            return self._rough_marginals.log_densities(X) + self._log_weights[:, None]
        exponents = marginal_exponents(self.components, X, offsets=self._offsets, rough=self.rough)
        return (exponents + self._offsets).T

    def log_density(self, X: FloatArray, n_jobs: int | None = 1) -> FloatArray:
        """Return the log density, shape (n,), of each row's observed angles."""
        return self._fill(np.empty(len(X)), lambda j: exponentiate(j, np.float64)[1], X, n_jobs)

    def log_density_or_nan(self, X: FloatArray, n_jobs: int | None = 1) -> FloatArray:
        """Return the same, but NaN in place of 0 for a row with no angle."""
        scores = self.log_density(X, n_jobs)
        for start in range(0, len(X), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            scores[rows][np.isnan(X[rows]).all(axis=1)] = np.nan
        return scores

    def labels(self, X: FloatArray, n_jobs: int | None = 1) -> IntArray:
        """Return each row's most probable component, shape (n,)."""
        return self._fill(np.empty(len(X), dtype=np.intp), lambda j: j.argmax(axis=0), X, n_jobs)

    def responsibilities(self, X: FloatArray, n_jobs: int | None = 1) -> FloatArray:
        """Return each component's probability given each row, shape (n, k)."""
        return self._fill(np.empty((len(X), len(self.weights))), _softmax, X, n_jobs)

    def label_and_score(self, X: FloatArray, n_jobs: int | None = 1) -> FloatArray:
        """Return each row's label, that label's probability and the log density; shape (n, 3)."""
        return self._fill(np.empty((len(X), 3)), _label_and_score, X, n_jobs)

    def _doubled_rows(self, X: FloatArray) -> FloatArray:
        return wrap(X * self.multipliers) if self.symmetric else X

    def _fill(
        self,
        result: NDArray[Any],
        reduce: Callable[[FloatArray], NDArray[Any]],
        X: FloatArray,
        n_jobs: int | None,
    ) -> NDArray[Any]:
        """Fill ``result`` with ``reduce`` of the log of weight times density, (k, n), by chunks."""
        terms, has_gaps = self._terms, np.empty(len(X), dtype=bool)

        def fill_chunk(start: int) -> None:
            chunk = self._doubled_rows(X[start : start + CHUNK_ROWS])
            out = result[start : start + CHUNK_ROWS]
            incomplete = has_gaps[start : start + CHUNK_ROWS]
            incomplete[:] = np.isnan(chunk).any(axis=1)
            for rows in blocks(len(chunk), len(self.weights)):
                if not incomplete[rows].all():
                    out[rows] = reduce(row_block(chunk[rows], terms.coupled).evaluate(terms))

        def fill_gapped(rows: IntArray) -> None:
            result[rows] = reduce(self._marginal_terms(self._doubled_rows(X[rows].astype(float))))

        list(map_on_threads(fill_chunk, range(0, len(X), CHUNK_ROWS), n_jobs))
        list(map_on_threads(fill_gapped, _by_pattern(X, has_gaps), n_jobs))
        return result


def multipliers(symmetric: Sequence[int], n_angles: int) -> FloatArray:
    """Return 2 for each of the ``symmetric`` columns, and 1 for each other."""
    return np.where(np.isin(np.arange(n_angles), symmetric), 2.0, 1.0)


def _by_pattern(X: FloatArray, has_gaps: BoolArray) -> Iterator[IntArray]:
    """Yield the rows with gaps in chunks of few patterns, as each pattern has a set-up to repay."""
    span = max(_SORTED_VALUES // X.shape[1], CHUNK_ROWS)
    for start in range(0, len(X), span):
        rows = start + np.flatnonzero(has_gaps[start : start + span])
        if rows.size:
            order = np.lexsort(np.packbits(np.isnan(X[rows]), axis=1).T)
            yield from row_blocks(rows[order], CHUNK_ROWS)


def _softmax(joint: FloatArray) -> FloatArray:
    sums = exponentiate(joint, np.float64)[0]
    return (joint / sums).T


def _label_and_score(joint: FloatArray) -> FloatArray:
    labels = joint.argmax(axis=0)
    sums, log_totals = exponentiate(joint, np.float64)
    return np.column_stack([labels, 1 / sums, log_totals])


def _check_shape(name: str, values: FloatArray, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape} to match the means, not {values.shape}")


def _checked_weights(weights: FloatArray) -> FloatArray:
    total = weights.sum()
    if not (weights.min() >= 0 and abs(total - 1) <= _WEIGHT_TOLERANCE):
        raise InputError(
            "weights must be non-negative and sum to 1; "
            f"the least of these is {weights.min():g} and their sum is {total:g}"
        )
    # Weights that were saved come back bit for bit.
    return weights if abs(total - 1) < 1e-12 else weights / total


def _precision(index: int, kappa: FloatArray, lam: FloatArray) -> FloatArray:
    try:
        precision = checked_precision(kappa, lam)
    except ValueError as error:
        raise InputError(f"component {index}: {error}") from None
    if kappa.max() > _LARGEST_KAPPA:
        raise InputError(
            f"component {index}: kappa must be at most {_LARGEST_KAPPA:g} in a mixture, not "
            f"{kappa.max():g}, or rounding would spoil the log densities"
        )
    if lam.any() and not is_positive_semidefinite(precision):
        raise InputError(
            f"component {index} is not unimodal: diag(kappa) - lam must be positive definite, but "
            f"has the eigenvalue {np.linalg.eigvalsh(precision)[0]:.3g}; "
            "pass its parameters through project_unimodal first"
        )
    return precision
