"""A conformation model bound to one sequence: it draws and scores plain arrays of angles."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.markov import batches, normalized
from torsionmix.conformation.polymers import CHIS, PHI_PSI
from torsionmix.conformation.secondary_structure import (
    REGIONS,
    Region,
    SecondaryStructure,
    draw_inside,
    parse_secondary_structure,
    region_masses,
)
from torsionmix.conformation.side_chain import SideChain
from torsionmix.conformation.steps import Residues, Steps
from torsionmix.structure.building.ring_pucker import fit_to_rings

#: Residues that are drawn at once, which bounds the memory.
BLOCK_ROWS = 2**16
# Nodes to integrate out the rest of a partly given residue. Full accuracy can take seconds a
# chain, and moves under 0.5% of the states' probability.
_POINTS = 1024
_ALL = slice(None)


class Marginal(NamedTuple):
    """The mixtures of n groups of p angles, over the k components of one emission."""

    emission: Emission
    cells: IntArray  #: (n, p) positions in a flattened (L, n_angles) array; −1 beyond an end
    weights: FloatArray  #: (n, k)


class SequenceModel:
    """The distribution of the angles of one sequence of ``L`` residues.

    Arrays of angles are in radians, with the model's ``angle_names_`` along the last axis.
    """

    def __init__(self, hmm: HiddenChain, residues: Sequence[str], breaks: Iterable[int]) -> None:
        self.residues = tuple(residues)
        self._hmm, self._polymer = hmm, hmm.polymer
        self._types = hmm.polymer.types(self.residues)
        self._starts = np.unique(np.array([0, *breaks], dtype=np.intp))
        if self._starts[0] < 0 or self._starts[-1] >= len(self.residues):
            raise ValueError(
                f"there must be a residue, and breaks must lie among the {len(self.residues)} given"
            )

    def draw(
        self,
        n: int,
        rng: np.random.Generator,
        *,
        given: ArrayLike | None = None,
        secondary_structure: SecondaryStructure | None = None,
        rows: slice = _ALL,
    ) -> FloatArray:
        """Draw conformations, with every angle that each residue's type has.

        Parameters
        ----------
        n : int
        rng : Generator
        given : array of shape (L, n_angles) or (n, L, n_angles), optional
            Angles to keep and to condition on; NaN marks those to draw.
        secondary_structure : str or mapping, optional
            It holds for the residues that have none of their backbone angles given.
        rows : slice, optional
            Draw and return only these residues, given all the others. That is faster.

        Returns
        -------
        array of shape (n, n_rows, n_angles)
            Drawn angles of proline and sugar rings are such that the ring closes.
        """
        shape = (len(self.residues), len(self._polymer.angles))
        known = np.full(shape, np.nan) if given is None else np.asarray(given, dtype=float)
        if known.shape not in (shape, (n, *shape)):
            raise ValueError(f"given must have shape {shape} or {(n, *shape)}, not {known.shape}")
        pins = self._pins(secondary_structure)
        # Draws with the same given angles share all the work but the last step.
        repeats = max(n, 1) if known.ndim == 2 else _count_repeats(known)
        distinct = known[None] if known.ndim == 2 else known[::repeats]
        angles: FloatArray = np.empty((n // repeats, repeats, *shape))
        size = max(BLOCK_ROWS // len(self.residues), 1)
        width = max(size // repeats, 1)
        for first, start in product(range(0, len(angles), width), range(0, repeats, size)):
            block = angles[first : first + width, start : start + size].swapaxes(0, 1)
            drawn = self._complete(distinct[first : first + width], len(block), pins, rows, rng)
            block[:] = drawn.reshape(block.shape)
        angles, known = angles.reshape(n, *shape)[:, rows], known[..., rows, :]
        return np.where(np.isnan(known), fit_to_rings(self.residues[rows], angles), known)

    def log_densities(self, angles: ArrayLike, rows: slice = _ALL) -> FloatArray:
        """Score conformations (m, L, n_angles) as ``score_samples`` would; shape (m, n_rows).

        Giving ``rows`` saves the work on the residues after them.
        """
        values = np.asarray(angles, dtype=float)
        shape = (len(self.residues), len(self._polymer.angles))
        if values.shape[1:] != shape:
            raise ValueError(
                f"angles must have shape (m, {shape[0]}, {shape[1]}), not {values.shape}"
            )
        wanted = np.arange(shape[0])[rows]
        # A nucleotide's ε and ζ are emitted with the next residue, so one more is kept.
        values = values[:, : wanted.max(initial=0) + 2]
        scores = self._hmm.log_densities(
            self._stack(values), self._sequence_likelihoods, len(values)
        )
        return scores.reshape(values.shape[:2])[:, wanted]

    def side_chains(self, angles: ArrayLike) -> list[SideChain | None]:
        """The distribution of each residue's χ angles, given the sequence and the whole backbone.

        Parameters
        ----------
        angles : array of shape (L, n_angles)
            Only φ, ψ and ω are read, and any of them may be NaN.

        Returns
        -------
        list of length L
            None for a residue that has no χ1.
        """
        hmm, known = self._hmm, np.array(angles, dtype=float)
        shape = (len(self.residues), len(self._polymer.angles))
        if known.shape != shape:
            raise ValueError(f"angles must have shape {shape}, not {known.shape}")
        found: list[SideChain | None] = [None] * len(known)
        emissions = [emission for emission in hmm.emissions if "chi1" in emission.part.angles]
        if not emissions:
            return found
        known[:, CHIS] = np.nan
        steps = Steps.of(self._stack(known[None]))
        posterior = np.empty((len(steps), hmm.n_states))
        for runs in batches(steps.starts, len(steps)):
            likelihoods = _likelihoods(hmm, steps, runs.rows)
            ahead = hmm.markov.backward(likelihoods, runs)
            posterior[runs.rows] = normalized(hmm.markov.forward(likelihoods, runs) * ahead)
        for emission in emissions:
            rows = emission.part.rows_in(self._types)
            if rotamers := hmm.rotamers.get(emission.part):
                weights = rotamers.weights(posterior[rows], known[rows, PHI_PSI])
            else:
                weights = posterior[rows] @ hmm.mean_weights(emission)
            for row, own in zip(rows.tolist(), weights, strict=True):
                found[row] = SideChain(emission, own)
        return found

    def marginals(self) -> Iterator[Marginal]:
        """The distribution of each part of each residue, given the sequence and no other angle.

        A side chain's weights take each state's φ and ψ to lie at its mean.
        """
        hmm, shape = self._hmm, (len(self.residues), len(self._polymer.angles))
        steps = Steps.of(self._stack(np.full((1, *shape), np.nan)))
        posterior = np.empty((len(steps), hmm.n_states))
        for runs in batches(steps.starts, len(steps)):
            likelihoods = hmm.labels.likelihoods(steps.labels[runs.rows])
            ahead = self._sequence_likelihoods[runs.rows]
            posterior[runs.rows] = normalized(hmm.markov.forward(likelihoods, runs) * ahead)
        cells = np.full((len(steps), shape[1]), -1)
        np.put_along_axis(cells, steps.positions, np.arange(np.prod(shape)).reshape(shape), axis=0)
        for emission in hmm.emissions:
            if not len(rows := emission.part.rows_in(steps.types)):
                continue
            weights, by_state = posterior[rows], emission.weights
            if by_state is not None:
                if emission.factors:
                    by_state = emission.factors.weights(by_state, hmm.core.components.means)
                weights = weights @ by_state
            yield Marginal(
                emission, cells[rows][:, self._polymer.columns(emission.part.angles)], weights
            )

    def without_ends(self, angles: FloatArray) -> FloatArray:
        """Copy angles (..., L, n_angles), with NaN for those that reach past an end or a break."""
        trimmed = angles.copy()
        trimmed[..., self._starts[:, None], self._polymer.columns_reaching(-1)] = np.nan
        trimmed[..., self._starts[:, None] - 1, self._polymer.columns_reaching(1)] = np.nan
        return trimmed

    @cached_property
    def _sequence_likelihoods(self) -> FloatArray:
        blank = np.full((1, len(self.residues), len(self._polymer.angles)), np.nan)
        return self._hmm.sequence_likelihoods(Steps.of(self._stack(blank)))

    def _stack(self, angles: FloatArray) -> Residues:
        """The rows of m conformations of the sequence, or of its first residues."""
        m, length, n_angles = angles.shape
        starts = (length * np.arange(m)[:, None] + self._starts[self._starts < length]).ravel()
        types = np.tile(self._types[:length], m)
        return Residues(self._polymer, types, angles.reshape(-1, n_angles), starts)

    def _pins(self, spec: SecondaryStructure | None) -> dict[Region, BoolArray]:
        """Mark the residues that are pinned to each region."""
        if spec is None:
            return {}
        name = self._polymer.name
        letters = np.array(list(parse_secondary_structure(spec, len(self.residues), name)))
        return {region: letters == key for key, region in REGIONS[name].items() if key in letters}

    def _complete(
        self,
        given: FloatArray,
        repeats: int,
        pins: dict[Region, BoolArray],
        rows: slice,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Complete ``rows`` in each of ``given`` (m, L, n_angles), ``repeats`` times over."""
        hmm, residues = self._hmm, self._stack(given)
        steps, core = Steps.of(residues), self._polymer.columns(self._polymer.core)
        wanted = np.isnan(residues.angles) & self._polymer.has_angle[residues.types]
        is_asked = np.zeros(given.shape, dtype=bool)
        is_asked[:, rows] = True
        is_open = steps.holding(wanted & is_asked.reshape(wanted.shape))
        is_free = np.isnan(steps.angles[:, core]).all(axis=1)
        pinned = {
            region: is_free & steps.holding(wanted & np.tile(marks, len(given))[:, None])
            for region, marks in pins.items()
        }
        states = _draw_states(hmm, steps, pinned, repeats, rng)

        angles = np.tile(steps.angles, (repeats, 1, 1))
        for region, marked in pinned.items():
            inside = draw_inside(hmm.core, region, states[:, marked].ravel(), rng)
            angles[:, marked, : len(core)] = inside.reshape(repeats, -1, len(core))
        angles[:, is_open] = hmm.draw_angles(
            np.tile(steps.types[is_open], repeats),
            states[:, is_open].ravel(),
            angles[:, is_open].reshape(-1, given.shape[2]),
            rng,
        ).reshape(repeats, -1, given.shape[2])
        return steps.angles_by_row(angles).reshape(-1, *given.shape[1:])


