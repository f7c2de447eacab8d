"""Join several fits of a nucleic acid's model into one that has the states of them all.

The states are pooled as the components of mixtures are, and their transitions are fitted anew.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.labels import LabelModel
from torsionmix.conformation.markov import MarkovChain, batches, normalized
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.observations import read_residues, rows_of
from torsionmix.conformation.steps import Steps
from torsionmix.conformation.training.smoothing import smoothed
from torsionmix.mixture.averaging import pool
from torsionmix.mixture.e_step import MISSING_POINTS

# These were chosen by trial on held-out RNA training chains.
# The transitions are padded from a fit of this rank,
_TRANSITION_RANK = 10
# with so many rows.
_TRANSITION_PADDING = 20.0
# Passes of EM. More gain under 0.001 nat.
_PASSES = 3


def pool_models(models: Sequence[ConformationModel], table: pd.DataFrame) -> ConformationModel:
    """Pool models of one nucleic acid that were each fitted to ``table``.

    Each state keeps its angles and its residue types. The transitions, which also lead from the
    states of one fit to those of another, are fitted by EM.
    """
    hmms = [model._fitted() for model in models]
    polymer = hmms[0].polymer
    if any(hmm.polymer != polymer for hmm in hmms) or len(polymer.parts) > 1:
        raise InputError("only models of RNA, or models of DNA, can be pooled")
    _, residues = read_residues(table, polymer, rows_of(table, polymer, "select its rows"))
    cores = [hmm.core for hmm in hmms]
    occupancy, components = pool(
        [hmm.markov.occupancy for hmm in hmms], [core.components for core in cores]
    )
    core = Emission(polymer.parts[0], components, np.hstack([c.log_normalizers for c in cores]))
    labels = LabelModel((np.hstack([hmm.labels.tables[0] for hmm in hmms]),))
    markov = _fit_transitions(hmms, occupancy, Steps.of(residues))

    pooled = ConformationModel(**models[0].get_params()).set_params(n_states=len(components))
    pooled._adopt(
        HiddenChain(polymer, markov, labels, (core,)),
        chain.from_iterable(model.lower_bounds_ for model in models),
        all(model.converged_ for model in models),
    )
    return pooled


def _fit_transitions(
    hmms: Sequence[HiddenChain], occupancy: FloatArray, steps: Steps
) -> MarkovChain:
    """Start from the states that each fit infers for itself, and go on by EM."""
    data, counts = [], np.zeros((len(occupancy), len(occupancy)))
    for runs in batches(steps.starts, len(steps)):
        likelihoods, log_scales, posteriors = [], [], []
        for hmm in hmms:
            scaled, logs = hmm.step_likelihoods(steps, runs.rows, MISSING_POINTS)
            likelihoods.append(scaled * hmm.labels.likelihoods(steps.labels[runs.rows]))
            log_scales.append(logs)
            posteriors.append(hmm.markov.smooth(likelihoods[-1], runs)[0])
        scales = np.exp(log_scales - np.max(log_scales, axis=0))
        data.append(
            (np.hstack([a * b[:, None] for a, b in zip(likelihoods, scales, strict=True)]), runs)
        )
        posterior = np.hstack(posteriors) / len(hmms)
        counts += posterior[runs.previous].T @ posterior[runs.first.stop :]

    markov = MarkovChain(occupancy, smoothed(counts, _TRANSITION_RANK, _TRANSITION_PADDING))
    for _ in range(_PASSES):
        inferred, links, _ = zip(*(markov.smooth(*batch) for batch in data), strict=True)
        # Each state keeps one row's worth of its first occupancy, so that none becomes impossible.
        visits = occupancy + sum(posterior.sum(axis=0) for posterior in inferred)
        transitions = smoothed(np.sum(links, axis=0), _TRANSITION_RANK, _TRANSITION_PADDING)
        markov = MarkovChain(normalized(visits), transitions)
    return markov
