"""Prepare a structure for modelling: choose its chains, mend it, and say what was done."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.structure.building.missing_atoms import build_missing_atoms, is_incomplete
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.chemistry import BiologicalAssembly, Chemistry, UnitCell
from torsionmix.structure.connectivity import connected_atoms, tabled_bonds
from torsionmix.structure.ensemble import Ensemble, with_distinct_chains
from torsionmix.structure.preparation.links import (
    DeclaredLinks,
    describe_contacts,
    find_untabled_bonds,
    leaving_atoms,
)
from torsionmix.structure.preparation.repair import find_repairs, relabel_pseudouridines
from torsionmix.structure.preparation.topology import (
    MoleculeTopology,
    renumber,
    torsion_atoms_by_name,
)
from torsionmix.structure.reading.molecules import Molecule, read_molecule
from torsionmix.structure.residue_names import (
    NOT_HEAVY,
    WATERS,
    chain_label,
    residue_label,
    standard_residue,
)
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.selection.filters import Names, as_names
from torsionmix.structure.tables.columns import ANGLES

_NAMES_LISTED = 6
_WRITTEN_COLUMNS = "chain resseq icode resname name element hetero occupancy bfactor charge"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Native:
    """A structure's heavy atoms, with the sequences, links, cell and assemblies of its file.

    The topology's atoms also have the columns of `Molecule.atoms`, and residue, built and leaving.
    """

    name: str
    topology: MoleculeTopology
    coords: FloatArray
    sequences: dict[str, tuple[str, ...]] = field(default_factory=dict)
    declared: DeclaredLinks = field(default_factory=DeclaredLinks)
    cell: UnitCell | None = None
    assemblies: tuple[BiologicalAssembly, ...] = ()

    @cached_property
    def angles(self) -> FloatArray:
        return self.topology.measure(self.coords)

    @cached_property
    def gaps(self) -> IntArray:
        """The CA or C4′ atoms on the two sides of each break in a chain, shape (n_gaps, 2)."""
        centres = self.topology.trace[np.argsort(self.topology.row[self.topology.trace])]
        rows = self.topology.residues.iloc[self.topology.row[centres]]
        before = rows.shift()
        is_gap = (rows["chain"] == before["chain"]) & (rows["polymer"] == before["polymer"])
        is_gap &= (rows["segment"] != before["segment"]) & (rows["resseq"] >= before["resseq"])
        pairs = np.column_stack([np.roll(centres, 1), centres])[is_gap.to_numpy()]
        if not len(pairs):
            return pairs
        # Two molecules may share a chain id. But a protein without OXT has not ended yet.
        atoms, ids = self.topology.atoms, self.as_written[0].atoms["chain"].to_numpy()
        is_acid = np.isin(self.topology.row, atoms["row"][atoms["standard_name"] == "OXT"])
        has_ended = is_acid | (atoms["standard_name"] == "C4'").to_numpy()
        return pairs[np.equal(*ids[pairs.T]) | ~has_ended[pairs[:, 0]]]

    @cached_property
    def gap_bonds(self) -> IntArray:
        """Pairs of atoms that hold together across missing residues or atoms, shape (n, 2)."""
        piece = connected_atoms(self.topology.bonds, len(self.coords))
        apart = np.flatnonzero(
            (np.diff(piece) != 0) & (np.diff(self.topology.atoms["residue"]) == 0)
        )
        return np.vstack([self.gaps, np.column_stack([apart, apart + 1])])

    @cached_property
    def molecule(self) -> IntArray:
        """One label for all the atoms that hold together."""
        return connected_atoms(np.vstack([self.topology.bonds, self.gap_bonds]), len(self.coords))

    @cached_property
    def unseen_rotamers(self) -> BoolArray:
        """The χ angles that end in a built atom, shape (n_residues, 7)."""
        is_built = self.topology.atoms["built"].to_numpy()[self.topology.torsion_atoms[..., 3]]
        return is_built & self.topology.exists & self.topology.is_rotamer

    @cached_property
    def is_loose(self) -> BoolArray:
        """The atoms that no bond ties to a polymer: ligands and ions."""
        return ~np.isin(self.molecule, self.molecule[self.topology.row >= 0])

    @cached_property
    def _is_backbone_bond(self) -> BoolArray:
        topology = self.topology
        backbone = topology.torsion_atoms[topology.exists & ~topology.is_rotamer]
        return np.asarray(np.isin(topology.bonds, backbone).all(axis=1))

    @cached_property
    def cross_links(self) -> IntArray:
        """The bonds from a side chain to another residue, disulfides above all; shape (n, 2)."""
        topology, bonds = self.topology, self.topology.bonds
        is_between = np.not_equal(*topology.atoms["residue"].to_numpy()[bonds.T])
        return bonds[is_between & ~self._is_backbone_bond & (topology.row[bonds] >= 0).any(axis=1)]

    @cached_property
    def declared_pairs(self) -> IntArray:
        """The atoms that the file declares to be linked, bonded yet or not; shape (n, 2)."""
        located = self.declared.locate(self.topology.atoms, self.coords)
        return np.array([pair for _, *pair in located], dtype=np.int64).reshape(-1, 2)

    @cached_property
    def is_cyclic(self) -> bool:
        """Whether a bond joins the two ends of an unbroken backbone."""
        topology = self.topology
        bonds = topology.bonds[self._is_backbone_bond]
        first, last = np.sort(topology.row[bonds[(topology.row[bonds] >= 0).all(axis=1)]]).T
        segment = topology.residues["segment"].to_numpy()
        return bool(((last - first > 1) & (segment[first] == segment[last])).any())

    def subset(self, kept: BoolArray) -> "Native":
        return replace(self, topology=self.topology.subset(kept), coords=self.coords[kept])

    def ensemble(self, coords: FloatArray, scores: pd.DataFrame | None = None) -> Ensemble:
        """Give (m, n_atoms, 3) models the native's labels, B-factors, sequences and links."""
        labelled, _ = self.as_written
        return Ensemble(coords, labelled.atoms, scores, chemistry=labelled.chemistry)

    @cached_property
    def as_written(self) -> tuple[Ensemble, str]:
        """The native itself with an id for each molecule, and a note if any id had to change."""
        topology, atoms = self.topology, self.topology.atoms
        modified = atoms[(topology.row >= 0) & (atoms["standard"] == "")].drop_duplicates("resname")
        parents = topology.residues["parent"].iloc[modified["row"]]
        chemistry = Chemistry(
            atom_names=tuple(atoms["name"].tolist()),
            bonds=topology.bonds,
            starts=tuple(np.flatnonzero(np.diff(atoms["molecule"], prepend=-1)).tolist()),
            sequences=self.sequences,
            parents=dict(zip(modified["resname"], parents, strict=True)),
            cell=self.cell,
            assemblies=self.assemblies,
        )
        labels = atoms[_WRITTEN_COLUMNS.split()].assign(resseq=_with_caps_numbered(atoms))
        return with_distinct_chains(Ensemble(self.coords[None], labels, chemistry=chemistry))

    def describe(self, atoms: BoolArray) -> str:
        """Count by name the residues that the marked atoms belong to, as in "3 ZN, 1 HEM"."""
        marked = self.topology.atoms[atoms].drop_duplicates("residue")
        counts = [f"{n} {name}" for name, n in Counter(marked["resname"]).most_common()]
        return first_few(counts, _NAMES_LISTED)

    def span(self, first: int, end: int) -> str:
        """Name the rows from ``first`` up to ``end``, as in "A:10-20"."""
        start, last = (self.topology.residues.iloc[row] for row in (first, end - 1))
        until = f"-{last.resseq}{last.icode}" if end - first > 1 else ""
        return residue_label(start.chain, start.resseq, start.icode) + until

    def warn(self, message: str) -> None:
        warn(f"{self.name}: {message}")

    def warn_of_broken_links(self) -> None:
        """Name the declared links between residues that are there, which will not be written."""
        topology = self.topology
        for message in self.declared.describe_broken(topology.atoms, self.coords, topology.bonds):
            self.warn(message)


