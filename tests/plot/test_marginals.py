import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from torsionmix import VonMisesMixture
from torsionmix.plot.marginals import Marginals

MASSES = [0.5, 0.9, 0.99]


def enclosed(surface, points):
    density = RegularGridInterpolator((surface.x, surface.y), surface.log_density.T)(points)
    return [(density > height).mean() for height in surface.heights(MASSES)]


def test_contours_enclose_their_share_of_exact_draws(mixture, draws):
    surface = Marginals(mixture, 101).surface(2, 0)
    assert_allclose(enclosed(surface, draws[:, [2, 0]]), MASSES, atol=0.01)
    assert enclosed(surface, draws[:, [0, 2]])[0] < 0.2


def test_a_narrow_component_is_not_stepped_over():
    kappas = [[1e5, 1e5], [2, 2]]
    model = VonMisesMixture.from_parameters(
        [0.6, 0.4], [[0.123, 3.14], [-2, 1]], kappas, np.zeros((2, 2, 2))
    )
    points = model.sample(20_000, random_state=0)[0]
    assert_allclose(enclosed(Marginals(model, 101).surface(0, 1), points), MASSES, atol=0.015)


def test_a_curve_is_the_marginal_of_the_draws(mixture, draws):
    x, density = Marginals(mixture, 101).curve(1)
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)
    assert density[0] == pytest.approx(density[-1])
    expected = np.cos(2 * draws[:, 1]).mean()
    assert np.trapezoid(density * np.cos(2 * x), x) == pytest.approx(expected, abs=0.01)
