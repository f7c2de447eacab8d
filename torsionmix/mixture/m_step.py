"""The M-step, batched over components: it raises the objective and keeps each P ≻ 0.

It takes a Newton step in μ, and then one in P that is projected onto P ≻ 0 in its own metric.
Near a Gaussian with covariance S, log Z has curvature ½ tr(SΔSΔ) along Δ. In the coordinates LᵀPL,
where S = LLᵀ, that is the Frobenius norm, and the projection floors eigenvalues. The prior and
broad angles add curvature to single entries, which a few steps on the multiplier account for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from torsionmix._circle import wrap
from torsionmix._threads import one_blas_thread
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.bessel import log_mass, mean_squared_sine, mean_squared_versine
from torsionmix.distribution.components import Components
from torsionmix.distribution.matrices import (
    add_diagonal,
    diagonal_matrices,
    diagonals,
    exceeds,
    invert,
)
from torsionmix.distribution.normalizer import ERROR_PER_ANGLE, MAX_QUADRATURE_ANGLES
from torsionmix.distribution.projection import floor_eigenvalues
from torsionmix.mixture.component_moments import (
    ComponentsWithMoments,
    IndependentComponents,
    with_moments,
)
from torsionmix.mixture.prior import WIDE_ANGLES, Prior
from torsionmix.mixture.sufficient_statistics import CenteredMoments, Statistics
from torsionmix.mixture.wide_step import propose_wide_precisions

# All of these were chosen by judgement, and checked on the training tables.
# The count that an emptied component is given, to keep its step finite.
_LEAST_COUNT = 1e-9
# The fractions of a step that are tried in turn.
_STEP_LENGTHS = (1.0, 0.3, 0.05)
# The most that a mean moves in one step, in radians.
_LONGEST_TURN = 1.0
# The least curvature that the step in μ assumes, relative to κ.
_LEAST_CURVATURE = 1e-6
# A step that promises less than this, in nats per row, is lost in the error of the quadrature.
_WORTH_RETRYING = 1e-3
# Many angles would creep on by steps that gain less than the error of log Z. These are the least
# gains that are taken, in nats for each row and angle.
_LEAST_BOUNDARY_GAIN = ERROR_PER_ANGLE  # on the boundary of P ≻ 0
_LEAST_GAIN = ERROR_PER_ANGLE / 10  # inside it
# The least κ of a new component.
_LEAST_FIRST_KAPPA = 1e-3
# The least κ of an independent angle.
_LEAST_KAPPA = 1e-6
# Newton steps in the κ of independent angles.
_KAPPA_STEPS = 3
# The least factor by which one of them changes κ.
_LEAST_KAPPA_FACTOR = 1e-3
# Components step together while their matrices hold at most so many numbers, which bounds memory.
_BATCH_ENTRIES = 2**16

EIGENVALUE_FLOOR = 1e-6
"""The least eigenvalue of LᵀPL, which is near the identity for a concentrated component."""

# Steps on the multiplier of the constraint. By trial, so many reach the constrained optimum.
_MULTIPLIER_STEPS = 4
# With many angles, so many gain as much.
_COSTLY_MULTIPLIER_STEPS = 2
# A component is far too narrow for its rows if tr(PT̄) exceeds p by this much. By judgement.
_FAR_TOO_NARROW = 3.0
# Added to the diagonal of S, relatively, to keep it positive definite.
_RIDGE = 1e-6
# The most angles for which elimination is the quicker. By timing.
_MAX_ELIMINATION_ANGLES = 8
# Conjugate gradients stop when an iteration adds less than this share to the promised gain.
_TOLERANCE = 0.02
# Their most iterations. By trial on simulated ensembles, more do not shorten EM.
_MAX_ITERATIONS = 25
# They work in single precision, at twice the speed, unless the other angles leave some angle less
# than one part in this many of its variance. By judgement: the rounding grows as its square.
_MAX_SINGLE_INFLATION = 100.0
# Smaller entries are dropped, as their products would be subnormal, which is slow.
_TINY = 1e-12

Solver: TypeAlias = Callable[[FloatArray], FloatArray]
"""Maps G (k, p, p) to Δ."""


def initial_components(statistics: Statistics, prior: Prior) -> ComponentsWithMoments:
    """Fit components from nothing but their statistics, roughly."""
    counts = np.maximum(statistics.counts, _LEAST_COUNT)[:, None]
    squares = counts * statistics.spreads + prior.scatter + 2 * prior.shapes / prior.kappas
    kappas = np.maximum((counts + 2 * prior.shapes) / squares, _LEAST_FIRST_KAPPA)
    if not statistics.coupled:
        return _step_independent(statistics, kappas, prior)
    independent = Components(statistics.circular_means, diagonal_matrices(kappas))
    return maximize(statistics, independent, prior)


def maximize(
    statistics: Statistics, components: Components, prior: Prior, n_steps: int = 1
) -> ComponentsWithMoments:
    """Raise each component's expected log-likelihood less its penalty.

    Parameters
    ----------
    statistics : Statistics
    components : Components
        Where to start, with each P ≻ 0. Pass the last result back to reuse its integrals.
    prior : Prior
    n_steps : int
        Steps in μ and then in P. One is enough inside EM; more approach the maximum.
    """
    if not statistics.coupled:
        for _ in range(n_steps):
            components = _step_independent(statistics, components.kappas, prior)
        return with_moments(components)

    def step(batch: slice) -> ComponentsWithMoments:
        own, current = statistics[batch], with_moments(components[batch])
        for _ in range(n_steps):
            means, centered = _step_means(own, current)
            current = _step_precisions(own, centered.scatter, replace(current, means=means), prior)
        return current

    size = max(_BATCH_ENTRIES // statistics.n_angles**2, 1)
    batches = [slice(start, start + size) for start in range(0, len(components), size)]
    with one_blas_thread():
        return ComponentsWithMoments.joined([step(batch) for batch in batches])


def _step_independent(
    statistics: Statistics, kappas: FloatArray, prior: Prior
) -> IndependentComponents:
    """Move μ to the circular mean, and κ to where the objective's slope vanishes.

    The slope is a gain, ½n E[T] + a/κ, less a cost that changes little. The inverse of the gain is
    nearly linear in κ, so Newton's method is applied to that.
    """
    counts, spreads = np.maximum(statistics.counts, _LEAST_COUNT)[:, None], statistics.spreads
    start = kappas = np.maximum(kappas, _LEAST_KAPPA)
    for _ in range(_KAPPA_STEPS):
        versines = mean_squared_versine(kappas)
        half_spreads = (mean_squared_sine(kappas) + versines) / 2
        gains = counts * half_spreads + prior.shapes / kappas
        costs = counts * spreads / 2 + prior.kappa_slopes(kappas) + prior.shapes / kappas
        curvatures = counts * (versines - half_spreads**2) + prior.shapes / kappas**2
        stepped = kappas + (gains / costs - 1) * gains / curvatures
        kappas = np.maximum(stepped, np.maximum(_LEAST_KAPPA_FACTOR * kappas, _LEAST_KAPPA))

    def objective(kappas: FloatArray) -> FloatArray:
        fit = -(counts * (kappas * spreads / 2 + log_mass(kappas))).sum(axis=1)
        return fit - prior.kappa_penalties(kappas)

    is_better = objective(kappas) >= objective(start)
    return IndependentComponents(
        statistics.circular_means, np.where(is_better[:, None], kappas, start)
    )


def objectives(
    components: ComponentsWithMoments, scatter: FloatArray, counts: FloatArray, prior: Prior
) -> FloatArray:
    """Return n(−½ tr(PT̄) − log Z + Σκ) − penalty for each component, shape (k,)."""
    return log_likelihoods(components, scatter, counts) - prior.penalties(components.precisions)


def log_likelihoods(
    components: ComponentsWithMoments, scatter: FloatArray, counts: FloatArray
) -> FloatArray:
    """Return the same without the penalty."""
    return counts * (_mean_exponents(components.precisions, scatter) - components.log_normalizers)


def _mean_exponents(precisions: FloatArray, scatter: FloatArray) -> FloatArray:
    return -0.5 * np.einsum("kij,kij->k", precisions, scatter)


def _step_means(
    statistics: Statistics, components: Components
) -> tuple[FloatArray, CenteredMoments]:
    """Take a Newton step in μ, shortened wherever it would lower the objective."""
    start, precisions = components.means, components.precisions
    centered = statistics.about(start)
    turns = _newton_turns(components, centered)
    least = _mean_exponents(precisions, centered.scatter) - 1e-15 * components.kappas.sum(axis=1)
    lengths = np.ones(len(start))
    for shorter in (*_STEP_LENGTHS[1:], 0.0, 0.0):
        means = wrap(start + lengths[:, None] * turns)
        centered = statistics.about(means)
        worse = _mean_exponents(precisions, centered.scatter) < least
        if not worse.any():
            break
        lengths[worse] = shorter
    return means, centered


def _newton_turns(components: Components, centered: CenteredMoments) -> FloatArray:
    kappas, lambdas = components.kappas, components.lambdas
    gradients = kappas * centered.s - (lambdas * centered.cs).sum(axis=2)
    diagonals = kappas * centered.c + (lambdas * centered.ss).sum(axis=2)
    hessians = add_diagonal(-lambdas * centered.cc, diagonals)
    scales = 1 / np.sqrt(np.maximum(kappas, 1e-100))
    hessians *= scales[:, :, None] * scales[:, None, :]
    saddles = ~exceeds(hessians, _LEAST_CURVATURE)
    if saddles.any():
        # With the signs of the curvatures dropped, the step climbs even far from the maximum.
        values, vectors = np.linalg.eigh(hessians[saddles])
        sizes = np.maximum(np.abs(values), _LEAST_CURVATURE)
        hessians[saddles] = vectors * sizes[:, None, :] @ vectors.mT
    turns = scales * np.linalg.solve(hessians, (scales * gradients)[:, :, None])[:, :, 0]
    return turns / np.maximum(np.abs(turns).max(axis=1, keepdims=True) / _LONGEST_TURN, 1)


def _step_precisions(
    statistics: Statistics, scatter: FloatArray, components: ComponentsWithMoments, prior: Prior
) -> ComponentsWithMoments:
    """Take the projected step in P, and backtrack along it until the objective rises."""
    counts = np.maximum(statistics.counts, _LEAST_COUNT)
    start = components.precisions
    propose = propose_wide_precisions if components.n_angles >= WIDE_ANGLES else propose_precisions
    proposals, on_boundary = propose(components, scatter, counts, prior)
    steps, p = proposals - start, components.n_angles
    least_gains = counts * p * np.where(on_boundary, _LEAST_BOUNDARY_GAIN, _LEAST_GAIN)
    if p <= MAX_QUADRATURE_ANGLES:
        least_gains[:] = 0
    before = objectives(components, scatter, counts, prior)
    pending = np.arange(len(components))
    for length in _STEP_LENGTHS:
        trial = with_moments(
            Components(components.means[pending], start[pending] + length * steps[pending])
        )
        gains = objectives(trial, scatter[pending], counts[pending], prior) - before[pending]
        better = gains >= least_gains[pending]
        components = components.replacing(pending[better], trial[better])
        pending = pending[gains < -_WORTH_RETRYING * counts[pending]]
        if not len(pending):
            break
    return components


def propose_precisions(
    components: ComponentsWithMoments, scatter: FloatArray, counts: FloatArray, prior: Prior
) -> tuple[FloatArray, BoolArray]:
    """Return the P ≻ 0, shape (k, p, p), that maximise a quadratic model of the objective.

    ``scatter`` is T̄, shape (k, p, p), and ``counts`` (k,) the positive weight behind it. The
    second result says which P were projected onto the boundary.
    """
    precisions, expected = components.precisions, components.expected_scatter
    slopes, extra = (d / counts[:, None, None] for d in prior.derivatives(precisions))
    # An entry of the diagonal stands once in P, and each other twice.
    diagonals(slopes)[:] *= 2
    gradients = expected - scatter - slopes
    covariances, broadening = _sine_covariances(_midway(precisions, expected, scatter, gradients))
    diagonals(extra)[:] = 2 * (diagonals(extra) + broadening)
    solve = newton_solver(covariances, extra)
    proposals = precisions + solve(gradients)

    roots = np.linalg.cholesky(covariances)
    whitened = roots.mT @ proposals @ roots
    outside = ~exceeds(whitened, EIGENVALUE_FLOOR)
    if outside.any():
        solve = solve if outside.all() else newton_solver(covariances[outside], extra[outside])
        inverses = np.linalg.inv(roots[outside])
        restored = inverses.mT @ _project(whitened[outside], roots[outside], solve) @ inverses
        proposals[outside] = (restored + restored.mT) / 2
    return proposals, outside


def _midway(
    precisions: FloatArray, expected: FloatArray, scatter: FloatArray, gradients: FloatArray
) -> FloatArray:
    """Return a mean of E[T] and T̄, as the metric that keeps a long step near T̄⁻¹ − E[T]⁻¹.

    The geometric mean gives that very step, but is singular with T̄. The arithmetic mean is safe,
    but crawls along a direction in which the component is far too narrow for its rows. T̄
    counts only as far as the step heads for it, since a strong prior holds the two apart.
    """
    scales = 1 / np.sqrt(diagonals(expected))
    scales = scales[:, :, None] * scales[:, None, :]
    left, apart = (np.linalg.norm(m * scales, axis=(1, 2)) for m in (gradients, expected - scatter))
    shares = left / np.maximum(np.maximum(left, apart), 1e-300) / 2
    means = expected + shares[:, None, None] * (scatter - expected)
    narrow = (precisions * scatter).sum(axis=(1, 2)) > precisions.shape[1] + _FAR_TOO_NARROW
    if narrow.any():
        roots = np.linalg.cholesky(expected[narrow])
        inverses = np.linalg.inv(roots)
        ratios, vectors = np.linalg.eigh(inverses @ scatter[narrow] @ inverses.mT)
        middles = np.minimum((1 + ratios) / 2, np.sqrt(np.maximum(ratios, 1)))
        axes = roots @ vectors
        means[narrow] = axes * middles[:, None, :] @ axes.mT
    return means


def _sine_covariances(scatter: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Approximate S = E[ssᵀ] from T, and the excess of Var(cᵢ) over its Gaussian value ½Sᵢᵢ².

    With v = 1 − E[c]², a von Mises angle has E[s²] ≈ v / (1 + v) and Var(c) ≈ ½E[s²]²(1 + 3v),
    exactly so at κ = 0 and κ = ∞.
    """
    scatter = add_diagonal(scatter, _RIDGE * diagonals(scatter))
    diagonal = diagonals(scatter)
    capped = np.minimum(diagonal, 2)
    variances = capped * (1 - capped / 4)
    squares = variances / (1 + variances)
    scales = np.sqrt(squares / diagonal)
    excess = 1.5 * variances * squares**2
    return scatter * scales[:, :, None] * scales[:, None, :], excess


