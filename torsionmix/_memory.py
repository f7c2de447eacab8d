"""How much memory the process can have, and what to say when it runs out."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torsionmix._errors import InputError

# How a lack of address space shows when a library is loaded or a thread is started.
_SYMPTOM = re.compile(
    r"failed to map segment|cannot allocate memory|can't start new thread|bad_alloc|"
    r"failed to launch worker thread",
    re.IGNORECASE,
)
_NOTE = "Memory ran out "
# Below this many bytes, the system is not asked what it has left.
_SMALL = 2**26


def address_space_limit() -> int | None:
    """The bytes that ``ulimit -v`` allows this process, or None if there is no such limit."""
    try:
        import resource
    except ImportError:
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def memory_left() -> float:
    """The bytes that the machine and ``ulimit -v`` allow, or infinity if that is unknown."""
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        physical = page * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return float("inf")
    limit = address_space_limit()
    if limit is None:
        return physical
    usage = Path("/proc/self/statm")
    used = page * int(usage.read_text().split()[0]) if usage.exists() else 0
    return min(physical, max(limit - used, 0))


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that needs more memory than this process can have. ``what`` is a plural."""
    if n_bytes > _SMALL and n_bytes > (left := memory_left()):
        raise InputError(
            f"{what} need about {n_bytes / 1e9:,.1f} GB of memory, and this process can have "
            f"{left / 1e9:,.1f} GB more; {remedy}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error, of whatever type, comes from a lack of memory."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return not isinstance(error, ValueError) and _SYMPTOM.search(str(error)) is not None


@contextmanager
def memory_note(activity: str, remedy: str = "") -> Iterator[None]:
    """If memory runs out inside, note on the error the ``activity``, as "while reading a.csv"."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error) and not _notes(error):
            error.add_note(f"{_NOTE}{activity}; {remedy}" if remedy else f"{_NOTE}{activity}")
        raise


def explain_memory(error: BaseException, default_remedy: str) -> str:
    """Word the innermost activity, the size that was asked for, a remedy and any limit set."""
    activity, _, remedy = next(iter(_notes(error)), "").removeprefix(_NOTE).partition("; ")
    if isinstance(error, ImportError | OSError) and not getattr(error, "errno", None):
        activity, remedy = "while loading a library", "allow the process more memory"
    size = re.search(r"allocate ([\d.]+ \w+)", str(error))
    asked = f", on asking for {size[1]}" if size else ""
    return f"{f'out of memory {activity}'.strip()}{asked}{_limit()}; {remedy or default_remedy}"


def _notes(error: BaseException) -> list[str]:
    return [note for note in getattr(error, "__notes__", ()) if note.startswith(_NOTE)]


def _limit() -> str:
    limit = address_space_limit()
    return f" (ulimit -v allows this process {limit / 1e9:.1f} GB)" if limit else ""
