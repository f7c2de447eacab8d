"""The states of a simulation's regions, against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix._validation import COUNT, check
from torsionmix.analysis.states import States
from torsionmix.plot.style import CATEGORIES, INK, LITERAL, axes_or_new, printable

# The heaviest state is pale, so that departures from it show. The lightest share the last colour.
_COLORS = ("#DDDDDD", *CATEGORIES, INK)
# More frames than this are pooled, to about a pixel each.
_MOST_COLUMNS = 1400
# The most runs whose joins are drawn, and the most that are named.
_MOST_JOINS = 100
_MOST_NAMED = 12


def states(states: States, *, ax: Axes | None = None, most: int = 12) -> Axes:
    """Plot the state of each frame, with a band for each of the first regions.

    Parameters
    ----------
    states : States
        From `find_states`.
    ax : Axes, optional
    most : int, default 12
        The most regions to draw.

    Returns
    -------
    Axes
    """
    check("most", most, COUNT)
    if not isinstance(states, States):
        raise InputError(f"states must come from find_states, not be a {type(states).__name__}")
    regions, n_frames = states.regions.head(most), len(states.labels)
    if not len(regions):
        raise InputError("nothing switches in these frames, so there is no state to draw")
    ax = axes_or_new(ax, 9, 1.7 + 0.32 * len(regions))
    for line, number in enumerate(regions.index):
        band = _band(states.labels[f"region_{number}"].to_numpy())
        extent = (0.5, n_frames + 0.5, line + 0.42, line - 0.42)
        ax.imshow(band, extent=extent, aspect="auto", interpolation="nearest")
    names = [f"{n}: {printable(text, 22)}" for n, text in regions["residues"].items()]
    ax.set_yticks(range(len(regions)), names, **LITERAL)
    ax.set(xlim=(0.5, n_frames + 0.5), ylim=(len(regions) - 0.5, -0.5))
    ax.set(xlabel="frame", ylabel="region: residues")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    _mark_runs(ax, states)

    n_states = int(regions["n_states"].max())
    keys = [Patch(color=color, label=str(state)) for state, color in enumerate(_COLORS[:n_states])]
    if n_states > len(_COLORS):
        keys[-1].set_label(f"{len(_COLORS) - 1}+")
    ax.legend(
        handles=keys,
        title="state",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        handlelength=1,
        labelspacing=0.25,
        ncols=1 if len(keys) <= len(regions) + 2 else 2,
    )
    return ax


def _band(labels: IntArray) -> FloatArray:
    """An image in which each column stacks the shares of its frames' states."""
    n_columns, height = min(len(labels), _MOST_COLUMNS), 12
    edges = np.arange(n_columns + 1) * len(labels) // n_columns
    labels = np.minimum(labels, len(_COLORS) - 1)
    order = np.lexsort((labels, np.repeat(np.arange(n_columns), np.diff(edges))))
    picks = edges[:-1] + np.outer(np.linspace(0, 1, height), np.diff(edges) - 1).round().astype(int)
    shown = labels[order][picks]
    return np.where(shown[..., None] < 0, 0, to_rgba_array(_COLORS)[shown])


def _mark_runs(ax: Axes, states: States) -> None:
    firsts = np.flatnonzero(np.diff(states.runs, prepend=-1))
    if not 1 < len(firsts) <= _MOST_JOINS:
        return
    for first in firsts[1:]:
        ax.axvline(first + 0.5, color="white", linewidth=1.2 if len(firsts) <= _MOST_NAMED else 0.6)
    ax.set_xlabel(f"frame, through {len(firsts)} runs")
    if "structure" in states.labels:
        middles = (firsts + np.append(firsts[1:], len(states.runs))) / 2
        step = -(-len(firsts) // _MOST_NAMED)
        names = [printable(name, 10) for name in states.labels["structure"].iloc[firsts[::step]]]
        top = ax.secondary_xaxis("top")
        top.set_xticks(middles[::step], names, size="small", **LITERAL)
        top.spines["top"].set_visible(False)
