"""Decoys that leave most of the native in place, and redraw a loop or a terminus.

There are two ways, between which `loop_decoys` chooses. `blind_loop_decoys` builds the residues as
if they were missing, so that they cannot echo the native. `NativeLoopSearch` is the fallback: it
turns the native's own loop, and so can keep modified residues and cross-links, and aim at an RMSD.
"""

import logging
from dataclasses import replace

import numpy as np

from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.pretrained import pretrained
from torsionmix.decoys.attempts import DecoyRequest, Outcome, make_decoys
from torsionmix.decoys.near_native.resampling import (
    RmsdRange,
    TorsionResampler,
    local_strain,
    rows_of,
    stretches_of,
)
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.search import (
    LONGEST_STRETCH,
    MOST_CONFORMATIONS,
    SearchSettings,
    StretchSearch,
)
from torsionmix.modeling.loops.stretches import combine, rebuildable_rows
from torsionmix.modeling.side_chains.placement import SideChainPlan
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.residues import MAIN_CHAIN

# These stages, and the settings below, were chosen by trial on training files.
_CLOSE = (
    Stage(
        repulsion=0.0,
        closure=1.0,
        density=0.0,
        crowding=0.001,
        max_steps=30,
        tolerance=0.3,
    ),
    Stage(
        repulsion=2.0,
        closure=20.0,
        density=0.3,
        crowding=0.05,
        max_steps=30,
        tolerance=0.3,
    ),
)
# The draws that close best are mostly like the native, so the first rounds also ask for a distance
# from it. Where no draw of a whole loop fits, as in a protein's core, a part is drawn instead.
# A round is the share of the loop that is drawn, and the share of that distance.
_ROUNDS = (1.0, 1.0), (1.0, 0.6), (1.0, 0.3), (1.0, 0.0), (0.5, 0.0), (0.25, 0.0)
# The fewest residues in a part.
_SHORTEST_PART = 3
# The distance from the native is U(0, 1) · min(per_residue · length, furthest), in Å.
_DISTANCE_PER_RESIDUE = 0.4
_FURTHEST = 4.0
# A loop is drawn this many times.
_DRAWS = 100
# So many of those draws are tried: the ones that come nearest to closing.
_TRIES = 8
# The most that closing may turn an angle from its draw.
_STRAIN = np.radians(35)
# Holding the far end of a loop in place uses up this many of its torsions.
_CLOSURE_CONSTRAINTS = 6
_VARIED = SearchSettings(holds_draws=True)
#: What to do about residues that have no atoms.
FOR_GAPS = "to build missing residues, use complete (torsionmix complete)"

_log = logging.getLogger(__name__)


