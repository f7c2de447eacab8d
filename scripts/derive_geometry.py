#!/usr/bin/env python3
"""Measure the builder's geometry in crystal structures, and write it into the package.

    python scripts/derive_geometry.py CORPUS/protein/train CORPUS/rna/train

Each argument is a folder of structure files. If a MANIFEST.tsv lies beside a folder, with the
columns file, nr_chains and resolution, only those chains of the sharper entries are used.
"""

import argparse
import csv
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torsionmix._circle import wrap
from torsionmix._errors import TorsionmixWarning
from torsionmix._io.output_files import atomic_path
from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure import building
from torsionmix.structure.building import ring_pucker
from torsionmix.structure.building.bond_geometry import series_terms
from torsionmix.structure.building.z_matrix import ANGLE_NAMES, ZMatrixRow, z_matrix_rows
from torsionmix.structure.measures import dihedral
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.residues import MAIN_CHAIN, RESIDUES, Site

# The settings below were chosen by judgement.
#: In Å. Coarser structures mostly repeat the restraints that they were refined with.
MAX_RESOLUTION = {"protein": 1.6, "rna": 2.6}
#: Further from the median than this (Å, bond angle, torsion), an atom is misnamed or misplaced.
OUTLIER = np.array([0.1, np.radians(20), np.radians(40)])
#: Shrinks a series towards zero as much as this many observations without any shift would.
RIDGE = 20.0
#: A series whose root-mean-square shift is smaller is left out.
MIN_SHIFT = np.radians(0.4)
#: A residue's usual angles are the mean of the densest ball of this radius.
MODE_RADIUS = np.radians(20)
#: The values of φ or δ, in degrees, at which a ring's usual twist is measured.
KNOTS = {"proline": np.arange(-95, -44, 10), "sugar": np.arange(70, 161, 10)}
#: The corpus holds next to no DNA, which borrows RNA's geometry and these textbook values.
THYMINE_METHYL = {"length": 1.5, "angle": 123.0, "torsion": 180.0}
B_FORM = dict(zip(ANGLE_NAMES["dna"], (-60, 175, 50, 130, -175, -100, -110), strict=True))


@dataclass(frozen=True)
class Residues:
    """The residues of one polymer, end to end, with a blank one between unbonded neighbours."""

    polymer: str
    names: np.ndarray
    angles: FloatArray
    positions: dict[str, FloatArray]

    def at(self, site: Site) -> FloatArray:
        offset, atom = site
        return np.roll(self.positions[atom], -offset, axis=0)

    def angle(self, name: str, offset: int = 0) -> FloatArray:
        return np.roll(self.angles[:, ANGLE_NAMES[self.polymer].index(name)], -offset)


def entries(folders: list[Path]) -> Iterator[tuple[Path, list[str] | None, float]]:
    """Each file, with its chains and resolution if a manifest gives them."""
    for folder in folders:
        manifest = folder.resolve().parent / "MANIFEST.tsv"
        if not manifest.exists():
            yield from ((p, None, 0.0) for p in sorted(folder.iterdir()) if is_structure_file(p))
            continue
        for row in csv.DictReader(manifest.read_text().splitlines(), delimiter="\t"):
            if (folder / row["file"]).exists() and re.fullmatch(r"[\d.]+", row["resolution"]):
                chains = row["nr_chains"].replace("_", "").split(",")
                yield folder / row["file"], chains, float(row["resolution"])


def collect(folders: list[Path]) -> list[Residues]:
    """Read the unmodified residues of proteins and of RNA."""
    pieces: dict[str, list[tuple[np.ndarray, ...]]] = {polymer: [] for polymer in MAX_RESOLUTION}
    for path, chains, resolution in entries(folders):
        if resolution > max(MAX_RESOLUTION.values()):
            continue
        molecule = read_molecule(path)
        table, atoms = molecule.table, molecule.atoms
        usable = (table.resname == table.parent) & (chains is None or table.chain.isin(chains))
        for (polymer, _), rows in table[usable].groupby(["polymer", "segment"]):
            if resolution > MAX_RESOLUTION.get(polymer, -1.0):
                continue
            rows = rows.reindex(range(rows.index[0], rows.index[-1] + 2))
            kept = atoms.row.isin(rows.dropna(subset="parent").index).to_numpy()
            place = atoms.row.to_numpy()[kept] - rows.index[0]
            place += sum(len(piece[0]) for piece in pieces[polymer])
            pieces[polymer].append(
                (
                    rows.parent.fillna("").to_numpy(str),
                    rows[list(ANGLE_NAMES[polymer])].to_numpy(),
                    place,
                    atoms.standard_name.to_numpy(str)[kept],
                    molecule.coords[kept],
                )
            )
    return [join(polymer, found) for polymer, found in pieces.items()]


