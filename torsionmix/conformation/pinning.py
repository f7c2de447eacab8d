"""Condition draws on their backbone angles lying in a region of secondary structure."""

from functools import lru_cache

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.secondary import Region

_DRAWS_PER_STATE = 256
# Leaving out the states that seldom reach a region bounds the work of rejection.
_LEAST_MASS = 0.05


@lru_cache(maxsize=16)
def region_masses(core: Emission, region: Region) -> FloatArray:
    """The share of each state's draws that lie in the region; shape (states,)."""
    states = np.arange(len(core.components)).repeat(_DRAWS_PER_STATE)
    inside = region.contains(_draw_freely(core, states, np.random.default_rng(0)))
    masses = inside.reshape(-1, _DRAWS_PER_STATE).mean(axis=1)
    if masses.max() < _LEAST_MASS:
        raise InputError(
            f"secondary structure: this model has learned no {region.name}; "
            "train it on structures that have some, or use the pretrained model"
        )
    return np.where(masses < _LEAST_MASS, 0.0, masses)


def draw_inside(
    core: Emission, region: Region, states: IntArray, rng: np.random.Generator
) -> FloatArray:
    """Draw core angles, shape (n, p), from each state until they lie in the region."""
    angles = _draw_freely(core, states, rng)
    outside = np.flatnonzero(~region.contains(angles))
    while len(outside):
        angles[outside] = _draw_freely(core, states[outside], rng)
        outside = outside[~region.contains(angles[outside])]
    return angles


def _draw_freely(core: Emission, states: IntArray, rng: np.random.Generator) -> FloatArray:
    return core.draw(states, np.full((len(states), core.components.n_angles), np.nan), rng)
