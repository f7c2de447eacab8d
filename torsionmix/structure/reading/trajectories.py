"""Measure the frames of a simulation.

The topology is found once, in the first frame, by the rules that serve every other format.
"""

import logging
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray
from torsionmix._wording import counted
from torsionmix.structure.measures import dihedral_of_bonds
from torsionmix.structure.reading.altlocs import Conformer
from torsionmix.structure.reading.bonds import TORN_BOND
from torsionmix.structure.reading.frame_files import FrameBlock
from torsionmix.structure.reading.md_files import Run, Simulation
from torsionmix.structure.reading.measuring import Outcome, analyze
from torsionmix.structure.reading.periodic_box import bond_vectors
from torsionmix.structure.reading.sources import naming
from torsionmix.structure.reading.topology import IS_PSEUDO_TORSION, MEASURED, Topology
from torsionmix.structure.selection.filters import Filters
from torsionmix.structure.selection.models import ModelChoice, ModelNumbers, choose_in_runs
from torsionmix.structure.tables.columns import Columns

logger = logging.getLogger(__name__)

# Rows are passed on in blocks of about this many, some megabytes. By judgement.
_ROWS_PER_BLOCK = 50_000
# So many angles are measured at once, which keeps the arrays in the processor's cache.
_ANGLES_AT_ONCE = 16_000


def choose_frames(
    runs: Sequence[Run], models: ModelChoice, stride: int
) -> list[tuple[Run, list[int]]]:
    """The files that hold chosen frames, and the numbers of those. The others are reported."""
    with naming(runs[0].label if len(runs) == 1 else ", ".join(run.name for run in runs)):
        chosen = choose_in_runs(models, [run.frames.n_frames for run in runs], stride)
    picks = [(run, numbers) for run, numbers in zip(runs, chosen, strict=True) if numbers]
    unread = ", ".join(run.name for run, numbers in zip(runs, chosen, strict=True) if not numbers)
    if unread and isinstance(models, ModelNumbers):
        if models.open_ranges:
            warn(f"left out {unread}, with too few frames for models= (--models)")
        else:
            logger.info(
                "No frame of %s is chosen, as numbers count on through the files; only an open "
                "range, such as 20-, counts anew in each",
                unread,
            )
    return picks


