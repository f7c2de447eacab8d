"""Give a native the residues of a plan, with every atom and bond that they need."""

from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.completion.chain_plan import ABSENT, PlannedResidue
from torsionmix.modeling.side_chains.rotamer_draws import residue_atoms
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.chain_ends import terminal_oxygen
from torsionmix.structure.connectivity import tabled_bonds
from torsionmix.structure.measures import superimpose
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.preparation.topology import MoleculeTopology, torsion_atoms_by_name
from torsionmix.structure.residues import MAIN_CHAIN, NUCLEOTIDE_BACKBONE, PHOSPHATE, RESIDUES

_PEPTIDE = ("N", "CA", "C", "O")
_SUGAR_RING = ("C5'", "C4'", "C3'", "O4'", "C2'")
_BEYOND_THE_END = ("OXT", "OP3")


def with_residues(native: Native, plan: list[PlannedResidue]) -> Native:
    """The native with the planned residues, whose atoms are marked as built.

    The coordinates are NaN for the residues that were absent, and for the atoms of their
    neighbours that must be built with them. Other new atoms lie at their usual angles.
    """
    old = native.topology
    new_row = np.full(len(old.residues) + 1, -1)
    for row, residue in enumerate(plan):
        new_row[residue.row] = row if residue.row != ABSENT else -1
    kept = _kept_atoms(native, plan, new_row[old.row])
    atoms = old.atoms.assign(row=new_row[old.row], source=np.arange(len(kept)))[kept]
    atoms = _renamed(atoms, plan)
    atoms = pd.concat([atoms, _lacking_atoms(native, atoms, plan)])
    atoms = atoms.sort_values("residue", kind="stable").reset_index(drop=True)
    source = atoms.pop("source").to_numpy()
    atoms["residue"] = pd.factorize(atoms["residue"])[0]

    residues = pd.DataFrame(
        [(r.chain, *r.label, r.resname, r.parent, r.polymer) for r in plan],
        columns=["chain", "resseq", "icode", "resname", "parent", "polymer"],
    ).assign(segment=np.cumsum([not residue.follows for residue in plan]))
    index = np.full(len(kept) + 1, -1)
    index[source[source >= 0]] = np.flatnonzero(source >= 0)
    torsion_atoms = torsion_atoms_by_name(atoms, residues)
    # A modified residue has the torsions that the reader found, whatever its atoms are called.
    modified = np.unique(atoms["row"][(atoms["standard"] == "") & (atoms["row"] >= 0)])
    found = index[old.torsion_atoms[[plan[row].row for row in modified]]]
    is_whole = (found >= 0).all(axis=-1, keepdims=True)
    torsion_atoms[modified] = np.where(is_whole, found, torsion_atoms[modified])

    topology = MoleculeTopology(atoms, residues, torsion_atoms, np.empty((0, 2), int))
    bonds = np.vstack([index[old.bonds], tabled_bonds(atoms), _links(topology, plan)])
    bonds = np.unique(np.sort(bonds[(bonds >= 0).all(axis=1)]), axis=0)
    topology = replace(topology, bonds=bonds)
    coords = np.vstack([native.coords, np.full(3, np.nan)])[source]
    _place(topology, coords, plan, native.angles)
    _lay_bases(native, topology, coords, plan)
    return replace(native, topology=topology, coords=coords)


def _kept_atoms(native: Native, plan: list[PlannedResidue], rows: IntArray) -> BoolArray:
    atoms = native.topology.atoms
    names = atoms["standard_name"]

    def in_rows(marks: list[bool]) -> BoolArray:
        return np.isin(rows, np.flatnonzero(marks))

    is_new = [residue.row == ABSENT and residue.follows for residue in plan]
    follows_new = [False, *(a.row == ABSENT and b.follows for a, b in pairwise(plan))]
    is_protein = in_rows([residue.polymer == "protein" for residue in plan])
    in_backbone = np.where(
        is_protein, names.isin([*_PEPTIDE, "OXT"]), names.isin(NUCLEOTIDE_BACKBONE)
    )
    is_lost = (native.topology.row >= 0) & (rows < 0)
    is_lost |= in_rows([residue.is_mutated for residue in plan]) & ~in_backbone
    # An atom that ended the chain gives way to the residue that now goes on from there.
    is_lost |= in_rows([*is_new[1:], False]) & (names == "OXT").to_numpy()
    is_lost |= in_rows(follows_new) & (names == "OP3").to_numpy()
    for residue, row in ((r, row) for row, r in enumerate(plan) if r.is_mutated):
        own = [*RESIDUES[residue.parent].atoms, *_BEYOND_THE_END]
        is_lost |= (rows == row) & ~names.isin(own).to_numpy()
    return ~is_lost


