"""The wells of one angle: the peaks of its smoothed histogram that a barrier parts."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from torsionmix._types import FloatArray, IntArray

_N_BINS = 360
# The kernel's standard deviation is this many degrees times n^(−1/5), which is how the best width
# falls in one dimension: 4° for 10,000 frames. It is never below the second number.
_KERNEL_DEGREES = 25.0
_NARROWEST_DEGREES = 3.0
# The least share of the weight, and the least number of frames, that make a well. By judgement.
_LEAST_SHARE = 0.002
_LEAST_FRAMES = 3
# A peak must stand this many standard deviations of counting noise above its saddle.
_LEAST_SIGNAL = 3.0


def label_wells(X: FloatArray, weights: FloatArray, barrier: float) -> IntArray:
    """The well (n, p) of each angle in each frame, heaviest first, or −1 where it is missing.

    The weights count as frames. Wells are parted by more than ``barrier`` nats.
    """
    labels = np.full(X.shape, -1, dtype=np.int16, order="F")
    for column, angles in enumerate(X.T):
        rows = np.flatnonzero(~np.isnan(angles))
        bins = np.floor(angles[rows] * (_N_BINS / (2 * np.pi))).astype(np.intp) % _N_BINS
        counts = np.bincount(bins, weights[rows], _N_BINS).astype(float)
        if counts.any():
            labels[rows, column] = _wells_of_bins(counts, barrier)[bins]
    return labels


def _wells_of_bins(counts: FloatArray, barrier: float) -> IntArray:
    total = counts.sum()
    width = max(_KERNEL_DEGREES * total**-0.2, _NARROWEST_DEGREES) * _N_BINS / 360
    # Scaled so that a height's variance is the height itself, as that of a count is.
    heights = gaussian_filter1d(counts, width, mode="wrap", radius=_N_BINS // 2)
    heights *= 2 * np.sqrt(np.pi) * width
    cuts = np.flatnonzero((heights < np.roll(heights, 1)) & (heights <= np.roll(heights, -1)))
    least = max(_LEAST_SHARE * total, _LEAST_FRAMES)
    while len(cuts) > 1:
        # Well i runs from cut i to cut i + 1.
        peaks = np.maximum.reduceat(np.roll(heights, -cuts[0]), cuts - cuts[0])
        masses = np.add.reduceat(np.roll(counts, -cuts[0]), cuts - cuts[0])
        left, right = heights[cuts], np.roll(heights[cuts], -1)
        saddles = np.maximum(left, right)
        is_deep = peaks * np.exp(-barrier) > saddles
        is_clear = 2 * (np.sqrt(peaks) - np.sqrt(saddles)) >= _LEAST_SIGNAL
        failing = np.flatnonzero(~(is_deep & is_clear & (masses >= least)))
        if not len(failing):
            wells = (np.searchsorted(cuts, np.arange(_N_BINS), "right") - 1) % len(cuts)
            return np.argsort(np.argsort(-masses, kind="stable"))[wells]
        lowest = failing[peaks[failing].argmin()]
        cuts = np.delete(
            cuts, lowest if left[lowest] >= right[lowest] else (lowest + 1) % len(cuts)
        )
    return np.zeros(_N_BINS, dtype=np.intp)


def combinations(wells: IntArray, weights: FloatArray, most: int = 16) -> IntArray:
    """Number the frames' combinations of wells (n,), heaviest first, with −1 for the rare ones.

    The ``most`` heaviest are kept, and the heaviest that holds each well. A missing angle counts
    as in its commonest well.
    """
    wells = np.maximum(wells, 0)
    codes = np.zeros(len(wells), dtype=np.intp)
    for column in wells.T:
        codes = np.unique(codes * (column.max() + 1) + column, return_inverse=True)[1]
    masses = np.bincount(codes, weights)
    order = np.argsort(-masses, kind="stable")
    ranked = wells[np.unique(codes, return_index=True)[1][order]]
    is_kept = (np.arange(len(order)) < most) & (masses[order] >= _LEAST_FRAMES)
    for column in ranked.T:
        is_kept[np.unique(column, return_index=True)[1]] = True
    numbers = np.empty(len(order), dtype=np.intp)
    numbers[order] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    return numbers[codes]
