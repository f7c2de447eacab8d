"""The normalising constant Z of a sine distribution, and its gradient.

The exponent is Σκ − ½ tr(P T), with Tᵢᵢ = 2(1 − cᵢ) and Tᵢⱼ = sᵢsⱼ. All results are scaled:
log Z − Σκ, whose gradient in P is −½ E[T]. Nodes and seeds are fixed, so they depend on P alone.

Independent angles have closed forms. A few coupled ones are integrated by quadrature, and many by
expectation propagation and importance sampling.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from torsionmix._errors import warn
from torsionmix._threads import one_blas_thread
from torsionmix._types import FloatArray
from torsionmix.distribution.bessel import (
    log_mass,
    mean_squared_chord,
    mean_squared_sine,
    mean_squared_versine,
    trigonometric_moments,
)
from torsionmix.distribution.envelope import Envelope, fit_envelope
from torsionmix.distribution.many_angles.propagation import propagate
from torsionmix.distribution.many_angles.sequential import Proposal, sample_log_integral
from torsionmix.distribution.matrices import diagonal_matrices, diagonals, is_diagonal
from torsionmix.distribution.nodes import QuadratureRule
from torsionmix.distribution.quadrature import (
    WeightedNodes,
    log_integrals,
    weighted_nodes,
    weighted_products,
)

MAX_QUADRATURE_ANGLES = 20
"""The most coupled angles whose final integrals are taken by quadrature."""
ERROR_PER_ANGLE = 1e-4
"""The error of log Z, in nats, for each angle of a distribution that has more than that."""
STANDARD_ERRORS = 4
"""An integral is sampled until its stated error is this many standard errors."""

# Sobol points in one set. By trial, they reach 5·10⁻⁴ in fitted components of up to 9 angles.
_FINAL_POINTS = 2**16
# The bytes of precision matrices beyond which results are not remembered, to bound the cache.
_MAX_CACHED_BYTES = 2**25


def scaled_log_normalizers(precisions: FloatArray, n_points: int | None = None) -> FloatArray:
    """Return log Z − Σκ.

    Parameters
    ----------
    precisions : array of shape (k, p, p)
        Positive semidefinite.
    n_points : int, optional
        About how many quadrature nodes to use. The default gives full accuracy. With the same
        number, :func:`moments` returns the same values, but for more than 20 angles any number
        means expectation propagation with its correction, which is within 2·10⁻⁴ an angle.

    Returns
    -------
    array of shape (k,)
    """
    if n_points is None and precisions.nbytes <= _MAX_CACHED_BYTES:
        return _final_values(np.asarray(precisions, dtype=float).tobytes(), precisions.shape).copy()
    return _integrate(precisions, n_points)


def moments(precisions: FloatArray, n_points: int | None = None) -> tuple[FloatArray, FloatArray]:
    """Return log Z − Σκ (k,) and E[T] (k, p, p), for positive semidefinite P (k, p, p).

    E[T] is positive definite. Both are exact for a diagonal P.
    """
    if is_diagonal(precisions).all():
        return _independent_moments(diagonals(precisions))
    envelope = fit_envelope(precisions)
    log_normalizers, expected = np.empty(len(precisions)), np.empty(precisions.shape)
    for block, weighted in weighted_nodes(envelope, _rule(precisions, n_points)):
        log_normalizers[block] = weighted.log_integral
        expected[block] = _expected_statistic(envelope[block], weighted)
    positions = envelope.order.argsort(axis=1)
    rows = np.arange(len(positions))[:, None, None]
    return log_normalizers, expected[rows, positions[:, :, None], positions[:, None, :]]


def propagated_moments(precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the same as :func:`moments`, by expectation propagation."""
    if is_diagonal(precisions).all():
        return _independent_moments(diagonals(precisions))
    matched = propagate(precisions)
    return matched.log_integrals, matched.expected_scatter()


def _independent_moments(kappas: FloatArray) -> tuple[FloatArray, FloatArray]:
    return log_mass(kappas).sum(axis=1), diagonal_matrices(mean_squared_chord(kappas))


