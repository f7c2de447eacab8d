"""Interpret the mmCIF categories that text and binary files have in common."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, IntArray
from torsionmix.structure.reading.atoms import (
    Atoms,
    Entry,
    check_model_size,
    distinct_numbers,
    formal_charges,
    widen,
)
from torsionmix.structure.reading.chain_sequences import cif_sequences
from torsionmix.structure.reading.entry_records import cif_records

#: Gives the values of an item, by its lower-case name, or None if the file lacks it.
Items: TypeAlias = Callable[[str], Sequence[Any] | np.ndarray | None]

# The most characters in a name, by judgement, and the most digits that fit a 64-bit integer.
_LONGEST_TEXT = 64
_LONGEST_NUMBER = 18
_RESOLUTIONS = (
    "_refine.ls_d_res_high",
    "_em_3d_reconstruction.resolution",
    "_reflns.d_resolution_high",
)
# Later pairs overrule earlier ones.
_PARENTS = (
    ("_chem_comp.id", "_chem_comp.mon_nstd_parent_comp_id"),
    ("_pdbx_struct_mod_residue.label_comp_id", "_pdbx_struct_mod_residue.parent_comp_id"),
    ("_pdbx_struct_mod_residue.auth_comp_id", "_pdbx_struct_mod_residue.parent_comp_id"),
)
#: The categories that are read besides _atom_site.
HEADER_CATEGORIES = frozenset(
    item.partition(".")[0] for item in (*_RESOLUTIONS, *(name for name, _ in _PARENTS))
)


class NoNumber(InputError):
    """An item that must be a number is not; the arguments are its name and its value."""

    def __str__(self) -> str:
        name, value = self.args
        return f"_atom_site.{name} holds {value!r}, which is no number; mend that row"


def make_entry(header: Items, blocks: Iterable[Iterable[Items]], *, all_atoms: bool) -> Entry:
    """Build an entry from its header and from each data block's pieces of _atom_site.

    With ``all_atoms``, all that a model of the whole molecule needs is read too: the sequences and
    each atom's place in them, the formal charges, the cell, the links and the assemblies.
    """
    found = [model for pieces in blocks for model in _split_models(pieces, all_atoms)]
    numbers = distinct_numbers(number for number, _ in found)
    models = {number: atoms for number, (_, atoms) in zip(numbers, found, strict=True)}
    entry = Entry(models, _resolution(header), _parents(header))
    if not (all_atoms and found):
        return entry
    first = found[0][1]
    chains = dict(zip(first.segid.tolist(), first.chain.tolist(), strict=True))
    polymers = set(first.segid[np.flatnonzero(first.seq_id)].tolist())  # type: ignore[arg-type]
    records = cif_records(header, chains, polymers, entry.notes)
    return replace(entry, sequences=cif_sequences(header, chains), records=records)


def _split_models(pieces: Iterable[Items], all_atoms: bool) -> list[tuple[int, Atoms]]:
    parts: dict[int, list[Atoms]] = {}
    for items in pieces:
        atoms, numbers = _read_atoms(items, all_atoms)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
        for rows in sorted(groups, key=lambda rows: rows[0]):
            number = int(numbers[rows[0]])
            parts.setdefault(number, []).append(atoms[rows])
            check_model_size(sum(map(len, parts[number])))
    return [(number, Atoms.join(model)) for number, model in parts.items()]


def _read_atoms(items: Items, all_atoms: bool) -> tuple[Atoms, IntArray]:
    """Read a piece of _atom_site, and each atom's model number."""
    x = items("_atom_site.cartn_x")
    n_atoms = 0 if x is None else len(x)

    def column(name: str) -> Any:
        values = items(f"_atom_site.{name}")
        if values is not None and len(values) != n_atoms and x is not None:
            raise InputError(
                "the last row of _atom_site is incomplete; the file is truncated or a row lacks "
                "a value, so get it again"
            )
        return values

    def text(*names: str, required: bool = False) -> NDArray[np.str_]:
        """Take each value from the first of the columns that has it."""
        merged = np.full(n_atoms, "")
        for name in names:
            if (merged == "").any() and (values := column(name)) is not None:
                merged = np.where(merged == "", _text(values), merged)
        if required and n_atoms and (merged == "").all():
            raise InputError(f"_atom_site has no {names[0]}; write the file again with it")
        return merged

    def numbers(name: str) -> FloatArray:
        values = column(name)
        return np.full(n_atoms, np.nan) if values is None else _numbers(values, name)

    axes = ("cartn_x", "cartn_y", "cartn_z")
    if any(column(axis) is None for axis in axes):
        raise InputError("_atom_site lacks Cartn_x, Cartn_y or Cartn_z; give a macromolecular file")
    resseq = _numbers(text("auth_seq_id", "label_seq_id", required=True), "auth_seq_id")
    atoms = Atoms(
        chain=text("label_asym_id" if column("auth_asym_id") is None else "auth_asym_id"),
        segid=text("label_asym_id"),
        resseq=_whole(resseq, missing=0),
        icode=text("pdbx_pdb_ins_code"),
        resname=text("auth_comp_id", "label_comp_id", required=True),
        hetero=text("group_pdb") == "HETATM",
        name=text("auth_atom_id", "label_atom_id", required=True),
        altloc=text("label_alt_id"),
        element=text("type_symbol"),
        occupancy=numbers("occupancy"),
        bfactor=numbers("b_iso_or_equiv"),
        coords=np.column_stack([numbers(axis) for axis in axes]),
        seq_id=_positions(text("label_seq_id")) if all_atoms else None,
        charge=formal_charges(text("pdbx_formal_charge").tolist()) if all_atoms else None,
    )
    return atoms, _whole(numbers("pdbx_pdb_model_num"), missing=1)


