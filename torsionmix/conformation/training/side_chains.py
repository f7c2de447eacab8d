"""Fit the parts that depend on the hidden states: peptide bonds and side chains.

Each starts as one mixture for all states. A side chain with enough rows is then refitted with
weights that follow the backbone. Any other part has its weights counted state by state.
"""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from torsionmix._errors import warn
from torsionmix._progress import track
from torsionmix._threads import map_on_threads
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.markov import normalized
from torsionmix.conformation.polymers import PHI_PSI, Part
from torsionmix.conformation.serialization import pretrained_hidden_chain
from torsionmix.conformation.steps import Steps, observed
from torsionmix.conformation.training.rotamer_fitting import fit_rotamers
from torsionmix.conformation.training.smoothing import smoothed
from torsionmix.distribution.components import Components
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.mixture.estimator import VonMisesMixture

# A part with fewer complete rows is taken whole from the pretrained model. By judgement.
_LEAST_ROWS = 10
# A few structures miss whole rotamers and share their refinement's restraints. A part with fewer
# rows than this is padded with the pretrained one, as if that had given a few more rows.
_ENOUGH_ROWS = 1000
_BORROWED_ROWS = 5
# The next five were chosen by trial on held-out training chains.
# The most components of a side chain, by its number of angles, and of trans peptide bonds.
_MOST_COMPONENTS = {1: 10, 2: 24, 3: 48, 4: 80}
_TRANS_COMPONENTS = 4
# The mixture for all states is fitted to at most this many rows.
_MOST_ROWS = 30_000
# Counted weights are padded with this many rows from a fit of this rank.
_RANK = 5
_PADDING = 30.0
# Stands in for the cis bonds of a training set with too few: about 10° wide, and as rare as if
# one more row in a hundred training sets had been one.
_USUAL_CIS = Components(np.zeros((1, 1)), np.full((1, 1, 1), 30.0))
_UNSEEN_CIS_ROWS = 0.01
# Rows of the overall weights that a state's counts start from, so that none is zero.
_LEAST_STATE_ROWS = 0.01
# Parts that go to the threads together, between two reports of progress.
_GROUP = 4


