"""The energy between the atoms of one molecule: its parameters, and its value in any conformation.

`kernels.interactions` defines the terms. ``scripts/derive_potential.py`` measures their parameters
in crystal structures, and ``scripts/fit_energy_weights.py`` fits their weights. The unit is the
nat, so that the energy can be added to a conformation model's negative log density.
"""

import json
from functools import cache, cached_property
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.energy import atom_types as chemistry
from torsionmix.relaxation.energy.pair_table import packing_table, spline_table
from torsionmix.relaxation.energy.points import KINDS, Points
from torsionmix.relaxation.kernels.directed_bonds import BondParameters
from torsionmix.relaxation.kernels.interactions import (
    BASE_PAIRING,
    HYDROGEN_BONDS,
    STACKING,
    TERMS,
    Interactions,
    Layout,
    Parameters,
)
from torsionmix.relaxation.kernels.lbfgs import measure_terms
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.kernels.rotamer_sweep import PairTable, SideChains, Sterics
from torsionmix.structure.clashes import BONDED_SEPARATION, HYDROGEN_BOND_OVERLAP
from torsionmix.structure.preparation.topology import MoleculeTopology

PARAMETER_FILE = "parameters.json"
WEIGHT_FILE = "weights.json"

# The packer's heavy atoms begin to repel at this overlap, in Å, well short of a clash.
_PACKING_ONSET = 0.1
# Those that are four bonds apart may overlap by this much more.
_PACKING_FOUR_BONDS = 0.2
# The allowance of points so closely bonded that they never repel.
_UNLIMITED = 100.0


class Weights(NamedTuple):
    """A factor for each of the `TERMS` but the repulsion, whose stiffness each stage sets."""

    pairs: float
    contacts: float
    burial: float
    unsatisfied: float
    hydrogen_bonds: float
    base_pairing: float
    stacking: float

    def scaled(self, factor: float) -> "Weights":
        return Weights(*(factor * weight for weight in self))


class TermTargets(NamedTuple):
    """Values near which to keep the terms; both of shape (n_terms,). See `Interactions`."""

    targets: FloatArray
    stiffness: FloatArray


def _read(name: str) -> dict:
    return dict(json.loads((resources.files(__package__) / name).read_text()))


#: The weights beside the torsions' negative log density at one.
FITTED_WEIGHTS = Weights(**_read(WEIGHT_FILE)["weights"])


class Potential:
    """The energy between the atoms of one molecule, ligands included.

    Parameters
    ----------
    topology : MoleculeTopology

    Attributes
    ----------
    points : Points
    table : PairTable
        The term "pairs", as the packer takes it.
    """

    def __init__(self, topology: MoleculeTopology) -> None:
        self._topology, self.points = topology, Points(topology)
        self.table = PairTable(self.points.types, packing_table())
        self._layout = _layout(topology, self.points)

    def interactions(
        self,
        body: IntArray,
        repulsion: float,
        weights: Weights | None = None,
        term_targets: TermTargets | None = None,
    ) -> Interactions:
        """The terms as the minimiser takes them. Without ``weights``, atoms only repel."""
        factors, zeros = np.zeros((2, len(TERMS)))
        factors[:-1], factors[-1] = weights or 0.0, repulsion
        targets = term_targets or (zeros, zeros)
        return Interactions(self._layout, parameters(), body, factors, *targets)

    def terms(self, coords: FloatArray, body: IntArray | None = None) -> FloatArray:
        """Each of `TERMS` before weighting, shape (n_terms,), in one (n_atoms, 3) conformation.

        Pairs of atoms within one rigid ``body`` neither repel nor count in the table. That saves
        time, and changes the terms only by constants.
        """
        body = np.arange(len(coords)) if body is None else body
        return measure_terms(self.points.place(coords), self.interactions(body, 1.0, _EVERY_TERM))

    def packer(self, typed: FloatArray, groups: SideChains, rotamers: FloatArray) -> Packer:
        """A packer of groups among the (n_typed, 3) atoms and sites, under the pair table."""
        return Packer(typed, groups, rotamers, self.sterics, self.table)

    def of_groups(self, coords: FloatArray, groups: SideChains) -> FloatArray:
        """The term "pairs" of each group of points as it stands; two groups share their pairs."""
        typed = self.points.place_typed(coords)
        packer = self.packer(typed, groups, typed[groups.atoms, None])
        return packer.energies(np.zeros((len(groups.starts) - 1, 1)), moving=0.5)[:, 0]

    @cached_property
    def sterics(self) -> Sterics:
        """The atoms and sites as the packer sees them. Sites take up no room."""
        points, spheres = self.points, self._topology.spheres
        atom = points.atom[: len(points.types)]
        is_site = np.arange(len(atom)) >= points.n_atoms
        # Each point has the bonded partners of its atom, and that atom itself.
        near = spheres.separation.copy()
        near.data += 1
        near = (near + sparse.eye_array(points.n_atoms, dtype=int)).tocsr()[atom][:, atom].tocoo()
        separation = near.data - 1 + is_site[near.row] + is_site[near.col]
        kept = separation <= BONDED_SEPARATION + 1
        return Sterics(
            radius=np.where(is_site, -np.inf, spheres.radius[atom] - _PACKING_ONSET / 2),
            polar=np.sqrt(HYDROGEN_BOND_OVERLAP) * spheres.polar[atom],
            starts=np.searchsorted(near.row[kept], np.arange(len(atom) + 1)).astype(np.uint32),
            partners=near.col[kept].astype(np.uint32),
            allowance=np.where(
                separation[kept] > BONDED_SEPARATION, _PACKING_FOUR_BONDS, _UNLIMITED
            ),
        )


