"""Integrate one pattern of missing angles, with no more work than the accuracy asks.

One missing angle, or several that are not coupled to each other, integrate in closed form.
Otherwise each pair of a row and a component starts from a cheap upper bound or from a table, and
is integrated as finely as its share of the row's mixture density asks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.distribution.bessel import tilted_log_mass
from torsionmix.distribution.conditional import Conditional, shares
from torsionmix.distribution.interpolation import IntegralTable, cached_table, table_size
from torsionmix.distribution.nodes import Rule
from torsionmix.distribution.quadrature import log_integrals

_FINAL_POINTS = {2: 48, 3: 24**2, 4: 20**3, 5: 2**13}
_FINAL_POINTS_BEYOND = 2**14
_LEAST_POINTS = 8
_TOLERANCES = {2: 1e-10, 3: 1e-6}  # on a row's log density, from each pair
_TOLERANCE_BEYOND = 1e-4
_BOUND_ERROR = 4.0  # more than 1, because bounds all err on one side and so add up
_LADDER_RATIO = 6
_ROWS_PER_TABLE_ENTRY = 4


@dataclass(frozen=True)
class Integrator:
    """Integrates one pattern of missing angles, with rules from the coarsest to the finest."""

    conditional: Conditional
    rules: list[Rule]
    table: IntegralTable | None

    @classmethod
    def plan(cls, conditional: Conditional, n_rows: int, n_points: int | None) -> Self:
        if not conditional.hidden.lambdas.any():
            return cls(conditional, [], None)
        _, q, o = conditional.couplings.shape
        rules = [Rule(q - 1, n_points or _FINAL_POINTS.get(q, _FINAL_POINTS_BEYOND))]
        while (budget := rules[0].budget // _LADDER_RATIO) >= _LEAST_POINTS:
            rules.insert(0, Rule(q - 1, budget))
        pays = n_rows >= _ROWS_PER_TABLE_ENTRY * table_size(o)
        return cls(conditional, rules, cached_table(conditional, rules[-1]) if pays else None)

    def exponents(self, X: FloatArray, offsets: FloatArray | None) -> FloatArray:
        """Return the marginal exponents (k, n)."""
        observed, sines = self.conditional.split(X)
        fields = self.conditional.couplings @ sines
        if not self.rules:
            kappas = self.conditional.hidden.kappas[:, :, None]
            return observed + tilted_log_mass(kappas, fields).sum(axis=1)

        least = _TOLERANCES.get(fields.shape[1], _TOLERANCE_BEYOND)
        tolerance = max(self.rules[-1].error / 2, least)
        if self.table is None:
            result = observed + self.conditional.log_bounds(fields)
            errors = np.full_like(observed, _BOUND_ERROR)
        else:
            result = observed + self.table(sines)
            errors = np.minimum(self.table.errors, _BOUND_ERROR)[:, None].repeat(len(X), axis=1)
        # A bound may overstate one share and so hide the others: look again after each pass.
        while (wanted := (share := shares(result, offsets)) * errors > tolerance).any():
            for rule in self.rules:
                is_finest = rule is self.rules[-1]
                pairs = wanted if is_finest else wanted & (share * rule.error <= tolerance)
                result[pairs] = observed[pairs] + self._integrate(pairs, fields, rule)
                errors[pairs] = 0 if is_finest else rule.error
                wanted = wanted & ~pairs
        return result

    def _integrate(self, pairs: BoolArray, fields: FloatArray, rule: Rule) -> FloatArray:
        labels, rows = pairs.nonzero()
        if not labels.size:
            return np.empty(0)
        return log_integrals(
            self.conditional.fitted_envelope(labels, fields[labels, :, rows]), rule
        )
