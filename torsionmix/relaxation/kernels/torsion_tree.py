"""A molecule as rigid bodies on hinges, so that no motion changes a bond length or angle.

Atoms joined by bonds that do not turn make one body. A molecule that is not attached to the fixed
atoms hangs from the ground by three slides and three hinges. Where hinges form a cycle (a loop
between fixed ends, a disulfide) the cycle is cut at one of them, and copies of three atoms, the
*closure atoms*, are carried across the cut. The cycle is closed when each lies on its original.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.connectivity import connected_atoms

GROUND = 0


class Linkage(NamedTuple):
    """A tree in one reference conformation, where every joint is at zero.

    Joint j moves body j relative to body ``parent[j]``, which is less than j. Body 0 is the ground.
    """

    parent: IntArray  #: (n_joints,)
    slides: BoolArray  #: (n_joints,) whether the joint slides along its axis instead of turning
    axes: FloatArray  #: (n_joints, 6) a unit vector along the axis, then a point on it
    body: IntArray  #: (n_points,) the body of each atom, then of each closure atom
    reference: FloatArray  #: (n_points, 3)


@dataclass(frozen=True)
class TorsionTree:
    """The bodies and joints of a molecule, whatever its conformation.

    Attributes
    ----------
    parent, body
        As in `Linkage`.
    hinge : ndarray of shape (n_joints, 2)
        The atoms on each joint's axis, the parent's first. A free molecule's six joints name its
        root atom twice.
    freedom : ndarray of shape (n_joints,)
        0 to 2 for a free molecule's slides, 3 to 5 for its hinges, and −1 for a torsion.
    joint : ndarray of shape (n_torsions,)
        The joint that adds to each torsion, or `GROUND` for one that cannot turn.
    source : ndarray of shape (n_points,)
        The atom that each point is, or is a closure atom of.
    n_atoms : int
    """

    parent: IntArray
    body: IntArray
    hinge: IntArray
    freedom: IntArray
    joint: IntArray
    source: IntArray
    n_atoms: int

    @cached_property
    def closures(self) -> IntArray:
        """Each closure atom with its atom; (n_closure_atoms, 2)."""
        closure_atoms = np.arange(self.n_atoms, len(self.source))
        return np.column_stack([closure_atoms, self.source[closure_atoms]])

    def linkage(self, coords: FloatArray) -> Linkage:
        """Take the (n_atoms, 3) conformation whose bond geometry every motion will keep."""
        start, is_free = coords.take(self.hinge[:, 0], axis=0), self.freedom >= 0
        along = coords.take(self.hinge[:, 1], axis=0) - start
        along[is_free, self.freedom[is_free] % 3] = 1.0
        axes = np.hstack([along / np.sqrt(np.einsum("jk,jk->j", along, along))[:, None], start])
        slides = is_free & (self.freedom < 3)
        return Linkage(self.parent, slides, axes, self.body, coords.take(self.source, axis=0))


def grow_tree(
    bonds: IntArray, torsions: IntArray, fixed: BoolArray, roots: IntArray
) -> TorsionTree:
    """Divide a molecule into rigid bodies and join them in a tree.

    Parameters
    ----------
    bonds : ndarray of shape (n_bonds, 2)
        Pairs of atoms that hold together.
    torsions : ndarray of shape (n_torsions, 4)
        The torsions that may turn, each about a bond of its own. A cycle is cut at the last of its
        torsions in this order.
    fixed : ndarray of shape (n_atoms,)
        Atoms that stay in place, and with them the rest of their bodies.
    roots : ndarray of shape (n_roots,)
        Main-chain atoms. A free molecule hangs from the middle one of its own.
    """
    group = _rigid_groups(bonds, torsions, fixed)
    joined = DisjointSet(range(group.max() + 1))
    branches: dict[int, list[tuple[int, int, int]]] = {label: [] for label in joined}
    cuts = []
    for index, (_, near, far, _) in enumerate(torsions.tolist()):
        if joined.merge(group[near], group[far]):
            branches[group[near]].append((index, near, far))
            branches[group[far]].append((index, far, near))
        elif group[near] != group[far]:
            cuts.append(index)

    growth = _Growth(group, branches, len(torsions))
    growth.descend(group[-1], GROUND)
    molecule = np.array([joined[label] for label in range(group.max() + 1)])[group]
    for label in np.setdiff1d(molecule, molecule[-1]):
        own = roots[molecule[roots] == label]
        growth.set_free(own[len(own) // 2] if len(own) else int(np.argmax(molecule == label)))
    for index in cuts:
        growth.cut(index, *torsions[index, 1:])
    return growth.finish()


def _rigid_groups(bonds: IntArray, torsions: IntArray, fixed: BoolArray) -> IntArray:
    """Label the atoms by rigid group. One more label, at the end, is the ground's."""
    n_atoms = len(fixed)
    turns = np.isin(np.sort(bonds) @ (n_atoms, 1), np.sort(torsions[:, 1:3]) @ (n_atoms, 1))
    grounded = np.column_stack([np.flatnonzero(fixed), np.full(fixed.sum(), n_atoms)])
    return connected_atoms(np.vstack([bonds[~turns], grounded]), n_atoms + 1)


class _Growth:
    """A tree under construction."""

    def __init__(
        self, group: IntArray, branches: dict[int, list[tuple[int, int, int]]], n_torsions: int
    ) -> None:
        self.group = group
        self.branches = branches
        self.joints = [(GROUND, 0, 0, 0)]  # parent, two atoms, freedom
        self.body_of_group = np.full(len(branches), -1)
        self.joint_of_torsion = np.full(n_torsions, GROUND)
        self.closure_atoms: list[tuple[int, int]] = []  # atom, body

    def add_joint(self, parent: int, near: int, far: int, freedom: int = -1) -> int:
        self.joints.append((parent, near, far, freedom))
        return len(self.joints) - 1

    def descend(self, group: int, body: int) -> None:
        """Make ``group`` the given body, and add every group that hangs from it."""
        self.body_of_group[group] = body
        pending = [group]
        while pending:
            group = pending.pop()
            for index, near, far in self.branches[group]:
                child = self.group[far]
                if self.body_of_group[child] < 0:
                    joint = self.add_joint(self.body_of_group[group], near, far)
                    self.body_of_group[child] = self.joint_of_torsion[index] = joint
                    pending.append(child)

    def set_free(self, root: int) -> None:
        body = GROUND
        for freedom in range(6):
            body = self.add_joint(body, root, root, freedom)
        self.descend(self.group[root], body)

    def cut(self, index: int, near: int, far: int, beyond: int) -> None:
        near_body, far_body = self.body_of_group[self.group[[near, far]]]
        joint = self.joint_of_torsion[index] = self.add_joint(near_body, near, far)
        self.closure_atoms += [(far, joint), (beyond, joint), (near, far_body)]

    def finish(self) -> TorsionTree:
        n_atoms = len(self.group) - 1
        joints = np.array(self.joints, dtype=np.int64)
        closure_atoms = np.array(self.closure_atoms, dtype=np.int64).reshape(-1, 2)
        return TorsionTree(
            parent=joints[:, 0].copy(),
            body=np.concatenate([self.body_of_group[self.group[:-1]], closure_atoms[:, 1]]),
            hinge=joints[:, 1:3],
            freedom=joints[:, 3],
            joint=self.joint_of_torsion,
            source=np.concatenate([np.arange(n_atoms), closure_atoms[:, 0]]),
            n_atoms=n_atoms,
        )
