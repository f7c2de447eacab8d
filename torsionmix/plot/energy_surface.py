"""The free-energy surface of two angles."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix._wording import first_few
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER, Basins, find_basins
from torsionmix.mixture.estimator import state_of
from torsionmix.mixture.input_checks import checked_weights
from torsionmix.plot.angle_axes import Turn
from torsionmix.plot.marginals import Marginals, Surface
from torsionmix.plot.style import INK, square_axes_or_new
from torsionmix.plot.subject import Subject, find_subject
from torsionmix.structure.tables.column_names import numbered_angle

# These were chosen by eye. The nodes along each angle, for a model and for data.
_GRID_SIZE = 145
_N_BINS = 180
# Data are smoothed over this many degrees times n^(−1/6), which is how the best width of a kernel
# falls in two dimensions: 4° for 10,000 rows.
_KERNEL_DEGREES = 18.0
# The most basins that are numbered.
_MOST_BASINS = 12
# The least weight of one that is.
_LEAST_WEIGHT = 0.005
# Basins whose modes lie within this many degrees in the figure share a label.
_SAME_PLACE = 45.0


def free_energy(
    model: Any = None,
    data: Any = None,
    *,
    ax: Axes | None = None,
    angles: str | Sequence[str | int] | None = None,
    sample_weight: ArrayLike | None = None,
    highest: float = 8.0,
    barrier: float | None = DEFAULT_BARRIER,
    limits: Sequence[float] = (-180, 180),
) -> Axes:
    """Plot the free energy −log p of two angles, in units of kT above its minimum.

    The colours show the data, as a lightly smoothed histogram, under the model's contour lines.
    Without data they show the model.

    Parameters
    ----------
    model : VonMisesMixture or ConformationModel, optional
        Its other angles are integrated out.
    data : DataFrame or array of shape (n, n_angles), optional
        Radians.
    ax : Axes, optional
    angles : pair of str or int, optional
        By default φ and ψ; for frames, those of the residue that varies most, or else the two
        angles that do.
    sample_weight : array of shape (n,), optional
        The weights of a biased simulation.
    highest : float, default 8
        The top of the scale, in kT. Whatever lies higher is left white.
    barrier : float or None, default 1
        A mixture's main basins at this threshold are numbered at their modes. None leaves them out.
    limits : pair of float, default (-180, 180)
        The ends of the axes in degrees, a full turn apart. (0, 360) suits nucleic acids.

    Returns
    -------
    Axes
    """
    subject, turn = find_subject(model, data), Turn.from_limits(limits)
    if not (isinstance(highest, Real) and 0 < highest < np.inf):
        raise InputError(f"highest must be a positive number of kT, not {highest!r}")
    if subject.table is None and sample_weight is not None:
        raise InputError("weights need data to weigh; pass data, or leave them out")
    angles = _most_varied(subject) if angles is None else angles
    names = subject.choose_pair(angles, "a free-energy surface")
    mixture, fitted, counted, basins = subject.mixture, None, None, None
    if subject.table is not None:
        counted = _histogram(subject, names, sample_weight, turn)
    if mixture is not None:
        columns = [subject.names.index(name) for name in names]
        fitted = Marginals(mixture, _GRID_SIZE, turn).surface(*columns)
        if mixture is model and barrier is not None:
            basins = find_basins(state_of(model).density, barrier)

    ax, is_own = square_axes_or_new(ax), ax is None
    levels = np.asarray(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(0, highest))
    levels = np.append(levels[levels < highest * (1 - 1e-9)], highest)
    colors = ax.contourf(*_energies(counted or fitted), levels=levels, cmap="viridis", zorder=1)
    bar = ax.figure.colorbar(colors, cax=ax.inset_axes((1.05, 0, 0.04, 0.75 if is_own else 1)))
    bar.set_label("free energy of the data (kT)" if counted and fitted else "free energy (kT)")
    keys: list[Artist] = []
    if counted and fitted:
        grid = _energies(fitted)
        if len(lines := levels[2::2][levels[2::2] < grid[2].max()]):
            ax.contour(*grid, levels=lines, colors=INK, linewidths=0.6, zorder=2)
            keys.append(Line2D([], [], color=INK, lw=0.6, label=f"model, every {lines[0]:g} kT"))
    if basins is not None and len(basins) > 1:
        keys.append(_number_basins(ax, basins, columns, turn))
    turn.frame(ax, names)
    if keys and is_own:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
        ax.legend(handles=keys, frameon=False, fontsize="small", borderaxespad=0, **place)
    return ax


def _energies(surface: Surface | None) -> tuple[FloatArray, FloatArray, FloatArray]:
    assert surface is not None
    heights = surface.log_density
    return np.degrees(surface.x), np.degrees(surface.y), heights.max() - heights


def _most_varied(subject: Subject) -> list[str] | None:
    """Among a frame's angles, the φ and ψ or else the two with most circular variance."""
    parts = [numbered_angle(name) for name in subject.names]
    if len(parts) <= 2 or not all(parts):
        return None
    if (mixture := subject.mixture) is not None:
        resultants = np.abs(mixture.weights_ @ np.exp(1j * mixture.means_))
    else:
        points = (np.exp(1j * np.radians(subject.degrees(name))) for name in subject.names)
        resultants = np.array([np.abs(np.nanmean(values)) for values in points])
    positions = {part: i for i, part in enumerate(parts) if part}
    pairs = [
        [i, positions[psi]]
        for part, i in positions.items()
        if part.angle == "phi" and (psi := part._replace(angle="psi")) in positions
    ]
    pairs = pairs or [sorted(np.argsort(resultants, kind="stable")[:2])]
    return [subject.names[i] for i in min(pairs, key=lambda pair: resultants[pair].sum())]


