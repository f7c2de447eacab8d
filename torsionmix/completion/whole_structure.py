"""Complete a structure: build its loops and then its side chains, and rank the models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torsionmix._threads import count_threads
from torsionmix._types import BoolArray, FloatArray, IntArray, Seed
from torsionmix._validation import FLAG, Rule, as_generator, check_all, is_integer
from torsionmix.completion.gaps import gap_table
from torsionmix.completion.mutations import Mutations
from torsionmix.completion.preparation import Incomplete, prepare
from torsionmix.completion.reports import announce, check_models, report_seen_contacts, report_work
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
from torsionmix.structure.residue_names import WATERS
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
    Loops are found by joining halves that hang from either end, and side chains by Gibbs sampling.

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
        with hydrogens. Its ``open_gaps`` lists what was not built.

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
    # A residue next to a gap is misplaced if its new side chain must overlap what was seen.
    taken_in = [row for row in _overlapping_rows(ranked) if builder.take_in(row)]
    if taken_in:
        ranked = _with_side_chains(builder, n_models, rng, n_jobs)
    # If the best stretches leave a new side chain no room, they are built once more, around it.
    is_trapped, is_trapping = _trapped(ranked)
    if is_trapped.any():
        builder.rebuild_around(ranked.coords[0], is_trapped, is_trapping)
        second = _with_side_chains(builder, n_models, rng, n_jobs)
        if _trapped(second)[0].sum() < is_trapped.sum():
            ranked = second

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
    }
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
    in_stretch: BoolArray  #: (n_atoms,) the atoms that were built with a loop or a tail
    is_packed: BoolArray  #: (n_atoms,) the other new atoms that can turn


def _with_side_chains(
    builder: StretchBuilder, n_models: int, rng: np.random.Generator, n_jobs: int | None
) -> _RankedModels:
    """Combine the stretches into up to n models, and place the other side chains in each."""
    native, stretches = (
        _with_bonds(builder.incomplete.native, builder.disulfides),
        builder.stretches,
    )
    side_chains = SideChainPlan(native, builder.incomplete.is_mutated)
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
    turn_bases(
        native.topology, models, native.topology.atoms["built"].to_numpy() & ~in_stretch, rng
    )
    if packings := side_chains.pack(models, in_stretch, rng, n_jobs):
        log_density += [packing.log_density for packing in packings]
        energy += [packing.energy for packing in packings]
        native = _with_bonds(native, packings[0].disulfides)
    order = np.argsort(energy - log_density, kind="stable")
    is_packed = side_chains.is_in_the_way & ~in_stretch
    return _RankedModels(
        native, models[order], log_density[order], energy[order], in_stretch, is_packed
    )


def _with_bonds(native: Native, bonds: IntArray) -> Native:
    if not len(bonds):
        return native
    topology = native.topology
    bonds = np.vstack([topology.bonds, np.sort(bonds)])
    return replace(native, topology=replace(topology, bonds=bonds))


def _overlapping_rows(models: _RankedModels) -> list[int]:
    """The rows whose new side chains overlap observed atoms in the best model.

    Water gives way, and a metal may be bound, so neither counts.
    """
    topology = models.native.topology
    if not (models.is_packed.any() and models.in_stretch.any()):
        return []
    is_water = topology.atoms["resname"].str.upper().isin(WATERS).to_numpy()
    is_fixed = ~(
        models.is_packed | models.in_stretch | is_water | is_metal(topology.atoms["element"])
    )
    pairs = close_contacts(topology, models.coords[0])
    first, second = np.vstack([pairs, pairs[:, ::-1]]).T
    return np.unique(topology.row[first[models.is_packed[first] & is_fixed[second]]]).tolist()


def _trapped(models: _RankedModels) -> tuple[BoolArray, BoolArray]:
    """The new side chains that clash with a stretch in the best model, and the atoms they hit."""
    topology, is_trapping = models.native.topology, np.zeros_like(models.is_packed)
    if not (models.is_packed.any() and models.in_stretch.any()):
        return is_trapping, is_trapping
    pairs = topology.spheres.find_clashes(models.coords[0])
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    packed, hit = pairs[models.is_packed[pairs[:, 0]] & models.in_stretch[pairs[:, 1]]].T
    is_trapping[hit] = True
    return models.is_packed & np.isin(topology.row, topology.row[packed]), is_trapping