def _renamed(atoms: pd.DataFrame, plan: list[PlannedResidue]) -> pd.DataFrame:
    atoms = atoms.astype({"residue": float})
    is_mutated = atoms["row"].isin([row for row, residue in enumerate(plan) if residue.is_mutated])
    names = [plan[row].parent for row in atoms["row"][is_mutated]]
    for column in ("resname", "standard"):
        atoms.loc[is_mutated, column] = names
    atoms.loc[is_mutated, "name"] = atoms["standard_name"][is_mutated]
    atoms.loc[is_mutated, "hetero"] = False
    return atoms


def _lacking_atoms(native: Native, atoms: pd.DataFrame, plan: list[PlannedResidue]) -> pd.DataFrame:
    """The rows of the atoms to add. An absent residue's ``residue`` is a fraction, to sort by."""
    members, names = atoms.groupby("row").indices, atoms["standard_name"].to_numpy()
    standard, order = atoms["standard"].to_numpy(), atoms["residue"].to_numpy()
    ends = _chain_ends(native, plan)
    present = np.array(sorted(row for row in members if row >= 0))
    records = []
    for row, residue in enumerate(plan):
        is_absent, is_linked = residue.row == ABSENT, residue.follows
        if is_absent:
            # It takes its other labels from the residue that its run hangs from.
            k = np.searchsorted(present, row)
            hangs_back = k > 0 and all(r.follows for r in plan[present[k - 1] + 1 : row + 1])
            anchor = present[k - 1] if hangs_back else present[k]
            template, has = members[anchor][0], set()
            place = order[template] + (row - anchor) / (2 * len(plan))
        else:
            template, has = members[row][0], set(names[members[row]])
            place = order[template]
        wanted = RESIDUES[residue.parent].atoms if is_absent or standard[template] else ()
        if not is_linked and "P" not in has:
            wanted = tuple(name for name in wanted if name not in PHOSPHATE)
        if row in ends and (is_absent or has >= set(_PEPTIDE)):
            wanted += ("OXT",)
        lacking = [name for name in wanted if name not in has]
        if not is_absent and not residue.is_mutated:
            # The native has built all else that fits onto the atoms that are there.
            follows_new = is_linked and plan[row - 1].row == ABSENT
            addable = ("OXT", "O5'", "O3'", *(PHOSPHATE if follows_new else ()))
            lacking = [name for name in lacking if name in addable]
        records += [(template, row, place, name) for name in lacking]

    templates, rows, places, new_names = zip(*records, strict=True) if records else ([],) * 4
    added = atoms.iloc[list(templates)].assign(
        row=np.array(rows, dtype=int),
        residue=np.array(places, dtype=float),
        name=list(new_names),
        standard_name=list(new_names),
        element=[name[0] for name in new_names],
        built=True,
        occupancy=0.0,
        charge=0,
        source=-1,
    )
    is_new = np.array([plan[row].row == ABSENT for row in rows], dtype=bool)
    new = [plan[row] for row in rows if plan[row].row == ABSENT]
    if not new:
        return added if len(added) else atoms.iloc[:0]
    added.loc[is_new, "resseq"] = np.array([r.label[0] for r in new], dtype=added["resseq"].dtype)
    added.loc[is_new, "icode"] = [residue.label[1] for residue in new]
    for column in ("resname", "standard"):
        added.loc[is_new, column] = [residue.parent for residue in new]
    added.loc[is_new, "hetero"], added.loc[is_new, "seq_id"] = False, 0
    return added


def _chain_ends(native: Native, plan: list[PlannedResidue]) -> set[int]:
    """The rows of the amino acids that end a chain, with nothing bonded to their C."""
    old = native.topology
    is_link = np.not_equal(*old.row[old.bonds.T])
    is_link &= np.isin(old.row[old.bonds], [-1, *(residue.row for residue in plan)]).all(axis=1)
    is_carbon = old.atoms["standard_name"].to_numpy()[old.bonds] == "C"
    goes_on = set(old.row[old.bonds[is_carbon & is_link[:, None]]].tolist()) - {ABSENT}
    after_gap = set(old.row[native.gaps[:, 1]].tolist())
    return {
        row
        for row, (residue, following) in enumerate(pairwise([*plan, None]))
        if residue and residue.polymer == "protein" and residue.row not in goes_on
        if not (following and (following.follows or following.row in after_gap))
        if not (following and _is_later_in_sequence(following, residue))
    }


