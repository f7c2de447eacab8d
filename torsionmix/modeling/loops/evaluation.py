"""Judge conformations of a stretch: quickly, with rigid side chains, or after relaxing them."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from torsionmix._threads import map_on_threads
from torsionmix._types import BoolArray, FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.closure import Closure
from torsionmix.modeling.loops.surroundings import Surroundings
from torsionmix.relaxation.energy.potential import Weights
from torsionmix.structure.preparation.topology import is_within

Result = TypeVar("Result")


class ScreeningWeights(NamedTuple):
    """The weights of `Surroundings.screen`, beside −log density at one."""

    main_chain: float = 2.0  #: its pair energy
    side_chains: float = 1.5  #: their free energy


# The weights were chosen by judgement and trial on training files. Relaxed loops differ more in
# their packing than rotamers do, so they are not the energy's own; scripts/fit_loop_weights.py can
# fit them.
SCREENING_WEIGHTS = np.array(ScreeningWeights())
_RANKING = Weights(
    pairs=2.5,
    contacts=0.0,
    burial=1.0,
    unsatisfied=0.6,
    hydrogen_bonds=0.5,
    base_pairing=1.6,
    stacking=0.3,
)
_RANKING_REPULSION = 10.0
#: Of `Surroundings.terms`, beside −log density at one.
RANKING_WEIGHTS = np.array([*_RANKING, _RANKING_REPULSION])

# The rest is by judgement.
_OPENING_COST = 50.0  # of a roughly closed loop's squared opening, per Å²
_WIDEST_OPENING = 0.03  # from which a loop is relaxed, in Å
# The most, in Å, that an amino acid and a nucleotide add to the length of a main chain.
_RISE = {"protein": 3.7, "rna": 7.0, "dna": 7.0}
_RESIDUE_REACH = 11.0  # an atom this far from a CA or C4′, in Å, can touch its residue
_ATOM_REACH = 6.5  # an atom this far from another, in Å, can touch it after relaxation
_SCREENING_BLOCK = 36  # the conformations that are screened in one task of a thread
_RELAXING_BLOCK = 4  # and those that are relaxed


class Conformations(NamedTuple):
    """Closed conformations of a stretch."""

    angles: FloatArray  #: (m, n, 7)
    coords: FloatArray  #: (m, n_own, 3) of `Stretch.atoms`
    log_density: FloatArray  #: (m,) of the backbone angles that were built
    terms: FloatArray  #: (m, n_terms) the energies before weighting
    energy: FloatArray  #: (m,)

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
        anchors = stretch.coords[stretch.atoms[stretch.own.trace]]
        anchors = anchors[~np.isnan(anchors[:, 0])]
        path = np.linalg.norm(stretch.coords[:, None] - anchors, axis=2).sum(axis=1)
        longest = _RISE[stretch.polymer] * (stretch.length + 1) + len(anchors) * _RESIDUE_REACH
        self.in_reach: BoolArray = is_obstacle & (path < longest)
        self._everything = Surroundings(stretch, self.in_reach)

    def screen(self, drawn: FloatArray, rng: np.random.Generator) -> Conformations:
        """Close (m, n, 7) conformations roughly, and judge them as they are. Best first."""
        stretch = self._stretch

        def screen_block(block: FloatArray, rng: np.random.Generator) -> Conformations:
            starts = zip(*stretch.build(block), block, strict=True)
            closed = [self._closure.close(*start, tightly=False) for start in starts]
            coords, angles, openings = map(np.array, zip(*closed, strict=True))
            terms = np.array([self._everything.screen(*one[:2], rng) for one in closed])
            energy = terms @ SCREENING_WEIGHTS + _OPENING_COST * openings**2
            return Conformations(angles, coords, stretch.log_densities(angles), terms, energy)

        return Conformations.gathered(self._in_blocks(screen_block, drawn, _SCREENING_BLOCK, rng))

    def relax(self, screened: Conformations, rng: np.random.Generator) -> Conformations:
        """Relax conformations with all their atoms, and return the sound ones, best first."""
        stretch = self._stretch
        # Relaxation sees only the atoms near these conformations, so its results are checked.
        points = np.unique(np.rint(screened.coords.reshape(-1, 3)), axis=0)
        near = Surroundings(stretch, self.in_reach & is_within(stretch.coords, points, _ATOM_REACH))

        def relax_block(block: FloatArray, rng: np.random.Generator) -> list:
            outcomes: list[tuple[FloatArray, FloatArray, FloatArray] | str] = []
            for start in zip(*stretch.build(block), block, strict=True):
                coords, closed, opening = self._closure.close(*start, tightly=True)
                if opening > _WIDEST_OPENING:
                    outcomes.append("it did not close")
                elif isinstance(
                    relaxed := near.refine(coords, closed, rng, holds_draws=self._holds_draws), str
                ):
                    outcomes.append(relaxed)
                elif self._everything.has_clash(relaxed[0]):
                    outcomes.append("clashes remained")
                else:
                    outcomes.append((*relaxed, self._everything.terms(relaxed[0])))
            return outcomes

        blocks = self._in_blocks(relax_block, screened.angles, _RELAXING_BLOCK, rng)
        outcomes = [outcome for block in blocks for outcome in block]
        self.failures.update(outcome for outcome in outcomes if isinstance(outcome, str))
        if not (made := [outcome for outcome in outcomes if not isinstance(outcome, str)]):
            return screened.take(slice(0))._replace(terms=np.empty((0, len(RANKING_WEIGHTS))))
        coords, angles, terms = map(np.array, zip(*made, strict=True))
        log_density, energy = stretch.log_densities(angles), terms @ RANKING_WEIGHTS
        return Conformations.gathered([Conformations(angles, coords, log_density, terms, energy)])

    def _in_blocks(
        self,
        task: Callable[[FloatArray, np.random.Generator], Result],
        items: FloatArray,
        size: int,
        rng: np.random.Generator,
    ) -> list[Result]:
        blocks = np.split(items, range(size, len(items), size))
        work = zip(blocks, rng.spawn(len(blocks)), strict=True)
        return list(map_on_threads(lambda arguments: task(*arguments), work, self._n_jobs))
