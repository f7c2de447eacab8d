"""Harmonic restraints. Each function returns its energy and adds its gradient to an array."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import subroutine
from torsionmix.relaxation.kernels.neighbors import squared_distance

# Each squaring doubles the correct digits of a rotation, so the last one after this error leaves
# only rounding. Points on a line, whose rotation is undetermined, never get there.
_CONVERGED = 1e-8
# They stop after this many.
_MOST_SQUARINGS = 30


class TorsionRestraint(NamedTuple):
    """A pull on each joint towards a value."""

    target: FloatArray  #: (n_joints,)
    stiffness: FloatArray  #: (n_joints,)


class DistanceRestraint(NamedTuple):
    """Lower and upper limits on distances between points."""

    pairs: IntArray  #: (n_pairs, 2)
    shortest: FloatArray  #: (n_pairs,)
    longest: FloatArray  #: (n_pairs,)
    stiffness: FloatArray  #: (n_pairs,)

    @classmethod
    def between(
        cls, pairs: ArrayLike, shortest: ArrayLike, longest: ArrayLike, stiffness: ArrayLike
    ) -> Self:
        """Take one value for all pairs, or one for each."""
        pairs = np.array(pairs, dtype=np.int64, order="C").reshape(-1, 2)
        values = shortest, longest, stiffness
        return cls(pairs, *(np.full(len(pairs), value, dtype=float) for value in values))

    def joined(self, *others: "DistanceRestraint") -> "DistanceRestraint":
        return DistanceRestraint._make(map(np.concatenate, zip(self, *others, strict=True)))

    def violations(self, coords: FloatArray) -> FloatArray:
        """How far each distance lies outside its limits, in Å."""
        distances = np.linalg.norm(np.subtract(*coords[self.pairs.T]), axis=1)
        return np.abs(distances - distances.clip(self.shortest, self.longest))


class RmsdRgRestraint(NamedTuple):
    """Restraints on a set of points as a whole. Stiffness is per point, and zero turns one off."""

    points: IntArray  #: (n,)
    reference: FloatArray  #: (n, 3) centred on the origin
    rmsd: float = 0.0  #: the RMSD to hold from the reference, after superposition
    rmsd_stiffness: float = 0.0
    radius: float = 0.0  #: an upper limit on the radius of gyration
    radius_stiffness: float = 0.0
    least_radius: float = 0.0  #: a lower limit on the radius of gyration
    rmsd_slack: float = 0.0  #: how far the RMSD may exceed ``rmsd`` at no cost


NO_DISTANCE_RESTRAINT = DistanceRestraint.between([], 0.0, 0.0, 0.0)
NO_RMSD_RG_RESTRAINT = RmsdRgRestraint(np.zeros(1, dtype=np.int64), np.zeros((1, 3)))


@subroutine
def restrain_torsions(
    values: FloatArray, torsion_restraint: TorsionRestraint, gradient: FloatArray
) -> float:
    """Start ``gradient`` with that of the torsion restraints."""
    energy = 0.0
    for j in range(len(values)):
        stretch = values[j] - torsion_restraint.target[j]
        gradient[j] = torsion_restraint.stiffness[j] * stretch
        energy += 0.5 * gradient[j] * stretch
    return energy


@subroutine
def restrain_distances(
    coords: FloatArray, distance_restraint: DistanceRestraint, atom_gradient: FloatArray
) -> float:
    pairs, shortest, longest, stiffness = distance_restraint
    energy = 0.0
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        distance = math.sqrt(squared_distance(coords[i], coords[j]))
        excess = _beyond(distance, shortest[pair], longest[pair])
        if excess != 0.0 and distance > 0.0:
            energy += 0.5 * stiffness[pair] * excess * excess
            for k in range(3):
                slope = stiffness[pair] * excess / distance * (coords[i, k] - coords[j, k])
                atom_gradient[i, k] += slope
                atom_gradient[j, k] -= slope
    return energy


@subroutine
def _beyond(value: float, low: float, high: float) -> float:
    """How far a value lies above ``high``, or, as a negative number, below ``low``."""
    return value - high if value > high else value - low if value < low else 0.0


@subroutine
def best_rotation(matrix: FloatArray, scratch: FloatArray) -> None:
    """Replace the 3×3 ``matrix`` S = Σ y xᵀ by the rotation R that minimises Σ |x − Ry|².

    The quaternion q of R is the leading eigenvector of Horn's matrix. Shifted to be positive and
    squared again and again, that matrix tends to qqᵀ, in which R is linear. ``scratch`` has shape
    (2, 4, 4).
    """
    s, power, square = matrix, scratch[0], scratch[1]
    shift = 1e-12
    for a in range(3):
        for b in range(3):
            shift += abs(s[a, b])
    trace = s[0, 0] + s[1, 1] + s[2, 2]
    power[0, 0] = shift + trace
    for k in range(3):
        a, b = (k + 1) % 3, (k + 2) % 3
        power[k + 1, k + 1] = shift + 2.0 * s[k, k] - trace
        power[0, k + 1] = power[k + 1, 0] = s[a, b] - s[b, a]
        power[a + 1, b + 1] = power[b + 1, a + 1] = s[a, b] + s[b, a]
    for squarings in range(_MOST_SQUARINGS):
        trace = 0.0
        for a in range(4):
            for b in range(4):
                total = 0.0
                for k in range(4):
                    total += power[a, k] * power[k, b]
                square[a, b] = total
            trace += square[a, a]
        for a in range(4):
            for b in range(4):
                power[a, b] = square[a, b] / trace
        # Of a matrix with trace 1, only qqᵀ has a square with trace 1.
        if abs(trace - 1.0) < _CONVERGED and squarings > 0:
            break
    for k in range(3):
        a, b = (k + 1) % 3, (k + 2) % 3
        matrix[k, k] = 2.0 * (power[0, 0] + power[k + 1, k + 1]) - 1.0
        matrix[a, b] = 2.0 * (power[a + 1, b + 1] - power[0, k + 1])
        matrix[b, a] = 2.0 * (power[a + 1, b + 1] + power[0, k + 1])


@subroutine
def restrain_rmsd_and_rg(
    coords: FloatArray, rmsd_rg: RmsdRgRestraint, scratch: FloatArray, atom_gradient: FloatArray
) -> float:
    """Restrain the RMSD and the radius of gyration. ``scratch`` has shape (3, 4, 4)."""
    points, reference, n = rmsd_rg.points, rmsd_rg.reference, len(rmsd_rg.points)
    if rmsd_rg.rmsd_stiffness == 0.0 and rmsd_rg.radius_stiffness == 0.0:
        return 0.0
    rotation, centre = scratch[2], scratch[2, 3]
    for a in range(4):
        for b in range(3):
            rotation[a, b] = 0.0
    for i in range(n):
        for b in range(3):
            centre[b] += coords[points[i], b] / n
            for a in range(3):
                rotation[a, b] += reference[i, a] * coords[points[i], b]
    best_rotation(rotation, scratch)
    radius = rmsd = 1e-12
    for i in range(n):
        for k in range(3):
            x, y, row = coords[points[i], k] - centre[k], reference[i], rotation[k]
            offset = x - (row[0] * y[0] + row[1] * y[1] + row[2] * y[2])
            radius += x * x / n
            rmsd += offset * offset / n
    radius, rmsd = math.sqrt(radius), math.sqrt(rmsd)
    excess = _beyond(radius, rmsd_rg.least_radius, rmsd_rg.radius)
    miss = _beyond(rmsd, rmsd_rg.rmsd, rmsd_rg.rmsd + rmsd_rg.rmsd_slack)
    inwards, back = rmsd_rg.radius_stiffness * excess / radius, rmsd_rg.rmsd_stiffness * miss / rmsd
    for i in range(n):
        for k in range(3):
            x, y, row = coords[points[i], k] - centre[k], reference[i], rotation[k]
            offset = x - (row[0] * y[0] + row[1] * y[1] + row[2] * y[2])
            atom_gradient[points[i], k] += inwards * x + back * offset
    return 0.5 * n * (inwards * excess * radius + back * miss * rmsd)
