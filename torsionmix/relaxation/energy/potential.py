"""The contact energy of one molecule: its parameters, and its value in any conformation.

``scripts/derive_potential.py`` measures the parameters in crystal structures. The energy needs no
native. Its unit is that of the torsion restraints, the nat, so that it can be added to a
conformation model's negative log density.
"""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple, Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.relaxation.energy.atom_types import (
    IS_BASE,
    IS_STACKING,
    TYPES,
    atom_types,
    chain_positions,
    flanking_atoms,
    is_backbone,
)
from torsionmix.relaxation.kernels.contacts import (
    ATTRACTION,
    BASE_PAIRING,
    BURIAL,
    HYDROGEN_BONDS,
    SOFT_REPULSION,
    STACKING,
    TERMS,
    ContactEnergy,
    ContactList,
    ContactParameters,
    allocate_lists,
    interact,
)
from torsionmix.relaxation.kernels.directed_bonds import DirectedBonds
from torsionmix.relaxation.kernels.jit import kernel
from torsionmix.relaxation.kernels.repulsion import Cells, Neighbors, Sterics
from torsionmix.relaxation.kernels.rotamer_packing import PairEnergy
from torsionmix.structure.clashes import BONDED_SEPARATION
from torsionmix.structure.preparation.topology import MoleculeTopology

PARAMETER_FILE = "parameters.json"

# By trial on training files, for attraction, soft repulsion and burial: a decoy's target is this
# multiple of the native's, and scatters about it by this share; a term's weight changes by this
# many times its relative miss. The last two aim beyond the native, as a strained decoy falls short.
_TARGET_FACTORS = np.array([0.975, 0.95, 1.5])
_TARGET_SPREADS = np.array([0.04, 0.2, 0.15])
_TARGET_GAINS = np.array([25.0, 4.0, 4.0])
# Crystals stay under this much soft repulsion for each unit of attraction. A native with more has
# clashes, which decoys should not imitate.
_MOST_REPULSION = 0.2
# A smaller term, as of a short peptide, is held no more stiffly than one of this size.
_LEAST_TARGET = 20.0
# Packing ignores the directions of polar atoms, so a pair of them gets this share of a bond.
_UNDIRECTED_SHARE = 0.4


class Weights(NamedTuple):
    """A factor for each of the contact terms.

    The measured parameters count each contact as if it were independent of the others, which it is
    not. The defaults were chosen by trial on training files, so that decoys pack as crystals do.
    """

    attraction: float = 0.1
    soft_repulsion: float = 0.35
    burial: float = 5.0
    hydrogen_bonds: float = 1.0
    base_pairing: float = 0.7
    stacking: float = 0.1

    def softened(self, share: float) -> Self:
        """Weaken the pair terms, which keep atoms from slipping past one another."""
        return self._replace(
            attraction=share * self.attraction, soft_repulsion=share**2 * self.soft_repulsion
        )


DEFAULT_WEIGHTS = Weights()


class TermTargets(NamedTuple):
    """Values near which to keep the contact terms up to burial; see `ContactEnergy`."""

    targets: FloatArray
    stiffness: FloatArray


