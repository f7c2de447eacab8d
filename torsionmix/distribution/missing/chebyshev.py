"""Tabulate the integral over the missing angles, when few angles are observed.

The integral depends on a row only through its observed sines, smoothly and evenly, so a
Chebyshev series per component stands in for one quadrature per row.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import Conditional
from torsionmix.distribution.many_angles.hidden_integrals import integrals_under
from torsionmix.distribution.nodes import QuadratureRule
from torsionmix.distribution.normalizer import ERROR_PER_ANGLE
from torsionmix.distribution.quadrature import log_integrals

# These were chosen by trial on fitted RNA components.
# Chebyshev points per observed angle, all even, by the number of observed angles.
_SIDES = {1: 64, 2: 28}
# The same for a rough density.
_ROUGH_SIDES = {1: 24, 2: 12}
# Points are evenly dense within about so many standard deviations of the mean.
_STRETCH = 3.0
# A table repays its cost when it serves so many rows for each integral in it.
_ROWS_PER_INTEGRAL = 4
# With a rule of so many points, coarser ones are tried first.
_COSTLY_POINTS = 2000
# The fields at which they are tried.
_PROBES = 10
# The error that they may have there.
_PROBE_TOLERANCE = 5e-5
_BLOCK_VALUES = 2**17  # keeps the work arrays in cache


def paying_side(n_observed: int, n_rows: int, rough: bool) -> int | None:
    """Return the points per observed angle of a table, or None if these rows do not repay one."""
    side = (_ROUGH_SIDES if rough else _SIDES).get(n_observed)
    return side if side and n_rows >= _ROWS_PER_INTEGRAL * side**n_observed / 2 else None


@dataclass(frozen=True)
class IntegralTable:
    """Log integrals of ``k`` components as functions of ``o`` observed sines.

    Attributes
    ----------
    widths : array of shape (k, o)
        Series run over asinh(s / width), which puts most points where the component's mass is.
    coefficients : array of shape (k, side, ..., side)
    errors : array of shape (k,)
        Estimated from the last terms of each series.
    """

    widths: FloatArray
    coefficients: FloatArray
    errors: FloatArray

    @classmethod
    def fit(cls, conditional: Conditional, rules: tuple[QuadratureRule, ...], side: int) -> Self:
        """Tabulate by the rules, or by expectation propagation if there are none."""
        k, _, o = conditional.couplings.shape
        widths = _STRETCH * _spreads(conditional)
        points = chebpts1(side)
        half = points[np.indices([side] * o).reshape(o, -1)[:, : side**o // 2]]
        sines = widths[:, :, None] * np.sinh(np.arcsinh(1 / widths)[:, :, None] * half)
        fields = (conditional.couplings @ sines).mT
        values = (
            _integrate(conditional, fields, rules) if rules else _propagate(conditional, fields)
        )

        coefficients = np.hstack([values, values[:, ::-1]]).reshape(k, *[side] * o)
        to_series = np.linalg.inv(chebvander(points, side - 1))
        for _ in range(o):
            coefficients = np.tensordot(coefficients, to_series, axes=(1, 1))
        is_last = np.indices([side] * o).max(axis=0) >= side - 2
        return cls(widths, coefficients, np.abs(coefficients[:, is_last]).sum(axis=1))

    def __call__(self, sines: FloatArray) -> FloatArray:
        """Return the log integrals (k, n) at observed sines (k, o, n)."""
        widths = self.widths[:, :, None]
        positions = np.arcsinh(sines / widths) / np.arcsinh(1 / widths)
        step = max(_BLOCK_VALUES // (positions[0].size * self.coefficients.shape[1]), 1)
        cuts = [slice(start, start + step) for start in range(0, len(positions), step)]
        return np.concatenate([_sum_series(self.coefficients[i], positions[i]) for i in cuts])


def cached_table(
    conditional: Conditional, rules: tuple[QuadratureRule, ...], side: int
) -> IntegralTable:
    """Fit a table, or reuse a recent one: callers pass a long input in many chunks."""
    precisions = np.asarray(conditional.components.precisions, dtype=float)
    return _table(precisions.tobytes(), tuple(conditional.missing.tolist()), rules, side)


@lru_cache(maxsize=16)
def _table(
    precision_bytes: bytes, missing: tuple[bool, ...], rules: tuple[QuadratureRule, ...], side: int
) -> IntegralTable:
    precisions = np.frombuffer(precision_bytes).reshape(-1, len(missing), len(missing))
    components = Components(np.zeros(precisions.shape[:2]), precisions)
    return IntegralTable.fit(Conditional(components, np.array(missing)), rules, side)


def _integrate(
    conditional: Conditional, fields: FloatArray, rules: tuple[QuadratureRule, ...]
) -> FloatArray:
    """Return the log integrals (k, n) under fields (k, n, q), about as the last rule gives them.

    A weakly coupled component needs far fewer points. So each takes the coarsest rule from which
    on all agree with the last at some of its fields.
    """

    def integrals(labels: IntArray, fields: FloatArray, rule: QuadratureRule) -> FloatArray:
        _, n, q = fields.shape
        envelope = conditional.fitted_envelope(labels.repeat(n), fields[labels].reshape(-1, q))
        return log_integrals(envelope, rule).reshape(-1, n)

    labels, choices = np.arange(len(fields)), np.full(len(fields), len(rules) - 1)
    if rules[-1].n_points >= _COSTLY_POINTS:
        probes = fields[:, np.linspace(0, fields.shape[1] - 1, _PROBES).astype(int)]
        expected = integrals(labels, probes, rules[-1])
        for rule in rules[-2::-1]:
            errors = np.abs(integrals(labels, probes, rule) - expected[labels]).max(axis=1)
            labels = labels[errors <= _PROBE_TOLERANCE]
            choices[labels] -= 1
            if not labels.size:
                break
    values = np.empty(fields.shape[:2])
    for choice in np.unique(choices):
        labels = np.flatnonzero(choices == choice)
        values[labels] = integrals(labels, fields, rules[choice])
    return values


def _propagate(conditional: Conditional, fields: FloatArray) -> FloatArray:
    """Return the log integrals (k, n) under fields (k, n, q), for many angles."""
    tolerance = ERROR_PER_ANGLE * conditional.components.n_angles
    pairs = zip(conditional.hidden.precisions, fields, strict=True)
    return np.array([integrals_under(precision, own, tolerance) for precision, own in pairs])


def _spreads(conditional: Conditional) -> FloatArray:
    """Return rough standard deviations (k, o) of the observed sines."""
    components = conditional.components
    shifts = np.sqrt(1 + components.kappas)[:, :, None] * np.eye(components.n_angles)
    variances = np.diagonal(np.linalg.inv(components.precisions + shifts), axis1=1, axis2=2)
    return np.sqrt(variances[:, ~conditional.missing])


def _sum_series(coefficients: FloatArray, positions: FloatArray) -> FloatArray:
    """Sum the series of k components at positions (k, o, n)."""
    (k, _, n), side = positions.shape, coefficients.shape[1]
    first, *others = chebvander(positions, side - 1).transpose(1, 0, 3, 2)
    total = coefficients.reshape(k, side, -1).mT @ first
    for terms in others:
        total = np.einsum("kirn,kin->krn", total.reshape(k, side, -1, n), terms)
    return total[:, 0]
