"""Mixtures of more angles than quadrature and written-out features can serve."""

import subprocess
import sys
from copy import copy

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0e, i1e
from sklearn.exceptions import ConvergenceWarning

import torsionmix as tm
from torsionmix import VonMisesMixture
from torsionmix.distribution.components import Components
from torsionmix.mixture import em, m_step
from torsionmix.mixture.component_moments import with_moments
from torsionmix.mixture.row_blocks import AngleBlock, LogTerms, row_block
from torsionmix.mixture.sufficient_statistics import feature_coefficients, row_features

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def chains(p, k):
    rng = np.random.default_rng(0)
    lam = 8 * (np.eye(p, k=1) + np.eye(p, k=-1))
    means, signs = rng.uniform(-np.pi, np.pi, (k, p)), (-1) ** np.arange(k)[:, None, None]
    return VonMisesMixture.from_parameters(
        np.full(k, 1 / k), means, np.full((k, p), 20), signs * lam
    )


@pytest.fixture(scope="module")
def source():
    return chains(24, 2)


@pytest.fixture(scope="module")
def rows(source):
    return source.sample(600, random_state=0)[0]


@pytest.fixture(scope="module")
def fitted(rows):
    return VonMisesMixture(2, random_state=0).fit(rows)


def with_gaps(rows, share=0.15):
    return np.where(np.random.default_rng(0).random(rows.shape) < share, np.nan, rows)


def test_both_kinds_of_block_give_the_same_sums(source, rows):
    components = Components.from_parameters(source.means_, source.kappas_, source.lambdas_)
    block, features, offsets = row_block(rows, True), row_features(rows, True), np.array([1.0, 2])
    assert isinstance(block, AngleBlock)
    expected = feature_coefficients(components, offsets, True) @ features
    assert_allclose(block.evaluate(LogTerms(components, offsets, True)), expected, atol=1e-9)
    weights, *shares = np.random.default_rng(0).random((3, len(rows)))
    sums = block.sum_features(np.array(shares), weights)
    assert_allclose(sums, (shares * weights) @ features.T, atol=1e-9)


@pytest.mark.parametrize("p", [4, 15])
def test_both_solvers_meet_the_newton_equations(p, monkeypatch):
    monkeypatch.setattr(m_step, "_TOLERANCE", 1e-10)
    monkeypatch.setattr(m_step, "_MAX_ITERATIONS", 200)
    roots, extra, gradients = np.random.default_rng(0).normal(size=(3, 2, p, p))
    covariances = roots @ roots.mT / p + np.eye(p)
    extra, gradients = np.exp(extra + extra.mT), gradients + gradients.mT
    steps = m_step.newton_solver(covariances, extra)(gradients)
    assert_allclose(covariances @ steps @ covariances + extra * steps, gradients, atol=2e-3)


@pytest.mark.parametrize("share", [0, 0.15])
def test_a_fit_comes_close_to_the_source(source, rows, share):
    model = VonMisesMixture(2, random_state=0).fit(with_gaps(rows, share))
    new = source.sample(2000, random_state=1)[0]
    assert model.score(new) > source.score(new) - 0.3
    assert np.all(np.diff(model.lower_bounds_) >= 0)


@pytest.mark.filterwarnings("error")
def test_whole_blocks_of_angles_may_be_missing(source, rows):
    X = rows[:120].copy()
    X[:60, 8:] = X[60:100, :5] = X[-1] = np.nan
    model = VonMisesMixture(2, random_state=0).fit(X)
    assert model.score(X) == pytest.approx(source.score(X), abs=1.5)


def test_independent_components_with_gaps_are_at_the_maximum_likelihood(rows):
    X = with_gaps(rows)
    model = VonMisesMixture(1, "none", tol=1e-12, shrinkage=False).fit(X)
    resultants = np.nanmean(np.exp(1j * X), axis=0)
    found = np.exp(1j * model.means_[0]) * i1e(model.kappas_[0]) / i0e(model.kappas_[0])
    assert_allclose(found, resultants, atol=1e-4)


def test_with_more_angles_than_rows_coupling_gains_where_there_is_some_and_costs_little():
    coupled = chains(80, 1).sample(550, random_state=0)[0]
    shuffled = np.random.default_rng(0).permuted(coupled, axis=0)
    gains = []
    for X in (coupled, shuffled):
        full, none = (VonMisesMixture(1, c, random_state=0).fit(X[:50]) for c in ("full", "none"))
        gains.append(full.score(X[50:]) - none.score(X[50:]))
    assert gains[0] > 2
    assert gains[1] > -0.3


