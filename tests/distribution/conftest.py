import json

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import chi2

from torsionmix.distribution.components import Components


class BruteForce:
    """A sine distribution about zero on a dense grid, straight from the paper's definition."""

    def __init__(self, precision, side=48, field=0.0):
        p = len(precision)
        kappa = np.diag(precision)
        axis = (np.arange(side) + 0.5) * 2 * np.pi / side - np.pi
        self.angles = np.stack(np.meshgrid(*[axis] * p, indexing="ij"), axis=-1).reshape(-1, p)
        s, c = np.sin(self.angles), np.cos(self.angles)
        lam = np.diag(kappa) - precision
        exponent = (c - 1) @ kappa + (s * field).sum(axis=1) + (s @ lam * s).sum(axis=1) / 2
        self.log_integral = logsumexp(exponent) + p * np.log(2 * np.pi / side)
        self.masses = np.exp(exponent - logsumexp(exponent))

    def p_value(self, draws):
        """Test all first and second trigonometric moments of the draws at once."""
        features = self.features(self.angles)
        mean = self.masses @ features
        covariance = (features - mean).T * self.masses @ (features - mean)
        error = self.features(draws).mean(axis=0) - mean
        return chi2.sf(len(draws) * error @ np.linalg.solve(covariance, error), len(mean))

    @staticmethod
    def features(angles):
        i, j = np.triu_indices(angles.shape[1], 1)
        phases = np.hstack(
            [angles, 2 * angles, angles[:, i] + angles[:, j], angles[:, i] - angles[:, j]]
        )
        return np.hstack([np.cos(phases), np.sin(phases)])


@pytest.fixture(scope="session")
def brute_force():
    return BruteForce


@pytest.fixture(scope="session")
def random_precision():
    """Make a P ⪰ 0 with the given diagonal. A rank below its size puts it on the boundary."""

    def make(kappa, rank, seed=0):
        factor = np.random.default_rng(seed).normal(size=(len(kappa), rank))
        factor *= (np.sqrt(kappa) / np.linalg.norm(factor, axis=1))[:, None]
        return factor @ factor.T

    return make


@pytest.fixture(scope="session")
def ring():
    """Λ of the paper's Examples 2 and 3."""
    return np.array([[0.0, -1, 1], [-1, 0, 1], [1, 1, 0]])


@pytest.fixture(scope="session")
def rna_mixture(shared):
    """The weights and components of a mixture fitted to seven RNA angles."""
    saved = json.loads((shared / "tables" / "rna.mixture.json").read_text())
    parameters = (np.array(saved[key]) for key in ("means", "kappas", "lambdas"))
    return np.array(saved["weights"]), Components.from_parameters(*parameters)
