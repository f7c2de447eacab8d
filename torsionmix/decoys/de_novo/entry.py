"""Decoys of a sequence: draws from the model, relaxed until they are free of clashes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torsionmix._errors import InputError
from torsionmix._threads import count_threads
from torsionmix._types import Seed
from torsionmix._validation import as_generator
from torsionmix.conformation.pretrained import pretrained
from torsionmix.conformation.secondary_structure import (
    SecondaryStructure,
    parse_secondary_structure,
)
from torsionmix.decoys.attempts import ATOM_COLUMNS, DecoyRequest, as_ensemble, make_decoys
from torsionmix.decoys.de_novo.base_paired import BasePairedSearch
from torsionmix.decoys.de_novo.compact import CompactSearch
from torsionmix.decoys.de_novo.open_chains import OpenSearch
from torsionmix.decoys.polymer_models import Models, MoleculeModel, own_models
from torsionmix.modeling.limits import check_count, check_length, check_memory
from torsionmix.structure.dot_bracket import parse_base_pairs, read_paired_sequence
from torsionmix.structure.ensemble import Ensemble

# Drawing and building are quicker in large blocks. The sizes are by judgement.
_ATOMS_PER_OPEN_BLOCK = 20_000
# Folding takes so long that small blocks do.
_ATOMS_PER_FOLDED_BLOCK = 5000


def decoys_from_sequence(
    sequence: Any,
    n_decoys: int,
    model: Models = None,
    random_state: Seed = None,
    *,
    polymer: str | None = None,
    compact: bool = False,
    secondary_structure: SecondaryStructure | None = None,
    base_pairs: str | None = None,
    ends: str = "standard",
    n_jobs: int | None = None,
    check: Callable[[Ensemble], object] | None = None,
) -> Ensemble:
    """Make all-atom, self-avoiding conformations of a protein, an RNA or a DNA strand.

    Parameters
    ----------
    sequence : str or path
        One-letter text, or a FASTA file with one record, or a Vienna file: the same, with a line
        of ``base_pairs`` after the letters.
    n_decoys : int
    model : ConformationModel, path or str, optional
        By default, the pretrained model of the sequence's polymer. "coil" is that of a disordered
        protein.
    random_state : None, int, Generator or RandomState
    polymer : {"protein", "rna", "dna"}, optional
        Needed where neither the letters nor the model tell.
    compact : bool
        Give the decoys the radius of gyration of a folded chain of this length, not that of a coil.
        A protein gets a hydrophobic core and paired strands.
    secondary_structure : str or mapping, optional
        Residues to hold as helix (H; for RNA, A-form) or strand (E): ranges of positions from 1,
        such as "H:5-20,E:25-30" or {"H": [(5, 20)]}, or one letter a residue with "-" for free.
    base_pairs : str, optional
        The pairs that an RNA is to form, in dot-bracket form, such as "((((....))))". Pseudoknots
        take [], {}, <> or Aa.
    ends : {"standard", "capped", "open"}, default: "standard"
        "standard" is OXT or a 5′-OH, as force fields expect. "capped" puts ACE (number 0) and NME
        on a protein instead. "open" adds nothing, and keeps the first phosphate.
    n_jobs : int, optional
        Threads; −1 is one on each core. The decoys do not depend on it.
    check : callable, optional
        Called with an ensemble of the chain's atoms, all at the origin, before any decoy is made.
        It may raise, as the command does if the output's format cannot hold them.

    Returns
    -------
    Ensemble
        Chain A, numbered from 1, with each decoy centred on the origin. Its ``scores`` are decoy,
        log_density, rmsd (NaN, as there is no native), radius_of_gyration, clashes and clashscore.

    Warns
    -----
    TorsionmixWarning
        If fewer decoys could be made than were asked for.

    Raises
    ------
    InputError
        If the request is malformed, or no decoy can be made.
    """
    check_count(n_decoys)
    count_threads(n_jobs)
    rng = as_generator(random_state)
    own = own_models(model)
    polymer = polymer or (next(iter(own)) if len(own) == 1 else None)
    chain, brackets = read_paired_sequence(sequence, polymer, base_pairs)
    check_length(chain.name, len(chain))
    pairs = () if brackets is None else parse_base_pairs(brackets, chain)
    if own and chain.polymer not in own:
        raise InputError(
            f"{chain.name}: this is {chain.polymer}, but the model is for {', '.join(own)}; "
            "give another model, or none"
        )
    chain_model = own[chain.polymer] if own else pretrained(chain.polymer)
    pins = None
    if secondary_structure is not None:
        pins = parse_secondary_structure(secondary_structure, len(chain), chain.polymer)
    if pairs:
        search: OpenSearch = BasePairedSearch(chain, chain_model, pins, ends, pairs, compact)
    else:
        search = (CompactSearch if compact else OpenSearch)(chain, chain_model, pins, ends)
    atoms = search.with_ends.atoms
    if check is not None:
        check(Ensemble(np.zeros((1, len(atoms), 3)), atoms.filter(ATOM_COLUMNS)))
    check_memory(chain.name, n_decoys, len(atoms))
    request = DecoyRequest(
        attempt=search.attempt,
        atoms_per_block=_ATOMS_PER_FOLDED_BLOCK if pairs or compact else _ATOMS_PER_OPEN_BLOCK,
        n_atoms=len(atoms),
        subject=chain.name,
        remedy=_remedy(compact, bool(pins), bool(pairs)),
    )
    coords = make_decoys(request, n_decoys, rng, n_jobs)
    density = MoleculeModel(search.topology.residues, {chain.polymer: chain_model})
    return as_ensemble(search.with_ends, density, coords, None, n_jobs)


def _remedy(is_compact: bool, has_pins: bool, has_pairs: bool) -> str:
    remedies = []
    if is_compact:
        remedies.append("leave out compact= (--compact)")
    if has_pins:
        remedies.append("pin less with secondary_structure= (--secondary-structure)")
    if has_pairs:
        remedies.append("open the pairs next to short loops and pseudoknots")
    return ", or ".join(remedies) or "try a shorter sequence, or a model trained on more structures"
