"""Read many structures: decide how, pass on their rows, and account for what was left out."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._types import PathLike
from torsionmix._validation import N_JOBS, Rule, check
from torsionmix._wording import counted
from torsionmix.structure.reading.md_files import (
    Simulation,
    from_universe,
    is_universe,
    keeping_frame,
    open_simulation,
)
from torsionmix.structure.reading.md_formats import role_of
from torsionmix.structure.reading.measuring import Outcome, measure_source
from torsionmix.structure.reading.scheduling import Executor, map_in_order
from torsionmix.structure.reading.sources import Source, find_sources, require_files
from torsionmix.structure.reading.trajectories import measure_frames
from torsionmix.structure.selection.filters import Filters, check_stride, report_unmatched
from torsionmix.structure.selection.models import (
    Models,
    check_models,
    is_first_only,
)
from torsionmix.structure.tables.columns import Columns

logger = logging.getLogger(__name__)

OnError: TypeAlias = str | Callable[[InputError], object]

_EXECUTOR = Rule(
    lambda value: value is None or hasattr(value, "submit"), "an executor or a Dask client"
)


class Request:
    """The arguments of `read_angles`, other than the files, once they are checked."""

    def __init__(
        self,
        models: Models,
        stride: int,
        on_error: OnError,
        n_jobs: int | None,
        executor: Executor | None,
        **conditions: Any,
    ) -> None:
        self.filters = Filters.parse(**conditions)
        self.models, self.stride = check_models(models), check_stride(stride)
        if not callable(on_error) and on_error not in ("warn", "raise"):
            raise InputError(f"on_error is {on_error!r}; give 'warn', 'raise' or a function")
        check("n_jobs", n_jobs, N_JOBS)
        check("executor", executor, _EXECUTOR)
        self.on_error, self.n_jobs, self.executor = on_error, n_jobs, executor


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
            labels = outcome.labels or outcome.columns
            unmatched = [name for name in unmatched if not name.admits_any(labels)]
    _report(tallies, request)
    report_unmatched(unmatched)


def is_simulation(paths: Collection[PathLike]) -> bool:
    """Whether some files are a topology and its frames, rather than separate structures."""
    roles = [role_of(path) for path in paths]
    # A topology without coordinates takes them from whatever follows it.
    return "frames" in roles or roles[:1] == ["topology"]


@contextmanager
def open_source(source: Any, trajectory: Any) -> Iterator[Simulation | list[Source]]:
    """The simulation, or else the separate structures, that the arguments of `read_angles` name."""
    if is_universe(source):
        if trajectory is not None:
            raise InputError("a Universe has its own frames; drop trajectory=, or give the files")
        with keeping_frame(source):
            yield from_universe(source)
        return
    sources = find_sources(source)
    if trajectory is not None or is_simulation(_paths(sources)):
        yield _open(sources, [] if trajectory is None else find_sources(trajectory))
    else:
        yield sources


def count_frames(source: Any, trajectory: Any) -> list[int]:
    """How many frames each file of a simulation has. None of them is measured."""
    with open_source(source, trajectory) as opened:
        return (
            [run.frames.n_frames for run in opened.runs] if isinstance(opened, Simulation) else []
        )


def _paths(sources: list[Source]) -> list[Path]:
    return [item.origin for item in sources if isinstance(item.origin, Path)]


def _outcomes(source: Any, trajectory: Any, request: Request) -> Iterator[Outcome]:
    with open_source(source, trajectory) as opened:
        if isinstance(opened, Simulation):
            yield from measure_frames(opened, request.models, request.filters, request.stride)
            return
        paths = _paths(opened)
        if repeats := len(paths) - len(set(paths)):
            path = Counter(paths).most_common(1)[0][0]
            warn(f"{counted(repeats, 'file')} given again, such as {path}, will have repeated rows")
        yield from _measure_sources(opened, request)


def _open(sources: list[Source], parts: list[Source]) -> Simulation:
    """Find the topology among ``sources``, the rest of which are frames, as ``parts`` are."""
    require_files(sources + parts)
    topologies = [file for file in sources if role_of(file.origin) != "frames"]
    is_bare = [role_of(file.origin) == "topology" for file in topologies]
    if is_bare[:1] == [True] and sum(is_bare) == 1:
        del topologies[1:]
    parts = [file for file in sources if file not in topologies] + parts
    if len(topologies) != 1:
        raise InputError(
            f"{(parts or sources)[0]}: a trajectory needs exactly one topology file (such as "
            f".pdb, .gro, .psf or .prmtop), and {len(topologies)} were given; give one with it"
        )
    return open_simulation(topologies[0], parts)


def _measure_sources(sources: list[Source], request: Request) -> Iterator[Outcome]:
    measure = partial(
        measure_source, models=request.models, filters=request.filters, stride=request.stride
    )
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
    if tallies["more models"] and is_first_only(request.models, request.stride):
        logger.info(
            "read only the first model of %s with several; "
            "pass models='all' (--models all) for the rest",
            counted(tallies["more models"], "structure"),
        )
    if tallies["no resolution"]:
        warn(
            f"left out {counted(tallies['no resolution'], 'structure')} with no resolution stated, "
            "as max_resolution (--max-resolution) is set"
        )
    if tallies["coarse"]:
        count, limit = counted(tallies["coarse"], "structure"), request.filters.max_resolution
        logger.info("left out %s of resolution worse than %g Å", count, limit)
    if not tallies["kept"]:
        raise InputError(
            f"no residue passes the filters ({request.filters}); {request.filters.remedy}"
        )
    if tallies["kept"] < tallies["residues"]:
        logger.info("the filters kept %d of %d residues", tallies["kept"], tallies["residues"])
