"""Judge each residue of a table, and sum up each structure."""

from numbers import Real

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.percentiles import Percentiles
from torsionmix.conformation.steps import Steps
from torsionmix.conformation.table_rows import read_residues
from torsionmix.structure.columns import LABEL_COLUMNS

OUTLIER_PERCENTILE = 0.5


def validate(
    table: pd.DataFrame, chain: HiddenChain, percentiles: Percentiles, threshold: float
) -> pd.DataFrame:
    """Give each row of the table its log density, percentiles and flags."""
    if not isinstance(threshold, Real) or not 0 <= threshold <= 100:
        raise InputError(f"threshold must be a percentile from 0 to 100, not {threshold!r}")
    polymer = chain.polymer
    rows, residues = read_residues(table, polymer)
    steps = Steps.of(residues)
    labels, angles = steps.labels[steps.own], steps.angles[steps.own]
    backbone = np.where(np.isin(polymer.angles, polymer.backbone), angles, np.nan)

    def spread(values: FloatArray) -> FloatArray:
        result = np.full(len(table), np.nan)
        result[rows] = values
        return result

    overall, of_backbone = (spread(percentiles.of(labels, values)) for values in (angles, backbone))
    return table[[name for name in LABEL_COLUMNS if name in table]].assign(
        log_density=spread(chain.log_densities(residues)),
        percentile=overall,
        outlier=overall < threshold,
        backbone_percentile=of_backbone,
        backbone_outlier=of_backbone < threshold,
    )


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """Sum up the result of ``ConformationModel.validate`` for each structure and model.

    Returns
    -------
    DataFrame
        ``structure`` and ``model``; the number of ``residues`` with an angle that was judged; their
        total ``log_density`` and ``mean_log_density``; the ``median_percentile``; and the counts of
        ``outliers`` and ``backbone_outliers``, each also as a percentage of the residues.
    """
    keys = [name for name in ("structure", "model") if name in scores]
    scored = scores[scores["log_density"].notna()].reset_index(drop=True)
    groups = scored.groupby(keys or np.zeros(len(scored)), sort=False, dropna=False, observed=True)
    residues = groups["percentile"].count()
    total, outliers, backbone = (
        groups[name].sum() for name in ("log_density", "outlier", "backbone_outlier")
    )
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
