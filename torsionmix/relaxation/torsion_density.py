"""A conformation model as the torsion term of the energy, and as the source of rotamers.

The term is −log of a product of mixtures: one for each residue's φ and ψ, its ω and its χ angles,
or for each suite of a nucleic acid. Each is the model's exact marginal given the sequence. What is
left out is how neighbours depend on each other's angles, which would cost a pass over the hidden
states at every step.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.conformation.polymers import CHIS, PHI_PSI
from torsionmix.conformation.sequence_model import Marginal, SequenceModel
from torsionmix.relaxation.kernels.mixtures import MOST_ANGLES, Mixtures
from torsionmix.relaxation.kernels.torsion_tree import GROUND
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import RESIDUES

_AMINO_ACIDS = sorted(name for name, residue in RESIDUES.items() if residue.polymer == "protein")
# The constants of this file are by judgement. Rotamers come from draws of a shuffled sequence that
# has each amino acid this many times.
_COPIES = 4
_DRAWS = 400
# A residue is offered the rotamers of this many of the draws, those with the nearest φ and ψ.
_NEIGHBORS = 100
# For that, φ and ψ are rounded to this many cells each.
_CELLS = 18
# These stand in for the φ or ψ that the end of a chain lacks.
_AT_AN_END = np.radians([-90, 140])


def bind_to_residues(
    model: ConformationModel, residues: pd.DataFrame
) -> tuple[IntArray, SequenceModel]:
    """The rows of the model's polymer, and the model of their sequence."""
    rows = np.flatnonzero(residues["polymer"] == model.polymer_)
    is_break = (np.diff(residues["segment"].to_numpy()[rows]) != 0) | (np.diff(rows) > 1)
    names = residues["parent"].iloc[rows].tolist()
    return rows, for_sequence(model, names, breaks=np.flatnonzero(is_break) + 1)


class TorsionDensity:
    """The density of one molecule's angles, and rotamers to offer its side chains.

    Parameters
    ----------
    topology : MoleculeTopology
    models : ConformationModel, iterable of them, or None
        At most one for each polymer. No model speaks for a D-amino acid.

    Attributes
    ----------
    is_modelled : ndarray of shape (n_residues, 7)
        The angles that have a density.
    """

    def __init__(
        self,
        topology: MoleculeTopology,
        models: ConformationModel | Iterable[ConformationModel] | None,
    ) -> None:
        if isinstance(models, ConformationModel):
            models = [models]
        residues = topology.residues
        self._models = {model.polymer_: model for model in models or ()}
        self._kinds = pd.Index(_AMINO_ACIDS).get_indexer(residues["parent"])
        marginals = []
        for polymer in sorted(set(self._models) & set(residues["polymer"])):
            rows, chain = bind_to_residues(self._models[polymer], residues)
            cells = np.arange(topology.exists.size).reshape(topology.exists.shape)[rows]
            marginals += [
                own._replace(cells=np.where(own.cells < 0, -1, cells.flat[own.cells]))
                for own in chain.marginals()
            ]
        self._cells, self._mixtures = _as_mixtures(marginals)
        has_density = topology.exists & ~topology.is_mirrored[:, None]
        is_there = (self._cells >= 0) & has_density.flat[self._cells]
        self._mixtures.multipliers[~is_there] = 0.0
        self.is_modelled: BoolArray = np.zeros_like(has_density)
        self.is_modelled.flat[self._cells[is_there]] = True

    def mixtures(self, joint: IntArray, angles: FloatArray) -> Mixtures:
        """The term for the (n_residues, 7) joints, which add to these ``angles``."""
        is_there = self._mixtures.multipliers > 0
        joints = np.where(is_there, joint.take(self._cells), GROUND)
        turns = np.flatnonzero((joints != GROUND).any(axis=1))
        return self._mixtures._replace(
            joints=joints[turns],
            origins=np.where(is_there, angles.take(self._cells), 0.0)[turns],
            multipliers=self._mixtures.multipliers[turns],
            spans=self._mixtures.spans[turns],
        )

    def offer_rotamers(
        self, angles: FloatArray, where: BoolArray, n: int, rng: np.random.Generator
    ) -> FloatArray:
        """Make n copies of the (n_residues, 7) ``angles``, with drawn values for the marked χ."""
        offers = np.repeat(angles[None], n, axis=0)
        if (rows := where.any(axis=1)).any():
            backbone = angles[rows, PHI_PSI]
            backbone = np.where(np.isnan(backbone), _AT_AN_END, backbone)
            phi, psi = np.rint(backbone / (2 * np.pi) * _CELLS).astype(np.int64).T % _CELLS
            picks = rng.integers(_NEIGHBORS, size=(n, len(phi)))
            offers[:, rows, CHIS] = self._rotamers[self._kinds[rows], phi, psi, picks]
        return np.where(where, offers, angles)

    @cached_property
    def _rotamers(self) -> np.ndarray:
        model = self._models["protein"]
        weights = next(for_sequence(model, _AMINO_ACIDS).marginals()).weights
        return _drawn_rotamers(_Sampled(weights.tobytes(), model))


