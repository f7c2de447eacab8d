import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp


@pytest.fixture(scope="module")
def two_angles(known_mixture):
    return known_mixture(2)


def test_a_percentile_is_the_mass_at_lower_density(two_angles, quadrature):
    reference = quadrature(two_angles, side=400)
    exponents = reference.exponents(reference.grid([np.nan, np.nan]))
    levels = np.sort(logsumexp(exponents + reference.offsets[:, None], axis=0))
    X = np.random.default_rng(0).uniform(-np.pi, np.pi, (400, 2))
    masses = 100 * np.cumsum(np.exp(levels)) * reference.step**2
    expected = np.interp(reference.log_density(X), levels, masses)
    found = two_angles.percentile_samples(X)
    assert_allclose(found, expected, atol=0.5)
    tail = (expected > 0.001) & (expected < 2)
    assert tail.sum() > 30
    assert_allclose(found[tail], expected[tail], rtol=0.1)


@pytest.mark.parametrize("kept", [[1, 1, 1], [1, np.nan, 1], [np.nan, 1, np.nan]], ids=str)
def test_the_models_own_draws_have_uniform_percentiles(truth, kept):
    X = truth.sample(3000, random_state=5)[0] * kept
    assert stats.kstest(truth.percentile_samples(X) / 100, "uniform").pvalue > 1e-3
    assert stats.kstest(truth.percentile_samples(X + 0.2) / 100, "uniform").pvalue < 1e-6


def test_a_percentile_does_not_depend_on_the_other_rows(two_angles):
    X = np.array([[3.0, -1.0], [np.nan, 1.2], [np.nan, np.nan], [0.9, np.nan]])
    together = two_angles.percentile_samples(X)
    assert_array_equal(np.isnan(together), [False, False, True, False])
    assert_allclose(together, [two_angles.percentile_samples([row])[0] for row in X])


def test_one_pass_says_what_the_separate_methods_say(two_angles):
    X = np.array([[3.0, -1.0], [np.nan, 1.2], [0.9, np.nan], [0.5, 0.5]])
    found = two_angles.assess(X)
    assert_array_equal(found["component"], two_angles.predict(X))
    assert_allclose(found["probability"], two_angles.predict_proba(X).max(axis=1))
    assert_allclose(found["log_density"], two_angles.score_samples(X))
    assert_allclose(found["percentile"], two_angles.percentile_samples(X))
    assert two_angles.assess(X[:0]).dtypes.equals(found.dtypes)
