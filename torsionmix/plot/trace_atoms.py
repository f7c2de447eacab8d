"""Reduce conformations to one atom for each residue, and pair the residues of two of them."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, TorsionmixWarning, warn
from torsionmix._io.input_files import plain_name
from torsionmix._types import IntArray
from torsionmix._wording import counted
from torsionmix.inputs.files import Inputs, molecules_of
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.molecules import Molecule
from torsionmix.structure.selection.filters import Filters
from torsionmix.structure.tables.io import read_table

#: The atom that stands for a residue, and the most Å between those of two bonded residues. They
#: are usually 3.8 and 6 Å apart; the margins are by judgement.
LONGEST_LINK = {"CA": 4.5, "C4'": 8.5}
# These are by judgement. Two traces that share less than this are not of one molecule.
_LEAST_SHARED = 0.5
# Other programs' decoys often draw a warning each, and so many are passed on.
_MOST_WARNINGS = 3
_ADDRESS = ["chain", "resseq", "icode", "name"]
_COLUMNS = [*_ADDRESS, "resname", "element", "hetero"]


def trace_of(ensemble: Ensemble, what: str) -> Ensemble:
    """The Cα and C4′ atoms of an ensemble, with its scores. Messages call it ``what``."""
    atoms, rows = _trace_atoms(ensemble.atoms, what)
    if not len(ensemble):
        raise InputError(f"{what}: there is no model to draw")
    return Ensemble(ensemble.coords[:, rows], atoms, ensemble.scores)


def traces_of_inputs(inputs: Inputs) -> Ensemble:
    """The chosen models, with the RMSD that ``torsionmix decoys`` wrote beside them if it did."""
    filters = inputs.filters
    if filters.residues or filters.max_bfactor is not None or filters.min_occupancy:
        raise InputError("traces are of whole stretches; choose those with --chain or --residues")
    if inputs.table_paths:
        raise InputError(f"{inputs.table_paths[0]}: a table has no coordinates to draw traces of")
    ensemble = _chosen_atoms(read_traces(molecules_of(inputs)), inputs)
    scores = scores_beside(inputs.paths[0]) if len(inputs.paths) == 1 else None
    if scores is not None and len(scores) == len(ensemble) and "rmsd" in scores:
        ensemble.scores = scores
    return ensemble


def _chosen_atoms(ensemble: Ensemble, inputs: Inputs) -> Ensemble:
    atoms, filters = ensemble.atoms, inputs.filters
    labels = {name: atoms[name].to_numpy(dtype=str) for name in ("chain", "icode")}
    chosen = Filters(filters.chains, residue_numbers=filters.residue_numbers)
    is_kept = chosen.passes(labels | {"resseq": atoms["resseq"].to_numpy()})
    if not is_kept.any():
        raise InputError(f"{inputs}: no residue passes the filters ({filters}); {filters.remedy}")
    return Ensemble(ensemble.coords[:, is_kept], atoms[is_kept], ensemble.scores)


def scores_beside(path: str) -> pd.DataFrame | None:
    """The table that ``torsionmix decoys`` writes with a file or a folder, if it is there."""
    given = Path(path)
    table = given / "decoys.csv"
    if not given.is_dir():
        table = given.with_name(Path(plain_name(given)).stem + ".csv")
    if not table.is_file():
        return None
    with table.open("rb") as stream:
        is_of_decoys = stream.read(len("decoy,")) == b"decoy,"
    return read_table(table) if is_of_decoys else None


def read_traces(molecules: Iterable[Molecule]) -> Ensemble:
    """The traces of some conformations, whose other atoms may differ, in the residues of all."""
    first, traces = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorsionmixWarning)
        for molecule in molecules:
            labels = molecule.table.iloc[0]
            what = f"model {labels['model']} of {labels['structure']}"
            atoms, rows = _trace_atoms(molecule.atoms[molecule.atoms["row"] >= 0], what)
            coords = molecule.coords[molecule.atoms["row"] >= 0][rows]
            first = atoms if first is None else first
            if not atoms.equals(first):
                own, theirs = match_residues(first, atoms, what)
                found, coords = coords[theirs], np.full((len(first), 3), np.nan)
                coords[own] = found
            traces.append(coords)
    _pass_on(caught)
    is_shared = np.isfinite(traces).all(axis=(0, 2)) if traces else np.empty(0, dtype=bool)
    if first is None or is_shared.sum() < 2:
        raise InputError("the conformations have no stretch in common; give ones of one molecule")
    if not is_shared.all():
        warn(f"left out {counted(int((~is_shared).sum()), 'residue')} that some models lack")
    return Ensemble(np.array(traces)[:, is_shared], first[is_shared])


def _pass_on(caught: list[warnings.WarningMessage]) -> None:
    for warning in caught[:_MOST_WARNINGS]:
        warn(str(warning.message))
    if len(caught) > _MOST_WARNINGS:
        rest = counted(len(caught) - _MOST_WARNINGS, "more warning")
        warn(f"the files drew {rest}; read_angles (torsionmix angles) shows them")


def _trace_atoms(atoms: pd.DataFrame, what: str) -> tuple[pd.DataFrame, IntArray]:
    names = atoms["name"].str.replace("*", "'")
    rows = np.flatnonzero(names.isin(list(LONGEST_LINK)) & (atoms["element"].str.upper() == "C"))
    if len(rows) < 2:
        raise InputError(f"{what}: there is no chain of CA or C4' atoms to draw; give a polymer")
    return atoms.assign(name=names).iloc[rows][_COLUMNS].reset_index(drop=True), rows


def match_residues(own: pd.DataFrame, other: pd.DataFrame, what: str) -> tuple[IntArray, IntArray]:
    """Pair the rows of two traces by their labels; or in order, where only the labels differ."""
    has_one_chain = own["chain"].nunique() == other["chain"].nunique() == 1
    keys = _ADDRESS[1:] if has_one_chain else _ADDRESS
    left, right = (
        atoms.assign(copy=atoms.groupby(keys).cumcount()).reset_index() for atoms in (own, other)
    )
    pairs = left.merge(right, on=[*keys, "copy"])
    rows = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
    n_alike = int((pairs["resname_x"] == pairs["resname_y"]).sum())
    n_in_order = int((own["resname"] == other["resname"]).sum()) if len(own) == len(other) else 0
    if n_in_order > n_alike:
        n_alike, rows = n_in_order, (np.arange(len(own)), np.arange(len(own)))
    if n_alike < _LEAST_SHARED * len(own):
        raise InputError(
            f"{what} has only {n_alike:,} of the {len(own):,} residues of the conformations, by "
            "chain, number and name; give structures of one molecule"
        )
    return rows
