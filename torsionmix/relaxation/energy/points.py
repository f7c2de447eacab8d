"""The points of a molecule: its heavy atoms, and the hydrogens and other points that ride on them.

A rider's place follows from the heavy atoms, and it moves rigidly with its own. So hydrogens add no
torsions, and no file has to hold them. Those that can turn or change their place get no point: the
hydrogens of OH, SH, NH₃⁺, histidine's nitrogens and methionine's methyl. Nor do those of ligands,
or of the atoms by which a modified residue differs from its parent.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.energy import atom_types as chemistry
from torsionmix.relaxation.energy.atom_types import TYPES, among
from torsionmix.relaxation.kernels.riders import Riders
from torsionmix.structure.clashes import BONDED_SEPARATION, is_metal
from torsionmix.structure.preparation.topology import MoleculeTopology

#: The kinds of sphere, with MolProbity's radii in Å (Word et al., 1999; Williams et al., 2018).
#: A large atom or a metal has the radius of its element.
RADII = {
    "C": 1.70,
    "carbonyl C": 1.65,
    "turning methyl": 1.70,
    "N": 1.55,
    "ammonium": 1.55,
    "acceptor N": 1.55,
    "O": 1.40,
    "hydroxyl": 1.40,
    "large": 1.80,
    "metal": 0.70,
    "H": 1.22,
    "aromatic H": 1.05,
    "polar H": 1.05,
}
KINDS = tuple(RADII)
_ACCEPTS = np.isin(KINDS, ["acceptor N", "O", "hydroxyl", "large"])
_DONATES = np.isin(KINDS, ["polar H"])
#: By kinds, the overlap in Å that MolProbity calls a clash. A hydrogen bond may overlap more.
CLASHING_OVERLAP = 0.4 + 0.6 * (np.outer(_DONATES, _ACCEPTS) | np.outer(_ACCEPTS, _DONATES))

# MolProbity puts a hydrogen at the centre of its electrons, this many Å from its atom.
_ALIPHATIC_BOND = 0.97
_AROMATIC_BOND = 0.93
_POLAR_BOND = 0.86
#: Sites and tails lie this far from their atoms. So a polar hydrogen is at its nucleus.
SITE_DISTANCE = 1.0
#: How much further out that is than where clashes are judged.
NUCLEAR_SHIFT = SITE_DISTANCE - _POLAR_BOND

_IS_AROMATIC = among("aromatic C", "imidazole C", "base C")
_IS_TETRAHEDRAL = among("glycine C", "alpha C", "cysteine C", "methyl C", "aliphatic C")
_IS_TETRAHEDRAL |= among("charged-residue C", "proline C", "other C", "sugar C")
# The hydrogens that an atom of these types has without a point, if it has one bond.
_TURNING_HYDROGENS = among("hydroxyl O", "phenol O", "ribose OH", "cysteine S").astype(int)
_TURNING_HYDROGENS[among("ammonium N")] = 3


def _fan(tilt: float, turns: tuple[float, ...]) -> FloatArray:
    """Unit offsets in the frame of `Riders`: tilted from u, and turned about it from v; degrees."""
    across, angles = np.sin(np.radians(tilt)), np.radians(turns)
    along = np.full(len(turns), np.cos(np.radians(tilt)))
    return np.column_stack([along, across * np.cos(angles), across * np.sin(angles)])


_STRAIGHT = _fan(0, (0,))
_NORMAL = _fan(90, (90,))
_METHYLENE = _fan(54, (90, 270))
_METHYL = _fan(70.5, (0, 120, 240))
_PLANAR_PAIR = _fan(60, (0, 180))


class _Batch(NamedTuple):
    """Riders of one sort."""

    atoms: IntArray
    offsets: FloatArray
    label: IntArray  #: a site's type, or a hydrogen's kind


class Points:
    """The heavy atoms; then the sites; then the hydrogens on carbon; then the tails.

    *Sites* stand where the polar hydrogens and the lone pairs of planar groups lie, and count in
    the pair table as atoms do. *Tails* give directions; see `kernels.directed_bonds`.

    Parameters
    ----------
    topology : MoleculeTopology

    Attributes
    ----------
    n_atoms : int
    types, tail : ndarray of shape (n_typed,)
        Of the atoms and sites: the position in `TYPES`, and the point that is its tail or −1.
    atom : ndarray of shape (n_points,)
        The heavy atom that each point is, or rides on.
    kind, radius : ndarray of shape (n_points,)
        The position in `KINDS`, and the radius in Å.
    is_sphere : ndarray of shape (n_points,)
        The heavy atoms and the hydrogens, which alone take up room.
    riders : Riders
        All points after the heavy atoms.
    """

    def __init__(self, topology: MoleculeTopology) -> None:
        self._topology, types = topology, chemistry.atom_types(topology)
        self.n_atoms = n_atoms = len(types)
        frames, n_bonds = _frames(topology.bonds, n_atoms)
        is_named = np.array(chemistry.named_types(topology), dtype=str) != ""
        is_turning_methyl = (types == TYPES.index("methyl C")) & (n_bonds == 1)
        is_turning_methyl &= (topology.atoms["standard_name"] == "CE").to_numpy()
        is_framed = frames[:, -1] >= 0

        sites = _sites(types, np.where(is_named & is_framed, n_bonds, 0))
        is_fixed = is_named & is_framed & ~is_turning_methyl
        hydrogens = _carbon_hydrogens(types, np.where(is_fixed, n_bonds, 0))
        tails = _tails(types, n_bonds)
        batches = sites, hydrogens, tails
        owners = np.concatenate([batch.atoms for batch in batches])
        # A ring atom's normal is that of its first two bonds.
        rider_frames = frames[owners]
        rider_frames[len(owners) - len(tails.atoms) :, 3] = -1
        self.riders = Riders(rider_frames, np.vstack([batch.offsets for batch in batches]))
        self.atom: IntArray = np.concatenate([np.arange(n_atoms), owners])
        self.types: IntArray = np.concatenate([types, sites.label])

        is_polar_hydrogen = chemistry.IS_POLAR_HYDROGEN[self.types]
        self.tail = np.where(is_polar_hydrogen, self.atom[: len(self.types)], -1)
        self.tail[tails.atoms] = np.arange(len(self.atom) - len(tails.atoms), len(self.atom))
        kinds = _heavy_kinds(topology, types, is_turning_methyl)
        of_sites = np.full(len(sites.atoms), KINDS.index("polar H"))
        self.kind = np.concatenate([kinds, of_sites, hydrogens.label, tails.label])
        self.radius = np.array(list(RADII.values()))[self.kind]
        is_by_element = np.isin(kinds, [KINDS.index("large"), KINDS.index("metal")])
        self.radius[np.flatnonzero(is_by_element)] = topology.spheres.radius[is_by_element]
        self.is_sphere: BoolArray = np.arange(len(self.atom)) < len(self.atom) - len(tails.atoms)
        self.is_sphere[n_atoms : len(self.types)] = is_polar_hydrogen[n_atoms:]
        self._n_turning = np.where(is_named & (n_bonds == 1), _TURNING_HYDROGENS[types], 0)
        self._n_turning[is_turning_methyl] = 3

    def place(self, coords: FloatArray) -> FloatArray:
        """All points, (..., n_points, 3), of (..., n_atoms, 3) coordinates."""
        return np.concatenate([coords, self.riders.place(coords)], axis=-2)

    def place_typed(self, coords: FloatArray) -> FloatArray:
        """As `place`, for the atoms and the sites alone."""
        n_sites = len(self.types) - self.n_atoms
        sites = Riders(self.riders.atoms[:n_sites], self.riders.offsets[:n_sites])
        return np.concatenate([coords, sites.place(coords)], axis=-2)

    def separations(self, pairs: IntArray) -> FloatArray:
        """The bonds between each of (n, 2) pairs of points; infinite past four between atoms."""
        if not len(pairs):
            return np.empty(0)
        first, second = self.atom[pairs].T
        between = self._topology.spheres.separation[first, second].astype(float)
        between[(between == 0) & (first != second)] = np.inf
        return between + (pairs >= self.n_atoms).sum(axis=1)

    def find_clashes(self, coords: FloatArray) -> IntArray:
        """The pairs of points, (n_clashes, 2), that clash by MolProbity's rules."""
        spheres, points = np.flatnonzero(self.is_sphere), self.place(coords)
        sites = slice(self.n_atoms, len(self.types))
        points[sites] += NUCLEAR_SHIFT / SITE_DISTANCE * (coords[self.atom[sites]] - points[sites])
        tree = KDTree(points[spheres], balanced_tree=False, compact_nodes=False)
        reach = 2 * self.radius.max() - CLASHING_OVERLAP.min()
        i, j = spheres[tree.query_pairs(reach, output_type="ndarray").T]
        # Most near pairs are on one atom or on two that are bonded.
        is_apart = self.atom[i] != self.atom[j]
        i, j = i[is_apart], j[is_apart]
        limit = self.radius[i] + self.radius[j] - CLASHING_OVERLAP[self.kind[i], self.kind[j]]
        offsets = points.take(i, axis=0) - points.take(j, axis=0)
        pairs = np.column_stack([i, j])[np.einsum("nk,nk->n", offsets, offsets) <= limit**2]
        has_hydrogen = (pairs >= self.n_atoms).any(axis=1)
        return pairs[self.separations(pairs) > BONDED_SEPARATION + has_hydrogen]

    def count_atoms(self, marked: BoolArray) -> int:
        """The number of the marked heavy atoms and of all their hydrogens."""
        return int((self.is_sphere & marked[self.atom]).sum() + self._n_turning[marked].sum())

    def clashscore(self, coords: FloatArray) -> float:
        """Clashes for 1,000 atoms of the polymers, hydrogens included (Word et al., 1999).

        The hydrogens that have no point are taken to find room.
        """
        is_polymer = self._topology.row >= 0
        n_clashes = is_polymer[self.atom[self.find_clashes(coords)]].all(axis=1).sum()
        return 1000 * float(n_clashes) / max(self.count_atoms(is_polymer), 1)


