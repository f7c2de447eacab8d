"""The relative weight of each row of a biased simulation."""

import logging
import os
from codecs import BOM_UTF8
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype

from torsionmix._errors import InputError, warn
from torsionmix._io.input_files import read_start
from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.inputs.files import Inputs
from torsionmix.structure.reading.sources import naming
from torsionmix.structure.selection.models import choose_models
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.column_names import find_column, listed
from torsionmix.structure.tables.one_column import as_numbers, read_numbers

logger = logging.getLogger(__name__)

# Fewer effective rows than this share of all draw a warning. By judgement.
_LEAST_SHARE = 0.01
# So do fewer than this number, unless that is half of all.
_LEAST_ROWS = 30


class RowWeights:
    """Gives the log weights of batches of rows, from one of their columns or from another file.

    Attributes
    ----------
    column : str or None
        The input's column that holds the weights, if one does.
    path : str or None
        The file that holds them otherwise.
    """

    def __init__(
        self, inputs: Inputs, given: str, angles: Sequence[str], *, is_log: bool, kt: float = 1.0
    ) -> None:
        self._is_log, self._given, self._kt = is_log, given, kt
        self._inputs = inputs
        self.path, name = _split_source(self._given, inputs)
        self.column = None if self.path else name
        if self.path:
            values = _without_header(read_numbers(self.path, name), inputs, angles, self.path)
            values = self._as_logs(values, self.path, 0)
            self._from_file = _of_chosen_frames(values, inputs, angles, self.path)
        elif inputs.structure_paths:
            raise InputError(
                f"{self._given}: no such file, and structures have no column of weights; give a "
                "file with a number for each frame, or FILE:COLUMN"
            )

    def of(self, table: pd.DataFrame, n_before: int) -> FloatArray:
        """The log weights of a batch that ``n_before`` rows precede."""
        if self.column is None:
            if "resseq" in table:
                raise InputError(f"{self.path}: this weighs frames; add --per-frame")
            if n_before + len(table) > len(self._from_file):
                raise self._mismatch("more")
            return self._from_file[n_before : n_before + len(table)]
        name = self.column_in(table)
        where, cells = f"{self._inputs}, column {name!r}", table[name]
        cells = cells.astype(float if is_numeric_dtype(cells) else "string")
        return self._as_logs(as_numbers(pa.array(cells), where), where, n_before)

    def column_in(self, table: pd.DataFrame) -> str:
        """The column of weights as the table spells it, which may be in another letter case."""
        position = find_column(str(self.column), list(table))
        if position is None:
            raise InputError(
                f"{self._inputs}: has no column {self.column!r} of weights, only "
                f"{listed(list(table.columns))}"
            )
        name = str(table.columns[position])
        if name in angle_columns(table):
            raise InputError(
                f"{self._inputs}: {name!r} is taken for an angle, so it cannot hold the "
                "weights; name the angles with --angles"
            )
        return name

    def check_count(self, n_rows: int) -> None:
        """Raise if a file has weights left over after the input's last row."""
        if self.column is None and n_rows != len(self._from_file):
            raise self._mismatch(f"{n_rows:,}")

    def _mismatch(self, n_frames: str) -> InputError:
        return InputError(
            f"{self.path}: gives {counted(len(self._from_file), 'weight')} for {n_frames} frames "
            f"of {self._inputs}; it needs one for each frame, in their order"
        )

    def _as_logs(self, values: FloatArray, where: str, n_before: int) -> FloatArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = values / self._kt if self._is_log else np.log(values)
        if (is_bad := ~(logs < np.inf)).any():
            row = int(is_bad.argmax())
            value = "missing or no number" if np.isnan(values[row]) else f"{values[row]:g}"
            advice = "finite" if self._is_log else "finite and 0 or more (or use --log-weights)"
            raise InputError(
                f"{where}: the weight in row {n_before + row + 1:,} is {value}; "
                f"every one must be {advice}"
            )
        return logs


@dataclass(frozen=True)
class WeightSums:
    """The logs of the largest weight, of the sum of the weights and of the sum of their squares."""

    largest: float = -np.inf
    total: float = -np.inf
    squares: float = -np.inf

    def including(self, logs: FloatArray) -> "WeightSums":
        return WeightSums(
            float(logs.max(initial=self.largest)),
            float(np.logaddexp.reduce(np.append(logs, self.total))),
            float(np.logaddexp.reduce(np.append(2 * logs, self.squares))),
        )

    def report(self, n_rows: int, inputs: Inputs | str) -> None:
        """Tell Kish's effective sample size, (Σw)² / Σw²."""
        if self.largest == -np.inf:
            raise InputError(f"{inputs}: every row that has an angle has the weight zero")
        size = float(np.exp(2 * self.total - self.squares))
        text = f"{size:,.{int(size < 100)}f} effective rows of {n_rows:,}"
        if size < max(_LEAST_SHARE * n_rows, min(_LEAST_ROWS, n_rows / 2)):
            warn(
                f"a few rows carry nearly all the weight, which counts as {text}; if the "
                "weights are energies, give their kT with --kt"
            )
        else:
            logger.info("The weights count as %s", text)


def _split_source(given: str, inputs: Inputs) -> tuple[str | None, str | None]:
    """Tell FILE and FILE:COLUMN from COLUMN. For a table, a bare word is always a column."""
    if os.path.isfile(given) and (inputs.structure_paths or not given.isidentifier()):
        return given, None
    for position in (i for i, letter in enumerate(given) if letter == ":"):
        if os.path.isfile(given[:position]):
            return given[:position], given[position + 1 :]
    return None, given


def _without_header(
    values: FloatArray, inputs: Inputs, angles: Sequence[str], path: str
) -> FloatArray:
    """pandas heads a Series that has no name with 0, which only the count tells from a weight."""
    may_be_header = read_start(path).removeprefix(BOM_UTF8).splitlines()[:1] == [b"0"]
    if not (may_be_header and all(map(os.path.isfile, inputs.table_paths))):
        return values
    if len(values) != inputs._frame_places(angles)[1] + 1:
        return values
    warn(
        f"{path}: has one number more than there are frames, so its first line, 0, is taken for "
        "the header that pandas writes; save the weights with a name or with header=False"
    )
    return values[1:]


def _of_chosen_frames(
    values: FloatArray, inputs: Inputs, angles: Sequence[str], path: str
) -> FloatArray:
    """The file has a value for every frame; --models and --stride choose among both alike."""
    if inputs.models in (None, "all") and inputs.stride == 1:
        return values
    if not all(map(os.path.isfile, inputs.table_paths)):
        # A pipe cannot be read twice, so its frames are taken to count from 1.
        with naming(path):
            numbers = choose_models(inputs._models("all"), range(1, len(values) + 1), inputs.stride)
        return values[np.array(numbers) - 1]
    places, n_frames = inputs._frame_places(angles)
    # Weights may stop early, if they reach the last frame that is named.
    is_enough = inputs.models not in (None, "all") and places.max(initial=0) < len(values)
    if len(values) != n_frames and not (len(values) < n_frames and is_enough):
        raise InputError(
            f"{path}: gives {counted(len(values), 'weight')} for {n_frames:,} frames of {inputs}; "
            "it needs one for each frame, also those that --models and --stride leave out"
        )
    return values[places]