_EVERY_TERM = Weights._make([1.0] * len(Weights._fields))


def _layout(topology: MoleculeTopology, points: Points) -> Layout:
    spheres, n_atoms = np.flatnonzero(points.is_sphere), points.n_atoms
    group = spheres[np.argsort(points.atom[spheres], kind="stable")]
    group_starts = np.searchsorted(points.atom[group], np.arange(n_atoms + 1))
    lengths = np.append(np.zeros(n_atoms), np.linalg.norm(points.riders.offsets, axis=1))
    # Two spheres with a negative allowance repel before they touch. Each accounts for half of that.
    beyond = np.maximum(-parameters().allowance.min(axis=1), 0.0) / 2
    extents = lengths + points.radius + beyond[points.kind]
    extent = np.full(len(points.types), -np.inf)
    extent[:n_atoms] = np.maximum.reduceat(extents[group], group_starts[:-1])
    near = topology.spheres.separation
    # Unsigned indices spare Numba its check for negative ones.
    return Layout(
        types=points.types.astype(np.uint32),
        tail=points.tail,
        atom=points.atom.astype(np.uint32),
        radius=points.radius,
        kind=points.kind.astype(np.uint32),
        group_starts=group_starts.astype(np.uint32),
        group=group.astype(np.uint32),
        extent=extent,
        starts=near.indptr.astype(np.uint32),
        bonded=near.indices.astype(np.uint32),
        separation=near.data.astype(np.int64),
        position=chemistry.backbone_positions(topology),
    )


@cache
def parameters() -> Parameters:
    """The parameters that ship with the package."""
    document = _read(PARAMETER_FILE)
    if (tuple(document["types"]), tuple(document["kinds"])) != (chemistry.TYPES, KINDS):
        raise RuntimeError("the atom types have changed; run scripts/derive_potential.py")
    tables = {name: np.array(values, dtype=float) for name, values in document["tables"].items()}
    both_rings = np.outer(chemistry.IS_STACKING, chemistry.IS_STACKING)
    both_bases = np.outer(chemistry.IS_BASE, chemistry.IS_BASE)
    bonds = BondParameters(
        is_ring=chemistry.IS_STACKING,
        mean=tables["bond_cosine"],
        width=tables["bond_cosine_width"],
        depth=tables["bond_depth"],
        length=tables["bond_length"],
        reach=tables["bond_reach"],
        term=np.select([both_rings, both_bases], [STACKING, BASE_PAIRING], HYDROGEN_BONDS),
    )
    table, curve = spline_table()
    return Parameters(
        table=table,
        curve=curve,
        allowance=tables["allowance"],
        cost=tables["burial_cost"],
        exposed=tables["exposed_contacts"],
        buried=tables["buried_contacts"],
        is_polar=chemistry.IS_POLAR,
        bonds=bonds,
    )