def read_native(source: Any, chains: Names, keep_ligands: bool) -> Native:
    """Read the first model of a structure, and report what becomes of its parts.

    A source that is a `Native` already is returned as it is.
    """
    if isinstance(source, Native):
        return source
    native = assemble_native(read_molecule(source), chains, keep_water=False)
    is_ligand = native.is_loose & (native.topology.atoms["standard"] == "").to_numpy()
    if is_ligand.any() and not keep_ligands:
        native.warn(
            f"left out ligands and ions ({native.describe(is_ligand)}), as their sites move; "
            "they are kept with residues= (--residues) or side_chains= (--side-chains)"
        )
        native = native.subset(~is_ligand)
    _report(native)
    return native


def assemble_native(molecule: Molecule, chains: Names, *, keep_water: bool) -> Native:
    """Keep the heavy atoms of the chosen chains, and build those that their residues lack."""
    is_lost_water = molecule.atoms["resname"].str.upper().isin(WATERS).to_numpy() & (not keep_water)
    is_light = molecule.atoms["element"].isin(NOT_HEAVY).to_numpy()
    name = molecule.table["structure"].iloc[0]
    if molecule.n_models > 1:
        _log.info("%s: took the first model of %d", name, molecule.n_models)
    if molecule.n_alternates:
        _log.info(
            "%s: left out alternate locations (%s)", name, counted(molecule.n_alternates, "atom")
        )
    for marked, what in ((is_lost_water, "water"), (is_light & ~is_lost_water, "hydrogens")):
        if marked.any():
            _log.info("%s: left out %s (%s)", name, what, counted(marked.sum(), "atom"))
    kept = choose_chains(name, molecule, ~is_lost_water & ~is_light, chains)
    return _assemble(name, molecule, kept)


