"""Build every loop and tail of a structure, with as little giving way as each one needs."""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.completion.attempts import LONG, Attempt, AttemptPlanner
from torsionmix.completion.disulfides import disulfides_for
from torsionmix.completion.edges import can_leave_anchors, reserve_end_peptides
from torsionmix.completion.gaps import Run, Unbuilt
from torsionmix.completion.preparation import Incomplete
from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.search import SearchSettings, StretchSearch
from torsionmix.modeling.loops.stretches import BuiltStretch
from torsionmix.modeling.side_chains.placement import SideChainPlan
from torsionmix.modeling.side_chains.prediction import Packing

# Where there is more to build than this many residues, the search shrinks in proportion, down to
# the least share. A stretch counts as a few residues more, for its own cost, and those of a tail
# count less. By judgement: it bounds the time, and what a crystal lacks is mostly flexible.
_RESIDUES_IN_FULL = 30
_LEAST_SHARE = 0.15
_RESIDUES_PER_STRETCH = 3
_TAIL_WEIGHT = 0.2

_log = logging.getLogger(__name__)


class _Result(NamedTuple):
    """A stretch that was built."""

    conformations: BuiltStretch
    attempt: Attempt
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
        self._lacked_room = False  # in the last search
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
        unbuilt = []
        for run in incomplete.runs:
            if self._build(run.first, run.end):
                _log.info(
                    "%s: built the %s %s", native.name, "loop" if run.is_loop else "tail", run
                )
            else:
                unbuilt.append(Unbuilt(run, "no fit", _explain(self._failures)))
        for row in incomplete.strained_prolines:
            # A mutation leaves the main chain in place.
            can_go = self._planner.can_rebuild(row) and not incomplete.is_mutated[row]
            if can_go and self._build(row, row + 1):
                name = native.span(row, row + 1)
                native.warn(f"built PRO {name} anew, as its main chain left no place for its ring")
        if unbuilt:
            self._leave_open(unbuilt)

    def take_in(self, row: int) -> bool:
        """Build an observed residue anew, with the stretches next to it, if that can be done."""
        native = self.incomplete.native
        beside = [
            result
            for result in self._results
            if result.attempt.end == row or result.attempt.first == row + 1
            if self._planner.are_joined(result.attempt.first, row)
        ]
        if not beside or any(map(self._is_bridged, beside)) or self.incomplete.is_mutated[row]:
            return False
        replaced = [result.attempt for result in beside]
        attempt = self._planner.merged(row, replaced)
        if attempt is None or (wider := self._search(attempt)) is None:
            return False
        self._results = [*(one for one in self._results if one.attempt not in replaced), wider]
        self._place(wider)
        native.warn(
            f"the side chain of {native.span(row, row + 1)} had no room where its residue was "
            f"seen, so all of {native.span(attempt.first, attempt.end)} was built"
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
        # A stretch must not shut in the anchors of those that are built after it.
        self._reserved = reserve_end_peptides(
            native.topology, self._coords, incomplete.runs, ~native.topology.is_water
        )
        self._planner = AttemptPlanner(native, incomplete.runs)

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
        for attempt in self._planner.attempts(first, end, lambda: self._lacked_room):
            if result := self._search(attempt):
                break
        if attempt is not None and result is None:
            last_resort = replace(self._fullest_settings(first, end), gives_up_early=False)
            result = self._search(attempt, settings=last_resort)
        if result is None:
            return False
        attempt = result.attempt
        self._place(result)
        self._results.append(self._with_disulfides(result))
        self._place(self._results[-1])
        self._planner.mark_built(attempt)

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

    def _fullest_settings(self, first: int, end: int) -> SearchSettings:
        """The full search if these rows are few or little else is missing, else the brief one."""
        is_shrunk = self._brief_settings.most_share < self._settings.most_share
        return self._brief_settings if is_shrunk and end - first >= LONG else self._settings

    def _search(
        self,
        attempt: Attempt,
        disulfides: IntArray | None = None,
        settings: SearchSettings | None = None,
    ) -> _Result | None:
        native, first, end = self.incomplete.native, attempt.first, attempt.end
        coords = self._coords.copy()
        # An edge that was never seen is built too, also when the stretch is built a second time.
        is_edge = self._planner.edge(first, end)
        if disulfides is not None:
            is_partner = np.isin(native.topology.row, native.topology.row[disulfides])
            coords[is_partner] = self.coords[is_partner]
        coords[is_edge] = np.nan if attempt.frees_edge else native.coords[is_edge]
        polymer = native.topology.residues["polymer"].iloc[first]
        is_obstacle = ~(native.topology.is_water & attempt.ignores_water)
        if not can_leave_anchors(native.topology, coords, first, end, is_obstacle):
            self._failures["the next residue had no room"] += 1
            self._lacked_room = True
            _log.debug("%s: %s cannot leave its anchors", native.name, attempt)
            return None
        coords = np.where(np.isnan(coords), self._reserved, coords)
        is_coil = polymer == "protein" and not self._planner.is_loop(first, end)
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
        search = StretchSearch(stretch, is_obstacle, self._n_jobs, settings or self._brief_settings)
        found = search.best(self._n_models, self._rng, f"Building {native.span(first, end)}")
        self._failures += search.failures
        self._lacked_room = search.n_crowded > 0
        _log.debug("%s: %s gave %d; %s", native.name, attempt, len(found.coords), search.failures)
        if not len(found.coords):
            return None
        return _Result(found, attempt, stretch.disulfides)

    def _with_disulfides(self, plain: _Result) -> _Result:
        """Search once more with the disulfides that the stretch might form, if there are any."""
        native, attempt = self.incomplete.native, plain.attempt
        rows = attempt.first, attempt.end
        pairs = disulfides_for(
            native, self.coords, *rows, self.disulfides, is_loop=self._planner.is_loop(*rows)
        )
        if not len(pairs):
            return plain
        ends = native.topology.row[pairs].tolist()
        names = ", ".join(" to ".join(native.span(row, row + 1) for row in pair) for pair in ends)
        settings = self._fullest_settings(*rows)
        bridged = self._search(attempt, pairs, settings)
        if bridged is None and not attempt.ignores_water and self._planner.has_water_near(*rows):
            bridged = self._search(attempt._replace(ignores_water=True), pairs, settings)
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


def _brief(settings: SearchSettings, runs: list[Run]) -> SearchSettings:
    """The settings of an attempt that is not the last, in a structure that lacks these runs."""
    work = sum(
        (len(run.residues) + _RESIDUES_PER_STRETCH) * (1.0 if run.is_loop else _TAIL_WEIGHT)
        for run in runs
    )
    share = max(_RESIDUES_IN_FULL / max(work, _RESIDUES_IN_FULL), _LEAST_SHARE)
    return replace(
        settings,
        most_share=share * settings.most_share,
        most_generations=math.ceil(share * settings.most_generations),
        gives_up_early=True,
    )


def _explain(failures: Counter[str]) -> str:
    remedy = "check the sequence, or delete a few more residues next to it, so that they are built"
    if not failures:
        return f"the gap is too wide, and the residues next to it cannot give way; {remedy}"
    reasons = ", ".join(f"{reason} ({count})" for reason, count in failures.most_common())
    return f"no sound conformation was found: {reasons}; {remedy}"
