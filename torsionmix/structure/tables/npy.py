"""NumPy's .npy files, whose columns mostly have no names, and .npz archives of named arrays."""

import io
import logging
import math
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from tokenize import TokenError

import numpy as np
import pyarrow as pa

from torsionmix._errors import InputError, warn
from torsionmix._io import input_files
from torsionmix.structure.tables.angle_patterns import is_pattern
from torsionmix.structure.tables.column_names import (
    MAX_COLUMNS,
    count_known,
    is_plain_angle,
    listed,
)
from torsionmix.structure.tables.conversion import Block
from torsionmix.structure.tables.units import TURN

MAGIC = np.lib.format.MAGIC_PREFIX

# Three angles of many residues cover this share of the circle, and coordinates seldom just do.
# By judgement.
_LEAST_COVER = 0.75
# Fewer rows than this may look like anything by chance. By judgement.
_ENOUGH_ROWS = 10

_log = logging.getLogger(__name__)


def read_array(
    content: bytes, wanted: Sequence[str], columns: Sequence[str] | None, where: str
) -> Block:
    """Read an array with one row an observation. Without ``columns``, all of it is angles.

    Its columns are then x0, x1 and so on, or ``wanted`` if that has a name for each. Of three
    axes, the first is the frame: the others make its row, unless the names fit the last alone.
    """
    return _as_block(_load(content, where), wanted, columns, where)


def read_archive(
    content: bytes, wanted: Sequence[str], columns: Sequence[str] | None, where: str
) -> Block:
    """Read each array of a .npz file as a column of its name, or as phi_1, phi_2 and so on.

    A lone array that is not named as an angle is read as a .npy file is.
    """
    arrays = _unzip(content, where)
    known = [name for name in arrays if count_known([name], wanted)]
    if len(arrays) == 1 and (not known or "x0" in wanted):
        return _as_block(next(iter(arrays.values())), wanted, columns, where)
    lengths = Counter(len(arrays[name]) for name in known or arrays if arrays[name].ndim)
    n_rows = max(lengths, key=lambda length: (lengths[length], length), default=0)
    kept = {name: array for name, array in arrays.items() if array.shape[:1] == (n_rows,)}
    if uneven := [name for name in known if name not in kept and is_plain_angle(name)]:
        raise InputError(
            f"{where}: the array {uneven[0]!r} has the shape {arrays[uneven[0]].shape}, but others "
            f"have {n_rows:,} rows; save one row for each observation in all of them"
        )
    if not 0 < sum(math.prod(array.shape[1:]) for array in kept.values()) <= MAX_COLUMNS:
        raise InputError(
            f"{where}: its arrays do not give 1 to {MAX_COLUMNS:,} columns; save them with one row "
            "for each observation"
        )
    if others := [name for name in arrays if name not in kept]:
        warn(f"{where}: left out {listed(others)}, for lack of the {n_rows:,} rows of the others")
    header, cells = [], []
    for name, array in kept.items():
        own = list(array.reshape(n_rows, math.prod(array.shape[1:])).T)
        header += [name] if len(own) == 1 else [f"{name}_{i + 1}" for i in range(len(own))]
        cells += own
    if len(header) > len(kept) and not columns:
        _log.info("%s: read as %s, numbered by place and not by residue", where, listed(header))
    return _named_block(list(columns or header), cells, [], where)


def _unzip(content: bytes, where: str) -> dict[str, np.ndarray]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > input_files.MAX_DECOMPRESSED_BYTES:
        raise InputError(f"{where}: unpacks to more than the size limit; save it as Parquet")
    try:
        parts = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    except input_files.DAMAGE:
        raise InputError(f"{where}: this .npz file is damaged; save it again") from None
    return {name: _load(part, f"{where}, array {name!r}") for name, part in parts.items()}


