"""The puckers that the five-membered rings of proline and of the sugar can take.

The torsions of such a ring are ν_j = A cos(P + 144° j), for an amplitude A and a phase P (Altona
and Sundaralingam, 1972), so two of them settle the rest. For successive torsions s and t,

    t = −s cos 36° + w sin 36°,    A² = s² + w²,

where w, called the twist here, is the part of the pucker that s leaves open. A ring closes with
sound bond angles as long as A is not too large.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._circle import wrap
from torsionmix._types import FloatArray
from torsionmix.structure.building.bond_geometry import ring_shape
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.residues import RESIDUES

_COS, _SIN = np.cos(np.pi / 5), np.sin(np.pi / 5)
PHI, CHI1, CHI2 = (ANGLE_NAMES["protein"].index(name) for name in ("phi", "chi1", "chi2"))
DELTA = ANGLE_NAMES["rna"].index("delta")

# A flat sugar has δ = 120°. Puckering moves δ by up to the ring's amplitude, and bending the two
# bonds that leave the ring adds a little more. The reach is by judgement.
_FLAT_DELTA = np.radians(120.0)
_DELTA_REACH = np.radians(75.0)


@dataclass(frozen=True)
class Ring:
    """A ring a–b–c–d–e that is closed by the bond e–a.

    Attributes
    ----------
    name : str
    atoms : tuple of five str
    bent : tuple of two str
        The atoms whose Z-matrix rows hold the ring's bond angles at b and at c.
    backbone_angle : str
        The angle that the usual twist depends on.
    max_amplitude : float
        In radians; more than crystal structures show.
    """

    name: str
    atoms: tuple[str, ...]
    bent: tuple[str, str]
    backbone_angle: str
    max_amplitude: float

    def usual_torsion(self, first: FloatArray, backbone: FloatArray) -> FloatArray:
        """The second torsion that goes with the first and with the backbone angle."""
        shape = ring_shape(self.name)
        middle = shape.knots.mean()
        usual = np.interp(middle + wrap(backbone - middle), shape.knots, shape.twists)
        return self.nearest_torsion(
            first, _SIN * (usual + shape.twist_slope * first) - _COS * first
        )

    def nearest_torsion(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """The second torsion, or the nearest one with which the ring closes."""
        room = _SIN * np.sqrt(np.maximum(self.max_amplitude**2 - first**2, 0.0))
        return np.clip(second, -_COS * first - room, -_COS * first + room)

    def bond_angles(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """The angles at b and c, stacked on a new first axis. They narrow as the ring puckers."""
        return np.tensordot(ring_shape(self.name).bond_angles, pucker_terms(first, second), 1)


# The amplitudes are by judgement, with a margin over those of crystal structures.
PROLINE = Ring(
    name="proline",
    atoms=("N", "CA", "CB", "CG", "CD"),
    bent=("CB", "CG"),
    backbone_angle="phi",
    max_amplitude=np.radians(60.0),
)
SUGAR = Ring(
    name="sugar",
    atoms=("O4'", "C4'", "C3'", "C2'", "C1'"),
    bent=("O4'", "C2'"),
    backbone_angle="delta",
    max_amplitude=np.radians(52.0),
)


def ring_of(residue: str) -> Ring | None:
    """The flexible ring of a standard residue, if it has one."""
    if residue not in RESIDUES:
        return None
    if RESIDUES[residue].polymer != "protein":
        return SUGAR
    return PROLINE if residue == "PRO" else None


def pucker_terms(first: FloatArray, second: FloatArray) -> FloatArray:
    """1, s², t² and st, stacked on a new first axis."""
    return np.stack([np.ones_like(first), first**2, second**2, first * second])


def twist(first: FloatArray, second: FloatArray) -> FloatArray:
    """The twist w of a ring with two successive torsions s and t."""
    return (second + _COS * first) / _SIN


def proline_torsions(angles: FloatArray, usual_chi1: float) -> tuple[FloatArray, FloatArray]:
    """χ1 and χ2 of prolines with angles of shape (..., 7), where either or both may be NaN."""
    chi1, chi2 = angles[..., CHI1], angles[..., CHI2]
    untwisted = -_COS * np.clip(chi2, -PROLINE.max_amplitude, PROLINE.max_amplitude)
    chi1 = np.where(np.isnan(chi1), np.where(np.isnan(chi2), usual_chi1, untwisted), chi1)
    usual_chi2 = PROLINE.usual_torsion(chi1, angles[..., PHI])
    return chi1, np.where(np.isnan(chi2), usual_chi2, chi2)


def fit_to_rings(residues: Sequence[str], angles: ArrayLike) -> FloatArray:
    """Move the angles that a closed ring cannot take to the nearest that it can.

    These are χ1 and χ2 of proline, and δ. Every other value, NaN included, is returned bit for bit.
    The builder honours the result exactly.

    Parameters
    ----------
    residues : sequence of str, of length n_residues
        Residue names. One that is not standard has no ring.
    angles : array_like of shape (..., n_residues, 7)
        Radians: φ, ψ, ω and χ1 to χ4, or α to ζ and χ.

    Returns
    -------
    ndarray of shape (..., n_residues, 7)

    Examples
    --------
    >>> drawn = np.radians([[-65, 150, 180, 100, 0, np.nan, np.nan]])
    >>> np.degrees(fit_to_rings(["PRO"], drawn))[0, 3:5].round().tolist()
    [60.0, -49.0]
    """
    fitted = np.array(angles, dtype=float)
    rings = [ring_of(name) for name in residues]
    prolines = [i for i, ring in enumerate(rings) if ring is PROLINE]
    sugars = [i for i, ring in enumerate(rings) if ring is SUGAR]

    limit = PROLINE.max_amplitude
    chi1 = _within_reach(fitted[..., prolines, CHI1], 0.0, limit)
    chi2 = _within_reach(fitted[..., prolines, CHI2], 0.0, limit)
    nearest = np.where(np.isnan(chi1), chi2, PROLINE.nearest_torsion(chi1, wrap(chi2)))
    fitted[..., prolines, CHI1], fitted[..., prolines, CHI2] = chi1, nearest
    fitted[..., sugars, DELTA] = _within_reach(
        fitted[..., sugars, DELTA], _FLAT_DELTA, _DELTA_REACH
    )
    return fitted


def _within_reach(angle: FloatArray, centre: float, reach: float) -> FloatArray:
    offset = wrap(angle - centre)
    return wrap(np.where(abs(offset) > reach, centre + np.copysign(reach, offset), angle))
