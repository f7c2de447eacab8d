"""Work out which angles of a model and of some data a figure shows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from torsionmix._circle import MAX_RADIANS, wrap
from torsionmix._errors import InputError, warn
from torsionmix._types import FloatArray
from torsionmix._validation import check, instance_of
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.structure.tables.angle_patterns import expand_patterns, is_pattern
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.column_names import numbered_angle, standard_name
from torsionmix.structure.tables.columns import LABEL_COLUMNS
from torsionmix.structure.tables.frame_columns import column_suffix, describe_angles
from torsionmix.structure.tables.frames import frame_table
from torsionmix.structure.tables.neighbors import add_named_neighbors, neighbor_names
from torsionmix.structure.tables.row_values import find_angle_columns

_USUAL_PAIRS = (("phi", "psi"), ("eta", "theta"), ("alpha", "gamma"))
# Messages name every angle or column up to this many, which a whole angle table has.
_MOST_NAMED = 26


@dataclass(frozen=True)
class Subject:
    """A mixture, a table or both, and the names of the angles that can be shown.

    With a mixture, ``names`` are its angles in its order.
    """

    mixture: VonMisesMixture | None
    table: pd.DataFrame | None
    names: list[str]

    def choose(self, angles: str | Sequence[str | int]) -> list[str]:
        """Find angles by name, in any spelling, or by position."""
        check("angles", angles, instance_of(Iterable, "a list of names or positions"))
        known = self.names
        if self.mixture is None and self.table is not None:
            known = list(dict.fromkeys([*known, *self.table.columns]))
        spellings: dict[str | int, str] = {standard_name(name): name for name in known}
        spellings.update({_plain(name): name for name in known if numbered_angle(name)})
        spellings.update(zip(known, known, strict=True))
        spellings.update(enumerate(self.names))
        chosen = []
        for angle in self._expand(angles.split(",") if isinstance(angles, str) else angles):
            key = _plain(angle) if isinstance(angle, str) else angle
            standard = standard_name(angle) if isinstance(angle, str) else angle
            name = spellings.get(angle) or spellings.get(key) or spellings.get(standard)
            if name is None or name in chosen:
                twice = "" if name is None else " twice"
                raise InputError(
                    f"cannot plot {angle!r}{twice}; choose angles= "
                    f"(--angles) among {_some(self.names)}"
                )
            chosen.append(name)
        return chosen

    def _expand(self, angles: Sequence[str | int]) -> list[str | int]:
        """Replace ``all`` and patterns by the angles that they match."""
        expanded: list[str | int] = []
        for angle in angles:
            if isinstance(angle, str) and is_pattern(angle) and angle not in self.names:
                matches = expand_patterns([angle], self.names, [], "the plot")
                expanded += [name for name in matches if name not in expanded]
            else:
                expanded.append(angle)
        return expanded

    def choose_pair(self, angles: str | Sequence[str | int] | None, figure: str) -> list[str]:
        """Two angles: those asked for, or else a usual pair, or else the first two."""
        if angles is None:
            usual = [list(pair) for pair in _USUAL_PAIRS if set(pair) <= set(self.names)]
            names = usual[0] if usual else self.names[:2]
        else:
            names = self.choose(angles)
        if len(names) != 2:
            raise InputError(
                f"{figure} shows two angles, not {len(names)} ({_some(names)}); "
                "a pair plot shows any number"
            )
        return names

    def degrees(self, name: str) -> FloatArray:
        """One column of the data, from −180 to 180; empty without data."""
        if self.table is None:
            return np.empty(0)
        is_there = list(self.table.columns).count(name) == 1
        column = name if is_there else find_angle_columns(self.table, [name]).get(name)
        if column is None:
            raise InputError(
                f"the data have no column {name!r}, only {_some(list(self.table))}; "
                "pass a table of angles, or choose among its columns with angles= (--angles)"
            )
        radians = self.table[column].to_numpy(dtype=float, na_value=np.nan)
        if (largest := np.fmax.reduce(abs(radians), initial=0)) > MAX_RADIANS:
            warn(
                f"{name} reaches {largest:g}, which looks like degrees, but angles are taken as "
                "radians; convert with np.radians"
            )
        return np.degrees(wrap(radians))


def find_subject(model: Any, data: Any, residue: str | None = None) -> Subject:
    """Check a figure's model and data. A conformation model gives its backbone mixture."""
    if data is None and isinstance(model, pd.DataFrame | np.ndarray):
        model, data = None, model
    if model is None and data is None:
        raise InputError("there is nothing to plot; pass a model, data or both")
    mixture = model.backbone_mixture(residue) if hasattr(model, "backbone_mixture") else model
    if mixture is None:
        table = _as_table(data, None)
        return Subject(None, table, _angles_in(table))
    if not isinstance(mixture, VonMisesMixture):
        raise InputError(
            f"model must be a VonMisesMixture or a ConformationModel, not {type(model).__name__}; "
            "torsionmix.load reads one from a file"
        )
    check_is_fitted(mixture)
    names = list(mixture.feature_names_in_) if hasattr(mixture, "feature_names_in_") else None
    table = None if data is None else _as_table(data, names)
    if names is None:
        names = _numbered(mixture.n_features_in_) if table is None else _angles_in(table)
        if len(names) != mixture.n_features_in_:
            raise InputError(
                f"the model's {mixture.n_features_in_} angles have no names and the data have "
                f"{len(names)}; pass just the model's columns, in its order"
            )
    return Subject(mixture, table, names)


def _as_table(data: Any, names: list[str] | None) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame) and all(isinstance(name, str) for name in data.columns):
        if names and "resseq" in data and all(numbered_angle(n) and n not in data for n in names):
            return frame_table(data, names)
        joined = [n for n in neighbor_names(names or ()) if n.rpartition("_")[0] in data]
        return add_named_neighbors(data, joined)
    values = np.asarray(data)
    if values.ndim != 2 or (names and values.shape[1] != len(names)):
        raise InputError(
            f"data must be a table or an array of shape (n, {len(names) if names else 'angles'}), "
            f"not a {type(data).__name__} of shape {values.shape}"
        )
    return pd.DataFrame(values, columns=names or _numbered(values.shape[1]), copy=False)


def _plain(name: str) -> str:
    """One spelling for each angle: phi for Φ, and phi_2 for phi:2."""
    angle = numbered_angle(name)
    if angle is None or name.partition("_")[2].count("."):
        return standard_name(name)
    return f"{angle.angle}_{column_suffix(angle.chain, angle.resseq, angle.icode, 0)}"


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= _MOST_NAMED else describe_angles(names)


def _numbered(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def _angles_in(table: pd.DataFrame) -> list[str]:
    """The angle columns that hold values, or else every column of real numbers."""
    scores = ("log_density", "percentile", "backbone_percentile", "side_chain_percentile")
    others = (*LABEL_COLUMNS, *scores)
    reals = [name for name in table.select_dtypes("floating") if name not in others]
    names = [name for name in angle_columns(table) or reals if table[name].notna().any()]
    if not names:
        raise InputError(
            "the data hold no angles to plot; pass an angle table, as from read_angles"
        )
    return names
