import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torsionmix import MultivariateVonMises, project_unimodal
from torsionmix.distribution.projection import floor_eigenvalues


@given(
    seed=st.integers(0, 2**32 - 1), p=st.integers(1, 8), scale=st.sampled_from([0, 1e-6, 1, 1e9])
)
def test_the_result_is_unimodal_and_a_fixed_point(seed, p, scale):
    rng = np.random.default_rng(seed)
    upper = scale * np.triu(rng.normal(size=(p, p)), 1)
    kappa, lam = project_unimodal(scale * rng.random(p), upper + upper.T)
    assert MultivariateVonMises(np.zeros(p), kappa, lam).is_unimodal
    assert_array_equal(lam, lam.T)
    again = project_unimodal(kappa, lam)
    assert_array_equal(again[0], kappa)
    assert_array_equal(again[1], lam)


def test_no_unimodal_parameters_are_nearer(random_precision, ring):
    kappa, lam = project_unimodal([1, 0, 2], 5 * ring)
    projected = np.diag(kappa) - lam
    outward = np.diag([1, 0, 2]) - 5 * ring - projected
    for seed in range(50):
        assert np.sum(outward * (random_precision([4, 9, 1], 3, seed) - projected)) < 1e-5


def test_each_matrix_of_a_batch_gets_its_own_floor():
    stack = np.array([[[1.0, 2], [2, 1]], [[5, 1], [1, 5]]])
    floored = floor_eigenvalues(stack, np.array([0.5, 1.0]))
    assert_allclose(np.linalg.eigvalsh(floored[0]), [0.5, 3])
    assert_array_equal(floored[1], stack[1])
