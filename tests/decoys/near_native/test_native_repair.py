import gzip
import warnings

import numpy as np
import pytest

from torsionmix.structure.connectivity import bond_lengths
from torsionmix.structure.preparation.native import read_native
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.stereocenters import inverted_centers


def read(path):
    """The native, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        native = read_native(path, None, keep_ligands=True)
    return native, "\n".join(str(warning.message) for warning in caught)


def residue(native, number):
    own = (native.topology.atoms["resseq"] == number).to_numpy()
    return dict(zip(native.topology.atoms["name"][own], native.coords[own], strict=True))


def at_origin(line):
    return f"{line[:30]}{'   0.000' * 3}{line[54:]}"


@pytest.mark.parametrize(
    ("number", "names", "within"),
    [
        (6, "CD CE NZ", 5.0),
        (4, "CE1", 0.3),
        (19, "CG", 0.8),
        (30, "O", 0.2),
        (30, "CA", 0.2),
        (10, "CA", 0.2),
        (10, "N", 0.3),
        (47, "C", 0.3),
        (75, "CA", 0.3),
        (1, "N", 0.3),
        (76, "OXT", 0.2),
    ],
)
def test_stray_atoms_are_named_and_built_anew(data, edited, number, names, within):
    def change(line, n, name):
        return at_origin(line) if n == number and name in names.split() else line

    (native, told), (sound, silence) = read(edited(change)), read(data / "1ubq.pdb.gz")
    atoms = native.topology.atoms
    assert f"anew: {', '.join(names.split())} of " in told and f" A{number}" in told and not silence
    assert atoms["name"][atoms["occupancy"] == 0].tolist() == names.split()
    assert bond_lengths(native.coords, native.topology.bonds).max() < 1.9
    assert len(native.topology.bonds) == len(sound.topology.bonds)
    for name, position in residue(sound, number).items():
        assert np.linalg.norm(residue(native, number)[name] - position) < within


def test_a_carboxylate_with_both_oxygens_astray_stays_one(edited):
    path = edited(lambda x, n, name: at_origin(x) if n == 76 and name in ("O", "OXT") else x)
    native, told = read(path)
    last = residue(native, 76)
    assert "anew: O, OXT of GLY A76" in told and "cannot have" not in told
    assert np.linalg.norm(last["O"] - last["OXT"]) == pytest.approx(2.2, abs=0.05)
    assert np.linalg.norm(last["C"] - last["OXT"]) == pytest.approx(1.25, abs=0.01)


@pytest.mark.parametrize("names", [("N", "CA"), ("C", "O")])
def test_no_atom_is_built_on_a_stray_one(edited, names):
    native, told = read(edited(lambda x, n, name: at_origin(x) if n == 4 and name in names else x))
    assert f"{', '.join(names)} of PHE A4" in told
    assert bond_lengths(native.coords, native.topology.bonds).max() < 1.9


@pytest.mark.parametrize(
    ("number", "name"), [(1, "P"), (3, "P"), (3, "O5'"), (3, "C4'"), (3, "O3'"), (5, "O3'")]
)
def test_a_stray_main_chain_atom_of_a_nucleotide_is_put_back(data, tmp_path, number, name):
    lines = gzip.decompress((data / "1ehz.pdb.gz").read_bytes()).decode().splitlines(True)
    lines = [line for line in lines if line.startswith("ATOM") and int(line[22:26]) <= 5]
    (tmp_path / "sound.pdb").write_text("".join(lines))
    lines = [
        at_origin(x) if (int(x[22:26]), x[12:16].strip()) == (number, name) else x for x in lines
    ]
    (tmp_path / "a.pdb").write_text("".join(lines))
    (native, told), (sound, _) = read(tmp_path / "a.pdb"), read(tmp_path / "sound.pdb")
    assert f"anew: {name} of " in told
    assert np.array_equal(native.topology.bonds, sound.topology.bonds)
    assert np.linalg.norm(native.coords - sound.coords, axis=1).max() < 0.2


def test_a_stray_hydroxyl_of_a_sugar(data, tmp_path):
    lines = gzip.decompress((data / "1ehz.pdb.gz").read_bytes()).decode().splitlines(True)
    lines = [line for line in lines if line.startswith("ATOM") and int(line[22:26]) <= 5]
    (tmp_path / "sound.pdb").write_text("".join(lines))
    (tmp_path / "a.pdb").write_text("".join(at_origin(x) if "O2'" in x else x for x in lines))
    (native, told), (sound, _) = read(tmp_path / "a.pdb"), read(tmp_path / "sound.pdb")
    assert "O2' of G A1; O2' of C A2" in told and "OP3" in residue(native, 1)
    assert np.linalg.norm(residue(native, 3)["O2'"] - residue(sound, 3)["O2'"]) < 0.3


@pytest.mark.parametrize(
    ("name", "side_chain"), [("ALA", "CB"), ("GLY", ""), ("HIS", "CB CG ND1 CD2 CE1 NE2")]
)
def test_a_renamed_residue_loses_the_atoms_of_its_old_name(edited, name, side_chain):
    native, told = read(edited(lambda line, n, _: line.replace("PHE", name) if n == 4 else line))
    assert "left out atoms that their residue cannot have" in told and f"CZ of {name} A4" in told
    assert set(residue(native, 4)) == {"N", "CA", "C", "O", *side_chain.split()}
    assert bond_lengths(native.coords, native.topology.bonds).max() < 1.9


def test_a_pseudouridine_named_u_becomes_a_uridine_in_place(data, tmp_path):
    lines = gzip.decompress((data / "1ehz.pdb.gz").read_bytes()).decode().splitlines(True)
    lines = [x for x in lines if x.startswith(("ATOM", "HETATM")) and 38 <= int(x[22:26]) <= 39]
    (tmp_path / "psu.pdb").write_text("".join(lines))
    (tmp_path / "u.pdb").write_text(
        "".join(lines).replace("PSU", "  U").replace("HETATM", "ATOM  ")
    )
    (native, told), (original, _) = read(tmp_path / "u.pdb"), read(tmp_path / "psu.pdb")
    assert "pseudouridines" in told and "U A39" in told and "stray" not in told
    assert np.array_equal(native.coords, original.coords)
    assert np.array_equal(residue(native, 39)["N1"], residue(original, 39)["C5"])
    assert np.array_equal(residue(native, 39)["O2"], residue(original, 39)["O4"])
    assert np.array_equal(native.topology.bonds, original.topology.bonds)
    assert np.array_equal(native.angles, original.angles, equal_nan=True)


def test_a_residue_in_two_halves_is_named_and_kept(edited):
    def change(line, number, name):
        is_moved = number > 40 or (number == 40 and name in ("C", "O"))
        return f"{line[:30]}{float(line[30:38]) + 60 * is_moved:8.3f}{line[38:]}"

    native, told = read(edited(change))
    assert "impossible length" in told and "CA, C of GLN A40" in told and len(native.coords) == 602


@pytest.mark.parametrize(("entry", "n_centers"), [("1ubq.pdb.gz", 84), ("1a1f.pdb.gz", 66)])
def test_only_a_mirror_image_has_inverted_centers(data, entry, n_centers):
    molecule = read_molecule(data / entry)
    atoms = molecule.atoms[molecule.atoms["row"] >= 0]
    kinds = molecule.table["parent"].to_numpy(str)

    def find(name):
        named = atoms[atoms["standard_name"] == name]
        found = np.full(len(kinds), -1)
        found[named["row"]] = named.index
        return found

    assert not len(inverted_centers(kinds, find, molecule.coords))
    assert len(inverted_centers(kinds, find, -molecule.coords)) >= n_centers


def test_the_b_factors_and_the_full_sequence_reach_the_file(data, tmp_path):
    native, _ = read(data / "5eep.pdb.gz")
    original = read_molecule(data / "5eep.pdb.gz")
    assert len(original.sequences["A"].names) > len(original.table)
    for name in "a.pdb", "a.cif":
        native.ensemble(native.coords[None]).write(tmp_path / name)
        again = read_molecule(tmp_path / name)
        assert again.sequences["A"].names == original.sequences["A"].names
        assert again.table["bfactor"].tolist() == original.table["bfactor"].tolist()


@pytest.mark.parametrize(("chain", "shift"), [("A", 0), (" ", 0), (" ", 5), ("A", 100)])
def test_molecules_that_share_an_id_get_their_own(edited, chain, shift):
    path = edited(lambda line, number, _: f"{line[:21]}{chain}{line[22:]}" * (number >= 72))
    lines = path.read_text().splitlines(True)
    copy = [
        f"{x[:22]}{int(x[22:26]) + shift:4d}{x[26:30]}{float(x[30:38]) + 30:8.3f}{x[38:]}"
        for x in lines
    ]
    path.write_text("".join([*lines, "TER\n", *copy]))
    native, told = read(path)
    assert "are now chains A, B" in told and not len(native.gaps)
    ids = native.ensemble(native.coords[None]).atoms["chain"]
    assert ids.tolist() == ["A"] * len(lines) + ["B"] * len(lines)


def test_a_stray_atom_of_a_modified_residue_is_named(edited):
    def change(line, number, name):
        line = line.replace("MET", "MSE")
        return at_origin(line) if (number, name) == (1, "CE") else line

    assert "cannot be built anew: CE of MSE A1" in read(edited(change))[1]


def test_a_charmm_cap_gets_a_number_of_its_own(edited):
    acetyl = {"CA": " CAY", "C": " CY ", "O": " OY "}

    def change(line, number, name):
        if number == 1:
            return f"{line[:12]}{acetyl[name]} GLN A   2{line[26:]}" if name in acetyl else ""
        return line

    native, told = read(edited(change))
    residues = native.ensemble(native.coords[None]).atoms.drop_duplicates("resseq")
    assert residues["resname"][:2].tolist() == ["ACE", "GLN"] and not told
