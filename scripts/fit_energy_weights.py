#!/usr/bin/env python3
"""Fit the weights of the energy's terms to crystal structures, and write them out.

    python scripts/fit_energy_weights.py CORPUS/protein/train CORPUS/rna/train

The folders are read as by derive_geometry.py. The fit maximises the pseudo-likelihood (Besag,
1975). A side chain or a base gets χ angles that are drawn from the model, among the crystal's other
atoms. Each draw then has a probability in proportion to exp(−energy), and those near the crystal's
angles should have as much of it as they can. As the draws follow the model's density, the weights
come out in nats beside that at one.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from derive_potential import natives
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from torsionmix import TorsionmixWarning, pretrained
from torsionmix._circle import wrap
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray
from torsionmix.relaxation import energy
from torsionmix.relaxation.energy.potential import WEIGHT_FILE, Weights
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.interactions import CONTACTS, REPULSION, TERMS
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.torsion_density import TorsionDensity, bind_to_residues
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import excerpt, is_within
from torsionmix.structure.residues import RESIDUES

# The settings are by judgement.
N_ENTRIES = {"protein": 24, "rna": 8}
#: The residues that are taken from each entry, and the draws of each.
N_RESIDUES = 16
N_DRAWS = 32
#: A draw counts as the crystal's by a Gaussian of this width in each χ.
WIDTH = np.radians(15)
#: A residue is left out if no draw is within this many widths.
FURTHEST = 2.0
#: Atoms are kept within this many Å of the residue's own.
REACH = 9.0
#: A rigid draw overlaps where a relaxed one would not, so the repulsion counts only as
#: log(1 + repulsion / this). Its weight is not kept, since each stage of relaxation sets one.
REPULSION_SCALE = 0.1
#: The weight of the squared coefficients of the standardised terms.
RIDGE = 0.5


class Example(NamedTuple):
    """The draws of one residue."""

    terms: FloatArray  #: (n_draws, n_terms)
    nearness: FloatArray  #: (n_draws,) the log of how much each counts as the crystal's


def examples(native: Native, rng: np.random.Generator) -> Iterator[Example]:
    topology, polymer = native.topology, native.topology.residues["polymer"].iloc[0]
    if polymer not in N_ENTRIES or (topology.residues["polymer"] != polymer).any():
        return
    is_chi = np.char.startswith(topology.angle_names, "chi") & topology.can_turn
    chain = bind_to_residues(pretrained(polymer), topology.residues)[1]
    is_sound = topology.residues["parent"].isin(RESIDUES).to_numpy() & is_chi.any(axis=1)
    is_sound[topology.row[topology.atoms["built"] | (topology.atoms["standard"] == "")]] = False
    is_sound[topology.row[native.cross_links]] = False
    rows = rng.permutation(np.flatnonzero(is_sound))[:N_RESIDUES]
    is_drawn = is_chi & np.isin(np.arange(len(is_chi)), rows)[:, None]
    drawn = chain.draw(N_DRAWS, rng, given=np.where(is_drawn, np.nan, native.angles))

    for row in rows.tolist():
        turns = wrap(drawn[:, row] - native.angles[row])[:, is_chi[row]]
        symmetric = RESIDUES[topology.residues["parent"].iloc[row]].symmetric
        multipliers = 1 + np.isin(topology.angle_names[row, is_chi[row]], symmetric)
        offsets = wrap(turns * multipliers) / multipliers / WIDTH
        nearness = -0.5 * (offsets**2).sum(axis=1)
        if nearness.max() > -0.5 * FURTHEST**2:
            yield Example(terms_of(native, row, is_chi[row], turns), nearness)


def terms_of(native: Native, row: int, columns: np.ndarray, turns: FloatArray) -> FloatArray:
    """The terms, (m, n_terms), after each of m turns of the marked angles of one residue."""
    topology = native.topology
    kept = is_within(native.coords, native.coords[topology.row == row], REACH)
    part, is_own = excerpt(topology, kept), topology.row[kept] == row
    turning = np.zeros_like(part.exists)
    turning[part.row[is_own][0]] = columns
    fixed = ~is_own
    fixed[part.trace] = True
    free = FreeTorsions(part, TorsionDensity(part, None), turning, fixed, np.empty((0, 2), int))
    values = np.zeros((len(turns), len(free.stiffness)))
    values[:, free.joint[turning]] = turns
    placed = coordinates(free.tree.linkage(native.coords[kept]), values)[:, : len(is_own)]
    terms = np.array([free.potential.terms(one, free.tree.body[: len(one)]) for one in placed])
    terms[:, REPULSION] = np.log1p(terms[:, REPULSION] / REPULSION_SCALE)
    return terms - terms.mean(axis=0)


def fit(data: list[Example]) -> tuple[FloatArray, float]:
    """The weights, and the nats that they gain for each residue over the density alone."""
    terms, nearness = map(np.array, zip(*data, strict=True))
    spreads = terms.std(axis=(0, 1)) + 1e-9
    features = terms / spreads

    def loss(coefficients: FloatArray) -> tuple[float, FloatArray]:
        logs = -features @ coefficients
        total = (logsumexp(logs, axis=1) - logsumexp(logs + nearness, axis=1)).sum()
        shares = softmax(logs + nearness, axis=1) - softmax(logs, axis=1)
        gradient = np.einsum("nm,nmk->k", shares, features)
        return total + RIDGE * coefficients @ coefficients, gradient + 2 * RIDGE * coefficients

    # The count of contacts has no weight of its own. It is there to be held near a target.
    bounds = [(0.0, 0.0 if term == CONTACTS else None) for term in range(len(TERMS))]
    start = np.zeros(len(TERMS))
    best = minimize(loss, start, jac=True, bounds=bounds)
    return best.x / spreads, (loss(start)[0] - best.fun) / len(data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("proteins", type=Path)
    parser.add_argument("rnas", type=Path)
    default = Path(energy.__file__).with_name(WEIGHT_FILE)
    parser.add_argument("-o", "--output", type=Path, default=default)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    rng = np.random.default_rng(0)
    data = [
        example
        for folder, n in zip((arguments.proteins, arguments.rnas), N_ENTRIES.values(), strict=True)
        for native in islice(natives(folder, keep_ligands=True), n)
        for example in examples(native, rng)
    ]
    weights, gain = fit(data)
    document = {
        "residues": len(data),
        "nats_gained": round(gain, 3),
        "weights": Weights._make(weights[:REPULSION].round(3).tolist())._asdict(),
    }
    with atomic_path(arguments.output) as path:
        path.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    print(json.dumps(document))


if __name__ == "__main__":
    main()
