"""The scores of residues along their chains."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.plot.outlier_marks import mark_outliers, name_outliers, worst_first
from torsionmix.plot.style import BLUE, LITERAL, SKY, axes_or_new, open_frame, printable
from torsionmix.structure.tables.columns import run_starts

_LABELS = {
    "percentile": "percentile",
    "backbone_percentile": "backbone percentile",
    "side_chain_percentile": "side-chain percentile",
    "log_density": "log density (nats)",
}
# These were chosen by eye. The foot of the log scale, where lower percentiles are drawn.
_LOWEST_PERCENTILE = 1e-3
# The most places along the axis, past which neighbouring residues are pooled.
_MOST_PLACES = 1000
# The most residues that each get a marker, and the most chains that each get a name.
_MOST_MARKERS = 400
_MOST_NAMED_CHAINS = 12
# A gap in the numbering is drawn no wider than this many residues.
_WIDEST_GAP = 50


@dataclass(frozen=True)
class _Layout:
    """The distinct residues of a table, laid end to end, and the residue of each row."""

    residues: pd.DataFrame
    x: FloatArray
    chain_starts: IntArray
    of_row: IntArray


def residue_scores(
    scores: pd.DataFrame, *, ax: Axes | None = None, column: str = "percentile"
) -> Axes:
    """Plot each residue's score along its chain, and name the worst outliers.

    Chains are set side by side. Several models give the median and the range at each residue, as
    do neighbouring residues once there are over 1,000.

    Parameters
    ----------
    scores : DataFrame
        From ``ConformationModel.validate`` or ``torsionmix score``.
    ax : Axes, optional
    column : {"percentile", "backbone_percentile", "side_chain_percentile", "log_density"}
        Percentiles are drawn on a log scale, and those under 0.001 at its foot.

    Returns
    -------
    Axes
    """
    if not isinstance(column, str) or column not in _LABELS:
        raise InputError(f"column must be one of {', '.join(_LABELS)}, not {column!r}")
    if not isinstance(scores, pd.DataFrame) or column not in scores or scores[column].isna().all():
        raise InputError(
            f"there is no {column} to plot; pass the table from ConformationModel.validate "
            "(torsionmix score)"
        )
    values = scores[column].to_numpy(dtype=float, na_value=np.nan)
    if column != "log_density":
        values = np.maximum(values, _LOWEST_PERCENTILE)
    layout = _lay_out(scores)
    ax = axes_or_new(ax, 8, 3.2)
    keys = _draw_scores(ax, layout, values)
    if column != "log_density":
        ax.set(yscale="log", ylim=(min(np.nanmin(values), 0.1) / 3, 130))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.minorticks_off()
    ax.set_ylabel(_LABELS[column])
    _mark_residues(ax, layout)
    open_frame(ax)
    part = "" if column == "log_density" else column.removesuffix("percentile")
    rows = worst_first(scores, part, np.isfinite(values))
    points = np.column_stack([layout.x[layout.of_row[rows]], values[rows]])
    if len(rows):
        keys.append(mark_outliers(ax, points))
    if keys:
        # The names of chains, if any, stand between the axes and the legend.
        place: dict[str, Any] = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1.09 if ax.texts else 1.01),
        }
        ax.legend(handles=keys, ncols=3, frameon=False, fontsize="small", borderaxespad=0, **place)
    name_outliers(ax, points, scores, rows)
    return ax


def _lay_out(scores: pd.DataFrame) -> _Layout:
    if "resseq" not in scores:
        scores = scores.assign(resseq=np.arange(1, len(scores) + 1))
    chain_keys = [name for name in ("structure", "chain") if name in scores]
    keys = [*chain_keys, "resseq", *(["icode"] if "icode" in scores else [])]
    of_row = scores.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    residues = scores[keys].iloc[np.unique(of_row, return_index=True)[1]]
    numbers = pd.to_numeric(residues["resseq"], errors="coerce").to_numpy(dtype=float)
    steps = np.nan_to_num(np.diff(numbers, prepend=0), nan=1)
    # Gaps keep their length, within reason; insertions and jumps backwards take one step.
    steps[1:] = np.clip(steps[1:], 1, _WIDEST_GAP)
    starts = run_starts(residues)
    steps[starts[1:]] = max(len(residues) // 50, 3) if len(starts) <= _MOST_NAMED_CHAINS else 1
    return _Layout(residues.assign(resseq=numbers), np.cumsum(steps), starts, of_row)


def _draw_scores(ax: Axes, layout: _Layout, values: FloatArray) -> list[Artist]:
    width = int(np.ceil(len(layout.x) / _MOST_PLACES))
    summary = (
        pd.Series(values).groupby(layout.x[layout.of_row] // width).agg(["median", "min", "max"])
    )
    # Places without a residue come in as NaN, which breaks the line there.
    summary = summary.reindex(np.arange(summary.index[0], summary.index[-1] + 1))
    x = summary.index.to_numpy() * width + (width - 1) / 2
    # A residue between two gaps makes no line, so it keeps its marker however many there are.
    present = np.pad(summary["median"].notna().to_numpy(), 1)
    marked = present[1:-1] & ((len(x) <= _MOST_MARKERS) | ~(present[:-2] | present[2:]))
    (line,) = ax.plot(x, summary["median"], "o-", color=BLUE, lw=0.9, ms=2.2, markevery=marked)
    if len(values) == len(layout.x) and width == 1:
        return []
    line.set_label("median over models" if width == 1 else f"median of {width:,} residues")
    band = ax.fill_between(x, summary["min"], summary["max"], color=SKY, alpha=0.35, lw=0)
    band.set_label("range")
    return [line, band]


def _mark_residues(ax: Axes, layout: _Layout) -> None:
    """Put residue numbers under the axis, and the names of chains above it."""
    x, numbers, starts = layout.x, layout.residues["resseq"].to_numpy(), layout.chain_starts
    margin = max((x[-1] - x[0]) / 100, 1)
    ax.set_xlim(x[0] - margin, x[-1] + margin)
    locator = MaxNLocator(10 + len(starts), steps=[1, 2, 5, 10], integer=True)
    if len(starts) > _MOST_NAMED_CHAINS:
        ax.set_xlabel(f"position along {len(starts):,} chains")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        return
    ax.set_xlabel("residue")
    step = np.diff(locator.tick_values(0, max(x[-1] - x[0], 1))[:2]).item()
    is_round = numbers % step == 0
    ticks: list[int] = []
    # A selection of residues may hold too few round numbers to mark the axis.
    for position in np.flatnonzero(is_round if is_round.sum() > 2 else np.isfinite(numbers)):
        if not ticks or x[position] - x[ticks[-1]] >= 0.6 * step:
            ticks.append(int(position))
    ticks = ticks or [0]
    ax.set_xticks(x[ticks], [f"{number:g}" for number in numbers[ticks]])
    if len(starts) == 1:
        return
    labels = layout.residues.iloc[starts].filter(["structure", "chain"])
    labels = labels.loc[:, labels.nunique() > 1]
    for start, end, label in zip(starts, [*starts[1:], len(x)], labels.to_numpy(), strict=True):
        name = printable(" ".join(map(str, label)), 14)
        middle, above = (x[start] + x[end - 1]) / 2, ax.get_xaxis_transform()
        ax.text(middle, 1.01, name, transform=above, ha="center", va="bottom", **LITERAL)
        if start:
            ax.axvline((x[start - 1] + x[start]) / 2, color="#CCCCCC", linewidth=0.7)
