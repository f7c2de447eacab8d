"""``torsionmix train``."""

from argparse import Namespace

from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.inputs import Inputs
from torsionmix.cli.models import check_model_output
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.polymers import POLYMERS


def run(arguments: Namespace, console: Console) -> None:
    check_model_output(arguments.output, arguments.inputs)
    table = Inputs(arguments, console).table()
    model = ConformationModel(
        arguments.states, polymer=arguments.polymer, random_state=arguments.seed
    )
    if arguments.max_iter is not None:
        model.set_params(max_iter=arguments.max_iter)
    model.fit(table).save(arguments.output)
    console.note(
        f"Wrote a model of {POLYMERS[model.polymer_].label} "
        f"with {counted(model.n_states_, 'state')} to {arguments.output}"
    )
