"""The atoms, bonds and torsions that all the models of a molecule share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.clashes import Spheres
from torsionmix.structure.connectivity import in_small_ring
from torsionmix.structure.measures import dihedral
from torsionmix.structure.residue_names import D_AMINO_ACIDS, WATERS
from torsionmix.structure.residues import BACKBONE_TORSIONS, RESIDUES

_TRACE_ATOMS = ("CA", "C4'")


@dataclass(frozen=True)
class MoleculeTopology:
    """A molecule apart from its conformation.

    Attributes
    ----------
    atoms : DataFrame
        An ensemble's columns, and also standard_name; standard, the residue's standard name or "";
        and row, the residue's position in ``residues`` or −1.
    residues : DataFrame
        The polymer residues in chain order, with the columns parent, polymer and segment at least.
    torsion_atoms : ndarray of shape (n_residues, 7, 4)
        The atoms of each residue's angles, or −1 where it does not have one.
    bonds : ndarray of shape (n_bonds, 2)
    """

    atoms: pd.DataFrame
    residues: pd.DataFrame
    torsion_atoms: IntArray
    bonds: IntArray

    @cached_property
    def spheres(self) -> Spheres:
        return Spheres.from_bonds(self.atoms["element"], self.bonds)

    @cached_property
    def row(self) -> IntArray:
        """Each atom's residue, or −1 outside the polymers."""
        return self.atoms["row"].to_numpy()

    @cached_property
    def is_water(self) -> BoolArray:
        """Which atoms are of water."""
        return self.atoms["resname"].str.upper().isin(WATERS).to_numpy()

    @cached_property
    def exists(self) -> BoolArray:
        """Which angles have their four atoms, shape (n_residues, 7)."""
        return self.torsion_atoms[..., 0] >= 0

    @cached_property
    def angle_names(self) -> np.ndarray:
        """The name of each angle, shape (n_residues, 7)."""
        return np.array([ANGLE_NAMES[polymer] for polymer in self.residues["polymer"]])

    @cached_property
    def is_rotamer(self) -> BoolArray:
        """Which angles belong to an amino acid's side chain, shape (n_residues, 7)."""
        return np.isin(self.angle_names, ("chi1", "chi2", "chi3", "chi4"))

    @cached_property
    def is_peptide(self) -> BoolArray:
        """Which angles are ω, shape (n_residues, 7)."""
        return self.angle_names == "omega"

    @cached_property
    def is_mirrored(self) -> BoolArray:
        """The D-amino acids, for which no model speaks."""
        return np.isin(
            np.arange(len(self.residues)), self.row[self.atoms["resname"].isin(D_AMINO_ACIDS)]
        )

    @cached_property
    def can_turn(self) -> BoolArray:
        """The angles that exist and lie in no ring, as proline's φ and the sugar's δ do."""
        free = self.exists.copy()
        free[self.exists] = ~in_small_ring(self.bonds, self.torsion_atoms[self.exists][:, 1:3])
        return free

    @cached_property
    def trace(self) -> IntArray:
        """The CA or C4′ of each polymer residue, for RMSD and radius of gyration above all."""
        atoms = self.atoms
        is_centre = atoms["standard_name"].isin(_TRACE_ATOMS) & (atoms["element"] == "C")
        return np.flatnonzero(is_centre & (self.row >= 0))

    def per_atom(self, values: ArrayLike, outside: ArrayLike = False) -> np.ndarray:
        """Give each atom its residue's value, and ``outside`` to atoms outside the polymers."""
        return np.append(values, outside)[self.row]  # Row −1 is the appended value.

    def atom_of_rows(self, name: str) -> IntArray:
        """Each residue's atom of this standard name, or −1; shape (n_residues,)."""
        atoms = np.flatnonzero((self.atoms["standard_name"] == name) & (self.row >= 0))
        found = np.full(len(self.residues), -1)
        found[self.row[atoms]] = atoms
        return found

    def measure(self, coords: FloatArray) -> FloatArray:
        """The angles, (..., n_residues, 7), of (..., n_atoms, 3) coordinates."""
        angles = np.full((*coords.shape[:-2], *self.exists.shape), np.nan)
        corners = (coords[..., atoms, :] for atoms in self.torsion_atoms[self.exists].T)
        angles[..., self.exists] = dihedral(*corners)
        return angles

    def subset(self, kept: BoolArray) -> "MoleculeTopology":
        """Keep the marked atoms, and the residues, angles and bonds that they make up."""
        rows = np.unique(self.row[kept & (self.row >= 0)])
        atoms = self.atoms[kept].reset_index(drop=True)
        atoms["row"] = np.where(atoms["row"] < 0, -1, np.searchsorted(rows, atoms["row"]))
        torsion_atoms, bonds = renumber(self.torsion_atoms[rows], kept), renumber(self.bonds, kept)
        residues = self.residues.iloc[rows].reset_index(drop=True)
        return MoleculeTopology(atoms, residues, torsion_atoms, bonds[bonds[:, 0] >= 0])


def renumber(groups: IntArray, kept: BoolArray) -> IntArray:
    """Count atoms among the kept ones. A group, on the last axis, that loses one becomes all −1."""
    renumbered = np.where((groups >= 0) & kept[groups], np.cumsum(kept)[groups] - 1, -1)
    return np.where((renumbered < 0).any(axis=-1, keepdims=True), -1, renumbered)


def torsion_atoms_by_name(atoms: pd.DataFrame, residues: pd.DataFrame) -> IntArray:
    """Find the atoms of every angle by their standard names; see `MoleculeTopology`."""
    index = {key: i for i, key in enumerate(zip(atoms["row"], atoms["standard_name"], strict=True))}
    segment = dict(enumerate(residues["segment"]))
    torsion_atoms = np.full((len(residues), 7, 4), -1)
    for row, (parent, polymer) in enumerate(residues[["parent", "polymer"]].to_numpy()):
        own = RESIDUES[parent].torsions if parent in RESIDUES else {}
        definitions = BACKBONE_TORSIONS[polymer] | {
            angle: [(0, name) for name in names] for angle, names in own.items()
        }
        for column, angle in enumerate(ANGLE_NAMES[polymer]):
            found = [
                index[row + offset, name]
                for offset, name in definitions.get(angle, ())
                if segment.get(row + offset) == segment[row] and (row + offset, name) in index
            ]
            if len(found) == 4:
                torsion_atoms[row, column] = found
    return torsion_atoms


# Cut out the part of a structure in which something moves, so that the rest costs no time.


def excerpt(topology: MoleculeTopology, kept: BoolArray) -> MoleculeTopology:
    """As `MoleculeTopology.subset`, with a new segment wherever residues were left out."""
    rows = np.unique(topology.row[kept & (topology.row >= 0)])
    part = topology.subset(kept)
    segments = part.residues["segment"].to_numpy()
    is_break = (np.diff(segments, prepend=-1) != 0) | (np.diff(rows, prepend=-1) > 1)
    return replace(part, residues=part.residues.assign(segment=np.cumsum(is_break)))


def is_within(coords: FloatArray, points: FloatArray, distance: float) -> BoolArray:
    """Mark the (n, 3) ``coords`` that are near any of the points. NaN is near nothing."""
    is_near = ~np.isnan(coords[:, 0])
    tree = KDTree(points.reshape(-1, 3), balanced_tree=False, compact_nodes=False)
    is_near[is_near] = np.isfinite(tree.query(coords[is_near], distance_upper_bound=distance)[0])
    return is_near
