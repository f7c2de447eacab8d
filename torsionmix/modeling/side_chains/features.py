"""Describe residues and their rotamers by the main chain around them, for the rotamer network.

No feature depends on where another side chain lies, or on how the structure is turned.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from torsionmix._types import FloatArray, IntArray
from torsionmix.modeling.side_chains.rotamer_draws import RotamerDraws
from torsionmix.structure.measures import dihedral
from torsionmix.structure.preparation.topology import MoleculeTopology

Singles = NDArray[np.float32]

# A neighbour's side chain is known only by its class.
_CLASSES = ("ARG LYS", "ASP GLU", "HIS PHE TRP TYR", "CYS ILE LEU MET PRO VAL", "ASN GLN SER THR")
_RESIDUES = sorted(" ".join(_CLASSES).split())
# A point at the distance r counts (1 − r²/R²)² towards the density within each of these R, in Å.
_RADII = (3.0, 4.0, 5.5, 8.0)
# The atoms whose place in a residue's own frame is a feature, each with its residues' offsets.
_LOCAL_ATOMS = {"O": (-4, -3, -2, -1, 0, 1), "CA": (-3, -2, -1, 1, 2, 3, 4), "CB": (-1, 1)}
#: A rotamer's first features are the sines and cosines of these multiples of χ1 to χ4.
_MULTIPLES = ((1, 2, 3), (1, 2, 3), (1, 2), (1, 2))
N_HARMONICS = 2 * sum(map(len, _MULTIPLES))


class Features(NamedTuple):
    """What the network reads of n side chains and their m rotamers in all."""

    residues: Singles  #: (n, n_residue_features) NaN where a neighbour is missing
    rotamers: Singles  #: (m, n_rotamer_features) in the order of the finite costs


def describe(topology: MoleculeTopology, coords: FloatArray, draws: RotamerDraws) -> Features:
    """The features of the drawn side chains, and of each rotamer whose cost is finite."""
    main_chain = _MainChain(topology, coords)
    points, kinds = main_chain.surroundings()
    tree = KDTree(points)
    starts, moving = draws.side_chains
    roles = _roles(topology, moving)
    around_residues, around_rotamers = [], []
    for group, centre in enumerate(main_chain.atoms["CB"][draws.rows]):
        slots = np.arange(starts[group], starts[group + 1])
        slots = slots[roles[slots].any(axis=1)]
        atoms = draws.positions[slots][:, np.isfinite(draws.costs[group])] - centre
        reach = np.sqrt((atoms**2).sum(axis=2).max(initial=0.0)) + max(_RADII)
        near = np.array(tree.query_ball_point(centre, reach))
        probes = np.vstack([np.zeros(3), atoms.reshape(-1, 3)])
        densities = _densities(probes, points[near] - centre, kinds[near])
        around_residues.append(densities[0])
        shares = roles[slots] / np.maximum(roles[slots].sum(axis=0), 1)
        by_atom = densities[1:].reshape(*atoms.shape[:2], -1)
        around_rotamers.append(np.hstack(list(np.tensordot(shares.T, by_atom, 1))))

    chis = draws.chis[np.isfinite(draws.costs)]
    turns = np.column_stack([k * chis[:, i] for i, own in enumerate(_MULTIPLES) for k in own])
    is_type = main_chain.parents[draws.rows, None] == _RESIDUES
    return Features(
        np.hstack([is_type, main_chain.shape(draws.rows), around_residues], dtype=np.float32),
        np.hstack([np.sin(turns), np.cos(turns), np.vstack(around_rotamers)], dtype=np.float32),
    )


class _MainChain:
    """Each residue's N, CA, C and O, with an ideal CB; NaN where it has none."""

    def __init__(self, topology: MoleculeTopology, coords: FloatArray) -> None:
        self.parents = topology.residues["parent"].to_numpy(dtype=str)
        self._segments = topology.residues["segment"].to_numpy()
        padded = np.vstack([coords, np.full(3, np.nan)])
        self.atoms = {name: padded[topology.atom_of_rows(name)] for name in ("N", "CA", "C", "O")}
        ca = self.atoms["CA"]
        to_n, to_c = _unit(self.atoms["N"] - ca), _unit(self.atoms["C"] - ca)
        outward, normal = _unit(-to_n - to_c), _unit(np.cross(to_n, to_c))
        self._frames = np.stack([outward, normal, np.cross(outward, normal)], axis=1)
        self.atoms["CB"] = ca + 0.94 * outward + 1.21 * normal  # a bond of 1.53 Å

    def at(self, name: str, offset: int = 0) -> FloatArray:
        """The atom of the residue that is so far along the same unbroken chain."""
        rows = np.arange(len(self.parents)) + offset
        inside = np.clip(rows, 0, len(rows) - 1)
        is_there = (rows == inside) & (self._segments[inside] == self._segments)
        return np.where(is_there[:, None], self.atoms[name][inside], np.nan)

    def surroundings(self) -> tuple[FloatArray, Singles]:
        """The (n, 3) points that rotamers lie among, and a 1 for the kind of each, (n, n_kinds)."""
        n, ca, c, o, cb = self.atoms.values()
        hydrogens = n + _unit(_unit(n - ca) + _unit(n - self.at("C", -1)))
        side_chains = ca + 1.9 * (cb - ca)
        by_kind = [o, c, ca, hydrogens[self.parents != "PRO"], cb[self.parents != "GLY"]]
        by_kind += [side_chains[np.isin(self.parents, names.split())] for names in _CLASSES]
        points = np.vstack(by_kind)
        kinds = np.eye(len(by_kind), dtype=np.float32).repeat(list(map(len, by_kind)), axis=0)
        is_there = np.isfinite(points[:, 0])
        return points[is_there], kinds[is_there]

    def shape(self, rows: IntArray) -> FloatArray:
        """The bond angles, torsions and nearby atoms of the main chain at these residues.

        A side chain bends the main chain a little, so even the bond angles tell of its rotamer.
        """
        n, ca, c, o, _ = self.atoms.values()
        path = [self.at("CA", -1), self.at("C", -1), n, ca, c, self.at("N", 1), self.at("CA", 1)]
        corners = [path[i : i + 3] for i in range(5)] + [[ca, c, o]]
        columns = [(_unit(a - b) * _unit(d - b)).sum(axis=1) for a, b, d in corners]
        torsions = [dihedral(*path[i : i + 4]) for i in range(4)]
        torsions += [2 * torsions[1], 2 * torsions[2], dihedral(path[5], ca, c, o)]
        columns += [*np.sin(torsions), *np.cos(torsions[:-1])]
        for name, offsets in _LOCAL_ATOMS.items():
            for offset in offsets:
                columns += list(np.einsum("nij,nj->in", self._frames, self.at(name, offset) - ca))
        return np.column_stack(columns)[rows]


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def _roles(topology: MoleculeTopology, points: IntArray) -> Singles:
    """Mark which points are a γ atom, a further C or S, an O and an N; shape (n, 4)."""
    names = np.append(topology.atoms["standard_name"].to_numpy(dtype=str), "")
    names = names[np.minimum(points, len(names) - 1)]  # A site has no name.
    elements, is_gamma = names.astype("U1"), np.char.find(names, "G") == 1
    roles = is_gamma, np.isin(elements, ["C", "S"]) & ~is_gamma, elements == "O", elements == "N"
    return np.column_stack(roles).astype(np.float32)


def _densities(probes: FloatArray, points: FloatArray, kinds: Singles) -> Singles:
    """The root of the density of each kind of point, within each radius, at the (n, 3) probes."""
    left = np.column_stack([probes, (probes**2).sum(axis=1), np.ones(len(probes))])
    right = np.vstack([-2 * points.T, np.ones(len(points)), (points**2).sum(axis=1)])
    squares = left.astype(np.float32) @ right.astype(np.float32)
    least, columns = squares.min(axis=0), []
    for radius in _RADII:
        is_near = least < radius**2
        counts = np.maximum(radius**2 - squares[:, is_near], 0.0)
        columns.append(np.square(counts, out=counts) @ kinds[is_near] / radius**4)
    return np.sqrt(np.hstack(columns))
