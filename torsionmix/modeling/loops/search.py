"""Search for conformations of a stretch, from many cheap draws down to a few relaxed ones.

1. Halves of thousands of draws are joined where they meet, and the best joins are closed.
2. Those are screened by the model's density and the fitted energy, with side chains packed.
3. The best that differ from each other are relaxed with all their atoms, and ranked.
4. The best loops so far become parents. Parts of them are drawn anew, and all is repeated.
"""

from collections import Counter

import numpy as np

from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.evaluation import Conformations, Evaluator
from torsionmix.modeling.loops.joining import Joiner, distinct

#: By judgement. A longer loop or tail is a domain, which takes minutes and is not folded.
LONGEST_STRETCH = 300
#: By judgement. The search holds several times as many loops, and compares them in pairs.
MOST_CONFORMATIONS = 2000

# The other settings were chosen by trial on training files. The numbers of conformations hold for
# loops of this many residues or more, and fall in proportion for shorter ones.
_LONG = 12
# The conformations that are drawn at first; and in each generation redrawn, screened and relaxed.
_DRAWN, _REDRAWN, _SCREENED, _RELAXED = 7000, 3000, 240, 40
# Fewer are drawn where they would have more than this many residues in all.
_DRAWN_RESIDUES = 150_000
# Those that are screened are chosen among this many times as many joins.
_JOINS_PER_SCREENED = 25
# A loop has a generation for every so many of its free torsions, up to the second number.
_TORSIONS_PER_GENERATION, _GENERATIONS = 4, 6
# The parents among the relaxed loops, and among the screened; and the most rows drawn anew.
_PARENTS, _LONGEST_REDRAW = (20, 25), 5
# The RMSD, in Å, by which screened loops, parents, relaxed loops and decoys each differ.
# These hold for `_LONG` residues, and grow as the square root of the length.
_SCREENED_APART, _PARENTS_APART, _RELAXED_APART, _DECOYS_APART = 0.9, 1.6, 0.8, 3.0
# The search ends after this many failures for each conformation that it wants, and some more.
_FAILURES_PER_RESULT, _SPARE_FAILURES = 3, 60
# At least this many tails are relaxed, to choose among.
_LEAST_TAILS = 4


