"""Messages and progress bars, which all go to standard error."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torsionmix._errors import TorsionmixWarning
from torsionmix._progress import show_progress


class Console(logging.Handler):
    """Says each thing once, and remembers whether the result is incomplete."""

    def __init__(self, *, quiet: bool) -> None:
        super().__init__(logging.INFO)
        self.quiet = quiet
        self.skipped: set[str] = set()
        self.fell_short = False
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        """Tell the user what was done, unless asked to be quiet."""
        if not self.quiet:
            self._say(text)

    def warn(self, text: object) -> None:
        self._say(f"warning: {_one_line(text)}")

    def error(self, text: object) -> None:
        print(f"torsionmix: error: {_one_line(text)}", file=sys.stderr)

    def skip(self, error: Exception) -> None:
        """Name a file that is left out of a batch."""
        self.skipped.add(str(error))
        self.warn(f"skipped {error}")

    def emit(self, record: logging.LogRecord) -> None:
        self.note(record.getMessage())

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Show the library's log, warnings and progress while the enclosed work runs."""
        logger = logging.getLogger("torsionmix")
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        # A table piped to a file is UTF-8, like one written with -o, whatever the locale.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        try:
            with warnings.catch_warnings(), nullcontext() if self.quiet else show_progress():
                warnings.simplefilter("always", TorsionmixWarning)
                warnings.showwarning = lambda message, *_, **__: self.warn(message)
                yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)

    def _say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            # A bar may be on this line of a terminal; it draws itself again below.
            clear_line = "\r\033[K" if sys.stderr.isatty() else ""
            print(clear_line + text, file=sys.stderr)


def _one_line(text: object) -> str:
    return " ".join(line.strip() for line in str(text).splitlines())
