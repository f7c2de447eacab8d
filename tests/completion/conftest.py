import gzip
import logging
import warnings
from types import SimpleNamespace

import pytest

from torsionmix._validation import as_generator
from torsionmix.completion.preparation import prepare
from torsionmix.completion.whole_structure import build_models
from torsionmix.modeling.loops.exploration import ExplorationSettings, Round
from torsionmix.modeling.loops.search import SearchSettings

#: A fraction of the usual search, which is enough for short loops.
SMALL_SEARCH = SearchSettings(
    n_drawn=2000,
    n_redrawn=400,
    n_screened=40,
    n_relaxed=10,
    n_screened_tails=16,
    most_generations=2,
    exploration=ExplorationSettings(
        n_drawn=2000,
        rounds=(Round(80, 200, 10.0, 2.5), Round(30, 400, 5.0, 0.6)),
        n_screened=60,
        n_relaxed=24,
        children=(Round(12, 60, 3.0, 0.8),),
    ),
)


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
    """Complete a file by a small search, and return the models with all that the user was told."""

    def completed(path, n=1, n_jobs=None, search=SMALL_SEARCH, **options):
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with caplog.at_level(logging.INFO, logger="torsionmix"):
                models = build_models(prepare(path, **options), n, as_generator(0), n_jobs, search)
        told = "\n".join([*caplog.messages, *(str(warning.message) for warning in caught)])
        return SimpleNamespace(
            models=models, atoms=models.atoms, coords=models.coords, scores=models.scores, told=told
        )

    return completed
