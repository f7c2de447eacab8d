#!/usr/bin/env python3
"""Measure the parameters of the energy in crystal structures, and write them out.

    python scripts/derive_potential.py CORPUS/protein/train CORPUS/rna/train

The folders are read as by derive_geometry.py. Each parameter is a statistic of the pairs of points
of two types, or of the atoms of one type:

  allowance           the overlap that few of the near pairs of two kinds of sphere exceed
  exposed, buried     the contacts over which an atom goes from reachable by water to not
  burial cost         polar: the log odds of having no hydrogen bond, exposed less buried;
                      hydrophobic: minus the log odds of being buried, less a polar side chain's
  bond length, depth  the median distance, and the log density there for well-aligned points
  bond cosine         the mode and the spread of the angle at a point that forms a directed bond
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from derive_geometry import entries
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.spatial import KDTree

from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._io.output_files import atomic_path
from torsionmix._types import BoolArray, FloatArray
from torsionmix.relaxation import energy
from torsionmix.relaxation.energy import atom_types as chemistry
from torsionmix.relaxation.energy.atom_types import IS_POLAR, IS_STACKING, TYPES
from torsionmix.relaxation.energy.points import CLASHING_OVERLAP, KINDS, NUCLEAR_SHIFT, Points
from torsionmix.relaxation.energy.potential import PARAMETER_FILE
from torsionmix.relaxation.kernels.interactions import CUTOFF, FULL_CONTACT
from torsionmix.structure.preparation.native import Native, read_native

# The settings are by judgement.
#: Of each folder, this many entries are measured, the first that are fine and small enough.
N_ENTRIES = 70
MAX_RESOLUTION = 2.6
MAX_ATOMS = 4000
#: A statistic of fewer pairs or atoms than this is taken from others like them.
FEW = 150

#: Two spheres are near if the gap between them is under this, in Å.
NEAR = 0.5
#: This share of the near pairs lies where the repulsion has begun.
REPELLED_SHARE = 0.04
#: The repulsion begins at least this many Å before a clash.
CLASH_MARGIN = 0.22
#: The allowance of kinds that seldom meet.
USUAL_ALLOWANCE = 0.1

WATER_RADIUS = 1.4
#: The directions in which a water is tried beside an atom.
N_PROBES = 40
#: A cubic step is closest to a logistic curve if it spans this many of its scales to each side.
STEP_SCALES = 3.2

BIN = 0.05  # Å
RADII = np.arange(BIN / 2, CUTOFF, BIN)
COSINES = np.linspace(-1, 1, 201)
#: Distances and cosines are smoothed over this width.
SMOOTHING = 0.06
#: A bond is felt this many Å beyond its length, so that the minimiser finds one that is only near.
BOND_RANGE = 1.3
#: For the same reason, its cosines are this much wider than measured.
COSINE_BLUR = 0.2
#: Beyond this distance, in Å, the density of pairs is taken as that of no bond.
UNBONDED = 4.0

N_TYPES = len(TYPES)
HAS_BURIAL = IS_POLAR | chemistry.IS_HYDROPHOBIC
IS_RING_PAIR = np.outer(IS_STACKING, IS_STACKING)


def either_way(first: BoolArray, second: BoolArray) -> BoolArray:
    return np.outer(first, second) | np.outer(second, first)


IS_HYDROGEN_PAIR = either_way(chemistry.IS_POLAR_HYDROGEN, chemistry.IS_ACCEPTOR)
IS_LOOSE_PAIR = either_way(chemistry.IS_LOOSE_DONOR, chemistry.IS_ACCEPTOR)
#: The distance, in Å, within which two points count as bonded or stacked.
BONDED = 2.5 * IS_HYDROGEN_PAIR + 3.3 * IS_LOOSE_PAIR + 4.0 * IS_RING_PAIR


class Counts:
    """Sums over the structures."""

    def __init__(self) -> None:
        self.pairs = np.zeros((N_TYPES, N_TYPES, len(RADII)))
        self.cosines = np.zeros((N_TYPES, len(COSINES)))
        self.overlaps: dict[tuple[int, int], list[FloatArray]] = defaultdict(list)
        #: Rows of type, contacts, whether buried, whether bonded, and whether in a side chain.
        self.atoms: list[FloatArray] = []

    def add(self, native: Native) -> None:
        topology, points = native.topology, Points(native.topology)
        coords, is_seen = points.place(native.coords), ~topology.atoms["built"].to_numpy()
        self._add_overlaps(points, coords, is_seen)
        position = chemistry.backbone_positions(topology)
        pairs = KDTree(coords[: len(points.types)]).query_pairs(
            CUTOFF - 1e-6, output_type="ndarray"
        )
        squared = (np.subtract(*coords[pairs.T]) ** 2).sum(axis=1)
        t = np.clip((squared - FULL_CONTACT**2) / (CUTOFF**2 - FULL_CONTACT**2), 0, 1)
        share = (1 - t * t * (3 - 2 * t)) * (pairs < points.n_atoms).all(axis=1)
        contacts = np.bincount(pairs.ravel(), share.repeat(2), len(coords))[: points.n_atoms]

        pairs = pairs[(BONDED[*points.types[pairs.T]] > 0) & (points.tail[pairs] >= 0).all(axis=1)]
        is_apart = np.ptp(position[points.atom[pairs]], axis=1) > 1
        pairs = pairs[is_apart & (points.separations(pairs) > 4)]
        is_bonded = self._add_bonds(points, coords, pairs[is_seen[points.atom[pairs]].all(axis=1)])
        types = points.types[: points.n_atoms]
        is_side_chain = topology.per_atom(topology.residues["polymer"] == "protein") & (
            position < 0
        )
        columns = types, contacts, is_buried(native, HAS_BURIAL[types]), is_bonded, is_side_chain
        self.atoms.append(np.column_stack(columns)[is_seen & (topology.row >= 0)])

    def _add_overlaps(self, points: Points, coords: FloatArray, is_seen: BoolArray) -> None:
        spheres = np.flatnonzero(points.is_sphere & is_seen[points.atom])
        reach = 2 * points.radius.max() + NEAR
        pairs = spheres[KDTree(coords[spheres]).query_pairs(reach, output_type="ndarray")]
        distances = np.linalg.norm(np.subtract(*coords[pairs.T]), axis=1)
        overlaps = points.radius[pairs].sum(axis=1) - distances
        pairs, overlaps = pairs[overlaps > -NEAR], overlaps[overlaps > -NEAR]
        is_apart = points.separations(pairs) > 4
        keys = np.sort(points.kind[pairs[is_apart]]) @ (len(KINDS), 1)
        for key in np.unique(keys).tolist():
            self.overlaps[divmod(key, len(KINDS))].append(overlaps[is_apart][keys == key])

    def _add_bonds(self, points: Points, coords: FloatArray, pairs: np.ndarray) -> BoolArray:
        """Count the pairs that might be bonded, and mark the atoms that are."""
        i, j = np.vstack([pairs, pairs[:, ::-1]]).T
        offsets, a, b = coords[j] - coords[i], points.types[i], points.types[j]
        r = np.linalg.norm(offsets, axis=1)
        np.add.at(self.pairs, (a, b, (r / BIN).astype(int)), 1)
        cosine = ((coords[i] - coords[points.tail[i]]) * offsets).sum(axis=1) / r
        cosine = np.where(IS_STACKING[a], np.abs(cosine), cosine)
        is_bond = r < BONDED[a, b]
        np.add.at(self.cosines, (a[is_bond], np.searchsorted(COSINES[:-1], cosine[is_bond])), 1)
        return np.isin(np.arange(points.n_atoms), points.atom[i[is_bond]])


def is_buried(native: Native, marked: BoolArray) -> BoolArray:
    """Which of the marked atoms no water can touch (Shrake and Rupley, 1973)."""
    height = np.linspace(1, -1, 2 * N_PROBES + 1)[1::2]
    turn, ring = np.pi * (3 - np.sqrt(5)) * np.arange(N_PROBES), np.sqrt(1 - height**2)
    directions = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    reach = native.topology.spheres.radius + WATER_RADIUS
    probes = native.coords[marked, None] + (reach[marked, None, None] + 1e-6) * directions
    distances, nearest = KDTree(native.coords).query(probes, k=3)
    buried = np.zeros(len(marked), dtype=bool)
    buried[marked] = (distances < reach[nearest]).any(axis=2).all(axis=1)
    return buried


def natives(folder: Path, keep_ligands: bool = False) -> Iterator[Native]:
    """The first listed chain of each entry that is fine and small enough."""
    for path, chains, resolution in entries([folder]):
        if resolution > MAX_RESOLUTION:
            continue
        try:
            native = read_native(path, chains and [chains[0] or "_"], keep_ligands)
        except InputError as error:
            warnings.warn(f"skipped {error}", stacklevel=1)
            continue
        if len(native.coords) <= MAX_ATOMS:
            yield native


def allowances(counts: Counts) -> FloatArray:
    table = np.full((len(KINDS), len(KINDS)), USUAL_ALLOWANCE)
    for (a, b), parts in counts.overlaps.items():
        if len(overlaps := np.concatenate(parts)) >= FEW:
            table[a, b] = table[b, a] = np.quantile(overlaps, 1 - REPELLED_SHARE)
        else:
            table[a, b] = table[b, a] = USUAL_ALLOWANCE + (CLASHING_OVERLAP - 0.4)[a, b]
    # A hydrogen at its nucleus overlaps more than it does where clashes are judged, but only if it
    # points at the other atom, as it does in a hydrogen bond.
    shift = NUCLEAR_SHIFT * (CLASHING_OVERLAP.min() < CLASHING_OVERLAP)
    return np.minimum(table, CLASHING_OVERLAP + shift - CLASH_MARGIN)


def log_odds(marks: FloatArray) -> float:
    return float(np.log((marks.sum() + 1) / (len(marks) - marks.sum() + 1)))


def burial_range(contacts: FloatArray, buried: FloatArray) -> FloatArray:
    """The ends of the step that is closest to a logistic regression of burial on contacts."""

    def loss(values: FloatArray) -> float:
        logits = (contacts - values[0]) / np.exp(values[1])
        return float(np.mean(np.logaddexp(0, logits) - buried * logits))

    middle, log_scale = minimize(loss, [contacts.mean(), np.log(contacts.std())]).x
    return middle + STEP_SCALES * np.exp(log_scale) * np.array([-1, 1])


def burial(counts: Counts) -> dict[str, FloatArray]:
    types, contacts, buried, bonded, is_side_chain = np.vstack(counts.atoms).T
    types = types.astype(int)
    ranges, cost = np.tile([0.0, 1.0], (N_TYPES, 1)), np.zeros(N_TYPES)
    for own in np.flatnonzero(HAS_BURIAL):
        marked = types == own
        if min(buried[marked].sum(), (1 - buried[marked]).sum()) < FEW / 3:
            marked = HAS_BURIAL[types] & (IS_POLAR[types] == IS_POLAR[own]) & (is_side_chain > 0)
        ranges[own] = burial_range(contacts[marked], buried[marked])
        if IS_POLAR[own]:
            inside, outside = (bonded[marked & (buried == state)] for state in (1, 0))
            cost[own] = max(log_odds(inside) - log_odds(outside), 0.0)
        else:
            polar = buried[IS_POLAR[types] & (is_side_chain > 0)]
            cost[own] = min(log_odds(polar) - log_odds(buried[marked]), 0.0)
    return {"burial_cost": cost, "exposed_contacts": ranges[:, 0], "buried_contacts": ranges[:, 1]}


def fill(table: FloatArray, is_measured: BoolArray) -> FloatArray:
    """Give rare pairs the sum of a value for each type, fitted to the others by least squares."""
    filled = np.zeros_like(table)
    for group in (IS_HYDROGEN_PAIR, IS_LOOSE_PAIR, IS_RING_PAIR):
        a, b = np.nonzero(group & is_measured)
        mean, design = table[a, b].mean(), np.eye(N_TYPES)[a] + np.eye(N_TYPES)[b]
        own = np.linalg.solve(design.T @ design + np.eye(N_TYPES), design.T @ (table[a, b] - mean))
        filled = np.where(group, np.where(is_measured, table, mean + own[:, None] + own), filled)
    return filled


def bonds(counts: Counts) -> dict[str, FloatArray]:
    bonded = np.cumsum(counts.pairs * (BONDED[..., None] > RADII), axis=2)
    is_measured = bonded[..., -1] >= FEW
    length = fill(RADII[(bonded >= bonded[..., -1:] / 2).argmax(axis=2)], is_measured)
    # Some close pairs are not bonded, so take the mode, and the half width at half its height.
    found = gaussian_filter1d(counts.cosines, SMOOTHING * len(COSINES) / 2)
    mean = COSINES[found.argmax(axis=1)]
    is_high = found >= found.max(axis=1, keepdims=True) / 2
    half_width = (is_high * np.abs(COSINES - mean[:, None])).max(axis=1)
    width = np.hypot(half_width / np.sqrt(2 * np.log(2)), COSINE_BLUR)
    # The share of all directions that a point accepts, by which the mean density understates that
    # of aligned points.
    grid = np.where(IS_STACKING, np.abs(COSINES[:, None]), COSINES[:, None])
    accepted = np.exp(-0.5 * ((grid - mean) / width) ** 2).mean(axis=0)
    radial = gaussian_filter1d(counts.pairs / RADII**2, SMOOTHING / BIN, mode="nearest")
    peak = np.take_along_axis(radial, (length / BIN).astype(int)[..., None], axis=2)[..., 0]
    unbonded = radial[..., RADII > UNBONDED].mean(axis=2)
    depth = np.log((peak + 1e-3) / (unbonded + 1e-3) / np.outer(accepted, accepted))
    return {
        "bond_cosine": mean,
        "bond_cosine_width": width,
        "bond_depth": np.maximum(fill(depth, is_measured), 0),
        "bond_length": length,
        "bond_reach": np.where(BONDED > 0, length + BOND_RANGE, 0.0),
    }


def to_text(tables: dict[str, FloatArray]) -> str:
    rows = [f'"{name}": {(np.round(table, 2) + 0.0).tolist()}' for name, table in tables.items()]
    body = ",\n".join(rows).replace("], [", "],\n  [")
    labels = f'"types": {json.dumps(TYPES)},\n"kinds": {json.dumps(KINDS)}'
    return f'{{{labels},\n"tables": {{\n{body}\n}}}}\n'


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
        for native in islice(natives(folder), N_ENTRIES):
            counts.add(native)
    tables = {"allowance": allowances(counts)} | burial(counts) | bonds(counts)
    with atomic_path(arguments.output) as path:
        path.write_text(to_text(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
