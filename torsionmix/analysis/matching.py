"""Pair the residues of two ensembles: by chain and number, or else by sequence or angles."""

import logging
from collections import defaultdict
from typing import NamedTuple, TypeAlias

import numpy as np

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray
from torsionmix._wording import counted, first_few
from torsionmix.analysis.frames import BACKBONE, Frames
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.tables.column_names import is_angle_name, numbered_angle
from torsionmix.structure.tables.frame_columns import copy_suffix

logger = logging.getLogger(__name__)

# The scores of an alignment, beside 2 for a pair of like residues. Its ends are free.
_MISMATCH_SCORE = -1.0
_GAP_SCORE = -3.0
_LONGER_GAP_SCORE = -0.5
# Molecules that agree in a smaller share of their paired residues draw a warning. By judgement.
_LEAST_IDENTITY = 0.5
# Without names, two residues are alike if the means of exp(iθ) are this close for each backbone
# angle, which is about 30°. Another numbering is taken if it makes this share of the shorter chain
# alike, and so many more residues than any other does. By judgement.
_ALIKE_DISTANCE = 0.5
_LEAST_ALIKE = 0.7
_LEAST_LEAD = 3
# The most residues that a message names.
_MOST_NAMED = 6


class Residue(NamedTuple):
    """A residue's address, its type if that is known, and the column of each kind of angle.

    Angles whose names hold no number make up a residue with none, told apart by ``suffix``.
    """

    chain: str
    resseq: int | None
    icode: str
    suffix: str
    name: str
    columns: dict[str, int]

    def __str__(self) -> str:
        if self.resseq is None:
            return ",".join(self.columns)
        chain = f"{self.chain}:" if self.chain else ""
        return f"{self.name} {chain}{self.resseq}{self.icode}{self.suffix}".lstrip()


Pair: TypeAlias = tuple[Residue, Residue]


def match_residues(a: Frames, b: Frames) -> list[Pair]:
    """The residues that both have, in the order of the first. Any other draws a warning."""
    chains_a, chains_b = _chains(a), _chains(b)
    pairs = []
    for first, second in _match_chains(list(chains_a), list(chains_b)):
        own, other = chains_a[first], chains_b[second]
        if all(residue.name for residue in (*own, *other)):
            pairs += _match_by_names(own, other)
        else:
            pairs += _match_by_angles(own, other, a, b)
    if not pairs:
        raise InputError(
            "the two sides have no residue number in common, and no residue names to align; give "
            "structures, trajectories, or tables with a row for each residue"
        )
    for side, chains in enumerate((chains_a, chains_b)):
        paired = {pair[side][:4] for pair in pairs}
        if lone := [str(r) for own in chains.values() for r in own if r[:4] not in paired]:
            warn(
                f"left out {counted(len(lone), 'residue')} that only side {'AB'[side]} has: "
                f"{first_few(lone, _MOST_NAMED)}"
            )
    mutated = [f"{first} to {second.name}" for first, second in pairs if is_mutated(first, second)]
    if len(mutated) > (1 - _LEAST_IDENTITY) * len(pairs):
        warn(f"{len(mutated):,} of {len(pairs):,} paired residues differ; is this one molecule?")
    elif mutated:
        logger.info("Compared on the backbone alone: %s", first_few(mutated, _MOST_NAMED))
    return pairs


def is_mutated(first: Residue, second: Residue) -> bool:
    """Whether two residues are known to be of different types."""
    return bool(first.name and second.name and first.name != second.name)


def _chains(frames: Frames) -> dict[str, list[Residue]]:
    found: dict[tuple[str, int | None, str, str], Residue] = {}
    for column, name in enumerate(frames.angles):
        address: tuple[str, int | None, str, str]
        if angle := numbered_angle(name):
            kind, address = angle.angle, (angle.chain, angle.resseq, angle.icode, copy_suffix(name))
        else:
            kind, address = name, ("", None, "", "" if is_angle_name(name) else name)
        chain, resseq, icode, suffix = address
        residue = Residue(chain, resseq, icode, suffix, frames.residue_names.get(name, ""), {})
        found.setdefault(address, residue).columns[kind] = column
    chains = defaultdict(list)
    for residue in found.values():
        chains[residue.chain].append(residue)
    return {
        chain: sorted(own, key=lambda r: (r.resseq is None, r.suffix, r.resseq or 0, r.icode))
        for chain, own in chains.items()
    }


