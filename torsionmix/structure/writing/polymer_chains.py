"""Divide the polymer residues of an ensemble into molecules, each with an id and a sequence."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, chain, count, pairwise, product, takewhile
from string import ascii_lowercase, ascii_uppercase, digits

import numpy as np

from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.sequence_alignment import place_in_sequence
from torsionmix.structure.writing.residue_list import C_CAPS, N_CAPS, ListedResidue, parent_of

_log = logging.getLogger(__name__)


@dataclass
class PolymerChain:
    """The residues that one TER record ends.

    Attributes
    ----------
    id : str
        The chain id to write. Only the pieces of one broken chain share it.
    residues : list of ListedResidue
    sequence : list of str
        The names of all its residues, with those that have no atoms.
    positions : list of int
        Where each of ``residues`` stands in ``sequence``, from 0.
    """

    id: str
    residues: list[ListedResidue]
    sequence: list[str] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)


def chain_ids() -> Iterator[str]:
    """A to Z, then AA, AB and so on."""
    for length in count(1):
        yield from map("".join, product(ascii_uppercase, repeat=length))


def unused_ids(taken: set[str]) -> Iterator[str]:
    """Chain ids that are free, beginning with those that the PDB format can hold."""
    longer = (name for name in chain_ids() if len(name) > 1)
    candidates = chain(ascii_uppercase + ascii_lowercase + digits, longer)
    return (name for name in candidates if name not in taken)


def find_polymer_chains(
    residues: list[ListedResidue], chemistry: Chemistry, *, long_ids: bool
) -> list[PolymerChain]:
    """List the polymers in the order of their first atoms.

    Without ``long_ids``, molecules go on sharing an id once those of one character are used up.
    """
    by_id: dict[str, list[ListedResidue]] = {}
    starts = set(chemistry.starts)
    previous = None
    for residue in residues:
        if residue.polymer:
            by_id.setdefault(residue.chain, []).append(residue)
            if residue.chain != previous:
                starts.add(residue.start)
            previous = residue.chain
    new_ids = unused_ids({residue.chain for residue in residues})
    if not long_ids:
        new_ids = takewhile(lambda name: len(name) == 1, new_ids)
    polymers = []
    for members in by_id.values():
        placed = _place(members, chemistry)
        pieces = _cut(members, starts, is_one_sequence=placed is not None)
        if placed:
            _share_sequence(pieces, *placed)
        else:
            _give_own_sequences(pieces, chemistry)
        _name(pieces, new_ids, is_one_sequence=placed is not None)
        polymers += pieces
    return sorted(polymers, key=lambda polymer: polymer.residues[0].start)


def _place(
    members: list[ListedResidue], chemistry: Chemistry
) -> tuple[list[str], list[int]] | None:
    """The stated sequence under the residues' own names, and their positions, if they fit it."""
    sequence = list(chemistry.sequences.get(members[0].chain, ()))
    if not sequence:
        return None
    is_cap = [residue.name in N_CAPS + C_CAPS for residue in members]
    inner = [residue for residue, cap in zip(members, is_cap, strict=True) if not cap] or members
    names = [residue.name for residue in inner]
    # Old files have one name for a base in RNA and in DNA.
    parents = {name: parent_of(name, chemistry.parents) for name in {*sequence, *names}}
    key = {name: parent.removeprefix("D") or name for name, parent in parents.items()}
    positions = place_in_sequence(
        [key[name] for name in sequence],
        [key[name] for name in names],
        np.array([residue.resseq for residue in inner]),
        np.array([residue.follows for residue in inner]),
    )
    if positions is None:
        return None
    for position, name in zip(positions, names, strict=True):
        sequence[position] = name
    if len(inner) == len(members):
        return sequence, positions.tolist()
    return _with_caps(sequence, positions.tolist(), members)


def _with_caps(
    sequence: list[str], positions: list[int], members: list[ListedResidue]
) -> tuple[list[str], list[int]]:
    """Put a chain's caps in its sequence, given the positions of its other residues.

    A cap takes the place of the missing residue next to the one that it closes, if there is one.
    """
    full: list[str] = []
    placed, done, coming = [], 0, [*positions, len(sequence)]
    for residue in members:
        if residue.name in C_CAPS:
            start, stop = done, min(done + 1, coming[0])
        elif residue.name in N_CAPS:
            start, stop = max(done, coming[0] - 1), coming[0]
        else:
            start = coming.pop(0)
            stop = start + 1
        full += [*sequence[done:start], residue.name]
        placed.append(len(full) - 1)
        done = stop
    return full + sequence[done:], placed


