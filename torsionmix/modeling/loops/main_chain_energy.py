"""A learned energy of a protein loop's main chain, which needs no side chain in its place.

It adds tabled functions of the distances between seven points of each residue, and of how buried
each side chain, NH and O is. So it knows on average what side chains will do, and is thousands of
times cheaper than packing and relaxing them. Atoms that are known besides, as those of ligands,
only repel. ``scripts/fit_main_chain_energy.py`` fits the tables, beside the torsions' negative log
density.
"""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.modeling.loops import main_chain_kernels as kernels
from torsionmix.modeling.loops.anchoring import CB_TO_CB, DISULFIDE_COST, DISULFIDE_SLACK, Stretch
from torsionmix.modeling.loops.main_chain_kernels import CA, CB, N_POINTS, SC, H, O, Singles
from torsionmix.relaxation.kernels.restraints import DistanceRestraint
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

TABLE_FILE = "main_chain_energy.npz"

AMINO_ACIDS = sorted(name for name, residue in RESIDUES.items() if residue.polymer == "protein")
#: The types of points. An H or an O outside the loop may have a hydrogen bond already, or be
#: buried without one. Proline's CD stands in the place of its H, and has the type of CA.
TYPES = (
    *kernels.POINTS[:CB],
    *("bonded H", "bonded O", "buried H", "buried O"),
    *(f"{point} {name}" for point in ("CB", "SC") for name in AMINO_ACIDS),
    *("obstacle", "polar obstacle", "none"),
)
#: The distances, in Å, at which the pairs' energies are fitted. They reach zero at the last.
DISTANCE_KNOTS = np.array([1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0, 5.5, 6.25, 7.0, 8.0])
#: The burials at which those energies are fitted.
BURIAL_KNOTS = np.array([0.0, 0.75, 1.5, 2.25, 3.0, 4.0, 5.0, 6.5, 8.0])

# The rest is by judgement.
_BURIED = 2.5  # from this burial on, an H or an O counts as buried
# Beside what is fitted, heavy atoms repel within these distances, in Å: any two, and two polar.
_CLEARANCE, _POLAR_CLEARANCE = 3.2, 2.5
_REPULSION = 3.0  # per Å²
_OBSTACLE_REACH = 6.0  # an atom further than this from a CB, in Å, is clear of its main chain
_FAR = 1e4  # where points of the type "none" lie


class Tables(NamedTuple):
    """What is fitted."""

    pairs: FloatArray  #: (n_separations, n_types, n_types, n_distance_knots − 1)
    burial: FloatArray  #: (n_curves, n_burial_knots)

    def tabulate(self) -> Singles:
        """All energies end to end, as the kernels look them up."""
        pairs = self.pairs @ DISTANCE_BASIS + _repulsion()
        return np.append(pairs, self.burial @ BURIAL_BASIS).astype(np.float32)


def _basis(knots: FloatArray, n_steps: int, step: float) -> FloatArray:
    middles = step * (np.arange(n_steps) + 0.5)
    return np.array([np.interp(middles, knots, unit) for unit in np.eye(len(knots))])


#: From values at the knots to those in the kernels' steps, by linear interpolation.
DISTANCE_BASIS = _basis(DISTANCE_KNOTS, kernels.N_STEPS, kernels.STEP)[:-1]
BURIAL_BASIS = _basis(BURIAL_KNOTS, kernels.N_BURIAL_STEPS, kernels.BURIAL_STEP)


@cache
def _repulsion() -> FloatArray:
    is_polar = np.array([name in ("N", "polar obstacle") or name[-1] == "O" for name in TYPES])
    is_polar[TYPES.index("CB PRO")] = False
    has_room = [name[-1] == "H" or name[:2] == "SC" or name in ("CB GLY", "none") for name in TYPES]
    clearance = np.where(np.outer(is_polar, is_polar), _POLAR_CLEARANCE, _CLEARANCE)
    clearance[has_room] = clearance[:, has_room] = 0.0
    distances = kernels.STEP * (np.arange(kernels.N_STEPS) + 0.5)
    return _REPULSION * np.maximum(clearance[..., None] - distances, 0.0) ** 2


