"""Attempts at conformations of an RNA that have given base pairs.

Stems are drawn as A-form and closed from the hairpins outwards. The loops give way, and are then
aimed at the drawn suites that lie nearest to where they ended. The constants were chosen by trial
on a hairpin, two junctions, a pseudoknot and tRNA's cloverleaf.
"""

import json
from functools import cache
from importlib import resources

import numpy as np

from torsionmix._types import BoolArray, FloatArray
from torsionmix.conformation.model import ConformationModel, for_sequence
from torsionmix.decoys.de_novo.compact import folded_radius, folding_failure, radius_limit
from torsionmix.decoys.de_novo.open_chains import OpenSearch
from torsionmix.decoys.fold_contacts import CANONICAL_PAIRS
from torsionmix.decoys.rna_suites import nearest_suites, random_suites, suites_of
from torsionmix.relaxation import energy
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.kernels.restraints import DistanceRestraint
from torsionmix.relaxation.refinement import PACKING
from torsionmix.structure.dot_bracket import BasePairs
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.sequences import Sequence

# Two strands must pass through each other to wind into a stem, but whole stems should not.
_APPROACH = Stage(
    repulsion=0.0, closure=0.0, density=0.0, crowding=0.02, max_steps=30, tolerance=1.0
)
_CLOSE = _APPROACH._replace(repulsion=0.15, max_steps=40)
_SETTLE = _APPROACH._replace(repulsion=3.0, crowding=0.2)
# The stiffness of a stem's distances, per Å², as its strands approach.
_APPROACH_STIFFNESS = 1.0
# And once they have met.
_STIFFNESS = 40.0
# A stem that does not close, or ties a knot, gets its loop drawn anew, up to this many times.
_TRIES = 6
# Meanwhile the radius of gyration is pushed towards this multiple of a folded chain's, which keeps
# the stems apart.
_SPREAD = 1.5
# The stiffness of that push, per Å² and residue.
_SPREAD_STIFFNESS = 0.1
# Stems are taken for entangled if settling leaves this many clashes for each atom.
_MOST_CLASHES = 0.06
# A factor on the stiffness of the torsions in stems.
_STEM_STIFFENING = 3.0
# And on those in loops, in each round of settling.
_LOOP_SOFTENINGS = (0.1, 0.3, 1.0)
# A hairpin starts from the best of this many draws.
_HAIRPIN_DRAWS = 12
# The pool that loops take their suites from holds about this many.
_POOL = 3000
# A decoy must have this share of its pairs.
_LEAST_FORMED = 0.9


