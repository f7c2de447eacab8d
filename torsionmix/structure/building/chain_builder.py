"""Build all heavy atoms of one unbroken chain from arrays of angles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.building import ring_pucker
from torsionmix.structure.building.bond_geometry import (
    MAX_SHIFT,
    residue_geometry,
    ring_shape,
    series_terms,
)
from torsionmix.structure.building.z_matrix import (
    ANGLE_NAMES,
    HalfPlane,
    trace_chain,
    z_matrix_rows,
)
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES

#: Atoms × conformations in one block of work, which then stays near the processor's cache.
#: By judgement.
_BLOCK = 100_000
_N_ANGLES = 7


@dataclass(frozen=True)
class _Plan:
    """The Z-matrix rows of a run of atoms as arrays, with one row per atom."""

    #: (n, 3) The atoms a, b and c, counted from the atom itself; unused on the main chain.
    references: IntArray
    #: (n, 2) The driver's residue offset and column; the column is −1 where there is no driver.
    drivers: IntArray
    #: (n,) 0 on the main chain, and elsewhere one more than the deepest reference.
    depths: IntArray


@cache
def _residue_plan(name: str) -> _Plan:
    residue = RESIDUES[name]
    references = np.zeros((len(residue.atoms), 3), dtype=int)
    drivers = np.tile([0, -1], (len(residue.atoms), 1))
    depths = np.zeros(len(residue.atoms), dtype=int)
    for z_row in z_matrix_rows(name):
        i = residue.atoms.index(z_row.atom)
        if z_row.driver:
            drivers[i] = z_row.driver[0], ANGLE_NAMES[residue.polymer].index(z_row.driver[1])
        if z_row.atom not in MAIN_CHAIN[residue.polymer]:
            sources = np.array([residue.atoms.index(atom) for _, atom in z_row.references])
            references[i], depths[i] = sources - i, 1 + depths[sources].max()
    return _Plan(references, drivers, depths)


class ChainBuilder:
    """Coordinates from torsion angles, for many conformations of one sequence.

    Parameters
    ----------
    residues : sequence of str
        Standard residue names of one unbroken chain: all amino acids, or all nucleotides.

    Attributes
    ----------
    residues : tuple of str
    angle_names : tuple of str
        The seven angles on the last axis of ``angles``: φ, ψ, ω and χ1 to χ4, or α to ζ and χ.
    names : ndarray of shape (n_atoms,)
        The atoms' names, in wwPDB order within each residue.
    residue_index : ndarray of shape (n_atoms,)
    starts : ndarray of shape (n_residues + 1,)
        Residue i has the atoms from ``starts[i]`` up to ``starts[i + 1]``.
    usual : ndarray of shape (n_residues, 7)
        The values that stand in for NaN, and NaN for the angles that a residue does not have.

    Examples
    --------
    >>> builder = ChainBuilder(["GLY", "PRO"])
    >>> builder.build(np.full((5, 2, 7), np.nan)).shape
    (5, 11, 3)
    """

    def __init__(self, residues: Sequence[str]) -> None:
        self.residues = tuple(residues)
        self._polymer = _polymer_of(self.residues)
        self.angle_names = ANGLE_NAMES[self._polymer]
        sizes = [len(RESIDUES[name].atoms) for name in self.residues]
        self.starts = np.concatenate([[0], np.cumsum(sizes)])
        self.residue_index = np.repeat(np.arange(len(sizes)), sizes)
        self.names = np.array([atom for name in self.residues for atom in RESIDUES[name].atoms])
        self._load_plan()
        self._load_geometry(max(sizes))

        self._ring = ring_pucker.PROLINE if self._polymer == "protein" else ring_pucker.SUGAR
        has_ring = np.array([ring_pucker.ring_of(name) is not None for name in self.residues])
        self._ring_residues = np.flatnonzero(has_ring)
        self._ring_atoms = {
            atom: np.flatnonzero((self.names == atom) & has_ring[self.residue_index])
            for atom in self._ring.atoms
        }

    def _load_plan(self) -> None:
        plans = [_residue_plan(name) for name in self.residues]
        plan = _Plan(*(np.concatenate([getattr(p, f.name) for p in plans]) for f in fields(_Plan)))
        self._references = plan.references + np.arange(len(self.names))[:, None]
        self._driven = np.flatnonzero(plan.drivers[:, 1] >= 0)
        offsets, columns = plan.drivers[self._driven].T
        self._drivers = np.maximum(self.residue_index[self._driven] + offsets, 0), columns
        self._main_chain, *self._shells = (
            np.flatnonzero(plan.depths == depth) for depth in range(plan.depths.max() + 1)
        )

    def _load_geometry(self, width: int) -> None:
        geometries = [residue_geometry(name) for name in self.residues]
        self.usual = np.array([geometry.usual for geometry in geometries])
        self._lengths = np.concatenate([geometry.lengths for geometry in geometries])
        self._means = np.concatenate([geometry.means for geometry in geometries])
        # Padded to one width, the series of all residues are a single batched matrix product.
        self._slots = np.arange(len(self.names)) - self.starts[self.residue_index]
        series = np.concatenate([geometry.series for geometry in geometries])
        self._series = np.zeros((len(geometries), width, *series.shape[1:]))
        self._series[self.residue_index, self._slots] = series

    @cached_property
    def atoms(self) -> pd.DataFrame:
        """The atoms as an ensemble lists them, in a chain A that is numbered from 1."""
        return pd.DataFrame(
            {
                "chain": "A",
                "resseq": self.residue_index + 1,
                "icode": "",
                "resname": np.array(self.residues)[self.residue_index],
                "name": self.names,
                "element": self.names.astype("U1"),
                "hetero": False,
            }
        )

    @cached_property
    def bonds(self) -> IntArray:
        """Every bond, those between residues included, as atom indices of shape (n_bonds, 2)."""
        within = [
            start + _residue_bonds(name)
            for start, name in zip(self.starts, self.residues, strict=False)
        ]
        main_chain = self._main_chain.reshape(len(self.residues), -1)
        return np.concatenate([*within, np.column_stack([main_chain[:-1, -1], main_chain[1:, 0]])])

    def resolve(self, angles: ArrayLike) -> FloatArray:
        """The angles as they are built: usual values for NaN, and puckers that rings can take.

        Both the argument and the result have the shape (m, n_residues, 7).
        """
        given = np.asarray(angles, dtype=float)
        if given.ndim != 3 or given.shape[1:] != self.usual.shape:
            raise InputError(
                f"angles must have the shape (m, {len(self.residues)}, {_N_ANGLES}), "
                f"not {given.shape}"
            )
        given = ring_pucker.fit_to_rings(self.residues, given)
        resolved = np.where(np.isnan(given) | np.isnan(self.usual), self.usual, given)
        if self._ring == ring_pucker.PROLINE and len(self._ring_residues):
            rows, chi = self._ring_residues, slice(ring_pucker.CHI1, ring_pucker.CHI2 + 1)
            prolines = resolved[:, rows]
            prolines[..., chi] = given[:, rows, chi]
            torsions = ring_pucker.proline_torsions(prolines, self.usual[rows[0], ring_pucker.CHI1])
            resolved[:, rows, chi] = np.stack(torsions, axis=-1)
        return resolved

    def build(self, angles: ArrayLike) -> FloatArray:
        """Place every atom, with the first at the origin and the second on the x axis.

        Parameters
        ----------
        angles : array_like of shape (m, n_residues, 7)
            Radians. NaN takes the usual value.

        Returns
        -------
        ndarray of shape (m, n_atoms, 3)
        """
        resolved = self.resolve(angles)
        coords = np.empty((len(resolved), len(self.names), 3))
        main = self._main_chain
        for block in self._blocks(len(resolved)):
            bends, torsions = self._internal_coordinates(resolved[block])
            positions = np.empty((len(self.names), 3, bends.shape[1]))
            positions[main] = trace_chain(self._lengths[main], bends[main], torsions[main])
            for atoms in self._shells:
                positions[atoms] = self._place(atoms, positions, bends, torsions)
            coords[block] = positions.transpose(2, 0, 1)
        return coords

    def complete(self, coords: ArrayLike, angles: ArrayLike) -> FloatArray:
        """Place the atoms that are NaN onto those that are given.

        An atom that is placed from a new one is placed anew as well, so that blanking CG redraws
        the side chain beyond it, and blanking O4′ redraws the sugar and the base. The main chain is
        never moved or filled in. An atom that needs a missing main-chain atom is left as it was.

        Parameters
        ----------
        coords : array_like of shape (m, n_atoms, 3) or (n_atoms, 3)
        angles : array_like of shape (m, n_residues, 7)
            The backbone angles of ``coords``, and the χ angles to build. NaN takes the usual value.

        Returns
        -------
        ndarray of shape (m, n_atoms, 3)
        """
        resolved = self.resolve(angles)
        result = np.array(np.broadcast_to(coords, (len(resolved), len(self.names), 3)), dtype=float)
        for block in self._blocks(len(resolved)):
            bends, torsions = self._internal_coordinates(resolved[block])
            positions = result[block].transpose(1, 2, 0).copy()
            renewed: BoolArray = np.zeros(bends.shape, dtype=bool)
            for shell in self._shells:
                due = np.isnan(positions[shell, 0]) | renewed[self._references[shell]].any(axis=1)
                atoms, due = shell[due.any(axis=1)], due[due.any(axis=1)]
                placed = self._place(atoms, positions, bends, torsions)
                renewed[atoms] = due & ~np.isnan(placed[:, 0])
                positions[atoms] = np.where(renewed[atoms, None], placed, positions[atoms])
            result[block] = positions.transpose(2, 0, 1)
        return result

    def _blocks(self, n_conformations: int) -> Iterator[slice]:
        step = max(_BLOCK // len(self.names), 16)
        return (slice(start, start + step) for start in range(0, n_conformations, step))

    def _internal_coordinates(self, resolved: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each atom's bond angle and torsion, both of shape (n_atoms, m)."""
        angles = np.nan_to_num(resolved.transpose(1, 2, 0))
        n_residues, width, _, n_terms = self._series.shape
        shifts = self._series.reshape(n_residues, -1, n_terms) @ series_terms(self._polymer, angles)
        shifts = shifts.reshape(n_residues, width, 2, -1)[self.residue_index, self._slots]
        values = self._means[..., None] + np.clip(shifts, -MAX_SHIFT, MAX_SHIFT)
        bends, torsions = values[:, 0], values[:, 1]
        torsions[self._driven] += angles[self._drivers]
        self._pucker(angles[self._ring_residues], bends, torsions)
        return bends, torsions

    def _pucker(self, angles: FloatArray, bends: FloatArray, torsions: FloatArray) -> None:
        """Give the rings' atoms the torsions and bond angles of their puckers, in place."""
        ring = self._ring
        a, _, _, d, e = self._ring_atoms.values()
        if ring == ring_pucker.SUGAR:
            wanted = wrap(torsions[d])
            torsions[d] = np.clip(wanted, -ring.max_amplitude, ring.max_amplitude)
            torsions[e] = ring.usual_torsion(torsions[d], angles[:, ring_pucker.DELTA])
            # The part of δ that the ring cannot take up is shared by the centres C4′ and C3′.
            torsions[a] -= (wanted - torsions[d]) / 2
        for atom, bend in zip(ring.bent, ring.bond_angles(torsions[d], torsions[e]), strict=True):
            bends[self._ring_atoms[atom]] = bend

    def _place(
        self, atoms: IntArray, positions: FloatArray, bends: FloatArray, torsions: FloatArray
    ) -> FloatArray:
        a, b, c = positions[self._references[atoms].T]
        plane = HalfPlane.at(a, b, c, torsions[atoms])
        lengths, bend = self._lengths[atoms], bends[atoms]
        first, *_, last = self._ring_atoms.values()
        _, closing, which = np.intersect1d(atoms, last, assume_unique=True, return_indices=True)
        if len(closing):
            bend[closing] = HalfPlane(*(part[closing] for part in plane)).closing_angle(
                lengths[closing],
                positions[first[which]],
                ring_shape(self._ring.name).closing_length,
            )
        return plane.point(lengths, bend)


@cache
def _residue_bonds(name: str) -> IntArray:
    residue = RESIDUES[name]
    return np.array([[residue.atoms.index(atom) for atom in bond] for bond in residue.bonds])


def _polymer_of(residues: tuple[str, ...]) -> str:
    """The polymer of the first residue. RNA and DNA can share a chain."""
    if not residues:
        raise InputError("a chain needs at least one residue")
    if unknown := sorted(set(residues) - set(RESIDUES)):
        raise InputError(f"not standard residues: {', '.join(unknown)}; give their parents' names")
    if len({RESIDUES[name].polymer == "protein" for name in set(residues)}) > 1:
        raise InputError("amino acids and nucleotides cannot share a chain; build them apart")
    return RESIDUES[residues[0]].polymer
