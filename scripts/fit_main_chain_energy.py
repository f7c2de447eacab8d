#!/usr/bin/env python3
"""Fit the energy by which the main chains of loops are annealed, and write it into the package.

    python scripts/fit_main_chain_energy.py CORPUS/protein/train --without BENCHMARK/*.pdb.gz

Loops are cut out of crystals that have lost all their side chains. The method is persistent
contrastive divergence (Tieleman, 2008): a few Markov chains of each loop run under the present
energy, and each step lowers the energy of the crystal's loop and raises that of theirs. After each
pass, it prints the median RMSD of the loops' best Markov chains, which falls as the energy
improves. It takes about 25 minutes.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import training_loops
from scipy.special import softmax

from torsionmix import TorsionmixWarning, pretrained
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray
from torsionmix.modeling.loops import main_chain_energy, main_chain_kernels
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.annealing import Annealer
from torsionmix.modeling.loops.main_chain_energy import (
    AMINO_ACIDS,
    BURIAL_BASIS,
    DISTANCE_BASIS,
    DISTANCE_KNOTS,
    TYPES,
    MainChainEnergy,
    Tables,
)
from torsionmix.modeling.loops.main_chain_kernels import N_POLAR_CURVES, N_SEPARATIONS
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import Native

# All by judgement.
LENGTHS = [6, 8, 9, 10, 11, 12]
N_DRAWS, N_CHAINS, N_PASSES, BATCH = 800, 3, 4, 6
TEMPERATURES = np.geomspace(2.0, 0.8, 150)
#: Markov chains count by their Boltzmann weights at this temperature.
WEIGHTING_TEMPERATURE = 4.0
#: One more starts from the crystal's loop each time, and has this share.
NEAR_SHARE = 0.25
#: The crystal's loop is moved by this much, in Å, which widens the minima.
BLUR = 0.15
#: Short Markov chains fit less well than crystals do, so the energy grows steeper than it should
#: beside the torsions' density. It is scaled by this; by trial on the crystals that are held out.
FINAL_SCALE = 0.5
#: Adam's first and last rate, its two decays, and the gradient below which it is slower.
RATES, DECAYS, SMALL_GRADIENT = (0.004, 0.0005), (0.8, 0.99), 0.02
#: What amino acids share. The energy of two is mostly that of what they share with others.
FAMILIES = (
    "ILE LEU MET PHE VAL TRP CYS",
    "PHE TRP TYR HIS",
    "ARG GLN GLU LYS MET LEU PHE TRP TYR HIS",
    "ALA GLY SER",
    "ASN ASP SER THR",
    "ASP GLU",
    "ARG LYS",
    "ILE THR VAL",
    "GLY",
    "PRO",
    "CYS",
)


@dataclass
class Example:
    """One loop of a crystal, and its Markov chains."""

    annealer: Annealer
    chain: FloatArray  #: (K, 3) the crystal's N, CA and C
    angles: FloatArray  #: (1 + N_CHAINS, n, 7) the crystal's, and then the Markov chains'
    draws: FloatArray  #: (N_PASSES, n, 7) each pass replaces the worst Markov chain by one

    @classmethod
    def of(cls, native: Native, first: int, end: int, rng: np.random.Generator) -> "Example":
        stretch = Stretch(native.topology, native.coords, first, end, pretrained("protein"))
        names = native.topology.atoms["standard_name"]
        energy = MainChainEnergy(stretch, names.isin(["N", "CA", "C", "O"]).to_numpy())
        pool = stretch.draw(N_DRAWS, rng)
        angles = np.concatenate([native.angles[None, stretch.rows], pool[:N_CHAINS]])
        chain = native.coords[stretch.atoms[energy.chain]]
        return cls(Annealer(stretch, energy, pool), chain, angles, pool[-N_PASSES:].copy())

    def add_gradient(
        self, table: np.ndarray, gradient: FloatArray, turn: int, rng: np.random.Generator
    ) -> float:
        """Run the Markov chains, add the gradient by the table, and return the best one's RMSD."""
        annealer = self.annealer
        found = annealer.anneal(self.angles, TEMPERATURES, annealer.fragments(), rng, table)
        costs = found.costs[1:]
        shares = (1 - NEAR_SHARE) * softmax(-costs / WEIGHTING_TEMPERATURE)
        blurred = self.chain + BLUR * rng.standard_normal(3)
        residues, scratch = annealer.energy.workspace()
        for chain, share in zip([blurred, *found.chains], [-1, NEAR_SHARE, *shares], strict=True):
            n_cells = main_chain_kernels.list_cells(chain, residues, scratch)
            np.subtract.at(gradient, scratch.cells[:n_cells], float(share))
        self.angles[1:] = found.angles[1:]
        self.angles[1 + costs.argmax()] = self.draws[turn % N_PASSES]
        return float(deviation(found.chains[1 + costs.argmin(), 3:-3], self.chain[3:-3]))