def _project(whitened: FloatArray, roots: FloatArray, solve: Solver) -> FloatArray:
    """Project LᵀPL onto the feasible set by gradient steps on the constraint's multiplier."""
    slack = add_diagonal(whitened, np.array(-EIGENVALUE_FLOOR))
    multipliers = shifts = np.zeros_like(whitened)
    is_costly = whitened.shape[1] > MAX_QUADRATURE_ANGLES
    for _ in range(_COSTLY_MULTIPLIER_STEPS if is_costly else _MULTIPLIER_STEPS):
        multipliers = floor_eigenvalues(multipliers - slack - shifts, 0.0)
        shifts = roots.mT @ solve(roots @ multipliers @ roots.mT) @ roots
        need = np.maximum(-(multipliers * slack).sum(axis=(1, 2), keepdims=True), 0)
        best = need / np.maximum((multipliers * shifts).sum(axis=(1, 2), keepdims=True), 1e-300)
        multipliers, shifts = best * multipliers, best * shifts
    return floor_eigenvalues(whitened + shifts, EIGENVALUE_FLOOR)


def newton_solver(covariances: FloatArray, extra: FloatArray) -> Solver:
    """Return a solver of the Newton equations SΔS + E∘Δ = G for symmetric Δ; all are (k, p, p).

    S is a covariance, and E holds a curvature for each single entry. There are p(p + 1)/2 unknowns,
    so elimination costs p⁶ and serves for a few angles only. Conjugate gradients need only products
    of p × p matrices. Stopped early they still give a direction that climbs, which is all that EM
    needs.
    """
    if covariances.shape[1] <= _MAX_ELIMINATION_ANGLES:
        return _Elimination(covariances, extra)
    return _ConjugateGradients(covariances, extra)


