"""Judge conformations of a stretch: quickly, with rigid side chains, or after relaxing them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from torsionmix._threads import map_on_threads
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.closure import Closure
from torsionmix.modeling.loops.main_chain_energy import MainChainEnergy, has_main_chain_energy
from torsionmix.modeling.loops.ranking import RANKING_TERMS, ranking_for
from torsionmix.modeling.loops.surroundings import WIDEST_OPENING, Placement, Surroundings
from torsionmix.relaxation.kernels.interactions import PAIRS
from torsionmix.structure.preparation.topology import is_within
from torsionmix.structure.residues import MAIN_CHAIN

Result = TypeVar("Result")

# All by judgement.
_OPENING_COST = 50.0  # of a roughly closed loop's squared opening, per Å²
# The most, in Å, that an amino acid and a nucleotide add to the length of a main chain.
_RISE = {"protein": 3.7, "rna": 7.0, "dna": 7.0}
_RESIDUE_REACH = 11.0  # an atom this far from a CA or C4′, in Å, can touch its residue
_ATOM_REACH = 6.5  # an atom this far from another, in Å, can touch it after relaxation
# A neighbour is repacked if it has an atom this near to the stretch, in Å, or its CB this near.
_TOUCHING, _TOUCHING_CB = 3.8, 5.0
_SCREENING_BLOCK = 36  # the conformations that are screened in one task of a thread
_RELAXING_BLOCK = 8  # and those that are relaxed


class Conformations(NamedTuple):
    """Closed conformations of a stretch."""

    angles: FloatArray  #: (m, n, 7)
    coords: FloatArray  #: (m, n_own, 3) of `Stretch.atoms`
    neighbors: FloatArray  #: (m, n_neighbors, 3) of `Evaluator.neighbors`
    log_density: FloatArray  #: (m,) of the backbone angles that were built
    terms: FloatArray  #: (m, n_terms) the energies before weighting
    energy: FloatArray  #: (m,)
    is_relaxed: BoolArray  #: (m,) or else only screened

    @property
    def scores(self) -> FloatArray:
        return self.energy - self.log_density

    def take(self, chosen: np.ndarray | slice) -> "Conformations":
        return Conformations._make(values[chosen] for values in self)

    @classmethod
    def gathered(cls, parts: Iterable["Conformations"]) -> "Conformations":
        """All the parts together, best first."""
        together = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return together.take(np.argsort(together.scores, kind="stable"))


class Evaluator:
    """Judges one stretch among the known atoms that ``is_obstacle`` marks.

    Attributes
    ----------
    in_reach : ndarray of shape (n_atoms,)
        The obstacles that any conformation could touch.
    neighbors : ndarray of shape (n_neighbors,)
        The atoms of `Stretch.predicted` that any conformation could touch.
    main_chain : MainChainEnergy or None
        Only a protein's loop has one.
    failures : Counter
        Why conformations were rejected after relaxation.
    """

    def __init__(
        self,
        stretch: Stretch,
        is_obstacle: BoolArray,
        n_jobs: int | None,
        *,
        holds_draws: bool = False,
    ) -> None:
        self._holds_draws = holds_draws
        self._stretch, self._n_jobs = stretch, n_jobs
        self._closure = Closure(stretch)
        self.failures: Counter[str] = Counter()
        topology, is_predicted = stretch.topology, ~np.isnan(stretch.predicted[:, 0])
        self._coords = np.where(is_predicted[:, None], stretch.predicted, stretch.coords)
        anchors = stretch.coords[stretch.atoms[stretch.own.trace]]
        anchors = anchors[~np.isnan(anchors[:, 0])]
        path = np.linalg.norm(self._coords[:, None] - anchors, axis=2).sum(axis=1)
        longest = _RISE[stretch.polymer] * (stretch.length + 1) + len(anchors) * _RESIDUE_REACH
        is_near = is_obstacle & (path < longest)
        self._is_near = self._with_residues(is_near, topology.row[is_near & is_predicted])
        self.in_reach: BoolArray = self._is_near & ~is_predicted
        self.neighbors: IntArray = np.flatnonzero(self._is_near & is_predicted)
        self.main_chain = None
        if has_main_chain_energy(stretch):
            self.main_chain = MainChainEnergy(stretch, self.in_reach)
        self._ranking = ranking_for(stretch)
        # Screening pays no heed to the neighbours, as they can turn away.
        self._known = self._everything = Surroundings(stretch, self.in_reach, self.neighbors)
        if len(self.neighbors):
            self._everything = Surroundings(stretch, self._is_near, self.neighbors)
        self._known.prepare()
        self._everything.prepare()

    def screen(
        self, drawn: FloatArray, rng: np.random.Generator, neighbors: FloatArray | None = None
    ) -> Conformations:
        """Close (m, n, 7) conformations roughly, and judge them as they are. Best first.

        They take along the (m, n_neighbors, 3) ``neighbors``, or else the predicted ones.
        """
        stretch, predicted = self._stretch, self._coords[self.neighbors]
        if neighbors is None:
            neighbors = np.broadcast_to(predicted, (len(drawn), *predicted.shape))

        def screen_block(block: IntArray, rng: np.random.Generator) -> Conformations:
            starts = zip(*stretch.build(drawn[block]), drawn[block], strict=True)
            closed = [self._closure.close(*start, tightly=False) for start in starts]
            coords, angles, openings = map(np.array, zip(*closed, strict=True))
            packed = [self._known.screen(Placement(*one[:2], predicted), rng) for one in closed]
            terms = np.column_stack([packed, self._main_chain_energies(coords)])
            energy = terms @ self._ranking.screening + _OPENING_COST * openings**2
            scored = stretch.log_densities(angles), terms, energy, np.zeros(len(block), dtype=bool)
            return Conformations(angles, coords, neighbors[block], *scored)

        blocks = np.split(
            np.arange(len(drawn)), range(_SCREENING_BLOCK, len(drawn), _SCREENING_BLOCK)
        )
        return Conformations.gathered(self._in_blocks(screen_block, blocks, rng))

    def relax(
        self, screened: Conformations, rng: np.random.Generator, *, briefly: bool = False
    ) -> Conformations:
        """Relax conformations with all their atoms, and return the sound ones, best first.

        Relaxed ``briefly``, they can be ranked, but may still have clashes. Such conformations
        need only be finished when they come here again.
        """
        stretch = self._stretch

        def relax_block(block: IntArray, rng: np.random.Generator) -> list:
            own = screened.take(block)
            near = self._surroundings_of(own)
            outcomes = []
            for k, built in enumerate(zip(*stretch.build(own.angles), own.angles, strict=True)):
                if own.is_relaxed[k]:
                    start = Placement(own.coords[k], own.angles[k], own.neighbors[k])
                    relaxed = near.finish(start, rng)
                else:
                    relaxed = self._refine(near, built, own.neighbors[k], rng, briefly)
                outcomes.append(self._with_terms(near, relaxed, briefly))
            return outcomes

        blocks = _alike(screened.coords[:, stretch.own.trace], _RELAXING_BLOCK)
        outcomes = [one for block in self._in_blocks(relax_block, blocks, rng) for one in block]
        self.failures.update(outcome for outcome in outcomes if isinstance(outcome, str))
        if not (made := [outcome for outcome in outcomes if not isinstance(outcome, str)]):
            return screened.take(slice(0))._replace(terms=np.empty((0, len(RANKING_TERMS))))
        coords, angles, neighbors, terms = map(np.array, zip(*made, strict=True))
        log_density = stretch.log_densities(angles)
        of_rotamers = log_density - stretch.log_densities(angles, side_chains=True)
        terms = np.column_stack([terms, of_rotamers, self._main_chain_energies(coords)])
        energy = terms @ self._ranking.relaxed
        scored = log_density, terms, energy, np.ones(len(made), dtype=bool)
        return Conformations.gathered([Conformations(angles, coords, neighbors, *scored)])

    def _refine(
        self,
        near: Surroundings,
        built: tuple[FloatArray, FloatArray, FloatArray],
        neighbors: FloatArray,
        rng: np.random.Generator,
        briefly: bool,
    ) -> Placement | str:
        """Close and relax what `Stretch.build` gave; return the result, or why it failed."""
        coords, angles, opening = self._closure.close(*built, tightly=True)
        if opening > WIDEST_OPENING:
            return "it did not close"
        start = Placement(coords, angles, neighbors)
        if briefly:
            return near.refine_briefly(start, rng)
        return near.refine(start, rng, holds_draws=self._holds_draws)

    def _with_terms(
        self, near: Surroundings, relaxed: Placement | str, briefly: bool
    ) -> tuple[FloatArray, ...] | str:
        if isinstance(relaxed, str):
            return relaxed
        # Relaxation saw only the nearest atoms.
        if not briefly and self._everything.has_clash(relaxed):
            return "clashes remained"
        terms = self._everything.terms(relaxed)
        own = terms[PAIRS]
        if len(self.neighbors):
            own = near.terms(relaxed, of_neighbors=False)[PAIRS]
        of_neighbors, terms[PAIRS] = terms[PAIRS] - own, own
        return *relaxed, np.append(terms, of_neighbors)

    def _surroundings_of(self, conformations: Conformations) -> Surroundings:
        """The atoms near some conformations, with the neighbours that they touch free to move."""
        stretch, topology = self._stretch, self._stretch.topology
        points = conformations.coords[:, stretch.is_unknown]
        is_near = is_within(self._coords, points, _ATOM_REACH)
        touched: IntArray = np.empty(0, dtype=np.int64)
        if len(self.neighbors):
            rows, lying = topology.row[self.neighbors], conformations.neighbors
            carbons = self._coords[topology.atom_of_rows("CB")[rows]]
            touches = is_within(lying.reshape(-1, 3), points, _TOUCHING).reshape(len(lying), -1)
            touched = rows[touches.any(axis=0) | is_within(carbons, points, _TOUCHING_CB)]
            is_near |= is_within(self._coords, lying[:, np.isin(rows, touched)], _ATOM_REACH - 1)
        is_near = self._with_residues(is_near, touched) & self._is_near
        return Surroundings(stretch, is_near, self.neighbors, np.isin(topology.row, touched))

    def _with_residues(self, is_marked: BoolArray, rows: IntArray) -> BoolArray:
        """Mark these residues too, and the main chain on either side, which their rotamers suit."""
        if not len(rows):
            return is_marked
        topology = self._stretch.topology
        is_main = topology.atoms["standard_name"].isin(MAIN_CHAIN["protein"]).to_numpy()
        is_beside = is_main & np.isin(topology.row, [rows - 1, rows + 1]) & (topology.row >= 0)
        is_added = (np.isin(topology.row, rows) | is_beside) & ~np.isnan(self._coords[:, 0])
        return is_marked | is_added

    def _main_chain_energies(self, coords: FloatArray) -> FloatArray:
        return np.zeros(len(coords)) if self.main_chain is None else self.main_chain(coords)

    def _in_blocks(
        self,
        task: Callable[[IntArray, np.random.Generator], Result],
        blocks: Sequence[IntArray],
        rng: np.random.Generator,
    ) -> list[Result]:
        work = zip(blocks, rng.spawn(len(blocks)), strict=True)
        return list(map_on_threads(lambda arguments: task(*arguments), work, self._n_jobs))


def _alike(traces: FloatArray, size: int) -> Sequence[IntArray]:
    """Divide (m, n, 3) traces into blocks of at most this size, each of ones that lie near."""
    blocks, left = [], np.arange(len(traces))
    while len(left):
        left = left[np.argsort(((traces[left] - traces[left[0]]) ** 2).sum(axis=(1, 2)))]
        blocks.append(left[:size])
        left = left[size:][::-1]
    return blocks
