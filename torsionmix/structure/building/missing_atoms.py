"""Build the atoms that a structure's standard residues lack."""

from functools import cache, partial

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.measures import dihedral, superimpose
from torsionmix.structure.residues import PHOSPHATE, RESIDUES

_PSI = 1
# The atoms of an amino acid that no χ moves.
_STUB = {"N", "CA", "C", "O", "OXT", "CB"}
# The values that are tried for an angle that could not be measured: every degree.
_TURNS = np.linspace(-np.pi, np.pi, 360, endpoint=False)
# How far, in Å, an atom that is there may lie from where the built ones would have it.
# By judgement.
_MISFIT = 0.4


def is_incomplete(atoms: pd.DataFrame) -> BoolArray:
    """Mark the atoms of standard polymer residues that lack any but a 5′ phosphate.

    The atom that the optional column leaving names gave its place to a link, and is not missed.
    """
    leaving = np.asarray(atoms.get("leaving", [""] * len(atoms)))
    names, kinds = atoms["standard_name"].to_numpy(), atoms["standard"].to_numpy()
    marked = np.zeros(len(atoms), dtype=bool)
    for row, members in atoms.groupby("row").indices.items():
        if row >= 0 and (kind := kinds[members[0]]):
            missing = set(RESIDUES[kind].atoms) - {*names[members], leaving[members[0]]}
            marked[members] = missing not in (set(), set(PHOSPHATE))
    return marked


def build_missing_atoms(
    atoms: pd.DataFrame, coords: FloatArray, angles: FloatArray
) -> tuple[pd.DataFrame, FloatArray]:
    """Place missing side-chain, sugar, base and oxygen atoms on the main chain that is there.

    One of an amino acid's N, CA and C is placed too, if it has the other two and CB.

    Parameters
    ----------
    atoms : DataFrame
        A molecule's atoms, with the further columns standard, the residue's standard name or "",
        and leaving, the name of an atom that is not to be built or "".
    coords : ndarray of shape (n_atoms, 3)
    angles : ndarray of shape (n_rows, 7)
        Each residue's angles. One that is NaN is built at its usual value.

    Returns
    -------
    atoms : DataFrame
        The new atoms alone, labelled like their residues.
    coords : ndarray of shape (n_new, 3)
    """
    names, kinds = atoms["standard_name"].to_numpy(), atoms["standard"].to_numpy()
    templates, new_names, positions = [], [], []
    members_of = atoms.groupby("row").indices
    rows = np.unique(atoms["row"][is_incomplete(atoms)])
    kind_of_rows = np.array([kinds[members_of[row][0]] for row in rows])
    built_of: dict[int, dict[str, FloatArray]] = {}
    for kind in np.unique(kind_of_rows).tolist():
        own = rows[kind_of_rows == kind]
        present = [
            dict(zip(names[members_of[row]], coords[members_of[row]], strict=True)) for row in own
        ]
        built_of.update(zip(own, _complete_residues(kind, present, angles[own]), strict=True))
    for row in rows:
        members, built = members_of[row], built_of[row]
        built.pop(atoms["leaving"].iloc[members[0]], None)
        for name, position in built.items():
            templates.append(members[0])
            new_names.append(name)
            positions.append(position)
    new = atoms.iloc[templates].assign(
        name=new_names, standard_name=new_names, element=[name[0] for name in new_names], charge=0
    )
    return new, np.reshape(positions, (-1, 3))


@cache
def _builder_of(kind: str) -> ChainBuilder:
    return ChainBuilder([kind])


def _complete_residues(
    kind: str, present: list[dict[str, FloatArray]], angles: FloatArray
) -> list[dict[str, FloatArray]]:
    """The new atoms of some residues of one kind, which are built in one batch for speed."""
    knowns, trials = zip(*map(partial(_trials, kind), present, angles.copy()), strict=True)
    counts, names = list(map(len, trials)), RESIDUES[kind].atoms
    batch = _builder_of(kind).complete(np.repeat(knowns, counts, 0), np.vstack(trials)[:, None])
    new_atoms = []
    by_residue = np.split(batch, np.cumsum(counts)[:-1])
    for own, known, built in zip(present, knowns, by_residue, strict=True):
        is_known = np.isin(names, list(own))
        misfit = np.linalg.norm(built[:, is_known] - known[is_known], axis=-1).max(axis=1)
        best = built[misfit.argmin()]
        is_new = ~is_known & ~np.isnan(best[:, 0]) & ~(misfit.min() > _MISFIT)
        new_atoms.append({names[i]: best[i] for i in np.flatnonzero(is_new)})
    return new_atoms


def _trials(
    kind: str, present: dict[str, FloatArray], angles: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A residue's known atoms, with NaN for the others, and the (m, 7) angles to build it with."""
    last_torsion = ("N", "CA", "C", "OXT")
    if set(last_torsion) <= set(present):
        angles[_PSI] = dihedral(*(present[name] for name in last_torsion))
    names = RESIDUES[kind].atoms
    known = np.array([present.get(name, np.full(3, np.nan)) for name in names])
    builder, is_known = _builder_of(kind), ~np.isnan(known[:, 0])
    if "CB" in present and len({"N", "CA", "C"} - set(present)) == 1:
        # CB stands in for the main-chain atom that is missing, to orient a whole residue.
        anchors = np.flatnonzero(np.isin(names, ["N", "CA", "C", "CB"]) & is_known)
        whole = superimpose(
            builder.build(angles[None, None])[0, : len(names)], known[anchors], anchors
        )
        known = np.where((np.isin(names, ["N", "CA", "C"]) & ~is_known)[:, None], whole, known)
    # An atom that is there can fix an angle that is not measured, as Leu CD2 does χ2 without CD1.
    trials = [angles]
    is_open = np.isnan(angles) & ~np.isnan(builder.usual[0])
    if set(present) <= _STUB:
        is_open[np.arange(len(is_open)) != _PSI] = False
    for column in np.flatnonzero(is_open):
        trials += [np.where(np.arange(len(angles)) == column, turn, angles) for turn in _TURNS]
    return known, np.array(trials)
