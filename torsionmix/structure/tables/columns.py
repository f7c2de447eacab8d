"""The columns of an angle table, which has one row per residue and holds radians."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from torsionmix._types import IntArray

#: The columns that say which residue a row is, in the table's order, with their dtypes.
LABEL_DTYPES: dict[str, type] = {
    "structure": str,
    "model": np.int64,
    "chain": str,
    "resseq": np.int64,
    "icode": str,
    "resname": str,
    "parent": str,
    "polymer": str,
    "segment": np.int64,
    "bfactor": np.float64,
}
LABEL_COLUMNS = tuple(LABEL_DTYPES)
TEXT_COLUMNS = tuple(name for name, dtype in LABEL_DTYPES.items() if dtype is str)
INTEGER_COLUMNS = tuple(name for name, dtype in LABEL_DTYPES.items() if dtype is np.int64)

#: Why `validate` flagged a residue. No reason is "" in Python, and a missing value on disk.
REASON = "reason"

PROTEIN_ANGLES = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4")
NUCLEIC_ANGLES = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi", "eta", "theta")
ANGLES = PROTEIN_ANGLES + NUCLEIC_ANGLES

COLUMNS = LABEL_COLUMNS + ANGLES
DTYPES: dict[str, type] = LABEL_DTYPES | dict.fromkeys(ANGLES, np.float64)

_RUN_COLUMNS = ("structure", "model", "chain", "segment")


def empty_table() -> pd.DataFrame:
    """An angle table with every column and no row."""
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in DTYPES.items()})


def run_starts(table: pd.DataFrame) -> IntArray:
    """Find where each run of rows with one structure, model, chain and segment begins.

    Parameters
    ----------
    table : DataFrame
        Any of the four columns may be absent; with none of them the table is one run.

    Returns
    -------
    ndarray of shape (n_runs,)
        Row positions in rising order; empty for an empty table.
    """
    begins = np.zeros(len(table), dtype=bool)
    begins[:1] = True
    for name in _RUN_COLUMNS:
        if name in table:
            # Codes, unlike the values, make one missing label equal to the next.
            codes, _ = pd.factorize(table[name])
            begins[1:] |= codes[1:] != codes[:-1]
    return np.flatnonzero(begins)


#: Columns of a table as plain arrays, which are cheaper to make and to send than a DataFrame.
Columns: TypeAlias = dict[str, np.ndarray]
