"""Pick residues out of an angle table by chain and number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import BoolArray
from torsionmix.structure.residue_names import chain_label

ResidueSelection: TypeAlias = str | int | Iterable[str | int]

_NUMBER = r"(-?\d+)([A-Za-z]?)"
_RANGE = re.compile(rf"(?:([^:]*):)?{_NUMBER}(?:([-–])(?:{_NUMBER})?)?")
# The last number of a range that is open, such as "10-".
_NO_END = 2**31 - 1
_EXAMPLE = "write it like 10-20, A:10-20,B:5 or, to the end of a chain, 10-"


@dataclass(frozen=True)
class ResidueRange:
    """Residues from one number to another, both included, in one chain or (None) in any."""

    text: str
    chain: str | None
    first: int
    first_icode: str
    last: int
    last_icode: str

    def __str__(self) -> str:
        return self.text

    def covers(self, chain: np.ndarray, resseq: np.ndarray, icode: np.ndarray) -> BoolArray:
        """Mark the residues in the range. A last number without a code includes all its codes."""
        chosen = (resseq >= self.first) & (resseq <= self.last)
        if self.first_icode:
            chosen &= ~((resseq == self.first) & (np.strings.upper(icode) < self.first_icode))
        if self.last_icode:
            chosen &= ~((resseq == self.last) & (np.strings.upper(icode) > self.last_icode))
        return chosen if self.chain is None else chosen & (chain == self.chain)


def select_residues(table: pd.DataFrame, selection: ResidueSelection) -> BoolArray:
    """Mark the rows that a selection names.

    Parameters
    ----------
    table : DataFrame
        The columns chain, resseq and icode of one model.
    selection : str, int, (int, int), or iterable of str or int
        Ranges in the file's numbering that include both ends, such as "10-20", "A:52A-60,B:7" or
        the tuple (10, 20); or single numbers, such as ``range(10, 21)``. A blank chain id is "_".
        The chain can be left out where the numbers occur in only one. "10-" runs to its end.

    Examples
    --------
    >>> table = pd.DataFrame({"chain": list("AAAB"), "resseq": [-1, 0, 1, 1], "icode": ""})
    >>> select_residues(table, "-1-0, B:1").tolist()
    [True, True, False, True]
    """
    ranges = parse_ranges(selection, "residues")
    return np.any([_select_range(table, item) for item in ranges], axis=0)


def parse_ranges(selection: ResidueSelection, argument: str) -> tuple[ResidueRange, ...]:
    """Read a selection as `select_residues` takes it. Messages call it ``argument``."""
    items = _as_items(selection)
    if not items:
        raise InputError(f"{argument}: the selection is empty; {_EXAMPLE}")
    return tuple(_parse_range(item, argument) for item in items)


def _as_items(selection: ResidueSelection) -> list[str]:
    parts = [selection] if isinstance(selection, str) or not np.iterable(selection) else selection
    if isinstance(parts, tuple) and len(parts) == 2 and all(isinstance(x, Integral) for x in parts):
        return [f"{parts[0]}-{parts[1]}"]
    text = ",".join(map(str, parts))  # type: ignore[arg-type]
    return [item for item in re.split(r"[,;]", "".join(text.split())) if item]


def _parse_range(item: str, argument: str) -> ResidueRange:
    match = _RANGE.fullmatch(item)
    if not match:
        raise InputError(f"{argument}: cannot read {item!r}; {_EXAMPLE}")
    chain, first, first_code, dash, last, last_code = match.groups()
    if last is None:
        last, last_code = (_NO_END, "") if dash else (first, first_code)
    first, last = int(first), int(last)
    if first > last:
        raise InputError(f"{argument}: {item} runs backwards; put the lower number first")
    chain = "" if chain == "_" else chain
    return ResidueRange(item, chain, first, first_code.upper(), last, last_code.upper())


def _select_range(table: pd.DataFrame, item: ResidueRange) -> BoolArray:
    first, last, number = item.first, item.last, table["resseq"]
    chains, icodes = (table[name].to_numpy(dtype=str) for name in ("chain", "icode"))
    chosen = item.covers(chains, number.to_numpy(), icodes)
    ids = table["chain"].astype(str).map(chain_label)
    found = ids[chosen].unique().tolist()
    if len(found) > 1:
        raise InputError(
            f"residues: {item} is in chains {', '.join(found)}; name one, as in {found[0]}:{item}"
        )
    for name in [] if found else ids.unique() if item.chain is None else [chain_label(item.chain)]:
        below, above = (number[(ids == name) & side] for side in (number < first, number > last))
        if len(below) and len(above) and first not in number[ids == name].values:
            raise InputError(
                f"residues: {item} is not in the structure, as chain {name} has a gap between "
                f"{below.max()} and {above.min()}; choose residues that it has"
            )
    spans = number.groupby(ids, sort=False).agg(["min", "max"])
    if not found or first < spans["min"][found[0]] or spans["max"][found[0]] < last < _NO_END:
        present = ", ".join(f"{name}:{low}-{high}" for name, low, high in spans.itertuples())
        problem = "reaches beyond its chain" if found else "is not in the structure"
        raise InputError(f"residues: {item} {problem}; choose within {present}")
    return chosen
