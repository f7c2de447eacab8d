"""Open a simulation's topology and frames and give whole molecules."""

import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from torsionmix._errors import InputError
from torsionmix._io.input_files import decode_text, format_suffix, read_bytes, stem
from torsionmix._memory import is_out_of_memory
from torsionmix._types import FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.reading.altlocs import choose_conformer
from torsionmix.structure.reading.atoms import Atoms, check_model_size
from torsionmix.structure.reading.formats import parse_structure
from torsionmix.structure.reading.frame_files import (
    DcdFrames,
    Frame,
    FrameBlock,
    FrameFile,
    NetcdfFrames,
    ReaderFrames,
    TextFrames,
    XtcFrames,
)
from torsionmix.structure.reading.md_formats import amber_format, is_gromacs_topology
from torsionmix.structure.reading.periodic_box import BondTree, find_bond_tree, is_true_box
from torsionmix.structure.reading.sources import Source, has_structure_suffix, name_files, naming
from torsionmix.structure.residue_names import WATERS

# So much of a library's own complaint is quoted.
_QUOTED_CHARACTERS = 240
_GRO_NUMBERS = 100_000


class Run(NamedTuple):
    """One file of frames, which count from 1, and what the table and messages call it."""

    name: str
    label: str
    frames: FrameFile


class Simulation:
    """The atoms of a simulation, less its water, and its files of frames.

    Attributes
    ----------
    label : str
        What messages call it.
    runs : list of Run
    notes : list of str
        Warnings for the user.
    atoms : Atoms
        Whole, as in the first frame that has positions.
    """

    def __init__(
        self, atoms: Atoms, places: IntArray, runs: list[Run], label: str, notes: list[str]
    ) -> None:
        """``places`` are those of the atoms in a frame."""
        self.label, self.runs, self.notes = label, runs, notes
        if not runs:
            raise InputError("a topology has no coordinates; pass trajectory= (--trajectory)")
        is_kept = ~np.isin(atoms.resname, list(WATERS))
        check_model_size(int(is_kept.sum()))
        self._places = places[is_kept]
        frames = (self._frame(run, i + 1) for run in runs for i in range(run.frames.n_frames))
        first = next(filter(None, frames), None)
        if first is None:
            raise InputError("no frame holds positions; give a trajectory with coordinates")
        if not np.isfinite(first.positions).any():
            raise InputError("no atom but water has a position; give frames of the whole system")
        self._first = first
        self.atoms = replace(atoms[is_kept], coords=first.positions)
        if first.box is not None:
            self.atoms = replace(self.atoms, coords=self._tree.make_whole(*first))

    @cached_property
    def _tree(self) -> BondTree:
        conformer = choose_conformer(replace(self.atoms, coords=self._first.positions), ())
        return find_bond_tree(conformer, len(self.atoms), self._first.box)

    def first_model(self) -> Atoms:
        """The first frame that has positions, as `model` gives it."""
        return self._gathered(self._first)

    def model(self, run: Run, number: int) -> Atoms | None:
        """One frame with its molecules whole and together, or None if it holds no positions."""
        frame = self._frame(run, number)
        return None if frame is None else self._gathered(frame)

    def read(self, run: Run, numbers: Sequence[int], atoms: IntArray | slice) -> FrameBlock:
        """The positions of some atoms in some frames."""
        try:
            with _quietly():
                return run.frames.read_block(numbers, self._places[atoms])
        except InputError as error:
            if len(numbers) == 1:
                raise InputError(f"frame {numbers[0]}: {error}") from None
            # Find the frame.
            for number in numbers:
                self.read(run, [number], atoms)
            raise

    def _frame(self, run: Run, number: int) -> Frame | None:
        found, coords, boxes = self.read(run, [number], slice(None))
        if not found:
            return None
        return Frame(
            coords[0].astype(float), boxes[0].astype(float) if is_true_box(boxes[0]) else None
        )

    def _gathered(self, frame: Frame) -> Atoms:
        if frame.box is None:
            return replace(self.atoms, coords=frame.positions)
        return replace(
            self.atoms, coords=self._tree.gather(self._tree.make_whole(*frame), frame.box)
        )


