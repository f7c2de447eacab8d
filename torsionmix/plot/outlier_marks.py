"""Mark outlying residues, and name the worst of them without overlaps."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.transforms import Bbox

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.plot.layers import MOST_VECTOR_POINTS
from torsionmix.plot.style import LITERAL, VERMILION, printable, whole_figure

# These were chosen by eye. The most outliers that are named, and the size of their names.
_MOST_LABELS = 12
_FONT_POINTS = 7.5
# A structure of more residues than this takes too long to score unasked.
_MOST_SCORED = 20_000
# Where a label is tried beside its marker: in these directions, at these distances in points.
_DIRECTIONS = np.array([(1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1)])
_DISTANCES = (9, 18, 30)
_NAMED_REASONS = ("eclipsed", "twisted", "cis")


def worst_first(scores: pd.DataFrame, prefix: str, shown: BoolArray) -> IntArray:
    """The positions of the shown rows with the flag ``<prefix>outlier``, by rising percentile."""
    if f"{prefix}outlier" not in scores:
        return np.empty(0, dtype=np.intp)
    rows = np.flatnonzero(shown & scores[f"{prefix}outlier"].isin([True]).to_numpy())
    if f"{prefix}percentile" not in scores:
        return rows
    return rows[np.argsort(scores[f"{prefix}percentile"].to_numpy()[rows], kind="stable")]


def is_one_structure(table: pd.DataFrame) -> bool:
    """Whether the rows are the residues of one structure, and few enough to score unasked."""
    return "resseq" in table and len(table) <= _MOST_SCORED and not _has_structures(table)


def _has_structures(table: pd.DataFrame) -> bool:
    return "structure" in table and table["structure"].nunique() > 1


def mark_outliers(ax: Axes, points: FloatArray) -> PathCollection:
    """Mark points of shape (n, 2)."""
    return ax.scatter(
        points[:, 0],
        points[:, 1],
        s=np.clip(1200 / max(len(points), 1), 3, 24),
        marker="D",
        color=VERMILION,
        edgecolors="white",
        linewidths=0.4 if len(points) < 200 else 0,
        zorder=4,
        clip_on=False,
        rasterized=len(points) > MOST_VECTOR_POINTS,
        label="outlier (1)" if len(points) == 1 else f"outliers ({len(points):,})",
    )


def name_outliers(ax: Axes, points: FloatArray, table: pd.DataFrame, rows: IntArray) -> None:
    """Label the first of some points from their rows in a table. Call it last, as it measures."""
    several = _has_structures(table)
    # A residue that is an outlier in many models is named once.
    first_rows: dict[str, int] = {}
    for position, (index, row) in enumerate(table.iloc[rows[: 20 * _MOST_LABELS]].iterrows()):
        first_rows.setdefault(_describe(index, row, several), position)
    _place_labels(ax, points, dict(list(first_rows.items())[:_MOST_LABELS]))


def _describe(index: object, row: pd.Series, name_structure: bool) -> str:
    if "resseq" not in row:
        return printable(f"row {index}")
    resname, chain, icode = (row.get(name, "") for name in ("resname", "chain", "icode"))
    resseq = f"{row['resseq']:g}" if isinstance(row["resseq"], float) else row["resseq"]
    place = f"{chain}:{resseq}{icode}" if chain else f"{resseq}{icode}"
    structure = printable(row["structure"], 12) if name_structure else ""
    # These flags may sit at any percentile, so the label says why they are there.
    reasons = [word for word in str(row.get("reason", "")).split("+") if word in _NAMED_REASONS]
    return printable(f"{structure} {resname} {place} {', '.join(reasons)}".strip())


def _place_labels(ax: Axes, points: FloatArray, labels: dict[str, int]) -> None:
    """Give each label the nearest free place inside the axes, or leave it out if there is none."""
    # The sizes of the axes are final only after the figure has been laid out.
    figure = whole_figure(ax)
    if labels and (engine := figure.get_layout_engine()):
        engine.execute(figure)
    ax.apply_aspect()
    per_pixel = 72 / figure.dpi
    frame = Bbox(ax.bbox.get_points() * per_pixel)
    spots = ax.transData.transform(points[:100]) * per_pixel
    taken = [Bbox([spot - 3, spot + 3]) for spot in spots]
    for text, position in labels.items():
        spot = ax.transData.transform(points[position]) * per_pixel
        half = np.array([0.32 * len(text), 0.6]) * _FONT_POINTS
        # Pointing away from the markers close by keeps a label from passing for theirs.
        crowd = (spots - spot)[np.hypot(*(spots - spot).T) < _DISTANCES[-1]].sum(axis=0)
        directions = _DIRECTIONS[
            np.argsort(_DIRECTIONS @ crowd / np.hypot(*_DIRECTIONS.T), kind="stable")
        ]
        for distance, direction in product(_DISTANCES, directions):
            offset = direction * (half + distance / np.hypot(*direction))
            box = Bbox([spot + offset - half, spot + offset + half])
            is_inside = frame.contains(*box.min) and frame.contains(*box.max)
            if is_inside and not any(box.overlaps(other) for other in taken):
                taken.append(box)
                _annotate(ax, text, points[position], offset)
                break


def _annotate(ax: Axes, text: str, point: FloatArray, offset: FloatArray) -> None:
    leader = {"arrowstyle": "-", "color": VERMILION, "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
    ax.annotate(
        text,
        (point[0], point[1]),
        (offset[0], offset[1]),
        textcoords="offset points",
        ha="center",
        va="center",
        size=_FONT_POINTS,
        color="#9A4300",
        bbox={"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.8},
        arrowprops=leader,
        zorder=5,
        in_layout=False,
        **LITERAL,
    )
