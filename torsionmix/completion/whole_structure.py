"""Complete a structure: build its loops and then its side chains, and rank the models."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torsionmix._threads import count_threads
from torsionmix._types import BoolArray, FloatArray, IntArray, Seed
from torsionmix._validation import FLAG, Rule, as_generator, check_all, is_integer
from torsionmix.completion.gaps import gap_table
from torsionmix.completion.mutations import Mutations
from torsionmix.completion.preparation import Incomplete, prepare
from torsionmix.completion.reports import (
    announce,
    check_models,
    report_confidence,
    report_seen_contacts,
    report_work,
)
from torsionmix.completion.stretch_models import StretchBuilder
from torsionmix.modeling.limits import check_count, check_memory
from torsionmix.modeling.loops.search import DEFAULT_SEARCH, MOST_CONFORMATIONS, SearchSettings
from torsionmix.modeling.loops.soundness import close_contacts
from torsionmix.modeling.loops.stretches import combine
from torsionmix.modeling.side_chains.placement import SideChainPlan, turn_bases
from torsionmix.relaxation.energy.points import Points
from torsionmix.structure.clashes import is_metal
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.open_ends import close_ends
from torsionmix.structure.selection.filters import Names

_LENGTH = Rule(
    lambda value: value is None or (is_integer(value) and value >= 0),
    "None or an integer of at least 0",
)
_RULES = {"max_length": _LENGTH, "cap": FLAG, "standard": FLAG}


class Completion(Ensemble):
    """The models that `complete` returns: an `Ensemble` that also tells what stayed open.

    Parameters
    ----------
    coords, atoms, scores, chemistry
        As for `Ensemble`.

    Attributes
    ----------
    open_gaps : DataFrame
        A row for each place where a chain goes on without atoms. The columns are preceding and
        following, the residues on either side as "A:13", or "" at an end of the chain; n_missing,
        or 0 if that is unknown; reason; and failed. The reasons "max_length" and "tails" are those
        arguments, and "sequence" means that it names no residues that could be built. The others
        count as failed: "too long", "too wide", "no anchor", "no numbers" and "no fit".
    """

    open_gaps: pd.DataFrame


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
    max_length: int | None = None,
    cap: bool = False,
    standard: bool = False,
    check: Callable[[Ensemble], object] | None = None,
) -> Completion:
    """Build the loops, tails and side chains that a protein or a nucleic acid lacks.

    Angles are drawn from the pretrained models, and what is built is ranked by their density
    together with an energy. All else stays in place and is avoided, ligands and water included.
    A protein's loop is found by simulated annealing with drawn fragments, and is relaxed together
    with the missing side chains around it. Side chains are chosen by belief propagation.

    Parameters
    ----------
    source : path or Bio.PDB entity
        Its first model is used, without hydrogens and alternate locations.
    n_models : int, default: 1
    sequence : str, path, list of them, or dict, optional
        Full sequences, as one-letter text or FASTA, in place of those that the file states. Each
        goes to the chains that it fits, unless it names one, as "A:MQIF" or {"A": "MQIF"} do.
        Where it differs by a few point mutations or a tag, the structure's residues are kept.
    mutations : str, list of str, or dict, optional
        Residues to replace, as "A:42W,B:L7P" or {"A:42": "W"}. Side chains in their way are moved.
    random_state : None, int, Generator or RandomState
    tails : bool, default: True
        Build the missing residues at the ends of the chains too.
    chains : str or list of str, optional
        The chains to keep, as "A,B" or ["A", "B"].
    n_jobs : int, optional
        Threads; −1 is one on each core. The models do not depend on it.
    max_length : int, optional
        Leave open the loops and tails of more residues than this. At most 300 are ever built.
    cap : bool, default: False
        Put ACE and NME on the open ends of proteins.
    standard : bool, default: False
        Make a structure that force fields take: modified residues become their parents, and 5′
        phosphates are left out.
    check : callable, optional
        Called with the structure as it was read, before anything is built. It may raise, as the
        command does if the output's format cannot hold the structure.

    Returns
    -------
    Completion
        Best first. Atoms that were built or moved have occupancy 0. Its ``scores`` are model;
        score, which is energy − log_density and by which the models are sorted; those two, of what
        was built; clashes, the number that a built atom is in; and the clashscore of the whole,
        with hydrogens. Each loop has a column such as confidence_A:23-30, the chance that its main
        chain is within 1.5 Å of the true one, and confidence is the least of those. Its
        ``open_gaps`` lists what was not built.

    Warns
    -----
    TorsionmixWarning
        If a gap stays open, if a residue or a water had to make way, if the best model has a
        clash, or if there are fewer different models than were asked for.

    Raises
    ------
    InputError
        If a sequence or a mutation does not fit the structure.
    """
    check_count(n_models, "n_models", MOST_CONFORMATIONS)
    check_all({"max_length": max_length, "cap": cap, "standard": standard}, _RULES)
    count_threads(n_jobs)
    rng = as_generator(random_state)
    incomplete = prepare(
        source, sequence, mutations, tails, chains, max_length=max_length, standard=standard
    )
    if check is not None:
        check(incomplete.given.ensemble(incomplete.given.coords[None]))
    return build_models(incomplete, n_models, rng, n_jobs, cap=cap, standard=standard)


def build_models(
    incomplete: Incomplete,
    n_models: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    settings: SearchSettings = DEFAULT_SEARCH,
    *,
    cap: bool = False,
    standard: bool = False,
) -> Completion:
    """Build and rank the models of a prepared structure."""
    check_memory(incomplete.native.name, n_models, len(incomplete.native.coords))
    announce(incomplete)
    builder = StretchBuilder(incomplete, n_models, rng, n_jobs, settings)
    builder.build_all()
    ranked = _with_side_chains(builder, n_models, rng, n_jobs)
    # A residue next to a gap is misplaced if its new side chain must overlap other atoms.
    taken_in = [row for row in _overlapping_rows(ranked) if builder.take_in(row)]
    if taken_in:
        ranked = _with_side_chains(builder, n_models, rng, n_jobs)

    native, models = ranked.native, ranked.coords
    atoms = native.topology.atoms
    is_new = atoms["built"].to_numpy() | ranked.in_stretch
    is_repacked = (models != native.coords).any(axis=(0, 2)) & ~is_new
    is_built = is_new | is_repacked
    atoms = atoms.assign(built=is_built, occupancy=np.where(is_built, 0.0, atoms["occupancy"]))
    native = replace(native, topology=replace(native.topology, atoms=atoms), coords=models[0])
    open_gaps = builder.incomplete.open_gaps
    report_work(native, is_repacked, len(models), n_models, has_gaps=bool(open_gaps))
    native, models = close_ends(native, models, cap=cap, standard=standard)
    native, models, clashes = check_models(native, models)
    if standard:
        report_seen_contacts(native)
    scores = {
        "model": np.arange(1, len(models) + 1),
        "score": ranked.energy - ranked.log_density,
        "log_density": ranked.log_density,
        "energy": ranked.energy,
        "clashes": clashes,
        "clashscore": list(map(Points(native.topology).clashscore, models)),
        "confidence": ranked.confidence.min(axis=1),
    } | {f"confidence_{label}": values for label, values in ranked.confidence.items()}
    report_confidence(native, ranked.confidence.iloc[0])
    labelled = native.ensemble(models, pd.DataFrame(scores))
    completion = Completion(models, labelled.atoms, labelled.scores, chemistry=labelled.chemistry)
    completion.open_gaps = gap_table(open_gaps)
    return completion


class _RankedModels(NamedTuple):
    """Whole models, best first."""

    native: Native  #: with the disulfides that formed
    coords: FloatArray  #: (m, n_atoms, 3)
    log_density: FloatArray  #: (m,)
    energy: FloatArray  #: (m,)
    confidence: pd.DataFrame  #: (m, n_loops) with a column for each loop
    in_stretch: BoolArray  #: (n_atoms,) the atoms that were built with a loop or a tail
    is_packed: BoolArray  #: (n_atoms,) the other new atoms that can turn


def _with_side_chains(
    builder: StretchBuilder, n_models: int, rng: np.random.Generator, n_jobs: int | None
) -> _RankedModels:
    """Make up to n models, which differ in their loops, or else in their side chains."""
    native = _with_bonds(builder.incomplete.native, builder.disulfides)
    topology, stretches, side_chains = native.topology, builder.stretches, builder.side_chains
    in_stretch, is_neighbor = np.zeros((2, len(native.coords)), dtype=bool)
    for stretch in stretches:
        in_stretch[stretch.atoms] = is_neighbor[stretch.neighbors] = True
    is_packed = side_chains.is_in_the_way & ~in_stretch
    is_bridged = np.isin(topology.row, topology.row[builder.disulfides])
    can_turn = is_packed & ~is_bridged
    choices = combine(native, stretches, n_models)
    if not (can_turn & ~is_neighbor).any():
        choices = choices[_first_rows(choices)]

    models = _combined(builder, choices, can_turn)
    log_density, energy = np.zeros((2, len(models)))
    for stretch, choice in zip(stretches, choices.T, strict=True):
        log_density += stretch.log_density[choice]
        energy += stretch.energy[choice]
    if builder.packing is not None:
        log_density += builder.packing.log_density
        energy += builder.packing.energy
    turn_bases(topology, models, topology.atoms["built"].to_numpy() & ~in_stretch, rng)
    # Drawn side chains would add more noise to the scores than loops differ by. So they are drawn
    # only for the models whose loops are those of an earlier one.
    is_loop = [not np.isnan(stretch.confidence[0]) for stretch in stretches]
    repeats = np.setdiff1d(np.arange(len(models)), _first_rows(choices[:, is_loop]))
    drawn, is_done = models[[0, *repeats]], in_stretch | is_neighbor | is_bridged
    if len(repeats) and (packings := side_chains.pack(drawn, is_done, rng, n_jobs)):
        models[repeats], predicted = drawn[1:], packings[0]
        log_density[repeats] += [one.log_density - predicted.log_density for one in packings[1:]]
        energy[repeats] += [one.energy - predicted.energy for one in packings[1:]]
    if stretches:
        _repack_crowded(native, side_chains, models, can_turn, in_stretch, rng)

    order = np.argsort(energy - log_density, kind="stable")
    confidence = {
        label: stretch.confidence[choice[order]]
        for label, stretch, choice in compress(
            zip(builder.labels, stretches, choices.T, strict=True), is_loop
        )
    }
    by_loop = pd.DataFrame(confidence, index=range(len(models)), dtype=float)
    return _RankedModels(
        native, models[order], log_density[order], energy[order], by_loop, in_stretch, is_packed
    )


def _first_rows(choices: IntArray) -> IntArray:
    """The rows that are unlike all before them."""
    return np.sort(np.unique(choices, axis=0, return_index=True)[1])


def _combined(builder: StretchBuilder, choices: IntArray, can_turn: BoolArray) -> FloatArray:
    """The models that have these conformations of the stretches, each with its neighbours."""
    models = np.repeat(builder.coords[None], len(choices), axis=0)
    for stretch, choice in zip(builder.stretches, choices.T, strict=True):
        models[:, stretch.atoms] = stretch.coords[choice]
        # The builder's structure has the neighbours of the best conformations already.
        others, turns = np.flatnonzero(choice), can_turn[stretch.neighbors]
        moved = stretch.neighbor_coords[choice[others]][:, turns]
        models[np.ix_(others, stretch.neighbors[turns])] = moved
    return models


def _repack_crowded(
    native: Native,
    side_chains: SideChainPlan,
    models: FloatArray,
    can_turn: BoolArray,
    in_stretch: BoolArray,
    rng: np.random.Generator,
) -> None:
    """Predict once more, in place, the side chains that clash with a stretch or with each other.

    That happens where two stretches share a neighbour, and a model combines them anew.
    """
    topology = native.topology
    for model in models if can_turn.any() else ():
        pairs = topology.spheres.find_clashes(model)
        pairs = pairs[(can_turn | in_stretch)[pairs].all(axis=1)]
        is_crowded = can_turn & np.isin(topology.row, topology.row[pairs])
        if is_crowded.any():
            is_done = (side_chains.is_unknown | side_chains.may_move | in_stretch) & ~is_crowded
            side_chains.pack(model[None], is_done, rng, None)


def _with_bonds(native: Native, bonds: IntArray) -> Native:
    if not len(bonds):
        return native
    topology = native.topology
    bonds = np.vstack([topology.bonds, np.sort(bonds)])
    return replace(native, topology=replace(topology, bonds=bonds))


def _overlapping_rows(models: _RankedModels) -> list[int]:
    """The rows whose new side chains overlap other atoms in the best model.

    Water gives way, and a metal may be bound, so neither counts.
    """
    topology = models.native.topology
    if not (models.is_packed.any() and models.in_stretch.any()):
        return []
    is_solid = ~(topology.is_water | is_metal(topology.atoms["element"]))
    pairs = close_contacts(topology, models.coords[0])
    first, second = np.vstack([pairs, pairs[:, ::-1]]).T
    return np.unique(topology.row[first[models.is_packed[first] & is_solid[second]]]).tolist()
