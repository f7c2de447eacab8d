"""Hydrogen bonds, base pairing and stacking: attractions between points that have a direction.

Two such points, r apart along the unit vector e, form a bond of the quality

    q = step(r²) · exp(−½ Σ ((cos − mean) / width)²),

and of the energy −depth · q. The sum is over the two points, and cos is that between e and the
point's direction. The step falls smoothly from 1 at the bond's usual length to 0 at its reach.
A point's direction is from its *tail*, which rides 1 Å behind it: for a hydrogen, its nitrogen.
A ring atom points along the ring's normal, to either side.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.kernels.jit import subroutine

# Room for about twice the bonds that a folded RNA lists for each point.
_BONDS_PER_POINT = 12


class BondParameters(NamedTuple):
    """Tables that are indexed by the types of points."""

    is_ring: BoolArray  #: (n_types,)
    mean: FloatArray  #: (n_types,) of the cosine
    width: FloatArray  #: (n_types,)
    depth: FloatArray  #: (n_types, n_types) zero for types that form no bond
    length: FloatArray  #: (n_types, n_types)
    reach: FloatArray  #: (n_types, n_types)
    term: IntArray  #: (n_types, n_types) the term of the energy that the bond counts towards


class BondList(NamedTuple):
    """The pairs of points that may form a bond."""

    n_used: IntArray  #: (1,) how many rows are in use
    pairs: IntArray  #: (capacity, 2)
    #: (capacity, 3) the derivatives of q: by each cosine, over r; and along e, over r
    rates: FloatArray

    @classmethod
    def allocate(cls, n_points: int) -> Self:
        capacity = _BONDS_PER_POINT * n_points + 1
        pairs = np.empty((capacity, 2), dtype=np.uint32)
        return cls(np.zeros(1, dtype=np.int64), pairs, np.empty((capacity, 3)))


@subroutine
def smooth_step(value: float, start: float, end: float) -> tuple[float, float]:
    """A cubic that falls from 1 at ``start`` to 0 at ``end``, and its derivative."""
    scale = 1.0 / (end - start)
    t = (value - start) * scale
    t = t if t > 0.0 else 0.0
    t = t if t < 1.0 else 1.0
    return 1.0 - t * t * (3.0 - 2.0 * t), -6.0 * scale * t * (1.0 - t)


@subroutine
def measure_bonds(
    coords: FloatArray,
    types: IntArray,
    tail: IntArray,
    atom: IntArray,
    bonds: BondParameters,
    listed: BondList,
    terms: FloatArray,
    qualities: FloatArray,
) -> None:
    """Add the bonds' energies to ``terms``, and their q to the ``qualities`` of their atoms."""
    n_used, pairs, rates = listed
    for pair in range(n_used[0]):
        i, j = pairs[pair, 0], pairs[pair, 1]
        a, b = types[i], types[j]
        squared = cos_i = cos_j = 0.0
        for k in range(3):
            offset = coords[j, k] - coords[i, k]
            squared += offset * offset
            cos_i += offset * (coords[i, k] - coords[tail[i], k])
            cos_j -= offset * (coords[j, k] - coords[tail[j], k])
            rates[pair, k] = 0.0
        length, reach = bonds.length[a, b], bonds.reach[a, b]
        if not 0.0 < squared < reach * reach:
            continue
        step, step_rate = smooth_step(squared, length * length, reach * reach)
        inverse = 1.0 / math.sqrt(squared)
        cos_i, cos_j = cos_i * inverse, cos_j * inverse
        side_i = -1.0 if bonds.is_ring[a] and cos_i < 0.0 else 1.0
        side_j = -1.0 if bonds.is_ring[b] and cos_j < 0.0 else 1.0
        off_i = (cos_i - side_i * bonds.mean[a]) / bonds.width[a]
        off_j = (cos_j - side_j * bonds.mean[b]) / bonds.width[b]
        alignment = math.exp(-0.5 * (off_i * off_i + off_j * off_j))
        quality = step * alignment
        terms[bonds.term[a, b]] -= bonds.depth[a, b] * quality
        qualities[atom[i]] += quality
        qualities[atom[j]] += quality
        by_i = rates[pair, 0] = -quality * off_i / bonds.width[a] * inverse
        by_j = rates[pair, 1] = -quality * off_j / bonds.width[b] * inverse
        rates[pair, 2] = 2.0 * alignment * step_rate - (by_i * cos_i + by_j * cos_j) * inverse


@subroutine
def add_bond_gradient(
    coords: FloatArray,
    types: IntArray,
    tail: IntArray,
    atom: IntArray,
    bonds: BondParameters,
    listed: BondList,
    by_term: FloatArray,
    by_quality: FloatArray,
    atom_gradient: FloatArray,
) -> None:
    """Add the gradient, given the energy's derivatives by each term and by each atom's Σ q."""
    n_used, pairs, rates = listed
    for pair in range(n_used[0]):
        if rates[pair, 2] == 0.0:
            continue
        i, j = pairs[pair, 0], pairs[pair, 1]
        a, b = types[i], types[j]
        factor = by_quality[atom[i]] + by_quality[atom[j]]
        factor -= by_term[bonds.term[a, b]] * bonds.depth[a, b]
        by_i, by_j = factor * rates[pair, 0], factor * rates[pair, 1]
        for k in range(3):
            offset = coords[j, k] - coords[i, k]
            by_offset = factor * rates[pair, 2] * offset
            by_offset += by_i * (coords[i, k] - coords[tail[i], k])
            by_offset -= by_j * (coords[j, k] - coords[tail[j], k])
            atom_gradient[i, k] += by_i * offset - by_offset
            atom_gradient[tail[i], k] -= by_i * offset
            atom_gradient[j, k] += by_offset - by_j * offset
            atom_gradient[tail[j], k] += by_j * offset
