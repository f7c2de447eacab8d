#!/usr/bin/env python3
"""Fit the weights by which loops are screened and ranked, and print them.

    python scripts/fit_loop_weights.py CORPUS/protein/train

The folder is read as by derive_geometry.py. Loops of 8 and 12 residues are cut out of its crystals
and searched for with the present weights. The new weights make the Boltzmann distribution over the
loops that were found most like one that favours a low RMSD. They are scaled so that −log density
has a weight of one, as those in torsionmix/modeling/loops/evaluation.py are, and each is
printed with the mean RMSD of the first loop by the present weights and by the new.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from derive_geometry import entries
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from torsionmix import TorsionmixWarning, pretrained
from torsionmix._types import FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.search import StretchSearch
from torsionmix.modeling.loops.stretches import rebuildable_rows
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import Native, read_native

# All by judgement.
N_LOOPS, LENGTHS, CHAIN_LENGTHS = 30, (12, 8, 12), range(60, 300)
#: A loop is wanted in proportion to (RMSD + offset) to this power.
OFFSET, POWER = 0.5, -4.0
#: The weight of the squared coefficients of the standardised terms.
RIDGE = 0.2
#: Only so many of the best screened loops are fitted, as the worst have not even closed.
SCREENED = 600

#: Of the loops found for one gap: −log density and the terms, shape (m, 1 + n_terms); and the RMSD.
Found = tuple[FloatArray, FloatArray]


def loops(folder: Path, rng: np.random.Generator) -> Iterator[tuple[Native, int, int]]:
    """One stretch, mostly outside helices and strands, of every fifth crystal that has one."""
    count = 0
    for path, chains, _ in islice(entries([folder]), 0, None, 5):
        native = read_native(path, chains and [chains[0] or "_"], keep_ligands=False)
        phi, psi = np.degrees(native.angles[:, :2]).T
        is_regular = np.zeros(len(phi), dtype=bool)
        helix, strand = (abs(phi + 63) < 25) & (abs(psi + 42) < 25), (phi < -90) & (psi > 100)
        for marks, run in ((helix, 4), (strand, 3)):
            for start in np.flatnonzero(np.convolve(marks, np.ones(run), "valid") == run):
                is_regular[start : start + run] = True
        topology, length = native.topology, LENGTHS[count % len(LENGTHS)]
        sound = rebuildable_rows(topology) - set(topology.row[topology.atoms["built"]].tolist())
        segment = topology.residues["segment"].to_numpy()
        starts = [
            first
            for first in range(5, len(phi) - length - 5)
            if is_regular[first : first + length].mean() < 0.2
            and segment[first - 2] == segment[first + length + 1]
            and sound >= set(range(first - 1, first + length + 1))
        ]
        if starts and len(phi) in CHAIN_LENGTHS:
            count += 1
            yield native, (first := int(rng.choice(starts))), first + length


def search(native: Native, first: int, end: int, rng: np.random.Generator) -> list[Found]:
    """The loops that were screened, and those that were relaxed."""
    stretch = Stretch(native.topology, native.coords, first, end, pretrained("protein"))
    searched = StretchSearch(stretch, np.ones(len(native.coords), dtype=bool), n_jobs=None)
    searched.best(1, rng, "Searching")
    backbone = stretch.is_unknown & np.isin(stretch.names, ["N", "CA", "C", "O"])
    true = native.coords[stretch.atoms[backbone]]
    return [
        (np.column_stack([-one.log_density, one.terms]), deviation(one.coords[:, backbone], true))
        for one in (searched.screened.take(slice(SCREENED)), searched.relaxed)
    ]


def fit(found: list[Found]) -> FloatArray:
    spreads = np.sqrt(np.mean([terms.var(axis=0) for terms, _ in found], axis=0)) + 1e-9

    def loss(coefficients: FloatArray) -> tuple[float, FloatArray]:
        total, gradient = RIDGE * coefficients @ coefficients, 2 * RIDGE * coefficients
        for terms, rmsd in found:
            logs, wanted = -terms / spreads @ coefficients, softmax(POWER * np.log(rmsd + OFFSET))
            total += logsumexp(logs) - wanted @ logs
            gradient += (wanted - softmax(logs)) @ terms / spreads
        return total, gradient

    bounds = [(0.0, None)] * len(spreads)
    weights = minimize(loss, np.zeros(len(spreads)), jac=True, bounds=bounds).x / spreads
    return weights / weights[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore", TorsionmixWarning)
    rng = np.random.default_rng(0)
    results = [
        search(*loop, rng) for loop in islice(loops(parser.parse_args().folder, rng), N_LOOPS)
    ]
    for name, found in zip(("screening", "ranking"), zip(*results, strict=True), strict=True):
        usable = [one for one in found if len(one[1])]
        weights = fit(usable)
        present = np.mean([rmsd[0] for _, rmsd in usable])
        new = np.mean([rmsd[(terms @ weights).argmin()] for terms, rmsd in usable])
        print(
            f"{name}: {weights[1:].round(2).tolist()}; {present:.2f} Å now, {new:.2f} Å with these"
        )


if __name__ == "__main__":
    main()
