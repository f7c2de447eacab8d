"""Open any input file: undo its compression, hold it to the size limits and decode its text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from torsionmix._errors import InputError
from torsionmix._io.overwrite_guard import note_input
from torsionmix._memory import memory_note
from torsionmix._types import PathLike

#: The largest file that is read into memory. A ribosome in mmCIF takes about 30 MB.
MAX_FILE_BYTES = 1_000_000_000
#: The largest size that a compressed file may unpack to.
MAX_DECOMPRESSED_BYTES = 1_000_000_000

COMPRESSION_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".zst", ".z")

_Opener: TypeAlias = Callable[[IO[bytes]], Any]

# Sizes by judgement: what is unpacked at once, what is kept before the whole size is known, and
# what is looked at to tell a format.
_BLOCK_BYTES = 1 << 18
_UNCOUNTED_BYTES = 1 << 26
_START_BYTES = 1 << 12
#: What reading a damaged archive or compressed file raises.
DAMAGE = (
    OSError,
    UnicodeDecodeError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_TAR_MARK_OFFSET = 257
_TOO_LARGE = "split it into smaller files"

# In UTF-16 of mostly Latin text, at least this share of the high bytes is zero. By judgement.
_ZERO_HIGH_BYTES = 0.6
# At most this share of its low bytes is. By judgement.
_ZERO_LOW_BYTES = 0.1

# From the surrogates that stand for undecodable bytes.
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", errors="replace") for n in range(128, 256)}
# All those bytes but the signs on which Windows' code pages agree: quotes, dashes, blank, ° and ±.
_UNDECODED_LETTER = re.compile("[\udc80-\udc90\udc98-\udc9f\udca1-\udcaf\udcb2-\udcff]")
_QUOTED_CHARACTERS = 20

# The UTF-32 marks come first, as one of them begins with a UTF-16 mark.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def plain_name(path: PathLike) -> str:
    """The file's name without its compression suffix.

    >>> plain_name("data/1UBQ.PDB.GZ")
    '1UBQ.PDB'
    """
    name = Path(Path(path).name)
    while name.suffix.lower() in COMPRESSION_SUFFIXES:
        name = Path(name.stem)
    return name.name


def format_suffix(path: PathLike) -> str:
    """The suffix that names the file's format, in lower case.

    >>> format_suffix("data/1UBQ.PDB.GZ")
    '.pdb'
    """
    return Path(plain_name(path)).suffix.lower()


def read_text(path: PathLike) -> str:
    """Read a text file however it was saved; see `read_bytes` and `decode_text`."""
    return decode_text(read_bytes(path))


def read_bytes(path: PathLike, label: str | None = None, *, archives: bool = False) -> bytes:
    """Read a file or a pipe, and undo the compression that its first bytes announce.

    Messages call the file ``label``, by default its path. With ``archives``, an Excel file or
    NumPy's .npz is returned as it is stored.

    Raises
    ------
    InputError
        If the file is missing, unreadable, damaged or past a size limit.
    """
    note_input(path)
    try:
        with memory_note(f"while reading {label or path}", _TOO_LARGE):
            return _unpack(_read_stored(path), archives=archives)
    except InputError as error:
        raise InputError(f"{label or path}: {error}") from None


def read_start(path: PathLike) -> bytes:
    """The first bytes of a file, unpacked, to tell its format by; none if it cannot be read.

    A pipe gives none either, as it can be read only once.
    """
    file = Path(path).expanduser()
    with suppress(InputError, *DAMAGE):
        if file.is_file():
            with file.open("rb") as stream:
                start = stream.read(_START_BYTES)
                stream.seek(0)
                opener = _find_opener(start)
                return opener(stream).read(_START_BYTES) if opener else start
    return b""


def read_stream(
    stream: IO[Any], label: str, limit: int | None = None, *, archives: bool = False
) -> bytes:
    """Read an open file, of text or of bytes, as `read_bytes` reads a path.

    A ``limit`` in bytes, before and after unpacking, replaces the usual ones.
    """
    try:
        content = stream.read() if limit is None else stream.read(limit + 1)
    except UnicodeDecodeError:
        raise InputError(
            f"{label}: not in the encoding it was opened with; give its path"
        ) from None
    try:
        _check_size(len(content), limit)
        return _unpack(
            content.encode() if isinstance(content, str) else content, limit, archives=archives
        )
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def decode_text(content: bytes) -> str:
    r"""Decode UTF-8, UTF-16 or UTF-32. Bytes that are not UTF-8 are read as Windows-1252.

    Every line ending becomes ``\n``. Byte-order marks and a DOS end-of-file mark are removed.
    NUL characters are left, as their meaning depends on the format.

    >>> decode_text("φ\r\n".encode("utf-16"))
    'φ\n'
    """
    encoding = _wide_encoding(content)
    if encoding:
        text = content.decode(encoding, errors="replace")
    elif content.isascii():
        text = content.decode("ascii")
    else:
        # Files joined end to end carry a mark each.
        content = content.replace(codecs.BOM_UTF8, b"")
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def code_page_doubt(content: bytes) -> str:
    """Word the first place where `decode_text` has to guess at a letter, or return ""."""
    if content.isascii() or _wide_encoding(content):
        return ""
    text = content.decode("utf-8", errors="surrogateescape")
    if not (letter := _UNDECODED_LETTER.search(text)):
        return ""
    line = len(re.findall(r"\r*\n|\r", text[: letter.start()])) + 1
    sample = text[letter.start() : letter.start() + _QUOTED_CHARACTERS].splitlines()[0]
    return (
        f"line {line}: this is not UTF-8, so the encoding Windows-1252 (Western European) is "
        f"assumed, which gives {sample.translate(_WINDOWS_1252)!r}; if that is wrong, save the "
        "file as UTF-8"
    )


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by its every other byte being zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:_START_BYTES:2], content[1:_START_BYTES:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > _ZERO_HIGH_BYTES * len(high) and low.count(0) < _ZERO_LOW_BYTES * len(
            low
        ):
            return encoding
    return None


def _read_stored(path: PathLike) -> bytes:
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise InputError("this is a folder; give a file")
        size = file.stat().st_size
        if size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                # A pipe reports no size, so it is read up to the limit.
                content = stream.read() if file.is_file() else stream.read(MAX_FILE_BYTES + 1)
            size = len(content)
    except FileNotFoundError:
        raise InputError(f"no such file; check the path{_hint(file)}") from None
    except OSError as error:
        raise InputError(
            f"cannot be read ({error.strerror}); check the path and its permissions"
        ) from None
    _check_size(size)
    return content


def _hint(missing: Path) -> str:
    """Name a file that differs only in its suffixes or letter case, or explain a PDB id."""
    stem = missing.name.partition(".")[0].lower()
    with suppress(OSError):
        alike = [n for n in os.listdir(missing.parent) if n.partition(".")[0].lower() == stem]
        # Where a suffix was given, a file of another format is not what was meant.
        for name in sorted(alike):
            if format_suffix(missing) in ("", format_suffix(name)) and name != missing.name:
                return f" (its folder has {name})"
    is_entry = re.fullmatch(r"\d(?!\d{3})[a-z\d]{3}", missing.name.lower())
    return " (entries are not fetched by their id; download the file first)" if is_entry else ""


def _check_size(size: int, limit: int | None = None) -> None:
    if limit is not None and size > limit:
        raise InputError(
            f"over the limit of {limit // 2**20} MiB; check that this is the right file"
        )
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"the file holds {size / 1e6:,.0f} MB, over the size limit of "
            f"{MAX_FILE_BYTES / 1e6:,.0f} MB; {_TOO_LARGE}"
        )


def is_workbook(content: bytes) -> bool:
    """Whether this is an Excel file, which is a zip archive with a workbook among its parts."""
    return "xl/workbook.xml" in _zipped_names(content)


def is_npz(content: bytes) -> bool:
    """Whether this is a zip archive of NumPy's arrays."""
    names = _zipped_names(content)
    return bool(names) and all(name.endswith(".npy") for name in names)


