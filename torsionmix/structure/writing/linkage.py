"""The bonds that a file must state, as no reader can tell them from the names of residues."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.connectivity import (
    CHAIN_BONDS,
    METAL_REACH,
    bond_lengths,
    measured_bonds,
    without_false_links,
)
from torsionmix.structure.residue_names import NOT_HEAVY
from torsionmix.structure.writing.residue_list import ListedResidue

# A measured bond must hold in this many models, spread over the ensemble, so that a clash in one of
# them is not taken for it. By judgement.
_MODELS_CHECKED = 16
# A bond holds if its length changes by less than this, in Å. By judgement.
_MOST_STRETCH = 0.5
# In Å: a little over the bond from sulfur to hydrogen.
_HYDROGEN_REACH = 1.45
_METAL_LIGANDS = ("N", "O", "S", "SE")
_NOBLE_GASES = ("HE", "NE", "AR", "KR", "XE")


class Link(NamedTuple):
    """A bond between two residues. ``kind`` is mmCIF's "disulf", "covale" or "metalc"."""

    kind: str
    first: int
    second: int


def measure_bonds(identities: pd.DataFrame, coords: FloatArray) -> IntArray:
    """The covalent bonds that the residue table does not list, from (m, n_atoms, 3) coordinates."""
    # Atoms that share one position, as placeholders at the origin do, have no real place.
    is_placed = ~pd.DataFrame(coords[0]).duplicated(keep=False).to_numpy()
    is_placed &= np.isfinite(coords[0]).all(axis=1)
    heavy = np.flatnonzero(is_placed & ~identities["element"].isin(NOT_HEAVY).to_numpy())
    if not len(heavy):
        return np.empty((0, 2), dtype=np.int64)
    contacts = heavy[measured_bonds(identities.iloc[heavy], coords[0, heavy])]
    bonds = without_false_links(identities, coords[0], contacts)
    if len(light := np.flatnonzero(is_placed & identities["element"].isin(["H", "D"]).to_numpy())):
        distance, nearest = KDTree(coords[0, heavy]).query(coords[0, light])
        pairs = np.column_stack([heavy[nearest], light])
        is_own = np.equal(*identities["residue"].to_numpy()[pairs.T])
        bonds = np.vstack([bonds, pairs[is_own & (distance < _HYDROGEN_REACH)]])
    return _without_clashes(identities, _lasting(np.sort(bonds), coords))


def find_links(
    identities: pd.DataFrame, residues: list[ListedResidue], bonds: IntArray, coords: FloatArray
) -> list[Link]:
    """Disulfides, then other covalent links, then the bonds to metals.

    As in wwPDB files, the main chain's own bonds count only next to a nonstandard residue.
    """
    names, elements = identities["standard_name"].tolist(), identities["element"].tolist()
    index = identities["residue"].to_numpy()
    bonds = np.unique(np.sort(bonds[np.not_equal(*index[bonds.T])]), axis=0)
    disulfides, others = [], []
    for (first, second), (i, j) in zip(bonds.tolist(), index[bonds].tolist(), strict=True):
        is_implied = residues[j].follows and residues[i].is_standard and residues[j].is_standard
        if is_implied and j == i + 1 and (names[first], names[second]) in CHAIN_BONDS:
            continue
        is_cystine = residues[i].parent == residues[j].parent == "CYS"
        if is_cystine and names[first] == names[second] == "SG" and elements[first] == "S":
            disulfides.append(Link("disulf", first, second))
        else:
            others.append(Link("covale", first, second))
    metals = [Link("metalc", *pair) for pair in _metal_bonds(identities, coords).tolist()]
    return disulfides + others + metals


def _lasting(bonds: IntArray, coords: FloatArray) -> IntArray:
    models = np.unique(np.linspace(0, len(coords) - 1, _MODELS_CHECKED).astype(int))
    lengths = bond_lengths(coords[models], bonds)
    return bonds[(abs(lengths - lengths[0]) < _MOST_STRETCH).all(axis=0)]


def _without_clashes(identities: pd.DataFrame, bonds: IntArray) -> IntArray:
    """Drop the links between standard residues that take an atom which the main chain has taken."""
    names = identities["standard_name"].to_numpy()[bonds].tolist()
    steps = np.diff(identities["residue"].to_numpy()[bonds])[:, 0]
    is_backbone = np.array([tuple(pair) in CHAIN_BONDS for pair in names], bool) & (steps == 1)
    is_standard = (identities["standard"] != "").to_numpy()[bonds].all(axis=1)
    is_taken = np.isin(bonds, bonds[is_backbone]).any(axis=1)
    return bonds[is_backbone | (steps == 0) | ~(is_standard & is_taken)]


def _metal_bonds(identities: pd.DataFrame, coords: FloatArray) -> IntArray:
    elements = identities["element"]
    symbols = [symbol for symbol in elements.unique() if symbol not in NOT_HEAVY + _NOBLE_GASES]
    is_placed = np.isfinite(coords[0]).all(axis=1)
    metals = np.flatnonzero(elements.isin(np.compress(is_metal(symbols), symbols)) & is_placed)
    if not len(metals):
        return np.empty((0, 2), dtype=np.int64)
    ligands = np.flatnonzero(elements.isin(_METAL_LIGANDS) & is_placed)
    near = KDTree(coords[0, ligands]).query_ball_point(coords[0, metals], METAL_REACH)
    pairs = [(ligands[i], metal) for metal, found in zip(metals, near, strict=True) for i in found]
    bonds = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return _lasting(bonds[np.not_equal(*identities["residue"].to_numpy()[bonds.T])], coords)
