"""``torsionmix fit``."""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.dask_client import connect
from torsionmix.cli.input_options import open_dataset, open_inputs
from torsionmix.cli.model_argument import check_model_output
from torsionmix.cli.outputs import check_distinct, protect, show
from torsionmix.cli.state_report import (
    MOST_ANGLES,
    check_report,
    chosen_barrier,
    finish_report,
    is_report_asked,
    start_report,
)
from torsionmix.inputs.dataset import Dataset, asked_angles
from torsionmix.inputs.training import TrainingRows, training_rows
from torsionmix.mixture.diagnostics import describe_problems
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.structure.tables.frame_columns import describe_angles
from torsionmix.structure.tables.frames import SYMMETRIC_ANGLES

_SETTINGS = ("coupling", "n_init", "n_average", "max_iter", "tol", "checkpoint")
# The most components that are listed, to fit a terminal.
_MOST_SHOWN = 50
# With more angles than this they are not listed at all, as their lines would be too long to read.
_WIDEST_LIST = 16
# More components than this are hard to take in, so the basins follow them.
_FEW_COMPONENTS = 8


def run(arguments: Namespace, console: Console) -> None:
    check_model_output(arguments.output, arguments.inputs)
    if arguments.checkpoint:
        protect(arguments.checkpoint, arguments.inputs)
        check_distinct(arguments.output, arguments.checkpoint)
    settings = {name: value for name in _SETTINGS if (value := vars(arguments)[name]) is not None}
    model = VonMisesMixture(
        arguments.components, random_state=arguments.seed, n_jobs=arguments.jobs, **settings
    )
    with connect(arguments.scheduler) as client:
        rows = open_dataset(open_inputs(arguments, console), arguments.angles, arguments, client)
        check_report(arguments, rows, [])
        known = _known_symmetric(rows)
        training = training_rows(
            rows, complete_rows=arguments.complete_rows, with_labels=is_report_asked(arguments)
        )
        model.set_params(symmetric=_folded_angles(rows, known, arguments, console))
        if known is not None and isinstance(training.X, pd.DataFrame):
            training.X.attrs[SYMMETRIC_ANGLES] = known
        model.fit(training.X, sample_weight=training.weights, relative_weights=rows.is_weighted)
    model.save(arguments.output)
    chosen = " (chosen automatically)" if arguments.components == "auto" else ""
    if model.n_average > 1:
        chosen = f" ({model.n_average} fits pooled)"
    console.note(
        f"Wrote {counted(model.n_components_, 'component')}{chosen} to {arguments.output}; "
        f"penalised log-likelihood {model.lower_bound_:.3f} nats a row"
    )
    _report(model, rows, training, arguments, console)


def _known_symmetric(rows: Dataset) -> list[str] | None:
    """The symmetric angles, or None for frames that do not name their residues."""
    return None if rows.are_frames and not rows.residue_names else rows.symmetric_angles


def _folded_angles(
    rows: Dataset, known: list[str] | None, arguments: Namespace, console: Console
) -> list[str] | None:
    if arguments.symmetric:
        return asked_angles(arguments.symmetric)
    if not arguments.fold:
        return None
    if known is None:
        raise InputError(
            f"{rows.inputs}: does not name its residues, so --fold cannot tell which angles are "
            "symmetric; name them with --symmetric"
        )
    if folded := [name for name in known if name in rows.angles]:
        console.note(f"Folding {describe_angles(folded)}")
    else:
        console.warn(
            "--fold changes nothing, as no angle is χ2 of only Phe, Tyr or Asp, or χ3 of only Glu; "
            "choose them with --angles and --residue"
        )
    return folded or None


def _report(
    model: VonMisesMixture,
    rows: Dataset,
    training: TrainingRows,
    arguments: Namespace,
    console: Console,
) -> None:
    """List the components, and end with the basins if there are many or the rows are frames."""
    is_many, is_wide = model.n_components_ > _FEW_COMPONENTS, model.n_features_in_ > _WIDEST_LIST
    is_for_states = rows.are_frames and (is_many or model.n_features_in_ > MOST_ANGLES)
    is_listed = not (console.quiet or is_wide or is_for_states) and arguments.populations != "-"
    is_asked = is_report_asked(arguments)
    # A pool is made for its density, and the basins of so many components are slow to find.
    is_usual = (is_many or is_wide or rows.are_frames) and model.n_average == 1
    is_shown = not console.quiet and (is_asked or is_usual)

    def problems_of(by: Any) -> pd.DataFrame | None:
        if arguments.scheduler:  # The workers are gone.
            return None
        barrier = chosen_barrier(arguments)
        return model.check_fit(training.X, training.weights, by=by, barrier=barrier)

    of_components = problems_of("component")
    if is_listed:
        show(_readable(model, of_components), _MOST_SHOWN, sys.stdout)
    if not (is_shown or arguments.populations or arguments.typical):
        return
    if is_listed:
        print(flush=True)
    report = start_report(model, rows, arguments)
    problems = problems_of(report.by)
    if problems is not None and of_components is not None:
        # The fit has warned of its components already.
        for message in describe_problems(
            problems[~problems["problem"].isin(of_components["problem"])]
        ):
            console.warn(message)
    if training.held:
        report.count(training.held)
    elif is_asked or (rows.are_frames and not arguments.scheduler):
        report.count()
    finish_report(report, arguments, console, is_shown=is_shown, problems=problems)


def _readable(model: VonMisesMixture, problems: pd.DataFrame | None) -> pd.DataFrame:
    summary = model.summary()
    columns = {"component": summary.index, "weight": summary["weight"].map("{:.1%}".format)}
    for name in model.feature_names_in_:
        pairs = zip(summary[name], summary[f"{name}_sd"], strict=True)
        cells = pd.Series([f"{mean:7.1f} ±{sd:5.1f}" for mean, sd in pairs])
        if problems is not None:
            cells.loc[problems.loc[problems["angle"] == name, "component"]] = "no peak"
        columns[f"{name} ± sd (°)"] = cells
    return pd.DataFrame(columns)