def _frames(bonds: IntArray, n_atoms: int) -> tuple[IntArray, IntArray]:
    """Each atom's row of `Riders.atoms`, and its number of bonds.

    The reference is its first neighbour, or, if it has only that, another neighbour of that one.
    """
    ends = np.vstack([bonds, bonds[:, ::-1]])
    ends = ends[np.lexsort(ends.T[::-1])]
    n_bonds = np.bincount(ends[:, 0], minlength=n_atoms)
    slot = np.arange(len(ends)) - (np.cumsum(n_bonds) - n_bonds)[ends[:, 0]]
    frames = np.full((n_atoms, 5), -1, dtype=np.int64)
    frames[:, 0] = np.arange(n_atoms)
    frames[ends[slot < 3, 0], 1 + slot[slot < 3]] = ends[slot < 3, 1]
    first, second = frames[frames[:, 1], 1:3].T
    behind = np.where(first == frames[:, 0], second, first)
    frames[:, 4] = np.where(n_bonds == 1, behind, frames[:, 1])
    return frames, n_bonds


def _gathered(sorts: list[tuple[BoolArray, FloatArray, int]]) -> _Batch:
    """Give the marked atoms of each sort a rider at each of its offsets, with its label."""
    batches = [
        _Batch(
            np.flatnonzero(marked).repeat(len(offsets)),
            np.tile(offsets, (marked.sum(), 1)),
            np.full(marked.sum() * len(offsets), label),
        )
        for marked, offsets, label in sorts
    ]
    return _Batch._make(map(np.concatenate, zip(*batches, strict=True)))


