"""Say what will be built and what was, and check the finished models."""

import logging

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.completion.chain_plan import ABSENT, N_LISTED
from torsionmix.completion.preparation import Incomplete
from torsionmix.modeling.loops.ranking import RIGHT_RMSD
from torsionmix.modeling.loops.soundness import (
    CLOSE_CONTACT,
    TWISTED,
    close_contacts,
    is_bad_peptide,
)
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.connectivity import bond_lengths
from torsionmix.structure.preparation.links import describe_contacts
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.residue_names import residue_label

# A loop of more residues than this takes long, and is seldom right. By judgement.
_LONG = 30
# How many clashes a warning lists.
_CLASHES_LISTED = 30
# The O and N of a peptide are 2.25 Å apart, and in many good structures under 2.2 Å. Such ends of a
# bond angle are named only if they are nearer than this. By judgement.
_NARROWEST_ANGLE = 2.1

_log = logging.getLogger(__name__)


def announce(incomplete: Incomplete) -> None:
    """Say what will be built, before the work begins."""
    native, parts = incomplete.native, []
    for noun in ("loop", "tail"):
        runs = [run for run in incomplete.runs if run.is_loop == (noun == "loop")]
        if runs:
            n_residues = counted(sum(len(run.residues) for run in runs), "residue")
            names = first_few([str(run) for run in reversed(runs)], N_LISTED)
            parts.append(f"{counted(len(runs), noun)} of {n_residues} ({names})")
    is_present = native.topology.per_atom([residue.row != ABSENT for residue in incomplete.plan])
    if n_atoms := (is_present & native.topology.atoms["built"].to_numpy()).sum():
        parts.append(f"{counted(n_atoms, 'atom')} onto residues that are there")
    if parts:
        _log.info("%s: will build %s", native.name, "; ".join(parts))
    if long := [str(run) for run in incomplete.runs if len(run.residues) > _LONG]:
        _log.info(
            "%s: stretches of over %d residues (%s) are slow to build, and are guesses; "
            "max_length= (--max-length) leaves them open",
            native.name,
            _LONG,
            first_few(long, N_LISTED),
        )


def report_work(
    native: Native, is_repacked: BoolArray, n_made: int, n_models: int, *, has_gaps: bool
) -> None:
    """Say what was built and moved, and warn if there are too few models."""
    is_built = native.topology.atoms["built"].to_numpy() & ~is_repacked
    if is_built.any():
        n_residues = native.topology.atoms["residue"][is_built].nunique()
        _log.info(
            "%s: built %s in %s, marked by occupancy 0",
            native.name,
            counted(is_built.sum(), "atom"),
            counted(n_residues, "residue"),
        )
    else:
        _log.info("%s: %s", native.name, "built nothing" if has_gaps else "nothing is missing")
    if is_repacked.any():
        _log.info("%s: repacked neighbours (%s)", native.name, native.describe(is_repacked))
    if n_made < n_models:
        native.warn(f"made {n_made:,} of {counted(n_models, 'model')}, as no others would differ")


def report_confidence(native: Native, confidence: pd.Series) -> None:
    """Say how far each loop of the best model can be trusted."""
    if len(confidence):
        _log.info(
            "%s: the chance that a loop of the best model is within %s Å of the true one: %s",
            native.name,
            RIGHT_RMSD,
            ", ".join(f"{label} {chance:.0%}" for label, chance in confidence.items()),
        )


def check_models(native: Native, models: FloatArray) -> tuple[Native, FloatArray, list[int]]:
    """Warn of all that is unsound in the best model's built atoms, and count each one's clashes.

    The water that a built atom could not avoid is left out of what is returned.
    """
    atoms, is_water = native.topology.atoms, native.topology.is_water
    clashes = [_clashes(native, model) for model in models]
    is_displaced = is_water & np.isin(np.arange(len(atoms)), np.concatenate(clashes))
    clashes = [pairs[~is_water[pairs].any(axis=1)] for pairs in clashes]

    def name(atom: int) -> str:
        own = atoms.iloc[atom]
        return residue_label(own.chain, own.resseq, own.icode, own.resname)

    if len(clashes[0]):
        listed = dict.fromkeys(f"{name(i)} with {name(j)}" for i, j in clashes[0].tolist())
        native.warn(
            f"found no room for every atom, so the best model has {len(clashes[0])} clashing "
            f"pair(s): {first_few(list(listed), _CLASHES_LISTED)}"
        )
    topology, angles = native.topology, native.topology.measure(models[0])
    is_bad = is_bad_peptide(topology, angles, TWISTED)
    is_bad &= atoms["built"].to_numpy()[topology.torsion_atoms].any(axis=-1)
    if is_bad.any():
        peptides = zip(
            topology.torsion_atoms[is_bad][:, 2], np.degrees(angles[is_bad]), strict=True
        )
        native.warn(
            "the atoms that were seen leave built peptides twisted or cis, before "
            + ", ".join(f"{name(nitrogen)} (ω = {omega:.0f}°)" for nitrogen, omega in peptides)
        )
    if is_displaced.any():
        waters = ", ".join(map(name, np.flatnonzero(is_displaced).tolist()))
        native.warn(f"left out water that lay where atoms had to be built: {waters}")
        native, models = native.subset(~is_displaced), models[:, ~is_displaced]
    native.warn_of_broken_links()
    if change := native.as_written[1]:
        native.warn(change)
    return native, models, [len(pairs) for pairs in clashes]


def report_seen_contacts(native: Native) -> None:
    """Warn of the close contacts of polymers that came with the file, which a force field feels."""
    topology, atoms = native.topology, native.topology.atoms
    is_seen = ~atoms["built"].to_numpy() & ~is_metal(atoms["element"]) & ~topology.is_water
    pairs = close_contacts(topology, native.coords)
    pairs = pairs[is_seen[pairs].all(axis=1) & (topology.row[pairs] >= 0).any(axis=1)]
    if not len(pairs):
        return
    is_angle = topology.spheres.separation[*pairs.T] == 2
    pairs = pairs[~is_angle | (bond_lengths(native.coords, pairs) < _NARROWEST_ANGLE)]
    if len(pairs):
        native.warn(
            f"kept atoms that the file itself has within {CLOSE_CONTACT} Å of each other: "
            + describe_contacts(atoms, np.unique(pairs, axis=0))
        )


def _clashes(native: Native, coords: FloatArray) -> IntArray:
    """The clashes and close contacts that a built atom is in, shape (n, 2)."""
    topology = native.topology
    pairs = np.vstack([topology.spheres.find_clashes(coords), close_contacts(topology, coords)])
    return np.unique(pairs[topology.atoms["built"].to_numpy()[pairs].any(axis=1)], axis=0)
