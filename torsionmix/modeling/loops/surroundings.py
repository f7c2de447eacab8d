"""A stretch among the atoms around it: its side chains, its relaxation and its energies."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops.anchoring import Stretch, untwisted
from torsionmix.modeling.loops.closure import free_torsions_of
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.disulfides import disulfide_restraint
from torsionmix.relaxation.energy.potential import Potential
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.refinement import PACKING, Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.preparation.topology import excerpt

#: A loop is closed if it is open by no more than this, in Å.
WIDEST_OPENING = 0.03

# These settings were chosen by trial on training files.
_FEW_OFFERS = 14  # the rotamers that a side chain is offered while loops are screened
_MANY_OFFERS = 48  # and before one is relaxed
# Before relaxation a residue's energy grows only as the logarithm beyond this many nats, since a
# small move may mend its overlaps.
_SOFTENING = 4.0
# The density of ω has broad tails, so under strain it would give way first without stiff springs.
_PEPTIDE_STIFFENING = 10.0
# They hold it no further than this from planar, or each relaxation would add to its twist.
_MOST_HELD_TWIST = np.radians(8)
# A neighbour keeps its rotamer unless another gains this many nats.
_RELUCTANCE = 1.5
# The stretch is taken away by multiples of this distance, in Å.
_FAR = 1000.0
_STAGES = (
    PACKING[1]._replace(density=1.0, springs=0.3, crowding=1.0, max_steps=18, tolerance=3.0),
    PACKING[3]._replace(
        closure=1e3, density=1.0, springs=0.2, crowding=5.0, max_steps=35, tolerance=1.0
    ),
)
# Under those, loops that start apart often slide into one minimum. These keep them apart.
_HELD_STAGES = tuple(stage._replace(density=0.5, springs=1.0) for stage in _STAGES)
_BRIEF_STAGES = (
    _STAGES[0]._replace(max_steps=12),
    PACKING[2]._replace(
        closure=1e3, density=1.0, springs=0.2, crowding=2.5, max_steps=14, tolerance=3.0
    ),
)
_CLOSING = Stage(repulsion=0.0, closure=3e3, density=0.0, crowding=0.3, max_steps=8, tolerance=0.1)


class Placement(NamedTuple):
    """Where a stretch and its neighbours lie."""

    coords: FloatArray  #: (n_own, 3) of `Stretch.atoms`
    angles: FloatArray  #: (n, 7)
    neighbors: FloatArray  #: (n_neighbors, 3)


class Surroundings:
    """One stretch, and the atoms that ``is_near`` marks.

    Parameters
    ----------
    stretch : Stretch
    is_near : ndarray of shape (n_atoms,)
    neighbors : ndarray of shape (n_neighbors,)
        The predicted atoms of which a `Placement` holds the coordinates.
    is_flexible : ndarray of shape (n_atoms,), optional
        Those of them that move with the stretch; by default all. Their residues must be near.
    """

    def __init__(
        self,
        stretch: Stretch,
        is_near: BoolArray,
        neighbors: IntArray,
        is_flexible: BoolArray | None = None,
    ) -> None:
        self._stretch, kept = stretch, is_near.copy()
        kept[stretch.atoms] = True
        is_bridged = np.isin(stretch.topology.row, stretch.topology.row[stretch.disulfides])
        kept |= is_bridged & ~np.isnan(stretch.coords[:, 0])
        index = np.cumsum(kept) - 1
        self._disulfides = index[stretch.disulfides]
        self._topology = topology = excerpt(stretch.topology, kept)
        self._disulfide_restraint = disulfide_restraint(topology, self._disulfides)
        self._coords = np.where(np.isnan(stretch.coords), stretch.predicted, stretch.coords)[kept]
        self._own, self._is_here = index[stretch.atoms], kept[neighbors]
        self._neighbors = index[neighbors[self._is_here]]
        self._rows = np.unique(topology.row[self._own])
        self._is_built = np.zeros(len(self._coords), dtype=bool)
        self._is_built[self._own] = stretch.is_unknown
        self._is_neighbor = np.isin(np.arange(len(self._coords)), self._neighbors)
        if is_flexible is not None:
            self._is_neighbor &= is_flexible[kept]
        self._moves = self._is_built | self._is_neighbor

    def screen(self, placement: Placement, rng: np.random.Generator) -> FloatArray:
        """The pair energy of the main chain, and the free energy of the side chains."""
        candidate = self._candidate(placement)
        packer, costs, _ = self._pack(candidate, _FEW_OFFERS, [0.0], rng)
        energies, n = packer.energies(costs, moving=0.5), len(self._packed)
        least = energies[:n].min(axis=1, keepdims=True)
        free = least[:, 0] - np.log(np.exp(least - energies[:n]).mean(axis=1))
        return np.array([_softened(energies[n:, 0]).sum(), _softened(free).sum()])

    def refine(
        self, placement: Placement, rng: np.random.Generator, *, holds_draws: bool = False
    ) -> Placement | str:
        """Pack and relax a closed conformation; return the result, or why it failed."""
        first, last = _HELD_STAGES if holds_draws else _STAGES
        candidate = self._relax_softly(placement, first, rng)
        return self._refiner.finish(candidate, rng, [last]) or self._result(candidate, placement)

    def refine_briefly(self, placement: Placement, rng: np.random.Generator) -> Placement | str:
        """The same, with softer atoms, which may still clash."""
        first, last = _BRIEF_STAGES
        candidate = self._relax_softly(placement, first, rng)
        candidate.relax(last)
        # What is left of the opening will stay in a bond, as the loop goes on from these atoms.
        candidate.aim(candidate.angles, self._free_torsions.turning)
        candidate.relax(_CLOSING)
        if candidate.opening > WIDEST_OPENING:
            return "it did not close"
        return self._result(candidate, placement)

    def finish(self, placement: Placement, rng: np.random.Generator) -> Placement | str:
        """Take the clashes out of a conformation that was refined briefly."""
        candidate = self._candidate(placement)
        return self._refiner.finish(candidate, rng, _STAGES[1:]) or self._result(
            candidate, placement
        )

    def has_clash(self, placement: Placement) -> bool:
        """Whether an atom of the stretch, or a neighbour that it moved, clashes with any other."""
        whole = self._whole(placement)
        has_moved = (whole != self._coords).any(axis=1)
        clashes = self._free_torsions.topology.spheres.find_clashes(whole)
        return bool((self._is_built | has_moved)[clashes].any())

    def terms(self, placement: Placement, *, of_neighbors: bool = True) -> FloatArray:
        """The `TERMS` of the energy, each up to a constant.

        Without ``of_neighbors``, only the stretch's own pairs repel and count in the table.
        """
        counts = self._moves if of_neighbors else self._is_built
        body = np.where(counts, 1 + np.arange(len(counts)), 0)
        return self._potential.terms(self._whole(placement), body)

    def prepare(self) -> None:
        """Make at once what `screen` and `refine` need, so that threads can share it."""
        _ = self._groups

    @cached_property
    def _turning(self) -> BoolArray:
        topology = self._topology
        turning = self._is_neighbor[topology.torsion_atoms[..., 3]] & topology.is_rotamer
        turning &= topology.can_turn if turning.any() else False
        turning[self._rows] |= self._stretch.turning
        return turning

    @cached_property
    def _free_torsions(self) -> FreeTorsions:
        density = TorsionDensity(self._topology, self._stretch.model)
        return free_torsions_of(
            self._topology, density, self._turning, self._moves, self._disulfides
        )

    @cached_property
    def _potential(self) -> Potential:
        return self._free_torsions.potential

    @cached_property
    def _stiffness(self) -> FloatArray:
        factors = np.where(self._topology.is_peptide, _PEPTIDE_STIFFENING, 1.0)
        return self._free_torsions.scaled_stiffness(factors)

    @cached_property
    def _refiner(self) -> Refiner:
        # Clashes that the neighbours have with the stretch far away are not held against it.
        far_away = _FAR * (1 + np.arange(len(self._coords)))[:, None]
        without = np.where(self._is_built[:, None], far_away, self._coords)
        inherited = without if self._is_neighbor.any() else None
        return Refiner(self._free_torsions, np.zeros_like(self._turning), inherited)

    @cached_property
    def _rotamers(self) -> BoolArray:
        return self._turning & self._topology.is_rotamer

    @cached_property
    def _packed(self) -> IntArray:
        return np.flatnonzero(self._rotamers.any(axis=1))

    @cached_property
    def _groups(self) -> SideChains:
        """For the packer: the side chains that turn, and then the rest of each residue."""
        topology, points = self._topology, self._potential.points
        atom = points.atom[: len(points.types)]
        is_side = ~topology.atoms["standard_name"].isin(["N", "CA", "C", "O", "OXT", "CB"])
        is_side = is_side.to_numpy() & np.isin(topology.row, self._packed)
        labels = np.where(is_side, 0, len(topology.residues)) + topology.row
        moving = np.flatnonzero(self._moves[atom])
        moving = moving[np.argsort(labels[atom[moving]], kind="stable")]
        starts = np.flatnonzero(np.diff(labels[atom[moving]], prepend=-1, append=-1))
        return SideChains(starts, moving)

    def _relax_softly(
        self, placement: Placement, stage: Stage, rng: np.random.Generator
    ) -> Candidate:
        """Pack the side chains, relax, and pack them again."""
        candidate = self._candidate(placement)
        self._repack(candidate, [0.5, 0.0], rng)
        candidate.relax(stage)
        self._repack(candidate, [0.0], rng)
        return candidate

    def _repack(
        self, candidate: Candidate, temperatures: list[float], rng: np.random.Generator
    ) -> None:
        if len(self._packed):
            present = candidate.angles
            packer, _, offers = self._pack(candidate, _MANY_OFFERS, temperatures, rng)
            present[self._packed] = offers[packer.choice[: len(self._packed)], self._packed]
            candidate.aim(present, self._rotamers, jump=True)

    def _result(self, candidate: Candidate, start: Placement) -> Placement:
        relaxed = np.where(self._moves[:, None], candidate.coords, self._whole(start))
        neighbors = start.neighbors.copy()
        neighbors[self._is_here] = relaxed[self._neighbors]
        angles = np.where(np.isnan(start.angles), np.nan, candidate.angles[self._rows])
        return Placement(relaxed[self._own], angles, neighbors)

    def _whole(self, placement: Placement) -> FloatArray:
        whole = self._coords.copy()
        whole[self._own], whole[self._neighbors] = (
            placement.coords,
            placement.neighbors[self._is_here],
        )
        return whole

    def _candidate(self, placement: Placement) -> Candidate:
        whole = self._whole(placement)
        angles = self._topology.measure(whole) if self._is_neighbor.any() else self._angles.copy()
        own = angles[self._rows]
        angles[self._rows] = np.where(
            self._topology.is_rotamer[self._rows] & ~self._stretch.turning, own, placement.angles
        )
        candidate = Candidate(self._free_torsions, whole, np.nan_to_num(angles))
        candidate.distance_restraint = self._disulfide_restraint
        candidate.stiffness = self._stiffness
        flatter = untwisted(candidate.angles, _MOST_HELD_TWIST)
        candidate.aim(flatter, self._free_torsions.turning & self._topology.is_peptide)
        return candidate

    @cached_property
    def _angles(self) -> FloatArray:
        return self._topology.measure(self._coords)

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
        costs[: len(self._packed), 0] -= _RELUCTANCE * ~np.isin(
            self._packed, self._topology.row[self._is_built]
        )
        if len(self._packed):
            packer.sweep(costs, temperatures, rng)
        return packer, costs, offers


def _softened(energies: FloatArray) -> FloatArray:
    return np.minimum(energies, 0.0) + _SOFTENING * np.log1p(np.maximum(energies, 0.0) / _SOFTENING)