def _as_block(
    array: np.ndarray, wanted: Sequence[str], columns: Sequence[str] | None, where: str
) -> Block:
    if not 1 <= array.ndim <= (1 if array.dtype.names else 3):
        raise InputError(f"{where}: has the shape {array.shape}; save one row for each observation")
    names = columns or ([] if any(map(is_pattern, wanted)) else wanted)
    labels = {}
    if array.dtype.names:
        cells = [array[name] for name in array.dtype.names]
        header, stated = list(columns or array.dtype.names), []
    else:
        if not (columns or wanted) and array.size and array.dtype.kind in "fiu":
            _check_likely(array, where)
        if array.ndim == 3 and len(names) == array.shape[2] < math.prod(array.shape[1:]):
            frames, residues = np.indices(array.shape[:2]).reshape(2, -1) + 1
            labels, array = {"model": frames, "resseq": residues}, array.reshape(-1, len(names))
        width = math.prod(array.shape[1:])
        if not 0 < width <= MAX_COLUMNS:
            raise InputError(
                f"{where}: its shape {array.shape} gives {width:,} columns, not 1 to "
                f"{MAX_COLUMNS:,}; save it with one row for each observation"
            )
        cells, header = list(array.reshape(-1, width).T), [f"x{i}" for i in range(width)]
        if columns or (len(names) == width and not set(names) & set(header)):
            header = list(names)
        stated = [] if columns else header
        _log.info("%s: an array of shape %s, read as %s", where, array.shape, listed(header))
    block = _named_block(header, cells, stated, where)
    return replace(
        block, header=[*labels, *header], columns=[*map(pa.array, labels.values()), *block.columns]
    )


def _named_block(
    header: list[str], cells: list[np.ndarray], angles: Sequence[str], where: str
) -> Block:
    if len(header) != len(cells):
        raise InputError(
            f"{where}: has {len(cells)} columns, but {len(header)} names were given; "
            "name every column, in order, in columns= (--columns)"
        )
    return Block(
        header=header,
        columns=[_as_column(values, where) for values in cells],
        declared=None,
        locate=lambda row: f"row {row + 1}",
        stated=dict.fromkeys(angles),
    )


def _check_likely(array: np.ndarray, where: str) -> None:
    """An array does not say what it holds, so refuse one that looks like something else."""
    low, high = float(np.fmin.reduce(array, axis=None)), float(np.fmax.reduce(array, axis=None))
    turn = TURN["radians" if max(-low, high) <= TURN["radians"] else "degrees"]
    is_short = high - low < _LEAST_COVER * turn
    is_lopsided = low < 0 and max(-low, high) > turn / 2
    likeness = ""
    if array.shape[2:] == (3,) and (is_short or is_lopsided):
        likeness = f"coordinates, with its shape {array.shape}"
    elif array.size >= _ENOUGH_ROWS and low >= 0 and high <= turn / 2:
        likeness = "distances or labels"
    if likeness:
        raise InputError(
            f"{where}: this array runs from {low:g} to {high:g} and looks like {likeness}; "
            "if it holds angles, name them with angles= (--angles), or give 'all'"
        )
    if array.ndim == 2 and array.shape[1] > 1 and len(array) >= _ENOUGH_ROWS and array[0, 0] >= 0:
        steps = np.diff(array[:, 0].astype(float))
        if steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01):
            warn(
                f"{where}: its first column rises steadily, as a time does, but is read as an "
                "angle; to leave it out, name every column with columns= (--columns)"
            )


def _load(content: bytes, where: str) -> np.ndarray:
    """View the array in place; `numpy.load` would first allocate whatever the header claims."""
    stream, npy = io.BytesIO(content), np.lib.format
    try:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        if not dtype.hasobject and min(shape, default=0) >= 0:
            array = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
            array = array.reshape(shape, order="F" if is_fortran else "C")
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError):
        raise InputError(
            f"{where}: this .npy file is truncated or damaged; save it again"
        ) from None
    if dtype.hasobject:
        raise InputError(f"{where}: holds pickled objects, which are not read; save plain numbers")
    if min(shape, default=0) < 0:
        raise InputError(f"{where}: has the shape {shape}; save one row for each observation")
    return array


def _as_column(values: np.ndarray, where: str) -> pa.Array:
    if values.ndim == 1 and values.dtype.kind in "fiub":
        return pa.array(values.astype(float if values.dtype.kind == "f" else values.dtype.name))
    if values.ndim == 1 and values.dtype.kind in "US":
        with suppress(ValueError, SystemError):
            return pa.array(values.astype(str).tolist(), pa.string())
    raise InputError(f"{where}: holds values of type {values.dtype}; save real numbers or text")
