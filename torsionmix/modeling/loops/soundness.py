"""Tell whether what was built has the covalent geometry of a real molecule.

Relaxation keeps atoms apart, but where the residues next to a gap are misplaced, a loop can close
only by twisting its peptides or bending its bonds. Such a loop does not fit.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.structure.preparation.topology import MoleculeTopology

#: Heavy atoms that are nearer than this, in Å, and not bonded, are a close contact to the wwPDB.
CLOSE_CONTACT = 2.2
#: MolProbity calls a peptide twisted that is further than this from cis and from trans.
TWISTED = np.radians(30)

# The rest is by judgement.
_MOST_TWIST = np.radians(25)  # of a built peptide, which leaves a margin
_MOST_BEND = np.radians(10)  # of a bond angle from its usual value: about four standard deviations
_ROUNDING = 0.002  # in Å, by which a file's three decimals may shorten a distance
_LONGEST_DISULFIDE = 2.15  # in Å


def close_contacts(topology: MoleculeTopology, coords: FloatArray) -> IntArray:
    """The pairs of atoms in different residues that are too near, and not bonded; shape (n, 2)."""
    pairs = KDTree(coords).query_pairs(CLOSE_CONTACT + _ROUNDING, output_type="ndarray")
    pairs = pairs[np.not_equal(*topology.atoms["residue"].to_numpy()[pairs.T])]
    keys = np.array([len(coords), 1])
    return pairs[~np.isin(pairs @ keys, np.sort(topology.bonds) @ keys)]


def is_bad_peptide(topology: MoleculeTopology, angles: FloatArray, most_twist: float) -> BoolArray:
    """Mark the ω among (..., n_residues, 7) angles that are twisted, or cis but before proline."""
    from_trans = np.pi - np.abs(angles)
    may_be_cis = (topology.residues["parent"] == "PRO").to_numpy()[:, None]
    twist = np.where(may_be_cis, np.minimum(from_trans, np.abs(angles)), from_trans)
    return topology.is_peptide & (twist > most_twist)


class GeometryCheck:
    """Checks conformations of one stretch among the known atoms that ``is_obstacle`` marks."""

    def __init__(self, stretch: Stretch, is_obstacle: BoolArray) -> None:
        self._stretch, own = stretch, stretch.own
        is_other = is_obstacle.copy()
        is_other[stretch.atoms] = is_other[stretch.disulfides] = False
        self._others = KDTree(stretch.coords[is_other])
        self._is_built = stretch.is_unknown[own.torsion_atoms].any(axis=-1) & own.exists

        directed = np.vstack([own.bonds, own.bonds[:, ::-1]])
        corners = [
            (first, centre, last)
            for centre in range(len(stretch.atoms))
            for first, last in combinations(directed[directed[:, 0] == centre, 1], 2)
        ]
        triples = np.array(corners, dtype=np.int64)
        is_checked = stretch.is_unknown[triples].any(axis=1) & stretch.is_usual[triples].all(axis=1)
        self._triples = triples[is_checked]

    def failures(self, coords: FloatArray, angles: FloatArray) -> list[str]:
        """Why each of m conformations is unsound, or "" if it is sound."""
        stretch = self._stretch
        measured = stretch.own.measure(coords)
        is_twisted = is_bad_peptide(stretch.own, measured, _MOST_TWIST) & self._is_built
        # The isomers were chosen with the draws, and must not have changed since.
        is_twisted |= self._is_built & (np.cos(measured - stretch.planar(measured)) < 0)
        bends = self._bond_angles(coords) - self._bond_angles(stretch.build_free(angles))
        reasons = {
            "a peptide was twisted": is_twisted.any(axis=(1, 2)),
            "a bond angle was bent": (np.abs(bends) > _MOST_BEND).any(axis=1),
            "atoms overlapped": [self._overlaps(one) for one in coords],
            "a disulfide did not close": [self._has_open_disulfide(one) for one in coords],
        }
        return [
            next((reason for reason, holds in reasons.items() if holds[k]), "")
            for k in range(len(coords))
        ]

    def _bond_angles(self, coords: FloatArray) -> FloatArray:
        first, centre, last = (coords[:, atoms] for atoms in self._triples.T)
        u, v = first - centre, last - centre
        return np.arctan2(np.linalg.norm(np.cross(u, v), axis=-1), (u * v).sum(axis=-1))

    def _overlaps(self, coords: FloatArray) -> bool:
        stretch, least = self._stretch, CLOSE_CONTACT + _ROUNDING
        nearest = self._others.query(coords[stretch.is_unknown], distance_upper_bound=least)[0]
        pairs = close_contacts(stretch.own, coords)
        pairs = pairs[~np.isin(stretch.atoms[pairs], stretch.disulfides).all(axis=1)]
        return bool(np.isfinite(nearest).any() or stretch.is_unknown[pairs].any())

    def _has_open_disulfide(self, coords: FloatArray) -> bool:
        sulfurs = self._stretch.positions(coords[None], self._stretch.disulfides)[0]
        lengths = np.linalg.norm(sulfurs[:, 0] - sulfurs[:, 1], axis=-1)
        return bool((lengths > _LONGEST_DISULFIDE).any())
