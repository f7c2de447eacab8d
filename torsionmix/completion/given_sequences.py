"""Read the sequences that the caller gives, and tell which chain each belongs to."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, IntArray
from torsionmix._wording import first_few
from torsionmix.completion.chain_plan import N_LISTED, PlannedResidue, name_range
from torsionmix.modeling.limits import MOST_RESIDUES
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.sequence_alignment import MOST_MISMATCHES, place_in_sequence
from torsionmix.structure.sequences import Sequence, parse_sequence, read_fasta

#: The names that design programs give to the residues of a backbone that are yet to be chosen.
PLACEHOLDERS = ("GLY", "ALA", "UNK")

# A chain with a larger share of those is a design, and its other residues are a motif that was
# kept. By judgement: about a sixth of a natural protein is glycine and alanine.
_NATURAL_SHARE = 0.5
_FOR_CHAIN = re.compile(r"(\w{1,4}):([^\\].*)", re.DOTALL)
# A sequence goes to the chain that it fits best, and to each other chain that has at least this
# share of its residues and differs in at most `MOST_MISMATCHES` of its own. By judgement.
_LEAST_COVERAGE = 0.2
# Each sequence is aligned with each chain, so a whole database is refused. There may be two
# sequences for each chain, and this many more. By judgement.
_SPARE_SEQUENCES = 10
# The weight of a difference in length beside the share of mismatches. It only breaks ties.
_LENGTH_WEIGHT = 1e-3
# The rest is by judgement too. A chain may have a tag of this many residues at each end.
_LONGEST_TAG = 30
# The chain proper begins and ends with this many residues in a row that agree with the sequence.
_AGREEING = 4
# Between those, even a short chain may differ in this many.
_FEW_MUTATIONS = 3


def given_sequences(
    sequence: Any, chains: dict[str, list[PlannedResidue]]
) -> dict[str, tuple[str, ...]]:
    """The residue names that ``sequence`` gives for each chain id; see `complete`."""
    named, unnamed = _sort_by_chain(sequence)
    found: dict[str, Sequence] = {}
    for given_id, source in named:
        chain = "" if given_id == "_" else given_id
        if chain not in chains:
            ids = ", ".join(chain_label(name) for name in chains)
            raise InputError(f"a sequence is given for chain {given_id!r}; choose among {ids}")
        if chain in found:
            raise InputError(f"two sequences are given for chain {given_id}; give one")
        found[chain] = _checked(parse_sequence(source, chains[chain][0].polymer))

    others = {chain: residues for chain, residues in chains.items() if chain not in found}
    polymers = {residues[0].polymer for residues in others.values()}
    polymer = min(polymers) if len(polymers) == 1 else None
    records = [_checked(one) for source in unnamed for one in _records(source, polymer)]
    if records and not others:
        raise InputError("every chain has its sequence already, and there is one more; drop it")
    return {chain: record.residues for chain, record in (found | _assign(records, others)).items()}


def align(
    sequence: tuple[str, ...], residues: list[PlannedResidue], step: int = 1
) -> IntArray | None:
    """Place the residues in a sequence of parents: of equally good ways, the first or (−1) last."""
    names = [residue.parent for residue in residues]
    numbers = np.array([residue.label[0] for residue in residues])
    follows = np.array([residue.follows for residue in residues])
    if step < 0:
        follows = np.roll(follows[::-1], 1)
    found = place_in_sequence(
        sequence[::step], names[::step], step * numbers[::step], follows, most_mismatches=1.0
    )
    return found if found is None or step > 0 else len(sequence) - 1 - found[::-1]


def is_designed(residues: list[PlannedResidue]) -> bool:
    """Whether a chain's residue names only stand in for a sequence."""
    return sum(r.resname in PLACEHOLDERS for r in residues) > _NATURAL_SHARE * len(residues)


