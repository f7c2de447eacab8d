"""Make a structure of the standard residues and links alone, as force fields need it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from torsionmix._errors import warn
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import first_few
from torsionmix.structure.connectivity import CHAIN_BONDS
from torsionmix.structure.preparation.links import (
    DeclaredLinks,
    describe_contacts,
    find_untabled_bonds,
)
from torsionmix.structure.preparation.native import label_residues
from torsionmix.structure.preparation.repair import AS_URIDINE, is_pseudouridine
from torsionmix.structure.preparation.topology import renumber
from torsionmix.structure.reading.molecules import Molecule
from torsionmix.structure.residue_names import (
    D_AMINO_ACIDS,
    NOT_HEAVY,
    STAND_INS,
    chain_label,
    residue_label,
)
from torsionmix.structure.residues import NUCLEOTIDE_BACKBONE, RESIDUES
from torsionmix.structure.selection.filters import Names, as_names
from torsionmix.structure.writing.residue_list import C_CAPS

# A residue can become its parent if it has these atoms, bonded in a row.
_CORES = {"protein": ("N", "CA", "C"), "rna": ("C5'", "C4'", "C3'"), "dna": ("C5'", "C4'", "C3'")}
# The selenium of these amino acids lies within 0.2 Å of where their parent has its sulfur.
_SULFURS = {"MET": "SD", "CYS": "SG"}
# The atoms that no torsion of a side chain or base moves.
_STUBS = NUCLEOTIDE_BACKBONE | {"N", "CA", "C", "O", "OXT", "CB"}
_LISTED = 20


def standardize(molecule: Molecule, chains: Names = None) -> Molecule:
    """Turn modified residues into their parents, and open the links that force fields lack.

    A residue keeps those of its atoms that its parent has too, bonded alike. The others, and the
    side chains of an isopeptide bond or another such link, go, to be built as missing atoms.
    Disulfides, cyclic backbones, caps and ligands stay. Only the ``chains`` are changed, if given.
    """
    name = molecule.table["structure"].iloc[0]
    atoms = label_residues(molecule).assign(built=False)
    # Some programs rename MSE to MET, and leave it its selenium.
    with_selenium = atoms["row"][(atoms["element"] == "SE") & (atoms["row"] >= 0)]
    atoms.loc[atoms["row"].isin(with_selenium), "standard"] = ""
    is_chosen = ~atoms["element"].isin(NOT_HEAVY).to_numpy()
    if chains is not None:
        wanted = [chain_label(chain) for chain in as_names(chains) or [""]]
        is_chosen &= atoms["chain"].map(chain_label).isin(wanted).to_numpy()
    chosen = np.flatnonzero(is_chosen)
    declared = DeclaredLinks.for_atoms(molecule.records.links, atoms)
    bonds = chosen[find_untabled_bonds(atoms.iloc[chosen], molecule.coords[chosen], declared)[0]]

    parents, names, kept = _as_parents(name, molecule, atoms[is_chosen], bonds)
    if (is_addition := _are_additions(atoms, bonds) & is_chosen).any():
        added = [
            f"{own.name} of {residue_label(own.chain, own.resseq, own.icode, own.resname)}"
            for own in atoms[is_addition].itertuples()
        ]
        warn(f"{name}: left out atoms that standard residues lack: {first_few(added, _LISTED)}")
    kept &= ~is_addition
    opened = _unusual_links(atoms, names, bonds[kept[bonds].all(axis=1)])
    if len(opened):
        warn(
            f"{name}: opened links that force fields lack, and built their side chains anew: "
            + describe_contacts(atoms, opened)
        )
        in_side_chain = ~np.isin(names, list(_STUBS))
        rows = atoms["row"].to_numpy()
        kept &= ~(in_side_chain & np.isin(rows, rows[opened[in_side_chain[opened]]]))
    # Hydrogens go with their residues, which a second name would split.
    whole = atoms[atoms["row"].isin(atoms["row"][is_chosen])]
    return _changed(_with_usual_names(molecule, whole), parents, names, kept)


def _with_usual_names(molecule: Molecule, atoms: pd.DataFrame) -> Molecule:
    """Give the standard residues among the atoms the wwPDB's names, as for C5* of rG.

    An amino acid keeps its residue name, which may tell its protonation.
    """
    atoms = atoms[(atoms["row"] >= 0) & (atoms["standard"] != "")]
    bases = atoms[molecule.table["polymer"].to_numpy()[atoms["row"]] != "protein"]
    bases = bases[bases["resname"] != bases["standard"]]
    renamed, table = molecule.atoms.copy(), molecule.table.copy()
    renamed.loc[atoms.index, "name"] = atoms["standard_name"]
    renamed.loc[bases.index, "resname"] = bases["standard"]
    table.loc[table.index[bases["row"]], "resname"] = bases["standard"].to_numpy()
    return replace(molecule, atoms=renamed, table=table)


def _as_parents(
    name: str, molecule: Molecule, atoms: pd.DataFrame, bonds: IntArray
) -> tuple[dict[int, str], np.ndarray, BoolArray]:
    """The new name of each row that changes; and every atom's name, and whether it stays."""
    names = molecule.atoms["standard_name"].to_numpy(dtype=object, copy=True)
    kept = np.ones(len(names), dtype=bool)
    parents, changes, unchanged = {}, defaultdict(list), []
    modified = atoms[(atoms["row"] >= 0) & (atoms["standard"] == "")]
    for members in modified.groupby("row").groups.values():
        row = int(molecule.atoms["row"].iloc[members[0]])
        own = molecule.table.iloc[row]
        parent = STAND_INS.get(own.parent, own.parent)
        shared = _shared_atoms(parent, {names[i]: i for i in members}, bonds, molecule.coords)
        if not shared.keys() >= set(_CORES[own.polymer]):
            unchanged.append(residue_label(own.chain, own.resseq, own.icode, own.resname))
            continue
        kept[molecule.atoms["row"] == row] = False
        kept[list(shared.values())], names[list(shared.values())] = True, list(shared)
        parents[row] = parent
        hand = " (still of the D hand)" if own.resname in D_AMINO_ACIDS else ""
        old = f"{parent} with selenium" if own.resname == parent else own.resname
        changes[f"{old} to {parent}{hand}"].append(residue_label(own.chain, own.resseq, own.icode))
    if changes:
        listed = "; ".join(
            f"{change} at {first_few(at, _LISTED)}" for change, at in changes.items()
        )
        warn(f"{name}: changed modified residues to standard ones: {listed}")
    if unchanged:
        warn(
            f"{name}: kept residues whose main chain is no standard one's, so a force field needs "
            f"their templates: {first_few(unchanged, _LISTED)}"
        )
    return parents, names, kept


