"""Sums of features: all that the M-step needs to know of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.mixture.features import count_features, product_pairs


@dataclass(frozen=True)
class CenteredMoments:
    """Averages of c = cos(θ − μ) and s = sin(θ − μ), and of their products across angles.

    Attributes
    ----------
    c, s : arrays of shape (k, p)
    cc, cs, ss : arrays of shape (k, p, p)
        ``cs[:, i, j]`` is the average of cᵢsⱼ. The diagonals are zero.
    """

    c: FloatArray
    s: FloatArray
    cc: FloatArray
    cs: FloatArray
    ss: FloatArray

    @property
    def scatter(self) -> FloatArray:
        """T̄, with 2(1 − cᵢ) on the diagonal and sᵢsⱼ off it."""
        return self.ss + 2 * np.maximum(1 - self.c, 0)[:, :, None] * np.eye(self.c.shape[1])


@dataclass(frozen=True)
class Statistics:
    """Each component's sum of features, weighted by responsibility. Those of two blocks add.

    Attributes
    ----------
    sums : array of shape (k, f)
    n_angles : int
    """

    sums: FloatArray
    n_angles: int

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(self.sums + other.sums, self.n_angles)

    def __getitem__(self, index: slice | IntArray | BoolArray) -> "Statistics":
        return Statistics(self.sums[index], self.n_angles)

    @property
    def counts(self) -> FloatArray:
        return self.sums[:, 0]

    @property
    def coupled(self) -> bool:
        """Whether the products across angles were summed. Without them Λ is held at zero."""
        return self.sums.shape[1] > count_features(self.n_angles, coupled=False)

    @property
    def circular_means(self) -> FloatArray:
        linear = self.sums[:, 1 : 1 + 2 * self.n_angles]
        return np.arctan2(linear[:, 1::2], linear[:, 0::2])

    @cached_property
    def _averages(self) -> tuple[FloatArray, FloatArray]:
        """The averages of u, shape (k, 2p, 1), and of uuᵀ across angles, shape (k, 2p, 2p)."""
        width = 2 * self.n_angles
        averages = self.sums / np.maximum(self.counts, 1e-300)[:, None]
        products = np.zeros((len(averages), width, width))
        if self.coupled:
            first, second = product_pairs(self.n_angles)
            products[:, first, second] = products[:, second, first] = averages[:, 1 + width :]
        return averages[:, 1 : 1 + width, None], products

    def about(self, means: FloatArray) -> CenteredMoments:
        """Turn the sums into moments about ``means``, shape (k, p)."""
        linear, products = self._averages
        p = self.n_angles
        turn = rotations(means)
        first = (turn @ linear)[:, :, 0]
        second = turn @ products @ turn.mT
        ss = second[:, p:, p:]
        return CenteredMoments(
            first[:, :p], first[:, p:], second[:, :p, :p], second[:, :p, p:], (ss + ss.mT) / 2
        )


def rotations(means: FloatArray) -> FloatArray:
    """Return the matrices, shape (k, 2p, 2p), that take u to (c₁, …, cₚ, s₁, …, sₚ)."""
    k, p = means.shape
    angle = np.arange(p)
    turn = np.zeros((k, 2 * p, 2 * p))
    turn[:, angle, 2 * angle] = turn[:, p + angle, 2 * angle + 1] = np.cos(means)
    turn[:, angle, 2 * angle + 1] = sines = np.sin(means)
    turn[:, p + angle, 2 * angle] = -sines
    return turn
