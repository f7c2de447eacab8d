"""Run tasks here, in other processes or on a cluster, in order and with few results held."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# How far workers may run ahead of the consumer, which bounds the results held. By judgement.
_TASKS_PER_WORKER = 128
_TASKS_IN_FLIGHT = 256


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, function: Any, /, *args: Any) -> Any:
        """Start ``function(*args)`` and return a future with ``result`` and ``cancel``."""


def map_in_order(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    executor: Executor | None,
) -> Iterator[Result]:
    """Yield ``function(task)`` for each task, never far ahead of the consumer."""
    if executor is not None:
        yield from _map_on(executor, function, tasks)
        return
    if len(tasks) <= 1:
        yield from map(function, tasks)
        return
    # Imported here, as one file or trajectory is read sooner than this is.
    from joblib import Parallel, delayed, effective_n_jobs

    if (n_workers := min(effective_n_jobs(n_jobs), len(tasks))) == 1:
        yield from map(function, tasks)
    else:
        # joblib runs ahead of a slow consumer without bound, so it gets one window at a time.
        window = _TASKS_PER_WORKER * n_workers
        for start in range(0, len(tasks), window):
            parallel = Parallel(n_workers, return_as="generator")
            yield from parallel(map(delayed(function), tasks[start : start + window]))


def _map_on(
    executor: Executor, function: Callable[[Task], Result], tasks: Sequence[Task]
) -> Iterator[Result]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(function, task))
            if len(pending) == _TASKS_IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
