"""Close a conformation of a stretch, by the decoys' minimiser."""

import numpy as np
from scipy.optimize import least_squares

from torsionmix._types import BoolArray, FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.torsion_tree import GROUND
from torsionmix.relaxation.regions import RegionRestraints
from torsionmix.structure.preparation.topology import MoleculeTopology

# By trial on training files. Atoms pass through one another, and angles only leave their draws.
_ROUGH = Stage(
    repulsion=0.0, closure=5.0, region_restraint=0.0, crowding=0.001, max_steps=15, tolerance=1.0
)
_TIGHT = _ROUGH._replace(closure=500.0, region_restraint=100.0, max_steps=40, tolerance=0.05)
# With fewer free torsions than this, apart from ω, a loop closes only if its bonds give way too.
_FEW_TORSIONS = 9
_LOOSE = _TIGHT._replace(closure=5.0)
# The usual scatter, in Å, of the distances across one, two and three bonds. By judgement.
_DISTANCE_SPREADS = np.array([np.nan, 0.012, 0.035, 0.15])
# That of the volume which three bonds of an atom span, in Å³. By judgement.
_VOLUME_SPREAD = 0.1
# No distance may be off by more than this many times its scatter.
_MOST_DEVIATION = 3.5


def free_torsions_of(
    topology: MoleculeTopology, regions: RegionRestraints, turning: BoolArray, is_unknown: BoolArray
) -> FreeTorsions:
    """The tree in which the unknown atoms move, and no other but on the axis of a joint."""
    fixed = ~is_unknown
    fixed[topology.bonds[is_unknown[topology.bonds].any(axis=1)]] = False
    return FreeTorsions(topology, regions, turning, fixed, np.empty((0, 2), int))


class _OpenCandidate(Candidate):
    """A candidate that starts in two parts, each of which hangs from its own anchor."""

    def __init__(
        self,
        free_torsions: FreeTorsions,
        forward: FloatArray,
        backward: FloatArray,
        angles: FloatArray,
        is_backward: BoolArray,
        is_ground: BoolArray,
    ) -> None:
        super().__init__(free_torsions, forward, angles)
        other = free_torsions.tree.linkage(backward)
        self.linkage.axes[is_backward] = other.axes[is_backward]
        points = is_backward[other.body] | is_ground
        self.linkage.reference[points] = other.reference[points]


class Closure:
    """Closes conformations of one stretch, whatever surrounds it."""

    def __init__(self, stretch: Stretch) -> None:
        own, self._stretch = stretch.own, stretch
        regions = RegionRestraints(own, stretch.model if stretch.is_protein else None)
        self._free_torsions = free_torsions_of(
            own, regions, stretch.turning & ~own.is_rotamer, stretch.is_unknown
        )
        tree, last = self._free_torsions.tree, len(stretch.rows) - 1
        self._is_backward = (tree.parent == GROUND) & (stretch.place[tree.hinge[:, 0]] == last)
        self._is_backward[GROUND] = False
        for joint, parent in enumerate(tree.parent.tolist()):
            self._is_backward[joint] |= self._is_backward[parent]
        is_copy = np.arange(len(tree.body)) >= tree.n_atoms
        self._is_ground = (tree.body == GROUND) & (is_copy | (stretch.place[tree.source] == last))
        self._known = stretch.coords[stretch.atoms]
        n_torsions = (self._free_torsions.turning & ~own.is_peptide).sum()
        self.is_short = stretch.is_loop and n_torsions < _FEW_TORSIONS

    def close(
        self, forward: FloatArray, backward: FloatArray, angles: FloatArray, *, tightly: bool
    ) -> tuple[FloatArray, FloatArray, float]:
        """Close one conformation, as `Stretch.build` gave it.

        Returns
        -------
        coords : ndarray of shape (n_own, 3)
        angles : ndarray of shape (n, 7)
        opening : float
            What is left of the gap, in Å.
        """
        if not self._stretch.is_loop:
            return forward, angles, 0.0
        candidate = _OpenCandidate(
            self._free_torsions,
            forward,
            backward,
            np.nan_to_num(angles),
            self._is_backward,
            self._is_ground,
        )
        candidate.relax(_ROUGH)
        if tightly:
            candidate.relax(_LOOSE if self.is_short else _TIGHT)
        coords = np.where(self._stretch.is_unknown[:, None], candidate.coords, self._known)
        closed, opening = np.where(np.isnan(angles), np.nan, candidate.angles), candidate.opening
        if tightly and self.is_short:
            coords, is_sound = self._spread_opening(coords, closed)
            opening = 0.0 if is_sound else opening
        return coords, closed, opening

    def _spread_opening(self, coords: FloatArray, angles: FloatArray) -> tuple[FloatArray, bool]:
        """Share the opening among all bond lengths and angles, and tell if they stay sound."""
        stretch, is_unknown = self._stretch, self._stretch.is_unknown
        near = stretch.own.spheres.separation.tocoo()
        kept = (near.row < near.col) & (near.data < len(_DISTANCE_SPREADS))
        kept &= is_unknown[near.row] | is_unknown[near.col]
        i, j, spreads = near.row[kept], near.col[kept], _DISTANCE_SPREADS[near.data[kept]]
        bonded = [near.col[(near.row == atom) & (near.data == 1)] for atom in range(len(coords))]
        corners = [(atom, *others[:3]) for atom, others in enumerate(bonded) if len(others) > 2]
        centres = np.array(corners, dtype=np.int64).reshape(-1, 4)

        def measure(points: FloatArray) -> FloatArray:
            volumes = np.linalg.det(points[centres[:, 1:]] - points[centres[:, :1]])
            distances = np.linalg.norm(points[i] - points[j], axis=1)
            return np.append(distances / spreads, volumes / _VOLUME_SPREAD)

        def deviations(moved: FloatArray) -> FloatArray:
            points = coords.copy()
            points[is_unknown] = moved.reshape(-1, 3)
            return measure(points) - ideal

        # An open conformation has the builder's geometry in every bond.
        ideal = measure(stretch.build(angles[None])[0][0])
        fit = least_squares(deviations, coords[is_unknown].ravel(), ftol=1e-3, max_nfev=20)
        result = coords.copy()
        result[is_unknown] = fit.x.reshape(-1, 3)
        return result, bool(np.abs(fit.fun).max() < _MOST_DEVIATION)
