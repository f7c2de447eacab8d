"""Upper bounds on the mass of each link of a chain, whatever the earlier angles are.

Link i lies under exp(−½ d[(s − m)² + (c − γ)²]), a von Mises density of concentration dρ with
ρ² = m² + γ². Its mass is G(ρ) = 2π I₀(dρ) exp(−½ d(1 + ρ²)).
"""

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.distribution.bessel import log_mass, mean_squared_sine
from torsionmix.distribution.envelope import Envelope


def log_ceilings(envelope: Envelope, *, any_field: bool = False) -> FloatArray:
    """Return Σᵢ log max G(ρᵢ) for each chain (m,). Adding the height bounds its log integral.

    With ``any_field`` the bound holds for the same chain under any intercepts.
    """
    d = envelope.pivots
    sway = np.inf if any_field else np.abs(envelope.slopes).sum(axis=2)
    least = envelope.cosines**2 + np.maximum(np.abs(envelope.intercepts) - sway, 0) ** 2
    greatest = envelope.cosines**2 + (np.abs(envelope.intercepts) + sway) ** 2
    # log G is concave in t = ρ². Amos's bounds on I₁/I₀ bracket its peak, and a tangent in the
    # middle of the bracket lies above it.
    left = np.clip(1 - 1 / d - 2 / d**2, least, greatest)
    right = np.clip(1 - 1 / d, least, greatest)
    radius = np.sqrt((left + right) / 2)
    slope = d * (d * mean_squared_sine(d * radius) - 1) / 2
    middle = log_mass(d * radius) - d * (1 - radius) ** 2 / 2
    return (middle + np.abs(slope) * (right - left) / 2).sum(axis=1)
