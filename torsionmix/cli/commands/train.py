"""``torsionmix train``."""

from argparse import Namespace

from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_inputs
from torsionmix.cli.model_argument import check_model_output
from torsionmix.conformation.model import ConformationModel, check_states
from torsionmix.conformation.polymers import POLYMERS
from torsionmix.structure.reading.sources import naming


def run(arguments: Namespace, console: Console) -> None:
    check_model_output(arguments.output, arguments.inputs)
    check_states(arguments.states)
    inputs = open_inputs(arguments, console)
    table = inputs.table()
    _explain_filters(arguments, console)
    model = ConformationModel(
        arguments.states,
        polymer=arguments.polymer,
        random_state=arguments.seed,
        n_jobs=arguments.jobs,
    )
    if arguments.max_iter is not None:
        model.set_params(max_iter=arguments.max_iter)
    with naming(inputs):
        model.fit(table)
    model.save(arguments.output)
    console.note(
        f"Wrote a model of {POLYMERS[model.polymer_].label} "
        f"with {counted(model.n_states_, 'state')} to {arguments.output}"
    )


def _explain_filters(arguments: Namespace, console: Console) -> None:
    if arguments.residue:
        console.warn(
            "--residue cuts residues from their chains, so the model learns little of helices or "
            "of neighbours; leave it out, or model one kind of residue with `torsionmix fit`"
        )
    elif arguments.max_bfactor is not None or arguments.min_occupancy:
        console.note("Each residue that the filters remove counts as a break in its chain")
