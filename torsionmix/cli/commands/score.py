"""``torsionmix score``."""

import sys
from argparse import Namespace
from functools import partial

import pandas as pd

from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_inputs
from torsionmix.cli.model_argument import open_conformation_model
from torsionmix.cli.outputs import (
    check_distinct,
    check_table_output,
    is_standard_output,
    show,
    with_results,
    write_rows,
)
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.outliers import SCORE_COLUMNS, summarize_scores
from torsionmix.conformation.pretrained import validate
from torsionmix.structure.reading.sources import naming
from torsionmix.structure.tables.columns import ANGLES

# The most rows of the summary that are printed, to fit a terminal.
_MOST_SHOWN = 40


def run(arguments: Namespace, console: Console) -> None:
    check_table_output(arguments.output, [arguments.model, *arguments.inputs])
    check_table_output(arguments.summary, [arguments.model, *arguments.inputs])
    check_distinct(arguments.output, arguments.summary)
    model = open_conformation_model(arguments.model) if arguments.model else None
    inputs = open_inputs(arguments, console)
    scores = inputs.in_context(partial(_with_scores, model, str(inputs), console))
    if arguments.min_occupancy:
        console.warn(
            "--min-occupancy removes residues before scoring, so the chain starts afresh after "
            "each; leave it out for the log densities of whole chains"
        )
    summary = summarize_scores(scores)
    write_rows([scores], arguments.output, console)
    if arguments.summary:
        write_rows([summary], arguments.summary, console)
    if not console.quiet:
        is_taken = is_standard_output(arguments.output) or arguments.summary == "-"
        brief = summary.drop(columns=["log_density", *summary.filter(regex="_percent$")]).round(2)
        show(brief, _MOST_SHOWN, sys.stderr if is_taken else sys.stdout)


def _with_scores(
    model: ConformationModel | None, source: str, console: Console, table: pd.DataFrame
) -> pd.DataFrame:
    with naming(source):
        scores = model.validate(table) if model else validate(table)
    unmeasured = [name for name in table.filter(ANGLES) if table[name].isna().all()]
    return with_results(table.drop(columns=unmeasured), scores[list(SCORE_COLUMNS)], console)
