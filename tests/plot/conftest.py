import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from torsionmix import VonMisesMixture

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def settings_are_left_alone():
    before = dict(plt.rcParams)
    yield
    plt.close("all")
    assert dict(plt.rcParams) == before


@pytest.fixture(scope="session")
def mixture():
    """Three strongly coupled angles, with one component across the seam at ±180°."""
    coupling = np.array([[0, 8, 9], [8, 0, 6], [9, 6, 0]])
    return VonMisesMixture.from_parameters(
        [0.7, 0.3],
        np.radians([[-60, -45, 60], [175, -178, -60]]),
        [[40, 30, 20], [20, 20, 12]],
        [coupling, -coupling],
        feature_names=["phi", "psi", "chi1"],
    )


@pytest.fixture(scope="session")
def draws(mixture):
    return mixture.sample(50_000, random_state=0)[0]


@pytest.fixture
def legend():
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]
