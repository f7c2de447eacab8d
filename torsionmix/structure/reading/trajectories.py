"""Measure the frames of a simulation.

The topology is found once, in the first frame, by the rules that serve every other format.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.structure.reading.bonds import TORN_BOND, distance
from torsionmix.structure.reading.md_files import Simulation
from torsionmix.structure.reading.measuring import Outcome, analyze, join_columns, labelled
from torsionmix.structure.reading.sources import naming
from torsionmix.structure.reading.topology import Topology
from torsionmix.structure.selection.filters import Filters
from torsionmix.structure.selection.models import ModelChoice, choose_models
from torsionmix.structure.tables.columns import Columns

# Rows are passed on in blocks of about this many, some megabytes. By judgement.
_ROWS_PER_BLOCK = 50_000


def choose_frames(simulation: Simulation, models: ModelChoice, stride: int) -> Sequence[int]:
    """The numbers of the frames to read. "first", the default for structures, means all too."""
    present = list(range(1, simulation.n_frames + 1))
    with naming(simulation.label):
        return choose_models("all" if models == "first" else models, present, stride)


def measure_frames(
    simulation: Simulation, models: ModelChoice, filters: Filters, stride: int
) -> Iterator[Outcome]:
    """Measure blocks of frames."""
    label = simulation.label
    if filters.max_resolution is not None:
        raise InputError(f"{label}: a simulation has no resolution; drop that filter")
    with naming(label):
        conformer, topology = analyze(simulation.atoms, {})
    notes = [*simulation.notes, *topology.notes, *filters.doubts(topology.labels)]
    yield Outcome(notes=[f"{label}: {note}" for note in notes])
    numbers = choose_frames(simulation, models, stride)
    n_rows = len(topology.residues)
    block = max(_ROWS_PER_BLOCK // n_rows, 1)
    empty, torn = [], []
    with track("Reading frames", len(numbers), "frame") as advance:
        for start in range(0, len(numbers), block):
            parts = []
            for number in numbers[start : start + block]:
                with naming(label):
                    coords = simulation.coords(number)
                advance(1)
                if coords is None:
                    empty.append(number)
                    continue
                columns, is_torn = _measure_bonded(topology, coords[conformer.index])
                if is_torn:
                    torn.append(number)
                parts.append(labelled(filters.apply(columns), simulation.name, number))
            if parts:
                yield Outcome(join_columns(parts), tallies={"residues": n_rows * len(parts)})
    if len(empty) == len(numbers):
        raise InputError(f"{label}: the chosen frames hold no positions; choose others")
    yield Outcome(notes=[f"{label}: {note}" for note in _losses(empty, torn)])


def _measure_bonded(topology: Topology, coords: FloatArray) -> tuple[Columns, bool]:
    """A frame's rows, with no angle across a bond that it tears, and whether it tears any."""
    first, second = topology.bonds
    is_torn = ~(distance(coords, first, second) <= TORN_BOND)
    if is_torn.any():
        coords[second[is_torn]] = coords[first[is_torn]] = np.nan
    return topology.measure(coords), bool(is_torn.any())


def _losses(empty: list[int], torn: list[int]) -> Iterator[str]:
    if empty:
        yield (
            f"skipped {counted(len(empty), 'frame')} with velocities or forces but no positions, "
            f"first frame {empty[0]}"
        )
    if torn:
        yield (
            f"some angles are left empty in {counted(len(torn), 'frame')}, first frame {torn[0]}, "
            f"as a bond is longer than {TORN_BOND} Å; check that the file holds the periodic box "
            "and that the run was stable"
        )
