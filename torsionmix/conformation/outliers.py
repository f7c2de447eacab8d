"""Judge each residue of a table, and sum up each structure."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.observations import read_residues
from torsionmix.conformation.percentiles import Percentiles
from torsionmix.conformation.steps import Residues, Steps

#: One residue in two hundred of those that the model draws is flagged.
OUTLIER_PERCENTILE = 0.5
# The whole residue, and its two parts.
_PREFIXES = ("", "backbone_", "side_chain_")
SCORE_COLUMNS = (
    "log_density",
    *(prefix + name for prefix in _PREFIXES for name in ("percentile", "outlier")),
    "reason",
)
_REASONS = ("backbone", "rotamer", "eclipsed", "twisted", "cis")
# The text of every combination of reasons, by a number with one bit for each.
_REASON_TEXTS = [
    "+".join(name for bit, name in enumerate(_REASONS) if code >> bit & 1)
    for code in range(2 ** len(_REASONS))
]

_CHI = ("chi1", "chi2", "chi3", "chi4")
# By judgement: a sixth of the way from the barrier to the nearest rotamer.
_ECLIPSED_WITHIN = np.radians(10)
# MolProbity's limit for a twisted peptide.
_PLANAR_WITHIN = np.radians(30)
# A nucleotide's flag is put down to χ if its backbone's percentile is over this many thresholds.
# By default that is 2, MolProbity's limit of the favoured.
_USUAL_BACKBONE = 4


def add_scores(
    table: pd.DataFrame, groups: Iterable[tuple[Percentiles, IntArray]], threshold: float
) -> pd.DataFrame:
    """Add ``SCORE_COLUMNS`` to a table. Each group is a model's percentiles and its rows."""
    if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 100:
        raise InputError(f"threshold must be a percentile from 0 to 100, not {threshold!r}")
    scores = np.full((1 + len(_PREFIXES), len(table)), np.nan)
    reasons = np.zeros((len(_REASONS), len(table)), dtype=bool)
    for percentiles, rows in groups:
        ordered, residues = read_residues(table, percentiles.hmm.polymer, rows)
        scores[:, ordered] = _judge(residues, percentiles)
        reasons[:, ordered] = _find_reasons(residues, scores[1:, ordered], threshold)
    log_density, overall, backbone, side_chain = scores
    if np.isnan(log_density).all():
        raise InputError(
            "no residue has a dihedral angle to score; the backbone atoms are needed, "
            "and a CA or P trace is not enough"
        )
    _, _, is_eclipsed, is_twisted, is_cis = reasons
    codes = 2 ** np.arange(len(_REASONS)) @ reasons
    return table.assign(
        log_density=log_density,
        percentile=overall,
        outlier=(overall < threshold) | is_eclipsed | is_twisted | is_cis,
        backbone_percentile=backbone,
        backbone_outlier=backbone < threshold,
        side_chain_percentile=side_chain,
        side_chain_outlier=(side_chain < threshold) | is_eclipsed,
        reason=pd.array(_REASON_TEXTS, dtype=str).take(codes),
    )


def _judge(residues: Residues, percentiles: Percentiles) -> FloatArray:
    """Each row's log density and three percentiles, shape (4, n); NaN where it has no angle."""
    polymer, steps = residues.polymer, Steps.of(residues)
    labels, angles = steps.labels[steps.own], steps.angles[steps.own]

    def rank(names: tuple[str, ...]) -> FloatArray:
        return percentiles.of(labels, np.where(np.isin(polymer.angles, names), angles, np.nan))

    backbone, side_chain = rank(polymer.backbone), rank(_CHI)
    if polymer.name == "protein":
        # Ranked jointly, a good backbone would hide a poor rotamer. And how closely ω keeps to its
        # plane tells of the refinement's restraints, so it is not ranked.
        overall = _rank_of_worst(np.array([backbone, side_chain]))
    else:
        overall = rank(polymer.angles)
    scores = [percentiles.hmm.log_densities(residues), overall, backbone, side_chain]
    return np.where(np.isnan(residues.angles).all(axis=1), np.nan, scores)


def _find_reasons(residues: Residues, percentiles: FloatArray, threshold: float) -> BoolArray:
    """Which of ``_REASONS`` hold for each row, given its three percentiles; shape (5, n).

    A model of crystal structures has seen some eclipsed χ1 angles and odd peptide bonds, so these
    are found by their geometry.
    """
    polymer = residues.polymer
    is_rare, is_rare_backbone, is_rare_side_chain = percentiles < threshold
    reasons = np.zeros((len(_REASONS), len(residues)), dtype=bool)
    if polymer.name != "protein":
        is_of_chi = is_rare & ~(percentiles[1] < _USUAL_BACKBONE * threshold)
        reasons[:2] = is_rare_backbone | (is_rare & ~is_of_chi), is_of_chi
        return reasons
    chi1, omega = np.abs(residues.angles[:, polymer.columns(["chi1", "omega"])].T)
    is_proline = residues.types == polymer.type_of("PRO")
    reasons[:] = (
        is_rare_backbone,
        is_rare_side_chain,
        (np.minimum(chi1, np.abs(chi1 - 2 * np.pi / 3)) < _ECLIPSED_WITHIN) & ~is_proline,
        (omega >= _PLANAR_WITHIN) & (omega < np.pi - _PLANAR_WITHIN),
        (omega < _PLANAR_WITHIN) & ~is_proline,
    )
    return reasons


def _rank_of_worst(percentiles: FloatArray) -> FloatArray:
    """The percentile of the least of k independent ones, shape (k, n): 1 − (1 − p)ᵏ, by Šidák."""
    worst = np.fmin.reduce(percentiles) / 100
    k = np.count_nonzero(~np.isnan(percentiles), axis=0)
    return 100 * (1 - (1 - worst) ** np.maximum(k, 1))


def summarize_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Sum up the scores of residues for each structure and model.

    Parameters
    ----------
    scores : DataFrame
        The result of `validate` or of `ConformationModel.validate`.

    Returns
    -------
    DataFrame
        ``structure`` and ``model``; the number of ``residues`` with an angle that was judged; their
        total ``log_density`` and ``mean_log_density``; the ``median_percentile``; and the counts of
        ``outliers``, ``backbone_outliers`` and ``side_chain_outliers``, each also as a percentage
        of the residues. A structure that was not scored has 0 residues.
    """
    needed = ["log_density", "percentile", *(f"{prefix}outlier" for prefix in _PREFIXES)]
    if absent := [name for name in needed if name not in getattr(scores, "columns", ())]:
        raise InputError(f"scores lacks {', '.join(absent)}; pass the result of validate(table)")
    keys = [name for name in ("structure", "model") if name in scores]
    groups = scores.groupby(keys or np.zeros(len(scores)), sort=False, dropna=False, observed=True)
    residues, total = groups["log_density"].count(), groups["log_density"].sum(min_count=1)
    summary = {
        "residues": residues,
        "log_density": total,
        "mean_log_density": total / residues,
        "median_percentile": groups["percentile"].median(),
    }
    for prefix in _PREFIXES:
        count = groups[f"{prefix}outlier"].sum()
        summary |= {f"{prefix}outliers": count, f"{prefix}outlier_percent": 100 * count / residues}
    return pd.DataFrame(summary).reset_index(drop=not keys)