def fit_parts(
    steps: Steps,
    states: IntArray,
    contexts: FloatArray,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> list[Emission]:
    """Fit every part but the core, given each step's state and the ``state_contexts``."""
    polymer, parts = steps.polymer, steps.polymer.parts[1:]
    found = {part: observed(polymer, part, steps.types, steps.angles) for part in parts}
    n_rows = {part: int(np.count_nonzero(_is_complete(found[part][1]))) for part in parts}
    if scarce := [part.name for part in parts if n_rows[part] < _LEAST_ROWS]:
        warn(
            f"fewer than {_LEAST_ROWS} complete examples of {', '.join(scarce)}: their "
            "χ or ω angles are taken from the pretrained model; "
            "train on more structures to fit them"
        )

    def fit_by_state(start: Emission) -> Emission:
        rows, values = found[start.part]
        backbone = steps.angles[rows, PHI_PSI]
        whole = _is_complete(values) & _is_complete(backbone)
        if start.part.angles == ("omega",) or np.count_nonzero(whole) < _ENOUGH_ROWS:
            return _weigh_by_state(start, values, states[rows], len(contexts))
        return fit_rotamers(start, values[whole], backbone[whole], states[rows[whole]], contexts)

    fitted: dict[Part, Emission] = {}
    own_parts = [part for part in parts if n_rows[part] >= _LEAST_ROWS]
    with track("Training side chains", len(own_parts), "mixtures") as advance:
        for group in (own_parts[i : i + _GROUP] for i in range(0, len(own_parts), _GROUP)):
            starts = [_fit_part(part, found[part][1], rng, n_jobs) for part in group]
            fitted.update(zip(group, map_on_threads(fit_by_state, starts, n_jobs), strict=True))
            advance(len(group))
    for part in (part for part in parts if n_rows[part] < _ENOUGH_ROWS):
        lent = _borrow_part(part, pretrained_hidden_chain(polymer.name), len(contexts))
        fitted[part] = _pad_part(fitted[part], lent, n_rows[part]) if part in fitted else lent
    return [fitted[part] for part in parts]


def _is_complete(values: FloatArray) -> BoolArray:
    return np.isnan(values).sum(axis=1) == 0


def _fit_part(
    part: Part, values: FloatArray, rng: np.random.Generator, n_jobs: int | None
) -> Emission:
    """Fit one mixture to a part's rows. Its weights have one row, for all states."""
    if part.angles == ("omega",):
        weights, components = _fit_peptide_bonds(values, rng, n_jobs)
    else:
        size = min(_MOST_COMPONENTS[len(part.angles)], int(np.sqrt(len(values))))
        weights, components = _fit_mixture(values * part.multipliers, size, rng, n_jobs)
    log_normalizers = scaled_log_normalizers(components.precisions)
    return Emission(part, components, log_normalizers, normalized(weights)[None])


def _borrow_part(part: Part, lender: HiddenChain, n_states: int) -> Emission:
    """Take a part from another model, averaged over that model's states and backbones."""
    emission = next(emission for emission in lender.emissions if emission.part == part)
    weights = lender.type_weights(part.types[-1]) @ lender.mean_weights(emission)
    return replace(emission, weights=np.tile(weights, (n_states, 1)), factors=None)


def _pad_part(own: Emission, borrowed: Emission, n_rows: int) -> Emission:
    """Mix a part that was fitted to ``n_rows`` with a little of a borrowed one."""
    weights = np.hstack([n_rows * _weights(own), _BORROWED_ROWS * _weights(borrowed)])
    return Emission(
        own.part,
        Components.joined([own.components, borrowed.components]),
        np.concatenate([own.log_normalizers, borrowed.log_normalizers]),
        normalized(weights),
    )


def _weigh_by_state(
    emission: Emission, values: FloatArray, states: IntArray, n_states: int
) -> Emission:
    """Give each state its own weights, by how often its steps fall to each component."""
    shares = normalized(emission.component_likelihoods(values)[0] * _weights(emission))
    counts = np.tile(_LEAST_STATE_ROWS * _weights(emission), (n_states, 1))
    np.add.at(counts, states, shares)
    return replace(emission, weights=smoothed(counts, _RANK, _PADDING))


def _weights(emission: Emission) -> FloatArray:
    assert emission.weights is not None, "only the core has no weights"
    return emission.weights


def _fit_peptide_bonds(
    omega: FloatArray, rng: np.random.Generator, n_jobs: int | None
) -> tuple[FloatArray, Components]:
    """Fit cis and trans apart, so that the rare cis bonds are sure of a component."""
    is_cis = np.abs(omega[:, 0]) < np.pi / 2
    counts, batches = [], []
    for rows, size, mean in ((~is_cis, _TRANS_COMPONENTS, np.pi), (is_cis, 1, 0.0)):
        n = int(np.count_nonzero(rows))
        weights: FloatArray
        if n < _LEAST_ROWS:
            weights, components = np.ones(1), replace(_USUAL_CIS, means=np.full((1, 1), mean))
        else:
            weights, components = _fit_mixture(omega[rows], min(size, 1 + n // 100), rng, n_jobs)
        counts.append(weights * max(n, _UNSEEN_CIS_ROWS))
        batches.append(components)
    return np.concatenate(counts), Components.joined(batches)


def _fit_mixture(
    values: FloatArray, size: int, rng: np.random.Generator, n_jobs: int | None
) -> tuple[FloatArray, Components]:
    sample = rng.permutation(values)[:_MOST_ROWS]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        mixture = VonMisesMixture(size, random_state=rng, n_jobs=n_jobs).fit(sample, check=False)
    components = Components.from_parameters(mixture.means_, mixture.kappas_, mixture.lambdas_)
    return mixture.weights_, components
