"""Report the progress of long work to whoever listens. Unasked, the library never prints."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeAlias

from torsionmix._errors import InputError
from torsionmix._memory import memory_note

Advance: TypeAlias = Callable[[int], object]
Reporter: TypeAlias = Callable[[str, int | None, str], AbstractContextManager[Advance]]

# Work that ends sooner shows no bar. By judgement.
_BAR_DELAY_SECONDS = 0.5
# How often a bar is drawn on a terminal.
_LIVE_BAR_SECONDS = 0.1
# In a log file every redraw of a bar stays, so it is drawn rarely.
_LOGGED_BAR_SECONDS = 10.0

_reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def track(label: str, total: int | None, unit: str) -> Iterator[Advance]:
    """Announce a piece of work; the context gives a function to call with each count done."""
    reporter = _reporter.get()
    bar = reporter(label, total, unit) if reporter else nullcontext(lambda count: None)
    with memory_note(f"in the step {label!r}"), bar as advance:
        yield advance


@contextmanager
def reporting_to(reporter: Reporter | None) -> Iterator[None]:
    """Send the progress of the enclosed work to ``reporter``, or nowhere."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)


def show_progress(reporter: Reporter | None = None) -> AbstractContextManager[None]:
    """Show the progress of long calls, within a ``with`` block.

    Parameters
    ----------
    reporter : callable, optional
        Takes the place of the bars on standard error. It is called as ``reporter(label, total,
        unit)`` for each step, with None for an unknown total, and returns a context manager
        that gives a function to call with each count done.

    Returns
    -------
    context manager
    """
    if reporter is not None and not callable(reporter):
        raise InputError(
            f"reporter must be a function, or left out for progress bars, not {reporter!r}"
        )
    return reporting_to(reporter or _bar)


@contextmanager
def _bar(label: str, total: int | None, unit: str) -> Iterator[Advance]:
    from tqdm import tqdm

    # A notebook is no terminal, but it draws a line again as one does.
    is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
    with tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        leave=not is_live,
        delay=_BAR_DELAY_SECONDS if is_live else _LOGGED_BAR_SECONDS,
        mininterval=_LIVE_BAR_SECONDS if is_live else _LOGGED_BAR_SECONDS,
        dynamic_ncols=is_live,
    ) as bar:
        yield bar.update
