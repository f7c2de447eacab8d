"""The cache of compiled kernels follows every source, and its failures do not end a run."""

import errno
import importlib
import os
import sys
from pathlib import Path

import pytest

from torsionmix.relaxation.kernels import jit

HEADING = "from torsionmix.relaxation.kernels.jit import kernel, subroutine\n"
KERNEL = "from toy_inner import factor\n@kernel\ndef scaled(x):\n    return factor() * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a kernel as a new process would, with a subroutine in another file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(jit, "_SOURCES", [*jit._SOURCES, tmp_path / "toy_inner.py"])
    (tmp_path / "toy_outer.py").write_text(HEADING + KERNEL)

    def start(factor):
        inner = f"@subroutine\ndef factor():\n    return {factor}\n"
        (tmp_path / "toy_inner.py").write_text(HEADING + inner)
        for name in ("toy_outer", "toy_inner"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("toy_outer").scaled

    return start


def test_every_file_of_subroutines_is_among_the_hashed_sources():
    package = Path(jit.__file__).parents[2]
    texts = [path.read_text() for path in package.rglob("*.py")]
    with_subroutines = [
        text for text in texts if "\n@subroutine" in text and "\n@kernel" not in text
    ]
    assert with_subroutines and set(with_subroutines) <= {path.read_text() for path in jit._SOURCES}


def test_a_second_run_loads_the_kernel(start):
    assert start(2)(1) == 2
    again = start(2)
    assert again(1) == 2
    assert again.stats.cache_hits and not again.stats.cache_misses


def test_an_edited_subroutine_runs_and_the_old_code_is_removed(start, tmp_path):
    assert start(2)(1) == 2
    assert start(3)(1) == 3
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
def test_a_run_goes_on_when_the_cache_cannot_be_written(start, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    scaled = start(2)
    monkeypatch.setattr(os, "replace", refuse)
    with caplog.at_level("INFO", "torsionmix"):
        assert scaled(1) == 2
    assert os.strerror(code) in caplog.text


def test_a_run_goes_on_without_any_folder_for_the_cache(start, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert start(2)(1) == 2


def test_a_cache_that_a_full_disk_left_empty_is_made_anew(start, tmp_path):
    start(2)(1)
    for path in tmp_path.rglob("*.nb[ci]"):
        path.write_bytes(b"")
    assert start(2)(1) == 2
    again = start(2)
    assert again(1) == 2
    assert again.stats.cache_hits