def describe_amino_acids() -> FloatArray:
    """A row for each: 1, its families, and its own name. A smaller value learns less."""
    families = np.array([[name in family for family in FAMILIES] for name in AMINO_ACIDS])
    own = np.eye(len(AMINO_ACIDS))
    return np.hstack([np.ones((len(own), 1)), 0.6 * (families - families.mean(axis=0)), 0.3 * own])


def describe_types() -> FloatArray:
    """The same for `TYPES`. Obstacles have a row of zeros."""
    amino, n_plain = describe_amino_acids(), TYPES.index(f"CB {AMINO_ACIDS[0]}")
    rows = np.zeros((len(TYPES), n_plain + 2 * amino.shape[1]))
    rows[:n_plain, :n_plain] = np.eye(n_plain)
    for index, name in enumerate(TYPES[:n_plain]):
        rows[index, TYPES.index(name.split()[-1])] = 1.0
    rows[n_plain : n_plain + 2 * len(amino), n_plain:] = np.kron(np.eye(2), amino)
    return rows


class Parameters:
    """The linear maps from what is learned to the `Tables`, and from their gradient back."""

    def __init__(self) -> None:
        self._types, amino = describe_types(), describe_amino_acids()
        # The separations share one table, and each adds its own.
        self._separations = np.hstack([np.ones((N_SEPARATIONS, 1)), 0.5 * np.eye(N_SEPARATIONS)])
        # Far pairs are many, so each may change less.
        self._distances = np.minimum(3.0 / DISTANCE_KNOTS[:-1], 1.0) ** 2
        self._curves = np.zeros((N_POLAR_CURVES + len(amino), N_POLAR_CURVES + amino.shape[1]))
        self._curves[:N_POLAR_CURVES, :N_POLAR_CURVES] = 2 * np.eye(N_POLAR_CURVES)
        self._curves[N_POLAR_CURVES:, N_POLAR_CURVES:] = 2 * amino
        width = self._types.shape[1]
        self._shape = N_SEPARATIONS + 1, len(self._distances), width, width
        self.values = np.zeros(np.prod(self._shape) + self._curves.shape[1] * len(BURIAL_BASIS))

    def tables(self) -> Tables:
        pairs, burial = np.split(self.values, [np.prod(self._shape)])
        pairs = np.tensordot(self._separations, pairs.reshape(self._shape), 1)
        pairs = np.moveaxis(self._types @ pairs @ self._types.T, 1, -1) * self._distances
        return Tables(pairs, self._curves @ burial.reshape(-1, len(BURIAL_BASIS)))

    def pull_back(self, gradient: FloatArray) -> FloatArray:
        shape = N_SEPARATIONS, len(TYPES), len(TYPES), DISTANCE_BASIS.shape[1]
        pairs, burial = np.split(gradient, [np.prod(shape)])
        pairs = np.moveaxis(pairs.reshape(shape) @ DISTANCE_BASIS.T * self._distances, -1, 1)
        pairs = self._types.T @ (pairs + pairs.swapaxes(2, 3)) @ self._types
        burial = self._curves.T @ burial.reshape(len(self._curves), -1) @ BURIAL_BASIS.T
        return np.append(np.tensordot(self._separations.T, pairs, 1), burial)


def fit(examples: list[Example], rng: np.random.Generator) -> Tables:
    parameters, n_batches = Parameters(), len(examples) // BATCH
    mean, square = np.zeros((2, len(parameters.values)))
    rates = np.geomspace(*RATES, N_PASSES * n_batches).reshape(N_PASSES, -1)
    for turn in range(N_PASSES):
        rmsds = []
        batches = np.array_split(rng.permutation(len(examples)), n_batches)
        for count, (batch, rate) in enumerate(zip(batches, rates[turn], strict=True)):
            table = parameters.tables().tabulate()
            by_table = np.zeros(len(table))
            rmsds += [examples[k].add_gradient(table, by_table, turn, rng) for k in batch]
            gradient = parameters.pull_back(by_table) / len(batch)
            mean += (1 - DECAYS[0]) * (gradient - mean)
            square += max(1 - DECAYS[1], 1 / (1 + count + turn * n_batches)) * (
                gradient**2 - square
            )
            parameters.values -= rate * mean / (np.sqrt(square) + SMALL_GRADIENT)
        print(f"pass {turn + 1}: {np.median(rmsds):.2f} Å", flush=True)
    return parameters.tables()


def write(tables: Tables) -> None:
    path = Path(main_chain_energy.__file__).with_name(main_chain_energy.TABLE_FILE)
    arrays = {
        name: (FINAL_SCALE * own).astype(np.float16) for name, own in tables._asdict().items()
    }
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        np.savez_compressed(file, types=TYPES, **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    training_loops.add_arguments(parser)
    warnings.simplefilter("ignore", TorsionmixWarning)
    rng = np.random.default_rng(0)
    examples = [
        Example.of(native, first, end, rng)
        for native in training_loops.crystals(parser.parse_args(), held_out=False)
        for first, end in training_loops.loops(native, LENGTHS, rng)
    ]
    print(f"{len(examples)} loops", flush=True)
    write(fit(examples, rng))


if __name__ == "__main__":
    main()
