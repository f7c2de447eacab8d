"""Read what ``plot`` draws: rows of angles or scores, or the coordinates of decoys."""

import os
from argparse import Namespace
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io.input_files import plain_name
from torsionmix._types import FloatArray
from torsionmix.cli.chosen_rows import ChosenRows
from torsionmix.cli.console import Console
from torsionmix.cli.fit_inputs import choose_angles
from torsionmix.cli.inputs import Inputs
from torsionmix.cli.outputs import protect
from torsionmix.cli.row_weights import WeightSums
from torsionmix.conformation.pretrained import validate
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot.outlier_marks import is_one_structure
from torsionmix.plot.trace_atoms import read_traces
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.batch import is_simulation
from torsionmix.structure.reading.molecules import iter_molecules
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.tables.io import read_table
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


def read_rows(model: Any, angles: list[str], arguments: Namespace, console: Console) -> PlotData:
    """Read the data, and score them here if that takes neighbours which the filters remove."""
    inputs = Inputs(arguments, console)
    is_chain_model = hasattr(model, "backbone_mixture")
    if is_chain_model and arguments.per_frame:
        raise InputError("a conformation model is of single residues; leave out --per-frame")
    if arguments.kind == "residues" and not isinstance(model, VonMisesMixture):
        return PlotData(inputs.in_context(partial(_with_scores, model)), angles)
    is_cut = arguments.residue or arguments.residue_numbers or arguments.max_bfactor is not None
    is_weighted = arguments.weights or arguments.log_weights
    if is_chain_model and is_cut and not is_weighted:
        return PlotData(inputs.in_context(partial(_with_context, model)), angles)
    rows = ChosenRows(inputs, arguments, angles)
    angles, tables = rows.angles, rows.tables()
    if rows.is_per_frame and model is None and not arguments.angles:
        angles, tables = choose_angles(rows, tables)
    parts, logs = zip(*rows.batches(tables), strict=True)
    table, weights = pd.concat(parts, ignore_index=True), None
    if rows.weights:
        protect(arguments.output, [rows.weights.path])
        sums = WeightSums().including(np.concatenate(logs))
        sums.report(len(table), inputs, console)
        weights = np.exp(np.concatenate(logs) - sums.largest)
    return PlotData(table, angles, weights)


def _with_scores(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    if model is not None:
        return model.validate(table)
    return table if "percentile" in table else validate(table)


def _with_context(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    if "outlier" not in table and is_one_structure(table):
        table = model.validate(table)
    return add_named_neighbors(table, neighbor_names(model.backbone_mixture().feature_names_in_))


def may_be_decoys(arguments: Namespace) -> bool:
    """Whether the INPUT is one file that is named as decoys or has their scores beside it."""
    path, *others = arguments.inputs
    if others or any(vars(arguments)[name] not in (None, False) for name in _ANGLE_OPTIONS):
        return False
    if not (os.path.isfile(path) and is_structure_file(path)):
        return False
    return "decoy" in Path(path).name.lower() or _scores_beside(path) is not None


def read_conformations(arguments: Namespace, console: Console) -> Ensemble:
    """The chosen models, with the RMSD that ``torsionmix decoys`` wrote beside them if it did."""
    if arguments.residue or arguments.max_bfactor is not None or arguments.min_occupancy:
        raise InputError("traces are of whole stretches; choose those with --chain or --residues")
    inputs = Inputs(arguments, console)
    if inputs.table_paths:
        raise InputError(f"{inputs.table_paths[0]}: a table has no coordinates to draw traces of")
    paths, models, trajectory = inputs.structure_paths, arguments.models, arguments.trajectory
    if models == "first" and (trajectory or is_simulation(paths)):
        models = 1
    molecules = iter_molecules(
        paths, models or "all", trajectory=trajectory, stride=arguments.stride
    )
    ensemble = _chosen_atoms(read_traces(molecules), inputs)
    scores = _scores_beside(arguments.inputs[0]) if len(arguments.inputs) == 1 else None
    if scores is not None and len(scores) == len(ensemble) and "rmsd" in scores:
        ensemble.scores = scores
    return ensemble


def _chosen_atoms(ensemble: Ensemble, inputs: Inputs) -> Ensemble:
    atoms, filters = ensemble.atoms, inputs.filters
    chains, icodes = (atoms[name].to_numpy(dtype=str) for name in ("chain", "icode"))
    is_kept = np.ones(len(atoms), dtype=bool)
    if filters.chains is not None:
        is_kept &= np.isin(chains, ["" if name == "_" else name for name in filters.chains])
    if (spans := filters.residue_numbers) is not None:
        numbers = atoms["resseq"].to_numpy()
        is_kept &= np.any([span.covers(chains, numbers, icodes) for span in spans], axis=0)
    if not is_kept.any():
        raise InputError(f"{inputs}: no residue passes the filters ({filters}); {filters.remedy}")
    return Ensemble(ensemble.coords[:, is_kept], atoms[is_kept], ensemble.scores)


def _scores_beside(path: str) -> pd.DataFrame | None:
    """The table that ``torsionmix decoys`` writes with a file or a folder, if it is there."""
    given = Path(path)
    table = given / "decoys.csv"
    if not given.is_dir():
        table = given.with_name(Path(plain_name(given)).stem + ".csv")
    if not table.is_file():
        return None
    with table.open("rb") as stream:
        is_of_decoys = stream.read(len("decoy,")) == b"decoy,"
    return read_table(table) if is_of_decoys else None
