"""The negative log density of groups of torsions under mixtures of sine distributions.

A mixture has up to some hundred components, of which few matter at any one place. So a
minimisation first picks, for each group, those that are densest where it starts, and keeps to them.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import inlined, subroutine

#: The most angles that one group has.
MOST_ANGLES = 7
# The components that a group keeps. With these it can move about 15° before it misses others.
_KEPT = 6


class Mixtures(NamedTuple):
    """A mixture for each group of torsions, over components that groups share."""

    joints: IntArray  #: (n_groups, 7) the ground stands for a torsion that cannot turn
    origins: FloatArray  #: (n_groups, 7) the torsions where their joints are at zero
    #: (n_groups, 7) 2 for a symmetric angle, 0 for one that is not there, and otherwise 1
    multipliers: FloatArray
    #: (n_groups, 4) the number of angles, the first component, the number of components, and the
    #: position of the first weight
    spans: IntArray
    log_weights: FloatArray  #: each less the log normaliser of its component
    means: FloatArray  #: (n_components, 7, 2) their cosines and sines
    precisions: FloatArray  #: (n_components, 7, 7) diag(κ) − Λ
    weight: float = 0.0  #: a factor on the whole term


NO_MIXTURES = Mixtures(
    np.empty((0, MOST_ANGLES), dtype=np.int64),
    np.empty((0, MOST_ANGLES)),
    np.empty((0, MOST_ANGLES)),
    np.empty((0, 4), dtype=np.int64),
    np.empty(0),
    np.empty((0, MOST_ANGLES, 2)),
    np.empty((0, MOST_ANGLES, MOST_ANGLES)),
)


class KeptComponents(NamedTuple):
    """The components that each group keeps to, and scratch space."""

    components: IntArray  #: (n_groups, n_kept) counted from the group's first
    #: (5, 7) the angles' cosines and sines; 1 if absent; the sines of their offsets from a
    #: component's mean, and the gradient of its exponent
    angles: FloatArray
    values: FloatArray  #: (n_kept, 8) each component's gradient by the angles, then its exponent

    @classmethod
    def allocate(cls, n_groups: int) -> Self:
        scratch = np.empty((5, MOST_ANGLES)), np.empty((_KEPT, MOST_ANGLES + 1))
        return cls(np.zeros((n_groups, _KEPT), dtype=np.int64), *scratch)


@subroutine
def _read_angles(values: FloatArray, mixtures: Mixtures, group: int, angles: FloatArray) -> None:
    for a in range(mixtures.spans[group, 0]):
        angle = mixtures.origins[group, a] + values[mixtures.joints[group, a]]
        angle *= mixtures.multipliers[group, a]
        is_there = 1.0 if mixtures.multipliers[group, a] > 0.0 else 0.0
        angles[0, a], angles[1, a] = is_there * math.cos(angle), is_there * math.sin(angle)
        angles[2, a] = 1.0 - is_there


@inlined
def _exponent(
    n: np.uint64, k: np.uint64, means: FloatArray, precisions: FloatArray, angles: FloatArray
) -> float:
    """Σ κ (cos − 1) + ½ sinᵀ Λ sin of n angles in component k; see `KeptComponents.angles`."""
    for a in range(n):
        angles[3, a] = angles[1, a] * means[k, a, 0] - angles[0, a] * means[k, a, 1]
    total = 0.0
    for a in range(n):
        # An absent angle has a cosine and a sine of zero, and so comes to lie at the mean.
        cos = angles[0, a] * means[k, a, 0] + angles[1, a] * means[k, a, 1] + angles[2, a]
        kappa, sin = precisions[k, a, a], angles[3, a]
        coupling = kappa * sin
        for b in range(n):
            coupling -= precisions[k, a, b] * angles[3, b]
        total += kappa * (cos - 1.0) + 0.5 * sin * coupling
        angles[4, a] = cos * coupling - kappa * sin
    return total


@subroutine
def keep_densest(values: FloatArray, mixtures: Mixtures, kept: KeptComponents) -> None:
    """Pick each group's components at these joint values."""
    components, angles, scratch = kept
    _, _, _, spans, log_weights, means, precisions, _ = mixtures
    for group in range(len(components)):
        n, first = np.uint64(spans[group, 0]), np.uint64(spans[group, 1])
        count, offset = np.uint64(spans[group, 2]), np.uint64(spans[group, 3])
        _read_angles(values, mixtures, group, angles)
        for slot in range(_KEPT):
            scratch[slot, MOST_ANGLES] = -np.inf
        for k in range(count):
            log_weight = log_weights[offset + k]
            if log_weight <= scratch[_KEPT - 1, MOST_ANGLES]:
                continue
            own = log_weight + _exponent(n, first + k, means, precisions, angles)
            slot = _KEPT - 1
            while slot >= 0 and own > scratch[slot, MOST_ANGLES]:
                if slot + 1 < _KEPT:
                    scratch[slot + 1, MOST_ANGLES] = scratch[slot, MOST_ANGLES]
                    components[group, slot + 1] = components[group, slot]
                scratch[slot, MOST_ANGLES], components[group, slot] = own, k
                slot -= 1


@subroutine
def add_mixtures(
    values: FloatArray, mixtures: Mixtures, kept: KeptComponents, gradient: FloatArray
) -> float:
    """Return the weighted negative log density, and add its gradient."""
    components, angles, scratch = kept
    _, _, multipliers, spans, log_weights, means, precisions, _ = mixtures
    energy = 0.0
    for group in range(len(components)):
        n, first = np.uint64(spans[group, 0]), np.uint64(spans[group, 1])
        count, offset = np.uint64(spans[group, 2]), np.uint64(spans[group, 3])
        _read_angles(values, mixtures, group, angles)
        n_kept, peak, total = min(count, np.uint64(_KEPT)), -np.inf, 0.0
        for slot in range(n_kept):
            k = np.uint64(components[group, slot])
            own = log_weights[offset + k] + _exponent(n, first + k, means, precisions, angles)
            for a in range(n):
                scratch[slot, a] = multipliers[group, a] * angles[4, a]
            scratch[slot, MOST_ANGLES] = own
            peak = own if own > peak else peak
        for slot in range(n_kept):
            scratch[slot, MOST_ANGLES] = math.exp(scratch[slot, MOST_ANGLES] - peak)
            total += scratch[slot, MOST_ANGLES]
        energy -= peak + math.log(total)
        for slot in range(n_kept):
            share = mixtures.weight * scratch[slot, MOST_ANGLES] / total
            for a in range(n):
                gradient[mixtures.joints[group, a]] -= share * scratch[slot, a]
    return mixtures.weight * energy
