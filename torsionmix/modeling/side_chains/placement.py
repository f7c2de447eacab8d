"""Place the side chains and bases that were built onto residues that were there."""

import numpy as np

from torsionmix._threads import map_on_threads, one_blas_thread
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.closure import free_torsions_of
from torsionmix.modeling.side_chains.prediction import Packing, SideChainPredictor
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.refinement import PACKING, Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.building.missing_atoms import is_incomplete
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.connectivity import METAL_REACH
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology, excerpt, is_within
from torsionmix.structure.residues import NUCLEOTIDE_BACKBONE

# The second letter of a side-chain atom's name tells how many bonds it is from CA.
_DEPTHS = {letter: depth for depth, letter in enumerate("BGDEZH", start=1)}
# A side chain with an atom this near to a mutated residue's CA or CB may move; in Å, by judgement.
_NEIGHBOURHOOD = 7.0
# No side chain feels an atom further than this from its CA.
_REACH = 13.0


def _side_chain_depths(topology: MoleculeTopology) -> IntArray:
    """For the atoms of whole standard amino acids, the bonds from CA; 0 for all others."""
    atoms = topology.atoms
    is_amino = topology.per_atom(topology.residues["polymer"] == "protein")
    is_amino &= (atoms["standard"] != "").to_numpy() & ~is_incomplete(atoms)
    return np.where(is_amino, [_DEPTHS.get(name[1:2], 0) for name in atoms["standard_name"]], 0)


class SideChainPlan:
    """Which side-chain atoms of the residues that are there are unknown, and which may move.

    Attributes
    ----------
    is_unknown, may_move : ndarray of shape (n_atoms,)
    is_in_the_way : ndarray of shape (n_atoms,)
        The unknown atoms that a loop need not avoid, since they can turn away.
    """

    def __init__(self, native: Native, mutated_rows: BoolArray) -> None:
        self._native = native
        topology, depth = native.topology, _side_chain_depths(native.topology)
        depth[np.isnan(native.coords[:, 0])] = 0
        is_built = topology.atoms["built"].to_numpy()
        # An atom that was seen holds in place all those that are no further from CA.
        seen_to = np.zeros(len(topology.residues) + 1, dtype=int)
        np.maximum.at(seen_to, topology.row, np.where(is_built, 0, depth))
        self.is_unknown = depth > seen_to[topology.row]
        is_proline = (topology.atoms["standard"] == "PRO").to_numpy()
        self.is_in_the_way = self.is_unknown & (depth > 1) & ~is_proline

        is_mutated = topology.per_atom(mutated_rows)
        centres = is_mutated & topology.atoms["standard_name"].isin(["CA", "CB"]).to_numpy()
        is_near = (depth > 1) & is_within(native.coords, native.coords[centres], _NEIGHBOURHOOD)
        rows = np.setdiff1d(topology.row[is_near], topology.row[self.is_unknown | is_proline])
        self.may_move = (depth > 1) & np.isin(topology.row, np.setdiff1d(rows, bound_rows(native)))

    def pack(
        self, models: FloatArray, is_done: BoolArray, rng: np.random.Generator, n_jobs: int | None
    ) -> list[Packing]:
        """Place the side chains in (m, n_atoms, 3) models, in place, except those that are done.

        The first model gets the likeliest, and the others get draws. The results' disulfides are
        in the native's atoms.
        """
        topology = self._native.topology
        is_unknown, may_move = self.is_unknown & ~is_done, self.may_move & ~is_done
        is_drawn = (is_unknown | may_move)[topology.torsion_atoms[..., 3]] & topology.exists
        rows = np.flatnonzero((is_drawn & topology.is_rotamer).any(axis=1))
        if not len(rows):
            return []
        is_near = (
            is_within(models[0], models[0, topology.atom_of_rows("CA")[rows]], _REACH) | is_done
        )
        residue = topology.atoms["residue"].to_numpy()
        kept = np.isin(residue, residue[is_near]) & ~np.isnan(models[0, :, 0])
        predictor = SideChainPredictor(
            excerpt(topology, kept), pretrained("protein"), is_unknown[kept], may_move[kept]
        )
        with one_blas_thread():
            first = predictor.predict(models[0, kept], rng)
        # Every model has the first one's disulfides.
        atoms = np.flatnonzero(kept)
        is_bridged = np.isin(residue[kept], residue[atoms[first.disulfides]])
        models[:, atoms[is_bridged]] = first.coords[is_bridged]

        def draw(task: tuple[FloatArray, np.random.Generator]) -> Packing:
            return predictor.predict(task[0][kept], task[1], disulfides=first.disulfides)

        tasks = zip(models[1:], rng.spawn(len(models) - 1), strict=True)
        packings = [first, *map_on_threads(draw, tasks, n_jobs)]
        for model, packing in zip(models, packings, strict=True):
            model[kept] = packing.coords
        return [packing._replace(disulfides=atoms[packing.disulfides]) for packing in packings]


def bound_rows(native: Native) -> IntArray:
    """The amino acids whose side chains are cross-linked or bind a metal."""
    topology = native.topology
    metals = native.coords[is_metal(topology.atoms["element"])]
    is_bound = is_within(native.coords, metals, METAL_REACH)
    is_bound[topology.bonds[np.not_equal(*topology.row[topology.bonds.T])]] = True
    depths = topology.atoms["standard_name"].str[1:2]
    return topology.row[is_bound & depths.isin(list(_DEPTHS)).to_numpy() & (topology.row >= 0)]


def turn_bases(
    topology: MoleculeTopology, models: FloatArray, is_new: BoolArray, rng: np.random.Generator
) -> None:
    """Turn each base that is wholly new about its χ, in place, as far as it must to make room."""
    turning = (topology.angle_names == "chi") & topology.can_turn
    turning &= is_new[topology.torsion_atoms[..., 2:]].all(axis=-1)
    if not turning.any():
        return
    is_base = ~topology.atoms["standard_name"].isin(NUCLEOTIDE_BACKBONE).to_numpy()
    moves = is_base & topology.per_atom(turning.any(axis=1))
    free_torsions = free_torsions_of(topology, TorsionDensity(topology, None), turning, moves)
    refiner = Refiner(free_torsions, np.zeros_like(turning))
    for model in models:
        candidate = Candidate(free_torsions, model, np.nan_to_num(topology.measure(model)))
        refiner.finish(candidate, rng, PACKING)
        model[moves] = candidate.coords[moves]
