"""A small neural network that corrects each rotamer's energy for the main chain around it.

It adds what the rotamers' density and the table of pairs leave out, such as burial, charges beyond
the table's reach, and the main chain's bond angles. ``scripts/fit_rotamer_network.py`` trains it.
"""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.polymers import CHIS
from torsionmix.modeling.side_chains.features import N_HARMONICS, Features, Singles, describe
from torsionmix.modeling.side_chains.rotamer_draws import RotamerDraws
from torsionmix.structure.preparation.topology import MoleculeTopology

NETWORK_FILE = "network.json"
# Features are cut off at this many standard deviations, so that odd geometry has a bounded effect.
_MOST_DEVIATIONS = 4.0


class Scaling(NamedTuple):
    """The mean and the spread of each feature in training, shape (2, n_features)."""

    residue_scaling: Singles
    rotamer_scaling: Singles

    def apply(self, features: Features) -> Features:
        """Standardise the features. One that is missing takes its mean."""
        scaled = ((own - mean) / spread for own, (mean, spread) in zip(features, self, strict=True))
        return Features._make(
            np.nan_to_num(own, copy=False).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
            for own in scaled
        )


class Network(NamedTuple):
    """The weights of a hidden layer for the residue, and of one for each of its rotamers.

    The residue's layer shifts the rotamer's. It also gives the factors with which the rotamer's
    layer and the harmonics of its χ angles add up to the energy.
    """

    residue_weights: Singles  #: (n_residue_features, a)
    residue_biases: Singles  #: (a,)
    rotamer_weights: Singles  #: (n_rotamer_features, b)
    shift_weights: Singles  #: (a, b)
    factor_weights: Singles  #: (a, b + N_HARMONICS)
    factor_biases: Singles  #: (b + N_HARMONICS,)

    def residue_layer(self, residues: Singles) -> Singles:
        """Shape (n, a), from the scaled features of n residues."""
        return np.maximum(residues @ self.residue_weights + self.residue_biases, 0.0)

    def terms(
        self, context: Singles, rotamers: Singles, owners: IntArray
    ) -> tuple[Singles, Singles]:
        """The m rotamers' terms and their factors, whose products add up to the energies.

        ``context`` is the `residue_layer`, and ``owners`` has each rotamer's row in it.
        """
        hidden = rotamers @ self.rotamer_weights + (context @ self.shift_weights)[owners]
        terms = np.hstack([np.maximum(hidden, 0.0), rotamers[:, :N_HARMONICS]])
        return terms, (context @ self.factor_weights + self.factor_biases)[owners]

    def energies(self, scaled: Features, owners: IntArray) -> Singles:
        """Of each of the m rotamers, in nats."""
        context = self.residue_layer(scaled.residues)
        return np.einsum("mk,mk->m", *self.terms(context, scaled.rotamers, owners))


def learned_energies(
    topology: MoleculeTopology, coords: FloatArray, draws: RotamerDraws
) -> FloatArray:
    """The network's energy for each rotamer of finite cost, in the shape of the costs."""
    scaling, network = _trained()
    is_offered, energies = np.isfinite(draws.costs), np.zeros(draws.costs.shape)
    if not len(energies):
        return energies
    features = scaling.apply(describe(topology, coords, draws))
    energies[is_offered] = network.energies(features, np.nonzero(is_offered)[0])
    # It was trained on whole side chains, and says nothing of those whose χ1 was seen.
    is_whole = np.isin(topology.torsion_atoms[draws.rows, CHIS.start, 3], draws.side_chains.atoms)
    return energies * is_whole[:, None]


@cache
def _trained() -> tuple[Scaling, Network]:
    document = json.loads((resources.files(__package__) / NETWORK_FILE).read_text())
    arrays = {name: np.array(own, dtype=np.float32) for name, own in document["arrays"].items()}
    return Scaling._make(map(arrays.pop, Scaling._fields)), Network(**arrays)
