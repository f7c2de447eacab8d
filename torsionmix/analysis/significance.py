"""Whether two sets of frames differ by more than their own scatter.

The means of a few functions of the angles are compared by Welch's t-test on blocks of consecutive
frames. A mean's variance is the larger of that between blocks, raised for the correlation from
one block to the next, and that between runs. Where the scatter comes from a few blocks, as it does
from a rare transition, it is given as few degrees of freedom (Satterthwaite 1946).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from torsionmix._types import FloatArray, IntArray
from torsionmix.analysis.wells import combinations, label_wells
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER
from torsionmix.mixture.basins.occupancy import block_starts

#: A residue differs below this p-value. `scripts/benchmark states` measures the false flags.
SIGNIFICANCE = 0.02
# The blocks on each side, unless there are more runs.
_N_BLOCKS = 20
# The heaviest cells, whose populations are compared.
_MOST_TESTED_CELLS = 6
# A correlation between blocks is taken to be at most this, as they then count as one anyway.
_MOST_CORRELATION = 0.9


class Side(NamedTuple):
    """One residue in one ensemble: its angles (n, p), and each frame's weight and run."""

    X: FloatArray
    weights: FloatArray
    runs: IntArray


class _Means(NamedTuple):
    values: FloatArray
    variances: FloatArray
    freedom: FloatArray


def p_value(a: Side, b: Side) -> float:
    """The chance of such a difference by scatter alone."""
    X, weights = np.vstack([a.X, b.X]), np.r_[a.weights, b.weights]
    features = _features(X, combinations(label_wells(X, weights, DEFAULT_BARRIER), weights))
    first, second = _means(features[: len(a.X)], a), _means(features[len(a.X) :], b)
    differences = np.abs(first.values - second.values)
    variances = first.variances + second.variances + 1e-24
    shares = first.variances / variances, second.variances / variances
    freedom = 1 / (shares[0] ** 2 / first.freedom + shares[1] ** 2 / second.freedom + 1e-6)
    by_blocks = 2 * stdtr(freedom, -differences / np.sqrt(variances))
    # No scatter is seen where neither side switches, but even independent frames would have some.
    pooled = np.average((features - np.average(features, 0, weights)) ** 2, 0, weights)
    errors = np.sqrt(pooled * (1 / a.weights.sum() + 1 / b.weights.sum()) + 1e-24)
    by_frames = 2 * ndtr(-differences / errors)
    return float(min(np.maximum(by_blocks, by_frames).min() * features.shape[1], 1))


def _features(X: FloatArray, cells: IntArray) -> FloatArray:
    """What shows a change of the wells' populations, and of position, width and coupling in them.

    The latter are measured from each cell's own means, so that a slow switch does not show there.
    """
    shapes = np.empty((len(X), 3 * X.shape[1] - 1))
    for cell in np.unique(cells):
        rows = np.flatnonzero(cells == cell)
        offsets = X[rows] - np.angle(np.exp(1j * X[rows]).sum(axis=0))
        sines = np.sin(offsets)
        values = np.hstack([sines, np.cos(offsets), sines[:, 1:] * sines[:, :-1]])
        shapes[rows] = values - values.mean(axis=0)
    # Of two cells, one says all.
    tested = np.arange(int(cells.max() < 2), min(cells.max() + 1, _MOST_TESTED_CELLS))
    return np.hstack([shapes, cells[:, None] == tested])


def _means(features: FloatArray, side: Side) -> _Means:
    shares = side.weights / side.weights.sum()
    means = shares @ features
    deviations = shares[:, None] * (features - means)
    starts = block_starts(side.runs, _N_BLOCKS)
    blocks = np.add.reduceat(deviations, starts)
    runs = np.add.reduceat(deviations, block_starts(side.runs, 1))
    n_blocks, squares = len(blocks), (blocks**2).sum(axis=0) + 1e-100

    is_in_one_run = np.diff(side.runs[starts]) == 0
    correlations = (blocks[1:] * blocks[:-1])[is_in_one_run].sum(axis=0) / squares
    # Kendall's (1954) correction: so short a series makes the correlation look too small.
    correlations += is_in_one_run.mean() * (1 + 3 * correlations) / n_blocks
    correlations = np.clip(correlations, 0, _MOST_CORRELATION)
    inflation = (1 + correlations) / (1 - correlations)
    variances = inflation * squares * n_blocks / (n_blocks - 1)
    if len(runs) > 1:
        variances = np.maximum(variances, (runs**2).sum(axis=0) * len(runs) / (len(runs) - 1))

    unevenness = np.maximum(((blocks**2 / squares) ** 2).sum(axis=0) - 1 / n_blocks, 1e-12)
    freedom = np.minimum(2 / unevenness, n_blocks - 1) / inflation
    return _Means(means, variances, np.maximum(freedom, 1))