class StretchSearch:
    """The search for one stretch, which avoids the known atoms that ``is_obstacle`` marks.

    Its results do not depend on ``n_jobs``.

    Attributes
    ----------
    screened, relaxed : Conformations
        All that the last search found, best first.
    """

    screened: Conformations
    relaxed: Conformations

    def __init__(self, stretch: Stretch, is_obstacle: BoolArray, n_jobs: int | None) -> None:
        self._stretch, self._evaluator = stretch, Evaluator(stretch, is_obstacle, n_jobs)
        self._scale = np.sqrt(stretch.length / _LONG)
        # The anchors are nearer to any loop than an obstacle may be.
        is_anchor = np.isin(np.arange(len(is_obstacle)), stretch.atoms)
        self._joiner = Joiner(stretch, stretch.coords[self._evaluator.in_reach & ~is_anchor])

    @property
    def failures(self) -> Counter[str]:
        """Why conformations were rejected."""
        return self._evaluator.failures

    def best(self, n: int, rng: np.random.Generator, label: str) -> Conformations:
        """Find up to n good conformations, best first. Progress is reported under the label."""
        stretch = self._stretch
        n_torsions = (stretch.turning & ~stretch.own.is_rotamer & ~stretch.own.is_peptide).sum()
        n_generations = int(np.clip(n_torsions // _TORSIONS_PER_GENERATION, 1, _GENERATIONS))
        if not stretch.is_loop:
            n_generations = 1
        n_relaxed = self._share(_RELAXED) if stretch.is_loop else _LEAST_TAILS
        with track(label, n_generations + 1, "steps") as advance:
            pool = self._begin(n, _SCREENED_APART, rng)
            for generation in range(n_generations):
                if generation:
                    self._breed(pool, rng)
                self._relax_more(n_relaxed, _RELAXED_APART, rng)
                advance(1)
                if not len(self.relaxed.angles) and self.failures.total() > 2 * _SPARE_FAILURES:
                    break
            self._relax_until(n, _RELAXED_APART, rng)
            advance(1)
        chosen = _distinct_first(self._traces(self.relaxed), n, _RELAXED_APART * self._scale / 2)
        return self.relaxed.take(np.sort(chosen))

    def varied(self, n: int, rng: np.random.Generator) -> Conformations:
        """Find up to n sound conformations that differ widely."""
        self._begin(n, _DECOYS_APART, rng)
        # Loops that start apart may relax to one place, so there are some to spare.
        self._relax_until(min(3 * n, n + _RELAXED), _DECOYS_APART, rng)
        traces = self._traces(self.relaxed)
        return self.relaxed.take(_distinct_first(traces, n, _DECOYS_APART * self._scale))

    def _begin(self, n: int, apart: float, rng: np.random.Generator) -> FloatArray:
        """Screen the first joins, enough for n conformations, and return the draws."""
        stretch, n_screened = self._stretch, self._share(_SCREENED)
        n_drawn = min(self._share(_DRAWN), _DRAWN_RESIDUES // len(stretch.rows))
        if not stretch.is_loop:
            n_screened, n_drawn = _SPARE_FAILURES, n_drawn // 4
        n_screened = max(n_screened, 2 * n)
        pool = stretch.draw(max(n_drawn, 4 * n_screened), rng)
        joins = self._joiner.join(pool, _JOINS_PER_SCREENED * n_screened, rng)
        chosen = _distinct_first(joins.traces, n_screened, apart * self._scale)
        self.screened = self._waiting = self._evaluator.screen(joins.angles[chosen], rng)
        self._tried: FloatArray = self._traces(self.screened)[:0]
        self._relaxed_parts: list[Conformations] = []
        return pool

    def _breed(self, pool: FloatArray, rng: np.random.Generator) -> None:
        """Screen new joins of the best loops, with parts of them drawn anew."""
        apart, n_screened = _PARENTS_APART * self._scale, self._share(_SCREENED)
        parents = [
            found.angles[distinct(self._traces(found), most, apart)]
            for found, most in zip((self.relaxed, self.screened), _PARENTS, strict=True)
        ]
        n_children = min(self._share(_REDRAWN), len(pool))
        children, changed = _redraw_parts(np.concatenate(parents), pool, n_children, rng)
        joins = self._joiner.join(children, _JOINS_PER_SCREENED * n_screened, rng, changed)
        taken = self._traces(self.screened)
        chosen = _distinct_first(joins.traces, n_screened, _SCREENED_APART * self._scale, taken)
        if len(chosen):
            more = self._evaluator.screen(joins.angles[chosen], rng)
            self.screened = Conformations.gathered([self.screened, more])
            self._waiting = Conformations.gathered([self._waiting, more])

    def _relax_more(self, most: int, apart: float, rng: np.random.Generator) -> None:
        """Relax the best screened conformations that are unlike those tried before."""
        traces = self._traces(self._waiting)
        if not len(chosen := _distinct_first(traces, most, apart * self._scale, self._tried)):
            return
        self._relaxed_parts.append(self._evaluator.relax(self._waiting.take(chosen), rng))
        self.relaxed = Conformations.gathered(self._relaxed_parts)
        self._tried = np.concatenate([self._tried, traces[chosen]])
        self._waiting = self._waiting.take(np.delete(np.arange(len(traces)), chosen))

    def _relax_until(self, n: int, apart: float, rng: np.random.Generator) -> None:
        while len(self._waiting.angles):
            n_made = sum(len(part.angles) for part in self._relaxed_parts)
            n_failed = self.failures.total()
            if n_made >= n or n_failed > _FAILURES_PER_RESULT * n_made + _SPARE_FAILURES:
                break
            self._relax_more(min(n - n_made + n_failed // 8, _SCREENED), apart, rng)

    def _share(self, number: int) -> int:
        return max(1, number * min(self._stretch.length + 2, _LONG + 2) // (_LONG + 2))

    def _traces(self, conformations: Conformations) -> FloatArray:
        return conformations.coords[:, self._joiner.centres]


def _distinct_first(
    traces: FloatArray, most: int, rmsd: float, taken: FloatArray | None = None
) -> IntArray:
    """As `distinct`; if those are too few, also by smaller RMSDs, and then any."""
    picked, taken = np.empty(0, dtype=np.int64), traces[:0] if taken is None else taken
    for apart in (rmsd, rmsd / 2, rmsd / 3):
        if len(picked) < most:
            others = np.concatenate([taken, traces[picked]])
            picked = np.append(picked, distinct(traces, most - len(picked), apart, others))
    return np.append(picked, np.setdiff1d(np.arange(len(traces)), picked))[:most]


def _redraw_parts(
    parents: FloatArray, pool: FloatArray, n: int, rng: np.random.Generator
) -> tuple[FloatArray, IntArray]:
    """The parents and n copies with a run of rows from the pool; and each run's ends."""
    n_rows = parents.shape[1]
    lengths = rng.integers(1, _LONGEST_REDRAW + 1, n)
    first = rng.integers(1 - lengths, n_rows)
    last, rows = first + lengths - 1, np.arange(n_rows)
    is_new = (rows >= first[:, None]) & (rows <= last[:, None])
    # The better parents have more children.
    copies = parents[(len(parents) * rng.random(n) ** 2).astype(int)]
    children = np.where(is_new[..., None], pool[rng.integers(len(pool), size=n)], copies)
    changed = np.vstack([np.tile([0, n_rows], (len(parents), 1)), np.column_stack([first, last])])
    return np.concatenate([parents, children]), changed
