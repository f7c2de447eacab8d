"""The divergence of two ensembles along the chain, and the densities that differ most."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torsionmix._errors import InputError
from torsionmix._validation import COUNT, check
from torsionmix.analysis.comparison import Comparison
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot.angle_axes import Turn
from torsionmix.plot.marginals import Marginals
from torsionmix.plot.style import BLUE, INK, LITERAL, VERMILION, open_frame, printable

_SIDES = {"A": BLUE, "B": VERMILION}
_WITHIN_SCATTER = "#BBBBBB"
# The probability masses that the contours enclose, and the nodes of their grid for each angle.
_MASSES = (0.95, 0.5)
_GRID_SIZE = 70
# The most densities side by side.
_MOST_COLUMNS = 4


def differences(
    comparison: Comparison, *, figure: Figure | SubFigure | None = None, most: int = 4
) -> Figure | SubFigure:
    """Plot the divergence of each residue, and below it the densities of those that differ most.

    Parameters
    ----------
    comparison : Comparison
        From `compare`.
    figure : Figure or SubFigure, optional
    most : int, default 4
        The most residues whose densities are drawn. Those that differ by more than the scatter
        come first. Of more than two angles, the two whose own densities differ most are shown.

    Returns
    -------
    Figure
    """
    check("most", most, COUNT)
    if not isinstance(comparison, Comparison):
        raise InputError(f"comparison must come from compare, not be a {type(comparison).__name__}")
    table = comparison.table.assign(residue=comparison.residues)
    top = table.sort_values(["differs", "divergence"], ascending=False, kind="stable").head(most)
    n_rows = -(-len(top) // _MOST_COLUMNS)
    if figure is None:
        figure = plt.figure(figsize=(10, 3 + 2.7 * n_rows), layout="constrained")
    grid = figure.add_gridspec(1 + n_rows, _MOST_COLUMNS)
    _draw_chain(figure.add_subplot(grid[0, :]), table)
    for place, row in enumerate(top.itertuples()):
        ax = figure.add_subplot(grid[1 + place // _MOST_COLUMNS, place % _MOST_COLUMNS])
        _draw_densities(ax, comparison.mixtures(row.Index))
        title = f"{printable(row.residue, 18)}: {row.divergence:.2f} nats"
        ax.set_title(title, size="medium", color="black" if row.differs else "#777777", **LITERAL)
    return figure


def _draw_chain(ax: Axes, table: pd.DataFrame) -> None:
    """Bars at the residues' numbers; or in their order, with some named, if numbers repeat."""
    is_numbered = table["resseq"].notna().all() and table["resseq"].is_unique
    is_numbered = is_numbered and table["chain"].nunique() == 1
    x = table["resseq"].to_numpy(float) if is_numbered else np.arange(len(table))
    colors = np.where(table["differs"], INK, _WITHIN_SCATTER)
    ax.bar(x, table["divergence"], width=0.85, color=colors, linewidth=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if not is_numbered:
        step = -(-len(table) // 10)
        names = [printable(name, 12) for name in table["residue"][::step]]
        ax.set_xticks(x[::step], names, size="small", **LITERAL)
    ax.set(xlabel="residue", ylabel="Jensen–Shannon\ndivergence (nats)", xmargin=0.01)
    ax.set_ylim(0, max(1.05 * table["divergence"].max(), 0.05))
    keys = [
        Patch(color=INK, label="differs"),
        Patch(color=_WITHIN_SCATTER, label="within the runs' scatter"),
        *(Line2D([], [], color=color, label=f"side {side}") for side, color in _SIDES.items()),
    ]
    ax.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
    open_frame(ax)


def _draw_densities(ax: Axes, mixtures: tuple[VonMisesMixture, VonMisesMixture]) -> None:
    names, turn = list(mixtures[0].feature_names_in_), Turn()
    sides = [Marginals(mixture, _GRID_SIZE) for mixture in mixtures]
    if len(names) == 1:
        for side, color in zip(sides, _SIDES.values(), strict=True):
            x, density = side.curve(0)
            ax.plot(np.degrees(x), density, color=color)
        ax.set(xlim=turn.limits, ylim=(0, None), ylabel="density (per radian)")
        turn.mark(ax.xaxis, names[0], step=90)
        return
    columns = _most_different(sides, len(names))
    for side, color in zip(sides, _SIDES.values(), strict=True):
        surface = side.surface(*columns)
        grid = np.degrees(surface.x), np.degrees(surface.y), surface.log_density
        heights = np.unique(surface.heights(_MASSES))
        ax.contour(*grid, levels=heights, colors=color, linewidths=[0.7, 1.4], linestyles="solid")
        ax.contourf(*grid, levels=[heights[-1], np.inf], colors=color, alpha=0.25)
    turn.frame(ax, [names[column] for column in columns])
    ax.tick_params(labelsize="small")


def _most_different(sides: list[Marginals], n_angles: int) -> list[int]:
    """The two angles whose densities overlap least, in their order."""
    if n_angles == 2:
        return [0, 1]
    x = np.linspace(-np.pi, np.pi, 360)
    overlaps = [
        np.minimum(*(np.interp(x, *side.curve(column)) for side in sides)).sum()
        for column in range(n_angles)
    ]
    return sorted(np.argsort(overlaps, kind="stable")[:2].tolist())
