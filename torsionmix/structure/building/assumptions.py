"""Tell the user where a built molecule is not simply what the table says."""

import logging
from collections import Counter

import numpy as np

from torsionmix._circle import wrap
from torsionmix._errors import warn
from torsionmix._types import BoolArray
from torsionmix._wording import counted
from torsionmix.structure.building import ring_pucker
from torsionmix.structure.building.bond_geometry import residue_geometry
from torsionmix.structure.building.from_table import ConformationSet
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.residue_names import D_AMINO_ACIDS, STAND_INS, standard_residue
from torsionmix.structure.residues import RESIDUES

# The angles that have an atom in the residue before, and in the one after.
_NEED_PREVIOUS = ("phi", "omega", "alpha")
_NEED_NEXT = ("psi", "epsilon", "zeta")
# An angle that moves by less is taken as unmoved; tables are written no more exactly.
_ROUNDING = np.radians(0.01)
# In degrees. Outside this range the ring's nitrogen is far from planar. By judgement.
_PROLINE_PHI = (-125, -15)

_log = logging.getLogger(__name__)


def report_assumptions(conformations: ConformationSet, ends: str) -> None:
    """Warn once for each kind of assumption that building these conformations makes."""
    exists = _exists(conformations, ends)
    messages = (
        _overruled_names(conformations),
        _replaced_residues(conformations),
        _usual_angles(conformations, exists),
        _moved_angles(conformations),
        _strained_prolines(conformations),
        _segments(conformations),
    )
    for message in filter(None, messages):
        warn(message)
    if counts := _count_by_angle(conformations, ~np.isnan(conformations.angles) & ~exists):
        _log.info("did not use angles that lie past the end of a chain or a side chain: %s", counts)


def _is_overruled(name: str, parent: str) -> bool:
    """Whether a name is that of a standard residue, and of another one than the parent."""
    if parent not in RESIDUES:
        return bool(standard_residue(name))
    if len(name) == 1:
        # Old files write a DNA's bases as RNA's, and the table then gives U the parent DT.
        return name.upper().replace("U", "T") != RESIDUES[parent].letter.replace("U", "T")
    return standard_residue(name) not in ("", parent, parent.removeprefix("D"))


def _overruled_names(conformations: ConformationSet) -> str | None:
    rows = conformations.residues[["resseq", "icode", "resname", "parent"]].to_numpy().tolist()
    if not (overruled := [row for row in rows if _is_overruled(*row[2:])]):
        return None
    resseq, icode, name, parent = overruled[0]
    return (
        f"the column parent overrules resname in {counted(len(overruled), 'residue')}, so {name} "
        f"{resseq}{icode} is built as {parent}; to change a residue, edit its parent too, or "
        "remove that column"
    )


def _replaced_residues(conformations: ConformationSet) -> str | None:
    counts: Counter[str] = Counter()
    for name, parent in zip(
        conformations.residues["resname"], conformations.residues["parent"], strict=True
    ):
        if _is_overruled(name, parent):
            continue
        if parent in STAND_INS:
            counts[f"{name or parent} as a bare backbone"] += 1
        elif len(name) > 1 and standard_residue(name) != parent:
            built = f"L-{parent}" if name in D_AMINO_ACIDS else parent
            counts[f"{name} as {built}"] += 1
        elif len(name) == 1 and name.upper() != RESIDUES[parent].letter:
            counts[f"{name} as {parent}"] += 1
    listed = ", ".join(f"{count} {change}" for change, count in counts.items())
    return f"built only standard residues: {listed}" if counts else None


def _usual_angles(conformations: ConformationSet, exists: BoolArray) -> str | None:
    # Many chains lack the 5′ phosphate, and with it their first β.
    first_beta = conformations.breaks[..., None] & (_angle_names(conformations) == "beta")
    counts = _count_by_angle(conformations, np.isnan(conformations.angles) & exists & ~first_beta)
    return f"took usual values for angles that the table lacks: {counts}" if counts else None


def _moved_angles(conformations: ConformationSet) -> str | None:
    with_ring = conformations.residues["template"].map(ring_pucker.ring_of).notna().to_numpy()
    given = conformations.angles[:, with_ring]
    fitted = ring_pucker.fit_to_rings(conformations.residues["template"][with_ring].tolist(), given)
    moved = np.zeros(conformations.angles.shape, dtype=bool)
    moved[:, with_ring] = abs(wrap(fitted - given)) > _ROUNDING
    if counts := _count_by_angle(conformations, moved):
        return (
            f"moved angles of proline or sugar rings to the nearest that close the ring: {counts}"
        )
    return None


def _strained_prolines(conformations: ConformationSet) -> str | None:
    prolines = (conformations.residues["template"] == "PRO").to_numpy()
    phi = np.degrees(wrap(conformations.angles[:, prolines, ring_pucker.PHI]))
    low, high = _PROLINE_PHI
    if count := np.count_nonzero(((phi < low) | (phi > high)) & ~conformations.breaks[:, prolines]):
        return (
            f"phi is outside {low}° to {high}° in {count:,} of {phi.size:,} prolines; it was built "
            "as given, which distorts the bonds at the ring's nitrogen"
        )
    return None


def _segments(conformations: ConformationSet) -> str | None:
    if (count := conformations.breaks.sum(axis=1).max()) > 1:
        return (
            f"angles do not tell how separate chains or segments lie to each other, so the {count} "
            "of them were set side by side, apart"
        )
    return None


def _angle_names(conformations: ConformationSet) -> np.ndarray:
    return np.array(
        [ANGLE_NAMES[RESIDUES[name].polymer] for name in conformations.residues["template"]]
    )


def _exists(conformations: ConformationSet, ends: str) -> BoolArray:
    """Which angles can be measured in the built molecule, as (m, n_residues, 7)."""
    names = _angle_names(conformations)
    usual = np.array([residue_geometry(name).usual for name in conformations.residues["template"]])
    is_bare = conformations.residues["parent"].isin(STAND_INS).to_numpy()
    absent = np.isnan(usual) | (is_bare[:, None] & (names == "chi"))
    is_capped = (ends == "capped") & (names[:, :1] == "phi")
    need_previous = (*_NEED_PREVIOUS, "beta") if ends != "open" else _NEED_PREVIOUS
    first, last = conformations.breaks, np.roll(conformations.breaks, -1, axis=1)
    absent = absent | (first[..., None] & np.isin(names, need_previous) & ~is_capped)
    absent |= last[..., None] & np.isin(names, _NEED_NEXT) & ~is_capped
    return ~absent


def _count_by_angle(conformations: ConformationSet, chosen: BoolArray) -> str:
    """Text such as "omega (75), chi1 (68)" for a mask of shape (m, n_residues, 7)."""
    names, per_residue = _angle_names(conformations), chosen.sum(axis=0)
    counts = {n: per_residue[names == n].sum() for n in ANGLE_NAMES["protein"] + ANGLE_NAMES["rna"]}
    return ", ".join(f"{name} ({count:,})" for name, count in counts.items() if count)
