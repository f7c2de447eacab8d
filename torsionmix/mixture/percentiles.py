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
from torsionmix.mixture.sampling import draw_mixture
from torsionmix.mixture.scoring import Density

_DRAWS = 120_000
# Rows with missing angles are compared with fewer draws, since each needs its own integrals.
_MARGINAL_DRAWS = 30_000
_MARGINAL_POINTS = 32
_WIDENING = np.array([1.0, 2.5, 6.0])
_SHARES = np.array([0.5, 0.25, 0.25])


class Percentiles:
    """Tables from log density to percentile, made on demand for each set of observed angles."""

    def __init__(self, density: Density) -> None:
        self._density = density
        self._tables: dict[bytes, tuple[FloatArray, FloatArray]] = {}

    def of(self, X: FloatArray, n_jobs: int | None) -> FloatArray:
        """Return each row's percentile, shape (n,); NaN for a row with no angle."""
        scores = self._density.log_density(X, n_jobs)
        missing = np.isnan(X)
        result = np.full(len(X), np.nan)
        pending = np.flatnonzero(~missing.all(axis=1))
        while len(pending):
            pattern = missing[pending[0]]
            alike = (missing[pending] == pattern).all(axis=1)
            if pattern.tobytes() not in self._tables:
                self._tables[pattern.tobytes()] = self._table(pattern, n_jobs)
            levels, percentiles = self._tables[pattern.tobytes()]
            result[pending[alike]] = np.interp(scores[pending[alike]], levels, percentiles, 0, 100)
            pending = pending[~alike]
        return result

    @cached_property
    def _reference(self) -> tuple[FloatArray, FloatArray]:
        """Draws, and the ratio of the model's density to their own."""
        components = self._density.components
        widened = Components(
            np.concatenate([components.means] * len(_WIDENING)),
            np.concatenate([components.precisions / factor for factor in _WIDENING]),
        )
        weights = np.outer(_SHARES, self._density.weights).ravel()
        draws = draw_mixture(weights, widened, _DRAWS, np.random.default_rng(0))[0]
        proposal = Density(weights, widened, n_points=1024)
        return draws, np.exp(self._density.log_density(draws) - proposal.log_density(draws))

    def _table(self, missing: BoolArray, n_jobs: int | None) -> tuple[FloatArray, FloatArray]:
        draws, ratios = self._reference
        density = self._density
        if missing.any():
            draws = np.where(missing, np.nan, draws[:_MARGINAL_DRAWS])
            density = replace(density, n_points=_MARGINAL_POINTS)
        levels = density.log_density(draws, n_jobs)
        order = np.argsort(levels)
        masses = 100 * ratios[order] / ratios[order].sum()
        return levels[order], np.cumsum(masses) - masses / 2
