"""Take the clashes out of a candidate, and decide whether what is left is a decoy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.potential import FITTED_WEIGHTS
from torsionmix.relaxation.free_torsions import FreeTorsions

# All stages and limits were chosen by trial on training files. Soft repulsion lets entangled parts
# slip through each other before it hardens.
GRADUAL = (
    Stage(repulsion=0.3, closure=1e2, density=0.2, crowding=0.03, max_steps=40, tolerance=0.3),
    Stage(repulsion=1.5, closure=1e2, density=0.3, crowding=0.05, max_steps=50, tolerance=0.3),
    Stage(repulsion=8.0, closure=5e2, density=0.5, crowding=0.15, max_steps=50, tolerance=0.3),
    Stage(repulsion=40.0, closure=3e3, density=0.5, crowding=0.4, max_steps=80, tolerance=0.2),
)
#: Enough where nothing presses the molecule together. The draws keep most of their scatter.
BRIEF = (
    GRADUAL[1]._replace(repulsion=2.0, density=0.0, crowding=0.03, max_steps=40, tolerance=0.7),
    GRADUAL[3]._replace(density=0.1, crowding=0.2, tolerance=0.5),
)
#: Gradual relaxation under the whole energy, in which the density takes over from the targets.
PACKING = (
    Stage(1.0, 1e2, 0.8, 0.15, 20, 1.5, weights=FITTED_WEIGHTS.scaled(0.6), springs=0.15),
    Stage(4.0, 1e2, 1.6, 0.3, 35, 1.5, weights=FITTED_WEIGHTS.scaled(1.4), springs=0.1),
    Stage(20.0, 5e2, 2.0, 0.8, 40, 1.0, weights=FITTED_WEIGHTS.scaled(2.0), springs=0.1),
    Stage(100.0, 3e3, 2.0, 2.0, 45, 0.7, weights=FITTED_WEIGHTS.scaled(2.0), springs=0.1),
)
# For as long as clashes remain, the last stage is repeated with these changes.
_HARDER = {"closure": 2e4, "max_steps": 60, "tolerance": 0.2}
_LAST_RESORTS: tuple[dict[str, Any], ...] = (
    _HARDER | {"repulsion": 300.0, "crowding": 4.0},
    _HARDER | {"repulsion": 1000.0, "crowding": 8.0},
)
# How often clashing side chains are given their native angles.
_RETREATS = 8
# How many other rotamers a side chain is offered before each stage.
_OFFERS = 10
# Under the pair table, it draws one of them at this temperature.
_PACKING_TEMPERATURE = 0.5
# From this stiffness of the repulsion on, overlaps cost it this much more, per Å².
_HARD_REPULSION = 200.0
_OVERLAP_COST = 5.0
# Where atoms only repel, it keeps a rotamer whose squared overlaps sum to less than this, in Å².
_FITS = 0.15

# A decoy may have this many new clashes for each moving atom, a little under crystals' mean.
_CLASHES_PER_ATOM = 0.4e-3
# Relaxation goes on while the new clashes with hydrogens exceed this clashscore, that of crystals.
_WANTED_CLASHSCORE = 6.0
# A candidate fails if they exceed twice that by more than this number, which spares a small one.
_SPARE_CLASHES = 3
# A cycle must close to this distance, in Å.
_WIDEST_OPENING = 0.03
# No last resort is tried on a cycle that is open by more than this.
_HOPELESS_OPENING = 0.15
# The most that the backbone may be from its drawn angles, as a root mean square.
_STRAIN = np.radians(25)
# MolProbity calls a peptide twisted beyond this.
_TWIST = np.radians(30)


class _Clashes(NamedTuple):
    """The clashing pairs that some joint could part."""

    heavy: set[tuple[int, ...]]  #: by the limits for heavy atoms alone
    all_atom: set[tuple[int, ...]]  #: by MolProbity's, as pairs of points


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
        self._inherited = _Clashes(set(), set()) if native is None else self._clashes(native)
        self._allowed = int(_CLASHES_PER_ATOM * free_torsions.is_moving.sum())
        n_atoms = free_torsions.potential.points.count_atoms(free_torsions.is_moving)
        self._wanted = _WANTED_CLASHSCORE * n_atoms / 1000

    def finish(
        self,
        candidate: Candidate,
        rng: np.random.Generator,
        stages: Sequence[Stage] = GRADUAL,
        after_stage: Callable[[], object] | None = None,
    ) -> str | None:
        """Repack the side chains and relax. Return why it failed, if it did."""
        for stage in stages:
            self.repack(candidate, stage, rng)
            candidate.relax(stage)
            if after_stage:
                after_stage()
        harder = [stages[-1]._replace(**changes) for changes in _LAST_RESORTS]
        return self.settle(candidate, rng, harder)

    def settle(
        self, candidate: Candidate, rng: np.random.Generator, stages: Sequence[Stage]
    ) -> str | None:
        """Go through the stages for as long as clashes remain. Return as `finish`.

        Only the side chains that clash are repacked, since the others have settled.
        """
        clashes = self._clashes(candidate.coords)
        for stage in stages if candidate.opening < _HOPELESS_OPENING else ():
            is_crowded = len(clashes.all_atom - self._inherited.all_atom) > max(self._wanted, 1)
            if clashes.heavy or is_crowded or candidate.opening > _WIDEST_OPENING:
                self.repack(candidate, stage, rng, self._rows_of(clashes))
                candidate.relax(stage)
                clashes = self._clashes(candidate.coords)
        return self._failure(candidate, clashes)

    def retreat(self, candidate: Candidate, native_angles: FloatArray) -> str | None:
        """Give side chains that clash their native angles, until none does. Return as `finish`."""
        row = self.free_torsions.topology.row
        for _ in range(_RETREATS):
            if not (clashes := self._clashes(candidate.coords).heavy - self._inherited.heavy):
                return None
            is_clashing = np.isin(np.arange(len(self.rotamers)), row[np.array(list(clashes))])
            candidate.aim(native_angles, self.rotamers & is_clashing[:, None], jump=True)
            candidate.relax(GRADUAL[-1])
        return self._failure(candidate, self._clashes(candidate.coords))

    def repack(
        self,
        candidate: Candidate,
        stage: Stage,
        rng: np.random.Generator,
        only: BoolArray | None = None,
    ) -> None:
        """Offer the side chains, or those of the marked residues, other rotamers from the model."""
        rows, groups = self._side_chains
        if not len(rows):
            return
        # Where springs hold the rotamers, the present one is judged without its strain.
        present = candidate.angles
        if not stage.weights:
            present = np.where(self.rotamers, candidate.targets, present)
        offers = self.free_torsions.density.offer_rotamers(present, self.rotamers, 1 + _OFFERS, rng)
        offers[0] = present
        packer = candidate.packer(offers, self.rotamers, groups, tabled=bool(stage.weights))
        costs = np.zeros((len(rows), len(offers)))
        if only is not None:
            costs[~only[rows], 1:] = np.inf
        if not stage.weights:
            # A second sweep lets a side chain use room that a later one has freed.
            packer.sweep(costs, [0.0, 0.0], overlap=1.0, enough=_FITS)
        elif stage.repulsion < _HARD_REPULSION:
            packer.sweep(costs, [_PACKING_TEMPERATURE], rng)
        else:
            packer.sweep(costs, [0.0], overlap=_OVERLAP_COST)
        changed = rows[packer.choice > 0]
        present[changed] = offers[packer.choice[packer.choice > 0], changed]
        is_changed = np.isin(np.arange(len(present)), changed)
        candidate.aim(present, self.rotamers & is_changed[:, None], jump=True)

    def clashing_rows(self, coords: FloatArray) -> BoolArray:
        """Mark the residues that have a clash."""
        return self._rows_of(self._clashes(coords))

    def _rows_of(self, clashes: _Clashes) -> BoolArray:
        points = np.array([*clashes.heavy, *clashes.all_atom], dtype=np.int64)
        atoms = self.free_torsions.potential.points.atom[points]
        return np.isin(np.arange(len(self.rotamers)), self.free_torsions.topology.row[atoms])

    def _clashes(self, coords: FloatArray) -> _Clashes:
        points, body = self.free_torsions.potential.points, self.free_torsions.tree.body
        found = (
            self.free_torsions.topology.spheres.find_clashes(coords),
            points.find_clashes(coords),
        )
        return _Clashes._make(
            set(map(tuple, pairs[np.not_equal(*body[points.atom[pairs.T]])].tolist()))
            for pairs in found
        )

    def _failure(self, candidate: Candidate, clashes: _Clashes) -> str | None:
        topology, turning = self.free_torsions.topology, self.free_torsions.turning
        if candidate.opening > _WIDEST_OPENING:
            return "a loop or a cross-link did not close"
        strain = candidate.strain[turning & ~topology.is_rotamer]
        if candidate.twist > _TWIST:
            return "a peptide bond was twisted"
        if strain @ strain > len(strain) * _STRAIN**2:
            return "the backbone was bent too far from the drawn angles"
        n_heavy, n_all = (len(own - old) for own, old in zip(clashes, self._inherited, strict=True))
        if n_heavy > self._allowed or n_all > 2 * self._wanted + _SPARE_CLASHES:
            return "clashes remained"
        return None