def _zipped_names(content: bytes) -> list[str]:
    with suppress(*DAMAGE):
        if content.startswith(b"PK"):
            return zipfile.ZipFile(io.BytesIO(content)).namelist()
    return []


def _unpack(content: bytes, limit: int | None = None, *, archives: bool = False) -> bytes:
    # A browser or a web server may have compressed a compressed file again.
    for _ in range(2):
        if archives and (is_workbook(content) or is_npz(content)):
            return content
        if opener := _find_opener(content):
            content = _decompress(content, opener, limit)
    if content.startswith(b"\x1f\x9d"):
        raise InputError("Unix compress (.Z) is not supported; unpack it with gunzip")
    if content.startswith(b"ustar", _TAR_MARK_OFFSET):
        raise InputError("this is a tar archive; unpack it and give the folder")
    return content


def _find_opener(content: bytes) -> _Opener | None:
    return next((opener for magic, opener in _OPENERS if content.startswith(magic)), None)


def _decompress(content: bytes, opener: _Opener, limit: int | None) -> bytes:
    """Unpack ``content``. A large one is measured first, so that refusing it takes no memory."""

    def blocks() -> Iterator[bytes]:
        with opener(io.BytesIO(content)) as stream:
            yield from iter(lambda: stream.read(_BLOCK_BYTES), b"")

    size, kept = 0, []
    try:
        for block in blocks():
            size += len(block)
            if limit is not None:
                _check_size(size, limit)
            elif size > MAX_DECOMPRESSED_BYTES:
                raise InputError(
                    "unpacks to more than the decompressed size limit of "
                    f"{MAX_DECOMPRESSED_BYTES / 1e6:,.0f} MB; {_TOO_LARGE}"
                )
            if size <= _UNCOUNTED_BYTES:
                kept.append(block)
        return b"".join(kept if size <= _UNCOUNTED_BYTES else blocks())
    except DAMAGE:
        raise InputError(
            "the compressed data are truncated or damaged; copy or download it again"
        ) from None


def _open_zip(stream: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError("this is a spreadsheet or an office document; save it as CSV or text")
    if len(names) != 1:
        raise InputError(f"this zip archive holds {len(names)} files; unpack it first")
    return archive.open(names[0])


def _open_zstandard(stream: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(stream, "zstd")


_OPENERS: tuple[tuple[bytes, _Opener], ...] = (
    (b"\x1f\x8b", gzip.open),
    (b"BZh", bz2.open),
    (b"\xfd7zXZ\x00", lzma.open),
    (b"PK\x03\x04", _open_zip),
    (b"\x28\xb5\x2f\xfd", _open_zstandard),
    # Zstandard's skippable frames, with which pzstd begins a file (RFC 8878, section 3.1.2).
    *((bytes([first]) + b"\x2a\x4d\x18", _open_zstandard) for first in range(0x50, 0x60)),
)


def stem(path: PathLike) -> str:
    """The file's name without its format and compression."""
    name = Path(plain_name(path))
    # Bytes that are not UTF-8 could not be written to a table.
    kept = name.name if name.suffix[1:].isdigit() else name.stem
    return kept.encode(errors="replace").decode()
