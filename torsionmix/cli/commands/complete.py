"""``torsionmix complete``."""

from argparse import Namespace

from torsionmix._validation import as_generator
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import ScoredOutput
from torsionmix.completion.preparation import prepare
from torsionmix.completion.whole_structure import build_models, check_model_count
from torsionmix.structure.writing.output import check_fits


def run(arguments: Namespace, console: Console) -> None:
    check_model_count(arguments.number)
    inputs = [arguments.source, *(arguments.sequence or ())]
    destination = ScoredOutput(arguments, inputs, "scores.csv")
    incomplete = prepare(
        arguments.source,
        arguments.sequence,
        arguments.mutate,
        not arguments.no_tails,
        arguments.chain,
    )
    given = incomplete.given.ensemble(incomplete.given.coords[None])
    check_fits(given.atoms, given.coords, destination.output, given.chemistry)
    models = build_models(
        incomplete, arguments.number, as_generator(arguments.seed), arguments.jobs
    )
    destination.write(models, counted(len(models), "model"), console)
