"""A whole fit: a start found on a subsample of the rows, then EM on all of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from torsionmix._errors import InputError
from torsionmix._memory import check_memory
from torsionmix._progress import track
from torsionmix._threads import one_blas_thread
from torsionmix._wording import counted
from torsionmix.mixture.averaging import pool
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.e_step import EmParameters, Expectation, expect_rows, exponential_type
from torsionmix.mixture.em import EmObjective
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.scoring import Density
from torsionmix.mixture.search.start import Starter
from torsionmix.mixture.search.subsample import (
    count_points,
)
from torsionmix.mixture.state import (
    Checkpoint,
    Settings,
    State,
    most_saved_components,
    to_density,
    to_mixture,
)

# What a sound step can seem to lose, in nats a row. On complete rows the M-step and the E-step use
# the same normalisers, which leaves single-precision rounding.
_ROUNDING_LOSS = 1e-5
# Missing angles add the error of the rough quadrature that integrates them out.
_QUADRATURE_LOSS = 2e-3

MAX_FIXED_COMPONENTS = 5000
"""The most components that can be asked for. The search's time grows as their square."""
# The peak memory of a fit in bytes, as measured with 2 to 1,000 angles.
_COUPLED_BYTES = 300  # for each entry of each P
_INDEPENDENT_BYTES = 24  # the same, with Λ = 0
_WORK_BYTES = 400  # for each entry of one P
_PAIR_BYTES = 5  # for each pair of a component and a point


def fit_state(
    rows: Rows,
    settings: Settings,
    rng: np.random.Generator,
    earlier: State | None = None,
    checkpoint: Checkpoint | None = None,
) -> State:
    """Make one fit: from its checkpoint, or else an ``earlier`` model, or else a new start."""
    start = checkpoint.load() if checkpoint else None
    if start is None and earlier is not None:
        start = _continued_state(earlier, rows, settings)
    elif start is None:
        # BLAS threads would change the search's rounding, and slow it on a busy machine.
        with one_blas_thread():
            start = Starter(rows, settings, rng).first_state()
    for state in run_em(start, rows, settings, warm=earlier is not None):
        if checkpoint:
            checkpoint.save(state)
    if checkpoint and state.converged:
        checkpoint.remove()
    return state if earlier is not None else _finished_state(state, rows, settings)


def averaged_state(rows: Rows, settings: Settings, rng: np.random.Generator) -> State:
    """Pool ``n_average`` fits from different starts. The first settles their size."""
    with track("Averaging", settings.n_average, "fit") as advance:
        states = [fit_state(rows, settings, rng)]
        advance(1)
        if settings.n_components == "auto":
            settings = replace(settings, n_components=len(states[0].density.weights))
        for own in rng.spawn(settings.n_average - 1):
            states.append(fit_state(rows, settings, own))
            advance(1)
    densities = [state.density for state in states]
    weights, components = pool([d.weights for d in densities], [d.components for d in densities])
    order = np.argsort(-weights, kind="stable")
    longest = max(len(state.lower_bounds) for state in states)
    bounds = [np.pad(s.lower_bounds, (0, longest - len(s.lower_bounds)), "edge") for s in states]
    return replace(
        states[0],
        density=Density(weights[order], components[order]),
        lower_bounds=tuple(np.mean(bounds, axis=0).tolist()),
        converged=all(state.converged for state in states),
        failed_step=max(state.failed_step for state in states),
    )


def _continued_state(state: State, rows: Rows, settings: Settings) -> State:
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
    fits, tolerance = problem.iterate(fit), settings.tolerance(fit.statistics)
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
                converged=fit.objective - last < tolerance and not has_failed,
                failed_step=fit.loss if has_failed else 0.0,
            )
            last = fit.objective
            advance(1)
            yield state


def _finished_state(state: State, rows: Rows, settings: Settings) -> State:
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
    if size * settings.n_average > (most := most_saved_components(p, coupled)):
        if settings.n_average > 1:
            what, remedy = f"{settings.n_average} fits of {what}", f"{remedy}, or average fewer"
        raise InputError(f"{what} are over the limit of {most:,} that a model file holds; {remedy}")
    n_points = min(n_rows, count_points(p, coupled, size))
    n_bytes = fit_bytes(size, p, coupled) + _PAIR_BYTES * size * n_points
    check_memory(n_bytes, f"{what}, fitted to {counted(n_rows, 'row')},", remedy)
