"""Decide which standard residue each row of a table is built as."""

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix.structure.reader.aliases import standard_residue
from torsionmix.structure.reader.parents import UNKNOWN, listed_amino_acid, listed_base
from torsionmix.structure.residues import RESIDUES

#: A residue without a known parent gets the backbone of one of these, and nothing more.
STAND_INS = {UNKNOWN["protein"]: "ALA", UNKNOWN["rna"]: "U", UNKNOWN["dna"]: "DT"}

_AMINO_ACIDS = {r.letter: name for name, r in RESIDUES.items() if r.polymer == "protein"}


def text_column(table: pd.DataFrame, name: str, default: str = "") -> np.ndarray:
    """A column as stripped text, with "" for missing values and ``default`` if it is absent."""
    if name not in table:
        return np.full(len(table), default)
    codes, labels = pd.factorize(table[name])
    return np.array([*(str(label).strip() for label in labels), ""])[codes]


def row_names(table: pd.DataFrame) -> np.ndarray:
    """Each row's parent or, failing that, its residue name; "" where it has neither."""
    parents = text_column(table, "parent")
    return (
        parents
        if (parents != "").all()
        else np.where(parents != "", parents, text_column(table, "resname"))
    )


def row_parents(names: np.ndarray, polymer: str | None) -> np.ndarray:
    """The standard residue, or key of ``STAND_INS``, for each name.

    ``polymer``, where it is known for the whole table, tells what a one-letter name means.
    """
    codes, distinct = pd.factorize(names)
    parents = [_parent(name.upper(), polymer) for name in distinct]
    if "" in parents:
        row = int((codes == parents.index("")).argmax())
        problem = f"the unknown residue {str(names[row])!r}" if names[row] else "no residue name"
        raise InputError(
            f"row {row + 1} of the table has {problem}; put a standard name, such as ALA or G, in "
            "its column parent, or remove the row"
        )
    return np.array(parents)[codes]


def _parent(name: str, polymer: str | None) -> str:
    if len(name) == 1 and polymer == "protein":
        return _AMINO_ACIDS.get(name, "")
    if len(name) == 1 and polymer == "dna":
        name = f"D{name}"
    if name in RESIDUES or name in STAND_INS:
        return name
    known = standard_residue(name) or listed_amino_acid(name, {})
    return known or (base if (base := listed_base(name, {})) in RESIDUES else "")
