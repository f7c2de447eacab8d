"""Decide what a structure lacks, and what of that can be built, before any work."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._types import BoolArray
from torsionmix._wording import first_few
from torsionmix.completion.chain_plan import (
    ABSENT,
    N_LISTED,
    PlannedResidue,
    present_chains,
    rows_without_main_chain,
)
from torsionmix.completion.gaps import OpenGap, Run, Unbuilt, absent_runs, leave_open, why_unbuilt
from torsionmix.completion.given_sequences import given_sequences
from torsionmix.completion.missing_residues import ChainCompleter, without_fragments
from torsionmix.completion.mutations import Mutations, apply_mutations
from torsionmix.completion.new_atoms import with_residues
from torsionmix.structure.building.missing_atoms import is_incomplete
from torsionmix.structure.preparation.native import Native, assemble_native
from torsionmix.structure.preparation.standard_residues import standardize
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.selection.filters import Names

# The φ that a proline's ring allows, in degrees; by judgement.
_PROLINE_PHI = (-110, -35)


@dataclass(frozen=True)
class Incomplete:
    """A structure, and the plan of the residues that it will have."""

    given: Native  #: as it was read
    plan: list[PlannedResidue]
    sequences: dict[str, tuple[str, ...]]  #: the full one of each chain that has one
    open_gaps: list[OpenGap]

    @cached_property
    def native(self) -> Native:
        """The structure with all the atoms that it will have, and NaN for those of the runs."""
        native = with_residues(self.given, self.plan)
        return replace(native, sequences=_full_sequences(self.sequences, self.plan))

    @cached_property
    def runs(self) -> list[Run]:
        """The loops and tails to build."""
        return absent_runs(self.plan)

    @cached_property
    def is_mutated(self) -> BoolArray:
        """The residues that were there and get a new side chain or base."""
        return np.array([residue.is_mutated and residue.row != ABSENT for residue in self.plan])

    @cached_property
    def strained_prolines(self) -> list[int]:
        """The rows of the prolines whose ring was not seen, and does not suit their φ."""
        topology, phi = self.native.topology, np.degrees(self.native.angles[:, 0])
        atoms = topology.atoms
        is_new = (atoms["standard"] == "PRO") & (atoms["standard_name"] == "CD") & atoms["built"]
        rows = topology.row[is_new]
        return rows[(phi[rows] < _PROLINE_PHI[0]) | (phi[rows] > _PROLINE_PHI[1])].tolist()

    def without(self, unbuilt: list[Unbuilt]) -> "Incomplete":
        """Leave these runs open, with a warning."""
        plan, gaps = leave_open(self.given, self.plan, unbuilt)
        return replace(self, plan=plan, open_gaps=self.open_gaps + gaps)


def prepare(
    source: Any,
    sequence: Any = None,
    mutations: Mutations = None,
    tails: bool = True,
    chains: Names = None,
    *,
    max_length: int | None = None,
    standard: bool = False,
) -> Incomplete:
    """Read a structure and plan its completion; see `complete` for the parameters."""
    molecule = read_molecule(source)
    if standard:
        molecule = standardize(molecule, chains)
    given = assemble_native(molecule, chains, keep_water=True)
    present, fragments = present_chains(given), rows_without_main_chain(given)
    completer, plan = ChainCompleter(given, molecule.parents, tails), []
    try:
        sequences = given_sequences(sequence, present)
        for chain, residues in present.items():
            if chain in sequences:
                residues, sequences[chain] = completer.with_given(residues, sequences[chain])
            else:
                residues = completer.with_stated(residues, molecule.sequences.get(chain))
            residues = without_fragments(residues, fragments)
            completer.report_breaks(residues, chain in sequences or chain in molecule.sequences)
            plan += residues
        _renew_broken_side_chains(given, plan)
        apply_mutations(mutations, plan)
    except InputError as error:
        raise InputError(f"{given.name}: {error}") from None

    given = _without_stray_atoms(given, plan)
    incomplete = Incomplete(given, plan, given.sequences | sequences, completer.open_gaps)
    unbuilt = [why_unbuilt(given, run, max_length) for run in incomplete.runs]
    incomplete = incomplete.without([one for one in unbuilt if one])
    _warn_of_changes(incomplete)
    return incomplete


def _without_stray_atoms(given: Native, plan: list[PlannedResidue]) -> Native:
    """Take out the lone atoms of absent residues, and mark those residues as fragments."""
    atoms = given.topology.atoms
    absent = {(one.chain, *one.label): one for one in plan if one.row == ABSENT}
    labels = pd.MultiIndex.from_frame(atoms[["chain", "resseq", "icode"]])
    is_stray = (given.topology.row < 0) & (atoms["standard"] != "").to_numpy()
    is_stray &= labels.isin(list(absent))
    for label in labels[is_stray]:
        absent[label].is_fragment = True
    return given.subset(~is_stray) if is_stray.any() else given


def _warn_of_changes(incomplete: Incomplete) -> None:
    native, plan = incomplete.native, incomplete.plan
    if fragments := [str(residue) for residue in plan if residue.is_fragment]:
        native.warn(f"residues that lack main-chain atoms are built anew: {', '.join(fragments)}")
    for residue in plan:
        if residue.stands_for:
            native.warn(f"the missing {residue.stands_for} is built as {residue}")
    if extended := _extended_ends(incomplete):
        native.warn(f"left out {', '.join(extended)}, as the sequence goes on from there")
    for row in incomplete.strained_prolines:
        if plan[row].is_mutated:
            phi = np.degrees(native.angles[row, 0])
            native.warn(f"{plan[row]} is strained, as its ring does not suit φ = {phi:.0f}°")
    if (is_partial := is_incomplete(native.topology.atoms)).any():
        native.warn(
            f"kept {native.describe(is_partial)} incomplete, as the missing atoms cannot be built "
            "onto those that are there"
        )


def _extended_ends(incomplete: Incomplete) -> list[str]:
    """Name each observed OXT or OP3 that gives way to a loop or a tail."""
    topology, names = incomplete.given.topology, []
    is_seen = ~topology.atoms["built"].to_numpy()
    for run in incomplete.runs:
        for anchor, name in (run.before, "OXT"), (run.after, "OP3"):
            atom = topology.atom_of_rows(name)[anchor.row] if anchor else -1
            if atom >= 0 and is_seen[atom]:
                names.append(f"the {name} of {anchor}")
    return names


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
