"""The loop of every rejection sampler here, and its refusal of hopeless work."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray

Proposer: TypeAlias = Callable[[IntArray], tuple[FloatArray, BoolArray]]
"""Maps row numbers (m,) to one proposal for each (width, m), and whether it is accepted (m,)."""

_BLOCK = 2**16  # balances the cache against the cost of the last few rounds
_LEAST_BATCH = 256  # a smaller batch costs as much, in NumPy's overhead
# By judgement, work is refused if it accepts less than this share and needs more proposed angles
# than this, which take some tens of seconds.
_WORKABLE_RATE = 0.01
_MAX_ANGLES = 4e8
# The proposed angles after which the rate is judged.
_TRIAL_ANGLES = 4e6


def is_hopeless(rate: float, n_angles: int) -> bool:
    """Say whether drawing so many angles in all, at this acceptance rate, is not worth starting."""
    return rate < _WORKABLE_RATE and n_angles > rate * _MAX_ANGLES


def until_accepted(propose: Proposer, n: int, width: int) -> FloatArray:
    """Propose for each of ``n`` rows until it is accepted, and return the draws (width, n)."""
    if 0 < n <= _BLOCK:
        return _settle(propose, np.arange(n), n * width)
    result = np.empty((width, n))
    for start in range(0, n, _BLOCK):
        rows = np.arange(start, min(start + _BLOCK, n))
        result[:, start : start + _BLOCK] = _settle(propose, rows, (n - start) * width)
    return result


def _settle(propose: Proposer, rows: IntArray, angles_to_go: int) -> FloatArray:
    """Return accepted draws (width, m) for one block of rows."""
    copies = max(_LEAST_BATCH // len(rows), 1)
    result, accepted = _first_accepted(propose, rows, copies)
    n_proposed, pending = copies * len(rows), (~accepted).nonzero()[0]
    while pending.size:
        n_accepted = len(rows) - len(pending)
        rate = (n_accepted + 1) / n_proposed
        if n_proposed * len(result) > _TRIAL_ANGLES and is_hopeless(rate, angles_to_go):
            raise InputError(
                f"exact sampling accepted {n_accepted} of {n_proposed} proposals and would not "
                "finish; use method='gibbs' (--method gibbs), which is approximate"
            )
        copies = max(int(min(1 / rate, _BLOCK / len(pending))), _LEAST_BATCH // len(pending), 1)
        # Rejected values are stored too, which is quicker, and replaced in a later round.
        values, accepted = _first_accepted(propose, rows.take(pending), copies)
        for target, source in zip(result, values, strict=True):
            target[pending] = source
        n_proposed += copies * len(pending)
        pending = pending.take((~accepted).nonzero()[0])
    return result


def _first_accepted(propose: Proposer, rows: IntArray, copies: int) -> tuple[FloatArray, BoolArray]:
    """Propose several times for each row, and return the first that is accepted, if any is."""
    if copies == 1:
        return propose(rows)
    values, accepted = propose(rows.repeat(copies))
    first = accepted.reshape(-1, copies).argmax(axis=1) + np.arange(0, len(accepted), copies)
    return values.take(first, axis=1), accepted.take(first)
