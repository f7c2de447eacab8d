"""Merge the modes that a low barrier parts, and group the components by the result.

The rule is that of persistence-based clustering (Chazal, Guibas, Oudot and Skraba 2013). Saddles
are taken from the highest down. Each joins two groups if the lower of their peaks stands no more
than the threshold above it.
"""

from dataclasses import dataclass
from numbers import Real
from weakref import WeakKeyDictionary

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.mixture.basins.ascent import Ascent, Modes, find_modes
from torsionmix.mixture.basins.saddles import find_saddles
from torsionmix.mixture.scoring import Density

#: The default threshold in nats. One nat is kT: thermal motion crosses a lower barrier freely.
DEFAULT_BARRIER = 1.0
# A barrier under this many nats is rounding, or a climb that was cut short.
_NO_BARRIER = 1e-4

# Modes and saddles do not depend on the threshold. They are kept for as long as their density is.
_FOUND: WeakKeyDictionary[Density, tuple[Modes, IntArray, FloatArray]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Basins:
    """The basins of a mixture, heaviest first.

    Attributes
    ----------
    of_component : array of shape (k,)
    weights : array of shape (b,)
    modes : array of shape (b, p)
        Each basin's highest mode.
    barriers : array of shape (b,)
        The nats from that mode down to the highest saddle to another basin; NaN if none was found.
    """

    of_component: IntArray
    weights: FloatArray
    modes: FloatArray
    barriers: FloatArray

    def __len__(self) -> int:
        return len(self.weights)

    def components(self) -> list[list[int]]:
        """The components of each basin."""
        return [np.flatnonzero(self.of_component == basin).tolist() for basin in range(len(self))]


def find_basins(density: Density, barrier: float = DEFAULT_BARRIER) -> Basins:
    """Return the basins that barriers of more than ``barrier`` nats keep apart."""
    if isinstance(barrier, bool) or not (isinstance(barrier, Real) and barrier >= 0):
        raise InputError(f"barrier must be a number of nats, 0 or more, not {barrier!r}")
    if density not in _FOUND:
        ascent = Ascent(density.doubled)
        modes = find_modes(ascent)
        _FOUND[density] = modes, *find_saddles(ascent, modes)
    modes, pairs, saddles = _FOUND[density]
    peak_of_mode = _merge(modes.log_densities, pairs, saddles, max(float(barrier), _NO_BARRIER))

    weights = np.bincount(peak_of_mode[modes.of_component], density.weights, len(peak_of_mode))
    peaks = np.unique(peak_of_mode)
    peaks = peaks[np.argsort(-weights[peaks], kind="stable")]
    basin_of_peak = np.zeros(len(peak_of_mode), dtype=np.intp)
    basin_of_peak[peaks] = np.arange(len(peaks))
    basin_of_mode = basin_of_peak[peak_of_mode]

    sides = basin_of_mode[pairs]
    is_between = sides[:, 0] != sides[:, 1]
    exits = np.full(len(peaks), np.nan)
    np.fmax.at(exits, sides[is_between].ravel(), np.repeat(saddles[is_between], 2))
    return Basins(
        of_component=basin_of_mode[modes.of_component],
        weights=weights[peaks],
        modes=modes.angles[peaks] / density.multipliers,
        barriers=modes.log_densities[peaks] - exits,
    )


def _merge(heights: FloatArray, pairs: IntArray, saddles: FloatArray, barrier: float) -> IntArray:
    """The highest mode of each mode's group. The modes come highest first."""
    peak_of_mode = np.arange(len(heights))
    for index in np.argsort(-saddles, kind="stable"):
        higher, lower = np.sort(peak_of_mode[pairs[index]])
        if heights[lower] - saddles[index] <= barrier:
            peak_of_mode[peak_of_mode == lower] = higher
    return peak_of_mode