def _is_later_in_sequence(residue: PlannedResidue, other: PlannedResidue) -> bool:
    return residue.chain == other.chain and None not in (residue.position, other.position)


def _links(topology: MoleculeTopology, plan: list[PlannedResidue]) -> IntArray:
    """The bonds along the main chain that a new residue is in, and those that were mended."""
    links, is_built = [np.empty((0, 2), int)], topology.atoms["built"].to_numpy()
    for polymer in {residue.polymer for residue in plan}:
        start, *_, end = map(topology.atom_of_rows, MAIN_CHAIN[polymer])
        rows = [
            row
            for row, (before, after) in enumerate(pairwise(plan))
            if after.follows and after.polymer == polymer
            if ABSENT in (before.row, after.row) or is_built[[end[row], start[row + 1]]].any()
        ]
        links.append(np.column_stack([end[:-1], start[1:]])[rows])
    return np.vstack(links)


def _place(
    topology: MoleculeTopology,
    coords: FloatArray,
    plan: list[PlannedResidue],
    old_angles: FloatArray,
) -> None:
    """Fill in the new atoms of the residues that were there."""
    names = topology.atoms["standard_name"].to_numpy()
    is_present = topology.per_atom([residue.row != ABSENT for residue in plan])
    is_due = is_present & np.isnan(coords[:, 0]) & ~np.isin(names, PHOSPHATE)
    for atom in np.flatnonzero(is_due & np.isin(names, ["O5'", "O3'"])):
        row = topology.row[atom]
        builder, atoms = ChainBuilder([plan[row].parent]), residue_atoms(topology, np.array([row]))
        ring = np.flatnonzero(np.isin(builder.names, _SUGAR_RING) & (atoms >= 0))
        whole = builder.build(old_angles[None, [plan[row].row]])[0]
        coords[atom] = superimpose(whole, coords[atoms[ring]], ring)[atoms == atom]

    mutated = [row for row, r in enumerate(plan) if r.is_mutated and r.row != ABSENT]
    for is_protein, group in groupby(mutated, lambda row: plan[row].polymer == "protein"):
        rows = np.array(list(group))
        angles = old_angles[[plan[row].row for row in rows]]
        angles[topology.is_rotamer[rows] & is_protein] = np.nan
        atoms = residue_atoms(topology, rows)
        known = np.where(atoms[:, None] < 0, np.nan, coords[atoms])
        built = ChainBuilder([plan[row].parent for row in rows]).complete(known, angles[None])[0]
        is_new = (atoms >= 0) & is_due[atoms]
        coords[atoms[is_new]] = built[is_new]

    ends = np.flatnonzero(is_due & (names == "OXT"))
    peptide = [coords[topology.atom_of_rows(name)[topology.row[ends]]] for name in _PEPTIDE]
    if len(ends):
        coords[ends] = terminal_oxygen(*peptide)
    # An O that was only guessed would fix the direction in which the chain goes on.
    goes_on = topology.per_atom([*(r.row == ABSENT and r.follows for r in plan[1:]), False])
    coords[goes_on & (names == "O") & topology.atoms["built"].to_numpy()] = np.nan


def _lay_bases(
    old: Native, topology: MoleculeTopology, coords: FloatArray, plan: list[PlannedResidue]
) -> None:
    """Lay each mutated base where the old one lay.

    All Watson–Crick pairs have their glycosidic bonds in one place, so a pair that is mutated to
    another stays paired. Built onto the sugar, a base would be tilted by the sugar's own errors.
    """
    is_base = ~topology.atoms["standard_name"].isin(NUCLEOTIDE_BACKBONE).to_numpy()
    for row, residue in enumerate(plan):
        if residue.is_mutated and residue.row != ABSENT and residue.polymer != "protein":
            seen = _glycosidic_frame(old.topology, residue.row)
            frame = _glycosidic_frame(topology, row)
            if len(seen) == len(frame) > 0:
                base = is_base & (topology.row == row)
                coords[base] = superimpose(coords, old.coords[seen], frame)[base]


def _glycosidic_frame(topology: MoleculeTopology, row: int) -> IntArray:
    """C1′, the base's atom that is bonded to it, and that atom's two neighbours in the ring."""
    _, carbon, first, second = topology.torsion_atoms[row, topology.angle_names[row] == "chi"][0]
    if first < 0:
        return np.empty(0, dtype=np.int64)
    bonded = topology.bonds[(topology.bonds == first).any(axis=1)]
    return np.r_[carbon, first, second, np.setdiff1d(bonded, [carbon, first, second])]