def _cut(
    members: list[ListedResidue], starts: set[int], *, is_one_sequence: bool
) -> list[PolymerChain]:
    """Cut the residues of one chain id where a TER record belongs. A mere gap is no such place.

    Some old entries have OXT before a gap, so within a stated sequence that is no sign of an end.
    """
    pieces = [PolymerChain(members[0].chain, [members[0]])]
    numbers = {(members[0].resseq, members[0].icode)}
    for before, residue in pairwise(members):
        is_new = residue.start in starts or (residue.resseq, residue.icode) in numbers
        is_new |= before.name in C_CAPS or residue.name in N_CAPS
        if not residue.follows and (is_new or (not is_one_sequence and _are_ends(before, residue))):
            pieces.append(PolymerChain(residue.chain, []))
            numbers.clear()
        pieces[-1].residues.append(residue)
        numbers.add((residue.resseq, residue.icode))
    return pieces


def _share_sequence(pieces: list[PolymerChain], sequence: list[str], positions: list[int]) -> None:
    """Give each piece its part of one sequence, up to where the next piece begins."""
    cuts = list(accumulate((len(piece.residues) for piece in pieces), initial=0))
    bounds = [0, *(positions[i] for i in cuts[1:-1]), len(sequence)]
    for piece, (i, j), (low, high) in zip(pieces, pairwise(cuts), pairwise(bounds), strict=True):
        piece.sequence, piece.positions = sequence[low:high], [p - low for p in positions[i:j]]


def _give_own_sequences(pieces: list[PolymerChain], chemistry: Chemistry) -> None:
    """Give each piece the stated sequence if it is a copy of that, or else its own residues."""
    for piece in pieces:
        placed = _place(piece.residues, chemistry) if len(pieces) > 1 else None
        if not placed and piece.id in chemistry.sequences:
            _log.info("chain %s does not fit its stated sequence, which is left out", piece.id)
        names = [residue.name for residue in piece.residues]
        piece.sequence, piece.positions = placed or (names, list(range(len(names))))


def _are_ends(last: ListedResidue, first: ListedResidue) -> bool:
    """Whether chemistry shows that one residue ends a molecule, or that the next begins one."""
    is_other_polymer = (last.polymer == "protein") != (first.polymer == "protein")
    is_closed = "OXT" in last.atom_names or last.name in C_CAPS or first.name in N_CAPS
    # A phosphate may also be missing within a strand, as a skip in numbers or a chain id shows.
    is_hydroxyl = "O5'" in first.atom_names and "P" not in first.atom_names
    is_new_strand = is_hydroxyl and first.resseq == last.resseq + 1 and not first.chain
    return is_other_polymer or is_closed or last.closes_ring or is_new_strand


def _name(pieces: list[PolymerChain], new_ids: Iterator[str], *, is_one_sequence: bool) -> None:
    """Give new ids to molecules that share one. The pieces of a broken chain go on sharing."""
    shared = pieces[0].id
    # Ends that were put on the two sides of a gap leave its pieces the chain that they were.
    are_closed_gaps = [is_one_sequence and _stops_short(piece) for piece in pieces[:-1]]
    if not shared and not all(are_closed_gaps):
        pieces[0].id = next(new_ids, shared)
    taken = {(residue.resseq, residue.icode) for residue in pieces[0].residues}
    for (before, piece), is_closed_gap in zip(pairwise(pieces), are_closed_gaps, strict=True):
        last, first = before.residues[-1], piece.residues[0]
        numbers = {(residue.resseq, residue.icode) for residue in piece.residues}
        is_gap = is_one_sequence or first.resseq > last.resseq + 1
        is_same = is_closed_gap or (bool(shared) and is_gap and not _are_ends(last, first))
        if is_same and taken.isdisjoint(numbers):
            piece.id = before.id
            taken |= numbers
        else:
            piece.id, taken = next(new_ids, shared), numbers


def _stops_short(piece: PolymerChain) -> bool:
    """Whether a piece ends with a cap, or before its sequence does."""
    return piece.positions[-1] < len(piece.sequence) - 1 or piece.residues[-1].name in C_CAPS
