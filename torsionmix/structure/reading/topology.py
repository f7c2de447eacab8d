"""From one model's atoms to the rows of an angle table and the four atoms of each angle."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix._wording import counted
from torsionmix.structure.measures import dihedral
from torsionmix.structure.reading import modified_residues
from torsionmix.structure.reading.altlocs import Conformer
from torsionmix.structure.reading.atoms import Atoms
from torsionmix.structure.reading.backbone_links import (
    PEPTIDE,
    PHOSPHODIESTER,
    Links,
    find_links,
    stretched_bonds,
    stretched_links,
)
from torsionmix.structure.reading.bonds import LONGEST_BOND, TORN_BOND, distance
from torsionmix.structure.reading.chi_atoms import side_chain_paths
from torsionmix.structure.reading.polymer_residues import (
    PolymerResidues,
    find_members,
    order_along_chains,
)
from torsionmix.structure.residue_names import chain_label
from torsionmix.structure.residues import BACKBONE_TORSIONS
from torsionmix.structure.stereocenters import describe_inverted, inverted_centers
from torsionmix.structure.tables.columns import Columns

_SIDE_CHAIN_ANGLES = {"protein": ("chi1", "chi2", "chi3", "chi4"), "rna": ("chi",)}
#: The angles in the order of `Topology.defined`.
MEASURED = tuple(
    name for kind, chis in _SIDE_CHAIN_ANGLES.items() for name in (*BACKBONE_TORSIONS[kind], *chis)
)
IS_PSEUDO_TORSION = np.isin(MEASURED, ("eta", "theta"))
# So many unbonded residues make a chain a trace, rather than a few free ligands. By judgement.
_SHORTEST_TRACE = 4


@dataclass(frozen=True)
class Topology:
    """All that stays the same from frame to frame.

    Attributes
    ----------
    residues : ndarray of shape (n_rows,)
        The conformer's residue on each row.
    labels : dict of arrays of shape (n_rows,)
        The table's columns from chain to bfactor, and each residue's lowest ``occupancy``.
    defined : ndarray of shape (n_rows, n_angles)
        Which angles can be measured.
    quadruples : ndarray of shape (n_defined, 4)
        Their atoms.
    notes : list of str
        What the user should know.
    """

    residues: IntArray
    labels: Columns
    defined: BoolArray
    quadruples: IntArray
    notes: list[str]

    def measure(self, coords: FloatArray) -> Columns:
        """The labels and angles for coordinates of shape (n_atoms, 3)."""
        angles = np.full(self.defined.shape, np.nan)
        angles[self.defined] = dihedral(*coords.take(self.quadruples.T, axis=0))
        return self.labels | dict(zip(MEASURED, angles.T, strict=True))

    def atoms_of(self, angles: tuple[str, ...]) -> IntArray:
        """The atoms of the named angles, of shape (n_rows, n_angles, 4); −1 where undefined."""
        atoms = np.full((*self.defined.shape, 4), -1)
        atoms[self.defined] = self.quadruples
        return atoms[:, [MEASURED.index(name) for name in angles]]


def find_topology(conformer: Conformer, declared: dict[str, str]) -> Topology:
    """Find the polymer residues and their angles, given the parents that the file declares."""
    peptide, nucleic = find_links(conformer, PEPTIDE), find_links(conformer, PHOSPHODIESTER)
    rows = _find_rows(conformer, peptide, nucleic, declared)
    residues = rows.residues
    first_atoms = conformer.starts[residues]
    labels = {
        name: getattr(conformer.atoms, name)[first_atoms]
        for name in ("chain", "resseq", "icode", "resname")
    }
    chain = labels["chain"] = _chain_labels(labels, conformer.atoms.segid[first_atoms])
    labels["segment"] = np.cumsum(rows.begins | (chain != np.roll(chain, 1))) - 1
    labels["parent"], labels["polymer"], guesses = modified_residues.name_parents(
        conformer, rows, declared
    )

    paths = side_chain_paths(conformer, residues, labels["parent"], rows.is_protein)
    own_atoms = _own_atoms(rows, peptide, nucleic, paths)
    labels["bfactor"], labels["occupancy"] = _quality(conformer.atoms, own_atoms)
    quadruples = np.concatenate(
        [
            _quadruples("protein", peptide, residues, paths, rows.is_protein),
            _quadruples("rna", nucleic, residues, paths, ~rows.is_protein),
        ],
        axis=1,
    )
    defined, damage = _check_bonds(conformer, residues, quadruples)
    notes = _unbonded_chains(chain, rows) + _rowless(conformer, peptide, nucleic) + damage + guesses
    notes += _inverted(conformer) + stretched_links(conformer, peptide, nucleic)
    return Topology(residues, labels, defined, quadruples[defined], notes)


def _unbonded_chains(chain: NDArray[np.str_], rows: PolymerResidues) -> list[str]:
    """Name the chains that are mere traces, or whose coordinates are not in Å."""
    if rows.begins.sum() < _SHORTEST_TRACE:
        return []
    alone = chain[~np.isin(chain, chain[~rows.begins])]
    names, counts = np.unique(alone, return_counts=True)
    if not (traces := list(map(chain_label, names[counts >= _SHORTEST_TRACE].tolist()))):
        return []
    return [
        f"no two residues of chain {', '.join(traces)} are bonded, so no angle spans them; "
        "check that the main chain has all its atoms, in Å"
    ]


def _rowless(conformer: Conformer, *links: Links) -> list[str]:
    """Tell of standard residues that are present but have no main chain to place them by."""
    sites = [atoms for kind in links for atoms in kind.sites.values()]
    is_plain = (conformer.standard != "") & ~conformer.atoms.hetero[conformer.starts]
    lost = conformer.starts[is_plain & (np.max(sites, axis=0) < 0)]
    if not len(lost):
        return []
    count, first = counted(len(lost), "residue"), conformer.atoms.label(lost[0])
    return [f"left out {count} with no main-chain atom, first {first}; check the atom names"]


def _inverted(conformer: Conformer) -> list[str]:
    """Tell of stereocentres of the wrong hand, which no angle in the table shows."""
    atoms = conformer.atoms
    kinds = np.where(conformer.standard == "", atoms.resname[conformer.starts], conformer.standard)
    centers = inverted_centers(kinds, conformer.find, atoms.coords).tolist()
    places = [f"{conformer.names[atom]} of {atoms.label(atom)}" for atom in centers]
    return [describe_inverted(places)] if places else []


def _find_rows(
    conformer: Conformer, peptide: Links, nucleic: Links, declared: dict[str, str]
) -> PolymerResidues:
    others = np.flatnonzero(conformer.standard == "")
    names = conformer.atoms.resname[conformer.starts[others]].tolist()
    is_listed = np.zeros((2, len(conformer.starts)), dtype=bool)
    is_listed[0, others] = [
        bool(modified_residues.listed_amino_acid(name, declared)) for name in names
    ]
    is_listed[1, others] = [bool(modified_residues.listed_base(name, declared)) for name in names]
    in_protein = find_members(conformer, peptide, ("N", "CA", "C"), is_listed[0])
    in_nucleic = find_members(conformer, nucleic, ("C5'", "C4'", "C3'"), is_listed[1])
    return order_along_chains((peptide, in_protein & ~in_nucleic), (nucleic, in_nucleic))


def _chain_labels(labels: Columns, segids: NDArray[np.str_]) -> NDArray[np.str_]:
    """Let segids stand for blank chain ids where residues could not be told apart otherwise."""
    blank = labels["chain"] == ""
    if len(set(segids[blank].tolist())) < 2:
        return labels["chain"]
    numbers = set(zip(labels["resseq"][blank], labels["icode"][blank], strict=True))
    return np.where(blank & (len(numbers) < blank.sum()), segids, labels["chain"])


def _quality(atoms: Atoms, members: IntArray) -> tuple[FloatArray, FloatArray]:
    """The mean B-factor and lowest occupancy of each row of atoms, where −1 is no atom."""
    bfactors = atoms.bfactor[members]
    counted = (members >= 0) & np.isfinite(bfactors)
    total, count = np.where(counted, bfactors, 0).sum(axis=1), counted.sum(axis=1)
    mean = np.divide(total, count, out=np.full(len(members), np.nan), where=count > 0)
    occupancy = np.fmin.reduce(np.where(members >= 0, atoms.occupancy[members], np.nan), axis=1)
    return mean.round(2), occupancy


def _own_atoms(rows: PolymerResidues, peptide: Links, nucleic: Links, paths: IntArray) -> IntArray:
    """The atoms of each row that define angles: its main chain, and the path of χ."""
    protein = np.column_stack([*peptide.sites.values()])[rows.residues]
    sugar = np.column_stack([*nucleic.sites.values()])[rows.residues]
    # An amino acid's path begins with N and CA, which are counted already.
    protein, sugar = np.hstack([protein, paths[:, 2:]]), np.hstack([sugar, paths[:, :4]])
    is_protein = rows.is_protein[:, None]
    return np.hstack([np.where(is_protein, protein, -1), np.where(is_protein, -1, sugar)])


def _quadruples(
    polymer: str, links: Links, residues: IntArray, paths: IntArray, applies: BoolArray
) -> IntArray:
    """The atoms of one polymer's angles, of shape (n_rows, n_angles, 4)."""
    backbone, n_chis = BACKBONE_TORSIONS[polymer], len(_SIDE_CHAIN_ANGLES[polymer])
    quadruples = np.full((len(residues), len(backbone) + n_chis, 4), -1)
    if applies.any():
        for i, sites in enumerate(backbone.values()):
            quadruples[:, i] = np.column_stack([links.site(*site) for site in sites])[residues]
        for i in range(n_chis):
            quadruples[:, len(backbone) + i] = paths[:, i : i + 4]
        quadruples[~applies] = -1
    return quadruples


