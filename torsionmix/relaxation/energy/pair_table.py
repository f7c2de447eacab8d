"""The tabled energy of pairs of points, fitted so that side chains take their rotamers in crystals.

``scripts/fit_pair_table.py`` fits it by maximum pseudo-likelihood, in nats, beside the rotamers'
negative log density. It depends on distances alone, but has directions through the sites.
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.energy.atom_types import TYPES
from torsionmix.relaxation.kernels.interactions import CONTROL_DISTANCES
from torsionmix.relaxation.kernels.rotamer_sweep import TABLE_DISTANCES

TABLE_FILE = "pair_table.json"

# The table is fitted to proteins, so the points of nucleotides count as those most like them.
_LIKE_PROTEIN = {
    "phosphorus": "sulfur",
    "phosphate O": "carboxyl O",
    "ether O": "hydroxyl O",
    "ribose OH": "hydroxyl O",
    "sugar C": "other C",
    "base C": "aromatic C",
    "base NH": "planar NH",
    "base N": "imidazole N",
    "base NH2": "amide N",
    "base O": "amide O",
    "base H": "polar H",
}
#: The types that the file holds, and the position among them of each of `TYPES`.
FITTED_TYPES = tuple(name for name in TYPES if name not in _LIKE_PROTEIN)
FITTED_AS = np.array([FITTED_TYPES.index(_LIKE_PROTEIN.get(name, name)) for name in TYPES])
# Pairs within the backbone have no bearing on rotamers, and so are not fitted. Between two
# backbones, one atom counts as the side-chain atom that is most like it.
_LIKE_SIDE_CHAIN = {
    "peptide N": "planar NH",
    "tertiary N": "planar NH",
    "peptide H": "polar H",
    "peptide O": "amide O",
    "alpha C": "other C",
    "glycine C": "other C",
    "planar C": "side-chain planar C",
}


def tabulate(
    knots: FloatArray, values: FloatArray, distances: FloatArray = TABLE_DISTANCES
) -> NDArray[np.float32]:
    """Interpolate (..., n_knots) energies linearly, by default at the packer's distances."""
    basis = np.array([np.interp(distances, knots, unit) for unit in np.eye(len(knots))])
    return (values @ basis).astype(np.float32)


@cache
def packing_table() -> NDArray[np.float32]:
    """The energies of `TYPES` as the packer looks them up, shape (n_types, n_types, n)."""
    knots, values = _fitted()
    return tabulate(knots, values[np.ix_(FITTED_AS, FITTED_AS)])


@cache
def spline_table() -> tuple[NDArray[np.float32], IntArray]:
    """The same with their corners rounded, for the minimiser; see `interactions.Parameters`."""
    knots, values = _fitted()
    upper = np.triu_indices(len(values))
    controls = tabulate(knots, values[upper], CONTROL_DISTANCES)
    controls[:, -3:] = 0.0
    starts = np.empty(values.shape[:2], dtype=np.uint32)
    starts[upper] = starts[upper[::-1]] = len(CONTROL_DISTANCES) * (1 + np.arange(len(controls)))
    table = np.vstack([np.zeros_like(controls[0]), controls]).ravel()
    return table, starts[np.ix_(FITTED_AS, FITTED_AS)]


@cache
def _fitted() -> tuple[FloatArray, FloatArray]:
    """The knots, and the energies of the `FITTED_TYPES` there."""
    document = json.loads((resources.files(__package__) / TABLE_FILE).read_text())
    names = document["types"]
    if set(names) != set(FITTED_TYPES):
        raise RuntimeError("the atom types have changed; run scripts/fit_pair_table.py")
    knots, upper = np.array(document["knots"]), np.triu_indices(len(names))
    values = np.empty((len(names), len(names), len(knots)))
    values[upper] = values[upper[::-1]] = document["energies"]
    backbone = [names.index(name) for name in _LIKE_SIDE_CHAIN]
    alike = [names.index(name) for name in _LIKE_SIDE_CHAIN.values()]
    mixed = values[np.ix_(alike, backbone)]
    values[np.ix_(backbone, backbone)] = (mixed + mixed.swapaxes(0, 1)) / 2
    stored = [names.index(name) for name in FITTED_TYPES]
    return knots, values[np.ix_(stored, stored)]
