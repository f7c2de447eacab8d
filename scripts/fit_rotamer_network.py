#!/usr/bin/env python3
"""Train the network that corrects the energies of rotamers, and write it out.

    python scripts/fit_rotamer_network.py CORPUS/protein/train --structures 356

The structures, their rotamers and the pseudo-likelihood are those of fit_pair_table.py, whose table
stays as it is. Every tenth structure is held out, and its loss is printed after each epoch. The
steps are those of Adam (Kingma and Ba, 2015), with dropout and a decay of the weights.
"""

import argparse
import json
import warnings
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fit_pair_table import crystal_draws, crystals
from scipy.special import logsumexp, softmax

from torsionmix import TorsionmixWarning
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray, IntArray
from torsionmix.modeling import side_chains
from torsionmix.modeling.side_chains.features import N_HARMONICS, Features, Singles, describe
from torsionmix.modeling.side_chains.network import NETWORK_FILE, Network, Scaling
from torsionmix.modeling.side_chains.rotamer_draws import RotamerDraws
from torsionmix.structure.preparation.native import Native

#: Each side chain keeps this many of its rotamers for training.
KEPT = 28
# These were chosen by judgement, and checked on the structures that are held out.
RESIDUE_UNITS, ROTAMER_UNITS = 64, 48
EPOCHS, BATCH, STEP = 5, 128, 0.003
DECAY, DROPOUT = 0.3, 0.2
#: Every rotamer counts as the crystal's by this much, which bounds the pull of a wrong side chain.
LEAST_NEARNESS = 1e-4
#: A feature that varies less than this is not magnified any further.
LEAST_SPREAD = 0.02


class Examples(NamedTuple):
    """Side chains from crystals, each with its kept rotamers."""

    residues: Singles  #: (n, n_residue_features)
    rotamers: Singles  #: (n, KEPT, n_rotamer_features)
    logs: FloatArray  #: (n, KEPT) log weights without the network, among the crystal's neighbours
    nearness: FloatArray  #: (n, KEPT) the log of how near each is to the crystal's

    def take(self, chosen: IntArray) -> "Examples":
        return Examples._make(own[chosen] for own in self)


def thinned(
    native: Native, rng: np.random.Generator
) -> tuple[RotamerDraws, FloatArray, FloatArray]:
    """The rotamers that are kept, with their log weights and their nearness."""
    potential, draws, nearness = crystal_draws(native, rng)
    points = potential.points.place_typed(native.coords)
    packer = potential.packer(points, draws.side_chains, draws.positions)
    packer.choice[:] = nearness.argmax(axis=1)
    energies = packer.energies(draws.costs)
    shares = softmax(-energies / 2, axis=1) + softmax(nearness - energies / 2, axis=1) / 2
    shares += softmax(-draws.costs, axis=1) / 4
    # Priority sampling (Duffield, Lund and Thorup, 2007) keeps weighted sums unbiased.
    priorities = shares / rng.random(shares.shape)
    order = np.argsort(-priorities, axis=1)
    rows, kept = np.arange(len(order))[:, None], order[:, :KEPT]
    threshold = priorities[rows, order[:, KEPT, None]]
    chances = np.clip(shares[rows, kept] / np.maximum(threshold, 1e-30), 1e-30, 1.0)
    group = np.repeat(rows[:, 0], np.diff(draws.side_chains.starts))
    positions = draws.positions[np.arange(len(group))[:, None], kept[group]]
    draws = replace(
        draws, chis=draws.chis[rows, kept], costs=draws.costs[rows, kept], positions=positions
    )
    return draws, -energies[rows, kept] - np.log(chances), nearness[rows, kept]


def examples_of(native: Native, rng: np.random.Generator) -> Examples:
    """The side chains that were seen whole in one structure."""
    draws, logs, nearness = thinned(native, rng)
    features = describe(native.topology, native.coords, draws)
    rotamers = np.zeros((*logs.shape, features.rotamers.shape[1]), dtype=np.float32)
    rotamers[np.isfinite(draws.costs)] = features.rotamers
    is_seen = ~native.unseen_rotamers[draws.rows].any(axis=1)
    return Examples(features.residues, rotamers, logs, nearness).take(np.flatnonzero(is_seen))


def measure_scaling(structures: list[Examples]) -> Scaling:
    residues = np.vstack([own.residues for own in structures])
    rotamers = np.vstack([own.rotamers[:, 0] for own in structures])
    return Scaling._make(
        np.stack([np.nanmean(own, axis=0), np.nanstd(own, axis=0).clip(LEAST_SPREAD)])
        for own in (residues, rotamers)
    )


def pooled(structures: list[Examples], scaling: Scaling) -> Examples:
    """All their side chains, with scaled features and a floor under the nearness."""
    for own in structures:
        own.residues[:], own.rotamers[:] = scaling.apply(Features(own.residues, own.rotamers))
        own.nearness[:] = np.logaddexp(own.nearness, np.log(LEAST_NEARNESS))
    return Examples._make(map(np.concatenate, zip(*structures, strict=True)))


