"""Pool several fits into one mixture, whose density is the mean of theirs.

Each fit has chance features of its own, which average out in the pool. It thus predicts new rows
better than one fit with as many components.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.components import Components

Kind = TypeVar("Kind", bound=Components)


def pool(weights: Sequence[FloatArray], components: Sequence[Kind]) -> tuple[FloatArray, Kind]:
    """Return the weights and the components of all the fits, in order; each fit weighs the same."""
    shares = np.concatenate(weights)
    return shares / shares.sum(), type(components[0]).joined(components)
