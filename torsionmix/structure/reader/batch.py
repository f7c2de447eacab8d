"""Read many structures: decide how, pass on their rows, and account for what was left out."""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._progress import track
from torsionmix.structure.files import format_suffix
from torsionmix.structure.reader import trajectories
from torsionmix.structure.reader.filters import Filters
from torsionmix.structure.reader.measuring import Outcome, measure_source
from torsionmix.structure.reader.scheduling import Executor, map_in_order
from torsionmix.structure.reader.sources import Source, find_sources
from torsionmix.structure.reader.topology import Columns

logger = logging.getLogger(__name__)

OnError: TypeAlias = str | Callable[[InputError], object]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_angles`, other than the files."""

    models: str | Collection[int]
    filters: Filters
    on_error: OnError
    n_jobs: int | None
    executor: Executor | None

    def __post_init__(self) -> None:
        if not callable(self.on_error) and self.on_error not in ("warn", "raise"):
            raise InputError(f"on_error is {self.on_error!r}; give 'warn', 'raise' or a function")


def read_batch(source: Any, trajectory: Any, request: Request) -> Iterator[Columns]:
    """Yield the rows of each structure or block of frames, with segments counted throughout."""
    tallies: Counter[str] = Counter()
    n_segments = 0
    unmatched = request.filters.names()
    for outcome in _outcomes(source, trajectory, request):
        tallies.update(outcome.tallies)
        for note in outcome.notes:
            warn(note)
        if outcome.columns and len(segment := outcome.columns["segment"]):
            yield outcome.columns | {"segment": segment + n_segments}
            n_segments += int(segment[-1]) + 1
            tallies["kept"] += len(segment)
            unmatched = [name for name in unmatched if not name.admits_any(outcome.columns)]
    _report(tallies, request)
    for name in unmatched:
        warn(f"no kept residue matches {name}; check that name")


def warn(message: str) -> None:
    """Tell the user of something left out or assumed."""
    warnings.warn(message, TorsionmixWarning, stacklevel=2)


def _outcomes(source: Any, trajectory: Any, request: Request) -> Iterable[Outcome]:
    if trajectories.is_universe(source):
        simulation = trajectories.from_universe(source)
        return trajectories.measure_frames(simulation, request.models, request.filters)
    sources = find_sources(source)
    paths = [item.origin for item in sources if isinstance(item.origin, Path)]
    parts = [path for path in paths if trajectories.is_trajectory(path)]
    topologies = [path for path in paths if not trajectories.is_trajectory(path)]
    if trajectory is not None:
        parts += [item.origin for item in find_sources(trajectory)]
    is_md_file = len(paths) == 1 and format_suffix(paths[0]) in trajectories.TOPOLOGY_SUFFIXES
    if not (parts or is_md_file):
        return _measure_sources(sources, request)
    if len(topologies) != 1 or len(paths) != len(sources):
        raise InputError(
            f"{parts[0]}: a trajectory needs exactly one topology file (such as .pdb, .gro, "
            f".psf or .prmtop), and {len(topologies)} were given; give one with it"
        )
    simulation = trajectories.open_simulation(topologies[0], parts)
    return trajectories.measure_frames(simulation, request.models, request.filters)


def _measure_sources(sources: list[Source], request: Request) -> Iterator[Outcome]:
    measure = partial(measure_source, models=request.models, filters=request.filters)
    n_failed = 0
    with track("Reading structures", len(sources), "file") as advance:
        for outcome in map_in_order(measure, sources, request.n_jobs, request.executor):
            advance(1)
            if outcome.error is None:
                yield outcome
                continue
            n_failed += 1
            if request.on_error == "raise" or len(sources) == 1:
                raise outcome.error
            if callable(request.on_error):
                request.on_error(outcome.error)
            else:
                warn(f"skipped {outcome.error}")
            if n_failed == len(sources):
                raise InputError(
                    f"none of the {n_failed} structures could be read; the last: {outcome.error}"
                )


def _report(tallies: Counter[str], request: Request) -> None:
    if tallies["more models"] and request.models == "first":
        logger.info(
            "read only the first model of %d structure(s) with several; "
            "pass models='all' (--models all) for the rest",
            tallies["more models"],
        )
    if tallies["no resolution"]:
        warn(
            f"left out {tallies['no resolution']} structure(s) that state no resolution, "
            "as max_resolution (--max-resolution) is set"
        )
    if tallies["coarse"]:
        limit = request.filters.max_resolution
        logger.info(
            "left out %d structure(s) of resolution worse than %g Å", tallies["coarse"], limit
        )
    if not tallies["kept"]:
        raise InputError(f"no residue passes the filters ({request.filters}); loosen them")
    if tallies["kept"] < tallies["residues"]:
        logger.info("the filters kept %d of %d residues", tallies["kept"], tallies["residues"])
