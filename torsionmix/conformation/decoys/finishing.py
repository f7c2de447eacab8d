"""Take the clashes out of a draft, and decide whether what is left is a decoy."""

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.decoys.draft import Draft, Stage
from torsionmix.conformation.decoys.mechanism import Mechanism

# Soft repulsion lets entangled parts slip through each other before it hardens.
_STAGES = (
    Stage(repulsion=2.0, closure=50.0, crowding=0.05, max_steps=40, tolerance=0.3),
    Stage(repulsion=10.0, closure=200.0, crowding=0.1, max_steps=60, tolerance=0.3),
    Stage(repulsion=40.0, closure=1000.0, crowding=0.3, max_steps=100, tolerance=0.2),
)
# For as long as clashes remain, at most this often.
_LAST_RESORT = Stage(repulsion=150.0, closure=3000.0, crowding=1.0, max_steps=100, tolerance=0.2)
_LAST_RESORTS = 2

_CLASHES_PER_ATOM = 0.4e-3
_WIDEST_OPENING = 0.03
_STRAIN = np.radians(12)


class Finisher:
    """The last steps that all kinds of decoy share.

    Parameters
    ----------
    mechanism : Mechanism
    rotamers : ndarray of shape (n_residues, 7)
        The χ angles that may be swapped for other draws.
    native : ndarray of shape (n_atoms, 3), optional
        A decoy is not rejected for a clash that it has inherited from this conformation.
    """

    def __init__(
        self, mechanism: Mechanism, rotamers: BoolArray, native: FloatArray | None = None
    ) -> None:
        self.mechanism, self.rotamers = mechanism, rotamers
        self._side_chains = mechanism.side_chains(rotamers)
        self._inherited = set() if native is None else set(map(tuple, self._clashes(native)))
        self._allowed = int(_CLASHES_PER_ATOM * mechanism.is_moving.sum())

    def finish(self, draft: Draft, candidates: FloatArray) -> str | None:
        """Repack from the (m, n_residues, 7) ``candidates`` and relax. Return any fault left."""
        for stage in _STAGES:
            self._improve(draft, candidates, stage)
        for _ in range(_LAST_RESORTS):
            if not len(self._clashes(draft.coords)) and draft.opening < _WIDEST_OPENING:
                break
            self._improve(draft, candidates, _LAST_RESORT)
        return self._fault(draft)

    def _improve(self, draft: Draft, candidates: FloatArray, stage: Stage) -> None:
        if self.rotamers.any():
            draft.repack(candidates, self.rotamers, *self._side_chains)
        draft.relax(stage)

    def _clashes(self, coords: FloatArray) -> IntArray:
        """The clashes that some joint could remove."""
        pairs = self.mechanism.scaffold.spheres.find_clashes(coords)
        return pairs[np.not_equal(*self.mechanism.tree.body[pairs.T])]

    def _fault(self, draft: Draft) -> str | None:
        backbone = self.mechanism.turning & ~self.mechanism.scaffold.is_rotamer
        if draft.opening > _WIDEST_OPENING:
            return "a loop or a cross-link did not close"
        if backbone.any() and np.sqrt(np.mean(draft.strain[backbone] ** 2)) > _STRAIN:
            return "the backbone was bent too far from the drawn angles"
        if len(set(map(tuple, self._clashes(draft.coords))) - self._inherited) > self._allowed:
            return "clashes remained"
        return None
