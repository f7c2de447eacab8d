"""Decoys at a given RMSD that keep their helices, sheets and stems, and pack as the native does.

Unless a comment says otherwise, the constants were chosen by trial on training files.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.decoys.attempts import Outcome
from torsionmix.decoys.fold_contacts import HeldContacts, find_fold_contacts
from torsionmix.decoys.knots import KNOTTED
from torsionmix.decoys.near_native.loose import WholeSearch
from torsionmix.decoys.near_native.resampling import RmsdRange
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.potential import DEFAULT_WEIGHTS
from torsionmix.relaxation.kernels.restraints import RmsdRgRestraint
from torsionmix.relaxation.refinement import PACKING
from torsionmix.structure.measures import radius_of_gyration
from torsionmix.structure.preparation.native import Native

_FOLD = Stage(
    repulsion=0.0, closure=100.0, region_restraint=10.0, crowding=0.05, max_steps=30, tolerance=2.0
)
# Each attempt folds this many candidates and finishes the one of lowest energy, which is compared
# with this soft a repulsion after a few steps of packing.
_FOLDS, _FIRST_PACKING, _RANKING_REPULSION = 2, PACKING[0]._replace(max_steps=12), 3.0
# The chosen one has then had part of the first stage.
_STAGES = PACKING[0]._replace(max_steps=20), *PACKING[1:]
# A stretch gets another draw if one of its angles ends this far from the drawn value.
_STRAIN = np.radians(25)
# The share of the chosen residues of helices, sheets and stems that are drawn anew too.
_REGULAR_SHARE = 0.3
# Factors on the torsions' stiffness. Loops and side chains give way, so that they can pack.
_REGULAR_STIFFENING, _LOOP_SOFTENING, _SIDE_CHAIN_SOFTENING = 2.0, 0.5, 0.4
# Strain adds to the native's own twist of a peptide. So that decoys end up about as planar as it,
# ω is aimed at this share of that twist, and held this many times more stiffly than elsewhere.
_TWIST_SHARE, _PEPTIDE_STIFFENING = 0.3, 2.0
# The stiffness, per Å², of the native's contacts in helices, sheets and stems, and of its others.
_REGULAR_STIFFNESS, _OTHER_STIFFNESS = 40.0, 3.0
# A random part of the chain, of this share, loses those others. Decoys then move in different
# places, and not all along the molecule's softest motion.
_FREED_SHARE = 0.18
# How often the fold is relaxed again while a helix, sheet or stem is strained.
_RELEASES = 5
# A fold is given up if its backbone is this far from the drawn angles, as a root mean square, or
# its RMSD this many Å from the target.
_HOPELESS_STRAIN, _HOPELESS_MISS = np.radians(18), 0.15

# Each decoy gets its own limits on the radius of gyration, which so tells little of the RMSD. The
# upper one is normal about the native's radius, with this spread in Å or as a share if that is
# more. The lower one lies below it by a random share, up to this, of the RMSD.
_RADIUS_SPREAD, _RADIUS_SPREAD_SHARE, _RADIUS_WINDOW = 0.22, 0.012, 0.25
# Without its tails the molecule must still reach a random share, from this to 1, of the RMSD. It is
# never asked to move by more than the second share of its own radius of gyration.
_LEAST_CORE_SHARE, _MOST_CORE_RMSD, _CORE_STIFFNESS = 0.6, 0.6, 20.0
_FEWEST_CORE_RESIDUES = 4

# Where an RMSD cannot be reached with the fold intact, as in a peptide or one short stem, the
# attempt is repeated with the restraints above at these shares of their strength.
_STRICTNESS = 1.0, 0.4, 0.0


class _Fold(NamedTuple):
    candidate: Candidate
    held: HeldContacts


class FoldKeepingSearch(WholeSearch):
    """Attempts at decoys that reach their RMSD through loops, hinges and repacking."""

    def __init__(
        self, native: Native, model: MoleculeModel, limits: RmsdRange, n_decoys: int
    ) -> None:
        super().__init__(native, model, limits, n_decoys)
        topology, free_torsions = native.topology, self.resampler.free_torsions
        self._fold_contacts = contacts = find_fold_contacts(topology, native.coords)
        is_regular = np.isin(np.arange(len(topology.residues)), contacts.rows[contacts.is_regular])
        # Along the edge of a sheet only every other residue has a bond.
        is_regular[1:-1] |= is_regular[:-2] & is_regular[2:]
        self._is_regular = is_regular
        is_core = _without_tails(is_regular, topology.residues["chain"].to_numpy())
        self._core = topology.trace[is_core[topology.row[topology.trace]]]

        is_amino_acid = (topology.residues["polymer"] == "protein").to_numpy()[:, None]
        factors = np.select(
            [topology.is_rotamer, topology.is_peptide, ~is_regular[:, None], is_amino_acid],
            [_SIDE_CHAIN_SOFTENING, _PEPTIDE_STIFFENING, _LOOP_SOFTENING, _REGULAR_STIFFENING],
            1.0,
        )
        self._stiffness = free_torsions.scaled_stiffness(factors)
        self._flattened = native.angles - (1 - _TWIST_SHARE) * wrap(2 * native.angles) / 2
        self._peptides = free_torsions.turning & topology.is_peptide
        body = free_torsions.tree.body[: len(native.coords)]
        self._native_terms = free_torsions.potential.terms(native.coords, body)

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        targets = self.targets[numbers]
        outcomes: list[Outcome] = [""] * len(targets)
        pending = list(range(len(targets)))
        for strictness in _STRICTNESS:
            repeated = targets[pending].repeat(_FOLDS).tolist()
            rows = np.array([self._choose_rows(target, rng) for target in repeated])
            rows &= ~self._is_regular | (rng.random(rows.shape) < _REGULAR_SHARE**strictness)
            draws = zip(rows, self._draw(rows, rng), strict=True)
            for k in pending:
                folds = [
                    self._fold_keeping_contacts(float(targets[k]), strictness, *next(draws), rng)
                    for _ in range(_FOLDS)
                ]
                outcomes[k] = self._pack_best(folds, float(targets[k]), rng)
            # A knot is bad luck, and no reason to loosen the restraints.
            faults = {k: outcomes[k] for k in pending if isinstance(outcomes[k], str)}
            if not (pending := [k for k, fault in faults.items() if fault != KNOTTED]):
                break
        return outcomes

    def _pack_best(self, folds: list[_Fold], target: float, rng: np.random.Generator) -> Outcome:
        faults = [self._early_fault(fold.candidate, target) for fold in folds]
        fitting = [fold for fold, fault in zip(folds, faults, strict=True) if not fault]
        if not fitting:
            return str(faults[0])
        return self._pack(min(fitting, key=self._packed_energy), target, rng)

    def _fold_keeping_contacts(
        self,
        target: float,
        strictness: float,
        rows: BoolArray,
        drawn: FloatArray,
        rng: np.random.Generator,
    ) -> _Fold:
        candidate = self._restrained_candidate(target)
        candidate.stiffness = self._stiffness
        candidate.aim(self._flattened, self._peptides)
        self._restrain_shape(candidate, target, strictness, rng)
        regular = _OTHER_STIFFNESS + strictness * (_REGULAR_STIFFNESS - _OTHER_STIFFNESS)
        along = (self._fold_contacts.rows / len(rows) + rng.random()) % 1
        other = _OTHER_STIFFNESS * (along >= _FREED_SHARE).all(axis=1)
        stiffness = np.where(self._fold_contacts.is_regular, regular, other)
        held = HeldContacts(self._fold_contacts, stiffness, candidate, rng)
        self._fold(candidate, rows, drawn, _FOLD, _STRAIN, margin=0)
        for _ in range(_RELEASES):
            if not held.release_broken():
                break
            candidate.relax(_FOLD)
        return _Fold(candidate, held)

    def _restrain_shape(
        self, candidate: Candidate, target: float, strictness: float, rng: np.random.Generator
    ) -> None:
        spread = max(_RADIUS_SPREAD, _RADIUS_SPREAD_SHARE * self._radius)
        radius = self._radius + min(spread, target / 4) * rng.normal()
        least = radius - _RADIUS_WINDOW * target * rng.random() - (1 - strictness) * target
        radius += (1 - strictness) * (candidate.shape.radius - self._radius)
        candidate.shape = candidate.shape._replace(radius=radius, least_radius=least)
        if len(self._core) >= _FEWEST_CORE_RESIDUES:
            core = self._native.coords[self._core]
            most = _MOST_CORE_RMSD * float(radius_of_gyration(core))
            candidate.core_shape = RmsdRgRestraint(
                points=self._core,
                reference=core - core.mean(axis=0),
                rmsd=strictness * min(rng.uniform(_LEAST_CORE_SHARE, 1) * target, most),
                rmsd_stiffness=_CORE_STIFFNESS,
                rmsd_slack=np.inf,
            )

    def _early_fault(self, candidate: Candidate, target: float) -> str | None:
        """Why a folded candidate is not worth the time that packing takes."""
        strain = candidate.strain[self._backbone]
        is_strained = strain @ strain > len(strain) * _HOPELESS_STRAIN**2
        if is_strained or abs(self.resampler.rmsd(candidate) - target) > _HOPELESS_MISS:
            return "the RMSD was out of reach"
        return self._fold_fault(candidate)

    def _packed_energy(self, fold: _Fold) -> float:
        fold.candidate.relax(_FIRST_PACKING)
        return self.resampler.free_torsions.potential.energy(
            fold.candidate.coords,
            weights=DEFAULT_WEIGHTS.softened(0.5),
            repulsion=_RANKING_REPULSION,
        )

    def _pack(self, fold: _Fold, target: float, rng: np.random.Generator) -> Outcome:
        candidate, held = fold
        candidate.levels = self.resampler.free_torsions.potential.levels(self._native_terms, rng)
        fault = self.resampler.refiner.finish(candidate, rng, _STAGES, held.release_broken)
        return fault or self._checked(candidate, target)


def _without_tails(is_regular: BoolArray, chains: np.ndarray) -> BoolArray:
    """Mark each chain from its first regular residue to its last."""
    marks = pd.Series(is_regular).groupby(chains)
    return (
        (marks.cumsum() > 0) & (marks.cumsum() - is_regular < marks.transform("sum"))
    ).to_numpy()
