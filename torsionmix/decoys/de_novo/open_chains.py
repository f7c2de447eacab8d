"""Attempts at open conformations of a sequence, which the searches that fold one build on."""

from itertools import repeat

import numpy as np
import pandas as pd

from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.decoys.attempts import Outcome
from torsionmix.decoys.rna_suites import SuiteResampler
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.refinement import BRIEF, Refiner
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.chain_ends import ChainEnds
from torsionmix.structure.preparation.topology import MoleculeTopology, torsion_atoms_by_name
from torsionmix.structure.sequences import Sequence

# Pinned angles may end this far from their draws, as a root mean square; by trial.
_PIN_STRAIN = np.radians(3.5)


class OpenSearch:
    """Attempts at decoys of one sequence, in which atoms only repel.

    Attributes
    ----------
    topology, with_ends : MoleculeTopology
        The chain as it is relaxed, and as it is returned.
    """

    def __init__(
        self, chain: Sequence, model: ConformationModel, pins: str | None, ends: str
    ) -> None:
        is_protein, names = chain.polymer == "protein", chain.residues
        self._builder = ChainBuilder(names)
        self._model = for_sequence(model, names) if is_protein else SuiteResampler(model, names)
        self._pins = pins
        self.topology = topology = topology_of(self._builder, chain.polymer)
        self._ends = ChainEnds(self._builder, ends)
        self.with_ends = topology_of(self._builder, chain.polymer, ends)
        is_pinned = np.array([letter != "-" for letter in pins or "-" * len(chain)])
        self._pinned = topology.can_turn & ~topology.is_rotamer & is_pinned[:, None]
        self._free_torsions = free_torsions = FreeTorsions(
            topology,
            TorsionDensity(topology, model),
            turning=topology.can_turn,
            fixed=np.zeros(len(topology.atoms), dtype=bool),
            gap_bonds=np.empty((0, 2), int),
            pinned=self._pinned,
        )
        self._refiner = Refiner(free_torsions, free_torsions.turning & topology.is_rotamer)

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        angles = self._draw(len(numbers), rng)
        return list(map(self._attempt, self._builder.build(angles), angles, repeat(rng)))

    def _draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        return self._model.draw(n, rng, secondary_structure=self._pins)

    def _attempt(self, coords: FloatArray, angles: FloatArray, rng: np.random.Generator) -> Outcome:
        candidate = Candidate(self._free_torsions, coords, angles)
        if failure := self._relax(candidate, rng):
            return failure
        strain = candidate.strain[self._pinned]
        if strain @ strain > len(strain) * _PIN_STRAIN**2:
            return "the pinned secondary structure was bent"
        centred = candidate.coords - candidate.coords[self.topology.trace].mean(axis=0)
        ended = self._ends.add_without_clash(centred, angles)
        return "there was no room for the ends of the chain" if ended is None else ended

    def _relax(self, candidate: Candidate, rng: np.random.Generator) -> str | None:
        """Turn a draw into a decoy, or return why that failed."""
        return self._refiner.finish(candidate, rng, BRIEF)


def topology_of(builder: ChainBuilder, polymer: str, ends: str = "open") -> MoleculeTopology:
    chain = ChainEnds(builder, ends)
    standard = chain.atoms["resname"].where(chain.residue_index >= 0, "")
    atoms = chain.atoms.assign(
        standard_name=chain.names, standard=standard, row=chain.residue_index
    )
    residues = pd.DataFrame({"parent": builder.residues, "polymer": polymer, "segment": 0})
    return MoleculeTopology(atoms, residues, torsion_atoms_by_name(atoms, residues), chain.bonds)
