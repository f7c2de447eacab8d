"""A fit says when it is a poor description of its rows."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm


def two_states(apart, n=400):
    X = np.random.default_rng(0).vonmises(0, 25, (n, 3))
    X[:, 1] += np.radians(apart) * (np.arange(n) // 20 % 2)
    return pd.DataFrame(X, columns=["phi_7", "psi_7", "phi_8"])


def test_a_mode_between_two_states_is_warned_of_by_its_angle():
    X = two_states(170)
    with pytest.warns(tm.TorsionmixWarning, match="component 0 do not lie near the mode in psi_7,"):
        model = tm.VonMisesMixture(1).fit(X)
    (problem,) = model.check_fit(X).itertuples()
    assert (problem.basin, problem.angle, problem.problem) == (0, "psi_7", "off mode")
    assert problem.observed == 0
    with pytest.warns(tm.TorsionmixWarning, match="basin 0 do not lie near"):
        model.populations(X)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("apart", "size"), [(170, 2), (20, 1), (0, 3)])
def test_a_sound_fit_is_not_doubted_though_its_frames_jump(apart, size):
    X = two_states(apart)
    assert tm.VonMisesMixture(size, random_state=0).fit(X).check_fit(X).empty


@pytest.mark.filterwarnings("error")
def test_rows_without_weight_and_uniform_angles_raise_no_doubt():
    X = two_states(170).assign(phi_8=np.random.default_rng(1).uniform(-np.pi, np.pi, 400))
    tm.VonMisesMixture(1).fit(X, sample_weight=np.arange(400) // 20 % 2)


def test_a_barrier_that_frames_walk_over_is_reported():
    means = np.radians([[-60.0], [60.0]])
    model = tm.VonMisesMixture.from_parameters([0.5] * 2, means, [[40], [40]], np.zeros((2, 1, 1)))
    stay = np.random.default_rng(0).normal(1.05, 0.15, 50)
    walk = np.linspace(0.5, -0.5, 5)
    X = np.tile(np.r_[stay, walk + 0.01, -stay, -walk - 0.01], 10)[:, None]
    problems = model.check_fit(X)
    assert problems["problem"].tolist() == ["crossed barrier"] * 2
    assert problems["observed"].tolist() == [10, 10]
