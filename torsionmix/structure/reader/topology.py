"""From one model's atoms to the rows of an angle table and the four atoms of each angle."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.dihedrals import dihedral
from torsionmix.structure.reader import parents
from torsionmix.structure.reader.aliases import EITHER_SUGAR
from torsionmix.structure.reader.bonds import LONGEST_BOND, distance
from torsionmix.structure.reader.chains import find_members, order_along_chains
from torsionmix.structure.reader.conformers import Conformer
from torsionmix.structure.reader.links import PEPTIDE, PHOSPHODIESTER, Links, find_links
from torsionmix.structure.reader.side_chains import side_chain_paths
from torsionmix.structure.residues import BACKBONE_TORSIONS, RESIDUES

#: Columns of a table as plain arrays, which are cheaper to make and to send than a DataFrame.
Columns: TypeAlias = dict[str, np.ndarray]

_SIDE_CHAIN_ANGLES = {"protein": ("chi1", "chi2", "chi3", "chi4"), "rna": ("chi",)}
_ANGLES = tuple(
    name for kind, chis in _SIDE_CHAIN_ANGLES.items() for name in (*BACKBONE_TORSIONS[kind], *chis)
)
_IS_PSEUDO_TORSION = np.isin(_ANGLES, ("eta", "theta"))
_POLYMERS = {name: residue.polymer for name, residue in RESIDUES.items()}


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
        angles[self.defined] = dihedral(*coords[self.quadruples.T])
        return self.labels | dict(zip(_ANGLES, angles.T, strict=True))


def find_topology(conformer: Conformer, declared: dict[str, str]) -> Topology:
    """Find the polymer residues and their angles, given the parents that the file declares."""
    peptide, nucleic = find_links(conformer, PEPTIDE), find_links(conformer, PHOSPHODIESTER)
    in_protein, in_nucleic = _find_polymers(conformer, peptide, nucleic, declared)
    after = np.full(len(in_protein), -1)
    for links, members in ((peptide, in_protein), (nucleic, in_nucleic)):
        after[members] = np.where(members[links.after], links.after, -1)[members]
    residues, begins = order_along_chains(in_protein | in_nucleic, after)
    is_protein = in_protein[residues]

    first_atoms = conformer.starts[residues]
    labels = {
        name: getattr(conformer.atoms, name)[first_atoms]
        for name in ("chain", "resseq", "icode", "resname")
    }
    labels["chain"] = _chain_labels(labels, conformer.atoms.segid[first_atoms])
    begins[1:] |= labels["chain"][1:] != labels["chain"][:-1]
    labels["segment"] = np.cumsum(begins) - 1
    labels["parent"], labels["polymer"] = _name_parents(conformer, residues, is_protein, declared)
    _find_unmarked_dna(conformer, residues, labels)
    labels["bfactor"], labels["occupancy"] = (values[residues] for values in _quality(conformer))

    paths = side_chain_paths(conformer, residues, labels["parent"], is_protein)
    quadruples = np.concatenate(
        [
            _quadruples("protein", peptide, residues, paths, is_protein),
            _quadruples("rna", nucleic, residues, paths, ~is_protein),
        ],
        axis=1,
    )
    defined, notes = _check_bonds(conformer, residues, quadruples)
    return Topology(residues, labels, defined, quadruples[defined], notes)


def _find_polymers(
    conformer: Conformer, peptide: Links, nucleic: Links, declared: dict[str, str]
) -> tuple[BoolArray, BoolArray]:
    others = np.flatnonzero(conformer.standard == "")
    names = conformer.atoms.resname[conformer.starts[others]].tolist()
    is_listed = np.zeros((2, len(conformer.starts)), dtype=bool)
    is_listed[0, others] = [bool(parents.listed_amino_acid(name, declared)) for name in names]
    is_listed[1, others] = [bool(parents.listed_base(name, declared)) for name in names]
    in_protein = find_members(conformer, peptide, ("N", "CA", "C"), is_listed[0])
    in_nucleic = find_members(conformer, nucleic, ("C5'", "C4'", "C3'"), is_listed[1])
    return in_protein & ~in_nucleic, in_nucleic


def _chain_labels(labels: Columns, segids: NDArray[np.str_]) -> NDArray[np.str_]:
    """Let segids stand for blank chain ids where residues could not be told apart otherwise."""
    blank = labels["chain"] == ""
    if len(set(segids[blank].tolist())) < 2:
        return labels["chain"]
    numbers = set(zip(labels["resseq"][blank], labels["icode"][blank], strict=True))
    return np.where(blank & (len(numbers) < blank.sum()), segids, labels["chain"])


def _name_parents(
    conformer: Conformer, residues: IntArray, is_protein: BoolArray, declared: dict[str, str]
) -> tuple[NDArray[np.str_], NDArray[np.str_]]:
    parent = conformer.standard[residues]
    polymer = np.array([_POLYMERS.get(name, "protein") for name in parent.tolist()], dtype="U7")
    for row in np.flatnonzero(parent == ""):
        if is_protein[row]:
            parent[row] = parents.amino_acid_parent(conformer, residues[row], declared)
        else:
            found = parents.nucleotide_parent(conformer, residues[row], declared)
            parent[row], polymer[row] = found
    return parent, polymer


def _find_unmarked_dna(conformer: Conformer, residues: IntArray, labels: Columns) -> None:
    """Relabel A, C and G as DNA where they lack O2' in a run that shows no sign of being RNA."""
    is_rna = labels["polymer"] == "rna"
    if not is_rna.any():
        return
    is_deoxy = (conformer.find("O2'")[residues] < 0) & (conformer.find("C2'")[residues] >= 0)
    doubtful = is_rna & is_deoxy & np.isin(labels["resname"], list(EITHER_SUGAR))
    segment = labels["segment"]
    has_ribose = np.isin(
        segment, segment[is_rna & ~doubtful & (conformer.find("C2'")[residues] >= 0)]
    )
    has_dna = np.isin(segment, segment[labels["polymer"] == "dna"])
    is_dna = doubtful & (has_dna | ~has_ribose)
    labels["parent"][is_dna] = np.strings.add("D", labels["parent"][is_dna])
    labels["polymer"][is_dna] = "dna"


