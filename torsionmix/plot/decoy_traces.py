"""Conformations of one molecule, as backbone traces laid over each other."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy.interpolate import CubicSpline

from torsionmix._errors import warn
from torsionmix._types import FloatArray, IntArray
from torsionmix._validation import COUNT, check
from torsionmix._wording import counted
from torsionmix.inputs.files import Inputs
from torsionmix.plot.layers import MOST_VECTOR_POINTS
from torsionmix.plot.style import INK, axes_or_new
from torsionmix.plot.trace_atoms import (
    LONGEST_LINK,
    match_residues,
    read_traces,
    trace_of,
    traces_of_inputs,
)
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.measures import deviation, fitted_rmsd, superimpose
from torsionmix.structure.reading.molecules import iter_molecules

# These were chosen by eye. The points that a curve has for each residue.
_CURVE_POINTS = 5
# The most conformations among which the most central is sought.
_MOST_CANDIDATES = 200


def traces(ensemble: Any, native: Any = None, *, ax: Axes | None = None, most: int = 30) -> Axes:
    """Draw the Cα or C4′ traces of decoys or other conformations, superposed and coloured by RMSD.

    Parameters
    ----------
    ensemble : Ensemble, Inputs or path
        The conformations: a file of models, or a folder of files. `Inputs` choose among their
        models and residues, and bring along the table of scores that lies beside decoys.
    native : Ensemble, path or Bio.PDB entity, optional
        Its first model is drawn in black, and the others are fitted to it and measured from it.
        Without one, they are fitted to the decoy of lowest ``rmsd`` and coloured by that score;
        and without such scores, to the most central conformation.
    ax : Axes, optional
    most : int, default 30
        The most traces to draw. They are taken evenly from the lowest RMSD to the highest.

    Returns
    -------
    Axes
    """
    check("most", most, COUNT)
    if isinstance(ensemble, Inputs):
        ensemble = traces_of_inputs(ensemble)
    trace = _as_trace(ensemble, "all", "the conformations")
    known = None if native is None else _as_trace(native, "first", "the native")
    fitted, reference, rmsd, label = _measure(trace, known)
    ranks = np.linspace(0, len(rmsd) - 1, min(most, len(rmsd))).round().astype(np.intp)
    # The farthest are drawn first, so that they do not hide the nearest.
    chosen = np.argsort(rmsd, kind="stable")[ranks][::-1]
    moved = superimpose(trace.coords[chosen], reference, fitted)
    center = reference.mean(axis=0)
    view = _view(reference - center)

    ax = axes_or_new(ax, 6, 4.8)
    curves = [_curves(trace.atoms, (coords - center) @ view) for coords in moved]
    lines = LineCollection(
        [curve for model in curves for curve in model],
        array=np.repeat(rmsd[chosen], [len(model) for model in curves]),
        cmap="viridis",
        norm=Normalize(0, max(rmsd.max(), 0.1)),
        linewidths=float(np.clip(5 / len(chosen) ** 0.5, 0.5, 1.5)),
        alpha=0.75,
        rasterized=moved[..., 0].size > 20 * MOST_VECTOR_POINTS,
    )
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.75, aspect=24, pad=0.02)
    noun = "decoy" if known or "decoy" in trace.scores else "model"
    count = counted(len(rmsd), noun)
    count = f"{len(chosen):,} of {count}" if len(chosen) < len(rmsd) else count
    keys = [Line2D([], [], color="#21918C", label=count)]
    if known:
        halo = [withStroke(linewidth=3.4, foreground="white")]
        for curve in _curves(known.atoms, (known.coords[0] - center) @ view):
            ax.plot(*curve.T, color="black", linewidth=1.8, path_effects=halo)
        keys.append(Line2D([], [], color="black", linewidth=1.8, label="native"))
    _frame(ax, keys)
    return ax


def _as_trace(source: Any, models: str, what: str) -> Ensemble:
    if isinstance(source, Ensemble):
        return trace_of(source, what)
    return read_traces(iter_molecules(source, models))


def _measure(
    trace: Ensemble, native: Ensemble | None
) -> tuple[IntArray, FloatArray, FloatArray, str]:
    """The residues to fit, where they should go, each RMSD, and what it is measured from."""
    label = "RMSD from the native (Å)"
    if native is not None:
        own, theirs = match_residues(trace.atoms, native.atoms, "the native")
        if n_lacking := len(trace.atoms) - len(own):
            warn(f"the native lacks {counted(n_lacking, 'residue')}, which the RMSD leaves out")
        reference = native.coords[0, theirs]
        return own, reference, fitted_rmsd(trace.coords[:, own], reference), label
    everything = np.arange(len(trace.atoms))
    if "rmsd" in trace.scores and trace.scores["rmsd"].notna().all():
        rmsd = trace.scores["rmsd"].to_numpy(float)
        return everything, trace.coords[rmsd.argmin()], rmsd, label
    candidates = trace.coords[:: -(-len(trace.coords) // _MOST_CANDIDATES)]
    aligned = superimpose(candidates, candidates[0])
    reference = candidates[deviation(aligned, aligned.mean(axis=0)).argmin()]
    rmsd = fitted_rmsd(trace.coords, reference)
    return everything, reference, rmsd, "RMSD from the most central (Å)"


def _view(points: FloatArray) -> FloatArray:
    """A rotation (3, 3) that puts the longest axis of centred points across, and the next up."""
    axes = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    # Signs are fixed, so that one molecule gives one picture, and never its mirror image.
    axes = axes * np.where(((points @ axes) ** 3).sum(axis=0) < 0, -1, 1)
    axes[:, 1] *= np.sign(np.linalg.det(axes))
    return axes


def _curves(atoms: pd.DataFrame, points: FloatArray) -> list[FloatArray]:
    """A smooth curve (n, 2) through each unbroken stretch of one conformation."""
    chains, longest = atoms["chain"].to_numpy(), atoms["name"].map(LONGEST_LINK).to_numpy(float)
    is_far = np.linalg.norm(np.diff(points, axis=0), axis=1) > longest[1:]
    stretches = np.split(points[:, :2], np.flatnonzero(is_far | (chains[1:] != chains[:-1])) + 1)
    return [
        CubicSpline(np.arange(len(part)), part, bc_type="natural")(
            np.linspace(0, len(part) - 1, _CURVE_POINTS * (len(part) - 1) + 1)
        )
        for part in stretches
        if len(part) > 1
    ]


def _frame(ax: Axes, keys: list[Line2D]) -> None:
    """Replace the axes by a bar of 10 Å, and put the key beside it."""
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    (left, bottom), (_, top) = np.nan_to_num(ax.dataLim.get_points(), posinf=0, neginf=0)
    level = bottom - 0.07 * (top - bottom)
    ax.plot([left, left + 10], [level, level], color=INK, linewidth=2, solid_capstyle="butt")
    ax.annotate(
        "10 Å", (left + 5, level), (0, 3), textcoords="offset points", ha="center", size="small"
    )
    ax.margins(0.02)
    ax.autoscale_view()
    ax.legend(handles=keys, loc="lower right", ncols=2, frameon=False, fontsize="small")
