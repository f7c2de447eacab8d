"""One conformation model for each polymer of a molecule, used as if they were one."""

import os
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, PathLike
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.pretrained import PRETRAINED, PRETRAINED_NAMES, pretrained
from torsionmix.decoys.rna_suites import redraw_suites
from torsionmix.loading import load
from torsionmix.relaxation.torsion_density import bind_to_residues

ModelSource: TypeAlias = ConformationModel | PathLike
Models: TypeAlias = ModelSource | Iterable[ModelSource] | None


def own_models(model: Models) -> dict[str, ConformationModel]:
    """Sort models by polymer. A path is loaded, and a name such as "coil" is pretrained."""
    if model is None:
        return {}
    if isinstance(model, Mapping):
        model = list(model.values())
    sources = model if isinstance(model, list | tuple) else [model]
    models = [_as_model(source) for source in sources]
    by_polymer = {found.polymer_: found for found in models}
    if len(by_polymer) < len(models):
        raise InputError("model: two models are for the same polymer; give one for each")
    return by_polymer


def _as_model(source: object) -> ConformationModel:
    if isinstance(source, str) and source.lower() in PRETRAINED_NAMES:
        return pretrained(source.lower())
    found = load(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(found, ConformationModel):
        raise InputError(
            f"model: decoys need a ConformationModel, not a {type(found).__name__}; "
            "make one with ConformationModel().fit (torsionmix train), or leave it out"
        )
    if not hasattr(found, "polymer_"):
        raise InputError("model: this ConformationModel is not fitted; call its fit method first")
    return found


class MoleculeModel:
    """The density of a molecule's angles, given its sequence.

    Parameters
    ----------
    residues : DataFrame
        The columns parent, polymer and segment.
    own : dict
        A model for some polymers. Protein and RNA otherwise take the pretrained ones.

    Attributes
    ----------
    covers : ndarray of shape (n_residues,)
        The residues that have a model.
    models : list of ConformationModel
        One for each of their polymers.
    """

    def __init__(self, residues: pd.DataFrame, own: dict[str, ConformationModel]) -> None:
        self.covers: BoolArray = residues["polymer"].isin([*own, *PRETRAINED]).to_numpy()
        self.models: list[ConformationModel] = []
        self._chains = []
        for polymer in residues["polymer"][self.covers].unique():
            self.models.append(own[polymer] if polymer in own else pretrained(polymer))
            self._chains.append((polymer, *bind_to_residues(self.models[-1], residues)))

    def redraw(
        self, angles: FloatArray, where: BoolArray, n: int, rng: np.random.Generator
    ) -> FloatArray:
        """Draw some of the (n_residues, 7) ``angles`` n times, given all the others.

        ``where``, of shape (m, n_residues, 7), marks them in m ways. The result has the shape
        (m, n, n_residues, 7).
        """
        draws = np.tile(angles, (len(where), n, 1, 1))
        for polymer, rows, chain in self._chains:
            marks, known = where[:, rows], angles[rows]
            if marks.any() and polymer == "protein":
                given = np.where(marks, np.nan, known)
                given = given[0] if len(given) == 1 else given.repeat(n, axis=0)
                drawn = chain.draw(len(where) * n, rng, given=given)
                draws[:, :, rows] = drawn.reshape(-1, n, *known.shape)
            elif marks.any():
                draws[:, :, rows] = [redraw_suites(chain, known, mark, n, rng) for mark in marks]
        return draws

    def log_density(self, angles: FloatArray) -> FloatArray:
        """log p(angles | sequence), shape (m,), for angles of shape (m, n_residues, 7)."""
        parts = [chain.log_densities(angles[:, rows]) for _, rows, chain in self._chains]
        return np.hstack(parts).sum(axis=1)
