"""Give a nucleic acid's model states of their own for the motifs that it explains poorly.

A motif, such as a tetraloop, is a run of suites that recurs in many structures. Its sequence tells
much about its angles, but only as a whole. EM seldom finds that: each suite is so rare that it gets
a broad state, which it shares with unrelated suites and so with all four bases. So runs that are
alike are clustered, and each cluster becomes a chain of states, one for each of its suites.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.labels import LabelModel
from torsionmix.conformation.markov import MarkovChain, batches, normalized
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.observations import read_residues, rows_of
from torsionmix.conformation.steps import Steps
from torsionmix.distribution.components import Components
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.mixture.e_step import MISSING_POINTS


@dataclass(frozen=True)
class MotifSettings:
    """The settings of `add_motifs`, by judgement."""

    #: The most motifs that are added.
    n_motifs: int = 12
    #: The suites of a motif.
    length: int = 5
    #: Two runs are alike if their angles differ by less than this, as a root mean square.
    radius: float = np.radians(30)
    #: A motif must occur in this many structures.
    fewest_structures: int = 6
    #: Only this share of the runs, those that the model explains worst, are clustered.
    worst_share: float = 0.5
    #: Each angle's scatter is padded with `padding` deviations of this size.
    usual_deviation: float = np.radians(10)
    padding: float = 3.0
    #: The count that is added to each base at each suite.
    base_padding: float = 0.2
    #: The chance of leaving a motif before its end, and of a transition that was not seen.
    leak: float = 0.02


class _Inference(NamedTuple):
    """What the model makes of the training steps."""

    posterior: FloatArray  #: (n_steps, states)
    scores: FloatArray  #: (n_steps,) the log density of a step's base and angles, given the past


def add_motifs(
    model: ConformationModel, table: pd.DataFrame, settings: MotifSettings | None = None
) -> ConformationModel:
    """Return the model with more states, for the motifs of the ``table`` that it was fitted to."""
    hmm, settings = model._fitted(), settings or MotifSettings()
    polymer = hmm.polymer
    if len(polymer.parts) > 1:
        raise InputError("only a model of RNA or DNA can be given motifs")
    rows = rows_of(table, polymer, "select its rows")
    order, residues = read_residues(table, polymer, rows)
    steps = Steps.of(residues)
    structure = np.full(len(steps), -1)
    structure[steps.own] = pd.factorize(table["structure"])[0][order]
    inferred = _infer(hmm, steps)
    motifs = _find_motifs(steps, structure, inferred.scores, settings)
    if motifs:
        hmm = _with_motifs(hmm, steps, inferred.posterior, motifs, settings)
    grown = ConformationModel(**model.get_params()).set_params(n_states=hmm.n_states)
    grown._adopt(hmm, model.lower_bounds_, model.converged_)
    return grown


def _infer(hmm: HiddenChain, steps: Steps) -> _Inference:
    posterior, scores = np.empty((len(steps), hmm.n_states)), np.empty(len(steps))
    for runs in batches(steps.starts, len(steps)):
        likelihoods, log_scales = hmm.step_likelihoods(steps, runs.rows, MISSING_POINTS)
        likelihoods = likelihoods * hmm.labels.likelihoods(steps.labels[runs.rows])
        predicted = normalized(hmm.markov.forward(likelihoods, runs))
        scores[runs.rows] = np.log((predicted * likelihoods).sum(axis=1)) + log_scales
        posterior[runs.rows] = hmm.markov.smooth(likelihoods, runs)[0]
    return _Inference(posterior, scores)


def _find_motifs(
    steps: Steps, structure: IntArray, scores: FloatArray, settings: MotifSettings
) -> list[IntArray]:
    """The steps of each motif, (n_members, length), by falling gain for a member."""
    runs = sliding_window_view(np.arange(len(steps)), settings.length)
    # The first and the last step of a chain lack angles, so no run goes across a break.
    is_whole = ~np.isnan(steps.angles).any(axis=1) & (steps.types < steps.polymer.unknown)
    runs = runs[is_whole[runs].all(axis=1)]
    totals = scores[runs].sum(axis=1)
    runs = runs[np.argsort(totals, kind="stable")[: int(settings.worst_share * len(runs))]]
    angles = steps.angles[runs].reshape(len(runs), -1)
    features = np.hstack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    least = angles.shape[1] * np.cos(settings.radius)

    clusters = []
    for own in features:
        members = runs[features @ own > least]
        if len(np.unique(structure[members[:, 0]])) >= settings.fewest_structures:
            gain = _log_likelihood(steps, members, settings) - scores[members].sum()
            # Among equal gains in all, a rarer motif is one that the model explains worse.
            clusters.append((gain / np.sqrt(len(members)), members))
    is_taken: BoolArray = np.zeros(len(steps), dtype=bool)
    motifs: list[IntArray] = []
    for gain, members in sorted(clusters, key=lambda cluster: -cluster[0]):
        if gain > 0 and len(motifs) < settings.n_motifs and is_taken[members].mean() < 0.1:
            is_taken[members] = True
            motifs.append(members)
    return motifs


def _fit_states(
    steps: Steps, members: IntArray, settings: MotifSettings
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A motif's means and concentrations, (length, 7), and its bases' shares, (length, 4)."""
    angles = steps.angles[members]
    means = np.angle(np.exp(1j * angles).sum(axis=0))
    squares = 2 * (1 - np.cos(angles - means)).sum(axis=0)
    squares += settings.padding * settings.usual_deviation**2
    counts = np.eye(steps.polymer.unknown)[steps.types[members]].sum(axis=0)
    kappas = (len(members) - 1 + settings.padding) / squares
    return means, kappas, normalized(counts + settings.base_padding)


