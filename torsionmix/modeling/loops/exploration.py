"""Explore the conformations of a protein's loop: first its main chain, and then with all atoms.

1. Draws are annealed under the main chain's energy, in rounds. Each round goes on with fewer of
   them, the best that differ from each other, for longer and at lower temperatures.
2. The best are screened, and then briefly relaxed with their side chains and their neighbours'.
3. The best of those become parents. Their children are annealed a little and relaxed in turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torsionmix._threads import map_on_threads
from torsionmix._types import FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.annealing import Annealed, Annealer
from torsionmix.modeling.loops.evaluation import Conformations, Evaluator
from torsionmix.modeling.loops.joining import distinct_first

# The conformations that are annealed in one task of a thread.
_BLOCK = 6


class Round(NamedTuple):
    """One round of annealing."""

    n_conformations: int
    n_moves: int
    first_temperature: float
    last_temperature: float

    @property
    def temperatures(self) -> FloatArray:
        return np.geomspace(self.first_temperature, self.last_temperature, self.n_moves)


@dataclass(frozen=True)
class ExplorationSettings:
    """The work for a loop of 12 residues. The defaults were chosen by trial on training files."""

    n_drawn: int = 4000  #: the draws that give the fragments
    rounds: tuple[Round, ...] = (
        Round(240, 300, 10.0, 2.5),
        Round(100, 600, 7.0, 1.5),
        Round(60, 700, 4.0, 0.6),
    )
    #: A short loop anneals to few places, so each model adds these, which are hardly annealed.
    spare: Round = Round(4, 15, 10.0, 10.0)  # noqa: RUF009
    annealed_apart: float = 1.3  #: the RMSD in Å by which those that go on differ
    n_screened: int = 200
    screened_apart: float = 0.8  #: the RMSD in Å by which they differ
    n_relaxed: int = 80  #: of the screened loops
    n_parents: tuple[int, ...] = (16, 8, 4)  #: in each generation
    parents_apart: float = 1.2  #: the RMSD in Å by which they differ
    #: How the children of a generation are made: some far from their parents, and some near.
    children: tuple[Round, ...] = (Round(24, 200, 6.0, 1.0), Round(24, 40, 2.0, 0.8))


class Exploration:
    """The exploration of one loop, with this ``share`` of the work that the settings give.

    RMSDs in the settings are multiplied by ``scale``.

    Attributes
    ----------
    screened, relaxed : Conformations
        All that were found so far, best first. The relaxed ones have not been checked.
    """

    screened: Conformations
    relaxed: Conformations

    def __init__(
        self,
        stretch: Stretch,
        evaluator: Evaluator,
        settings: ExplorationSettings,
        share: float,
        scale: float,
        n_jobs: int | None,
    ) -> None:
        self._stretch, self._evaluator, self._settings = stretch, evaluator, settings
        self._share, self._scale, self._n_jobs = share, scale, n_jobs
        self._centres = stretch.own.trace[stretch.is_unknown[stretch.own.trace]]

    @property
    def candidates(self) -> Conformations:
        """The relaxed loops and then the other screened ones, without their unlike terms."""
        others = self.screened.take(slice(self._count(self._settings.n_relaxed), None))
        parts = [one._replace(terms=one.terms[:, :0]) for one in (self.relaxed, others)]
        return Conformations._make(map(np.concatenate, zip(*parts, strict=True)))

    def steps(self, n: int, rng: np.random.Generator) -> Iterator[None]:
        """Do the work for n conformations, and pause after the start and after each generation."""
        settings, evaluator = self._settings, self._evaluator
        assert evaluator.main_chain is not None
        pool = self._stretch.draw(max(int(settings.n_drawn * np.sqrt(self._share)), 4 * n), rng)
        self._annealer = Annealer(self._stretch, evaluator.main_chain, pool)
        self._fragments = self._annealer.fragments()

        first, *later = settings.rounds
        found = self._anneal(pool[: max(self._count(first.n_conformations), 2 * n)], first, rng)
        for one in later:
            starts = self._best(found, self._count(one.n_conformations), settings.annealed_apart)
            found = Annealed.gathered([found, self._anneal(starts, one, rng)])
        n_screened = max(self._count(settings.n_screened), 2)
        if n > 1:
            spare = pool[-settings.spare.n_conformations * n :]
            found = Annealed.gathered([found, self._anneal(spare, settings.spare, rng)])
            n_screened = max(n_screened, 2 * n, min(2 * len(spare), settings.n_screened))
        self.screened = evaluator.screen(
            self._best(found, n_screened, settings.screened_apart), rng
        )
        n_relaxed = self._count(settings.n_relaxed)
        self.relaxed = evaluator.relax(self.screened.take(slice(n_relaxed)), rng, briefly=True)
        yield
        for n_parents in settings.n_parents if len(self.relaxed.angles) else ():
            children = evaluator.relax(self._children(n_parents, rng), rng, briefly=True)
            self.relaxed = Conformations.gathered([self.relaxed, children])
            yield

    def _children(self, n_parents: int, rng: np.random.Generator) -> Conformations:
        settings, traces = self._settings, self.relaxed.coords[:, self._centres]
        apart = settings.parents_apart * self._scale
        parents = distinct_first(traces, self._count(n_parents), apart)
        broods = []
        for one in settings.children:
            own = self.relaxed.take(np.resize(parents, self._count(one.n_conformations)))
            angles = self._anneal(own.angles, one, rng).angles
            broods.append(self._evaluator.screen(angles, rng, own.neighbors))
        return Conformations.gathered(broods)

    def _anneal(self, angles: FloatArray, one: Round, rng: np.random.Generator) -> Annealed:
        """Anneal conformations, and return them in the same order."""

        def anneal(task: tuple[FloatArray, np.random.Generator]) -> Annealed:
            return self._annealer.anneal(task[0], one.temperatures, self._fragments, task[1])

        blocks = np.split(angles, range(_BLOCK, len(angles), _BLOCK))
        tasks = zip(blocks, rng.spawn(len(blocks)), strict=True)
        return Annealed.gathered(map_on_threads(anneal, tasks, self._n_jobs))

    def _best(self, found: Annealed, most: int, apart: float) -> FloatArray:
        """The angles of the best main chains that differ from each other."""
        order = np.argsort(found.costs, kind="stable")
        chosen = distinct_first(found.traces[order], most, apart * self._scale)
        return found.angles[order[chosen]]

    def _count(self, number: int) -> int:
        return int(np.ceil(number * self._share))
