"""Compile the inner loops with Numba, and keep the compiled code on disk.

The loops are written in scalars, and allocate nothing: each array expression would add a good
part of a second to the compilation that a new installation waits for once.

A kernel takes its subroutines and constants only from its own file and from this folder, since an
edit anywhere else would not renew the cache.
"""

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}
_SOURCES = sorted(Path(__file__).parent.glob("[!.]*.py"))

_log = logging.getLogger(__name__)


def _hash_of(sources: list[Path]) -> str:
    digest = hashlib.sha256()
    for source in sources:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


@cache
def _explain_the_wait() -> None:
    _log.info("Compiling the relaxation; later runs will skip this")


class _KernelCache(FunctionCache):
    """Numba's cache, renewed when any of the kernels' sources changes, and never fatal.

    Numba itself watches only the kernel's own file, and would go on running the old code of an
    edited subroutine. It names its files after the function, so the hash goes into that name.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        self._any_version = f"{source.stem}.{function.__qualname__}.*.nb[ci]"
        self._hash = _hash_of([source, *_SOURCES])
        function.__qualname__ += f".{self._hash}"
        super().__init__(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = None
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            compiled = super().load_overload(sig, target_context)
        if compiled is None:
            _explain_the_wait()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            for path in Path(self.cache_path).glob(self._any_version):
                if self._hash not in path.name or not path.stat().st_size:
                    path.unlink(missing_ok=True)
            super().save_overload(sig, data)
        except Exception as error:  # The run can go on without its cache, whatever the cause.
            _log.info(
                "The compiled code was not saved in %s (%s), so the next run will compile it "
                "again; NUMBA_CACHE_DIR can name another folder",
                self.cache_path,
                error,
            )


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    dispatcher = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # There is no folder to write to, or no source to read.
        dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, njit(**options)(function))


def inlined(function: Function) -> Function:
    """Have a function pasted into its callers, which spares the call.

    Numba optimises a subroutine again in each caller above it. So one that only calls other
    subroutines adds all their time to the compilation, unless it is pasted in.
    """
    return cast(Function, njit(inline="always", **_OPTIONS)(function))