class NativeLoopSearch:
    """Attempts at decoys that turn the marked residues of the native, the chain staying closed."""

    remedy = "widen residues= (--residues), and leave out or lower any rmsd= (--rmsd)"

    def __init__(
        self,
        native: Native,
        model: MoleculeModel,
        rows: BoolArray,
        limits: RmsdRange | None,
        n_decoys: int,
    ) -> None:
        topology = native.topology
        is_outside = topology.per_atom(~rows) & ~topology.atoms["built"].to_numpy()
        turning = rows[:, None] | native.unseen_rotamers
        self.resampler = TorsionResampler(native, model, turning, is_outside | native.is_loose)
        self.limits, self.targets = limits, limits and limits.targets(n_decoys)
        self.rows, self._stretches = rows, stretches_of(rows)
        self._backbone = self.resampler.backbone
        self._stretch_of_closure_atom = self._nearest_stretch(
            self.resampler.free_torsions.tree.closures[:, 1]
        )
        is_at_gap = rows[topology.row[native.gaps]].any(axis=1)
        for before, after in topology.row[native.gaps[is_at_gap]].tolist():
            native.warn(f"the gap in {native.span(before, after + 1)} stays open; {FOR_GAPS}")
        if is_at_gap.any():
            self.remedy = FOR_GAPS
        self._check_stretches()

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        return [self._attempt(number, rng) for number in numbers]

    def _attempt(self, number: int, rng: np.random.Generator) -> Outcome:
        target = None if self.targets is None else float(self.targets[number])
        lengths = np.diff(self._stretches).ravel()
        distances = rng.random() * np.minimum(_DISTANCE_PER_RESIDUE * lengths, _FURTHEST)
        for drawn, far in _ROUNDS if target is None else ((1.0, 0.0),):
            outcome = self._redraw(self._parts(drawn, rng), far * distances, target, rng)
            if not isinstance(outcome, str):
                break
        return outcome

    def _parts(self, share: float, rng: np.random.Generator) -> IntArray:
        """The (first, end) of a random part of each stretch."""
        first, end = self._stretches.T
        lengths = np.clip(np.ceil(share * (end - first)).astype(int), _SHORTEST_PART, end - first)
        starts = rng.integers(first, end - lengths + 1)
        return np.column_stack([starts, starts + lengths])

    def _redraw(
        self, parts: IntArray, distances: FloatArray, target: float | None, rng: np.random.Generator
    ) -> Outcome:
        candidate = self.resampler.start()
        if target is not None:
            candidate.rmsd_rg_restraint = self.resampler.rmsd_restraint(target)
        if not self._close(candidate, rows_of(parts, len(self.rows)), distances, rng):
            if target is None:
                return "no draw fitted between the fixed residues"
            return "no draw fitted between the fixed residues at that RMSD"
        if failure := self.resampler.refiner.finish(candidate, rng):
            return failure
        if (
            self.limits
            and target
            and not self.limits.admits(self.resampler.rmsd(candidate), target)
        ):
            return "the RMSD was out of reach"
        return candidate.coords

    def _close(
        self, candidate: Candidate, rows: BoolArray, distances: FloatArray, rng: np.random.Generator
    ) -> bool:
        """Draw each stretch anew until it closes unstrained, at least its distance away."""
        strained = rows
        for angles in self._best_draws(candidate, rows, rng):
            self.resampler.adopt(candidate, angles, strained, jump=True)
            for stage in _CLOSE:
                candidate.relax(stage)
            is_strained = local_strain(candidate, self._stretches, margin=0) > _STRAIN
            is_strained |= self._distances(candidate) < distances
            if not is_strained.any():
                return True
            strained = rows & rows_of(self._stretches[is_strained], len(strained))
        return False

    def _distances(self, candidate: Candidate) -> FloatArray:
        """The RMSD of each stretch from the native, on CA or C4′ and without superposition."""
        native, n = self.resampler.native, len(self.rows)
        centres = native.topology.trace
        squares = ((candidate.coords[centres] - native.coords[centres]) ** 2).sum(axis=1)
        by_row = np.bincount(native.topology.row[centres], squares, minlength=n)
        return np.sqrt([by_row[first:end].mean() for first, end in self._stretches])

    def _best_draws(
        self, candidate: Candidate, rows: BoolArray, rng: np.random.Generator
    ) -> FloatArray:
        """Of many draws, those that come nearest to closing, chosen for each stretch apart."""
        drawn = self.resampler.draw(rows[None], _DRAWS, rng)[0]
        openings = candidate.openings_at(drawn, self._backbone)
        best = drawn[:_TRIES].copy()
        for index, (first, end) in enumerate(self._stretches):
            misfit = (openings[:, self._stretch_of_closure_atom == index] ** 2).sum(axis=1)
            best[:, first:end] = drawn[np.argsort(misfit, kind="stable")[:_TRIES], first:end]
        return best

    def _nearest_stretch(self, atoms: IntArray) -> IntArray:
        row = self.resampler.native.topology.row[atoms, None]
        first, end = self._stretches.T
        return np.maximum(first - row, row + 1 - end).argmin(axis=1)

    def _check_stretches(self) -> None:
        native, free_torsions = self.resampler.native, self.resampler.free_torsions
        turning = free_torsions.turning & ~native.topology.is_rotamer
        for index, (first, end) in enumerate(self._stretches):
            is_loop = (self._stretch_of_closure_atom == index).any()
            needed = _CLOSURE_CONSTRAINTS if is_loop else 0
            if turning[first:end].sum() <= needed or not self._backbone[first:end].any():
                raise InputError(
                    f"{native.name}: made no decoys, because {native.span(first, end)} has too few "
                    "free torsions to close in any way but the native's; widen residues= "
                    "(--residues), or redraw only the side chains with side_chains= (--side-chains)"
                )