def place_design(n_letters: int, residues: list[PlannedResidue]) -> IntArray | None:
    """The positions in a sequence with a letter for each residue, or for each number spanned."""
    if n_letters == len(residues):
        return np.arange(n_letters)
    positions = np.array([residue.label[0] - residues[0].label[0] for residue in residues])
    return positions if positions[-1] + 1 == n_letters and (np.diff(positions) > 0).all() else None


class Construct(NamedTuple):
    """The sequence of the molecule in a structure."""

    names: tuple[str, ...]
    differences: list[str]  #: from the sequence that was given, in words


def as_construct(sequence: tuple[str, ...], residues: list[PlannedResidue]) -> Construct | None:
    """Give a sequence the point mutations and tags of a chain; None if they differ in more.

    A tag takes the place of all that the sequence has beyond it.
    """
    positions = align(sequence, residues)
    if positions is None or _differs(sequence, residues, positions).any():
        padded = ("",) * _LONGEST_TAG + sequence + ("",) * _LONGEST_TAG
        if (positions := align(padded, residues)) is None:
            return None
        positions = positions - _LONGEST_TAG
    differs = _differs(sequence, residues, positions)
    is_beyond = (positions < 0) | (positions >= len(sequence))
    if not (differs := differs | is_beyond).any():
        return Construct(sequence, [])
    starts = np.flatnonzero(np.convolve(~differs, np.ones(_AGREEING), "valid") == _AGREEING)
    if not len(starts):
        return None

    def tag_among(end: IntArray) -> IntArray:
        """The residues of an end that differ. A single one is a mutation rather than a tag."""
        different = end[differs[end]]
        return different if len(different) > 1 or is_beyond[end].any() else different[:0]

    n = len(residues)
    first = int(tag_among(np.arange(starts[0])).max(initial=-1)) + 1
    end = int(tag_among(np.arange(starts[-1] + _AGREEING, n)).min(initial=n))
    mutated = first + np.flatnonzero(differs[first:end])
    if (
        max(first, n - end) > _LONGEST_TAG
        or len(mutated) > max(_FEW_MUTATIONS, MOST_MISMATCHES * n)
        or 2 * differs.sum() >= n
    ):
        return None

    names, differences = list(sequence), []
    for k in mutated:
        differences.append(
            f"{residues[k]} for {names[positions[k]]} at position {positions[k] + 1}"
        )
        names[positions[k]] = residues[k].parent
    low = max(positions[first - 1] + 1, 0) if first else 0
    high = positions[end] if end < n else len(names)
    head, tail = residues[:first], residues[end:]
    differences += [f"the tag {name_range(tag[0], tag[-1])}" for tag in (head, tail) if tag]
    whole = (*(one.parent for one in head), *names[low:high], *(one.parent for one in tail))
    return Construct(whole, differences)


def _differs(
    sequence: tuple[str, ...], residues: list[PlannedResidue], positions: IntArray
) -> BoolArray:
    """Which residues the sequence does not have. One without a standard parent matches any."""
    names = dict(enumerate(sequence))
    pairs = zip(residues, positions.tolist(), strict=True)
    return np.array([own.parent in RESIDUES and names.get(k) != own.parent for own, k in pairs])


def _sort_by_chain(sequence: Any) -> tuple[list[tuple[str, Any]], list[Any]]:
    """The sequences that name their chain, with its id; and the others."""
    if sequence is None:
        return [], []
    if isinstance(sequence, Mapping):
        return [(str(chain), source) for chain, source in sequence.items()], []
    # A list of letters or of residue names is one sequence.
    is_several = isinstance(sequence, list | tuple) and (
        len(sequence) == 1
        or not all(
            isinstance(item, str) and len(item) <= 3 and ":" not in item for item in sequence
        )
    )
    named, unnamed = [], []
    for source in sequence if is_several else [sequence]:
        is_text = isinstance(source, str) and not os.path.exists(source)
        if is_text and (match := _FOR_CHAIN.fullmatch(source)):
            named.append((match[1], match[2]))
        else:
            unnamed.append(source)
    return named, unnamed


