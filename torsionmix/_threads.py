"""Run NumPy work on threads, with results that do not depend on their number."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from torsionmix._progress import track
from torsionmix._validation import N_JOBS, check

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bounds the results that wait in memory to be consumed.
_TASKS_PER_THREAD = 32

# In a worker, the events that say that its pool, or a pool that encloses it, is being left.
_worker = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which fixes its rounding and is faster on small matrices."""
    with _blas().limit(limits=1):
        yield


def count_threads(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``: −1 is every core, and None as many threads as BLAS is allowed."""
    check("n_jobs", n_jobs, N_JOBS)
    if n_jobs is None:
        return min((library.num_threads for library in _blas().lib_controllers), default=1)
    return n_jobs if n_jobs > 0 else max(1, joblib.cpu_count() + 1 + n_jobs)


@contextmanager
def thread_pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose unfinished work is given up when the context is left, as on Ctrl-C.

    Tasks that wait never start, and those that run end at their next `stop_if_cancelled`.
    """
    is_left = threading.Event()
    events = (*getattr(_worker, "events", ()), is_left)
    pool = ThreadPoolExecutor(n_threads, initializer=lambda: setattr(_worker, "events", events))
    try:
        yield pool
    finally:
        is_left.set()
        pool.shutdown(cancel_futures=True)


def stop_if_cancelled() -> None:
    """In a task of a `thread_pool`, raise if nobody waits for the result any more."""
    if any(event.is_set() for event in getattr(_worker, "events", ())):
        raise CancelledError


def map_tracked(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    label: str,
    unit: str,
    n_jobs: int | None,
) -> list[Result]:
    """`map_on_threads`, as a piece of work whose progress is the count of items."""
    with track(label, len(items), unit) as advance:

        def run(item: Item) -> Result:
            result = function(item)
            advance(1)
            return result

        return list(map_on_threads(run, items, n_jobs))


def map_on_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Yield ``function(item)`` in order. BLAS is held to one thread, which fixes its rounding."""
    n_threads = count_threads(n_jobs)
    remaining = iter(items)
    while batch := list(islice(remaining, n_threads * _TASKS_PER_THREAD)):
        stop_if_cancelled()
        with one_blas_thread():
            if n_threads == 1 or len(batch) == 1:
                results = [function(item) for item in batch]
            else:
                with thread_pool(n_threads) as pool:
                    results = list(pool.map(function, batch))
        yield from results
