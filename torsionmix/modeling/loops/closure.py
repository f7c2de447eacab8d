"""Close a conformation of a stretch, by the decoys' minimiser."""

import numpy as np
from scipy.optimize import least_squares

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.torsion_tree import GROUND
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.preparation.topology import MoleculeTopology

# By trial on training files. Atoms pass through one another, and angles only leave their draws.
_ROUGH = Stage(repulsion=0.0, closure=5.0, density=0.0, crowding=0.001, max_steps=15, tolerance=1.0)
_TIGHT = _ROUGH._replace(closure=500.0, density=0.5, max_steps=40, tolerance=0.05)
# With fewer free torsions than this, apart from ω, a loop closes only if its bonds give way too.
_FEW_TORSIONS = 9
_LOOSE = _TIGHT._replace(closure=5.0)
# The usual scatter, in Å, of the distances across one, two and three bonds. By judgement.
_DISTANCE_SPREADS = np.array([np.nan, 0.012, 0.035, 0.15])
# That of the volume which three bonds of an atom span, in Å³. By judgement.
_VOLUME_SPREAD = 0.1
# No distance may be off by more than this many times its scatter.
_MOST_DEVIATION = 3.5
# The bonds cannot take up a wider opening than this, in Å.
_WIDEST_SPREAD = 1.0


def free_torsions_of(
    topology: MoleculeTopology,
    density: TorsionDensity,
    turning: BoolArray,
    is_unknown: BoolArray,
    new_bonds: IntArray | None = None,
) -> FreeTorsions:
    """The tree in which the unknown atoms move, and no other but on the axis of a joint."""
    fixed = ~is_unknown
    fixed[topology.bonds[is_unknown[topology.bonds].any(axis=1)]] = False
    return FreeTorsions(
        topology, density, turning, fixed, np.empty((0, 2), int), new_bonds=new_bonds
    )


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
        density = TorsionDensity(own, stretch.model)
        self._free_torsions = free_torsions_of(
            own, density, stretch.turning & ~own.is_rotamer, stretch.is_unknown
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
        self._strain = _BondStrain(stretch) if self.is_short else None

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
        if tightly and self._strain is not None and opening < _WIDEST_SPREAD:
            coords, is_sound = self._strain.spread(coords, closed)
            measured = self._stretch.own.measure(coords)
            closed = np.where(self._stretch.turning & ~np.isnan(measured), measured, closed)
            opening = 0.0 if is_sound else opening
        return coords, closed, opening


class _BondStrain:
    """Shares the opening of a short loop among all its bond lengths, bond angles and peptides."""

    def __init__(self, stretch: Stretch) -> None:
        self._stretch, own, is_unknown = stretch, stretch.own, stretch.is_unknown
        near = own.spheres.separation.tocoo()
        kept = (near.row < near.col) & (near.data < len(_DISTANCE_SPREADS))
        kept &= is_unknown[near.row] | is_unknown[near.col]
        kept &= stretch.is_usual[near.row] & stretch.is_usual[near.col]
        self._pairs = np.column_stack([near.row, near.col])[kept]
        # The volume that an atom's bonds span keeps its hand or its plane, and so does a peptide's.
        atoms = range(len(is_unknown))
        bonded = [near.col[(near.row == atom) & (near.data == 1)] for atom in atoms]
        corners = [(atom, *others[:3]) for atom, others in enumerate(bonded) if len(others) > 2]
        corners += own.torsion_atoms[own.is_peptide & own.exists].tolist()
        quadruples = np.array(corners, dtype=np.int64).reshape(-1, 4)
        is_kept = is_unknown[quadruples].any(axis=1) & stretch.is_usual[quadruples].all(axis=1)
        self._quadruples = quadruples[is_kept]
        volume_spreads = np.full(len(self._quadruples), _VOLUME_SPREAD)
        self._spreads = np.append(_DISTANCE_SPREADS[near.data[kept]], volume_spreads)

    def spread(self, coords: FloatArray, angles: FloatArray) -> tuple[FloatArray, bool]:
        """Move the unknown atoms by least squares, and tell whether all bonds stay sound."""
        stretch, is_unknown = self._stretch, self._stretch.is_unknown
        ideal = self._measure(stretch.build_free(angles[None])[0])

        def placed(moved: FloatArray) -> FloatArray:
            points = coords.copy()
            points[is_unknown] = moved.reshape(-1, 3)
            return points

        fit = least_squares(
            lambda moved: self._measure(placed(moved)) - ideal,
            coords[is_unknown].ravel(),
            lambda moved: self._jacobian(placed(moved)),
            method="lm",
            x_scale=1.0,
            ftol=1e-2,
            max_nfev=10,
        )
        return placed(fit.x), bool(np.abs(fit.fun).max() < _MOST_DEVIATION)

    def _measure(self, points: FloatArray) -> FloatArray:
        """The distances and then the volumes, each in units of its usual scatter."""
        distances = np.linalg.norm(np.subtract(*points[self._pairs.T]), axis=1)
        volumes = np.linalg.det(points[self._quadruples[:, 1:]] - points[self._quadruples[:, :1]])
        return np.append(distances, volumes) / self._spreads

    def _jacobian(self, points: FloatArray) -> FloatArray:
        """The derivatives of `_measure` by the coordinates of the unknown atoms."""
        pairs, quadruples = self._pairs, self._quadruples
        gradients = np.zeros((len(self._spreads), *points.shape))
        rows = np.arange(len(self._spreads))[:, None]
        offsets = np.subtract(*points[pairs.T])
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
        gradients[rows[: len(pairs)], pairs] = np.stack([offsets, -offsets], axis=1)
        # The gradient of a · (b × c) by a is b × c, and so on in a cycle.
        edges = points[quadruples[:, 1:]] - points[quadruples[:, :1]]
        normals = np.cross(np.roll(edges, -1, axis=1), np.roll(edges, -2, axis=1))
        gradients[rows[len(pairs) :], quadruples[:, 1:]] = normals
        gradients[rows[len(pairs) :], quadruples[:, :1]] = -normals.sum(axis=1, keepdims=True)
        unknown = gradients[:, self._stretch.is_unknown]
        return unknown.reshape(len(unknown), -1) / self._spreads[:, None]
