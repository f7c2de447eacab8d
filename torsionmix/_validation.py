"""Check the arguments that several packages share."""

from numbers import Integral

import numpy as np

from torsionmix._types import Seed


def is_count(value: object) -> bool:
    """Whether this is a whole number of at least 1, and not a truth value.

    >>> [is_count(value) for value in (3, 0, 2.0, True)]
    [True, False, False, False]
    """
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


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
