"""One file of frames: count those that are whole, and read any of them alone.

MDAnalysis reads most formats, but importing it takes longer than reading most trajectories. So XTC
goes through biotraj, and plain DCD through NumPy. AMBER's formats (ambermd.org/FileFormats.php) are
read here too, as MDAnalysis takes neither a NetCDF restart, nor a text file of one frame, nor what
is left of a cut NetCDF file.
"""

import io
import math
import os
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import IntArray
from torsionmix.structure.reading.periodic_box import box_edges

_ANGSTROMS_A_NM = np.float32(10)
# An XTC frame begins with this number, and then that of its atoms.
_XTC_MAGIC = 1995
_XTC_HEADER_BYTES = 88
# So few atoms are stored without packing, in another layout.
_XTC_UNPACKED_ATOMS = 9
# So many positions are decoded at once, in 12 MB. By judgement.
_POSITIONS_AT_ONCE = 1 << 20
# What we need of the start of a DCD file, by its offsets.
_DCD_START = np.dtype(
    {
        "names": [
            "mark",
            "n_frames",
            "n_fixed",
            "has_cell",
            "has_more_axes",
            "version",
            "title_bytes",
        ],
        "formats": ["S8", "<i4", "<i4", "<i4", ("<i4", 2), "<i4", "<i4"],
        "offsets": [0, 8, 40, 48, 52, 84, 92],
    }
)
# Coordinates in text are FORTRAN's 10F8.3.
_FIELDS_A_LINE = 10
_FIELD_WIDTH = 8
# The count of records is the second word of a NetCDF file.
_COUNT_OFFSET = 4


class Frame(NamedTuple):
    """Positions in Å, and the edges of the periodic box as rows, if there is one."""

    positions: np.ndarray
    box: np.ndarray | None


class FrameBlock(NamedTuple):
    """Some atoms in some frames, as they are stored: not made whole."""

    numbers: list[int]  #: the frames that hold positions, from 1
    coords: np.ndarray  #: in Å, of shape (n_frames, n_atoms, 3)
    boxes: np.ndarray  #: of shape (n_frames, 3, 3), with zeros for no box


class FrameFile:
    """The frames of one file. ``is_cut`` says that the file was meant to go on after them."""

    n_atoms: int
    n_frames: int
    is_cut: bool

    def read(self, index: int) -> Frame | None:
        """One frame, from 0; None if it holds velocities or forces alone."""
        raise NotImplementedError

    def read_block(self, numbers: Sequence[int], atoms: IntArray) -> FrameBlock:
        """Some atoms in some frames, which count from 1."""
        coords, boxes = np.empty((len(numbers), len(atoms), 3)), np.zeros((len(numbers), 3, 3))
        found: list[int] = []
        for number in numbers:
            if frame := self.read(number - 1):
                coords[len(found)] = frame.positions.take(atoms, axis=0)
                if frame.box is not None:
                    boxes[len(found)] = frame.box
                found.append(number)
        return FrameBlock(found, coords[: len(found)], boxes[: len(found)])


