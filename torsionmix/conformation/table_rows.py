"""From an angle table to the rows of one polymer, and from drawn angles to a table."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._errors import InputError, TorsionmixWarning
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.polymers import POLYMERS, Polymer
from torsionmix.conformation.steps import Residues
from torsionmix.structure.columns import ANGLES, COLUMNS, DTYPES, run_starts
from torsionmix.structure.reader.aliases import D_AMINO_ACIDS, standard_residue
from torsionmix.structure.reader.parents import listed_amino_acid, listed_base
from torsionmix.structure.residues import RESIDUES

logger = logging.getLogger(__name__)

# No scheme of numbering skips this often, so a table that does has had rows removed.
_MOST_SKIPS = 0.1


def rows_by_polymer(table: pd.DataFrame) -> dict[Polymer, IntArray]:
    """The positions of each polymer's rows, commonest first. It gets those that do not tell."""
    _check_table(table)
    polymers = _polymers(table, _parents(table))
    known = [name for name in polymers.value_counts().index if name in POLYMERS]
    if not known:
        raise InputError(
            "the table does not say which polymer it holds; add a resname or a polymer column"
        )
    polymers = polymers.replace("", known[0])
    return {POLYMERS[name]: np.flatnonzero(polymers == name) for name in known}


def rows_of(table: pd.DataFrame, polymer: Polymer, remedy: str) -> IntArray:
    """The positions of the rows that suit a model of ``polymer``, with a warning of the others."""
    _check_table(table)
    polymers = _polymers(table, _parents(table))
    is_kept = polymers.isin([polymer.name, ""])
    counts = polymers[~is_kept].value_counts()
    others = " and ".join(f"{n:,} {POLYMERS[str(name)].label}" for name, n in counts.items())
    if others and not (polymers == polymer.name).any():
        raise InputError(
            f"the model is for {polymer.label}, but the input has only {others} residue(s); "
            + remedy
        )
    if others:
        _warn(f"{others} residue(s) are left out, as the model is for {polymer.label}; {remedy}")
    return np.flatnonzero(is_kept)


def read_residues(table: pd.DataFrame, polymer: Polymer, rows: IntArray) -> Residues:
    """Read the rows at some positions as one polymer, with D-amino acids mirrored."""
    parents = _parents(table)
    codes, names = pd.factorize(parents.iloc[rows])
    types = polymer.types(names)[codes]
    if unknown := np.count_nonzero(types == polymer.unknown):
        _warn(f"{unknown:,} residue(s) of unknown type are taken as an average residue")
    angles = _angles(table, polymer)[rows]
    if surplus := np.count_nonzero(~np.isnan(angles) & ~polymer.has_angle[types]):
        _warn(
            f"{surplus:,} side-chain angle(s) that their residue's type does not have are ignored"
        )
        angles[~polymer.has_angle[types]] = np.nan
    if (
        "resname" in table
        and (mirrored := table["resname"].isin(D_AMINO_ACIDS).to_numpy()[rows]).any()
    ):
        logger.info(f"{mirrored.sum():,} D-amino acid(s) are taken as their mirror image")
        angles[mirrored] *= -1
    begins = _begins(table)[rows] | (np.diff(rows, prepend=-2) > 1)
    return Residues(polymer, types, angles, np.flatnonzero(begins))


def read_fixed(fixed: pd.DataFrame, residues: Sequence[str], polymer: Polymer) -> FloatArray:
    """Lay out the rows of ``fixed`` by their ``resseq``; shape (L, n_angles), NaN elsewhere."""
    if not isinstance(fixed, pd.DataFrame) or "resseq" not in fixed:
        raise InputError(
            "fixed must be a table with angle columns and a resseq column, "
            "which gives each row's position in the sequence, from 1"
        )
    positions = pd.Index(range(1, len(residues) + 1)).get_indexer(fixed["resseq"])
    taken = pd.Series(positions).duplicated().to_numpy()
    for number, position, parent, is_taken in zip(
        fixed["resseq"], positions, _parents(fixed), taken, strict=True
    ):
        remedy = "set resseq to the position in the sequence, from 1"
        if position < 0:
            raise InputError(f"fixed: resseq {number} is not within 1 to {len(residues)}; {remedy}")
        if is_taken:
            raise InputError(f"fixed: resseq {number} occurs twice; give one chain of one model")
        if parent in RESIDUES and parent != residues[position]:
            raise InputError(
                f"fixed: resseq {number} is {parent}, but the sequence has {residues[position]} "
                f"there; {remedy}, or drop the parent and resname columns"
            )
    given = np.full((len(residues), len(polymer.angles)), np.nan)
    given[positions] = _angles(fixed, polymer)
    return np.where(polymer.has_angle[polymer.types(residues)], given, np.nan)