def _log_likelihood(steps: Steps, members: IntArray, settings: MotifSettings) -> float:
    """Of a motif's members under its states, taken as normal, with the cost of entering them."""
    means, kappas, shares = _fit_states(steps, members, settings)
    of_angles = (
        kappas * (np.cos(steps.angles[members] - means) - 1) + np.log(kappas / (2 * np.pi)) / 2
    )
    of_bases = np.log(shares[np.arange(settings.length), steps.types[members]])
    return of_angles.sum() + of_bases.sum() + len(members) * np.log(len(members) / len(steps))


def _with_motifs(
    hmm: HiddenChain,
    steps: Steps,
    posterior: FloatArray,
    motifs: list[IntArray],
    settings: MotifSettings,
) -> HiddenChain:
    fitted = [_fit_states(steps, members, settings) for members in motifs]
    means, kappas, shares = map(np.vstack, zip(*fitted, strict=True))
    added = Components.from_parameters(means, kappas, np.zeros((*means.shape, means.shape[1])))
    old, n_old, leak = hmm.core.components, hmm.n_states, settings.leak
    core = Emission(
        hmm.core.part,
        Components(np.vstack([old.means, means]), np.vstack([old.precisions, added.precisions])),
        np.append(hmm.core.log_normalizers, scaled_log_normalizers(added.precisions)),
    )

    visits = np.repeat([len(members) for members in motifs], settings.length) / len(steps)
    occupancy = normalized(np.append(hmm.markov.occupancy, visits))
    transitions = np.zeros((len(occupancy), len(occupancy)))
    transitions[:n_old, :n_old] = hmm.markov.transitions
    for number, members in enumerate(motifs):
        first = n_old + number * settings.length
        last = first + settings.length - 1
        entries = posterior[members[:, 0] - 1].sum(axis=0) + settings.padding * hmm.markov.occupancy
        transitions[:n_old, first] = entries / (posterior.sum(axis=0) + settings.padding)
        transitions[range(first, last), range(first + 1, last + 1)] = 1.0
        transitions[last, :n_old] = posterior[members[:, -1] + 1].mean(axis=0)
    # No transition may be impossible. The old states have their own floor.
    transitions[n_old:] += leak * occupancy
    transitions[:n_old, n_old:] += leak**2 * occupancy[n_old:]
    labels = LabelModel((np.hstack([hmm.labels.tables[0], shares.T]),))
    return HiddenChain(
        hmm.polymer, MarkovChain(occupancy, normalized(transitions)), labels, (core,)
    )
