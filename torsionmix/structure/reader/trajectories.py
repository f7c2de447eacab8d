"""Molecular dynamics files, through MDAnalysis.

The topology is found once, in the first frame, by the rules that serve every other format.
"""

import sys
import traceback
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._types import FloatArray, PathLike
from torsionmix.structure.files import format_suffix
from torsionmix.structure.reader.aliases import WATERS
from torsionmix.structure.reader.atoms import Atoms, check_model_size
from torsionmix.structure.reader.filters import Filters, choose_models
from torsionmix.structure.reader.measuring import Outcome, analyze, join_columns, labelled, naming
from torsionmix.structure.reader.sources import stem

TRAJECTORY_SUFFIXES = (".xtc", ".trr", ".dcd", ".nc", ".ncdf", ".netcdf", ".mdcrd", ".trj", ".h5md")
TOPOLOGY_SUFFIXES = (".gro", ".tpr", ".psf", ".prmtop", ".parm7", ".top")

_ROWS_PER_BLOCK = 50_000
# A smaller cell, in Å, is a placeholder, or too small to tell an image from a neighbour.
_SMALLEST_BOX = 16.0


@dataclass(frozen=True)
class Simulation:
    """An MDAnalysis Universe, with its name in the table and in messages."""

    universe: Any
    name: str
    label: str


def is_universe(source: object) -> bool:
    """Whether ``source`` is an MDAnalysis Universe or AtomGroup."""
    return type(source).__module__.startswith("MDAnalysis") and hasattr(source, "universe")


def from_universe(source: Any) -> Simulation:
    """Wrap a Universe, or an AtomGroup that holds the part of it to read."""
    filename = source.universe.filename
    name = stem(filename) if isinstance(filename, str | Path) else "universe"
    return Simulation(source, name, name)


def open_simulation(topology: PathLike, trajectories: list[Path]) -> Simulation:
    """Open a topology and the consecutive parts of its trajectory."""
    label = ", ".join(map(str, [topology, *trajectories]))
    try:
        with _quietly():
            import MDAnalysis
    except ImportError:
        raise InputError(
            f"{label}: this needs MDAnalysis; install it with pip install MDAnalysis"
        ) from None
    for path in (Path(topology), *trajectories):
        if not path.is_file():
            raise InputError(f"{path}: no such file; check the path")
    with naming(label), _quietly():
        universe = MDAnalysis.Universe(str(topology), *map(str, trajectories), to_guess=())
    return Simulation(universe, stem(trajectories[0] if trajectories else topology), label)


def is_trajectory(path: PathLike) -> bool:
    """Whether the name is that of a file of frames without atom names."""
    return format_suffix(path) in TRAJECTORY_SUFFIXES


def first_frame(simulation: Simulation) -> tuple[Any, Atoms]:
    """The atoms other than water, as an AtomGroup and as they stand, made whole, in frame 1."""
    group = simulation.universe.atoms
    if not (hasattr(group, "names") and hasattr(group, "resnames")):
        raise InputError("no atom or residue names; give a topology first, then the trajectory")
    if not hasattr(group.universe, "trajectory"):
        raise InputError("a topology has no coordinates; pass trajectory= (--trajectory)")
    group = group[~np.isin(group.resnames.astype(str), list(WATERS))]
    check_model_size(len(group))

    def text(name: str) -> np.ndarray:
        return np.strings.strip(np.array(getattr(group, name, [""] * len(group)), dtype=str))

    def numbers(name: str) -> FloatArray:
        return np.array(getattr(group, name, np.full(len(group), np.nan)), dtype=float).round(2)

    with _quietly():
        group.universe.trajectory[0]
    return group, Atoms(
        chain=text("chainIDs"),
        segid=text("segids"),
        resseq=group.resids.astype(np.int64),
        icode=text("icodes"),
        resname=text("resnames"),
        hetero=text("record_types") == "HETATM",
        name=text("names"),
        altloc=text("altLocs"),
        element=text("elements"),
        occupancy=numbers("occupancies"),
        bfactor=numbers("tempfactors"),
        coords=_whole(group),
    )


def measure_frames(
    simulation: Simulation, models: str | Collection[int], filters: Filters
) -> Iterator[Outcome]:
    """Measure blocks of frames. Frames count from 1, and "first" too means all of them."""
    if filters.max_resolution is not None:
        raise InputError(f"{simulation.label}: a simulation has no resolution; drop that filter")
    with naming(simulation.label):
        group, atoms = first_frame(simulation)
        conformer, topology = analyze(atoms, {})
        frames = group.universe.trajectory
        present = list(range(1, len(frames) + 1))
        numbers = present if models == "first" else choose_models(models, present)
    notes = topology.notes + filters.doubts(topology.labels)
    notes = [f"{simulation.label}: {note}" for note in notes]
    n_rows = len(topology.residues)
    block = max(_ROWS_PER_BLOCK // n_rows, 1)
    with track("Reading frames", len(numbers), "frame") as advance:
        for start in range(0, len(numbers), block):
            parts = []
            for number in numbers[start : start + block]:
                with naming(f"{simulation.label}: frame {number}"), _quietly():
                    frames[number - 1]
                columns = filters.apply(topology.measure(_whole(group)[conformer.index]))
                parts.append(labelled(columns, simulation.name, number))
                advance(1)
            tallies = {"residues": n_rows * len(parts)}
            yield Outcome(join_columns(parts), notes=[] if start else notes, tallies=tallies)


def _whole(group: Any) -> FloatArray:
    """Undo the periodic box by moving each atom to its image nearest the atom before it."""
    coords = group.positions.astype(float)
    if group.dimensions is None or group.dimensions[:3].min() < _SMALLEST_BOX:
        return coords
    box = group.universe.trajectory.ts.triclinic_dimensions.astype(float)
    steps = np.diff(coords, axis=0, prepend=coords[:1])
    crossings = np.round(np.nan_to_num(steps) @ np.linalg.inv(box))
    return coords - np.cumsum(crossings, axis=0) @ box


@contextmanager
def _quietly() -> Iterator[None]:
    """Hush MDAnalysis on attributes that we do not use, and word its errors as ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (OSError, ValueError, TypeError, EOFError, LookupError, StopIteration) as error:
            _discard_reader(error)
            cause = " ".join(str(error).split())[:240]
            raise InputError(
                f"MDAnalysis cannot read this ({cause}); check that the files are whole "
                "and belong together"
            ) from None


def _discard_reader(error: BaseException) -> None:
    """Free the reader that failed to open, whose destructor would print a traceback later."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        traceback.clear_frames(error.__traceback__)
    finally:
        sys.unraisablehook = hook
