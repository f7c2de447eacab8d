"""One decoy in the making: the angles drawn for it, and the conformation that relaxes to them."""

from typing import NamedTuple

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.energy.potential import TermTargets, Weights
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.lbfgs import Energy, minimize
from torsionmix.relaxation.kernels.restraints import (
    DistanceRestraint,
    RmsdRgRestraint,
    TorsionRestraint,
)
from torsionmix.relaxation.kernels.rotamer_packing import PairEnergy, SideChains, pack
from torsionmix.relaxation.kernels.torsion_tree import GROUND, Linkage

NO_DISTANCE_RESTRAINT = DistanceRestraint.between([], 0.0, 0.0, 0.0)
NO_RMSD_RG_RESTRAINT = RmsdRgRestraint(np.zeros(1, dtype=np.int64), np.zeros((1, 3)))

# A cycle with one end on the ground can be closed this much more tightly at no cost in steps; by
# trial.
_GROUNDED_CLOSURE = 20.0
# A peptide that starts more twisted than this is not held against a decoy; by judgement.
_NEARLY_PLANAR = np.radians(25)


class Stage(NamedTuple):
    """One round of relaxation."""

    repulsion: float  #: the stiffness of an overlap, per Å²
    closure: float  #: the stiffness with which cycles are closed, per Å²
    region_restraint: float  #: the stiffness that keeps angles in favoured regions, per rad²
    crowding: float  #: how stiffly an atom is typically held by all that acts on it, per Å²
    max_steps: int
    tolerance: float  #: the gain per step and per 1,000 moving atoms at which the round ends
    contacts: Weights | None = None  #: of the contact terms, which are otherwise left out
    holds_term_targets: bool = False  #: whether the candidate's targets for those terms apply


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
        Values near which to keep the contact terms.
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

    def openings_at(self, proposals: FloatArray, where: BoolArray) -> FloatArray:
        """The gap at each closure atom, (m, n_closures), for m proposals of the marked angles."""
        return self._openings(coordinates(self.linkage, self._trials(proposals, where)))

    def repack(
        self,
        proposals: FloatArray,
        where: BoolArray,
        rows: IntArray,
        side_chains: SideChains,
        pair_energy: PairEnergy | None = None,
    ) -> None:
        """Give crowded side chains others from the (m, n_residues, 7) ``proposals``."""
        # The present rotamer is judged without its strain, as the others are.
        present, joints = self._values.copy(), self.free_torsions.joint[where]
        present[joints] = self._targets[joints]
        trials = np.vstack([present, self._trials(proposals, where)])
        choice = np.zeros(len(where), dtype=int)
        choice[rows] = pack(
            self.linkage, trials, side_chains, self.free_torsions.sterics, pair_energy
        )
        chosen = proposals[choice - 1, np.arange(len(choice))]
        self.aim(chosen, where & (choice > 0)[:, None], jump=True)

    def relax(self, stage: Stage) -> None:
        """Move downhill under the targets, the restraints and the stage's energy."""
        free_torsions, distance_restraint = self.free_torsions, self.distance_restraint
        weights = np.full(len(self._points), stage.crowding, dtype=float)
        if len(closures := free_torsions.tree.closures):
            is_grounded = (free_torsions.tree.body[closures] == GROUND).any(axis=1)
            closing = stage.closure * np.where(is_grounded, _GROUNDED_CLOSURE, 1.0)
            added = DistanceRestraint.between(closures, 0.0, 0.0, closing)
            distance_restraint = distance_restraint.joined(added)
            weights[closures[is_grounded]] += closing[is_grounded, None]

        torsion_restraint = TorsionRestraint(self._targets, self.stiffness)
        region_restraint = free_torsions.regions.region_restraint(
            free_torsions.joint, self._start, self.targets
        )
        region_restraint = region_restraint._replace(stiffness=stage.region_restraint)
        energy = Energy(
            torsion_restraint,
            region_restraint,
            distance_restraint,
            self.rmsd_rg_restraint,
            self.core_restraint,
            free_torsions.sterics,
            stage.repulsion,
            free_torsions.potential.weighted(
                stage.contacts, self.term_targets if stage.holds_term_targets else None
            ),
        )
        tolerance = stage.tolerance * free_torsions.is_moving.sum() / 1000
        self._values, self._points = minimize(
            self.linkage, self._values, energy, weights, stage.max_steps, tolerance
        )

    def _trials(self, proposals: FloatArray, where: BoolArray) -> FloatArray:
        trials = np.tile(self._values, (len(proposals), 1))
        trials[:, self.free_torsions.joint[where]] = proposals[:, where] - self._start[where]
        return trials

    def _openings(self, points: FloatArray) -> FloatArray:
        closure_atoms, atoms = self.free_torsions.tree.closures.T
        return np.linalg.norm(points[..., closure_atoms, :] - points[..., atoms, :], axis=-1)
