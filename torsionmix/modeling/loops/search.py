"""Search for conformations of a stretch, from many cheap draws down to a few relaxed ones.

A protein's loop is explored as `exploration` says, under an energy that was learned for such loops.
For nucleotides, tails, the shortest loops and decoys, which must differ more than be right:

1. Halves of thousands of draws are joined where they meet, and the best joins are closed.
2. Those are screened by the model's density and the fitted energy, with side chains packed.
3. The best that differ from each other are relaxed with all their atoms.
4. The best loops so far become parents. Parts of them are drawn anew, and all is repeated.

Either way, what is returned has been relaxed in full, checked, and ranked.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.evaluation import Conformations, Evaluator
from torsionmix.modeling.loops.exploration import Exploration, ExplorationSettings
from torsionmix.modeling.loops.joining import Joiner, JoinSettings, distinct, distinct_first
from torsionmix.modeling.loops.ranking import confidences
from torsionmix.modeling.loops.soundness import GeometryCheck
from torsionmix.modeling.loops.stretches import BuiltStretch

#: By judgement. A longer loop or tail is a domain, which takes minutes and is not folded.
LONGEST_STRETCH = 300
#: By judgement. The search holds several times as many loops, and compares them in pairs.
MOST_CONFORMATIONS = 2000
# The failures that come of a lack of room, rather than of the anchors' places.
_CROWDING = ("clashes remained", "atoms overlapped")


@dataclass(frozen=True)
class SearchSettings:
    """The size of the search. The defaults were chosen by trial on training files."""

    #: The sizes below hold for a loop of this many residues. The numbers of conformations fall in
    #: proportion for shorter loops, and the RMSDs grow as the square root of the length.
    reference_length: int = 12
    most_share: float = 1.0  #: of those numbers of conformations that any stretch gets
    n_drawn: int = 7000  #: conformations that are drawn at first
    most_drawn_residues: int = 150_000  #: fewer are drawn if they have more residues in all
    draws_per_screened: int = 4  #: but at least this many for each one that is screened
    n_redrawn: int = 3000  #: conformations of which a part is drawn anew, in each generation
    n_screened: int = 240  #: conformations that are screened, in each generation
    joins_per_screened: int = 25  #: the joins among which each of those is chosen
    n_relaxed: int = 40  #: conformations that are relaxed, in each generation
    torsions_per_generation: int = 4  #: a loop has a generation for so many free torsions
    most_generations: int = 6  #: but no more than this
    n_relaxed_parents: int = 20  #: the parents that are taken from the relaxed loops
    n_screened_parents: int = 25  #: and those from the screened loops
    longest_redraw: int = 5  #: the most residues in which a child differs from its parent
    screened_apart: float = 0.9  #: the RMSD in Å by which screened loops differ
    parents_apart: float = 1.6  #: the RMSD in Å by which parents differ
    relaxed_apart: float = 0.8  #: the RMSD in Å by which relaxed loops differ
    decoys_apart: float = 3.0  #: the RMSD in Å by which decoys differ
    tail_share: float = 0.25  #: of a loop's draws that a tail gets, as it need not close
    n_screened_tails: int = 60  #: conformations of a tail that are screened
    n_relaxed_tails: int = 4  #: and the fewest that are relaxed
    failures_per_result: int = 3  #: the search ends after so many failures for each success
    spare_failures: int = 60  #: and so many more
    hopeless_failures: int = 120  #: with more failures and no success, the search ends
    #: Whether another attempt can follow. A search without a success then ends once it has its
    #: share of the hopeless failures, or if its loops do not close.
    gives_up_early: bool = False
    least_crowded_share: float = 0.2  #: they do not close if less of the failures lacked room
    failures_per_extra: int = 8  #: each round relaxes one more for so many failures before it
    most_disulfide_cost: float = 6.0  #: a loop that suits its disulfides worse is not relaxed
    joining: JoinSettings = JoinSettings()  # noqa: RUF009
    exploration: ExplorationSettings = ExplorationSettings()  # noqa: RUF009
    shortest_explored: int = 4  #: the residues from which a protein's loop is explored
    n_finished: int = 8  #: of the explored loops, at least so many are relaxed in full
    #: Whether springs hold loops near their draws as they relax, which keeps them varied.
    holds_draws: bool = False


DEFAULT_SEARCH = SearchSettings()


class StretchSearch:
    """The search for one stretch, which avoids the known atoms that ``is_obstacle`` marks.

    Its results do not depend on ``n_jobs``.

    Attributes
    ----------
    screened, relaxed : Conformations
        All that the search found, best first.
    """

    screened: Conformations
    relaxed: Conformations

    def __init__(
        self,
        stretch: Stretch,
        is_obstacle: BoolArray,
        n_jobs: int | None,
        settings: SearchSettings = DEFAULT_SEARCH,
    ) -> None:
        self._settings = settings
        self._stretch = stretch
        self._evaluator = Evaluator(stretch, is_obstacle, n_jobs, holds_draws=settings.holds_draws)
        self._scale = np.sqrt(stretch.length / settings.reference_length)
        self._n_jobs = n_jobs
        self._relaxed_parts: list[Conformations] = []
        self._explored: Conformations | None = None
        self._centres = stretch.own.trace[stretch.is_unknown[stretch.own.trace]]
        self._tried: FloatArray = np.empty((0, len(self._centres), 3))
        self._check = GeometryCheck(stretch, self._evaluator.in_reach)

    @property
    def failures(self) -> Counter[str]:
        """Why conformations were rejected."""
        return self._evaluator.failures

    @property
    def rivals(self) -> Conformations:
        """All that were ranked, best first. Those of an explored loop were relaxed only briefly."""
        if self._explored is None or not len(self._explored.angles):
            return self.relaxed
        return self._explored

    @property
    def n_crowded(self) -> int:
        """How many conformations were rejected for lack of room."""
        return sum(self.failures[reason] for reason in _CROWDING)

    def best(self, n: int, rng: np.random.Generator, label: str) -> BuiltStretch:
        """Find up to n good conformations, best first. Progress is reported under the label."""
        stretch, settings = self._stretch, self._settings
        if self._evaluator.main_chain is not None and stretch.length >= settings.shortest_explored:
            n_generations = min(len(settings.exploration.n_parents) + 1, settings.most_generations)
            generations = self._explore(n, n_generations, rng)
        else:
            is_free = stretch.turning & ~stretch.own.is_rotamer & ~stretch.own.is_peptide
            n_generations = int(is_free.sum()) // settings.torsions_per_generation
            n_generations = min(max(n_generations, 1), settings.most_generations)
            n_generations = n_generations if stretch.is_loop else 1
            generations = self._join(n, n_generations, rng)
        with track(label, n_generations + 1, "steps") as advance:
            for _ in generations:
                advance(1)
                if self._is_hopeless():
                    return self._built(self.relaxed)
            self._relax_until(n, settings.relaxed_apart, rng)
            # Loops that have relaxed to one place count as one, so some more are tried.
            apart = settings.relaxed_apart * self._scale / 2
            n_alike = n - len(distinct(self._traces(self.relaxed), n, apart))
            n_more = min(2 * n_alike, settings.n_relaxed)
            self._relax_until(len(self.relaxed.angles) + n_more, settings.relaxed_apart, rng)
            advance(1)
        chosen = distinct_first(self._traces(self.relaxed), n, apart)
        return self._built(self.relaxed.take(np.sort(chosen)))

    def varied(self, n: int, rng: np.random.Generator) -> BuiltStretch:
        """Find up to n sound conformations that differ widely."""
        settings = self._settings
        self._begin(n, settings.decoys_apart, rng)
        # Loops that start apart may relax to one place, so there are some to spare.
        self._relax_until(min(3 * n, n + settings.n_relaxed), settings.decoys_apart, rng)
        chosen = distinct_first(self._traces(self.relaxed), n, settings.decoys_apart * self._scale)
        return self._built(self.relaxed.take(chosen))

    def _explore(self, n: int, n_generations: int, rng: np.random.Generator) -> Iterator[None]:
        """Explore a protein's loop, relax the best in full, and pause after each generation."""
        stretch, settings = self._stretch, self._settings
        # A shorter loop needs less work, and a longer one gets no more time.
        ratio = stretch.length / settings.reference_length
        share = settings.most_share * min(ratio**2, 1 / ratio)
        exploration = Exploration(
            stretch, self._evaluator, settings.exploration, share, self._scale, self._n_jobs
        )
        n_finished = max(2, int(share * settings.n_finished))
        steps = islice(exploration.steps(n, rng), n_generations)
        next(steps)
        self._take_up(exploration)
        # If no loop is sound, there is no use in going on.
        self._relax_more(n_finished if n_generations == 1 else 1, settings.relaxed_apart, rng)
        self._relax_until(1, settings.relaxed_apart, rng)
        if not self._has_success or n_generations == 1:
            return
        yield
        yield from steps
        self._take_up(exploration)
        self._relax_more(n_finished, settings.relaxed_apart / 2, rng)

    def _take_up(self, exploration: Exploration) -> None:
        """Let all that was explored wait to be relaxed in full, but for what has been."""
        self._explored, self.screened = exploration.relaxed, exploration.screened
        candidates = exploration.candidates
        is_tried = (self._traces(candidates)[:, None] == self._tried).all(axis=(2, 3)).any(axis=1)
        # A better child of such a loop may be relaxed too, however near it lies.
        self._waiting, self._tried = candidates.take(~is_tried), self._tried[:0]

    def _join(self, n: int, n_generations: int, rng: np.random.Generator) -> Iterator[None]:
        """Screen and relax joins, and pause after each generation."""
        settings = self._settings
        n_relaxed = settings.n_relaxed_tails
        if self._stretch.is_loop:
            n_relaxed = self._for_length(settings.n_relaxed)
        pool = self._begin(n, settings.screened_apart, rng)
        for generation in range(n_generations):
            if generation:
                self._breed(pool, rng)
            self._relax_more(n_relaxed, settings.relaxed_apart, rng)
            yield

    def _built(self, chosen: Conformations) -> BuiltStretch:
        stretch, neighbors = self._stretch, self._evaluator.neighbors
        rows = stretch.topology.row[neighbors]
        has_moved = (chosen.neighbors != stretch.predicted[neighbors]).any(axis=(0, 2))
        has_moved = np.isin(rows, rows[has_moved])
        return BuiltStretch(
            stretch.atoms[stretch.is_unknown],
            chosen.coords[:, stretch.is_unknown],
            chosen.log_density,
            chosen.energy,
            confidences(stretch, chosen.coords, self.rivals.coords, self.rivals.scores),
            neighbors[has_moved],
            chosen.neighbors[:, has_moved],
        )

    @cached_property
    def _joiner(self) -> Joiner:
        stretch = self._stretch
        # The anchors are nearer to any loop than an obstacle may be.
        is_anchor = np.isin(np.arange(len(stretch.coords)), stretch.atoms)
        obstacles = stretch.coords[self._evaluator.in_reach & ~is_anchor]
        return Joiner(stretch, obstacles, self._settings.joining)

    @property
    def _has_success(self) -> bool:
        return any(len(part.angles) for part in self._relaxed_parts)

    def _begin(self, n: int, apart: float, rng: np.random.Generator) -> FloatArray:
        """Screen the first joins, enough for n conformations, and return the draws."""
        stretch, settings = self._stretch, self._settings
        n_screened = self._for_length(settings.n_screened)
        n_drawn = self._for_length(settings.n_drawn)
        n_drawn = min(n_drawn, settings.most_drawn_residues // len(stretch.rows))
        if not stretch.is_loop:
            n_screened = int(settings.most_share * settings.n_screened_tails)
            n_drawn = int(settings.tail_share * n_drawn)
        n_screened = max(n_screened, 2 * n)
        pool = stretch.draw(max(n_drawn, settings.draws_per_screened * n_screened), rng)
        joins = self._joiner.join(pool, settings.joins_per_screened * n_screened, rng)
        chosen = distinct_first(joins.traces, n_screened, apart * self._scale)
        self.screened = self._waiting = self._screen(joins.angles[chosen], rng)
        return pool

    def _breed(self, pool: FloatArray, rng: np.random.Generator) -> None:
        """Screen new joins of the best loops, with parts of them drawn anew."""
        settings = self._settings
        apart = settings.parents_apart * self._scale
        relaxed = distinct(self._traces(self.relaxed), settings.n_relaxed_parents, apart)
        screened = distinct(self._traces(self.screened), settings.n_screened_parents, apart)
        parents = np.concatenate([self.relaxed.angles[relaxed], self.screened.angles[screened]])
        n_children = min(self._for_length(settings.n_redrawn), len(pool))
        children, changed = _redraw_parts(parents, pool, n_children, settings.longest_redraw, rng)
        n_screened = self._for_length(settings.n_screened)
        joins = self._joiner.join(children, settings.joins_per_screened * n_screened, rng, changed)
        taken = self._traces(self.screened)
        chosen = distinct_first(
            joins.traces, n_screened, settings.screened_apart * self._scale, taken
        )
        if len(chosen):
            more = self._screen(joins.angles[chosen], rng)
            self.screened = Conformations.gathered([self.screened, more])
            self._waiting = Conformations.gathered([self._waiting, more])

    def _relax_more(self, most: int, apart: float, rng: np.random.Generator) -> None:
        """Relax the best screened conformations that are unlike those tried before."""
        traces = self._traces(self._waiting)
        if not len(chosen := distinct_first(traces, most, apart * self._scale, self._tried)):
            return
        self._relaxed_parts.append(self._relax(self._waiting.take(chosen), rng))
        self.relaxed = Conformations.gathered(self._relaxed_parts)
        self._tried = np.concatenate([self._tried, traces[chosen]])
        self._waiting = self._waiting.take(np.delete(np.arange(len(traces)), chosen))

    def _relax_until(self, n: int, apart: float, rng: np.random.Generator) -> None:
        settings = self._settings
        while len(self._waiting.angles):
            n_made = sum(len(part.angles) for part in self._relaxed_parts)
            n_failed = self.failures.total()
            most_failed = settings.failures_per_result * n_made + settings.spare_failures
            if n_made >= n or n_failed > most_failed or self._is_hopeless():
                break
            n_wanted = n - n_made + n_failed // settings.failures_per_extra
            if not n_made:
                # Each round has a cost of its own, so they double while all fail.
                n_wanted = max(n_wanted, min(n_failed, most_failed + 1 - n_failed))
            self._relax_more(min(n_wanted, settings.n_screened), apart, rng)

    def _is_hopeless(self) -> bool:
        settings, n_failed = self._settings, self.failures.total()
        if self._has_success:
            return False
        if not settings.gives_up_early:
            return n_failed > settings.hopeless_failures
        does_not_close = self.n_crowded < settings.least_crowded_share * n_failed
        return does_not_close or n_failed > self._for_length(settings.hopeless_failures)

    def _screen(self, angles: FloatArray, rng: np.random.Generator) -> Conformations:
        screened = self._evaluator.screen(angles, rng)
        if not len(self._stretch.disulfides):
            return screened
        energy = screened.energy + self._stretch.disulfide_costs(screened.coords).sum(axis=1)
        return Conformations.gathered([screened._replace(energy=energy)])

    def _relax(self, screened: Conformations, rng: np.random.Generator) -> Conformations:
        """Relax conformations, and return those that are sound."""
        if len(self._stretch.disulfides):
            costs = self._stretch.disulfide_costs(screened.coords).max(axis=1)
            # The best is always tried, so that there is a result of the right shape.
            is_near = costs <= max(self._settings.most_disulfide_cost, costs.min())
            self.failures["a disulfide did not close"] += int((~is_near).sum())
            screened = screened.take(is_near)
        relaxed = self._evaluator.relax(screened, rng)
        if not len(relaxed.coords):
            return relaxed
        reasons = self._check.failures(relaxed.coords, relaxed.angles)
        self.failures.update(filter(None, reasons))
        return relaxed.take(np.array(reasons) == "")

    def _for_length(self, number: int) -> int:
        """Scale a number of conformations to the stretch, counting its two anchors."""
        reference = self._settings.reference_length + 2
        scaled = number * min(self._stretch.length + 2, reference) // reference
        return max(1, min(scaled, int(self._settings.most_share * number)))

    def _traces(self, conformations: Conformations) -> FloatArray:
        return conformations.coords[:, self._centres]


def _redraw_parts(
    parents: FloatArray, pool: FloatArray, n: int, longest: int, rng: np.random.Generator
) -> tuple[FloatArray, IntArray]:
    """The parents and n copies with a run of rows from the pool; and each run's ends."""
    n_rows = parents.shape[1]
    lengths = rng.integers(1, longest + 1, n)
    first = rng.integers(1 - lengths, n_rows)
    last, rows = first + lengths - 1, np.arange(n_rows)
    is_new = (rows >= first[:, None]) & (rows <= last[:, None])
    # The better parents have more children.
    copies = parents[(len(parents) * rng.random(n) ** 2).astype(int)]
    children = np.where(is_new[..., None], pool[rng.integers(len(pool), size=n)], copies)
    changed = np.vstack([np.tile([0, n_rows], (len(parents), 1)), np.column_stack([first, last])])
    return np.concatenate([parents, children]), changed
