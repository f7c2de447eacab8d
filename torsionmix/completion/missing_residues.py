"""Compare each chain with its full sequence, and plan the residues that it lacks."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import IntArray
from torsionmix._wording import counted, first_few
from torsionmix.completion.chain_plan import (
    ABSENT,
    N_LISTED,
    Label,
    PlannedResidue,
    name_range,
    new_labels,
)
from torsionmix.completion.gaps import OpenGap
from torsionmix.completion.given_sequences import (
    PLACEHOLDERS,
    align,
    as_construct,
    is_designed,
    place_design,
)
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.reading.chain_sequences import ChainSequence
from torsionmix.structure.residue_names import (
    chain_label,
    listed_amino_acid,
    listed_base,
    standard_residue,
)
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.sequence_alignment import MOST_MISMATCHES

# No natural chain of this many residues has only placeholders' names. By judgement.
_SHORTEST_DESIGN = 20
_REMEDY = "give the chain's sequence with sequence= (--sequence)"

_log = logging.getLogger(__name__)


class ChainCompleter:
    """Adds to the plans of a native's chains.

    Parameters
    ----------
    native : Native
    parents : dict
        The standard residue that the file declares for each modified one.
    tails : bool
        Whether to add the residues before the first that is there, and after the last.

    Attributes
    ----------
    open_gaps : list of OpenGap
        Where it has left residues out so far.
    """

    def __init__(self, native: Native, parents: dict[str, str], tails: bool) -> None:
        self._native, self._parents, self._tails = native, parents, tails
        self.open_gaps: list[OpenGap] = []
        topology, atoms = native.topology, native.topology.atoms
        # A few stray atoms of a missing residue do not keep its number from it.
        is_other = (topology.row < 0) & (atoms["standard"] == "")
        self._other_groups = atoms[is_other].drop_duplicates("residue")
        # A main chain cannot go on where it is bonded to a cap, or to its own other end.
        rows, names = (
            topology.row[topology.bonds],
            atoms["standard_name"].to_numpy()[topology.bonds],
        )
        is_link = rows != rows[:, ::-1]
        self._bonded_start = set(rows[is_link & np.isin(names, ["N", "P", "O5'"])].tolist())
        self._bonded_end = set(rows[is_link & np.isin(names, ["C", "O3'"])].tolist())

    def with_given(
        self, residues: list[PlannedResidue], names: tuple[str, ...]
    ) -> tuple[list[PlannedResidue], tuple[str, ...]]:
        """Complete a chain by the caller's sequence; also return that, with the chain's changes."""
        positions = align(names, residues)
        if is_designed(residues) and not _is_spelled_out(names, residues, positions):
            residues, positions = self._as_design(residues, names)
        else:
            names, positions = self._fit_to_construct(residues, names, positions)
            residues = _named(residues, names, positions, ("UNK",))
        _refuse_insertions(residues, positions)
        return self._insert(residues, ChainSequence(names), names, positions), names

    def _as_design(
        self, residues: list[PlannedResidue], names: tuple[str, ...]
    ) -> tuple[list[PlannedResidue], IntArray]:
        """Give a designed backbone the sequence's names, and return its positions too."""
        chain = chain_label(residues[0].chain)
        if (positions := place_design(len(names), residues)) is None:
            raise InputError(
                f"chain {chain} is a backbone of {counted(len(residues), 'residue')}, whose "
                f"names cannot place it in a sequence of {len(names)}; give one letter for "
                f"each residue of {name_range(residues[0], residues[-1])}"
            )
        residues = _named(residues, names, positions, PLACEHOLDERS)
        _refuse_mismatches(names, residues, positions)
        _log.info("%s: gave the backbone of chain %s its sequence", self._native.name, chain)
        return residues, positions

    def _fit_to_construct(
        self, residues: list[PlannedResidue], names: tuple[str, ...], positions: IntArray | None
    ) -> tuple[tuple[str, ...], IntArray]:
        """The sequence with the chain's mutations and tags, and the chain's positions in it."""
        chain = chain_label(residues[0].chain)
        if (construct := as_construct(names, residues)) and construct.differences:
            self._native.warn(
                f"kept the structure's residues where chain {chain} differs from the sequence: "
                f"{first_few(construct.differences, 2 * N_LISTED)}; to replace residues, use "
                "mutations= (--mutate)"
            )
            names, positions = construct.names, align(construct.names, residues)
        if positions is None:
            first = _mismatches(names, residues[: len(names)], np.arange(len(names)))[:1]
            raise InputError(
                f"chain {chain} has {counted(len(residues), 'residue')}, and its sequence only "
                f"{len(names)}{''.join(f' ({text})' for text in first)}; give the whole sequence"
            )
        _refuse_mismatches(names, residues, positions)
        return names, self._unambiguous(names, residues, positions)

    def with_stated(
        self, residues: list[PlannedResidue], stated: ChainSequence | None
    ) -> list[PlannedResidue]:
        """Complete a chain by the file's sequence, where the atoms are trusted more than that."""
        chain, own = chain_label(residues[0].chain), {r.resname: r.parent for r in residues}
        if len(residues) >= _SHORTEST_DESIGN and set(own) <= set(PLACEHOLDERS):
            self._native.warn(f"chain {chain} is all {' and '.join(own)}, and stays so; {_REMEDY}")
        if stated is None:
            return residues
        names = tuple(own.get(n) or self._parent(n, residues[0].polymer) for n in stated.names)
        positions = _by_stated_numbers(stated, residues)
        is_numbered = positions is not None
        positions = positions if is_numbered else align(names, residues)
        wrong = [] if positions is None else _mismatches(names, residues, positions)
        if positions is None or len(wrong) > max(1, MOST_MISMATCHES * len(residues)):
            reason = first_few(wrong, N_LISTED) or f"it has only {counted(len(names), 'residue')}"
            self._native.warn(
                f"added no residue to chain {chain}, as the file's sequence is not that of its "
                f"atoms ({reason}); {_REMEDY}"
            )
            return residues
        if wrong:
            self._native.warn(
                f"kept residues that differ from the file's sequence: {first_few(wrong, N_LISTED)}"
            )
        if not is_numbered:
            positions = self._unambiguous(names, residues, positions)
        return self._insert(residues, stated, names, positions)

    def _parent(self, name: str, polymer: str) -> str:
        """The standard residue that a name in a sequence stands for, or else that name."""
        if polymer == "protein":
            return standard_residue(name) or listed_amino_acid(name, self._parents) or name
        if name in RESIDUES and polymer == "rna":
            return name
        letter = listed_base(name, self._parents) or standard_residue(name)[-1:]
        candidates = (f"D{letter}", letter) if polymer == "dna" else (letter,)
        return next((candidate for candidate in candidates if candidate in RESIDUES), name)

    def _unambiguous(
        self, names: tuple[str, ...], residues: list[PlannedResidue], positions: IntArray
    ) -> IntArray:
        other = align(names, residues, step=-1)
        assert other is not None
        # Where an unbroken chain lies matters only for its tails.
        is_unbroken = all(residue.follows for residue in residues[1:])
        if np.array_equal(positions, other) or (is_unbroken and not self._tails):
            return positions
        numbered = np.array([residue.label[0] - 1 for residue in residues])
        is_possible = (np.diff(numbered, prepend=-1, append=len(names)) > 0).all()
        if is_possible and not _mismatches(names, residues, numbered):
            return numbered
        k = int(np.argmax(positions != other))
        raise InputError(
            f"the alignment with the sequence is ambiguous: {residues[k]} could be position "
            f"{positions[k] + 1} or {other[k] + 1}; number the residues by their positions in it"
        )

    def _insert(
        self,
        residues: list[PlannedResidue],
        sequence: ChainSequence,
        parents: tuple[str, ...],
        positions: IntArray,
    ) -> list[PlannedResidue]:
        """Add the sequence's other residues before, between and after those at the positions."""
        groups = self._other_groups[self._other_groups["chain"] == residues[0].chain]
        used = {residue.label for residue in residues}
        used.update(zip(groups["resseq"], groups["icode"], strict=True))
        neighbours = pairwise([None, *residues, None])
        bounds = pairwise([-1, *positions.tolist(), len(parents)])
        planned: list[PlannedResidue] = []
        for (before, after), (low, high) in zip(neighbours, bounds, strict=True):
            anchor = before or residues[0]
            missing = self._buildable(before, after, range(low + 1, high), sequence, parents)
            labels = self._labels(before, after, missing, sequence, used)
            used.update(labels.values())
            for k, label in labels.items():
                stated = sequence.names[k]
                planned.append(
                    PlannedResidue(
                        anchor.chain,
                        label,
                        resname=parents[k],
                        parent=parents[k],
                        polymer=anchor.polymer,
                        follows=bool(planned),
                        stands_for="" if standard_residue(stated) else stated,
                        position=k,
                    )
                )
            if after:
                planned.append(replace(after, follows=after.follows or bool(labels), position=high))
        return planned

    def _buildable(
        self,
        before: PlannedResidue | None,
        after: PlannedResidue | None,
        missing: range,
        sequence: ChainSequence,
        parents: tuple[str, ...],
    ) -> range:
        """Those of the missing positions between two residues, or at an end, to build."""
        if not missing or not (anchor := before or after):
            return missing
        is_protein = anchor.polymer == "protein"
        unknown = {
            k: sequence.names[k]
            for k in missing
            if parents[k] not in RESIDUES
            or (RESIDUES[parents[k]].polymer == "protein") != is_protein
        }
        if before and after:
            return missing if self._can_join(before, after, missing, unknown) else range(0)
        return self._tail(anchor, missing, unknown, is_start=before is None)

    def _labels(
        self,
        before: PlannedResidue | None,
        after: PlannedResidue | None,
        missing: range,
        sequence: ChainSequence,
        used: set[Label],
    ) -> dict[int, Label]:
        """The number of each missing position: as stated, or else a free one. Empty if too few."""
        labels = [sequence.numbers[k] for k in missing] if sequence.numbers else []
        if len(set(labels) - used) < len(missing):
            labels = new_labels(before, after, len(missing), used) or []
        if len(labels) < len(missing):
            why = "there are too few numbers and insertion codes for them; renumber the chain"
            self._leave_out(before, after, len(missing), "no numbers", why)
            return {}
        return dict(zip(missing, labels, strict=True))

    def _can_join(
        self, before: PlannedResidue, after: PlannedResidue, missing: range, unknown: dict[int, str]
    ) -> bool:
        """Whether the missing residues can be built between two others. Warn if not."""
        if not after.follows and (
            before.row in self._bonded_end or after.row in self._bonded_start
        ):
            # A group that is no residue of the polymer, such as a chromophore, stands there.
            return False
        if after.follows:
            self._native.warn(
                f"left out the sequence's {counted(len(missing), 'residue')} between {before} and "
                f"{after}, as they are bonded already"
            )
        elif before.polymer != after.polymer:
            why = "they belong to different polymers"
            self._leave_out(before, after, len(missing), "sequence", why)
        elif unknown:
            why = f"{unknown[min(unknown)]} is no standard residue; {_REMEDY}"
            self._leave_out(before, after, len(missing), "sequence", why)
        else:
            return True
        return False

    def _leave_out(
        self,
        before: PlannedResidue | None,
        after: PlannedResidue | None,
        n: int,
        reason: str,
        explanation: str,
    ) -> None:
        self.open_gaps.append(OpenGap.between(before, after, n, reason))
        self._native.warn(
            f"left out the sequence's {counted(n, 'residue')} between {before} and {after}, as "
            f"{explanation}"
        )

    def report_breaks(self, residues: list[PlannedResidue], has_sequence: bool) -> None:
        """Warn of the gaps of a planned chain for which there is no residue to build."""
        native, told = self._native, {gap.following for gap in self.open_gaps}
        ends = set(native.topology.row[native.gaps[:, 1]].tolist())
        breaks = [
            (before, after)
            for before, after in pairwise(residues)
            if not after.follows and after.row in ends and after.place not in told
            if not (before.row in self._bonded_end and after.row in self._bonded_start)
        ]
        if breaks:
            self.open_gaps += [OpenGap.between(*pair, 0, "sequence") for pair in breaks]
            reason = "the file states no sequence; " + _REMEDY
            if has_sequence:
                reason = "the sequence gives no residue to build there"
            places = ", ".join(name_range(*pair) for pair in breaks)
            native.warn(f"left the chain broken at {places}, as {reason}")

    def _tail(
        self, anchor: PlannedResidue, missing: range, unknown: dict[int, str], *, is_start: bool
    ) -> range:
        """Those of the missing positions at one end of a chain that are to be built."""
        if anchor.row in (self._bonded_start if is_start else self._bonded_end):
            return range(0)
        if not self._tails:
            before, after = (None, anchor) if is_start else (anchor, None)
            self.open_gaps.append(OpenGap.between(before, after, len(missing), "tails"))
            return range(0)
        if not unknown:
            return missing
        k = max(unknown) if is_start else min(unknown)
        self._native.warn(
            f"ended the tail at {anchor} short of {unknown[k]} (position {k + 1}), which is no "
            "standard residue"
        )
        return range(k + 1, missing.stop) if is_start else range(missing.start, k)


