"""``torsionmix build``."""

import os
from argparse import Namespace

from torsionmix._errors import InputError
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.model_argument import names_pretrained
from torsionmix.cli.outputs import protect
from torsionmix.inputs.files import read_whole
from torsionmix.structure.building.assembly import Assembly
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.writing.output import check_fits, check_output


def run(arguments: Namespace, console: Console) -> None:
    check_output(arguments.output, format=arguments.format)
    protect(arguments.output, [arguments.table, arguments.sequence])
    if is_structure_file(arguments.table) or os.path.isdir(arguments.table):
        raise InputError(
            f"{arguments.table}: build takes an angle table; make one from a structure with "
            "`torsionmix angles`"
        )
    if names_pretrained(arguments.table):
        raise InputError(
            f"{arguments.table}: build takes an angle table; draw one with `torsionmix sample "
            f"{arguments.table}`, or go from a sequence to coordinates with `torsionmix decoys`"
        )
    ensemble = _build(arguments)
    ensemble.write(arguments.output, format=arguments.format)
    console.note(
        f"Wrote {counted(len(ensemble), 'model')} of {counted(len(ensemble.atoms), 'atom')} "
        f"to {arguments.output}"
    )
    if arguments.ends is None:
        console.note("The chains' ends are open; for OpenMM or GROMACS, add --ends standard")


def _build(arguments: Namespace) -> Ensemble:
    """Build the table, once it is clear that the output can hold the result."""
    table = read_whole(arguments.table, arguments.units, arguments.columns)
    assembly = Assembly(table, arguments.sequence, arguments.polymer, arguments.ends or "open")
    output = check_output(arguments.output, assembly.n_models, format=arguments.format)
    outline = assembly.outline
    check_fits(outline.atoms, outline.coords, output, outline.chemistry)
    return assembly.build()
