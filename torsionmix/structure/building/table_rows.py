"""What each row of a table is built with: its angles, its labels and its standard residue."""

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import first_few
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.tables.row_values import (
    find_angle_columns,
    has_any_angle,
    read_radians,
    row_names,
    row_parents,
    text_column,
)
from torsionmix.structure.writing.polymer_chains import unused_ids

#: Columns of a neighbour's angle, such as a suite's ``epsilon_prev``, and where that neighbour is.
_NEIGHBORS = {"_prev": -1, "_next": 1}


def polymers_with_angles(table: pd.DataFrame) -> list[str]:
    """Which of "protein" and "rna" the table gives any angle of, or at least has a column for."""
    columns = {
        polymer: find_angle_columns(table, _spellings(polymer)) for polymer in ("protein", "rna")
    }
    if not any(columns.values()):
        listed = first_few([str(name) for name in table.columns], 8)
        raise InputError(
            f"the table has no angle to build from among its columns ({listed}); name them "
            f"{', '.join(ANGLE_NAMES['protein'])} for a protein, or "
            f"{', '.join(ANGLE_NAMES['rna'])} for a nucleic acid"
        )
    filled = [p for p, names in columns.items() if has_any_angle(table, names).any()]
    return filled or [polymer for polymer, names in columns.items() if names]


def gather_angles(
    table: pd.DataFrame, rows: IntArray, is_protein: BoolArray, breaks: BoolArray
) -> FloatArray:
    """Arrange the table's angles for building.

    Parameters
    ----------
    table : DataFrame
    rows : ndarray of shape (m, n_residues)
        The row of each residue in each conformation.
    is_protein : ndarray of shape (n_residues,)
    breaks : ndarray of shape (m, n_residues)
        Where a residue is not bonded to the one before it.

    Returns
    -------
    ndarray of shape (m, n_residues, 7)
    """
    angles = np.full((*rows.shape, len(ANGLE_NAMES["protein"])), np.nan)
    for polymer, residues in ("protein", is_protein), ("rna", ~is_protein):
        if residues.any():
            for i, name in enumerate(ANGLE_NAMES[polymer]):
                angles[:, residues, i] = _angle(table, name, rows, breaks)[:, residues]
    return angles


def _angle(table: pd.DataFrame, name: str, rows: IntArray, breaks: BoolArray) -> FloatArray:
    """One angle from its own column or, for want of that, from a neighbour's column for it."""
    columns = find_angle_columns(table, [name + suffix for suffix in ("", *_NEIGHBORS)])
    if name in columns:
        return read_radians(table, columns[name])[rows]
    for suffix, offset in _NEIGHBORS.items():
        if name + suffix in columns:
            values = np.roll(read_radians(table, columns[name + suffix])[rows], offset, axis=1)
            return np.where(np.roll(breaks, min(offset, 0), axis=1), np.nan, values)
    return np.full(rows.shape, np.nan)


def _spellings(polymer: str) -> list[str]:
    return [name + suffix for name in ANGLE_NAMES[polymer] for suffix in ("", *_NEIGHBORS)]


def residue_labels(table: pd.DataFrame, rows: IntArray, breaks: BoolArray) -> pd.DataFrame:
    """The chain, resseq, icode and resname of the residues, as in the first conformation."""
    first = table.iloc[rows[0]]
    labels = pd.DataFrame({"chain": text_column(first, "chain", "A")})
    if "resseq" in table:
        labels["resseq"] = _numbers(table)[rows[0]]
    else:
        # A number is skipped at each break, so that other programs see the gap too.
        steps = pd.Series(1 + breaks.any(axis=0))
        labels["resseq"] = steps.groupby(labels["chain"]).cumsum() - 1
    labels["icode"], labels["resname"] = text_column(first, "icode"), text_column(first, "resname")

    for name in "chain", "resseq", "icode":
        if name in table and np.ptp(pd.factorize(table[name])[0][rows], axis=0).any():
            warn(f"the conformations differ in their column {name}; all take that of the first")
    _make_unique(labels, np.logical_and.reduce(breaks))
    return labels


def _numbers(table: pd.DataFrame) -> IntArray:
    numbers = pd.to_numeric(table["resseq"], errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(numbers) | (numbers != np.round(numbers))).any():
        row = int(bad.argmax())
        raise InputError(
            f"resseq is {str(table['resseq'].iloc[row])!r} in row {row + 1} of the table; give "
            "whole numbers, with insertion codes in icode, or drop the column to count from 1"
        )
    return numbers.astype(np.int64)


def _make_unique(labels: pd.DataFrame, breaks: BoolArray) -> None:
    """Give a new chain id to each segment that repeats earlier residue numbers, in place."""
    place = ["chain", "resseq", "icode"]
    repeated = labels.duplicated(place).to_numpy()
    if not repeated.any():
        return
    segments = np.cumsum(breaks)
    within = labels.assign(segment=segments).duplicated([*place, "segment"])
    if within.any():
        chain_id, resseq, icode = labels.loc[within.idxmax(), place]
        raise InputError(
            f"residue {resseq}{icode} of chain {chain_id!r} occurs twice in one segment; tell "
            "conformations apart by the column model, or drop the column resseq to count from 1"
        )
    unused = unused_ids(set(labels["chain"]))
    new_ids = {segment: next(unused) for segment in np.unique(segments[repeated])}
    labels["chain"] = [
        new_ids.get(s, old) for s, old in zip(segments, labels["chain"], strict=True)
    ]
    shown = first_few(list(new_ids.values()), 5)
    warn(f"segments that repeat the residue numbers of their chain got new chain ids: {shown}")


def known_parents(table: pd.DataFrame, polymer: str | None) -> np.ndarray:
    """The standard residue, or key of ``STAND_INS``, of each row; any other name is an error."""
    parents = row_parents(table, polymer)
    if (is_unknown := parents == "").any():
        row = int(is_unknown.argmax())
        name = str(row_names(table)[row])
        problem = f"the unknown residue {name!r}" if name else "no residue name"
        raise InputError(
            f"row {row + 1} of the table has {problem}; put a standard name, such as ALA or G, in "
            "its column parent, or remove the row"
        )
    return parents
