"""Fit a small mixture quickly, from cells of frames that are known to belong together.

An analysis fits hundreds of mixtures, and the wells say where their components lie. So the
estimator's search for a size and a start is left out, and only its EM is run.
"""

from functools import partial

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.e_step import EmParameters, collect_statistics, expect_rows
from torsionmix.mixture.em import EmObjective, Fit
from torsionmix.mixture.m_step import initial_components
from torsionmix.mixture.prior import estimate_prior
from torsionmix.mixture.scoring import Density
from torsionmix.mixture.state import to_density
from torsionmix.mixture.sufficient_statistics import Statistics

# EM stops after so many iterations, or when one gains less than so many nats a frame.
_MOST_ITERATIONS = 8
_LEAST_GAIN = 1e-3
# An iteration with coupled angles costs several of the others, so it must gain more.
_LEAST_COUPLED_GAIN = 3e-3
# For a density, the widest cells are halved until there are so many more. By judgement.
_MOST_SPLITS = 5
# So many frames are enough to let the halves settle, before all of them are fitted.
_ENOUGH_FRAMES = 2000
# The fewest frames, for each angle, of a cell that may be halved.
_LEAST_SPLIT_FRAMES = 25


def fit_cells(X: FloatArray, weights: FloatArray, cells: IntArray) -> Density:
    """A mixture with a component of independent angles for each cell. Cell −1 starts none."""
    return _fit_independent(X, weights, _cell_statistics(X, weights, cells, coupled=False))


def fit_density(X: FloatArray, weights: FloatArray, cells: IntArray) -> tuple[Density, float]:
    """A mixture of coupled angles that follows the cells' shapes too, for complete rows.

    It has a component for each cell, or some more if the Bayesian information criterion of
    Schwarz (1978) prefers that. The rows' mean log density comes with it.
    """
    starts = [_cell_statistics(X, weights, cells, coupled=True)]
    if (finer := _split_widest(X, weights, cells)).max() > cells.max():
        step = max(int(weights.sum()) // _ENOUGH_FRAMES, 1)
        halves = _cell_statistics(X, weights, finer, coupled=False)
        density = _fit_independent(X[::step], step * weights[::step], halves)
        starts.append(collect_statistics(X, density.responsibilities(X) * weights[:, None]))
    fits = [_start(X, weights, statistics) for statistics in starts]
    p = X.shape[1]
    cost = (1 + 2 * p + p * (p - 1) / 2) * np.log(max(weights.sum(), 1)) / 2
    best = max(fits, key=lambda fit: fit.expectation.log_likelihood - cost * len(fit.mixture))
    best = _run_em(X, weights, best, _LEAST_COUPLED_GAIN)
    return to_density(best.mixture), float(best.expectation.log_likelihood / weights.sum())


def _fit_independent(X: FloatArray, weights: FloatArray, statistics: Statistics) -> Density:
    return to_density(_run_em(X, weights, _start(X, weights, statistics), _LEAST_GAIN).mixture)


def _cell_statistics(
    X: FloatArray, weights: FloatArray, cells: IntArray, *, coupled: bool
) -> Statistics:
    members = (np.flatnonzero(cells == cell) for cell in range(cells.max() + 1))
    parts = [
        collect_statistics(_filled(X[rows]), weights[rows, None], coupled=coupled).sums
        for rows in members
    ]
    return Statistics(np.vstack(parts), X.shape[1])


def _start(X: FloatArray, weights: FloatArray, statistics: Statistics) -> Fit:
    prior = estimate_prior(statistics)
    components = initial_components(statistics, prior)
    mixture = EmParameters.from_counts(statistics.counts, components, statistics.coupled)
    return Fit(mixture, expect_rows(mixture, np.float64, X, weights), prior)


def _run_em(X: FloatArray, weights: FloatArray, start: Fit, least_gain: float) -> Fit:
    expect = partial(expect_rows, precision=np.float64, X=X, weights=weights)
    *_, fit = EmObjective(expect, start.prior).steps(start, _MOST_ITERATIONS, least_gain)
    return fit


def _filled(X: FloatArray) -> FloatArray:
    """Put each column's mean in place of its missing angles, which is good enough for a start."""
    is_missing = np.isnan(X)
    if not is_missing.any():
        return X
    return np.where(is_missing, np.angle(np.nansum(np.exp(1j * X), axis=0)), X)


def _split_widest(X: FloatArray, weights: FloatArray, cells: IntArray) -> IntArray:
    """Halve cells across their longest axes, beginning with that of the greatest scatter."""
    cells, cosines, sines = cells.copy(), np.cos(X), np.sin(X)

    def halve(cell: int) -> tuple[float, IntArray]:
        """The scatter along the cell's longest axis, and the rows on one side."""
        rows = np.flatnonzero(cells == cell)
        own = weights[rows]
        if own.sum() < _LEAST_SPLIT_FRAMES * X.shape[1]:
            return 0.0, rows
        offsets = wrap(X[rows] - np.arctan2(own @ sines[rows], own @ cosines[rows]))
        scatters, axes = np.linalg.eigh((own * offsets.T) @ offsets)
        is_beyond = offsets @ axes[:, -1] > 0
        is_parted = own[is_beyond].any() and own[~is_beyond].any()
        return float(scatters[-1]) if is_parted else 0.0, rows[is_beyond]

    halves = [halve(cell) for cell in range(cells.max() + 1)]
    for _ in range(_MOST_SPLITS):
        widest = int(np.argmax([scatter for scatter, _ in halves]))
        scatter, rows = halves[widest]
        if scatter <= 0:
            break
        cells[rows] = len(halves)
        halves[widest] = halve(widest)
        halves.append(halve(len(halves)))
    return cells
