"""The weights by which conformations are screened and ranked, and the confidence in a loop.

``scripts/fit_loop_weights.py`` fits both to the search's own results for loops that were cut out of
crystals, but for the weights of nucleic acids. The weights stand beside the backbone's negative
log density at one.
"""

import json
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from torsionmix._types import BoolArray, FloatArray
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.relaxation.kernels.interactions import TERMS
from torsionmix.structure.measures import deviation
from torsionmix.structure.residues import MAIN_CHAIN

RANKING_FILE = "ranking.json"
#: A loop is right if its main chain is within this RMSD, in Å, of the true one.
RIGHT_RMSD = 1.5
#: The terms of a screened conformation: the pair energy of its main chain, the free energy of its
#: side chains, and its `MainChainEnergy`.
SCREENING_TERMS = ("main_chain_pairs", "side_chains", "main_chain")
#: Those of a relaxed one. "pairs" has only those with an atom of the stretch, and "rotamers" is the
#: negative log density of its χ angles.
RANKING_TERMS = (*TERMS, "neighbor_pairs", "rotamers", "main_chain")
#: What the log odds of being right are linear in; see `evidence`.
EVIDENCE = ("constant", "support", "length", "rivals")

# A loop's support is kept this far from 0 and 1. By judgement.
_LEAST_SUPPORT = 0.01


class Ranking(NamedTuple):
    """What was fitted for one kind of stretch."""

    screening: FloatArray  #: a weight for each of the `SCREENING_TERMS`
    relaxed: FloatArray  #: and for each of the `RANKING_TERMS`
    temperature: float  #: at which the scores give the chance that each rival is right
    confidence: FloatArray  #: a weight for each part of the `EVIDENCE`


@cache
def _rankings() -> dict[str, Ranking]:
    document = json.loads((resources.files(__package__) / RANKING_FILE).read_text())
    return {
        kind: Ranking(
            np.array([own["screening"][name] for name in SCREENING_TERMS]),
            np.array([own["relaxed"][name] for name in RANKING_TERMS]),
            own["temperature"],
            np.array([own["confidence"][name] for name in EVIDENCE]),
        )
        for kind, own in document.items()
    }


def ranking_for(stretch: Stretch) -> Ranking:
    """One ranking serves proteins, and the other nucleic acids."""
    return _rankings()["protein" if stretch.is_protein else "nucleic"]


def is_main_chain(stretch: Stretch) -> BoolArray:
    """Mark among `Stretch.atoms` those on which a loop's RMSD is measured."""
    return stretch.is_unknown & np.isin(stretch.names, [*MAIN_CHAIN[stretch.polymer], "O"])


def evidence(
    loops: FloatArray, rivals: FloatArray, scores: FloatArray, length: int, temperature: float
) -> FloatArray:
    """The `EVIDENCE` for (m, n, 3) main chains, shape (m, 4), among rivals that have these scores.

    A loop's *support* is the share of the rivals' Boltzmann weight that lies near it. That is high
    if the search has found nothing else that scores as well. It says less of a long loop, and after
    a small search.
    """
    weights = softmax(-scores / temperature)
    nearness = [1 / (1 + (deviation(rivals, loop) / RIGHT_RMSD) ** 6) for loop in loops]
    support = np.reshape(nearness, (len(loops), len(rivals))) @ weights
    odds = logit(support.clip(_LEAST_SUPPORT, 1 - _LEAST_SUPPORT))
    sizes = np.tile(np.log([length, len(rivals)]), (len(loops), 1))
    return np.column_stack([np.ones(len(loops)), odds, sizes])


def confidences(
    stretch: Stretch, coords: FloatArray, rivals: FloatArray, scores: FloatArray
) -> FloatArray:
    """The chance that each of m conformations is right, by logistic regression; NaN for a tail."""
    if not (stretch.is_loop and len(coords)):
        return np.full(len(coords), np.nan)
    ranking, main = ranking_for(stretch), is_main_chain(stretch)
    found = evidence(coords[:, main], rivals[:, main], scores, stretch.length, ranking.temperature)
    return expit(found @ ranking.confidence)