def is_universe(source: object) -> bool:
    """Whether ``source`` is an MDAnalysis Universe or AtomGroup."""
    return type(source).__module__.startswith("MDAnalysis") and hasattr(source, "universe")


@contextmanager
def keeping_frame(source: Any) -> Iterator[None]:
    """Put the caller's Universe back on the frame where it stood."""
    frames = getattr(source.universe, "trajectory", None)
    index = 0 if frames is None else frames.frame
    try:
        yield
    finally:
        if frames is not None:
            frames[index]


def from_universe(source: Any) -> Simulation:
    """Wrap a Universe, or an AtomGroup that holds the part of it to read."""
    universe = source.universe
    name = stem(universe.filename) if isinstance(universe.filename, str | Path) else "universe"
    with naming(name):
        with _quietly():
            files = [ReaderFrames(universe.trajectory)] if hasattr(universe, "trajectory") else []
        notes = [_cut_note("the trajectory", file) for file in files if file.is_cut]
        runs = [Run(name, name, file) for file in files]
        return Simulation(_as_atoms(source.atoms), source.atoms.ix, runs, name, notes)


def open_simulation(topology: Source, parts: Sequence[Source] = ()) -> Simulation:
    """Open a topology and its files of frames."""
    label = ", ".join(map(str, [topology, *parts]))
    for file in (topology, *parts):
        if not file.origin.is_file():
            raise InputError(f"{file}: no such file; check the path")
        if not file.origin.stat().st_size:
            raise InputError(f"{file}: the file is empty; copy it again")
    files: list[FrameFile] = []
    atoms = _read_atoms(topology) if parts else None
    if atoms is None:
        universe = _open_topology(topology)
        with naming(topology):
            atoms = _as_atoms(universe.atoms)
            if not parts and hasattr(universe, "trajectory"):
                with _quietly():
                    files = [ReaderFrames(universe.trajectory)]
    n_atoms = len(atoms)
    files += [_open_frames(part, n_atoms, topology) for part in parts]
    sources, notes = parts or [topology], []
    for source, frames in zip(sources, files, strict=False):
        if frames.is_cut:
            notes.append(_cut_note(source.origin.name, frames))
        if format_suffix(source.origin) == ".gro" and _has_more_frames(source, n_atoms):
            notes.append(
                f"only the first frame of {source.origin.name} is read; "
                "convert it to .xtc for the rest"
            )
    names = name_files({source.origin for source in sources})
    runs = [
        Run(names[source.origin], f"{topology}, {source}" if parts else label, frames)
        for source, frames in zip(sources, files, strict=False)
    ]
    with naming(label):
        return Simulation(atoms, np.arange(n_atoms), runs, label, notes)


def _require(package: str) -> None:
    if not find_spec(package):
        raise InputError(f"this needs {package}; install it with pip install {package}")


def _read_atoms(file: Source) -> Atoms | None:
    """The atoms of a PDB, mmCIF or GRO file, for which MDAnalysis need not be imported."""
    is_gro = format_suffix(file.origin) == ".gro"
    if not (is_gro or has_structure_suffix(file.origin)):
        return None
    content = read_bytes(file.origin, file.label)
    with naming(file):
        if is_gro:
            return _gro_atoms(decode_text(content))
        atoms = next(iter(parse_structure(content, all_atoms=True).models.values()), None)
        if atoms is None:
            raise InputError("no atoms found; give a structure with coordinates")
        return atoms


