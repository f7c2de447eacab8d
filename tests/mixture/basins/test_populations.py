"""Populations, their errors and the typical rows."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.mixture.basins.occupancy import Occupancy, RunFinder
from torsionmix.mixture.basins.populations import PopulationCounter
from torsionmix.mixture.estimator import state_of


@pytest.fixture(scope="module")
def model():
    means = [[-1, -1], [2, 2], [2.1, 2]]
    return tm.VonMisesMixture.from_parameters(
        [0.6, 0.3, 0.1], means, np.full((3, 2), 20), np.zeros((3, 2, 2))
    )


def hopping(rng, n_frames, rate):
    """Frames of a two-state Markov chain that changes state with this probability."""
    states = (np.cumsum(rng.random(n_frames) < rate) + rng.integers(2)) % 2
    return states, np.where(states[:, None], 2, -1) + rng.normal(0, 0.2, (n_frames, 2))


def test_the_error_is_that_of_the_means_of_blocks(model):
    states, X = hopping(np.random.default_rng(0), 1000, 0.02)
    found = model.populations(X, n_blocks=8).loc[1]
    means = states.reshape(8, -1).mean(axis=1)
    assert found["population"] == pytest.approx(states.mean())
    assert found["error"] == pytest.approx(means.std(ddof=1) / np.sqrt(8))
    assert found["visits"] == (np.diff(states, prepend=0) == 1).sum()


def test_the_error_of_correlated_frames_is_the_true_one(model):
    rng, n_frames, rate = np.random.default_rng(0), 6000, 0.02
    errors = [model.populations(hopping(rng, n_frames, rate)[1])["error"][0] for _ in range(20)]
    # Seven times what independent frames would give.
    exact = np.sqrt(0.25 * (1 - rate) / rate / n_frames)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(exact, rel=0.15)


def test_weights_are_relative(model):
    states, X = hopping(np.random.default_rng(1), 400, 0.1)
    weights = np.where(states, 3.0, 1.0)
    found = model.populations(X, weights)
    assert found["population"][1] == pytest.approx(np.average(states, weights=weights))
    pd.testing.assert_frame_equal(found, model.populations(X, weights * 1e-200))


def test_the_typical_row_is_the_densest_of_the_fullest(model):
    X = [[-1.9, -1.9], [np.nan, np.nan], [-1, np.nan], [-1.8, -1.8], [-1, -1]]
    found = model.populations(X, [1, 1, 1, 1, 0])
    assert found["typical_row"].tolist() == [3, pd.NA]
    assert found["population"].tolist() == [1, 0]


def test_components_can_be_counted_instead(model):
    X = model.sample(500, random_state=0)[0]
    found = model.populations(X, by="component")
    assert found["population"].tolist() == pytest.approx(
        np.bincount(model.predict(X), minlength=3) / 500
    )
    assert model.predict(X[[found["typical_row"][1]]]).tolist() == [1]


def test_a_stream_gives_the_same_however_it_is_cut_and_however_large_its_weights(model):
    rng = np.random.default_rng(2)
    X, logs = hopping(rng, 10_000, 0.01)[1], np.linspace(0, 3, 10_000)
    counter = PopulationCounter(state_of(model).density, np.array([0, 1, 1]), model.means_[:2])
    for rows in np.array_split(np.arange(10_000), 7):
        counter.add(X[rows], logs[rows] + 5000)
    whole = model.populations(X, np.exp(logs)).drop(columns="barrier").rename_axis(None)
    pd.testing.assert_frame_equal(counter.table(), whole)


def test_one_row_has_no_error_and_bad_arguments_are_named(model):
    assert model.populations([[2.0, 2.0]])["error"].isna().all()
    with pytest.raises(ValueError, match="n_blocks"):
        model.populations([[2.0, 2.0]], n_blocks=1)
    with pytest.raises(ValueError, match="by must be"):
        model.populations([[2.0, 2.0]], by="state")
    with pytest.raises(ValueError, match="no row has"):
        model.populations([[np.nan, np.nan]])


def test_a_basin_is_as_probable_as_its_components_together(model):
    X = np.random.default_rng(0).uniform(-3, 3, (50, 2))
    shares, found = model.predict_proba(X), model.predict_basin_proba(X)
    np.testing.assert_allclose(found, np.c_[shares[:, 0], shares[:, 1:].sum(axis=1)])
    assessed = model.assess(X, barrier=1)
    assert assessed["basin"].tolist() == model.predict_basin(X).tolist()
    np.testing.assert_allclose(assessed["basin_probability"], found.max(axis=1))


def test_flicker_at_the_boundary_is_no_transition():
    model = tm.VonMisesMixture.from_parameters(
        [0.7, 0.3], [[1.0], [2.15]], [[16], [16]], np.zeros((2, 1, 1))
    )
    rng = np.random.default_rng(0)
    X = np.r_[rng.vonmises(1, 16, 1400), rng.vonmises(2.15, 16, 600)][:, None]
    assert np.count_nonzero(np.diff(model.predict_basin(X))) > 20
    with pytest.warns(tm.TorsionmixWarning, match="unreliable for basins 0, 1"):
        found = model.populations(X)
    assert found["visits"].tolist() == [1, 1]
    assert found["transitions"].tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:populations and errors are unreliable", "ignore:X has feature")
@pytest.mark.parametrize(
    "labels",
    [{"structure": np.repeat(list("abc"), 50)}, {"model": np.tile(np.arange(50), 3)}],
    ids=["names", "numbers"],
)
def test_nothing_crosses_a_join_and_the_error_is_that_between_runs(model, labels):
    X = pd.DataFrame(np.repeat([[-1, -1], [-1, -1], [2, 2]], 50, axis=0), columns=["a", "b"])
    found = model.populations(X.assign(**labels).set_index(list(labels)))
    assert found["visits"].tolist() == [2, 1]
    assert found["transitions"].tolist() == [0, 0]
    assert found["error"][0] == pytest.approx(np.std([1, 1, 0], ddof=1) / np.sqrt(3))


def test_joins_do_not_depend_on_batches_and_single_frames_are_no_runs():
    table = pd.DataFrame({"structure": list("aaabbcdeff"), "model": [1, 2, 3, 1, 2, 1, 1, 1, 1, 2]})
    assert np.flatnonzero(RunFinder().joins(table)).tolist() == [3, 5]
    finder = RunFinder()
    assert [row for row in range(10) if finder.joins(table[row : row + 1])[0]] == [3, 5]


def test_runs_that_still_show_their_start_are_unreliable():
    """Forty short runs all begin in state 0, and end wherever they like."""
    flips = np.random.default_rng(0).random((40, 100)) < 0.015
    occupancy = Occupancy(2)
    occupancy.add(np.cumsum(flips, axis=1).ravel() % 2, np.arange(4000) % 100 == 0)
    table = occupancy.table()
    assert (table["transitions"] >= 10).all()
    assert not table["reliable"].any()
