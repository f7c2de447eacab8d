"""Atoms, sequences and boundaries, and the coordinates of chosen models."""

import gzip

import gemmi
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from biotite.structure.io import pdb, pdbx

import torsionmix as tm
from torsionmix.structure.reading.molecules import read_molecule


def test_sequences_hold_the_residues_that_have_no_atoms(data):
    path = data / "1a1f.pdb.gz"
    molecule, peer = read_molecule(path), gemmi.read_structure(str(path))
    expected = {
        entity.name: entity.full_sequence for entity in peer.entities if entity.full_sequence
    }
    assert {chain: list(seq.names) for chain, seq in molecule.sequences.items()} == expected
    assert len(expected["A"]) == 90 > (molecule.table.chain == "A").sum()


@pytest.mark.parametrize(
    "dropped",
    [
        "",
        "pdbx_poly_seq_scheme",
        "pdbx_poly_seq_scheme struct_asym",
        "pdbx_poly_seq_scheme entity_poly",
        "pdbx_poly_seq_scheme entity_poly_seq",
    ],
)
@pytest.mark.parametrize("suffix", ["cif", "bcif"])
def test_every_way_in_which_mmcif_states_a_sequence(data, tmp_path, dropped, suffix):
    with gzip.open(data / "1ehz.cif.gz", "rt") as stream:
        block = pdbx.CIFFile.read(stream).block
    names = ["atom_site", "pdbx_poly_seq_scheme", "struct_asym", "entity_poly", "entity_poly_seq"]
    kept = {name: block[name] for name in names if name not in dropped.split()}
    if suffix == "cif":
        file = pdbx.CIFFile({"x": pdbx.CIFBlock(kept)})
    else:
        categories = {
            name: pdbx.BinaryCIFCategory({key: column.as_array() for key, column in items.items()})
            for name, items in kept.items()
        }
        file = pdbx.BinaryCIFFile({"x": pdbx.BinaryCIFBlock(categories)})
    file.write(path := tmp_path / f"x.{suffix}")
    molecule = read_molecule(path)
    sequence = molecule.sequences["A"]
    assert sequence.names == read_molecule(data / "1ehz.pdb.gz").sequences["A"].names
    assert sequence.numbers == (None if dropped else tuple((i, "") for i in range(1, 77)))
    polymer = molecule.atoms[molecule.atoms.row >= 0]
    assert [sequence.names[i - 1] for i in polymer.seq_id] == polymer.resname.tolist()


def test_declared_parents(data):
    assert read_molecule(data / "1ehz.pdb.gz").parents["PSU"] == "U"


def test_a_ter_parts_molecules(ubiquitin, edit, save):
    halves = (edit(ubiquitin, range(a, a + 40), only=True, chain=" ") for a in (1, 41))
    atoms = read_molecule(save([*next(halves), "TER", *next(halves)])).atoms
    assert (atoms.molecule == (atoms.resseq > 40)).all()
    assert atoms.bfactor[0] == 9.67


def test_chosen_models_in_the_order_asked(data):
    paths = [data / "1ubq.pdb.gz", data / "2sdf.pdb.gz"]
    keys = [("2sdf", 7), ("2sdf", 2), ("2sdf", 7)]
    ensemble = tm.read_ensemble(paths, pd.DataFrame(keys, columns=["structure", "model"]))
    models = gemmi.read_structure(str(paths[1]))
    expected = [models[number - 1][0][0][0].pos.tolist() for _, number in keys]
    np.testing.assert_allclose(ensemble.coords[:, 0], expected)
    with pytest.raises(tm.InputError, match="model 1 of 2sdf has other atoms than model 1 of 1ubq"):
        tm.read_ensemble(paths, "first")


