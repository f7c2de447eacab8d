import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from torsionmix import TorsionmixWarning, VonMisesMixture

NAMES = ["phi", "psi", "chi1"]


@pytest.fixture(scope="module")
def frame(X):
    return pd.DataFrame(X, columns=NAMES)


@pytest.fixture(scope="module")
def named(frame):
    return VonMisesMixture(3, random_state=0).fit(frame)


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
@parametrize_with_checks([VonMisesMixture(), VonMisesMixture(2, "none", max_iter=20)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_converts_degrees_and_keeps_the_names(frame, named):
    pipeline = make_pipeline(FunctionTransformer(np.radians), clone(named))
    assert_array_equal(pipeline.fit_predict(np.degrees(frame)), named.predict(frame))
    assert pipeline.score(np.degrees(frame)) == pytest.approx(named.score(frame))
    assert list(pipeline[-1].feature_names_in_) == NAMES


def test_a_grid_search_finds_the_size_and_the_coupling(frame):
    grid = {"n_components": [2, 3], "coupling": ["none", "full"]}
    search = GridSearchCV(VonMisesMixture(max_iter=50, random_state=0), grid, cv=2).fit(frame)
    assert search.best_params_ == {"n_components": 3, "coupling": "full"}


def test_a_clone_is_unfitted_and_fits_alike(model, X, assert_same):
    copy = clone(model)
    with pytest.raises(NotFittedError):
        copy.predict(X)
    assert_same(copy.fit(X), model)


def test_a_pickled_model_gives_the_same_scores(named, frame):
    copy = pickle.loads(pickle.dumps(named))
    assert_array_equal(copy.score_samples(frame), named.score_samples(frame))


@pytest.mark.filterwarnings("error")
def test_columns_are_found_by_name(named, frame, model, X):
    expected = model.score_samples(X)
    assert_allclose(named.score_samples(frame[NAMES[::-1]].assign(resname="LYS")), expected)
    assert_allclose(named.score_samples(X), expected)
    with pytest.raises(ValueError, match="X lacks psi"):
        named.predict(frame.drop(columns="psi"))


def test_a_refit_on_an_array_forgets_the_names(frame, X):
    assert not hasattr(VonMisesMixture().fit(frame).fit(X), "feature_names_in_")


def test_nullable_columns_are_read_as_missing(named, gapped, model):
    frame = pd.DataFrame(gapped[:50], columns=NAMES).astype("Float64")
    assert_allclose(named.score_samples(frame), model.score_samples(gapped[:50]), atol=1e-9)


@pytest.mark.parametrize("category", [ConvergenceWarning, TorsionmixWarning])
def test_running_out_of_iterations_warns(X, category):
    with pytest.warns(category, match="did not converge in 3 iterations"):
        model = VonMisesMixture(3, tol=0, max_iter=3, random_state=0).fit(X)
    assert (model.converged_, model.n_iter_) == (False, 3)
    assert repr(model).endswith("3 components on 3 angles, not converged>")


@pytest.mark.parametrize(("coupling", "n_parameters"), [("full", 29), ("none", 20)])
def test_information_criteria_count_the_parameters(X, coupling, n_parameters):
    model = VonMisesMixture(3, coupling, max_iter=50, random_state=0).fit(X)
    deviance = -2 * len(X) * model.score(X)
    assert model.aic(X) == pytest.approx(deviance + 2 * n_parameters)
    assert model.bic(X) == pytest.approx(deviance + np.log(len(X)) * n_parameters)
    assert model.lambdas_.any() == (coupling == "full")


def test_the_summary_is_in_degrees(named):
    draws, labels = named.sample(30_000, random_state=0)
    resultant = np.exp(1j * draws[labels == 0, 1]).mean()
    first = named.summary().iloc[0]
    assert first["weight"] == named.weights_.max()
    assert first["psi"] == pytest.approx(np.degrees(named.means_[0, 1]))
    deviation = np.sqrt(-2 * np.log(abs(resultant)))
    assert first["psi_sd"] == pytest.approx(np.degrees(deviation), rel=0.03)
