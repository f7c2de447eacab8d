"""One decoy in the making: the angles drawn for it, and the conformation that relaxes to them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torsionmix._circle import wrap
from torsionmix._threads import stop_if_cancelled
from torsionmix._types import BoolArray, FloatArray
from torsionmix.relaxation.energy.potential import TermTargets, Weights
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.lbfgs import Energy, minimize
from torsionmix.relaxation.kernels.mixtures import NO_MIXTURES, Mixtures
from torsionmix.relaxation.kernels.restraints import (
    NO_DISTANCE_RESTRAINT,
    NO_RMSD_RG_RESTRAINT,
    DistanceRestraint,
    TorsionRestraint,
)
from torsionmix.relaxation.kernels.rotamer_packing import Packer, turned_rotamers
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.kernels.torsion_tree import GROUND, Linkage

# A cycle with one end on the ground can be closed this much more tightly at no cost in steps; by
# trial.
_GROUNDED_CLOSURE = 20.0
# A peptide that starts more twisted than this is not held against a decoy; by judgement.
_NEARLY_PLANAR = np.radians(25)


class Stage(NamedTuple):
    """One round of relaxation."""

    repulsion: float  #: the stiffness of an overlap, per Å²
    closure: float  #: the stiffness with which cycles are closed, per Å²
    density: float  #: the weight of the torsions' negative log density
    crowding: float  #: how stiffly an atom is typically held by all that acts on it, per Å²
    max_steps: int
    tolerance: float  #: the gain per step and per 1,000 moving atoms at which the round ends
    weights: Weights | None = None  #: of the terms between atoms; without them atoms only repel
    springs: float = 1.0  #: a factor on the pull towards the targets, for angles with a density


class Candidate:
    """A conformation whose angles are pulled towards targets.

    Parameters
    ----------
    free_torsions : FreeTorsions
    coords : ndarray of shape (n_atoms, 3)
        The conformation to start from. Its bond lengths and angles are kept.
    angles : ndarray of shape (n_residues, 7)
        Its angles, which are the first targets.
    linkage : Linkage, optional
        In place of the one that ``coords`` give, for a start that is in several pieces.

    Attributes
    ----------
    rmsd_rg_restraint, core_restraint, distance_restraint
        The restraints in force, none at first.
    stiffness : ndarray of shape (n_joints,)
        Of the pull towards the targets. Replace it rather than change it, as it is shared.
    term_targets : TermTargets or None
        Values near which to keep the terms between atoms.
    energy : float
        All that the last relaxation minimised, restraints included.
    """

    def __init__(
        self,
        free_torsions: FreeTorsions,
        coords: FloatArray,
        angles: FloatArray,
        linkage: Linkage | None = None,
    ) -> None:
        self.free_torsions = free_torsions
        self.rmsd_rg_restraint = self.core_restraint = NO_RMSD_RG_RESTRAINT
        self.distance_restraint = NO_DISTANCE_RESTRAINT
        self.stiffness = free_torsions.stiffness
        self.term_targets: TermTargets | None = None
        self.energy = np.nan
        self._start = angles
        self.linkage = free_torsions.tree.linkage(coords) if linkage is None else linkage
        self._values: FloatArray = np.zeros(len(free_torsions.stiffness))
        self._targets = self._values.copy()
        self._points = self.linkage.reference

    @property
    def coords(self) -> FloatArray:
        """The atoms as the last relaxation left them, shape (n_atoms, 3)."""
        return self._points[: self.free_torsions.tree.n_atoms]

    @property
    def angles(self) -> FloatArray:
        """The present angles, shape (n_residues, 7)."""
        return wrap(self._start + self._values[self.free_torsions.joint])

    @property
    def targets(self) -> FloatArray:
        """The angles that it is pulled towards, shape (n_residues, 7)."""
        return wrap(self._start + self._targets[self.free_torsions.joint])

    @property
    def strain(self) -> FloatArray:
        """How far each angle is from its target, in radians, shape (n_residues, 7)."""
        return np.abs(self._values - self._targets)[self.free_torsions.joint]

    @property
    def twist(self) -> float:
        """The most, in radians, that a peptide which was nearly planar is now twisted."""
        is_peptide = self.free_torsions.turning & self.free_torsions.topology.is_peptide
        start, turn = self._start[is_peptide], self._values[self.free_torsions.joint[is_peptide]]
        now, before = np.arcsin(np.abs(np.sin([start + turn, start])))
        return now[before < _NEARLY_PLANAR].max(initial=0.0)

    @property
    def opening(self) -> float:
        """The widest gap left in any cycle, in Å."""
        return self._openings(self._points).max(initial=0.0)

    def aim(self, angles: FloatArray, where: BoolArray, *, jump: bool = False) -> None:
        """Take the marked ``angles`` as targets; with ``jump``, also move straight to them."""
        joints = self.free_torsions.joint[where]
        present = self._start[where] + self._values[joints]
        self._targets[joints] = self._values[joints] + wrap(angles[where] - present)
        if jump:
            self._values[joints] = self._targets[joints]

    def renew_coords(self) -> None:
        """Bring `coords` up to date after a jump, without relaxing."""
        self._points = coordinates(self.linkage, self._values)

    def openings_at(self, proposals: FloatArray, where: BoolArray) -> FloatArray:
        """The gap at each closure atom, (m, n_closures), for m proposals of the marked angles."""
        return self._openings(coordinates(self.linkage, self._trials(proposals, where)))

    def packer(
        self, offers: FloatArray, where: BoolArray, groups: SideChains, *, tabled: bool = True
    ) -> Packer:
        """A packer in which each group of points takes the marked angles from one of the offers.

        ``offers`` has the shape (m, n_residues, 7). Without ``tabled``, atoms only repel.
        """
        potential, linkage = self.free_torsions.potential, self._all_atom_linkage
        typed = coordinates(linkage, self._values)[: len(potential.points.types)]
        rotamers = turned_rotamers(linkage, self._trials(offers, where), groups.atoms)
        return Packer(
            typed, groups, rotamers, potential.sterics, potential.table if tabled else None
        )

    def relax(self, stage: Stage) -> None:
        """Move downhill under the targets, the restraints and the stage's energy."""
        stop_if_cancelled()
        free_torsions, tree = self.free_torsions, self.free_torsions.tree
        linkage = self._all_atom_linkage if stage.repulsion else self.linkage
        n_riders = len(linkage.body) - len(tree.body)
        weights = np.full(len(linkage.body), stage.crowding, dtype=float)
        weights[tree.n_atoms : tree.n_atoms + n_riders] = 0.0
        distance_restraint = self.distance_restraint
        if len(tree.closures):
            is_grounded = (tree.body[tree.closures] == GROUND).any(axis=1)
            closures = tree.closures + np.array([n_riders, 0])
            closing = stage.closure * np.where(is_grounded, _GROUNDED_CLOSURE, 1.0)
            added = DistanceRestraint.between(closures, 0.0, 0.0, closing)
            distance_restraint = distance_restraint.joined(added)
            weights[closures[is_grounded]] += closing[is_grounded, None]

        has_density = free_torsions.has_density
        springs = self.stiffness * np.where(has_density, stage.springs, 1.0)
        energy = Energy(
            free_torsions.potential.interactions(
                tree.body[: tree.n_atoms], stage.repulsion, stage.weights, self.term_targets
            ),
            TorsionRestraint(self._targets, springs),
            self._mixtures._replace(weight=float(stage.density)) if stage.density else NO_MIXTURES,
            distance_restraint,
            self.rmsd_rg_restraint,
            self.core_restraint,
        )
        # The density curves about as much as the springs do at full strength.
        stiffness = springs + stage.density * has_density * free_torsions.stiffness
        tolerance = stage.tolerance * free_torsions.is_moving.sum() / 1000
        minimum = minimize(
            linkage, self._values, energy, weights, stiffness, stage.max_steps, tolerance
        )
        self._values, self.energy = minimum.values, minimum.energy
        self._points = minimum.coords

    @cached_property
    def _mixtures(self) -> Mixtures:
        return self.free_torsions.density.mixtures(self.free_torsions.joint, self._start)

    @cached_property
    def _all_atom_linkage(self) -> Linkage:
        """The linkage with the riding points between its atoms and its closure atoms."""
        points = self.free_torsions.potential.points
        body, reference, n_atoms = self.linkage.body, self.linkage.reference, points.n_atoms
        return self.linkage._replace(
            body=np.concatenate([body[points.atom], body[n_atoms:]]),
            reference=np.vstack([points.place(reference[:n_atoms]), reference[n_atoms:]]),
        )

    def _trials(self, proposals: FloatArray, where: BoolArray) -> FloatArray:
        trials = np.tile(self._values, (len(proposals), 1))
        trials[:, self.free_torsions.joint[where]] = proposals[:, where] - self._start[where]
        return trials

    def _openings(self, points: FloatArray) -> FloatArray:
        atoms = self.free_torsions.tree.closures[:, 1]
        closure_atoms = points[..., points.shape[-2] - len(atoms) :, :]
        return np.linalg.norm(closure_atoms - points[..., atoms, :], axis=-1)
