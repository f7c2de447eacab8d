"""A mixture's density over one or two of its angles, with the others integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix._validation import as_floats
from torsionmix.mixture.estimator import VonMisesMixture, state_of
from torsionmix.plot.angle_axes import Turn

# Nodes are placed among these, which lie 0.025° apart: finer than any fitted component.
_FINE_GRID = np.linspace(-np.pi, np.pi, 14_401)
# One batch of a grid's rows holds at most this many angles, most of them NaN. By judgement.
_BATCH_VALUES = 2**23


@dataclass(frozen=True)
class Surface:
    """The log density of two angles, shape (len(y), len(x)), on a grid in radians."""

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

    def __init__(self, mixture: VonMisesMixture, size: int, turn: Turn | None = None) -> None:
        # An error of some percent in the density moves a contour by less than its own width.
        self._density = replace(state_of(mixture).density, rough=True)
        self._spreads = np.radians(mixture.summary().iloc[:, 2::2].to_numpy())
        self._size, self._middle = size, np.radians(turn.low + 180 if turn else 0)
        self._shares: dict[int, FloatArray] = {}

    def curve(self, column: int) -> tuple[FloatArray, FloatArray]:
        """Angles round the circle, and the density at each, per radian."""
        x = self._nodes(column, 3 * self._size)
        return x, np.exp(self._log_density({column: x}))

    def surface(self, first: int, second: int) -> Surface:
        """The joint density of two angles."""
        x, y = self._nodes(first, self._size), self._nodes(second, self._size)
        grid = dict(zip((first, second), np.meshgrid(x, y), strict=True))
        return Surface(x, y, self._log_density(grid).reshape(len(y), len(x)))

    def _log_density(self, observed: dict[int, FloatArray]) -> FloatArray:
        size = next(iter(observed.values())).size
        n_angles, result = self._density.components.n_angles, np.empty(size)
        batch = max(_BATCH_VALUES // n_angles, 1)
        for start in range(0, size, batch):
            rows = slice(start, start + batch)
            X = np.full((len(result[rows]), n_angles), np.nan)
            for column, values in observed.items():
                X[:, column] = wrap(values.ravel()[rows])
            result[rows] = self._density.log_density(X)
        return result

    def _nodes(self, column: int, size: int) -> FloatArray:
        if column not in self._shares:
            weights, spreads = self._density.weights, self._spreads[:, column]
            means = self._density.means[:, column] - self._middle
            if column in self._density.symmetric:
                weights, spreads = np.tile(weights, 2), np.tile(spreads, 2)
                means = np.concatenate([means, means + np.pi])
            self._shares[column] = _node_shares(weights, means, spreads)
        share = self._shares[column]
        return self._middle + np.interp(np.linspace(share[0], share[-1], size), share, _FINE_GRID)


def _node_shares(weights: FloatArray, means: FloatArray, spreads: FloatArray) -> FloatArray:
    """A running count of nodes, which crowd at narrow components that an even grid would miss."""
    cosines, sines, logs = np.cos(_FINE_GRID), np.sin(_FINE_GRID), np.full(len(_FINE_GRID), -100.0)
    for weight, mean, width in zip(weights, means, np.clip(2 * spreads, 1e-3, np.pi), strict=True):
        bump = (cosines * np.cos(mean) + sines * np.sin(mean) - 1) / width**2
        logs = np.maximum(logs, bump + np.log(max(weight, 1e-100) ** 0.25 / width))
    crowding = np.exp(logs)
    return np.cumsum(crowding / crowding.mean() + 1)


def check_masses(levels: float | Sequence[float]) -> list[float]:
    """The probability masses of some contours, from the smallest up."""
    masses = np.unique(as_floats("levels", levels))
    if not ((masses > 0) & (masses < 1)).all():
        raise InputError(
            f"levels must be probability masses between 0 and 1, such as 0.9, not {levels!r}"
        )
    return masses.tolist()


def _widths(nodes: FloatArray) -> FloatArray:
    """The weights of the trapezoid rule."""
    return np.diff(np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]])