def _gro_atoms(text: str) -> Atoms:
    """After a title and a count, a line begins with a residue's number, its name and an atom's."""
    try:
        _, count, rest = text.split("\n", 2)
        lines = rest.split("\n", int(count))[: int(count)]
        fields = np.array(lines, dtype="U15").view("U5").reshape(int(count), 3)
        numbers = fields[:, 0].astype(np.int64)
    except (ValueError, OverflowError):
        raise InputError("this is not a whole GRO file; check it, or copy it again") from None
    # The numbers have five digits, and start again at 0 after 99,999.
    n_wraps = np.cumsum((numbers == 0) & (np.diff(numbers, prepend=0) == 1 - _GRO_NUMBERS))
    labels = {
        "resids": numbers + _GRO_NUMBERS * n_wraps,
        "resnames": fields[:, 1],
        "names": fields[:, 2],
    }
    return _as_atoms(SimpleNamespace(**labels))


def _open_topology(file: Source) -> Any:
    with naming(file), _quietly():
        _require("MDAnalysis")
        from MDAnalysis import Universe

    if is_gromacs_topology(file.origin):
        raise InputError(
            f"{file}: this is not an AMBER topology, and GROMACS's keeps its atoms in other "
            "files; give the run's .tpr, or a .gro or .pdb of the same atoms"
        )
    kind = "TOP" if amber_format(file.origin) == "prmtop" else None
    with naming(file), _quietly():
        return Universe(str(file.origin), topology_format=kind, to_guess=())


def _open_frames(file: Source, n_atoms: int, topology: Source) -> FrameFile:
    path, amber = str(file.origin), amber_format(file.origin)
    frames: FrameFile
    with naming(file), _quietly():
        if format_suffix(path) == ".h5md":
            _require("h5py")
        if amber == "netcdf":
            frames = NetcdfFrames(file.origin)
        elif amber == "mdcrd":
            _require("MDAnalysis")
            frames = TextFrames(file.origin, n_atoms)
        elif format_suffix(path) == ".xtc" and XtcFrames.can_read(file.origin):
            frames = XtcFrames(file.origin)
        elif format_suffix(path) == ".dcd" and DcdFrames.can_read(file.origin):
            frames = DcdFrames(file.origin)
        else:
            _require("MDAnalysis")
            from MDAnalysis.coordinates.core import get_reader_for

            reader = get_reader_for(path, format="INPCRD" if amber == "restart" else None)
            frames = ReaderFrames(reader(path, n_atoms=n_atoms))
    if frames.n_atoms != n_atoms:
        raise InputError(
            f"{file}: has {counted(frames.n_atoms, 'atom')}, but {topology} has {n_atoms:,}; "
            "check that the files belong together"
        )
    return frames


def _cut_note(name: str, frames: FrameFile) -> str:
    return (
        f"{name} is cut short after {counted(frames.n_frames, 'whole frame')}; "
        "if its run has ended, copy it again"
    )


def _has_more_frames(gro: Source, n_atoms: int) -> bool:
    """MDAnalysis takes a GRO file for one frame: a title, a count, the atoms and the box."""
    from MDAnalysis.lib.util import openany

    with openany(str(gro.origin)) as lines:
        return next(islice(lines, 2 * n_atoms + 4, None), None) is not None


def _as_atoms(group: Any) -> Atoms:
    """The labels of an AtomGroup, with no positions yet."""
    if not (hasattr(group, "names") and hasattr(group, "resnames")):
        raise InputError("no atom or residue names; give a topology first, then the trajectory")
    n_atoms = len(group.names)

    def text(name: str) -> np.ndarray:
        return np.strings.strip(np.array(getattr(group, name, [""] * n_atoms), dtype=str))

    def numbers(name: str) -> FloatArray:
        return np.array(getattr(group, name, np.full(n_atoms, np.nan)), dtype=float).round(2)

    return Atoms(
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
        coords=np.full((n_atoms, 3), np.nan),
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence MDAnalysis on attributes that we do not use, and word any reader's errors as ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            _discard_reader(error)
            cause = " ".join(str(error).split())[:_QUOTED_CHARACTERS]
            raise InputError(
                f"cannot be read ({cause}); check that the files are whole and belong together"
            ) from None


def _discard_reader(error: BaseException) -> None:
    """Free the reader that failed to open, whose destructor would print a traceback later."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        traceback.clear_frames(error.__traceback__)
    finally:
        sys.unraisablehook = hook
