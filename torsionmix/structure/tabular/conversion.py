"""Turn the columns of a file, text or Parquet, into an angle table in radians."""

import logging
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix._circle import wrap
from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure.columns import INTEGER_COLUMNS, LABEL_COLUMNS, TEXT_COLUMNS
from torsionmix.structure.tabular.cells import parse_column, parse_numbers, restore
from torsionmix.structure.tabular.names import interpret_header, is_angle_name
from torsionmix.structure.tabular.units import TURN, detect_unit

#: The key in ``DataFrame.attrs`` that lists the angle columns with names of the user's own.
OWN_ANGLES = "torsionmix_angles"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Block:
    """Consecutive rows as they stand in a file.

    Attributes
    ----------
    header : list of str
    columns : list of Array
    declared : collection of str or None
        The angle columns, if the file lists them.
    locate : callable
        Words a row's place in the file, such as "line 7".
    is_text : bool
        Whether the columns are cells of text, whose types are yet to be found.
    """

    header: list[str]
    columns: list[pa.Array]
    declared: Collection[str] | None
    locate: Callable[[int], str]
    is_text: bool


@dataclass
class Converter:
    """Converts the blocks of one file, all in the unit that the first values show."""

    where: str
    units: str | None
    wanted: Sequence[str] | None
    _detected: str | None = None
    _told: set[str] = field(default_factory=set)

    def convert(self, block: Block) -> pd.DataFrame:
        """The block as a table, with its angles in radians in [−π, π]."""
        header = interpret_header(block.header, self.wanted or (), block.declared, self.where)
        columns = dict(zip(header.names, block.columns, strict=True))
        angles = {name: self._numbers(block, name, columns[name]) for name in header.angles}
        units = self._choose_units(header.angles, angles)
        decimal_comma = block.is_text and any(
            pc.any(pc.match_substring(columns[name][:1000], ",")).as_py() for name in angles
        )
        values = {
            name: self._to_radians(block, name, angles[name], units[name])
            if name in angles
            else self._carry(block, name, column, decimal_comma)
            for name, column in columns.items()
        }
        table = pd.DataFrame(values, copy=False)
        if own := [name for name in angles if not is_angle_name(name)]:
            table.attrs[OWN_ANGLES] = own
        is_explained = block.declared is not None or set(columns) & {*LABEL_COLUMNS, "decoy"}
        if not angles and self.wanted is None and not is_explained:
            self._warn(
                "no angles",
                f"{self.where}: no column has the name of an angle, so none was converted to "
                "radians; name the angle columns with angles= (--angles)",
            )
        return table

    def _numbers(self, block: Block, name: str, column: pa.Array) -> FloatArray:
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        try:
            numbers, bad_row = parse_numbers(pc.cast(column, pa.string()))
        except pa.ArrowException:
            raise InputError(
                f"{self.where}: column {name!r} holds {column.type}; angles must be numbers"
            ) from None
        if bad_row is not None:
            raise InputError(
                f"{self._place(block, name, bad_row)}: {_shorten(column[bad_row])!r} is not a "
                "number; correct it, or write NA for a missing angle"
            )
        return numbers.to_numpy(zero_copy_only=False)

    def _choose_units(
        self, stated: dict[str, str | None], angles: dict[str, FloatArray]
    ) -> dict[str, str]:
        unstated = {name: angles[name] for name, unit in stated.items() if unit is None}
        if not self.units and not self._detected:
            self._detected = detect_unit(unstated, self.where)
        units = {name: self.units or unit or self._detected for name, unit in stated.items()}
        if (taken := sorted(filter(None, set(units.values())))) and "units" not in self._told:
            self._told.add("units")
            detected = "as their range shows; units= (--units) overrules this"
            reason = "as asked" if self.units else detected if unstated else "as the file states"
            _log.info("%s: angles taken as %s, %s", self.where, " and ".join(taken), reason)
        return {name: unit or "degrees" for name, unit in units.items()}

    def _to_radians(self, block: Block, name: str, values: FloatArray, unit: str) -> FloatArray:
        def first(rows: BoolArray) -> str:
            row = int(rows.argmax())
            return f"{self._place(block, name, row)}: {values[row]:g}"

        size = np.abs(values)
        largest = np.fmax.reduce(size, initial=0)
        if np.isinf(largest):
            raise InputError(f"{first(np.isinf(size))} is not an angle; write NA if it is missing")
        if largest > 2 * TURN[unit] and not self.units:
            raise InputError(
                f"{first(size > 2 * TURN[unit])} is too large for an angle in {unit}; write NA "
                "if it is missing, or pass units= (--units) to have it wrapped onto the circle"
            )
        if largest > TURN[unit]:
            message = f"{first(size > TURN[unit])} is more than a full turn in {unit}"
            self._warn("turn", f"{message}; such values were wrapped onto the circle")
        elif largest == 360 and (values < 0).any() and not (size[size != 360] > 180).any():
            message = f"{first(size == 360)} among angles from -180 to 180 is taken as missing"
            self._warn("dssp", f"{message}, as DSSP means it; write 0 for a true angle")
            values = np.where(size == 360, np.nan, values)
        return wrap(np.radians(values) if unit == "degrees" else values)

    def _carry(self, block: Block, name: str, column: pa.Array, decimal_comma: bool) -> pd.Series:
        if name in TEXT_COLUMNS:
            text = restore(column) if block.is_text else pc.cast(column, pa.string())
            return pc.fill_null(text, "").to_pandas()
        if not block.is_text:
            return column.to_pandas()
        if name in LABEL_COLUMNS:
            numbers, bad_row = parse_numbers(column)
            if bad_row is None:
                values = numbers.to_numpy(zero_copy_only=False)
                is_whole = (values == values.round()).all() and (abs(values) < 2**53).all()
                return pd.Series(
                    values.astype(np.int64) if name in INTEGER_COLUMNS and is_whole else values
                )
            if numbers.null_count < len(numbers):
                place, cell = self._place(block, name, bad_row), _shorten(column[bad_row])
                self._warn(name, f"{place}: {cell!r} is not a number; the column is kept as text")
        return parse_column(column, decimal_comma=decimal_comma).to_pandas()

    def _place(self, block: Block, name: str, row: int) -> str:
        return f"{self.where}, {block.locate(row)}, column {name!r}"

    def _warn(self, topic: str, message: str) -> None:
        """Warn once for the file, however many blocks and columns it has."""
        if topic not in self._told:
            self._told.add(topic)
            warnings.warn(message, TorsionmixWarning, stacklevel=2)


def _shorten(cell: pa.Scalar) -> str:
    text = str(cell.as_py()).strip()
    return text if len(text) <= 40 else f"{text[:39]}…"
