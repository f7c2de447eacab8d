"""From an angle table to the rows of one polymer, and from drawn angles to a table."""

import logging
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torsionmix._circle import wrap
from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.conformation.chain_order import find_runs
from torsionmix.conformation.polymers import POLYMERS, Polymer
from torsionmix.conformation.steps import Residues
from torsionmix.structure.columns import ANGLES, COLUMNS, DTYPES, PROTEIN_ANGLES
from torsionmix.structure.reader.aliases import D_AMINO_ACIDS, standard_residue
from torsionmix.structure.reader.parents import listed_amino_acid, listed_base
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.tabular.names import standard_name

logger = logging.getLogger(__name__)

_REACHING_BACK = ("phi", "omega", "alpha")
_AMINO_ACIDS = {r.letter: r.name for r in RESIDUES.values() if r.polymer == "protein"}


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
    others = " and ".join(
        counted(n, f"{POLYMERS[str(name)].label} residue") for name, n in counts.items()
    )
    if others and not (polymers == polymer.name).any():
        raise InputError(
            f"the model is for {polymer.label}, but the input has only {others}; {remedy}"
        )
    if others:
        warn(f"left out {others}, as the model is for {polymer.label}; {remedy}")
    return np.flatnonzero(is_kept)


def read_residues(
    table: pd.DataFrame, polymer: Polymer, rows: IntArray
) -> tuple[IntArray, Residues]:
    """Read the rows at some positions as one polymer, with D-amino acids mirrored.

    Returns
    -------
    rows : array
        The same positions, in the order of their chains.
    residues : Residues
    """
    angles, is_spanned = _angles(table, polymer), _has_any(table, _REACHING_BACK)
    order, begins = find_runs(table, is_spanned)
    kept = np.flatnonzero(np.isin(order, rows))
    rows, begins = order[kept], begins[kept] | (np.diff(kept, prepend=-2) > 1)

    codes, names = pd.factorize(_parents(table).iloc[rows])
    types = polymer.types(names)[codes]
    if unknown := int(np.count_nonzero(types == polymer.unknown)):
        remedy = "" if "resname" in table or "parent" in table else "; add a resname column"
        warn(f"took {counted(unknown, 'residue')} of unknown type as an average residue{remedy}")
    angles = _without_surplus(angles[rows], types, polymer)
    if "resname" in table:
        mirrored = table["resname"].isin(D_AMINO_ACIDS).to_numpy()[rows]
        angles[mirrored] *= -1
        if mirrored.any():
            logger.info(f"Took the mirror image of {counted(mirrored.sum(), 'D-amino acid')}")
    n_cut = np.count_nonzero(begins & is_spanned[rows])
    if "resseq" in table and n_cut > max(len(rows) / 2, 1):
        warn(
            f"{n_cut:,} of {counted(len(rows), 'residue')} are cut from the residue before, so "
            "the model sees little of their context; give whole chains, and select rows afterwards"
        )
    return rows, Residues(polymer, types, angles, np.flatnonzero(begins))


def read_fixed(fixed: pd.DataFrame, residues: Sequence[str], polymer: Polymer) -> FloatArray:
    """Lay out the rows of ``fixed`` by their ``resseq``; shape (L, n_angles), NaN elsewhere."""
    if not isinstance(fixed, pd.DataFrame) or "resseq" not in fixed:
        raise InputError(
            "fixed= (--given) must be a table with angle columns and a resseq column, "
            "which gives each row's position in the sequence, from 1"
        )
    numbers = pd.to_numeric(fixed["resseq"], errors="coerce")
    positions = pd.Index(range(1, len(residues) + 1)).get_indexer(pd.Index(numbers))
    taken = pd.Series(positions).duplicated().to_numpy()
    for number, position, parent, is_taken in zip(
        fixed["resseq"], positions, _parents(fixed), taken, strict=True
    ):
        place = f"resseq {number} in fixed= (--given)"
        remedy = "set resseq to the position in the sequence, from 1"
        if position < 0:
            raise InputError(f"{place} is not within 1 to {len(residues)}; {remedy}")
        if is_taken:
            raise InputError(f"{place} occurs twice; give one chain of one model")
        if parent in RESIDUES and parent != residues[position]:
            raise InputError(
                f"{place} is {parent}, but the sequence has {residues[position]} there; "
                f"{remedy}, or drop the parent and resname columns"
            )
    given = np.full((len(residues), len(polymer.angles)), np.nan)
    given[positions] = _angles(fixed, polymer)
    if np.isnan(given).all():
        warn("fixed= (--given) holds no angle, so all are drawn; check the selection that made it")
    return _without_surplus(given, polymer.types(residues), polymer)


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
            # Beside a protein's angles, A and G are amino acids.
            letters = [_AMINO_ACIDS.get(str(name).strip().upper(), "") for name in names]
            if any(letters):
                spelled = np.array(letters)[codes]
                is_letter = _has_any(table, PROTEIN_ANGLES)[blank] & (spelled != "")
                parents[np.flatnonzero(blank)[is_letter]] = spelled[is_letter]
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
        implied = implied.mask(_has_any(table, PROTEIN_ANGLES) & (implied == ""), "protein")
    if "polymer" not in table:
        return implied
    stated = table["polymer"].astype(str).str.lower().reset_index(drop=True)
    return stated.where(stated.isin(POLYMERS), implied)


def _has_any(table: pd.DataFrame, angles: Sequence[str]) -> BoolArray:
    columns = _angle_columns(table, angles).values()
    return table[list(columns)].notna().any(axis=1).to_numpy()


def _angle_columns(table: pd.DataFrame, angles: Sequence[str]) -> dict[str, Hashable]:
    """The column of each angle that the table has, which may be spelled Phi or φ."""
    found = {}
    for name in angles:
        columns = [column for column in table.columns if column == name] or [
            column for column in table.columns if standard_name(str(column)) == name
        ]
        if len(columns) > 1:
            raise InputError(f"the table has {len(columns)} columns of {name}; keep one of them")
        if columns:
            found[name] = columns[0]
    return found


def _angles(table: pd.DataFrame, polymer: Polymer) -> FloatArray:
    columns = _angle_columns(table, polymer.angles)
    if not columns:
        raise InputError(
            f"the table has none of the columns {', '.join(polymer.angles)}, which a model of "
            f"{polymer.label} needs; its columns are {', '.join(map(str, table.columns))}"
        )
    angles = np.full((len(table), len(polymer.angles)), np.nan)
    for name, column in columns.items():
        cells = table[column]
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        is_bad = cells.notna().to_numpy() & ~(np.abs(values) <= 2 * np.pi + 1e-3)
        if is_bad.any():
            row = int(is_bad.argmax())
            raise InputError(
                f"row {table.index[row]}: {column} is {cells.iloc[row]}, which is not an angle "
                "in radians; convert degrees with numpy.radians, or read the file with read_table"
            )
        angles[:, polymer.angles.index(name)] = wrap(values)
    return angles


def _without_surplus(angles: FloatArray, types: IntArray, polymer: Polymer) -> FloatArray:
    exists = polymer.has_angle[types]
    if surplus := int(np.count_nonzero(~np.isnan(angles) & ~exists)):
        warn(
            f"ignored {counted(surplus, 'side-chain angle')} that the residue's type does not have"
        )
    return np.where(exists, angles, np.nan)
