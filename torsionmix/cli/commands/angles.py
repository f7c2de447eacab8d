"""``torsionmix angles``."""

from argparse import Namespace

from torsionmix.cli.console import Console
from torsionmix.cli.dask_client import connect
from torsionmix.cli.input_options import open_inputs
from torsionmix.cli.outputs import check_table_output, labels_and, write_rows
from torsionmix.inputs.dataset import Dataset, asked_angles
from torsionmix.structure.tables.angle_patterns import ALL


def run(arguments: Namespace, console: Console) -> None:
    check_table_output(arguments.output, arguments.inputs)
    asked, inputs = asked_angles(arguments.angles), open_inputs(arguments, console)
    if [name.lower() for name in asked] == [ALL] and not inputs.table_paths:
        asked = []
    with connect(arguments.scheduler) as client:
        rows = Dataset(inputs, asked, per_frame=arguments.per_frame, executor=client)
        tables = rows.tables()
        if rows.angles:
            tables = (labels_and(table, rows.angles) for table in tables)
        write_rows(tables, arguments.output, console, rows.angles)
