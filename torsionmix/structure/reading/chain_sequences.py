"""The full sequence of each chain as a file states it, with the residues that have no atoms."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torsionmix.structure.residue_names import AMINO_ACIDS

#: The mmCIF categories that state sequences.
SEQUENCE_CATEGORIES = frozenset(
    ("_pdbx_poly_seq_scheme", "_entity_poly_seq", "_entity_poly", "_struct_asym")
)

# The chain id is in column 12, or 11 and 12, and the names are in columns 20 to 70.
_SEQRES = re.compile(r"\nSEQRES.{4}(..).{7}(.{1,51})")
_LETTER = re.compile(r"\((\w+)\)|([A-Z])")


@dataclass(frozen=True)
class ChainSequence:
    """One chain's residues, whether or not they have coordinates.

    Attributes
    ----------
    names : tuple of str
        Residue names as in the file. Of several at one position, the first.
    numbers : tuple of (int, str), or None
        The author's number and insertion code of each, if ``_pdbx_poly_seq_scheme`` gives them.
    """

    names: tuple[str, ...]
    numbers: tuple[tuple[int, str], ...] | None = None


def seqres_sequences(header: str) -> dict[str, ChainSequence]:
    """The sequences in a PDB file's header, by chain id."""
    names: dict[str, list[str]] = defaultdict(list)
    for chain, residues in _SEQRES.findall(header):
        names[chain.strip()] += residues.split()
    return {chain: ChainSequence(tuple(listed)) for chain, listed in names.items() if listed}


def cif_sequences(
    items: Callable[[str], Any], author_chains: Mapping[str, str]
) -> dict[str, ChainSequence]:
    """The sequences in mmCIF items, by author's chain id, given that of each ``label_asym_id``."""
    entities = _entity_sequences(items)
    by_strand = (
        (chain.strip(), entities[entity])
        for entity, chains in category_rows(items, "_entity_poly", "entity_id", "pdbx_strand_id")
        if entity in entities and chains
        for chain in chains.split(",")
    )
    by_asym = (
        (author_chains[asym], entities[entity])
        for asym, entity in category_rows(items, "_struct_asym", "id", "entity_id")
        if entity in entities and asym in author_chains
    )
    return _joined(by_strand) | _joined(by_asym) | _joined(_scheme_sequences(items, author_chains))


def _joined(pieces: Iterable[tuple[str, ChainSequence]]) -> dict[str, ChainSequence]:
    """Put the molecules that share an author's chain id end to end, as SEQRES does."""
    sequences: dict[str, ChainSequence] = {}
    for chain, piece in pieces:
        if before := sequences.get(chain):
            numbers = before.numbers + piece.numbers if before.numbers and piece.numbers else None
            piece = ChainSequence(before.names + piece.names, numbers)
        sequences[chain] = piece
    return sequences


def category_rows(
    items: Callable[[str], Any], category: str, *names: str
) -> Iterator[tuple[str, ...]]:
    """A category's rows as text, with "" for a value or an item that is missing."""
    columns = [items(f"{category}.{name}") for name in names]
    n_rows = 0 if columns[0] is None else len(columns[0])
    for row in zip(*([""] * n_rows if c is None else map(str, c) for c in columns), strict=False):
        yield tuple("" if value in (".", "?") else value for value in row)


def _entity_sequences(items: Callable[[str], Any]) -> dict[str, ChainSequence]:
    listed: dict[str, dict[str, str]] = defaultdict(dict)
    for entity, position, name in category_rows(
        items, "_entity_poly_seq", "entity_id", "num", "mon_id"
    ):
        listed[entity].setdefault(position, name)
    names = {entity: tuple(residues.values()) for entity, residues in listed.items()}
    spelled = category_rows(items, "_entity_poly", "entity_id", "type", "pdbx_seq_one_letter_code")
    for entity, kind, letters in spelled:
        if entity not in names and letters:
            names[entity] = tuple(
                name or (letter if "nucleotide" in kind else AMINO_ACIDS.get(letter, "UNK"))
                for name, letter in _LETTER.findall("".join(letters.split()))
            )
    return {entity: ChainSequence(residues) for entity, residues in names.items()}


def _scheme_sequences(
    items: Callable[[str], Any], author_chains: Mapping[str, str]
) -> Iterator[tuple[str, ChainSequence]]:
    fields = ("asym_id", "pdb_strand_id", "seq_id", "mon_id", "pdb_seq_num", "pdb_ins_code")
    chains: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(dict)
    for asym, strand, position, *residue in category_rows(items, "_pdbx_poly_seq_scheme", *fields):
        chains[asym, author_chains.get(asym, strand)].setdefault(position, residue)
    for (_, chain), residues in chains.items():
        names, numbers, icodes = zip(*residues.values(), strict=True)
        is_numbered = all(re.fullmatch(r"-?[0-9]{1,18}", number) for number in numbers)
        labels = tuple(zip(map(int, numbers), icodes, strict=True)) if is_numbered else None
        yield chain, ChainSequence(names, labels)