def _as_mixtures(marginals: list[Marginal]) -> tuple[IntArray, Mixtures]:
    """The (n_groups, 7) cells of all groups of angles, and their mixtures without any joints."""
    n_groups = sum(len(own.cells) for own in marginals)
    n_components = sum(len(own.emission.components) for own in marginals)
    cells, multipliers = np.full((n_groups, MOST_ANGLES), -1), np.zeros((n_groups, MOST_ANGLES))
    spans = np.zeros((n_groups, 4), dtype=np.int64)
    means = np.zeros((n_components, MOST_ANGLES, 2))
    precisions = np.zeros((n_components, MOST_ANGLES, MOST_ANGLES))
    log_weights: list[FloatArray] = [np.empty(0)]
    group = first = offset = 0
    for emission, own_cells, weights in marginals:
        components, (n, p), k = emission.components, own_cells.shape, weights.shape[1]
        groups, kept = slice(group, group + n), slice(first, first + k)
        cells[groups, :p], multipliers[groups, :p] = own_cells, emission.part.multipliers
        spans[groups, :3], spans[groups, 3] = (p, first, k), offset + k * np.arange(n)
        means[kept, :p] = np.stack([np.cos(components.means), np.sin(components.means)], axis=-1)
        precisions[kept, :p, :p] = components.precisions
        floored = np.maximum(weights, np.finfo(float).tiny)
        log_weights.append((np.log(floored) - emission.log_normalizers).ravel())
        group, first, offset = group + n, first + k, offset + n * k
    joints, origins = np.zeros_like(cells), np.zeros_like(multipliers)
    shared = np.concatenate(log_weights), means, precisions
    return cells, Mixtures(joints, origins, multipliers, spans, *shared)


@dataclass(frozen=True)
class _Sampled:
    """A model, compared by some of its weights: a copy is equal, and one fitted anew is not."""

    weights: bytes
    model: ConformationModel = field(compare=False)


@lru_cache(maxsize=4)
def _drawn_rotamers(sampled: _Sampled) -> np.ndarray:
    """By amino acid and by cell of φ and ψ, the χ angles of the draws that are nearest to it."""
    rng = np.random.default_rng(0)
    names = rng.permutation(_AMINO_ACIDS * _COPIES)
    drawn = for_sequence(sampled.model, names.tolist()).draw(_DRAWS, rng)
    centres = np.indices((_CELLS, _CELLS)).transpose(1, 2, 0)
    by_type = []
    for name in _AMINO_ACIDS:
        own = drawn[:, names == name].reshape(-1, drawn.shape[-1])
        tree = KDTree((own[:, PHI_PSI] / (2 * np.pi) + 1) * _CELLS % _CELLS, boxsize=_CELLS)
        by_type.append(own[tree.query(centres, _NEIGHBORS)[1], CHIS].astype(np.float32))
    return np.array(by_type)