def _whole(numbers: FloatArray, missing: int) -> IntArray:
    if (abs(numbers) >= 10.0**_LONGEST_NUMBER).any():
        raise InputError("_atom_site has a residue or model number that is too large; mend it")
    return np.nan_to_num(numbers, nan=missing).astype(np.int64)


def _positions(seq_ids: NDArray[np.str_]) -> IntArray:
    is_number = np.strings.isdecimal(seq_ids) & (np.strings.str_len(seq_ids) <= _LONGEST_NUMBER)
    return np.where(is_number, seq_ids, "0").astype(np.int64)


def _text(values: Any) -> NDArray[np.str_]:
    if not isinstance(values, np.ndarray) or values.dtype == object:
        # One long value would widen the whole array.
        longest = max(set(values), key=len, default="")
        if len(longest) > _LONGEST_TEXT:
            raise InputError(f"{longest[:20]!r}… is too long for a name or a number; mend the file")
    text = np.strings.strip(np.array(values, dtype=str))
    text[(text == ".") | (text == "?")] = ""
    return text


def _numbers(values: Any, name: str) -> FloatArray:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return widen(values)
    with suppress(ValueError):
        return np.array(values, dtype=float)
    numbers = []
    for value in _text(values).tolist():
        try:
            # A standard uncertainty may follow in brackets.
            numbers.append(float(value.partition("(")[0] or "nan"))
        except ValueError:
            raise NoNumber(name, value) from None
    return np.array(numbers)


def _resolution(header: Items) -> float | None:
    for item in _RESOLUTIONS:
        values = header(item)
        for value in () if values is None else values:
            with suppress(ValueError):
                if float(value) > 0:
                    return round(float(value), 5)
    return None


def _parents(header: Items) -> dict[str, str]:
    parents: dict[str, str] = {}
    for name_item, parent_item in _PARENTS:
        names, declared = header(name_item), header(parent_item)
        if names is not None and declared is not None:
            pairs = zip(map(str, names), map(str, declared), strict=False)
            parents |= {name: parent for name, parent in pairs if parent not in ("", ".", "?")}
    return parents