def _shared_atoms(
    parent: str, own: dict[str, int], bonds: IntArray, coords: FloatArray
) -> dict[str, int]:
    """Those of a residue's atoms that are its parent's, by the names that they have there.

    They are gathered outward from the main chain. Each must be bonded to those already gathered
    just as it is in the parent, so that the ring of a pyroglutamate, for one, is opened.
    """
    if parent in _SULFURS and "SE" in own:
        own = own | {_SULFURS[parent]: own["SE"]}
    if parent in ("U", "DT") and is_pseudouridine(own, coords):
        own = {AS_URIDINE.get(name, name): atom for name, atom in own.items()}
    template = RESIDUES[parent]
    expected = set(map(frozenset, (*template.bonds, ("C", "OXT"), ("P", "OP3"))))
    found = set(map(frozenset, bonds[np.isin(bonds, list(own.values())).all(axis=1)].tolist()))
    centre = _CORES[template.polymer][1]
    shared = {centre: own[centre]} if centre in own else {}
    waiting = [name for name in (*template.atoms, "OXT", "OP3") if name in own and name != centre]
    while joining := [a for a in waiting if any({a, b} in expected for b in shared)]:
        waiting.remove(name := joining[0])
        if all(({name, b} in expected) == ({own[name], shared[b]} in found) for b in shared):
            shared[name] = own[name]
    return shared


