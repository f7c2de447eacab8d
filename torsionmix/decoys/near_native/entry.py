"""Decoys near a known structure."""

import logging
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from torsionmix._errors import InputError
from torsionmix._threads import count_threads
from torsionmix._types import BoolArray, FloatArray, Seed
from torsionmix._validation import as_generator
from torsionmix._wording import counted
from torsionmix.decoys.attempts import DecoyRequest, as_ensemble, make_decoys
from torsionmix.decoys.near_native.fold_keeping import FoldKeepingSearch
from torsionmix.decoys.near_native.loops import FOR_GAPS, NativeLoopSearch, loop_decoys
from torsionmix.decoys.near_native.loose import WholeSearch
from torsionmix.decoys.near_native.resampling import RmsdRange
from torsionmix.decoys.near_native.rotamers import RotamerSearch
from torsionmix.decoys.polymer_models import Models, MoleculeModel, own_models
from torsionmix.modeling.limits import check_count, check_memory
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import Native, read_native
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.residue_ranges import ResidueSelection, select_residues
from torsionmix.structure.selection.filters import Names

# In Å: from nearly native to where a small fold is lost.
_DEFAULT_RMSD = RmsdRange(1.0, 8.0)
# Small blocks share the work evenly among threads, and show progress; by judgement.
_ATOMS_PER_BLOCK = 4000
# A loop within this RMSD of the native's, in Å, is hardly a decoy; by judgement.
_ALIKE = 0.5
_DNA_STAYS = "which stays in place unless you pass model='dna' (--model dna)"

_Search: TypeAlias = WholeSearch | NativeLoopSearch | RotamerSearch
_log = logging.getLogger(__name__)


def decoys_from_structure(
    source: Any,
    n_decoys: int,
    rmsd: tuple[float, float] | float | str | None = None,
    model: Models = None,
    random_state: Seed = None,
    *,
    chains: Names = None,
    residues: ResidueSelection | None = None,
    side_chains: bool = False,
    loose: bool = False,
    n_jobs: int | None = None,
    check: Callable[[Ensemble], object] | None = None,
) -> Ensemble:
    """Make all-atom decoys of a protein, an RNA or a complex.

    Angles are redrawn from the model and clashes are relaxed away in torsion space, so decoys keep
    the native's bond lengths and angles, as well as its names and numbering. Helices, sheets and
    stems are kept and repack, and the higher the RMSD, the more loops take other conformations.

    Parameters
    ----------
    source : path or Bio.PDB entity
        The native. Its first model is used, without water and hydrogens.
    n_decoys : int
    rmsd : (float, float), float or str, optional
        The range, in Å, over which to spread the decoys evenly, also written "1:8"; or one value.
        It is taken on CA and C4′ after superposition. The default is (1, 8) for the whole
        structure. With ``residues`` or ``side_chains`` it sets no limit, and nor does the tuple
        (1, 8); write "1:8" to ask for that range.
    model : ConformationModel, path, str, or a list of them, optional
        At most one for each polymer. Protein and RNA otherwise take the pretrained models, and DNA
        is held fixed; "dna" is its pretrained model, and lets it move.
    random_state : None, int, Generator or RandomState
    chains : str or list of str, optional
        The chains to keep, as "A,B" or ["A", "B"].
    residues : str, (int, int), or iterable of int or str, optional
        Redraw only these, as "10-20" or "A:10-20,B:5" in the file's numbering. Loops stay closed,
        and all else stays in place, ligands included.
    side_chains : bool
        Redraw only rotamers: those of ``residues``, or all.
    loose : bool
        Let atoms only repel, so that sheets, stems and the core open as the RMSD grows. This is
        several times faster, but simple features tell such decoys from the native.
    n_jobs : int, optional
        Threads; −1 is one on each core. The decoys do not depend on it.
    check : callable, optional
        Called with the native, as an ensemble of one, before any decoy is made. It may raise, as
        the command does if the output's format cannot hold the structure.

    Returns
    -------
    Ensemble
        In the native's frame, and by rising RMSD where there is a range. Its ``scores`` are decoy,
        log_density, rmsd, radius_of_gyration, clashes and clashscore. With ``residues`` or
        ``side_chains``, local_rmsd is that of the atoms that may move, without superposition. With
        ``residues`` alone, blind tells whether a decoy was built without any of their coordinates.

    Warns
    -----
    TorsionmixWarning
        If fewer decoys could be made than were asked for, if atoms were built, if ligands were left
        out, or if most decoys of a loop hardly differ from the native.

    Raises
    ------
    InputError
        If the request is malformed, or no decoy can be made.
    """
    check_count(n_decoys)
    count_threads(n_jobs)
    rng = as_generator(random_state)
    is_local = residues is not None or side_chains
    limits = _DEFAULT_RMSD if rmsd is None else _parse_rmsd(rmsd)
    # The tuple (1, 8) is a released default, so it must mean the same as leaving rmsd out.
    is_default = rmsd is None or (isinstance(rmsd, tuple) and limits == _DEFAULT_RMSD)
    if side_chains and not is_default:
        raise InputError(
            "side_chains= (--side-chains) leaves the backbone in place; leave out rmsd= (--rmsd)"
        )
    if loose and is_local:
        raise InputError(
            "loose= (--loose) is for decoys of the whole structure; leave it out with residues= "
            "(--residues) or side_chains= (--side-chains)"
        )
    native = read_native(source, chains, keep_ligands=is_local)
    if check is not None:
        check(native.ensemble(native.coords[None]))
    check_memory(native.name, n_decoys, len(native.coords))
    density = _choose_models(native, model)

    if side_chains:
        search: _Search = RotamerSearch(native, density, _select(native, density, residues))
        coords = make_decoys(_request(search), n_decoys, rng, n_jobs)
    elif is_local:
        rows = _select(native, density, residues)
        search = loops = NativeLoopSearch(
            native, density, rows, None if is_default else limits, n_decoys
        )
        coords, is_blind = loop_decoys(
            loops, _request(loops), own_models(model), n_decoys, rng, n_jobs
        )
    else:
        if loose:
            search = WholeSearch(native, density, limits, n_decoys)
        else:
            search = FoldKeepingSearch(native, density, limits, n_decoys, rng)
        coords = make_decoys(_request(search), n_decoys, rng, n_jobs)

    scores = as_ensemble(native.topology, density, coords, native.coords, n_jobs).scores
    if is_local:
        is_moving = search.resampler.free_torsions.is_moving
        scores["local_rmsd"] = deviation(coords[:, is_moving], native.coords[is_moving])
        if not side_chains:
            scores["blind"] = is_blind
            _report_likeness(native, coords, is_moving)
    return native.ensemble(coords, scores)


