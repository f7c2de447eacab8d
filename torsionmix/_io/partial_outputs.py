"""Keep track of the hidden files and folders that outputs are written to until they are whole.

This imports no library, as the command line needs it before it parses its arguments.
"""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_partial_outputs: set[Path] = set()


@contextmanager
def partial_output(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden path in ``folder``, and remove whatever is still there afterwards."""
    path = folder / f".partial-{secrets.token_hex(4)}{suffix}"
    _partial_outputs.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _partial_outputs.discard(path)


def remove_partial_outputs() -> None:
    """Remove all that is being written, before the process ends without unwinding its stack."""
    for path in list(_partial_outputs):
        _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
