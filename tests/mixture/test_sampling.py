import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from torsionmix.distribution.components import Components
from torsionmix.distribution.exponent import scaled_exponent
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.mixture import sampling
from torsionmix.mixture.sampling import draw_conditional, draw_mixture

LEVEL = 1e-3
WEIGHTS = np.array([0.6, 0.1, 0.3, 0.0])
COMPONENTS = Components(
    np.array([[0.5, 3.0, -1.0], [-0.5, -2.0, 2.0], [0.0, 0.0, 0.5], [2.0, 2.0, 2.0]]),
    np.array(
        [
            [[20.0, -9, 4], [-9, 6, -1], [4, -1, 3]],
            [[18.0, 12, 0], [12, 8, 0], [0, 0, 1]],
            [[15.0, 3, -6], [3, 2, 0], [-6, 0, 9]],
            np.eye(3),
        ]
    ),
)


def p_value(draws, given):
    """Compare the last two angles of the draws with quadrature, in 8 × 8 cells."""
    axis = (np.arange(240) + 0.5) * 2 * np.pi / 240 - np.pi
    grid = np.stack(np.meshgrid([given], axis, axis, indexing="ij"), axis=-1)[0]
    scales = WEIGHTS * np.exp(-scaled_log_normalizers(COMPONENTS.precisions))
    parts = zip(scales, COMPONENTS.means, COMPONENTS.precisions, strict=True)
    density = sum(scale * np.exp(scaled_exponent(P, grid - mu)) for scale, mu, P in parts)
    expected = density.reshape(8, 30, 8, 30).sum(axis=(1, 3)) * len(draws) / density.sum()
    counts = np.histogram2d(*draws[:, 1:].T, bins=np.linspace(-np.pi, np.pi, 9))[0]
    rare = expected < 10
    pooled = (np.append(table[~rare], table[rare].sum()) for table in (counts, expected))
    return stats.chisquare(*pooled).pvalue


def test_draws_come_in_random_order_from_the_labelled_component():
    X, labels = draw_mixture(WEIGHTS, COMPONENTS, 70_000, np.random.default_rng(0))
    assert stats.chisquare(np.bincount(labels[:5000]), 5000 * WEIGHTS[:3]).pvalue > LEVEL
    for label in range(3):
        offsets = np.sin(X[labels == label] - COMPONENTS.means[label])
        assert stats.ttest_1samp(offsets, 0).pvalue.min() > LEVEL


@pytest.mark.parametrize("quick_rounds", [0, 12])
def test_each_row_is_drawn_from_its_own_conditional_law(monkeypatch, quick_rounds):
    monkeypatch.setattr(sampling, "_QUICK_ROUNDS", quick_rounds)
    values = [0.1, -1.3, 2.9]
    X = np.tile([[value, np.nan, np.nan] for value in values], (15_000, 1))
    draws = draw_conditional(WEIGHTS, COMPONENTS, X, np.random.default_rng(0))
    for i, value in enumerate(values):
        assert p_value(draws[i::3], value) > LEVEL
    assert p_value(draws[::3], 0.15) < 1e-9


def test_given_values_are_kept_and_the_input_is_untouched():
    rng = np.random.default_rng(0)
    X = np.where(rng.random((200, 3)) < 0.5, np.nan, rng.uniform(0, 2 * np.pi, (200, 3)))
    missing = np.isnan(X)
    draws = draw_conditional(WEIGHTS, COMPONENTS, X, rng)
    assert_array_equal(np.isnan(X), missing)
    assert_array_equal(draws[~missing], X[~missing])
    assert np.abs(draws[missing]).max() <= np.pi


@pytest.mark.parametrize("scale", [1e3, 1e8])
def test_values_far_from_every_sharp_component_land_on_the_conditional_mode(scale):
    components = Components(COMPONENTS.means[:3], scale * COMPONENTS.precisions[:3])
    X = np.tile([2.5, np.nan, np.nan], (200, 1))
    draws = draw_conditional(WEIGHTS[:3], components, X, np.random.default_rng(0))
    axis = np.linspace(-np.pi, np.pi, 300)
    grid = np.stack(np.meshgrid([2.5], axis, axis), axis=-1).reshape(-1, 3)
    parts = zip(components.means, components.precisions, strict=True)
    best = grid[np.max([scaled_exponent(P, grid - mu) for mu, P in parts], axis=0).argmax()]
    assert np.abs(np.exp(1j * draws) - np.exp(1j * best)).max() < 0.02 + 5 / np.sqrt(scale)
