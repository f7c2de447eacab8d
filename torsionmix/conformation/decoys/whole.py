"""Decoys at a given RMSD: redraw stretches all over the molecule, and let the rest give way."""

from itertools import repeat

import numpy as np
from scipy.spatial import KDTree

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.decoys.campaign import Outcome
from torsionmix.conformation.decoys.draft import Draft, Stage
from torsionmix.conformation.decoys.models import MoleculeModel
from torsionmix.conformation.decoys.native import Native
from torsionmix.conformation.decoys.redrawing import (
    Redrawer,
    RmsdRange,
    local_strain,
    rows_of,
    stretches_of,
)
from torsionmix.structure.relaxation.restraints import Ties
from torsionmix.structure.superposition import radius_of_gyration, superimpose

_FOLD = Stage(repulsion=0.0, closure=100.0, walls=0.0, crowding=0.02, max_steps=40, tolerance=0.3)
_TRIES_PER_STRETCH = 3
_STRAIN = np.radians(15)
_STRETCH_LENGTHS = 2, 7
_LEAST_SHARE, _SHARE_PER_ANGSTROM, _MOST_SHARE = 0.15, 0.06, 0.6
_SWELLING_PER_ANGSTROM, _SWELLING = 0.016, 0.13
_MOST_SWOLLEN = 1.25
_RADIUS_STIFFNESS = 20.0
_CONTACT = 4.5


class WholeSearch:
    """Attempts at decoys in which every modelled residue may move."""

    remedy = "ask for a lower rmsd= (--rmsd), which this molecule can reach"

    def __init__(
        self, native: Native, model: MoleculeModel, limits: RmsdRange, n_decoys: int
    ) -> None:
        scaffold = native.scaffold
        self.fixed = native.is_loose | np.append(~model.covers, False)[scaffold.row]
        self.redrawer = Redrawer(native, model, scaffold.exists & model.covers[:, None], self.fixed)
        self.limits, self.targets = limits, limits.targets(n_decoys)
        self._native = native
        self._backbone = self.redrawer.backbone
        self._radius = float(radius_of_gyration(native.coords[scaffold.trace]))
        if not self._backbone.any():
            raise InputError(
                f"{native.name}: made no decoys, because it has no backbone angle that a model can "
                "draw; give a chain of several L-amino acids or nucleotides"
            )
        self._contacts = _interface_contacts(native, self.fixed)

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        targets = self.targets[numbers]
        rows = np.array([self._choose_rows(target, rng) for target in targets])
        drawn = self.redrawer.draw(rows, _TRIES_PER_STRETCH, rng)
        return list(map(self._make, targets, rows, drawn, repeat(rng)))

    def _make(
        self, target: float, rows: BoolArray, drawn: FloatArray, rng: np.random.Generator
    ) -> Outcome:
        draft, trace = self._restrained_draft(target), self._native.scaffold.trace
        self._fold(draft, rows, drawn)
        # A molecule that is stretched before its atoms repel is not worth finishing.
        if radius_of_gyration(draft.coords[trace]) > _MOST_SWOLLEN * self._radius:
            return "the RMSD was out of a compact molecule's reach"
        if fault := self.redrawer.finisher.finish(draft, rng):
            return fault
        if not self.limits.admits(self.redrawer.rmsd(draft), target):
            return "the RMSD was out of reach"
        if self.fixed.any():
            return draft.coords
        return superimpose(draft.coords, self._native.coords[trace], on=trace)

    def _restrained_draft(self, target: float) -> Draft:
        draft = self.redrawer.start()
        radius = self._radius * (1 + min(_SWELLING_PER_ANGSTROM * target, _SWELLING))
        shape = self.redrawer.shape(target)
        draft.shape = shape._replace(radius=float(radius), radius_stiffness=_RADIUS_STIFFNESS)
        n = len(self._contacts)
        draft.ties = Ties(self._contacts, np.full(n, _CONTACT + target), np.full(n, 1 / target))
        return draft

    def _fold(self, draft: Draft, rows: BoolArray, drawn: FloatArray) -> None:
        """Give each stretch one draw after another until it fits, or else its native angles."""
        stretches, strained = stretches_of(rows), rows
        for angles in drawn:
            self.redrawer.adopt(draft, angles, strained, jump=False)
            draft.relax(_FOLD)
            is_strained = local_strain(draft, stretches, margin=1) > _STRAIN
            strained = rows_of(stretches[is_strained], len(rows))
            if not strained.any():
                return
        draft.aim(self._native.angles, self._backbone & strained[:, None])
        draft.relax(_FOLD)

    def _choose_rows(self, target: float, rng: np.random.Generator) -> BoolArray:
        """Mark short stretches to redraw, the more the higher the RMSD."""
        share = min(_LEAST_SHARE + _SHARE_PER_ANGSTROM * target, _MOST_SHARE)
        candidates = np.flatnonzero(self._backbone.any(axis=1))
        lengths = rng.integers(*_STRETCH_LENGTHS, size=len(candidates))
        piece = np.repeat(np.arange(len(lengths)), lengths)[: len(candidates)]
        n_pieces = piece[-1] + 1
        chosen = rng.permutation(n_pieces)[: int(np.ceil(share * n_pieces))]
        return np.isin(np.arange(len(self._backbone)), candidates[np.isin(piece, chosen)])


def _interface_contacts(native: Native, fixed: BoolArray) -> IntArray:
    """One pair of atoms for each two residues that touch across an interface."""
    pairs = KDTree(native.coords).query_pairs(_CONTACT, output_type="ndarray")
    pairs = pairs[np.not_equal(*native.molecule[pairs.T]) & ~fixed[pairs].all(axis=1)]
    pairs = np.unique(pairs, axis=0)
    residues = native.scaffold.atoms["residue"].to_numpy()[pairs]
    return pairs[np.unique(residues, axis=0, return_index=True)[1]]
