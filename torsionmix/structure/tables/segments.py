"""The one rule for where the chains of an angle table break; docs/tables.md states it.

The rows may have been filtered, sorted or joined since they were measured.
"""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._errors import warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.tables.columns import run_starts
from torsionmix.structure.tables.row_values import has_any_angle, text_column

logger = logging.getLogger(__name__)

_ADDRESS = ("structure", "model", "chain", "segment", "resseq", "icode")
# The angles that can only be measured when the residue before is bonded to this one.
_REACHING_BACK = ("phi", "omega", "alpha")
# Where more than this share of the rows skips a number, some were removed.
_MOST_SKIPS = 0.1
# The share allowed if every chain has its first residue: short RNAs that are numbered after a
# longer one skip often.
_MOST_SKIPS_IF_WHOLE = 2 / 3


class _Breaks(NamedTuple):
    """Marks, each of shape (n,), on the rows of a table in one order."""

    labelled: BoolArray  #: the structure, model, chain or segment changes
    inferred: BoolArray  #: the numbering shows a break
    doubtful: BoolArray  #: the numbering jumps, but the rows are taken as bonded

    @property
    def begins(self) -> BoolArray:
        return self.labelled | self.inferred


def find_runs(table: pd.DataFrame) -> tuple[IntArray, BoolArray]:
    """Put a table's rows in the order of their chains, and find the breaks.

    Numbering need not rise along a chain, so the rows keep their order unless another one leaves
    fewer breaks.

    Returns
    -------
    order : array of shape (n,)
        Row positions.
    begins : array of shape (n,)
        In that order, the rows that are not bonded to the row before.

    Warns
    -----
    TorsionmixWarning
        If rows are taken as bonded across a jump in numbering, or most rows have lost a neighbour.
    """
    labels, is_spanned = table.filter(_ADDRESS), has_any_angle(table, _REACHING_BACK)
    orders = [np.arange(len(table)), *_other_orders(labels)]
    found = [_find_breaks(labels.iloc[order], is_spanned[order]) for order in orders]
    best = int(np.argmin([np.count_nonzero(breaks.begins) for breaks in found]))
    if best:
        logger.info("the rows are out of order, and are read in the order of their chains")
    _report(found[best], is_spanned[orders[best]], labels.iloc[orders[best]])
    return orders[best], found[best].begins


def _report(breaks: _Breaks, is_spanned: BoolArray, labels: pd.DataFrame) -> None:
    rows, is_numbered = counted(len(is_spanned), "row"), "resseq" in labels
    if count := np.count_nonzero(breaks.doubtful):
        what, remedy = (
            (
                "residue numbers jump within a segment",
                "if rows were removed there, keep the table's index or drop the column segment",
            )
            if is_numbered
            else ("the index steps back", "if another chain starts there, add a column segment")
        )
        row = int(breaks.doubtful.argmax())
        before, after = np.asarray(labels["resseq"] if is_numbered else labels.index)[
            row - 1 : row + 1
        ]
        warn(
            f"{what} at {count:,} of {rows}, first from {before} to {after}, taken as bonded; "
            f"{remedy} to break the chain"
        )
    if not breaks.inferred.any():
        return
    n_cut = np.count_nonzero(breaks.begins & is_spanned)
    if n_cut > max(len(is_spanned) / 2, 1):
        warn(
            f"{n_cut:,} of {counted(len(is_spanned), 'residue')} are cut from the residue before, "
            f"as {'resseq' if is_numbered else 'the index'} shows that rows were removed; give "
            "whole chains, and select rows afterwards"
        )
    else:
        jumps = counted(int(breaks.inferred.sum()), "jump")
        logger.info(f"the chain is broken at {jumps} in {'resseq' if is_numbered else 'the index'}")


def _other_orders(labels: pd.DataFrame) -> list[IntArray]:
    """The orders of the index, of the residues' addresses, and of the models, where they differ."""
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
    elif models := [_codes(labels[name]) for name in ("model", "structure") if name in labels]:
        orders.append(np.lexsort(models))
    return [order for order in orders if (np.diff(order) != 1).any()]


def _codes(column: pd.Series) -> IntArray:
    """Insertion codes rise along a chain; the order of chains and structures does not matter."""
    is_icode = column.name == "icode"
    return pd.factorize(column.astype(str) if is_icode else column, sort=is_icode)[0]


def _numbers(labels: pd.DataFrame) -> FloatArray:
    return pd.to_numeric(labels["resseq"], errors="coerce").to_numpy(float, na_value=np.nan)


def _find_breaks(labels: pd.DataFrame, is_spanned: BoolArray) -> _Breaks:
    labelled = np.zeros(len(labels), dtype=bool)
    labelled[run_starts(labels)] = True
    # A selection of rows keeps its index, which shows where rows were removed.
    index_steps = np.ones(len(labels))
    if pd.api.types.is_integer_dtype(labels.index):
        index_steps[1:] = np.diff(labels.index.to_numpy(float, na_value=np.nan))
    if "resseq" not in labels:
        # Fragments that were joined to make one chain count from 0 again, but have all their φ.
        jumps = index_steps != 1
        breaks = jumps & ((index_steps > 1) | ~is_spanned)
    else:
        steps = np.diff(_numbers(labels), prepend=np.nan)
        jumps = np.abs(steps) > 1
        most = _MOST_SKIPS if is_spanned[labelled].any() else _MOST_SKIPS_IF_WHOLE
        n_unexplained = np.count_nonzero(jumps & ~labelled & (index_steps == 1))
        is_trusted = "segment" in labels and n_unexplained <= most * len(labels)
        breaks = jumps & ((index_steps != 1) | (not is_trusted))
        # Some chains are numbered downward, so a step back is a break only where no angle spans it.
        breaks |= (steps < 0) & ~is_spanned
        # Next to an insertion code, only the index shows that rows were removed.
        if "icode" in labels and np.count_nonzero(index_steps == 1) > len(labels) / 2:
            is_inserted = text_column(labels, "icode") != ""
            breaks |= (is_inserted | np.roll(is_inserted, 1)) & (index_steps > 1)
    return _Breaks(labelled, breaks & ~labelled, jumps & ~breaks & ~labelled)
