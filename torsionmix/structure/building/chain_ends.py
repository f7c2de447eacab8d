"""The two ends of a built chain: as force fields expect them, capped, or left open."""

import logging
from functools import cached_property

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.z_matrix import HalfPlane
from torsionmix.structure.clashes import Spheres
from torsionmix.structure.measures import dihedral
from torsionmix.structure.residues import PHOSPHATE, RESIDUES

ENDS = ("standard", "capped", "open")

# Each new atom's bond length in Å and bond angle in degrees. Those of the caps are a peptide
# bond's, rounded from geometry.json; those of OXT are a carboxylate's, as in its aspartate.
_ACETYL_C = (1.33, 121.5)
_ACETYL_O = (1.235, 122.7)
_ACETYL_CH3 = (1.52, 116.6)
_AMIDE_N = (1.33, 116.6)
_AMIDE_CH3 = (1.46, 121.5)
_OXT = (1.25, 117.5)
_CARBONYL = 120.5  # the usual angle CA–C–O
# The angles that are tried when an end clashes: the broad allowed regions of the Ramachandran
# plot for a cap, by judgement, and any for a carboxylate.
OTHER_PHI = np.radians(np.arange(-160, -54, 15))
_OTHER_PSI = np.radians([*range(-50, 11, 15), *range(110, 171, 15)])
ANY_PSI = np.radians(np.arange(-180, 180, 20))
_PHI, _PSI, _OMEGA = 0, 1, 2

_log = logging.getLogger(__name__)


def check_ends(ends: str) -> str:
    """Return one of `ENDS` for any letter case."""
    if str(ends).lower() not in ENDS:
        raise InputError(f"ends must be 'standard', 'capped' or 'open', not {ends!r}")
    return ends.lower()


def terminal_oxygen(n: FloatArray, ca: FloatArray, c: FloatArray, o: FloatArray) -> FloatArray:
    """Where OXT lies, given (m, 3) positions of the last residue's other main-chain atoms."""
    return _place(n, ca, c, _OXT, dihedral(n, ca, c, o) + np.pi)


def acetyl_group(
    n: FloatArray, ca: FloatArray, c: FloatArray, phi: FloatArray, omega: FloatArray
) -> FloatArray:
    """The C, O and CH3 of ACE, (m, 3, 3), given the first residue's (m, 3) atoms and its angles."""
    carbon = _place(c, ca, n, _ACETYL_C, phi)
    oxygen = _place(ca, n, carbon, _ACETYL_O, omega + np.pi)
    return np.stack([carbon, oxygen, _place(ca, n, carbon, _ACETYL_CH3, omega)], axis=1)


def methylamide_group(
    n: FloatArray, ca: FloatArray, c: FloatArray, psi: FloatArray, carbonyl: float = _CARBONYL
) -> FloatArray:
    """The N and CH3 of NME, (m, 2, 3), given the last residue's (m, 3) atoms and its ψ.

    ``carbonyl`` is the angle CA–C–O in degrees. N shares its error between its own two angles.
    """
    length, angle = _AMIDE_N
    amide = _place(n, ca, c, (length, angle - (carbonyl - _CARBONYL) / 2), psi)
    return np.stack([amide, _place(ca, c, amide, _AMIDE_CH3, np.full_like(psi, np.pi))], axis=1)


