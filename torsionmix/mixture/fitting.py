"""A whole fit: a start found on a sketch of the rows, then EM on all of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from torsionmix._progress import track
from torsionmix.distribution.components import Components
from torsionmix.mixture.density import Density
from torsionmix.mixture.em import Problem
from torsionmix.mixture.expectation import Expectation, Mixture, expect_rows, exponential_type
from torsionmix.mixture.normalized import normalize
from torsionmix.mixture.prior import Prior, estimate_prior
from torsionmix.mixture.rows import Rows
from torsionmix.mixture.search import Search
from torsionmix.mixture.selection import select_size
from torsionmix.mixture.sketch import draw_rows, make_sketch

SEARCH_NEEDS_ITERATIONS = 100
"""The search costs about this many iterations, so a lower ``max_iter`` goes without it."""


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters that shape a fit."""

    n_components: int | Literal["auto"]
    coupled: bool
    shrinkage: bool
    tol: float
    max_iter: int
    n_init: int


@dataclass(frozen=True)
class State:
    """A model and how it came about. One built from parameters has no prior and no history."""

    density: Density
    prior: Prior | None = None
    lower_bounds: tuple[float, ...] = ()
    converged: bool = False
    selection_curve: pd.DataFrame | None = None

    def heaviest_first(self) -> "State":
        order = np.argsort(-self.density.weights, kind="stable")
        density = Density(self.density.weights[order], self.density.components[order])
        return replace(self, density=density)


def first_state(rows: Rows, settings: Settings, rng: np.random.Generator) -> State:
    """Return the best of ``n_init`` starts."""
    auto = settings.n_components == "auto"
    k = 100 if auto else int(settings.n_components)
    X, weights = draw_rows(rows, settings.coupled, 10 * k, rng)
    sketch = make_sketch(X, weights * _weight_scale(rows), settings.coupled, max(4500, 150 * k))
    search = Search(sketch, settings.shrinkage, rng)
    curve = None
    if auto:
        fit, curve = select_size(search)
    elif settings.max_iter < SEARCH_NEEDS_ITERATIONS:
        fit = search.start(k, min(settings.max_iter // 5, 10))
        search.learn_prior(fit.statistics)
    else:
        fit = search.improve(search.start(k, 10), 5 if k > 1 else 0)
    return State(_density(fit.mixture), search.prior, selection_curve=curve)


def continued_state(state: State, rows: Rows, settings: Settings) -> State:
    """Return a start at an earlier model, with its prior if that suits the settings."""
    density, prior = state.density, state.prior
    if not settings.coupled:
        means, kappas = density.components.means, density.components.kappas
        density = Density(density.weights, Components.from_parameters(means, kappas, np.zeros(1)))
    weak = Prior.weak(rows.n_angles, rows.summary.total_weight * _weight_scale(rows))
    if not settings.shrinkage:
        prior = weak
    elif prior is None or not prior.shapes.any() or prior.stiffness.any() != settings.coupled:
        prior = estimate_prior(_expect(rows, _mixture(density, settings)).statistics)
    return State(density, prior, selection_curve=state.selection_curve)


def run_em(state: State, rows: Rows, settings: Settings, warm: bool) -> Iterator[State]:
    """Yield the state at the start and after each iteration on all the rows."""
    yield state
    assert state.prior is not None
    problem = Problem(partial(_expect, rows), state.prior)
    fit = problem.evaluate(_mixture(state.density, settings))
    last = fit.objective if warm or state.lower_bounds else -np.inf
    fits = problem.iterate(fit)
    with track("EM", None, "iteration") as advance:
        while not state.converged and len(state.lower_bounds) < settings.max_iter:
            fit = next(fits)
            state = replace(
                state,
                density=_density(fit.mixture),
                lower_bounds=(*state.lower_bounds, fit.objective),
                converged=fit.objective - last < settings.tol,
            )
            last = fit.objective
            advance(1)
            yield state


def _weight_scale(rows: Rows) -> float:
    """Weights count as rows against the prior, unless they average under one: then they are shares."""
    return max(rows.summary.n_observed.max() / rows.summary.total_weight, 1.0)


def _expect(rows: Rows, mixture: Mixture) -> Expectation:
    precision = exponential_type(rows.summary.n_rows, len(mixture))
    return rows.total(partial(expect_rows, mixture, precision)).scaled(_weight_scale(rows))


def _mixture(density: Density, settings: Settings) -> Mixture:
    return Mixture(
        np.maximum(density.weights, 1e-100), normalize(density.components), settings.coupled
    )


def _density(mixture: Mixture) -> Density:
    components = mixture.components
    return Density(mixture.weights, Components(components.means, components.precisions))
