"""What ``fit`` and ``predict`` say and write of a mixture's basins or components."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._wording import counted
from torsionmix.analysis.populations import PopulationReport
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import (
    check_distinct,
    check_table_output,
    is_standard_output,
    protect,
    write_rows,
)
from torsionmix.inputs.dataset import Dataset
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER
from torsionmix.mixture.basins.occupancy import DEFAULT_BLOCKS, check_blocks
from torsionmix.mixture.diagnostics import CROSSED, OFF_MODE
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.structure.writing.output import check_output

# The most rows that a table shows, to fit a terminal.
_MOST_STATES = 20
#: The most angles that it shows.
MOST_ANGLES = 8


def is_report_asked(arguments: Namespace) -> bool:
    options = ("populations", "typical", "by", "blocks", "barrier")
    return arguments.basins or any(vars(arguments)[name] is not None for name in options)


def chosen_barrier(arguments: Namespace) -> float:
    return DEFAULT_BARRIER if arguments.barrier is None else arguments.barrier


def check_report(arguments: Namespace, rows: Dataset, read: Sequence[str]) -> None:
    """Refuse before the work what could not be written after it. ``read`` are other inputs."""
    check_blocks(arguments.blocks or DEFAULT_BLOCKS)
    read = [*read, *arguments.inputs, *([rows.weights.path or ""] if rows.weights else [])]
    taken = [arguments.output, vars(arguments).get("checkpoint") or arguments.output]
    if arguments.output:
        protect(arguments.output, read)
    if arguments.populations:
        check_table_output(arguments.populations, read)
    if arguments.typical:
        check_output(arguments.typical, 1)
        protect(arguments.typical, read)
        if rows.inputs.table_paths:
            raise InputError(
                f"{rows.inputs.table_paths[0]}: a table has no coordinates for --typical; give "
                "the structures or the trajectory, or take the frames' numbers from --populations"
            )
        if not rows.is_per_frame:
            raise InputError("--typical writes whole frames, so it needs --per-frame")
    for path in filter(None, (arguments.populations, arguments.typical)):
        for other in taken:
            check_distinct(other, path)
        taken.append(path)


def telling_angles(angles: pd.DataFrame, weights: Sequence[float]) -> list[str]:
    """The few columns, in their order, in which some rows of degrees differ most."""
    resultants = np.abs(np.average(np.exp(1j * np.radians(angles.to_numpy())), 0, weights))
    return list(angles.columns[np.sort(np.argsort(resultants, kind="stable")[:MOST_ANGLES])])


def start_report(model: VonMisesMixture, rows: Dataset, arguments: Namespace) -> PopulationReport:
    by: Any = arguments.by or "basin"
    return PopulationReport(model, rows, by=by, barrier=chosen_barrier(arguments))


def finish_report(
    report: PopulationReport,
    arguments: Namespace,
    console: Console,
    *,
    is_shown: bool,
    problems: pd.DataFrame | None = None,
) -> None:
    """Write the files that were asked for, and show the table if standard output is free.

    ``problems`` is the result of `VonMisesMixture.check_fit`.
    """
    table = report.table(arguments.blocks or DEFAULT_BLOCKS)
    if problems is not None and len(problems):
        for problem, column in ((OFF_MODE, "off_mode"), (CROSSED, "crossed_in")):
            own = problems[problems["problem"] == problem]
            table[column] = own.groupby(report.by)["angle"].agg(" ".join)
    if arguments.typical:
        _write_typical(report, arguments.typical, console)
        written = report.typical.index
        table["written_as_model"] = pd.Series(range(1, len(written) + 1), written, "Int64")
    if arguments.populations:
        whole = pd.concat([table, report.centers], axis=1)
        write_rows([whole], arguments.populations, console, list(report.centers))
    is_taken = arguments.populations and is_standard_output(arguments.populations)
    if is_shown and not (console.quiet or is_taken):
        _show(report, table, console)


def _write_typical(report: PopulationReport, path: str, console: Console) -> None:
    n_frames = len(report.typical)
    output, ensembles = check_output(path, n_frames), report.typical_frames()
    if len(ensembles) == 1:
        ensembles[0].write(path)
    elif output.is_folder:
        output.path.mkdir(exist_ok=True)
        for ensemble, name in zip(ensembles, output.file_names(n_frames), strict=True):
            ensemble.write(output.path / name)
    else:
        raise InputError(
            f"{path}: the typical structures have other atoms than each other, so they are not one "
            "ensemble; give --typical a folder/ for a file each"
        )
    n_empty = len(report.centers) - n_frames
    empty = f"; left out {n_empty:,} to which no frame belongs" if n_empty else ""
    console.note(
        f"Wrote the typical frame of {counted(n_frames, report.by)}, in their order, "
        f"to {path}{empty}"
    )


def _show(report: PopulationReport, table: pd.DataFrame, console: Console) -> None:
    top = table.head(_MOST_STATES)
    columns = {report.by: top[report.by], "weight": top["weight"].map("{:.1%}".format)}
    if report.by == "basin":
        columns["components"] = report.n_components[: len(top)]
        columns["barrier"] = top["barrier"].map("{:.1f}".format).replace("nan", "-")
        console.note(
            f"{counted(int(report.n_components.sum()), 'component')} in "
            f"{counted(len(table), 'basin')} at a barrier of {report.barrier:g} kT; a higher "
            "--barrier merges more"
        )
    if "population" in table:
        pairs = zip(top["population"], top["error"].fillna(1), strict=True)
        columns["population"] = [f"{share:.1%} ±{error:5.1%}" for share, error in pairs]
        columns["visits"] = top["visits"]
        columns["typical"] = describe_rows(report.typical, report.n_runs).reindex(
            top.index, fill_value="-"
        )
    centers = np.degrees(report.centers.head(_MOST_STATES))
    shown = telling_angles(centers, top["weight"])
    if len(shown) < centers.shape[1]:
        console.note(
            f"Showing the {len(shown)} of {centers.shape[1]:,} angles that differ most, in "
            "degrees; --populations writes them all"
        )
    angles = centers[shown].round().astype(int).astype(object)
    if "off_mode" in top:
        _mark_problems(top, columns, angles, console)
    if len(shown) <= MOST_ANGLES // 2:
        angles = angles.add_suffix(" (°)")
    print(pd.concat([pd.DataFrame(columns), angles], axis=1).to_string(index=False))
    if len(table) > len(top):
        rest = table["weight"].iloc[len(top) :]
        print(f"... and {len(rest):,} more, with {rest.sum():.1%} of the weight")
    sys.stdout.flush()


def _mark_problems(
    top: pd.DataFrame, columns: dict[str, Any], angles: pd.DataFrame, console: Console
) -> None:
    """Put a question mark in place of what the rows do not bear out."""
    for row, names in top["off_mode"].dropna().items():
        angles.loc[row, angles.columns.isin(names.split())] = "?"
    if "barrier" in columns:
        columns["barrier"] = columns["barrier"].mask(top["crossed_in"].notna(), "?")
    columns["a state"] = np.where(top["off_mode"].notna(), "no", "yes")
    console.note("A ? stands for a mode or a barrier that the rows do not bear out")


def describe_rows(labels: pd.DataFrame, n_runs: int) -> pd.Series:
    """Say "model 12", leaving out a structure's name that all the rows share."""
    is_shared = n_runs == 1 and "structure" in labels and labels["structure"].nunique() == 1
    if is_shared and labels.shape[1] > 1:
        labels = labels.drop(columns="structure")
    is_residue = "resseq" in labels
    words = [
        " ".join(
            f"{name} {value}" if name in ("model", "frame", "time", "row") else str(value)
            for name, value in row.items()
            if value is not pd.NA and value != "" and not (is_residue and name == "model")
        )
        for _, row in labels.astype(object).iterrows()
    ]
    return pd.Series(words, labels.index, dtype=object)
