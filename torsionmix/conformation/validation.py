"""Judge each residue of a table, and sum up each structure."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.percentiles import Percentiles
from torsionmix.conformation.steps import Residues, Steps
from torsionmix.conformation.table_rows import read_residues

OUTLIER_PERCENTILE = 0.5
SCORE_COLUMNS = ("log_density", "percentile", "outlier", "backbone_percentile", "backbone_outlier")


def validate(
    table: pd.DataFrame, groups: Iterable[tuple[Percentiles, IntArray]], threshold: float
) -> pd.DataFrame:
    """Add ``SCORE_COLUMNS`` to a table. Each group is a model's percentiles and its rows."""
    if not isinstance(threshold, Real) or not 0 <= float(threshold) <= 100:
        raise InputError(f"threshold must be a percentile from 0 to 100, not {threshold!r}")
    scores = np.full((3, len(table)), np.nan)
    for percentiles, rows in groups:
        scores[:, rows] = _judge(read_residues(table, percentiles.chain.polymer, rows), percentiles)
    log_density, overall, backbone = scores
    if np.isnan(log_density).all():
        raise InputError(
            "no residue has a dihedral angle to score; the backbone atoms are needed, "
            "and a CA or P trace is not enough"
        )
    values = (log_density, overall, overall < threshold, backbone, backbone < threshold)
    return table.assign(**dict(zip(SCORE_COLUMNS, values, strict=True)))


def _judge(residues: Residues, percentiles: Percentiles) -> list[FloatArray]:
    """Each row's log density, percentile and backbone percentile; NaN where it has no angle."""
    polymer, steps = residues.polymer, Steps.of(residues)
    labels, angles = steps.labels[steps.own], steps.angles[steps.own]
    backbone = np.where(np.isin(polymer.angles, polymer.backbone), angles, np.nan)
    is_blank = np.isnan(residues.angles).all(axis=1)
    return [
        np.where(is_blank, np.nan, percentiles.chain.log_densities(residues)),
        np.where(is_blank, np.nan, percentiles.of(labels, angles)),
        np.where(is_blank, np.nan, percentiles.of(labels, backbone)),
    ]


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """Sum up the result of ``ConformationModel.validate`` for each structure and model.

    Returns
    -------
    DataFrame
        ``structure`` and ``model``; the number of ``residues`` with an angle that was judged; their
        total ``log_density`` and ``mean_log_density``; the ``median_percentile``; and the counts of
        ``outliers`` and ``backbone_outliers``, each also as a percentage of the residues.
        A structure that was not scored, such as DNA, has 0 residues.
    """
    keys = [name for name in ("structure", "model") if name in scores]
    groups = scores.groupby(keys or np.zeros(len(scores)), sort=False, dropna=False, observed=True)
    residues, total = groups["log_density"].count(), groups["log_density"].sum(min_count=1)
    outliers, backbone = groups["outlier"].sum(), groups["backbone_outlier"].sum()
    summary = {
        "residues": residues,
        "log_density": total,
        "mean_log_density": total / residues,
        "median_percentile": groups["percentile"].median(),
        "outliers": outliers,
        "outlier_percent": 100 * outliers / residues,
        "backbone_outliers": backbone,
        "backbone_outlier_percent": 100 * backbone / residues,
    }
    return pd.DataFrame(summary).reset_index(drop=not keys)
