from pathlib import Path

import pytest

import torsionmix as tm


@pytest.fixture(scope="session")
def saved_models():
    return Path(__file__).with_name("saved")


@pytest.fixture(scope="session")
def small_models(saved_models):
    """Models of three states, trained on 1tii and on 1ehz."""
    return {name: tm.load(saved_models / f"{name}-v1.json.gz") for name in ("protein", "rna")}


@pytest.fixture(scope="session")
def examples(data):
    """The angle tables of ubiquitin and of a small RNA. Do not change them in place."""
    return {
        "protein": tm.read_angles(data / "1ubq.pdb.gz"),
        "rna": tm.read_angles(data / "1xjr.cif.gz"),
    }
