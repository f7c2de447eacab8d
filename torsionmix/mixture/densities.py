"""Log densities of rows under components, and sums of features under given responsibilities.

These are the two halves of an E-step, for a caller that has its own way from one to the other.
Missing angles are integrated out.
"""

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.marginal import conditional_moments, marginal_exponents
from torsionmix.mixture.features import (
    blocks,
    count_features,
    feature_coefficients,
    row_features,
    summed_features,
)
from torsionmix.mixture.statistics import Statistics

MISSING_POINTS = 64
"""Quadrature points for a row's missing angles while fitting."""


def log_densities(
    X: FloatArray, components: Components, log_normalizers: FloatArray, n_points: int | None = None
) -> FloatArray:
    """Return the log density of each row's observed angles under each component.

    Parameters
    ----------
    X : array of shape (n, p)
    components : Components
    log_normalizers : array of shape (k,)
        log Z − Σκ.
    n_points : int, optional
        Quadrature points for missing angles. The default gives full accuracy.

    Returns
    -------
    array of shape (n, k)
    """
    coupled = bool(components.lambdas.any())
    coefficients = feature_coefficients(components, -log_normalizers, coupled)
    result = np.empty((len(X), len(components)))
    for rows in blocks(len(X), len(components)):
        np.matmul(row_features(X[rows], coupled).T, coefficients.T, out=result[rows])
    incomplete = np.isnan(X).any(axis=1)
    if incomplete.any():
        exponents = marginal_exponents(components, X[incomplete].astype(float), n_points)
        result[incomplete] = exponents - log_normalizers
    return result


def collect_statistics(
    X: FloatArray,
    responsibilities: FloatArray,
    components: Components | None = None,
    *,
    coupled: bool = True,
) -> Statistics:
    """Sum each component's features, with missing angles at their conditional expectations.

    Parameters
    ----------
    X : array of shape (n, p)
    responsibilities : array of shape (n, k)
        Times the rows' weights, if they have any.
    components : Components, optional
        Those that gave the responsibilities. Needed only if ``X`` has NaN.
    coupled : bool
        False leaves out the products across angles, and the M-step then holds Λ at zero.
    """
    k, p = responsibilities.shape[1], X.shape[1]
    sums = np.zeros((k, count_features(p, coupled)))
    incomplete = np.isnan(X).any(axis=1)
    if incomplete.any():
        if components is None:
            raise ValueError("rows with missing angles need the components")
        conditional = conditional_moments(components, X[incomplete].astype(float), MISSING_POINTS)
        sums += summed_features(conditional.scatter(responsibilities[incomplete]), coupled)
        X, responsibilities = X[~incomplete], responsibilities[~incomplete]
    for rows in blocks(len(X), k):
        sums += (row_features(X[rows], coupled) @ responsibilities[rows]).T
    return Statistics(sums, p)