def _match_chains(first: list[str], second: list[str]) -> list[tuple[str, str]]:
    """Chains of one id go together. The others do in order, if both sides have as many left."""
    pairs = [(chain, chain) for chain in first if chain in second]
    rest = [chain for chain in first if chain not in second], [c for c in second if c not in first]
    if len(rest[0]) == len(rest[1]):
        for own, other in zip(*rest, strict=True):
            logger.info("Paired chain %s with chain %s", chain_label(own), chain_label(other))
            pairs.append((own, other))
    if not pairs:
        raise InputError(
            f"one side has {counted(len(first), 'chain')} and the other {len(second)}, with no id "
            "in common; choose those to compare with chains= (--chain)"
        )
    return pairs


def _by_number(first: list[Residue], second: list[Residue]) -> list[Pair]:
    at = {residue[1:4]: residue for residue in second}
    return [(residue, at[residue[1:4]]) for residue in first if residue[1:4] in at]


def _match_by_names(first: list[Residue], second: list[Residue]) -> list[Pair]:
    by_number = _by_number(first, second)
    if _count_alike(by_number) == min(len(first), len(second)):
        return by_number
    aligned = _align(first, second)
    if _count_alike(aligned) <= _count_alike(by_number):
        return by_number
    logger.info("The numbering differs, so residues are paired by aligning the sequences")
    return aligned


def _match_by_angles(
    first: list[Residue], second: list[Residue], a: Frames, b: Frames
) -> list[Pair]:
    """For residues without names: by number, unless the angles show that the numbering differs."""
    by_number = _by_number(first, second)
    if len(by_number) == len(first) == len(second) or any(
        residue.resseq is None for residue in (*first, *second)
    ):
        return by_number
    is_alike = _are_alike(first, second, a, b)
    offsets = np.arange(1 - len(first), len(second))
    counts = np.array([is_alike.trace(offset) for offset in offsets])
    offset = int(offsets[counts.argmax()])
    rival = max(
        np.delete(counts, counts.argmax()).max(initial=0),
        sum(is_alike[first.index(own), second.index(other)] for own, other in by_number),
    )
    shorter = min(len(first), len(second))
    if counts.max() >= max(_LEAST_ALIKE * shorter, rival + _LEAST_LEAD):
        pairs = list(zip(first[max(-offset, 0) :], second[max(offset, 0) :], strict=False))
        warn(
            "the two sides are numbered differently, to judge by their angles, so residues are "
            f"paired in order, from {pairs[0][0]} with {pairs[0][1]}; check that, or give the "
            "trajectories, whose sequences can be aligned"
        )
        return pairs
    if 0 < len(by_number) < shorter:
        warn(
            "the two sides may be numbered differently, but a table of frames has no residue "
            "names to align, so equal numbers are paired; give the trajectories"
        )
    return by_number


def _are_alike(first: list[Residue], second: list[Residue], a: Frames, b: Frames) -> BoolArray:
    """For each residue of one side and each of the other, whether their mean angles agree."""

    def means(frames: Frames, residues: list[Residue], kind: str) -> np.ndarray:
        points = np.full(len(residues), np.nan, dtype=complex)
        for index, residue in enumerate(residues):
            angles = frames.X[:, residue.columns[kind]] if kind in residue.columns else np.empty(0)
            if len(angles := angles[np.isfinite(angles)]):
                points[index] = np.exp(1j * angles).mean()
        return points

    distances = np.full((len(first), len(second)), np.nan)
    for kind in {kind for residue in first for kind in residue.columns} & set(BACKBONE):
        apart = np.abs(means(a, first, kind)[:, None] - means(b, second, kind))
        distances = np.fmax(distances, apart)
    return distances < _ALIKE_DISTANCE


def _count_alike(pairs: list[Pair]) -> int:
    return sum(first.name == second.name for first, second in pairs)


def _align(first: list[Residue], second: list[Residue]) -> list[Pair]:
    from Bio.Align import PairwiseAligner

    aligner = PairwiseAligner(mode="global", match_score=2, mismatch_score=_MISMATCH_SCORE)
    aligner.open_gap_score, aligner.extend_gap_score = _GAP_SCORE, _LONGER_GAP_SCORE
    aligner.end_gap_score = 0
    names = sorted({residue.name for residue in (*first, *second)})
    texts = ["".join(chr(65 + names.index(r.name)) for r in own) for own in (first, second)]
    columns = aligner.align(*texts)[0].indices.T
    return [(first[i], second[j]) for i, j in columns if i >= 0 and j >= 0]
