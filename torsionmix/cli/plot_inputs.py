"""Decide which rows ``plot`` needs for the kind of figure, and read them."""

import os
from argparse import Namespace
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.cli.input_options import open_dataset
from torsionmix.cli.outputs import protect
from torsionmix.conformation.pretrained import validate
from torsionmix.inputs.files import Inputs
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot.outlier_marks import is_one_structure
from torsionmix.plot.trace_atoms import scores_beside
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.tables.neighbors import add_named_neighbors, neighbor_names

# Options that choose among angles or residues, and so ask for a plot of angles.
_ANGLE_OPTIONS = (
    *("angles", "limits", "per_frame", "chain", "residue", "residue_numbers", "models"),
    *("max_bfactor", "min_occupancy", "max_resolution", "trajectory"),
)


@dataclass(frozen=True)
class PlotData:
    """The rows, if any; the angles that were asked for, without patterns; and the rows' weights."""

    table: pd.DataFrame | None = None
    angles: list[str] = field(default_factory=list)
    weights: FloatArray | None = None


def read_rows(model: Any, inputs: Inputs, angles: list[str], arguments: Namespace) -> PlotData:
    """Read the data, and score them here if that takes neighbours which the filters remove."""
    is_chain_model = hasattr(model, "backbone_mixture")
    if is_chain_model and arguments.per_frame:
        raise InputError("a conformation model is of single residues; leave out --per-frame")
    if arguments.kind == "residues" and not isinstance(model, VonMisesMixture):
        return PlotData(inputs.in_context(partial(_with_scores, model)), angles)
    is_cut = arguments.residue or arguments.residue_numbers or arguments.max_bfactor is not None
    is_weighted = arguments.weights or arguments.log_weights
    if is_chain_model and is_cut and not is_weighted:
        return PlotData(inputs.in_context(partial(_with_context, model)), angles)
    rows = open_dataset(inputs, angles, arguments)
    if rows.is_per_frame and model is None and not arguments.angles:
        rows.take_usual_angles()
    if rows.weights:
        protect(arguments.output, [rows.weights.path])
    table, weights = rows.read()
    return PlotData(table, rows.angles, weights)


def _with_scores(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    if model is not None:
        return model.validate(table)
    return table if "percentile" in table else validate(table)


def _with_context(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    if "outlier" not in table and is_one_structure(table):
        table = model.validate(table)
    return add_named_neighbors(table, neighbor_names(model.backbone_mixture().feature_names_in_))


def may_be_decoys(inputs: Inputs, arguments: Namespace) -> bool:
    """Whether the INPUT is one file that is named as decoys or has their scores beside it."""
    path, *others = inputs.paths
    if others or any(vars(arguments)[name] not in (None, False) for name in _ANGLE_OPTIONS):
        return False
    if not (os.path.isfile(path) and is_structure_file(path)):
        return False
    return "decoy" in Path(path).name.lower() or scores_beside(path) is not None
