"""The peptides that join a protein's loop or tail to its anchors, and whether they have room.

An anchor's own atoms all but fix the next peptide. So it takes no search to see that a stretch
cannot leave an anchor, or to see where other stretches must leave room for it.
"""

from typing import NamedTuple

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.completion.gaps import Run
from torsionmix.structure.building.chain_ends import ANY_PSI, acetyl_group, methylamide_group
from torsionmix.structure.clashes import BONDED_SEPARATION, CLASH_REACH
from torsionmix.structure.measures import dihedral
from torsionmix.structure.preparation.topology import MoleculeTopology, is_within

# The φ that are tried for the anchor after a stretch, the most usual first.
_PHIS = np.radians([-75, -90, -60, -105, -120, -135, -150, -165, -45, 60])
_OWN_PHIS = {"PRO": np.radians([-65, -80, -50, -95])}
_OWN_PHIS["GLY"] = np.append(_PHIS, np.radians([75, 90, 110, 130, 155, 180]))
# Relaxation can take a peptide out of a clash that is no deeper than this, in Å. By judgement.
_MENDABLE = 0.3


class _Peptide(NamedTuple):
    """The atoms of a stretch that lie in one plane with an anchor's bond to it."""

    atoms: IntArray  #: (k,)
    trials: FloatArray  #: (m, k, 3) the places that they can have, the most usual first


def can_leave_anchors(
    topology: MoleculeTopology, coords: FloatArray, first: int, end: int, is_obstacle: BoolArray
) -> bool:
    """Whether the peptides at both ends of these rows can avoid the obstacles.

    An anchor whose O is NaN may turn it. Nucleotides are not checked.
    """
    is_obstacle = is_obstacle & ((topology.row < first) | (topology.row >= end))
    return all(
        _overlaps(topology, coords, peptide, is_obstacle).min() <= _MENDABLE
        for peptide in _end_peptides(topology, coords, first, end)
    )


def reserve_end_peptides(
    topology: MoleculeTopology, coords: FloatArray, runs: list[Run], is_obstacle: BoolArray
) -> FloatArray:
    """Give the end peptides of absent runs their likeliest free places, in the order of the runs.

    Returns the coordinates of those atoms, and NaN for all others.
    """
    placed = coords.copy()
    for run in runs:
        for peptide in _end_peptides(topology, coords, run.first, run.end):
            is_free = _overlaps(topology, placed, peptide, is_obstacle) == 0
            # The one residue of a short loop cannot have its CA in two places.
            if is_free.any() and np.isnan(placed[peptide.atoms]).all():
                placed[peptide.atoms] = peptide.trials[is_free.argmax()]
    return np.where(np.isnan(coords), placed, np.nan)


def _end_peptides(
    topology: MoleculeTopology, coords: FloatArray, first: int, end: int
) -> list[_Peptide]:
    residues, peptides = topology.residues, []
    if residues["polymer"].iloc[first] != "protein":
        return []
    segment = np.flatnonzero(residues["segment"] == residues["segment"].iloc[first])
    sites = {name: topology.atom_of_rows(name) for name in ("N", "CA", "C", "O")}

    def main_chain(row: int, count: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        n, ca, c = (np.tile(coords[sites[name][row]], (count, 1)) for name in ("N", "CA", "C"))
        return n, ca, c

    if first - 1 in segment:
        oxygen, psis = sites["O"][first - 1], ANY_PSI
        if oxygen >= 0 and not np.isnan(coords[oxygen, 0]):
            psis = dihedral(*main_chain(first - 1, 1), coords[None, oxygen]) + np.pi
        trials = methylamide_group(*main_chain(first - 1, len(psis)), psis)
        # A peptide before proline may be cis, which moves its CA.
        n_fixed = 1 if residues["parent"].iloc[first] == "PRO" else 2
        atoms = np.array([sites["N"][first], sites["CA"][first]])
        peptides.append(_Peptide(atoms[:n_fixed], trials[:, :n_fixed]))
    if end in segment:
        parent = residues["parent"].iloc[end]
        phis = _OWN_PHIS.get(parent, _PHIS) * (-1 if topology.is_mirrored[end] else 1)
        omegas = np.full(len(phis), np.pi)
        if parent == "PRO":
            phis, omegas = np.tile(phis, 2), np.append(omegas, np.zeros(len(phis)))
        trials = acetyl_group(*main_chain(end, len(phis)), phis, omegas)
        atoms = np.array([sites[name][end - 1] for name in ("C", "O", "CA")])
        peptides.append(_Peptide(atoms, trials))
    return peptides


def _overlaps(
    topology: MoleculeTopology, coords: FloatArray, peptide: _Peptide, is_obstacle: BoolArray
) -> FloatArray:
    """The depth in Å of each trial's worst clash."""
    spheres = topology.spheres
    near = np.flatnonzero(is_obstacle & is_within(coords, peptide.trials, CLASH_REACH))
    room = spheres.least_distance(peptide.atoms[:, None], near)
    separation = spheres.separation[peptide.atoms][:, near].toarray()
    room[(separation > 0) & (separation <= BONDED_SEPARATION)] = 0
    distances = np.linalg.norm(peptide.trials[:, :, None] - coords[near], axis=-1)
    return (room - distances).max(axis=(1, 2), initial=0.0)
