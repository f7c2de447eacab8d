import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.mixture.data.rows import StreamedRows
from torsionmix.mixture.input_checks import as_rows


def weighted_sum(X, weights):
    return np.nansum(X if weights is None else X * weights[:, None], axis=0)


@pytest.fixture(scope="module")
def block():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (30_001, 3))
    X[::7, 1] = np.nan
    return X, rng.uniform(0.5, 2, len(X))


@pytest.fixture(params=["array", "stream", "dask array", "dask frame"])
def rows(request, block):
    X, weights = block
    if request.param == "array":
        return as_rows(X, weights)
    if request.param == "stream":
        cuts = [5, 5, 20_000]
        parts = list(zip(np.split(X, cuts), np.split(weights, cuts), strict=True))
        return StreamedRows(lambda: parts, 3)
    array = pytest.importorskip("dask.array").from_array(X, chunks=(1500, 2))
    if request.param == "dask frame":
        array = pytest.importorskip("dask.dataframe").from_dask_array(array, ["a", "b", "c"])
    return as_rows(array, weights)


def test_every_source_gives_the_sum_over_all_rows(rows, block):
    np.testing.assert_allclose(rows.total(weighted_sum), weighted_sum(*block))


def test_every_source_gives_the_same_summary(rows, block):
    X, weights = block
    summary = rows.summary
    assert summary.n_rows == len(X)
    assert summary.total_weight == pytest.approx(weights.sum())
    np.testing.assert_array_equal(summary.n_observed, np.isfinite(X).sum(axis=0))
    np.testing.assert_array_equal(summary.maximum, np.nanmax(X, axis=0))


def test_every_source_gives_the_same_subsample(rows, block):
    for found, expected in zip(
        rows.subsample(99, 3), as_rows(*block).subsample(99, 3), strict=True
    ):
        assert len(found) == 99
        np.testing.assert_array_equal(found, expected)


def test_sums_are_identical_on_any_number_of_threads(block):
    one, three = (as_rows(*block, n_jobs=n).total(weighted_sum) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_a_function_of_batches_is_fitted_as_its_rows_are(block):
    table, weights = pd.DataFrame(block[0][:600], columns=["a", "b", "c"]), block[1][:600]
    whole = tm.VonMisesMixture(random_state=0).fit(table, sample_weight=weights)
    batches = [(table[:200], weights[:200]), (table[200:][["c", "b", "a"]], weights[200:])]
    streamed = tm.VonMisesMixture(random_state=0).fit(lambda: batches)
    assert list(streamed.feature_names_in_) == ["a", "b", "c"]
    np.testing.assert_allclose(streamed.kappas_, whole.kappas_, rtol=1e-6)


def test_batches_that_cannot_be_read_again_or_that_differ_are_refused(block):
    X, once = block[0][:50], iter([block[0][:50]])
    for given, cause in [
        (iter([X]), "only once"),
        (lambda: once, "called again"),
        (lambda: [X, X[:, :2]], "batch 2"),
        (lambda: [], "no rows"),
    ]:
        with pytest.raises(tm.InputError, match=cause):
            tm.VonMisesMixture().fit(given)
