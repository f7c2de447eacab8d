"""Place points that ride on an atom, as a hydrogen does, from the atoms around it."""

import math
from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import kernel


class Riders(NamedTuple):
    """Points at fixed offsets from atoms, each in a frame (u, v, w) of its atom's.

    u points away from the atoms that it is bonded to. v lies in the plane of u and a reference
    atom, on the far side from that, and w is normal to the plane.
    """

    #: (n_riders, 5) the atom, up to three that it is bonded to or else −1, and the reference
    atoms: IntArray
    offsets: FloatArray  #: (n_riders, 3) along u, v and w, in Å

    def place(self, coords: FloatArray) -> FloatArray:
        """Where they lie, (..., n_riders, 3), for (..., n_atoms, 3) coordinates."""
        rows = np.array(coords, dtype=float, order="C").reshape(-1, *coords.shape[-2:])
        placed = np.empty((len(rows), len(self.atoms), 3))
        _place(self, rows, np.empty((3, 3)), placed)
        return placed.reshape(*coords.shape[:-2], len(self.atoms), 3)


@kernel
def _place(riders: Riders, rows: FloatArray, frame: FloatArray, placed: FloatArray) -> None:
    atoms, offsets = riders
    u, v, w = frame[0], frame[1], frame[2]
    for index in range(len(rows) * len(atoms)):
        row, rider = index // len(atoms), index % len(atoms)
        coords, own = rows[row], atoms[rider]
        u[0] = u[1] = u[2] = 0.0
        for slot in range(1, 5):
            if own[slot] < 0:
                continue
            for k in range(3):
                v[k] = coords[own[0], k] - coords[own[slot], k]
            length = math.sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2] + 1e-18)
            for k in range(3 if slot < 4 else 0):
                u[k] += v[k] / length
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            w[k] = u[a] * v[b] - u[b] * v[a]
        by_u = 1.0 / math.sqrt(u[0] * u[0] + u[1] * u[1] + u[2] * u[2] + 1e-18)
        by_w = 1.0 / math.sqrt(w[0] * w[0] + w[1] * w[1] + w[2] * w[2] + 1e-18)
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            across = (w[a] * u[b] - w[b] * u[a]) * by_u * by_w
            shift = offsets[rider, 0] * u[k] * by_u + offsets[rider, 2] * w[k] * by_w
            placed[row, rider, k] = coords[own[0], k] + shift + offsets[rider, 1] * across