def _request(search: _Search) -> DecoyRequest:
    """Tell what the search holds fixed, and return how to run it."""
    native = search.resampler.native
    _report_fixed(native, search.resampler.free_torsions)
    return DecoyRequest(
        attempt=search.attempt,
        atoms_per_block=_ATOMS_PER_BLOCK,
        n_atoms=len(native.coords),
        subject=native.name,
        remedy=search.remedy,
        targets=search.targets,
    )


def _parse_rmsd(rmsd: Any) -> RmsdRange:
    parts = re.split(r"(?<=[\d.])\s*[:,–-]", rmsd) if isinstance(rmsd, str) else rmsd
    try:
        values = np.array(parts, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) not in (1, 2) or not (0 <= values[0] <= values[-1] < np.inf and values[-1] > 0):
        raise InputError(
            f"rmsd (--rmsd) is {rmsd!r}; give a rising range of positive values in Å, such as 1:8, "
            "or one value"
        )
    return RmsdRange(float(values[0]), float(values[-1]))


def _choose_models(native: Native, model: Models) -> MoleculeModel:
    residues, own = native.topology.residues, own_models(model)
    if unused := sorted(set(own) - set(residues["polymer"])):
        raise InputError(
            f"{native.name}: the model is for {unused[0]}, which this structure does not hold; "
            "give another model, or none"
        )
    density = MoleculeModel(residues, own)
    if not density.covers.any():
        raise InputError(f"{native.name}: holds only DNA, {_DNA_STAYS}")
    return density


def _select(native: Native, density: MoleculeModel, residues: ResidueSelection | None) -> BoolArray:
    if residues is None:
        return density.covers
    try:
        rows = select_residues(native.topology.residues, residues)
    except InputError as error:
        hint = f"; {FOR_GAPS}" if len(native.gaps) else ""
        raise InputError(f"{native.name}: {error}{hint}") from None
    if not density.covers[rows].all():
        raise InputError(f"{native.name}: the residues include DNA, {_DNA_STAYS}")
    return rows


def _report_likeness(native: Native, coords: FloatArray, is_moving: BoolArray) -> None:
    centres = native.topology.trace[is_moving[native.topology.trace]]
    if not len(centres):
        return
    n_alike = int((deviation(coords[:, centres], native.coords[centres]) < _ALIKE).sum())
    if 2 * n_alike > len(coords):
        native.warn(
            f"in {n_alike:,} of {counted(len(coords), 'decoy')} the redrawn main chain is within "
            f"{_ALIKE} Å RMSD of the native's; for more variety, widen residues= (--residues)"
        )


def _report_fixed(native: Native, free_torsions: FreeTorsions) -> None:
    topology, is_moving = native.topology, free_torsions.is_moving
    clashes = topology.spheres.find_clashes(native.coords)
    is_rigid = np.equal(*free_torsions.tree.body[clashes.T])
    is_rigid &= (topology.row[clashes] >= 0).all(axis=1)
    if is_rigid.any():
        _log.info(
            "%s: every decoy keeps %s of the native, where nothing may move",
            native.name,
            counted(is_rigid.sum(), "clashing pair"),
        )
    if native.is_loose.any():
        _log.info("%s: held fixed %s", native.name, native.describe(native.is_loose))
    is_dna = topology.per_atom(topology.residues["polymer"] == "dna")
    if is_dna.any() and not is_moving[is_dna].any():
        ids = ", ".join(map(chain_label, topology.atoms["chain"][is_dna].unique()))
        native.warn(f"held fixed the DNA (chain {ids}), {_DNA_STAYS}")