def _assemble(name: str, molecule: Molecule, kept: BoolArray) -> Native:
    table = molecule.table
    atoms, coords, kept, is_stray = _repair(name, molecule, kept)
    columns = np.array([[ANGLES.index(a) for a in ANGLE_NAMES[kind]] for kind in table["polymer"]])
    own = np.arange(len(table))[:, None], columns
    torsion_atoms = renumber(molecule.quadruples[own], kept)
    is_unsound = np.isin(molecule.quadruples[own], np.flatnonzero(is_stray)).any(axis=-1)
    angles = np.where(is_unsound, np.nan, table[list(ANGLES)].to_numpy()[own])

    declared = DeclaredLinks.for_atoms(molecule.records.links, molecule.atoms)
    atoms = atoms.assign(leaving="")
    if is_incomplete(atoms).any():
        atoms["leaving"] = leaving_atoms(atoms, find_untabled_bonds(atoms, coords, declared)[0])
    new, placed = build_missing_atoms(atoms, coords, angles)
    if len(new):
        atoms = pd.concat([atoms, new.assign(built=True, occupancy=0.0)])
        order = np.argsort(atoms["residue"].to_numpy(), kind="stable")
        atoms, coords = atoms.iloc[order], np.vstack([coords, placed])[order]
        torsion_atoms = np.where(torsion_atoms < 0, -1, np.argsort(order)[torsion_atoms])
        named = torsion_atoms_by_name(atoms, table)
        is_new = (named[..., 0] >= 0) & atoms["built"].to_numpy()[named].any(axis=-1)
        torsion_atoms[is_new] = named[is_new]
    atoms = atoms.reset_index(drop=True)
    untabled, overruled = find_untabled_bonds(atoms, coords, declared)
    if len(overruled):
        warn(
            f"{name}: did not bond atoms that touch, as the file's records list no such link: "
            f"{describe_contacts(atoms, overruled)}; if they are bonded, add a LINK record"
        )
    # The atoms of a torsion are bonded in a row, however poor their geometry.
    torsions = torsion_atoms[torsion_atoms[..., 0] >= 0]
    bonds = np.vstack([*(torsions[:, k : k + 2] for k in range(3)), tabled_bonds(atoms), untabled])
    topology = MoleculeTopology(atoms, table, torsion_atoms, np.unique(np.sort(bonds), axis=0))
    sequences = {chain: sequence.names for chain, sequence in molecule.sequences.items()}
    assemblies = _whole_assemblies(name, molecule, set(atoms["chain"]))
    native = Native(name, topology, coords, sequences, declared, molecule.records.cell, assemblies)
    # The subset of all atoms drops the rows of residues that have none left.
    return native.subset(np.ones(len(atoms), bool))