def without_fragments(residues: list[PlannedResidue], fragments: set[int]) -> list[PlannedResidue]:
    """Plan to build anew the residues of these rows, which lack part of their main chain."""
    planned = [
        replace(r, row=ABSENT, resname=r.parent, is_fragment=True) if r.row in fragments else r
        for r in residues
    ]
    if not (lost := [str(r) for r in residues if r.row in fragments]):
        return residues
    if 2 * len(lost) > sum(r.row != ABSENT for r in residues):
        raise InputError(
            f"most residues of chain {chain_label(residues[0].chain)} lack main-chain atoms, as "
            f"{lost[0]} does; build a backbone first, or leave the chain out with chains= (--chain)"
        )
    for before, after in pairwise(planned):
        if ABSENT in (before.row, after.row) and after.label[0] - before.label[0] in (0, 1):
            after.follows = True
    return planned


def _named(
    residues: list[PlannedResidue],
    names: tuple[str, ...],
    positions: IntArray,
    placeholders: tuple[str, ...],
) -> list[PlannedResidue]:
    """The residues, with the sequence's names in place of these placeholders."""
    return [
        replace(own, resname=names[k], parent=names[k], is_mutated=own.resname != names[k])
        if own.resname in placeholders
        else own
        for own, k in zip(residues, positions.tolist(), strict=True)
    ]


