"""Replace loops of a decoy in the making by other draws from the model that span the same ends.

Hardly any draw of a loop reaches from one given end to the other. But of the n² pairs of a first
and a second half, some nearly do, and a small turn of every torsion closes them. Unlike the search
in `modeling.loops`, this one keeps the native's bond geometry, and takes milliseconds, since its
ends are different in every decoy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torsionmix._circle import wrap
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.polymers import POLYMERS
from torsionmix.decoys.near_native.resampling import TorsionResampler, stretches_of
from torsionmix.decoys.rna_suites import suites_of
from torsionmix.relaxation.candidate import Candidate
from torsionmix.relaxation.energy.atom_types import IS_ACCEPTOR, IS_HYDROPHOBIC, IS_POLAR_HYDROGEN
from torsionmix.relaxation.energy.points import SITE_DISTANCE
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.kernels.torsion_tree import Linkage
from torsionmix.structure.connectivity import connected_atoms

# Amino acids are judged by these atoms, as their side chains will be packed anew.
_MAIN_CHAIN = ("N", "CA", "C", "O", "CB")
# Points that are left out of a comparison are moved this many Å away.
_AWAY = 1e4
# Before relaxation, a hydrogen bond counts in full up to the first distance from the hydrogen, in
# Å, and not beyond the second.
_BOND_LENGTHS = (2.3, 3.2)
# The least cosine between N–H and the direction to the acceptor.
_BOND_COSINE = 0.5
# An atom counts as a neighbour in full up to the first distance, in Å, and not beyond the second.
_NEIGHBOR_DISTANCES = (5.0, 8.0)
# The axes in a cross product, which `numpy.cross` is slow to take of small arrays.
_NEXT, _LAST = [1, 2, 0], [2, 0, 1]


@dataclass(frozen=True)
class NewLoopSettings:
    """The settings of `LoopRedrawer`, chosen by trial on training files."""

    #: The draws of all loops, which are made once and shared by the decoys.
    n_draws: int = 400
    #: The loops are cut up and tried this often, if too few residues are yet in new basins.
    n_rounds: int = 3
    #: The fewest and the most torsions that are redrawn together.
    n_torsions: tuple[int, int] = (8, 16)
    #: A residue is in a new basin if a torsion of its backbone is this far from the native's.
    new_basin: float = np.radians(70)
    #: In pairing halves, each such residue makes up for this squared mismatch, in Å².
    pairing_bonus: float = 0.25
    #: So many pairs of halves are closed and compared.
    n_joins: int = 32
    #: The steps of Gauss–Newton that close them.
    n_closing_steps: int = 3
    #: A join must then reach its end to this distance, in Å.
    widest_opening: float = 0.1
    #: The cost of those turns is ½ stiffness Σ turn², in nats.
    stiffness: float = 30.0
    #: A hydrogen bond of a join gains this many nats, beside its energy in the pair table.
    bond_gain: float = 4.0
    #: And each neighbour of a hydrophobic CB this many, which keeps the core covered.
    burial_gain: float = 0.5
    #: In choosing among joins, each residue in a new basin is worth this many nats.
    choosing_bonus: float = 2.0
    #: The standard deviation of a random cost, which makes decoys choose differently.
    noise: float = 1.5
    #: No loop is taken that costs more than this for each residue in a new basin.
    highest_cost: float = 20.0


class _Replacement(NamedTuple):
    cells: IntArray  #: the torsions, as positions in a flattened (n_residues, 7) array
    angles: FloatArray
    n_new: int  #: how many more residues it puts in a new basin
    cost: float  #: for each of them, in nats


class LoopRedrawer:
    """Draws of the marked residues, and their use in decoys.

    Attributes
    ----------
    draws : ndarray of shape (n_draws, n_residues, 7)
    """

    def __init__(
        self,
        resampler: TorsionResampler,
        rows: BoolArray,
        rng: np.random.Generator,
        settings: NewLoopSettings,
    ) -> None:
        native, free_torsions = resampler.native, resampler.free_torsions
        self._topology = topology = native.topology
        self._settings, self._native_angles = settings, native.angles
        self._potential = free_torsions.potential
        self.draws = resampler.draw(rows[None], settings.n_draws, rng)[0]

        # A residue stays if more than the chain hangs on it: a cross-link, or a molecule's place.
        held = native.cross_links.ravel()
        if native.molecule.any():
            held = np.append(held, free_torsions.tree.hinge[free_torsions.tree.freedom >= 0, 0])
        rows = rows & ~np.isin(np.arange(len(rows)), topology.row[np.append(held, native.gaps)])
        is_protein = (topology.residues["polymer"] == "protein").to_numpy()
        self._is_main = resampler.backbone & (topology.angle_names != "chi")
        is_loop = self._is_main & np.where(is_protein[:, None], rows[:, None], suites_of(rows))
        # The draws hold together by residue, or by suite.
        self._unit = np.arange(len(rows))[:, None] + np.isin(
            topology.angle_names, POLYMERS["rna"].lagged
        )
        segment = topology.residues["segment"].to_numpy()
        self._loops = [
            cells
            for first, end in stretches_of(is_loop.any(axis=1) | rows).tolist()
            for own in np.unique(segment[first:end])
            if len(cells := _cells_of(is_loop, first, end, segment == own))
        ]

        axes = np.sort(topology.torsion_atoms[is_loop][:, 1:3]) @ (len(native.coords), 1)
        is_axis = np.isin(np.sort(topology.bonds) @ (len(native.coords), 1), axes)
        typed = self._potential.points.atom[: len(self._potential.points.types)]
        self._piece = connected_atoms(topology.bonds[~is_axis], len(native.coords))[typed]
        is_judged = topology.atoms["standard_name"].isin(_MAIN_CHAIN).to_numpy()
        self._is_judged = (is_judged | topology.per_atom(~is_protein))[typed]

    def redraw(self, candidate: Candidate, share: float, rng: np.random.Generator) -> None:
        """Replace loops, the cheapest first, until this share of the residues is in new basins."""
        settings, n_residues = self._settings, self._is_main.any(axis=1).sum()
        for _ in range(settings.n_rounds):
            angles, where = candidate.angles, np.zeros_like(self._is_main)
            is_new = np.abs(wrap(angles - self._native_angles)) > settings.new_basin
            wanted = round(share * n_residues) - (is_new & self._is_main).any(axis=1).sum()
            if wanted <= 0:
                return
            typed = self._potential.points.place_typed(candidate.coords)
            found = [self._best(cells, angles, typed, rng) for cells in self._windows(rng)]
            for one in sorted(filter(None, found), key=lambda one: one.cost):
                if wanted > 0 and one.cost < settings.highest_cost:
                    where.flat[one.cells], angles.flat[one.cells] = True, one.angles
                    wanted -= one.n_new
            candidate.aim(angles, where, jump=True)
            candidate.renew_coords()

    def _windows(self, rng: np.random.Generator) -> list[IntArray]:
        """Cut the loops at random into runs of whole residues or suites."""
        fewest, most = self._settings.n_torsions
        windows = []
        for cells in self._loops:
            starts = np.flatnonzero(np.diff(self._unit.flat[cells], prepend=-1, append=-1))
            is_reversed = rng.random() < 0.5
            first = 0
            edges = len(cells) - starts[::-1] if is_reversed else starts
            while (sizes := edges[edges >= first + fewest] - first).size:
                end = first + rng.choice(sizes[: max(1, (sizes <= most).sum())])
                windows.append(cells[::-1][first:end][::-1] if is_reversed else cells[first:end])
                first = end
        return windows

    def _best(
        self, cells: IntArray, angles: FloatArray, typed: FloatArray, rng: np.random.Generator
    ) -> _Replacement | None:
        settings, present = self._settings, angles.flat[cells]
        chain = _Chain(self._topology.torsion_atoms.reshape(-1, 4)[cells], typed)
        drawn = self.draws.reshape(len(self.draws), -1)[:, cells]
        starts = np.flatnonzero(np.diff(self._unit.flat[cells], prepend=-1))
        if len(starts) < 2:
            return None

        def is_new(values: FloatArray) -> BoolArray:
            is_far = np.abs(wrap(values - self._native_angles.flat[cells])) > settings.new_basin
            return np.logical_or.reduceat(is_far, starts, axis=-1)

        middle, bonus = (len(starts) + rng.integers(2)) // 2, settings.pairing_bonus * is_new(drawn)
        gains = bonus[:, :middle].sum(axis=1), bonus[:, middle:].sum(axis=1)
        joined = chain.join(wrap(drawn - present), starts[middle], gains, settings.n_joins)
        turns, openings = chain.close(joined, settings.n_closing_steps)
        n_new = is_new(present + turns).sum(axis=1) - is_new(present).sum()
        if not (usable := (openings < settings.widest_opening) & (n_new > 0)).any():
            return None

        strain = 0.5 * settings.stiffness * ((turns - joined)[usable] ** 2).sum(axis=1)
        turns, n_new = turns[usable], n_new[usable]
        costs = strain + self._energy_changes(chain, turns, typed)
        costs += settings.noise * rng.normal(size=len(costs))
        best = np.argmin(costs - settings.choosing_bonus * n_new)
        return _Replacement(cells, present + turns[best], n_new[best], costs[best] / n_new[best])

    def _energy_changes(self, chain: "_Chain", turns: FloatArray, typed: FloatArray) -> FloatArray:
        """What each of (m, n_torsions) turns adds to the pair energy of a loop with the rest."""
        body_of_piece = np.zeros(self._piece.max() + 1, dtype=np.int64)
        body_of_piece[self._piece[chain.torsions[:-1, 2]]] = np.arange(1, len(chain.torsions))
        body = body_of_piece[self._piece]
        judged = np.flatnonzero((body > 0) & self._is_judged)
        turns = np.vstack([np.zeros(turns.shape[1]), turns])
        placed = chain.place(turns, typed[judged], body[judged]).swapaxes(0, 1)
        others = typed + _AWAY * (body > 0)[:, None]
        packer = self._potential.packer(
            others, SideChains(np.array([0, len(judged)]), judged), placed
        )
        energies = packer.energies(np.zeros((1, len(turns))))[0]
        energies -= self._settings.bond_gain * self._count_bonds(others, judged, placed)
        energies -= self._settings.burial_gain * self._count_neighbors(others, judged, placed)
        return energies[1:] - energies[0]

    def _count_neighbors(
        self, others: FloatArray, judged: IntArray, placed: FloatArray
    ) -> FloatArray:
        """The atoms around the hydrophobic ones of the judged points, in each of m places."""
        points = self._potential.points
        hydrophobic = placed[IS_HYDROPHOBIC[points.types[judged]]]
        distances = cdist(hydrophobic.reshape(-1, 3), others[: points.n_atoms])
        counts = np.interp(distances, _NEIGHBOR_DISTANCES, (1, 0)).sum(axis=1)
        return counts.reshape(hydrophobic.shape[:2]).sum(axis=0)

    def _count_bonds(self, others: FloatArray, judged: IntArray, placed: FloatArray) -> FloatArray:
        """The hydrogen bonds that the judged points make in each of m places, (n, m, 3).

        The packer sees none within a loop, and those with the rest only where they are exact.
        """
        points, middle = self._potential.points, placed.mean(axis=(0, 1))
        reach = np.linalg.norm(placed - middle, axis=2).max() + _BOND_LENGTHS[1] + SITE_DISTANCE
        near = np.flatnonzero(np.linalg.norm(others - middle, axis=1) < reach)
        every = np.repeat(others[None], placed.shape[1], axis=0)
        every[:, judged] = placed.swapaxes(0, 1)
        counts = np.zeros(len(every))
        for donors, acceptors in ((judged, np.append(judged, near)), (near, judged)):
            hydrogens = donors[IS_POLAR_HYDROGEN[points.types[donors]]]
            acceptors = acceptors[IS_ACCEPTOR[points.types[acceptors]]]
            offsets = every[:, None, acceptors] - every[:, hydrogens, None]
            directions = (every[:, hydrogens] - every[:, points.atom[hydrogens]]) / SITE_DISTANCE
            distances = np.sqrt(np.einsum("mhak,mhak->mha", offsets, offsets))
            cosines = np.einsum("mhak,mhk->mha", offsets, directions) / distances
            quality = np.interp(distances, _BOND_LENGTHS, (1, 0)) * (cosines > _BOND_COSINE)
            counts += quality.max(axis=2, initial=0.0).sum(axis=1)
        return counts


def _cells_of(marked: BoolArray, first: int, end: int, rows: BoolArray) -> IntArray:
    """The flat positions of the marked angles in those of the rows first to end that are chosen."""
    return first * marked.shape[1] + np.flatnonzero((marked & rows[:, None])[first:end])


class _Chain:
    """Torsions in a row, given by their (n, 4) atoms. Body k lies beyond k of them."""

    def __init__(self, torsions: IntArray, coords: FloatArray) -> None:
        self.torsions, self._corners = torsions, coords[torsions]
        along = self._corners[:, 2] - self._corners[:, 1]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        self._axes = np.hstack([along, self._corners[:, 1]])

    def place(self, turns: FloatArray, points: FloatArray, body: IntArray) -> FloatArray:
        """Where points of these bodies lie after each of (m, n) turns; shape (m, n_points, 3)."""
        return _turned(self._axes, turns, points, body)

    def join(
        self, turns: FloatArray, cut: int, gains: tuple[FloatArray, FloatArray], n_joins: int
    ) -> FloatArray:
        """Pair the halves of (m, n) turns by their squared mismatch at the cut, less the gains."""
        shared = self._corners[cut, :3]
        heads = _turned(self._axes[:cut], turns[:, :cut], shared, np.full(3, cut))
        n_beyond = len(self._axes) - cut
        tails = _turned(
            self._axes[cut:][::-1], -turns[:, cut:][:, ::-1], shared, np.full(3, n_beyond)
        )
        # A twist is harder to close than a shift, so the points are spread apart.
        u, v = (
            (3 * half - 2 * half.mean(axis=1, keepdims=True) - shared[0]).reshape(len(half), -1)
            for half in (heads, tails)
        )
        costs = (-2 / 3 * u).astype(np.float32) @ v.T.astype(np.float32)
        costs += ((v**2).sum(axis=1) / 3 - gains[1]).astype(np.float32)
        partner = costs.argmin(axis=1)
        totals = costs[np.arange(len(u)), partner] + (u**2).sum(axis=1) / 3 - gains[0]
        best = np.argsort(totals, kind="stable")[:n_joins]
        return np.hstack([turns[best, :cut], turns[partner[best], cut:]])

    def close(self, turns: FloatArray, n_steps: int) -> tuple[FloatArray, FloatArray]:
        """Change (m, n) turns as little as brings the last body back; also return what is left."""
        n, end = len(self._axes), self._corners[-1, 1:]
        points = np.vstack([self._corners[:, 1], self._corners[:, 2], end])
        body = np.concatenate([np.arange(n), np.arange(n), np.full(len(end), n)])
        for step in range(n_steps + 1):
            near, far, reached = np.split(self.place(turns, points, body), [n, 2 * n], axis=1)
            misses = (end - reached).reshape(len(turns), -1, 1)
            if step < n_steps:
                along = (far - near) / np.linalg.norm(far - near, axis=2, keepdims=True)
                u, v = along[:, :, None], reached[:, None] - near[:, :, None]
                rates = u[..., _NEXT] * v[..., _LAST] - u[..., _LAST] * v[..., _NEXT]
                rates = rates.reshape(len(turns), n, -1)
                # Three points have nine coordinates and six freedoms, so the system needs a ridge.
                normal = rates.mT @ rates + 0.01 * np.eye(rates.shape[2])
                turns = turns + (rates @ np.linalg.solve(normal, misses))[..., 0]
        return turns, np.abs(misses).max(axis=(1, 2))


def _turned(axes: FloatArray, turns: FloatArray, points: FloatArray, body: IntArray) -> FloatArray:
    """As `_Chain.place`, for (n, 6) axes as in a `Linkage`."""
    parent = np.maximum(np.arange(len(axes) + 1) - 1, 0)
    axes = np.vstack([np.zeros(6), axes])
    linkage = Linkage(parent, np.zeros(len(axes), dtype=bool), axes, body, points.copy())
    return coordinates(linkage, np.column_stack([np.zeros(len(turns)), turns]))
