"""Whether series of labels depend on each other, allowing for the correlation between frames.

Two tests are combined. The G-test of their mutual information counts as many frames as Bartlett's
(1935) formula leaves independent. The other asks whether they change in the same frame more often
than chance allows, which settles the case of a few transitions that coincide.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import entr, gammainc, gammaincc

from torsionmix._types import BoolArray, FloatArray, IntArray

#: The chance of finding any dependence among series that have none.
SIGNIFICANCE = 0.01
# The numbers in one batch of rows, which bounds memory.
_BATCH_VALUES = 2**22


@dataclass(frozen=True)
class Dependence:
    """What is known of each pair of m series.

    Attributes
    ----------
    entropies : array of shape (m,)
        In nats.
    information : array of shape (m, m)
        The mutual information, in nats.
    p_values : array of shape (m, m)
        For one pair alone.
    """

    entropies: FloatArray
    information: FloatArray
    p_values: FloatArray

    @property
    def share_of_smaller(self) -> FloatArray:
        """The information over the smaller entropy: 1 if one series follows from the other."""
        return self.information / np.minimum.outer(self.entropies, self.entropies)

    @property
    def share_of_larger(self) -> FloatArray:
        """The information over the larger entropy: 1 if each follows from the other."""
        return self.information / np.maximum.outer(self.entropies, self.entropies)

    def is_significant(self, is_tested: BoolArray) -> BoolArray:
        """Which of the tested pairs depend on each other, by Bonferroni's rule."""
        n_pairs = max(np.triu(is_tested, 1).sum(), 1)
        return is_tested & (self.p_values < SIGNIFICANCE / n_pairs)


def measure_dependence(labels: IntArray, weights: FloatArray, runs: IntArray) -> Dependence:
    """Test each pair of the columns of ``labels`` (n, m), in which −1 is a missing label."""
    sizes = labels.max(axis=0).astype(np.intp) + 1
    information = _mutual_information(labels, sizes, weights)
    correlations = np.column_stack([_autocorrelation(column, runs) for column in labels.T])
    # Bartlett: a covariance varies Σₖ ρ₁(k) ρ₂(k) times as much, over the lags of either sign.
    n_independent = weights.sum() / (2 * correlations.T @ correlations - 1)
    by_information = gammaincc(np.outer(sizes - 1, sizes - 1) / 2, n_independent * information)
    p_values = np.minimum(2 * np.minimum(by_information, _by_coincidence(labels, runs)), 1)
    return Dependence(np.maximum(information.diagonal(), 1e-12), information, p_values)


def _mutual_information(labels: IntArray, sizes: IntArray, weights: FloatArray) -> FloatArray:
    """Of each pair, over the frames that have both labels."""
    firsts = np.cumsum(sizes) - sizes
    columns = np.repeat(np.arange(len(sizes)), sizes)
    values = np.arange(sizes.sum()) - firsts[columns]
    counts = np.zeros((len(values), len(values)))
    step = max(_BATCH_VALUES // len(values), 1)
    for start in range(0, len(labels), step):
        rows = slice(start, start + step)
        indicators = (labels[rows][:, columns] == values) * np.sqrt(weights[rows, None])
        counts += indicators.T @ indicators

    def summed(table: FloatArray, *axes: int) -> FloatArray:
        for axis in axes:
            table = np.add.reduceat(table, firsts, axis=axis)
        return table

    totals = np.maximum(summed(counts, 0, 1), 1e-300)
    joint = counts / totals[np.ix_(columns, columns)]
    of_first = summed(entr(summed(joint, 1)), 0)
    return np.maximum(of_first + of_first.T - summed(entr(joint), 0, 1), 0)


def _autocorrelation(labels: IntArray, runs: IntArray) -> FloatArray:
    """At each lag within runs, that of the label which is remembered best, until it reaches 0."""
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    lengths = np.diff(firsts, append=len(runs))
    n_lags = lengths.max()
    largest = np.zeros(n_lags)
    for value in range(labels.max() + 1):
        is_there = labels == value
        series = np.where(labels < 0, 0, is_there - is_there[labels >= 0].mean())
        sums, n_pairs = np.zeros(n_lags), np.zeros(n_lags)
        for length in np.unique(lengths):
            rows = firsts[lengths == length, None] + np.arange(length)
            size = next_fast_len(2 * length, real=True)
            power = (np.abs(rfft(series[rows], size)) ** 2).sum(axis=0)
            sums[:length] += irfft(power, size)[:length]
            n_pairs[:length] += len(rows) * np.arange(length, 0, -1)
        # A product of two of these carries the share of the pairs at that lag once, as it should.
        correlation = sums / max(sums[0], 1e-300) * np.sqrt(len(runs) / n_pairs)
        largest = np.maximum(largest, correlation * np.logical_and.accumulate(correlation > 0))
    largest[0] = 1
    return largest


def _by_coincidence(labels: IntArray, runs: IntArray) -> FloatArray:
    """The chance of so many changes in the same frame, from Poisson's distribution."""
    is_step = np.diff(runs) == 0
    changes = (labels[1:] != labels[:-1]) & (labels[1:] >= 0) & (labels[:-1] >= 0)
    changes = changes[is_step].astype(np.float32)
    together = (changes.T @ changes).astype(float)
    expected = np.outer(together.diagonal(), together.diagonal()) / max(len(changes), 1)
    # One brief visit makes two changes, so two coincidences count as one.
    return np.where(together > 0, gammainc(np.ceil(together / 2), expected), 1)
