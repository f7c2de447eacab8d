"""Find the conformations in a table, and the residues that they share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.building.table_rows import (
    gather_angles,
    known_parents,
    polymers_with_angles,
    residue_labels,
)
from torsionmix.structure.residue_names import STAND_INS
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.sequences import Sequence, parse_sequence
from torsionmix.structure.tables.columns import run_starts
from torsionmix.structure.tables.row_values import row_names
from torsionmix.structure.tables.segments import find_runs

#: The most residues in one conformation: three times titin, the longest protein. This many take
#: about 1.5 GB to build and write.
MAX_RESIDUES = 100_000


@dataclass(frozen=True)
class ConformationSet:
    """Conformations of one molecule.

    Attributes
    ----------
    residues : DataFrame with n_residues rows
        chain, resseq, icode, resname (as in the table), parent, and template: the standard
        residue whose atoms are built.
    angles : ndarray of shape (m, n_residues, 7)
    breaks : ndarray of shape (m, n_residues)
        Where a residue is not bonded to the one before it; always so for the first.
    labels : DataFrame with m rows
        The structure and model that each conformation is.
    """

    residues: pd.DataFrame
    angles: FloatArray
    breaks: BoolArray
    labels: pd.DataFrame


def find_conformations(table: pd.DataFrame, sequence: Any, polymer: str | None) -> ConformationSet:
    """Interpret the arguments of :func:`torsionmix.build`."""
    covered = polymers_with_angles(table)
    if (row_names(table) != "").any():
        parents = known_parents(table, polymer)
        order, begins = find_runs(table)
        rows = order[_rows_of_named(table.iloc[order], parents[order])]
        chain = parents[rows[0]]
        _check_length(len(chain), "one conformation of the table")
        if sequence is not None:
            _check_same(_parse(sequence, polymer, covered), chain)
    elif sequence is None:
        raise InputError(
            "the table names no residues; give the sequence to lay its rows along with sequence= "
            "(--sequence), or add a column resname"
        )
    else:
        chain = np.array(_parse(sequence, polymer, covered).residues)
        _check_length(len(chain), "the sequence")
        table, rows = _rows_along(table, len(chain))
        # The sequence says that the rows follow each other, whatever selection left their index.
        order, begins = find_runs(table if "resseq" in table else table.reset_index(drop=True))
        rows = order[np.sort(np.argsort(order)[rows], axis=1)]

    templates = [STAND_INS.get(parent, parent) for parent in chain.tolist()]
    is_protein = np.array([RESIDUES[name].polymer == "protein" for name in templates])
    _check_polymers(is_protein, covered, polymer)
    breaks = begins[np.argsort(order)][rows]
    breaks[:, 0] = True
    breaks[:, 1:] |= is_protein[1:] != is_protein[:-1]
    residues = residue_labels(table, rows, breaks).assign(parent=chain, template=templates)
    angles = gather_angles(table, rows, is_protein, breaks)
    return ConformationSet(residues, angles, breaks, _conformation_labels(table, rows))


def _check_length(n_residues: int, subject: str) -> None:
    if n_residues > MAX_RESIDUES:
        raise InputError(
            f"{subject} has {n_residues:,} residues, over the limit of {MAX_RESIDUES:,} that can "
            "be built as one model; build a part of it, or one chain at a time"
        )


def _parse(sequence: Any, polymer: str | None, covered: list[str]) -> Sequence:
    """Read the sequence as the polymer whose angles the table has."""
    if polymer is not None or len(covered) > 1:
        return parse_sequence(sequence, polymer)
    try:
        return parse_sequence(sequence, covered[0])
    except InputError as error:
        if covered[0] == "protein":
            raise
        try:
            return parse_sequence(sequence, "dna")
        except InputError:
            raise error from None


def _check_same(sequence: Sequence, parents: np.ndarray) -> None:
    if len(sequence) != len(parents):
        difference = f"has {counted(len(sequence), 'residue')} where the table has {len(parents)}"
    elif (differs := parents != sequence.residues).any():
        i = int(differs.argmax())
        difference = (
            f"has {sequence.residues[i]} at position {i + 1} where the table has {parents[i]}"
        )
    else:
        return
    raise InputError(
        f"the sequence {difference}; leave out sequence= (--sequence), or remove the columns "
        "resname and parent to lay the angles along it"
    )


def _check_polymers(is_protein: BoolArray, covered: list[str], polymer: str | None) -> None:
    present = {"protein" if flag else "rna" for flag in is_protein.tolist()}
    found = "amino acids" if is_protein[0] else "nucleotides"
    if polymer is not None and polymer.replace("dna", "rna") not in present:
        raise InputError(f"the table's residues are {found}; leave out polymer= (--polymer)")
    if not present & set(covered):
        other = "a nucleic acid" if is_protein[0] else "a protein"
        raise InputError(
            f"the residues are {found}, but the table has only the angles of {other}; "
            "use a table and a sequence of one polymer"
        )


def _conformation_ids(table: pd.DataFrame) -> IntArray:
    """One number for each pair of structure and model, in the order of first appearance."""
    ids = np.zeros(len(table), dtype=np.int64)
    for name in "structure", "model":
        if name in table:
            codes, labels = pd.factorize(table[name], use_na_sentinel=False)
            ids = ids * len(labels) + codes
    return pd.factorize(ids)[0]


def _candidate_groupings(table: pd.DataFrame) -> list[list[IntArray]]:
    """The rows of each conformation, read in two ways that differ where labels come back.

    Two sets of draws, one after the other, count their models from 1 twice. But so does a table
    that is sorted by chain or by residue, and there the rows of one model belong together.
    """
    ids = _conformation_ids(table)
    return [
        np.split(order, np.flatnonzero(np.diff(ids[order])) + 1)
        for order in (np.arange(len(ids)), np.argsort(ids, kind="stable"))
    ]


def _rows_of_named(table: pd.DataFrame, parents: np.ndarray) -> IntArray:
    """The rows of each conformation, as (m, n_residues)."""
    in_runs, by_label = _candidate_groupings(table)
    if len(in_runs) > len(by_label):
        places = table[[name for name in ("chain", "resseq", "icode") if name in table]]
        if not any(
            _odd_one(in_runs, c) for c in (parents, *(places[n].to_numpy() for n in places))
        ):
            return np.array(in_runs)
    if odd := _odd_one(by_label, parents):
        first, other = (_describe(table, by_label[i]) for i in (0, odd))
        raise InputError(
            f"an ensemble holds one molecule, but {first} and {other} differ in their residues; "
            "build one at a time, from the angles of one file (`torsionmix angles FILE`) or from "
            "a selection such as table[table.structure == name]"
        )
    return np.array(by_label)


def _odd_one(groups: list[IntArray], values: np.ndarray) -> int:
    """The first group whose values are not those of group 0, or 0 if there is none."""
    first = values[groups[0]]
    return next((i for i, rows in enumerate(groups) if not np.array_equal(values[rows], first)), 0)


def _describe(table: pd.DataFrame, rows: IntArray) -> str:
    labels = [f"{n} {table[n].iloc[rows[0]]}" for n in ("structure", "model") if n in table]
    return f"{' '.join(labels)} ({counted(len(rows), 'row')})"


def _rows_along(table: pd.DataFrame, length: int) -> tuple[pd.DataFrame, IntArray]:
    """Cut a table without residue names into conformations; its labels stay if they fit these."""
    _, by_label = _candidate_groupings(table)
    if all(len(rows) == length for rows in by_label):
        return table, np.array(by_label)
    runs = np.split(np.arange(len(table)), run_starts(table)[1:])
    rows = np.concatenate([run[: len(run) - len(run) % length] for run in runs])
    if not len(rows):
        part = "the table has" if len(runs) == 1 else "the table's longest segment has"
        raise InputError(
            f"{part} {counted(max(map(len, runs)), 'row')}, too few for a sequence of "
            f"{length} residues; each conformation takes one row a residue, so draw a "
            f"multiple of {length}"
        )
    if left := len(table) - len(rows):
        warn(
            f"left out {left:,} of {len(table):,} rows, which do not fill a conformation of "
            f"{length} residues; give a multiple of {length} rows to use them all"
        )
    labels = ["structure", "model", "chain", "resseq", "icode", "segment"]
    return table.drop(columns=labels, errors="ignore"), rows.reshape(-1, length)


def _conformation_labels(table: pd.DataFrame, rows: IntArray) -> pd.DataFrame:
    labels = table[[name for name in ("structure", "model") if name in table]].iloc[rows[:, 0]]
    return labels if "model" in labels else labels.assign(model=np.arange(1, len(rows) + 1))
