"""Take the clashes out of a candidate, and decide whether what is left is a decoy."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.potential import DEFAULT_WEIGHTS
from torsionmix.relaxation.free_torsions import FreeTorsions

_Pairs: TypeAlias = set[tuple[int, ...]]

# All stages and limits were chosen by trial on training files. Soft repulsion lets entangled parts
# slip through each other before it hardens.
GRADUAL = (
    Stage(
        repulsion=0.5,
        closure=1e2,
        region_restraint=30.0,
        crowding=0.03,
        max_steps=40,
        tolerance=0.3,
    ),
    Stage(
        repulsion=2.0, closure=1e2, region_restraint=1e2, crowding=0.05, max_steps=60, tolerance=0.2
    ),
    Stage(
        repulsion=10.0, closure=5e2, region_restraint=6e2, crowding=0.1, max_steps=60, tolerance=0.2
    ),
    Stage(
        repulsion=40.0,
        closure=3e3,
        region_restraint=2e3,
        crowding=0.3,
        max_steps=100,
        tolerance=0.1,
    ),
)
#: Enough where nothing presses the molecule together.
BRIEF = (
    GRADUAL[1]._replace(repulsion=3.0, crowding=0.03, max_steps=40, tolerance=0.5),
    GRADUAL[3]._replace(region_restraint=1e3, crowding=0.2, tolerance=0.5),
)
#: Gradual relaxation with the contact terms.
PACKING = (
    GRADUAL[0]._replace(
        repulsion=1.0, crowding=0.1, tolerance=0.5, contacts=DEFAULT_WEIGHTS.softened(0.3)
    ),
    GRADUAL[1]._replace(
        repulsion=3.0,
        crowding=0.2,
        max_steps=40,
        tolerance=0.5,
        contacts=DEFAULT_WEIGHTS.softened(0.6),
    ),
    GRADUAL[2]._replace(
        crowding=0.3, max_steps=50, tolerance=0.3, contacts=DEFAULT_WEIGHTS, holds_term_targets=True
    ),
    GRADUAL[3]._replace(
        crowding=0.5, max_steps=60, tolerance=0.2, contacts=DEFAULT_WEIGHTS, holds_term_targets=True
    ),
)
# For as long as clashes remain, the last stage is repeated with these changes.
_HARDER = {"closure": 2e4, "region_restraint": 4e3, "max_steps": 150, "tolerance": 0.05}
_LAST_RESORTS: tuple[dict[str, Any], ...] = (
    _HARDER | {"repulsion": 150.0, "crowding": 1.0},
    _HARDER | {"repulsion": 1000.0, "crowding": 3.0},
)
# With the contact terms, later steps would only polish the packing.
_LAST_RESORT_CONTACT_STEPS = 60
# How often clashing side chains are given their native angles.
_RETREATS = 8
# How many other rotamers a side chain is offered before each stage.
_PROPOSALS = 8
# Rotamers are compared before they have relaxed, so their overlaps count for no more than this.
_PACKING_REPULSION = 6.0
# For the same reason, their soft repulsion has only this weight.
_PACKING_SOFT_REPULSION = 0.1

# A decoy may have this many new clashes for each moving atom, a little under crystals' mean.
_CLASHES_PER_ATOM = 0.4e-3
# A cycle must close to this distance, in Å.
_WIDEST_OPENING = 0.03
# No last resort is tried on a cycle that is open by more than this.
_HOPELESS_OPENING = 0.15
# The most that the backbone may be from its drawn angles, as a root mean square.
_STRAIN = np.radians(18)
# MolProbity calls a peptide twisted beyond this.
_TWIST = np.radians(30)


class Refiner:
    """The last steps that all kinds of decoy share.

    Parameters
    ----------
    free_torsions : FreeTorsions
    rotamers : ndarray of shape (n_residues, 7)
        The χ angles that may be swapped for other draws.
    native : ndarray of shape (n_atoms, 3), optional
        A decoy is not rejected for a clash that it has inherited from this conformation.
    """

    def __init__(
        self, free_torsions: FreeTorsions, rotamers: BoolArray, native: FloatArray | None = None
    ) -> None:
        self.free_torsions, self.rotamers = free_torsions, rotamers
        self._side_chains = free_torsions.side_chains(rotamers)
        self._inherited = set() if native is None else self._clashes(native)
        self._allowed = int(_CLASHES_PER_ATOM * free_torsions.is_moving.sum())

    def finish(
        self,
        candidate: Candidate,
        rng: np.random.Generator,
        stages: Sequence[Stage] = GRADUAL,
        after_stage: Callable[[], object] | None = None,
    ) -> str | None:
        """Repack the side chains and relax. Return why it failed, if it did."""
        for stage in stages:
            self._improve(candidate, stage, rng)
            if after_stage:
                after_stage()
        clashes = self._clashes(candidate.coords)
        for changes in _LAST_RESORTS if candidate.opening < _HOPELESS_OPENING else ():
            if clashes or candidate.opening > _WIDEST_OPENING:
                stage = stages[-1]._replace(**changes)
                if stage.contacts:
                    stage = stage._replace(max_steps=_LAST_RESORT_CONTACT_STEPS)
                self._improve(candidate, stage, rng)
                clashes = self._clashes(candidate.coords)
        return self._failure(candidate, clashes)

    def retreat(self, candidate: Candidate, native_angles: FloatArray) -> str | None:
        """Give side chains that clash their native angles, until none does. Return as `finish`."""
        row = self.free_torsions.topology.row
        for _ in range(_RETREATS):
            if not (clashes := self._clashes(candidate.coords) - self._inherited):
                return None
            is_clashing = np.isin(np.arange(len(self.rotamers)), row[np.array(list(clashes))])
            candidate.aim(native_angles, self.rotamers & is_clashing[:, None], jump=True)
            candidate.relax(GRADUAL[-1])
        return self._failure(candidate, self._clashes(candidate.coords))

    def _offer(self, candidate: Candidate, n: int, rng: np.random.Generator) -> FloatArray:
        return self.free_torsions.regions.offer_rotamers(candidate.angles, self.rotamers, n, rng)

    def _improve(self, candidate: Candidate, stage: Stage, rng: np.random.Generator) -> None:
        if self.rotamers.any():
            pair_energy = None
            if stage.contacts:
                pair_energy = self.free_torsions.potential.pair_energy(
                    stage.contacts._replace(soft_repulsion=_PACKING_SOFT_REPULSION),
                    min(stage.repulsion, _PACKING_REPULSION),
                )
            offers = self._offer(candidate, _PROPOSALS, rng)
            candidate.repack(offers, self.rotamers, *self._side_chains, pair_energy)
        candidate.relax(stage)

    def _clashes(self, coords: FloatArray) -> _Pairs:
        """The clashes that some joint could remove."""
        pairs = self.free_torsions.topology.spheres.find_clashes(coords)
        return set(map(tuple, pairs[np.not_equal(*self.free_torsions.tree.body[pairs.T])]))

    def _failure(self, candidate: Candidate, clashes: _Pairs) -> str | None:
        topology, turning = self.free_torsions.topology, self.free_torsions.turning
        if candidate.opening > _WIDEST_OPENING:
            return "a loop or a cross-link did not close"
        strain = candidate.strain[turning & ~topology.is_rotamer]
        if strain @ strain > len(strain) * _STRAIN**2 or candidate.twist > _TWIST:
            return "the backbone was bent too far from the drawn angles"
        if len(clashes - self._inherited) > self._allowed:
            return "clashes remained"
        return None
