"""The rows that a mixture works on: residues or frames, with chosen angles and weights."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, PathLike
from torsionmix._validation import as_names, check, instance_of
from torsionmix.inputs.files import Inputs
from torsionmix.inputs.weights import RowWeights, WeightSums
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.tables.angle_patterns import is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns, join_tables
from torsionmix.structure.tables.column_names import is_angle_name, numbered_angle, standard_names
from torsionmix.structure.tables.columns import ANGLES
from torsionmix.structure.tables.frame_columns import choose_columns, kind_of
from torsionmix.structure.tables.frames import (
    SYMMETRIC_ANGLES,
    frame_keys,
    is_symmetric,
    iter_frames,
    residue_names_of,
)
from torsionmix.structure.tables.neighbors import neighbor_names

# So many rows settle which angles are the usual ones. By judgement: some hundreds of structures.
_LEADING_ROWS = 100_000
_RESIDUE_LABELS = ("chain", "resseq", "icode", "resname")


class Batch(NamedTuple):
    """Consecutive rows, whose index counts from 0 through all the batches."""

    table: pd.DataFrame
    log_weights: FloatArray | None


class Dataset:
    """Chosen angles of some files, with a row for each residue or frame, and the rows' weights.

    This is what the commands ``angles``, ``fit``, ``predict`` and ``plot`` make of their inputs.
    The first rows are read at once, to settle the columns.

    Parameters
    ----------
    source : Inputs, or what `Inputs` takes
    angles : str or sequence of str, optional
        Names, kinds such as "phi" where rows are frames, "all", or patterns such as "chi*".
    per_frame : bool, default False
        Gather the residues of each frame or model on one row, as `frame_table` does. All models
        are then read, unless ``models`` says otherwise.
    weights : str or path, optional
        Relative weights: a column of the tables, or "FILE" or "FILE:COLUMN" with one a frame.
    log_weights : str or path, optional
        The same as natural logarithms, such as a bias over kT.
    kt : float, optional
        Divides ``log_weights``: 2.494 for a bias in kJ/mol at 300 K.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Reads the structures, as for `read_angles`.
    **options
        Passed to `Inputs`: ``chains``, ``stride``, ``trajectory`` and so on.

    Attributes
    ----------
    inputs : Inputs
    angles : list of str
        What the asked names and patterns stand for. Without any, it is all of a frame's angles,
        and empty for other rows.
    is_per_frame : bool
        Whether residues are gathered into frames. Names such as phi_12 imply it.
    are_frames : bool
        Whether the rows follow each other in time, as far as their columns show.
    residue_names : dict
        The residue type of each of a frame's angles. A table of frames does not say.
    """

    def __init__(
        self,
        source: Inputs | PathLike | Iterable[PathLike],
        angles: str | Sequence[str] | None = None,
        *,
        per_frame: bool = False,
        weights: PathLike | None = None,
        log_weights: PathLike | None = None,
        kt: float | None = None,
        executor: Any = None,
        **options: Any,
    ) -> None:
        if isinstance(source, Inputs) and options:
            raise InputError(f"give {next(iter(options))}= to Inputs, as the source is one")
        inputs = source if isinstance(source, Inputs) else Inputs(source, **options)
        self.asked, self.executor = asked_angles(angles), executor
        self.weights = _row_weights(inputs, self.asked, weights, log_weights, kt)
        names_residues = any(map(_names_residues, self.asked))
        self.is_per_frame = per_frame or (names_residues and bool(inputs.structure_paths))
        not_angles = [os.fspath(name) for name in (weights, log_weights) if name]
        self.inputs = inputs._for_dataset(is_per_frame=self.is_per_frame, not_angles=not_angles)
        try:
            self.angles, tables = self._open(executor)
            first = next(tables)
        except InputError as error:
            # A table may have a row a residue, while the angles are named as those of a frame.
            if self.is_per_frame or len(inputs.paths) > 1 or not names_residues:
                raise
            self.is_per_frame = True
            try:
                self.angles, tables = self._open(executor, needs_residues=True)
                first = next(tables)
            except InputError:
                raise error from None
        self._unread: Iterator[pd.DataFrame] | None = chain([first], tables)
        self.residue_names = residue_names_of(first)
        self._has_residue_rows = "resname" in first or "parent" in first
        self._symmetric = first.attrs.get(SYMMETRIC_ANGLES, [])
        # The name of a file says nothing of the order of its rows.
        labels = (
            first.drop(columns="structure", errors="ignore")
            if self.inputs._are_files_named
            else first
        )
        self.are_frames = "resseq" not in first and bool(
            self.is_per_frame
            or self.weights
            or frame_keys(labels)
            or any(map(numbered_angle, self.angles or angle_columns(first)))
        )

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have weights."""
        return self.weights is not None

    @property
    def symmetric_angles(self) -> list[str]:
        """Those of ``angles`` that half a turn does not change, in every residue that has them."""
        if not self._has_residue_rows:
            return [name for name in self.angles if name in self._symmetric]
        if not (kinds := [name for name in self.angles if name in ("chi2", "chi3")]):
            return []
        rows = self._leading_rows()
        measured = {kind: rows[rows[kind].notna()] for kind in kinds if kind in rows}
        return [k for k, own in measured.items() if len(own) and is_symmetric(own, k).all()]

    def _leading_rows(self) -> pd.DataFrame:
        """The first rows, which stay to be read."""
        tables, leading, n_rows = self.tables(), [], 0
        while n_rows < _LEADING_ROWS and (table := next(tables, None)) is not None:
            leading.append(table)
            n_rows += len(table)
        self._unread = chain(leading, tables)
        return join_tables(leading)

    def take_usual_angles(self) -> list[str]:
        """Set ``angles`` to the backbone's, or to all if the rows name no polymer.

        The backbone's are φ and ψ of a protein, and α to χ of a nucleic acid.

        Returns
        -------
        list of str
        """
        if self.is_per_frame:
            present = set(map(kind_of, self.angles))
            kinds = [kind for kind in ("phi", "psi", *ANGLE_NAMES["rna"]) if kind in present]
            self.angles = list(choose_columns(kinds, self.angles, str(self.inputs)))
            return self.angles
        leading = self._leading_rows()
        self.angles = usual_angles(leading)
        if not self.angles:
            raise InputError(
                f"{self.inputs}: no angle found among the columns {', '.join(leading.columns)}; "
                "name the angle columns with --angles"
            )
        return self.angles

    def read(self) -> tuple[pd.DataFrame, FloatArray | None]:
        """Read all the rows into memory.

        Returns
        -------
        table : DataFrame
            The angles in radians, and the columns that say which residue or frame a row is.
        weights : array of shape (n_rows,) or None
            Relative weights, of which the largest is 1.
        """
        parts, log_parts = zip(*self.batches(), strict=True)
        table = join_tables(parts)
        if self.weights is None:
            return table, None
        logs = np.concatenate(log_parts)
        sums = WeightSums().including(logs)
        sums.report(len(table), self.inputs)
        return table, np.exp(logs - sums.largest)

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the rows in parts. Each call after the first reads the inputs again.

        Yields
        ------
        DataFrame
        """
        tables, self._unread = self._unread, None
        return tables or self._open(None)[1]

    def batches(self, tables: Iterator[pd.DataFrame] | None = None) -> Iterator[Batch]:
        """Yield the rows in parts, with their weights.

        Parameters
        ----------
        tables : iterator of DataFrame, optional
            The same rows, if they were cut into other parts or given other columns.

        Yields
        ------
        table : DataFrame
            Its index counts on from the part before.
        log_weights : array or None
        """
        n_rows = 0
        for table in tables or self.tables():
            table = table.set_axis(pd.RangeIndex(n_rows, n_rows + len(table)))
            yield Batch(table, self.weights.of(table, n_rows) if self.weights else None)
            n_rows += len(table)
        if self.weights:
            self.weights.check_count(n_rows)

    def _narrow_batches(self) -> Iterator[Batch]:
        """Read the inputs again, leaving columns other than ``angles`` unread where possible."""
        if self.is_per_frame or self.weights:
            return self.batches()
        return self.batches(self.inputs.tables(self.angles, only_angles=True))

    def _open(
        self, executor: Any, *, needs_residues: bool = False
    ) -> tuple[list[str], Iterator[pd.DataFrame]]:
        if not self.is_per_frame:
            return self.inputs._resolve(self.asked, executor)
        kinds = [name if is_pattern(name) else _kind_or_name(name) for name in self.asked]
        # The reader is told only of what it would not give unasked: neighbours, and own names.
        unusual = [name for name in kinds if neighbor_names([name]) or not _is_usual(name)]
        tables = self.inputs.tables(list(dict.fromkeys(unusual)), executor)
        first = next(tables)
        if needs_residues and "resseq" not in first:
            raise InputError(f"{self.inputs}: has no column resseq")
        carried = [self.weights.column_in(first)] if self.weights and self.weights.column else []
        return iter_frames(chain([first], tables), self.asked, str(self.inputs), carried)


def asked_angles(names: str | Sequence[str] | None) -> list[str]:
    """Spell the names of angles as tables have them: Phi and φ are phi."""
    angles = standard_names([] if names is None else as_names("angles", names))
    if len(set(angles)) < len(angles):
        raise InputError(f"--angles {','.join(angles)} names an angle twice; give each once")
    return angles


def usual_angles(table: pd.DataFrame) -> list[str]:
    """The backbone angles of the table's commonest polymer, or else all its angles with values."""
    present = [name for name in angle_columns(table) if table[name].notna().any()]
    if "polymer" in table:
        is_protein = table["polymer"] == "protein"
        # Rows of a second table may name no polymer.
        is_protein |= table["polymer"].isna() & table.filter(["phi", "psi"]).notna().any(axis=1)
        usual = ["phi", "psi"] if is_protein.mean() >= 0.5 else list(ANGLE_NAMES["rna"])
        if set(usual) <= set(table) and set(usual) & set(present):
            return usual
    return present