class _FrameAngles:
    """Measures the chosen residues in many frames at once, from the vectors along their bonds.

    Attributes
    ----------
    labels : dict of arrays
        The rows of one frame, without their angles.
    atoms : ndarray
        Those of the simulation whose positions are needed.
    """

    def __init__(self, conformer: Conformer, topology: Topology, filters: Filters) -> None:
        self.labels = filters.apply(topology.labels)
        self._columns = {key: _as_column(values) for key, values in self.labels.items()}
        is_kept = filters.passes(topology.labels)
        self._rows, self._kinds = np.nonzero(topology.defined[is_kept])
        quadruples = topology.atoms_of(MEASURED)[is_kept][self._rows, self._kinds]
        atoms, places = np.unique(quadruples.ravel(), return_inverse=True)
        self.atoms, self._quadruples = conformer.index[atoms], places.reshape(-1, 4)
        pairs = self._quadruples[:, :-1] * len(atoms) + self._quadruples[:, 1:]
        distinct, steps = np.unique(pairs.ravel(), return_inverse=True)
        # The atoms of each bond, and the three bonds of each angle.
        self._bonds, self._steps = (
            np.array(np.divmod(distinct, max(len(atoms), 1))),
            steps.reshape(-1, 3),
        )
        self._is_covalent = np.zeros(len(distinct), dtype=bool)
        self._is_covalent[self._steps[~IS_PSEUDO_TORSION[self._kinds]]] = True

    def measure(self, block: FrameBlock, name: str) -> tuple[Columns, BoolArray]:
        """The frames' rows, and which frames tear a bond. No angle has an atom of such a bond."""
        n_frames, n_rows = len(block.numbers), len(self.labels["segment"])
        angles = np.full((len(MEASURED), n_frames, n_rows), np.nan)
        is_torn = np.zeros(n_frames, dtype=bool)
        size = max(_ANGLES_AT_ONCE // max(len(self._rows), 1), 1)
        for start in range(0, n_frames, size):
            part = slice(start, start + size)
            values, is_torn[part] = self._angles(block.coords[part], block.boxes[part])
            angles[self._kinds, part, self._rows] = values
        rows = np.tile(np.arange(n_rows), n_frames)
        columns = {key: values.take(rows) for key, values in self._columns.items()}
        columns["structure"] = _as_column(np.array([name])).take(np.zeros_like(rows))
        columns["model"] = np.repeat(np.array(block.numbers, dtype=np.int64), n_rows)
        n_segments = self.labels["segment"].max(initial=-1) + 1
        columns["segment"] += np.repeat(np.arange(n_frames) * n_segments, n_rows)
        return columns | dict(
            zip(MEASURED, angles.reshape(len(MEASURED), -1), strict=True)
        ), is_torn

    def _angles(self, coords: np.ndarray, boxes: FloatArray) -> tuple[FloatArray, BoolArray]:
        vectors = bond_vectors(np.ascontiguousarray(coords.T), boxes, self._bonds)
        first, axis, last = (vectors.take(bonds, axis=1) for bonds in self._steps.T)
        values = dihedral_of_bonds(first, axis, last)
        is_whole = np.einsum("i...,i...->...", vectors, vectors) <= TORN_BOND**2
        bond, frame = np.nonzero(~is_whole & self._is_covalent[:, None])
        if len(bond):
            is_lost = np.zeros((len(self.atoms), len(coords)), dtype=bool)
            is_lost[self._bonds[:, bond], frame] = True
            values[is_lost[self._quadruples].any(axis=1)] = np.nan
        return values, np.isin(np.arange(len(coords)), frame)


def _as_column(values: np.ndarray) -> Any:
    """Text as pandas holds it, which is much faster to repeat than to convert again."""
    return pd.Series(values).array if values.dtype.kind == "U" else values


def measure_frames(
    simulation: Simulation, models: ModelChoice, filters: Filters, stride: int
) -> Iterator[Outcome]:
    """Measure blocks of frames, one file after another."""
    label = simulation.label
    if filters.max_resolution is not None:
        raise InputError(f"{label}: a simulation has no resolution; drop that filter")
    with naming(label):
        conformer, topology = analyze(simulation.atoms, {})
    notes = [*simulation.notes, *topology.notes, *filters.doubts(topology.labels)]
    yield Outcome(notes=[f"{label}: {note}" for note in notes])
    picks = choose_frames(simulation.runs, models, stride)
    angles, n_rows = _FrameAngles(conformer, topology, filters), len(topology.residues)
    size, n_measured = max(_ROWS_PER_BLOCK // n_rows, 1), 0
    with track("Reading frames", sum(len(numbers) for _, numbers in picks), "frame") as advance:
        for run, numbers in picks:
            empty: list[int] = []
            torn: list[int] = []
            for start in range(0, len(numbers), size):
                chosen = numbers[start : start + size]
                with naming(run.label):
                    block = simulation.read(run, chosen, angles.atoms)
                columns, is_torn = angles.measure(block, run.name)
                empty += sorted(set(chosen).difference(block.numbers))
                torn += compress(block.numbers, is_torn)
                n_measured += len(block.numbers)
                advance(len(chosen))
                tallies = {"residues": n_rows * len(block.numbers)}
                yield Outcome(columns, angles.labels, tallies=tallies)
            if n_measured or run is not picks[-1][0]:
                yield Outcome(notes=[f"{run.label}: {note}" for note in _losses(empty, torn)])
    if not n_measured:
        raise InputError(f"{label}: the chosen frames hold no positions; choose others")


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
