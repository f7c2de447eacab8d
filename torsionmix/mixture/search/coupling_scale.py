"""Choose how hard to shrink Λ by the likelihood of rows that are held out.

The prior's variances rank the pairs of angles well. But with many angles their common scale can be
wrong by a factor of ten either way, according as the couplings are local or collective.
"""

from dataclasses import replace

import numpy as np

from torsionmix._progress import track
from torsionmix._types import FloatArray
from torsionmix.mixture.component_moments import ComponentsWithMoments
from torsionmix.mixture.e_step import EmParameters, expect_rows
from torsionmix.mixture.m_step import initial_components, log_likelihoods, maximize, objectives
from torsionmix.mixture.prior import WIDE_ANGLES, Prior, estimate_prior
from torsionmix.mixture.search.cross_validation import fold_labels
from torsionmix.mixture.sufficient_statistics import Statistics

# These were chosen by trial on simulations, and on tridiagonal and factor models of 120 angles.
# The variances are doubled or halved, each time from the fit before, at most so many times.
_MOST_DOUBLINGS = 5
# The most M-steps at each scale.
_STEPS = 4
# They end at one that gains less than this, in nats for each component and angle,
_SMALL_STEP = 0.3
# and this for each row and angle.
_SMALL_ROW_STEP = 5e-4
# The walk ends at a scale that gains less than this, in nats for each held-out row and angle.
_SMALL_GAIN = 3e-4
# With fewer rows than this to hold out, the variances are left as they are.
_LEAST_HELD_OUT = 3
# Of wide rows, only the heaviest components are tried: the fewest that hold this share.
_WIDE_SHARE = 0.25


def choose_coupling_scale(
    mixture: EmParameters, X: FloatArray, weights: FloatArray, rng: np.random.Generator
) -> tuple[float, EmParameters]:
    """Return the factor on the prior's variances of Λ that predicts a fifth of the rows best.

    The rows (n, p) are complete, and keep the responsibilities that ``mixture`` gives them. Also
    returns the mixture from which EM should go on.
    """
    held = fold_labels(X, rng) == 0
    if min(held.sum(), (~held).sum()) < _LEAST_HELD_OUT:
        return 1.0, mixture
    training, test = (
        expect_rows(mixture, np.float64, X[rows], weights[rows]).statistics
        for rows in (~held, held)
    )
    prior = estimate_prior(training)
    if X.shape[1] < WIDE_ANGLES:
        return _walk(training, test, prior)[0], mixture
    order = np.argsort(-mixture.weights, kind="stable")
    tried = order[: np.searchsorted(mixture.weights[order].cumsum(), _WIDE_SHARE) + 1]
    scale, fitted = _walk(training[tried], test[tried], prior)
    return scale, replace(mixture, components=mixture.components.replacing(tried, fitted))


def _walk(
    training: Statistics, test: Statistics, prior: Prior
) -> tuple[float, ComponentsWithMoments]:
    """Walk up from the scale 1, or else down, while the held-out rows gain."""
    scores: dict[int, float] = {}
    with track("Shrinking the couplings", None, "scale") as advance:

        def fitted(doublings: int, start: ComponentsWithMoments) -> ComponentsWithMoments:
            components = _settled(training, start, prior.loosened(2.0**doublings))
            scatter = test.about(components.means).scatter
            scores[doublings] = float(log_likelihoods(components, scatter, test.counts).sum())
            advance(1)
            return components

        best, components = 0, fitted(0, initial_components(training, prior))
        least_gain = _SMALL_GAIN * test.counts.sum() * test.n_angles
        for direction in (1, -1):
            while abs(best) < _MOST_DOUBLINGS and best + direction not in scores:
                trial = fitted(best + direction, components)
                if scores[best + direction] <= scores[best] + least_gain:
                    break
                best, components = best + direction, trial
    # The peak can be sharp, so it is placed by a parabola through its neighbours.
    lower, peak, upper = (scores.get(best + step, np.inf) for step in (-1, 0, 1))
    shift = (upper - lower) / (2 * (2 * peak - lower - upper)) if max(lower, upper) < peak else 0.0
    return 2.0 ** (best + shift), components


def _settled(
    statistics: Statistics, components: ComponentsWithMoments, prior: Prior
) -> ComponentsWithMoments:
    def objective(own: ComponentsWithMoments) -> float:
        scatter = statistics.about(own.means).scatter
        return float(objectives(own, scatter, statistics.counts, prior).sum())

    last = objective(components)
    small = statistics.n_angles * (_SMALL_STEP + _SMALL_ROW_STEP * statistics.counts).sum()
    for _ in range(_STEPS):
        components = maximize(statistics, components, prior)
        before, last = last, objective(components)
        if last - before < small:
            break
    return components
