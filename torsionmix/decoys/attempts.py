"""Try for decoys until there are enough, and make the table of their scores."""

from collections import Counter
from collections.abc import Callable, Generator
from contextlib import closing
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._threads import count_threads, map_on_threads, one_blas_thread, thread_pool
from torsionmix._types import FloatArray, IntArray
from torsionmix._wording import counted, span
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.energy.points import Points
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.measures import fitted_rmsd, radius_of_gyration
from torsionmix.structure.preparation.topology import MoleculeTopology

#: The coordinates of a decoy, or why the attempt failed.
Outcome: TypeAlias = FloatArray | str

# These limits are by judgement. A request gets this many failed attempts for each decoy.
_ATTEMPTS_PER_DECOY = 10
# Drawing for many decoys at once is quicker, but there must be blocks for several threads.
_LEAST_BLOCKS = 8
# The search ends after a run of failures of about this many atoms' worth.
_PATIENCE_IN_ATOMS = 40_000
# The fewest and the most failures in that run.
_PATIENCE = (10, 60)
# Decoys are scored in blocks of about this many atoms, which bounds the memory.
_ATOMS_PER_BLOCK = 50_000
#: What an ensemble of decoys tells of its atoms.
ATOM_COLUMNS = ["chain", "resseq", "icode", "resname", "name", "element", "hetero", "occupancy"]


class DecoyRequest(NamedTuple):
    """How to make the decoys of one request."""

    #: Makes one attempt at each of the numbered decoys.
    attempt: Callable[[IntArray, np.random.Generator], list[Outcome]]
    atoms_per_block: int  #: how many atoms' worth of decoys to attempt in one call
    n_atoms: int
    subject: str  #: the sequence or structure, for messages
    remedy: str  #: what to change if the request cannot be met
    targets: FloatArray | None = None  #: the RMSD meant for each decoy


def make_decoys(
    request: DecoyRequest, n_decoys: int, rng: np.random.Generator, n_jobs: int | None
) -> FloatArray:
    """Return the (n_made, n_atoms, 3) coordinates; warn of a shortfall, and raise if none is made.

    Every block has a generator of its own, and outcomes are counted in the order of the blocks, so
    neither the decoys nor the point of giving up depends on the number of threads.
    """
    made: dict[int, FloatArray] = {}
    failures: Counter[str] = Counter()
    patience = int(np.clip(_PATIENCE_IN_ATOMS // request.n_atoms, *_PATIENCE))
    budget, in_a_row = _ATTEMPTS_PER_DECOY * n_decoys + patience, 0
    outcomes = _attempts(request, n_decoys, rng, count_threads(n_jobs))
    with track("Making decoys", n_decoys, "decoys") as advance, closing(outcomes):
        for number, outcome in outcomes:
            if isinstance(outcome, str):
                failures[outcome] += 1
                in_a_row += 1
            else:
                made[number], in_a_row = outcome, 0
                advance(1)
            if in_a_row >= patience or failures.total() >= budget:
                break
    if len(made) < n_decoys:
        _report_shortfall(request, list(made), n_decoys, failures)
    return np.stack([made[number] for number in sorted(made)])


def _attempts(
    request: DecoyRequest, n_decoys: int, rng: np.random.Generator, n_threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Attempt every decoy, then again those that failed, and so on."""
    # In random order, a run of failures speaks for all that remain.
    pending = rng.permutation(n_decoys)
    most = request.atoms_per_block // request.n_atoms
    with one_blas_thread(), thread_pool(n_threads) as pool:
        while len(pending):
            size = max(1, min(most, len(pending) // _LEAST_BLOCKS))
            blocks = np.split(pending, range(size, len(pending), size))
            results = pool.map(request.attempt, blocks, rng.spawn(len(blocks)))
            failed = []
            for number, outcome in zip(pending, chain.from_iterable(results), strict=True):
                yield int(number), outcome
                if isinstance(outcome, str):
                    failed.append(number)
            pending = np.array(failed, dtype=int)


def _report_shortfall(
    request: DecoyRequest, made: list[int], n_decoys: int, failures: Counter[str]
) -> None:
    reasons = ", ".join(f"{reason} ({count})" for reason, count in failures.most_common())
    count = f"made {len(made)} of {counted(n_decoys, 'decoy')}"
    if made and request.targets is not None:
        missing = np.delete(request.targets, made)
        count += f" (the rest were meant for {span(missing.min(), missing.max())} Å)"
    message = (
        f"{request.subject}: {count}; {failures.total()} attempts failed because {reasons}; "
        f"{request.remedy}"
    )
    if not made:
        raise InputError(message)
    warn(message)


def as_ensemble(
    topology: MoleculeTopology,
    model: MoleculeModel,
    coords: FloatArray,
    native: FloatArray | None,
    n_jobs: int | None,
) -> Ensemble:
    """Score (m, n_atoms, 3) decoys. Without the ``native`` coordinates, the RMSD is NaN."""

    points = Points(topology)

    def score(block: FloatArray) -> pd.DataFrame:
        trace = block[:, topology.trace]
        clashes = (topology.spheres.find_clashes(decoy) for decoy in block)
        columns = {
            "log_density": model.log_density(topology.measure(block)),
            "rmsd": np.nan if native is None else fitted_rmsd(trace, native[topology.trace]),
            "radius_of_gyration": radius_of_gyration(trace),
            "clashes": [(topology.row[pairs] >= 0).all(axis=1).sum() for pairs in clashes],
            "clashscore": [points.clashscore(decoy) for decoy in block],
        }
        return pd.DataFrame(columns)

    size = max(1, _ATOMS_PER_BLOCK // coords.shape[1])
    parts = []
    with track("Scoring", len(coords), "decoys") as advance:
        for part in map_on_threads(score, np.split(coords, range(size, len(coords), size)), n_jobs):
            parts.append(part)
            advance(len(part))
    scores = pd.concat(parts, ignore_index=True)
    scores.insert(0, "decoy", np.arange(1, len(coords) + 1))
    return Ensemble(coords, topology.atoms.filter(ATOM_COLUMNS), scores)