def make_table(
    name: str, residues: Sequence[str], polymer: Polymer, angles: FloatArray
) -> pd.DataFrame:
    """Lay out draws of shape (n, L, n_angles) as an angle table, one model and segment a draw."""
    draw, position = np.divmod(np.arange(len(angles) * len(residues)), len(residues))
    names = pd.array(list(residues), dtype=str).take(position)
    columns = {
        "structure": name,
        "model": draw + 1,
        "chain": "A",
        "resseq": position + 1,
        "icode": "",
        "resname": names,
        "parent": names,
        "polymer": polymer.name,
        "segment": draw,
        **dict.fromkeys(["bfactor", *ANGLES], np.nan),
        **dict(zip(polymer.angles, angles.reshape(len(draw), -1).T, strict=True)),
    }
    return pd.DataFrame(columns)[list(COLUMNS)].astype(DTYPES)


def _check_table(table: pd.DataFrame) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"expected an angle table, not {type(table).__name__}; "
            "make one with read_angles or read_table"
        )
    if not len(table):
        raise InputError("the table has no rows; check the selection that made it")


def _parents(table: pd.DataFrame) -> pd.Series:
    """The standard residue of each row, or ""."""
    parents = pd.Series("", index=range(len(table)))
    for column in ("parent", "resname"):
        if column in table and (blank := (parents == "").to_numpy()).any():
            codes, names = pd.factorize(table[column][blank], use_na_sentinel=False)
            standard = [_standard(str(name).strip().upper()) for name in names]
            parents[blank] = np.array(standard)[codes]
    return parents


def _standard(name: str) -> str:
    if name in RESIDUES:
        return name
    listed = standard_residue(name) or listed_amino_acid(name, {}) or listed_base(name, {})
    return listed if listed in RESIDUES else ""


def _polymers(table: pd.DataFrame, parents: pd.Series) -> pd.Series:
    """The polymer of each row, or "" where the table does not tell."""
    implied = parents.map({"": ""} | {name: residue.polymer for name, residue in RESIDUES.items()})
    if (implied == "").any():
        measured = table.filter(POLYMERS["protein"].angles).notna().any(axis=1).to_numpy()
        implied = implied.mask(measured & (implied == ""), "protein")
    if "polymer" not in table:
        return implied
    stated = table["polymer"].astype(str).str.lower().reset_index(drop=True)
    return stated.where(stated.isin(POLYMERS), implied)


def _angles(table: pd.DataFrame, polymer: Polymer) -> FloatArray:
    if not table.columns.isin(polymer.angles).any():
        raise InputError(
            f"the table has none of the columns {', '.join(polymer.angles)}; "
            f"its columns are {', '.join(map(str, table.columns))}"
        )
    angles = np.full((len(table), len(polymer.angles)), np.nan)
    for i, name in enumerate(polymer.angles):
        if name not in table:
            continue
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        is_bad = table[name].notna().to_numpy() & ~(np.abs(values) <= 2 * np.pi + 1e-3)
        if is_bad.any():
            row = int(is_bad.argmax())
            raise InputError(
                f"row {table.index[row]}: {name} is {table[name].iloc[row]}, which is not an angle "
                "in radians; convert degrees with numpy.radians, or read the file with read_table"
            )
        angles[:, i] = wrap(values)
    return angles


def _begins(table: pd.DataFrame) -> BoolArray:
    """Mark the rows that are not bonded to the row before."""
    begins = np.zeros(len(table), dtype=bool)
    begins[run_starts(table)] = True
    # A selection of rows keeps its index, which shows where rows were removed.
    removed = np.zeros(len(table), dtype=bool)
    if pd.api.types.is_integer_dtype(table.index):
        removed[1:] = np.diff(table.index.to_numpy()) != 1
    if "resseq" not in table:
        return begins | removed
    numbers = pd.to_numeric(table["resseq"], errors="coerce").to_numpy(float, na_value=np.nan)
    steps = np.diff(numbers, prepend=np.nan)
    begins |= removed & (steps != 1)
    skips = ((steps > 1) | (steps < 0)) & ~begins
    if skips.any() and ("segment" not in table or skips.mean() > _MOST_SKIPS):
        logger.info(f"{skips.sum():,} jump(s) in the residue numbers are taken as chain breaks")
        begins |= skips
    return begins


def _warn(message: str) -> None:
    warnings.warn(message, TorsionmixWarning, stacklevel=4)