@lru_cache(maxsize=8)
def _final_values(precision_bytes: bytes, shape: tuple[int, ...]) -> FloatArray:
    """Remember recent results, which take up to seconds and are asked for again and again."""
    return _integrate(np.frombuffer(precision_bytes).reshape(shape), None)


def _integrate(precisions: FloatArray, n_points: int | None) -> FloatArray:
    kappas = np.diagonal(precisions, axis1=1, axis2=2)
    result = log_mass(kappas).sum(axis=1)
    coupled = ~is_diagonal(precisions)
    if precisions.shape[1] > MAX_QUADRATURE_ANGLES:
        integrate = _corrected_value if n_points else _sampled_value
        with one_blas_thread():
            result[coupled] = [integrate(precisions[i]) for i in np.flatnonzero(coupled)]
    elif coupled.any():
        envelope, rule = fit_envelope(precisions[coupled]), _rule(precisions, n_points)
        n_replicates = 1 if n_points else _final_replicates(precisions.shape[1])
        rules = [replace(rule, replicate=i) for i in range(n_replicates)]
        result[coupled] = np.mean([log_integrals(envelope, rule) for rule in rules], axis=0)
    return result


def _corrected_value(precision: FloatArray) -> float:
    return float(propagate(precision[None]).corrected()[0][0])


def _sampled_value(precision: FloatArray) -> float:
    allowed = ERROR_PER_ANGLE * len(precision)
    proposal = Proposal.from_propagation(propagate(precision[None]))
    value, error = sample_log_integral(proposal, allowed / STANDARD_ERRORS)
    if 2 * error > allowed:
        warn(
            f"log Z of a distribution of {len(precision)} strongly coupled angles is uncertain by "
            f"about {2 * error:.1g}, and so are its log densities"
        )
    return value


def _rule(precisions: FloatArray, n_points: int | None) -> QuadratureRule:
    return QuadratureRule(precisions.shape[1] - 1, n_points or _FINAL_POINTS, even=True)


def _final_replicates(n_angles: int) -> int:
    """The error of one set of points grows about in proportion to the number of angles."""
    return min(max(n_angles**2 // 50, 1), 32)


def _expected_statistic(envelope: Envelope, weighted: WeightedNodes) -> FloatArray:
    """Return E[T] = E[ssᵀ] + diag E[(1 − c)²], in drawing order."""
    last_cosine, last_sine, _, _, last_square = trigonometric_moments(*weighted.last)
    last_versine = 2 - 2 * last_cosine - last_square

    products = weighted_products(
        np.concatenate([weighted.sines, last_sine[None]]), weighted.weights
    )
    products[:, -1, -1] = np.vecdot(last_square, weighted.weights)
    correction = _sine_correction(envelope, weighted)
    products = correction @ products @ correction.mT

    versines = np.vecdot(
        np.concatenate([(1 - weighted.cosines) ** 2, last_versine[None]]), weighted.weights
    ).T
    node_versines = np.vecdot(weighted.nodes.versines**2, weighted.node_weights).T
    versines[:, :-1] *= mean_squared_versine(weighted.nodes.concentrations) / node_versines
    return (products + products.mT) / 2 + versines[:, :, None] * np.eye(versines.shape[1])


def _sine_correction(envelope: Envelope, weighted: WeightedNodes) -> FloatArray:
    """Return the linear map of the sines that undoes the rule's error for independent angles.

    It acts on the residuals s − m, which are nearly the sines of the nodes. So the error of E[T]
    is small along the stiffest direction of P too, where its inverse is largest.
    """
    exact = np.sqrt(mean_squared_sine(weighted.nodes.concentrations))
    seen = np.linalg.cholesky(weighted_products(weighted.nodes.sines, weighted.node_weights))
    to_residuals = np.eye(envelope.slopes.shape[1]) - envelope.slopes
    corrected = to_residuals.copy()
    corrected[:, :-1] = exact[:, :, None] * np.linalg.solve(seen, to_residuals[:, :-1])
    return np.linalg.solve(to_residuals, corrected)
