"""Predict side chains on a backbone that stays in place.

Belief propagation over the drawn rotamers gives each one's probability. The prediction is the set
of rotamers that fit together and lie where most of that probability does, which is right more often
than the set of least energy. Each then moves to the mean of the probability around it, and all are
relaxed until nothing clashes. Further sets are drawn by Gibbs sampling.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.polymers import CHIS
from torsionmix.conformation.side_chain import SideChain
from torsionmix.modeling.loops.soundness import close_contacts
from torsionmix.modeling.side_chains.marginals import marginals
from torsionmix.modeling.side_chains.network import learned_energies
from torsionmix.modeling.side_chains.rotamer_draws import (
    RotamerDraws,
    chi_offsets,
    draw_rotamers,
    residue_atoms,
    side_chain_distributions,
)
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.disulfides import disulfide_restraint
from torsionmix.relaxation.energy.potential import FITTED_WEIGHTS, Potential
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.refinement import Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.preparation.topology import MoleculeTopology, is_within

# The settings of the search were chosen by trial on training files.
# A rotamer is dropped if the fixed atoms alone put it this many nats above the best one.
_HOPELESS = 9.0
# A draw is annealed through these temperatures.
_ANNEALING = np.append(np.linspace(3.0, 1.2, 5), np.ones(5))
# A rotamer lends support to those like it if it has this share of the likeliest one's probability.
_LIKELY = 0.01
# Every rotamer has this much support, so that its logarithm is finite.
_LEAST_SUPPORT = 1e-6
# Two rotamers are alike by a Gaussian of this width in each χ.
_LIKENESS = np.radians(30)
# The mean around a rotamer is weighted by a Gaussian of this width, which leaves out other wells.
_WELL = np.radians(35)
# The weight of a rotamer's log share of the probability, against its energy, in the final choice.
_CONSENSUS = 24.0
# The temperatures of that choice.
_SETTLING = (1.0, 0.5, 0.0, 0.0)
# The cost of a squared overlap, per Å², in each further search while clashes remain.
_OVERLAP_COSTS = (10.0, 40.0)
# Only side chains with an atom this near to a clash, in Å, take part in those.
_AROUND_CLASH = 4.5
# A side chain that was in the structure keeps its place unless another gains this many nats.
_RELUCTANCE = 4.0
# Two sulfurs this near, in Å, make a disulfide.
_BRIDGED = 2.9
# The mean is nearer the truth than the energy's minimum is, so stiff springs hold on to it.
_RELAXATION = tuple(
    Stage(repulsion, closure, 0.3, crowding, 15, 1.0, weights=FITTED_WEIGHTS, springs=3.0)
    for repulsion, closure, crowding in ((20.0, 5e2, 4.0), (100.0, 3e3, 10.0))
)


class Packing(NamedTuple):
    """A structure with its side chains in place."""

    coords: FloatArray  #: (n_atoms, 3)
    log_density: float  #: of the predicted χ angles, given the backbone
    energy: float  #: the fitted energy of the predicted side chains, in nats
    disulfides: IntArray  #: (n, 2) the bonds that were made


class _Relaxed(NamedTuple):
    coords: FloatArray  #: (n_atoms, 3)
    disulfides: IntArray  #: (n, 2)
    clashes: IntArray  #: (n, 2) the pairs that are still too near, of which an atom has moved


class SideChainPredictor:
    """Predicts some of a molecule's side chains.

    Parameters
    ----------
    topology : MoleculeTopology
    model : ConformationModel
    is_unknown : ndarray of shape (n_atoms,)
        Side-chain atoms of whole standard amino acids. Their coordinates are not read, but for CB.
    may_move : ndarray of shape (n_atoms,)
        More such atoms, which keep their coordinates unless they are in the way.
    """

    def __init__(
        self,
        topology: MoleculeTopology,
        model: ConformationModel,
        is_unknown: BoolArray,
        may_move: BoolArray,
    ) -> None:
        self._topology, self._model = topology, model
        self._is_free, self._may_move = is_unknown | may_move, may_move
        self._potential = Potential(topology)
        self._density = TorsionDensity(topology, model)

    def predict(
        self, coords: FloatArray, rng: np.random.Generator, *, disulfides: IntArray | None = None
    ) -> Packing:
        """Give the likeliest side chains; or, with their ``disulfides``, draw another set."""
        topology, is_free = self._topology, self._is_free
        if disulfides is not None:
            is_free = is_free & ~np.isin(topology.row, topology.row[disulfides])
        angles = topology.measure(coords)
        distributions = side_chain_distributions(topology, self._model, angles)
        draws = draw_rotamers(topology, self._potential.points, coords, distributions, is_free, rng)
        points = self._potential.points.place_typed(coords)
        is_placed = np.isin(draws.rows, topology.row[self._may_move])
        _offer_present(draws, is_placed, angles, points)
        packer = self._potential.packer(points, draws.side_chains, draws.positions)
        # Without the draws' own costs, that is the energy with the atoms that stay in place.
        from_fixed = packer.energies(np.where(np.isinf(draws.costs), np.inf, 0.0), moving=0.0)
        costs = draws.costs + from_fixed
        costs[costs > costs.min(axis=1, keepdims=True) + _HOPELESS] = np.inf
        from_fixed[np.isinf(costs)] = 0.0
        costs += learned_energies(topology, coords, replace(draws, costs=costs))
        if disulfides is None:
            probabilities = marginals(draws, costs, self._potential.table, rng)
        else:
            probabilities = _draw(packer, costs, rng)
        support = _support(draws, costs, probabilities)
        packer.choice[:] = support.argmax(axis=1)
        costs -= _CONSENSUS * np.log(support)

        packer.sweep(costs, _SETTLING, rng, fixed=0.0)
        groups = np.arange(len(costs))
        chis = _well_means(draws, probabilities, draws.chis[groups, packer.choice])

        def relax() -> _Relaxed:
            moved = np.flatnonzero(~is_placed | (packer.choice > 0))
            chosen = angles[draws.rows[moved]]
            chosen[:, CHIS] = chis[moved]
            return self._relax(coords, is_free, draws.rows[moved], chosen, rng, disulfides)

        best = found = relax()
        for overlap in _OVERLAP_COSTS:
            if not len(best.clashes):
                break
            is_near = is_within(found.coords, found.coords[found.clashes], _AROUND_CLASH)
            is_open = np.isin(draws.rows, topology.row[is_near & is_free])
            is_offered = is_open[:, None] | (np.arange(costs.shape[1]) == packer.choice[:, None])
            # Overlaps with the fixed atoms can be counted only together with their tabled energy.
            own = np.where(is_offered, costs - from_fixed, np.inf)
            packer.sweep(own, _SETTLING, rng, overlap=overlap)
            chis[is_open] = draws.chis[groups, packer.choice][is_open]
            found = relax()
            best = min(best, found, key=lambda relaxed: len(relaxed.clashes))
        packed, bonds, _ = best
        log_density = _log_density(distributions, draws.rows, topology.measure(packed))
        energy = float(self._potential.of_groups(packed, draws.side_chains).sum())
        return Packing(packed, log_density, energy, bonds)

    def _relax(
        self,
        coords: FloatArray,
        is_free: BoolArray,
        rows: IntArray,
        angles: FloatArray,
        rng: np.random.Generator,
        disulfides: IntArray | None,
    ) -> _Relaxed:
        """Build these residues' free atoms, and relax them."""
        topology, coords = self._topology, coords.copy()
        moves = is_free & np.isin(topology.row, rows)
        if len(rows):
            atoms = residue_atoms(topology, rows)
            is_new = moves[atoms] & (atoms >= 0)
            known = np.where((is_new | (atoms < 0))[:, None], np.nan, coords[atoms])
            builder = ChainBuilder(topology.residues["parent"].iloc[rows].tolist())
            coords[atoms[is_new]] = builder.complete(known, angles[None])[0, is_new]
        if disulfides is None:
            disulfides = _find_disulfides(topology, coords, moves)

        turning = moves[topology.torsion_atoms[..., 3]] & topology.is_rotamer & topology.can_turn
        fixed = ~np.isin(topology.row, np.flatnonzero(turning.any(axis=1)))
        fixed[topology.trace] = True
        no_bonds = np.empty((0, 2), int)
        free_torsions = FreeTorsions(
            topology, self._density, turning, fixed, no_bonds, new_bonds=disulfides
        )
        candidate = Candidate(free_torsions, coords, np.nan_to_num(topology.measure(coords)))
        if len(disulfides):
            candidate.distance_restraint = disulfide_restraint(topology, disulfides)
        if turning.any():
            Refiner(free_torsions, np.zeros_like(turning)).finish(candidate, rng, _RELAXATION)
            coords[moves] = candidate.coords[moves]
        bonded = free_torsions.topology
        # Water gives way and a metal may be bound, so those may come closer than other atoms.
        contacts = close_contacts(bonded, coords)
        contacts = contacts[(bonded.row[contacts] >= 0).all(axis=1)]
        clashes = np.vstack([bonded.spheres.find_clashes(coords), contacts])
        return _Relaxed(coords, disulfides, clashes[free_torsions.is_moving[clashes].any(axis=1)])


