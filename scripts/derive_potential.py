#!/usr/bin/env python3
"""Measure the parameters of the decoys' energy in crystal structures, and write them out.

    python scripts/derive_potential.py CORPUS/protein/train CORPUS/rna/train

The folders are read as by derive_geometry.py. Each parameter is a statistic of the pairs of atoms
of two types, or of the atoms of one type:

  contact distance    where the pairs' radial density first comes near its peak
  contact stiffness   1/σ² of a Gaussian that matches the density's inner flank
  contact depth       1 + log of the contacts seen over those expected if types mixed at random
  burial              minus the log odds that the type is buried, less those of its whole polymer
  bond length, depth  the place of the peak, and the log of its height for well-aligned atoms
  bond cosine         the mode and the spread of the angle at an atom that forms a directed bond
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from derive_geometry import entries
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray
from torsionmix.relaxation import energy
from torsionmix.relaxation.energy import atom_types as chemistry
from torsionmix.relaxation.energy.atom_types import IS_ACCEPTOR, IS_DONOR, IS_STACKING, TYPES
from torsionmix.relaxation.energy.potential import PARAMETER_FILE
from torsionmix.relaxation.kernels.contacts import CUTOFF, FULL_CONTACT
from torsionmix.structure.preparation.native import Native, read_native

#: Of each polymer, the first this many entries of at least this resolution, in Å, are measured.
N_ENTRIES, MAX_RESOLUTION = 150, 2.8
BIN = 0.05  # Å
RADII = np.arange(BIN / 2, CUTOFF, BIN)
COSINES = np.linspace(-1, 1, 201)
#: The density is smoothed over this many Å, and has come near its peak at this share of it.
SMOOTHING, NEAR_PEAK = 0.06, 0.9
#: Two types with fewer contacts than this take their parameters from their other pairs.
FEW = 400
#: Within these distances, in Å, two atoms count as hydrogen-bonded and as stacked.
HYDROGEN_BOND, STACK = 3.3, 4.0
#: By judgement: a bond is felt this many Å beyond its length, and its angles are this much wider
#: than measured, so that the minimiser finds a bond that is only near.
BOND_RANGE, COSINE_BLUR = 1.5, 0.25
COSINE_SMOOTHING = 0.06
#: By judgement, limits that keep chance and bound metals out of the tables: on σ of a contact, on
#: the distance of atoms that cannot share a hydrogen bond, and on the depth of a contact.
WIDTHS, LEAST_DISTANCE, DEPTHS = (0.2, 0.4), 3.2, (0.0, 1.5)
#: These quantiles of the density of the proteins' atoms stand for wholly exposed and buried.
EXPOSED, BURIED = 0.075, 0.96
#: By trial on training files. Minimisation presses carbons and sulfurs inside their contact
#: distance, so that between two of them is widened by this many Å. Planar carbons are left alone.
WIDENING = 0.3
IS_WIDENED = np.array([name.endswith((" C", "sulfur")) for name in TYPES])
IS_WIDENED &= ~np.isin(TYPES, ["planar C", "base C"])
#: Likewise by trial: in full, the cost of burying polar atoms would stand side chains on end.
POLAR_SHARE = 0.3

N_TYPES = len(TYPES)
IS_RING_PAIR = np.outer(IS_STACKING, IS_STACKING)
IS_POLAR_PAIR = np.outer(IS_DONOR, IS_ACCEPTOR) | np.outer(IS_ACCEPTOR, IS_DONOR)


class Counts:
    """Sums over the structures."""

    def __init__(self) -> None:
        self.pairs = np.zeros((N_TYPES, N_TYPES, len(RADII)))
        self.seen, self.expected = np.zeros((2, N_TYPES, N_TYPES))
        self.cosines = np.zeros((N_TYPES, len(COSINES)))
        self.atoms: list[FloatArray] = []  # rows of type, density, and whether in a protein

    def add(self, native: Native) -> None:
        topology, coords = native.topology, native.coords
        types, position = chemistry.atom_types(topology), chemistry.chain_positions(topology)
        is_seen = ~topology.atoms["built"].to_numpy()
        pairs = KDTree(coords).query_pairs(CUTOFF - 1e-6, output_type="ndarray")
        i, j = np.vstack([pairs, pairs[:, ::-1]]).T
        offsets = coords[j] - coords[i]
        r = np.linalg.norm(offsets, axis=1)
        t = np.clip((r**2 - FULL_CONTACT**2) / (CUTOFF**2 - FULL_CONTACT**2), 0, 1)
        share = 1 - t * t * (3 - 2 * t)
        is_protein = np.append(topology.residues["polymer"] == "protein", False)[topology.row]
        density = np.bincount(i, share, len(types))
        self.atoms.append(np.column_stack([types, density, is_protein])[is_seen])

        apart, backbone = np.abs(position[i] - position[j]), chemistry.is_backbone(topology)
        kept = (apart > (backbone[i] | backbone[j])) & is_seen[i] & is_seen[j]
        kept &= topology.spheres.separation[i, j] == 0
        i, j, r, share, offsets = (values[kept] for values in (i, j, r, share, offsets))
        a, b = types[i], types[j]
        np.add.at(self.pairs, (a, b, (r / BIN).astype(int)), 1)
        np.add.at(self.seen, (a, b), share)
        of_type = np.bincount(a, share, N_TYPES)
        self.expected += np.outer(of_type, of_type) / max(of_type.sum(), 1)

        flanks = chemistry.flanking_atoms(topology, types)
        is_bond = (IS_POLAR_PAIR[a, b] & (r < HYDROGEN_BOND)) | (IS_RING_PAIR[a, b] & (r < STACK))
        is_bond &= flanks[i, 0] >= 0
        i, a = i[is_bond], a[is_bond]
        p, q = coords[flanks[i].T] - coords[i]
        axes = np.where(IS_STACKING[a, None], np.cross(p, q), -p - q)
        cosine = (axes * offsets[is_bond]).sum(axis=1) / np.linalg.norm(axes, axis=1) / r[is_bond]
        cosine = np.where(IS_STACKING[a], np.abs(cosine), cosine)
        np.add.at(self.cosines, (a, np.searchsorted(COSINES[:-1], cosine)), 1)


def natives(folder: Path) -> Iterator[Native]:
    listed = [entry for entry in entries([folder]) if entry[2] <= MAX_RESOLUTION]
    for path, chains, _ in listed[:N_ENTRIES]:
        try:
            yield read_native(path, chains and [chain or "_" for chain in chains], False)
        except InputError as error:
            warnings.warn(f"skipped {error}", stacklevel=1)


def derive(counts: Counts) -> dict[str, FloatArray]:
    radial = gaussian_filter1d(counts.pairs / RADII**2, SMOOTHING / BIN, mode="nearest")
    is_measured = counts.seen >= FEW
    tables = _contacts(counts, radial, is_measured) | _burial(np.vstack(counts.atoms))
    return tables | _bonds(counts, radial, is_measured, tables["contact_distance"])


def _contacts(counts: Counts, radial: FloatArray, is_measured: np.ndarray) -> dict[str, FloatArray]:
    limit = np.where(IS_POLAR_PAIR, HYDROGEN_BOND, FULL_CONTACT)
    inner = radial * (limit[..., None] > RADII)
    peak = inner.max(axis=2, keepdims=True)
    distance, half = (RADII[(inner >= level * peak).argmax(axis=2)] for level in (NEAR_PEAK, 0.5))
    # A Gaussian passes these two heights so many σ apart.
    sigmas = np.sqrt(-2 * np.log(0.5)) - np.sqrt(-2 * np.log(NEAR_PEAK))
    width = np.clip((distance - half) / sigmas, *WIDTHS)
    distance = np.maximum(distance, LEAST_DISTANCE * ~IS_POLAR_PAIR)
    odds = np.log((counts.seen + FEW) / (counts.expected + FEW))
    is_real = np.outer(*[np.array(TYPES) != "inert"] * 2)
    distance = _fill(distance, is_measured)
    return {
        "contact_distance": distance + WIDENING * np.outer(IS_WIDENED, IS_WIDENED),
        "contact_stiffness": is_real / _fill(width, is_measured) ** 2,
        "contact_depth": is_real * np.clip(1 + odds, *DEPTHS),
    }


def _fill(table: FloatArray, is_measured: np.ndarray) -> FloatArray:
    """Give rare pairs the sum of a value for each type, fitted to the others by least squares."""
    filled = table.copy()
    for group in (IS_POLAR_PAIR, ~IS_POLAR_PAIR):
        a, b = np.nonzero(group & is_measured)
        mean = table[a, b].mean() if len(a) else table.mean()
        design = np.eye(N_TYPES)[a] + np.eye(N_TYPES)[b]
        own = np.linalg.solve(design.T @ design + np.eye(N_TYPES), design.T @ (table[a, b] - mean))
        filled = np.where(group & ~is_measured, mean + own[:, None] + own, filled)
    return filled


def _burial(atoms: FloatArray) -> dict[str, FloatArray]:
    """Only side chains of proteins get the term; the density at a backbone is set by its bonds."""
    types, density = atoms[atoms[:, 2] > 0, :2].T
    exposed, buried = np.quantile(density, [EXPOSED, BURIED])
    is_side_chain = ~np.isin(TYPES, ["peptide N", "peptide O", "alpha C", "planar C", "tertiary N"])
    is_buried = density > np.median(density[is_side_chain[types.astype(int)]])
    inside, outside = (
        is_side_chain * np.bincount(types.astype(int), marked, N_TYPES)
        for marked in (is_buried, ~is_buried)
    )
    odds = np.log((inside + 1) / (outside + 1)) - np.log(inside.sum() / outside.sum())
    return {
        "burial": np.where(inside + outside >= FEW, -odds, 0.0)
        * np.where(odds < 0, POLAR_SHARE, 1),
        "exposed_density": exposed,
        "buried_density": buried,
    }


def _bonds(
    counts: Counts, radial: FloatArray, is_measured: np.ndarray, length: FloatArray
) -> dict[str, FloatArray]:
    # Some close pairs are not bonded, so take the mode, and the half width at half its height.
    found = gaussian_filter1d(counts.cosines, COSINE_SMOOTHING * len(COSINES) / 2)
    mean = COSINES[found.argmax(axis=1)]
    is_high = found >= found.max(axis=1, keepdims=True) / 2
    half_width = (is_high * np.abs(COSINES - mean[:, None])).max(axis=1)
    width = np.hypot(half_width / np.sqrt(2 * np.log(2)), COSINE_BLUR)
    # The share of all directions that an atom accepts, by which the mean density understates that
    # of aligned atoms.
    grid = np.where(IS_STACKING, np.abs(COSINES[:, None]), COSINES[:, None])
    accepted = np.exp(-0.5 * ((grid - mean) / width) ** 2).mean(axis=0)
    peak = np.take_along_axis(radial, (length / BIN).astype(int)[..., None], axis=2)[..., 0]
    level = radial[..., RADII > STACK].mean(axis=2)
    depth = np.log((peak + 1e-3) / (level + 1e-3) / np.outer(accepted, accepted))
    return {
        "bond_cosine": mean,
        "bond_cosine_width": width,
        "bond_depth": (IS_POLAR_PAIR | IS_RING_PAIR) * np.maximum(_fill(depth, is_measured), 0),
        "bond_length": length,
        "bond_reach": length + BOND_RANGE,
    }


def to_text(tables: dict[str, FloatArray]) -> str:
    rows = [f'"{name}": {(np.round(table, 2) + 0.0).tolist()}' for name, table in tables.items()]
    body = ",\n".join(rows).replace("], [", "],\n  [")
    return f'{{"types": {json.dumps(TYPES)},\n"tables": {{\n{body}\n}}}}\n'


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    default = Path(energy.__file__).with_name(PARAMETER_FILE)
    parser.add_argument("-o", "--output", type=Path, default=default)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    counts = Counts()
    for folder in arguments.folders:
        for native in natives(folder):
            counts.add(native)
    with atomic_path(arguments.output) as path:
        path.write_text(to_text(derive(counts)), encoding="utf-8")


if __name__ == "__main__":
    main()