def loss(network: Network, data: Examples) -> float:
    """The mean of −log of the probability near the crystal's rotamer."""
    features = Features(data.residues, data.rotamers.reshape(data.logs.size, -1))
    energies = network.energies(features, np.arange(len(data.logs)).repeat(KEPT))
    logs = data.logs - energies.reshape(-1, KEPT)
    return float(np.mean(logsumexp(logs, axis=1) - logsumexp(logs + data.nearness, axis=1)))


def gradient(network: Network, batch: Examples, kept_units: Singles) -> Network:
    """Of the `loss`, with the residues' layer multiplied by ``kept_units``."""
    n, rotamers = len(batch.logs), batch.rotamers.reshape(batch.logs.size, -1)
    context = network.residue_layer(batch.residues) * kept_units
    terms, factors = (
        own.reshape(n, KEPT, -1)
        for own in network.terms(context, rotamers, np.arange(n).repeat(KEPT))
    )
    logs = batch.logs - np.einsum("nmk,nmk->nm", terms, factors)
    by_energy = (softmax(logs + batch.nearness, axis=1) - softmax(logs, axis=1)) / n
    by_energy = np.where(abs(by_energy) < 1e-12, 0.0, by_energy).astype(np.float32)
    by_factors = (by_energy[:, None] @ terms)[:, 0]
    by_hidden = by_energy[..., None] * factors[:, :1, :ROTAMER_UNITS]
    by_hidden *= terms[..., :ROTAMER_UNITS] > 0
    by_shifts = by_hidden.sum(axis=1)
    by_context = by_factors @ network.factor_weights.T + by_shifts @ network.shift_weights.T
    by_context *= kept_units * (context > 0)
    return Network(
        residue_weights=batch.residues.T @ by_context,
        residue_biases=by_context.sum(axis=0),
        rotamer_weights=rotamers.T @ by_hidden.reshape(len(rotamers), -1),
        shift_weights=context.T @ by_shifts,
        factor_weights=context.T @ by_factors,
        factor_biases=by_factors.sum(axis=0),
    )


def untrained(data: Examples, rng: np.random.Generator) -> Network:
    """A network with random hidden layers, whose energies are all zero."""

    def random(n_inputs: int, n_units: int) -> FloatArray:
        return rng.normal(0.0, 0.5 / np.sqrt(n_inputs), (n_inputs, n_units))

    arrays = (
        random(data.residues.shape[-1], RESIDUE_UNITS),
        np.zeros(RESIDUE_UNITS),
        random(data.rotamers.shape[-1], ROTAMER_UNITS),
        random(RESIDUE_UNITS, ROTAMER_UNITS),
        np.zeros((RESIDUE_UNITS, ROTAMER_UNITS + N_HARMONICS)),
        np.zeros(ROTAMER_UNITS + N_HARMONICS),
    )
    return Network._make(own.astype(np.float32) for own in arrays)


def fit(data: Examples, held_out: Examples, rng: np.random.Generator) -> Network:
    network, n_batches = untrained(data, rng), len(data.logs) // BATCH
    means, squares = ([np.zeros_like(own) for own in network] for _ in range(2))
    print(f"without the network: {loss(network, held_out):.4f} nats", flush=True)
    for epoch in range(EPOCHS):
        batches = np.array_split(rng.permutation(len(data.logs)), n_batches)
        for step, chosen in enumerate(batches, start=1 + epoch * n_batches):
            is_kept = rng.random((len(chosen), RESIDUE_UNITS)) > DROPOUT
            slopes = gradient(network, data.take(chosen), (is_kept / (1 - DROPOUT)).astype("f4"))
            rate = STEP * min(step / 100, 1 - step / (EPOCHS * n_batches))
            for weights, slope, mean, square in zip(network, slopes, means, squares, strict=True):
                mean += 0.1 * (slope - mean)
                square += max(0.005, 1 / step) * (slope**2 - square)
                weights -= rate * (mean / (np.sqrt(square) + 1e-6) + DECAY * weights)
        print(f"epoch {epoch + 1}: {loss(network, held_out):.4f} nats", flush=True)
    return network


def write(scaling: Scaling, network: Network, n_side_chains: int) -> None:
    entries = []
    for name, values in (scaling._asdict() | network._asdict()).items():
        text = json.dumps(values.astype(float).round(4).tolist(), separators=(",", ":"))
        entries.append(f'"{name}": ' + text.replace("],", "],\n"))
    arrays = ",\n".join(entries)
    with atomic_path(Path(side_chains.__file__).with_name(NETWORK_FILE)) as path:
        Path(path).write_text(f'{{"side_chains": {n_side_chains}, "arrays": {{\n{arrays}\n}}}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--structures", type=int, help="read only the first so many")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    rng = np.random.default_rng(0)
    natives = islice(crystals(arguments.folder), arguments.structures)
    structures = [examples_of(native, rng) for native in natives]
    held_out = structures[::10]
    del structures[::10]
    scaling = measure_scaling(structures)
    data = pooled(structures, scaling)
    write(scaling, fit(data, pooled(held_out, scaling), np.random.default_rng(0)), len(data.logs))


if __name__ == "__main__":
    main()
