import shutil
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torsionmix import InputError, VonMisesMixture
from torsionmix._progress import reporting_to
from torsionmix.mixture import fitting, input_checks

pytestmark = pytest.mark.filterwarnings("ignore:EM did not converge")


def slow_fit(**settings):
    return VonMisesMixture(**{"n_components": 5, "max_iter": 99, "random_state": 0} | settings)


def interrupt(model, X, after):
    steps = []

    def advance(count):
        steps.append(count)
        if len(steps) == after:
            raise KeyboardInterrupt

    with (
        reporting_to(lambda label, *_: nullcontext(advance if label == "EM" else int)),
        pytest.raises(KeyboardInterrupt),
    ):
        model.fit(X)


@pytest.mark.parametrize("after", [1, 4])
def test_an_interrupted_fit_resumes_to_the_same_model(X, tmp_path, assert_same, monkeypatch, after):
    path, whole = tmp_path / "fit.checkpoint", slow_fit().fit(X)
    interrupt(slow_fit(checkpoint=path), X, after)
    monkeypatch.delattr(fitting, "Starter")
    resumed = slow_fit(checkpoint=path).fit(X)
    assert_same(resumed, whole, 1e-9)
    assert resumed.lower_bounds_ == pytest.approx(whole.lower_bounds_)
    assert not path.exists()


def test_a_fit_that_ran_out_of_iterations_can_be_given_more(X, tmp_path):
    path = tmp_path / "fit.checkpoint"
    first = slow_fit(checkpoint=path, max_iter=2).fit(X)
    second = slow_fit(checkpoint=path).fit(X)
    assert second.converged_
    assert second.lower_bounds_[:2] == first.lower_bounds_


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    X = np.arange(200.0).reshape(100, 2) ** 2 % 3.1
    path = shutil.copy(Path(__file__).parent / "saved" / "checkpoint_1.json", tmp_path)
    model = slow_fit(checkpoint=path, n_components=2).fit(X)
    assert model.lower_bounds_[0] == pytest.approx(-2.7031404873, abs=1e-9)
    assert model.converged_


def test_the_checkpoint_of_another_fit_is_refused_and_kept(X, model, tmp_path):
    path = tmp_path / "fit.checkpoint"
    interrupt(slow_fit(checkpoint=path), X, 1)
    with pytest.raises(InputError, match="its fit was to other rows"):
        slow_fit(checkpoint=path).fit(X[1:])
    with pytest.raises(InputError, match="n_components=5, not 6"):
        slow_fit(checkpoint=path, n_components=6).fit(X)
    path.write_text(path.read_text()[:300])
    with pytest.raises(InputError, match="damaged"):
        slow_fit(checkpoint=path).fit(X)
    model.save(path)
    with pytest.raises(InputError, match="a finished model"):
        slow_fit(checkpoint=path).fit(X)
    assert path.exists()


def test_single_precision_rows_give_the_model_of_their_values(X, assert_same):
    single = X.astype(np.float32)
    assert_same(slow_fit().fit(single), slow_fit().fit(single.astype(float)))


@pytest.mark.parametrize("kind", ["memory map", "DataFrame"])
def test_memory_does_not_grow_with_the_rows(X, tmp_path, kind):
    def peaks(copies):
        np.save(tmp_path / f"{copies}.npy", np.tile(X.astype(np.float32), (copies, 1)))
        rows = np.load(tmp_path / f"{copies}.npy", mmap_mode="r")
        if kind == "DataFrame":
            rows = pd.DataFrame(dict(zip("abc", rows.T, strict=True)), copy=False)
        tracemalloc.start()
        model = VonMisesMixture(1, "none", max_iter=1, random_state=0, n_jobs=1).fit(rows)
        of_fit = tracemalloc.get_traced_memory()[1]
        tracemalloc.reset_peak()
        result = model.score_samples(rows).nbytes
        of_scores = tracemalloc.get_traced_memory()[1] - result
        tracemalloc.stop()
        return np.array([of_fit, of_scores])

    fewer = peaks(600)  # First, as the first large fit allocates work arrays that are kept.
    assert (peaks(2300) - fewer).max() < 2e6  # of 18 MB more rows


def test_a_frame_that_is_read_in_place_acts_as_its_array(known_mixture, assert_same, monkeypatch):
    monkeypatch.setattr(input_checks, "_LONG_FRAME_ROWS", 1)
    X = known_mixture(2).sample(300, random_state=0)[0]
    X[::9, 1] = np.nan
    frame, weights = pd.DataFrame(X, columns=["phi", "psi"]), np.arange(300) % 3
    model = slow_fit().fit(frame, sample_weight=weights)
    assert_same(model, slow_fit().fit(X, sample_weight=weights), 1e-9)
    for method in (model.predict_proba, model.percentile_samples, model.sample_conditional):
        np.testing.assert_allclose(method(frame[["psi", "phi"]]), method(X))
    with pytest.raises(ValueError, match="column psi holds infinity"):
        model.score(frame.fillna(np.inf))


def test_dask_rows_give_the_model_of_the_array(gapped, assert_same):
    rows = pytest.importorskip("dask.array").from_array(gapped, chunks=(400, 3))
    assert_same(slow_fit(max_iter=5).fit(rows), slow_fit(max_iter=5).fit(gapped), 1e-8)


def test_dask_rows_are_scored_partition_by_partition(gapped, model, monkeypatch):
    frames = pytest.importorskip("dask.dataframe")
    parameters = model.weights_, model.means_, model.kappas_, model.lambdas_
    named = VonMisesMixture.from_parameters(*parameters, feature_names=["a", "b", "c"])
    table = pd.DataFrame(gapped[:90], columns=["a", "b", "c"]).assign(row=range(90))
    frame = frames.from_pandas(table[["row", "c", "a", "b"]], npartitions=3).query("row >= 40")
    monkeypatch.setattr(type(frame), "__array__", None)
    for method in (named.score_samples, named.predict, named.predict_proba):
        np.testing.assert_allclose(method(frame), method(gapped[40:90]), atol=1e-8)
    with pytest.raises(ValueError, match="3 features"):
        model.predict(frame.values)


def test_dask_input_that_is_no_table_of_angles_is_refused(X):
    rows = pytest.importorskip("dask.array").from_array(X)
    series = pytest.importorskip("dask.dataframe").from_dask_array(rows[:, 0])
    for bad, cause in [(series, "2 dimensions"), (rows * 1j, "real"), (rows[:, :0], "no columns")]:
        with pytest.raises(ValueError, match=cause):
            VonMisesMixture().fit(bad)


def test_a_dask_frame_with_pandas_na_is_ranked_and_completed(gapped, model):
    table = pd.DataFrame(gapped[:40]).astype("Float64")
    assert table.isna().any(axis=None)
    frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    np.testing.assert_allclose(model.percentile_samples(frame), model.percentile_samples(table))
    np.testing.assert_allclose(*(model.sample_conditional(rows, 0) for rows in (frame, table)))


def test_weights_too_small_to_scale_up_are_refused(X):
    with pytest.raises(ValueError, match="too near zero"):
        VonMisesMixture().fit(X, sample_weight=1e-310)