class BasePairedSearch(OpenSearch):
    """Attempts at decoys of one RNA with its secondary structure."""

    def __init__(
        self,
        chain: Sequence,
        model: ConformationModel,
        pins: str | None,
        ends: str,
        pairs: BasePairs,
        compact: bool,
    ) -> None:
        super().__init__(chain, model, pins, ends)
        self._folded_radius = folded_radius(len(chain), chain.polymer)
        self._radius = self._folded_radius if compact else np.inf
        self._stems = stems = Stems(self.topology, str(chain), pairs)
        is_helical = stems.is_stacked | np.roll(stems.is_stacked, -1)
        self._chain = for_sequence(model, chain.residues)
        self._stem_pins = "".join(np.where(is_helical, "H", list(pins or "-" * len(chain))))
        self._loops = self._free_torsions.turning & ~suites_of(stems.is_stacked) & ~self._pinned
        n_draws = 1 + _POOL // len(chain)
        self._pool = self._model.draw(n_draws, np.random.default_rng(0), secondary_structure=None)

    def _draw(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Draw the stems as A-form, and take for each hairpin the loop that best closes it.

        Hairpins are drawn given the stems' own suites alone, as many leave a stem in another form.
        """
        stems = self._stems
        angles = self._model.draw(n, rng, secondary_structure=self._stem_pins)
        hairpins = np.flatnonzero(stems.depth == 0)
        in_hairpin = np.isin(stems.enclosing, hairpins) & ~stems.is_stacked
        given = np.where(suites_of(in_hairpin), np.nan, angles).repeat(_HAIRPIN_DRAWS, axis=0)
        drawn = self._chain.draw(len(given), rng, given=given, secondary_structure=self._pins)
        for own, draws in zip(angles, np.split(drawn, n), strict=True):
            misfits = np.array([stems.misfits(coords) for coords in self._builder.build(draws)])
            for stem in hairpins:
                cells = suites_of(stems.enclosing == stem)
                own[cells] = draws[misfits[:, stem].argmin()][cells]
        return angles

    def _relax(self, candidate: Candidate, rng: np.random.Generator) -> str | None:
        trace = self.topology.trace
        candidate.rmsd_rg_restraint = radius_limit(trace, np.inf, _SPREAD_STIFFNESS)._replace(
            least_radius=_SPREAD * self._folded_radius
        )
        self._soften_loops(candidate, _LOOP_SOFTENINGS[0])
        for depth in range(self._stems.depth.max() + 1):
            self._close_stems(candidate, depth, rng)
        if failure := folding_failure(candidate):
            return failure
        for softening in _LOOP_SOFTENINGS:
            self._soften_loops(candidate, softening)
            candidate.aim(nearest_suites(candidate.angles, self._pool), self._loops)
            candidate.relax(_SETTLE)
            candidate.rmsd_rg_restraint = radius_limit(trace, self._radius)
        clashes = self.topology.spheres.find_clashes(candidate.coords)
        if len(clashes) > _MOST_CLASHES * len(candidate.coords):
            return "the stems were entangled"
        if failure := self._refiner.finish(candidate, rng, PACKING[1:]):
            return failure
        if self._stems.share_formed(candidate.coords) < _LEAST_FORMED:
            return "the base pairs did not form"
        return folding_failure(candidate, self._radius)

    def _close_stems(self, candidate: Candidate, depth: int, rng: np.random.Generator) -> None:
        """Close the stems of one depth, with those inside them held."""
        stems, turning = self._stems, self._free_torsions.turning
        stiffness, is_open = np.where(stems.depth <= depth, _STIFFNESS, 0.0), stems.depth == depth
        for number in range(_TRIES):
            if number:
                own = turning & suites_of(np.isin(stems.enclosing, np.flatnonzero(is_open)))
                drawn = random_suites(candidate.angles, self._pool, rng)
                candidate.aim(np.where(self._loops, drawn, candidate.targets), own, jump=True)
            candidate.distance_restraint = stems.restraint(
                np.where(is_open, _APPROACH_STIFFNESS, stiffness)
            )
            candidate.relax(_APPROACH)
            candidate.distance_restraint = stems.restraint(stiffness)
            candidate.relax(_CLOSE)
            is_open = stems.are_bent(candidate.coords) & (stems.depth <= depth)
            if not is_open.any() and folding_failure(candidate):
                is_open = stems.depth == depth
            if not is_open.any():
                return

    def _soften_loops(self, candidate: Candidate, softening: float) -> None:
        factors = np.select([self._loops, self._pinned], [softening, 1.0], _STEM_STIFFENING)
        candidate.stiffness = self._free_torsions.scaled_stiffness(factors)


#: Written by ``scripts/derive_stems.py``.
STEM_FILE = "stems.json"

# A distance in a stem is free to change by this much, in Å.
_SLACK = 0.1
# A stem is bent if one has changed by this much more.
_BENT = 0.4
# A pair has formed if none of its hydrogen bonds is longer than this.
_BOND_LENGTH = 3.4


class Stems:
    """Runs of stacked base pairs; a lone pair is a stem too.

    Parameters
    ----------
    topology : MoleculeTopology
    letters : str
    pairs : tuple of (int, int)

    Attributes
    ----------
    depth : ndarray of shape (n_stems,)
        0 for a hairpin, and for any other stem one more than for those that it encloses.
    is_stacked : ndarray of shape (n_residues,)
        Whether a residue follows the one before it along a stem.
    enclosing : ndarray of shape (n_residues,)
        The innermost stem that holds both a residue and the one before it, or −1.
    """

    def __init__(self, topology: MoleculeTopology, letters: str, pairs: BasePairs) -> None:
        stem_of: dict[tuple[int, int], int] = {}
        depths: list[int] = []
        self.enclosing = np.full(len(letters), -1)
        for i, j in sorted(pairs, key=lambda pair: pair[1] - pair[0]):
            inside = self.enclosing[i + 1 : j + 1]
            stem = stem_of[i, j] = stem_of.get((i + 1, j - 1), len(depths))
            if stem == len(depths):
                depths.append(1 + max((depths[k] for k in set(inside) - {-1}), default=-1))
            inside[inside < 0] = stem
        self.depth = np.array(depths)
        steps = [
            (k, stem_of[i, j]) for i, j in pairs if (i + 1, j - 1) in stem_of for k in (i + 1, j)
        ]
        self.is_stacked = np.isin(np.arange(len(letters)), [k for k, _ in steps])

        keys = zip(topology.row.tolist(), topology.atoms["standard_name"], strict=True)
        atom = {key: index for index, key in enumerate(keys)}
        # The tables name a pair by its purine first.
        paired = [(*((i, j) if letters[i] in "AG" else (j, i)), stem_of[i, j]) for i, j in pairs]
        kinds = {"pairs": paired, "steps": [(k - 1, k, stem) for k, stem in steps]}
        table = np.array(
            [
                (atom[i, first], atom[j, second], stem, distance)
                for kind, contacts in kinds.items()
                for i, j, stem in contacts
                for first, second, distance in _distances()[kind][letters[i] + letters[j]]
            ]
        )
        self._stem, middle = table[:, 2].astype(int), table[:, 3]
        self._limits = DistanceRestraint.between(table[:, :2], middle - _SLACK, middle + _SLACK, 0)
        self._bonds = np.array(
            [
                (atom[i, first], atom[j, second], number)
                for number, (i, j, _) in enumerate(paired)
                for first, second in CANONICAL_PAIRS[letters[i] + letters[j]]
            ]
        )

    def restraint(self, stiffness: FloatArray) -> DistanceRestraint:
        """Hold each stem to the distances in crystals, with its own stiffness."""
        return self._limits._replace(stiffness=stiffness[self._stem])

    def are_bent(self, coords: FloatArray) -> BoolArray:
        """Mark the stems that have not taken their shape in (n_atoms, 3) coordinates."""
        return np.bincount(self._stem, self._limits.violations(coords) > _BENT) > 0

    def misfits(self, coords: FloatArray) -> FloatArray:
        """For each stem, the sum of the squares by which its distances are off."""
        return np.bincount(self._stem, self._limits.violations(coords) ** 2).astype(float)

    def share_formed(self, coords: FloatArray) -> float:
        """The share of the pairs that have all their hydrogen bonds."""
        first, second, pair = self._bonds.T
        is_open = np.linalg.norm(coords[first] - coords[second], axis=1) > _BOND_LENGTH
        return float(np.mean(np.bincount(pair, is_open) == 0))


@cache
def _distances() -> dict[str, dict[str, list[tuple[str, str, float]]]]:
    """By the letters of a pair, or of a step along a stem: two atoms and their median distance."""
    return dict(json.loads((resources.files(energy) / STEM_FILE).read_text()))