def _sites(types: IntArray, n_bonds: IntArray) -> _Batch:
    shapes = (chemistry.ONE_SITE, 2, _STRAIGHT), (chemistry.TWO_SITES, 1, _PLANAR_PAIR)
    return _gathered(
        [
            ((types == TYPES.index(own)) & (n_bonds == n), SITE_DISTANCE * fan, TYPES.index(site))
            for sites, n, fan in shapes
            for own, site in sites.items()
        ]
    )


def _carbon_hydrogens(types: IntArray, n_bonds: IntArray) -> _Batch:
    aliphatic, aromatic = KINDS.index("H"), KINDS.index("aromatic H")
    sorts = [
        (_IS_TETRAHEDRAL[types] & (n_bonds == 4 - len(fan)), _ALIPHATIC_BOND * fan, aliphatic)
        for fan in (_STRAIGHT, _METHYLENE, _METHYL)
    ]
    sorts.append((_IS_AROMATIC[types] & (n_bonds == 2), _AROMATIC_BOND * _STRAIGHT, aromatic))
    return _gathered(sorts)


def _tails(types: IntArray, n_bonds: IntArray) -> _Batch:
    is_polar = (chemistry.IS_DONOR | chemistry.IS_ACCEPTOR)[types] & np.isin(n_bonds, (1, 2))
    is_ring = chemistry.IS_STACKING[types] & (n_bonds >= 2)
    return _gathered(
        [(is_polar, -SITE_DISTANCE * _STRAIGHT, 0), (is_ring, SITE_DISTANCE * _NORMAL, 0)]
    )


def _heavy_kinds(
    topology: MoleculeTopology, types: IntArray, is_turning_methyl: BoolArray
) -> IntArray:
    elements = np.char.upper(topology.atoms["element"].to_numpy(dtype=str))
    marks = {
        "turning methyl": is_turning_methyl,
        "carbonyl C": among("planar C", "side-chain planar C")[types],
        "C": elements == "C",
        "ammonium": among("ammonium N")[types],
        "acceptor N": (elements == "N") & chemistry.IS_ACCEPTOR[types],
        "N": elements == "N",
        "hydroxyl": (elements == "O") & chemistry.IS_LOOSE_DONOR[types],
        "O": elements == "O",
        "metal": is_metal(elements.tolist()),
    }
    kinds = [KINDS.index(name) for name in marks]
    return np.select(list(marks.values()), kinds, KINDS.index("large"))
