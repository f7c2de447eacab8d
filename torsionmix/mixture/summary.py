"""A mixture's components as a table for people to read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torsionmix.mixture.normalized import normalize
from torsionmix.mixture.scoring import Density


def summarize(density: Density, names: Sequence[str]) -> pd.DataFrame:
    """Return each component's weight, and each angle's mean and circular deviation in degrees."""
    components = normalize(density.components)
    # Tᵢᵢ = 2(1 − R), and the circular standard deviation is √(−2 log R).
    variances = np.diagonal(components.expected_scatter, axis1=1, axis2=2) / 2
    deviations = np.sqrt(-2 * np.log1p(-np.minimum(variances, 1 - 1e-9)))
    columns = {"weight": density.weights}
    for i, name in enumerate(names):
        columns[name] = np.degrees(components.means[:, i])
        columns[f"{name}_sd"] = np.degrees(deviations[:, i])
    return pd.DataFrame(columns).rename_axis("component")
