"""Tell degrees from radians, and refuse to guess where the values could be either."""

from collections.abc import Mapping

import numpy as np

from torsionmix._circle import MAX_RADIANS
from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.structure.tables.column_names import split_numbered

#: A full turn in each unit, with room for rounding.
TURN = {"degrees": 360.5, "radians": MAX_RADIANS}
#: So many leading rows can settle that a table is in degrees. The writer relies on it, as it
#: must decide whether to state the unit before it has seen the later rows.
LEADING_ROWS = 1000

# Fewer small values than this could be degrees by chance. By judgement.
_ENOUGH_VALUES = 10
# How far past π, in radians, a value may lie that was rounded to one decimal.
_ROUNDING = 0.06
# The share of values beyond two turns in radians that shows degrees. By judgement.
_LARGE_SHARE = 0.25
# The largest share of a frame's angles that may stay near zero in degrees. By judgement.
_FLAT_SHARE = 0.2
_SPELLINGS = {"degrees": ("degrees", "degree", "deg"), "radians": ("radians", "radian", "rad")}


def check_units(units: str | None) -> str | None:
    """Return "degrees", "radians", or None if the unit is to be detected."""
    if units is None or units == "auto":
        return None
    for unit, spellings in _SPELLINGS.items():
        if str(units).lower() in spellings:
            return unit
    raise InputError(f"units must be 'degrees' or 'radians', not {units!r}")


def begins_in_degrees(columns: Mapping[str, FloatArray]) -> bool:
    """Whether the leading rows can only be degrees."""
    leading = _observed({name: values[:LEADING_ROWS] for name, values in columns.items()})
    return bool(leading) and _are_large(leading) and _column_like_radians(leading) is None


def detect_unit(columns: Mapping[str, FloatArray], where: str) -> str | None:
    """The unit of some angle columns, or None if they hold nothing but zeros and NaN.

    Raises
    ------
    InputError
        If the values fit both units, or neither.
    """
    if begins_in_degrees(columns):
        return "degrees"
    observed = _observed(columns)
    if not any(values.any() for values in observed.values()):
        return None
    if _are_large(observed):
        odd = _column_like_radians(observed)
        if odd is None:
            return "degrees"
        doubt = f"column {odd!r} looks like radians, but others look like degrees"
        doubt += f" (a header such as '{odd} (rad)' gives one column its own unit)"
    elif not (doubt := _doubt_radians(observed)):
        return "radians"
    raise InputError(
        f"{where}: the unit is ambiguous: {doubt}; pass units= (--units) as 'degrees' or 'radians'"
    )


def contradicts(values: FloatArray, unit: str) -> bool:
    """Whether a column is too large for ``unit``, or small enough for radians beside degrees."""
    finite = values[np.isfinite(values)]
    if not finite.any():
        return False
    is_small = unit == "degrees" and _fits_radians(finite)
    return is_small or bool(np.median(abs(finite)) > TURN[unit])


def spreads_like_radians(values: FloatArray) -> bool:
    """Whether values lie within ±π and some below −1, as distances and times do not."""
    finite = values[np.isfinite(values)]
    if len(finite) < _ENOUGH_VALUES:
        return False
    return bool(finite.min() < -1 and abs(finite).max() <= np.pi + _ROUNDING)


def _observed(columns: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    finite = {name: values[np.isfinite(values)] for name, values in columns.items()}
    return {name: values for name, values in finite.items() if len(values)}


def _are_large(observed: Mapping[str, FloatArray]) -> bool:
    """A share of large values is needed, so that one slip cannot turn radians into degrees."""
    n_large = sum(np.count_nonzero(abs(v) > 2 * TURN["radians"]) for v in observed.values())
    return bool(n_large >= _LARGE_SHARE * sum(map(len, observed.values())))


def _fits_radians(values: FloatArray) -> bool:
    return bool(max(abs(values).max(), np.ptp(values)) <= TURN["radians"])


def _column_like_radians(observed: Mapping[str, FloatArray]) -> str | None:
    small = [
        name
        for name, values in observed.items()
        if len(values) >= _ENOUGH_VALUES and _fits_radians(values) and abs(values).max() > 1
    ]
    # Among the many angles of a molecule, a cis peptide's or a ring's may stay within ±6°.
    if len(small) <= _FLAT_SHARE * len(observed):
        small = [name for name in small if not split_numbered(name)]
    return small[0] if small else None


def _doubt_radians(observed: Mapping[str, FloatArray]) -> str:
    """Why small values may yet be degrees; empty if there is no such reason."""
    for name, values in observed.items():
        if not _fits_radians(values):
            return (
                f"column {name!r} runs from {values.min():g} to {values.max():g}, too far for "
                "radians, but most values are small for degrees"
            )
        if values.min() < -_ROUNDING and abs(values).max() > np.pi + _ROUNDING:
            return (
                f"column {name!r} runs from {values.min():g} to {values.max():g}, which is within "
                "neither -π to π nor 0 to 2π, but is small for degrees"
            )
    count = sum(map(len, observed.values()))
    if count < _ENOUGH_VALUES:
        return f"{count} small values are too few to tell degrees from radians"
    if all(abs(values).max() <= 1 for values in observed.values()):
        return "every angle lies between -1 and 1"
    if all((values == values.round()).all() for values in observed.values()):
        return "every angle is a small whole number"
    return ""
