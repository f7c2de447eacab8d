import gc
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries are loaded by now and stay, so the garbage collector need not search them."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The example entries kept in the repository."""
    return ROOT / "data"


@pytest.fixture(scope="session")
def shared():
    """The corpus and reference material, which is kept beside the repository."""
    folder = ROOT.parent / "shared"
    if not (folder / "corpus").is_dir():
        pytest.skip("needs the reference material in ../shared")
    return folder
