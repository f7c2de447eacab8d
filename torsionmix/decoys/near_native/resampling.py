"""What the searches that start from a structure have in common."""

from typing import NamedTuple

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.restraints import RmsdRgRestraint
from torsionmix.relaxation.refinement import Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.measures import fitted_rmsd
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.residues import RESIDUES

# Per Å² and per CA or C4′; by trial, enough to come within the tolerance below.
_RMSD_STIFFNESS = 200.0
# How far a decoy may miss its own RMSD, in Å; by judgement.
_TOLERANCE = 0.1
# And how far it may miss a single value that was asked for.
_SINGLE_TOLERANCE = 0.05


class RmsdRange(NamedTuple):
    """The lowest and highest RMSD asked for, in Å."""

    low: float
    high: float

    def targets(self, n_decoys: int) -> FloatArray:
        """The midpoints of equal parts of the range."""
        return self.low + (self.high - self.low) * (np.arange(n_decoys) + 0.5) / n_decoys

    def admits(self, rmsd: float, target: float) -> bool:
        slack = max(0.0, _SINGLE_TOLERANCE - (self.high - self.low) / 2)
        return abs(rmsd - target) <= _TOLERANCE and self.low - slack <= rmsd <= self.high + slack


class TorsionResampler:
    """A native of which some angles may turn.

    Attributes
    ----------
    drawable : ndarray of shape (n_residues, 7)
        The angles that may be drawn anew. Others that turn are pulled towards the native's values.
    backbone : ndarray of shape (n_residues, 7)
        Those of them that are not in an amino acid's side chain.
    """

    def __init__(
        self, native: Native, model: MoleculeModel, turning: BoolArray, fixed: BoolArray
    ) -> None:
        topology = native.topology
        self.native, self.model = native, model
        self.free_torsions = FreeTorsions(
            topology,
            TorsionDensity(topology, model.models),
            turning & topology.can_turn,
            fixed,
            native.gap_bonds,
        )
        self.drawable = self.free_torsions.turning & _is_modelled(native)
        self.backbone = self.drawable & ~topology.is_rotamer
        self.refiner = Refiner(
            self.free_torsions, self.drawable & topology.is_rotamer, native.coords
        )

    def start(self) -> Candidate:
        """A candidate in the native conformation."""
        return Candidate(self.free_torsions, self.native.coords, self.native.angles)

    def draw(self, rows: BoolArray, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw each of (m, n_residues) sets of residues n times; shape (m, n, n_residues, 7)."""
        return self.model.redraw(self.native.angles, self.drawable & rows[..., None], n, rng)

    def adopt(
        self, candidate: Candidate, angles: FloatArray, rows: BoolArray, *, jump: bool
    ) -> None:
        """Aim the marked residues at ``angles``. Side chains move there at once in any case."""
        candidate.aim(angles, self.backbone & rows[:, None], jump=jump)
        candidate.aim(angles, self.refiner.rotamers & rows[:, None], jump=True)

    def rmsd_restraint(self, rmsd: float) -> RmsdRgRestraint:
        """A restraint to the given RMSD from the native."""
        trace = self.native.topology.trace
        reference = self.native.coords[trace] - self.native.coords[trace].mean(axis=0)
        return RmsdRgRestraint(trace, reference, rmsd=float(rmsd), rmsd_stiffness=_RMSD_STIFFNESS)

    def rmsd(self, candidate: Candidate) -> float:
        trace = self.native.topology.trace
        return float(fitted_rmsd(candidate.coords[trace], self.native.coords[trace]))


def _is_modelled(native: Native) -> BoolArray:
    """The angles that the model can speak for. ω stays cis or trans, and cross-links stay whole."""
    topology, residues = native.topology, native.topology.residues
    is_linked = np.isin(np.arange(len(residues)), topology.row[native.cross_links])
    keeps_side_chain = is_linked | ~residues["parent"].isin(RESIDUES).to_numpy()
    kept = (topology.is_rotamer & keeps_side_chain[:, None]) | topology.is_mirrored[:, None]
    return ~kept & ~topology.is_peptide


def local_strain(candidate: Candidate, stretches: IntArray, margin: int) -> FloatArray:
    """The largest backbone strain in and around each (first, end) stretch of residues."""
    strain = np.where(candidate.free_torsions.topology.is_rotamer, 0.0, candidate.strain).max(
        axis=1
    )
    return np.array([strain[max(a - margin, 0) : b + margin].max() for a, b in stretches.tolist()])


def stretches_of(rows: BoolArray) -> IntArray:
    """The (first, end) of each run of marked residues."""
    return np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2)


def rows_of(stretches: IntArray, n_residues: int) -> BoolArray:
    rows = np.zeros(n_residues, dtype=bool)
    for first, end in stretches.tolist():
        rows[first:end] = True
    return rows
