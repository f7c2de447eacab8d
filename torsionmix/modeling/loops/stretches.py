"""The conformations that were built for each stretch, and their combination into models."""

from typing import NamedTuple

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.building.missing_atoms import is_incomplete
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import RESIDUES

# A model tries this many conformations of a stretch for one that avoids the others. By judgement.
_ALTERNATIVES = 12


class BuiltStretch(NamedTuple):
    """The conformations of one stretch, best first."""

    atoms: IntArray  #: (n,) those that were built
    coords: FloatArray  #: (m, n, 3)
    log_density: FloatArray  #: (m,)
    energy: FloatArray  #: (m,)
    #: (m,) the chance that each is near the true loop; NaN for a tail, which has no one place
    confidence: FloatArray
    neighbors: IntArray  #: (k,) the atoms of other residues' side chains that move with them
    neighbor_coords: FloatArray  #: (m, k, 3)

    def best(self) -> "BuiltStretch":
        """The first conformation alone."""
        by_conformation = "coords", "log_density", "energy", "confidence", "neighbor_coords"
        return self._replace(**{name: getattr(self, name)[:1] for name in by_conformation})


def combine(native: Native, stretches: list[BuiltStretch], n_models: int) -> IntArray:
    """Which conformation of each stretch each model has, shape (n_models, n_stretches).

    Model k has the k-th of each, or a later one if that clashes with another stretch.
    """
    choices = np.zeros((n_models, len(stretches)), dtype=np.int64)
    if not stretches:
        return choices
    if len(stretches) == 1:
        return np.arange(n_models)[:, None] % len(stretches[0].coords)
    owner = np.full(len(native.coords), -1)
    for index, stretch in enumerate(stretches):
        owner[stretch.atoms] = index
    spheres, owner = native.topology.subset(owner >= 0).spheres, owner[owner >= 0]
    best = np.empty((len(owner), 3))
    for index, stretch in enumerate(stretches):
        best[owner == index] = stretch.coords[0]
    for model in range(1, n_models):
        coords = best.copy()
        for index, stretch in enumerate(stretches):
            for choice in (*(model + np.arange(_ALTERNATIVES)) % len(stretch.coords), 0):
                coords[owner == index], choices[model, index] = stretch.coords[choice], choice
                pairs = owner[spheres.find_clashes(coords)]
                if not ((pairs == index).sum(axis=1) == 1).any():
                    break
    return choices


def rebuildable_rows(topology: MoleculeTopology) -> set[int]:
    """The residues that could be built anew: whole, standard and not cross-linked."""
    names, bonds = topology.atoms["standard_name"].to_numpy(), topology.bonds
    is_odd = np.zeros(len(names), dtype=bool)
    for atom, (kind, name) in enumerate(zip(topology.atoms["standard"], names, strict=True)):
        is_odd[atom] = not kind or name not in (*RESIDUES[kind].atoms, "OXT")
    apart = np.abs(np.subtract(*topology.row[bonds.T]))
    is_along = np.isin(names[bonds], ["N", "C", "P", "O3'"]).all(axis=1) & (apart == 1)
    is_odd[bonds[(apart > 0) & ~(is_along & (topology.row[bonds] >= 0).all(axis=1))]] = True
    odd_rows = topology.row[is_odd | is_incomplete(topology.atoms)]
    return set(range(len(topology.residues))) - set(odd_rows.tolist())
