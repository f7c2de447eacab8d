"""A tabled energy of pairs of atoms, fitted so that side chains take their rotamers in crystals.

``scripts/fit_packing_energy.py`` fits it by maximum pseudo-likelihood. It is in nats, and is meant
to be added to a rotamer's negative log density. The energy depends on distances alone. To give
hydrogen bonds their directions, *sites* stand where the polar hydrogens and lone pairs of planar
groups lie, and count as further atoms.
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torsionmix._types import FloatArray, IntArray
from torsionmix.relaxation.energy.atom_types import TYPES, atom_types
from torsionmix.relaxation.kernels.repulsion import Sterics
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.kernels.rotamer_sweep import TABLE_DISTANCES, PairTable, SideChains
from torsionmix.structure.clashes import Spheres
from torsionmix.structure.preparation.topology import MoleculeTopology

PARAMETER_FILE = "fitted_energy.json"

# The atoms that get a type of their own here, beside those of the contact energy.
_FINER = {
    "cysteine S": "CYS:SG",
    "cysteine C": "CYS:CB",
    "ammonium N": "LYS:NZ",
    "phenol O": "TYR:OH",
    "methyl C": "ALA:CB ILE:CG2 ILE:CD1 LEU:CD1 LEU:CD2 MET:CE THR:CG2 VAL:CG1 VAL:CG2",
    "proline C": "PRO:CB PRO:CG PRO:CD",
    "glycine C": "GLY:CA",
    "side-chain planar C": "ASN:CG ASP:CG GLN:CD GLU:CD",
    "guanidine C": "ARG:CZ",
}
_FINER_BY_NAME = {atom: name for name, atoms in _FINER.items() for atom in atoms.split()}
# The energy is fitted to proteins, so the atoms of nucleotides count as those most like them.
_NUCLEIC = {
    "phosphorus": "sulfur",
    "phosphate O": "carboxyl O",
    "ether O": "hydroxyl O",
    "ribose OH": "hydroxyl O",
    "sugar C": "other C",
    "base C": "aromatic C",
    "base NH": "planar NH",
    "base N": "imidazole N",
    "base NH2": "amide N",
    "base O": "amide O",
}
# The type of the one site of an atom with two bonds, and of the two sites of an atom with one.
_ONE_SITE = {"peptide N": "peptide H", "planar NH": "polar H", "imidazole N": "imidazole site"}
_TWO_SITES = {"amide N": "polar H", "charged N": "charged H"}
_TWO_SITES |= {"amide O": "lone pair", "carboxyl O": "lone pair"}
SITE_TYPES = tuple(dict.fromkeys([*_ONE_SITE.values(), *_TWO_SITES.values()]))
PACKING_TYPES = (*(name for name in TYPES if name not in _NUCLEIC), *_FINER, *SITE_TYPES)
# Pairs within the backbone have no bearing on rotamers, and so are not fitted. Between two
# backbones, one atom counts as the side-chain atom that is most like it.
_LIKE_SIDE_CHAIN = {
    "peptide N": "planar NH",
    "tertiary N": "planar NH",
    "peptide H": "polar H",
    "peptide O": "amide O",
    "alpha C": "other C",
    "glycine C": "other C",
    "planar C": "side-chain planar C",
}
# A site lies this share of a bond's length from its atom, which is about 1 Å.
_SITE_BOND = 0.7


class FittedEnergy:
    """The fitted energy of one molecule, whose *points* are its atoms and then its sites.

    Parameters
    ----------
    topology : MoleculeTopology

    Attributes
    ----------
    types : ndarray of shape (n_points,)
        Positions in `PACKING_TYPES`.
    atom : ndarray of shape (n_points,)
        The atom that each point is, or is a site of.
    placement : sparse array of shape (n_points, n_atoms)
        Takes the atoms' coordinates to the points'.
    sterics : Sterics
        Of the points. Sites take up no room.
    """

    def __init__(self, topology: MoleculeTopology) -> None:
        n_atoms, names = len(topology.atoms), _type_names(topology)
        sites = _sites(topology, names)
        sources = np.array([atoms for _, atoms, _ in sites], dtype=np.int64).reshape(-1, 3)
        factors = np.ravel([factors for _, _, factors in sites])
        index = {name: i for i, name in enumerate(PACKING_TYPES)}
        self.types = np.array([index[name] for name in names + [name for name, _, _ in sites]])
        self.atom: IntArray = np.concatenate([np.arange(n_atoms), sources[:, 0]])
        rows = np.concatenate([np.arange(n_atoms), np.arange(n_atoms, len(self.atom)).repeat(3)])
        columns = np.concatenate([np.arange(n_atoms), sources.ravel()])
        self.placement = sparse.csr_array((np.append(np.ones(n_atoms), factors), (rows, columns)))

        to_sites = np.column_stack([sources[:, 0], np.arange(n_atoms, len(self.atom))])
        elements = [*topology.atoms["element"], *"C" * len(sites)]
        spheres = Spheres.from_bonds(elements, np.vstack([topology.bonds, to_sites]))
        self.sterics = Sterics.from_spheres(spheres)
        self.sterics.radius[n_atoms:] = -np.inf

    @property
    def table(self) -> PairTable:
        return PairTable(self.types, _fitted_table())

    def points(self, coords: FloatArray) -> FloatArray:
        """The (n_points, 3) positions that go with (n_atoms, 3) coordinates."""
        return self.placement @ coords

    def of_groups(self, coords: FloatArray, groups: SideChains) -> FloatArray:
        """The energy of each group of points as it stands; a pair of two groups is shared."""
        points = self.points(coords)
        packer = Packer(points, groups, points[groups.atoms, None], self.sterics, self.table)
        return packer.energies(np.zeros((len(groups.starts) - 1, 1)), moving=0.5)[:, 0]


def _type_names(topology: MoleculeTopology) -> list[str]:
    atoms = topology.atoms
    labels = zip(atoms["standard"].tolist(), atoms["standard_name"].tolist(), strict=True)
    return [
        _FINER_BY_NAME.get(f"{residue}:{atom}") or _NUCLEIC.get(TYPES[kind], TYPES[kind])
        for (residue, atom), kind in zip(labels, atom_types(topology).tolist(), strict=True)
    ]


def _sites(
    topology: MoleculeTopology, names: list[str]
) -> list[tuple[str, tuple[int, int, int], tuple[float, float, float]]]:
    """Each site's type, three atoms of which the first is its own, and their factors."""
    bonded: list[list[int]] = [[] for _ in names]
    for first, second in topology.bonds.tolist():
        bonded[first].append(second)
        bonded[second].append(first)
    sites, k = [], _SITE_BOND
    for atom in np.flatnonzero(topology.row >= 0).tolist():
        name, others = names[atom], bonded[atom]
        if name in _ONE_SITE and len(others) == 2:
            sites.append((_ONE_SITE[name], (atom, others[0], others[1]), (1 + 2 * k, -k, -k)))
        elif name in _TWO_SITES and len(others) == 1:
            # In a planar group, each site lies parallel to one of the bonds that lead to it.
            beyond = [other for other in bonded[others[0]] if other != atom]
            sites += [(_TWO_SITES[name], (atom, others[0], far), (1.0, k, -k)) for far in beyond]
    return sites