def loop_decoys(
    fallback: NativeLoopSearch,
    request: DecoyRequest,
    own_models: dict[str, ConformationModel],
    n_decoys: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[FloatArray, BoolArray]:
    """Build decoys blind where that is possible, and the rest by the ``request`` of the fallback.

    Return the decoys, and which of them are blind.
    """
    native = fallback.resampler.native
    coords: FloatArray = np.empty((0, *native.coords.shape))
    if fallback.limits is None:
        coords = blind_loop_decoys(native, own_models, fallback.rows, n_decoys, rng, n_jobs)
    if (n_blind := len(coords)) < n_decoys:
        try:
            others = make_decoys(request, n_decoys - n_blind, rng, n_jobs)
        except InputError:
            if not n_blind:
                raise
            native.warn(f"made {n_blind} of {counted(n_decoys, 'decoy')}; {fallback.remedy}")
        else:
            coords = np.concatenate([coords, others])
            _log.info(
                "%s: made %s from the native's own loop; see the column blind",
                native.name,
                counted(len(others), "decoy"),
            )
    return coords, np.arange(len(coords)) < n_blind


def blind_loop_decoys(
    native: Native,
    own_models: dict[str, ConformationModel],
    rows: BoolArray,
    n_decoys: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> FloatArray:
    """Up to n decoys, (m, n_atoms, 3), that use no coordinate of the marked residues.

    There are none if a residue is modified or cross-linked, or lies next to a gap.
    """
    topology = native.topology
    made: list[FloatArray] = [np.empty((0, *native.coords.shape))]
    is_first = np.diff(topology.residues["segment"], prepend=-1) != 0
    stretches = [
        (int(part[0]), int(part[-1]) + 1)
        for first, end in stretches_of(rows)
        for part in np.split(np.arange(first, end), 1 + np.flatnonzero(is_first[first + 1 : end]))
    ]
    if not _can_build(native, stretches, is_first):
        return made[0]
    is_inside = topology.per_atom(rows)
    blank = replace(native, coords=np.where(is_inside[:, None], np.nan, native.coords))
    with track("Making decoys", n_decoys * len(stretches), "loops") as advance:
        for start in range(0, n_decoys, MOST_CONFORMATIONS):
            n = min(MOST_CONFORMATIONS, n_decoys - start)
            side_chains, built = SideChainPlan(blank, np.zeros_like(rows)), []
            coords = np.where(side_chains.is_in_the_way[:, None], np.nan, blank.coords)
            for first, end in stretches:
                polymer = topology.residues["polymer"].iloc[first]
                model = own_models.get(polymer) or pretrained(polymer)
                stretch = Stretch(topology, coords, first, end, model)
                search = StretchSearch(stretch, np.ones(len(coords), bool), n_jobs, _VARIED)
                if not len((found := search.varied(n, rng)).coords):
                    return np.concatenate(made)
                built.append(found)
                coords[built[-1].atoms] = built[-1].coords[0]
                advance(n)
            choices = np.unique(combine(blank, built, n), axis=0)
            decoys = np.repeat(blank.coords[None], len(choices), axis=0)
            for one, choice in zip(built, rng.permutation(choices).T, strict=True):
                decoys[:, one.atoms] = one.coords[choice]
            side_chains.pack(decoys, is_inside, rng, n_jobs)
            made.append(decoys)
    return np.concatenate(made)


def _can_build(native: Native, stretches: list[tuple[int, int]], is_first: BoolArray) -> bool:
    topology = native.topology
    sound = rebuildable_rows(topology) - set(topology.row[native.gaps].ravel().tolist())
    for first, end in stretches:
        anchors = [] if is_first[first] else [first - 1]
        if end < len(is_first) and not is_first[end]:
            anchors.append(end)
        names = MAIN_CHAIN[topology.residues["polymer"].iloc[first]]
        if not anchors or end - first > LONGEST_STRETCH or not sound >= set(range(first, end)):
            return False
        if min(topology.atom_of_rows(name)[anchors].min() for name in names) < 0:
            return False
    return True
