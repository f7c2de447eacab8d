import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow
import pytest

from torsionmix import InputError
from torsionmix._io import input_files

TEXT = "φ,Å\n1,2\n"


def zipped(*contents):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"{number}.csv", content)
    return stream.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "gzip twice": lambda content: gzip.compress(gzip.compress(content)),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
    "zstd": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


@pytest.mark.parametrize("packer", PACKERS)
def test_compression_is_known_by_content(path, packer):
    content = PACKERS[packer](TEXT.encode())
    path.write_bytes(content)
    assert input_files.read_text(path) == TEXT
    path.write_bytes(content[:-9])
    with pytest.raises(InputError, match=r"input: .*truncated or damaged"):
        input_files.read_text(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, newline):
    assert input_files.decode_text((TEXT * 3).replace("\n", newline).encode(encoding)) == TEXT * 3


def test_a_legacy_byte_spoils_nothing_else():
    assert input_files.decode_text("φ ".encode() + "Å €".encode("cp1252")) == "φ Å €"


def test_size_limits(path, monkeypatch):
    monkeypatch.setattr(input_files, "MAX_FILE_BYTES", 1000)
    monkeypatch.setattr(input_files, "MAX_DECOMPRESSED_BYTES", 5000)
    monkeypatch.setattr(input_files, "_UNCOUNTED_BYTES", 100)
    path.write_bytes(gzip.compress(b"x" * 5000))
    assert input_files.read_bytes(path) == b"x" * 5000
    for content, cause in (
        (b"x" * 1001, "the size"),
        (gzip.compress(b"x" * 5001), "decompressed size"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{cause} limit"):
            input_files.read_bytes(path)


def test_what_is_not_one_file(path, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        input_files.read_bytes(path)
    with pytest.raises(InputError, match="is a folder"):
        input_files.read_bytes(tmp_path)
    path.write_bytes(zipped("a", "b"))
    with pytest.raises(InputError, match="holds 2 files"):
        input_files.read_bytes(path)
