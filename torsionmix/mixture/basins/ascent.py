"""Climb a mixture's log density from its components' means to its modes.

The step is that of Carreira-Perpiñán (2000), "Mode-finding for mixtures of Gaussian
distributions": the gradient, divided by the components' precisions averaged with their
responsibilities. Here the gradient is the sine model's.
"""

from typing import NamedTuple

import numpy as np

from torsionmix._circle import wrap
from torsionmix._types import FloatArray, IntArray
from torsionmix.distribution.exponent import couplings
from torsionmix.distribution.matrices import invert
from torsionmix.mixture.prior import WIDE_ANGLES
from torsionmix.mixture.scoring import Density

# These were chosen by judgement. No angle moves further in one step, in radians, so that a step
# does not cross a valley.
_LONGEST_STEP = 0.2
# A climb ends when a step promises less than this many nats, or after so many steps. One that is
# cut short is harmless, as no barrier parts its end from the mode.
_LEAST_GAIN = 1e-9
_MOST_STEPS = 300
# Two climbs whose ends agree this well in every angle, in radians, found one mode.
_SAME_MODE = 2e-3
# A component with less responsibility than this adds nothing to the gradient.
_LEAST_RESPONSIBILITY = 1e-7
# The matrices of one batch of points hold at most this many numbers.
_BATCH_VALUES = 2**22


class Modes(NamedTuple):
    """The local maxima of a mixture's density."""

    angles: FloatArray  #: shape (m, p)
    log_densities: FloatArray  #: shape (m,)
    of_component: IntArray  #: the mode that each component's mean climbs to, shape (k,)


class Ascent:
    """Gives uphill steps on the log density of one mixture."""

    def __init__(self, density: Density) -> None:
        self.density = density
        components = density.components
        self._kappas = components.kappas
        self._is_coupled = bool(components.lambdas.any())
        # Where P is singular, the quartic term κ(1 − cos)²/2 confines an angle about as a
        # precision of √κ would. The small constant serves a uniform angle.
        confinement = np.sqrt(self._kappas) + 1e-6
        if self._is_coupled:
            diagonals = confinement[:, :, None] * np.eye(components.n_angles)
            self._curvatures = components.precisions + diagonals
        else:
            self._curvatures = self._kappas + confinement
        # A solve for each point would cost p³, so wide points take their likeliest component's.
        is_wide = self._is_coupled and components.n_angles >= WIDE_ANGLES
        self._inverses = invert(self._curvatures) if is_wide else None

    def steps(
        self, X: FloatArray, tangents: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return an uphill step (n, p) from each point, and the gain (n,) that its slope promises.

        With ``tangents``, each step is conjugate to its tangent, so that it moves a path sideways.
        """
        each = X.shape[1] if self._inverses is not None else self._curvatures[0].size
        size = max(_BATCH_VALUES // max(each, len(self._curvatures)), 1)
        steps, gains = np.empty_like(X), np.empty(len(X))
        for start in range(0, len(X), size):
            rows = slice(start, start + size)
            shares = self.density.responsibilities(X[rows])
            gradient = self._gradient(X[rows], shares)
            along = np.zeros_like(gradient) if tangents is None else tangents[rows]
            step, bent = self._apply_curvature(shares, gradient, along)
            step -= (
                along * (np.vecdot(along, gradient) / (np.vecdot(along, bent) + 1e-300))[:, None]
            )
            longest = np.abs(step).max(axis=1, keepdims=True)
            steps[rows] = step * (_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))
            gains[rows] = np.vecdot(steps[rows], gradient)
        return steps, gains

    def _apply_curvature(
        self, shares: FloatArray, gradient: FloatArray, along: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each point's gradient divided by its curvature, and its tangent times that."""
        if self._inverses is not None:
            step, bent, labels = np.empty_like(along), np.empty_like(along), shares.argmax(axis=1)
            for k in np.unique(labels):
                own = labels == k
                step[own] = gradient[own] @ self._inverses[k]
                bent[own] = along[own] @ self._curvatures[k]
            return step, bent
        curvature = np.tensordot(shares, self._curvatures, axes=1)
        if not self._is_coupled:
            return gradient / curvature, curvature * along
        step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        return step, (curvature @ along[:, :, None])[:, :, 0]

    def _gradient(self, X: FloatArray, shares: FloatArray) -> FloatArray:
        """Σₖ rₖ (c ∘ Λs − κ ∘ s), with s and c the sines and cosines about component k's mean."""
        components, gradient = self.density.components, np.zeros_like(X)
        matters = shares.T > _LEAST_RESPONSIBILITY
        for k in np.flatnonzero(matters.any(axis=1)):
            rows = np.flatnonzero(matters[k])
            offsets = X[rows] - components.means[k]
            sines = np.sin(offsets)
            slope = -self._kappas[k] * sines
            if self._is_coupled:
                slope += np.cos(offsets) * (sines @ couplings(components.precisions[k]))
            gradient[rows] += shares[rows, k, None] * slope
        return gradient


def find_modes(ascent: Ascent) -> Modes:
    """Return the modes that the components' means climb to, highest first."""
    ends, heights = _climb(ascent, ascent.density.components.means)
    kept: list[int] = []
    of_component = np.empty(len(ends), dtype=np.intp)
    for k in np.argsort(-heights, kind="stable"):
        is_same = np.abs(wrap(ends[kept] - ends[k])).max(axis=1) < _SAME_MODE
        of_component[k] = is_same.argmax() if is_same.any() else len(kept)
        if not is_same.any():
            kept.append(int(k))
    return Modes(ends[kept], heights[kept], of_component)


def _climb(ascent: Ascent, starts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Take only steps that gain. A point's steps lengthen while they do, and shorten when not."""
    X, heights = starts.copy(), ascent.density.log_density(starts)
    scales, active = np.ones(len(X)), np.arange(len(X))
    for _ in range(_MOST_STEPS):
        steps, gains = ascent.steps(X[active])
        longest = np.maximum(np.abs(steps).max(axis=1), 1e-300)
        scale = np.minimum(scales[active], _LONGEST_STEP / longest)
        trial = wrap(X[active] + scale[:, None] * steps)
        reached = ascent.density.log_density(trial)
        is_better = reached > heights[active]
        X[active[is_better]], heights[active[is_better]] = trial[is_better], reached[is_better]
        scales[active] = scale * np.where(is_better, 1.5, 0.3)
        active = active[scale * gains > _LEAST_GAIN]
        if not len(active):
            break
    return X, heights
