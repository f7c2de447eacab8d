"""Compact conformations of a sequence, with a hydrophobic core and paired strands.

The tuned constants were chosen by trial on the sequences of training files.
"""

from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.secondary_structure import REGIONS, Region
from torsionmix.decoys.de_novo.open_chains import OpenSearch
from torsionmix.decoys.fold_contacts import FoldContacts, HeldContacts
from torsionmix.decoys.knots import KNOTTED, find_knots
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.atom_types import IS_HYDROPHOBIC, atom_types
from torsionmix.relaxation.kernels.restraints import (
    NO_DISTANCE_RESTRAINT,
    NO_RMSD_RG_RESTRAINT,
    RmsdRgRestraint,
)
from torsionmix.relaxation.refinement import PACKING
from torsionmix.structure.measures import radius_of_gyration
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.sequences import Sequence

# By judgement: the φ and ψ, in degrees, of a residue that can join a sheet.
_EXTENDED = Region("extended", ((-180, -60), (90, 190)))
# Strands are paired if they come this near, in Å between CA atoms.
_REACH = 14.0
# The residues of a bond are at least this far apart in the chain.
_LEAST_APART = 3
# A ladder has at least this many bonds.
_FEWEST_BONDS = 2
# It runs at most this many residues to each side.
_LONGEST_HALF = 8
# One more ladder is tried at a time for so many residues.
_RESIDUES_PER_NEW_LADDER = 70
# A bond has formed at this length, in Å.
_FORMED = 3.2
# A bond is worth this many Å of moving its atoms; the ladders that are worth most are taken first.
_BOND_WORTH = 12.0
# The distances O–N, C–N, O–CA and O–C of the residue before, in Å, in a nearly linear bond.
_DISTANCES = 2.9, 4.05, 3.85, 3.85

_Bond = tuple[int, int]  # acceptor, donor
_Ladder = tuple[_Bond, ...]


class StrandPairing:
    """The ladders of bonds between the strands of one decoy of an unbroken chain.

    The hydrogen-bond term reaches only a little over 4 Å, so it cannot bring strands into register.

    Parameters
    ----------
    topology : MoleculeTopology
    angles : ndarray of shape (n_residues, 7)
        The decoy's drawn angles, which say where its strands are.
    """

    def __init__(self, topology: MoleculeTopology, angles: FloatArray) -> None:
        self._n, self._ca, self._c, self._o = map(topology.atom_of_rows, ("N", "CA", "C", "O"))
        self._has_hydrogen = (topology.residues["parent"] != "PRO").to_numpy(copy=True)
        self._has_hydrogen[0] = False
        is_protein = (topology.residues["polymer"] == "protein").to_numpy()
        self._extended = np.flatnonzero(_EXTENDED.contains(angles) & is_protein)
        self._strand = {row: row - k for k, row in enumerate(self._extended.tolist())}
        self._ladders: list[_Ladder] = []
        self._tried: set[_Ladder] = set()

    def add_ladders(self, coords: FloatArray) -> None:
        """Add the most promising ladders not yet tried, for (n_atoms, 3) coordinates."""
        near = KDTree(coords[self._ca[self._extended]]).query_pairs(_REACH, output_type="ndarray")
        found = {
            ladder
            for i, j in self._extended[near].tolist()
            if self._strand[i] != self._strand[j]
            for ladder in self._ladders_through(i, j)
            if len(ladder) >= _FEWEST_BONDS
        }
        worth = {
            each: (_BOND_WORTH - self._lengths(each, coords)).sum()
            for each in sorted(found - self._tried)
        }
        most = len(self._ladders) + 1 + len(self._n) // _RESIDUES_PER_NEW_LADDER
        taken = set().union(*map(self._claims, self._ladders))
        for ladder in sorted(worth, key=worth.__getitem__, reverse=True):
            if len(self._ladders) < most and not taken & self._claims(ladder):
                self._ladders.append(ladder)
                self._tried.add(ladder)
                taken |= self._claims(ladder)

    def keep_formed(self, coords: FloatArray) -> None:
        """Drop the bonds that did not form, and the ladders of which too little is left."""
        formed = (
            tuple(compress(each, self._lengths(each, coords) < _FORMED)) for each in self._ladders
        )
        self._ladders = [ladder for ladder in formed if len(ladder) >= _FEWEST_BONDS]

    def _lengths(self, ladder: _Ladder, coords: FloatArray) -> FloatArray:
        i, j = np.transpose(ladder)
        return np.linalg.norm(coords[self._o[i]] - coords[self._n[j]], axis=1)

    def _claims(self, ladder: _Ladder) -> set[object]:
        """What no other ladder can have: this pair of strands, and one edge of each.

        The even residues of a strand bond along one edge, and the odd ones along the other.
        """
        edges = {(self._strand[row], row % 2) for row in ladder[0]}
        return {*edges, frozenset(strand for strand, _ in edges)}

    def _ladders_through(self, i: int, j: int) -> list[_Ladder]:
        """The antiparallel and the parallel ladder in which residue i faces residue j."""
        strand, steps = self._strand, range(-_LONGEST_HALF, _LONGEST_HALF + 1, 2)
        antiparallel = [bond for k in steps for bond in ((i + k, j - k), (j - k, i + k))]
        parallel = [bond for k in steps for bond in ((j + k - 1, i + k), (i + k, j + k + 1))]
        both = {strand[i], strand[j]}
        return [
            tuple(
                (a, d)
                for a, d in ladder
                if {strand.get(a), strand.get(d)} == both
                and self._has_hydrogen[d]
                and abs(a - d) >= _LEAST_APART
            )
            for ladder in (antiparallel, parallel)
        ]

    def contacts(self) -> FoldContacts:
        """The bonds of the present ladders."""
        bonds = [bond for ladder in self._ladders for bond in ladder]
        rows = np.array(bonds, dtype=np.int64).reshape(-1, 2)
        (i, j), n, ca, c, o = rows.T, self._n, self._ca, self._c, self._o
        pairs = np.column_stack([o[i], n[j], c[i], n[j], o[i], ca[j], o[i], c[j - 1]])
        return FoldContacts(
            rows=rows,
            is_regular=np.ones(len(rows), dtype=bool),
            pairs=pairs.reshape(-1, 2),
            contact=np.repeat(np.arange(len(rows)), len(_DISTANCES)),
            distances=np.tile(_DISTANCES, len(rows)),
        )


