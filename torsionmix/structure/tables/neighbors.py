"""Put the angles of neighbouring residues on one row."""

import re
from collections.abc import Hashable, Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._validation import as_names, check, instance_of
from torsionmix.structure.tables.column_names import is_angle_name
from torsionmix.structure.tables.columns import ANGLES, LABEL_COLUMNS
from torsionmix.structure.tables.row_values import find_angle_columns, has_any_angle
from torsionmix.structure.tables.segments import find_runs

#: The seven angles from one sugar to the next (Murray et al. 2003).
SUITE_ANGLES = ("delta_prev", "epsilon_prev", "zeta_prev", "alpha", "beta", "gamma", "delta")

_TABLE = instance_of(pd.DataFrame, "an angle table, such as read_angles or read_table returns")
_NEIGHBOR = re.compile(r"(.+)_(prev|next)([0-9]*)")


def with_neighbors(
    table: pd.DataFrame,
    offsets: int | Iterable[int] = (-1,),
    *,
    angles: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Add the angles of each residue's neighbours along the chain.

    Parameters
    ----------
    table : DataFrame
        An angle table. Select rows after this call, not before it.
    offsets : int or iterable of int
        -1 adds ``phi_prev`` and so on, 1 adds ``phi_next``, -2 adds ``phi_prev2``.
    angles : iterable of str, optional
        The columns to copy. By default, every standard angle that has a value.

    Returns
    -------
    DataFrame
        The same rows. A neighbour past a chain end or a break gives NaN.

    Examples
    --------
    >>> table = pd.DataFrame({"segment": [0, 0, 1], "psi": [0.1, 0.2, 0.3]})
    >>> with_neighbors(table)["psi_prev"].tolist()
    [nan, 0.1, nan]
    """
    check("table", table, _TABLE)
    if angles is None:
        names = [name for name in ANGLES if has_any_angle(table, [name]).any()]
    else:
        names = [angles] if isinstance(angles, str) else as_names("angles", angles)
    steps = offsets if isinstance(offsets, Iterable) else [offsets]
    return _add_shifted(table, {name + _suffix(i): (name, i) for i in steps for name in names})


def neighbor_names(names: Iterable[str]) -> list[str]:
    """Those of some names that stand for a neighbour's angle.

    >>> neighbor_names(["phi", "psi_prev", "phi_next2"])
    ['psi_prev', 'phi_next2']
    """
    return [name for name in names if is_angle_name(name) and _NEIGHBOR.fullmatch(name)]


def add_named_neighbors(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Add those of some `neighbor_names` that the table does not have yet."""
    matches = [_NEIGHBOR.fullmatch(name) for name in names if name not in table]
    sources = {
        match[0]: (match[1], int(match[3] or 1) * (-1 if match[2] == "prev" else 1))
        for match in filter(None, matches)
    }
    return _add_shifted(table, sources) if sources else table


def suite_angles(table: pd.DataFrame) -> pd.DataFrame:
    """Form RNA suites: δ, ε and ζ of one nucleotide with α, β, γ and δ of the next.

    Parameters
    ----------
    table : DataFrame
        An angle table.

    Returns
    -------
    DataFrame
        One row for each nucleotide bonded to one before it, under its own index and labels, with
        ``delta_prev, epsilon_prev, zeta_prev, alpha, beta, gamma, delta``.
    """
    check("table", table, _TABLE)
    columns = _require(table, [name.removesuffix("_prev") for name in SUITE_ANGLES])
    table = table.rename(columns={column: name for name, column in columns.items()})
    joined = add_named_neighbors(table, SUITE_ANGLES)
    is_suite = joined[list(SUITE_ANGLES[:3])].notna().any(axis=1)
    if not is_suite.any():
        raise InputError("the table has no two bonded nucleotides; suites need RNA or DNA")
    labels = [name for name in LABEL_COLUMNS if name in table]
    return joined.loc[is_suite.to_numpy(), [*labels, *SUITE_ANGLES]]


def _add_shifted(table: pd.DataFrame, sources: dict[str, tuple[str, int]]) -> pd.DataFrame:
    """Add columns, each an angle of the residue at some offset."""
    columns = _require(table, [angle for angle, _ in sources.values()])
    order, begins = find_runs(table)
    by_run = table[list(columns.values())].iloc[order].groupby(np.cumsum(begins), sort=False)
    restoring = np.argsort(order)
    return table.assign(
        **{
            name: by_run[columns[angle]].shift(-offset).array.take(restoring)
            for name, (angle, offset) in sources.items()
        }
    )


def _require(table: pd.DataFrame, names: list[str]) -> dict[str, Hashable]:
    """The column of each name, all of which must be there."""
    columns = find_angle_columns(table, names)
    missing = [name for name in dict.fromkeys(names) if name not in columns]
    if missing or not names:
        lack = f"no column {', '.join(missing)}" if missing else "no angles"
        raise InputError(
            f"the table has {lack}; its columns are {', '.join(map(str, table.columns))}"
        )
    return columns


def _suffix(offset: int) -> str:
    if not isinstance(offset, Integral) or offset == 0:
        raise InputError(f"offsets must be whole numbers other than 0, not {offset!r}")
    side = "_prev" if offset < 0 else "_next"
    return side if abs(offset) == 1 else f"{side}{abs(offset)}"
