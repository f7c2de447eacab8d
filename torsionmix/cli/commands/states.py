"""``torsionmix states``."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._wording import counted, first_few
from torsionmix.analysis.states import States, find_states
from torsionmix.cli.console import Console
from torsionmix.cli.input_options import open_frames, open_inputs
from torsionmix.cli.outputs import STANDARD_STREAM, check_outputs, write_figure, write_rows
from torsionmix.cli.state_report import chosen_barrier, describe_rows
from torsionmix.mixture.basins.occupancy import DEFAULT_BLOCKS

# To fit a terminal: the most lines of states, and the most states and angles of one region.
_MOST_LINES = 40
_MOST_STATES = 5
_MOST_ANGLES = 3
# Two states that differ by so much in an angle are told apart at a glance.
_WELL_APART = np.radians(60)


def run(arguments: Namespace, console: Console) -> None:
    tables = [arguments.output, arguments.labels, arguments.regions, arguments.transitions]
    structures = [arguments.typical, *(path for *_, path in arguments.extract)]
    check_outputs(arguments.inputs, tables, structures, arguments.plot)
    inputs = open_inputs(arguments, console)
    if any(structures) and inputs.table_paths:
        raise InputError(
            f"{inputs.table_paths[0]}: a table has no coordinates for --typical or --extract; give "
            "the structures or the trajectory, or take the frames' numbers from --labels"
        )
    states = find_states(
        open_frames(inputs, arguments, arguments.weights, arguments.log_weights),
        chi=arguments.chi,
        timescale=arguments.timescale,
        barrier=chosen_barrier(arguments),
        one_region=arguments.one_region,
        n_blocks=arguments.blocks or DEFAULT_BLOCKS,
        n_jobs=arguments.jobs,
    )
    if not (console.quiet or STANDARD_STREAM in tables):
        _show(states)
    table = states.table
    if arguments.typical:
        table = table.assign(written_as_model=np.arange(1, len(table) + 1))
    regions = states.regions.reset_index()
    regions["angles"] = regions["angles"].map(" ".join)
    regions["coupled_to"] = [
        " ".join(f"region_{number}" for number in numbers) or None
        for numbers in regions["coupled_to"]
    ]
    for result, path in zip(
        (table, states.labels, regions, states.transitions), tables, strict=True
    ):
        if path:
            write_rows([result], path, console)
    if not len(table) and (any(structures) or arguments.plot):
        console.warn("nothing switches, so there is no state to draw or to write the frames of")
        console.fell_short = True
        return
    if arguments.plot:
        write_figure("states", states, arguments.plot, console)
    if arguments.typical:
        states.typical_frames().write(arguments.typical)
        console.note(
            f"Wrote the typical frames of {len(table):,} states, in their order, to "
            f"{arguments.typical}"
        )
    for region, state, path in arguments.extract:
        frames = states.frames_of(region, state)
        frames.write(path)
        console.note(f"Wrote {counted(len(frames), 'frame')} of state {region}:{state} to {path}")


def _show(states: States) -> None:
    """Print the first regions, each with its heaviest states."""
    n_lines, n_runs = 0, int(states.runs[-1]) + 1
    for number, table in states.table.groupby("region"):
        if n_lines >= _MOST_LINES:
            print(f"\n... and {counted(len(states.regions) - number + 1, 'more region')}")
            break
        region = states.regions.loc[number]
        partners = first_few([str(other) for other in region["coupled_to"]], _MOST_STATES)
        coupled = f"; coupled to {partners}" if partners else ""
        lumped = f"; time scale {region['timescale']:.0f} frames" if region["timescale"] else ""
        print(f"\nRegion {number}: {region['residues']}{lumped}{coupled}")
        most = _MOST_LINES if len(states.regions) == 1 else _MOST_STATES
        top = table.head(most).reset_index(drop=True)
        print(_readable(top, states.modes[number], n_runs).to_string(index=False))
        if len(rest := table["population"].iloc[most:]):
            print(f" ... and {len(rest):,} more, with {rest.sum():.1%} of the frames")
        n_lines += len(top) + 3
    if not states.table["reliable"].all():
        print("\n? marks an error that cannot be trusted. Lifetimes are in frames.")
    sys.stdout.flush()


def _readable(table: pd.DataFrame, modes: pd.DataFrame, n_runs: int) -> pd.DataFrame:
    typical = table.filter(like="typical_").rename(columns=lambda name: name.partition("_")[2])
    rows = list(table.itertuples())
    columns = {
        "state": table["state"],
        "population": [
            f"{row.population:.1%} ±{row.error:5.1%}{' ' if row.reliable else '?'}" for row in rows
        ],
        "lifetime": [f"{'' if row.transitions else '>'}{row.lifetime:,.0f}" for row in rows],
        "transitions": table["transitions"],
        "typical": describe_rows(typical, n_runs),
    }
    shown = modes.head(len(table))
    angles = shown[_telling_angles(shown)].round().astype(int).add_suffix(" (°)")
    return pd.DataFrame(columns).join(angles)


def _telling_angles(modes: pd.DataFrame) -> list[str]:
    """The first angle, and then each time the one that best parts the states that look alike."""
    first, second = np.triu_indices(len(modes), 1)
    radians = np.radians(modes.to_numpy())
    apart = pd.DataFrame(np.abs(wrap(radians[first] - radians[second])), columns=modes.columns)
    chosen = list(modes.columns[:1])
    while len(chosen) < min(_MOST_ANGLES, modes.shape[1]):
        so_far, others = apart[chosen].max(axis=1), apart.drop(columns=chosen)
        parted = others.clip(lower=so_far, axis=0).clip(upper=_WELL_APART)
        chosen.append(parted.sum().idxmax())
    return chosen
