"""Complete a structure: build its loops and then its side chains, and rank the models."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._threads import count_threads
from torsionmix._types import BoolArray, FloatArray, Seed
from torsionmix._validation import as_generator
from torsionmix._wording import counted, first_few
from torsionmix.completion.chain_plan import N_LISTED
from torsionmix.completion.mutations import Mutations
from torsionmix.completion.preparation import Incomplete, prepare
from torsionmix.completion.stretch_models import build_stretches
from torsionmix.modeling.limits import check_count, check_memory
from torsionmix.modeling.loops.search import DEFAULT_SEARCH, MOST_CONFORMATIONS, SearchSettings
from torsionmix.modeling.loops.stretches import combine
from torsionmix.modeling.side_chains.placement import SideChainPlan, turn_bases
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residue_names import WATERS, residue_label
from torsionmix.structure.selection.filters import Names

_log = logging.getLogger(__name__)


def complete(
    source: Any,
    n_models: int = 1,
    sequence: Any = None,
    mutations: Mutations = None,
    random_state: Seed = None,
    *,
    tails: bool = True,
    chains: Names = None,
    n_jobs: int | None = None,
    check: Callable[[Ensemble], object] | None = None,
) -> Ensemble:
    """Build the loops, tails and side chains that a protein or a nucleic acid lacks.

    Angles are drawn from the pretrained models, and what is built is ranked by their density
    together with an energy. All else stays in place and is avoided, ligands and water included.
    Loops are found by joining halves that hang from either end, and side chains by Gibbs sampling.

    Parameters
    ----------
    source : path or Bio.PDB entity
        Its first model is used, without hydrogens and alternate locations.
    n_models : int, default: 1
    sequence : str, path, list of them, or dict, optional
        Full sequences, as one-letter text or FASTA, in place of those that the file states. Each
        goes to the chains that it fits, unless it names one, as "A:MQIF" or {"A": "MQIF"} do.
    mutations : str, list of str, or dict, optional
        Residues to replace, as "A:42W,B:L7P" or {"A:42": "W"}. Side chains in their way are moved.
    random_state : None, int, Generator or RandomState
    tails : bool, default: True
        Build the missing residues at the ends of the chains too.
    chains : str or list of str, optional
        The chains to keep, as "A,B" or ["A", "B"].
    n_jobs : int, optional
        Threads; −1 is one on each core. The models do not depend on it.
    check : callable, optional
        Called with the structure as it was read, before anything is built. It may raise, as the
        command does if the output's format cannot hold the structure.

    Returns
    -------
    Ensemble
        Best first. Atoms that were built or moved have occupancy 0. Its ``scores`` are model;
        score, which is energy − log_density and by which the models are sorted; those two, of what
        was built; and clashes, the number that a built atom is in.

    Warns
    -----
    TorsionmixWarning
        If a gap stays open, if a residue or a water had to make way, if the best model has a
        clash, or if there are fewer different models than were asked for.

    Raises
    ------
    InputError
        If a sequence or a mutation does not fit the structure, or a gap cannot be closed.
    """
    check_count(n_models, "n_models", MOST_CONFORMATIONS)
    count_threads(n_jobs)
    rng = as_generator(random_state)
    incomplete = prepare(source, sequence, mutations, tails, chains)
    if check is not None:
        check(incomplete.given.ensemble(incomplete.given.coords[None]))
    return build_models(incomplete, n_models, rng, n_jobs)


def build_models(
    incomplete: Incomplete,
    n_models: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    settings: SearchSettings = DEFAULT_SEARCH,
) -> Ensemble:
    """Build and rank the models of a prepared structure."""
    native = incomplete.native
    check_memory(native.name, n_models, len(native.coords))
    topology, models, log_density, energy, in_stretch, warnings = _ranked_models(
        incomplete, n_models, rng, n_jobs, settings
    )
    for message in warnings:
        native.warn(message)
    is_built = topology.atoms["built"].to_numpy()
    is_moved = (models != native.coords).any(axis=(0, 2)) & ~is_built
    is_built = is_built | is_moved | in_stretch
    atoms = topology.atoms.assign(
        built=is_built, occupancy=np.where(is_built, 0.0, topology.atoms["occupancy"])
    )
    native = replace(native, topology=replace(topology, atoms=atoms), coords=models[0])
    _report(native, is_moved & ~in_stretch, len(models), n_models)
    native, models, clashes = _without_displaced_water(native, models)
    scores = {
        "model": np.arange(1, len(models) + 1),
        "score": energy - log_density,
        "log_density": log_density,
        "energy": energy,
        "clashes": clashes,
    }
    if change := native.as_written[1]:
        native.warn(change)
    return native.ensemble(models, pd.DataFrame(scores))


def _without_displaced_water(
    native: Native, models: FloatArray
) -> tuple[Native, FloatArray, list[int]]:
    """Leave out the water that a built atom could not avoid, and count the other clashes."""
    atoms = native.topology.atoms
    is_built = atoms["built"].to_numpy()
    is_water = atoms["resname"].str.upper().isin(WATERS).to_numpy()
    clashes = [native.topology.spheres.find_clashes(model) for model in models]
    clashes = [pairs[is_built[pairs].any(axis=1)] for pairs in clashes]
    is_displaced = is_water & np.isin(np.arange(len(atoms)), np.concatenate(clashes))
    clashes = [pairs[~is_water[pairs].any(axis=1)] for pairs in clashes]

    def name(atom: int) -> str:
        own = atoms.iloc[atom]
        return residue_label(own.chain, own.resseq, own.icode, own.resname)

    if len(clashes[0]):
        listed = dict.fromkeys(f"{name(i)} with {name(j)}" for i, j in clashes[0].tolist())
        native.warn(
            f"found no room for every atom, so the best model has {len(clashes[0])} clashing "
            f"pair(s): {first_few(list(listed), N_LISTED)}"
        )
    if is_displaced.any():
        waters = ", ".join(map(name, np.flatnonzero(is_displaced).tolist()))
        native.warn(f"left out water that lay where atoms had to be built: {waters}")
        native, models = native.subset(~is_displaced), models[:, ~is_displaced]
    return native, models, [len(pairs) for pairs in clashes]


def _report(native: Native, is_repacked: BoolArray, n_made: int, n_models: int) -> None:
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
        _log.info("%s: nothing is missing", native.name)
    if is_repacked.any():
        _log.info("%s: repacked neighbours (%s)", native.name, native.describe(is_repacked))
    if n_made < n_models:
        native.warn(f"made {n_made:,} of {counted(n_models, 'model')}, as no others would differ")


# Build the loops and then the side chains of a prepared structure, and rank the models.


class RankedModels(NamedTuple):
    """Whole models, best first."""

    topology: MoleculeTopology  #: with the disulfides that formed
    coords: FloatArray  #: (m, n_atoms, 3)
    log_density: FloatArray  #: (m,)
    energy: FloatArray  #: (m,)
    in_stretch: BoolArray  #: (n_atoms,) the atoms that were built with a loop or a tail
    warnings: list[str]


def _ranked_models(
    incomplete: Incomplete,
    n_models: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    settings: SearchSettings,
) -> RankedModels:
    """Build up to n models.

    Loops pay no heed to side chains that are yet to be placed. If the best model then leaves one
    of those no room, the loops are built once more, around it.
    """
    native = incomplete.native
    side_chains = SideChainPlan(native, incomplete.is_mutated)
    known = np.where(side_chains.is_in_the_way[:, None], np.nan, native.coords)
    first = _build(incomplete, side_chains, known, n_models, rng, n_jobs, settings)
    if (is_trapped := _trapped(first, side_chains)).any():
        known[is_trapped] = first.coords[0, is_trapped]
        with suppress(InputError):
            second = _build(incomplete, side_chains, known, n_models, rng, n_jobs, settings)
            if _trapped(second, side_chains).sum() < is_trapped.sum():
                return second
    return first


def _build(
    incomplete: Incomplete,
    side_chains: SideChainPlan,
    known: FloatArray,
    n_models: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    settings: SearchSettings,
) -> RankedModels:
    native, topology = incomplete.native, incomplete.native.topology
    stretches, warnings = build_stretches(incomplete, known, n_models, rng, n_jobs, settings)
    choices = combine(native, stretches, n_models)
    if not side_chains.is_in_the_way.any():
        choices = choices[np.sort(np.unique(choices, axis=0, return_index=True)[1])]

    models = np.repeat(native.coords[None], len(choices), axis=0)
    log_density, energy = np.zeros((2, len(models)))
    in_stretch = np.zeros(len(native.coords), dtype=bool)
    for stretch, choice in zip(stretches, choices.T, strict=True):
        models[:, stretch.atoms], in_stretch[stretch.atoms] = stretch.coords[choice], True
        log_density += stretch.log_density[choice]
        energy += stretch.energy[choice]
    turn_bases(topology, models, topology.atoms["built"].to_numpy() & ~in_stretch, rng)
    if packings := side_chains.pack(models, in_stretch, rng, n_jobs):
        log_density += [packing.log_density for packing in packings]
        energy += [packing.energy for packing in packings]
        topology = replace(topology, bonds=np.vstack([topology.bonds, packings[0].disulfides]))
    order = np.argsort(energy - log_density, kind="stable")
    return RankedModels(
        topology, models[order], log_density[order], energy[order], in_stretch, warnings
    )


def _trapped(models: RankedModels, side_chains: SideChainPlan) -> BoolArray:
    """The atoms of the new side chains that clash with a loop or a tail in the best model."""
    is_new, row = side_chains.is_in_the_way & ~models.in_stretch, models.topology.row
    if not (is_new.any() and models.in_stretch.any()):
        return np.zeros_like(is_new)
    pairs = models.topology.spheres.find_clashes(models.coords[0])
    return is_new & np.isin(row, row[pairs[is_new[pairs] & models.in_stretch[pairs[:, ::-1]]]])
