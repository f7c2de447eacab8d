"""Build every loop and tail of a structure, with as little giving way as each one needs."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.completion.disulfides import disulfides_for
from torsionmix.completion.edges import can_leave_anchors, reserve_end_peptides
from torsionmix.completion.gaps import Run, Unbuilt, span
from torsionmix.completion.preparation import Incomplete
from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.search import SearchSettings, StretchSearch
from torsionmix.modeling.loops.stretches import BuiltStretch, rebuildable_rows
from torsionmix.modeling.side_chains.placement import SideChainPlan, bound_rows
from torsionmix.modeling.side_chains.prediction import Packing
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import is_within
from torsionmix.structure.residue_names import WATERS
from torsionmix.structure.residues import MAIN_CHAIN, PHOSPHATE

# A stretch that does not fit takes in up to this many residues on each side. By judgement.
_WIDENINGS = 3
# An attempt at this many residues is slow, so there are fewer of them. By judgement.
_LONG = 8
# Where there is more to build than this many residues, the search shrinks in proportion, down to
# the least share. A stretch counts as a few residues more, for its own cost, and those of a tail
# count less. By judgement: it bounds the time, and what a crystal lacks is mostly flexible.
_RESIDUES_IN_FULL = 30
_LEAST_SHARE = 0.15
_RESIDUES_PER_STRETCH = 3
_TAIL_WEIGHT = 0.2
# Water that is further than this from both anchors, in Å, is easily avoided. By judgement.
_WATER_REACH = 10.0

_log = logging.getLogger(__name__)


class _Attempt(NamedTuple):
    """The rows to build, and what gives way to them."""

    first: int
    end: int
    ignores_water: bool = False
    #: Whether to build the O before the stretch too, or the phosphate after it. Either is often
    #: misplaced, as nothing was seen beyond it.
    frees_edge: bool = False


class _Result(NamedTuple):
    """A stretch that was built."""

    conformations: BuiltStretch
    attempt: _Attempt
    disulfides: IntArray  #: (n, 2)


class StretchBuilder:
    """Searches for each stretch among the best conformations of those before it.

    Attributes
    ----------
    incomplete : Incomplete
        The structure, without the stretches that could not be built.
    side_chains : SideChainPlan
    packing : Packing or None
        The missing side chains as they were predicted before any stretch was built. Each stretch
        then repacks those that it touches.
    """

    def __init__(
        self,
        incomplete: Incomplete,
        n_models: int,
        rng: np.random.Generator,
        n_jobs: int | None,
        settings: SearchSettings,
    ) -> None:
        self._n_models, self._rng, self._n_jobs, self._settings = n_models, rng, n_jobs, settings
        self._brief_settings = _brief(settings, incomplete.runs)
        self._failures: Counter[str] = Counter()  # of all attempts at the present stretch
        self._n_crowded = 0  # the failures of the last search that came of a lack of room
        self._results: list[_Result] = []
        self._adopt(incomplete)
        self.packing: Packing | None = None

    @property
    def coords(self) -> FloatArray:
        """The structure with the best conformation of each stretch, and its side chains."""
        return np.where(np.isnan(self._coords), self._predicted, self._coords)

    @property
    def labels(self) -> list[str]:
        """The residues of each of the ``stretches``, as "A:10-20"."""
        return [self.incomplete.native.span(*result.attempt[:2]) for result in self._results]

    @property
    def stretches(self) -> list[BuiltStretch]:
        return [result.conformations for result in self._results]

    @property
    def disulfides(self) -> IntArray:
        """The bonds that the stretches and the side chains have formed, shape (n, 2)."""
        packed = np.empty((0, 2), int) if self.packing is None else self.packing.disulfides
        return np.vstack([packed, *(one.disulfides for one in self._results)])

    def build_all(self) -> None:
        """Build side chains, absent residues and strained prolines, or else leave them open."""
        incomplete, native = self.incomplete, self.incomplete.native
        self._predict_side_chains()
        if not (incomplete.runs or incomplete.strained_prolines):
            return
        self._taken = {row for run in incomplete.runs for row in range(run.first, run.end)}
        self._rebuildable = _free_to_rebuild(native)
        unbuilt = []
        for run in incomplete.runs:
            if self._build(run.first, run.end):
                _log.info(
                    "%s: built the %s %s", native.name, "loop" if run.is_loop else "tail", run
                )
            else:
                unbuilt.append(Unbuilt(run, "no fit", _explain(self._failures)))
        for row in incomplete.strained_prolines:
            can_go = self._can_take(row, row - 1) and self._can_take(row, row + 1)
            # A mutation leaves the main chain in place.
            if can_go and not incomplete.is_mutated[row] and self._build(row, row + 1):
                name = native.span(row, row + 1)
                native.warn(f"built PRO {name} anew, as its main chain left no place for its ring")
        if unbuilt:
            self._leave_open(unbuilt)

    def take_in(self, row: int) -> bool:
        """Build an observed residue anew, with the stretches next to it, if that can be done."""
        native, segment = self.incomplete.native, self._segments[row]
        beside = [
            result
            for result in self._results
            if result.attempt.end == row or result.attempt.first == row + 1
            if self._segments[result.attempt.first] == segment
        ]
        if not beside or any(map(self._is_bridged, beside)):
            return False
        if self.incomplete.is_mutated[row] or row not in _free_to_rebuild(native):
            return False
        first = min(row, *(result.attempt.first for result in beside))
        end = max(row + 1, *(result.attempt.end for result in beside))
        anchors = [one for one in (first - 1, end) if self._segments.get(one) == segment]
        if not (anchors and all(map(self._has_main_chain, anchors)) and self._can_span(first, end)):
            return False
        frees_edge = any(one.attempt.frees_edge and one.attempt.first == first for one in beside)
        wider = self._search(_Attempt(first, end, ignores_water=True, frees_edge=frees_edge))
        if wider is None:
            return False
        replaced = [result.attempt for result in beside]
        self._results = [*(one for one in self._results if one.attempt not in replaced), wider]
        self._place(wider)
        native.warn(
            f"the side chain of {native.span(row, row + 1)} had no room where its residue was "
            f"seen, so all of {native.span(first, end)} was built"
        )
        return True

    def _adopt(self, incomplete: Incomplete) -> None:
        self.incomplete, native = incomplete, incomplete.native
        self.side_chains = SideChainPlan(native, incomplete.is_mutated)
        # The atoms that stay in place, and those that can turn away; each is NaN in the other.
        is_in_the_way = self.side_chains.is_in_the_way[:, None]
        self._coords = np.where(is_in_the_way, np.nan, native.coords)
        self._predicted = np.where(is_in_the_way, native.coords, np.nan)
        self._is_stuck = np.zeros(len(native.coords), dtype=bool)
        self._is_water = native.topology.atoms["resname"].str.upper().isin(WATERS).to_numpy()
        # A stretch must not shut in the anchors of those that are built after it.
        self._reserved = reserve_end_peptides(
            native.topology, self._coords, incomplete.runs, ~self._is_water
        )
        self._segments = dict(enumerate(native.topology.residues["segment"]))

    def _predict_side_chains(self) -> None:
        topology, model = self.incomplete.native.topology, self.coords
        is_there = ~np.isnan(model[:, 0])
        packings = self.side_chains.pack(
            model[None], np.zeros_like(is_there), self._rng, self._n_jobs
        )
        if not packings:
            return
        self.packing, bridged = packings[0], topology.row[packings[0].disulfides]
        can_turn = self.side_chains.is_in_the_way & ~np.isin(topology.row, bridged)
        self._coords = np.where(can_turn[:, None], np.nan, model)
        self._predicted = np.where(can_turn[:, None], model, np.nan)
        # A side chain that has no room even now would be held against every conformation.
        if self.incomplete.runs:
            clashes = topology.subset(is_there).spheres.find_clashes(model[is_there])
            self._is_stuck = np.isin(topology.row, topology.row[is_there][clashes])

    def _place(self, result: _Result) -> None:
        built = result.conformations
        self._coords[built.atoms] = built.coords[0]
        self._predicted[built.neighbors] = built.neighbor_coords[0]

    def _build(self, first: int, end: int) -> bool:
        """Build these rows, if any attempt succeeds, and say what gave way."""
        native, attempt, result = self.incomplete.native, None, None
        self._failures.clear()
        for attempt in self._attempts(first, end):
            if result := self._search(attempt):
                break
        if attempt is not None and result is None and self._has_time(first, end):
            result = self._search(attempt, is_thorough=True)
        if result is None:
            return False
        attempt = result.attempt
        self._place(result)
        self._results.append(self._with_disulfides(result))
        self._place(self._results[-1])
        self._taken.update(range(attempt.first, attempt.end))

        name = native.span(first, end)
        if (attempt.first, attempt.end) != (first, end):
            native.warn(
                f"{name} did not fit onto the residues next to it, so "
                f"{native.span(attempt.first, attempt.end)} was built instead"
            )
        elif attempt.frees_edge and native.topology.residues["polymer"].iloc[first] == "protein":
            native.warn(f"turned the O of {native.span(first - 1, first)}, so that {name} fits")
        elif attempt.frees_edge:
            native.warn(f"moved the phosphate of {native.span(end, end + 1)}, so that {name} fits")
        return True

    def _has_time(self, first: int, end: int) -> bool:
        """Whether these rows can have the full search: they are few, or little else is missing."""
        return end - first < _LONG or self._brief_settings.most_share == 1

    def _attempts(self, first: int, end: int) -> Iterator[_Attempt]:
        """First the stretch as it is, and then with ever more that gives way."""
        is_long, asked = end - first >= _LONG, (first, end)
        if self._can_span(first, end):
            yield _Attempt(first, end)
            has_edge = not np.isnan(self._coords[self._edge(first, end)]).all()
            if (self._n_crowded or not has_edge) and self._has_water_near(first, end):
                yield _Attempt(first, end, ignores_water=True)
            if has_edge:
                yield _Attempt(first, end, ignores_water=True, frees_edge=True)
        widenings: list[tuple[int, int]] = []
        for _ in range(_WIDENINGS):
            first = first - 1 if self._can_take(first - 1, first - 2, first) else first
            end = end + 1 if self._can_take(end, end + 1, end - 1) else end
            if (first, end) not in (asked, *widenings) and self._can_span(first, end):
                widenings.append((first, end))
        if is_long:
            del widenings[1:-1]
        for first, end in widenings:
            yield _Attempt(first, end, ignores_water=True)

    def _can_take(self, row: int, beyond: int, inner: int | None = None) -> bool:
        """Whether an observed row can be built anew on the row beyond, and joins the inner one."""
        rows = (row, beyond) if inner is None else (row, beyond, inner)
        if row not in self._rebuildable or {row, beyond} & self._taken:
            return False
        if len({self._segments.get(one) for one in rows}) > 1:
            return False
        return self._has_main_chain(beyond)

    def _has_main_chain(self, row: int) -> bool:
        topology = self.incomplete.native.topology
        names = set(topology.atoms["standard_name"][topology.row == row])
        return names >= set(MAIN_CHAIN[topology.residues["polymer"].iloc[row]])

    def _has_water_near(self, first: int, end: int) -> bool:
        in_anchor = np.isin(self.incomplete.native.topology.row, [first - 1, end])
        anchors = self._coords[in_anchor & ~self._is_water & ~np.isnan(self._coords[:, 0])]
        return bool(is_within(self._coords[self._is_water], anchors, _WATER_REACH).any())

    def _is_loop(self, first: int, end: int) -> bool:
        return self._segments.get(first - 1) == self._segments[first] == self._segments.get(end)

    def _can_span(self, first: int, end: int) -> bool:
        if not self._is_loop(first, end):
            return True
        topology = self.incomplete.native.topology
        width, reach = span(topology, self._coords, first - 1, end, end - first)
        return width <= reach

    def _edge(self, first: int, end: int) -> BoolArray:
        """The atoms of an anchor that `_Attempt.frees_edge` builds."""
        topology = self.incomplete.native.topology
        is_protein = topology.residues["polymer"].iloc[first] == "protein"
        row, names = (first - 1, ("O",)) if is_protein else (end, PHOSPHATE)
        is_named = topology.atoms["standard_name"].isin(names).to_numpy()
        return is_named & (topology.row == row) & (self._segments.get(row) == self._segments[first])

    def _search(
        self, attempt: _Attempt, disulfides: IntArray | None = None, *, is_thorough: bool = False
    ) -> _Result | None:
        native, first, end = self.incomplete.native, attempt.first, attempt.end
        coords = self._coords.copy()
        # An edge that was never seen is built too, also when the stretch is built a second time.
        is_edge = self._edge(first, end)
        if disulfides is not None:
            is_partner = np.isin(native.topology.row, native.topology.row[disulfides])
            coords[is_partner] = self.coords[is_partner]
        coords[is_edge] = np.nan if attempt.frees_edge else native.coords[is_edge]
        polymer = native.topology.residues["polymer"].iloc[first]
        is_obstacle = ~(self._is_water & attempt.ignores_water)
        if not can_leave_anchors(native.topology, coords, first, end, is_obstacle):
            self._failures["the next residue had no room"] += 1
            self._n_crowded = 1
            _log.debug("%s: %s cannot leave its anchors", native.name, attempt)
            return None
        coords = np.where(np.isnan(coords), self._reserved, coords)
        is_coil = polymer == "protein" and not self._is_loop(first, end)
        model = pretrained("coil" if is_coil else polymer)
        stretch = Stretch(
            native.topology,
            coords,
            first,
            end,
            model,
            observed=native.angles,
            disulfides=disulfides,
            predicted=np.where(self._is_stuck[:, None], np.nan, self._predicted),
        )
        settings = self._settings if is_thorough else self._brief_settings
        search = StretchSearch(stretch, is_obstacle, self._n_jobs, settings)
        found = search.best(self._n_models, self._rng, f"Building {native.span(first, end)}")
        self._failures += search.failures
        self._n_crowded = search.n_crowded
        _log.debug("%s: %s gave %d; %s", native.name, attempt, len(found.coords), search.failures)
        if not len(found.coords):
            return None
        return _Result(found, attempt, stretch.disulfides)

    def _with_disulfides(self, plain: _Result) -> _Result:
        """Search once more with the disulfides that the stretch might form, if there are any."""
        native, attempt = self.incomplete.native, plain.attempt
        rows = attempt.first, attempt.end
        pairs = disulfides_for(
            native, self.coords, *rows, self.disulfides, is_loop=self._is_loop(*rows)
        )
        if not len(pairs):
            return plain
        ends = native.topology.row[pairs].tolist()
        names = ", ".join(" to ".join(native.span(row, row + 1) for row in pair) for pair in ends)
        in_full = self._has_time(*rows)
        bridged = self._search(attempt, pairs, is_thorough=in_full)
        if bridged is None and not attempt.ignores_water and self._has_water_near(*rows):
            bridged = self._search(attempt._replace(ignores_water=True), pairs, is_thorough=in_full)
        if bridged is None:
            _log.info("%s: found no conformation with a disulfide from %s", native.name, names)
            return plain
        _log.info("%s: formed a disulfide from %s", native.name, names)
        # What it is bonded to must stay in place, and be the same in all models.
        is_bonded = np.isin(native.topology.row, ends)
        self._coords[is_bonded] = self.coords[is_bonded]
        for index, other in enumerate(self._results):
            if np.isin(other.conformations.atoms, pairs).any():
                self._results[index] = other._replace(conformations=other.conformations.best())
        return bridged

    def _is_bridged(self, result: _Result) -> bool:
        return bool(np.isin(result.conformations.atoms, self.disulfides).any())

    def _leave_open(self, unbuilt: list[Unbuilt]) -> None:
        """Go on with a structure that lacks these runs, in which atoms have other numbers."""
        old, incomplete = self.incomplete.native.topology, self.incomplete.without(unbuilt)
        is_kept = np.ones(len(old.residues), dtype=bool)
        for run, *_ in unbuilt:
            is_kept[run.first : run.end] = False
        new_row, new = np.cumsum(is_kept) - 1, incomplete.native.topology
        index = {
            key: k for k, key in enumerate(zip(new.row, new.atoms["standard_name"], strict=True))
        }
        keys = zip(old.per_atom(new_row, -1), old.atoms["standard_name"], strict=True)
        new_atom = np.array([index.get(key, -1) for key in keys])
        self._results = [
            _Result(
                built._replace(atoms=new_atom[built.atoms], neighbors=new_atom[built.neighbors]),
                attempt._replace(first=new_row[attempt.first], end=new_row[attempt.end - 1] + 1),
                new_atom[disulfides],
            )
            for built, attempt, disulfides in self._results
        ]
        if self.packing is not None:
            self.packing = self.packing._replace(disulfides=new_atom[self.packing.disulfides])
        is_placed = (new_atom >= 0) & (old.row >= 0) & ~np.isnan(self.coords[:, 0])
        coords, predicted, is_stuck = self._coords, self._predicted, self._is_stuck
        self._adopt(incomplete)
        self._coords[new_atom[is_placed]] = coords[is_placed]
        self._predicted[new_atom[is_placed]] = predicted[is_placed]
        self._is_stuck[new_atom[is_placed]] = is_stuck[is_placed]


def _free_to_rebuild(native: Native) -> set[int]:
    """The rows that may give way: standard residues that no link or metal holds."""
    return rebuildable_rows(native.topology) - set(bound_rows(native).tolist())


def _brief(settings: SearchSettings, runs: list[Run]) -> SearchSettings:
    """The settings of an attempt that is not the last, in a structure that lacks these runs."""
    work = sum(
        (len(run.residues) + _RESIDUES_PER_STRETCH) * (1.0 if run.is_loop else _TAIL_WEIGHT)
        for run in runs
    )
    share = max(_RESIDUES_IN_FULL / max(work, _RESIDUES_IN_FULL), _LEAST_SHARE)
    return replace(
        settings,
        most_share=share,
        most_generations=math.ceil(share * settings.most_generations),
        gives_up_early=True,
    )


def _explain(failures: Counter[str]) -> str:
    remedy = "check the sequence, or delete a few more residues next to it, so that they are built"
    if not failures:
        return f"the gap is too wide, and the residues next to it cannot give way; {remedy}"
    reasons = ", ".join(f"{reason} ({count})" for reason, count in failures.most_common())
    return f"no sound conformation was found: {reasons}; {remedy}"
