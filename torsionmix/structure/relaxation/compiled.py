"""Compile the inner loops with Numba.

The loops are written in scalars, and allocate nothing: each array expression would add a good
part of a second to the compilation that a new installation waits for once.

Numba renews a kernel's cache only when the kernel's own file changes. After editing a subroutine,
delete the ``*.nbi`` files in ``__pycache__``.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _Notice(event.Listener):
    """Explains the wait, the first time that a kernel is not found in the cache."""

    is_given = False

    def on_start(self, started: event.Event) -> None:
        if not self.is_given and started.data["dispatcher"].__module__.startswith(__package__):
            self.is_given = True
            logging.getLogger(__name__).info("Compiling the relaxation; later runs will skip this")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL and is cached on disk."""
    try:
        return cast(Function, njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found no folder that it may write to.
        return cast(Function, njit(nogil=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, njit(**_OPTIONS | {"no_cpython_wrapper": True})(function))
