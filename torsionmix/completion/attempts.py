"""The attempts at a loop or a tail, in which ever more of what was seen gives way to it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torsionmix._types import BoolArray
from torsionmix.completion.gaps import Run, span
from torsionmix.modeling.loops.stretches import rebuildable_rows
from torsionmix.modeling.side_chains.placement import bound_rows
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import is_within
from torsionmix.structure.residues import MAIN_CHAIN, PHOSPHATE

#: An attempt at this many residues is slow, so there are fewer of them. By judgement.
LONG = 8

# A stretch that does not fit takes in up to this many residues on each side. By judgement.
_WIDENINGS = 3
# Water that is further than this from both anchors, in Å, is easily avoided. By judgement.
_WATER_REACH = 10.0


class Attempt(NamedTuple):
    """The rows to build, and what gives way to them."""

    first: int
    end: int
    ignores_water: bool = False
    #: Whether to build the O before the stretch too, or the phosphate after it. Either is often
    #: misplaced, as nothing was seen beyond it.
    frees_edge: bool = False


class AttemptPlanner:
    """Knows what may give way in a structure that lacks these runs."""

    def __init__(self, native: Native, runs: list[Run]) -> None:
        self._native, self._topology = native, native.topology
        self._segments = dict(enumerate(native.topology.residues["segment"]))
        self._taken = {row for run in runs for row in range(run.first, run.end)}

    def attempts(self, first: int, end: int, lacked_room: Callable[[], bool]) -> Iterator[Attempt]:
        """First these rows as they are, then without water, with a free edge, and widened.

        ``lacked_room`` tells whether that is why the last attempt failed.
        """
        if self._can_span(first, end):
            yield Attempt(first, end)
            has_edge = not np.isnan(self._native.coords[self.edge(first, end)]).all()
            if (lacked_room() or not has_edge) and self.has_water_near(first, end):
                yield Attempt(first, end, ignores_water=True)
            if has_edge:
                yield Attempt(first, end, ignores_water=True, frees_edge=True)
        widenings = self._widenings(first, end)
        if end - first >= LONG:
            del widenings[1:-1]
        for rows in widenings:
            yield Attempt(*rows, ignores_water=True)

    def mark_built(self, attempt: Attempt) -> None:
        """Keep later stretches from taking these rows, or their anchors."""
        self._taken.update(range(attempt.first, attempt.end))

    def can_rebuild(self, row: int) -> bool:
        """Whether one observed residue can be built anew between its neighbours."""
        return self._can_take(row, row - 1) and self._can_take(row, row + 1)

    def merged(self, row: int, beside: list[Attempt]) -> Attempt | None:
        """One attempt at an observed row and the stretches next to it, if it may give way."""
        first = min(row, *(attempt.first for attempt in beside))
        end = max(row + 1, *(attempt.end for attempt in beside))
        anchors = [one for one in (first - 1, end) if self.are_joined(one, row)]
        if row not in self._rebuildable or not anchors:
            return None
        if not (all(map(self._has_main_chain, anchors)) and self._can_span(first, end)):
            return None
        frees_edge = any(attempt.frees_edge and attempt.first == first for attempt in beside)
        return Attempt(first, end, ignores_water=True, frees_edge=frees_edge)

    def are_joined(self, *rows: int) -> bool:
        """Whether the rows are of one unbroken piece of a chain."""
        return len({self._segments.get(row) for row in rows}) == 1

    def is_loop(self, first: int, end: int) -> bool:
        return self.are_joined(first - 1, first, end)

    def edge(self, first: int, end: int) -> BoolArray:
        """The atoms of an anchor that `Attempt.frees_edge` builds."""
        is_protein = self._topology.residues["polymer"].iloc[first] == "protein"
        row, names = (first - 1, ("O",)) if is_protein else (end, PHOSPHATE)
        is_named = self._topology.atoms["standard_name"].isin(names).to_numpy()
        return is_named & (self._topology.row == row) & self.are_joined(row, first)

    def has_water_near(self, first: int, end: int) -> bool:
        coords, topology = self._native.coords, self._topology
        in_anchor = np.isin(topology.row, [first - 1, end]) & (topology.row >= 0)
        anchors = coords[in_anchor & ~np.isnan(coords[:, 0])]
        return bool(is_within(coords[topology.is_water], anchors, _WATER_REACH).any())

    @cached_property
    def _rebuildable(self) -> set[int]:
        """The rows that may give way: standard residues that no link or metal holds."""
        return rebuildable_rows(self._topology) - set(bound_rows(self._native).tolist())

    def _widenings(self, first: int, end: int) -> list[tuple[int, int]]:
        """Ever wider ranges of rows around these, which can span their gaps."""
        ranges = [(first, end)]
        for _ in range(_WIDENINGS):
            if self.are_joined(first - 1, first) and self._can_take(first - 1, first - 2):
                first -= 1
            if self.are_joined(end - 1, end) and self._can_take(end, end + 1):
                end += 1
            if (first, end) not in ranges and self._can_span(first, end):
                ranges.append((first, end))
        return ranges[1:]

    def _can_take(self, row: int, beyond: int) -> bool:
        """Whether an observed row can be built anew, with the row beyond as its anchor."""
        is_free = row in self._rebuildable and self._taken.isdisjoint((row, beyond))
        return is_free and self.are_joined(row, beyond) and self._has_main_chain(beyond)

    def _has_main_chain(self, row: int) -> bool:
        names = set(self._topology.atoms["standard_name"][self._topology.row == row])
        return names >= set(MAIN_CHAIN[self._topology.residues["polymer"].iloc[row]])

    def _can_span(self, first: int, end: int) -> bool:
        if not self.is_loop(first, end):
            return True
        width, reach = span(self._topology, self._native.coords, first - 1, end, end - first)
        return width <= reach
