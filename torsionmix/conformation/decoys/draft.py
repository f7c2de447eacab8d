"""One decoy in the making: the angles drawn for it, and the conformation that relaxes to them."""

from typing import NamedTuple

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.decoys.mechanism import Mechanism
from torsionmix.structure.relaxation.kinematics import coordinates
from torsionmix.structure.relaxation.minimizer import Energy, minimize
from torsionmix.structure.relaxation.packing import SideChains, pack
from torsionmix.structure.relaxation.restraints import Shape, Springs, Ties
from torsionmix.structure.relaxation.tree import GROUND

NO_TIES = Ties(np.empty((0, 2), dtype=np.int64), np.empty(0), np.empty(0))
NO_SHAPE = Shape(np.zeros(1, dtype=np.int64), np.zeros((1, 3)))

# A cycle with one end on the ground can be closed this much more tightly at no cost in steps.
_GROUNDED_CLOSURE = 20.0
_NEARLY_PLANAR = np.radians(25)


class Stage(NamedTuple):
    """One round of relaxation."""

    repulsion: float  #: the stiffness of an overlap, per Å²
    closure: float  #: the stiffness with which cycles are closed, per Å²
    walls: float  #: the stiffness with which angles are kept in favoured regions, per rad²
    crowding: float  #: how stiffly an atom is typically held by all that acts on it, per Å²
    max_steps: int
    tolerance: float  #: the gain per step and per 1,000 moving atoms at which the round ends


class Draft:
    """A conformation whose angles are pulled towards targets.

    Parameters
    ----------
    mechanism : Mechanism
    coords : ndarray of shape (n_atoms, 3)
        The conformation to start from. Its bond lengths and angles are kept.
    angles : ndarray of shape (n_residues, 7)
        Its angles, which are the first targets.
    is_native : bool
        Whether an outlier among them may stay one, for as long as it is not drawn anew.

    Attributes
    ----------
    shape, ties
        The restraints in force, none at first.
    """

    def __init__(
        self, mechanism: Mechanism, coords: FloatArray, angles: FloatArray, *, is_native: bool
    ) -> None:
        self.mechanism = mechanism
        self.shape, self.ties = NO_SHAPE, NO_TIES
        self._start = angles
        self._is_native = is_native
        self._linkage = mechanism.tree.linkage(coords)
        self._values: FloatArray = np.zeros(len(mechanism.stiffness))
        self._targets = self._values.copy()
        self._points = self._linkage.reference

    @property
    def coords(self) -> FloatArray:
        """The atoms as the last relaxation left them, shape (n_atoms, 3)."""
        return self._points[: self.mechanism.tree.n_atoms]

    @property
    def angles(self) -> FloatArray:
        """The present angles, shape (n_residues, 7)."""
        return wrap(self._start + self._values[self.mechanism.joint])

    @property
    def targets(self) -> FloatArray:
        """The angles that it is pulled towards, shape (n_residues, 7)."""
        return wrap(self._start + self._targets[self.mechanism.joint])

    @property
    def strain(self) -> FloatArray:
        """How far each angle is from its target, in radians, shape (n_residues, 7)."""
        return np.abs(self._values - self._targets)[self.mechanism.joint]

    @property
    def twist(self) -> float:
        """The most, in radians, that a peptide which was nearly planar is now twisted."""
        is_peptide = self.mechanism.turning & self.mechanism.scaffold.is_peptide
        start, turn = self._start[is_peptide], self._values[self.mechanism.joint[is_peptide]]
        now, before = np.arcsin(np.abs(np.sin([start + turn, start])))
        return now[before < _NEARLY_PLANAR].max(initial=0.0)

    @property
    def opening(self) -> float:
        """The widest gap left in any cycle, in Å."""
        return self._openings(self._points).max(initial=0.0)

    def aim(self, angles: FloatArray, where: BoolArray, *, jump: bool = False) -> None:
        """Take the marked ``angles`` as targets; with ``jump``, also move straight to them."""
        joints = self.mechanism.joint[where]
        present = self._start[where] + self._values[joints]
        self._targets[joints] = self._values[joints] + wrap(angles[where] - present)
        if jump:
            self._values[joints] = self._targets[joints]

    def openings_at(self, candidates: FloatArray, where: BoolArray) -> FloatArray:
        """Each ghost's distance from its atom, (m, n_ghosts), were the marked angles these m."""
        return self._openings(coordinates(self._linkage, self._trials(candidates, where)))

    def repack(
        self, candidates: FloatArray, where: BoolArray, rows: IntArray, side_chains: SideChains
    ) -> None:
        """Give crowded side chains others from the (m, n_residues, 7) ``candidates``."""
        # The present rotamer is judged without its strain, as the others are.
        present, joints = self._values.copy(), self.mechanism.joint[where]
        present[joints] = self._targets[joints]
        trials = np.vstack([present, self._trials(candidates, where)])
        choice = np.zeros(len(where), dtype=int)
        choice[rows] = pack(self._linkage, trials, side_chains, self.mechanism.sterics)
        chosen = candidates[choice - 1, np.arange(len(choice))]
        self.aim(chosen, where & (choice > 0)[:, None], jump=True)

    def relax(self, stage: Stage) -> None:
        """Move downhill under the targets, the restraints and the stage's repulsion."""
        mechanism, ties = self.mechanism, self.ties
        weights = np.full(len(self._points), stage.crowding, dtype=float)
        if len(closures := mechanism.tree.closures):
            is_grounded = (mechanism.tree.body[closures] == GROUND).any(axis=1)
            closing = stage.closure * np.where(is_grounded, _GROUNDED_CLOSURE, 1.0)
            added = Ties(closures, np.zeros(len(closures)), closing)
            ties = Ties._make(map(np.concatenate, zip(ties, added, strict=True)))
            weights[closures[is_grounded]] += closing[is_grounded, None]

        springs = Springs(self._targets, mechanism.stiffness)
        exempt = self._is_native & (np.cos(self._targets) == 1)[mechanism.joint]
        walls = mechanism.preferences.walls(mechanism.joint, self._start, exempt)
        walls = walls._replace(stiffness=stage.walls)
        energy = Energy(springs, walls, ties, self.shape, mechanism.sterics, stage.repulsion)
        tolerance = stage.tolerance * mechanism.is_moving.sum() / 1000
        self._values, self._points = minimize(
            self._linkage, self._values, energy, weights, stage.max_steps, tolerance
        )

    def _trials(self, candidates: FloatArray, where: BoolArray) -> FloatArray:
        trials = np.tile(self._values, (len(candidates), 1))
        trials[:, self.mechanism.joint[where]] = candidates[:, where] - self._start[where]
        return trials

    def _openings(self, points: FloatArray) -> FloatArray:
        ghosts, atoms = self.mechanism.tree.closures.T
        return np.linalg.norm(points[..., ghosts, :] - points[..., atoms, :], axis=-1)
