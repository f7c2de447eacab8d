"""Choose a rotamer for each side chain, by sweeps in which each in turn responds to the others.

At a temperature of zero a side chain takes its best rotamer (iterated conditional modes), which
is how open chains are repacked. Above zero it draws one (Gibbs sampling), so that a
falling temperature anneals them, and a steady one gives the probability of every rotamer.
"""

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.rotamer_sweep import (
    HOLD,
    Grid,
    PairTable,
    SideChains,
    Sterics,
    Terms,
    sweep,
)
from torsionmix.relaxation.kernels.torsion_tree import Linkage

_NO_TABLE = PairTable(np.empty(0, np.int64), np.empty((0, 0, 0), np.float32))


class Packer:
    """Side chains that each have up to m rotamers, among atoms that stay in place.

    The methods take ``costs`` of shape (n_side_chains, m): what each rotamer costs by itself, or
    infinity to leave it out. ``fixed`` and ``moving`` are factors on its pairs with the atoms that
    stay in place and with the other side chains.

    Parameters
    ----------
    coords : ndarray of shape (n_atoms, 3)
    side_chains : SideChains
    rotamers : ndarray of shape (len(side_chains.atoms), m, 3)
        Where each of their atoms lies in each rotamer.
    sterics : Sterics
    table : PairTable, optional

    Attributes
    ----------
    choice : ndarray of shape (n_side_chains,)
        The present rotamers, at first all 0.
    """

    def __init__(
        self,
        coords: FloatArray,
        side_chains: SideChains,
        rotamers: FloatArray,
        sterics: Sterics,
        table: PairTable | None = None,
    ) -> None:
        self.choice = np.zeros(len(side_chains.starts) - 1, dtype=np.int64)
        self._arrays = coords.copy(), side_chains, np.ascontiguousarray(rotamers), sterics
        self._table, self._grid = table or _NO_TABLE, Grid.allocate(len(coords))

    def energies(self, costs: FloatArray, *, fixed: float = 1.0, moving: float = 1.0) -> FloatArray:
        """The cost and the tabled energy of every rotamer, among the present ones."""
        terms = Terms(self._table, 0.0, float(fixed), float(moving), -np.inf)
        return self._run(costs, terms, [HOLD], None)[0]

    def sweep(
        self,
        costs: FloatArray,
        temperatures: ArrayLike,
        rng: np.random.Generator | None = None,
        *,
        fixed: float = 1.0,
        overlap: float = 0.0,
        enough: float = -np.inf,
    ) -> FloatArray:
        """Sweep once at each temperature, and return each rotamer's mean probability.

        A squared overlap costs ``overlap``. At a temperature of zero, a side chain takes the first
        rotamer, counted from its present one, whose energy is under ``enough``, or else the best.
        """
        terms = Terms(self._table, float(overlap), float(fixed), 1.0, float(enough))
        return self._run(costs, terms, temperatures, rng)[1] / np.size(temperatures)

    def _run(
        self,
        costs: FloatArray,
        terms: Terms,
        temperatures: ArrayLike,
        rng: np.random.Generator | None,
    ) -> FloatArray:
        schedule, results = np.array(temperatures, dtype=float), np.zeros((2, *costs.shape))
        shape = len(schedule), len(costs)
        uniforms = np.zeros(shape) if rng is None else rng.random(shape)
        costs = np.ascontiguousarray(costs)
        sweep(*self._arrays, self._grid, costs, terms, schedule, uniforms, self.choice, results)
        return results


def turned_rotamers(linkage: Linkage, proposals: FloatArray, atoms: IntArray) -> FloatArray:
    """Where the n ``atoms`` lie at each of (m, n_joints) joint values; shape (n, m, 3)."""
    if not len(atoms):
        return np.empty((0, len(proposals), 3))
    own = linkage._replace(body=linkage.body[atoms], reference=linkage.reference[atoms])
    return coordinates(own, proposals).swapaxes(0, 1)