def _by_stated_numbers(stated: ChainSequence, residues: list[PlannedResidue]) -> IntArray | None:
    index = {label: k for k, label in enumerate(stated.numbers or ())}
    positions = np.array([index.get(residue.label, -1) for residue in residues])
    is_sound = (np.diff(positions, prepend=-1) > 0).all() and len(index) == len(stated.names)
    return positions if is_sound else None


def _is_spelled_out(
    names: tuple[str, ...], residues: list[PlannedResidue], positions: IntArray | None
) -> bool:
    """Whether the sequence has the residues' own names, as that of a polyalanine would."""
    return positions is not None and all(
        names[k] == residue.parent for residue, k in zip(residues, positions, strict=True)
    )


def _refuse_mismatches(
    names: tuple[str, ...], residues: list[PlannedResidue], positions: IntArray
) -> None:
    if wrong := _mismatches(names, residues, positions):
        raise InputError(
            f"the sequence does not match chain {chain_label(residues[0].chain)}: "
            f"{first_few(wrong, N_LISTED)}; correct it, or change residues with mutations= "
            "(--mutate)"
        )


def _refuse_insertions(residues: list[PlannedResidue], positions: IntArray) -> None:
    for (before, after), (low, high) in zip(pairwise(residues), pairwise(positions), strict=True):
        if after.follows and high > low + 1:
            raise InputError(
                f"the sequence has {counted(high - low - 1, 'residue')} from position "
                f"{low + 2} between {before} and {after}, which are bonded; correct it, or "
                "delete a few residues on each side to make room for the insertion"
            )


def _mismatches(
    names: tuple[str, ...], residues: list[PlannedResidue], positions: IntArray
) -> list[str]:
    """Word each difference. A residue that has no standard parent matches any name."""
    return [
        f"position {k + 1} is {names[k]} but the structure has {residue}"
        for residue, k in zip(residues, positions.tolist(), strict=True)
        if residue.parent in RESIDUES and names[k] != residue.parent
    ]
