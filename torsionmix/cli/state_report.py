"""What ``fit`` and ``predict`` say and write of a mixture's basins or components."""

import sys
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._wording import counted
from torsionmix.cli.chosen_rows import Batch, ChosenRows
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import (
    check_distinct,
    check_table_output,
    is_standard_output,
    protect,
    write_rows,
)
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER, find_basins
from torsionmix.mixture.basins.populations import DEFAULT_BLOCKS, PopulationCounter, check_blocks
from torsionmix.mixture.estimator import VonMisesMixture, state_of
from torsionmix.structure.tables.frames import frame_keys
from torsionmix.structure.writing.output import check_output

# These are by judgement. The most rows and angles that a table shows, to fit a terminal.
_MOST_STATES = 20
MOST_ANGLES = 8
# A state that was entered less often than this has an error that cannot be trusted.
_FEW_VISITS = 5
_RESIDUE_LABELS = ("chain", "resseq", "icode", "resname")


def is_report_asked(arguments: Namespace) -> bool:
    options = ("populations", "typical", "by", "blocks", "barrier")
    return arguments.basins or any(vars(arguments)[name] is not None for name in options)


def chosen_barrier(arguments: Namespace) -> float:
    return DEFAULT_BARRIER if arguments.barrier is None else arguments.barrier


