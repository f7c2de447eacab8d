"""Integrate several missing angles of many rows by an expansion about one Gaussian a component.

The missing angles keep the Gaussian factors that expectation propagation gave them in the whole
distribution. Given a row, their sines then have a mean m that is linear in the field, and a
covariance that all rows share. Putting back the true factor of angle i multiplies the integral by a
function of mᵢ alone. By Mehler's formula, each pair of angles with the correlation ρ adds

    Σₗ ρˡ / l! · E[Heₗ(xᵢ)] E[Heₗ(xⱼ)],

where x is the standardised sine under its true factor, and He a Hermite polynomial. These functions
of one variable are tabulated, so that a row costs a few matrix products.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.special import factorial

from torsionmix._types import FloatArray
from torsionmix.distribution.conditional import Conditional
from torsionmix.distribution.many_angles.propagation import RESIDUAL_SHARE, Propagation, propagate
from torsionmix.distribution.many_angles.tilted import TiltedAngles
from torsionmix.distribution.matrices import add_diagonal, diagonals, invert, log_determinants

# These were chosen by trial on fitted RNA components.
# The orders of Mehler's formula that are kept.
_ORDERS = np.arange(1, 5)
# The Chebyshev points of a table.
_SIDE = 16
# It reaches so many standard deviations from each mean.
_REACH = 5.0
# Missing angles times rows times components in one step, which keeps the work arrays in cache.
_BLOCK_VALUES = 2**13


@dataclass(frozen=True)
class Expansion:
    """The log integrals of ``k`` components over ``q`` missing angles, as functions of the field.

    Attributes
    ----------
    covariances : array of shape (k, q, q)
    constants : array of shape (k,)
    reaches : array of shape (k, q)
        The largest mean that is tabulated.
    series : array of shape (k, q, 1 + orders, side)
        The log of each angle's factor, and its Hermite moments.
    pair_weights : array of shape (k, orders, q, q)
        ρˡ / 2 l!, with a zero diagonal.
    table_errors : array of shape (k,)
    """

    covariances: FloatArray
    constants: FloatArray
    reaches: FloatArray
    series: FloatArray
    pair_weights: FloatArray
    table_errors: FloatArray

    @classmethod
    def fit(cls, conditional: Conditional) -> Self:
        precisions, missing = conditional.components.precisions, conditional.missing
        whole = _propagated(np.asarray(precisions, dtype=float).tobytes(), precisions.shape)
        shifts, kappas = whole.shifts[:, missing], conditional.hidden.kappas
        shifted = add_diagonal(conditional.hidden.precisions, shifts)
        covariances = invert(shifted)
        variances = diagonals(covariances)
        # What the observed angles explain of a sine's variance is the variance of its mean.
        explained = np.maximum(diagonals(whole.covariances)[:, missing] - variances, 0)
        attainable = np.abs(covariances @ conditional.couplings).sum(axis=2)
        reaches = np.minimum(_REACH * np.sqrt(explained), attainable) + 1e-6 * np.sqrt(variances)

        points, (k, q) = chebpts1(_SIDE), kappas.shape
        means, own = reaches.reshape(-1, 1) * points, variances.reshape(-1, 1)
        curvatures = np.minimum(1 / variances - shifts, kappas).reshape(-1, 1)
        tilted = TiltedAngles.integrate(kappas.reshape(-1, 1), curvatures, means / own)
        values = [tilted.log_integrals - (means**2 / own + np.log(own)) / 2]
        values += _hermite_moments(tilted, (tilted.sines - means) / np.sqrt(own))
        series = np.stack(values, axis=1) @ np.linalg.inv(chebvander(points, _SIDE - 1)).T
        series = series.reshape(k, q, -1, _SIDE)

        correlations = covariances / np.sqrt(variances[:, :, None] * variances[:, None, :])
        diagonals(correlations)[:] = 0
        orders = _ORDERS[:, None, None]
        return cls(
            covariances=covariances,
            constants=-log_determinants(shifted) / 2,
            reaches=reaches,
            series=series,
            pair_weights=correlations[:, None] ** orders / (2 * factorial(orders)),
            table_errors=np.abs(series[:, :, 0, -2:]).sum(axis=(1, 2)),
        )

    def __call__(self, fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log integrals (k, n) under fields (k, q, n), and their errors.

        The error is infinite beyond the reach of the tables.
        """
        k, q, n = fields.shape
        means = self.covariances @ fields
        positions = means / self.reaches[:, :, None]
        values = np.einsum("kqn,kqn->kn", means, fields) / 2 + self.constants[:, None]
        errors = np.where(np.abs(positions).max(axis=1) <= 1, self.table_errors[:, None], np.inf)
        step = max(_BLOCK_VALUES // (q * n), 1)
        for start in range(0, k, step):
            own = slice(start, start + step)
            terms = self.series[own] @ chebvander(positions[own].clip(-1, 1), _SIDE - 1).mT
            moments, weights = terms[:, :, 1:].swapaxes(1, 2), self.pair_weights[own]
            values[own] += terms[:, :, 0].sum(axis=1)
            values[own] += np.einsum("klqn,klqn->kn", moments, weights @ moments)
            sizes = np.abs(moments)
            errors[own] += RESIDUAL_SHARE * np.einsum(
                "klqn,klqn->kn", sizes, np.abs(weights) @ sizes
            )
        return values, errors


@lru_cache(maxsize=2)
def _propagated(precision_bytes: bytes, shape: tuple[int, ...]) -> Propagation:
    """Match the whole components once for all the patterns of missing angles."""
    return propagate(np.frombuffer(precision_bytes).reshape(shape))


def _hermite_moments(tilted: TiltedAngles, x: FloatArray) -> list[FloatArray]:
    """Return E[Heₗ(x)] for l from 1 to 4, given x at the nodes."""
    squares = x * x
    first, second, third, fourth = map(tilted.expect, (x, squares, squares * x, squares * squares))
    return [first, second - 1, third - 3 * first, fourth - 6 * second + 3]