def _quality(conformer: Conformer) -> tuple[FloatArray, FloatArray]:
    """Each residue's mean B-factor and lowest occupancy, over its heavy atoms."""
    atoms, starts = conformer.atoms, conformer.starts
    counted = conformer.is_heavy & np.isfinite(atoms.bfactor)
    total = np.add.reduceat(np.where(counted, atoms.bfactor, 0), starts)
    count = np.add.reduceat(counted.astype(int), starts)
    mean = np.divide(total, count, out=np.full(len(starts), np.nan), where=count > 0)
    occupancy = np.fmin.reduceat(np.where(conformer.is_heavy, atoms.occupancy, np.nan), starts)
    # Two roundings, so that the order of the sum cannot tip a value that ends in 5.
    return mean.round(8).round(2), occupancy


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
    checked = defined & ~_IS_PSEUDO_TORSION
    atoms = quadruples[checked]
    lengths = distance(conformer.atoms.coords, atoms[:, :-1], atoms[:, 1:])
    is_stretched = np.zeros_like(defined)
    is_stretched[checked] = (lengths > LONGEST_BOND).any(axis=1)
    # In a modified residue, such as a β-amino acid, the atoms may rightly not be bonded.
    in_standard = (conformer.standard[conformer.residue[quadruples[is_stretched]]] != "").all(
        axis=1
    )
    damaged = np.unique(np.nonzero(is_stretched)[0][in_standard])
    notes = []
    if len(damaged):
        first = conformer.atoms.label(conformer.starts[residues[damaged[0]]])
        notes.append(
            f"{len(damaged)} residue(s), first {first}, have angles left empty because a bond "
            f"is longer than {LONGEST_BOND} Å"
        )
    return defined & ~is_stretched, notes
