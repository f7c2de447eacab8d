"""``torsionmix fit``."""

import sys
from argparse import Namespace

import pandas as pd

from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.dask_client import connect
from torsionmix.cli.input_options import open_dataset, open_inputs
from torsionmix.cli.model_argument import check_model_output
from torsionmix.cli.outputs import check_distinct, protect, show
from torsionmix.cli.state_report import (
    MOST_ANGLES,
    check_report,
    finish_report,
    is_report_asked,
    start_report,
)
from torsionmix.inputs.dataset import Dataset
from torsionmix.inputs.training import TrainingRows, training_rows
from torsionmix.mixture.estimator import VonMisesMixture

_SETTINGS = ("coupling", "n_init", "max_iter", "tol", "checkpoint")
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
        training = training_rows(
            rows, complete_rows=arguments.complete_rows, with_labels=is_report_asked(arguments)
        )
        model.fit(training.X, sample_weight=training.weights, relative_weights=rows.is_weighted)
    model.save(arguments.output)
    chosen = " (chosen automatically)" if arguments.components == "auto" else ""
    console.note(
        f"Wrote {counted(model.n_components_, 'component')}{chosen} to {arguments.output}; "
        f"penalised log-likelihood {model.lower_bound_:.3f} nats a row"
    )
    _report(model, rows, training, arguments, console)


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
    is_listed = not (console.quiet or is_wide or is_for_states)
    if is_listed and arguments.populations != "-":
        show(_readable(model), _MOST_SHOWN, sys.stdout)
    is_asked = is_report_asked(arguments)
    is_shown = not console.quiet and (is_asked or is_many or is_wide or rows.are_frames)
    if not (is_shown or arguments.populations or arguments.typical):
        return
    if is_listed and arguments.populations != "-":
        print(flush=True)
    report = start_report(model, rows, arguments)
    if training.held:
        report.count(training.held)
    elif is_asked or (rows.are_frames and not arguments.scheduler):
        report.count()
    finish_report(report, arguments, console, is_shown=is_shown)


def _readable(model: VonMisesMixture) -> pd.DataFrame:
    summary = model.summary()
    columns = {"component": summary.index, "weight": summary["weight"].map("{:.1%}".format)}
    for name in model.feature_names_in_:
        pairs = zip(summary[name], summary[f"{name}_sd"], strict=True)
        columns[f"{name} ± sd (°)"] = [f"{mean:7.1f} ±{sd:5.1f}" for mean, sd in pairs]
    return pd.DataFrame(columns)