def test_auto_finds_the_number_of_clusters(rows):
    assert VonMisesMixture("auto", random_state=0).fit(rows).n_components_ == 2


def test_threads_dask_and_checkpoints_give_the_same_model(rows, fitted, assert_same, tmp_path):
    assert_same(VonMisesMixture(2, random_state=0, n_jobs=2).fit(rows), fitted)
    assert_same(
        VonMisesMixture(2, random_state=0).fit(da.from_array(rows, (250, -1))), fitted, 1e-5
    )
    settings = {"random_state": 0, "tol": 0, "checkpoint": tmp_path / "fit.checkpoint"}
    with pytest.warns(ConvergenceWarning):
        VonMisesMixture(2, max_iter=1, **settings).fit(rows)
    resumed = VonMisesMixture(2, **{**settings, "tol": 1e-4}).fit(rows)
    assert resumed.score(rows) == pytest.approx(fitted.score(rows), abs=0.05)


def test_a_saved_model_gives_the_same_scores(rows, fitted, tmp_path):
    fitted.save(tmp_path / "model.json")
    X = np.vstack([rows[:20], with_gaps(rows[:20])])
    assert_allclose(tm.load(tmp_path / "model.json").score_samples(X), fitted.score_samples(X))
    assert fitted.summary().shape == (2, 49)


@pytest.mark.parametrize("n_missing", [0, 10])
def test_the_percentiles_of_a_models_own_draws_are_uniform(source, rows, n_missing):
    X = rows.copy()
    X[:, :n_missing] = np.nan
    quartiles = np.percentile(source.percentile_samples(X), [5, 25, 50, 75])
    assert_allclose(quartiles, [5, 25, 50, 75], atol=5)


@pytest.mark.parametrize("share", [0, 0.15])
def test_a_bad_step_is_still_noticed(rows, fitted, monkeypatch, share):
    def wrong(statistics, components, prior):
        return with_moments(Components(components.means + 0.05, components.precisions))

    model = copy(fitted).set_params(warm_start=True)
    monkeypatch.setattr(em, "maximize", wrong)
    with pytest.warns(ConvergenceWarning, match="would have lowered"):
        model.fit(with_gaps(rows, share))


@pytest.mark.parametrize(
    ("shape", "size", "message"),
    [
        ((3, 1001), 1, "1,001 angles are over the limit of 1,000"),
        ((100_000, 1), 100_000, "100,000 components are over the limit of 5,000"),
        ((50, 1000), 50, "over the limit of 11 that a model file holds"),
    ],
)
def test_a_fit_past_a_limit_is_refused(shape, size, message):
    with pytest.raises(tm.InputError, match=message):
        VonMisesMixture(size).fit(np.zeros(shape))


def test_too_many_draws_are_refused(model):
    for draw in (model.sample, tm.MultivariateVonMises([0], [1]).rvs):
        with pytest.raises(tm.InputError, match=r"1,000,000,000 draws .* over the limit"):
            draw(10**9)


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is Linux's")
def test_the_memory_that_is_left_follows_ulimit():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
        "from torsionmix.distribution.size_limits import check_draw_count\n"
        "check_draw_count(10**6, 7); check_draw_count(10**8, 7)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "100,000,000 draws of 7 angles need about 6.4 GB of memory" in result.stderr


def test_the_wide_step_reaches_the_boundary_optimum_in_few_iterations():
    """A strong collective motion in fewer rows than angles, which presses P against P ≻ 0."""
    rng = np.random.default_rng(0)
    X = 0.15 * (rng.normal(size=(250, 2)) @ rng.normal(0, 1, (2, 80)) + rng.normal(size=(250, 80)))
    model = VonMisesMixture(random_state=0).fit(X[:50])
    assert model.n_iter_ <= 10
    assert np.linalg.eigvalsh(np.diag(model.kappas_[0]) - model.lambdas_[0])[0] > 0
    assert model.score(X[50:]) > VonMisesMixture(1, "none").fit(X[:50]).score(X[50:]) + 20
    longer = VonMisesMixture(random_state=0, tol=1e-7).fit(X[:50])
    assert longer.lower_bound_ < model.lower_bound_ + 0.5
