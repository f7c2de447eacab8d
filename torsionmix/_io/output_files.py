"""Write a file, plain or compressed, so that it is either whole or untouched."""

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from torsionmix._errors import InputError
from torsionmix._io.overwrite_guard import note_output
from torsionmix._io.partial_outputs import partial_output
from torsionmix._types import PathLike
from torsionmix._validation import PATH, check


def check_destination(path: PathLike) -> None:
    """Raise now if a file could not be written at ``path``, so that no long work is wasted."""
    check("the output", path, PATH)
    target = Path(path).expanduser()
    text = os.fspath(path)
    if not text:
        raise InputError("the output path is empty; give the name of a file to write")
    if text == "-":
        raise InputError(
            "-: only a command's table can go to standard output; name a file to write"
        )
    if target.is_dir() or text.endswith(("/", os.sep)):
        raise InputError(f"{path}: this is a folder; give the name of a file to write")
    if not target.parent.is_dir():
        raise InputError(
            f"{path}: the folder {target.parent} does not exist; create it or choose another path"
        )
    note_output(path)
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write here; choose another path")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, and move it to ``path`` on success."""
    check_destination(path)
    given = Path(path).expanduser()
    # A pipe or a device such as /dev/stdout must be written to, not replaced.
    is_stream = given.exists() and not given.is_file()
    target = given if is_stream else given.resolve()
    folder = Path(tempfile.gettempdir()) if is_stream else target.parent
    with partial_output(folder, f"-{given.name[-200:]}") as temporary:
        yield temporary
        if is_stream:
            with temporary.open("rb") as source, target.open("wb") as stream:
                shutil.copyfileobj(source, stream)
        else:
            # A stream of tables opens its inputs only after the output was begun.
            note_output(path)
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)


@contextmanager
def open_compressed(path: Path, suffix: str, gzip_level: int = 6) -> Iterator[IO[bytes]]:
    """Open ``path`` to write bytes, compressed if ``suffix`` is .gz, .bz2 or .xz in any case."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("wb"))
        match suffix.lower():
            case ".gz":
                # Without a name and a time in the header, equal content gives equal bytes.
                stream = stack.enter_context(gzip.GzipFile("", "wb", gzip_level, stream, mtime=0))
            case ".bz2":
                stream = stack.enter_context(bz2.BZ2File(stream, "wb"))
            case ".xz":
                stream = stack.enter_context(lzma.LZMAFile(stream, "wb"))
        yield stream


@contextmanager
def open_output(path: PathLike) -> Iterator[IO[bytes]]:
    """Open ``path`` to write bytes atomically, compressed as its last suffix says."""
    with atomic_path(path) as temporary, open_compressed(temporary, Path(path).suffix) as stream:
        yield stream
