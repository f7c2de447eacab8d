"""Anneal the main chain of a protein loop, under its `MainChainEnergy` and the torsions' density.

A move replaces a few residues by those of a draw that spans about the same way, or nudges two
torsions. Damped least squares then closes the loop, and Metropolis' rule decides. The density is
estimated from the draws: a table of each residue's φ and ψ, and one of each two neighbours' basins.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from torsionmix._circle import wrap
from torsionmix._threads import stop_if_cancelled
from torsionmix._types import FloatArray, IntArray
from torsionmix.modeling.loops import main_chain_kernels as kernels
from torsionmix.modeling.loops.anchoring import Stretch, axes
from torsionmix.modeling.loops.main_chain_energy import MainChainEnergy, fitted_table
from torsionmix.modeling.loops.main_chain_kernels import N_CELLS, Singles

# All by judgement.
# The draws are smoothed by Gaussians of these widths in degrees, with these shares.
_SMOOTHING = {5.0: 0.9, 15.0: 0.1}
# What no draw came near has this share of a uniform density.
_FLOOR = 1e-3
# The basins of two neighbours are taken to be independent as firmly as by this many draws.
_PSEUDOCOUNT = 2.0
# Beside other torsions at one, ω and proline's φ turn this readily as a loop closes.
_STIFF_COMPLIANCE = 0.2
_N_BASINS = 6
# A residue's φ, ψ and ω are these columns, and the torsions that place its N, CA and C these.
_PHI, _PSI, _OMEGA = range(3)


class Annealed(NamedTuple):
    """Closed main chains."""

    angles: FloatArray  #: (m, n, 7)
    chains: FloatArray  #: (m, 3 n, 3) their N, CA and C
    costs: FloatArray  #: (m,) of the energy and the torsions together

    @property
    def traces(self) -> FloatArray:
        """The CA of the loop, shape (m, n − 2, 3)."""
        return self.chains[:, 4:-3:3]

    @classmethod
    def gathered(cls, parts: Iterable["Annealed"]) -> "Annealed":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Annealer:
    """Anneals conformations of one loop with fragments of the (m, n, 7) draws in ``pool``."""

    def __init__(self, stretch: Stretch, energy: MainChainEnergy, pool: FloatArray) -> None:
        self.energy = energy
        known = stretch.coords[stretch.atoms[energy.chain]]
        start = np.zeros((3, 4, 3))
        start[:, 3], start[2] = known[:3], _frame(known[:3])
        built = stretch.build_free(pool[:8])[:, energy.chain]
        compliance = np.where(stretch.turning, 1.0, 0.0)
        compliance[:, _OMEGA] *= _STIFF_COMPLIANCE
        is_proline = (stretch.own.residues["parent"] == "PRO").to_numpy()
        compliance[1:-1][is_proline[1:-1], _PHI] = _STIFF_COMPLIANCE
        cis = (np.cos(pool[..., _OMEGA]) > 0).mean(axis=0).clip(1e-6, 1 - 1e-6)
        # The anchors' outer angles are the same in all draws, unless a chain ends there.
        outer = np.array([pool[0, 0, _PHI], pool[0, -1, _PSI]])
        self._loop = kernels.Loop(
            _bonds(built),
            start,
            _frame(known[-3:]),
            _as_torsions(compliance[None])[0],
            *_torsion_costs(pool),
            np.log((1 - cis) / cis),
            outer,
        )
        self._torsions = _as_torsions(pool).astype(np.float32)

    def fragments(self) -> kernels.Fragments:
        """What `anneal` takes. It is large, and so is not kept."""
        n_draws, n_atoms = self._torsions.shape
        frames = np.empty((n_atoms // 3, n_draws, 4, 3), dtype=np.float32)
        fragments = kernels.Fragments(self._torsions, frames)
        kernels.trace_fragments(self._loop, fragments, kernels.Moves.allocate(n_atoms))
        return fragments

    def anneal(
        self,
        angles: FloatArray,
        temperatures: FloatArray,
        fragments: kernels.Fragments,
        rng: np.random.Generator,
        table: Singles | None = None,
    ) -> Annealed:
        """Close (m, n, 7) conformations, and make one move in each at every temperature."""
        table = fitted_table() if table is None else table
        torsions, (residues, scratch) = _as_torsions(angles), self.energy.workspace()
        chains, costs = np.empty((*torsions.shape, 3)), np.empty(len(angles))
        moves = kernels.Moves.allocate(torsions.shape[1])
        shared = self._loop, fragments, residues, table, self.energy.disulfides, temperatures
        for k in range(len(angles)):
            stop_if_cancelled()
            uniforms = rng.random((len(temperatures), kernels.N_UNIFORMS))
            costs[k] = kernels.anneal(*shared, uniforms, torsions[k], chains[k], moves, scratch)
        annealed, by_row = angles.copy(), wrap(torsions).reshape(len(angles), -1, 3)
        annealed[:, :-1, _PSI] = by_row[:, 1:, 0]
        annealed[:, 1:, _OMEGA], annealed[:, 1:, _PHI] = by_row[:, 1:, 1], by_row[:, 1:, 2]
        return Annealed(annealed, chains, costs)


def _as_torsions(angles: FloatArray) -> FloatArray:
    """From (m, n, 7) angles, the (m, 3 n) torsions that place each N, CA and C."""
    before = np.roll(angles[..., _PSI], 1, axis=1)
    return np.stack([before, angles[..., _OMEGA], angles[..., _PHI]], 2).reshape(len(angles), -1)


def _frame(atoms: FloatArray) -> FloatArray:
    """The frame of the last of three atoms; see `kernels.Loop`."""
    return np.vstack([axes(atoms[None, [1, 2, 0]])[0], atoms[2]])


def _bonds(chains: FloatArray) -> FloatArray:
    """The mean lengths and bends in (m, K, 3) chains; see `kernels.Loop`."""
    bonds = np.diff(chains, axis=1)
    lengths = np.linalg.norm(bonds, axis=2)
    cosines = (bonds[:, 1:] * bonds[:, :-1]).sum(axis=2) / (lengths[:, 1:] * lengths[:, :-1])
    cosine = cosines.mean(axis=0)
    rows = np.column_stack([lengths[:, 1:].mean(axis=0), cosine, np.sqrt(1 - cosine**2)])
    return np.pad(rows, ((2, 0), (0, 0)))


def _basins() -> IntArray:
    """By cell of φ and ψ: α, the bridge, polyproline II, β, left-handed α, and glycine's ε."""
    phi, psi = np.degrees(wrap((np.indices((N_CELLS, N_CELLS)) + 0.5) * 2 * np.pi / N_CELLS))
    is_left, is_helical = (phi > 0) & (phi < 150), (psi > -100) & (psi < 60)
    return np.select(
        [is_left & (np.abs(psi) < 90), is_left, is_helical, is_helical == 0],
        [4, 5, np.where(np.abs(phi) < 80, 0, 1), np.where(np.abs(phi) < 100, 2, 3)],
    )


