"""Standard residues and closed ends make a structure that a force field takes."""

import gzip

import gemmi
import numpy as np
import pandas as pd
import pytest
from openmm import Platform, app
from scipy.spatial.distance import cdist

import torsionmix as tm
from torsionmix.structure.preparation.native import assemble_native
from torsionmix.structure.preparation.open_ends import close_ends
from torsionmix.structure.preparation.standard_residues import standardize
from torsionmix.structure.reading.molecules import read_molecule

pytestmark = pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
both_formats = pytest.mark.parametrize("suffix", ["pdb", "cif"])


@pytest.fixture
def cut(data, tmp_path):
    """Save some residues of an entry, with its sequence unless told otherwise."""

    def save(entry, numbers, sequence=True, change=lambda line: line):
        lines = gzip.decompress((data / f"{entry}.pdb.gz").read_bytes()).decode().splitlines()
        kept = [x for x in lines if x.startswith(("SEQRES", "MODRES")) and sequence]
        kept += [x for x in lines if x.startswith(("ATOM", "HETATM")) and int(x[22:26]) in numbers]
        (tmp_path / "in.pdb").write_text("".join(f"{change(x)}\n" for x in kept))
        return tmp_path / "in.pdb"

    return save


def closed(path, cap=False, standard=False):
    molecule = standardize(read_molecule(path)) if standard else read_molecule(path)
    native = assemble_native(molecule, None, keep_water=True)
    native, models = close_ends(native, native.coords[None], cap=cap, standard=standard)
    return native.ensemble(models)


def residues(ensemble):
    own = ensemble.atoms.drop_duplicates(["chain", "resseq", "icode"])
    return [f"{r.resname} {r.chain}{r.resseq}{r.icode}" for r in own.itertuples()]


def openmm_chains(ensemble, path):
    """The lengths of the chains, once a system has been made of them."""
    ensemble.write(path)
    file = (app.PDBFile if path.suffix == ".pdb" else app.PDBxFile)(str(path))
    modeller = app.Modeller(file.topology, file.positions)
    modeller.addHydrogens(platform=Platform.getPlatformByName("Reference"))
    app.ForceField("amber14-all.xml").createSystem(modeller.topology)
    return [len(chain) for chain in file.topology.chains()]


@both_formats
def test_open_ends_are_capped_and_true_ones_are_not(cut, tmp_path, suffix):
    made = closed(cut("1ubq", [1, 2, 3, 19, 20, 21, 75, 76]), cap=True)
    assert ", ".join(residues(made)) == (
        "MET A1, GLN A2, ILE A3, NME A4, ACE A18, PRO A19, SER A20, ASP A21, NME A22, "
        "ACE A74, GLY A75, GLY A76"
    )
    assert openmm_chains(made, tmp_path / f"a.{suffix}") == [4, 5, 3]
    structure = gemmi.read_structure(str(tmp_path / f"a.{suffix}"))
    assert [chain.name for chain in structure[0]] == ["A"]
    assert len(structure.entities[0].full_sequence) == 76
    assert (made.atoms["occupancy"] == 0).tolist() == made.atoms["resname"].isin(
        ["ACE", "NME"]
    ).tolist()
    assert not made.atoms["hetero"].any()
    table = tm.read_angles(tmp_path / f"a.{suffix}").set_index("resseq")
    assert abs(np.degrees(table.loc[[19, 75], "omega"])).tolist() == pytest.approx([180] * 2, abs=1)
    assert -100 < np.degrees(table.loc[19, "phi"]) < -40


@both_formats
def test_the_pieces_of_a_chain_without_an_id_stay_one_chain(cut, tmp_path, suffix):
    def without_id(line):
        place = 11 if line.startswith("SEQRES") else 21
        return f"{line[:place]} {line[place + 1 :]}"

    made = closed(cut("1ubq", [1, 2, 3, 75, 76], change=without_id), cap=True)
    assert set(made.atoms["chain"]) == {""}
    assert openmm_chains(made, tmp_path / f"a.{suffix}") == [4, 3]
    assert tm.read_angles(tmp_path / f"a.{suffix}")["chain"].nunique() == 1


def test_a_cap_keeps_its_distance_from_an_oxygen_that_leans_towards_it(cut):
    whole = read_molecule(cut("1ubq", [5, 6, 7, 8]))
    seventh = whole.coords[whole.atoms["resseq"] == 7]
    alpha, carbon, oxygen = seventh[1:4]
    bond = oxygen - carbon + 0.1 * (carbon - alpha)  # which widens CA–C–O by 6°
    place = "".join(f"{x:8.3f}" for x in carbon + 1.235 * bond / np.linalg.norm(bond))

    def bend(line):
        return line[:30] + place + line[54:] if line[12:26] == " O   THR A   7" else line

    made = closed(cut("1ubq", [5, 6, 7], change=bend), cap=True)
    ends = made.atoms.query("(resseq == 7 and name == 'O') or (resseq == 8 and name == 'N')").index
    assert np.linalg.norm(np.subtract(*made.coords[0, ends])) > 2.2


def test_a_cap_keeps_clear_of_a_ligand(cut):
    path = cut("1ubq", [5, 6, 7])
    x, y, z = closed(path, cap=True).coords[0, 1]
    ion = f"HETATM 9999 CL    CL A 101    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00          CL\n"
    path.write_text(path.read_text() + ion)
    made = closed(path, cap=True)
    assert cdist(made.coords[0, 1:3], made.coords[0, -1:]).min() > 2.2


def test_two_caps_share_a_gap_of_one_residue(cut, tmp_path):
    made = closed(cut("1ubq", [1, 2, 4, 5], sequence=False), cap=True)
    assert ", ".join(residues(made)) == "MET A1, GLN A2, NME A3, ACE A3A, PHE A4, VAL A5, NME A6"
    assert openmm_chains(made, tmp_path / "a.pdb") == [3, 4]


