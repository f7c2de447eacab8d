"""The states of wide rows."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import torsionmix as tm
from torsionmix.mixture.search.gaps import separate


def frames(n_angles, counts, turns):
    """Noise of 12°, in which each state has its own turns of the first angles, in degrees."""
    rng = np.random.default_rng(0)
    states = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    X = rng.uniform(-np.pi, np.pi, n_angles) + rng.normal(0, 0.21, (len(states), n_angles))
    X[:, : np.shape(turns)[1]] += np.radians(turns)[states]
    return np.angle(np.exp(1j * X)), states


@pytest.mark.parametrize(
    ("counts", "turns"),
    [
        ([500], [[0]]),
        ([340, 150, 10], [[0, 0], [170, 0], [0, 120]]),
        ([200, 150, 150], [[0], [120], [240]]),
        ([980, 20], [[0] * 6, [45] * 6]),
        ([300, 200], [[0] * 200, [12] * 200]),
    ],
    ids=["none", "rare", "three wells", "rare and near", "collective"],
)
def test_gaps_part_the_states_among_hundreds_of_still_angles(counts, turns):
    X, states = frames(300, counts, turns)
    assert adjusted_rand_score(states, separate(X, np.ones(len(X)), 32).labels) == 1


def test_heavy_tails_and_states_without_weight_are_no_states():
    X = 0.15 * np.random.default_rng(0).standard_t(3, (500, 200))
    assert separate(X, np.ones(500), 32).n_states == 1
    X, states = frames(50, [300, 100], [[0], [170]])
    assert separate(X, np.where(states, 1e-6, 1), 32).n_states == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "coupling"), [("auto", "full"), (3, "full"), ("auto", "none")])
def test_a_fit_keeps_a_state_of_ten_frames(size, coupling):
    X, states = frames(100, [340, 150, 10], [[0, 0], [170, 0], [0, 120]])
    X[::7, 5:9] = np.nan
    model = tm.VonMisesMixture(size, coupling, random_state=0).fit(X)
    assert model.predict(X).tolist() == states.tolist()
    if size == "auto":
        assert len(model.selection_curve_) >= 2


def test_more_switches_than_a_mixture_can_hold_are_warned_of():
    X = frames(42, [300], [[0]])[0]
    X[:, :12] += 2 * (np.random.default_rng(1).random((300, 12)) < 0.15)
    with pytest.warns(tm.TorsionmixWarning, match="x\\d+.*torsionmix states"):
        tm.VonMisesMixture("auto", random_state=0).fit(X)


def test_a_biased_run_has_the_states_of_its_weights():
    X = frames(42, [800], [[0]])[0]
    X[:, 0] = np.random.default_rng(1).uniform(-np.pi, np.pi, 800)
    weights = np.exp(15 * np.cos(X[:, 0])) + np.exp(15 * np.cos(X[:, 0] - 2.2)) / 2
    model = tm.VonMisesMixture("auto", random_state=0)
    model.fit(X, sample_weight=weights, relative_weights=True)
    assert model.means_[:, 0] == pytest.approx([0, 2.2], abs=0.1)
    assert model.weights_ == pytest.approx([2 / 3, 1 / 3], abs=0.07)


def test_uneven_weights_make_no_states():
    X = frames(100, [500], [[0]])[0]
    for spread in 1, 2, 4:
        weights = np.random.default_rng(spread).lognormal(0, spread, 500)
        assert separate(X, weights, 32).n_states == 1


def test_missing_angles_make_no_states():
    X = frames(42, [300, 200], [[0, 0], [80, 80]])[0]
    X[:, 2:] += np.random.default_rng(1).normal(0, 0.4, (500, 40))
    X[0::8, 0] = X[1::8, 1] = X[2::8, :2] = np.nan
    model = tm.VonMisesMixture("auto", max_iter=20, random_state=0).fit(X)
    assert model.weights_ == pytest.approx([0.6, 0.4], abs=0.03)
