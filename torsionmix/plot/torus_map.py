"""The Ramachandran plot, for φ and ψ or for any other two angles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._validation import check, instance_of
from torsionmix.conformation.outliers import OUTLIER_PERCENTILE
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.plot import layers
from torsionmix.plot.angle_axes import Turn
from torsionmix.plot.marginals import Marginals, check_masses
from torsionmix.plot.outlier_marks import (
    is_one_structure,
    mark_outliers,
    name_outliers,
    worst_first,
)
from torsionmix.plot.style import LITERAL, YELLOW, printable, square_axes_or_new
from torsionmix.plot.subject import Subject, find_subject
from torsionmix.structure.residues import RESIDUES

# These were chosen by eye. More points than this hide each other, so they are counted in bins.
_MOST_POINTS = 20_000
_BIN_DEGREES = 2
# The nodes along each angle at which contours look smooth.
_GRID_SIZE = 201


def ramachandran(
    model: Any = None,
    data: Any = None,
    *,
    ax: Axes | None = None,
    angles: str | Sequence[str | int] | None = None,
    residue: str | None = None,
    levels: Sequence[float] = (0.5, 0.9, 0.99),
    centers: bool | None = None,
    outliers: bool | None = None,
    limits: Sequence[float] = (-180, 180),
) -> Axes:
    """Plot two angles of some data under the contours of a model.

    Parameters
    ----------
    model : VonMisesMixture or ConformationModel, optional
        Its other angles are integrated out.
    data : DataFrame or array of shape (n, n_angles), optional
        Radians. Over 20,000 rows are drawn as counts in bins.
    ax : Axes, optional
    angles : pair of str or int, optional
        The horizontal and the vertical angle. By default φ and ψ, where there are such.
    residue : str, optional
        Show one residue type, such as "GLY": its rows, and a conformation model's density for it.
    levels : sequence of float
        The probability mass that each contour encloses.
    centers : bool, optional
        Mark the components' centres, by area in proportion to weight. By default, for a mixture.
    outliers : bool, optional
        Mark outliers and name the worst. The flags are the table's own, if it has been scored, or
        else the model's. By default, for a scored table and for one structure with a model.
    limits : pair of float, default (-180, 180)
        The ends of the axes in degrees, a full turn apart. (0, 360) suits nucleic acids.

    Returns
    -------
    Axes
    """
    if residue:
        check("residue", residue, instance_of(str, 'one residue type, such as "GLY"'))
    subject = find_subject(model, data, residue and residue.upper())
    names, masses = subject.choose_pair(angles, "a Ramachandran plot"), check_masses(levels)
    turn = Turn.from_limits(limits)
    is_typed = subject.table is not None and {"parent", "resname"} & set(subject.table)
    if residue and not (is_typed or hasattr(model, "backbone_mixture")):
        raise InputError(
            "residue= (--residue) needs a conformation model or data with residue names; "
            "leave it out"
        )
    points = turn.wrap(np.column_stack([subject.degrees(name) for name in names]))
    shown = _rows_to_show(subject.table, points, names, residue)
    flagged = _find_outliers(model, subject, shown, outliers)

    is_own = ax is None
    ax = square_axes_or_new(ax)
    keys = _draw_data(ax, points[shown], turn, with_scale=is_own) if len(points) else []
    if subject.mixture is not None:
        columns = [subject.names.index(name) for name in names]
        surface = Marginals(subject.mixture, _GRID_SIZE, turn).surface(*columns)
        layers.draw_contours(ax, surface, masses, 1.1)
        keys += layers.contour_keys(masses)
        if subject.mixture is model if centers is None else centers:
            keys.append(_draw_centers(ax, subject.mixture, columns, turn))
    turn.frame(ax, names)
    ax.set_axisbelow(True)
    if residue:
        ax.set_title(printable(residue.upper()), size="medium", pad=4, **LITERAL)
    ax.grid(color="#EBEBEB", linewidth=0.6)
    if len(flagged):
        keys.append(mark_outliers(ax, points[flagged]))
        name_outliers(ax, points[flagged], subject.table, flagged)
    _add_legend(ax, keys, is_outside=is_own)
    return ax


def _rows_to_show(
    table: pd.DataFrame | None, points: FloatArray, names: list[str], residue: str | None
) -> BoolArray:
    shown = np.isfinite(points[:, 0] + points[:, 1])
    if table is None:
        return shown
    if residue and (kinds := [name for name in ("parent", "resname") if name in table]):
        code = residue.upper()
        spellings = [code, *(name for name, kind in RESIDUES.items() if kind.letter == code)]
        shown &= table[kinds].isin(spellings).any(axis=1).to_numpy()
    if not shown.any():
        raise InputError(
            f"no {f'{residue} ' if residue else ''}row of the data has both {names[0]} and "
            f"{names[1]}; check that they suit the model, or choose angles= (--angles)"
        )
    return shown


def _find_outliers(model: Any, subject: Subject, shown: BoolArray, wanted: bool | None) -> IntArray:
    """The positions of the outliers among the rows that are shown, worst first."""
    scores = None if wanted is False else _scores(model, subject, is_asked=bool(wanted))
    if scores is None and wanted:
        raise InputError("outliers need data, with a model or with the scores of one")
    if scores is None:
        return np.empty(0, dtype=np.intp)
    return worst_first(scores, "backbone_" if "backbone_outlier" in scores else "", shown)


def _scores(model: Any, subject: Subject, *, is_asked: bool) -> pd.DataFrame | None:
    """The table's own flags, or else the model's if they are asked for or it is one structure."""
    table = subject.table
    if table is None or "outlier" in table or "backbone_outlier" in table:
        return table
    if subject.mixture is None or not (is_asked or is_one_structure(table)):
        return None
    if model is not subject.mixture:
        return model.validate(table)
    percentiles = model.percentile_samples(table.reindex(columns=subject.names).to_numpy(float))
    return pd.DataFrame({"percentile": percentiles, "outlier": percentiles < OUTLIER_PERCENTILE})


def _draw_data(ax: Axes, points: FloatArray, turn: Turn, *, with_scale: bool) -> list[Artist]:
    x, y = points.T
    if len(points) <= _MOST_POINTS:
        layers.draw_points(ax, x, y)
    else:
        image = layers.draw_counts(ax, x, y, 360 // _BIN_DEGREES, turn.extent)
        if with_scale:
            label = f"count in {_BIN_DEGREES}° × {_BIN_DEGREES}°"
            layers.add_count_scale(image, (1.06, 0, 0.035, 0.45), label)
    return [layers.data_key(len(points))]


def _draw_centers(ax: Axes, mixture: VonMisesMixture, columns: list[int], turn: Turn) -> Artist:
    x, y = turn.wrap(np.degrees(mixture.means_[:, columns])).T
    return ax.scatter(
        x,
        y,
        s=np.maximum(60 * mixture.weights_ / mixture.weights_.max(), 7),
        color=YELLOW,
        edgecolors="black",
        linewidths=0.5,
        zorder=3,
        clip_on=False,
        label=f"centres ({len(x)})" if len(x) > 1 else f"centre ({len(x)})",
    )


def _add_legend(ax: Axes, keys: list[Artist], *, is_outside: bool) -> None:
    """A user's figure may have no room outside; then it goes below the left-handed helix."""
    if is_outside:
        place: dict[str, Any] = {
            "loc": "upper left",
            "bbox_to_anchor": (1.02, 1),
            "borderaxespad": 0,
        }
        ax.legend(handles=keys, frameon=False, fontsize="small", handlelength=1.4, **place)
    else:
        place = {"loc": "upper right", "bbox_to_anchor": (1, 0.44)}
        ax.legend(handles=keys, fontsize="x-small", handlelength=1.2, **place)
