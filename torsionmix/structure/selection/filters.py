"""Choose the structures and residues to keep."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from math import isnan
from numbers import Real
from typing import TypeAlias

import numpy as np

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray
from torsionmix._validation import is_count
from torsionmix.structure.residue_ranges import ResidueRange, ResidueSelection, parse_ranges
from torsionmix.structure.tables.columns import Columns

Names: TypeAlias = str | Iterable[str] | None


@dataclass(frozen=True)
class Filters:
    """The conditions that `read_angles` takes; None sets no condition."""

    chains: tuple[str, ...] | None = None
    residues: tuple[str, ...] | None = None
    max_resolution: float | None = None
    max_bfactor: float | None = None
    min_occupancy: float | None = None
    residue_numbers: tuple[ResidueRange, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("max_resolution", "max_bfactor", "min_occupancy"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and not isnan(value)):
                raise InputError(f"{_spellings(name)} is {value!r}; give a number")
        if self.min_occupancy is not None and not 0 <= self.min_occupancy <= 1:
            name = _spellings("min_occupancy")
            raise InputError(f"{name} is {self.min_occupancy}; give a value from 0 to 1")
        if self.max_resolution is not None and not self.max_resolution > 0:
            name = _spellings("max_resolution")
            raise InputError(f"{name} is {self.max_resolution}; give a positive value in Å")

    @classmethod
    def parse(
        cls,
        chains: Names = None,
        residues: Names = None,
        residue_numbers: ResidueSelection | None = None,
        *,
        max_resolution: float | None = None,
        max_bfactor: float | None = None,
        min_occupancy: float | None = None,
    ) -> "Filters":
        """Take the conditions as users write them, such as "A,B" and "10-20"."""
        return cls(
            as_names(chains),
            as_names(residues),
            max_resolution,
            max_bfactor,
            min_occupancy,
            as_ranges(residue_numbers),
        )

    def __str__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return ", ".join(
            f"{name}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
            for name, value in values
            if value is not None
        )

    @property
    def remedy(self) -> str:
        """What to do when nothing passes."""
        tips = ["loosen them"]
        if self.chains is not None:
            tips.append("chain ids are case-sensitive")
        if self.residues is not None:
            tips.append("residues are named as in the file, such as LYS or G")
        if any(name.isdigit() or ":" in name or "-" in name for name in self.residues or ()):
            tips.append("numbers go in residue_numbers= (--residues)")
        return "; ".join(tips)

    def admits(self, resolution: float | None) -> bool:
        """Whether a structure passes. One that states no resolution passes no limit on it."""
        if self.max_resolution is None:
            return True
        return resolution is not None and resolution <= self.max_resolution

    def apply(self, columns: Columns) -> Columns:
        """Drop rows, after their atoms have served their neighbours' angles.

        A dropped row ends its segment, so that the rows around it never pass for neighbours.
        """
        rows = np.flatnonzero(self.passes(columns))
        filtered = {name: values[rows] for name, values in columns.items() if name != "occupancy"}
        begins = (np.diff(rows, prepend=-2) > 1) | (np.diff(filtered["segment"], prepend=-1) != 0)
        return filtered | {"segment": np.cumsum(begins) - 1}

    def names(self) -> list["Filters"]:
        """One filter for each chain, residue type and range of residues that is asked for."""
        return [
            *(Filters(chains=(name,)) for name in self.chains or ()),
            *(Filters(residues=(name,)) for name in self.residues or ()),
            *(Filters(residue_numbers=(span,)) for span in self.residue_numbers or ()),
        ]

    def admits_any(self, columns: Columns) -> bool:
        """Whether any row passes."""
        return bool(self.passes(columns).any())

    def passes(self, columns: Columns) -> BoolArray:
        """Mark the rows that meet every condition."""
        kept = np.ones(len(next(iter(columns.values()))), dtype=bool)
        if self.chains is not None:
            kept &= np.isin(columns["chain"], ["" if name == "_" else name for name in self.chains])
        if self.residues is not None:
            wanted = [name.upper() for name in self.residues]
            as_written = np.strings.upper(columns["resname"])
            kept &= np.isin(columns["parent"], wanted) | np.isin(as_written, wanted)
        if self.residue_numbers is not None:
            labels = columns["chain"], columns["resseq"], columns["icode"]
            kept &= np.any([span.covers(*labels) for span in self.residue_numbers], axis=0)
        # A value that the file lacks is NaN, which passes both comparisons.
        if self.max_bfactor is not None:
            kept &= ~(columns["bfactor"] > self.max_bfactor)
        if self.min_occupancy is not None:
            kept &= ~(columns["occupancy"] < self.min_occupancy)
        return kept

    def doubts(self, columns: Columns) -> list[str]:
        """Name the conditions that could not be applied for want of values."""
        limits = {"bfactor": self.max_bfactor, "occupancy": self.min_occupancy}
        return [
            f"residues with no {name} in the file were kept, though a limit is set on it"
            for name, limit in limits.items()
            if limit is not None and np.isnan(columns[name]).any()
        ]


def _spellings(name: str) -> str:
    return f"{name}= (--{name.replace('_', '-')})"


def as_names(names: Names) -> tuple[str, ...] | None:
    """Take "A,B" or ["A", "B"]."""
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = str(names).split(",")
    return tuple(str(name).strip() for name in names)


def as_ranges(selection: ResidueSelection | None) -> tuple[ResidueRange, ...] | None:
    """Take "A:10-20,B:5", numbers, or ranges that were read before."""
    if selection is None:
        return None
    return parse_ranges(selection, "residue_numbers= (--residues)")


def check_stride(stride: int) -> int:
    """Refuse all but a positive whole number."""
    if not is_count(stride):
        raise InputError(f"{_spellings('stride')} is {stride!r}; give a whole number, 1 or more")
    return int(stride)


def report_unmatched(unmatched: Collection[Filters], prefix: str = "") -> None:
    """Warn of each chain, residue type or range that was asked for in vain."""
    for name in unmatched:
        warn(f"{prefix}no kept residue matches {name}; check that name")
