"""How long frames stay in each state: populations with errors, visits and transitions.

Frames come in runs, which are separate simulations. Nothing is counted across the join of two.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._validation import is_integer
from torsionmix._wording import first_few

#: Blocks of consecutive rows behind an error. Fewer would make the error itself unreliable (ten
#: leave it uncertain by a quarter), and more would be too short for slow transitions.
DEFAULT_BLOCKS = 10
#: The most blocks that may be asked for.
MOST_BLOCKS = 1000
#: A state that was left less often has an error that cannot be trusted. With this and the next,
#: two errors cover the truth nine times in ten in `scripts/benchmark states`.
FEW_TRANSITIONS = 10
# Nor can it be if the runs' starting states shift the population by more than this many errors.
_MOST_DRIFT = 0.7
# A frame that is this sure of its state is in the state's core. Between two equally heavy
# Gaussian wells, one frame in 10⁵ at most then reaches the wrong core, whatever their distance.
_SURE = 1 - 1e-4
# The number of rows is not known until they have all come. They are summed in about this many
# short stretches, which are joined into blocks at the end.
_MOST_STRETCHES = 4096
# The columns that may number frames. The first that a table has is taken.
_FRAME_NUMBERS = ("model", "frame", "time")


class RunFinder:
    """Finds where a new run begins, in consecutive tables of frames.

    One begins where ``structure`` changes, or where the frames' numbers fall back. Single frames
    make no runs of their own, so a series of one-frame files is one run. Residues have no runs.
    """

    def __init__(self) -> None:
        self._last_row = pd.DataFrame()
        self._last_was_first = True

    def joins(self, table: pd.DataFrame) -> BoolArray:
        """Whether each row of the next table is the first after a join."""
        known = {str(name).lower(): name for name in (*table.index.names, *table.columns)}
        numbers = [name for name in _FRAME_NUMBERS if name in known][:1]
        names = [name for name in ("structure", *numbers) if name in known]
        if "resseq" in known or not names or not len(table):
            return np.zeros(len(table), dtype=bool)
        labels = pd.DataFrame({name: _column_or_level(table, known[name]) for name in names})
        labels = pd.concat([self._last_row, labels]) if len(self._last_row) else labels
        is_first = np.zeros(len(labels), dtype=bool)
        is_first[0] = self._last_was_first
        if "structure" in labels:
            is_first[1:] |= np.diff(pd.factorize(labels["structure"])[0]) != 0
        for name in numbers:
            values = pd.to_numeric(labels[name], errors="coerce").to_numpy(float, na_value=np.nan)
            is_first[1:] |= np.diff(values) < 0
        self._last_row, self._last_was_first = labels.tail(1), bool(is_first[-1])
        follows_a_run = np.r_[False, ~is_first[:-1]]
        return (is_first & follows_a_run)[-len(table) :]


def _column_or_level(table: pd.DataFrame, name: str) -> np.ndarray:
    return np.asarray(table[name] if name in table else table.index.get_level_values(name))


def core_thresholds(at_modes: FloatArray) -> FloatArray:
    """How probable a frame's state must be for it to have arrived, given that at the mode.

    A frame near a boundary has not left its state until it reaches the core of another (Buchete
    and Hummer 2008, J. Phys. Chem. B 112, 6057).
    """
    return np.minimum(at_modes, _SURE)


class Occupancy:
    """Takes the states of frames in the order of time, in any number of batches."""

    def __init__(self, n_states: int) -> None:
        self._n_rows, self._stretch_length = 0, 1
        # For each stretch: its run and its number in the run, and the weight of each state.
        self._stretches = np.empty((0, 2), dtype=np.intp)
        self._sums = np.empty((0, n_states))
        self._largest = -np.inf
        self._run, self._run_start = 0, 0
        self._last_core = np.array([-1, -1])  # its run and its state
        self._frames, self._visits, self._entries, self._exits = np.zeros((4, n_states), np.int64)

    def add(
        self,
        labels: IntArray,
        joins: BoolArray,
        log_weights: FloatArray | None = None,
        is_core: BoolArray | None = None,
    ) -> None:
        """Count the next frames. One whose label is −1 only takes up its time."""
        if not len(labels):
            return
        positions = self._n_rows + np.arange(len(labels))
        runs = self._run + np.cumsum(joins)
        starts = np.maximum.accumulate(np.where(joins, positions, self._run_start))
        self._n_rows, self._run, self._run_start = positions[-1] + 1, runs[-1], starts[-1]
        rows = np.flatnonzero(labels >= 0)
        logs = np.zeros(len(rows)) if log_weights is None else log_weights[rows]
        self._add_weights(runs[rows], (positions - starts)[rows], labels[rows], logs)
        np.add.at(self._frames, labels[rows], 1)
        core = rows if is_core is None else rows[is_core[rows]]
        path = np.vstack([self._last_core, np.column_stack([runs[core], labels[core]])])
        is_new_run, is_new_state = (np.diff(path, axis=0) != 0).T
        is_transition = is_new_state & ~is_new_run
        np.add.at(self._visits, path[1:, 1][is_new_state | is_new_run], 1)
        np.add.at(self._entries, path[1:, 1][is_transition], 1)
        np.add.at(self._exits, path[:-1, 1][is_transition], 1)
        self._last_core = path[-1]

    def _add_weights(
        self, runs: IntArray, positions: IntArray, labels: IntArray, logs: FloatArray
    ) -> None:
        while self._n_rows > _MOST_STRETCHES * self._stretch_length:
            self._stretch_length *= 2
            self._stretches[:, 1] //= 2
        # The sums are kept relative to the largest weight so far, so that none overflows.
        largest = logs.max(initial=self._largest)
        if largest == -np.inf:
            return
        keys = np.vstack([self._stretches, np.c_[runs, positions // self._stretch_length]])
        is_new = np.diff(keys, axis=0, prepend=-1).any(axis=1)
        old, new = np.split(np.cumsum(is_new) - 1, [len(self._sums)])
        sums = np.zeros((is_new.sum(), self._sums.shape[1]))
        np.add.at(sums, old, self._sums * np.exp(self._largest - largest))
        np.add.at(sums, (new, labels), np.exp(logs - largest))
        self._stretches, self._sums, self._largest = keys[is_new], sums, largest

    def table(self, n_blocks: int = DEFAULT_BLOCKS) -> pd.DataFrame:
        """Each state's population, error, visits, transitions, lifetime and reliability."""
        check_blocks(n_blocks)
        if not self._sums.any():
            raise InputError("no row has both an angle of the model and a positive weight")
        sums, runs = self._sums / self._sums.sum(), self._stretches[:, 0]
        # Blocks miss what is slower than a run, and a few runs say little: the larger counts.
        errors = np.fmax(
            _standard_errors(np.add.reduceat(sums, block_starts(runs, n_blocks))),
            _standard_errors(np.add.reduceat(sums, block_starts(runs, 1))),
        )
        # For two states, each transition that is not undone shifts the share p of the frames by
        # p(1 − p) / (the mean of entries and exits).
        shares = self._frames / self._frames.sum()
        crossings = np.maximum(self._entries + self._exits, 1) / 2
        drift = np.abs(self._entries - self._exits) * shares * (1 - shares) / crossings
        is_sampled = (self._exits >= FEW_TRANSITIONS) & (drift <= _MOST_DRIFT * errors)
        columns = {
            "population": self._sums.sum(axis=0) / self._sums.sum(),
            "error": errors,
            "visits": np.maximum(self._visits, self._frames > 0),
            "transitions": self._exits,
            "lifetime": self._frames / np.maximum(self._exits, 1),
            "reliable": is_sampled | (len(shares) == 1),
        }
        return pd.DataFrame(columns)


