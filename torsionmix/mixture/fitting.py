"""A whole fit: a start found on a subsample of the rows, then EM on all of them."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io.model_files import MAX_MODEL_BYTES, MAX_MODEL_VALUES
from torsionmix._memory import check_memory
from torsionmix._progress import track
from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.e_step import EmParameters, Expectation, expect_rows, exponential_type
from torsionmix.mixture.em import EmObjective, Fit
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.scoring import Density
from torsionmix.mixture.search.coupling_scale import choose_coupling_scale
from torsionmix.mixture.search.cross_validation import (
    MAX_COMPONENTS,
    Fold,
    SizeSelection,
    count_folds,
    coupled_size,
    fold_labels,
)
from torsionmix.mixture.search.split_merge import START_ITERATIONS, Search
from torsionmix.mixture.search.subsample import (
    BinnedSubsample,
    bin_subsample,
    count_points,
    draw_rows,
    fill_gaps,
)
from torsionmix.mixture.state import Settings, State, to_density, to_mixture

# The search costs about this many iterations, by timing, so a lower max_iter goes without it.
_SEARCH_ITERATIONS = 100
# Of a low max_iter, this share at most is spent on the subsample. By judgement.
_START_SHARE = 0.2
# With more angles than this, rows hardly change their component, so the search ends once the
# angles are coupled. By trial on simulations.
_MAX_COUPLED_SEARCH_ANGLES = 100
# Fewer rows than this for each angle are few. By judgement.
_FEW_ROWS = 4
# What a sound step can seem to lose, in nats a row. On complete rows the M-step and the E-step use
# the same normalisers, which leaves single-precision rounding.
_ROUNDING_LOSS = 1e-5
# Missing angles add the error of the rough quadrature that integrates them out.
_QUADRATURE_LOSS = 2e-3

MAX_FIXED_COMPONENTS = 5000
"""The most components that can be asked for. The search's time grows as their square."""
# The bytes of a number in a model file, with its sign, exponent and comma.
_BYTES_PER_NUMBER = 22
# The peak memory of a fit in bytes, as measured with 2 to 1,000 angles.
_COUPLED_BYTES = 300  # for each entry of each P
_INDEPENDENT_BYTES = 24  # the same, with Λ = 0
_WORK_BYTES = 400  # for each entry of one P
_PAIR_BYTES = 5  # for each pair of a component and a point

logger = logging.getLogger(__name__)


def first_state(rows: Rows, settings: Settings, rng: np.random.Generator) -> State:
    """Return the best of ``n_init`` starts, of a size that is chosen first if need be."""
    size = None if settings.n_components == "auto" else settings.n_components
    X, weights = draw_rows(rows, settings.coupled, size, rng)
    weights = weights * rows.weight_scale
    filled = fill_gaps(X, rng)
    subsample = bin_subsample(filled, weights, settings.coupled, size)
    search = Search.on(subsample, settings.shrinkage, rng)
    if size is None and _has_few_rows(subsample):
        uncoupled = Search.on(subsample.uncoupled(), settings.shrinkage, rng)
        course, curve = _select_size(uncoupled, X, weights, settings, rng)
        course.extend([search.couple(course.last.mixture)])
    elif size is None:
        course, curve = _select_size(search, X, weights, settings, rng)
    else:
        course, curve = _search(search, size, settings), None
    search.learn_prior(course.last.statistics)
    if settings.n_init > 1:
        # Starts are comparable only under one prior, and by where EM takes them.
        search.learning = False
        size = len(course.last.mixture)
        others = [_search(search, size, settings) for _ in range(settings.n_init - 1)]
        course = max(
            [course, *others], key=lambda c: _converged_objective(search, settings, c.last)
        )
    # The prior moves during the search, so only the likelihoods of its steps are comparable.
    gains = np.diff(course.log_likelihoods) / weights.sum()
    mixture, prior = course.last.mixture, search.prior
    if settings.shrinkage and subsample.has_many_couplings:
        scale, components = choose_coupling_scale(mixture, filled, weights, rng)
        prior = prior.loosened(scale)
        if rows.n_angles > _MAX_COUPLED_SEARCH_ANGLES:
            mixture = replace(mixture, components=components)
    return State(
        to_density(mixture), prior, selection_curve=curve, search_gains=tuple(gains.tolist())
    )


