import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torsionmix as tm
from torsionmix.plot import pairs


def test_the_marginals_lie_on_the_models_own_draws(mixture, draws):
    figure = pairs(mixture, draws)
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "φ (°)", "", "ψ (°)", "χ₁ (°)"]
    assert [ax.get_ylabel() for ax in figure.axes[:3]] == ["density", "ψ (°)", "χ₁ (°)"]
    for ax in (figure.axes[i] for i in (0, 3, 5)):
        heights, edges, _ = ax.patches[0].get_data()
        curve = np.interp((edges[1:] + edges[:-1]) / 2, *ax.lines[0].get_data())
        assert_allclose(curve, heights, atol=0.07 * heights.max())


def test_a_panel_shows_every_row_that_has_its_angles():
    table = pd.DataFrame({"bfactor": 9.0, "phi": [0.1, 0.2], "psi": 1.0, "chi1": [np.nan, 2]})
    given = plt.figure().subfigures(1, 2)[0]
    assert pairs(data=table.assign(alpha=np.nan), figure=given) is given
    assert len(given.axes) == 6
    assert [len(given.axes[i].collections[0].get_offsets()) for i in (1, 2)] == [2, 1]


def test_one_angle(mixture):
    assert [ax.get_xlabel() for ax in pairs(mixture, angles="psi").axes] == ["ψ (°)"]


def test_data_without_the_models_angles_are_refused(mixture):
    with pytest.raises(tm.InputError, match="no phi, psi, chi1"):
        pairs(mixture, np.full((2, 3), np.nan))
