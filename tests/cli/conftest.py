import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.cli.main import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        result = Result(found, *capsys.readouterr())
        assert found == status, result.err
        assert "unexpected" not in result.err
        return result

    return run


@pytest.fixture
def ubiquitin(data):
    return data / "1ubq.pdb.gz"


@pytest.fixture(scope="session")
def mixture(tmp_path_factory):
    """A saved mixture of helix (component 0) and strand (component 1)."""
    path = tmp_path_factory.mktemp("models") / "phipsi.json"
    tm.VonMisesMixture.from_parameters(
        [0.5, 0.5],
        np.radians([[-63, -43], [-110, 135]]),
        [[20, 20], [6, 6]],
        np.zeros((2, 2, 2)),
        feature_names=["phi", "psi"],
    ).save(path)
    return path
