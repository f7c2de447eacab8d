"""Find the unbroken runs of a table whose rows may have been filtered, sorted or joined."""

import logging

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.columns import run_starts

logger = logging.getLogger(__name__)

_ADDRESS = ("structure", "model", "chain", "segment", "resseq", "icode")
# Where more rows than this skip a number, some were removed. Short RNAs that are numbered after a
# longer one skip often, so a table whose chains all have their first residue is allowed more.
_MOST_SKIPS, _MOST_SKIPS_IF_WHOLE = 0.1, 2 / 3


def find_runs(table: pd.DataFrame, is_spanned: BoolArray) -> tuple[IntArray, BoolArray]:
    """Put a table's rows in the order of their chains, and find the breaks.

    Numbering need not rise along a chain, so the rows keep their order unless another one leaves
    fewer breaks.

    Parameters
    ----------
    table : DataFrame
    is_spanned : array of shape (n,)
        Whether each row has an angle that reaches into the residue before.

    Returns
    -------
    order : array of shape (n,)
        Row positions.
    begins : array of shape (n,)
        In that order, the rows that are not bonded to the row before.
    """
    labels = table.filter(_ADDRESS)
    orders = [np.arange(len(table)), *_other_orders(labels)]
    breaks = [_breaks(labels.iloc[order], is_spanned[order]) for order in orders]
    best = int(np.argmin([np.count_nonzero(stated | jumps) for stated, jumps in breaks]))
    stated, jumps = breaks[best]
    if best:
        logger.info("the rows are out of order, and are read in the order of their chains")
    if jumps.any():
        logger.info(f"the chain is broken at {counted(jumps.sum(), 'jump')} in residue number")
    return orders[best], stated | jumps


def _other_orders(labels: pd.DataFrame) -> list[IntArray]:
    """The orders of the index and of the residues' addresses, where these tell the rows apart."""
    orders: list[IntArray] = []
    index = labels.index
    is_numbered = pd.api.types.is_integer_dtype(index) and index.is_unique
    if is_numbered and not index.is_monotonic_increasing:
        orders.append(np.argsort(index.to_numpy()))
    if "resseq" in labels:
        keys = np.array(
            [
                _numbers(labels) if name == "resseq" else _codes(labels[name])
                for name in labels.columns
            ]
        )
        order = np.lexsort(keys[::-1])
        if np.diff(keys[:, order]).any(axis=0).all():
            orders.append(order)
    return orders


def _codes(column: pd.Series) -> IntArray:
    """Insertion codes rise along a chain; the order of chains and structures does not matter."""
    is_icode = column.name == "icode"
    return pd.factorize(column.astype(str) if is_icode else column, sort=is_icode)[0]


def _numbers(labels: pd.DataFrame) -> FloatArray:
    return pd.to_numeric(labels["resseq"], errors="coerce").to_numpy(float, na_value=np.nan)


def _breaks(labels: pd.DataFrame, is_spanned: BoolArray) -> tuple[BoolArray, BoolArray]:
    """Mark the rows that the labels and the index put after a break, and those numbers alone do."""
    stated, removed = np.zeros((2, len(labels)), dtype=bool)
    starts = run_starts(labels)
    stated[starts] = True
    # A selection of rows keeps its index, which shows where rows were removed.
    if pd.api.types.is_integer_dtype(labels.index):
        removed[1:] = np.diff(labels.index.to_numpy()) != 1
    if "resseq" not in labels:
        return stated | removed, np.zeros_like(stated)
    steps = np.diff(_numbers(labels), prepend=np.nan)
    stated |= removed & (steps != 1)
    # Some chains are numbered downward, so a step back is a jump only where no angle spans it.
    restarts = (steps < 0) & ~is_spanned & ~stated
    skips = (np.abs(steps) > 1) & ~stated
    most = _MOST_SKIPS if is_spanned[starts].any() else _MOST_SKIPS_IF_WHOLE
    is_trusted = "segment" in labels and skips.mean() <= most
    return stated, restarts if is_trusted else restarts | skips
