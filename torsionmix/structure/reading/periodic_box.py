"""Make molecules whole across a periodic box, by following their bonds.

A spanning tree of the bonds is found once. In each frame, every atom is then put at the periodic
image nearest the atom that it hangs from. Bonds are short, so this holds in a box of any size,
even one that is smaller than the molecule. Angles need less: only the vector along each bond.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.reading.altlocs import Conformer
from torsionmix.structure.reading.backbone_links import PEPTIDE, PHOSPHODIESTER
from torsionmix.structure.reading.bonds import LONGEST_BOND

# A cell thinner than this, in Å, is a placeholder: twice the longest bond could span it.
_THINNEST_BOX = 5.0
# Bonds are looked for among atoms this close in the file: two nucleotides with their hydrogens.
_FILE_REACH = 80
# The most pairs of chain ends that are tried for a bond, which bounds the memory. By judgement.
_MOST_END_PAIRS = 1_000_000
# Molecules closer than this, in Å, are in contact, and stay as they lie. By judgement.
_CONTACT = 4.5
# The tree takes links in this order, so a chance contact with an image never outranks a bond.
_IN_RESIDUE, _BACKBONE, _UNBONDED_IN_RESIDUE, _NEXT_RESIDUE, _CHAIN_ENDS = range(1, 6)


def box_edges(box: Iterable[float] | None) -> FloatArray | None:
    """The edges of a box as rows, from its three lengths and three angles; None if it is none.

    >>> box_edges([10, 10, 20, 90, 90, 60]).round(2).tolist()
    [[10.0, 0.0, 0.0], [5.0, 8.66, 0.0], [0.0, 0.0, 20.0]]
    """
    if box is None:
        return None
    a, b, c, *angles = map(float, box)
    if not (min(a, b, c) > 0 and all(0 < angle < 180 for angle in angles)):
        return None
    cos_alpha, cos_beta, cos_gamma = (math.cos(math.radians(angle)) for angle in angles)
    sin_gamma = math.sqrt(1 - cos_gamma**2)
    x, y = cos_beta, (cos_alpha - cos_beta * cos_gamma) / sin_gamma
    z = math.sqrt(max(1 - x**2 - y**2, 0))
    return np.array([[a, 0, 0], [b * cos_gamma, b * sin_gamma, 0], [c * x, c * y, c * z]])


def is_true_box(edges: FloatArray) -> BoolArray:
    """Tell boxes, of shape (..., 3, 3), from placeholders."""
    # The matrix is triangular as a rule, so its diagonal holds the heights along x, y and z.
    is_thick = np.diagonal(edges, axis1=-2, axis2=-1).min(axis=-1) >= _THINNEST_BOX
    return np.asarray(is_thick & np.isfinite(edges).all(axis=(-2, -1)))


def bond_vectors(coords: FloatArray, boxes: FloatArray, bonds: IntArray) -> FloatArray:
    """The vector along each bond to the nearest image of its second atom, in many frames.

    Parameters
    ----------
    coords : ndarray of shape (3, n_atoms, n_frames)
    boxes : ndarray of shape (n_frames, 3, 3)
    bonds : ndarray of shape (2, n_bonds)

    Returns
    -------
    ndarray of shape (3, n_bonds, n_frames)
    """
    vectors = np.subtract(coords.take(bonds[1], axis=1), coords.take(bonds[0], axis=1), dtype=float)
    is_periodic = is_true_box(boxes)
    is_long = np.einsum("i...,i...->...", vectors, vectors) > (_THINNEST_BOX / 2) ** 2
    bond, frame = np.nonzero(is_long & is_periodic)
    if len(bond):
        inverses = np.linalg.inv(np.where(is_periodic[:, None, None], boxes, np.eye(3)))
        crossings = np.einsum("in,nij->nj", vectors[:, bond, frame], inverses[frame]).round()
        vectors[:, bond, frame] -= np.einsum("ni,nij->jn", crossings, boxes[frame])
    return vectors


@dataclass(frozen=True)
class BondTree:
    """A spanning tree of each molecule's bonds.

    Attributes
    ----------
    parent : ndarray of shape (n_atoms,)
        The atom that each hangs from. The root of a molecule hangs from itself.
    first, end : ndarray of shape (n_atoms,)
        The span of each atom and all that hangs from it, in depth-first order.
    molecule : ndarray of shape (n_atoms,)
    """

    parent: IntArray
    first: IntArray
    end: IntArray
    molecule: IntArray

    def make_whole(self, coords: FloatArray, box: FloatArray | None) -> FloatArray:
        """Move atoms by whole box vectors, so that no bond crosses the box."""
        if box is None:
            return coords
        crossings = _crossings(coords - coords[self.parent], box)
        cut = np.flatnonzero(crossings.any(axis=1))
        if not len(cut):
            return coords
        steps = np.zeros((len(coords) + 1, 3))
        np.add.at(steps, self.first[cut], crossings[cut])
        np.subtract.at(steps, self.end[cut], crossings[cut])
        return coords - np.cumsum(steps, axis=0)[self.first] @ box

    def gather(self, whole: FloatArray, box: FloatArray | None) -> FloatArray:
        """Bring whole molecules that lie apart from the largest to their images nearest to it."""
        from scipy.spatial import KDTree

        sizes = np.bincount(self.molecule)
        if box is None or len(sizes) == 1 or not np.isfinite(whole).all():
            return whole
        largest = sizes.argmax()
        sums = [np.bincount(self.molecule, axis) for axis in whole.T]
        centres = np.column_stack(sums) / sizes[:, None]
        shifts = _crossings(centres - centres[largest], box) @ box
        gaps = KDTree(whole[self.molecule == largest]).query(whole, distance_upper_bound=_CONTACT)
        shifts[self.molecule[np.isfinite(gaps[0])]] = 0
        return whole - shifts[self.molecule]


def find_bond_tree(conformer: Conformer, n_atoms: int, box: FloatArray | None) -> BondTree:
    """Find the tree in a frame that the box may have cut, for all the atoms behind a conformer."""
    links = np.hstack([*_nearby_links(conformer, box), *_backbone_links(conformer, box)])
    pairs = conformer.index[links[:2, np.argsort(links[2], kind="stable")].astype(int)]
    # Kruskal's method. SciPy has it too, but takes longer to import than this takes to run.
    leaders = list(range(n_atoms))
    neighbors: list[list[int]] = [[] for _ in range(n_atoms)]

    def leader(atom: int) -> int:
        while leaders[atom] != atom:
            leaders[atom] = leaders[leaders[atom]]
            atom = leaders[atom]
        return atom

    for first, second in pairs.T.tolist():
        if (one := leader(first)) != (other := leader(second)):
            leaders[other] = one
            neighbors[first].append(second)
            neighbors[second].append(first)
    return _walk(neighbors)


def _crossings(offsets: FloatArray, box: FloatArray) -> FloatArray:
    """How many box vectors lie between each short offset and its nearest image."""
    return np.round(np.nan_to_num(offsets) @ np.linalg.inv(box))


def _rate(
    conformer: Conformer, first: IntArray, second: IntArray, box: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """The lengths of links, and costs below 1 that favour those inside the box, then short ones."""
    offsets = conformer.atoms.coords[first] - conformer.atoms.coords[second]
    shifts = np.zeros_like(offsets) if box is None else _crossings(offsets, box) @ box
    lengths = np.linalg.norm(offsets - shifts, axis=1)
    return lengths, (shifts.any(axis=1) + lengths / (1 + lengths)) / 2


def _nearby_links(conformer: Conformer, box: FloatArray | None) -> list[FloatArray]:
    """Links within a residue or with the next one, as rows of two atoms and a cost."""
    residue = conformer.residue
    links: list[FloatArray] = [np.empty((3, 0))]
    for step in range(1, min(_FILE_REACH, len(residue))):
        first = np.flatnonzero(residue[step:] - residue[:-step] <= 1)
        second = first + step
        lengths, costs = _rate(conformer, first, second, box)
        is_bond, is_inside = lengths <= LONGEST_BOND, residue[first] == residue[second]
        is_heavy = conformer.is_heavy[first] & conformer.is_heavy[second]
        rank = np.select(
            [is_bond & is_inside, is_inside & (step == 1), is_bond & is_heavy],
            [_IN_RESIDUE, _UNBONDED_IN_RESIDUE, _NEXT_RESIDUE],
        )
        links.append(np.array([first, second, rank + costs])[:, rank > 0])
    return links


def _backbone_links(conformer: Conformer, box: FloatArray | None) -> list[FloatArray]:
    """Peptide and phosphodiester bonds: to the next residue, or else to any open end."""
    links = []
    for linkage in (PEPTIDE, PHOSPHODIESTER):
        heads, tails = (conformer.find(linkage.main_chain[end]) for end in (0, -1))
        before = np.flatnonzero((tails[:-1] >= 0) & (heads[1:] >= 0))
        first, second = tails[before], heads[before + 1]
        lengths, costs = _rate(conformer, first, second, box)
        is_bond = lengths <= linkage.longest
        links.append(np.array([first, second, _BACKBONE + costs])[:, is_bond])
        tails, heads = (
            np.setdiff1d(tails, [-1, *first[is_bond]]),
            np.setdiff1d(heads, [-1, *second[is_bond]]),
        )
        if len(tails) * len(heads) <= _MOST_END_PAIRS:
            first, second = np.repeat(tails, len(heads)), np.tile(heads, len(tails))
            lengths, costs = _rate(conformer, first, second, box)
            is_bond = (lengths >= linkage.usual[0]) & (lengths <= linkage.usual[1])
            links.append(np.array([first, second, _CHAIN_ENDS + costs])[:, is_bond])
    return links


def _walk(neighbors: list[list[int]]) -> BondTree:
    """Walk a forest depth first, given the list of each atom's neighbours."""
    n_atoms = len(neighbors)
    parent, molecule = list(range(n_atoms)), [-1] * n_atoms
    order: list[int] = []
    n_molecules = 0
    for root in range(n_atoms):
        if molecule[root] >= 0:
            continue
        stack = [root]
        while stack:
            order.append(atom := stack.pop())
            molecule[atom] = n_molecules
            for other in neighbors[atom]:
                if other != parent[atom]:
                    parent[other] = atom
                    stack.append(other)
        n_molecules += 1
    sizes = [1] * n_atoms
    for atom in reversed(order):
        if parent[atom] != atom:
            sizes[parent[atom]] += sizes[atom]
    first = np.argsort(order)
    return BondTree(np.array(parent), first, first + np.array(sizes), np.array(molecule))