def _histogram(
    subject: Subject, names: list[str], sample_weight: ArrayLike | None, turn: Turn
) -> Surface:
    x, y = (turn.wrap(subject.degrees(name)) for name in names)
    given = checked_weights(sample_weight, len(x))
    weights = np.ones(len(x)) if given is None else given / given.max()
    kept = np.isfinite(x + y) & (weights > 0)
    if not kept.any():
        raise InputError(
            f"no row of the data has both {names[0]} and {names[1]}; choose angles= (--angles)"
        )
    weights, edges = weights[kept] / weights[kept].max(), np.linspace(*turn.limits, _N_BINS + 1)
    counts = np.histogram2d(y[kept], x[kept], [edges, edges], weights=weights)[0]
    n_effective, step = weights.sum() ** 2 / (weights**2).sum(), 360 / _N_BINS
    width = _KERNEL_DEGREES * n_effective ** (-1 / 6) / step
    # A kernel that is cut off at three widths leaves what no row came near blank.
    smooth = gaussian_filter(counts, width, mode="wrap")
    reach = np.exp(-4.5) / (2 * np.pi * width**2) * weights.min()
    logs = np.log(np.pad(np.where(smooth > reach, smooth, smooth.max() * 1e-100), 1, mode="wrap"))
    centers = np.radians(turn.low + step * (np.arange(-1, _N_BINS + 1) + 0.5))
    return Surface(centers, centers, logs)


def _number_basins(ax: Axes, basins: Basins, columns: list[int], turn: Turn) -> Artist:
    """Basins that differ in other angles fall on one place; its label names the heaviest five."""
    count = min(int((basins.weights >= _LEAST_WEIGHT).sum()), _MOST_BASINS)
    points = turn.wrap(np.degrees(basins.modes[:count, columns]))
    places: dict[int, list[int]] = {}
    for basin, point in enumerate(points):
        near = [first for first in places if np.hypot(*(points[first] - point)) < _SAME_PLACE]
        places.setdefault(near[0] if near else basin, []).append(basin)
    for first, members in places.items():
        text = first_few([str(basin) for basin in members], 5)
        side = np.where(points[first] > turn.low + 320, -1, 1)
        ax.annotate(
            text,
            tuple(points[first]),
            tuple(4 * side),
            textcoords="offset points",
            ha="left" if side[0] > 0 else "right",
            va="bottom" if side[1] > 0 else "top",
            size="small",
            weight="bold",
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            zorder=4,
        )
    x, y = points.T
    style: dict[str, Any] = {"color": "white", "edgecolors": "black", "linewidths": 0.6}
    return ax.scatter(x, y, s=14, zorder=3, clip_on=False, label="basin's mode", **style)
