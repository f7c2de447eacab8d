"""The model's probability mass at lower density than a row's, by importance sampling.

Half of the reference draws come from the mixture and half from widened copies of it, so that the
far tail, where outliers are judged, is resolved well. The draws are fixed: a row's percentile
depends on the model alone.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import missing_patterns
from torsionmix.distribution.many_angles.draws import weighted_draws
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES
from torsionmix.mixture.sampling import draw_mixture
from torsionmix.mixture.scoring import Density

# These were chosen by trial, for percentiles within about 0.3 and a tail resolved to 10⁻⁴.
# The reference draws.
_DRAWS = 120_000
# Rows with missing angles are compared with fewer draws, since each needs its own integrals.
# One in 4 is taken, or with many components as few as one in 12.
_STRIDES = (4, 12)
# Between those, the stride is the number of components over this.
_COMPONENTS_PER_STRIDE = 10
# The factors by which the copies' variances are widened, and the copies' shares of the draws.
_WIDENING = np.array([1.0, 2.5, 6.0])
_SHARES = np.array([0.5, 0.25, 0.25])
# Many angles get at most so many draws, which leaves errors of about 1.
_MANY_ANGLE_DRAWS = 40_000
# The most angles in all those draws.
_DRAWN_ANGLES = 8_000_000
# About so many of the draws make a table for missing angles.
_MANY_ANGLE_TABLE = 2000
# Their copies are widened so as to lower the log density by so many of its standard deviations.
_WIDENING_DEVIATIONS = np.array([0.0, 2.0, 4.5])
# The most tables that are remembered.
_MAX_TABLES = 512


class Percentiles:
    """Tables from log density to percentile, made on demand for each set of observed angles."""

    def __init__(self, density: Density) -> None:
        self._density, self._multipliers = density.doubled, density.multipliers
        self._tables: dict[bytes, tuple[FloatArray, FloatArray]] = {}

    def of(self, X: FloatArray, scores: FloatArray, n_jobs: int | None) -> FloatArray:
        """Return the percentiles (n,) of rows with these log densities; NaN with no angle."""
        result = np.full(len(X), np.nan)
        for pattern, rows in missing_patterns(X):
            if pattern.all():
                continue
            if (table := self._tables.get(pattern.tobytes())) is None:
                table = self._table(pattern, n_jobs)
                if len(self._tables) < _MAX_TABLES:
                    self._tables[pattern.tobytes()] = table
            # With many angles, the errors of a rough density would add up to a shift in rank.
            is_rough = self._has_many_angles and pattern.any()
            own = scores[rows]
            if is_rough:
                own = self._rough.log_density(X[rows] * self._multipliers, n_jobs)
            result[rows] = np.interp(own, *table, 0, 100)
        return result

    @property
    def _has_many_angles(self) -> bool:
        return self._density.components.n_angles > MAX_QUADRATURE_ANGLES

    @cached_property
    def _rough(self) -> Density:
        return replace(self._density, rough=True)

    @cached_property
    def _reference(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Draws, their rising log densities, and the ratio of the model's density to their own."""
        components, p = self._density.components, self._density.components.n_angles
        factors = 1 + _WIDENING_DEVIATIONS * np.sqrt(2 / p) if self._has_many_angles else _WIDENING
        weights, rng = np.outer(_SHARES, self._density.weights).ravel(), np.random.default_rng(0)
        widened = Components(
            np.concatenate([components.means] * len(factors)),
            np.concatenate([components.precisions / factor for factor in factors]),
        )
        if self._has_many_angles:
            counts = rng.multinomial(
                min(_MANY_ANGLE_DRAWS, _DRAWN_ANGLES // p), weights / weights.sum()
            )
            draws, ratios = weighted_draws(widened, counts, rng)
        else:
            draws, ratios = draw_mixture(weights, widened, _DRAWS, rng)[0], np.ones(_DRAWS)
        levels = self._density.log_density(draws)
        ratios *= np.exp(levels - Density(weights, widened, rough=True).log_density(draws))
        order = np.argsort(levels)
        return draws[order], levels[order], ratios[order]

    def _table(self, missing: BoolArray, n_jobs: int | None) -> tuple[FloatArray, FloatArray]:
        draws, levels, ratios = self._reference
        if missing.any():
            # Even steps through the sorted draws stand for them all better than a random choice.
            stride = np.clip(len(self._density.weights) // _COMPONENTS_PER_STRIDE, *_STRIDES)
            stride = len(draws) // _MANY_ANGLE_TABLE if self._has_many_angles else stride
            draws, ratios = draws[stride // 2 :: stride], ratios[stride // 2 :: stride]
            levels = self._rough.log_density(np.where(missing, np.nan, draws), n_jobs)
        order = np.argsort(levels)
        masses = 100 * ratios[order] / ratios[order].sum()
        return levels[order], np.cumsum(masses) - masses / 2
