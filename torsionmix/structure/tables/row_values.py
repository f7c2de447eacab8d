"""What each row of an angle table holds: its residue, its polymer and its angles.

Everything that takes a table in memory reads it through this module and `segments`, so that they
all see one molecule. docs/tables.md states the rules.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from torsionmix._circle import MAX_RADIANS
from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure.residue_names import (
    AMINO_ACIDS,
    UNKNOWN,
    listed_amino_acid,
    listed_base,
    standard_residue,
)
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.tables.column_names import standard_name
from torsionmix.structure.tables.columns import NUCLEIC_ANGLES, PROTEIN_ANGLES

_POLYMER_OF = {name: residue.polymer for name, residue in RESIDUES.items()}
_POLYMER_OF |= {name: polymer for polymer, name in UNKNOWN.items()}


def find_angle_columns(table: pd.DataFrame, angles: Iterable[str]) -> dict[str, Hashable]:
    """The column of each of ``angles`` that the table has, under its own name or as Phi or φ.

    >>> find_angle_columns(pd.DataFrame(columns=["Phi", "ψ"]), ["phi", "psi", "omega"])
    {'phi': 'Phi', 'psi': 'ψ'}
    """
    spelled = [(column, standard_name(str(column))) for column in table.columns]
    found = {}
    for name in angles:
        columns = [column for column, _ in spelled if column == name] or [
            column for column, standard in spelled if standard == name
        ]
        if len(columns) > 1:
            raise InputError(f"the table has {len(columns)} columns of {name}; keep one of them")
        if columns:
            found[name] = columns[0]
    return found


def has_any_angle(table: pd.DataFrame, angles: Iterable[str]) -> BoolArray:
    """Mark the rows that have a value for any of ``angles``."""
    has_value = np.zeros(len(table), dtype=bool)
    for column in find_angle_columns(table, angles).values():
        has_value |= table[column].notna().to_numpy()
    return has_value


def read_radians(table: pd.DataFrame, column: Hashable) -> FloatArray:
    """The values of an angle column, with NaN where there is none.

    Raises
    ------
    InputError
        If a cell is not a number, or lies beyond a full turn.
    """
    cells = table[column]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_bad = cells.notna().to_numpy() & ~(np.abs(values) <= MAX_RADIANS)
    if not is_bad.any():
        return values
    row = int(is_bad.argmax())
    place = f"in row {row + 1} of the table (index {table.index[row]})"
    if np.isfinite(values[row]):
        raise InputError(
            f"{column} is {values[row]:g} {place}, which looks like degrees, not radians; "
            "convert with numpy.radians, or read the file with read_table"
        )
    raise InputError(
        f"{column} is {str(cells.iloc[row])!r} {place}; give a number in radians, or NaN for none"
    )


def text_column(table: pd.DataFrame, name: str, default: str = "") -> np.ndarray:
    """A column as stripped text, with "" for missing values and ``default`` if it is absent."""
    if name not in table:
        return np.full(len(table), default)
    codes, labels = pd.factorize(table[name])
    # A missing value has the code −1, which reaches the "" at the end.
    return np.array([*(str(label).strip() for label in labels), ""])[codes]


def row_names(table: pd.DataFrame) -> np.ndarray:
    """Each row's parent or, failing that, its residue name; "" where it has neither."""
    parents = text_column(table, "parent")
    if (parents != "").all():
        return parents
    return np.where(parents != "", parents, text_column(table, "resname"))


def row_parents(table: pd.DataFrame, polymer: str | None = None) -> np.ndarray:
    """Each row's standard residue, or UNK, N or DN; "" where its name is absent or not known.

    A one-letter name is read as a residue of ``polymer``, or else of the polymer that the row
    states, or else as an amino acid if the row's angles or all the table's are a protein's.
    """
    codes, names = pd.factorize(row_names(table))
    parents = np.array([_parent(name.upper(), "") for name in names], dtype="U3")[codes]
    if any(len(name) == 1 for name in names):
        polymers = np.full(len(table), polymer) if polymer else _stated_or_measured(table)
        for kind in "protein", "dna":
            spelled = np.array([_parent(name.upper(), kind) for name in names])
            parents = np.where(polymers == kind, spelled[codes], parents)
    return parents


def row_polymers(table: pd.DataFrame) -> np.ndarray:
    """Each row's polymer, from its column, its residue or its angles; "" where none tells."""
    polymers = _stated(table)
    if (polymers == "").any():
        codes, parents = pd.factorize(row_parents(table))
        implied = np.array([_POLYMER_OF.get(name, "") for name in parents], dtype="U7")[codes]
        implied[(implied == "") & has_any_angle(table, PROTEIN_ANGLES)] = "protein"
        polymers = np.where(polymers == "", implied, polymers)
    return polymers


def _stated(table: pd.DataFrame) -> np.ndarray:
    codes, names = pd.factorize(text_column(table, "polymer"))
    polymers = [name.lower() if name.lower() in UNKNOWN else "" for name in names]
    return np.array(polymers, "U7")[codes]


def _stated_or_measured(table: pd.DataFrame) -> np.ndarray:
    stated, is_protein = _stated(table), has_any_angle(table, PROTEIN_ANGLES)
    if find_angle_columns(table, PROTEIN_ANGLES) and not has_any_angle(table, NUCLEIC_ANGLES).any():
        is_protein |= is_protein.any() or not find_angle_columns(table, NUCLEIC_ANGLES)
    return np.where((stated == "") & is_protein, "protein", stated)


def _parent(name: str, polymer: str) -> str:
    if len(name) == 1 and polymer == "protein":
        return AMINO_ACIDS.get(name, "")
    if len(name) == 1 and polymer == "dna":
        name = "DT" if name == "U" else f"D{name}"
    if name in _POLYMER_OF:
        return name
    known = standard_residue(name) or listed_amino_acid(name, {})
    return known or (base if (base := listed_base(name, {})) in RESIDUES else "")
