"""The states of one region: its mixture's basins, lumped by their kinetics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, logsumexp

from torsionmix._types import FloatArray, IntArray
from torsionmix.analysis import lumping
from torsionmix.analysis.cell_mixtures import fit_cells
from torsionmix.analysis.frames import Frames
from torsionmix.analysis.wells import combinations
from torsionmix.mixture.basins.grouping import find_basins
from torsionmix.mixture.basins.occupancy import core_thresholds
from torsionmix.mixture.basins.populations import assign
from torsionmix.mixture.scoring import Density

# The most combinations of wells that start a component each, besides those that a rare well needs.
_MOST_CELLS = 48
# Fewer frames than this show no kinetics, and are more often models than a simulation.
_LEAST_FRAMES_TO_LUMP = 200
# A mode is in doubt if, in some angle, a smaller share of its frames than this lies so near it.
_LEAST_NEAR_SHARE = 0.3
_NEAR = np.radians(30)
# The densest frame is then sought among so many, with a kernel of this concentration (15°).
_MOST_CANDIDATES = 500
_KERNEL_KAPPA = 15.0


@dataclass(frozen=True)
class RegionBasins:
    """A region's mixture, with those of its basins to which frames belong."""

    columns: IntArray
    density: Density
    of_component: IntArray
    modes: FloatArray
    labels: IntArray
    slowest: float


@dataclass(frozen=True)
class Region:
    """A region's states. The most telling column is first, while modes keep the frames' order."""

    columns: IntArray
    labels: IntArray
    modes: FloatArray
    typical_rows: IntArray
    entropy: float
    relaxation: float
    timescale: float
    score: float


def fit_basins(frames: Frames, wells: IntArray, barrier: float, columns: IntArray) -> RegionBasins:
    """Fit the region of these columns, starting from the wells (n, p) of all the angles."""
    X = np.ascontiguousarray(frames.X[:, columns])
    cells = combinations(wells[:, columns], frames.weights, _MOST_CELLS)
    density = fit_cells(X, frames.weights, cells)
    basins = find_basins(density, barrier)
    rows = np.flatnonzero(~np.isnan(X).all(axis=1))
    taken, own = np.unique(
        assign(density, basins.of_component, X[rows]).labels, return_inverse=True
    )
    labels = np.full(len(X), -1, dtype=np.int16)
    labels[rows] = own
    # The components of a basin that no frame takes go with the likeliest other at their means.
    at_means = density.responsibilities(density.components.means)
    shares = at_means @ (basins.of_component[:, None] == taken)
    is_taken = np.isin(basins.of_component, taken)
    groups = np.where(is_taken, np.searchsorted(taken, basins.of_component), shares.argmax(axis=1))
    slowest = lumping.slowest_timescale(labels, frames.runs)
    return RegionBasins(columns, density, groups, basins.modes[taken], labels, slowest)


def shows_kinetics(fitted: Sequence[RegionBasins], n_frames: int) -> bool:
    """Whether the frames are many enough, and correlated enough in time, to lump anything."""
    slowest = max(basins.slowest for basins in fitted)
    return n_frames >= _LEAST_FRAMES_TO_LUMP and slowest > lumping.SHORTEST_TIMESCALE


def lump_basins(frames: Frames, timescale: float | None, basins: RegionBasins) -> Region:
    """Make states of the basins, at the region's default time scale if none is given."""
    if timescale is None:
        timescale = lumping.default_timescale(basins.slowest)
    density, rows = basins.density, np.flatnonzero(basins.labels >= 0)
    X, own = frames.X[np.ix_(rows, basins.columns)], basins.labels[rows]
    weights, runs = frames.weights[rows], frames.runs[rows]
    state_of_basin = lumping.lump(basins.labels, frames.runs, timescale)
    groups = state_of_basin[basins.of_component]
    states, probabilities = assign(density, groups, X)
    is_kinetic = len(frames.X) >= _LEAST_FRAMES_TO_LUMP
    if is_kinetic and basins.slowest > lumping.SHORTEST_TIMESCALE:
        cores = core_thresholds(assign(density, groups, basins.modes).probabilities)
        is_core = (probabilities >= cores[own]) & (states == state_of_basin[own])
        states = lumping.without_flicker(states, is_core, runs)

    masses = np.bincount(states, weights, groups.max() + 1)
    present = np.unique(states)
    order = present[np.argsort(-masses[present], kind="stable")]
    labels = np.full(len(frames.X), -1, dtype=np.int16)
    log_densities = density.log_density(X)
    modes, typical_rows = [], []
    for number, state in enumerate(order):
        members = np.flatnonzero(states == state)
        labels[rows[members]] = number
        main = np.bincount(own[members], weights[members] + 1e-300).argmax()
        members = members[own[members] == main]
        mode, typical = _mode_and_frame(X[members], log_densities[members], basins.modes[main])
        modes.append(mode)
        typical_rows.append(rows[members[typical]])
    entropy = float(entr(masses / masses.sum()).sum())
    relaxation = lumping.slowest_timescale(labels, frames.runs)
    # A process that is slower than a run cannot be told from one that is slower still.
    score = entropy * (1 + min(relaxation, np.bincount(frames.runs).max()))
    return Region(
        _by_telling(basins.columns, X, labels[rows], weights),
        labels,
        np.array(modes),
        np.array(typical_rows),
        entropy,
        relaxation,
        timescale,
        float(score),
    )


def _mode_and_frame(
    X: FloatArray, log_densities: FloatArray, mode: FloatArray
) -> tuple[FloatArray, int]:
    """A basin's mode and its frame of highest density.

    A broad component over scattered frames may have its mode where few of them lie. The frame
    with the most others around it then stands for both. That does no harm, so the check is quicker
    to doubt a mode than that of `mixture.diagnostics`, which must be sure before it warns.
    """
    is_observed = ~np.isnan(X)
    n_near = (np.cos(X - mode) > np.cos(_NEAR)).sum(axis=0)
    if (n_near >= _LEAST_NEAR_SHARE * is_observed.sum(axis=0)).all():
        # Densities over different numbers of angles do not compare, so the fuller frame wins.
        return mode, int(np.lexsort((log_densities, is_observed.sum(axis=1)))[-1])
    step = -(-len(X) // _MOST_CANDIDATES)
    points = np.nan_to_num(np.exp(1j * X[::step]))
    closeness = (points @ points.conj().T).real
    best = step * int(logsumexp(_KERNEL_KAPPA * closeness, axis=1).argmax())
    return np.where(is_observed[best], X[best], mode), best


def _by_telling(
    columns: IntArray, X: FloatArray, labels: IntArray, weights: FloatArray
) -> IntArray:
    """The columns, ordered by the share of their scatter that lies between the states."""
    points = np.nan_to_num(np.exp(1j * X))
    points -= np.average(points, 0, weights)
    sums = np.zeros((labels.max() + 1, X.shape[1]), dtype=complex)
    np.add.at(sums, labels, weights[:, None] * points)
    between = (1 / np.maximum(np.bincount(labels, weights), 1e-300)) @ np.abs(sums) ** 2
    return columns[np.argsort(-between / (weights @ np.abs(points) ** 2), kind="stable")]
