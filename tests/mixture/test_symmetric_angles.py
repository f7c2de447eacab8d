"""Angles that half a turn does not change."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torsionmix as tm

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def frames():
    """Two rotamers of a ring that flips freely."""
    rng = np.random.default_rng(0)
    X = rng.vonmises(np.radians([[-60, 80], [180, 50]])[np.arange(400) % 4 // 3], 30)
    X[:, 1] -= np.pi * rng.integers(2, size=len(X))
    return pd.DataFrame(X, columns=["chi1_5", "chi2_5"])


@pytest.fixture(scope="module")
def folded(frames):
    return tm.VonMisesMixture("auto", random_state=0, symmetric=["chi2_5"]).fit(frames)


def flipped(frames):
    return frames.assign(chi2_5=frames["chi2_5"] + np.pi)


def test_a_flip_is_no_new_state(frames, folded):
    basins = folded.basins()
    assert_allclose(basins["weight"], [0.75, 0.25], atol=0.01)
    assert_allclose(basins["chi2_5"], [80, 50], atol=3)
    assert_allclose(folded.summary()["chi2_5_sd"], 10.5, atol=2)
    pd.testing.assert_frame_equal(folded.assess(flipped(frames), 1), folded.assess(frames, 1))
    assert_allclose(folded.populations(frames)["population"], [0.75, 0.25])


def test_the_density_is_normalised_over_the_whole_circle(folded):
    grid = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    both = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    assert np.exp(folded.score_samples(both)).mean() * (2 * np.pi) ** 2 == pytest.approx(1)
    alone = np.c_[grid * np.nan, grid]
    assert np.exp(folded.score_samples(alone)).mean() * 2 * np.pi == pytest.approx(1)


def test_draws_take_both_sides_and_follow_the_density(frames, folded):
    given = np.tile([np.radians(-60), np.nan], (2000, 1))
    whole, completed = folded.sample(2000)[0], folded.sample_conditional(given)
    assert (completed[:, 0] == given[:, 0]).all()
    for draws in (whole, completed):
        assert (draws[:, 1] > 0).mean() == pytest.approx(0.5, abs=0.04)
        assert folded.score(draws) > folded.score(frames) - 0.1
    assert np.median(folded.percentile_samples(whole)) == pytest.approx(50, abs=4)


def test_the_folding_is_kept_in_files_pickles_and_parameters(frames, folded, tmp_path):
    folded.save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 2
    parameters = folded.weights_, folded.means_, folded.kappas_, folded.lambdas_
    for model in (
        tm.load(tmp_path / "m.json"),
        pickle.loads(pickle.dumps(folded)),
        tm.VonMisesMixture.from_parameters(*parameters, symmetric=[1]),
    ):
        assert model.symmetric_ == [1]
        assert_allclose(model.score_samples(frames.to_numpy()), folded.score_samples(frames))


def test_a_file_of_version_2_gives_its_stored_scores():
    table = pd.read_csv(SAVED / "version_2_scores.csv")
    assert_allclose(tm.load(SAVED / "version_2.json").score_samples(table), table["score"])


def test_without_folding_a_flip_is_warned_of_and_old_releases_read_the_file(frames, tmp_path):
    known = frames.copy()
    known.attrs["symmetric_angles"] = ["chi2_5"]
    for X, remedy in ((frames, "--symmetric"), (known, "--fold")):
        with pytest.warns(tm.TorsionmixWarning, match=f"half a turn of chi2_5 .*{remedy}"):
            model = tm.VonMisesMixture(4, random_state=0).fit(X)
    model.save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 1
    assert tm.VonMisesMixture(2, symmetric="auto").fit(known).symmetric_ == [1]
    known.attrs["symmetric_angles"] = []  # as of an asparagine, whose flip is real
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tm.VonMisesMixture(4, random_state=0).fit(known)


@pytest.mark.parametrize("symmetric", ["auto", ["chi2_6"], [2], True])
def test_an_angle_that_is_not_there_is_refused(frames, symmetric):
    with pytest.raises(tm.InputError, match="symmetric"):
        tm.VonMisesMixture(symmetric=symmetric).fit(frames)
