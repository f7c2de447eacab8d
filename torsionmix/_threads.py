"""Run NumPy work on threads, with results that do not depend on their number."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from torsionmix._validation import N_JOBS, check

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bounds the results that wait in memory to be consumed.
_TASKS_PER_THREAD = 32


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


def map_on_threads(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Yield ``function(item)`` in order. BLAS is held to one thread, which fixes its rounding."""
    n_threads = count_threads(n_jobs)
    remaining = iter(items)
    while batch := list(islice(remaining, n_threads * _TASKS_PER_THREAD)):
        with one_blas_thread():
            if n_threads == 1 or len(batch) == 1:
                results = [function(item) for item in batch]
            else:
                with ThreadPoolExecutor(n_threads) as pool:
                    results = list(pool.map(function, batch))
        yield from results