def join(polymer: str, pieces: list[tuple[np.ndarray, ...]]) -> Residues:
    if not pieces:
        raise SystemExit(f"the folders hold no {polymer} structure; both kinds are needed")
    names, angles, place, atom_names, coords = map(np.concatenate, zip(*pieces, strict=True))
    positions = {}
    for atom in {atom for r in RESIDUES.values() if r.polymer == polymer for atom in r.atoms}:
        positions[atom] = np.full((len(names), 3), np.nan)
        positions[atom][place[atom_names == atom]] = coords[atom_names == atom]
    return Residues(polymer, names, angles, positions)


def bond_angle(b: FloatArray, c: FloatArray, d: FloatArray) -> FloatArray:
    return np.arctan2(
        np.linalg.norm(np.cross(b - c, d - c), axis=1), ((b - c) * (d - c)).sum(axis=1)
    )


def measure(data: Residues, z_row: ZMatrixRow) -> FloatArray:
    """Every residue's bond length, bond angle and torsion less its driver, as (n, 3)."""
    a, b, c, d = map(data.at, (*z_row.references, (0, z_row.atom)))
    driver = data.angle(z_row.driver[1], z_row.driver[0]) if z_row.driver else 0.0
    torsion = 0.0 * d[:, 0] if z_row.exact else wrap(dihedral(a, b, c, d) - driver)
    return np.column_stack([np.linalg.norm(d - c, axis=1), bond_angle(b, c, d), torsion])


def inliers(values: FloatArray, among: BoolArray) -> tuple[FloatArray, BoolArray]:
    """The values with their torsions unwrapped around the commonest, and which rows are near it."""
    among = among & np.isfinite(values).all(axis=1)
    peak = mode(values[among, 2:])[0]
    values = np.column_stack([values[:, :2], peak + wrap(values[:, 2] - peak)])
    return values, among & (abs(values - np.median(values[among], axis=0)) < OUTLIER).all(axis=1)