def _check_bonds(
    conformer: Conformer, residues: IntArray, quadruples: IntArray
) -> tuple[BoolArray, list[str]]:
    """Mark the angles whose four atoms are all present and bonded in a row."""
    defined = (quadruples >= 0).all(axis=-1)
    checked = defined & ~IS_PSEUDO_TORSION
    atoms = quadruples[checked]
    lengths = distance(conformer.atoms.coords, atoms[:, :-1], atoms[:, 1:])
    # In a modified residue, such as a β-amino acid, the usual atoms may rightly not be bonded.
    is_standard = (conformer.standard != "")[conformer.residue[atoms]].all(axis=1)
    is_stretched, is_damaged = np.zeros((2, *defined.shape), dtype=bool)
    is_stretched[checked] = lengths.max(axis=1, initial=0) > np.where(
        is_standard, TORN_BOND, LONGEST_BOND
    )
    is_damaged[checked] = is_stretched[checked] & is_standard
    damaged = np.flatnonzero(is_damaged.any(axis=1))
    is_kept = is_standard & ~is_stretched[checked]
    notes = stretched_bonds(conformer, atoms[is_kept], lengths[is_kept])
    if len(damaged):
        first = conformer.atoms.label(conformer.starts[residues[damaged[0]]])
        notes.append(
            f"angles are left empty in {counted(len(damaged), 'residue')}, first {first}, as a "
            f"bond is longer than {TORN_BOND} Å; if a periodic box split the molecule, pass the "
            "file as its own trajectory= (--trajectory)"
        )
    return defined & ~is_stretched, notes