def block_starts(runs: IntArray, n_blocks: int) -> IntArray:
    """The first rows of about ``n_blocks`` blocks, of which none crosses from a run to the next.

    >>> block_starts(np.repeat([0, 1], [6, 3]), 3)
    array([0, 3, 6])
    """
    firsts = np.flatnonzero(np.diff(runs, prepend=runs[0] - 1))
    lengths = np.diff(firsts, append=len(runs))
    counts = np.clip(np.rint(n_blocks * lengths / len(runs)).astype(np.intp), 1, lengths)
    parts = zip(firsts, lengths, counts, strict=True)
    return np.concatenate([first + size * np.arange(n) // n for first, size, n in parts])


def _standard_errors(blocks: FloatArray) -> FloatArray:
    """The error of each column's share of the whole, which is 1, from the scatter among the rows.

    It is that of a ratio of sums. For equal blocks it is that of the mean of their means.
    """
    blocks = blocks[blocks.any(axis=1)]
    residuals = blocks - blocks.sum(axis=0) * blocks.sum(axis=1, keepdims=True)
    factor = len(blocks) / (len(blocks) - 1) if len(blocks) > 1 else np.nan
    return np.sqrt(factor * (residuals**2).sum(axis=0))


def doubtful(table: pd.DataFrame) -> BoolArray:
    """The states to warn of: unreliable, though not merely for holding a few scattered rows."""
    frames = table["lifetime"] * np.maximum(table["transitions"], 1)
    return np.asarray(~table["reliable"] & (frames >= FEW_TRANSITIONS))


def warn_of_errors(noun: str, numbers: Iterable[object]) -> None:
    """Warn that the errors of these basins or regions are unreliable, if there are any."""
    if names := [str(number) for number in numbers]:
        which = f"{noun} {names[0]}" if len(names) == 1 else f"{noun}s {first_few(names, 12)}"
        warn(
            f"populations and errors are unreliable for {which}: the frames leave a state fewer "
            f"than {FEW_TRANSITIONS} times, or still show where the runs began; simulate for longer"
        )


def check_blocks(n_blocks: int) -> None:
    if not (is_integer(n_blocks) and 2 <= n_blocks <= MOST_BLOCKS):
        raise InputError(
            f"n_blocks (--blocks) must be a count from 2 to {MOST_BLOCKS:,}, not {n_blocks!r}"
        )
