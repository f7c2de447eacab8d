"""``torsionmix decoys``."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torsionmix as tm
from torsionmix._errors import InputError
from torsionmix._io import input_files
from torsionmix._wording import counted, span
from torsionmix.cli.console import Console
from torsionmix.cli.model_argument import open_conformation_model
from torsionmix.cli.outputs import ScoredOutput
from torsionmix.modeling.limits import check_count
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.formats import holds_structure
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.sequences import is_fasta_file
from torsionmix.structure.writing.output import check_fits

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

    def check_format(given: Ensemble) -> None:
        check_fits(given.atoms, given.coords, destination.output, given.chemistry)

    make = _from_structure if _is_structure(arguments.source) else _from_sequence
    decoys = make(arguments, check_format)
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


def _from_structure(arguments: Namespace, check: Callable[[Ensemble], None]) -> Ensemble:
    _refuse(arguments, _SEQUENCE_OPTIONS, "a sequence")
    return tm.decoys_from_structure(
        arguments.source,
        arguments.number,
        arguments.rmsd,
        [open_conformation_model(name) for name in arguments.model or ()] or None,
        arguments.seed,
        chains=arguments.chain,
        residues=arguments.residues,
        side_chains=arguments.side_chains,
        loose=arguments.loose,
        n_jobs=arguments.jobs,
        check=check,
    )


def _from_sequence(arguments: Namespace, check: Callable[[Ensemble], None]) -> Ensemble:
    _refuse(arguments, _STRUCTURE_OPTIONS, "a structure")
    name, *others = arguments.model or [None]
    if others:
        raise InputError("a sequence is of one polymer; give --model once")
    return tm.decoys_from_sequence(
        arguments.sequence if arguments.source is None else Path(arguments.source),
        arguments.number,
        open_conformation_model(name) if name else None,
        arguments.seed,
        polymer=arguments.polymer,
        compact=arguments.compact,
        secondary_structure=arguments.secondary_structure,
        base_pairs=arguments.base_pairs,
        ends=arguments.ends or "standard",
        n_jobs=arguments.jobs,
        check=check,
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
