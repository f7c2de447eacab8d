"""Turn a sparse table of counts into probabilities, borrowing strength from similar rows."""

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.conformation.markov import normalized

# By judgement: iterations of the low-rank fit, and the rows that pad its two factors.
_ITERATIONS = 60
_GROUP_PADDING = 0.05
_PROFILE_PADDING = 0.5
# Rows that follow the overall frequencies, added to every row so that nothing is impossible.
_FLOOR_ROWS = 0.2


def smoothed(counts: FloatArray, rank: int, padding: float) -> FloatArray:
    """Normalise each row of ``counts`` after adding ``padding`` rows from a fit of low rank.

    The fit is Σ_g p(g | row) p(column | g) over ``rank`` groups, by EM (the aggregate Markov model
    of Saul and Pereira, 1997). States that behave alike thus share their evidence, where padding
    with the overall frequencies would let a helix run on into any state at all.
    """
    overall = normalized(counts.sum(axis=0) + 0.01)
    counts = counts + _FLOOR_ROWS * overall
    rng = np.random.default_rng(0)
    groups = normalized(rng.random((len(counts), rank)) + 0.5)
    profiles = normalized(rng.random((rank, counts.shape[1])) + 0.5)
    for _ in range(_ITERATIONS):
        ratios = counts / (groups @ profiles)
        groups, profiles = (
            normalized(groups * (ratios @ profiles.T) + _GROUP_PADDING),
            normalized(profiles * (groups.T @ ratios) + _PROFILE_PADDING * overall),
        )
    return normalized(counts + padding * groups @ profiles)