def _torsion_costs(pool: FloatArray) -> tuple[Singles, IntArray, FloatArray]:
    """The costs, basins and couplings of `kernels.Loop`, estimated from (m, n, 7) draws."""
    n_draws, n_rows = pool.shape[:2]
    cells = np.floor(pool[..., [_PHI, _PSI]] * N_CELLS / (2 * np.pi)).astype(int) % N_CELLS
    rows = np.arange(n_rows)
    counts = np.zeros((n_rows, N_CELLS, N_CELLS), dtype=np.float32)
    np.add.at(counts, (rows, cells[..., 0], cells[..., 1]), N_CELLS**2 / n_draws)
    density = _FLOOR + sum(
        share * gaussian_filter(counts, width * N_CELLS / 360, mode="wrap", axes=(1, 2))
        for width, share in _SMOOTHING.items()
    )
    basin = _basins()
    drawn, pairs = basin[cells[..., 0], cells[..., 1]], np.zeros((n_rows - 1, _N_BASINS, _N_BASINS))
    np.add.at(pairs, (rows[:-1], drawn[:, :-1], drawn[:, 1:]), 1.0)
    expected = pairs.sum(axis=2, keepdims=True) * pairs.sum(axis=1, keepdims=True) / n_draws
    couplings = np.log((expected + _PSEUDOCOUNT) / (pairs + _PSEUDOCOUNT))
    return -np.log(density).astype(np.float32), basin, couplings