def row_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that say which frame or residue a row is."""
    return table.filter([*frame_keys(table), *_RESIDUE_LABELS])


def _row_weights(
    inputs: Inputs,
    asked: list[str],
    weights: PathLike | None,
    log_weights: PathLike | None,
    kt: float | None,
) -> RowWeights | None:
    for name, value in {"weights": weights, "log_weights": log_weights}.items():
        if value is not None:
            check(name, value, instance_of((str, os.PathLike), "a column's name or a file"))
    # To count its frames, a table is read with those of the names that are surely columns.
    angles = [name for name in asked if not (_is_usual(name) or _names_residues(name))]
    if log_weights is None:
        if kt is not None:
            raise InputError("--kt divides the energies of --log-weights; give that option too")
        return (
            None
            if weights is None
            else RowWeights(inputs, os.fspath(weights), angles, is_log=False)
        )
    if weights is not None:
        raise InputError("give weights= or log_weights=, not both")
    if kt is not None and not 0 < kt < np.inf:
        raise InputError(f"kt is {kt!r}; give a positive energy")
    return RowWeights(inputs, os.fspath(log_weights), angles, is_log=True, kt=kt or 1.0)


def _kind_or_name(name: str) -> str:
    return kind_of(name) if numbered_angle(name) else name


def _is_usual(name: str) -> bool:
    """Whether a name is that of a standard angle, or a pattern begins like one."""
    if is_pattern(name):
        start = re.split(r"[*?\[]", name.lower())[0]
        return any(angle.startswith(start) or start.startswith(angle) for angle in ANGLES)
    return is_angle_name(name)


def _names_residues(name: str) -> bool:
    """Whether a name or a pattern, such as phi_12 or phi_*, is one of a frame's columns."""
    if is_pattern(name):
        return "_" in name and not any(side in name for side in ("prev", "next"))
    return numbered_angle(name) is not None