class ReaderFrames(FrameFile):
    """The frames of an MDAnalysis reader."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self.n_atoms, self.n_frames = reader.n_atoms, len(reader)
        try:
            self.read(self.n_frames - 1)
        except (OSError, ValueError, EOFError, StopIteration):
            if self.n_frames <= 1:
                raise
            self.n_frames, self.is_cut = self.n_frames - 1, True
        else:
            self.is_cut = self._has_unread_end()

    def read(self, index: int) -> Frame | None:
        step = self._reader[index]
        return Frame(step.positions, box_edges(step.dimensions)) if step.has_positions else None

    def _has_unread_end(self) -> bool:
        """Whether the file, whose last frame was just read, has part of another.

        MDAnalysis passes over that in silence, and has no public names for these sizes.
        """
        reader = self._reader
        with suppress(AttributeError):
            return bool(reader._xdr._bytes_tell() < os.path.getsize(reader.filename))
        with suppress(AttributeError):
            dcd = reader._file
            end = dcd._header_size + dcd._firstframesize + (len(reader) - 1) * dcd._framesize
            return bool(end < os.path.getsize(reader.filename))
        with suppress(AttributeError):
            return bool(reader.xyzfile.read().strip())
        return False


class XtcFrames(FrameFile):
    """GROMACS's XTC, through biotraj, which decodes many frames at a call."""

    def __init__(self, path: Path) -> None:
        from biotraj import XTCTrajectoryFile

        self._file = XTCTrajectoryFile(str(path))
        offsets, size = self._file.offsets, path.stat().st_size
        self.n_atoms = _integer_at(path, 4)
        # A frame ends with the size of its packed coordinates, and those in whole words.
        n_words = math.ceil(_integer_at(path, offsets[-1] + _XTC_HEADER_BYTES) / 4)
        end = offsets[-1] + _XTC_HEADER_BYTES + 4 * (1 + n_words)
        self.n_frames, self.is_cut = len(offsets) - int(end > size), bool(end != size)

    @staticmethod
    def can_read(path: Path) -> bool:
        """Whether biotraj is there, and takes this path and this kind of XTC file."""
        is_packed = (
            _integer_at(path, 0) == _XTC_MAGIC and _integer_at(path, 4) > _XTC_UNPACKED_ATOMS
        )
        return is_packed and str(path).isascii() and find_spec("biotraj") is not None

    def read_block(self, numbers: Sequence[int], atoms: IntArray) -> FrameBlock:
        coords = np.empty((len(numbers), len(atoms), 3), dtype=np.float32)
        boxes = np.zeros((len(numbers), 3, 3), dtype=np.float32)
        is_start = np.diff(numbers, prepend=-1) != 1
        is_start[:: max(_POSITIONS_AT_ONCE // self.n_atoms, 1)] = True
        for start, stop in pairwise([*np.flatnonzero(is_start).tolist(), len(numbers)]):
            self._file.seek(numbers[start] - 1)
            positions, _, _, edges = self._file.read(stop - start)
            if len(positions) < stop - start:
                raise EOFError("it ends early")
            coords[start:stop] = positions.take(atoms, axis=1)
            if edges is not None:
                boxes[start:stop] = edges
        return FrameBlock(list(numbers), coords * _ANGSTROMS_A_NM, boxes * _ANGSTROMS_A_NM)


def _integer_at(path: Path, offset: int) -> int:
    with path.open("rb") as file:
        file.seek(offset)
        return int.from_bytes(file.read(4), "big", signed=True)


class DcdFrames(FrameFile):
    """A DCD file as CHARMM, NAMD and OpenMM write it: little-endian, and with no fixed atoms.

    It is FORTRAN's records, each between two copies of its length: CORD and 20 settings, a title,
    the number of atoms, and then for each frame its cell if there is one, and its x, y and z.
    """

    def __init__(self, path: Path) -> None:
        settings = np.fromfile(path, _DCD_START, 1)[0]
        offset = _DCD_START.itemsize + int(settings["title_bytes"]) + 4
        self.n_atoms = int(np.fromfile(path, "<i4", 3, offset=offset)[1])
        offset += 12
        cell = (
            [("before", "<i4"), ("cell", "<f8", 6), ("after", "<i4")]
            if settings["has_cell"]
            else []
        )
        # The first and last word of each axis are its record's length.
        layout = np.dtype([*cell, ("axes", "<f4", (3, self.n_atoms + 2))])
        self.n_frames, n_left = divmod(path.stat().st_size - offset, layout.itemsize)
        self.is_cut = bool(n_left or self.n_frames < settings["n_frames"])
        self._path, self._layout, self._offset = path, layout, offset

    @staticmethod
    def can_read(path: Path) -> bool:
        """Whether the file is of this kind."""
        if path.stat().st_size < _DCD_START.itemsize:
            return False
        start = np.fromfile(path, _DCD_START, 1)[0]
        is_charmm = start["mark"] == b"T\0\0\0CORD" and start["version"] != 0
        return bool(is_charmm and not (start["n_fixed"] or start["has_more_axes"].any()))

    def read_block(self, numbers: Sequence[int], atoms: IntArray) -> FrameBlock:
        frames = np.memmap(self._path, self._layout, "r", self._offset, self.n_frames)
        rows = np.array(numbers) - 1
        if (frames["axes"][rows, :, 0].view("<i4") != 4 * self.n_atoms).any():
            raise ValueError("a record has the wrong length")
        coords = frames["axes"][np.ix_(rows, np.arange(3), atoms + 1)].transpose(0, 2, 1)
        boxes = np.zeros((len(rows), 3, 3))
        if "cell" in (self._layout.names or ()):
            for i, cell in enumerate(frames["cell"][rows].tolist()):
                if (edges := _dcd_box(cell)) is not None:
                    boxes[i] = edges
        return FrameBlock(list(numbers), np.asarray(coords), boxes)


def _dcd_box(cell: list[float]) -> np.ndarray | None:
    """The edges from a DCD's six numbers, which programs fill in three ways."""
    a, gamma, b, beta, alpha, c = cell
    angles = [alpha, beta, gamma]
    if max(map(abs, angles)) <= 1:
        # CHARMM, OpenMM and later NAMD write the cosines.
        angles = [math.degrees(math.acos(cosine)) for cosine in angles]
    elif min(cell) < 0 or max(angles) > 180:
        # Newer CHARMM writes the lower triangle of a symmetric matrix of the edges.
        return np.array(cell)[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]]
    return box_edges([a, b, c, *angles])


class TextFrames(FrameFile):
    """An mdcrd file: a title, and then each frame's coordinates, with a line for any box."""

    def __init__(self, path: Path, n_atoms: int) -> None:
        from MDAnalysis.lib.util import anyopen

        self._file = anyopen(str(path), "rb")
        self.n_atoms = n_atoms
        self._n_lines = -(-3 * n_atoms // _FIELDS_A_LINE)
        offset = len(self._file.readline())
        first = [len(line.rstrip()) for line in islice(self._file, self._n_lines + 1)]
        if sum(first[: self._n_lines]) != 3 * n_atoms * _FIELD_WIDTH:
            raise InputError(
                f"its first frame does not have the topology's {n_atoms:,} atoms; check that the "
                "files are whole and belong together"
            )
        self._has_box = first[self._n_lines :] in ([3 * _FIELD_WIDTH], [6 * _FIELD_WIDTH])
        widths = first[: self._n_lines + self._has_box]
        self._file.seek(offset)
        self._offsets, self.is_cut = [], False
        while (lines := list(islice(self._file, len(widths)))) and lines[0].strip():
            if len(lines) < len(widths) or len(lines[-1].rstrip()) < widths[-1]:
                self.is_cut = True
                break
            self._offsets.append(offset)
            offset += sum(map(len, lines))
        self.n_frames = len(self._offsets)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def read(self, index: int) -> Frame:
        self._file.seek(self._offsets[index])
        text = b"".join(line.rstrip() for line in islice(self._file, self._n_lines + self._has_box))
        values = np.frombuffer(text, f"S{_FIELD_WIDTH}").astype(float)
        positions, box = np.split(values, [3 * self.n_atoms])
        edges = box_edges(np.append(box, [90.0] * 3)[:6]) if self._has_box else None
        return Frame(positions.reshape(self.n_atoms, 3), edges)


class NetcdfFrames(FrameFile):
    """A trajectory or a restart in AMBER's NetCDF convention, whose lengths are in Å."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            stated = int.from_bytes(file.read(2 * _COUNT_OFFSET)[_COUNT_OFFSET:], "big")
        count, self._file = stated, _open_netcdf(path, stated)
        if self._file is None:
            # The most records that SciPy finds whole.
            count = bisect_left(range(1, stated), True, key=lambda n: not _open_netcdf(path, n))
            self._file = _open_netcdf(path, count) if count else None
        if self._file is None:
            raise InputError("this NetCDF file is cut short or damaged; copy it again")
        if "coordinates" not in self._file.variables:
            raise InputError("this NetCDF file has no coordinates; give AMBER's trajectory")
        shape = self._file.variables["coordinates"].shape
        self._is_restart = len(shape) == 2
        self.n_atoms, self.n_frames = shape[-2], 1 if self._is_restart else shape[0]
        self.is_cut = count < stated

    def read(self, index: int) -> Frame:
        variables = self._file.variables

        def values(name: str) -> np.ndarray:
            data = variables[name][:] if self._is_restart else variables[name][index]
            return np.array(data, dtype=float) * getattr(variables[name], "scale_factor", 1)

        has_box = "cell_lengths" in variables and "cell_angles" in variables
        box = np.append(values("cell_lengths"), values("cell_angles")) if has_box else None
        return Frame(values("coordinates"), box_edges(box))


class _Recounted(io.FileIO):
    """A NetCDF file that states another count of records."""

    count = 0

    def read(self, size: int | None = -1, /) -> bytes:
        is_count = self.tell() == _COUNT_OFFSET
        data = super().read(size)
        return self.count.to_bytes(len(data), "big") if is_count else data


def _open_netcdf(path: Path, n_records: int) -> Any:
    """The file with so many records, or None if it does not hold them."""
    from scipy.io import netcdf_file

    stream = _Recounted(path)
    stream.count = n_records
    try:
        return netcdf_file(stream, mmap=True)
    except (ValueError, TypeError, IndexError):
        return None
