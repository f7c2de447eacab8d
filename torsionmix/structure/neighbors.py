"""Put the angles of neighbouring residues on one row."""

import re
from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import IntArray
from torsionmix.structure.columns import ANGLES, LABEL_COLUMNS, run_starts
from torsionmix.structure.tabular.names import is_angle_name

#: The seven angles from one sugar to the next (Murray et al. 2003).
SUITE_ANGLES = ("delta_prev", "epsilon_prev", "zeta_prev", "alpha", "beta", "gamma", "delta")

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
        An angle table, in chain order. Select rows after this call, not before it.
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
    if angles is None:
        names = [name for name in ANGLES if name in table and table[name].notna().any()]
    else:
        names = [angles] if isinstance(angles, str) else list(angles)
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
        An angle table, in chain order.

    Returns
    -------
    DataFrame
        One row for each nucleotide bonded to one before it, under its own index and labels, with
        ``delta_prev, epsilon_prev, zeta_prev, alpha, beta, gamma, delta``.
    """
    _require(table, [name.removesuffix("_prev") for name in SUITE_ANGLES])
    joined = add_named_neighbors(table, SUITE_ANGLES)
    is_suite = joined[list(SUITE_ANGLES[:3])].notna().any(axis=1)
    if not is_suite.any():
        raise InputError("the table has no two bonded nucleotides; suites need RNA or DNA")
    labels = [name for name in LABEL_COLUMNS if name in table]
    return joined.loc[is_suite.to_numpy(), [*labels, *SUITE_ANGLES]]


def _add_shifted(table: pd.DataFrame, sources: dict[str, tuple[str, int]]) -> pd.DataFrame:
    """Add columns, each an angle of the residue at some offset."""
    _require(table, [angle for angle, _ in sources.values()])
    by_run = table.groupby(_number_runs(table), sort=False)
    return table.assign(
        **{name: by_run[angle].shift(-offset).array for name, (angle, offset) in sources.items()}
    )


def _require(table: pd.DataFrame, names: list[str]) -> None:
    missing = [name for name in dict.fromkeys(names) if name not in table]
    if missing or not names:
        lack = f"no column {', '.join(missing)}" if missing else "no angles"
        raise InputError(
            f"the table has {lack}; its columns are {', '.join(map(str, table.columns))}"
        )


def _suffix(offset: int) -> str:
    if not isinstance(offset, Integral) or offset == 0:
        raise InputError(f"offsets must be whole numbers other than 0, not {offset!r}")
    side = "_prev" if offset < 0 else "_next"
    return side if abs(offset) == 1 else f"{side}{abs(offset)}"


def _number_runs(table: pd.DataFrame) -> IntArray:
    """Give one number to each run of rows that are bonded one to the next."""
    begins = np.zeros(len(table), dtype=bool)
    begins[run_starts(table)] = True
    jumps = np.zeros(len(table), dtype=bool)
    if "resseq" in table:
        steps = pd.to_numeric(table["resseq"], errors="coerce").astype(float).diff().to_numpy()
        jumps = (steps > 1) | (steps < 0)
    if "segment" not in table:
        begins |= jumps
    # A selection of rows keeps its index, which shows where rows were removed.
    if pd.api.types.is_integer_dtype(table.index):
        begins[1:] |= np.diff(table.index.to_numpy()) != 1
    if count := np.count_nonzero(jumps & ~begins):
        warn(
            f"residue numbers jump within a segment at {count} of {len(table)} rows, which are "
            "taken as bonded; if rows were removed there, add neighbours before selecting rows"
        )
    return np.cumsum(begins)