@cache
def fitted_table() -> Singles:
    """The energies that ship with the package, as the kernels look them up."""
    with (resources.files(__package__) / TABLE_FILE).open("rb") as file, np.load(file) as stored:
        if tuple(stored["types"]) != TYPES:
            raise RuntimeError("the types have changed; run scripts/fit_main_chain_energy.py")
        return Tables(stored["pairs"].astype(float), stored["burial"].astype(float)).tabulate()


class MainChainEnergy:
    """The energy of one protein loop among the known atoms that ``is_obstacle`` marks.

    Attributes
    ----------
    chain : ndarray of shape (3 n,)
        The N, CA and C of the loop and its anchors, as positions in `Stretch.atoms`.
    disulfides : DistanceRestraint
        On the CB of the cysteines that are to be bridged, as the kernels number the residues.
    """

    def __init__(self, stretch: Stretch, is_obstacle: BoolArray) -> None:
        topology, loop = stretch.topology, stretch.rows[1:-1]
        self.chain = _main_chain_atoms(stretch)
        is_known = is_obstacle & ~np.isnan(stretch.coords[:, 0])
        coords = np.vstack([stretch.coords, np.full(3, np.nan)])
        atoms = np.column_stack([topology.atom_of_rows(name) for name in ("N", "CA", "C", "O")])
        kinds = np.array([_KIND.get(name, -1) for name in topology.residues["parent"].tolist()])
        is_amino = (kinds >= 0) & ~topology.is_mirrored & (atoms[:, :3] >= 0).all(axis=1)
        is_amino &= ~np.isnan(coords[atoms[:, :3], 0]).any(axis=1)
        others = np.flatnonzero(is_amino & is_known[atoms[:, 1]])
        segments = topology.residues["segment"].to_numpy()
        position = np.arange(len(kinds)) + _SEPARATE * np.cumsum(np.diff(segments, prepend=0) != 0)

        points = _known_points(coords[atoms[others]], position[others])
        points = np.concatenate([np.zeros((len(loop), N_POINTS, 3)), points])
        rows, is_other = np.append(loop, others), np.arange(len(points)) >= len(loop)
        group = np.full(len(kinds), -1)
        group[rows] = np.arange(len(rows))
        pairs = group[topology.row[stretch.disulfides]]
        self.disulfides = DistanceRestraint.between(
            pairs[(pairs >= 0).all(axis=1)],
            CB_TO_CB - DISULFIDE_SLACK,
            CB_TO_CB + DISULFIDE_SLACK,
            2 * DISULFIDE_COST,
        )
        types = _usual_types(kinds[rows])
        burial = np.zeros(len(rows))
        types[is_other], burial[is_other] = _in_context(
            points[is_other], types[is_other], position[others]
        )

        names = topology.atoms["standard_name"].isin(["N", "CA", "C", "O", "CB"]).to_numpy()
        obstacles = np.flatnonzero(is_known & ~(names & np.isin(topology.row, others)))
        # Those of the anchors may come nearer to the loop than others.
        obstacles = np.setdiff1d(obstacles, stretch.atoms[stretch.names == "CD"])
        groups = _grouped(obstacles, topology.atoms["residue"].to_numpy()[obstacles])
        is_polar = np.isin(topology.atoms["element"].to_numpy()[groups], ["C", "S"], invert=True)
        middles = np.nanmean(coords[groups], axis=1)
        radii = np.nanmax(np.linalg.norm(coords[groups] - middles[:, None], axis=2), axis=1)

        centres = np.vstack([points[:, CB], middles])
        reach = np.append(np.full(len(rows), kernels.RESIDUE_REACH), radii + _OBSTACLE_REACH)
        points = np.concatenate([points, coords[groups]])
        types = np.vstack([types, TYPES.index("obstacle") + is_polar])
        types[np.isnan(points[..., 0])] = TYPES.index("none")
        outside = np.ones(len(groups), dtype=np.int64)
        self._residues = kernels.Residues(
            n_loop=len(loop),
            points=np.nan_to_num(points, nan=_FAR).transpose(2, 0, 1).astype(np.float32, order="C"),
            centres=np.vstack([centres.T, reach**2]).astype(np.float32, order="C"),
            types=types.astype(np.uint32),
            position=np.append(position[rows], -_SEPARATE * outside),
            curve=np.append(kernels.N_POLAR_CURVES + kinds[rows], -outside),
            burial=np.append(burial, 0 * outside),
            n_types=len(TYPES),
        )

    def workspace(self) -> tuple[kernels.Residues, kernels.Scratch]:
        """What the kernels take. They write to both, so each thread needs its own."""
        own = self._residues
        residues = own._replace(points=own.points.copy(), centres=own.centres.copy())
        return residues, kernels.Scratch.allocate(residues)

    def __call__(self, coords: FloatArray) -> FloatArray:
        """The energies of m conformations of `Stretch.atoms`, up to a constant; shape (m,)."""
        (residues, scratch), table = self.workspace(), fitted_table()
        energies = np.empty(len(coords))
        for k, one in enumerate(coords):
            n_cells = kernels.list_cells(one[self.chain], residues, scratch)
            energies[k] = table[scratch.cells[:n_cells]].sum(dtype=float)
        return energies


