"""The step in P for wide rows, by the alternating direction method of multipliers (ADMM).

With hundreds of angles the prior holds most entries of P stiffly near zero, while a few collective
motions press P against the boundary of P ≻ 0. A projected Newton step then creeps, since the
projection disturbs every entry. ADMM takes the two in turn, each exactly, as for the graphical
lasso in section 6.5 of S. Boyd, N. Parikh, E. Chu, B. Peleato and J. Eckstein (2011), Distributed
optimization and statistical learning via the alternating direction method of multipliers,
Foundations and Trends in Machine Learning 3, 1–122.

In units that give P about a unit diagonal, the step from P⁰ raises

    log det(P + dI) − tr(CP) − ½ Σ Eᵢⱼ (P − P⁰)ᵢⱼ²   over P ⪰ 0.

The first term stands for −2 log Z, E is the curvature of the prior, and C gives the sum the true
gradient at P⁰. So a P that the step leaves alone is a true optimum.
"""

import numpy as np
from scipy.linalg import eigh

from torsionmix._types import BoolArray, FloatArray
from torsionmix.distribution.matrices import diagonals, exceeds, invert
from torsionmix.mixture.component_moments import ComponentsWithMoments
from torsionmix.mixture.prior import Prior

# These were chosen by trial on frames of trypsin and of adenylate kinase.
# Iterations in one step. The next step takes up the multipliers from the slope of the prior.
_ITERATIONS = 4
# The over-relaxation of each.
_RELAXATION = 1.6
# ADMM's penalty parameter is this times the root of the median of E,
_COUPLING = 1.3
# within these bounds.
_COUPLING_BOUNDS = (1.0, 10.0)
# The least eigenvalue that the iterations aim for, which leaves room for their error.
_MARGIN = 1e-3
# The least eigenvalue of the result.
_FLOOR = 1e-6
# The most that one step changes the logarithm of an angle's scale.
_MOST_RESCALING = 0.5


def propose_wide_precisions(
    components: ComponentsWithMoments, scatter: FloatArray, counts: FloatArray, prior: Prior
) -> tuple[FloatArray, BoolArray]:
    """Return better P ≻ 0, shape (k, p, p), and say which of them lie on the boundary.

    ``scatter`` is T̄, shape (k, p, p), and ``counts`` (k,) the positive weight behind it.
    """
    precisions, expected = components.precisions, components.expected_scatter
    slopes, curvatures = (d / counts[:, None, None] for d in prior.derivatives(precisions))
    # An entry of the diagonal stands once in P, and each other twice.
    diagonals(slopes)[:] *= 2
    diagonals(curvatures)[:] *= 2
    gradients = expected - scatter - slopes
    proposals, on_boundary = np.empty(precisions.shape), np.empty(len(counts), dtype=bool)
    for i, precision in enumerate(precisions):
        shift = float(np.median(expected[i].diagonal()))
        stepped, on_boundary[i] = _alternate(precision, gradients[i], curvatures[i], shift)
        balance = (expected[i] * precision).sum(axis=1)
        proposals[i] = _rescaled(stepped, scatter[i], balance, counts[i], prior)
    return proposals, on_boundary


def _alternate(
    precision: FloatArray, gradient: FloatArray, curvatures: FloatArray, shift: float
) -> tuple[FloatArray, bool]:
    """Alternate between the eigenvalues of P and its entries. ``shift`` is d."""
    roots = np.sqrt(precision.diagonal() + 1)
    units, identity = np.outer(roots, roots), np.eye(len(roots))
    start, curvatures = precision / units, curvatures * units**2
    linear = invert((start + shift * identity)[None])[0] - gradient * units
    rho = float(np.clip(_COUPLING * np.sqrt(np.median(curvatures)), *_COUPLING_BOUNDS))
    offset, freedom = shift * identity - linear / rho, rho / (rho + curvatures)
    entries, multipliers = start, np.zeros(start.shape)
    for _ in range(_ITERATIONS):
        target = (entries - multipliers + offset).astype(np.float32)
        values, vectors = eigh(target, driver="evd", overwrite_a=True, check_finite=False)
        values = (values + np.sqrt(values.astype(float) ** 2 + 4 / rho)) / 2 - shift
        vectors *= np.sqrt(np.maximum(values, _MARGIN)).astype(np.float32)
        relaxed = _RELAXATION * (vectors @ vectors.T) + (1 - _RELAXATION) * entries + multipliers
        entries = start + freedom * (relaxed - start)
        multipliers = relaxed - entries
    entries = (entries + entries.T) / 2
    if exceeds(entries[None], _FLOOR)[0]:
        return entries * units, False
    # What is left of the violation is lifted on the diagonal, which the prior leaves free.
    least = eigh(entries, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0]
    return (entries + (_FLOOR - least) * identity) * units, True


def _rescaled(
    precision: FloatArray, scatter: FloatArray, balance: FloatArray, count: float, prior: Prior
) -> FloatArray:
    """Take a Newton step in a diagonal A, for APA.

    That moves κ and Λ together, and changes neither P ≻ 0 nor the relative couplings. A step that
    takes the prior entry by entry is slow in this direction. ``balance`` is Σⱼ E[Tᵢⱼ]Pᵢⱼ, which
    hardly depends on P.
    """
    products, kappas = precision * scatter, precision.diagonal()
    penalty_slopes = 2 * kappas * prior.kappa_slopes(kappas[None])[0] / count
    gradient = balance - products.sum(axis=1) - penalty_slopes
    logs = np.linalg.solve(products + np.diag(1 + 4 * prior.shapes / count), gradient)
    factors = np.exp(np.clip(logs, -_MOST_RESCALING, _MOST_RESCALING))
    return precision * np.outer(factors, factors)
