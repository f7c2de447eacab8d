"""Swap side chains that overlap their surroundings for other rotamers."""

from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.relaxation.compiled import kernel, subroutine
from torsionmix.structure.relaxation.kinematics import Pose, place
from torsionmix.structure.relaxation.repulsion import (
    Grid,
    Sterics,
    cell_of,
    find_near,
    squared_distance,
)
from torsionmix.structure.relaxation.tree import Linkage

# A side chain fits when its squared overlaps sum to less than this, in Å². A nudge does the rest.
_FITS = 0.15


class SideChains(NamedTuple):
    """Groups of atoms that turn and move no other. Group g is atoms[starts[g]:starts[g+1]]."""

    starts: IntArray
    atoms: IntArray


def pack(
    linkage: Linkage, candidates: FloatArray, side_chains: SideChains, sterics: Sterics
) -> IntArray:
    """Give each side chain the first of its candidates that fits, or else the least crowded.

    Parameters
    ----------
    linkage : Linkage
    candidates : ndarray of shape (n_candidates, n_joints)
        Joint values that differ only in the side chains. The first row is the present state.
    side_chains : SideChains
    sterics : Sterics

    Returns
    -------
    ndarray of shape (n_side_chains,)
        The row chosen for each.
    """
    pose, trials = Pose.allocate(linkage), np.empty((len(candidates), *linkage.reference.shape))
    for values, coords in zip(candidates, trials, strict=True):
        place(linkage, values, pose._replace(coords=coords))
    choice = np.zeros(len(side_chains.starts) - 1, dtype=np.int64)
    _choose(
        trials, trials[0].copy(), side_chains, sterics, Grid.allocate(len(sterics.radius)), choice
    )
    return choice


@subroutine
def _enter(atom: int, coords: FloatArray, grid: Grid) -> None:
    cell = cell_of(coords[atom], len(grid.first))
    grid.following[atom], grid.first[cell] = grid.first[cell], atom


@subroutine
def _leave(atom: int, coords: FloatArray, grid: Grid) -> None:
    cell = cell_of(coords[atom], len(grid.first))
    before = grid.first[cell]
    if before == atom:
        grid.first[cell] = grid.following[atom]
        return
    while grid.following[before] != atom:
        before = grid.following[before]
    grid.following[before] = grid.following[atom]


@kernel
def _choose(
    trials: FloatArray,
    coords: FloatArray,
    side_chains: SideChains,
    sterics: Sterics,
    grid: Grid,
    choice: IntArray,
) -> None:
    starts, atoms = side_chains
    for atom in range(len(sterics.radius)):
        _enter(atom, coords, grid)
    # The second sweep lets a side chain use room that a later one has freed.
    for visit in range(2 * len(choice)):
        group = visit % len(choice)
        for k in range(starts[group], starts[group + 1]):
            _leave(atoms[k], coords, grid)
        least, present = np.inf, choice[group]
        for offset in range(len(trials)):
            row, crowding = (present + offset) % len(trials), 0.0
            for k in range(starts[group], starts[group + 1]):
                point = trials[row, atoms[k]]
                for m in range(find_near(atoms[k], point, 0.0, coords, sterics, grid)):
                    distance = squared_distance(point, coords[grid.found[m]]) ** 0.5
                    crowding += (grid.contact[m] - distance) * (grid.contact[m] - distance)
            if crowding < least:
                least, choice[group] = crowding, row
            if least < _FITS:
                break
        for k in range(starts[group], starts[group + 1]):
            for axis in range(3):
                coords[atoms[k], axis] = trials[choice[group], atoms[k], axis]
            _enter(atoms[k], coords, grid)
