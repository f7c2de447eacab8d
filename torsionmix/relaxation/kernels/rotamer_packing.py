"""Choose a rotamer for each side chain, by sweeps in which each in turn responds to the others.

At a temperature of zero a side chain takes its best rotamer (iterated conditional modes), which
is how decoys are repacked as they relax. Above zero it draws one (Gibbs sampling), so that a
falling temperature anneals them, and a steady one gives the probability of every rotamer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.kernels.contacts import CUTOFF, FULL_CONTACT
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.repulsion import Sterics
from torsionmix.relaxation.kernels.rotamer_sweep import (
    HOLD,
    TABLE_DISTANCES,
    Grid,
    PairTable,
    SideChains,
    Terms,
    sweep,
)
from torsionmix.relaxation.kernels.torsion_tree import Linkage

# A side chain fits when its squared overlaps sum to less than this, in Å². A nudge does the rest.
# By trial on training files.
_FITS = 0.15
# A hydrogen bond counts in full up to the first distance, in Å, and not beyond the second.
# By judgement.
_BONDED, _UNBONDED = 3.1, 3.9


_NO_TABLE = PairTable(np.empty(0, np.int64), np.empty((0, 0, 0), np.float32))


class PairEnergy(NamedTuple):
    """The contact terms as a sum over pairs, on the scale of a squared overlap."""

    types: IntArray  #: (n_atoms,)
    distance: FloatArray  #: (n_types, n_types) the contact distance
    stiffness: FloatArray  #: (n_types, n_types) the cost of the squared shortfall from it
    depth: FloatArray  #: (n_types, n_types) the gain of a full contact
    bond: FloatArray  #: (n_types, n_types) the further gain of a hydrogen bond

    def table(self) -> PairTable:
        return PairTable(self.types, _tabulate(np.array(self[1:]).tobytes(), len(self.depth)))


@lru_cache(maxsize=16)
def _tabulate(parameters: bytes, n_types: int) -> NDArray[np.float32]:
    def step(start: float, end: float) -> FloatArray:
        t = np.clip((TABLE_DISTANCES**2 - start**2) / (end**2 - start**2), 0.0, 1.0)
        return 1.0 - t * t * (3.0 - 2.0 * t)

    distance, stiffness, depth, bond = np.frombuffer(parameters).reshape(4, n_types, n_types, 1)
    energies = stiffness * np.maximum(distance - TABLE_DISTANCES, 0.0) ** 2
    energies -= depth * step(FULL_CONTACT, CUTOFF) + bond * step(_BONDED, _UNBONDED)
    return energies.astype(np.float32)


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


def pack(
    linkage: Linkage,
    proposals: FloatArray,
    side_chains: SideChains,
    sterics: Sterics,
    pair_energy: PairEnergy | None = None,
) -> IntArray:
    """Give each side chain the first of its candidates that fits, or else the least crowded.

    Parameters
    ----------
    linkage : Linkage
    proposals : ndarray of shape (n_candidates, n_joints)
        Joint values that differ only in the side chains. The first row is the present state.
    side_chains : SideChains
    sterics : Sterics
    pair_energy : PairEnergy, optional
        Add this to the crowding, and take the best of all candidates.

    Returns
    -------
    ndarray of shape (n_side_chains,)
        The row chosen for each.
    """
    starts, atoms = side_chains
    side_chains = SideChains(starts - starts[0], atoms[starts[0] : starts[-1]])
    packer = Packer(
        coordinates(linkage, proposals[0])[: len(sterics.radius)],
        side_chains,
        turned_rotamers(linkage, proposals, side_chains.atoms),
        sterics,
        pair_energy.table() if pair_energy else None,
    )
    costs = np.zeros((len(starts) - 1, len(proposals)))
    # A second sweep lets a side chain use room that a later one has freed. With the pair energy
    # a sweep takes several times as long, and the next stage's packing serves instead.
    if pair_energy:
        packer.sweep(costs, [0.0], overlap=1.0)
    else:
        packer.sweep(costs, [0.0, 0.0], overlap=1.0, enough=_FITS)
    return packer.choice


def turned_rotamers(linkage: Linkage, proposals: FloatArray, atoms: IntArray) -> FloatArray:
    """Where the n ``atoms`` lie at each of (m, n_joints) joint values; shape (n, m, 3)."""
    if not len(atoms):
        return np.empty((0, len(proposals), 3))
    own = linkage._replace(body=linkage.body[atoms], reference=linkage.reference[atoms])
    return coordinates(own, proposals).swapaxes(0, 1)
