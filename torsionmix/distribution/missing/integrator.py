"""Integrate one pattern of missing angles, with no more work than the accuracy asks.

One missing angle, or several that are not coupled to each other, integrate in closed form.
Otherwise each pair of a row and a component starts from a cheap upper bound, a table or an
expansion, and is integrated as finely as its share of the row's mixture density asks. From four
missing angles on, expectation propagation comes before quadrature and settles most pairs.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.distribution.bessel import tilted_log_mass
from torsionmix.distribution.conditional import Conditional, row_blocks, shares
from torsionmix.distribution.many_angles.propagation import RESIDUAL_SHARE, propagate
from torsionmix.distribution.missing.chebyshev import IntegralTable, cached_table, paying_side
from torsionmix.distribution.missing.expansion import Expansion
from torsionmix.distribution.nodes import QuadratureRule
from torsionmix.distribution.quadrature import log_integrals

# These were chosen by trial on fitted RNA components. Keys are numbers of missing angles.
# The points of the finest rule, and of the coarsest.
_FINAL_POINTS = {4: 20**3, 5: 2**13}
_FINAL_POINTS_BEYOND = 2**14
_LEAST_POINTS = 8
# Grids converge so fast that successive ones must be close in size.
_GRID_LADDERS = {2: (8, 18, 48), 3: (16, 12**2, 18**2, 24**2)}
_TOLERANCES = {2: 1e-10, 3: 1e-6}  # on a row's log density, from each pair
_TOLERANCE_BEYOND = 1e-4
# From this many angles on, the normaliser itself has an error that matters.
_MANY_ANGLES = 6
# That error, in nats.
_NORMALIZER_ERROR = 1e-5
# The points of the finest rule of a rough density.
_ROUGH_POINTS = 16
# Its tolerance.
_ROUGH_TOLERANCE = 0.06
_BOUND_ERROR = 4.0  # more than 1, because bounds all err on one side and so add up
# Each rule has so many times the points of the one before it.
_LADDER_RATIO = 6
# An expansion repays its cost on so many rows.
_EXPANDED_ROWS = 12
# Propagation and the expansion serve from so many missing angles on.
_PROPAGATED_ANGLES = 4
# Their error estimates are cautious, so this tolerance gives the accuracy of the finest rule.
_PROPAGATED_TOLERANCE = 2e-4
# The error of propagation as a share of the size of its corrections, after its error at zero field
# has been taken off.
_CALIBRATED_SHARE = 0.1
# What is taken off grows with the corrections, by up to this factor.
_MAX_CALIBRATION = 1.5
# An expansion with a larger error than this is not trusted, and the bound stands in its place.
_EXPANSION_LIMIT = 0.1
# Pairs times missing angles that are propagated at once, which keeps the work arrays in cache.
_PROPAGATED_BLOCK = 2**11


@dataclass(frozen=True)
class Integrator:
    """Integrates one pattern of missing angles, with rules from the coarsest to the finest."""

    conditional: Conditional
    rules: list[QuadratureRule]
    table: IntegralTable | None
    tolerance: float
    propagates: bool = False
    expansion: Expansion | None = None
    _calibrations: dict[int, tuple[float, float]] = field(default_factory=dict, repr=False)

    @classmethod
    def plan(cls, conditional: Conditional, n_rows: int, n_points: int | None, rough: bool) -> Self:
        if not conditional.hidden.lambdas.any():
            return cls(conditional, [], None, 0.0)
        _, q, o = conditional.couplings.shape
        rules = [
            QuadratureRule(q - 1, budget)
            for budget in _ladder(q, _ROUGH_POINTS if rough else n_points)
        ]
        tolerance = max(
            rules[-1].error / 2,
            _ROUGH_TOLERANCE if rough else _TOLERANCES.get(q, _TOLERANCE_BEYOND),
            _NORMALIZER_ERROR if q + o >= _MANY_ANGLES else 0.0,
        )
        if q >= _PROPAGATED_ANGLES and not rough and n_points is None:
            expansion = Expansion.fit(conditional) if n_rows >= _EXPANDED_ROWS else None
            return cls(conditional, rules, None, _PROPAGATED_TOLERANCE, True, expansion)
        side = paying_side(o, n_rows, rough)
        table = cached_table(conditional, tuple(rules), side) if side else None
        return cls(conditional, rules, table, tolerance)

    def exponents(self, X: FloatArray, offsets: FloatArray | None) -> FloatArray:
        """Return the marginal exponents (k, n)."""
        observed, sines = self.conditional.split(X)
        fields = self.conditional.couplings @ sines
        if not self.rules:
            kappas = self.conditional.hidden.kappas[:, :, None]
            return observed + tilted_log_mass(kappas, fields).sum(axis=1)

        if self.table is None:
            result = observed + self.conditional.log_bounds(fields)
            errors = np.full_like(observed, _BOUND_ERROR)
        else:
            result = observed + self.table(sines)
            errors = np.minimum(self.table.errors, _BOUND_ERROR)[:, None].repeat(len(X), axis=1)
        if self.expansion is not None:
            values, expanded_errors = self.expansion(fields)
            closer = expanded_errors < _EXPANSION_LIMIT
            result[closer], errors[closer] = (observed + values)[closer], expanded_errors[closer]
        is_propagated = np.full(result.shape, not self.propagates)
        # A bound may overstate one share and so hide the others: look again after each pass.
        while (wanted := (share := shares(result, offsets)) * errors > self.tolerance).any():
            if (pairs := wanted & ~is_propagated).any():
                values, errors[pairs] = self._propagate(pairs, fields, share[pairs])
                result[pairs], is_propagated[pairs] = observed[pairs] + values, True
                continue
            for rule in self.rules:
                is_finest = rule is self.rules[-1]
                pairs = wanted if is_finest else wanted & (share * rule.error <= self.tolerance)
                result[pairs] = observed[pairs] + self._integrate(pairs, fields, rule)
                errors[pairs] = 0 if is_finest else rule.error
                wanted = wanted & ~pairs
        return result

    def _propagate(
        self, pairs: BoolArray, fields: FloatArray, share: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the log integrals of the pairs, which have these shares, and their errors."""
        labels, rows = pairs.nonzero()
        values, sizes = np.empty((2, len(labels)))
        precisions = self.conditional.hidden.precisions
        for block in row_blocks(np.arange(len(labels)), _PROPAGATED_BLOCK // fields.shape[1]):
            matched = propagate(precisions[labels[block]], fields[labels[block], :, rows[block]])
            values[block], sizes[block] = matched.corrected()
        errors = RESIDUAL_SHARE * sizes
        doubtful = np.unique(labels[share * errors > self.tolerance]).tolist()
        self._calibrate([label for label in doubtful if label not in self._calibrations])
        for label in doubtful:
            residual, size = self._calibrations[label]
            own = (labels == label) & (sizes < _MAX_CALIBRATION * size)
            values[own] += residual * sizes[own] / size
            errors[own] = _CALIBRATED_SHARE * sizes[own]
        return values, errors

    def _calibrate(self, labels: list[int]) -> None:
        """Note what propagation lacks at zero field, and the size of its corrections there."""
        if not labels:
            return
        precisions, finest = self.conditional.hidden.precisions[labels], self.rules[-1]
        values, sizes = propagate(precisions).corrected()
        # With no field the integrand is even, so half the points are as good.
        rule = QuadratureRule(finest.n_axes, finest.budget // 2, even=True)
        residuals = log_integrals(self.conditional.envelope[np.array(labels)], rule) - values
        self._calibrations.update(zip(labels, zip(residuals, sizes, strict=True), strict=True))

    def _integrate(self, pairs: BoolArray, fields: FloatArray, rule: QuadratureRule) -> FloatArray:
        labels, rows = pairs.nonzero()
        if not labels.size:
            return np.empty(0)
        return log_integrals(
            self.conditional.fitted_envelope(labels, fields[labels, :, rows]), rule
        )


def _ladder(n_missing: int, n_points: int | None) -> list[int]:
    """Return the budgets of the rules, ending at ``n_points`` or else at full accuracy."""
    if n_points is None and n_missing in _GRID_LADDERS:
        return list(_GRID_LADDERS[n_missing])
    budgets = [n_points or _FINAL_POINTS.get(n_missing, _FINAL_POINTS_BEYOND)]
    while (budget := budgets[0] // _LADDER_RATIO) >= _LEAST_POINTS:
        budgets.insert(0, budget)
    return budgets