def test_an_ensemble_of_chosen_residues_has_their_angles(data):
    path = data / "2sdf.pdb.gz"
    ensemble = tm.read_ensemble(path, range(1, 6), residue_numbers="10-20", stride=2)
    assert ensemble.scores.model.tolist() == [1, 3, 5]
    found = tm.read_angles(ensemble, "all", residue_numbers="11-19")
    expected = tm.read_angles(path, [1, 3, 5], residue_numbers="11-19")
    np.testing.assert_allclose(found[["phi", "psi"]], expected[["phi", "psi"]], atol=1e-4)
    with pytest.raises(tm.InputError, match="no atom of model 1 of 2sdf passes"):
        tm.read_ensemble(path, 1, chains="B")


@pytest.mark.filterwarnings("error")
def test_hydrogens_of_one_name_after_the_chain(ubiquitin, edit, save):
    hydrogens = [edit(ubiquitin, atoms="CA", only=True, name="H", shift=x) for x in (-1.1, 1.1)]
    lines = ubiquitin + [line for pair in zip(*hydrogens, strict=True) for line in pair]
    molecule = read_molecule(save(lines))
    assert (molecule.atoms.row >= 0).sum() == len(lines)
    assert molecule.n_alternates == 0


def test_stretched_bonds_are_named(ubiquitin, edit, read):
    with pytest.warns(tm.TorsionmixWarning, match=r"split at 1 .* Å from ILE A3 to PHE A4"):
        assert read(edit(ubiquitin, range(4, 77), shift=-2.0)).segment.max() == 1
    with pytest.warns(tm.TorsionmixWarning, match=r"1 stretched bond \(CE–NZ of LYS A6"):
        assert np.isfinite(read(edit(ubiquitin, [6], "NZ", shift=-1.5)).chi4[5])


@pytest.mark.parametrize(("resseq", "place"), [(8, "LEU A8"), (28, "ALA A28")])
def test_an_inverted_centre_is_named(ubiquitin, edit, read, resseq, place):
    mirrored = edit(ubiquitin, [resseq, resseq + 1], only=True)
    mirrored = [f"{x[:30]}{-float(x[30:38]):8.3f}{x[38:]}" for x in mirrored]
    with pytest.warns(tm.TorsionmixWarning, match=f"stereocentres .* CA of {place}"):
        read(mirrored)


@pytest.mark.parametrize(("resname", "chain"), [("LIG", "L1"), ("LIG", "LIG1"), ("A1ABC", "B")])
def test_long_labels_that_push_the_columns(ubiquitin, save, resname, chain):
    ligand = f"HETATM  700  C1  {resname} {chain}   1      55.000 -15.000   5.000  1.00 50.00"
    molecule = read_molecule(save([*ubiquitin, ligand]))
    last = molecule.atoms.iloc[-1]
    assert (last.resname, last.chain, last.resseq, last.bfactor) == (resname, chain, 1, 50)
    assert molecule.coords[-1].tolist() == [55, -15, 5]


def test_binary_cif_with_delta_coded_offsets(data, reference, save, assert_same_angles):
    with gzip.open(data / "1ubq.pdb.gz", "rt") as stream:
        atoms = pdb.PDBFile.read(stream).get_structure(model=1)
    pdbx.set_structure(file := pdbx.BinaryCIFFile(), atoms)
    steps = [pdbx.DeltaEncoding(), pdbx.IntegerPackingEncoding(1), pdbx.ByteArrayEncoding()]
    strings = pdbx.StringArrayEncoding(offset_encoding=steps)
    file.block["atom_site"]["auth_atom_id"] = pdbx.BinaryCIFData(atoms.atom_name, [strings])
    file.write(path := save(b"", "a.bcif"))
    assert_same_angles(tm.read_angles(path), reference)


def test_zstandard_that_starts_with_a_skippable_frame(data, reference, save, assert_same_angles):
    packed = pa.compress(gzip.decompress((data / "1ubq.pdb.gz").read_bytes()), "zstd", asbytes=True)
    skippable = b"\x50\x2a\x4d\x18\x04\0\0\0size"
    assert_same_angles(tm.read_angles(save(skippable + packed, "a.pdb.zst")), reference)
