"""Find the states of wide rows by cutting them, again and again, where a histogram has a gap.

Among hundreds of angles the likelihood is a poor guide to states. A new component pays for the
noise of every angle, which can outweigh the one or two that switch, and a coupled component can
stretch over two states. A gap in one angle shows however many others there are. States that differ
a little in many angles show along a principal component, as in D. Boley (1998), Principal direction
divisive partitioning, Data Mining and Knowledge Discovery 2, 325–344.

Nothing here is random, so every seed finds the same states in the same rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy
from sklearn.utils.extmath import randomized_svd

from torsionmix._types import BoolArray, FloatArray, IntArray

# These were chosen by judgement, and `scripts/benchmark whole_protein` checks them.
# The bins of a histogram: 6° each for an angle.
_BINS = 60
# The widths in bins of a peak and of a gap, which are tried in these pairs.
_WIDTHS = ((2, 2), (2, 4), (2, 8), (4, 4), (4, 8), (4, 16), (8, 8), (8, 16))
# A gap lies at least so many nats below the peaks on both sides of it.
_LEAST_DEPTH = 2.0
# Its counts are so many nats likelier with a gap than with a level histogram.
_LEAST_EVIDENCE = 4.0
# One normal distribution on each side gains so many nats over one for all the rows.
_LEAST_GAIN = 20.0
# A state has at least so many distinct rows,
_LEAST_ROWS = 5
# and this share of all the weight.
_LEAST_SHARE = 0.005
# The principal components that are looked along.
_DIRECTIONS = 3
# They are taken of all the angles, and of so many that are the least normal.
_UNUSUAL_ANGLES = 8
# An angle switches at a cut if its means on the two sides are this far apart, as a chord: 45°.
_LEAST_SWITCH = 0.75


@dataclass(frozen=True)
class Separation:
    """The states that gaps part.

    Attributes
    ----------
    labels : array of shape (n,) or None
        Each row's state, the heaviest first. None if there are more states than were allowed.
    angles : list of int
        The angles that differ most across the cuts, in the order of the cuts.
    switching : list of int
        Those angles, and all others that differ widely across a cut.
    """

    labels: IntArray | None
    angles: list[int]
    switching: list[int]

    @property
    def n_states(self) -> int:
        """The number of states, or 0 if there are too many."""
        return 0 if self.labels is None else int(self.labels.max()) + 1


def separate(X: FloatArray, weights: FloatArray, most_states: int) -> Separation:
    """Cut complete rows (n, p) into states, until none has a gap or there are too many."""
    least_weight, points = _LEAST_SHARE * weights.sum(), np.exp(1j * X).astype(np.complex64)

    def cut(rows: IntArray) -> BoolArray | None:
        return _find_gap(points[rows], weights[rows], least_weight)

    pending, states, angles = [np.arange(len(X))], [], []
    switching: set[int] = set()
    while pending:
        rows = pending.pop(0)
        if (side := cut(rows)) is None:
            states.append(rows)
            continue
        pending += [rows[side], rows[~side]]
        difference = points[rows[side]].mean(axis=0) - points[rows[~side]].mean(axis=0)
        angles.append(int(np.abs(difference).argmax()))
        switching.update([angles[-1], *np.flatnonzero(np.abs(difference) > _LEAST_SWITCH).tolist()])
        # Some of the pieces may yet be joined.
        if len(states) + len(pending) > 2 * most_states:
            return Separation(None, list(dict.fromkeys(angles)), sorted(switching))

    # A cut can shave the tail off a third state. The shaving has no gap to the state nearest it.
    states.sort(key=len, reverse=True)
    centers = np.array([points[rows].mean(axis=0) for rows in states])
    for index in reversed(range(1, len(states))):
        nearest = int(np.linalg.norm(centers[:index] - centers[index], axis=1).argmin())
        if cut(union := np.concatenate([states[nearest], states[index]])) is None:
            states[nearest] = union
            del states[index]
    labels = np.empty(len(X), dtype=np.intp)
    for label, rows in enumerate(sorted(states, key=lambda rows: -weights[rows].sum())):
        labels[rows] = label
    kept = labels if len(states) <= most_states else None
    return Separation(kept, list(dict.fromkeys(angles)), sorted(switching))


def _find_gap(points: np.ndarray, weights: FloatArray, least_weight: float) -> BoolArray | None:
    """Say which rows, given as exp(iθ), lie beyond the clearest gap; None if there is no gap."""
    if len(points) < 2 * _LEAST_ROWS or weights.sum() < 2 * least_weight:
        return None
    offsets = np.angle(points * points.sum(axis=0).conj())
    presences: list[FloatArray | None] = [None]
    if np.ptp(weights) > 0:
        # A biased run fills its gaps with light rows. So the rows are also counted by weight, but
        # none more than once, as one heavy row is no evidence of a peak.
        presences.append(np.minimum(weights / np.average(weights, weights=weights), 1))
    for presence in presences:
        side = _clearest_gap(_angle_bins(offsets, presence), presence, weights, least_weight)
        if side is not None:
            return side
    bins = _principal_bins(np.sin(offsets))
    for presence in presences:
        if (side := _clearest_gap(bins, presence, weights, least_weight)) is not None:
            return side
    return None


def _angle_bins(offsets: FloatArray, presence: FloatArray | None) -> IntArray:
    """Bin each angle along its circle, starting from where that is emptiest."""
    bins = np.floor(offsets * (_BINS / (2 * np.pi))).astype(np.int32) % _BINS
    apart = np.arange(_BINS)[:, None] - np.arange(_BINS)
    closeness = np.exp(50 * (np.cos(apart * (2 * np.pi / _BINS)) - 1))  # a kernel of about 8°
    emptiest = (_histograms(bins, presence) @ closeness).argmin(axis=1)
    return (bins - emptiest.astype(np.int32)) % _BINS


def _principal_bins(sines: FloatArray) -> IntArray:
    """Bin the rows along their leading principal components."""
    scores = sines - sines.mean(axis=0)
    scores /= np.maximum(scores.std(axis=0), 1e-6)
    squares = scores * scores
    skewness, kurtosis = (squares * scores).mean(axis=0), (squares * squares).mean(axis=0) - 3
    # A rare state is lost among all the angles. Jarque and Bera's statistic picks out its own.
    unusual = np.argsort(skewness**2 + kurtosis**2 / 4)[-_UNUSUAL_ANGLES:]
    directions = np.hstack(
        [
            randomized_svd(own, _DIRECTIONS, random_state=0)[0]
            for own in (scores, scores[:, unusual])
        ]
    )
    spans = np.maximum(np.ptp(directions, axis=0), 1e-6)
    bins = ((directions - directions.min(axis=0)) * (_BINS / spans)).astype(np.int32)
    return np.minimum(bins, _BINS - 1)


def _histograms(bins: IntArray, weights: FloatArray | None = None) -> FloatArray:
    """Count each column of ``bins`` (n, c); shape (c, bins)."""
    n_columns = bins.shape[1]
    cells = (bins + _BINS * np.arange(n_columns)).ravel()
    each = None if weights is None else weights.repeat(n_columns)
    return np.bincount(cells, each, _BINS * n_columns).reshape(n_columns, _BINS).astype(float)


def _clearest_gap(
    bins: IntArray, presence: FloatArray | None, weights: FloatArray, least_weight: float
) -> BoolArray | None:
    """Cut at the clearest gap, with each row counted as its ``presence``, or else once."""
    counts = _histograms(bins, presence)
    is_allowed = (
        (np.minimum(*_sides(counts)) >= _LEAST_ROWS)
        & (np.minimum(*_sides(_histograms(bins, weights))) >= least_weight)
        & (_normal_gains(counts) >= _LEAST_GAIN)
    )
    evidence = np.where(is_allowed, _gap_evidence(counts), 0)
    column, edge = np.unravel_index(evidence.argmax(), evidence.shape)
    return bins[:, column] >= edge if evidence[column, edge] >= _LEAST_EVIDENCE else None


def _sides(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The sums (c, bins + 1) before and after each edge of the bins."""
    before = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    return before, before[:, -1:] - before


