#!/usr/bin/env python3
"""Fit the energy's table of pairs to the rotamers in crystals, and write it out.

    python scripts/fit_pair_table.py CORPUS/protein/train [-o FILE]

The folder is read as by derive_geometry.py. Every side chain gets the rotamers that the packer
would draw for it, and its neighbours take those of theirs that are nearest to the crystal's. The
fit maximises the pseudo-likelihood (Besag, 1975): the sum over side chains of the log probability
of the rotamers near the crystal's. It takes steps of Adam (Kingma and Ba, 2015), one a structure.

The energy of two types is piecewise linear in the distance. It is a fixed repulsion, plus a curve
that all pairs of the same two classes share, plus a curve of the pair's own.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from derive_geometry import entries
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from torsionmix import InputError, TorsionmixWarning, pretrained
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray
from torsionmix.conformation.polymers import CHIS
from torsionmix.modeling.side_chains.rotamer_draws import (
    RotamerDraws,
    chi_offsets,
    draw_rotamers,
    side_chain_distributions,
)
from torsionmix.relaxation import energy
from torsionmix.relaxation.energy.atom_types import SITE_TYPES
from torsionmix.relaxation.energy.pair_table import FITTED_AS, FITTED_TYPES, TABLE_FILE, tabulate
from torsionmix.relaxation.energy.potential import Potential
from torsionmix.relaxation.kernels.interactions import CUTOFF
from torsionmix.relaxation.kernels.rotamer_packing import Packer
from torsionmix.relaxation.kernels.rotamer_sweep import PairTable
from torsionmix.structure.building.missing_atoms import is_incomplete
from torsionmix.structure.preparation.native import Native, read_native

# All the settings were chosen by judgement, and checked on every tenth training file, held out.
KNOTS = np.array([0, 1.2, 1.6, 2.0, 2.3, 2.6, 2.9, 3.2, 3.5, 3.8, 4.1, 4.5, 5.0, 5.5, CUTOFF])
#: A rotamer counts as the crystal's by a Gaussian of these widths in χ1 to χ4.
WIDTHS = np.radians([12, 15, 25, 30])
#: The fixed repulsion costs this much for each Å of overlap of spheres with these radii.
REPULSION, RADII = 2.5, {"C": 1.75, "N": 1.45, "O": 1.35, "S": 1.7, "metal": 0.4}
DISULFIDE = 1.9  # Å; two sulfurs of cysteines repel only inside this, and S and CB at 1 Å more
EPOCHS, STEP = 4, 0.012
#: The weights, for one structure, of the squares of the pairs' own curves and of their slopes.
SHRINKAGE, SMOOTHING = 0.15, 0.15
#: The gradient is estimated from this many draws of each side chain.
SAMPLES = 3
MAX_RESIDUES = 450

N_TYPES = len(FITTED_TYPES)


def class_of(name: str) -> str:
    """The element of an atom, or the kind of a site."""
    if name in SITE_TYPES:
        return "H" if name.endswith("H") else name
    return {"sulfur": "S", "inert": "metal", "planar NH": "N"}.get(name, name[-1])


def fixed_repulsion() -> FloatArray:
    radii = np.array([RADII.get(class_of(name), -np.inf) for name in FITTED_TYPES])
    contact, cysteine = np.add.outer(radii, radii), FITTED_TYPES.index("cysteine S")
    carbon = FITTED_TYPES.index("cysteine C")
    contact[cysteine, cysteine] = DISULFIDE
    contact[cysteine, carbon] = contact[carbon, cysteine] = DISULFIDE + 1.0
    return REPULSION * np.maximum(contact[..., None] - KNOTS, 0.0)


def crystal_draws(
    native: Native, rng: np.random.Generator
) -> tuple[Potential, RotamerDraws, FloatArray]:
    """A structure's energy, its rotamers, and the log of how near each is to the crystal's."""
    topology, atoms = native.topology, native.topology.atoms
    is_free = (atoms["standard"].str.len() == 3) & ~is_incomplete(atoms)
    is_free &= ~atoms["standard_name"].isin(["N", "CA", "C", "O", "OXT"])
    # The packer is not told of disulfides, so it must learn to make them.
    is_disulfide = (atoms["standard_name"].to_numpy()[topology.bonds] == "SG").all(axis=1)
    topology = replace(topology, bonds=topology.bonds[~is_disulfide])
    potential = Potential(topology)
    distributions = side_chain_distributions(topology, pretrained("protein"), native.angles)
    is_free = is_free.to_numpy() & (topology.row >= 0)
    draws = draw_rotamers(topology, potential.points, native.coords, distributions, is_free, rng)
    crystal = np.nan_to_num(native.angles[draws.rows, CHIS])
    offsets = chi_offsets(draws.chis, crystal[:, None], draws.periods[:, None])
    nearness = -0.5 * ((offsets / WIDTHS) ** 2).sum(axis=2)
    nearness[np.isinf(draws.costs)] = -np.inf
    return potential, draws, nearness


class Example:
    """One structure's rotamers, and how near each is to the crystal's."""

    def __init__(self, native: Native, rng: np.random.Generator) -> None:
        self.potential, draws, self.nearness = crystal_draws(native, rng)
        self.is_seen = ~native.unseen_rotamers[draws.rows].any(axis=1)
        self.costs, self.side_chains = draws.costs, draws.side_chains
        self.positions = draws.positions.astype(np.float32)
        self.points = self.potential.points.place_typed(native.coords)

    def gradient(self, values: FloatArray, rng: np.random.Generator) -> tuple[float, FloatArray]:
        """The mean loss of a side chain, and the gradient of their sum by the ``values``."""
        table = PairTable(FITTED_AS[self.potential.points.types], tabulate(KNOTS, values))
        starts, moving = self.side_chains
        positions, sterics = self.positions.astype(float), self.potential.sterics
        packer = Packer(self.points, self.side_chains, positions, sterics, table)
        packer.choice[:] = self.nearness.argmax(axis=1)
        logs = -packer.energies(self.costs)
        loss = logsumexp(logs, axis=1) - logsumexp(logs + self.nearness, axis=1)

        group = np.repeat(np.arange(len(logs)), np.diff(starts))
        points, group_of_point = self.points.copy(), np.full(len(self.points), -1)
        points[moving] = positions[np.arange(len(group)), packer.choice[group]]
        group_of_point[moving] = group
        # The gradient is the features' mean near the crystal's rotamer, less their mean overall.
        quantiles = (np.arange(SAMPLES) + rng.random((len(logs), 1))) / SAMPLES
        weights = np.zeros(logs.shape)
        for sign, own in ((1, logs + self.nearness), (-1, logs)):
            drawn = (quantiles[..., None] > softmax(own, axis=1).cumsum(axis=1)[:, None]).sum(
                axis=2
            )
            np.add.at(weights, (np.arange(len(logs))[:, None], drawn), sign / SAMPLES)
        slots, rotamers = np.nonzero((np.abs(weights) > 1e-9)[group] & self.is_seen[group, None])
        pairs = KDTree(positions[slots, rotamers]).sparse_distance_matrix(
            KDTree(points), CUTOFF - 1e-6, output_type="ndarray"
        )
        is_bonded = np.zeros((len(points), len(points)), dtype=bool)
        is_bonded[np.arange(len(points)).repeat(np.diff(sterics.starts)), sterics.partners] = True
        slot, rotamer, other = slots[pairs["i"]], rotamers[pairs["i"]], pairs["j"]
        counts = ~is_bonded[moving[slot], other] & (group[slot] != group_of_point[other])
        weight = weights[group[slot], rotamer] * counts
        place = np.interp(pairs["v"], KNOTS, np.arange(len(KNOTS)))
        below = (table.types[moving[slot]] * N_TYPES + table.types[other]) * len(KNOTS)
        below, share = below + place.astype(int), place % 1
        gradient = np.bincount(below, weight * (1 - share), values.size)
        gradient += np.bincount(below + 1, weight * share, values.size)
        gradient = gradient.reshape(values.shape)
        return float(loss[self.is_seen].mean()), gradient + gradient.swapaxes(0, 1)


def crystals(folder: Path) -> Iterator[Native]:
    """The first listed chain of each file, with its ligands, if it is a small enough protein."""
    for path, chains, _ in entries([folder]):
        try:
            native = read_native(path, chains and [chains[0] or "_"], keep_ligands=True)
        except InputError as error:
            warnings.warn(f"skipped {error}", stacklevel=1)
            continue
        polymers = native.topology.residues["polymer"]
        if (polymers == "protein").all() and len(polymers) <= MAX_RESIDUES:
            yield native


def fit(data: list[Example], rng: np.random.Generator) -> FloatArray:
    """The energies at the knots, shape (n_types, n_types, n_knots)."""
    classes = np.unique([class_of(name) for name in FITTED_TYPES], return_inverse=True)[1]
    members, fixed = np.eye(classes.max() + 1)[classes], fixed_repulsion()
    # The curves of the classes, then the pairs' own; and Adam's two moments of each.
    curves = [np.zeros((n, n, len(KNOTS))) for n in (members.shape[1], N_TYPES)]
    means, squares = ([np.zeros_like(curve) for curve in curves] for _ in range(2))
    order = np.concatenate([rng.permutation(len(data)) for _ in range(EPOCHS)])
    losses = []
    for step, index in enumerate(order, start=1):
        values = fixed + curves[0][np.ix_(classes, classes)] + curves[1]
        loss, gradient = data[index].gradient(values, rng)
        slopes = np.diff(curves[1], axis=2)
        penalty = SHRINKAGE * curves[1] - SMOOTHING * np.diff(slopes, axis=2, prepend=0, append=0)
        shared = np.einsum("ac,bd,abk->cdk", members, members, gradient, optimize=True)
        rate = STEP * min(1.0, 1.5 * (1 - step / len(order)))
        for k, slope in enumerate((shared, gradient + penalty)):
            means[k] += 0.1 * (slope - means[k])
            squares[k] += max(0.01, 1 / step) * (slope**2 - squares[k])
            curves[k] -= rate * means[k] / (np.sqrt(squares[k]) + 0.05)
            curves[k][..., -1] = 0.0
        losses.append(loss)
        if step % len(data) == 0:
            print(
                f"epoch {step // len(data)}: {np.mean(losses[-len(data) :]):.3f} nats", flush=True
            )
    return fixed + curves[0][np.ix_(classes, classes)] + curves[1]


def write(values: FloatArray, n_structures: int, output: Path) -> None:
    rows = values[np.triu_indices(N_TYPES)].round(3).tolist()
    head = {"structures": n_structures, "types": FITTED_TYPES, "knots": KNOTS.tolist()}
    lines = ",\n".join(json.dumps(row, separators=(",", ":")) for row in rows)
    with atomic_path(output) as path:
        Path(path).write_text(f'{json.dumps(head)[:-1]}, "energies": [\n{lines}\n]}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    shipped = Path(energy.__file__).with_name(TABLE_FILE)
    parser.add_argument("-o", "--output", type=Path, default=shipped, help="default: the package's")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    rng = np.random.default_rng(0)
    data = [Example(native, rng) for native in crystals(arguments.folder)]
    write(fit(data, rng), len(data), arguments.output)


if __name__ == "__main__":
    main()