class Potential:
    """The energy between the atoms of one molecule, ligands included.

    Parameters
    ----------
    topology : MoleculeTopology

    Attributes
    ----------
    sterics : Sterics
    parameters : ContactParameters
    """

    def __init__(self, topology: MoleculeTopology) -> None:
        table, types = _tables(), atom_types(topology)
        both_bases, both_rings = np.outer(IS_BASE, IS_BASE), np.outer(IS_STACKING, IS_STACKING)
        bonds = DirectedBonds(
            flanks=flanking_atoms(topology, types),
            is_ring=IS_STACKING,
            mean=table["bond_cosine"],
            width=table["bond_cosine_width"],
            depth=table["bond_depth"],
            length=table["bond_length"],
            reach=table["bond_reach"],
            term=np.select([both_rings, both_bases], [STACKING, BASE_PAIRING], HYDROGEN_BONDS),
        )
        near = topology.spheres.separation.tocoo()
        self.sterics = Sterics.from_spheres(topology.spheres)
        self.parameters = ContactParameters(
            types=types,
            position=chain_positions(topology),
            is_backbone=is_backbone(topology),
            n_bonded=np.bincount(near.row, near.data <= BONDED_SEPARATION, len(types)) * 1.0,
            distance=table["contact_distance"],
            stiffness=table["contact_stiffness"],
            depth=table["contact_depth"],
            burial=table["burial"],
            exposed=float(table["exposed_density"]),
            buried=float(table["buried_density"]),
            bonds=bonds,
        )

    def weighted(
        self, weights: Weights | None, term_targets: TermTargets | None = None
    ) -> ContactEnergy:
        """The terms as the minimiser takes them. Without ``weights`` they are left out."""
        zeros = np.zeros(len(TERMS))
        factors = zeros if weights is None else np.array(weights, dtype=float)
        return ContactEnergy(self.parameters, factors, *(term_targets or (zeros, zeros)))

    @staticmethod
    def term_targets(native_terms: FloatArray, rng: np.random.Generator) -> TermTargets:
        """Draw targets at which a decoy packs about as tightly as a native with these `terms`."""
        held = [ATTRACTION, SOFT_REPULSION, BURIAL]
        attraction, repulsion, burial = native_terms[held]
        sizes = np.array([attraction, min(repulsion, -_MOST_REPULSION * attraction), burial])
        targets, stiffness = np.zeros((2, len(TERMS)))
        scatter = np.exp(_TARGET_SPREADS * rng.normal(size=len(held)))
        targets[held] = _TARGET_FACTORS * sizes * scatter
        gains = _TARGET_GAINS * np.array(DEFAULT_WEIGHTS)[held]
        stiffness[held] = gains / np.maximum(np.abs(sizes), _LEAST_TARGET)
        return TermTargets(targets, stiffness)

    def pair_energy(self, weights: Weights, repulsion: float) -> PairEnergy:
        """The terms for packing side chains, where a squared overlap costs ½ ``repulsion``.

        Burial is taken as linear in the density, and hydrogen bonds as undirected.
        """
        types, _, _, _, distance, stiffness, depth, burial, exposed, buried, bonds = self.parameters
        by_burial = weights.burial * np.add.outer(burial, burial) / (buried - exposed)
        return PairEnergy(
            types=types,
            distance=distance,
            stiffness=weights.soft_repulsion * stiffness / repulsion,
            depth=2 * (weights.attraction * depth - by_burial) / repulsion,
            bond=2 * _UNDIRECTED_SHARE * weights.hydrogen_bonds * bonds.depth / repulsion,
        )

    def terms(self, coords: FloatArray, body: IntArray | None = None) -> FloatArray:
        """Each of `TERMS` before weighting, shape (n_terms,), in one (n_atoms, 3) conformation.

        Pairs of atoms within one rigid ``body`` have no pair terms, as in the minimiser.
        """
        return self._evaluate(coords, body, DEFAULT_WEIGHTS, repulsion=0.0)[1]

    def energy(
        self,
        coords: FloatArray,
        moving: BoolArray | None = None,
        weights: Weights = DEFAULT_WEIGHTS,
        repulsion: float = 10.0,
    ) -> float:
        """The energy of one (n_atoms, 3) conformation, in nats; lower is better.

        Parameters
        ----------
        coords : ndarray of shape (n_atoms, 3)
        moving : ndarray of shape (n_atoms,), optional
            Leave out the pair terms among the other atoms, which add only a constant.
        weights : Weights
        repulsion : float
            The stiffness, per Å², of an overlap of van der Waals spheres.
        """
        body = None if moving is None else np.where(moving, 1 + np.arange(len(moving)), 0)
        return self._evaluate(coords, body, weights, repulsion)[0]

    def _evaluate(
        self, coords: FloatArray, body: IntArray | None, weights: Weights, repulsion: float
    ) -> tuple[float, FloatArray]:
        n_atoms = len(self.parameters.types)
        lists = allocate_lists(n_atoms, has_contacts=True)
        total = _interact(
            np.array(coords, dtype=float, order="C"),
            np.arange(n_atoms) if body is None else body,
            self.sterics,
            float(repulsion),
            self.weighted(weights),
            *lists,
            np.zeros((n_atoms, 3)),
        )
        return total, lists[2].terms[0]


@kernel
def _interact(
    coords: FloatArray,
    body: IntArray,
    sterics: Sterics,
    repulsion: float,
    energy: ContactEnergy,
    cells: Cells,
    neighbors: Neighbors,
    listed: ContactList,
    atom_gradient: FloatArray,
) -> float:
    return interact(
        coords, body, sterics, repulsion, energy, cells, neighbors, listed, atom_gradient
    )


@cache
def _tables() -> dict[str, FloatArray]:
    document = json.loads((resources.files(__package__) / PARAMETER_FILE).read_text())
    if tuple(document["types"]) != TYPES:
        raise RuntimeError("the atom types have changed; run scripts/derive_potential.py")
    return {name: np.array(values, dtype=float) for name, values in document["tables"].items()}