def _normal_gains(counts: FloatArray) -> FloatArray:
    """What the log-likelihood gains at each edge, if each side gets its own normal distribution."""
    centers = np.arange(_BINS)

    def log_likelihood(n: FloatArray, sums: FloatArray, squares: FloatArray) -> FloatArray:
        some = np.maximum(n, 1)
        variances = squares / some - (sums / some) ** 2 + 1 / 12  # the last is that within a bin
        return xlogy(n, n) - n * np.log(variances) / 2

    moments = [_sides(counts * centers**power) for power in range(3)]
    before, after = (log_likelihood(*side) for side in zip(*moments, strict=True))
    return before + after - before[:, -1:]


def _gap_evidence(counts: FloatArray) -> FloatArray:
    """The log-likelihood ratio of a deep gap about each edge, against the lower of its peaks."""
    totals, edges = _sides(counts)[0], np.arange(_BINS + 1)

    def at(values: FloatArray, shift: int) -> FloatArray:
        return values[:, np.clip(edges + shift, 0, _BINS)]

    best = np.zeros(totals.shape)
    for peak_width, gap_width in _WIDTHS:
        highest_before = np.maximum.accumulate(totals - at(totals, -peak_width), axis=1)
        highest_after = np.maximum.accumulate((at(totals, peak_width) - totals)[:, ::-1], axis=1)
        half = gap_width // 2
        peak = np.minimum(at(highest_before, -half), at(highest_after[:, ::-1], half))
        gap = at(totals, half) - at(totals, -half)
        level = np.maximum(peak + gap, 1) / (peak_width + gap_width)
        evidence = xlogy(peak, peak / peak_width / level) + xlogy(gap, gap / gap_width / level)
        is_deep = peak / peak_width >= np.exp(_LEAST_DEPTH) * gap / gap_width
        best = np.maximum(best, np.where(is_deep, evidence, 0))
    return best
