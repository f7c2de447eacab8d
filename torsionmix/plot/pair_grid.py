"""The pair plot: every angle alone, and every two together."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torsionmix._errors import InputError
from torsionmix._progress import track
from torsionmix._threads import count_threads, map_on_threads
from torsionmix._types import FloatArray
from torsionmix._validation import check, instance_of
from torsionmix.plot import layers
from torsionmix.plot.angle_axes import Turn
from torsionmix.plot.marginals import Marginals, check_masses
from torsionmix.plot.style import BLUE
from torsionmix.plot.subject import find_subject

#: The most angles in a pair plot, which is then 21 inches wide.
MOST_ANGLES = 16
# These were chosen by eye. More points than this fill a panel, so they are counted in bins.
_MOST_POINTS = 3000
# The nodes along each angle at which a small panel's contours look smooth.
_GRID_SIZE = 73
_BAR_COLOR = "#BBBBBB"
# The degrees between ticks. None is at an end, where its label would run into the next panel's.
_TICK_STEP = 120


def pairs(
    model: Any = None,
    data: Any = None,
    *,
    angles: str | Sequence[str | int] | None = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    figure: Figure | SubFigure | None = None,
    limits: Sequence[float] = (-180, 180),
) -> Figure | SubFigure:
    """Plot each angle and each pair of angles, with the model's marginals over the data.

    Parameters
    ----------
    model : VonMisesMixture or ConformationModel, optional
        In each panel its other angles are integrated out.
    data : DataFrame or array of shape (n, n_angles), optional
        Radians. A panel shows the rows that have its angles.
    angles : sequence of str or int, optional
        By default all of the model's, or else all of the data's.
    levels : sequence of float
        The probability mass that each contour encloses.
    figure : Figure or SubFigure, optional
        An empty one to draw on.
    limits : pair of float, default (-180, 180)
        The ends of the axes in degrees, a full turn apart. (0, 360) suits nucleic acids.

    Returns
    -------
    Figure or SubFigure
    """
    subject, masses = find_subject(model, data), check_masses(levels)
    names = subject.names if angles is None else subject.choose(angles)
    if not 0 < len(names) <= MOST_ANGLES:
        raise InputError(
            f"a pair plot shows 1 to {MOST_ANGLES} angles, not {len(names)}; "
            "choose them with angles= (--angles)"
        )
    turn = Turn.from_limits(limits)
    values = [turn.wrap(subject.degrees(name)) for name in names]
    n_rows = int(np.isfinite(values).any(axis=0).sum())
    if subject.table is not None and not n_rows:
        raise InputError(f"the data have no {', '.join(names)}; check that they suit the model")
    grid_size = 2 * _GRID_SIZE if len(names) < 4 else _GRID_SIZE  # Few panels are large ones.
    marginals = subject.mixture and Marginals(subject.mixture, grid_size, turn)
    columns = [subject.names.index(name) for name in names] if marginals else []

    figure = _new_figure(len(names)) if figure is None else figure
    check("figure", figure, instance_of((Figure, SubFigure), "a matplotlib Figure or SubFigure"))
    grid = figure.add_gridspec(len(names), len(names), wspace=0.07, hspace=0.07)
    panels = list(combinations_with_replacement(range(len(names)), 2))

    def evaluate(panel: tuple[int, int]) -> Any:
        if not marginals:
            return None
        first, second = (columns[index] for index in panel)
        return marginals.curve(first) if first == second else marginals.surface(first, second)

    with track("Plotting", len(panels), "panels") as advance:
        for (i, j), density in zip(panels, _in_rounds(evaluate, panels), strict=True):
            ax = figure.add_subplot(grid[j, i])
            if i == j:
                _draw_single(ax, values[i], density, turn)
            else:
                _draw_pair(ax, values[i], values[j], turn)
                if density:
                    layers.draw_contours(ax, density, masses, 0.7)
                ax.set_ylim(*turn.limits)
                turn.mark(ax.yaxis, names[j] if i == 0 else None, _TICK_STEP, with_ends=False)
            ax.set_xlim(*turn.limits)
            turn.mark(
                ax.xaxis, names[i] if j == len(names) - 1 else None, _TICK_STEP, with_ends=False
            )
            ax.tick_params(labelsize="small", length=2.5)
            advance(1)
    figure.axes[0].set_ylabel("density")
    _add_legend(figure, n_rows, masses if len(names) > 1 else [], has_model=bool(marginals))
    return figure


def _in_rounds(evaluate: Callable[[Any], Any], panels: list[tuple[int, int]]) -> Iterator[Any]:
    """Evaluate one panel on each thread at a time, so that progress shows between rounds."""
    n_threads = count_threads(None)
    for start in range(0, len(panels), n_threads):
        yield from map_on_threads(evaluate, panels[start : start + n_threads], n_threads)


def _new_figure(n_angles: int) -> Figure:
    """Fixed margins, in inches, cost nothing, where a layout engine takes seconds."""
    side = max(1.25 * n_angles, 4.8) + 0.9
    figure = plt.figure(figsize=(side, side), layout="none")
    low, high = 0.75 / side, 1 - 0.15 / side
    figure.subplots_adjust(left=low, bottom=low, right=high, top=high)
    return figure


def _draw_single(
    ax: Axes, values: FloatArray, curve: tuple[FloatArray, FloatArray] | None, turn: Turn
) -> None:
    values = values[np.isfinite(values)]
    if len(values):
        bins = 120 if len(values) > 3000 else 60 if len(values) > 300 else 36
        heights, edges = np.histogram(values, bins, turn.limits, density=True)
        ax.stairs(heights, edges, fill=True, color=_BAR_COLOR, linewidth=0)
    if curve:
        angles, per_radian = curve
        ax.plot(np.degrees(angles), per_radian * np.pi / 180, color=BLUE, linewidth=1)
    ax.set_ylim(bottom=0)
    ax.set_yticks([])
    ax.spines[["top", "right", "left"]].set_visible(False)


def _draw_pair(ax: Axes, x: FloatArray, y: FloatArray, turn: Turn) -> None:
    complete = np.isfinite(x + y)
    if complete.sum() > _MOST_POINTS:
        layers.draw_counts(ax, x[complete], y[complete], 90, turn.extent)
    elif complete.any():
        layers.draw_points(ax, x[complete], y[complete], scale=0.5)


def _add_legend(
    figure: Figure | SubFigure, n_rows: int, masses: Sequence[float], *, has_model: bool
) -> None:
    keys: list[Artist] = []
    if n_rows:
        keys.append(Patch(color=_BAR_COLOR, label=layers.data_key(n_rows).get_label()))
    if has_model:
        keys += layers.contour_keys(masses) or [Line2D([], [], color=BLUE, label="model")]
    figure.legend(handles=keys, loc="upper right", frameon=False, borderaxespad=1.5)
