"""Keep a command from writing over a file that it reads, however either was named.

Whatever finds or opens an input calls `note_input`, and `check_destination` calls `note_output`.
Files are compared by device and inode, so patterns, folders and links need no care. Outside
`guarding_inputs` nothing is refused, as a program may well mean to rewrite a file.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

# `_types` would import NumPy, which `--help` must not wait for.
_Path: TypeAlias = str | os.PathLike[str]
_Identity: TypeAlias = tuple[int, int]


class OverwriteError(ValueError):
    """An output is an input too. It is no `InputError`, as a batch must not skip it and go on."""


@dataclass
class _Files:
    inputs: set[_Identity] = field(default_factory=set)
    outputs: dict[_Identity, str] = field(default_factory=dict)


# Not a context variable, as a command's threads must see it too.
_guarded: list[_Files] = []


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Refuse, within the enclosed work, any file that is both read and written."""
    _guarded.append(_Files())
    try:
        yield
    finally:
        _guarded.pop()


def note_input(file: _Path | int) -> None:
    """Record that a path or an open descriptor is read; raise if it is to be written too."""
    if _guarded and (identity := _identify(file)):
        _guarded[-1].inputs.add(identity)
        _check(identity)


def note_output(path: _Path) -> None:
    """Record that a path is to be written; raise if it is read too."""
    if _guarded and (identity := _identify(path)):
        _guarded[-1].outputs.setdefault(identity, os.fspath(path))
        _check(identity)


def _check(identity: _Identity) -> None:
    files = _guarded[-1]
    if identity in files.inputs and identity in files.outputs:
        raise OverwriteError(
            f"{files.outputs[identity]}: this is an input too; choose another output name"
        )


def _identify(file: _Path | int) -> _Identity | None:
    """None for all but an existing regular file, the only kind that can be lost."""
    try:
        status = os.stat(file if isinstance(file, int) else os.path.expanduser(file))
    except (OSError, ValueError):
        return None
    is_known = stat.S_ISREG(status.st_mode) and status.st_ino != 0
    return (status.st_dev, status.st_ino) if is_known else None
