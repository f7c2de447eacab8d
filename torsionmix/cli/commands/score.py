"""``torsionmix score``."""

import sys
from argparse import Namespace

from torsionmix.cli.console import Console
from torsionmix.cli.inputs import Inputs
from torsionmix.cli.models import open_conformation_model
from torsionmix.cli.outputs import (
    check_distinct,
    check_table_output,
    is_standard_output,
    show,
    with_results,
    write_rows,
)
from torsionmix.conformation.pretrained import validate_with_pretrained
from torsionmix.conformation.validation import SCORE_COLUMNS, summarize
from torsionmix.structure.columns import ANGLES

_MOST_SHOWN = 40
_NOT_SHOWN = ["log_density", "outlier_percent", "backbone_outlier_percent"]


def run(arguments: Namespace, console: Console) -> None:
    check_table_output(arguments.output, [arguments.model, *arguments.inputs])
    check_table_output(arguments.summary, [arguments.model, *arguments.inputs])
    check_distinct(arguments.output, arguments.summary)
    model = open_conformation_model(arguments.model) if arguments.model else None
    table = Inputs(arguments, console).table()
    scores = model.validate(table) if model else validate_with_pretrained(table)
    summary = summarize(scores)
    measured = table.drop(
        columns=[name for name in table.filter(ANGLES) if table[name].isna().all()]
    )
    results = scores[list(SCORE_COLUMNS)]
    write_rows([with_results(measured, results, console)], arguments.output, console)
    if arguments.summary:
        write_rows([summary], arguments.summary, console)
    if not console.quiet:
        is_taken = is_standard_output(arguments.output) or arguments.summary == "-"
        brief = summary.drop(columns=_NOT_SHOWN).round(2)
        show(brief, _MOST_SHOWN, sys.stderr if is_taken else sys.stdout)
