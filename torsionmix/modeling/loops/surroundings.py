"""A stretch among the atoms around it: its side chains, its relaxation and its energies."""

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.closure import free_torsions_of
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.disulfides import disulfide_restraint
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.refinement import PACKING, Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.preparation.topology import excerpt

# These settings were chosen by trial on training files.
_FEW_OFFERS = 14  # the rotamers that a side chain is offered while loops are screened
_MANY_OFFERS = 48  # and before one is relaxed
# Before relaxation a residue's energy grows only as the logarithm beyond this many nats, since a
# small move may mend its overlaps.
_SOFTENING = 4.0
# The density of ω has broad tails, so under strain it would give way first without stiff springs.
_PEPTIDE_STIFFENING = 10.0
_STAGES = (
    PACKING[1]._replace(density=1.0, springs=0.3, max_steps=25, tolerance=2.0),
    PACKING[3]._replace(closure=1e3, density=1.0, springs=0.2, max_steps=40, tolerance=1.0),
)
# Under those, loops that start apart often slide into one minimum. These keep them apart.
_HELD_STAGES = tuple(stage._replace(density=0.5, springs=1.0) for stage in _STAGES)


class Surroundings:
    """One stretch and the known atoms that ``is_near`` marks.

    Conformations come and go as the coordinates of `Stretch.atoms`.
    """

    def __init__(self, stretch: Stretch, is_near: BoolArray) -> None:
        kept = is_near.copy()
        kept[stretch.atoms] = True
        is_bridged = np.isin(stretch.topology.row, stretch.topology.row[stretch.disulfides])
        kept |= is_bridged & ~np.isnan(stretch.coords[:, 0])
        disulfides = (np.cumsum(kept) - 1)[stretch.disulfides]
        topology = excerpt(stretch.topology, kept)
        self._coords, self._own = stretch.coords[kept], (np.cumsum(kept) - 1)[stretch.atoms]
        self._rows = np.unique(topology.row[self._own])
        self._angles = np.nan_to_num(topology.measure(self._coords))
        is_unknown = np.zeros(len(self._coords), dtype=bool)
        is_unknown[self._own] = stretch.is_unknown
        turning = np.zeros_like(topology.exists)
        turning[self._rows] = stretch.turning
        density = TorsionDensity(topology, stretch.model)
        self._free_torsions = free_torsions_of(topology, density, turning, is_unknown, disulfides)
        factors = np.where(topology.is_peptide, _PEPTIDE_STIFFENING, 1.0)
        self._stiffness = self._free_torsions.scaled_stiffness(factors)
        self._disulfide_restraint = disulfide_restraint(topology, disulfides)
        self._refiner = Refiner(self._free_torsions, np.zeros_like(turning))
        self._is_unknown, self._rotamers = is_unknown, turning & topology.is_rotamer
        self._body = np.where(is_unknown, 1 + np.arange(len(is_unknown)), 0)

        # The groups for the packer are the side chains that turn, then the rest of each residue.
        self._potential = self._free_torsions.potential
        atom = self._potential.points.atom[: len(self._potential.points.types)]
        self._packed = np.flatnonzero(self._rotamers.any(axis=1))
        is_side = ~topology.atoms["standard_name"].isin(["N", "CA", "C", "O", "OXT", "CB"])
        is_side = is_side.to_numpy() & np.isin(topology.row, self._packed)
        labels = np.where(is_side, 0, len(turning)) + topology.row
        points = np.flatnonzero(is_unknown[atom])
        points = points[np.argsort(labels[atom[points]], kind="stable")]
        starts = np.flatnonzero(np.diff(labels[atom[points]], prepend=-1, append=-1))
        self._groups = SideChains(starts, points)

    def screen(
        self, coords: FloatArray, angles: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """The pair energy of the main chain, and the free energy of the side chains."""
        candidate = Candidate(self._free_torsions, *self._whole(coords, angles))
        packer, costs, _ = self._pack(candidate, _FEW_OFFERS, [0.0], rng)
        energies, n = packer.energies(costs, moving=0.5), len(self._packed)
        least = energies[:n].min(axis=1, keepdims=True)
        free = least[:, 0] - np.log(np.exp(least - energies[:n]).mean(axis=1))
        return np.array([_softened(energies[n:, 0]).sum(), _softened(free).sum()])

    def refine(
        self,
        coords: FloatArray,
        angles: FloatArray,
        rng: np.random.Generator,
        *,
        holds_draws: bool = False,
    ) -> tuple[FloatArray, FloatArray] | str:
        """Pack and relax a closed conformation; return its atoms and angles, or why it failed."""
        whole, all_angles = self._whole(coords, angles)
        candidate = Candidate(self._free_torsions, whole, all_angles)
        candidate.distance_restraint = self._disulfide_restraint
        candidate.stiffness = self._stiffness

        def repack() -> None:
            if len(self._packed):
                present = candidate.angles
                packer, _, offers = self._pack(candidate, _MANY_OFFERS, [1, 0], rng)
                present[self._packed] = offers[packer.choice[: len(self._packed)], self._packed]
                candidate.aim(present, self._rotamers, jump=True)

        stages = _HELD_STAGES if holds_draws else _STAGES
        repack()
        for stage in stages[:-1]:
            candidate.relax(stage)
            repack()
        if failure := self._refiner.finish(candidate, rng, stages[-1:]):
            return failure
        relaxed = np.where(self._is_unknown[:, None], candidate.coords, self._coords)
        return relaxed[self._own], np.where(np.isnan(angles), np.nan, candidate.angles[self._rows])

    def has_clash(self, coords: FloatArray) -> bool:
        """Whether an atom of the stretch clashes with any other."""
        whole = self._coords.copy()
        whole[self._own] = coords
        return bool(
            self._is_unknown[self._free_torsions.topology.spheres.find_clashes(whole)].any()
        )

    def terms(self, coords: FloatArray) -> FloatArray:
        """The `TERMS` of the energy, each up to a constant."""
        whole = self._coords.copy()
        whole[self._own] = coords
        return self._potential.terms(whole, self._body)

    def _whole(self, coords: FloatArray, angles: FloatArray) -> tuple[FloatArray, FloatArray]:
        whole, all_angles = self._coords.copy(), self._angles.copy()
        whole[self._own], all_angles[self._rows] = coords, np.nan_to_num(angles)
        return whole, all_angles

    def _pack(
        self,
        candidate: Candidate,
        n_offers: int,
        temperatures: list[float],
        rng: np.random.Generator,
    ) -> tuple[Packer, FloatArray, FloatArray]:
        """Offer each side chain its present rotamer and other draws, and let it choose."""
        angles, where = candidate.angles, self._rotamers
        offers = self._free_torsions.density.offer_rotamers(angles, where, n_offers, rng)
        offers[0] = angles
        packer = candidate.packer(offers, where, self._groups)
        costs = np.zeros((len(self._groups.starts) - 1, n_offers))
        costs[len(self._packed) :, 1:] = np.inf
        if len(self._packed):
            packer.sweep(costs, temperatures, rng)
        return packer, costs, offers


def _softened(energies: FloatArray) -> FloatArray:
    return np.minimum(energies, 0.0) + _SOFTENING * np.log1p(np.maximum(energies, 0.0) / _SOFTENING)