def _are_additions(atoms: pd.DataFrame, bonds: IntArray) -> BoolArray:
    """Mark the atoms that standard residues cannot have, but that would pass for a modification."""
    is_linked = np.zeros(len(atoms), dtype=bool)
    is_linked[bonds[np.not_equal(*atoms["residue"].to_numpy()[bonds.T])]] = True
    is_foreign = [
        bool(kind) and name not in (*RESIDUES[kind].atoms, "OXT", "OP3")
        for kind, name in zip(atoms["standard"], atoms["standard_name"], strict=True)
    ]
    return np.asarray(np.array(is_foreign) & (atoms["row"] >= 0) & (atoms["hetero"] | is_linked))


def _unusual_links(atoms: pd.DataFrame, names: np.ndarray, bonds: IntArray) -> IntArray:
    """The bonds from a side chain or base to another residue of a polymer, less disulfides."""
    rows = atoms["row"].to_numpy()[bonds]
    links = bonds[(rows >= 0).all(axis=1) & np.not_equal(*rows.T)]
    usual = {*CHAIN_BONDS, ("SG", "SG")}
    is_unusual = [
        tuple(sorted(pair)) not in usual and not set(pair) <= _STUBS
        for pair in names[links].tolist()
    ]
    return links[np.array(is_unusual, dtype=bool)]


def _changed(
    molecule: Molecule, parents: dict[int, str], names: np.ndarray, kept: BoolArray
) -> Molecule:
    """The molecule with these parents and atom names, and only the kept atoms."""
    atoms, table = molecule.atoms.copy(), molecule.table.copy()
    is_changed = atoms["row"].isin(parents).to_numpy()
    atoms.loc[is_changed, "resname"] = [parents[row] for row in atoms["row"][is_changed]]
    for column in "name", "standard_name":
        atoms.loc[is_changed, column] = names[is_changed]
    atoms.loc[is_changed, "element"] = [name[:1] for name in names[is_changed]]
    atoms.loc[is_changed, "hetero"], atoms.loc[is_changed, "charge"] = False, 0
    # The polymers are then whole even if all HETATM records are removed.
    is_cap = atoms["resname"].isin(("ACE", *C_CAPS)) & (atoms["row"] < 0)
    is_standard = (label_residues(molecule)["standard"] != "") & (atoms["row"] >= 0)
    atoms.loc[is_cap | is_standard, "hetero"] = False

    renamed = {table["resname"].iloc[row]: parent for row, parent in parents.items()}
    for column in "resname", "parent":
        table[column] = [parents.get(row, old) for row, old in enumerate(table[column])]
    sequences = {
        chain: replace(stated, names=tuple(renamed.get(name, name) for name in stated.names))
        for chain, stated in molecule.sequences.items()
    }
    # A record follows its residues' new names, unless it has lost an atom.
    labels = molecule.atoms[["chain", "resseq", "icode", "standard_name"]]
    gone = set(labels[~kept].itertuples(index=False, name=None))
    links = [
        link._replace(
            first=link.first._replace(resname=renamed.get(link.first.resname, link.first.resname)),
            second=link.second._replace(
                resname=renamed.get(link.second.resname, link.second.resname)
            ),
        )
        for link in molecule.records.links
        if gone.isdisjoint((link.first.key, link.second.key))
    ]
    return replace(
        molecule,
        atoms=atoms[kept].reset_index(drop=True),
        coords=molecule.coords[kept],
        table=table,
        quadruples=renumber(molecule.quadruples, kept),
        sequences=sequences,
        records=replace(molecule.records, links=tuple(links)),
    )
