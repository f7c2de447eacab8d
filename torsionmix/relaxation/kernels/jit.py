"""Compile the inner loops with Numba.

The loops are written in scalars, and allocate nothing: each array expression would add a good
part of a second to the compilation that a new installation waits for once.

Numba renews a kernel's cache only when the kernel's own file changes. After editing a subroutine,
delete the ``*.nbi`` files in ``__pycache__``.
"""

import gc
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


class _Compilation(event.Listener):
    """Explains the wait when a kernel is not in the cache, and shortens it.

    Numba makes so many objects that collecting garbage would take a tenth of the time.
    """

    is_explained = False
    paused_for: object = None

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not dispatcher.__module__.startswith(__package__):
            return
        if not self.is_explained:
            self.is_explained = True
            logging.getLogger(__name__).info("Compiling the relaxation; later runs will skip this")
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Compilation())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    try:
        return cast(Function, njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found no folder that it may write to.
        return cast(Function, njit(nogil=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, njit(**options)(function))
