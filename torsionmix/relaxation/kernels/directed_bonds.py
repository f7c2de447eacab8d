"""Hydrogen bonds, base pairing and stacking: attractions between atoms that have a direction.

Two such atoms, r apart along the unit vector e, have the energy

    −depth · step(r²) · exp(−½ Σ ((cos − mean) / width)²),

where the sum is over the two atoms, and cos is that between e and the atom's direction. The step
falls smoothly from 1 at the bond's usual length to 0 at its reach. A polar atom points away from
the atoms that it is bonded to, so no hydrogens are needed. A ring atom points along the ring's
normal, to either side.
"""

import math
from typing import NamedTuple

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import subroutine


class DirectedBonds(NamedTuple):
    """The parameters of a molecule's directed bonds. Tables are indexed by atom type."""

    flanks: IntArray  #: (n_atoms, 2) the atoms that fix each direction, or −1
    is_ring: BoolArray  #: (n_types,)
    mean: FloatArray  #: (n_types,) of the cosine
    width: FloatArray  #: (n_types,)
    depth: FloatArray  #: (n_types, n_types) zero for types that form no bond
    length: FloatArray  #: (n_types, n_types)
    reach: FloatArray  #: (n_types, n_types)
    term: IntArray  #: (n_types, n_types) the term of the energy that the bond counts towards


@subroutine
def smooth_step(squared: float, start: float, end: float) -> tuple[float, float]:
    """A cubic that falls from 1 at ``start`` to 0 at ``end``, and its derivative."""
    scale = 1.0 / (end - start)
    t = (squared - start) * scale
    t = t if t > 0.0 else 0.0
    t = t if t < 1.0 else 1.0
    return 1.0 - t * t * (3.0 - 2.0 * t), -6.0 * scale * t * (1.0 - t)


@subroutine
def orient(coords: FloatArray, types: IntArray, bonds: DirectedBonds, axes: FloatArray) -> None:
    """Fill ``axes`` (n_atoms, 7) with each unit direction, its former length and a zero slope."""
    for i in range(len(types)):
        if bonds.flanks[i, 0] < 0:
            continue
        x, p, q = coords[i], coords[bonds.flanks[i, 0]], coords[bonds.flanks[i, 1]]
        squared = 1e-12
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            normal = (p[a] - x[a]) * (q[b] - x[b]) - (p[b] - x[b]) * (q[a] - x[a])
            axes[i, k] = normal if bonds.is_ring[types[i]] else 2.0 * x[k] - p[k] - q[k]
            squared += axes[i, k] * axes[i, k]
        axes[i, 3] = math.sqrt(squared)
        for k in range(3):
            axes[i, k] /= axes[i, 3]
            axes[i, k + 4] = 0.0


@subroutine
def bind(
    coords: FloatArray,
    types: IntArray,
    bonds: DirectedBonds,
    pairs: IntArray,
    weights: FloatArray,
    axes: FloatArray,
    terms: FloatArray,
    atom_gradient: FloatArray,
) -> None:
    """Add the energies of the ``pairs`` to ``terms``, and add their weighted gradient."""
    orient(coords, types, bonds, axes)
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        a, b, u, v = types[i], types[j], axes[i], axes[j]
        x, y = coords[j, 0] - coords[i, 0], coords[j, 1] - coords[i, 1]
        z = coords[j, 2] - coords[i, 2]
        squared, length, reach = x * x + y * y + z * z, bonds.length[a, b], bonds.reach[a, b]
        if not 0.0 < squared < reach * reach:
            continue
        step, step_slope = smooth_step(squared, length * length, reach * reach)
        inverse = 1.0 / math.sqrt(squared)
        cos_i = (u[0] * x + u[1] * y + u[2] * z) * inverse
        cos_j = -(v[0] * x + v[1] * y + v[2] * z) * inverse
        side_i = -1.0 if bonds.is_ring[a] and cos_i < 0.0 else 1.0
        side_j = -1.0 if bonds.is_ring[b] and cos_j < 0.0 else 1.0
        off_i = (cos_i - side_i * bonds.mean[a]) / bonds.width[a]
        off_j = (cos_j - side_j * bonds.mean[b]) / bonds.width[b]
        well = -bonds.depth[a, b] * math.exp(-0.5 * (off_i * off_i + off_j * off_j))
        terms[bonds.term[a, b]] += well * step
        well *= weights[bonds.term[a, b]]
        # The derivatives by the two cosines, over r.
        by_i = -well * step * off_i / bonds.width[a] * inverse
        by_j = -well * step * off_j / bonds.width[b] * inverse
        along = 2.0 * well * step_slope - (by_i * cos_i + by_j * cos_j) * inverse
        for k in range(3):
            offset = coords[j, k] - coords[i, k]
            slope = along * offset + by_i * u[k] - by_j * v[k]
            atom_gradient[j, k] += slope
            atom_gradient[i, k] -= slope
            u[k + 4] += by_i * offset
            v[k + 4] -= by_j * offset
    _pass_to_flanks(coords, types, bonds, axes, atom_gradient)


@subroutine
def _pass_to_flanks(
    coords: FloatArray,
    types: IntArray,
    bonds: DirectedBonds,
    axes: FloatArray,
    atom_gradient: FloatArray,
) -> None:
    """Turn the gradient by each direction into one by the three atoms that fix it."""
    for i in range(len(types)):
        first, second, u = bonds.flanks[i, 0], bonds.flanks[i, 1], axes[i]
        if first < 0:
            continue
        parallel = u[0] * u[4] + u[1] * u[5] + u[2] * u[6]
        for k in range(3):
            u[k + 4] = (u[k + 4] - parallel * u[k]) / u[3]
        x, p, q = coords[i], coords[first], coords[second]
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            by_first = by_second = -u[k + 4]
            if bonds.is_ring[types[i]]:
                by_first = (q[a] - x[a]) * u[b + 4] - (q[b] - x[b]) * u[a + 4]
                by_second = (p[b] - x[b]) * u[a + 4] - (p[a] - x[a]) * u[b + 4]
            atom_gradient[first, k] += by_first
            atom_gradient[second, k] += by_second
            atom_gradient[i, k] -= by_first + by_second