class ChainEnds:
    """Gives the chains of a builder their ends.

    Parameters
    ----------
    builder : ChainBuilder
    ends : {"standard", "capped", "open"}
        "standard" adds OXT to a protein, and "capped" adds ACE and NME. Both take the 5′ phosphate
        from a nucleic acid, which leaves a hydroxyl. "open" changes nothing.

    Attributes
    ----------
    names : ndarray of shape (n_atoms,)
    residue_index : ndarray of shape (n_atoms,)
        The builder's residue that each atom belongs to, or −1 in a cap.

    Examples
    --------
    >>> ChainEnds(ChainBuilder(["GLY"]), "capped").names.tolist()
    ['C', 'O', 'CH3', 'N', 'CA', 'C', 'O', 'N', 'CH3']
    """

    def __init__(self, builder: ChainBuilder, ends: str) -> None:
        self._builder, ends = builder, check_ends(ends)
        is_protein = RESIDUES[builder.residues[0]].polymer == "protein"
        if ends == "capped" and not is_protein:
            _log.info("ACE and NME cap only proteins; a nucleic acid ends in hydroxyl groups")
        self._is_capped = is_protein and ends == "capped"
        self._is_acid = is_protein and ends == "standard"
        # The phosphate's atoms come first.
        self._n_dropped = 0 if is_protein or ends == "open" else len(PHOSPHATE)
        # NME's carbon has the name that GROMACS needs. OpenMM also takes the wwPDB's, C.
        self._before = ["C", "O", "CH3"] if self._is_capped else []
        self._after = ["N", "CH3"] if self._is_capped else ["OXT"] if self._is_acid else []
        own = slice(self._n_dropped, None)
        self.names = np.array([*self._before, *builder.names[own], *self._after])
        last = len(builder.residues) - 1 if self._is_acid else -1
        self.residue_index = np.concatenate(
            [np.full(len(self._before), -1), builder.residue_index[own], [last] * len(self._after)]
        ).astype(np.int64)

    @cached_property
    def atoms(self) -> pd.DataFrame:
        """The atoms in a chain A whose residues count from 1, so that ACE is number 0."""
        return self.label(self._builder.atoms.iloc[self._builder.starts[:-1]])

    def label(self, residues: pd.DataFrame) -> pd.DataFrame:
        """The atoms of residues that have the columns chain, resseq, icode and resname."""
        labels = {
            name: residues[name].to_numpy()[self.residue_index]
            for name in ("chain", "resseq", "icode", "resname")
        }
        if self._is_capped:
            labels["resname"] = labels["resname"].astype(object)
            for cap, name, number in (
                (slice(len(self._before)), "ACE", residues["resseq"].min() - 1),
                (slice(-len(self._after), None), "NME", residues["resseq"].max() + 1),
            ):
                labels["resname"][cap], labels["resseq"][cap] = name, number
                labels["icode"][cap] = ""
        own = {"name": self.names, "element": self.names.astype("U1")}
        return pd.DataFrame(labels | own | {"hetero": self.residue_index < 0})

    @cached_property
    def bonds(self) -> IntArray:
        """Every bond, as atom indices of shape (n_bonds, 2)."""
        builder, n_before = self._builder, len(self._before)
        kept = builder.bonds[(builder.bonds >= self._n_dropped).all(axis=1)]
        carbonyl, first_new = n_before + builder.starts[-2] + 2, len(self.names) - len(self._after)
        new = [(carbonyl, first_new)] if self._after else []
        if self._is_capped:
            new += [(0, 1), (0, 2), (0, n_before), (first_new, first_new + 1)]
        return np.vstack([kept + n_before - self._n_dropped, *new])

    def add(self, coords: FloatArray, angles: FloatArray) -> FloatArray:
        """Give ends to (m, n, 3) coordinates that were built from (m, n_residues, 7) ``angles``.

        The first φ and ω and the last ψ place the new atoms. NaN takes the usual value.
        """
        if not self._after:
            return coords[:, self._n_dropped :]
        given = np.where(np.isnan(angles), self._builder.usual, angles)
        return self._with_ends(coords, given[:, 0, _PHI], given[:, 0, _OMEGA], given[:, -1, _PSI])

    def add_without_clash(self, coords: FloatArray, angles: FloatArray) -> FloatArray | None:
        """Give ends to one (n, 3) conformation, or return None if there is no room for them.

        The first φ and ω are taken from the (n_residues, 7) ``angles``, and the last ψ from where
        the last oxygen lies. An end that clashes is turned to the nearest angle that is free.
        """
        if not self._after:
            return coords[self._n_dropped :]
        first = np.where(np.isnan(angles[0]), self._builder.usual[0], angles[0])
        last = self._builder.starts[-2]
        n, ca, c, o = coords[last : last + 4]
        psi = float(dihedral(n, ca, c, o)) + np.pi
        # Proline's ring fixes its φ.
        phis = _nearest_first(first[_PHI], [] if self._builder.residues[0] == "PRO" else OTHER_PHI)
        psis = _nearest_first(psi, _OTHER_PSI if self._is_capped else ANY_PSI)
        n_before, first_new = len(self._before), len(self.names) - len(self._after)
        oxygen = n_before + last + 3
        while phis and psis:
            trial = coords.copy()
            trial[last + 3] = turned(n, ca, c, o, psis[0] - psi)
            ended = self._with_ends(trial[None], *np.c_[[phis[0], first[_OMEGA], psis[0]]])[0]
            clashing = self._spheres.find_clashes(ended)
            if ((clashing >= first_new) | (clashing == oxygen)).any():
                psis.pop(0)
            elif (clashing < n_before).any():
                phis.pop(0)
            else:
                return ended
        return None

    @cached_property
    def _spheres(self) -> Spheres:
        return Spheres.from_bonds(self.names.astype("U1"), self.bonds)

    def _with_ends(
        self, coords: FloatArray, phi: FloatArray, omega: FloatArray, psi: FloatArray
    ) -> FloatArray:
        last = self._builder.starts[-2]
        n, ca, c, o = coords[:, last : last + 4].swapaxes(0, 1)
        if self._is_acid:
            return np.concatenate([coords, terminal_oxygen(n, ca, c, o)[:, None]], axis=1)
        after = methylamide_group(n, ca, c, psi)
        n, ca, c = coords[:, :3].swapaxes(0, 1)
        return np.concatenate([acetyl_group(n, ca, c, phi, omega), coords, after], axis=1)


def _nearest_first(angle: float, others: FloatArray | list[float]) -> list[float]:
    return [angle, *sorted(others, key=lambda other: abs(float(wrap(np.array(other - angle)))))]


def _place(
    a: FloatArray, b: FloatArray, c: FloatArray, bond: tuple[float, float], torsion: FloatArray
) -> FloatArray:
    """The (m, 3) positions of an atom d with this bond to c, and these torsions a–b–c–d."""
    plane = HalfPlane.at(a.T[None], b.T[None], c.T[None], torsion[None])
    return plane.point(np.array([bond[0]]), np.radians([[bond[1]]]))[0].T


def turned(a: FloatArray, b: FloatArray, c: FloatArray, d: FloatArray, by: float) -> FloatArray:
    """The position of d after a turn about the bond b–c."""
    length = float(np.linalg.norm(d - c))
    torsion = dihedral(a, b, c, d)[None] + by
    return _place(a[None], b[None], c[None], (length, degrees_at(b, c, d)), torsion)[0]


def degrees_at(a: FloatArray, b: FloatArray, c: FloatArray) -> float:
    """The bond angle a–b–c."""
    u, v = a - b, c - b
    return float(np.degrees(np.arccos(u @ v / (np.linalg.norm(u) * np.linalg.norm(v)))))
