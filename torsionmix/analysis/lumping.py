"""Lump the basins that exchange quickly into states, and rid the labels of flicker.

The basins' transitions at a lag give a reversible Markov matrix. Each of its processes that is
slower than the time scale makes one more state, and the inner simplex of PCCA+ (Deuflhard and
Weber 2005, Linear Algebra Appl. 398, 161) assigns the basins to them.
"""

import numpy as np
from scipy.linalg import qr

from torsionmix._types import BoolArray, FloatArray, IntArray

#: The default time scale of a region is this share of its slowest process, within these frames.
SHARE_OF_SLOWEST = 0.25
SHORTEST_TIMESCALE = 2.0
LONGEST_TIMESCALE = 20.0
# The lags at which the slowest process is measured. Longer ones see through more flicker.
_LAGS = (1, 2, 5, 10)


def count_transitions(labels: IntArray, runs: IntArray, size: int, lag: int = 1) -> FloatArray:
    """How often (size, size) a label is followed by another, ``lag`` frames later in its run."""
    before, after = labels[:-lag].astype(np.intp), labels[lag:]
    is_pair = (runs[:-lag] == runs[lag:]) & (before >= 0) & (after >= 0)
    counts = np.bincount((before * size + after)[is_pair], minlength=size * size)
    return counts.reshape(size, size).astype(float)


def slowest_timescale(labels: IntArray, runs: IntArray) -> float:
    """The relaxation time of the slowest process, in frames; infinite if labels never exchange."""
    slowest = 0.0
    for lag in _LAGS:
        # At a lag that is long beside the process, little but noise is left of it.
        if lag > 1 and (slowest < lag or lag > _longest_lag(runs)):
            break
        values = _spectrum(labels, runs, lag)[0]
        if len(values) < 2 or values[1] <= 0:
            break
        slowest = -lag / np.log(values[1]) if values[1] < 1 - 1e-12 else np.inf
    return float(slowest)


def default_timescale(slowest: float) -> float:
    """The time scale for a region whose slowest process takes this many frames."""
    return float(np.clip(SHARE_OF_SLOWEST * slowest, SHORTEST_TIMESCALE, LONGEST_TIMESCALE))


def lump(labels: IntArray, runs: IntArray, timescale: float) -> IntArray:
    """The state of each basin, given the basin (n,) of each frame. Every basin must have one."""
    if not timescale:
        return np.arange(labels.max() + 1)
    lag = int(np.clip(timescale / 2, 1, _longest_lag(runs)))
    values, vectors = _spectrum(labels, runs, lag)
    slow = vectors[:, : max(np.count_nonzero(values > np.exp(-lag / timescale)), 1)]
    # Pivoting picks the basins that lie farthest apart, which are the corners of the simplex.
    corners = qr(slow.T, mode="r", pivoting=True)[1][: slow.shape[1]]
    return np.asarray(np.linalg.solve(slow[corners].T, slow.T).argmax(axis=0))


def _longest_lag(runs: IntArray) -> int:
    return max(int(np.bincount(runs).max()) // 4, 1)


def _spectrum(labels: IntArray, runs: IntArray, lag: int) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues, largest first, and right eigenvectors of the symmetrised Markov matrix."""
    size = int(labels.max()) + 1
    counts = count_transitions(labels, runs, size, lag)
    counts += counts.T
    # A basin that no pair of frames touches is given a trace of exchange with all the others.
    counts += 1e-12 * np.outer(counts.sum(axis=1) == 0, np.ones(size))
    counts = (counts + counts.T) / 2
    roots = np.sqrt(counts.sum(axis=1))
    values, vectors = np.linalg.eigh(counts / np.outer(roots, roots))
    return values[::-1], (vectors / roots[:, None])[:, ::-1]


def without_flicker(labels: IntArray, is_core: BoolArray, runs: IntArray) -> IntArray:
    """Let the state change only on the way from the core of one state to that of another.

    The frames on that way are cut in two, so that the first state keeps as many as it had.
    """
    rows = np.flatnonzero(labels >= 0)
    own, runs, is_core = labels[rows], runs[rows], is_core[rows]
    positions = np.arange(len(rows))
    last = np.maximum.accumulate(np.where(is_core, positions, 0))
    following = np.minimum.accumulate(np.where(is_core, positions, len(rows) - 1)[::-1])[::-1]
    has_last = is_core[last] & (runs[last] == runs)
    has_following = is_core[following] & (runs[following] == runs)
    is_between = has_last & has_following
    n_staying = np.bincount(last, is_between & (own == own[last]), len(rows))
    takes_last = has_last & (~has_following | (positions - last < n_staying[last]))
    # A run that reaches no core is given its commonest state.
    commonest = np.zeros((runs.max() + 1, own.max() + 1))
    np.add.at(commonest, (runs, own), 1)
    others = np.where(has_following, own[following], commonest.argmax(axis=1)[runs])
    result = labels.copy()
    result[rows] = np.where(takes_last, own[last], others)
    return result
