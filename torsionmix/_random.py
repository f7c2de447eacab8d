"""Turn any accepted ``random_state`` into a generator."""

import numpy as np

from torsionmix._types import Seed


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that can be spawned. One that the caller passed in is advanced."""
    if isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state.integers(2**32, size=4))
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer, a Generator or a RandomState, "
        f"not {random_state!r}"
    )
