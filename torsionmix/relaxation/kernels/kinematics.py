"""From joint values to coordinates, and from gradients on atoms back to joints, in linear time."""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.relaxation.kernels.jit import kernel, subroutine
from torsionmix.relaxation.kernels.torsion_tree import Linkage


class Pose(NamedTuple):
    """Where the bodies and points of a linkage are."""

    #: (n_joints, 3, 4) the rotation and shift that take each body from its reference position
    frames: FloatArray
    #: (n_joints, 6) each joint's screw (ω, v): a unit of motion moves the point x by ω × x + v
    screws: FloatArray
    coords: FloatArray  #: (n_points, 3)

    @classmethod
    def allocate(cls, linkage: Linkage) -> Self:
        frames = np.zeros((len(linkage.parent), 3, 4))
        frames[0, :, :3] = np.eye(3)
        return cls(frames, np.zeros((len(frames), 6)), np.empty_like(linkage.reference))


def coordinates(linkage: Linkage, values: FloatArray) -> FloatArray:
    """The (..., n_points, 3) coordinates of a linkage at the given (..., n_joints) joint values."""
    rows = np.ascontiguousarray(values.reshape(-1, values.shape[-1]))
    coords = np.empty((len(rows), *linkage.reference.shape))
    _place_each(linkage, rows, Pose.allocate(linkage), coords)
    return coords.reshape(*values.shape[:-1], -1, 3)


@kernel
def _place_each(linkage: Linkage, values: FloatArray, pose: Pose, coords: FloatArray) -> None:
    for row in range(len(values)):
        place(linkage, values[row], Pose(pose.frames, pose.screws, coords[row]))


@subroutine
def place(linkage: Linkage, values: FloatArray, pose: Pose) -> None:
    """Fill ``pose`` by composing the joints' motions from the ground outwards."""
    parent, slides, axes, body, reference = linkage
    frames, screws, coords = pose
    for j in range(1, len(parent)):
        ux, uy, uz = axes[j, 0], axes[j, 1], axes[j, 2]
        px, py, pz = axes[j, 3], axes[j, 4], axes[j, 5]
        shift, angle = (values[j], 0.0) if slides[j] else (0.0, values[j])
        cos, sin = math.cos(angle), math.sin(angle)
        for k in range(3):
            row = frames[parent[j], k]
            along = row[0] * ux + row[1] * uy + row[2] * uz
            pivot = row[0] * px + row[1] * py + row[2] * pz + row[3]
            # Rodrigues' formula, applied to one row of the parent's rotation.
            x = cos * row[0] + sin * (row[1] * uz - row[2] * uy) + (1.0 - cos) * along * ux
            y = cos * row[1] + sin * (row[2] * ux - row[0] * uz) + (1.0 - cos) * along * uy
            z = cos * row[2] + sin * (row[0] * uy - row[1] * ux) + (1.0 - cos) * along * uz
            frames[j, k, 0], frames[j, k, 1], frames[j, k, 2] = x, y, z
            frames[j, k, 3] = pivot - (x * px + y * py + z * pz) + shift * along
            screws[j, k], screws[j, k + 3] = (0.0, along) if slides[j] else (along, pivot)
        if not slides[j]:
            s = screws[j]
            s[3], s[4], s[5] = (
                s[4] * s[2] - s[5] * s[1],
                s[5] * s[0] - s[3] * s[2],
                s[3] * s[1] - s[4] * s[0],
            )
    for i in range(len(body)):
        x, y, z = reference[i, 0], reference[i, 1], reference[i, 2]
        for k in range(3):
            row = frames[body[i], k]
            coords[i, k] = row[0] * x + row[1] * y + row[2] * z + row[3]


@subroutine
def pull_back(
    linkage: Linkage,
    pose: Pose,
    atom_gradient: FloatArray,
    wrenches: FloatArray,
    gradient: FloatArray,
) -> None:
    """Add to ``gradient`` (n_joints,) what the ``atom_gradient`` (n_points, 3) gives.

    A joint feels its screw times the total wrench (Σ x × g, Σ g) on all that it carries.
    ``wrenches`` (n_joints, 6) is scratch space.
    """
    for j in range(len(wrenches)):
        for k in range(6):
            wrenches[j, k] = 0.0
    for i in range(len(atom_gradient)):
        x, g, wrench = pose.coords[i], atom_gradient[i], wrenches[linkage.body[i]]
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            wrench[k] += x[a] * g[b] - x[b] * g[a]
            wrench[k + 3] += g[k]
    for j in range(len(wrenches) - 1, 0, -1):
        for k in range(6):
            gradient[j] += pose.screws[j, k] * wrenches[j, k]
            wrenches[linkage.parent[j], k] += wrenches[j, k]
