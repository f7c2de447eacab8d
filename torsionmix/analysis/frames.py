"""The frames that an analysis works on, from files or from memory."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torsionmix._circle import MAX_RADIANS, wrap
from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._validation import as_floats
from torsionmix._wording import counted, first_few
from torsionmix.inputs.dataset import Dataset, asked_angles
from torsionmix.inputs.files import Inputs
from torsionmix.inputs.weights import WeightSums
from torsionmix.mixture.basins.occupancy import RunFinder
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.molecules import read_ensemble
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.frame_columns import choose_columns, kind_of
from torsionmix.structure.tables.frames import (
    SYMMETRIC_ANGLES,
    frame_keys,
    frame_table,
    residue_names_of,
)

BACKBONE = ("phi", "psi", *ANGLE_NAMES["rna"])
_SIDE_CHAIN = ("chi1", "chi2")
#: Fewer frames than this show no distribution.
LEAST_FRAMES = 5


@dataclass(frozen=True)
class Frames:
    """Frames in the order of time.

    Attributes
    ----------
    X : array of shape (n, p)
        Radians. A symmetric angle is doubled, so that a flip of its ring is no change.
    angles : list of str
    is_doubled : array of shape (p,)
    weights : array of shape (n,)
        They sum to Kish's effective sample size, and are ones if none were given.
    runs : array of shape (n,)
        The run of each frame, from 0.
    keys : DataFrame
        The columns that say which frame each is.
    residue_names : dict
        The residue type of each angle, where it is known.
    inputs : Inputs or None
        The files that they came from.
    """

    X: FloatArray
    angles: list[str]
    is_doubled: BoolArray
    weights: FloatArray
    runs: IntArray
    keys: pd.DataFrame
    residue_names: dict[str, str]
    inputs: Inputs | None

    def unfolded(self, X: FloatArray, columns: IntArray) -> FloatArray:
        """Turn values of some columns back into real angles."""
        return np.where(self.is_doubled[columns], X / 2, X)

    def conformations(self, rows: ArrayLike) -> Ensemble:
        """Read the atoms of the frames at these positions."""
        inputs = self.inputs
        if inputs is None or inputs.table_paths:
            raise InputError(
                f"{inputs or 'the frames'}: a table has no coordinates; give the structures or "
                "the trajectory"
            )
        chosen = self.keys.iloc[np.asarray(rows)]
        return read_ensemble(inputs.structure_paths, chosen, trajectory=inputs.trajectory)


def as_frames(
    source: Any,
    angles: str | Sequence[str] | None,
    chi: bool,
    sample_weight: ArrayLike | None,
    name: str,
) -> Frames:
    """Take a `Dataset`, its source, or tables or arrays, which messages call ``name``."""
    asked, data, weights = asked_angles(angles), None, None
    if isinstance(source, str | os.PathLike | Inputs) or _is_list_of_paths(source):
        source = Dataset(source, asked, per_frame=True)
    elif isinstance(source, Dataset) and asked:
        raise InputError("give angles= to the Dataset, which has chosen them already")
    if isinstance(source, Dataset):
        data, asked, name = source, source.asked, str(source.inputs)
        table, weights = data.read()
        if "resseq" in table:
            raise InputError(f"{name}: the rows are residues; make the Dataset with per_frame=True")
        names, symmetric = data.angles or angle_columns(table), data.symmetric_angles
        residue_names = data.residue_names
    elif _is_list_of_runs(source):
        table, names = _join_runs(source, asked, name)
        symmetric, residue_names = table.attrs.get(SYMMETRIC_ANGLES, ()), residue_names_of(table)
        if isinstance(sample_weight, list | tuple | np.ndarray):
            sample_weight = np.concatenate([np.ravel(part) for part in sample_weight])
    else:
        table, names = _from_memory(source, asked, name)
        symmetric, residue_names = table.attrs.get(SYMMETRIC_ANGLES, ()), residue_names_of(table)
    if asked and chi:
        raise InputError(
            "chi= (--chi) adds to the backbone; with angles= (--angles), list them all"
        )
    names = names if asked else _usual(names, chi, name)
    if len(table) < LEAST_FRAMES:
        raise InputError(
            f"{name}: {counted(len(table), 'frame')} cannot show a distribution; give a trajectory "
            f"or an ensemble of at least {LEAST_FRAMES}"
        )
    X = np.array(as_floats(name, table[names]), order="F")
    if np.nanmax(np.abs(X), initial=0) > MAX_RADIANS:
        raise InputError(f"{name}: angles must be in radians; convert degrees with np.radians")
    is_doubled = np.array([angle in symmetric for angle in names])
    X[:, is_doubled] = wrap(2 * X[:, is_doubled])
    if sample_weight is not None and weights is not None:
        raise InputError(f"{name}: the Dataset has weights already; give no others")
    weights = _as_counts(weights if sample_weight is None else sample_weight, len(X), name)
    if sample_weight is not None:
        WeightSums().including(np.log(weights[weights > 0])).report(len(X), name)
    keys = table[frame_keys(table)].reset_index(drop=True)
    keys.attrs = {}
    runs = np.cumsum(RunFinder().joins(keys), dtype=np.intp)
    inputs = data.inputs if data else None
    return Frames(X, list(names), is_doubled, weights, runs, keys, residue_names, inputs)


def _is_list_of_paths(source: Any) -> bool:
    return isinstance(source, list | tuple) and all(
        isinstance(item, str | os.PathLike) for item in source
    )


def _is_list_of_runs(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim == 3 and source.size > 0
    return isinstance(source, list | tuple) and all(getattr(run, "ndim", 0) == 2 for run in source)


def _join_runs(runs: Sequence[Any], asked: list[str], name: str) -> tuple[pd.DataFrame, list[str]]:
    """As `_from_memory`, for a table or array of each run. ``structure`` numbers them from 1."""
    parts = [_from_memory(run, asked, f"{name}[{index}]") for index, run in enumerate(runs)]
    names, tables = parts[0][1], []
    for index, (table, own) in enumerate(parts):
        if odd := sorted(set(own) ^ set(names)):
            raise InputError(
                f"{name}[{index}] and {name}[0] differ in the angles {first_few(odd, 6)}; give "
                "every run the same"
            )
        if "structure" not in table:
            table = table.assign(structure=index + 1)
        if frame_keys(table) == ["structure"]:
            table = table.assign(model=np.arange(1, len(table) + 1))
        tables.append(table)
    joined = pd.concat(tables, ignore_index=True)
    joined.attrs = parts[0][0].attrs
    return joined, names


def _from_memory(source: Any, asked: list[str], name: str) -> tuple[pd.DataFrame, list[str]]:
    """A table with a row a frame and its labels as columns, and the names of its angles."""
    if not isinstance(source, pd.DataFrame):
        X = as_floats(name, source)
        if X.ndim not in (1, 2) or not X.size:
            raise InputError(f"{name} must have the shape (n_frames, n_angles), not {X.shape}")
        source = pd.DataFrame(X).add_prefix("x")
    if "resseq" in source:
        source, asked = frame_table(source, asked), []
    levels = [level for level in source.index.names if level and level not in source]
    table = (source.reset_index(levels) if levels else source).rename(columns=str)
    labels = frame_keys(table)
    others = [column for column in table.select_dtypes("number") if column not in labels]
    known = [*angle_columns(table), *(column for column in others if column in asked)]
    return table, list(choose_columns(asked, list(dict.fromkeys(known)) or others, name))


def _usual(names: Sequence[str], chi: bool, where: str) -> list[str]:
    """The backbone's angles, with χ₁ and χ₂ if asked; or all, if none is of the backbone."""
    kinds = [kind_of(name) for name in names]
    if chi and not set(kinds) & set(_SIDE_CHAIN):
        raise InputError(f"{where}: there is no chi1 or chi2; leave out chi= (--chi)")
    wanted = (*BACKBONE, *_SIDE_CHAIN) if chi else BACKBONE
    return [name for name, kind in zip(names, kinds, strict=True) if kind in wanted] or list(names)


def _as_counts(weights: ArrayLike | None, n_frames: int, name: str) -> FloatArray:
    if weights is None:
        return np.ones(n_frames)
    values = as_floats("weights", weights)
    if values.shape != (n_frames,) or not (values.min() >= 0 and 0 < values.max() < np.inf):
        raise InputError(
            f"{name}: give a finite weight of 0 or more for each of the {n_frames:,} frames, "
            "and not all 0"
        )
    values = values / values.max()
    return values * (values.sum() / (values @ values))
