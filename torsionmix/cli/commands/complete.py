"""``torsionmix complete``."""

from argparse import Namespace

import torsionmix as tm
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.outputs import ScoredOutput
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.writing.output import check_fits


def run(arguments: Namespace, console: Console) -> None:
    inputs = [arguments.source, *(arguments.sequence or ())]
    destination = ScoredOutput(arguments, inputs, "scores.csv")

    def check_format(given: Ensemble) -> None:
        check_fits(given.atoms, given.coords, destination.output, given.chemistry)

    models = tm.complete(
        arguments.source,
        arguments.number,
        arguments.sequence,
        arguments.mutate,
        arguments.seed,
        tails=not arguments.no_tails,
        chains=arguments.chain,
        n_jobs=arguments.jobs,
        max_length=arguments.max_length,
        cap=arguments.cap,
        standard=arguments.standard,
        check=check_format,
    )
    destination.write(models, counted(len(models), "model"), console)
    console.fell_short |= bool(models.open_gaps["failed"].any())
