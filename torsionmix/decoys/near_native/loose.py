"""Decoys at a given RMSD: redraw stretches all over the molecule, and let the rest give way."""

from itertools import repeat

import numpy as np
from scipy.spatial import KDTree

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.decoys.attempts import Outcome
from torsionmix.decoys.knots import KNOTTED, find_knots
from torsionmix.decoys.near_native.resampling import (
    RmsdRange,
    TorsionResampler,
    local_strain,
    rows_of,
    stretches_of,
)
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.kernels.restraints import DistanceRestraint
from torsionmix.structure.measures import radius_of_gyration, superimpose
from torsionmix.structure.preparation.native import Native

_FOLD = Stage(repulsion=0.0, closure=100.0, density=0.0, crowding=0.02, max_steps=40, tolerance=0.3)
# These constants were chosen by trial. A stretch gets up to so many draws.
_TRIES_PER_STRETCH = 3
# A draw fits if none of its angles ends this far from the drawn value.
_STRAIN = np.radians(15)
# Stretches have 2 to 6 residues.
_STRETCH_LENGTHS = 2, 7
# They cover the share min(least + per_angstrom · RMSD, most) of the chain.
_LEAST_SHARE = 0.15
_SHARE_PER_ANGSTROM = 0.06
_MOST_SHARE = 0.6
# The radius of gyration may grow by the share min(per_angstrom · RMSD, most).
_SWELLING_PER_ANGSTROM = 0.016
_MOST_SWELLING = 0.13
# The stiffness of that limit, per Å² and residue.
_RADIUS_STIFFNESS = 20.0
# A molecule that folding stretches to this multiple of its radius is not worth finishing.
_MOST_SWOLLEN = 1.25
# Atoms of two molecules touch within this distance, in Å.
_CONTACT = 4.5


class WholeSearch:
    """Attempts at decoys in which every modelled residue may move, and atoms only repel."""

    remedy = "ask for a lower rmsd= (--rmsd), which this molecule can reach"

    def __init__(
        self, native: Native, model: MoleculeModel, limits: RmsdRange, n_decoys: int
    ) -> None:
        topology = native.topology
        self.fixed = native.is_loose | topology.per_atom(~model.covers)
        self.resampler = TorsionResampler(
            native, model, topology.exists & model.covers[:, None], self.fixed
        )
        self.limits, self.targets = limits, limits.targets(n_decoys)
        self._native = native
        self._backbone = self.resampler.backbone
        self._radius = float(radius_of_gyration(native.coords[topology.trace]))
        if not self._backbone.any():
            raise InputError(
                f"{native.name}: made no decoys, because it has no backbone angle that a model can "
                "draw; give a chain of several L-amino acids or nucleotides"
            )
        self._contacts = _interface_contacts(native, self.fixed)
        self._knots = [(trace, find_knots(native.coords[trace])) for trace in _chain_traces(native)]

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        targets = self.targets[numbers]
        rows = np.array([self._choose_rows(target, rng) for target in targets])
        return list(map(self._attempt, targets, rows, self._draw(rows, rng), repeat(rng)))

    def _draw(self, rows: BoolArray, rng: np.random.Generator) -> FloatArray:
        return self.resampler.draw(rows, _TRIES_PER_STRETCH, rng)

    def _attempt(
        self, target: float, rows: BoolArray, drawn: FloatArray, rng: np.random.Generator
    ) -> Outcome:
        candidate = self._restrained_candidate(target)
        self._fold(candidate, rows, drawn, _FOLD, _STRAIN, margin=1)
        failure = self._fold_failure(candidate) or self.resampler.refiner.finish(candidate, rng)
        return failure or self._checked(candidate, target)

    def _fold_failure(self, candidate: Candidate) -> str | None:
        """Why a candidate, folded or finished, has no place among the decoys."""
        coords = candidate.coords
        if radius_of_gyration(coords[self._native.topology.trace]) > _MOST_SWOLLEN * self._radius:
            return "the RMSD was out of a compact molecule's reach"
        if any(find_knots(coords[trace]) - own for trace, own in self._knots):
            return KNOTTED
        return None

    def _checked(self, candidate: Candidate, target: float) -> Outcome:
        """A finished candidate in the native's frame, or why it failed."""
        trace = self._native.topology.trace
        if not self.limits.admits(self.resampler.rmsd(candidate), target):
            return "the RMSD was out of reach"
        if failure := self._fold_failure(candidate):
            return failure
        if self.fixed.any():
            return candidate.coords
        return superimpose(candidate.coords, self._native.coords[trace], on=trace)

    def _restrained_candidate(self, target: float) -> Candidate:
        candidate = self.resampler.start()
        radius = self._radius * (1 + min(_SWELLING_PER_ANGSTROM * target, _MOST_SWELLING))
        restraint = self.resampler.rmsd_restraint(target)
        candidate.rmsd_rg_restraint = restraint._replace(
            radius=float(radius), radius_stiffness=_RADIUS_STIFFNESS
        )
        candidate.distance_restraint = DistanceRestraint.between(
            self._contacts, 0.0, _CONTACT + target, 1 / target
        )
        return candidate

    def _fold(
        self,
        candidate: Candidate,
        rows: BoolArray,
        drawn: FloatArray,
        stage: Stage,
        most_strain: float,
        margin: int,
    ) -> None:
        """Give each stretch one draw after another until it fits, or else its native angles."""
        stretches, strained = stretches_of(rows), rows
        for angles in drawn:
            self.resampler.adopt(candidate, angles, strained, jump=False)
            candidate.relax(stage)
            is_strained = local_strain(candidate, stretches, margin) > most_strain
            strained = rows_of(stretches[is_strained], len(rows))
            if not strained.any():
                return
        candidate.aim(self._native.angles, self._backbone & strained[:, None])
        candidate.relax(stage)

    def _choose_rows(self, target: float, rng: np.random.Generator) -> BoolArray:
        """Mark short stretches to redraw, the more the higher the RMSD."""
        share = min(_LEAST_SHARE + _SHARE_PER_ANGSTROM * target, _MOST_SHARE)
        proposals = np.flatnonzero(self._backbone.any(axis=1))
        lengths = rng.integers(*_STRETCH_LENGTHS, size=len(proposals))
        piece = np.repeat(np.arange(len(lengths)), lengths)[: len(proposals)]
        n_pieces = piece[-1] + 1
        chosen = rng.permutation(n_pieces)[: int(np.ceil(share * n_pieces))]
        return np.isin(np.arange(len(self._backbone)), proposals[np.isin(piece, chosen)])


def _chain_traces(native: Native) -> list[IntArray]:
    """The CA or C4′ atoms of each chain, in order. A gap counts as a straight link."""
    topology = native.topology
    centres = topology.trace[np.argsort(topology.row[topology.trace], kind="stable")]
    chains = topology.residues["chain"].to_numpy()[topology.row[centres]]
    is_next = (chains[1:] != chains[:-1]) | (np.diff(native.molecule[centres]) != 0)
    return np.split(centres, np.flatnonzero(is_next) + 1)


def _interface_contacts(native: Native, fixed: BoolArray) -> IntArray:
    """One pair of atoms for each two residues that touch across an interface."""
    pairs = KDTree(native.coords).query_pairs(_CONTACT, output_type="ndarray")
    pairs = pairs[np.not_equal(*native.molecule[pairs.T]) & ~fixed[pairs].all(axis=1)]
    pairs = np.unique(pairs, axis=0)
    residues = native.topology.atoms["residue"].to_numpy()[pairs]
    return pairs[np.unique(residues, axis=0, return_index=True)[1]]
