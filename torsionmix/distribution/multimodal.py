"""The normalising constant for any P, positive definite or not."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from torsionmix._errors import warn
from torsionmix._types import FloatArray
from torsionmix.distribution.grid import grid_size, integrate_on_grid
from torsionmix.distribution.importance import Kernels
from torsionmix.distribution.normalizer import scaled_log_normalizers
from torsionmix.distribution.parameters import is_positive_semidefinite

_MAX_GRID_POINTS = 2**27  # some seconds
_TOLERANCE = 5e-4
_BATCHES = 8
_MAX_WORK = 2**29  # points times kernels times angles: some seconds


def scaled_log_normalizer(precision: FloatArray) -> float:
    """Return log Z − Σκ for any symmetric P (p, p), one group of coupled angles at a time."""
    n_groups, groups = connected_components(precision != 0, directed=False)
    blocks = (precision[np.ix_(groups == g, groups == g)] for g in range(n_groups))
    return sum(map(_integrate_group, blocks))


def _integrate_group(precision: FloatArray) -> float:
    if is_positive_semidefinite(precision):
        return float(scaled_log_normalizers(precision[None])[0])
    if grid_size(precision) <= _MAX_GRID_POINTS:
        return integrate_on_grid(precision)
    return _integrate_around_modes(precision)


def _integrate_around_modes(precision: FloatArray) -> float:
    """Add points until batches of them agree, and warn if they never do."""
    kernels = Kernels.fit(precision)
    work_per_point = len(kernels.weights) ** 2 * len(precision)
    n = 2**12
    while True:
        _, log_weights = kernels.weighted_points(precision, n)
        total = float(logsumexp(log_weights))
        batches = np.exp(log_weights - total).sum(axis=0).reshape(_BATCHES, -1).sum(axis=1)
        error = np.sqrt(_BATCHES) * batches.std(ddof=1)
        if error < _TOLERANCE / 3 or 2 * n * work_per_point > _MAX_WORK or n >= 2**17:
            break
        n *= 2
    if error + kernels.uncovered > _TOLERANCE:
        warn(
            f"log Z of this multimodal distribution of {len(precision)} coupled angles is "
            f"uncertain by about {error + kernels.uncovered:.1g}, and so are its log densities"
        )
    return total
