"""Components together with their normalisers, so that each integral is paid for once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import log_mass, mean_squared_chord
from torsionmix.distribution.components import Components
from torsionmix.distribution.matrices import diagonal_matrices, diagonals
from torsionmix.distribution.normalizer import moments, propagated_moments

MAX_FIT_QUADRATURE_ANGLES = 8
"""With more angles EM integrates by expectation propagation, which by trial is then both quicker
and closer than the quadrature that it can afford."""

# Quadrature points per integral while fitting, by number of angles. By trial on the training
# tables, more do not raise the likelihood.
_FIT_POINTS = {1: 16, 2: 16, 3: 64}
_MOST_FIT_POINTS = 256


@dataclass(frozen=True)
class ComponentsWithMoments(Components):
    """Components with their integrals at the accuracy of EM.

    Attributes
    ----------
    log_normalizers : array of shape (k,)
        log Z − Σκ.
    expected_scatter : array of shape (k, p, p)
        E[T].
    """

    log_normalizers: FloatArray
    expected_scatter: FloatArray

    @property
    def spreads(self) -> FloatArray:
        """The diagonals (k, p) of E[T], which are 2(1 − E[c])."""
        return diagonals(self.expected_scatter)

    def __getitem__(self, index: slice | IntArray | BoolArray) -> Self:
        return type(self)(*(array[index] for array in vars(self).values()))

    def followed_by(self, other: "ComponentsWithMoments") -> "ComponentsWithMoments":
        return ComponentsWithMoments.joined([self, other])

    def replacing(self, index: IntArray, other: "ComponentsWithMoments") -> "ComponentsWithMoments":
        """Return a copy with ``other`` at the positions ``index``."""
        order = np.arange(len(self))
        order[index] = len(self) + np.arange(len(other))
        return self.followed_by(other)[order]


class IndependentComponents(ComponentsWithMoments):
    """Components with Λ = 0. They hold μ and κ alone, and their integrals are closed forms."""

    _kappas: FloatArray

    def __init__(self, means: FloatArray, kappas: FloatArray) -> None:
        # The other fields are computed when they are read, as k matrices of zeros would be costly.
        object.__setattr__(self, "means", means)
        object.__setattr__(self, "_kappas", kappas)

    @property
    def kappas(self) -> FloatArray:
        return self._kappas

    @property
    def is_coupled(self) -> bool:
        return False

    @property
    def spreads(self) -> FloatArray:
        return mean_squared_chord(self._kappas)

    @property
    def log_normalizers(self) -> FloatArray:  # type: ignore[override]
        return log_mass(self._kappas).sum(axis=1)

    @property
    def precisions(self) -> FloatArray:  # type: ignore[override]
        return diagonal_matrices(self._kappas)

    @property
    def expected_scatter(self) -> FloatArray:  # type: ignore[override]
        return diagonal_matrices(self.spreads)


def with_moments(components: Components) -> ComponentsWithMoments:
    """Attach the integrals to components, unless they have them."""
    if isinstance(components, ComponentsWithMoments):
        return components
    p = components.n_angles
    if p > MAX_FIT_QUADRATURE_ANGLES:
        integrals = propagated_moments(components.precisions)
    else:
        integrals = moments(components.precisions, _FIT_POINTS.get(p, _MOST_FIT_POINTS))
    return ComponentsWithMoments(components.means, components.precisions, *integrals)
