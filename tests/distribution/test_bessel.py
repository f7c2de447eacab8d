import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0e, i1e

from torsionmix.distribution import bessel


def test_the_splines_reproduce_scipy_everywhere():
    x = np.geomspace(1e-12, 1e15, 20_000)
    assert_allclose(bessel.scaled_i0(x), i0e(x), rtol=1e-13)
    assert_allclose(bessel.mean_squared_sine(x), i1e(x) / (x * i0e(x)), rtol=1e-13)
    assert bessel.log_mass(np.zeros(1)) == pytest.approx(np.log(2 * np.pi), abs=1e-15)


@pytest.mark.parametrize("kappa", [0.0, 2.0, 999.0, 1001.0, 1e5])
def test_mean_squared_versine_on_both_sides_of_the_series(brute_force, kappa):
    grid = brute_force(np.array([[kappa]]), side=8000)
    expected = grid.masses @ (1 - np.cos(grid.angles[:, 0])) ** 2
    assert bessel.mean_squared_versine(np.array(kappa)) == pytest.approx(expected, rel=1e-7)
