"""How a fit went: its convergence, and its choice of size."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.mixture.estimator import VonMisesMixture, state_of
from torsionmix.plot.style import BLUE, INK, VERMILION, axes_or_new, open_frame


def convergence(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the objective after each iteration of EM, and up to 0 that of the search before it.

    Parameters
    ----------
    model : VonMisesMixture or ConformationModel
        One that was fitted to data.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    bounds = np.asarray(getattr(model, "lower_bounds_", []), dtype=float)
    if not len(bounds):
        raise InputError("this model has no record of EM iterations; plot one that was fitted")
    ax = axes_or_new(ax, 5.2, 3.4)
    _draw_curve(ax, np.arange(1, len(bounds) + 1), bounds)
    ax.set(xlabel="EM iteration", ylabel="objective (nats per row)")
    if isinstance(model, VonMisesMixture) and (gains := state_of(model).search_gains):
        ax.lines[-1].set_label("EM on all rows")
        # The search saw a subsample with gaps filled: its gains carry over, but not its level.
        searched = np.cumsum([bounds[0] - sum(gains), *gains])
        steps = np.arange(-len(gains), 1)
        _draw_curve(ax, steps, searched, color=VERMILION, label="start and search")
        ax.set_xlabel("step of the search (up to 0), then EM iteration")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 0.08), frameon=False, reverse=True)
    state = "converged" if getattr(model, "converged_", True) else "not converged"
    note = f"{state} after {counted(len(bounds), 'iteration')}"
    ax.text(0.98, 0.04, note, transform=ax.transAxes, ha="right", color=INK, size="small")
    return ax


def selection(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the score of each number of components that was tried, and mark the one chosen.

    Parameters
    ----------
    model : VonMisesMixture
        One that was fitted with ``n_components="auto"``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not hasattr(model, "selection_curve_"):
        raise InputError(
            'this model did not choose its size; fit one with n_components="auto" (-k auto)'
        )
    curve = model.selection_curve_.sort_values("n_components")
    sizes, scores = curve["n_components"].to_numpy(), curve["score"].to_numpy()
    ax = axes_or_new(ax, 5.2, 3.4)
    _draw_curve(ax, sizes, scores)
    ax.set(xlabel="number of components", ylabel="selection score (nats per row)")
    chosen = model.n_components_, np.interp(model.n_components_, sizes, scores)
    ring: dict[str, Any] = {
        "marker": "o",
        "ms": 9,
        "mfc": "none",
        "mec": VERMILION,
        "mew": 1.5,
        "ls": "",
    }
    ax.plot(*chosen, **ring)
    ax.annotate(f"{chosen[0]} chosen", chosen, (0, 8), textcoords="offset points", ha="center")
    if (scores[sizes > chosen[0]] > chosen[1]).any():
        ax.set_title("larger sizes gain too little", loc="right", color=INK, size="small")
    ax.margins(y=0.1)
    # The smallest sizes score so badly that they flatten the peak, which gets a panel of its own.
    near = scores >= scores.max() - np.ptp(scores) / 20
    if 4 <= near.sum() < len(sizes):
        detail = ax.inset_axes((0.45, 0.14, 0.52, 0.52))
        _draw_curve(detail, sizes[near], scores[near])
        detail.plot(*chosen, **ring)
        detail.margins(y=0.1)
        detail.tick_params(labelsize="x-small")
    return ax


def _draw_curve(
    ax: Axes, counts: Any, values: FloatArray, color: str = BLUE, label: str = ""
) -> None:
    marker = "o" if len(values) <= 60 else ""
    ax.plot(counts, values, color=color, label=label, marker=marker, markersize=3.5, linewidth=1.3)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    open_frame(ax)
