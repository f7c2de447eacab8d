"""Rough densities of any subset of many angles, at the cost of one matrix product a component.

The missing angles keep the Gaussian factors that expectation propagation gave them in the whole
distribution, and so integrate in closed form. The observed angles keep their true factors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.conditional import missing_patterns, row_blocks
from torsionmix.distribution.many_angles.propagation import propagate
from torsionmix.distribution.matrices import add_diagonal, diagonals, invert, log_determinants
from torsionmix.distribution.univariate import cosines_and_sines

# Rows times angles in a block, which keeps the work arrays in cache.
_BLOCK_ENTRIES = 2**16


@dataclass(frozen=True)
class RoughMarginals:
    """``k`` components with their matched Gaussians.

    Attributes
    ----------
    components : Components
    covariances : array of shape (k, p, p)
    shifts : array of shape (k, p)
    constants : array of shape (k, p)
        What each angle adds to the log density if it is observed.
    """

    components: Components
    covariances: FloatArray
    shifts: FloatArray
    constants: FloatArray

    @classmethod
    def of(cls, components: Components) -> Self:
        parts = []
        for precision in components.precisions:
            matched = propagate(precision[None])
            constants = np.log(diagonals(matched.covariances)) / 2 - matched.tilted.log_integrals
            parts.append((matched.covariances, matched.shifts, constants))
        return cls(components, *map(np.concatenate, zip(*parts, strict=True)))

    def log_densities(self, X: FloatArray) -> FloatArray:
        """Return the log density (k, n) of each row's observed angles under each component."""
        result, kappas = np.zeros((len(self.components), len(X))), self.components.kappas
        for missing, rows in missing_patterns(X):
            seen = np.flatnonzero(~missing)
            if not seen.size:
                continue
            covariances = self.covariances.take(seen, axis=1).take(seen, axis=2)
            precisions = add_diagonal(invert(covariances), -self.shifts[:, seen])
            constants = self.constants[:, seen].sum(axis=1) - log_determinants(covariances) / 2
            means = self.components.means[:, seen]
            for block in row_blocks(rows, _BLOCK_ENTRIES // len(seen)):
                cos_x, sin_x = cosines_and_sines(np.tan(X[np.ix_(block, seen)] / 2, dtype=float))
                for label, (cos_mu, sin_mu) in enumerate(
                    zip(np.cos(means), np.sin(means), strict=True)
                ):
                    sines = sin_x * cos_mu - cos_x * sin_mu
                    versines = 1 - cos_x * cos_mu - sin_x * sin_mu
                    squares = np.vecdot(sines @ precisions[label], sines)
                    squares += (versines * versines) @ kappas[label, seen]
                    result[label, block] = constants[label] - squares / 2
        return result
