"""From rows of residues to the steps of the hidden Markov chain, and back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.polymers import Part, Polymer


@dataclass(frozen=True)
class Residues:
    """Rows of residues in chain order.

    Attributes
    ----------
    polymer : Polymer
    types : array of shape (n,)
    angles : array of shape (n, n_angles)
    starts : array of shape (n_runs,)
        The rows that are not bonded to the row before.
    """

    polymer: Polymer
    types: IntArray
    angles: FloatArray
    starts: IntArray

    def __len__(self) -> int:
        return len(self.types)


@dataclass(frozen=True)
class Steps:
    """One step for each amino acid, or for each suite of a nucleic acid.

    A suite takes the lagged angles from the residue before, so each run of nucleotides ends with
    one more step that holds only those of its last residue.

    Attributes
    ----------
    polymer : Polymer
    labels : array of shape (n_steps, n_labels)
        As in ``Polymer.label_sizes``. A label that is not known has its size as its value.
    angles : array of shape (n_steps, n_angles)
    starts : array of shape (n_runs,)
    positions : array of shape (n_rows, n_angles)
        The step that holds each angle of each row.
    """

    polymer: Polymer
    labels: IntArray
    angles: FloatArray
    starts: IntArray
    positions: IntArray

    @classmethod
    def of(cls, residues: Residues) -> Self:
        polymer, starts = residues.polymer, residues.starts
        # Lagged angles belong to the next step, so each chain that has them ends with one more.
        extra_steps = 1 if polymer.lagged else 0
        added = np.arange(len(starts) + 1) * extra_steps
        own = np.arange(len(residues)) + added[:-1].repeat(np.diff(starts, append=len(residues)))
        positions = own[:, None] + np.isin(polymer.angles, polymer.lagged)
        n_steps = len(residues) + added[-1]
        labels = np.tile(list(polymer.label_sizes.values()), (n_steps, 1))
        labels[own] = _labels(residues)
        angles = np.full((n_steps, len(polymer.angles)), np.nan)
        np.put_along_axis(angles, positions, residues.angles, axis=0)
        return cls(polymer, labels, angles, own[starts], positions)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def types(self) -> IntArray:
        return self.labels[:, 0]

    @property
    def own(self) -> IntArray:
        """The step of each row's residue; shape (n_rows,)."""
        return self.positions[:, 0]

    def holding(self, cells: BoolArray) -> BoolArray:
        """Mark the steps that hold any of the marked cells, shape (n_rows, n_angles)."""
        marked = np.zeros(len(self), dtype=bool)
        marked[self.positions[cells]] = True
        return marked

    def angles_by_row(self, angles: FloatArray) -> FloatArray:
        """Rearrange (..., n_steps, n_angles) as (..., n_rows, n_angles)."""
        return angles[..., self.positions, np.arange(self.positions.shape[1])]

    def totals_by_row(self, values: FloatArray) -> FloatArray:
        """Give each step's value to its row, or to the row before if that has all its angles."""
        is_own = ~np.isin(self.polymer.angles, self.polymer.lagged)
        own_angles = self.angles[self.own][:, is_own]
        owners = np.zeros(len(self), dtype=np.intp)
        owners[self.positions.max(axis=1)] = np.arange(len(self.own))
        rows = np.flatnonzero(~np.isnan(own_angles).all(axis=1))
        owners[self.own[rows]] = rows
        return np.bincount(owners, values, minlength=len(self.own)).astype(float)


def observed(
    polymer: Polymer, part: Part, types: IntArray, angles: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The steps that have a value for any angle of ``part``, and their values, shape (n, p)."""
    rows = part.rows_in(types)
    values = angles[rows][:, polymer.columns(part.angles)]
    has_value = ~np.isnan(values).all(axis=1)
    return rows[has_value], values[has_value]


def _labels(residues: Residues) -> IntArray:
    polymer = residues.polymer
    if "before_proline" not in polymer.label_sizes:
        return residues.types[:, None]
    before_proline = np.roll(residues.types == polymer.residues.index("PRO"), -1).astype(np.intp)
    before_proline[residues.starts - 1] = polymer.label_sizes["before_proline"]
    return np.column_stack([residues.types, before_proline])
