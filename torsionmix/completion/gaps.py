"""Decide which runs of missing residues can be built, and account for those that stay open."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from torsionmix._types import FloatArray
from torsionmix._wording import counted
from torsionmix.completion.chain_plan import ABSENT, PlannedResidue, name_range
from torsionmix.modeling.loops.search import LONGEST_STRETCH
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import MAIN_CHAIN

#: The reasons for a gap that the caller did not choose, and that its sequence does not explain.
FAILURES = ("too long", "too wide", "no anchor", "no numbers", "no fit")

# The atom that stands for a residue, and the most, in Å, that it advances along a stretched chain.
_STEPS = {"protein": ("CA", 3.65), "rna": ("C4'", 7.0), "dna": ("C4'", 7.0)}
# The first step of a protein may be the full 3.8 Å between neighbours.
_FIRST_STEP_SLACK = 0.2
# Misplaced residues at its edges can make a gap too wide by this much, in Å. A wider one is no
# loop: the chain is cleaved there, or the sequence is wrong. By judgement.
_MOST_EXCESS = 3.0


class OpenGap(NamedTuple):
    """A place where a chain goes on, but has no atoms in the models."""

    preceding: str  #: the residue before it, as "A:13", or "" at the start of a chain
    following: str  #: the residue after it, or "" at the end
    n_missing: int  #: 0 if the sequence does not tell
    reason: str

    @classmethod
    def between(
        cls, before: PlannedResidue | None, after: PlannedResidue | None, n: int, reason: str
    ) -> "OpenGap":
        return cls(before.place if before else "", after.place if after else "", n, reason)


def gap_table(gaps: Iterable[OpenGap]) -> pd.DataFrame:
    """A row for each gap; see `Completion`."""
    table = pd.DataFrame(list(gaps), columns=list(OpenGap._fields)).astype({"n_missing": int})
    return table.assign(failed=table["reason"].isin(FAILURES))


class Run(NamedTuple):
    """Consecutive absent residues of a plan: a loop, which has two anchors, or a tail."""

    first: int  #: its first row
    residues: list[PlannedResidue]
    before: PlannedResidue | None
    after: PlannedResidue | None

    @property
    def end(self) -> int:
        return self.first + len(self.residues)

    @property
    def is_loop(self) -> bool:
        return self.before is not None and self.after is not None

    def __str__(self) -> str:
        return name_range(self.residues[0], self.residues[-1])


class Unbuilt(NamedTuple):
    """A run that is to stay open."""

    run: Run
    reason: str  #: as in `OpenGap`
    explanation: str  #: the cause and a remedy, to follow "as"


def absent_runs(plan: list[PlannedResidue]) -> list[Run]:
    """The runs of absent residues, in the order to build them: loops first, then by length."""
    segments, runs = np.cumsum([not residue.follows for residue in plan]), []
    for (is_absent, _), group in groupby(
        range(len(plan)), lambda row: (plan[row].row == ABSENT, segments[row])
    ):
        if is_absent:
            rows = list(group)
            first, end = rows[0], rows[-1] + 1
            before = plan[first - 1] if plan[first].follows else None
            after = plan[end] if end < len(plan) and plan[end].follows else None
            runs.append(Run(first, plan[first:end], before, after))
    return sorted(runs, key=lambda run: (not run.is_loop, len(run.residues), run.first))


def why_unbuilt(given: Native, run: Run, max_length: int | None) -> Unbuilt | None:
    """What keeps a run from being built, as far as that can be told without a search."""
    n = len(run.residues)
    if max_length is not None and n > max_length:
        return Unbuilt(run, "max_length", f"max_length= (--max-length) is {max_length}")
    if n > LONGEST_STRETCH:
        return Unbuilt(run, "too long", f"at most {LONGEST_STRETCH} in a row are built")
    if not (run.before or run.after):
        return Unbuilt(run, "no anchor", "there is no neighbour to build on")
    for anchor in filter(None, (run.before, run.after)):
        atoms = given.topology.atoms[given.topology.row == anchor.row]
        lacking = set(MAIN_CHAIN[anchor.polymer]) - set(atoms["standard_name"])
        if lacking and not atoms["standard"].iloc[0]:
            remedy = "remove that residue, so that it is built too"
            return Unbuilt(run, "no anchor", f"{anchor} has no atom {min(lacking)}; {remedy}")
    if run.before and run.after:
        width, reach = span(given.topology, given.coords, run.before.row, run.after.row, n)
        if width > reach + _MOST_EXCESS:
            explanation = (
                f"the gap between {run.before} and {run.after} is {width:.1f} Å wide, and "
                f"{counted(n, 'residue')} can span at most {reach:.1f} Å; the chain may be cleaved "
                "there, or the sequence wrong"
            )
            return Unbuilt(run, "too wide", explanation)
    return None


def span(
    topology: MoleculeTopology, coords: FloatArray, before: int, after: int, n: int
) -> tuple[float, float]:
    """The distance in Å between the CA or C4′ of two rows, and the most that n residues bridge."""
    name, step = _STEPS[topology.residues["polymer"].iloc[before]]
    ends = coords[topology.atom_of_rows(name)[[before, after]]]
    return float(np.linalg.norm(ends[0] - ends[1])), step * (n + 1) + _FIRST_STEP_SLACK


def leave_open(
    given: Native, plan: list[PlannedResidue], unbuilt: list[Unbuilt]
) -> tuple[list[PlannedResidue], list[OpenGap]]:
    """Take these runs out of the plan, and warn of each."""
    unbuilt = sorted(unbuilt, key=lambda one: one.run.first)
    places: dict[str, list[str]] = {}
    for run, _, explanation in unbuilt:
        places.setdefault(explanation, []).append(
            f"{run} ({counted(len(run.residues), 'residue')})"
        )
    for explanation, names in places.items():
        given.warn(f"left open {', '.join(names)}, as {explanation}")
    lost = [residue for one in unbuilt for residue in one.run.residues]
    if fragments := [str(residue) for residue in lost if residue.is_fragment]:
        given.warn(f"left out the few atoms of {', '.join(fragments)}, in what stays open")
    if mutated := [str(residue) for residue in lost if residue.is_mutated]:
        given.warn(f"did not build the mutated {', '.join(mutated)}, in what stays open")

    rows = {row for run, *_ in unbuilt for row in range(run.first, run.end)}
    kept = [
        replace(residue, follows=False) if row - 1 in rows else residue
        for row, residue in enumerate(plan)
        if row not in rows
    ]
    return kept, [
        OpenGap.between(run.before, run.after, len(run.residues), why) for run, why, _ in unbuilt
    ]