def _records(source: Any, polymer: str | None) -> list[Sequence]:
    is_path = isinstance(source, os.PathLike) or (isinstance(source, str) and not source.isalpha())
    if is_path and os.path.isfile(source) and not is_structure_file(source):
        return read_fasta(source, polymer)
    return [parse_sequence(source, polymer)]


def _checked(record: Sequence) -> Sequence:
    if len(record) > MOST_RESIDUES:
        raise InputError(
            f"{record.name} has {len(record):,} residues, and a chain may have at most "
            f"{MOST_RESIDUES:,}; give the part that the structure covers"
        )
    return record


def _assign(
    records: list[Sequence], chains: dict[str, list[PlannedResidue]]
) -> dict[str, Sequence]:
    def mismatches(record: Sequence, residues: list[PlannedResidue]) -> float:
        positions = align(record.residues, residues)
        # A sequence that is too short is compared from the start, to find its chain.
        names = record.residues if positions is None else [record.residues[i] for i in positions]
        n_same = sum(name == own.parent for name, own in zip(names, residues, strict=False))
        share = 1 - n_same / len(residues)
        is_near = share > MOST_MISMATCHES and not is_designed(residues)
        return MOST_MISMATCHES if is_near and as_construct(record.residues, residues) else share

    if not records:
        return {}
    if len(records) > 2 * len(chains) + _SPARE_SEQUENCES:
        raise InputError(
            f"{len(records):,} sequences are given for {len(chains)} chains; keep those of this "
            "structure"
        )
    shares = np.array([[mismatches(one, own) for own in chains.values()] for one in records])
    coverage = np.array([[len(own) / len(one) for own in chains.values()] for one in records])
    fits = (shares <= MOST_MISMATCHES) & (coverage >= _LEAST_COVERAGE)
    fits |= _fits_designs(records, list(chains.values()), fits)
    # A sequence that fits no chain goes to the nearest all the same, whose differences are named.
    misfit = shares + _LENGTH_WEIGHT * np.abs(np.log(coverage))
    for index in np.flatnonzero(~fits.any(axis=1)):
        if len(free := np.flatnonzero(~fits.any(axis=0))):
            fits[index, free[misfit[index, free].argmin()]] = True
    best = np.where(fits, misfit, np.inf).argmin(axis=0)
    used = {records[index].residues for index in best[fits.any(axis=0)]}
    if unused := [record.name for record in records if record.residues not in used]:
        warn(f"found no chain for some of the sequences: {first_few(unused, N_LISTED)}")
    return {chain: records[best[k]] for k, chain in enumerate(chains) if fits[:, k].any()}


def _fits_designs(
    records: list[Sequence], chains: list[list[PlannedResidue]], fits: BoolArray
) -> BoolArray:
    """Give the sequences that fit no chain to the designed backbones that have none, by length.

    Backbones of one length all take the one sequence of that length, or one each, in order.
    """
    spare = [k for k, one in enumerate(records) if one.polymer == "protein" and not fits[k].any()]
    rivals: dict[tuple[int, ...], list[int]] = {}
    for index, own in enumerate(chains):
        if is_designed(own) and not fits[:, index].any():
            offered = tuple(k for k in spare if place_design(len(records[k]), own) is not None)
            rivals.setdefault(offered, []).append(index)
    found = np.zeros_like(fits)
    for offered, indices in rivals.items():
        if len(offered) in (1, len(indices)):
            found[list(offered), indices] = True
        elif offered:
            chain = chain_label(chains[indices[0]][0].chain)
            names = first_few([records[k].name for k in offered], N_LISTED)
            raise InputError(
                f"{len(offered)} sequences have the length of the backbone of chain {chain} "
                f"({names}); keep one for each chain, or "
                f"name the chain, as in {chain}:{str(records[offered[0]])[:4]}…"
            )
    return found
