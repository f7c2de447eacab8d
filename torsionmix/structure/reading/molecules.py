"""Read the atoms of models and frames, together with their angles."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import FloatArray, IntArray, PathLike
from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.altlocs import favouring_links
from torsionmix.structure.reading.atoms import Atoms, Entry
from torsionmix.structure.reading.batch import open_source
from torsionmix.structure.reading.chain_sequences import ChainSequence
from torsionmix.structure.reading.entry_records import DeclaredLink, EntryRecords
from torsionmix.structure.reading.md_files import Run, Simulation
from torsionmix.structure.reading.measuring import analyze, as_table, labelled, load_entry
from torsionmix.structure.reading.sources import Source, find_sources, naming
from torsionmix.structure.reading.trajectories import choose_frames
from torsionmix.structure.residue_names import WATERS
from torsionmix.structure.residue_ranges import ResidueSelection
from torsionmix.structure.selection.filters import Filters, Names, check_stride, report_unmatched
from torsionmix.structure.selection.models import (
    FIRST_ONLY,
    ModelChoice,
    Models,
    check_models,
    choose_models,
)
from torsionmix.structure.tables.columns import ANGLES, Columns

# The columns that tell one atom from another.
_LABELS = ["chain", "resseq", "icode", "resname", "name"]


@dataclass(frozen=True)
class Molecule:
    """One conformer of one model or frame, with its ligands, water and hydrogens.

    Attributes
    ----------
    atoms : DataFrame
        chain, resseq, icode, resname, name (as in the file), standard_name, element, hetero,
        altloc, charge, bfactor and occupancy (NaN where the file has none), and three more.
        ``row`` is the position of the atom's residue in ``table``, or −1 for a ligand, water, an
        ion or a cap. ``molecule`` counts from 0, and differs wherever the file parts atoms by a
        chain id, a segid, a TER record or ``label_asym_id``. ``seq_id`` is the residue's position
        in its chain's sequence, from 1, as ``label_seq_id`` gives it, or else 0. A residue's atoms
        are consecutive.
    coords : ndarray of shape (n_atoms, 3)
    table : DataFrame
        The angle table.
    quadruples : ndarray of shape (n_rows, n_angles, 4)
        The atoms of each angle, in the order of the table's columns; −1 where it is NaN.
    n_models : int
        In the whole structure.
    n_alternates : int
        The atoms of this model that were left out as alternate locations.
    parents : dict
        The standard residue that the file declares for each modified residue's name.
    sequences : dict
        The `ChainSequence` that the file states for each chain id, if it states any.
    records : EntryRecords
        The cell, links and assemblies that the file states.
    """

    atoms: pd.DataFrame
    coords: FloatArray
    table: pd.DataFrame
    quadruples: IntArray
    n_models: int
    n_alternates: int
    parents: dict[str, str] = field(default_factory=dict)
    sequences: dict[str, ChainSequence] = field(default_factory=dict)
    records: EntryRecords = field(default_factory=EntryRecords)


def read_molecule(source: Any) -> Molecule:
    """Read the atoms and angles of the first model of one structure file or Bio.PDB entity.

    Of alternate locations, those that make a declared link are preferred.
    """
    found, *others = find_sources(source)
    if others:
        raise InputError(f"{source}: this holds {len(others) + 1} structures; give one")
    entry = load_entry(found, all_atoms=True)
    return _as_molecule(entry, next(iter(entry.models)), found, entry.records.links)


def iter_molecules(
    source: Any,
    models: Models | Mapping[str, Collection[int]] = "all",
    *,
    trajectory: Any = None,
    stride: int = 1,
) -> Iterator[Molecule]:
    """Yield models or frames in the order of the files, as `read_angles` finds them.

    ``models`` may also map names in the ``structure`` column to model numbers, and then no other
    structure is read. Frames have no water, and their molecules are whole and together.
    """

    def chosen(name: str) -> ModelChoice | None:
        if isinstance(models, Mapping):
            return check_models(models[name]) if name in models else None
        return check_models(models)

    with open_source(source, trajectory) as opened:
        if isinstance(opened, Simulation):
            runs = [run for run in opened.runs if chosen(run.name)]
            if isinstance(models, Mapping):
                picks = [
                    pick
                    for run in runs
                    for pick in choose_frames([run], check_models(models[run.name]), stride)
                ]
            else:
                picks = choose_frames(runs, check_models(models), stride)
            for run, frames in picks:
                yield from _frames(opened, run, frames)
            return
        for found in opened:
            if numbers := chosen(found.name):
                entry = load_entry(found, all_atoms=True)
                with naming(found):
                    present = choose_models(numbers, list(entry.models), stride)
                yield from (_as_molecule(entry, number, found) for number in present)


def _frames(simulation: Simulation, run: Run, numbers: Sequence[int]) -> Iterator[Molecule]:
    found = Source(None, run.name, run.label)
    for number in numbers:
        with naming(found):
            atoms = simulation.model(run, number)
        if atoms is not None:
            molecule = _as_molecule(Entry({number: atoms}), number, found)
            yield replace(molecule, n_models=run.frames.n_frames)


def _as_molecule(
    entry: Entry, number: int, found: Source, links: Sequence[DeclaredLink] = ()
) -> Molecule:
    with naming(found):
        model = entry.models[number]
        conformer, topology = analyze(favouring_links(model, links), entry.parents)
    for note in dict.fromkeys(entry.notes + topology.notes):
        warn(f"{found}: {note}")
    atoms = replace(conformer.atoms, occupancy=model.occupancy[conformer.index])
    rows = np.full(len(conformer.starts), -1)
    rows[topology.residues] = np.arange(len(topology.residues))
    row = rows[conformer.residue]
    columns = {
        "chain": np.where(row < 0, atoms.chain, topology.labels["chain"][row]),
        **{name: getattr(atoms, name) for name in ("resseq", "icode", "resname", "name")},
        "standard_name": conformer.names,
        "element": conformer.elements,
        **{name: getattr(atoms, name) for name in ("hetero", "altloc", "bfactor", "occupancy")},
        "charge": np.zeros_like(row) if atoms.charge is None else atoms.charge,
        "row": row,
        "molecule": _number_molecules(atoms)[conformer.starts][conformer.residue],
        "seq_id": np.zeros_like(row) if atoms.seq_id is None else atoms.seq_id,
    }
    table = as_table(labelled(topology.measure(atoms.coords), found.name, number))
    quadruples = topology.atoms_of(ANGLES)
    quadruples[table[list(ANGLES)].isna().to_numpy()] = -1
    counts = len(entry.models), len(model.coords) - len(atoms.coords)
    return Molecule(
        pd.DataFrame(columns),
        atoms.coords,
        table,
        quadruples,
        *counts,
        entry.parents,
        entry.sequences,
        entry.records,
    )


def _number_molecules(atoms: Atoms) -> IntArray:
    marks = [atoms.chain, atoms.segid, *([] if atoms.n_ters is None else [atoms.n_ters])]
    return pd.MultiIndex.from_arrays(marks).factorize()[0]


def read_ensemble(
    source: Any,
    models: Models | pd.DataFrame = "all",
    *,
    chains: Names = None,
    residue_numbers: ResidueSelection | None = None,
    stride: int = 1,
    trajectory: PathLike | list[PathLike] | None = None,
) -> Ensemble:
    """Read the coordinates of a structure's models, or of a trajectory's frames.

    Ligands and hydrogens are kept, and water is left out. Of alternate locations, it keeps those
    that `read_angles` measures. Molecules that a periodic box cuts are made whole.

    Parameters
    ----------
    source : path, folder, glob pattern, Bio.PDB entity, or a list of them
        Anything that `read_angles` takes. All the models must have the same atoms.
    models : "all", "first", int, iterable of int, text such as "20-", or DataFrame
        Which models or frames to read, by their numbers from 1; they come in the file's order.
        Or rows of a table with the columns structure and model, such as those of `frame_table`,
        which give one conformation each, in their order.
    chains : str or list of str, optional
        Chain ids to keep, as "A,B" or ["A", "B"]. A blank id is "" or "_".
    residue_numbers : str or iterable of int, optional
        Residues to keep, as "10-20", "A:52A-60,B:7" or ``range(10, 21)``.
    stride : int
        Read every so many of the chosen models or frames.
    trajectory : path or list of paths, optional
        Frames for the topology in ``source``.

    Returns
    -------
    Ensemble
        Its scores are the structure and model of each conformation.

    Raises
    ------
    InputError
        If a file cannot be read, a model is absent, or the models differ in their atoms.
    """
    filters = Filters.parse(chains, residue_numbers=residue_numbers)
    stride = check_stride(stride)
    if not isinstance(models, pd.DataFrame):
        if isinstance(models, str) and models == "first":
            models = FIRST_ONLY
        molecules = iter_molecules(source, models, trajectory=trajectory, stride=stride)
        return as_ensemble(molecules, filters=filters)
    if not {"structure", "model"} <= set(models.columns):
        raise InputError("models is a table without the columns structure and model; give both")
    keys = list(zip(map(str, models["structure"]), map(int, models["model"]), strict=True))
    keys = keys[::stride]
    numbers = defaultdict(set)
    for structure, model in keys:
        numbers[structure].add(model)
    return as_ensemble(iter_molecules(source, numbers, trajectory=trajectory), keys, filters)


def as_ensemble(
    molecules: Iterable[Molecule],
    keys: Sequence[tuple[str, int]] | None = None,
    filters: Filters | None = None,
) -> Ensemble:
    """The molecules less their water, with ``structure`` and ``model`` as the scores.

    ``keys`` are such pairs, and choose the conformations and their order; they may repeat.
    """
    atoms, coords, first, cell = None, {}, "", None
    for molecule in molecules:
        key = molecule.table["structure"].iloc[0], int(molecule.table["model"].iloc[0])
        is_kept = ~molecule.atoms["resname"].isin(WATERS) & (molecule.atoms["element"] != "X")
        if filters is not None:
            is_kept &= filters.passes(_label_columns(molecule.atoms))
        own = molecule.atoms[is_kept].reset_index(drop=True)
        if atoms is None:
            atoms, first, cell = own, _label(key), molecule.records.cell
        elif not own[_LABELS].equals(atoms[_LABELS]):
            raise InputError(
                f"{_label(key)} has other atoms than {first}, so they are not one ensemble; "
                "give conformations of one molecule"
            )
        coords[key] = molecule.coords[is_kept.to_numpy()]
    keys = list(coords) if keys is None else keys
    absent = [_label(key) for key in keys if key not in coords]
    if atoms is None or absent:
        raise InputError(f"no coordinates for {(absent or ['any model'])[0]}; give its structure")
    if filters is not None:
        if atoms.empty:
            raise InputError(f"no atom of {first} passes the filters ({filters}); {filters.remedy}")
        kept = _label_columns(atoms)
        report_unmatched([name for name in filters.names() if not name.admits_any(kept)])
    columns = [*_LABELS, "element", "hetero"]
    columns += [name for name in ("occupancy", "bfactor") if atoms[name].notna().all()]
    if atoms["charge"].any():
        columns.append("charge")
    scores = pd.DataFrame(keys, columns=["structure", "model"])
    models = np.array([coords[key] for key in keys])
    return Ensemble(
        models, atoms[columns], scores, chemistry=Chemistry(cell=cell) if cell else None
    )


def _label_columns(atoms: pd.DataFrame) -> Columns:
    """What the filters on chains and residue numbers look at."""
    columns = {name: atoms[name].to_numpy(dtype=str) for name in ("chain", "icode")}
    return columns | {"resseq": atoms["resseq"].to_numpy()}


def _label(key: tuple[str, int]) -> str:
    return f"model {key[1]} of {key[0]}"
