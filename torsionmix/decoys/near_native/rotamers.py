"""Decoys that keep the native's backbone and redraw its side chains."""

import logging

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.decoys.attempts import Outcome
from torsionmix.decoys.near_native.resampling import TorsionResampler
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.modeling.side_chains.placement import bound_rows
from torsionmix.structure.preparation.native import Native

_log = logging.getLogger(__name__)


class RotamerSearch:
    """Attempts at decoys in which only the side chains of the marked residues move."""

    remedy = "check the native for clashes, or redraw fewer with residues= (--residues)"
    targets = None

    def __init__(self, native: Native, model: MoleculeModel, rows: BoolArray) -> None:
        topology = native.topology
        is_bound = np.isin(np.arange(len(rows)), bound_rows(native))
        is_bound &= topology.is_rotamer.any(axis=1)
        if (held := topology.per_atom(is_bound & rows)).any():
            _log.info(
                "%s: held fixed the side chains that are cross-linked or bind a metal (%s)",
                native.name,
                native.describe(held),
            )
        turning = topology.is_rotamer & (rows & ~is_bound)[:, None] | native.unseen_rotamers
        fixed = native.is_loose | np.isin(np.arange(len(native.coords)), topology.trace)
        self.resampler, self._rows = TorsionResampler(native, model, turning, fixed), rows
        if not self.resampler.drawable[rows].any():
            raise InputError(
                f"{native.name}: made no decoys, because there is no amino-acid side chain that "
                "can turn; choose other residues, or leave out side_chains= (--side-chains)"
            )

    def attempt(self, numbers: IntArray, rng: np.random.Generator) -> list[Outcome]:
        drawn = self.resampler.draw(self._rows[None], len(numbers), rng)[0]
        return [self._pack(angles, rng) for angles in drawn]

    def _pack(self, angles: FloatArray, rng: np.random.Generator) -> Outcome:
        candidate = self.resampler.start()
        self.resampler.adopt(candidate, angles, self._rows, jump=True)
        self.resampler.refiner.finish(candidate, rng)
        return (
            self.resampler.refiner.retreat(candidate, self.resampler.native.angles)
            or candidate.coords
        )
