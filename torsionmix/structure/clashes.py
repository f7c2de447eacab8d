"""Steric clashes between heavy atoms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray

# These limits are by judgement, for heavy atoms without their hydrogens.
#: Two atoms clash when their van der Waals spheres overlap by more than this, in Å.
CLASH_OVERLAP = 0.6
#: The further overlap allowed between nitrogens and oxygens, which may share a hydrogen bond.
HYDROGEN_BOND_OVERLAP = 0.4
#: Atoms further apart than this never count as clashing, however large they are.
CLASH_REACH = 3.0
#: Atoms this many bonds apart, or fewer, are placed by the covalent geometry and cannot clash.
BONDED_SEPARATION = 3

# Van der Waals radii in Å, mostly Bondi's (1964).
_RADII = {"C": 1.70, "N": 1.55, "O": 1.52, "S": 1.80, "P": 1.80, "SE": 1.90}
_RADII |= {"F": 1.47, "CL": 1.75, "BR": 1.85, "I": 1.98, "B": 1.70, "SI": 1.90, "AS": 1.85}
# Any other element is taken for a metal ion, whose ligands come to within about 2 Å.
_METAL_RADIUS = 0.7


def is_metal(elements: Iterable[str]) -> BoolArray:
    """Tell which element symbols are taken for metals."""
    return np.array([element.upper() not in _RADII for element in elements], dtype=bool)


@dataclass(frozen=True)
class Spheres:
    """The atoms of a molecule as hard spheres.

    Attributes
    ----------
    radius : ndarray of shape (n_atoms,)
    polar : ndarray of shape (n_atoms,)
        Nitrogens and oxygens.
    separation : sparse array of shape (n_atoms, n_atoms)
        The number of bonds between two atoms, stored for those up to four bonds apart.
    """

    radius: FloatArray
    polar: BoolArray
    separation: sparse.csr_array

    @classmethod
    def from_bonds(cls, elements: Iterable[str], bonds: IntArray) -> Self:
        """Describe atoms by their element symbols and their (n_bonds, 2) covalent bonds."""
        symbols = [element.upper() for element in elements]
        radius = np.array([_RADII.get(symbol, _METAL_RADIUS) for symbol in symbols])
        polar = np.isin(symbols, ["N", "O"])
        return cls(radius, polar, _bond_separations(bonds, len(symbols), BONDED_SEPARATION + 1))

    def find_clashes(self, coords: FloatArray) -> IntArray:
        """List the clashing pairs, (n_clashes, 2), in one (n_atoms, 3) conformation."""
        tree = KDTree(coords, balanced_tree=False, compact_nodes=False)
        pairs = tree.query_pairs(CLASH_REACH, output_type="ndarray")
        keys = pairs[:, 0] * len(coords) + pairs[:, 1]
        keys.sort()
        keys = keys[self._bonded[np.searchsorted(self._bonded, keys)] != keys]
        pairs = np.column_stack(np.divmod(keys, len(coords)))
        distance = np.linalg.norm(coords[pairs[:, 0]] - coords[pairs[:, 1]], axis=1)
        return pairs[distance < self.least_distance(*pairs.T)]

    def least_distance(self, first: IntArray, second: IntArray) -> FloatArray:
        """How near atoms may come without a clash, for indices that broadcast together."""
        allowed = CLASH_OVERLAP + HYDROGEN_BOND_OVERLAP * (self.polar[first] & self.polar[second])
        return self.radius[first] + self.radius[second] - allowed

    @cached_property
    def _bonded(self) -> IntArray:
        """i n + j for the pairs i < j that cannot clash, sorted, and then n²."""
        near, n = self.separation.tocoo(), len(self.radius)
        keys = near.row.astype(np.int64) * n + near.col
        return np.append(
            np.sort(keys[(near.row < near.col) & (near.data <= BONDED_SEPARATION)]), n * n
        )


def _bond_separations(bonds: IntArray, n_atoms: int, limit: int) -> sparse.csr_array:
    step = sparse.csr_array((np.ones(len(bonds), dtype=bool), bonds.T), shape=(n_atoms, n_atoms))
    step = step + step.T
    reached = sparse.eye_array(n_atoms, dtype=bool, format="csr")
    separation = sparse.csr_array((n_atoms, n_atoms), dtype=np.int64)
    for count in range(1, limit + 1):
        further = reached + reached @ step
        separation = separation + count * (further != reached)
        reached = further
    return separation
