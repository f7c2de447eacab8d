"""The basin of each frame, against time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from torsionmix._errors import InputError
from torsionmix._types import FloatArray
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER
from torsionmix.plot.style import CATEGORIES, axes_or_new, open_frame
from torsionmix.plot.subject import find_subject
from torsionmix.structure.tables.arrow_batches import with_index_as_columns
from torsionmix.structure.tables.frames import frame_keys

# These were chosen by eye. The most lines; the lighter basins share the last.
_MOST_LINES = 16
# More frames than this are pooled, to about a pixel each.
_MOST_COLUMNS = 700
# The opacity of a column in which a basin has only one frame, so that a short visit shows.
_FAINTEST = 0.3
# The most runs whose boundaries are drawn.
_MOST_RUNS = 30
_TIME_LABELS = {"model": "frame", "frame": "frame", "time": "time"}


def basins(
    model: Any = None, data: Any = None, *, ax: Axes | None = None, barrier: float = DEFAULT_BARRIER
) -> Axes:
    """Plot the basin of each frame, with a line for each basin.

    Parameters
    ----------
    model : VonMisesMixture, optional
        It may be left out if the data have a column ``basin``, as from ``predict --basins``.
    data : DataFrame or array of shape (n, n_angles)
        Frames in the order of time, in radians.
    ax : Axes, optional
    barrier : float, default 1
        As for ``VonMisesMixture.basins``.

    Returns
    -------
    Axes
    """
    if data is None and isinstance(model, pd.DataFrame):
        model, data = None, model
    labels, table = _labels(model, data, barrier)
    if not np.isfinite(labels).any():
        raise InputError("no row of the data has a basin; check that they suit the model")
    n_basins = int(np.nanmax(labels)) + 1
    n_lines = min(n_basins, _MOST_LINES)
    rows = np.flatnonzero(np.isfinite(labels))
    lines = np.minimum(labels[rows], n_lines - 1).astype(np.intp)
    n_columns = min(len(labels), _MOST_COLUMNS)
    counts = np.zeros((n_lines, n_columns))
    np.add.at(counts, (lines, rows * n_columns // len(labels)), 1)

    ax = axes_or_new(ax, 8, 1.3 + 0.22 * max(n_lines, 5))
    name, start, step = _time_axis(table, len(labels))
    ends = start - step / 2, start + step * (len(labels) - 0.5)
    image = _as_image(counts, has_others=n_basins > n_lines)
    extent = (*ends, n_lines - 0.5, -0.5)
    ax.imshow(image, extent=extent, aspect="auto", interpolation="none", zorder=2)
    names = [str(line) for line in range(n_lines)]
    if n_basins > n_lines:
        names[-1] = f"{n_lines - 1}–{n_basins - 1}"
    ax.set_yticks(range(n_lines), names)
    ax.set(xlabel=name, ylabel="basin")
    ax.grid(axis="y", color="#EBEBEB", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=name != "time"))
    if "structure" in table:
        boundaries = np.flatnonzero(np.diff(pd.factorize(table["structure"])[0])) + 1
        for row in boundaries if len(boundaries) < min(_MOST_RUNS, len(labels) / 4) else ():
            ax.axvline(ends[0] + step * row, color="black", linewidth=0.7, zorder=3)
    open_frame(ax)
    return ax


def _labels(model: Any, data: Any, barrier: float) -> tuple[FloatArray, pd.DataFrame]:
    """Each row's basin or NaN, and the columns that say which frame it is."""
    if model is None and isinstance(data, pd.DataFrame) and "basin" in data:
        table = data
        labels = pd.to_numeric(table["basin"], errors="coerce").to_numpy(float, na_value=np.nan)
        if (table["basin"].notna() & ~((labels >= 0) & (labels % 1 == 0))).any():
            raise InputError("the column basin must hold whole numbers, 0 or more")
    elif data is None or not hasattr(model, "predict_basin"):
        raise InputError(
            "a plot of basins needs a mixture and its frames, or a table with a column basin, as "
            "from `torsionmix predict --basins`"
        )
    else:
        subject = find_subject(model, data)
        assert subject.table is not None
        table = subject.table
        X = np.radians(np.column_stack([subject.degrees(name) for name in subject.names]))
        labels = np.where(np.isnan(X).all(axis=1), np.nan, model.predict_basin(X, barrier))
    return labels, with_index_as_columns(table)


def _time_axis(table: pd.DataFrame, n_rows: int) -> tuple[str, float, float]:
    """The axis's name, first value and step: the frames' own numbers, if they rise evenly."""
    for name in frame_keys(table):
        if name in _TIME_LABELS and n_rows > 1:
            times = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
            step = (times[-1] - times[0]) / (n_rows - 1)
            if step > 0 and np.allclose(np.diff(times), step, rtol=0.1, atol=0):
                return _TIME_LABELS[name], times[0], step
    return "row", 1, 1


def _as_image(counts: FloatArray, *, has_others: bool) -> FloatArray:
    """Colour each line, as opaque as its share of a column, with a gap above and below it."""
    colors = to_rgba_array([CATEGORIES[line % len(CATEGORIES)] for line in range(len(counts))])
    if has_others:
        colors[-1] = to_rgba_array("#777777")
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    image = np.tile(colors[:, None, None], (1, 8, counts.shape[1], 1))
    image[..., 3] = np.where(counts > 0, _FAINTEST + (1 - _FAINTEST) * shares, 0)[:, None]
    image[:, [0, -1], :, 3] = 0
    return image.reshape(-1, counts.shape[1], 4)
