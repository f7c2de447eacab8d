"""Turn bond lengths, bond angles and torsions into positions, for many conformations at once.

Positions have the shape (k, 3, m) and angles (k, m), for k atoms in m conformations.
"""

from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray


def trace_chain(lengths: FloatArray, angles: FloatArray, torsions: FloatArray) -> FloatArray:
    """Place the atoms of an unbranched chain, each from the three before it.

    The first atom is at the origin, the second on the x axis and the third in the xy plane.
    """
    angles, torsions = angles.copy(), torsions.copy()
    angles[:2], torsions[:3] = np.pi, 0.0
    cos_a, sin_a, cos_t, sin_t = np.cos(angles), np.sin(angles), np.cos(torsions), np.sin(torsions)

    # Each atom's frame in that of the atom before: x along the bond, y towards the bond before.
    frames = np.zeros((*angles.shape, 4, 4))
    frames[..., :3, 0] = np.stack([-cos_a, sin_a * cos_t, sin_a * sin_t], axis=-1)
    frames[..., :3, 1] = np.stack([-sin_a, -cos_a * cos_t, -cos_a * sin_t], axis=-1)
    frames[..., 1, 2], frames[..., 2, 2], frames[..., 3, 3] = -sin_t, cos_t, 1.0
    frames[1:, :, :3, 3] = lengths[1:, None, None] * frames[1:, :, :3, 0]
    for i in range(1, len(frames)):
        frames[i] = frames[i - 1] @ frames[i]
    return frames[..., :3, 3].swapaxes(1, 2)


class HalfPlane(NamedTuple):
    """Where an atom d can lie once the torsion a–b–c–d is set.

    ``axis`` is the unit vector from b to c, and ``outward`` points from that line towards d.
    """

    origin: FloatArray
    axis: FloatArray
    outward: FloatArray

    @classmethod
    def at(cls, a: FloatArray, b: FloatArray, c: FloatArray, torsion: FloatArray) -> "HalfPlane":
        axis = _unit(c - b)
        arm = a - b
        cis = _unit(arm - _dot(arm, axis) * axis)
        outward = np.cos(torsion)[:, None] * cis + np.sin(torsion)[:, None] * _cross(axis, cis)
        return cls(c, axis, outward)

    def point(self, length: FloatArray, angle: FloatArray) -> FloatArray:
        """The position at bond lengths c–d of shape (k,) and bond angles b–c–d."""
        along, across = length[:, None] * np.cos(angle), length[:, None] * np.sin(angle)
        return self.origin - along[:, None] * self.axis + across[:, None] * self.outward

    def closing_angle(self, length: FloatArray, target: FloatArray, distance: float) -> FloatArray:
        """The bond angle b–c–d that brings d to ``distance`` from ``target``, or nearest to it."""
        reach = target - self.origin
        x, y = -_dot(reach, self.axis)[:, 0], _dot(reach, self.outward)[:, 0]
        # By the law of cosines, x cos θ + y sin θ must equal this; the larger root is convex.
        needed = (_dot(reach, reach)[:, 0] + length[:, None] ** 2 - distance**2) / (
            2 * length[:, None]
        )
        return np.arctan2(y, x) + np.arccos(np.clip(needed / np.hypot(x, y), -1.0, 1.0))


def _dot(u: FloatArray, v: FloatArray) -> FloatArray:
    return np.einsum("kim,kim->km", u, v)[:, None]


def _unit(u: FloatArray) -> FloatArray:
    return u / np.sqrt(_dot(u, u))


def _cross(u: FloatArray, v: FloatArray) -> FloatArray:
    product = np.empty_like(u)
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        product[:, i] = u[:, j] * v[:, k] - u[:, k] * v[:, j]
    return product