_KIND = {name: index for index, name in enumerate(AMINO_ACIDS)}
# Residues this far apart along a chain are like those of two chains.
_SEPARATE = 5


def has_main_chain_energy(stretch: Stretch) -> bool:
    """Whether the stretch is a protein's loop, between whole anchors."""
    return stretch.is_protein and stretch.is_loop and bool((_main_chain_atoms(stretch) >= 0).all())


def _main_chain_atoms(stretch: Stretch) -> IntArray:
    """The N, CA and C of a stretch and its anchors, as positions in its ``atoms``, or −1."""
    places = range(len(stretch.rows))
    return np.array(
        [stretch.atom(place, name) for place in places for name in MAIN_CHAIN["protein"]]
    )


def _known_points(atoms: FloatArray, position: IntArray) -> FloatArray:
    """The (n, 7, 3) points of residues with these (n, 4, 3) N, CA, C and O; NaN where unknown."""
    points = np.empty((3, len(atoms), N_POINTS), dtype=np.float32)
    kernels.place_points(np.pad(atoms[:, :3].reshape(-1, 3), ((3, 3), (0, 0))), points)
    placed = points.transpose(1, 2, 0).astype(float)
    placed[:, O] = atoms[:, 3]
    placed[np.diff(position, prepend=-_SEPARATE) != 1, H] = np.nan
    return placed


def _usual_types(kinds: IntArray) -> IntArray:
    types = np.tile(np.arange(N_POINTS), (len(kinds), 1))
    types[:, CB] = TYPES.index(f"CB {AMINO_ACIDS[0]}") + kinds
    types[:, SC] = TYPES.index(f"SC {AMINO_ACIDS[0]}") + kinds
    types[kinds == _KIND["PRO"], H] = CA
    return types


def _in_context(
    points: FloatArray, types: IntArray, position: IntArray
) -> tuple[IntArray, FloatArray]:
    """The types of known residues' points, and the burial of their SC, as they lie together."""
    pairs = KDTree(points[:, CB]).query_pairs(kernels.RESIDUE_REACH, output_type="ndarray")
    pairs = pairs[np.abs(np.subtract(*position[pairs.T])) > 1]
    own, other = np.vstack([pairs, pairs[:, ::-1]]).T

    def squares(point: int, partner: int) -> FloatArray:
        return ((points[own, point] - points[other, partner]) ** 2).sum(axis=1)

    def burial(point: int) -> FloatArray:
        shares = np.fmax(1 - squares(point, CB) / kernels.BURIAL_RADIUS**2, 0.0)
        return np.bincount(own, shares, minlength=len(points)).astype(float)

    is_bond = (squares(H, O) < kernels.HYDROGEN_BOND**2) & (types[own, H] == H)
    types = types.copy()
    for point, name, bonded in ((H, "H", own[is_bond]), (O, "O", other[is_bond])):
        types[(types[:, point] == point) & (burial(point) > _BURIED), point] = TYPES.index(
            f"buried {name}"
        )
        types[bonded, point] = TYPES.index(f"bonded {name}")
    return types, burial(SC)


def _grouped(atoms: IntArray, residue: IntArray) -> IntArray:
    """The atoms in groups of one residue each, filled up with −1; shape (n_groups, 7)."""
    place = np.arange(len(atoms))
    place -= np.maximum.accumulate(np.where(np.diff(residue, prepend=-1) != 0, place, 0))
    group = np.cumsum(place % N_POINTS == 0) - 1
    groups = np.full((group.max(initial=-1) + 1, N_POINTS), -1)
    groups[group, place % N_POINTS] = atoms
    return groups
