"""Decide what a structure lacks, and refuse what cannot be built, before any work."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import BoolArray
from torsionmix._wording import counted, first_few
from torsionmix.completion.chain_plan import (
    ABSENT,
    N_LISTED,
    PlannedResidue,
    name_range,
    present_chains,
    rows_without_main_chain,
)
from torsionmix.completion.given_sequences import given_sequences
from torsionmix.completion.missing_residues import ChainCompleter, report_breaks, without_fragments
from torsionmix.completion.mutations import Mutations, apply_mutations
from torsionmix.completion.new_atoms import with_residues
from torsionmix.modeling.loops.search import LONGEST_STRETCH
from torsionmix.structure.building.missing_atoms import is_incomplete
from torsionmix.structure.preparation.native import Native, assemble_native
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.residues import MAIN_CHAIN
from torsionmix.structure.selection.filters import Names

# The atom that stands for a residue, and the most, in Å, that it advances along a stretched chain.
_STEPS = {"protein": ("CA", 3.65), "rna": ("C4'", 7.0), "dna": ("C4'", 7.0)}
# The first step of a protein may be the full 3.8 Å between neighbours.
_FIRST_STEP_SLACK = 0.2
# The φ that a proline's ring allows, in degrees; by judgement.
_PROLINE_PHI = (-110, -35)


@dataclass(frozen=True)
class Incomplete:
    """A structure with all the atoms that it will have.

    Attributes
    ----------
    given : Native
        As it was read.
    native : Native
        With NaN for the atoms of the stretches.
    stretches : list of (int, int)
        The first row and the end of each run of absent residues: loops first, then by length.
    is_mutated : ndarray of shape (n_residues,)
    """

    given: Native
    native: Native
    stretches: list[tuple[int, int]]
    is_mutated: BoolArray


def prepare(
    source: Any,
    sequence: Any = None,
    mutations: Mutations = None,
    tails: bool = True,
    chains: Names = None,
) -> Incomplete:
    """Read a structure and plan its completion; see `complete` for the parameters."""
    molecule = read_molecule(source)
    given = assemble_native(molecule, chains, keep_water=True)
    present, fragments = present_chains(given), rows_without_main_chain(given)
    completer, plan = ChainCompleter(given, molecule.parents, tails), []
    try:
        sequences = given_sequences(sequence, present)
        for chain, residues in present.items():
            if chain in sequences:
                residues = completer.with_given(residues, sequences[chain])
            else:
                residues = completer.with_stated(residues, molecule.sequences.get(chain))
            residues = without_fragments(given, residues, fragments)
            plan += residues
            report_breaks(given, residues, chain in sequences or chain in molecule.sequences)
        _renew_broken_side_chains(given, plan)
        apply_mutations(mutations, plan)
        stretches = _stretches(given, plan)
    except InputError as error:
        raise InputError(f"{given.name}: {error}") from None

    native = with_residues(given, plan)
    native = replace(native, sequences=_full_sequences(given.sequences | sequences, plan))
    is_mutated = np.array([residue.is_mutated and residue.row != ABSENT for residue in plan])
    for residue in (plan[row] for row in np.flatnonzero(is_mutated)):
        phi = np.degrees(given.angles[residue.row, 0])
        if residue.parent == "PRO" and (phi < _PROLINE_PHI[0] or phi > _PROLINE_PHI[1]):
            given.warn(f"{residue} is strained, as its ring does not suit φ = {phi:.0f}°")
    if (incomplete := is_incomplete(native.topology.atoms)).any():
        given.warn(
            f"kept {native.describe(incomplete)} incomplete, as the missing atoms cannot be built "
            "onto those that are there"
        )
    return Incomplete(given, native, stretches, is_mutated)


def _renew_broken_side_chains(given: Native, plan: list[PlannedResidue]) -> None:
    """Plan to replace each side chain whose missing atoms do not fit onto those that are there."""
    topology = given.topology
    rows = set(topology.row[is_incomplete(topology.atoms)].tolist())
    rows -= set(topology.row[given.cross_links].ravel().tolist())
    broken = [r for r in plan if r.row in rows and r.polymer == "protein" and not r.is_mutated]
    for residue in broken:
        residue.is_mutated, residue.resname = True, residue.parent
    if broken:
        given.warn(
            "built whole side chains anew, as their missing atoms do not fit onto the others: "
            + first_few([str(residue) for residue in broken], N_LISTED)
        )


def _stretches(given: Native, plan: list[PlannedResidue]) -> list[tuple[int, int]]:
    """Find the runs of absent residues, and refuse any that cannot be built."""
    segments, found = np.cumsum([not residue.follows for residue in plan]), []
    for (is_absent, _), group in groupby(
        range(len(plan)), lambda row: (plan[row].row == ABSENT, segments[row])
    ):
        if not is_absent:
            continue
        rows = list(group)
        first, end, name = rows[0], rows[-1] + 1, name_range(plan[rows[0]], plan[rows[-1]])
        before = plan[first - 1] if plan[first].follows else None
        after = plan[end] if end < len(plan) and plan[end].follows else None
        if not (before or after):
            raise InputError(f"{name} has no main chain, nor a neighbour to build it on; remove it")
        if len(rows) > LONGEST_STRETCH:
            remedy = (
                "remove"
                if before and after
                else "leave out tails with tails=False (--no-tails), or remove"
            )
            raise InputError(
                f"{name} is {len(rows):,} missing residues in a row, and at most {LONGEST_STRETCH} "
                f"are built; {remedy} them from the sequence"
            )
        for anchor in filter(None, (before, after)):
            _check_anchor(given, anchor, name)
        if before and after:
            _check_span(given, before, after, len(rows))
        found.append((not (before and after), len(rows), first, end))
    return [(first, end) for _, _, first, end in sorted(found)]


def _check_anchor(given: Native, anchor: PlannedResidue, name: str) -> None:
    atoms = given.topology.atoms[given.topology.row == anchor.row]
    lacking = set(MAIN_CHAIN[anchor.polymer]) - set(atoms["standard_name"])
    if lacking and not atoms["standard"].iloc[0]:
        raise InputError(
            f"cannot build {name} onto {anchor}, which has no atom {min(lacking)}; remove that "
            "residue, so that it is built too"
        )


def _check_span(given: Native, before: PlannedResidue, after: PlannedResidue, n: int) -> None:
    name, step = _STEPS[before.polymer]
    ends = given.coords[given.topology.atom_of_rows(name)[[before.row, after.row]]]
    distance, reach = np.linalg.norm(ends[0] - ends[1]), step * (n + 1) + _FIRST_STEP_SLACK
    if distance > reach:
        raise InputError(
            f"the gap between {before} and {after} is {distance:.1f} Å wide ({name} to {name}), "
            f"and {counted(n, 'residue')} can span at most {reach:.1f} Å; check the sequence, or "
            "delete residues on each side so that they are built too"
        )


def _full_sequences(
    known: dict[str, tuple[str, ...]], plan: list[PlannedResidue]
) -> dict[str, tuple[str, ...]]:
    """The sequences to write, with the plan's names for the residues that it has."""
    sequences = {}
    for chain, group in groupby(plan, lambda residue: residue.chain):
        residues = list(group)
        if chain in known and all(residue.position is not None for residue in residues):
            names = list(known[chain])
            for residue in residues:
                names[residue.position or 0] = residue.resname
            sequences[chain] = tuple(names)
    return sequences