# A little repulsion keeps most chains from passing through themselves into a knot.
_COLLAPSE = Stage(
    repulsion=0.3, closure=0.0, density=0.5, crowding=0.03, max_steps=25, tolerance=1.0
)
_RADIUS_STIFFNESS = 20.0
# A decoy is rejected beyond this multiple of the radius of a folded chain.
_RADIUS_TOLERANCE = 1.05
# While the chain collapses, its hydrophobic atoms are drawn to this share of that radius.
_CORE_SHARE = 0.75
# The stiffness of that pull, per Å² and atom.
_CORE_STIFFNESS = 10.0
# Outside helices, torsions give way this much more easily than in an open chain.
_SOFTENING = 0.4
# The stiffness of the bonds between strands, per Å².
_PAIRING_STIFFNESS = 20.0
# The chain collapses in rounds, each of which tries to pair more strands, and leaves this share of
# the excess radius.
_REMAINING = np.array([1.0, 0.6, 0.3, 0.1, 0.0, 0.0])
#: Nearly every longer chain is knotted when it collapses at random, so knots are not rejected.
LONGEST_UNKNOTTED = 500


def folded_radius(n_residues: int, polymer: str) -> float:
    """The usual radius of gyration, in Å on CA or C4′, of a folded chain of this length.

    These are the empirical laws of Skolnick, Kolinski and Ortiz (1997) for proteins, and of Hyeon,
    Dima and Thirumalai (2006) for RNA.
    """
    return 2.2 * n_residues**0.38 if polymer == "protein" else 5.5 * n_residues ** (1 / 3)


def radius_limit(
    points: IntArray, radius: float, stiffness: float = _RADIUS_STIFFNESS
) -> RmsdRgRestraint:
    """An upper limit on the radius of gyration of some atoms."""
    return RmsdRgRestraint(
        points, np.zeros((len(points), 3)), radius=radius, radius_stiffness=stiffness
    )


def folding_failure(candidate: Candidate, radius: float = np.inf) -> str | None:
    """Why a folded chain is no decoy: it is well beyond the ``radius``, or knotted."""
    trace = candidate.coords[candidate.free_torsions.topology.trace]
    if radius_of_gyration(trace) > _RADIUS_TOLERANCE * radius:
        return "the chain did not become compact"
    if len(trace) <= LONGEST_UNKNOTTED and find_knots(trace):
        return KNOTTED
    return None


class CompactSearch(OpenSearch):
    """Attempts at decoys with the radius of gyration of a folded chain."""

    def __init__(
        self, chain: Sequence, model: ConformationModel, pins: str | None, ends: str
    ) -> None:
        super().__init__(chain, model, pins, ends)
        self._radius = folded_radius(len(chain), chain.polymer)
        self._hydrophobic = np.flatnonzero(IS_HYDROPHOBIC[atom_types(self.topology)])

    def _relax(self, candidate: Candidate, rng: np.random.Generator) -> str | None:
        is_helical = REGIONS["protein"]["H"].contains(candidate.targets)
        is_stiff = self._pinned | self.topology.is_peptide | is_helical[:, None]
        candidate.stiffness = self._free_torsions.scaled_stiffness(
            np.where(is_stiff, 1, _SOFTENING)
        )
        strands, trace = StrandPairing(self.topology, candidate.targets), self.topology.trace
        start = max(float(radius_of_gyration(candidate.coords[trace])), self._radius)
        for radius in self._radius + (start - self._radius) * _REMAINING:
            candidate.rmsd_rg_restraint = radius_limit(trace, radius)
            if len(self._hydrophobic):
                candidate.core_restraint = radius_limit(
                    self._hydrophobic, _CORE_SHARE * radius, _CORE_STIFFNESS
                )
            strands.add_ladders(candidate.coords)
            self._hold(strands, candidate, rng)
            candidate.relax(_COLLAPSE)
            strands.keep_formed(candidate.coords)
        held = self._hold(strands, candidate, rng)
        candidate.core_restraint = NO_RMSD_RG_RESTRAINT
        return (
            folding_failure(candidate)
            or self._refiner.finish(candidate, rng, PACKING, held.release_broken)
            or folding_failure(candidate, self._radius)
        )

    @staticmethod
    def _hold(
        strands: StrandPairing, candidate: Candidate, rng: np.random.Generator
    ) -> HeldContacts:
        bonds, candidate.distance_restraint = strands.contacts(), NO_DISTANCE_RESTRAINT
        return HeldContacts(bonds, np.full(len(bonds.rows), _PAIRING_STIFFNESS), candidate, rng)
