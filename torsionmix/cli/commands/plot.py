"""``torsionmix plot``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import matplotlib
import pandas as pd

from torsionmix import plot
from torsionmix._errors import InputError, warn
from torsionmix._io.input_files import format_suffix
from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_inputs
from torsionmix.cli.model_argument import (
    named_mixture,
    names_model,
    names_pretrained,
    open_model,
)
from torsionmix.cli.outputs import protect
from torsionmix.cli.plot_inputs import PlotData, may_be_decoys, read_rows
from torsionmix.cli.state_report import chosen_barrier
from torsionmix.inputs.dataset import asked_angles, usual_angles
from torsionmix.inputs.files import Inputs
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot.pair_grid import MOST_ANGLES
from torsionmix.plot.saving import check_figure_destination, save_figure
from torsionmix.plot.trace_atoms import traces_of_inputs
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.tables.angle_patterns import is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.column_names import numbered_angle
from torsionmix.structure.tables.frame_columns import choose_columns, describe_angles

# The options that only some kinds of plot can honour.
_KINDS_OF_OPTION = {
    "limits": ("--range", "ramachandran", "pairs", "free-energy"),
    "weights": ("--weights", "free-energy"),
    "log_weights": ("--log-weights", "free-energy"),
    "barrier": ("--barrier", "free-energy", "basins"),
    "native": ("--native", "traces"),
}


def run(arguments: Namespace, console: Console) -> None:
    matplotlib.use("agg")
    check_figure_destination(arguments.output)
    protect(arguments.output, [arguments.model, arguments.native, *arguments.inputs])
    model = open_model(arguments.model) if names_model(arguments.model) else None
    paths = [arguments.model, *arguments.inputs] if model is None else arguments.inputs
    if stray := next(filter(_is_model_name, paths), None):
        raise InputError(f"{stray}: a figure shows one MODEL, which comes before the INPUT")
    kind = arguments.kind or ("traces" if arguments.native else None)
    if kind:
        _check_options(kind, arguments)
    if kind == "traces" and model is not None:
        raise InputError(f"{arguments.model}: traces need no MODEL; give only the structures")
    inputs = open_inputs(arguments, console, paths) if paths else None
    if kind == "traces":
        drawing = plot.traces(inputs, arguments.native)
    elif inputs and not kind and model is None and (decoys := _as_decoys(inputs, arguments)):
        _check_options("traces", arguments)
        console.note("Took the models for decoys; --kind ramachandran or pairs draws their angles")
        kind, drawing = "traces", plot.traces(decoys)
    else:
        model, data = _read(model, inputs, arguments)
        kind = kind or _suitable_kind(model, data)
        _check_options(kind, arguments)
        drawing = _draw(kind, model, data, arguments)
    save_figure(drawing, arguments.output)
    console.note(f"Wrote the {kind} plot to {arguments.output}")


def _is_model_name(name: str) -> bool:
    return names_pretrained(name) or format_suffix(name) == ".json"


def _check_options(kind: str, arguments: Namespace) -> None:
    for name, (flag, *kinds) in _KINDS_OF_OPTION.items():
        if vars(arguments)[name] is not None and kind not in kinds:
            raise InputError(f"{flag} is for --kind {' or '.join(kinds)}, not {kind}")


def _as_decoys(inputs: Inputs, arguments: Namespace) -> Ensemble | None:
    """The traces of the INPUT, if it is a file of several decoys."""
    if not may_be_decoys(inputs, arguments):
        return None
    try:
        decoys = traces_of_inputs(inputs)
    except InputError:
        # Models of different molecules are no set of decoys, but their angles can be drawn.
        return None
    return decoys if len(decoys) > 1 else None


def _read(model: Any, inputs: Inputs | None, arguments: Namespace) -> tuple[Any, PlotData]:
    """The model with names for its angles, and the data."""
    angles = asked_angles(arguments.angles)
    if isinstance(model, VonMisesMixture) and arguments.kind not in ("convergence", "selection"):
        is_named = hasattr(model, "feature_names_in_")
        if is_named and arguments.kind == "basins" and angles:
            raise InputError("basins are found from all the model's angles; leave out --angles")
        if not is_named and angles and inputs:
            data = read_rows(model, inputs, angles, arguments)
            return named_mixture(model, data.angles), data
        model = named_mixture(model, None if is_named else angles)
        own = list(model.feature_names_in_)
        if all(map(numbered_angle, own)) or _has_pattern(angles):
            angles = list(choose_columns(arguments.angles or [], own, arguments.model).values())
        elif arguments.per_frame:
            raise InputError(
                f"{arguments.model}: the model is of one residue's {describe_angles(own)}; "
                "leave out --per-frame"
            )
        angles = angles or own
    if inputs:
        return model, read_rows(model, inputs, angles, arguments)
    if arguments.weights or arguments.log_weights:
        raise InputError("weights need an INPUT to weigh; give one, or leave them out")
    return model, PlotData(angles=angles)


def _suitable_kind(model: Any, data: PlotData) -> str:
    table, angles = data.table, data.angles
    if data.weights is not None:
        return "free-energy"
    if table is not None and "decoy" in table and not angle_columns(table):
        return "decoys"
    if model is None and table is not None:
        if "outlier" in table and not angles:
            return "residues"
        if "basin" in table and "resseq" not in table and not angles:
            return "basins"
        angles = angles or usual_angles(table)
    if len(angles) > MOST_ANGLES and all(map(numbered_angle, angles)):
        is_whole = angles == list(getattr(model, "feature_names_in_", ()))
        return "basins" if is_whole and table is not None else "free-energy"
    if angles and not _has_pattern(angles):
        return "ramachandran" if len(angles) == 2 else "pairs"
    if angles:
        return "pairs"
    return "ramachandran" if model is None or model.polymer_ == "protein" else "pairs"


def _has_pattern(angles: list[str]) -> bool:
    return any(map(is_pattern, angles))


def _draw(kind: str, model: Any, data: PlotData, arguments: Namespace) -> Any:
    if kind in ("convergence", "selection"):
        if model is None:
            raise InputError(f"the {kind} plot needs a MODEL; give one saved by `torsionmix fit`")
        return getattr(plot, kind)(model)
    if kind == "decoys":
        return plot.decoys(data.table)
    if kind == "residues":
        return plot.residue_scores(_scores(model, data.table))
    if kind == "basins":
        return plot.basins(model, data.table, barrier=chosen_barrier(arguments))
    if model is None and data.table is not None:
        data = replace(data, angles=data.angles or usual_angles(data.table))
    return _draw_angles(kind, model, data, arguments)


def _draw_angles(kind: str, model: Any, data: PlotData, arguments: Namespace) -> Any:
    table, angles, residues = data.table, data.angles, arguments.residue or []
    limits = arguments.limits or (-180, 180)
    residue = residues[0] if len(residues) == 1 else None
    if hasattr(model, "backbone_mixture"):
        if len(residues) > 1:
            warn("the model is shown for all residue types; give --residue one type for its own")
        if residue and kind != "ramachandran":
            model = model.backbone_mixture(residue.upper())
    if kind == "pairs":
        return plot.pairs(model, table, angles=angles or None, limits=limits)
    # The model's own angles are no choice of two, unless there are just two.
    is_models = angles == list(getattr(model, "feature_names_in_", ())) and len(angles) > 2
    pair = None if is_models else angles or None
    if kind == "ramachandran":
        return plot.ramachandran(model, table, angles=pair, residue=residue, limits=limits)
    if model is None and table is not None and len(angles) > 2:
        # The surface chooses its two among these.
        table, pair = table[angles], None
    elif pair and len(pair) > 2 and not arguments.kind:
        raise InputError(
            f"--angles gives {len(pair)} angles; choose two, or up to {MOST_ANGLES} for a pair plot"
        )
    return plot.free_energy(
        model,
        table,
        angles=pair,
        sample_weight=data.weights,
        barrier=chosen_barrier(arguments),
        limits=limits,
    )


def _scores(model: Any, table: pd.DataFrame | None) -> pd.DataFrame:
    if table is None:
        raise InputError("the residues plot needs an INPUT; give a structure or a table of scores")
    if isinstance(model, VonMisesMixture):
        X = table.reindex(columns=model.feature_names_in_)
        if X.isna().all(axis=None):
            raise InputError(
                f"no row has any of the model's angles ({', '.join(X.columns)}); "
                "use a model that was fitted to this kind of polymer"
            )
        return table.assign(percentile=model.percentile_samples(X))
    return table
