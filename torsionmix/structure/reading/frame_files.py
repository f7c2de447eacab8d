"""One file of frames: count those that are whole, and read any of them alone.

Most formats go through MDAnalysis. AMBER's (ambermd.org/FileFormats.php) are read here, as it takes
neither a NetCDF restart, nor a text file of one frame, nor what is left of a cut NetCDF file.
"""

import io
import os
from bisect import bisect_left
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from torsionmix._errors import InputError

# Coordinates in text are FORTRAN's 10F8.3.
_FIELDS_A_LINE = 10
_FIELD_WIDTH = 8
# The count of records is the second word of a NetCDF file.
_COUNT_OFFSET = 4


class Frame(NamedTuple):
    """Positions in Å, and the periodic box as three lengths and three angles, if there is one."""

    positions: np.ndarray
    box: np.ndarray | None


class FrameFile(Protocol):
    """The frames of one file. ``is_cut`` says that the file was meant to go on after them."""

    n_atoms: int
    n_frames: int
    is_cut: bool

    def read(self, index: int) -> Frame | None:
        """One frame, from 0; None if it has no positions."""


class ReaderFrames:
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
            self.is_cut = _has_unread_end(reader)

    def read(self, index: int) -> Frame | None:
        """One frame, from 0; None if it holds velocities or forces alone."""
        step = self._reader[index]
        return Frame(step.positions, step.dimensions) if step.has_positions else None


def _has_unread_end(reader: Any) -> bool:
    """Whether a file, whose last frame was just read, has part of another or promises more.

    MDAnalysis passes over both in silence, and has no public names for these sizes.
    """
    with suppress(AttributeError):
        return bool(reader._xdr._bytes_tell() < os.path.getsize(reader.filename))
    with suppress(AttributeError):
        dcd = reader._file
        end = dcd._header_size + dcd._firstframesize + (len(reader) - 1) * dcd._framesize
        return bool(end < os.path.getsize(reader.filename) or len(reader) < _promised(reader))
    with suppress(AttributeError):
        return bool(reader.xyzfile.read().strip())
    return False


def _promised(dcd_reader: Any) -> int:
    """The count of frames in a DCD header, which follows the record's length, 84, and CORD."""
    with open(dcd_reader.filename, "rb") as file:
        start = file.read(12)
    if start[4:8] != b"CORD":
        return 0
    return int.from_bytes(start[8:], "little" if start[0] else "big", signed=True)


class TextFrames:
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
        """One frame, from 0."""
        self._file.seek(self._offsets[index])
        text = b"".join(line.rstrip() for line in islice(self._file, self._n_lines + self._has_box))
        values = np.frombuffer(text, f"S{_FIELD_WIDTH}").astype(float)
        positions, box = np.split(values, [3 * self.n_atoms])
        box_with_angles = np.append(box, [90.0] * 3)[:6] if self._has_box else None
        return Frame(positions.reshape(self.n_atoms, 3), box_with_angles)


class NetcdfFrames:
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
        """One frame, from 0."""
        variables = self._file.variables

        def values(name: str) -> np.ndarray:
            data = variables[name][:] if self._is_restart else variables[name][index]
            return np.array(data, dtype=float) * getattr(variables[name], "scale_factor", 1)

        has_box = "cell_lengths" in variables and "cell_angles" in variables
        box = np.append(values("cell_lengths"), values("cell_angles")) if has_box else None
        return Frame(values("coordinates"), box)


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
