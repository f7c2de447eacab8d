"""``torsionmix decoys``."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

import torsionmix as tm
from torsionmix._errors import InputError
from torsionmix._io import input_files
from torsionmix._wording import counted, span
from torsionmix.cli.console import Console
from torsionmix.cli.model_argument import open_conformation_model
from torsionmix.cli.outputs import ScoredOutput
from torsionmix.decoys.de_novo.open_chains import topology_of
from torsionmix.modeling.limits import check_count, check_length
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.dot_bracket import read_paired_sequence
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.preparation.native import read_native
from torsionmix.structure.reading.formats import holds_structure
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.sequences import is_fasta_file
from torsionmix.structure.writing.output import Output, check_fits

_STRUCTURE_OPTIONS = ("rmsd", "residues", "side_chains", "loose", "chain")
_SEQUENCE_OPTIONS = ("polymer", "compact", "secondary_structure", "base_pairs", "ends")
# Not .txt or .dat, which may hold a sequence.
_ONLY_TABLES = (".csv", ".tsv", ".parquet")
_SUMMARIES = {
    "local_rmsd": "RMSD of the moved atoms",
    "rmsd": "RMSD",
    "radius_of_gyration": "radius of gyration",
}


def run(arguments: Namespace, console: Console) -> None:
    if (arguments.source is None) == (arguments.sequence is None):
        raise InputError("give one starting point: a structure file, a FASTA file or --sequence")
    check_count(arguments.number)
    inputs = [arguments.source, arguments.sequence, *(arguments.model or ())]
    destination = ScoredOutput(arguments, inputs, "decoys.csv")
    make = _from_structure if _is_structure(arguments.source) else _from_sequence
    decoys = make(arguments, destination.output)
    destination.write(decoys, _describe(decoys), console)


def _is_structure(source: str | None) -> bool:
    if source is None or is_fasta_file(source):
        return False
    if is_structure_file(source) or os.path.isdir(source):
        return True
    if not os.path.exists(source):
        raise InputError(f"{source}: no such file; check the path, or give letters as --sequence")
    if input_files.format_suffix(source) in _ONLY_TABLES:
        raise InputError(
            f"{source}: decoys start from a structure or a sequence, and this is a table; "
            "`torsionmix build` turns angles into coordinates"
        )
    return not os.path.isfile(source) or holds_structure(input_files.read_bytes(source))


def _from_structure(arguments: Namespace, output: Output) -> Ensemble:
    _refuse(arguments, _SEQUENCE_OPTIONS, "a sequence")
    is_local = arguments.residues is not None or arguments.side_chains
    native = read_native(arguments.source, arguments.chain, keep_ligands=is_local)
    labelled = native.ensemble(native.coords[None])
    check_fits(labelled.atoms, labelled.coords, output, labelled.chemistry)
    return tm.decoys_from_structure(
        native,
        arguments.number,
        arguments.rmsd,
        [open_conformation_model(name) for name in arguments.model or ()] or None,
        arguments.seed,
        residues=arguments.residues,
        side_chains=arguments.side_chains,
        loose=arguments.loose,
        n_jobs=arguments.jobs,
    )


def _from_sequence(arguments: Namespace, output: Output) -> Ensemble:
    _refuse(arguments, _STRUCTURE_OPTIONS, "a structure")
    name, *others = arguments.model or [None]
    if others:
        raise InputError("a sequence is of one polymer; give --model once")
    model, ends = open_conformation_model(name) if name else None, arguments.ends or "standard"
    chain, brackets = read_paired_sequence(
        arguments.sequence if arguments.source is None else Path(arguments.source),
        arguments.polymer or (None if model is None else model.polymer_),
        arguments.base_pairs,
    )
    check_length(chain.name, len(chain))
    atoms = topology_of(ChainBuilder(chain.residues), chain.polymer, ends).atoms
    check_fits(atoms, np.zeros((1, len(atoms), 3)), output)
    return tm.decoys_from_sequence(
        chain,
        arguments.number,
        model,
        arguments.seed,
        polymer=chain.polymer,
        compact=arguments.compact,
        secondary_structure=arguments.secondary_structure,
        base_pairs=brackets,
        ends=ends,
        n_jobs=arguments.jobs,
    )


def _refuse(arguments: Namespace, options: tuple[str, ...], start: str) -> None:
    for name in options:
        if getattr(arguments, name):
            raise InputError(
                f"--{name.replace('_', '-')} is for decoys from {start}; "
                f"leave it out, or start from {start}"
            )


def _describe(decoys: Ensemble) -> str:
    scores = decoys.scores
    column = next(name for name in _SUMMARIES if name in scores and scores[name].notna().any())
    ends = span(scores[column].min(), scores[column].max())
    return (
        f"{counted(len(decoys), 'decoy')} ({_SUMMARIES[column]} {ends} Å, "
        f"{(scores['clashes'] == 0).sum():,} without a clash)"
    )