def tabulate(knots: FloatArray, values: FloatArray) -> NDArray[np.float32]:
    """Interpolate (n_types, n_types, n_knots) energies linearly at the `TABLE_DISTANCES`."""
    basis = np.array([np.interp(TABLE_DISTANCES, knots, unit) for unit in np.eye(len(knots))])
    return (values @ basis).astype(np.float32)


@cache
def _fitted_table() -> NDArray[np.float32]:
    document = json.loads((resources.files(__package__) / PARAMETER_FILE).read_text())
    if tuple(document["types"]) != PACKING_TYPES:
        raise RuntimeError("the atom types have changed; run scripts/fit_packing_energy.py")
    knots, upper = np.array(document["knots"]), np.triu_indices(len(PACKING_TYPES))
    values = np.empty((len(PACKING_TYPES), len(PACKING_TYPES), len(knots)))
    values[upper] = values[upper[::-1]] = document["energies"]
    backbone = [PACKING_TYPES.index(name) for name in _LIKE_SIDE_CHAIN]
    alike = [PACKING_TYPES.index(name) for name in _LIKE_SIDE_CHAIN.values()]
    mixed = values[np.ix_(alike, backbone)]
    values[np.ix_(backbone, backbone)] = (mixed + mixed.swapaxes(0, 1)) / 2
    return tabulate(knots, values)
