"""``torsionmix plot``."""

from argparse import Namespace
from typing import Any

import matplotlib
import pandas as pd

from torsionmix import plot
from torsionmix._errors import InputError
from torsionmix.cli.console import Console
from torsionmix.cli.inputs import Inputs
from torsionmix.cli.models import asked_angles, named_mixture, names_model, open_model
from torsionmix.cli.training_rows import usual_angles
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot.saving import check_figure_destination, save_figure


def run(arguments: Namespace, console: Console) -> None:
    matplotlib.use("agg")
    check_figure_destination(arguments.output)
    model = open_model(arguments.model) if names_model(arguments.model) else None
    if model is None:
        arguments.inputs.insert(0, arguments.model)
    angles = asked_angles(arguments.angles)
    if isinstance(model, VonMisesMixture) and arguments.kind not in ("convergence", "selection"):
        model = named_mixture(model, None if hasattr(model, "feature_names_in_") else angles)
        angles = angles or list(model.feature_names_in_)
    table = Inputs(arguments, console).table(angles) if arguments.inputs else None
    kind = arguments.kind or _suitable_kind(model, table, angles)
    save_figure(_draw(kind, model, table, angles, arguments.residue or []), arguments.output)
    console.note(f"Wrote the {kind} plot to {arguments.output}")


def _suitable_kind(model: Any, table: pd.DataFrame | None, angles: list[str]) -> str:
    if model is None and table is not None:
        if "decoy" in table:
            return "decoys"
        if "outlier" in table and not angles:
            return "residues"
        angles = angles or usual_angles(table)
    if angles:
        return "ramachandran" if len(angles) == 2 else "pairs"
    return "ramachandran" if model is None or model.polymer_ == "protein" else "pairs"


def _draw(
    kind: str, model: Any, table: pd.DataFrame | None, angles: list[str], residues: list[str]
) -> Any:
    if kind in ("convergence", "selection"):
        if model is None:
            raise InputError(f"the {kind} plot needs a MODEL; give one saved by `torsionmix fit`")
        return getattr(plot, kind)(model)
    if kind == "decoys":
        return plot.decoys(table)
    if kind == "residues":
        return plot.residue_scores(_scores(model, table))
    if model is None and table is not None:
        angles = angles or usual_angles(table)
    if kind == "pairs":
        return plot.pairs(model, table, angles=angles or None)
    # The model's own angles are no choice of two, unless there are just two.
    is_models = angles == list(getattr(model, "feature_names_in_", ())) and len(angles) > 2
    return plot.ramachandran(
        model,
        table,
        angles=None if is_models else angles or None,
        residue=residues[0] if len(residues) == 1 else None,
    )


def _scores(model: Any, table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        raise InputError("the residues plot needs an INPUT; give a structure or a table of scores")
    if isinstance(model, VonMisesMixture):
        X = table.reindex(columns=model.feature_names_in_)
        return table.assign(percentile=model.percentile_samples(X))
    if model is not None:
        return model.validate(table)
    if "percentile" in table:
        return table
    from torsionmix.conformation.pretrained import validate_with_pretrained

    return validate_with_pretrained(table)
