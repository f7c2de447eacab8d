"""Find where the residues that have coordinates stand in the full sequence of their chain."""

from collections.abc import Sequence

import numpy as np

from torsionmix._types import BoolArray, IntArray

# Costs of an alignment. Only their order matters: numbering is the weakest evidence, and a
# residue's name the strongest.
_AGAINST_NUMBERING = 1  # a gap of another length than the numbers skip
_AGAINST_BOND = 3  # a gap between two bonded residues
_MISMATCH = 8  # a residue of another name
#: A sequence that differs in a larger share of the residues is another molecule's. By judgement.
MOST_MISMATCHES = 0.1


def place_in_sequence(
    sequence: Sequence[str],
    names: Sequence[str],
    numbers: IntArray,
    follows: BoolArray,
    most_mismatches: float = MOST_MISMATCHES,
) -> IntArray | None:
    """Align residues to a sequence that holds them all in order, by dynamic programming.

    Parameters
    ----------
    sequence : sequence of str
    names : sequence of n str
    numbers : ndarray of shape (n,)
        The residues' numbers, which suggest the length of each gap.
    follows : ndarray of shape (n,)
        Whether a residue is bonded to the one before it.
    most_mismatches : float
        The largest share of the residues that may differ from the sequence.

    Returns
    -------
    ndarray of shape (n,), or None
        Rising positions from 0, the earliest of those that fit equally well; None
        if the residues are not of this sequence.

    Examples
    --------
    >>> place_in_sequence("GAAAK", "AK", np.array([12, 15]), np.array([False, False]))
    array([1, 4])
    """
    n, slack = len(names), len(sequence) - len(names)
    if slack < 0:
        return None
    codes = np.unique([*sequence, *names], return_inverse=True)[1]
    full, own = codes[:-n], codes[-n:]
    positions = np.arange(n)
    if slack:
        positions += _missing_before(full, own, numbers, follows)
    n_mismatches = np.count_nonzero(full[positions] != own)
    return positions if n_mismatches <= most_mismatches * n else None


def _missing_before(
    full: IntArray, own: IntArray, numbers: IntArray, follows: BoolArray
) -> IntArray:
    """How many of the sequence's residues are missing before each one that is there."""
    n, width = len(own), len(full) - len(own) + 1
    expected = np.where(follows, 0, np.diff(numbers, prepend=numbers[0]) - 1).clip(0, width)
    # costs[i, k] is the least cost up to residue i, with k residues missing before it.
    costs = np.empty((n, width), dtype=np.int32)
    costs[0] = _MISMATCH * (full[:width] != own[0])
    penalty = np.where(follows, _AGAINST_BOND, _AGAINST_NUMBERING)
    for i in range(1, n):
        best, gap = np.minimum.accumulate(costs[i - 1]) + penalty[i], expected[i]
        best[gap:] = np.minimum(best[gap:], costs[i - 1, : width - gap])
        costs[i] = best + _MISMATCH * (full[i : i + width] != own[i])
    missing = np.empty(n, dtype=np.int64)
    missing[-1] = costs[-1].argmin()
    for i in range(n - 1, 0, -1):
        before = costs[i - 1, : missing[i] + 1] + penalty[i]
        if missing[i] >= expected[i]:
            before[missing[i] - expected[i]] -= penalty[i]
        missing[i - 1] = before.argmin()
    return missing
