"""Open a simulation's topology and frames through MDAnalysis, and give whole molecules."""

import sys
import traceback
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import numpy as np

from torsionmix._errors import InputError
from torsionmix._io.input_files import format_suffix, stem
from torsionmix._memory import is_out_of_memory
from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.structure.reading.altlocs import choose_conformer
from torsionmix.structure.reading.atoms import Atoms, check_model_size
from torsionmix.structure.reading.frame_files import (
    Frame,
    FrameFile,
    NetcdfFrames,
    ReaderFrames,
    TextFrames,
)
from torsionmix.structure.reading.md_formats import amber_format, is_gromacs_topology
from torsionmix.structure.reading.periodic_box import box_vectors, find_bond_tree
from torsionmix.structure.reading.sources import Source, naming
from torsionmix.structure.residue_names import WATERS

# So much of a library's own complaint is quoted.
_QUOTED_CHARACTERS = 240


class Simulation:
    """The atoms of a simulation, less its water, and its frames, which count from 1.

    Attributes
    ----------
    name, label : str
        What the table and messages call it.
    notes : list of str
        Warnings for the user.
    n_frames : int
    atoms : Atoms
        Whole, as in the first frame that has positions.
    """

    def __init__(
        self, group: Any, files: Sequence[FrameFile], name: str, label: str, notes: list[str]
    ) -> None:
        self.name, self.label, self.notes, self._files = name, label, notes, files
        *self._starts, self.n_frames = accumulate((file.n_frames for file in files), initial=0)
        if not (hasattr(group, "names") and hasattr(group, "resnames")):
            raise InputError("no atom or residue names; give a topology first, then the trajectory")
        if not files:
            raise InputError("a topology has no coordinates; pass trajectory= (--trajectory)")
        group = group[~np.isin(group.resnames.astype(str), list(WATERS))]
        check_model_size(len(group))
        self._index = group.ix
        first = next(filter(None, map(self._read, range(1, self.n_frames + 1))), None)
        if first is None:
            raise InputError("no frame holds positions; give a trajectory with coordinates")
        self.atoms = _as_atoms(group, first.positions)
        if not np.isfinite(first.positions).any():
            raise InputError("no atom but water has a position; give frames of the whole system")
        self._tree = find_bond_tree(choose_conformer(self.atoms, ()), len(group), first.box)
        self.atoms = replace(self.atoms, coords=self._whole(first, together=True))

    def coords(self, number: int, *, together: bool = False) -> FloatArray | None:
        """One frame with its molecules whole, or None if it holds no positions.

        With ``together``, separate molecules are also brought to their images nearest each other.
        """
        frame = self._read(number)
        return None if frame is None else self._whole(frame, together=together)

    def _whole(self, frame: Frame, *, together: bool) -> FloatArray:
        coords = self._tree.make_whole(*frame)
        return self._tree.gather(coords, frame.box) if together else coords

    def _read(self, number: int) -> Frame | None:
        part = bisect_right(self._starts, number - 1) - 1
        with naming(f"frame {number}"), _quietly():
            frame = self._files[part].read(number - 1 - self._starts[part])
            if frame is None:
                return None
            return Frame(frame.positions[self._index].astype(float), box_vectors(frame.box))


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
        return Simulation(source.atoms, files, name, name, notes)


def open_simulation(topology: Source, parts: Sequence[Source] = ()) -> Simulation:
    """Open a topology and the consecutive parts of its trajectory."""
    label = ", ".join(map(str, [topology, *parts]))
    _require("MDAnalysis", label)
    for file in (topology, *parts):
        if not file.origin.is_file():
            raise InputError(f"{file}: no such file; check the path")
        if not file.origin.stat().st_size:
            raise InputError(f"{file}: the file is empty; copy it again")
    universe = _open_topology(topology)
    n_atoms = len(universe.atoms)
    files = [_open_frames(part, n_atoms, topology) for part in parts]
    if not parts and hasattr(universe, "trajectory"):
        with naming(topology), _quietly():
            files = [ReaderFrames(universe.trajectory)]
    sources, notes = parts or [topology], []
    for source, frames in zip(sources, files, strict=False):
        if frames.is_cut:
            notes.append(_cut_note(source.origin.name, frames))
        if format_suffix(source.origin) == ".gro" and _has_more_frames(source, n_atoms):
            notes.append(
                f"only the first frame of {source.origin.name} is read; "
                "convert it to .xtc for the rest"
            )
    with naming(label):
        return Simulation(universe.atoms, files, stem(sources[0].origin), label, notes)


def _require(package: str, label: object) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            import_module(package)
    except ModuleNotFoundError:
        raise InputError(
            f"{label}: this needs {package}; install it with pip install {package}"
        ) from None


def _open_topology(file: Source) -> Any:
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
    from MDAnalysis.coordinates.core import get_reader_for

    if format_suffix(file.origin) == ".h5md":
        _require("h5py", file)
    path, amber = str(file.origin), amber_format(file.origin)
    frames: FrameFile
    with naming(file), _quietly():
        if amber == "netcdf":
            frames = NetcdfFrames(file.origin)
        elif amber == "mdcrd":
            frames = TextFrames(file.origin, n_atoms)
        else:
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


def _as_atoms(group: Any, coords: FloatArray) -> Atoms:
    def text(name: str) -> np.ndarray:
        return np.strings.strip(np.array(getattr(group, name, [""] * len(group)), dtype=str))

    def numbers(name: str) -> FloatArray:
        return np.array(getattr(group, name, np.full(len(group), np.nan)), dtype=float).round(2)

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
        coords=coords,
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence MDAnalysis on attributes that we do not use, and word its errors as ours."""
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
