"""The work on one structure. It returns what happened, so that it can run in any process."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io.input_files import read_bytes
from torsionmix._wording import counted
from torsionmix.structure.reading.altlocs import Conformer, choose_conformer
from torsionmix.structure.reading.atoms import Atoms, Entry
from torsionmix.structure.reading.biopython_entities import parse_entity
from torsionmix.structure.reading.formats import parse_structure
from torsionmix.structure.reading.md_files import open_simulation
from torsionmix.structure.reading.md_formats import role_of
from torsionmix.structure.reading.sources import Source, naming
from torsionmix.structure.reading.topology import Topology, find_topology
from torsionmix.structure.selection.filters import Filters
from torsionmix.structure.selection.models import ModelChoice, choose_models
from torsionmix.structure.tables.columns import COLUMNS, Columns

# The most warnings about one file. By judgement.
_MOST_NOTES = 5
_NO_POLYMER = "no protein or nucleic acid residue was found; check the atom and residue names"


@dataclass(frozen=True)
class Outcome:
    """What came of one structure, or of one block of frames.

    Attributes
    ----------
    columns : dict of arrays, or None
        The rows that passed the filters, with segments counted from 0.
    labels : dict of arrays, or None
        Those of one frame's rows, if the columns are of many frames.
    error : InputError or None
        Why the structure could not be read.
    notes : list of str
        Warnings for the user.
    tallies : dict
        Counts that are reported once for the whole run.
    """

    columns: Columns | None = None
    labels: Columns | None = None
    error: InputError | None = None
    notes: list[str] = field(default_factory=list)
    tallies: dict[str, int] = field(default_factory=dict)


def load_entry(source: Source, *, all_atoms: bool) -> Entry:
    """Parse a file or an entity."""
    origin = source.origin
    if isinstance(origin, InputError):
        raise origin
    if role_of(origin) in ("snapshot", "topology"):
        simulation = open_simulation(source)
        return Entry({1: simulation.first_model()}, notes=simulation.notes)
    content = read_bytes(origin, source.label) if isinstance(origin, Path) else None
    with naming(source):
        if content is None:
            entry = parse_entity(origin)
        else:
            entry = parse_structure(content, all_atoms=all_atoms)
        if not entry.models:
            raise InputError("no atoms found; give a structure with coordinates")
    return entry


def analyze(atoms: Atoms, declared: dict[str, str]) -> tuple[Conformer, Topology]:
    """Find a model's conformer and topology, or say why it has no angle."""
    unplaced = np.flatnonzero(~np.isfinite(atoms.coords.sum(axis=1)))
    if len(unplaced) == len(atoms):
        raise InputError(_NO_POLYMER)
    conformer = choose_conformer(atoms, declared)
    topology = find_topology(conformer, declared)
    if not len(topology.residues):
        raise InputError(_NO_POLYMER)
    if not topology.defined.any():
        names = set(conformer.names[np.isin(conformer.residue, topology.residues)].tolist())
        cause = (
            f"the residues have only {' and '.join(sorted(names))} atoms"
            if len(names) <= 2
            else "no four atoms of a torsion are present and bonded"
        )
        raise InputError(f"no angle can be measured, as {cause}; give an all-atom model in Å")
    if len(unplaced):
        count, first = counted(len(unplaced), "atom"), atoms.label(int(unplaced[0]))
        topology.notes.append(f"left out {count} without coordinates, first in {first}")
    return conformer, topology


def measure_source(
    source: Source, models: ModelChoice, filters: Filters, stride: int = 1
) -> Outcome:
    """Read one structure's angles."""
    try:
        entry = load_entry(source, all_atoms=False)
        if not filters.admits(entry.resolution):
            return Outcome(tallies={"coarse" if entry.resolution else "no resolution": 1})
        with naming(source):
            numbers = choose_models(models, list(entry.models), stride)
            return _measure_entry(entry, source, numbers, filters)
    except InputError as error:
        return Outcome(error=error)
    except MemoryError:
        cause = "out of memory; allow more, use fewer n_jobs (--jobs), or split the file"
        return Outcome(error=InputError(f"{source}: {cause}"))
    except Exception as error:
        # Whatever one file holds, it must not end a run over thousands of others.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        failure = InputError(f"{source}: could not be read ({cause}); check that it is intact")
        failure.__cause__ = error
        return Outcome(error=failure)


def _measure_entry(
    entry: Entry, source: Source, numbers: Sequence[int], filters: Filters
) -> Outcome:
    parts, notes, n_rows = [], [], 0
    for number in numbers:
        with naming(f"model {number}") if len(entry.models) > 1 else nullcontext():
            conformer, topology = analyze(entry.models[number], entry.parents)
        columns = topology.measure(conformer.atoms.coords)
        n_rows += len(topology.residues)
        notes += topology.notes + filters.doubts(columns)
        parts.append(labelled(filters.apply(columns), source.name, number))
    tallies = {"residues": n_rows, "more models": int(len(numbers) < len(entry.models))}
    notes = list(dict.fromkeys(entry.notes + notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"and {counted(len(notes) - _MOST_NOTES, 'further warning')}"]
    notes = [f"{source}: {note}" for note in notes]
    return Outcome(join_columns(parts), notes=notes, tallies=tallies)


def labelled(columns: Columns, structure: str, model: int) -> Columns:
    """Add the structure and model columns."""
    n_rows = len(columns["segment"])
    # Objects, so that all rows share one string.
    names = np.full(n_rows, structure, dtype=object)
    return {"structure": names, "model": np.full(n_rows, model, dtype=np.int64)} | columns


def as_table(columns: Columns) -> pd.DataFrame:
    """The angle table with these columns."""
    # pandas takes text sooner from objects than from NumPy's strings.
    values = {name: columns[name] for name in COLUMNS}
    text = {
        name: column.astype(object) for name, column in values.items() if column.dtype.kind == "U"
    }
    return pd.DataFrame(values | text)


def join_columns(parts: list[Columns]) -> Columns:
    """Put tables end to end, counting their segments on from one to the next."""
    if len(parts) == 1:
        return parts[0]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    begins = [np.diff(part["segment"], prepend=-1) != 0 for part in parts]
    return joined | {"segment": np.cumsum(np.concatenate(begins)) - 1}
