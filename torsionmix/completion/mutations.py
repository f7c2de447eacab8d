"""Read mutations such as A:42W, and enter them in the plan."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from torsionmix._errors import InputError
from torsionmix.completion.chain_plan import PlannedResidue
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.residues import RESIDUES

Mutations: TypeAlias = str | Iterable[str] | Mapping[str, str] | None

# A chain, the old residue, the number, and an insertion code together with the new residue.
_MUTATION = re.compile(r"(?:(\w+):)?([A-Za-z]*)(-?\d{1,9})([A-Za-z]+)")
_FORM = "write a chain, a number and the new residue, such as A:42W, A:L42W or A:42TRP"


def apply_mutations(mutations: Mutations, residues: list[PlannedResidue]) -> None:
    """Rename the residues, and mark those whose side chain or base is to be built."""
    done: set[int] = set()
    for text in _split(mutations):
        if not (match := _MUTATION.fullmatch(text)):
            raise InputError(f"cannot read the mutation {text!r}; {_FORM}")
        chain, old, number, rest = match.groups()
        is_whole_name = rest.upper() in RESIDUES and len(rest) == 3
        code, new = ("", rest) if is_whole_name or len(rest) == 1 else (rest[0], rest[1:])
        if code and not _name(new, "protein") and not _name(new, "rna"):
            code, new = "", rest
        residue = _find(text, residues, chain, (int(number), code))
        if not (name := _name(new, residue.polymer)):
            raise InputError(
                f"mutation {text}: {new!r} is no standard residue that can replace {residue}"
            )
        if old and _name(old, residue.polymer) != residue.parent:
            raise InputError(f"mutation {text}: the residue there is {residue}, not {old}")
        if id(residue) in done:
            raise InputError(f"mutation {text}: {residue.place} is mutated twice; keep one")
        done.add(id(residue))
        residue.is_mutated |= residue.resname != name
        residue.resname = residue.parent = name


def _split(mutations: Mutations) -> list[str]:
    if isinstance(mutations, Mapping):
        return [f"{place}{name}" for place, name in mutations.items()]
    if mutations is None or isinstance(mutations, str):
        return re.findall(r"[^\s,;]+", mutations or "")
    if not isinstance(mutations, Iterable):
        raise InputError(f"cannot read the mutations {mutations!r}; {_FORM}")
    return [text for item in mutations for text in _split(str(item))]


def _name(text: str, polymer: str) -> str:
    """The standard residue of this name or letter, or ""."""
    own = [residue for residue in RESIDUES.values() if residue.polymer == polymer]
    return next((r.name for r in own if text.upper() in (r.name, r.letter)), "")


def _find(
    text: str, residues: list[PlannedResidue], chain: str | None, label: tuple[int, str]
) -> PlannedResidue:
    ids = list(dict.fromkeys(chain_label(residue.chain) for residue in residues))
    if chain is not None and chain not in ids:
        raise InputError(
            f"mutation {text}: there is no chain {chain!r}; choose among {', '.join(ids)}"
        )
    own = [residue for residue in residues if chain in (None, chain_label(residue.chain))]
    found = [residue for residue in own if residue.label == label]
    if not found:
        raise InputError(
            f"mutation {text}: there is no residue {label[0]}{label[1]}; the residues run from "
            f"{own[0].place} to {own[-1].place}"
        )
    if len(found) > 1:
        raise InputError(
            f"mutation {text}: this could be {found[0]} or {found[1]}; name the chain, as in "
            f"{chain_label(found[0].chain)}:{text.rpartition(':')[2]}"
        )
    return found[0]
