"""The angles themselves, against stored references and other programs."""

import gzip
import json

import biotite.structure as biotite
import gemmi
import numpy as np
import pandas as pd
import pytest
from biotite.structure.io.pdb import PDBFile

import torsionmix as tm
from torsionmix.structure.measures import dihedral
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.tables.columns import COLUMNS, NUCLEIC_ANGLES, PROTEIN_ANGLES, empty_table

SUITE = ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi"]


def assert_close(angles, expected, atol):
    angles, expected = np.asarray(angles, float), np.asarray(expected, float)
    np.testing.assert_array_equal(np.isnan(angles), np.isnan(expected))
    assert np.nanmax(np.abs(np.angle(np.exp(1j * np.nan_to_num(angles - expected))))) < atol


def test_columns_and_types(reference):
    assert tuple(reference) == COLUMNS
    pd.testing.assert_series_equal(reference.dtypes, empty_table().dtypes)
    assert reference.iloc[0, :9].tolist() == ["1ubq", 1, "A", 1, "", "MET", "MET", "protein", 0]
    assert reference[list(NUCLEIC_ANGLES)].isna().all(axis=None)


def test_bfactor_is_the_mean_over_the_atoms_of_the_angles(reference, ubiquitin, edit):
    tyrosine = edit(ubiquitin, [59], "N CA C CB CG CD1", only=True)
    expected = np.mean([float(line[60:66]) for line in tyrosine])
    assert reference.bfactor[58] == pytest.approx(expected, abs=0.005)


def test_protein_agrees_with_biotite(data, reference):
    with gzip.open(data / "1ubq.pdb.gz", "rt") as stream:
        atoms = PDBFile.read(stream).get_structure(model=1)
    atoms = atoms[biotite.filter_amino_acids(atoms)]
    phi, psi, omega_after = biotite.dihedral_backbone(atoms)
    expected = np.column_stack(
        [phi, psi, np.roll(omega_after, 1), biotite.dihedral_side_chain(atoms)]
    )
    assert_close(reference[list(PROTEIN_ANGLES)], expected, 1e-4)


def test_trna_agrees_with_gemmi(data):
    table = tm.read_angles(data / "1ehz.cif.gz").set_index("resseq")
    chain = gemmi.read_structure(str(data / "1ehz.cif.gz"))[0]["A"]

    def angle(number, atoms):
        sites = [(number + name.count("+") - name.count("-"), name) for name in atoms.split()]
        return gemmi.calculate_dihedral(*(chain[n - 1][x.strip("+-")][0].pos for n, x in sites))

    for number in range(2, 76):
        row = table.loc[number]
        base = "C5 C4" if row.resname == "PSU" else "N9 C4" if row.parent in "AG" else "N1 C2"
        expected = {
            "alpha": "O3'- P O5' C5'",
            "zeta": "C3' O3' P+ O5'+",
            "eta": "C4'- P C4' P+",
            "theta": "P C4' P+ C4'+",
            "chi": f"O4' C1' {base}",
        }
        assert_close(row[list(expected)], [angle(number, a) for a in expected.values()], 1e-9)
    assert table.parent[[10, 16, 37, 39, 54, 58]].tolist() == list("GUGUUA")


def test_mdtraj_oracle(shared):
    oracle = json.loads((shared / "published/oracles/1l2y_mdtraj_dihedrals.json").read_text())
    table = tm.read_angles(shared / "odd/1l2y.cif.gz")
    table["omega"] = table.omega.shift(-1)
    for name, expected in oracle.items():
        assert_close(table[name], expected, 1e-5)


def test_barnaba_oracles(shared):
    oracles = shared / "published/oracles"
    table = tm.read_angles(shared / "odd/4p5j.cif.gz")
    for name, expected in json.loads((oracles / "4p5j_barnaba_dihedrals.json").read_text()).items():
        # barnaba does not know the modified last residue, A23.
        n_known = np.flatnonzero(np.isfinite(expected))[-1] + 1
        assert n_known >= len(table) - 2
        assert_close(table[name][:n_known], expected[:n_known], 2e-5)
    table = tm.read_angles(shared / "odd/barnaba_sample1_amber_rna.pdb.gz")
    expected = np.loadtxt(oracles / "sample1_barnaba_angles.dat", usecols=range(1, 8))
    assert_close(table[SUITE], expected, 1e-4)


@pytest.mark.filterwarnings("ignore:.*no parent on record")
@pytest.mark.parametrize(
    ("name", "n_rows", "n_segments", "parents"),
    [
        ("odd/1A8O.pdb", 70, 1, {"MSE": "MET"}),
        ("odd/1AS5.cif", 24, 1, {"HYP": "PRO"}),
        ("odd/1GID_rosetta.pdb", 158, 3, {"rG": "G"}),
        ("odd/1pfe.cif", 16, 3, {"DSN": "SER", "MVA": "VAL"}),
        ("odd/2XHE.pdb", 787, 5, {}),
        ("odd/2n0n_M1.pdb", 11, 1, {"AIB": "ALA", "PH8": "UNK"}),
        ("odd/3JQH.cif", 23, 1, {}),
        ("odd/3ptb_amber.pdb", 223, 1, {"HIE": "HIS", "CYX": "CYS"}),
        ("odd/4i39.cif", 125, 1, {}),
        ("odd/4qln.pdb", 117, 3, {}),
        ("odd/5h73.pdb", 363, 1, {}),
        ("odd/6RS3.cif", 22, 1, {"GF2": "DG"}),
        ("odd/6WQA.cif", 391, 2, {}),
    ],
)
def test_awkward_files(shared, name, n_rows, n_segments, parents):
    table = tm.read_angles(shared / f"{name}.gz")
    assert (len(table), table.segment.nunique()) == (n_rows, n_segments)
    assert parents.items() <= dict(zip(table.resname, table.parent, strict=True)).items()


@pytest.mark.parametrize("name", ["protein/train/1a8iH", "protein/train/1mofH", "rna/train/1l2x"])
def test_files_that_stop_the_stock_parser(shared, name):
    table = tm.read_angles(shared / f"corpus/{name}.pdb.gz")
    assert (table.phi.notna() | table.delta.notna()).mean() > 0.95


def test_molecule_holds_every_atom_and_the_same_table(data, reference):
    molecule = read_molecule(data / "1ubq.pdb.gz")
    pd.testing.assert_frame_equal(molecule.table, reference)
    atoms = molecule.atoms
    assert molecule.coords.shape == (660, 3)
    assert molecule.coords[0].tolist() == [27.340, 24.430, 2.614]
    assert set(atoms.resname[atoms.row < 0]) == {"HOH"}
    in_chain = atoms[atoms.row >= 0]
    np.testing.assert_array_equal(reference.resseq[in_chain.row], in_chain.resseq)


@pytest.mark.parametrize("name", ["6tna.pdb.gz", "3al1.pdb.gz", "1a1f.pdb.gz"])
def test_atoms_left_unparsed_change_nothing(data, name):
    pd.testing.assert_frame_equal(read_molecule(data / name).table, tm.read_angles(data / name))


def test_molecule_names_the_atoms_of_each_angle(data):
    molecule = read_molecule(data / "1a1f.pdb.gz")
    positions = np.where(
        molecule.quadruples[..., None] < 0, np.nan, molecule.coords[molecule.quadruples]
    )
    assert_close(dihedral(*np.moveaxis(positions, 2, 0)), molecule.table.loc[:, "phi":], 1e-12)


def test_molecule_needs_one_structure(data):
    with pytest.raises(tm.InputError, match="structures; give one"):
        read_molecule(data)
