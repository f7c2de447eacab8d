"""A mixture's density over one or two of its angles, with the others integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.mixture.estimator import VonMisesMixture

# The quadrature error, at most 3% of the density, moves a contour by less than its own width.
_QUADRATURE_POINTS = 64
_FINE_GRID = np.linspace(-np.pi, np.pi, 14_401)


@dataclass(frozen=True)
class Surface:
    """The log density of two angles, shape (len(y), len(x)), on a grid from −π to π."""

    x: FloatArray
    y: FloatArray
    log_density: FloatArray

    def heights(self, masses: Sequence[float]) -> FloatArray:
        """The log densities whose contours enclose these probability masses."""
        order = np.argsort(self.log_density, axis=None)[::-1]
        heights = self.log_density.ravel()[order]
        cells = np.exp(heights) * np.outer(_widths(self.y), _widths(self.x)).ravel()[order]
        return np.interp(masses, (np.cumsum(cells) - cells / 2) / cells.sum(), heights)


class Marginals:
    """Evaluates the marginals of one mixture on grids of ``size`` nodes an angle."""

    def __init__(self, mixture: VonMisesMixture, size: int) -> None:
        self._density = replace(mixture._density, n_points=_QUADRATURE_POINTS)
        self._spreads = np.radians(mixture.summary().iloc[:, 2::2].to_numpy())
        self._size = size

    def curve(self, column: int) -> tuple[FloatArray, FloatArray]:
        """Angles from −π to π, and the density at each, per radian."""
        x = self._nodes(column, 3 * self._size)
        return x, np.exp(self._log_density({column: x}))

    def surface(self, first: int, second: int) -> Surface:
        """The joint density of two angles."""
        x, y = self._nodes(first, self._size), self._nodes(second, self._size)
        grid = dict(zip((first, second), np.meshgrid(x, y), strict=True))
        return Surface(x, y, self._log_density(grid).reshape(len(y), len(x)))

    def _log_density(self, observed: dict[int, FloatArray]) -> FloatArray:
        size = next(iter(observed.values())).size
        X = np.full((size, self._density.components.n_angles), np.nan)
        for column, values in observed.items():
            X[:, column] = values.ravel()
        return self._density.log_density(X)

    def _nodes(self, column: int, size: int) -> FloatArray:
        """Nodes that crowd around narrow components, which an even grid would step over."""
        crowding = np.zeros(len(_FINE_GRID))
        means, spreads = self._density.components.means[:, column], self._spreads[:, column]
        for weight, mean, spread in zip(self._density.weights, means, spreads, strict=True):
            width = np.clip(2 * spread, 1e-3, np.pi)
            bump = np.exp((np.cos(_FINE_GRID - mean) - 1) / width**2) / width
            crowding = np.maximum(crowding, weight**0.25 * bump)
        share = np.cumsum(crowding / crowding.mean() + 1)
        return np.interp(np.linspace(share[0], share[-1], size), share, _FINE_GRID)


def check_masses(levels: float | Sequence[float]) -> list[float]:
    """The probability masses of some contours, from the smallest up."""
    masses = np.unique(np.asarray(levels, dtype=float))
    if not ((masses > 0) & (masses < 1)).all():
        raise InputError(
            f"levels must be probability masses between 0 and 1, such as 0.9, not {levels!r}"
        )
    return masses.tolist()


def _widths(nodes: FloatArray) -> FloatArray:
    """The weights of the trapezoid rule."""
    return np.diff(np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]])
