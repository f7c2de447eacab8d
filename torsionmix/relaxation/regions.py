"""The favoured regions of φ, ψ and χ under a protein model, and restraints that keep to them."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.relaxation.kernels.restraints import RegionRestraint
from torsionmix.relaxation.kernels.torsion_tree import GROUND
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import RESIDUES

_AMINO_ACIDS = sorted(name for name, residue in RESIDUES.items() if residue.polymer == "protein")
# The constants of this file are by judgement. The model is summarised by this many draws of a
# shuffled sequence, with enough glycines and prolines for their own maps.
_SEQUENCE = [*_AMINO_ACIDS, "GLY", "PRO", "PRO"] * 4
_DRAWS = 500
_PHI, _PSI, _OMEGA, _CHI1 = range(4)
#: A column of zeros that partners a lone angle: ω, or a side chain's only χ.
NO_ANGLE = 7

# A map has this many cells along each angle, and its counts are smoothed by a Gaussian this wide.
_CELLS = 72
_CELL = 2 * np.pi / _CELLS
_SMOOTHING = np.radians(6)
#: The share of the model's draws that lie in the favoured regions.
_FAVORED_SHARE = 0.97
# However sharp the model, a region reaches down to this share of the peak density.
_HIGHEST_EDGE = 0.1
#: Region restraints give way a little, so they stand this far inside a region's edge.
INSET = np.radians(7)
# A peptide may twist this far from planar at no cost.
_FAVORED_TWIST = np.radians(12)
#: A residue is offered the rotamers of this many draws, those with the nearest φ and ψ.
_NEIGHBORS = 100
#: For that, φ and ψ are rounded to this many cells each.
_COARSE = 18
#: These stand in for the φ or ψ that the end of a chain lacks.
_AT_AN_END = np.radians([-90, 140])


class FavoredRegions:
    """A summary of many draws from one model.

    Attributes
    ----------
    maps : ndarray of shape (n_maps, n_cells, n_cells)
        Over a pair of angles, the distance in radians to the edge of the favoured region, negative
        inside it. Cell (a, b) is centred on 2π (a, b) / n_cells.
    """

    def __init__(self, model: ConformationModel) -> None:
        rng = np.random.default_rng(0)
        names = rng.permutation(_SEQUENCE)
        drawn = for_sequence(model, names.tolist()).draw(_DRAWS, rng)
        classes = ramachandran_classes(pd.DataFrame({"parent": names, "segment": 0}))
        maps = {
            (name, _PHI): _distance_map(drawn[:, classes == name, :2], _FAVORED_SHARE)
            for name in set(classes)
        }
        maps["peptide", _OMEGA] = _twist_map()
        self._chis = np.empty((len(_AMINO_ACIDS), _COARSE, _COARSE, _NEIGHBORS, 4), np.float32)
        for kind, name in enumerate(_AMINO_ACIDS):
            own = padded(drawn[:, names == name].reshape(-1, NO_ANGLE))
            for pair in _chi_pairs(name):
                maps[name, pair[0]] = _distance_map(own[:, pair], _FAVORED_SHARE)
            self._chis[kind] = _by_backbone(own)
        self._index = {key: i for i, key in enumerate(sorted(maps))}
        self.maps: FloatArray = np.array([maps[key] for key in self._index])

    def pairs(self, residues: pd.DataFrame, rows: BoolArray) -> IntArray:
        """List the pairs of angles that have a map, as (row, two columns, map); shape (n, 4)."""
        names, classes = residues["parent"].tolist(), ramachandran_classes(residues)
        found = []
        for row in np.flatnonzero(rows & np.isin(names, _AMINO_ACIDS)).tolist():
            found.append((row, _PHI, _PSI, self._index[classes[row], _PHI]))
            found.append((row, _OMEGA, NO_ANGLE, self._index["peptide", _OMEGA]))
            found += [(row, a, b, self._index[names[row], a]) for a, b in _chi_pairs(names[row])]
        return np.array(found, dtype=np.int64).reshape(-1, 4)

    def rotamers(
        self, kinds: IntArray, angles: FloatArray, n: int, rng: np.random.Generator
    ) -> FloatArray:
        """Pick n drawn sets of χ, (n, m, 4), for m residues of these `kinds_of` and angles."""
        backbone = angles[:, _PHI : _PSI + 1]
        phi, psi = cells_of(np.where(np.isnan(backbone), _AT_AN_END, backbone), _COARSE)
        picks = rng.integers(_NEIGHBORS, size=(n, len(angles)))
        picks += ((kinds * _COARSE + phi) * _COARSE + psi) * _NEIGHBORS
        return self._chis.reshape(-1, 4).take(picks, axis=0).astype(float)


@dataclass(frozen=True)
class _Sampled:
    """A model, compared by a draw of it: a copy is equal, and one that was fitted anew is not."""

    draw: bytes
    model: ConformationModel = field(compare=False)


@lru_cache(maxsize=4)
def _favored_regions(sampled: _Sampled) -> FavoredRegions:
    return FavoredRegions(sampled.model)


def favored_regions_of(model: ConformationModel) -> FavoredRegions:
    """The model's favoured regions, which are made only once."""
    draw = for_sequence(model, _AMINO_ACIDS).draw(1, np.random.default_rng(0))
    return _favored_regions(_Sampled(draw.tobytes(), model))


def ramachandran_classes(residues: pd.DataFrame) -> np.ndarray:
    """Sort residues as MolProbity does, by the columns parent and segment."""
    names, following = residues["parent"], residues.shift(-1)
    before_proline = (following["parent"] == "PRO") & (following["segment"] == residues["segment"])
    kinds = [names == "GLY", names == "PRO", before_proline, names.isin(["ILE", "VAL"])]
    return np.select(kinds, ["glycine", "proline", "pre-proline", "branched"], "general")