def _count_repeats(given: FloatArray) -> int:
    """The largest r for which (n, L, n_angles) consists of groups of r equal conformations."""
    is_same = (given[1:] == given[:-1]) | (np.isnan(given[1:]) & np.isnan(given[:-1]))
    changes = 1 + np.flatnonzero(~is_same.all(axis=(1, 2)))
    return max(int(np.gcd.reduce([*changes, len(given)])), 1)


def _likelihoods(hmm: HiddenChain, steps: Steps, rows: IntArray) -> FloatArray:
    """Of the labels and angles of some steps, up to a factor a step; shape (n, states)."""
    likelihoods, _ = hmm.step_likelihoods(steps, rows, _POINTS)
    return likelihoods * hmm.labels.likelihoods(steps.labels[rows])


def _draw_states(
    hmm: HiddenChain,
    steps: Steps,
    pinned: dict[Region, BoolArray],
    repeats: int,
    rng: np.random.Generator,
) -> IntArray:
    """Draw the states (repeats, n_steps) given all that is known of the steps."""
    states = np.zeros((repeats, len(steps)), dtype=np.intp)
    for runs in batches(steps.starts, len(steps)):
        rows = runs.rows
        likelihoods = _likelihoods(hmm, steps, rows)
        for region, marked in pinned.items():
            likelihoods[marked[rows]] *= region_masses(hmm.core, region)
        states[:, rows] = hmm.markov.draw(likelihoods, runs, repeats, rng)
    return states