def _offer_present(
    draws: RotamerDraws, is_placed: BoolArray, angles: FloatArray, points: FloatArray
) -> None:
    """Make the present conformation the first rotamer of the marked side chains."""
    starts, atoms = draws.side_chains
    slots = is_placed.repeat(np.diff(starts))
    draws.positions[slots, 0] = points[atoms[slots]]
    draws.chis[is_placed, 0] = np.nan_to_num(angles[draws.rows[is_placed], CHIS])
    draws.costs[is_placed, 0] = -_RELUCTANCE


def _draw(packer: Packer, costs: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw a rotamer for each side chain, and mark it with a probability of one."""
    packer.choice[:] = costs.argmin(axis=1)
    packer.sweep(costs, _ANNEALING, rng, fixed=0.0)
    return np.eye(costs.shape[1])[packer.choice]


def _support(draws: RotamerDraws, costs: FloatArray, probabilities: FloatArray) -> FloatArray:
    """For each rotamer of finite cost, the number of its χ angles that are expected to be right."""
    support = np.full(costs.shape, _LEAST_SUPPORT)
    for group, own in enumerate(probabilities):
        offered = np.flatnonzero(np.isfinite(costs[group]))
        likely = np.flatnonzero(own > _LIKELY * own.max())
        n_chis = np.isfinite(draws.periods[group]).sum()
        chis, periods = draws.chis[group].T[:n_chis], draws.periods[group, :n_chis, None, None]
        offsets = chi_offsets(chis[:, offered, None], chis[:, None, likely], periods)
        # An angle counts only as far as those nearer the backbone agree too.
        likeness = np.exp(-0.5 * (offsets / _LIKENESS) ** 2).cumprod(axis=0).sum(axis=0)
        support[group, offered] += likeness @ own[likely]
    return support


def _well_means(draws: RotamerDraws, probabilities: FloatArray, chis: FloatArray) -> FloatArray:
    """Move the (n, 4) angles to the mean of the probability around them, by mean shift."""
    for _ in range(2):
        offsets = chi_offsets(draws.chis, chis[:, None], draws.periods[:, None])
        weights = probabilities * np.exp(-0.5 * ((offsets / _WELL) ** 2).sum(axis=2))
        # A rotamer with next to no probability around it stays where it is.
        weights /= weights.sum(axis=1, keepdims=True) + _LIKELY
        chis = chis + np.einsum("nm,nmk->nk", weights, offsets)
    return chis


def _log_density(distributions: dict[int, SideChain], rows: IntArray, angles: FloatArray) -> float:
    total = 0.0
    for name in sorted({distributions[row].emission.part.name for row in rows.tolist()}):
        own = [row for row in rows.tolist() if distributions[row].emission.part.name == name]
        emission = distributions[own[0]].emission
        chis = angles[own, CHIS][:, : len(emission.part.angles)]
        scaled, log_scales = emission.component_likelihoods(chis)
        weights = np.array([distributions[row].weights for row in own])
        total += float((np.log((scaled * weights).sum(axis=1)) + log_scales).sum())
    return total


def _find_disulfides(topology: MoleculeTopology, coords: FloatArray, moves: BoolArray) -> IntArray:
    """Pair the free thiols that are near, nearest first, where at least one has moved."""
    is_thiol = np.bincount(topology.bonds.ravel(), minlength=len(coords)) == 1
    sulfurs = np.flatnonzero(is_thiol & (topology.atoms["standard_name"] == "SG").to_numpy())
    pairs = sulfurs[KDTree(coords[sulfurs]).query_pairs(_BRIDGED, output_type="ndarray")]
    pairs = pairs[moves[pairs].any(axis=1)]
    made: list[IntArray] = []
    for pair in pairs[np.argsort(np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1))]:
        if not np.isin(pair, made).any():
            made.append(pair)
    return np.array(made, dtype=np.int64).reshape(-1, 2)