def kinds_of(residues: pd.DataFrame) -> IntArray:
    """Number the amino acids in the column parent; any other residue gets −1."""
    return pd.Index(_AMINO_ACIDS).get_indexer(residues["parent"])


def padded(values: np.ndarray) -> np.ndarray:
    """Add the column `NO_ANGLE` to (n, 7) values."""
    return np.column_stack([values, np.zeros_like(values[:, 0])])


def cells_of(pairs: FloatArray, n_cells: int = _CELLS) -> tuple[IntArray, ...]:
    """The two indices into a map of each of (n, 2) pairs of angles."""
    return tuple(np.rint(pairs / (2 * np.pi) * n_cells).astype(np.int64).T % n_cells)


def _chi_pairs(name: str) -> list[tuple[int, int]]:
    n_chis = (
        0 if name == "PRO" else sum(angle.startswith("chi") for angle in RESIDUES[name].torsions)
    )
    return [(_CHI1, NO_ANGLE)] if n_chis == 1 else list(pairwise(range(_CHI1, _CHI1 + n_chis)))


def _by_backbone(draws: FloatArray) -> FloatArray:
    """For each coarse cell of φ and ψ, the χ angles of the draws that are nearest to it."""
    tree = KDTree((draws[:, [_PHI, _PSI]] / (2 * np.pi) + 1) * _COARSE % _COARSE, boxsize=_COARSE)
    nearest = tree.query(np.indices((_COARSE, _COARSE)).transpose(1, 2, 0), _NEIGHBORS)[1]
    return draws[nearest, _CHI1:NO_ANGLE]


def _twist_map() -> FloatArray:
    """Map how far ω is beyond the favoured twist from cis or trans."""
    twist = np.arcsin(np.abs(np.sin(_CELL * np.arange(_CELLS))))
    return np.tile(twist[:, None] - _FAVORED_TWIST, _CELLS)


def _distance_map(draws: FloatArray, share: float) -> FloatArray:
    """Map the distance to the densest region that holds ``share`` of the (..., 2) draws."""
    cells = cells_of(draws.reshape(-1, 2))
    counts = np.zeros((_CELLS, _CELLS))
    np.add.at(counts, cells, 1)
    density = ndimage.gaussian_filter(counts, _SMOOTHING / _CELL, mode="wrap")
    margin = _CELLS // 2
    level = min(np.quantile(density[cells], 1 - share), _HIGHEST_EDGE * density.max())
    inside = np.pad(density >= level, margin, mode="wrap")
    inside = ndimage.binary_opening(inside)  # A speck is the work of a few draws.
    to_other = ndimage.distance_transform_edt(inside) + ndimage.distance_transform_edt(~inside)
    return (np.where(inside, -_CELL, _CELL) * (to_other - 0.5))[
        margin:-margin, margin:-margin
    ] + INSET


class RegionRestraints:
    """The regions in which a molecule's amino acids should stay, and rotamers to offer them.

    Parameters
    ----------
    topology : MoleculeTopology
    model : ConformationModel or None
        That of the protein, if there is any.
    """

    def __init__(self, topology: MoleculeTopology, model: ConformationModel | None) -> None:
        self._kinds = kinds_of(topology.residues)
        self._maps: FloatArray = np.zeros((1, 1, 1))
        pairs: IntArray = np.empty((0, 4), dtype=np.int64)
        if model is not None:
            self._favored_regions = favored_regions_of(model)
            self._maps = self._favored_regions.maps
            pairs = self._favored_regions.pairs(topology.residues, ~topology.is_mirrored)
        pairs = pairs[~padded(~topology.exists)[pairs[:, :1], pairs[:, 1:3]].any(axis=1)]
        self._rows, self._map = pairs[:, 0], pairs[:, 3].copy()
        is_lone = pairs[:, 1:3] == NO_ANGLE
        self._places = np.where(is_lone, -1, pairs[:, :1] * NO_ANGLE + pairs[:, 1:3])
        self._is_peptide = topology.is_peptide[pairs[:, 0], pairs[:, 1]]

    def region_restraint(
        self, joint: IntArray, angles: FloatArray, targets: FloatArray
    ) -> RegionRestraint:
        """Region restraints for the (n_residues, 7) joints, which add to these ``angles``.

        They keep relaxation from making outliers. A pair of angles whose ``targets`` lie outside
        the favoured regions gets none, so the outliers of the model and of a native stay.
        """
        joints, origins = self._paired(joint), self._paired(angles)
        turns = (joints[:, 0] != GROUND) | (joints[:, 1] != GROUND)
        is_favored = self._maps[self._map, *cells_of(self._paired(targets))] <= INSET
        kept = np.flatnonzero(turns & (is_favored | self._is_peptide))
        return RegionRestraint(
            joints.take(kept, 0), origins.take(kept, 0), self._map[kept], self._maps
        )

    def offer_rotamers(
        self, angles: FloatArray, where: BoolArray, n: int, rng: np.random.Generator
    ) -> FloatArray:
        """Make n copies of the (n_residues, 7) ``angles``, with other values for the marked χ."""
        offers = np.repeat(angles[None], n, axis=0)
        if (rows := where.any(axis=1)).any():
            offers[:, rows, -4:] = self._favored_regions.rotamers(
                self._kinds[rows], angles[rows], n, rng
            )
        return np.where(where, offers, angles)

    def _paired(self, values: np.ndarray) -> np.ndarray:
        """The (n_pairs, 2) of the (n_residues, 7) values; zero partners a lone angle."""
        return np.append(values, values.dtype.type(0)).take(self._places)
