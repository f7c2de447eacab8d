"""Redraw a nucleic acid suite by suite, with every sugar keeping its pucker.

A ring does not turn, so δ is the native's. Conditioning on δ alone would integrate six angles out
of every state. It is far quicker to draw whole suites and to reject those with another pucker.
"""

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray
from torsionmix.conformation.sequence_model import SequenceModel
from torsionmix.structure.recipes import ANGLE_NAMES

_IS_DELTA = np.isin(ANGLE_NAMES["rna"], ["delta"])
_IS_LAGGED = np.isin(ANGLE_NAMES["rna"], ["epsilon", "zeta"])
_SAME_PUCKER = np.radians(30)
_POOL = 100


def redraw_suites(
    chain: SequenceModel, angles: FloatArray, where: BoolArray, n: int, rng: np.random.Generator
) -> FloatArray:
    """Draw n times the suites whose (n_residues, 7) ``angles`` are all marked, apart from δ.

    Each result follows one draw of a pool along the chain, and changes to another where a pucker
    is wrong. A suite that no draw fits stays as it is.
    """
    suites, marked = _lag(angles, 1), _lag(where, 1)
    is_missing = np.isnan(suites)
    is_wanted = marked.any(axis=1) & (marked | is_missing | _IS_DELTA).all(axis=1)
    given = np.where((is_wanted | is_missing.any(axis=1))[:, None], np.nan, suites)
    pool = _lag(chain.draw(max(n, _POOL), rng, given=_lag(given, -1)), 1)
    is_wrong = (np.abs(wrap(pool - suites)) > _SAME_PUCKER)[..., _IS_DELTA].any(axis=-1)
    is_wrong[:, 1:] |= is_wrong[:, :-1]

    draws, followed = np.repeat(suites[None], n, axis=0), np.arange(n)
    for row in np.flatnonzero(is_wanted & ~is_wrong.all(axis=0)):
        others = rng.choice(np.flatnonzero(~is_wrong[:, row]), n)
        followed = np.where(is_wrong[followed, row], others, followed)
        draws[:, row] = pool[followed, row]
    return np.where(where, _lag(draws, -1), angles)


def _lag(values: np.ndarray, step: int) -> np.ndarray:
    """Move ε and ζ of (..., n_residues, 7) values to the next residue's row, or back."""
    return np.where(_IS_LAGGED, np.roll(values, step, axis=-2), values)
