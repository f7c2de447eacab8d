import numpy as np
import pytest
from scipy.special import logsumexp

from torsionmix import VonMisesMixture


class Quadrature:
    """A mixture's density from the paper's formula, integrated on a plain grid."""

    def __init__(self, model, side=48):
        self.model, self.step = model, 2 * np.pi / side
        self.axis = np.arange(side) * self.step - np.pi
        self.offsets = np.log(model.weights_) - self._integrals([np.nan] * model.n_features_in_)

    def joint(self, X):
        """Log weight times marginal density, shape (n, k)."""
        return np.array([self._integrals(row) for row in X]) + self.offsets

    def log_density(self, X):
        return logsumexp(self.joint(X), axis=1)

    def grid(self, row):
        """All completions of the row's NaN."""
        axes = [self.axis if np.isnan(value) else [value] for value in row]
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(row))

    def exponents(self, points):
        offsets = points - self.model.means_[:, None]
        sines = np.sin(offsets)
        linear = (np.cos(offsets) * self.model.kappas_[:, None]).sum(axis=2)
        return linear + (sines @ self.model.lambdas_ * sines).sum(axis=2) / 2

    def _integrals(self, row):
        volume = np.isnan(row).sum() * np.log(self.step)
        return logsumexp(self.exponents(self.grid(row)), axis=1) + volume


@pytest.fixture(scope="session")
def quadrature():
    return Quadrature


@pytest.fixture(scope="session")
def known_mixture():
    """Make a mixture of coupled components that lie well apart, one of them across ±π."""

    def make(n_angles, n_components=3, seed=0):
        rng = np.random.default_rng(seed)
        slots = np.arange(n_components)[:, None].repeat(n_angles, axis=1)
        means = np.pi + 2 * np.pi * rng.permuted(slots, axis=0) / n_components
        factors = rng.normal(size=(n_components, n_angles, 2 * n_angles + 1))
        factors /= np.linalg.norm(factors, axis=2, keepdims=True)
        kappas = rng.uniform(1.5, 3.5, means.shape) * n_components**2
        factors *= np.sqrt(kappas)[:, :, None]
        weights = np.linspace(2.5, 1, n_components)
        lambdas = -(factors @ factors.mT) * (1 - np.eye(n_angles))
        return VonMisesMixture.from_parameters(weights / weights.sum(), means, kappas, lambdas)

    return make


@pytest.fixture(scope="session")
def truth(known_mixture):
    return known_mixture(3)


@pytest.fixture(scope="session")
def X(truth):
    """Rows of three angles. No test, and no method, may write to them."""
    rows = truth.sample(900, random_state=0)[0]
    rows.flags.writeable = False
    return rows


@pytest.fixture(scope="session")
def gapped(X):
    """The same rows, with a fifth of the angles missing."""
    rows = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    rows.flags.writeable = False
    return rows


@pytest.fixture(scope="session")
def model(X):
    return VonMisesMixture(3, random_state=0).fit(X)


@pytest.fixture(scope="session")
def assert_same():
    """Compare the parameters of two mixtures; by default bit for bit."""

    def compare(found, expected, tolerance=0.0):
        for name in ("weights_", "means_", "kappas_", "lambdas_"):
            values = getattr(expected, name)
            allowed = tolerance * np.abs(values).max()
            np.testing.assert_allclose(getattr(found, name), values, 0, allowed, err_msg=name)

    return compare