def _has_few_rows(subsample: BinnedSubsample) -> bool:
    """Say whether Λ is so uncertain and so costly that the size is better chosen without it."""
    p = subsample.n_angles
    return subsample.coupled and p > MAX_QUADRATURE_ANGLES and len(subsample) < _FEW_ROWS * p


class _Course:
    """The last of a series of fits, and the log-likelihood of each."""

    def __init__(self, fits: Iterable[Fit]) -> None:
        self.log_likelihoods: list[float] = []
        self.extend(fits)

    def extend(self, fits: Iterable[Fit]) -> None:
        for fit in fits:
            self.last = fit
            self.log_likelihoods.append(fit.expectation.log_likelihood)


def _search(search: Search, size: int, settings: Settings) -> _Course:
    """Return the fits at a new start, after each of its first iterations, and after each round."""
    is_thorough = settings.max_iter >= _SEARCH_ITERATIONS
    if is_thorough and size > 1 and search.subsample.has_many_couplings:
        course = _Course([search.start_independently(size)])
    else:
        course = _Course([search.start(size, 0)])
    if search.subsample.coupled and search.subsample.n_angles > _MAX_COUPLED_SEARCH_ANGLES:
        return course
    n_iterations = min(int(settings.max_iter * _START_SHARE), START_ITERATIONS)
    course.extend(search.steps(course.last, n_iterations))
    if is_thorough:
        with track("Split and merge", None, "round") as advance:
            for better in search.improve(course.last):
                course.extend([better])
                advance(1)
    return course


def _converged_objective(search: Search, settings: Settings, start: Fit) -> float:
    last = -np.inf
    start = replace(start, prior=search.prior)
    for fit in islice(search.problem.iterate(start), settings.max_iter):
        gain, last = fit.objective - last, fit.objective
        if gain < settings.tol:
            break
    return last


