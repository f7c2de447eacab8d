import numpy as np
import pytest

import torsionmix as tm
from torsionmix.structure.preparation.native import read_native


def distances(made, first, second):
    """Between two atoms, each given as (resseq, name): in the native, and in every decoy."""
    i, j = (
        np.flatnonzero((made.atoms["resseq"] == number) & (made.atoms["name"] == name))[0]
        for number, name in (first, second)
    )
    return tuple(
        np.linalg.norm(x[..., i, :] - x[..., j, :], axis=-1) for x in (made.native, made.coords)
    )


def test_disulfides_stay_closed_and_a_last_residue_is_completed(data, make, assert_native_geometry):
    made = make(data / "1dpx.pdb.gz", 2, rmsd=(2, 6))
    assert_native_geometry(made)
    assert "4 disulfides, closed" in made.told and "left out ligands and ions (2 CL)" in made.told
    assert made.built["name"].tolist() == ["C", "O"] and made.built["occupancy"].eq(0).all()
    last = made.decoys.atoms["resseq"] == 129
    at = dict(zip(made.decoys.atoms["name"][last], made.decoys.coords[0, last], strict=True))
    n, c, cb = (at[name] - at["CA"] for name in ("N", "C", "CB"))
    assert np.linalg.norm(c) == pytest.approx(1.52, abs=0.1) and np.cross(n, c) @ cb > 2


def test_a_gap_keeps_its_ends_and_a_side_chain_is_built(edited, make):
    def change(line, number, name):
        is_cut = number == 48 and name in ("CG", "CD", "CE", "NZ")
        return "" if is_cut or 20 <= number <= 22 else line

    made = make(edited(change), 2, rmsd=(3, 5))
    native, decoys = distances(made, (19, "CA"), (23, "CA"))
    np.testing.assert_allclose(decoys, native, atol=1e-6)
    assert made.built["name"].tolist() == ["CG", "CD", "CE", "NZ"]
    assert "1 gap" in made.told and "built 4 missing atoms, in 1 LYS" in made.told


@pytest.mark.filterwarnings("ignore:.*built 2 missing atoms")
def test_a_built_side_chain_is_not_bonded_to_a_ligand_in_its_way(edited, make):
    cut = (6, "CE"), (6, "NZ")
    path = edited(lambda line, number, name: line * (number <= 8 and (number, name) not in cut))
    native = read_native(path, None, keep_ligands=True)
    x, y, z = native.coords[native.topology.atoms["built"]][-1] + 0.7
    ligand = f"HETATM  999  C1  LIG A 101    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\n"
    path.write_text(path.read_text() + ligand)
    made = make(path, 1, side_chains=True)
    assert made.built["name"].tolist() == ["CE", "NZ"] and "held fixed 1 LIG" in made.told
    assert np.linalg.norm(made.decoys.coords[0, :-1] - [x, y, z], axis=1).min() > 2.5


def test_labels_are_kept_and_one_conformer_is_used(edited, make):
    def change(line, number, name):
        label = f"{9:4d}{'ABC'[number - 10]}" if 10 <= number <= 12 else f"{number:4d} "
        line = line[:21] + "X" + label + line[27:]
        if number == 30:
            return "".join(f"{line[:16]}{code}{line[17:54]}  0.50{line[60:]}" for code in "AB")
        return line

    made = make(edited(change), 1, residues="X:8-13")
    assert len(made.atoms) == 602 and made.built.empty
    assert made.atoms["occupancy"][made.atoms["resseq"].isin([29, 30])].unique().tolist() == [
        1,
        0.5,
    ]
    assert made.atoms["icode"].unique().tolist() == ["", "A", "B", "C"]


def test_of_two_chains_in_one_place_the_major_is_kept(edited, make):
    path = edited(lambda line, number, name: line * (number <= 12))
    lines = path.read_text().splitlines(True)
    copies = ("A", "0.40"), ("B", "0.60")
    path.write_text("".join(f"{x[:21]}{c}{x[22:56]}{q}{x[60:]}" for c, q in copies for x in lines))
    made = make(path, 1, rmsd=1)
    assert set(made.atoms["chain"]) == {"B"} and "left out chain A, which lies on top" in made.told
    assert set(make(path, 1, rmsd=1, chains="A").atoms["chain"]) == {"A"}


def test_dna_is_held_and_the_protein_stays_on_it(data, make):
    made = make(data / "1a1f.pdb.gz", 1, rmsd=3)
    is_dna = made.atoms["chain"].ne("A").to_numpy()
    np.testing.assert_array_equal(made.coords[0, is_dna], made.native[is_dna])
    assert "held fixed the DNA (chain B, C)" in made.told
    assert np.linalg.norm((made.coords[0] - made.native)[~is_dna].mean(axis=0)) < 4


def test_modified_nucleotides_keep_their_atoms_and_puckers(data, make, assert_native_geometry):
    made = make(data / "1ehz.cif.gz", 1, rmsd=5)
    assert len(made.atoms) == 1652 and "modified residues (2 H2U" in made.told
    assert_native_geometry(made)


def test_the_first_nmr_model_is_used_without_hydrogens(data, make):
    made = make(data / "2sdf.pdb.gz", 1, rmsd=2)
    assert "H" not in set(made.atoms["element"])
    assert "left out hydrogens" in made.told and "first model of 30" in made.told


@pytest.mark.parametrize("entry", ["2n0n_M1.pdb.gz", "5vav_cyclic_peptide.pdb.gz", "1AS5.cif.gz"])
def test_small_cross_linked_peptides_stay_closed(entry, shared, make, assert_native_geometry):
    made = make(shared / "odd" / entry, 1, rmsd=1.2)
    assert made.built.empty and ("cyclic backbone" in made.told) == entry.startswith("5vav")
    assert_native_geometry(made)


def test_nucleotides_at_a_metal_are_not_called_side_chains(data, make, caplog):
    with pytest.raises(tm.InputError, match="no amino-acid side chain"):
        make(data / "1ehz.pdb.gz", 1, side_chains=True)
    assert "kept 76 residues" in caplog.text and "bind a metal" not in caplog.text