def _whole_assemblies(
    name: str, molecule: Molecule, chains: set[str]
) -> tuple[BiologicalAssembly, ...]:
    """The biological assemblies that have lost none of their polymers."""
    lost, stated = set(molecule.table["chain"]) - chains, molecule.records.assemblies
    if broken := [assembly.id for assembly in stated if assembly.chains & lost]:
        listed = first_few(broken, _NAMES_LISTED)
        _log.info("%s: left out biological assembly %s, which needs other chains", name, listed)
    return tuple(assembly for assembly in stated if not assembly.chains & lost)


def _repair(
    name: str, molecule: Molecule, kept: BoolArray
) -> tuple[pd.DataFrame, FloatArray, BoolArray, BoolArray]:
    """The sound atoms and their positions; and, of all the molecule's, the sound and the stray."""
    atoms, coords = label_residues(molecule)[kept], molecule.coords[kept]
    atoms = relabel_pseudouridines(name, atoms, coords)
    repairs = find_repairs(atoms, coords, molecule.table["segment"].to_numpy())
    for message in repairs.messages():
        warn(f"{name}: {message}")
    is_moved = np.zeros(len(atoms), dtype=bool)
    for atom, position in repairs.moved.items():
        coords[atom], is_moved[atom] = position, True
    occupancy = np.where(is_moved, 0.0, atoms["occupancy"].fillna(1.0))
    atoms = atoms.assign(built=is_moved, occupancy=occupancy)
    stays = ~repairs.is_stray & ~repairs.is_foreign
    is_sound, is_stray = np.zeros((2, len(kept)), dtype=bool)
    is_sound[kept], is_stray[kept] = stays, repairs.is_stray
    return atoms[stays], coords[stays], is_sound, is_stray


def label_residues(molecule: Molecule) -> pd.DataFrame:
    """Add the columns residue, one integer for each, and standard, its standard name or ""."""
    atoms = molecule.atoms
    labels = atoms[["chain", "resseq", "icode", "resname", "row", "molecule"]]
    # A name that the file declares as modified is not the force field's name that it may resemble.
    modified = set(molecule.parents) - set(RESIDUES)
    is_standard = {
        name: bool(standard_residue(name)) and name not in modified
        for name in set(atoms["resname"])
    }
    parents = molecule.table["parent"].tolist()

    def standard_name(name: str, row: int) -> str:
        if row < 0:
            return name if name in RESIDUES else ""
        return str(parents[row]) if is_standard[name] else ""

    standard = list(map(standard_name, atoms["resname"].tolist(), atoms["row"].tolist()))
    return atoms.assign(residue=(labels != labels.shift()).any(axis=1).cumsum(), standard=standard)


def _with_caps_numbered(atoms: pd.DataFrame) -> pd.Series:
    """Residue numbers in which a cap has its own. CHARMM counts it as part of its neighbour."""
    places = pd.MultiIndex.from_frame(atoms[["chain", "resseq", "icode"]])
    is_shared = places.isin(places[atoms["row"] >= 0])
    step = atoms["resname"].map({"ACE": -1, "NME": 1}).fillna(0).astype(int)
    return atoms["resseq"] + step * is_shared


