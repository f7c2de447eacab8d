"""``torsionmix predict``."""

from argparse import Namespace
from collections.abc import Iterable, Iterator

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._wording import counted
from torsionmix.analysis.populations import PopulationReport
from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_dataset, open_inputs
from torsionmix.cli.model_argument import named_mixture, open_mixture
from torsionmix.cli.outputs import (
    check_table_output,
    is_standard_output,
    labels_and,
    with_results,
    write_rows,
)
from torsionmix.cli.state_report import (
    check_report,
    chosen_barrier,
    finish_report,
    is_report_asked,
    start_report,
)
from torsionmix.inputs.dataset import Batch, Dataset, asked_angles
from torsionmix.inputs.weights import WeightSums
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.structure.tables.angle_patterns import is_pattern
from torsionmix.structure.tables.arrow_batches import regroup
from torsionmix.structure.tables.frame_columns import describe_angles

# The most rows in a batch: enough to keep the threads busy. By judgement.
_BATCH_ROWS = 2**16
# The most angles in one, so that wide rows take little memory too.
_BATCH_VALUES = 2**22


def run(arguments: Namespace, console: Console) -> None:
    check_table_output(arguments.output, [arguments.model, *arguments.inputs])
    model, rows = _open(arguments, console)
    check_report(arguments, rows, [arguments.model])
    angles = list(model.feature_names_in_)
    is_shown = not is_standard_output(arguments.output)
    is_wanted = is_shown and not console.quiet and (is_report_asked(arguments) or rows.weights)
    report = None
    if is_wanted or arguments.populations or arguments.typical:
        report = start_report(model, rows, arguments)
    elif rows.weights:
        console.warn("weights change only populations; ask for those with --populations")
    tables = (labels_and(table, angles) for table in rows.tables())
    size = min(_BATCH_ROWS, _BATCH_VALUES // len(angles))
    batches = rows.batches(regroup(tables, size // 2, size))
    has_basins = arguments.basins or arguments.barrier is not None
    barrier = chosen_barrier(arguments) if has_basins else None
    predictions = _predictions(model, barrier, batches, report, rows, console)
    write_rows(predictions, arguments.output, console, angles)
    if report:
        finish_report(report, arguments, console, is_shown=is_shown)


def _open(arguments: Namespace, console: Console) -> tuple[VonMisesMixture, Dataset]:
    """The model with names for its angles, and the rows that have them."""
    saved = open_mixture(arguments.model)
    inputs, asked = open_inputs(arguments, console), asked_angles(arguments.angles)
    own = list(getattr(saved, "feature_names_in_", ()))
    if not (asked or own):
        console.warn(
            f"{arguments.model} does not name its angles, so they are looked for as "
            f"{describe_angles([f'x{i}' for i in range(saved.n_features_in_)])}; give their "
            "names, in order, with --angles"
        )
    is_open_ended = arguments.per_frame or any(map(is_pattern, asked))
    if asked and is_open_ended and not own:
        rows = open_dataset(inputs, asked, arguments)
        model = named_mixture(saved, rows.angles)
    else:
        # A model that names its angles takes those, from whatever `all` or a pattern stands for.
        model = named_mixture(saved, None if is_open_ended else asked)
        rows = open_dataset(inputs, list(model.feature_names_in_), arguments)
    names = list(model.feature_names_in_)
    if set(rows.angles) != set(names):
        raise InputError(
            f"{arguments.model}: the model is of one residue's {describe_angles(names)}; "
            "leave out --per-frame, or fit a model with it"
        )
    return model.set_params(n_jobs=arguments.jobs), rows


def _predictions(
    model: VonMisesMixture,
    barrier: float | None,
    batches: Iterable[Batch],
    report: PopulationReport | None,
    rows: Dataset,
    console: Console,
) -> Iterator[pd.DataFrame]:
    angles = list(model.feature_names_in_)
    n_rows = n_scored = n_partial = 0
    sums = WeightSums()
    with track("Predicting", None, "rows") as advance:
        for batch in batches:
            table = batch.table
            is_scored = table[angles].notna().any(axis=1).to_numpy()
            X = table.loc[is_scored, angles]
            n_rows, n_scored = n_rows + len(table), n_scored + len(X)
            n_partial += int(X.isna().any(axis=1).sum())
            if batch.log_weights is not None:
                sums = sums.including(batch.log_weights[is_scored])
            if report:
                report.count(batch)
            results = model.assess(X, barrier)
            yield with_results(table, results.set_axis(X.index), console)
            advance(len(table))
    names = describe_angles(angles)
    if not n_scored:
        raise InputError(
            f"{rows.inputs}: no row has any of the model's angles ({names}); "
            "use a model that was fitted to this kind of polymer"
        )
    if rows.weights:
        sums.report(n_scored, rows.inputs)
    if n_partial:
        console.note(f"Judged {counted(n_partial, 'row')} with missing angles by the other angles")
    if n_scored < n_rows:
        console.warn(f"no label for {counted(n_rows - n_scored, 'row')} with none of {names}")
