"""Turn the columns of a file, text or Parquet, into an angle table in radians."""

import logging
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torsionmix._circle import wrap
from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure.tables.angle_patterns import expand_patterns, is_pattern
from torsionmix.structure.tables.cells import (
    on_distinct,
    parse_column,
    parse_numbers,
    restore,
    ungroup_digits,
)
from torsionmix.structure.tables.column_names import (
    NO_ANGLE,
    Header,
    has_column,
    has_unnumbered_angles,
    interpret_header,
    is_angle_name,
    is_plain_angle,
    is_surely_torsion,
    is_text_column,
    listed,
    numbered_angle,
    split_unit,
)
from torsionmix.structure.tables.columns import INTEGER_COLUMNS, LABEL_COLUMNS, REASON
from torsionmix.structure.tables.units import TURN, contradicts, detect_unit, spreads_like_radians

#: The key in ``DataFrame.attrs`` that lists the angle columns with names of the user's own.
OWN_ANGLES = "torsionmix_angles"
#: The key that lists columns which are named like angles, but were not read as angles.
NOT_ANGLES = "torsionmix_not_angles"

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
    decimal_sign : str or None
        That of a text file, whose string columns are cells of types yet to be found.
    stated : dict
        Columns that the format shows to be angles, whatever their names, each with its unit if
        that is known too.
    not_angles : collection of str
        Columns that the format shows to be no angles, whatever their names.
    """

    header: list[str]
    columns: list[pa.Array]
    declared: Collection[str] | None
    locate: Callable[[int], str]
    decimal_sign: str | None = None
    stated: dict[str, str | None] = field(default_factory=dict)
    not_angles: Collection[str] = ()


@dataclass
class Converter:
    """Converts the blocks of one file, all in the unit that the first values show.

    If it ``is_partial``, the file may lack some of the ``wanted`` angles, which others hold.
    """

    where: str
    units: str | None
    wanted: Sequence[str] | None
    is_partial: bool = False
    _detected: str | None = None
    _carried: set[str] | None = None
    _told: set[str] = field(default_factory=set)

    @property
    def has_unit(self) -> bool:
        """Whether the unit is known, as it is not while every value so far was missing."""
        return "units" in self._told

    def convert(self, block: Block) -> pd.DataFrame:
        """The block as a table, with its angles in radians in [−π, π]."""
        header = self._interpret(block)
        columns = dict(zip(header.names, block.columns, strict=True))
        if self._carried is None:
            self._carried = self._false_angles(block, header, columns)
        stated = {name: unit for name, unit in header.angles.items() if name not in self._carried}
        angles = {name: self._numbers(block, name, columns[name]) for name in stated}
        units = self._choose_units(stated, angles)
        values = {
            name: self._to_radians(block, name, angles[name], units[name])
            if name in angles
            else self._carry(block, name, column)
            for name, column in columns.items()
        }
        table = pd.DataFrame(values, copy=False)
        if self._carried:
            pairs = zip(header.names, block.header, strict=True)
            table.columns = [cell if name in self._carried else name for name, cell in pairs]
        if own := _own_angles(list(angles)):
            table.attrs[OWN_ANGLES] = own
        named_like = [name for name in table if numbered_angle(name) or is_plain_angle(name)]
        if others := [name for name in named_like if name not in angles]:
            table.attrs[NOT_ANGLES] = others
        if "radians" in units.values():
            self._report_unconverted({name: values[name] for name in values if name not in angles})
        is_explained = block.declared is not None or set(columns) & {*LABEL_COLUMNS, "decoy"}
        if not angles and self.wanted is None and not is_explained:
            self._warn(
                "no angles",
                f"{self.where}: no column has the name of an angle, so none was converted to "
                "radians; name the angle columns with angles= (--angles)",
            )
        return table

    def _interpret(self, block: Block) -> Header:
        """Name the block's columns. The first block settles what patterns stand for."""
        if self.wanted and self.is_partial:
            self.wanted = [n for n in self.wanted if is_pattern(n) or has_column(n, block.header)]
        if self.wanted and any(map(is_pattern, self.wanted)):
            named = [name for name in self.wanted if not is_pattern(name)]
            header = interpret_header(block.header, named, block.declared, self.where, block.stated)
            columns = dict(zip(header.names, block.columns, strict=True))
            numeric = [name for name, column in columns.items() if _has_numbers(column)]
            false = self._false_angles(block, header, columns)
            known = [name for name in header.angles if name not in false]
            self.wanted = expand_patterns(
                self.wanted, known, numeric, self.where, must_match=not self.is_partial
            )
        return interpret_header(
            block.header, self.wanted or (), block.declared, self.where, block.stated
        )

    def _false_angles(self, block: Block, header: Header, columns: dict[str, pa.Array]) -> set[str]:
        """The columns such as ``beta1`` that only their names make angles, and nothing else."""
        unstated = [name for name, unit in header.angles.items() if unit is None]
        numbered = [n for n in unstated if numbered_angle(n) and n not in (self.wanted or ())]
        others = {name for name in numbered if _is_words(columns[name])}
        others.update(
            name
            for name, cell in zip(header.names, block.header, strict=True)
            if (cell in block.not_angles or NO_ANGLE + cell in (block.declared or ()))
            and name in header.angles
            and name not in (self.wanted or ())
        )
        if any(block.stated.values()):
            # The format marks its angles, as cpptraj does, and it has not marked these.
            others.update(name for name in numbered if not is_surely_torsion(name))
        numbered = [name for name in numbered if name not in others]
        certain = [name for name in unstated if name not in {*numbered, *others}]
        if not (numbered and certain) or (self.units and not has_unnumbered_angles(certain)):
            return others
        values = {name: self._numbers(block, name, columns[name]) for name in certain + numbered}
        try:
            unit = self.units or detect_unit({name: values[name] for name in certain}, self.where)
        except InputError:
            return others
        misfits = [name for name in numbered if unit and contradicts(values[name], unit)]
        if misfits:
            self._warn(
                "misfits",
                f"{self.where}: {listed(misfits)} cannot be angles in {unit}, as {certain[0]!r} "
                "is, and were left as they are; if they are angles, state their unit in the "
                f"header, as in '{misfits[0]} (deg)' or '{misfits[0]} (rad)'",
            )
        return others.union(misfits)

    def _report_unconverted(self, carried: dict[str, pd.Series]) -> None:
        """Beside angles in radians, name other columns that would be written in radians still."""
        alike = [
            name
            for name, column in carried.items()
            if name not in LABEL_COLUMNS
            and not split_unit(name)[1]
            and column.dtype.kind == "f"
            and spreads_like_radians(column.to_numpy())
        ]
        if alike and not self.wanted:
            self._warn(
                "unconverted",
                f"{self.where}: {listed(alike)} may be angles too, but were not taken for angles "
                "and will not be written in degrees; name all the angles with angles= (--angles)",
            )

    def _numbers(self, block: Block, name: str, column: pa.Array) -> FloatArray:
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        try:
            numbers, bad_row = parse_numbers(pc.cast(column, pa.string()))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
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
            reason = self._reason_for_unit(angles, is_stated=not unstated)
            _log.info("%s: angles taken as %s%s", self.where, " and ".join(taken), reason)
        return {name: unit or "degrees" for name, unit in units.items()}

    def _reason_for_unit(self, angles: dict[str, FloatArray], *, is_stated: bool) -> str:
        if self.units:
            with suppress(InputError):
                if (likely := detect_unit(angles, self.where)) not in (None, self.units):
                    return f", as asked; they look like {likely}, so check units= (--units)"
            return ", as asked"
        if is_stated:
            return ", as the file states"
        # Degrees are what tables usually hold, and their range leaves no doubt.
        overruling = ", as their range shows; units= (--units) overrules this"
        return overruling if self._detected == "radians" else ""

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

    def _carry(self, block: Block, name: str, column: pa.Array) -> pd.Series:
        if is_text_column(name):
            text = pc.fill_null(pc.cast(column, pa.string()), "")
            return (restore(text) if block.decimal_sign else text).to_pandas()
        if block.decimal_sign and pa.types.is_string(column.type):
            values = self._numeric_label(block, name, column) if name in LABEL_COLUMNS else None
            parse = partial(parse_column, decimal_sign=block.decimal_sign)
            column = on_distinct(parse, column) if values is None else values
        if name == REASON and (pa.types.is_string(column.type) or column.null_count == len(column)):
            column = pc.fill_null(pc.cast(column, pa.string()), "")
        return column.to_pandas()

    def _numeric_label(self, block: Block, name: str, cells: pa.Array) -> pa.Array | None:
        """The numbers in a column such as resseq, or None if this file uses it for text."""
        is_count = name in INTEGER_COLUMNS
        encoded = pc.dictionary_encode(cells)
        distinct = ungroup_digits(encoded.dictionary) if is_count else encoded.dictionary
        numbers, bad = parse_numbers(distinct)
        if bad is None:
            values = numbers.to_numpy(zero_copy_only=False)
            is_whole = is_count and ((values == values.round()) & (abs(values) < 2**53)).all()
            return (pa.array(values.astype(np.int64)) if is_whole else numbers).take(
                encoded.indices
            )
        if numbers.null_count < len(numbers):
            row = pc.index(encoded.indices, bad).as_py()
            message = f"{self._place(block, name, row)}: {_shorten(cells[row])!r} is not a number"
            self._warn(name, f"{message}; the column is kept as text")
        return None

    def _place(self, block: Block, name: str, row: int) -> str:
        return f"{self.where}, {block.locate(row)}, column {name!r}"

    def _warn(self, topic: str, message: str) -> None:
        """Warn once for the file, however many blocks and columns it has."""
        if topic not in self._told:
            self._told.add(topic)
            warn(message)


def _own_angles(angles: list[str]) -> list[str]:
    """Those of a table's angles that their names alone do not mark as angles."""
    others = [name for name in angles if not is_angle_name(name)]
    if has_unnumbered_angles(angles, others):
        return others
    return [name for name in others if split_unit(name)[1]]


def _has_numbers(column: pa.Array) -> bool:
    if pa.types.is_string(column.type):
        return parse_numbers(column)[0].null_count < len(column)
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _is_words(column: pa.Array) -> bool:
    """Whether a column has values, of which none is a number."""
    if _has_numbers(column) or pa.types.is_null(column.type):
        return False
    return not pa.types.is_string(column.type) or parse_numbers(column)[1] is not None


def _shorten(cell: pa.Scalar) -> str:
    text = str(cell.as_py()).strip()
    return text if len(text) <= 40 else f"{text[:39]}…"
