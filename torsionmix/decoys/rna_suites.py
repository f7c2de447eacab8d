"""Redraw a nucleic acid by whole suites, each from one sugar to the next."""

from collections.abc import Sequence

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.conformation.polymers import POLYMERS
from torsionmix.conformation.sequence_model import SequenceModel
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.residues import RESIDUES

_IS_DELTA = np.isin(ANGLE_NAMES["rna"], ["delta"])
_IS_LAGGED = np.isin(ANGLE_NAMES["rna"], POLYMERS["rna"].lagged)
# The two sugar puckers lie 60° apart in δ, so two values this near are the same pucker.
_SAME_PUCKER = np.radians(30)
# In comparing suites, δ counts this much more than an angle that can turn; by judgement.
_PUCKER_WEIGHT = 10.0
# Enough draws that some have the rarer pucker; by trial.
_POOL = 100
# This share of a mixed sequence's suites count as unlikely; by trial, for about the crystals' share
# of known suites.
_TRIMMED = 0.1
# How often the unlikely suites are redrawn.
_TRIMS = 3
# The length of that mixed sequence, and how often it is drawn.
_REFERENCE_LENGTH = 100
_REFERENCE_DRAWS = 30


def redraw_suites(
    chain: SequenceModel, angles: FloatArray, where: BoolArray, n: int, rng: np.random.Generator
) -> FloatArray:
    """Draw n times the suites whose (n_residues, 7) ``angles`` are all marked, apart from δ.

    A ring does not turn, so δ stays. Conditioning on δ alone would integrate six angles out of
    every state, and it is far quicker to reject suites with another pucker: each result follows
    one draw of a pool along the chain, and changes to another where a pucker is wrong. A suite
    that no draw fits stays as it is.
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


def suites_of(rows: BoolArray) -> BoolArray:
    """Mark the (n_residues, 7) angles of the suites that end at the marked residues."""
    return _lag(np.repeat(rows[:, None], len(_IS_LAGGED), axis=1), -1)


def nearest_suites(angles: FloatArray, pool: FloatArray) -> FloatArray:
    """Replace each suite of (n_residues, 7) ``angles`` by the nearest of (m, L, 7) drawn ones.

    A suite is compared together with the δ before it, and a wrong pucker rules it out.
    """

    def with_puckers(values: FloatArray) -> FloatArray:
        return np.concatenate(
            [_lag(values, 1), np.roll(values[..., _IS_DELTA], 1, axis=-2)], axis=-1
        )

    own, drawn = with_puckers(angles), with_puckers(pool)[:, 1:].reshape(-1, len(_IS_DELTA) + 1)
    weights = np.where(np.append(_IS_DELTA, True), _PUCKER_WEIGHT, 1.0)
    likeness = (np.nan_to_num(np.exp(1j * own)) * weights @ np.exp(-1j * drawn).T).real
    return _lag(drawn[likeness.argmax(axis=1), :-1], -1)


def random_suites(angles: FloatArray, pool: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Pick suites from (m, L, 7) drawn ones that suit the puckers of (L, 7) ``angles``."""
    return nearest_suites(np.where(_IS_DELTA, angles, rng.choice(pool)), pool)


class SuiteResampler:
    """Draws a chain, and then draws its least likely suites again.

    This does for nucleotides what region restraints do for amino acids, whose angles fit on
    flat maps.
    """

    def __init__(self, model: ConformationModel, residues: Sequence[str]) -> None:
        self._chain, rng = for_sequence(model, residues), np.random.default_rng(0)
        names = [name for name, residue in RESIDUES.items() if residue.polymer == model.polymer_]
        mixed = for_sequence(model, rng.choice(names, _REFERENCE_LENGTH).tolist())
        scores = _suite_scores(mixed, mixed.draw(_REFERENCE_DRAWS, rng))
        self._floor = np.quantile(scores[:, 1:], _TRIMMED)

    def draw(
        self, n: int, rng: np.random.Generator, *, secondary_structure: str | None
    ) -> FloatArray:
        """As `SequenceModel.draw`."""
        angles = self._chain.draw(n, rng, secondary_structure=secondary_structure)
        for _ in range(_TRIMS):
            is_unlikely = _suite_scores(self._chain, angles) < self._floor
            is_unlikely[:, 0] = True  # Its missing ε and ζ would be slow to integrate out.
            given = _lag(np.where(is_unlikely[..., None], np.nan, _lag(angles, 1)), -1)
            angles = self._chain.draw(n, rng, given=given, secondary_structure=secondary_structure)
        return angles


def _suite_scores(chain: SequenceModel, angles: FloatArray) -> FloatArray:
    """The log density of each whole suite of (m, n_residues, 7) angles; the first row has none."""
    suites = _lag(angles, 1)
    suites[:, 0] = np.nan
    return chain.log_densities(_lag(suites, -1))


def _lag(values: np.ndarray, step: int) -> np.ndarray:
    """Move ε and ζ of (..., n_residues, 7) values to the next residue's row, or back."""
    return np.where(_IS_LAGGED, np.roll(values, step, axis=-2), values)
