import gzip
import logging
import warnings
from types import SimpleNamespace

import pytest

import torsionmix as tm
from torsionmix.modeling.loops import search


@pytest.fixture(autouse=True)
def small_search(monkeypatch):
    """Search a fraction of the usual, which is enough for the short loops of these tests."""
    sizes = {"_DRAWN": 3000, "_REDRAWN": 600, "_SCREENED": 60, "_RELAXED": 12, "_GENERATIONS": 2}
    for name, size in sizes.items():
        monkeypatch.setattr(search, name, size)


@pytest.fixture
def cut(data, tmp_path):
    """Write an entry without the atoms that ``drop(number, name)`` marks in its first chain."""

    def cut(drop, entry="1ubq", seqres=True, change=lambda line: line):
        lines = gzip.decompress((data / f"{entry}.pdb.gz").read_bytes()).decode().splitlines(True)
        atoms = [line for line in lines if line.startswith(("ATOM", "HETATM"))]
        kept = [line for line in lines if seqres and line.startswith(("SEQRES", "MODRES"))]
        for line in atoms:
            if line[21] != atoms[0][21] or not drop(int(line[22:26]), line[12:16].strip()):
                kept.append(change(line))
        (tmp_path / "cut.pdb").write_text("".join(kept))
        return tmp_path / "cut.pdb"

    return cut


@pytest.fixture
def completed(caplog):
    """Complete a file, and return the models with all that the user was told."""

    def completed(path, n=1, **options):
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with caplog.at_level(logging.INFO, logger="torsionmix"):
                models = tm.complete(path, n, random_state=0, **options)
        told = "\n".join([*caplog.messages, *(str(warning.message) for warning in caught)])
        return SimpleNamespace(
            models=models, atoms=models.atoms, coords=models.coords, scores=models.scores, told=told
        )

    return completed
