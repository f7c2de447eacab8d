"""Put the angles of neighbouring residues on one row."""

import warnings
from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._types import IntArray
from torsionmix.structure.columns import ANGLES, LABEL_COLUMNS, run_starts

#: The seven angles from one sugar to the next (Murray et al. 2003).
SUITE_ANGLES = ("delta_prev", "epsilon_prev", "zeta_prev", "alpha", "beta", "gamma", "delta")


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
    _require(table, names)
    runs = _number_runs(table)
    by_run = table[names].groupby(runs, sort=False)
    added: dict[str, pd.api.extensions.ExtensionArray] = {}
    for offset in offsets if isinstance(offsets, Iterable) else [offsets]:
        suffix = _suffix(offset)
        shifted = by_run.shift(-offset)
        added |= {name + suffix: shifted[name].array for name in names}
    return table.assign(**added)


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
    joined = with_neighbors(table, angles=["delta", "epsilon", "zeta"])
    is_suite = joined[list(SUITE_ANGLES[:3])].notna().any(axis=1)
    if not is_suite.any():
        raise InputError("the table has no two bonded nucleotides; suites need RNA or DNA")
    labels = [name for name in LABEL_COLUMNS if name in table]
    return joined.loc[is_suite.to_numpy(), [*labels, *SUITE_ANGLES]]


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
        warnings.warn(
            f"residue numbers jump within a segment at {count} of {len(table)} rows, which are "
            "taken as bonded; if rows were removed there, add neighbours before selecting rows",
            TorsionmixWarning,
            stacklevel=3,
        )
    return np.cumsum(begins)
