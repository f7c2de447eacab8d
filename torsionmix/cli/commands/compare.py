"""``torsionmix compare``."""

import sys
from argparse import Namespace

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._wording import counted
from torsionmix.analysis.comparison import compare
from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_frames, open_inputs
from torsionmix.cli.outputs import STANDARD_STREAM, check_outputs, show, write_figure, write_rows
from torsionmix.inputs.dataset import Dataset
from torsionmix.structure.reading.molecules import read_ensemble

# The most residues that are printed, to fit a terminal.
_MOST_SHOWN = 20


def run(arguments: Namespace, console: Console) -> None:
    read = [*arguments.inputs, *arguments.others, arguments.structure]
    check_outputs(read, [arguments.output], [arguments.bfactors], arguments.plot)
    if arguments.structure and not arguments.bfactors:
        raise InputError("--structure is the one that --bfactors writes; give that option too")
    inputs = open_inputs(arguments, console)
    if arguments.bfactors and not arguments.structure and inputs.table_paths:
        raise InputError(
            f"{inputs.table_paths[0]}: a table has no coordinates for --bfactors; add --structure"
        )
    if arguments.structure:
        read_ensemble(arguments.structure, "first")  # It fails now, if at all.
    a = open_frames(inputs, arguments, arguments.weights, arguments.log_weights)
    b = _second_side(a, arguments, console)
    comparison = compare(
        a, b, chi=arguments.chi, random_state=arguments.seed, n_jobs=arguments.jobs
    )
    table = comparison.table
    console.note(
        f"{table['differs'].sum():,} of {counted(len(table), 'residue')} differ by more than the "
        "runs' own scatter"
    )
    if not (console.quiet or arguments.output == STANDARD_STREAM):
        show(_readable(table.assign(residue=comparison.residues)), _MOST_SHOWN, sys.stdout)
    if arguments.output:
        write_rows([table], arguments.output, console)
    if arguments.plot:
        write_figure("differences", comparison, arguments.plot, console)
    if arguments.bfactors:
        comparison.as_bfactors(arguments.structure).write(arguments.bfactors)
        console.note(f"Wrote the divergences as B-factors to {arguments.bfactors}")


def _second_side(first: Dataset, arguments: Namespace, console: Console) -> Dataset:
    given = arguments.with_weights
    if first.weights is None and given:
        raise InputError("--with-weights goes with --weights or --log-weights; put this side first")
    if first.weights and not given:
        if first.weights.path:
            raise InputError(
                f"{first.weights.path}: these are the weights of the first side; give those of "
                "the second with --with-weights, or --with-weights none"
            )
        given = first.weights.column
    inputs = open_inputs(arguments, console, arguments.others, with_trajectory=False)
    given = None if given == "none" else given
    is_log = arguments.log_weights is not None
    return open_frames(inputs, arguments, None if is_log else given, given if is_log else None)


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """Those that differ first, each group from the greatest divergence down."""
    table = table.sort_values(["differs", "divergence"], ascending=False, kind="stable")
    return pd.DataFrame(
        {
            "residue": table["residue"],
            "divergence": table["divergence"].map("{:.3f}".format),
            "differs": table["differs"].map({True: "yes", False: "no"}),
            **{name: table[name].map("{:.2f}".format) for name in ("entropy_a", "entropy_b")},
        }
    )