def mode(angles: FloatArray) -> FloatArray:
    """The centre of the fullest ball, among the complete rows of angles."""
    # Twice, as a tiny negative angle first rounds to 2π, which the tree refuses.
    points = angles[np.isfinite(angles).all(axis=1)] % (2 * np.pi) % (2 * np.pi)
    tree = KDTree(points, boxsize=2 * np.pi)
    trials = points[:: max(len(points) // 200, 1)]
    centre = trials[tree.query_ball_point(trials, MODE_RADIUS, return_length=True).argmax()]
    for _ in range(5):
        offsets = wrap(points - centre)
        centre = centre + offsets[np.linalg.norm(offsets, axis=1) < MODE_RADIUS].mean(axis=0)
    return wrap(centre)


def ridge(terms: FloatArray, values: FloatArray) -> FloatArray:
    """Least squares with every coefficient but the constant's shrunk towards zero."""
    penalty = RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
    return np.linalg.solve(terms.T @ terms + penalty, terms.T @ values)


def fit_atom(data: Residues, terms: FloatArray, name: str, z_row: ZMatrixRow) -> dict[str, Any]:
    """Fit one atom of one residue type, starting from all types that place it in the same way."""
    own = data.names == name
    alike = [
        n for n, r in RESIDUES.items() if r.polymer == data.polymer and z_row in z_matrix_rows(n)
    ]
    values, pool = inliers(measure(data, z_row), own)
    # Pooling gives every residue type the bond angles of a cis peptide, which few are seen in.
    if z_row.atom in (*MAIN_CHAIN[data.polymer], "O"):
        values, pool = inliers(values, np.isin(data.names, alike))
    own &= pool
    length, *means = values[own].mean(axis=0)
    entry: dict[str, Any] = {"length": round(length, 3)}
    for key, mean, column in zip(("angle", "torsion"), means, values.T[1:], strict=True):
        series = ridge(terms[pool], column[pool] - mean)
        series += ridge(terms[own], column[own] - mean - terms[own] @ series)
        if key == "torsion" and abs(np.sin(mean)) < np.sin(np.radians(4)) and not z_row.driver:
            mean, series = np.pi * (np.cos(mean) < 0), 0 * series  # a planar group
        entry[key] = degrees(wrap(mean))
        matters = (terms[own] @ series).std() > MIN_SHIFT or abs(series[1:]).max() > 3 * MIN_SHIFT
        if matters and not set_by_ring(name, z_row.atom, key):
            entry[f"{key}_series"] = degrees(series)
    return entry


def set_by_ring(name: str, atom: str, key: str) -> bool:
    """Whether the builder takes this angle or torsion from the ring's shape instead."""
    ring = ring_pucker.ring_of(name)
    return ring is not None and (atom == ring.atoms[-1] or (key == "angle" and atom in ring.bent))


def stiffen_planar_forks(name: str, atoms: dict[str, Any]) -> None:
    """Tilt both branches of a planar fork together, so that an aromatic ring keeps its shape."""
    bonds = set(map(frozenset, RESIDUES[name].bonds))
    for z_row in z_matrix_rows(name):
        (_, a), _, (_, c) = z_row.references
        entry = atoms[z_row.atom]
        if not z_row.driver and entry["torsion"] == 180 and {a, c} in bonds:
            entry.pop("angle_series", None)
            if "angle_series" in atoms[a]:
                entry["angle_series"] = [0.0 - term for term in atoms[a]["angle_series"]]


def usual_angles(data: Residues, name: str) -> dict[str, float]:
    """The polymer's commonest backbone, and the residue's commonest side chain."""
    if data.polymer == "rna":
        return dict(zip(ANGLE_NAMES["rna"], whole_degrees(mode(data.angles)), strict=True))
    backbone = mode(np.column_stack([data.angle("phi"), data.angle("psi")]))
    usual = dict(zip(("phi", "psi", "omega"), [*whole_degrees(backbone), 180.0], strict=True))
    if names := list(RESIDUES[name].torsions):
        chis = np.column_stack([data.angle(chi) for chi in names])
        for i in map(names.index, RESIDUES[name].symmetric):
            chis[:, i] = wrap(2 * chis[:, i]) / 2
        usual |= zip(names, whole_degrees(mode(chis[data.names == name])), strict=True)
    return usual


def whole_degrees(radians: FloatArray) -> list[float]:
    return (np.degrees(radians).round() + 0.0).tolist()


def fit_ring(data: Residues, ring: ring_pucker.Ring) -> dict[str, Any]:
    a, b, c, d, e = (data.positions[atom] for atom in ring.atoms)
    first, second = dihedral(a, b, c, d), dihedral(b, c, d, e)
    closing = np.linalg.norm(e - a, axis=1)
    backbone = np.degrees(data.angle(ring.backbone_angle))
    rows = np.isin(data.names, [name for name in RESIDUES if ring_pucker.ring_of(name) is ring])
    twist = ring_pucker.twist(first, second)
    rows &= (np.hypot(first, twist) < ring.max_amplitude) & (closing < 1.6) & ~np.isnan(backbone)
    bends = np.column_stack([bond_angle(a, b, c), bond_angle(b, c, d)])
    coefficients = np.linalg.lstsq(ring_pucker.pucker_terms(first, second).T[rows], bends[rows])[0]

    knots = KNOTS[ring.name]
    bins = [rows & (abs(backbone - knot) < 5) for knot in knots]
    slope = 0.0  # δ already tells the sugar's first torsion; φ does not tell proline's
    if ring is ring_pucker.PROLINE:
        design = np.column_stack([first, *bins])[np.any(bins, axis=0)]
        slope = np.linalg.lstsq(design, twist[np.any(bins, axis=0)])[0][0]
    return {
        "closing_length": round(closing[rows].mean(), 3),
        "bond_angles": degrees(coefficients.T),
        "knots": knots.tolist(),
        "twists": degrees([np.median((twist - slope * first)[members]) for members in bins]),
        "twist_slope": round(slope, 3),
    }


def deoxy(residues: dict[str, Any], name: str) -> dict[str, Any]:
    """A DNA residue from its RNA twin."""
    atoms = residues[name[1].replace("T", "U")]["atoms"] | {"C7": THYMINE_METHYL}
    return {"usual": B_FORM, "atoms": {atom: atoms[atom] for atom in RESIDUES[name].atoms}}


def degrees(radians: Any) -> Any:
    return (np.degrees(radians).round(2) + 0.0).tolist()


def filled(data: Residues) -> FloatArray:
    """The angles as the builder sees them: the usual backbone where it is not known, and no NaN."""
    n_backbone = 3 if data.polymer == "protein" else len(ANGLE_NAMES[data.polymer])
    usual = np.zeros(data.angles.shape[1])
    usual[:n_backbone] = mode(data.angles[:, :n_backbone])
    return np.where(np.isnan(data.angles), usual, data.angles)


def derive(corpus: list[Residues]) -> dict[str, Any]:
    residues, shapes, counts = {}, {}, {}
    for data in corpus:
        terms = series_terms(data.polymer, filled(data)[..., None])[..., 0]
        for name, residue in RESIDUES.items():
            if residue.polymer == data.polymer:
                atoms = {r.atom: fit_atom(data, terms, name, r) for r in z_matrix_rows(name)}
                stiffen_planar_forks(name, atoms)
                residues[name] = {"usual": usual_angles(data, name), "atoms": atoms}
        ring = ring_pucker.PROLINE if data.polymer == "protein" else ring_pucker.SUGAR
        shapes[ring.name] = fit_ring(data, ring)
        counts[data.polymer] = int((data.names != "").sum())
    residues |= {name: deoxy(residues, name) for name in RESIDUES if name not in residues}
    return {
        "source": "Measured in wwPDB entries by scripts/derive_geometry.py; angstroms and degrees",
        "residues_measured": counts,
        "rings": shapes,
        "residues": residues,
    }


def to_text(document: dict[str, Any]) -> str:
    """JSON with each innermost object on a line of its own."""
    text = json.dumps(document, indent=1)
    return re.sub(r"\{[^{}]*\}", lambda leaf: json.dumps(json.loads(leaf[0])), text) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    default = Path(building.__file__).with_name("geometry.json")
    parser.add_argument("-o", "--output", type=Path, default=default)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    text = to_text(derive(collect(arguments.folders)))
    with atomic_path(arguments.output) as path:
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