def _select_size(
    search: Search, X: FloatArray, weights: FloatArray, settings: Settings, rng: np.random.Generator
) -> tuple[_Course, pd.DataFrame]:
    """Return fits that lead to the chosen size, and the curve: empty if all rows are alike.

    The search may be among independent components, though the settings ask for coupled ones.
    """
    labels, coupled = fold_labels(X, rng), search.subsample.coupled
    folds = []
    for label in np.unique(labels)[: count_folds(search.subsample)]:
        held = labels == label
        if held.all():
            return _Course([search.start(1, 0)]), pd.DataFrame({"n_components": [], "score": []})
        # Held-out rows keep their gaps: filled, they would be near copies of their donors.
        subsample = bin_subsample(fill_gaps(X[~held], rng), weights[~held], coupled, None)
        own = Search.on(subsample, settings.shrinkage, rng.spawn(1)[0])
        unseen = np.isnan(X[~held]).all(axis=0)
        folds.append(Fold(own, np.where(unseen, np.nan, X[held]), weights[held]))
    p = X.shape[1]
    # The folds' mixtures are pooled, and their union is kept to the size of one model file.
    n_kept = len(folds) if coupled else 1
    limit = min(max(most_saved_components(p, settings.coupled) // n_kept, 1), MAX_COMPONENTS)
    with track("Choosing the size", None, "size") as advance:
        selection = SizeSelection(folds, limit, settings.n_jobs, advance)
        mixtures = selection.run()
        size = max(mixtures)
        if settings.coupled and settings.shrinkage and not coupled:
            size = coupled_size(folds, mixtures, settings.n_jobs, advance)
    if size == limit:
        logger.info('"auto" stopped at its limit of %d components; more may fit better', limit)
    smaller = (search.problem.evaluate(own[0]) for k, own in mixtures.items() if k < size)
    return _Course(chain(smaller, search.pool(mixtures[size]))), selection.curve()


def continued_state(state: State, rows: Rows, settings: Settings) -> State:
    """Return a start at an earlier model, with its prior if that suits the settings."""
    prior = state.prior
    if not settings.shrinkage:
        prior = Prior.weak(rows.n_angles, rows.summary.total_weight * rows.weight_scale)
    elif (
        prior is None or not prior.shapes.any() or (settings.coupled and not prior.stiffness.any())
    ):
        prior = estimate_prior(
            _expect(rows, to_mixture(state.density, settings.coupled)).statistics
        )
    return State(state.density, prior, selection_curve=state.selection_curve)


def run_em(state: State, rows: Rows, settings: Settings, warm: bool) -> Iterator[State]:
    """Yield the state at the start and after each iteration on all the rows."""
    yield state
    assert state.prior is not None
    problem = EmObjective(partial(_expect, rows), state.prior)
    fit = problem.evaluate(to_mixture(state.density, settings.coupled))
    last = fit.objective if warm or state.lower_bounds else -np.inf
    fits = problem.iterate(fit)
    with track("EM", None, "iteration") as advance:
        while (
            not (state.converged or state.failed_step)
            and len(state.lower_bounds) < settings.max_iter
        ):
            fit = next(fits)
            has_failed = fit.loss > _harmless_loss(rows)
            state = replace(
                state,
                density=to_density(fit.mixture),
                lower_bounds=(*state.lower_bounds, fit.objective),
                converged=fit.objective - last < settings.tol and not has_failed,
                failed_step=fit.loss if has_failed else 0.0,
            )
            last = fit.objective
            advance(1)
            yield state


def finished_state(state: State, rows: Rows, settings: Settings) -> State:
    """Put the heaviest component first. If the size was left open, drop those that EM emptied."""
    weights = state.density.weights
    kept = np.argsort(-weights, kind="stable")
    if settings.n_components == "auto":
        counts = weights[kept] * rows.summary.total_weight * rows.weight_scale
        kept = kept[counts >= 0.5]
    density = Density(weights[kept] / weights[kept].sum(), state.density.components[kept])
    return replace(state, density=density)


def _harmless_loss(rows: Rows) -> float:
    is_complete = rows.summary.n_observed.min() == rows.summary.n_rows
    return _ROUNDING_LOSS if is_complete else _QUADRATURE_LOSS


def _expect(rows: Rows, mixture: EmParameters) -> Expectation:
    precision = exponential_type(rows.summary.n_rows, len(mixture))
    return rows.total(partial(expect_rows, mixture, precision)).scaled(rows.weight_scale)


def most_saved_components(n_angles: int, coupled: bool) -> int:
    """Return how many components of this kind a model file holds."""
    n_values = MAX_MODEL_BYTES // _BYTES_PER_NUMBER if coupled else MAX_MODEL_VALUES
    # Each has Λ, μ, κ and a weight, and the prior takes as much as one more.
    return n_values // (n_angles + 1) ** 2 - 1


def fit_bytes(n_components: int, n_angles: int, coupled: bool) -> int:
    """Return about the memory that the parameters and the sums of one fit take."""
    if coupled:
        return n_angles**2 * (n_components * _COUPLED_BYTES + _WORK_BYTES)
    return n_angles**2 * n_components * _INDEPENDENT_BYTES


def check_fit_size(rows: Rows, settings: Settings) -> None:
    """Refuse more components than rows, than the limit, or than a file or memory holds."""
    n_rows, p, coupled = rows.summary.n_rows, rows.n_angles, settings.coupled
    size = 1 if settings.n_components == "auto" else settings.n_components
    if max(n_rows, rows.summary.total_weight) < size:
        raise InputError(
            f"there are fewer rows (n_samples={n_rows}) than components (n_components={size}); "
            'ask for fewer components, or for "auto"'
        )
    if size > MAX_FIXED_COMPONENTS:
        raise InputError(
            f"{size:,} components are over the limit of {MAX_FIXED_COMPONENTS:,}; "
            'ask for fewer with n_components= (-k), or for "auto"'
        )
    what = f"{counted(size, 'component')} of {counted(p, 'angle')}"
    remedy = "ask for fewer components or angles"
    if coupled:
        remedy += ', or for coupling="none" (--coupling none)'
    if size > (most := most_saved_components(p, coupled)):
        raise InputError(f"{what} are over the limit of {most:,} that a model file holds; {remedy}")
    n_points = min(n_rows, count_points(p, coupled, size))
    n_bytes = fit_bytes(size, p, coupled) + _PAIR_BYTES * size * n_points
    check_memory(n_bytes, f"{what}, fitted to {counted(n_rows, 'row')},", remedy)
