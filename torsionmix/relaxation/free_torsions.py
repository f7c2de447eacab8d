"""Which angles of a molecule turn, and how stiffly each is held to its drawn value."""

from dataclasses import replace

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.energy.potential import Potential
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.kernels.torsion_tree import GROUND, grow_tree
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.preparation.topology import MoleculeTopology

# Energies are on the scale of −log density, so a stiffness is 1/σ² for σ in radians. Each σ is by
# judgement about the spread of that kind of angle within one basin.
_BACKBONE = 60.0  # 7°
_PEPTIDE_BOND = 200.0  # 4°
_SIDE_CHAIN = 40.0  # 9°
# A pinned angle is held this stiffly; by trial.
_PINNED = 2000.0
# Next to nothing: it only keeps a free molecule's position from being undetermined.
_FREE_MOLECULE = 1e-3


class FreeTorsions:
    """A molecule as a tree of joints.

    Parameters
    ----------
    topology : MoleculeTopology
    density : TorsionDensity
    turning : ndarray of shape (n_residues, 7)
        The angles that may change.
    fixed : ndarray of shape (n_atoms,)
        The atoms that may not move.
    gap_bonds : ndarray of shape (n_gaps, 2)
        Pairs of atoms that hold together as if they were bonded.
    new_bonds : ndarray of shape (n_new, 2), optional
        Bonds that restraints are to form. Their atoms do not repel, and the tree has no cycle
        through them, as that would keep their first geometry.
    pinned : ndarray of shape (n_residues, 7), optional
        Angles that are held far more stiffly than others.

    Attributes
    ----------
    joint : ndarray of shape (n_residues, 7)
        The joint that adds to each angle, or `GROUND`.
    turning : ndarray of shape (n_residues, 7)
        The angles that have a joint.
    stiffness : ndarray of shape (n_joints,)
    has_density : ndarray of shape (n_joints,)
        The joints that the density can hold in place of their targets.
    is_moving : ndarray of shape (n_atoms,)
    """

    def __init__(
        self,
        topology: MoleculeTopology,
        density: TorsionDensity,
        turning: BoolArray,
        fixed: BoolArray,
        gap_bonds: IntArray,
        *,
        new_bonds: IntArray | None = None,
        pinned: BoolArray | None = None,
    ) -> None:
        # Side chains come last, so that a cycle through a disulfide is cut there.
        places = np.flatnonzero(turning)
        places = places[np.argsort(topology.is_rotamer.flat[places], kind="stable")]
        torsions = topology.torsion_atoms.reshape(-1, 4)[places]
        edges = np.vstack([topology.bonds, gap_bonds])

        if new_bonds is not None and len(new_bonds):
            topology = replace(topology, bonds=np.vstack([topology.bonds, new_bonds]))

        self.topology, self.density = topology, density
        self.potential = Potential(topology)
        self.tree = grow_tree(edges, torsions, fixed, topology.trace)
        self.is_moving = self.tree.body[: self.tree.n_atoms] != GROUND
        self.joint = np.full(turning.shape, GROUND)
        self.joint.flat[places] = self.tree.joint
        self.turning = self.joint != GROUND

        kinds = [topology.is_rotamer, topology.is_peptide]
        by_angle = np.select(kinds, [_SIDE_CHAIN, _PEPTIDE_BOND], _BACKBONE)
        if pinned is not None:
            by_angle[pinned] = _PINNED
        is_yielding = density.is_modelled if pinned is None else density.is_modelled & ~pinned
        self.has_density = np.isin(np.arange(len(self.tree.parent)), self.joint[is_yielding])
        self.stiffness = np.full(len(self.tree.parent), _FREE_MOLECULE)
        self.stiffness[self.joint[self.turning]] = by_angle[self.turning]

    def scaled_stiffness(self, factors: FloatArray) -> FloatArray:
        """The joints' stiffness, times a factor for each of the (n_residues, 7) angles."""
        stiffness = self.stiffness.copy()
        stiffness[self.joint[self.turning]] *= factors[self.turning]
        return stiffness

    def side_chains(self, rotamers: BoolArray) -> tuple[IntArray, SideChains]:
        """The residues with one of the marked χ angles, and the atoms and sites that those turn."""
        rows = np.flatnonzero(rotamers.any(axis=1))
        group = np.full(len(self.tree.parent), -1)
        group[self.joint[rotamers]] = np.searchsorted(rows, np.nonzero(rotamers)[0])
        for joint, parent in enumerate(self.tree.parent.tolist()):
            group[joint] = max(group[joint], group[parent])
        points = self.potential.points
        of_point = group[self.tree.body[points.atom[: len(points.types)]]]
        turned = np.argsort(of_point, kind="stable")[np.count_nonzero(of_point < 0) :]
        return rows, SideChains(np.searchsorted(of_point[turned], np.arange(len(rows) + 1)), turned)
