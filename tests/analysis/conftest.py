import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def hops(rng):
    """A two-state Markov chain that stays for ``stay`` frames on average."""
    return lambda n, stay: (np.cumsum(rng.random(n) < 1 / stay) + rng.integers(2)) % 2


@pytest.fixture
def frames_at(rng):
    """Frames that scatter by 11° about some centres, which are given in degrees."""

    def frames_at(kappa=25, **centers):
        radians = np.radians(np.broadcast_arrays(*centers.values()))
        return pd.DataFrame(rng.vonmises(radians, kappa).T, columns=list(centers))

    return frames_at
