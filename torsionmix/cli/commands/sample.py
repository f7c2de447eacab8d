"""``torsionmix sample``."""

import math
import os
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._validation import as_generator
from torsionmix._wording import counted
from torsionmix.cli.console import Console
from torsionmix.cli.model_argument import named_mixture, open_model
from torsionmix.cli.outputs import (
    check_table_output,
    labels_and,
    write_rows,
)
from torsionmix.conformation.model import ConformationModel, check_sample_size
from torsionmix.conformation.secondary_structure import parse_secondary_structure
from torsionmix.conformation.sequence_model import BLOCK_ROWS
from torsionmix.inputs.files import STANDARD_STREAM, read_whole
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.structure.reading.sources import naming
from torsionmix.structure.sequences import parse_sequence
from torsionmix.structure.tables.column_names import standard_name

# Rows and angles that are drawn and written at a time, so that memory does not grow with -n.
_BATCH_ROWS = 2**19
_BATCH_CELLS = 2**23


def run(arguments: Namespace, console: Console) -> None:
    check_table_output(arguments.output, [arguments.model, *(arguments.given or ())])
    if (arguments.units or arguments.columns) and not _names_table(arguments.given or []):
        raise InputError(
            "--units and --columns tell how to read a table for --given; leave them out, as "
            "values on the command line and in the output are degrees"
        )
    model = open_model(arguments.model)
    if not isinstance(model, VonMisesMixture):
        write_rows(_draw_chains(model, arguments), arguments.output, console)
        return
    if arguments.sequence or arguments.secondary_structure:
        raise InputError(
            f"{arguments.model}: a mixture knows no sequence; draw rows, then lay them along one "
            "with `torsionmix build --sequence`, or sample from `protein`, `rna` or `dna`"
        )
    model = named_mixture(model, arguments.angles)
    draws = _draw_rows(model, _given_rows(arguments, list(model.feature_names_in_)), arguments)
    write_rows(draws, arguments.output, console, list(model.feature_names_in_))


def _draw_chains(model: ConformationModel, arguments: Namespace) -> Iterator[pd.DataFrame]:
    if arguments.sequence is None:
        raise InputError(f"{arguments.model}: this model draws whole chains; give a --sequence")
    if arguments.angles:
        raise InputError(f"{arguments.model}: this model draws every angle; leave out --angles")
    if arguments.method == "gibbs":
        raise InputError(f"{arguments.model}: this model always draws exactly; leave out --method")
    if arguments.given and not _names_table(arguments.given):
        raise InputError(
            "for a chain, --given takes an angle table of the residues to hold, "
            "whose resseq is their position in the sequence"
        )
    # These two are read first, so that what is left to go wrong is the fault of the table.
    sequence = parse_sequence(arguments.sequence, model.polymer_)
    check_sample_size(len(sequence), 1)
    pins = arguments.secondary_structure
    if pins is not None:
        pins = parse_secondary_structure(pins, len(sequence), model.polymer_)
    path = arguments.given[0] if arguments.given else None
    fixed = read_whole(path, arguments.units, arguments.columns) if path else None
    # These are the library's own blocks, so a seed gives the chains that it gives there.
    rng, size = as_generator(arguments.seed), max(BLOCK_ROWS // len(sequence), 1)
    with track("Drawing", arguments.number, "chains") as advance:
        for start in range(0, arguments.number, size):
            n = min(size, arguments.number - start)
            with naming(path or arguments.model):
                drawn = model.sample(sequence, n, rng, fixed=fixed, secondary_structure=pins)
            yield drawn.assign(model=drawn["model"] + start, segment=drawn["segment"] + start)
            advance(n)


def _draw_rows(
    model: VonMisesMixture, given: pd.DataFrame | None, arguments: Namespace
) -> Iterator[pd.DataFrame]:
    angles, rng = list(model.feature_names_in_), as_generator(arguments.seed)
    total = arguments.number * (1 if given is None else len(given))
    size, method = min(_BATCH_ROWS, _BATCH_CELLS // len(angles)), arguments.method
    with track("Drawing", total, "rows") as advance:
        for start in range(0, total, size):
            index = np.arange(start, min(start + size, total))
            if given is None:
                yield pd.DataFrame(model.sample(len(index), rng, method=method)[0], columns=angles)
            else:
                rows = given.iloc[index // arguments.number].reset_index(drop=True)
                rows[angles] = model.sample_conditional(rows[angles], rng, method=method)
                yield rows
            advance(len(index))


def _names_table(given: list[str]) -> bool:
    return len(given) == 1 and (os.path.exists(given[0]) or not set(given[0]) & set("=,"))


def _given_rows(arguments: Namespace, angles: list[str]) -> pd.DataFrame | None:
    """The rows to complete, with NaN for the angles to draw."""
    if not arguments.given:
        return None
    if not _names_table(arguments.given):
        held = _parse_values(",".join(arguments.given), angles)
        return pd.DataFrame([held]).reindex(columns=angles)
    path = arguments.given[0]
    if path != STANDARD_STREAM and not os.path.exists(path):
        raise InputError(f"--given {path}: no such table; or give values, as {angles[0]}=-60")
    table = read_whole(path, arguments.units, arguments.columns)
    if own := [name for name in angles if name in table]:
        table = (
            table
            if path == STANDARD_STREAM
            else read_whole(path, arguments.units, arguments.columns, own)
        )
    if not own or table.empty:
        raise InputError(f"{path}: no value for any of the model's angles ({', '.join(angles)})")
    table = table.assign(**dict.fromkeys(set(angles) - set(own), np.nan))
    if n_whole := int(table[angles].notna().all(axis=1).sum()):
        warn(
            f"{path}: nothing is left to draw in {n_whole:,} of {counted(len(table), 'row')}, "
            "which are copied; remove the columns or empty the cells that are to be drawn"
        )
    return labels_and(table, angles)


def _parse_values(text: str, angles: list[str]) -> dict[str, float]:
    held: dict[str, float] = {}
    for part in text.rstrip(", ").split(","):
        written, _, value = part.partition("=")
        name = standard_name(written.strip())
        if name not in angles or name in held:
            cause = "is given twice" if name in held else "is no angle of the model"
            raise InputError(
                f"--given {part}: {name!r} {cause}; give each of {', '.join(angles)} at most once"
            )
        try:
            degrees = float(value.replace("−", "-").rstrip("° "))
        except ValueError:
            degrees = math.nan
        if not abs(degrees) <= 360:
            raise InputError(f"--given {part}: give degrees from -360 to 360, as {name}=-60")
        held[name] = degrees
    if len(held) == len(angles):
        raise InputError("--given holds every angle of the model; leave at least one to draw")
    values = held.values()
    if all(abs(value) <= 2 * math.pi for value in values) and any(value % 1 for value in values):
        warn(f"--given {text} is taken as degrees; if these are radians, convert them")
    return {name: math.radians(value) for name, value in held.items()}