@pytest.mark.parametrize("missing", [3, 9, 20, 26, 35, 47])
def test_caps_that_face_each_other_do_not_overlap(cut, missing):
    made = closed(cut("1ubq", [missing - 2, missing - 1, missing + 1, missing + 2]), cap=True)
    near = made.atoms["resseq"] == missing
    first, second = (made.coords[0, near & (made.atoms["resname"] == k)] for k in ("NME", "ACE"))
    assert cdist(first, second).min() > 2.5


@both_formats
def test_without_caps_each_piece_ends_in_a_carboxylate(cut, tmp_path, suffix):
    made = closed(cut("1ubq", [1, 2, 3, 9, 10]), standard=True)
    assert made.atoms.query("name == 'OXT'")["resseq"].tolist() == [3, 10]
    assert set(made.atoms["chain"]) == {"A"}
    assert openmm_chains(made, tmp_path / f"a.{suffix}") == [3, 2]


def test_modified_nucleotides_become_their_parents_in_place(cut, tmp_path):
    path = cut("1ehz", [37, 38, 39, 40, 54, 55])
    with pytest.warns(tm.TorsionmixWarning) as caught:
        made = closed(path, standard=True)
    told = " ".join(str(warning.message) for warning in caught)
    assert "PSU to U at A:39, A:55" in told and "5′ phosphates of G A:37, U A:54" in told
    assert residues(made) == ["G A37", "A A38", "U A39", "C A40", "U A54", "U A55"]
    assert cdist(made.coords[0], read_molecule(path).coords).min(axis=1).max() == 0
    assert openmm_chains(made, tmp_path / "a.pdb") == [4, 2]


def test_nucleotides_take_the_names_of_the_wwpdb(cut, tmp_path):
    def as_rosetta(line):
        name = line[12:16].replace("'", "*").replace("OP1", "O1P")
        line = f"{line[:12]}{name}  r{line[19:]}"
        hydrogen = f"\n{line[:12]} H4*{line[16:76]} H" if name == " C4*" else ""
        return line + hydrogen

    made = closed(cut("1ehz", [2, 3, 4], sequence=False, change=as_rosetta), standard=True)
    assert residues(made) == ["C A2", "G A3", "G A4"] and {"O3'", "OP1"} < set(made.atoms["name"])
    assert openmm_chains(made, tmp_path / "a.pdb") == [3]


@pytest.mark.parametrize(
    ("number", "old", "new", "built"),
    [
        (1, " SD  MET", "SE   MSE", []),
        (1, " SD  MET", "SE   MET", []),
        (2, " NE2 GLN", " N9  MEQ", ["NE2"]),
        (3, " CD1 ILE", " CX  UNK", []),
    ],
)
def test_modified_amino_acids_keep_what_their_parents_have(cut, tmp_path, number, old, new, built):
    def change(line):
        if not line.startswith("ATOM") or int(line[22:26]) != number:
            return line
        return "HETATM" + line[6:76].replace(old, new).replace(old[-3:], new[-3:])

    made = closed(cut("1ubq", [1, 2, 3, 4], sequence=False, change=change), standard=True)
    third = "ALA A3" if number == 3 else "ILE A3"
    assert residues(made) == ["MET A1", "GLN A2", third, "PHE A4"]
    assert made.atoms.query("occupancy == 0")["name"].tolist() == [*built, "OXT"]
    assert not made.atoms["hetero"].any() and openmm_chains(made, tmp_path / "a.pdb") == [4]


def test_an_isopeptide_bond_is_opened_and_a_disulfide_is_not(data, tmp_path):
    lines = gzip.decompress((data / "1dpx.pdb.gz").read_bytes()).decode().splitlines()
    record = f"LINK        {' NZ  LYS A   1':30} CD  GLU A   7"
    kept = [x for x in lines if "OE2 GLU A   7" not in x]
    (tmp_path / "in.pdb").write_text("\n".join([record, *kept]))
    assert (
        len(assemble_native(read_molecule(tmp_path / "in.pdb"), None, keep_water=False).cross_links)
        == 5
    )
    with pytest.warns(tm.TorsionmixWarning, match="opened links .*NZ of LYS A:1 to CD of GLU A:7"):
        native = assemble_native(
            standardize(read_molecule(tmp_path / "in.pdb")), None, keep_water=False
        )
    atoms = native.topology.atoms
    assert set(atoms["name"].to_numpy()[native.cross_links].ravel()) == {"SG"}
    assert pd.unique(atoms["resseq"][atoms["built"]]).tolist()[:2] == [1, 7]


def test_an_atom_that_no_standard_residue_has_is_left_out_with_a_warning(cut):
    def change(line):
        is_changed = line[12:26] == " NE2 GLN A   2"
        return "HETATM" + line[6:].replace(" NE2", " N9 ") if is_changed else line

    with pytest.warns(tm.TorsionmixWarning, match="standard residues lack: N9 of GLN A:2$"):
        made = closed(cut("1ubq", [1, 2, 3], change=change), standard=True)
    assert "N9" not in set(made.atoms["name"])


def test_an_observed_oxygen_that_turns_with_its_cap_is_named(cut):
    path = cut("1ubq", [5, 6, 7])
    x, y, z = closed(path, cap=True).coords[0, -1]
    ion = f"HETATM 9999 CL    CL A 101    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00          CL\n"
    path.write_text(path.read_text() + ion)
    with pytest.warns(tm.TorsionmixWarning, match="turned the O of THR A:7"):
        closed(path, cap=True)
