#!/usr/bin/env python3
"""Fit how loops are screened and ranked, and the confidence in them; write that into the package.

    python scripts/fit_loop_weights.py CORPUS/protein/train --without BENCHMARK/*.pdb.gz
    python scripts/fit_loop_weights.py CORPUS/rna/train --nucleic

Loops are cut out of the crystals that the main chain's energy was not fitted to, in most of them
with the side chains within 10 Å, and searched for with the present weights. The new weights make
the Boltzmann distribution over the loops that were found most like one that favours a low RMSD.
The confidence is then fitted to rankings by weights that have not seen the loop. It takes about
half an hour.

Nucleic acids keep their weights, which were chosen by judgement: fitted to so few loops, they
rank no better in cross-validation. Only their confidence is fitted.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import training_loops
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

from torsionmix import TorsionmixWarning, pretrained
from torsionmix._io.output_files import atomic_path
from torsionmix._types import FloatArray
from torsionmix.modeling.loops import ranking
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.evaluation import Conformations
from torsionmix.modeling.loops.search import SearchSettings, StretchSearch
from torsionmix.modeling.side_chains.placement import SideChainPlan, bound_rows
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import is_within

# All by judgement.
#: The length of each protein loop in turn, and the distance in Å within which side chains go.
CUTS = ((12, 10), (8, 10), (12, 10), (5, 10), (10, 0), (12, 10), (15, 10), (7, 0), (3, 10), (12, 0))
NUCLEOTIDES, MOST_RNA_LOOPS = range(2, 9), 40
#: A share of the usual search, and one in how many crystals gives a loop for it. Smaller searches
#: leave time for more loops, and fail often enough for the confidence to be fitted.
SHARES = {0.4: 1, 0.15: 2}
#: A loop is wanted in proportion to (RMSD + offset) to this power.
OFFSET, POWER = 0.5, -4.0
#: The weight of the squared coefficients of the standardised terms.
RIDGE = 0.5
TEMPERATURES = (4.0, 8.0, 16.0, 32.0)


class Found(NamedTuple):
    """The conformations that were found for one loop."""

    terms: FloatArray  #: (m, 1 + n_terms) −log density, and then the terms
    rmsd: FloatArray  #: (m,)
    main_chains: FloatArray  #: (m, n, 3)


class Searched(NamedTuple):
    length: int
    screened: Found
    rivals: Found
    finished: Found


def cuts(arguments: argparse.Namespace) -> Iterator[tuple[Native, int, int, float, float]]:
    """Each crystal, the rows of its loop, the distance within which side chains go, and a share."""
    rng, sizes, n_rna = np.random.default_rng(0), cycle(CUTS), 0
    for share, step in SHARES.items():
        for native in islice(training_loops.crystals(arguments, held_out=True), 0, None, step):
            if (native.topology.residues["polymer"] == "protein").all() == arguments.nucleic:
                continue
            if not arguments.nucleic:
                length, strip = next(sizes)
                if rows := next(training_loops.loops(native, [length], rng), None):
                    yield native, *rows, strip, share
            elif loops := list(training_loops.unpaired_loops(native, NUCLEOTIDES)):
                yield native, *loops[rng.integers(len(loops))][:2], 0, share
                if (n_rna := n_rna + 1) == MOST_RNA_LOOPS:
                    return


def cut_out(
    native: Native, first: int, end: int, strip: float, rng: np.random.Generator
) -> Stretch:
    """The loop among side chains that were predicted without it, as `complete` has it.

    Their CB stay where the crystal has them, which is within about 0.1 Å of where they are built.
    """
    topology, atoms = native.topology, native.topology.atoms
    is_inside = (topology.row >= first) & (topology.row < end)
    is_side = ~atoms["standard_name"].isin(["N", "CA", "C", "O", "OXT"]).to_numpy()
    is_side &= (atoms["standard"] != "").to_numpy()
    is_near = is_side & is_within(native.coords, native.coords[is_inside], strip)
    is_gone = is_side & np.isin(
        topology.row, np.setdiff1d(topology.row[is_near], bound_rows(native))
    )
    stripped = replace(
        native,
        topology=replace(topology, atoms=atoms.assign(built=atoms["built"] | is_gone)),
        coords=np.where(is_inside[:, None], np.nan, native.coords),
    )
    plan, model = (
        SideChainPlan(stripped, np.zeros(len(native.angles), bool)),
        stripped.coords.copy(),
    )
    plan.pack(model[None], np.zeros(len(model), dtype=bool), rng, None)
    known = np.where(plan.is_in_the_way[:, None], np.nan, model)
    polymer = topology.residues["polymer"].iloc[first]
    return Stretch(topology, known, first, end, pretrained(polymer), predicted=model)


def search(native: Native, first: int, end: int, strip: float, share: float) -> Searched:
    rng = np.random.default_rng(0)
    stretch = cut_out(native, first, end, strip, rng)
    is_obstacle = np.ones(len(native.coords), dtype=bool)
    searched = StretchSearch(stretch, is_obstacle, None, SearchSettings(most_share=share))
    searched.best(1, rng, "Searching")
    main = ranking.is_main_chain(stretch)

    def found(loops: Conformations) -> Found:
        chains, terms = loops.coords[:, main], np.column_stack([-loops.log_density, loops.terms])
        return Found(terms, deviation(chains, native.coords[stretch.atoms[main]]), chains)

    return Searched(
        end - first, *map(found, (searched.screened, searched.rivals, searched.relaxed))
    )


def fit_weights(found: list[Found]) -> FloatArray:
    """Weights of at least zero, of which the first is one."""
    spreads = np.sqrt(np.median([one.terms.var(axis=0) for one in found], axis=0)) + 1e-9

    def loss(coefficients: FloatArray) -> tuple[float, FloatArray]:
        total, gradient = RIDGE * coefficients @ coefficients, 2 * RIDGE * coefficients
        for terms, rmsd, _ in found:
            logs, wanted = -terms / spreads @ coefficients, softmax(POWER * np.log(rmsd + OFFSET))
            total += logsumexp(logs) - wanted @ logs
            gradient += (wanted - softmax(logs)) @ terms / spreads
        return total, gradient

    bounds = [(0.0, None)] * len(spreads)
    weights = minimize(loss, np.zeros(len(spreads)), jac=True, bounds=bounds).x / spreads
    return weights / weights[0]


def fit_confidence(
    results: list[Searched], kept_weights: FloatArray | None = None
) -> tuple[float, FloatArray]:
    """The temperature and the coefficients; print how the first loops do in cross-validation."""
    evidence, rmsd = (
        np.empty((len(TEMPERATURES), len(results), len(ranking.EVIDENCE))),
        np.empty(len(results)),
    )
    for fitted, held_out in KFold(5, shuffle=True, random_state=0).split(results):
        weights = kept_weights
        if weights is None:
            weights = fit_weights([results[k].rivals for k in fitted])
        for k in held_out:
            length, _, rivals, finished = results[k]
            best = (finished.terms @ weights).argmin()
            rmsd[k], scores = finished.rmsd[best], rivals.terms @ weights
            given = finished.main_chains[[best]], rivals.main_chains, scores, length
            evidence[:, k] = [ranking.evidence(*given, one)[0] for one in TEMPERATURES]
    is_right = rmsd < ranking.RIGHT_RMSD
    fits = [LogisticRegression(C=3.0).fit(own[:, 1:], is_right) for own in evidence]
    chances = [fit.predict_proba(own[:, 1:]) for fit, own in zip(fits, evidence, strict=True)]
    best = np.argmin([log_loss(is_right, own) for own in chances])
    print(f"first loop: median {np.median(rmsd):.2f} Å, and {is_right.mean():.0%} right")
    return TEMPERATURES[best], np.append(fits[best].intercept_, fits[best].coef_)


def named(names: tuple[str, ...], values: FloatArray) -> dict[str, float]:
    return dict(zip(names, values.round(3).tolist(), strict=True))


def write(kind: str, results: list[Searched]) -> None:
    path = Path(ranking.__file__).with_name(ranking.RANKING_FILE)
    document = json.loads(path.read_text())
    own = document[kind]
    if kind == "protein":
        temperature, confidence = fit_confidence(results)
        screening = fit_weights([one.screened for one in results])
        own["screening"] = named(ranking.SCREENING_TERMS, screening[1:])
        relaxed = fit_weights([one.rivals for one in results])
        own["relaxed"] = named(ranking.RANKING_TERMS, relaxed[1:])
    else:
        kept = np.array([1.0, *(own["relaxed"][name] for name in ranking.RANKING_TERMS)])
        temperature, confidence = fit_confidence(results, kept)
    own["loops"], own["temperature"] = len(results), temperature
    own["confidence"] = named(ranking.EVIDENCE, confidence)
    with atomic_path(path) as scratch:
        Path(scratch).write_text(json.dumps(document, indent=2) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    training_loops.add_arguments(parser)
    parser.add_argument("--nucleic", action="store_true", help="fit for nucleic acids")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    results = []
    for native, *cut in cuts(arguments):
        searched = search(native, *cut)
        if len(searched.finished.rmsd):
            results.append(searched)
            print(
                native.name, native.span(*cut[:2]), f"{searched.finished.rmsd[0]:.1f} Å", flush=True
            )
    write("nucleic" if arguments.nucleic else "protein", results)


if __name__ == "__main__":
    main()
