"""Turn tables in radians into the batches, in degrees, that a file holds."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_float_dtype

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.structure.tables.angle_patterns import expand_patterns
from torsionmix.structure.tables.column_names import (
    has_unnumbered_angles,
    is_plain_angle,
    numbered_among,
    split_unit,
)
from torsionmix.structure.tables.columns import REASON, empty_table
from torsionmix.structure.tables.conversion import NOT_ANGLES, OWN_ANGLES
from torsionmix.structure.tables.units import LEADING_ROWS, TURN

# Enough to keep an angle to 1e-14 radians, and few enough that -60° is written as -60.0.
_DECIMALS = 12


def angle_columns(table: pd.DataFrame, named: Sequence[str] = ()) -> list[str]:
    """The columns that hold angles: standard and numbered ones, ``named``, and those read as such.

    A name that states a unit, such as ``phi_deg``, is the user's own and is not counted. Nor is a
    numbered name, such as ``phi1``, over values that cannot be radians, or that may be
    fractions and stand beside an angle such as ``phi``; nor one that its file showed to be none.
    """
    own, others = (set(table.attrs.get(key, ())) for key in (OWN_ANGLES, NOT_ANGLES))
    names = [str(name) for name in table.columns.tolist()]
    own = own.union(named).intersection(names)
    plain = [i for i, name in enumerate(names) if not split_unit(name)[1]]
    standard = {i for i in plain if is_plain_angle(names[i]) and names[i] not in others}
    dtypes = table.dtypes.tolist()
    is_float = {dtype: is_float_dtype(dtype) for dtype in set(dtypes)}
    likely = set(numbered_among(names, own)) - others - own
    numbered = [i for i in plain if names[i] in likely and is_float[dtypes[i]]]
    if numbered:
        values = table.iloc[:LEADING_ROWS, numbered].to_numpy(dtype=float, na_value=np.nan)
        is_angle = np.fmax.reduce(np.abs(values), initial=0) <= TURN["radians"]
        if has_unnumbered_angles(names, own):
            is_angle &= ((values < 0) | (values > 1)).any(axis=0)
        standard.update(compress(numbered, is_angle))
    return [name for i, name in enumerate(names) if name in own or i in standard]


def resolve_angles(asked: Iterable[str], table: pd.DataFrame, where: str) -> list[str]:
    """Replace ``all`` and patterns by the table's matching angles, less those with no value.

    >>> table = pd.DataFrame({"phi_1": [np.nan], "phi_2": [1.0], "psi_1": [2.0]})
    >>> resolve_angles(["phi*"], table, "run"), resolve_angles(["all"], table, "run")
    (['phi_2'], ['phi_2', 'psi_1'])
    """
    angles = angle_columns(table)
    measured = list(compress(angles, table[angles].notna().any()))
    return expand_patterns(asked, measured, [], where)


def join_tables(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Put tables end to end, and keep what each knows of its angle columns, which pandas drops."""
    tables = list(tables)
    joined = pd.concat(tables, ignore_index=True)
    for key in (OWN_ANGLES, NOT_ANGLES):
        if names := [name for table in tables for name in table.attrs.get(key, ())]:
            joined.attrs[key] = list(dict.fromkeys(names))
    return joined


def with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Make a column of each level of the index that has a name, as those of `frame_table` do."""
    levels = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(levels) if levels else table


def regroup(tables: Iterable[pd.DataFrame], least: int, most: int) -> Iterator[pd.DataFrame]:
    """Join and cut tables into one or more of ``least`` to ``most`` rows, with the same columns.

    The last piece of a table, and so the only one of a small table, may be shorter.
    """
    held: list[pd.DataFrame] = []
    names, n_held, n_given = None, 0, 0
    for table in map(_with_plain_columns, tables):
        names = list(table.columns) if names is None else names
        if differing := set(names).symmetric_difference(table.columns):
            raise InputError(
                "tables written to one file must have the same columns, but only some have "
                f"{', '.join(sorted(differing))}; write them to separate files"
            )
        # An empty table counts only while there is no other, as its types may be arbitrary.
        if len(table) or not (held or n_given):
            held = held if n_held else []
            held.append(table)
            n_held += len(table)
        if n_held >= least:
            yield from _cut(held, names, most)
            held, n_held, n_given = [], 0, n_given + n_held
    if held:
        yield from _cut(held, names or [], most)
    elif not n_given:
        yield empty_table()


def to_arrow(table: pd.DataFrame, angles: Sequence[str]) -> pa.Table:
    """The table with its angles in degrees from −180 to 180."""
    # pandas would copy the attrs for each column.
    table, is_angle = table.copy(deep=False), set(angles)
    table.attrs = {}
    columns = {
        name: pa.array(_to_degrees(column), from_pandas=True)
        if name in is_angle
        else _to_array(column)
        for name, column in table.items()
    }
    if REASON in columns and pa.types.is_string((reasons := columns[REASON]).type):
        columns[REASON] = pc.if_else(pc.equal(reasons, ""), None, reasons)
    return pa.table(columns)


def _cut(tables: list[pd.DataFrame], names: list[str], most: int) -> Iterator[pd.DataFrame]:
    joined = (pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0])[names]
    joined.attrs = tables[0].attrs
    for start in range(0, max(len(joined), 1), most):
        yield joined.iloc[start : start + most]


def _with_plain_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Make a named index a column, and every name text."""
    if not isinstance(table, pd.DataFrame) or not len(table.columns):
        raise InputError(
            f"a table must be a DataFrame with named columns, not this {type(table).__name__}; "
            "try pandas.DataFrame(angles, columns=['phi', 'psi'])"
        )
    table = with_index_as_columns(table)
    if not all(isinstance(name, str) for name in table.columns):
        table = table.set_axis([str(name) for name in table.columns], axis=1)
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"the table has two columns called {name!r}; rename or remove one")
    return table


def _to_degrees(column: pd.Series) -> FloatArray:
    try:
        radians = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"column {column.name!r} is an angle but holds text; convert or rename it"
        ) from None
    largest = np.fmax.reduce(np.abs(radians), initial=0)
    if largest > 2 * TURN["radians"]:
        raise InputError(
            f"column {column.name!r} reaches {largest:g}, but a table in Python holds radians; "
            "convert degrees with numpy.radians"
        )
    return np.degrees(wrap(radians)).round(_DECIMALS)


def _to_array(column: pd.Series) -> pa.Array:
    """Numbers, truth values and times keep their types; anything else becomes its text."""
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None or pa.types.is_nested(array.type) or isinstance(array.type, pa.ExtensionType):
        array = pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    is_text = pa.types.is_null(array.type) or pa.types.is_large_string(array.type)
    return array.cast(pa.string()) if is_text else array
