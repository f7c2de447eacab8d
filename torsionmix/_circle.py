"""Arithmetic on the circle."""

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._types import FloatArray


def wrap(angles: ArrayLike) -> FloatArray:
    """Bring radians into [−π, π], leaving those already there bit for bit as they are."""
    values = np.asarray(angles, dtype=float)
    return np.clip(values - 2 * np.pi * np.round(values / (2 * np.pi)), -np.pi, np.pi)