class _Elimination:
    """Writes the equations out for the upper triangle of Δ."""

    def __init__(self, covariances: FloatArray, extra: FloatArray) -> None:
        i, j = _upper_triangle(covariances.shape[1])
        left, right = covariances[:, i], covariances[:, j]
        self._equations = left[:, :, i] * right[:, :, j] + left[:, :, j] * right[:, :, i]
        self._equations *= np.where(i == j, 0.5, 1.0)
        diagonals(self._equations)[:] += extra[:, i, j]

    def __call__(self, gradients: FloatArray) -> FloatArray:
        i, j = _upper_triangle(gradients.shape[1])
        steps = np.empty(gradients.shape)
        solution = np.linalg.solve(self._equations, gradients[:, i, j, None])
        steps[:, i, j] = steps[:, j, i] = solution[:, :, 0]
        return steps


@cache
def _upper_triangle(n_angles: int) -> tuple[IntArray, ...]:
    return np.triu_indices(n_angles)


class _ConjugateGradients:
    """Preconditioned by S⁻¹GS⁻¹, which is the solution for E = 0, damped where E is large."""

    def __init__(self, covariances: FloatArray, extra: FloatArray) -> None:
        deviations = np.sqrt(diagonals(covariances))
        self._scales = deviations[:, :, None] * deviations[:, None, :]
        correlations, extra = covariances / self._scales, extra / self._scales**2
        inverses = invert(correlations)
        inflations = diagonals(inverses)
        responses = inflations[:, :, None] * inflations[:, None, :] + inverses**2
        diagonals(responses)[:] /= 2
        # An emptied component has a huge E, so each system is divided by its least stiffness.
        stiffness = 1 + extra.min(axis=(1, 2), keepdims=True)
        self._divisors = self._scales * stiffness
        damping = np.sqrt(stiffness / (1 + extra * responses))
        kind = np.float32 if inflations.max() < _MAX_SINGLE_INFLATION else np.float64

        def stored(values: FloatArray) -> FloatArray:
            return np.where(np.abs(values) < _TINY, 0, values).astype(kind)

        self._covariances = stored(correlations / np.sqrt(stiffness))
        self._extra = stored(extra / stiffness)
        self._inverses, self._damping = stored(inverses), stored(damping)

    def __call__(self, gradients: FloatArray) -> FloatArray:
        scaled = gradients / self._divisors
        norms = np.sqrt(_inner(scaled, scaled)) + 1e-300
        residuals = (scaled / norms).astype(self._extra.dtype)
        steps = np.zeros_like(residuals)
        directions = self._precondition(residuals)
        sizes, gains = _inner(residuals, directions), np.zeros((len(steps), 1, 1))
        is_open = sizes > 0
        for _ in range(_MAX_ITERATIONS):
            images = self._covariances @ directions @ self._covariances
            images += self._extra * directions
            lengths = is_open * sizes / np.maximum(_inner(directions, images), _TINY**2)
            steps += lengths * directions
            gains += lengths * sizes
            is_open &= lengths * sizes > _TOLERANCE * gains
            if not is_open.any():
                break
            images *= lengths
            residuals -= images
            preconditioned = self._precondition(residuals)
            earlier, sizes = sizes, _inner(residuals, preconditioned)
            directions *= is_open * sizes / np.maximum(earlier, _TINY**2)
            directions += preconditioned
        return (steps + steps.mT) * (norms / 2 / self._scales)

    def _precondition(self, residuals: FloatArray) -> FloatArray:
        result = self._inverses @ (self._damping * residuals) @ self._inverses
        result *= self._damping
        return result


def _inner(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return tr(AB) (k, 1, 1) of symmetric matrices."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))[:, None, None]
