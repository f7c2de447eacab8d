"""BinaryCIF files (Sehnal et al. 2020; github.com/molstar/BinaryCIF), decoded with NumPy.

Biopython's parser labels chains by ``label_asym_id`` and ignores masks. Its decoders trust the
sizes that a file states, in C, so one wrong bit there can end the process. Here every size is
checked against the data before anything is allocated.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import msgpack
import numpy as np

from torsionmix._errors import InputError
from torsionmix.structure.reading.atom_site import Items, make_entry
from torsionmix.structure.reading.atoms import Entry

#: The most values in one column, which is more than a text file at the size limit holds.
MAX_ROWS = 20_000_000

_DTYPES = {1: "<i1", 2: "<i2", 3: "<i4", 4: "<u1", 5: "<u2", 6: "<u4", 32: "<f4", 33: "<f8"}


def is_binary_cif(content: bytes) -> bool:
    """Whether the content begins as a small MessagePack map with one of BinaryCIF's keys."""
    keys = (b"dataBlocks", b"encoder", b"version")
    return b"\x81" <= content[:1] <= b"\x8f" and content[2:].startswith(keys)


def parse_binary_cif(content: bytes, *, all_atoms: bool = False) -> Entry:
    """Parse a BinaryCIF file. Data blocks after the first become further models."""
    try:
        with np.errstate(all="ignore"):
            stored = msgpack.unpackb(content)["dataBlocks"]
            _check_row_counts(stored, len(content))
            blocks = [_items(block) for block in stored]
            with_atoms = [[items] for items in blocks if items("_atom_site.cartn_x") is not None]
            return make_entry(blocks[0], with_atoms, all_atoms=all_atoms)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        raise InputError("the BinaryCIF data are truncated or damaged; get it again") from None


def _check_row_counts(blocks: list[dict[str, Any]], n_bytes: int) -> None:
    """Run lengths let a few bytes claim any number of rows, but a real row takes a byte or more."""
    counts = [category["rowCount"] for block in blocks for category in block["categories"]]
    if min(counts, default=0) < 0 or sum(counts) > n_bytes:
        raise ValueError("more rows than bytes")
    if max(counts, default=0) > MAX_ROWS:
        raise InputError(
            f"a category has {max(counts):,} rows, over the limit of {MAX_ROWS:,}; split the file"
        )


def _items(block: dict[str, Any]) -> Items:
    columns = {
        f"_{category['name'].lstrip('_')}.{column['name']}".lower(): (column, category["rowCount"])
        for category in block["categories"]
        for column in category["columns"]
    }

    @cache
    def values(name: str) -> np.ndarray | None:
        if name not in columns:
            return None
        column, n_rows = columns[name]
        mask = column.get("mask")
        missing = _column(mask, n_rows) != 0 if mask else np.zeros(1, dtype=bool)
        if mask and missing.all():
            return np.full(n_rows, "")
        decoded = _column(column["data"], n_rows)
        if not missing.any():
            return decoded
        if decoded.dtype.kind == "f":
            return np.where(missing, np.nan, decoded)
        return np.where(missing, "", decoded if decoded.dtype == object else decoded.astype(str))

    return values


def _column(data: dict[str, Any], n_rows: int) -> np.ndarray:
    # A run takes two numbers, so a column halfway decoded may be twice as long as at the end.
    values = _decode(data["data"], data["encoding"], most=2 * n_rows + 2)
    if len(values) != n_rows:
        raise ValueError("a column does not have its category's rows")
    return values


def _decode(values: Any, steps: list[dict[str, Any]], most: int) -> np.ndarray:
    """Undo the steps of an encoding, the last first. No run may expand past ``most`` values."""
    for step in reversed(steps):
        match step["kind"]:
            case "ByteArray":
                values = np.frombuffer(values, _DTYPES[step["type"]])
            case "FixedPoint":
                values = values / float(step["factor"])
            case "IntervalQuantization":
                width = (step["max"] - step["min"]) / (step["numSteps"] - 1)
                values = step["min"] + values * width
            case "Delta":
                # Differences wrap around in the source's own type, as they did when encoded.
                values = (values.cumsum(dtype=np.int64) + int(step["origin"])).astype(
                    _DTYPES[step["srcType"]]
                )
            case "RunLength":
                values = _expand_runs(values, step["srcSize"], most)
            case "IntegerPacking":
                values = _unpack_integers(values, step["srcSize"])
            case "StringArray":
                values = _look_up_strings(values, step, most)
            case _:
                raise ValueError("an unknown encoding")
    if not isinstance(values, np.ndarray):
        raise ValueError("bytes that no step gives a type")
    return values


def _expand_runs(pairs: np.ndarray, size: int, most: int) -> np.ndarray:
    values, lengths = pairs.reshape(-1, 2).T
    if size > most or lengths.min(initial=0) < 0 or lengths.sum(dtype=np.int64) != size:
        raise ValueError("runs that do not add up to their size")
    return np.repeat(values, lengths)


def _unpack_integers(packed: np.ndarray, size: int) -> np.ndarray:
    """A number is the sum of any run of the type's extreme values and of the one that ends it."""
    limits = np.iinfo(packed.dtype)
    is_last = (packed != limits.max) & ((packed != limits.min) | (limits.min == 0))
    if is_last.sum() != size or not is_last[-1:].all():
        raise ValueError("packed integers that do not add up to their size")
    return np.diff(packed.cumsum(dtype=np.int64)[is_last], prepend=0)


def _look_up_strings(data: bytes, step: dict[str, Any], most: int) -> np.ndarray:
    text = step["stringData"]
    # There is an offset for each distinct string, and only one of those can be empty.
    offsets = _decode(step["offsets"], step["offsetEncoding"], most=2 * len(text) + 4)
    indices = _decode(data, step["dataEncoding"], most)
    if not isinstance(text, str) or (np.diff(offsets.astype(np.int64), prepend=0) < 0).any():
        raise ValueError("offsets that go back")
    if offsets.max(initial=0) > len(text) or indices.min(initial=0) < -1:
        raise ValueError("a string that is not there")
    # The index −1 stands for no string.
    strings = [*(text[start:end] for start, end in pairwise(offsets.tolist())), ""]
    return np.array(strings, dtype=object)[indices]
