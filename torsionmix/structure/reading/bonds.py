"""Covalent bonds, as distances show them."""

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.reading.altlocs import Conformer

#: Longest bond within a residue, in Å: above C–Se (1.95), below two bonds apart (about 2.4).
LONGEST_BOND = 2.2
#: A standard residue with a longer bond, in Å, is not just poorly refined but in pieces.
TORN_BOND = 3.5
# Between C, N and O: above C–C (1.54), below the span of a carboxylate's oxygens (2.2).
_LONGEST_LIGHT_BOND = 1.9
_LIGHT = ("C", "N", "O")


def distance(coords: FloatArray, first: IntArray, second: IntArray) -> FloatArray:
    """Distances between pairs of atoms; NaN where an index is −1."""
    offsets = coords.take(first, axis=0) - coords.take(second, axis=0)
    lengths = np.sqrt(np.einsum("...i,...i->...", offsets, offsets))
    return np.where((first < 0) | (second < 0), np.nan, lengths)


def bonded_atoms(conformer: Conformer, atom: int) -> list[int]:
    """The heavy atoms of the same residue that are bonded to ``atom``, in order of name."""
    if atom < 0:
        return []
    others = conformer.heavy_atoms(conformer.residue[atom])
    coords, elements = conformer.atoms.coords, conformer.elements
    lengths = np.linalg.norm(coords[others] - coords[atom], axis=1)
    bonded = [
        other
        for other, length in zip(others.tolist(), lengths.tolist(), strict=True)
        if other != atom
        and length <= LONGEST_BOND
        and (length <= _LONGEST_LIGHT_BOND or not {elements[atom], elements[other]} <= set(_LIGHT))
    ]
    return sorted(bonded, key=lambda other: conformer.names[other])
