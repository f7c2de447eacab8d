"""The loop of every rejection sampler here, and its refusal of hopeless work."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray

Proposer: TypeAlias = Callable[[IntArray], tuple[FloatArray, BoolArray]]
"""Maps row numbers (m,) to one proposal for each (width, m), and whether it is accepted (m,)."""

_BLOCK = 2**15  # balances the cache against the cost of the last few rounds
_LEAST_BATCH = 256  # a smaller batch costs as much, in NumPy's overhead
_WORKABLE_RATE = 0.01
_MAX_ANGLES = 4e8  # proposed angles: some tens of seconds
_TRIAL_ANGLES = 4e6


def is_hopeless(rate: float, n_angles: int) -> bool:
    """Say whether drawing so many angles in all, at this acceptance rate, is not worth starting."""
    return rate < _WORKABLE_RATE and n_angles > rate * _MAX_ANGLES


def until_accepted(propose: Proposer, n: int, width: int) -> FloatArray:
    """Propose for each of ``n`` rows until it is accepted, and return the draws (width, n)."""
    result = np.empty((width, n))
    for start in range(0, n, _BLOCK):
        pending = np.arange(start, min(start + _BLOCK, n))
        is_open = np.ones(len(pending), dtype=bool)
        batch, n_proposed, n_accepted = _LEAST_BATCH, 0, 0
        while pending.size:
            # Which of a row's accepted copies is kept does not depend on their values.
            copies = batch // len(pending)
            rows = pending.repeat(copies) if copies > 1 else pending
            values, accepted = propose(rows)
            kept = accepted.nonzero()[0]
            done = rows.take(kept)
            for target, source in zip(result, values, strict=True):
                target[done] = source.take(kept)
            is_open[done - start] = False
            pending = is_open.nonzero()[0] + start
            n_proposed, n_accepted = n_proposed + len(rows), n_accepted + len(kept)
            rate = (n_accepted + 1) / n_proposed
            batch = int(min(max(len(pending) / rate, _LEAST_BATCH), _BLOCK))
            if n_proposed * width > _TRIAL_ANGLES and is_hopeless(rate, (n - start) * width * 4):
                raise ValueError(
                    f"exact sampling accepted {n_accepted} of {n_proposed} proposals and would not "
                    "finish; draw from one MultivariateVonMises at a time with method='gibbs'"
                )
    return result
