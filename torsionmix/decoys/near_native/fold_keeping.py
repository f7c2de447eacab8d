"""Decoys at a given RMSD that keep their helices, sheets and stems, and pack well."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.decoys.attempts import Outcome
from torsionmix.decoys.fold_contacts import ONE_TURN, HeldContacts, find_fold_contacts
from torsionmix.decoys.knots import KNOTTED
from torsionmix.decoys.near_native.loose import WholeSearch
from torsionmix.decoys.near_native.new_loops import LoopRedrawer, NewLoopSettings
from torsionmix.decoys.near_native.resampling import RmsdRange
from torsionmix.decoys.polar_partners import PartnerSettings, PolarPartners
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.atom_types import IS_POLAR, atom_types
from torsionmix.relaxation.energy.potential import FITTED_WEIGHTS, TermTargets
from torsionmix.relaxation.kernels.interactions import (
    BASE_PAIRING,
    BURIAL,
    CONTACTS,
    HYDROGEN_BONDS,
    STACKING,
    UNSATISFIED,
)
from torsionmix.relaxation.kernels.restraints import DistanceRestraint, RmsdRgRestraint
from torsionmix.relaxation.refinement import PACKING
from torsionmix.structure.measures import radius_of_gyration
from torsionmix.structure.preparation.native import Native

# Atoms pass through one another while the molecule moves to its RMSD.
_FOLD = Stage(repulsion=0.0, closure=100.0, density=0.0, crowding=0.05, max_steps=30, tolerance=2.0)
# The stages that pack a fold. The first compares the folds, and new loops follow the second. The
# restraints make the molecule stiff, so the crowding is higher than in other searches.
_STAGES = (
    Stage(1.0, 1e2, 1.0, 0.4, 12, 1.5, weights=FITTED_WEIGHTS.scaled(0.6), springs=0.15),
    Stage(4.0, 1e2, 2.2, 2.0, 25, 1.5, weights=FITTED_WEIGHTS.scaled(1.4), springs=0.05),
    Stage(25.0, 5e2, 3.0, 5.0, 28, 1.5, weights=FITTED_WEIGHTS.scaled(2.0), springs=0.05),
    Stage(120.0, 3e3, 3.0, 12.0, 30, 1.5, weights=FITTED_WEIGHTS.scaled(2.0), springs=0.05),
)
# For as long as clashes remain, the last stage is repeated with these changes.
_HARDER = {"closure": 2e4, "tolerance": 0.5}
_LAST_RESORTS: tuple[dict[str, Any], ...] = (
    _HARDER | {"repulsion": 350.0, "crowding": 20.0, "max_steps": 25},
    _HARDER | {"repulsion": 1000.0, "crowding": 30.0, "max_steps": 50},
)
# No peptide is aimed at more twist than this.
_MOST_TWIST = np.radians(25)
# The terms that are kept near the native's values.
_HELD_TERMS = [CONTACTS, BURIAL, UNSATISFIED, HYDROGEN_BONDS, BASE_PAIRING, STACKING]


@dataclass(frozen=True)
class FoldKeepingSettings:
    """The settings of `FoldKeepingSearch`, chosen by trial on training files."""

    #: An attempt makes several folds, and finishes the one of lowest energy. It makes one more for
    #: each of these that its RMSD exceeds, as a share of the radius of gyration.
    more_folds_from: tuple[float, ...] = (0.25, 0.45, 0.65)
    #: While it folds, no two CB come nearer than this, in Å, or than they are in the native. That
    #: keeps amino acids out of each other's space, at far less cost than their atoms would.
    spacing: float = 7.5
    #: The stiffness of that limit, per Å².
    spacing_stiffness: float = 3.0
    #: It holds for the pairs that are within spacing + this · RMSD in the native.
    spacing_reach: float = 1.7
    stages: tuple[Stage, ...] = _STAGES
    #: Decoys start from the native relaxed under the energy, to within this RMSD in Å. Their angles
    #: then scatter about that model, and the native is not the centre of the set.
    relaxed_rmsd: float = 0.7
    #: That takes this many steps in each of the last two stages.
    relaxing_steps: int = 60
    #: In each of the last two, an unsatisfied atom is pulled to a partner within this many Å.
    partner_misses: tuple[float, ...] = (2.6, 1.8)
    partners: PartnerSettings = field(default_factory=PartnerSettings)
    #: The share of the residues that are put in new basins is this · (RMSD − unchanged_rmsd).
    new_share_per_angstrom: float = 0.02
    unchanged_rmsd: float = 1.7
    #: Loops take in the ends of helices and strands until they are this share of the residues.
    least_loop_share: float = 0.5
    new_loops: NewLoopSettings = field(default_factory=NewLoopSettings)
    #: A stretch that set the fold moving goes back to the native if it ends this far from its draw.
    strain: float = np.radians(25)
    #: A factor on the stiffness of the torsions in helices and sheets.
    regular_stiffening: float = 2.0
    #: And in loops, which give way so that they can pack.
    loop_softening: float = 0.5
    #: And in side chains.
    side_chain_softening: float = 0.4
    #: And on ω.
    peptide_stiffening: float = 4.0
    #: Strain twists peptides. So that their spread tells nothing of the RMSD, each decoy's twists
    #: are scaled in the end to the native's spread, times a factor from this range.
    twist_factors: tuple[float, float] = (0.65, 1.25)
    #: A native whose peptides were refined as planar counts as having this spread.
    least_twist: float = np.radians(2.5)
    #: The stiffness that then holds them, per rad².
    twist_stiffness: float = 6000.0
    #: The stiffness, per Å², of the native's contacts in helices, sheets and stems.
    regular_stiffness: float = 40.0
    #: And of the hydrogen bonds of its turns.
    turn_stiffness: float = 15.0
    #: And of its other contacts.
    other_stiffness: float = 4.0
    #: Except those of hydrophobic side chains, which must slide for the core to repack.
    hydrophobic_stiffness: float = 1.5
    #: A random part of the chain, of this share, loses those others. Decoys then move in different
    #: places, and not all along the molecule's softest motion.
    freed_share: float = 0.22
    #: How often the fold is relaxed again while a helix, sheet or stem is strained.
    n_releases: int = 5
    #: A fold is given up if its backbone is this far from the drawn angles, as a root mean square.
    hopeless_strain: float = np.radians(18)
    #: Or if its RMSD is this many Å from the target.
    hopeless_miss: float = 0.15
    #: No more folds are tried if the first so many are given up.
    hopeless_folds: int = 2
    #: Each decoy gets its own limits on the radius of gyration, which so tells little of the RMSD:
    #: Rg_max ~ N(Rg, max(radius_spread, radius_spread_share · Rg)), in Å.
    radius_spread: float = 0.28
    radius_spread_share: float = 0.012
    #: Rg_min = Rg_max − U(0, radius_window) · RMSD.
    radius_window: float = 0.25
    #: Without its tails the molecule must still reach U(*core_shares) · RMSD.
    core_shares: tuple[float, float] = (0.55, 0.85)
    #: That core is never asked to move by more than this share of its own radius of gyration.
    most_core_rmsd: float = 0.6
    #: The stiffness of the core's restraint, per Å² and residue.
    core_stiffness: float = 20.0
    #: A smaller core gets no restraint.
    fewest_core_residues: int = 4
    #: The `_HELD_TERMS` are drawn to these multiples of the native's. Some lie beyond it, since a
    #: strained decoy falls short.
    term_factors: tuple[float, ...] = (1.01, 1.3, 0.75, 1.06, 1.06, 1.06)
    #: Each decoy has its own multiples, with these standard deviations.
    term_spreads: tuple[float, ...] = (0.012, 0.1, 0.1, 0.03, 0.03, 0.03)
    #: The weight of each of those terms changes by this many times its relative miss.
    term_gains: tuple[float, ...] = (20.0, 45.0, 15.0, 10.0, 15.0, 15.0)
    #: A smaller term, as of a short peptide, is held no more stiffly than one of this size.
    least_term: float = 20.0
    #: Where an RMSD cannot be reached with the fold intact, as in a peptide or one short stem, the
    #: attempt is repeated with the restraints above at these shares of their strength.
    strictness: tuple[float, ...] = (1.0, 1.0, 0.4, 0.0)


# For molecules that are mostly nucleotides. Their bases unpair and unstack under the stronger pulls
# of the density and of unsatisfied atoms that suit proteins.
_NUCLEIC_SETTINGS = FoldKeepingSettings(
    more_folds_from=(0.0,),
    stages=PACKING,
    relaxing_steps=0,
    term_factors=(1.0, 1.0, 0.9, 1.05, 1.03, 1.03),
)


class _Fold(NamedTuple):
    candidate: Candidate
    held: HeldContacts


class FoldKeepingSearch(WholeSearch):
    """Attempts at decoys that reach their RMSD through loops, hinges and repacking."""

    def __init__(
        self,
        native: Native,
        model: MoleculeModel,
        limits: RmsdRange,
        n_decoys: int,
        rng: np.random.Generator,
        settings: FoldKeepingSettings | None = None,
    ) -> None:
        super().__init__(native, model, limits, n_decoys)
        is_protein = (native.topology.residues["polymer"] == "protein").to_numpy()
        is_nucleic = is_protein[model.covers].mean() < 0.5
        self._settings = settings or (_NUCLEIC_SETTINGS if is_nucleic else FoldKeepingSettings())
        topology, free_torsions = native.topology, self.resampler.free_torsions
        self._fold_contacts = contacts = find_fold_contacts(topology, native.coords)
        is_regular = np.isin(np.arange(len(topology.residues)), contacts.rows[contacts.is_regular])
        # Along the edge of a sheet only every other residue has a bond.
        is_regular[1:-1] |= is_regular[:-2] & is_regular[2:]
        self._is_regular = is_regular
        self._is_turn = is_protein[contacts.rows[:, 0]] & (
            np.ptp(contacts.rows, axis=1) <= ONE_TURN
        )
        self._contact_stiffness = np.full(len(contacts.rows), self._settings.other_stiffness)
        names = topology.atoms["standard_name"].to_numpy()
        is_hydrophobic = (names[contacts.pairs] == "CB").all(axis=1)
        self._contact_stiffness[contacts.contact[is_hydrophobic]] = (
            self._settings.hydrophobic_stiffness
        )
        self._is_polar_side_chain = IS_POLAR[atom_types(topology)] & ~np.isin(names, ["N", "O"])
        beta, alpha = (topology.atom_of_rows(name)[is_protein] for name in ("CB", "CA"))
        self._spaced = np.where(beta >= 0, beta, alpha)[alpha >= 0]
        is_core = _without_tails(is_regular, topology.residues["chain"].to_numpy())
        self._core = topology.trace[is_core[topology.row[topology.trace]]]

        is_amino_acid = is_protein[:, None]
        factors = np.select(
            [topology.is_rotamer, topology.is_peptide, ~is_regular[:, None], is_amino_acid],
            [
                self._settings.side_chain_softening,
                self._settings.peptide_stiffening,
                self._settings.loop_softening,
                self._settings.regular_stiffening,
            ],
            1.0,
        )
        self._stiffness = free_torsions.scaled_stiffness(factors)
        self._peptides = free_torsions.turning & topology.is_peptide
        body = free_torsions.tree.body[: len(native.coords)]
        self._native_terms = free_torsions.potential.terms(native.coords, body)
        is_loop = binary_dilation(~is_regular)
        while is_loop.any() and is_loop.mean() < self._settings.least_loop_share:
            is_loop = binary_dilation(is_loop)
        is_loop &= model.covers
        self._loops = LoopRedrawer(self.resampler, is_loop, rng, self._settings.new_loops)
        self._partners = PolarPartners(free_torsions, self._settings.partners)
        self._relaxed_angles = self._relax_native()
        # Decoys equally far from the middle of the range get the same factor, so that not even a
        # small set has a trend with the RMSD.
        numbers = np.arange(n_decoys)
        drawn = rng.uniform(*self._settings.twist_factors, size=n_decoys)
        self._twist_factors = drawn[np.minimum(numbers, numbers[::-1])]

    def _relax_native(self) -> FloatArray:
        candidate, settings = self.resampler.start(), self._settings
        candidate.rmsd_rg_restraint = self.resampler.rmsd_restraint(0.0)._replace(
            rmsd_slack=min(settings.relaxed_rmsd, self.limits.high)
        )
        for stage in settings.stages[-2:]:
            candidate.relax(stage._replace(max_steps=settings.relaxing_steps, tolerance=0.0))
        return candidate.angles

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        return [self._attempt_decoy(number, rng) for number in numbers]

    def _attempt_decoy(self, number: int, rng: np.random.Generator) -> Outcome:
        target = float(self.targets[number])
        n_folds = 1 + sum(target > share * self._radius for share in self._settings.more_folds_from)
        for strictness in self._settings.strictness:
            # The folds share their limits, or the one with the laxest would always win.
            starts = [self._restrained_candidate(target) for _ in range(n_folds)]
            self._restrain_shape(starts, target, strictness, rng)
            outcome: Outcome = ""
            fitting = []
            for tried, start in enumerate(starts, start=1):
                fold = self._fold_keeping_contacts(start, target, strictness, rng)
                if not (failure := self._early_failure(fold.candidate, target)):
                    fitting.append(fold)
                outcome = failure or outcome
                if not fitting and tried == self._settings.hopeless_folds:
                    break
            if fitting:
                outcome = self._pack(min(fitting, key=self._packed_energy), number, rng)
            # A knot is bad luck, and no reason to loosen the restraints.
            if not isinstance(outcome, str) or outcome == KNOTTED:
                break
        return outcome

    def _fold_keeping_contacts(
        self,
        candidate: Candidate,
        target: float,
        strictness: float,
        rng: np.random.Generator,
    ) -> _Fold:
        candidate.stiffness = self._stiffness
        candidate.aim(self._relaxed_angles, self.resampler.free_torsions.turning)
        rows = self._choose_rows(target, rng) & ~self._is_regular
        regular = self._settings.other_stiffness + strictness * (
            self._settings.regular_stiffness - self._settings.other_stiffness
        )
        along = (self._fold_contacts.rows / len(rows) + rng.random()) % 1
        is_freed = (along < self._settings.freed_share).any(axis=1)
        other = np.where(is_freed, 0.0, self._contact_stiffness)
        other = np.where(self._is_turn, strictness * self._settings.turn_stiffness, other)
        stiffness = np.where(self._fold_contacts.is_regular, regular, other)
        held = HeldContacts(self._fold_contacts, stiffness, candidate, rng)
        held.add(self._spacing(target))
        drawn = np.where(self._backbone, rng.choice(self._loops.draws), self._relaxed_angles)
        self._fold(candidate, rows, drawn[None], _FOLD, self._settings.strain, margin=0)
        for _ in range(self._settings.n_releases):
            if not held.release_broken():
                break
            candidate.relax(_FOLD)
        held.add()
        return _Fold(candidate, held)

    def _spacing(self, target: float) -> DistanceRestraint:
        settings, coords = self._settings, self._native.coords
        reach = settings.spacing + settings.spacing_reach * target
        pairs = self._spaced[KDTree(coords[self._spaced]).query_pairs(reach, output_type="ndarray")]
        distances = np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1)
        shortest = np.minimum(distances, settings.spacing)
        return DistanceRestraint.between(pairs, shortest, np.inf, settings.spacing_stiffness)

    def _restrain_shape(
        self,
        candidates: list[Candidate],
        target: float,
        strictness: float,
        rng: np.random.Generator,
    ) -> None:
        candidate, *others = candidates
        spread = max(
            self._settings.radius_spread, self._settings.radius_spread_share * self._radius
        )
        radius = self._radius + min(spread, target / 4) * rng.normal()
        least = (
            radius
            - self._settings.radius_window * target * rng.random()
            - (1 - strictness) * target
        )
        radius += (1 - strictness) * (candidate.rmsd_rg_restraint.radius - self._radius)
        candidate.rmsd_rg_restraint = candidate.rmsd_rg_restraint._replace(
            radius=radius, least_radius=least
        )
        if len(self._core) >= self._settings.fewest_core_residues:
            core = self._native.coords[self._core]
            most = self._settings.most_core_rmsd * float(radius_of_gyration(core))
            candidate.core_restraint = RmsdRgRestraint(
                points=self._core,
                reference=core - core.mean(axis=0),
                rmsd=strictness * min(rng.uniform(*self._settings.core_shares) * target, most),
                rmsd_stiffness=self._settings.core_stiffness,
                rmsd_slack=np.inf,
            )
        for other in others:
            other.rmsd_rg_restraint = candidate.rmsd_rg_restraint
            other.core_restraint = candidate.core_restraint

    def _early_failure(self, candidate: Candidate, target: float) -> str | None:
        """Why a folded candidate is not worth the time that packing takes."""
        strain = candidate.strain[self._backbone]
        is_strained = strain @ strain > len(strain) * self._settings.hopeless_strain**2
        if (
            is_strained
            or abs(self.resampler.rmsd(candidate) - target) > self._settings.hopeless_miss
        ):
            return "the RMSD was out of reach"
        return self._fold_failure(candidate)

    def _packed_energy(self, fold: _Fold) -> float:
        fold.candidate.relax(self._settings.stages[0])
        return fold.candidate.energy

    def _term_targets(self, rng: np.random.Generator) -> TermTargets:
        """Draw targets at which a decoy packs about as tightly as the native."""
        settings, sizes = self._settings, self._native_terms[_HELD_TERMS]
        targets, stiffness = np.zeros((2, len(self._native_terms)))
        targets[_HELD_TERMS] = sizes * rng.normal(settings.term_factors, settings.term_spreads)
        stiffness[_HELD_TERMS] = settings.term_gains / np.maximum(abs(sizes), settings.least_term)
        return TermTargets(targets, stiffness)

    def _scale_twists(self, candidate: Candidate, stage: Stage, factor: float) -> None:
        """Hold the peptides, in this stage, at their present twists scaled to a drawn spread."""
        if not self._peptides.any():
            return
        settings, angles = self._settings, candidate.angles
        twists, native = (
            wrap(2 * own[self._peptides]) / 2 for own in (angles, self._native.angles)
        )
        spread = max(native.std(), settings.least_twist) * factor
        scaled = np.clip(twists * spread / (twists.std() + 1e-9), -_MOST_TWIST, _MOST_TWIST)
        angles[self._peptides] += scaled - twists
        candidate.aim(angles, self._peptides)
        stiffness = candidate.stiffness.copy()
        stiffness[candidate.free_torsions.joint[self._peptides]] = (
            settings.twist_stiffness / stage.springs
        )
        candidate.stiffness = stiffness

    def _pack(self, fold: _Fold, number: int, rng: np.random.Generator) -> Outcome:
        (candidate, held), settings = fold, self._settings
        target = float(self.targets[number])
        held.release_broken()
        candidate.term_targets = self._term_targets(rng)
        refiner, (_, second, *last) = self.resampler.refiner, settings.stages
        # A side chain keeps its rotamer while its hydrogen bond to the backbone holds.
        is_free = np.ones_like(self._is_regular)
        is_free[self._native.topology.row[held.pairs[self._is_polar_side_chain[held.pairs]]]] = (
            False
        )
        refiner.repack(candidate, second, rng, is_free)
        candidate.relax(second)
        # The helices and sheets have now found their places, and the loops are drawn to suit them.
        candidate.aim(candidate.angles, self._backbone)
        share = settings.new_share_per_angstrom * (target - settings.unchanged_rmsd)
        self._loops.redraw(candidate, share, rng)
        # The first call spares helices and sheets while other contacts have broken too.
        if held.release_broken():
            held.release_broken()
        for stage, most_miss in zip(last, settings.partner_misses, strict=True):
            self._scale_twists(candidate, stage, self._twist_factors[number])
            refiner.repack(candidate, stage, rng, refiner.clashing_rows(candidate.coords))
            candidate.renew_coords()
            held.add(self._partners.restraint(candidate.coords, most_miss))
            candidate.relax(stage)
            held.release_broken()
        held.add()
        harder = [last[-1]._replace(**changes) for changes in _LAST_RESORTS]
        return refiner.settle(candidate, rng, harder) or self._checked(candidate, target)


def _without_tails(is_regular: BoolArray, chains: np.ndarray) -> BoolArray:
    """Mark each chain from its first regular residue to its last."""
    marks = pd.Series(is_regular).groupby(chains)
    return (
        (marks.cumsum() > 0) & (marks.cumsum() - is_regular < marks.transform("sum"))
    ).to_numpy()