def row_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that say which frame or residue a row is."""
    return table.filter([*frame_keys(table), *_RESIDUE_LABELS])


def check_report(arguments: Namespace, rows: ChosenRows, read: Sequence[str]) -> None:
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


class StateReport:
    """Counts the rows of each basin or component as they pass, then shows and writes the result."""

    def __init__(self, model: VonMisesMixture, rows: ChosenRows, arguments: Namespace) -> None:
        self._rows, self._arguments = rows, arguments
        self._angles = list(model.feature_names_in_)
        self._noun = arguments.by or "basin"
        density = state_of(model).density
        if self._noun == "basin":
            basins = find_basins(density, chosen_barrier(arguments))
            groups, centers = basins.of_component, basins.modes
            members = [str(group) for group in basins.components()]
            columns = {"weight": basins.weights, "components": members, "barrier": basins.barriers}
        else:
            groups, centers = np.arange(model.n_components_), model.means_
            columns = {"weight": model.weights_}
        self._sizes = np.bincount(groups)
        self._states = pd.DataFrame({self._noun: np.arange(len(centers)), **columns})
        self._centers = pd.DataFrame(centers, columns=self._angles)
        self._counter = PopulationCounter(density, groups, arguments.jobs)
        self._typical: dict[int, dict[str, object]] = {}

    def add(self, batch: Batch) -> None:
        """Count the next rows, and note the labels of those that are the most typical so far."""
        table, n_before = batch.table, self._counter.n_rows
        self._counter.add(table.reindex(columns=self._angles).to_numpy(float), batch.log_weights)
        labels = row_labels(table)
        # Rows without labels are found in their file by their number, which a stride spreads out.
        step = self._arguments.stride if len(self._rows.inputs.table_paths) == 1 else 1
        for state in np.flatnonzero(self._counter.typical_rows >= n_before):
            row = self._counter.typical_rows[state] - n_before
            known = {name: column.iloc[row] for name, column in labels.items()}
            self._typical[int(state)] = known or {"row": table.index[row] * step + 1}

    def finish(self, console: Console, *, is_shown: bool) -> None:
        """Write the files that were asked for, and show the table if standard output is free."""
        arguments, table = self._arguments, self._states
        typical = pd.DataFrame.from_dict(self._typical, "index").convert_dtypes().sort_index()
        if self._counter.n_rows:
            counts = self._counter.table(arguments.blocks or DEFAULT_BLOCKS)
            table = table.join(counts.drop(columns="typical_row"))
            table = table.join(typical.add_prefix("typical_"))
        if arguments.typical:
            self._write_typical(typical, console)
            table["written_as_model"] = pd.Series(
                range(1, len(typical) + 1), typical.index, "Int64"
            )
        if arguments.populations:
            whole = pd.concat([table, self._centers], axis=1)
            write_rows([whole], arguments.populations, console, self._angles)
        is_taken = arguments.populations and is_standard_output(arguments.populations)
        if is_shown and not (console.quiet or is_taken):
            self._show(table, typical, console)

    def _write_typical(self, typical: pd.DataFrame, console: Console) -> None:
        keys = list(zip(typical["structure"], map(int, typical["model"]), strict=True))
        inputs, output = self._rows.inputs, check_output(self._arguments.typical, len(keys))
        try:
            together = inputs.conformations(keys)
        except InputError as error:
            # Separate structures may differ in their ligands or side chains.
            if not output.is_folder:
                raise InputError(f"{error}; or give --typical a folder/ for a file each") from None
            separate = [inputs.conformations([key]) for key in keys]
            output.path.mkdir(exist_ok=True)
            for ensemble, name in zip(separate, output.file_names(len(keys)), strict=True):
                ensemble.write(output.path / name)
        else:
            together.write(self._arguments.typical)
        n_empty = len(self._states) - len(keys)
        empty = f"; left out {n_empty:,} to which no frame belongs" if n_empty else ""
        console.note(
            f"Wrote the typical frame of {counted(len(keys), self._noun)}, in their order, "
            f"to {self._arguments.typical}{empty}"
        )

    def _show(self, table: pd.DataFrame, typical: pd.DataFrame, console: Console) -> None:
        top = table.head(_MOST_STATES)
        columns = {self._noun: top[self._noun], "weight": top["weight"].map("{:.1%}".format)}
        if self._noun == "basin":
            columns["components"] = self._sizes[: len(top)]
            columns["barrier"] = top["barrier"].map("{:.1f}".format).replace("nan", "-")
            console.note(
                f"{counted(int(self._sizes.sum()), 'component')} in {counted(len(table), 'basin')} "
                f"at a barrier of {chosen_barrier(self._arguments):g} kT; a higher --barrier "
                "merges more"
            )
        if "population" in table:
            pairs = zip(top["population"], top["error"].fillna(1), strict=True)
            columns["population"] = [f"{share:.1%} ±{error:5.1%}" for share, error in pairs]
            columns["visits"] = top["visits"]
            columns["typical"] = _describe_rows(typical).reindex(top.index, fill_value="-")
            self._doubt_errors(top, console)
        centers = np.degrees(self._centers.head(_MOST_STATES))
        shown = telling_angles(centers, top["weight"])
        if len(shown) < len(self._angles):
            console.note(
                f"Showing the {len(shown)} of {len(self._angles):,} angles that differ most, in "
                "degrees; --populations writes them all"
            )
        angles = centers[shown].round().astype(int)
        if len(shown) <= MOST_ANGLES // 2:
            angles = angles.add_suffix(" (°)")
        print(pd.concat([pd.DataFrame(columns), angles], axis=1).to_string(index=False))
        if len(table) > len(top):
            rest = table["weight"].iloc[len(top) :]
            print(f"... and {len(rest):,} more, with {rest.sum():.1%} of the weight")
        sys.stdout.flush()

    def _doubt_errors(self, top: pd.DataFrame, console: Console) -> None:
        n_rare = int(top["visits"].between(1, _FEW_VISITS - 1).sum())
        if n_rare and self._rows.are_frames and len(top) > 1:
            console.note(
                f"With under {_FEW_VISITS} visits, a population and its error are unreliable; "
                f"that holds for {n_rare} of the {self._noun}s below"
            )


def _describe_rows(labels: pd.DataFrame) -> pd.Series:
    """Say "model 12", leaving out a structure's name that all the rows share."""
    if "structure" in labels and labels["structure"].nunique() == 1 and labels.shape[1] > 1:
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