def _report(native: Native) -> None:
    topology, atoms = native.topology, native.topology.atoms
    is_modified = (atoms["standard"] == "").to_numpy() & (topology.row >= 0)
    is_attached = (topology.row < 0) & ~native.is_loose
    n_disulfides = (atoms["element"].to_numpy()[native.cross_links] == "S").all(axis=1).sum()
    n_others = (topology.row[native.cross_links] >= 0).all(axis=1).sum() - n_disulfides
    n_chains = native.as_written[0].atoms["chain"][topology.row >= 0].nunique()
    size = f"{counted(len(topology.residues), 'residue')} in {counted(n_chains, 'chain')}"
    kept = {
        size: True,
        f"modified residues ({native.describe(is_modified)})": is_modified.any(),
        f"attached groups, each rigid ({native.describe(is_attached)})": is_attached.any(),
        f"{counted(n_disulfides, 'disulfide')}, closed": n_disulfides,
        f"{counted(n_others, 'other cross-link')}, closed": n_others,
        "a cyclic backbone, closed": native.is_cyclic,
        f"{counted(len(native.gaps), 'gap')}, with the ends held as they lie": len(native.gaps),
    }
    _log.info("%s: kept %s", native.name, "; ".join(text for text, holds in kept.items() if holds))
    native.warn_of_broken_links()
    if change := native.as_written[1]:
        native.warn(change)
    if (built := atoms["built"].to_numpy()).any():
        native.warn(
            f"built {counted(built.sum(), 'missing atom')}, in {native.describe(built)}; "
            "built atoms have occupancy 0"
        )
    if (incomplete := is_incomplete(atoms)).any():
        native.warn(
            f"kept {native.describe(incomplete)} incomplete, as the missing atoms cannot be built "
            "onto those that are there"
        )


# Choose which chains of a native to use.


# Two atoms coincide within this, in Å, which is less than any bond.
_COINCIDENT = 1.0
# Two chains are alternatives when this many pairs of their atoms coincide. By judgement: a few bad
# contacts do not reach it, and two overlaid residues do.
_COINCIDENT_PAIRS = 10


def choose_chains(name: str, molecule: Molecule, usable: BoolArray, chains: Names) -> BoolArray:
    """Mark the usable atoms of the wanted chains, and of only one where two lie on each other."""
    ids = molecule.atoms["chain"].map(chain_label).to_numpy(dtype=str)
    if chains is not None:
        present = [chain_label(chain) for chain in molecule.table["chain"].unique()]
        wanted = [chain_label(chain) for chain in as_names(chains) or [""]]
        if absent := [chain for chain in wanted if chain not in present]:
            raise InputError(
                f"{name}: there is no chain {absent[0]!r}; choose among {', '.join(present)}"
            )
        if not np.isin(ids[usable], wanted).all():
            _log.info("%s: left out all but chain %s", name, ", ".join(wanted))
        usable = usable & np.isin(ids, wanted)

    for minor, major in _alternatives(molecule, ids, usable).items():
        warn(
            f"{name}: left out chain {minor}, which lies on top of chain {major}; "
            "to keep it instead, choose with chains= (--chain)"
        )
        usable = usable & (ids != minor)
    return usable


def _alternatives(molecule: Molecule, ids: np.ndarray, usable: BoolArray) -> dict[str, str]:
    """Map each chain that coincides with one of higher occupancy, or an earlier one, to that."""
    atoms = np.flatnonzero(usable & (molecule.atoms["row"].to_numpy() >= 0))
    pairs = KDTree(molecule.coords[atoms]).query_pairs(_COINCIDENT, output_type="ndarray")
    shared = Counter(map(frozenset, ids[atoms[pairs]].tolist()))
    occupancy = molecule.atoms["occupancy"].iloc[atoms].groupby(ids[atoms], sort=False).median()
    kept: list[str] = []
    dropped = {}
    for chain in occupancy.sort_values(ascending=False, kind="stable").index:
        rivals = [other for other in kept if shared[frozenset((chain, other))] >= _COINCIDENT_PAIRS]
        if rivals:
            dropped[chain] = rivals[0]
        else:
            kept.append(chain)
    return dropped
