"""One entry gives one table, however it was saved; what cannot be read says why."""

import gzip
import io

import gemmi
import numpy as np
import pandas as pd
import pytest
from Bio.PDB import MMCIFParser, PDBParser, PPBuilder
from biotite.structure.io import pdbx

import torsionmix as tm
from torsionmix.structure.reading import atoms, mmcif_parser
from torsionmix.structure.reading.formats import holds_structure
from torsionmix.structure.reading.molecules import read_molecule


def unzipped(path):
    return gzip.decompress(path.read_bytes()).decode()


def minimal_cif(lines):
    names = "label_atom_id label_comp_id label_asym_id label_seq_id Cartn_x Cartn_y Cartn_z"
    rows = [f"{x[12:16]} {x[17:20]} A {x[22:26]} {x[30:38]} {x[38:46]} {x[46:54]}" for x in lines]
    return ["data_model", "loop_", *(f"_atom_site.{name}" for name in names.split()), *rows]


@pytest.mark.parametrize("entry", ["1ehz", "3al1", "1a1f", "2sdf"])
@pytest.mark.filterwarnings("ignore::UserWarning:biotite")
def test_every_format_gives_one_table(entry, data, tmp_path):
    source = data / f"{entry}.pdb.gz"
    structure = gemmi.read_structure(str(source))
    del structure[2:]
    structure.setup_entities()
    text, binary = tmp_path / f"{entry}.CIF", tmp_path / f"{entry}.bcif"
    structure.make_mmcif_document().write_file(str(text))
    packed = pdbx.BinaryCIFFile()
    fields = {"altloc": "all", "extra_fields": ["b_factor", "occupancy"]}
    models = pdbx.get_structure(pdbx.CIFFile.read(text), **fields)
    pdbx.set_structure(packed, models)
    packed.block["atom_site"]["label_alt_id"] = np.tile(models.altloc_id, len(models))
    pdbx.compress(packed).write(binary)
    expected = tm.read_angles(source, range(1, 3))
    for path in (text, binary):
        pd.testing.assert_frame_equal(tm.read_angles(path, "all"), expected, atol=1e-4)


@pytest.mark.parametrize(
    "names", ["1A8O.pdb 1A8O.cif", "1LCD.pdb 1LCD.cif", "3JQH.cif 3jqh.bcif", "4p5j.pdb 4p5j.bcif"]
)
def test_archive_formats_agree_exactly(shared, names):
    one, other = (tm.read_angles(shared / f"odd/{name}.gz", "all") for name in names.split())
    pd.testing.assert_frame_equal(one.iloc[:, 1:], other.iloc[:, 1:], check_exact=True)


@pytest.mark.parametrize(("name", "parser"), [("3al1.pdb", PDBParser), ("1ehz.cif", MMCIFParser)])
def test_biopython_entities(data, name, parser):
    path = data / f"{name}.gz"
    structure = parser(QUIET=True).get_structure(name[:4], io.StringIO(unzipped(path)))
    expected = tm.read_angles(path)
    for entity in (structure, structure[0], [structure]):
        pd.testing.assert_frame_equal(tm.read_angles(entity), expected)
    chain = structure[0]["A"]
    pd.testing.assert_frame_equal(tm.read_angles(chain), expected[expected.chain == "A"])
    assert len(tm.read_angles(chain.child_list[2])) == 1


LINE_CHANGES = {
    "legacy columns": lambda x: f"{x[:72]}1UBQ 123",
    "no element": lambda x: x[:66],
    "calcium for CA": lambda x: f"{x[:76]}{x[13:15]}",
    "hybrid-36 serial": lambda x: f"{x[:6]}A00ZZ{x[11:]}",
    "starred serial": lambda x: f"{x[:6]}*****{x[11:]}",
    "serial in the record name": lambda x: f"ATOM 100001{x[11:]}",
    "serial that pushes the line": lambda x: f"ATOM  100001{x[11:]}",
    "name at the left": lambda x: f"{x[:12]}{x[13:16]} {x[16:]}",
    "single blanks": lambda x: " ".join(x.split()),
    "tabs": lambda x: "\t".join(x.split()),
    "indented": lambda x: f"  {x}",
    "NUL for a blank": lambda x: f"{x[:11]}\0{x[12:26]}\0{x[27:]}",
    "NUL pushed in": lambda x: f"\0{x[:40]}\0{x[40:]}",
    "no-break space": lambda x: x.replace(" ", "\xa0"),
    "text after the line": lambda x: f"{x} Å",
}


@pytest.mark.parametrize("change", LINE_CHANGES)
def test_irregular_lines(read, ubiquitin, reference, change):
    pd.testing.assert_frame_equal(read(map(LINE_CHANGES[change], ubiquitin)), reference)


@pytest.mark.parametrize("rest", ["", "  1.00", " " * 26, "************"])
def test_missing_bfactor_is_nan(read, ubiquitin, reference, rest):
    table = read(line[:54] + rest for line in ubiquitin)
    pd.testing.assert_frame_equal(table, reference.assign(bfactor=np.nan))


@pytest.mark.parametrize("name", ["1ubq.pdb", "1xjr.cif"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_saved_on_windows(data, save, name, encoding):
    text = "# 1.8 Å\n" + unzipped(data / f"{name}.gz")
    path = save(text.replace("\n", "\r\n").encode(encoding) + b"\0\0", name.upper())
    expected = tm.read_angles(data / f"{name}.gz")
    pd.testing.assert_frame_equal(tm.read_angles(path).iloc[:, 1:], expected.iloc[:, 1:])


@pytest.mark.parametrize(
    ("fields", "numbers"),
    [
        (["9999 ", "A000 ", "A001 "], [9999, 10000, 10001]),
        (["9999 ", "10000", "10001"], [9999, 10000, 10001]),
        (["9999 ", "   0 ", "   1 "], [9999, 0, 1]),
        (["  -2 ", "  -1 ", "-100 "], [-2, -1, -100]),
        (["   7 ", "   7A", "   7 "], [7, 7, 7]),
    ],
)
def test_residue_numbers(read, ubiquitin, fields, numbers):
    lines = [x[:22] + fields[int(x[22:26]) - 1] + x[27:] for x in ubiquitin if int(x[22:26]) < 4]
    table = read(lines)
    assert table.resseq.tolist() == numbers
    assert table.segment.tolist() == [0, 0, 0]


def test_blank_residue_numbers(read, edit, ubiquitin, reference, assert_same_angles):
    with pytest.warns(tm.TorsionmixWarning, match="numbered in file order"):
        assert_same_angles(read(edit(ubiquitin, resseq="")), reference)


def test_two_letter_chain_ids(read, ubiquitin, reference):
    table = read(f"{x[:20]}Ax{x[22:]}" for x in ubiquitin)
    pd.testing.assert_frame_equal(table, reference.assign(chain="Ax"))


@pytest.mark.parametrize(
    ("layout", "numbers"),
    [
        ("MODEL        3|*|ENDMDL|MODEL        7|*|ENDMDL|END", [3, 7]),
        ("MODEL 1|*|ENDMDL|END|MODEL 1|*|ENDMDL|END", [1, 2]),
        ("MODEL|*|MODEL|*", [1, 2]),
        ("*|END|*|END", [1, 2]),
        ("*|TER|ENDMDL|TITLE frame|*|TER|ENDMDL", [1, 2]),
    ],
)
def test_models(read, ubiquitin, layout, numbers):
    lines = [x for part in layout.split("|") for x in (ubiquitin if part == "*" else [part])]
    table = read(lines, models="all")
    assert table.groupby(["model", "segment"]).size().to_dict() == {
        (numbers[0], 0): 76,
        (numbers[1], 1): 76,
    }
    assert set(read(lines).model) == {numbers[0]}
    assert set(read(lines, models=numbers[1]).model) == {numbers[1]}
    with pytest.raises(tm.InputError, match="no model 9"):
        read(lines, models=[numbers[0], 9])


def test_end_between_chains_loses_none(read, edit, ubiquitin):
    table = read([*ubiquitin, "CONECT    1    2", "END", *edit(ubiquitin, chain="B", shift=50)])
    assert table.groupby(["model", "chain"]).size().to_dict() == {(1, "A"): 76, (1, "B"): 76}


def test_minimal_mmcif_in_pieces(save, ubiquitin, reference, monkeypatch):
    lines = minimal_cif(ubiquitin)
    expected = reference.assign(bfactor=np.nan)
    pd.testing.assert_frame_equal(tm.read_angles(save(lines, "1ubq.cif")), expected)
    decoy = ["_struct.title", ";a text field that quotes", "_atom_site.id", ";"]
    rows = [f"ATOM {row}" for row in lines[9:]]
    lines = [lines[0], *decoy, "loop_", "_atom_site.group_PDB", *lines[2:9], *rows]
    monkeypatch.setattr(mmcif_parser, "_PIECE_CHARACTERS", 1000)
    pd.testing.assert_frame_equal(tm.read_angles(save(lines, "1ubq.cif")), expected)


def test_content_outranks_the_suffix(data, save, reference):
    path = save((data / "1ubq.pdb.gz").read_bytes(), "1ubq.cif")
    pd.testing.assert_frame_equal(tm.read_angles(path), reference)
    assert holds_structure(gzip.decompress(path.read_bytes()))
    assert not holds_structure(b"phi,psi\n1,2\n")


def test_elements_without_their_column(save, edit, ubiquitin):
    ion = edit(ubiquitin[:1], record="HETATM", name="CA", resname="CA", resseq=99, shift=40)
    molecule = read_molecule(save(line[:66] for line in ubiquitin + ion))
    assert molecule.atoms.element.iloc[[0, 1, 6, -1]].tolist() == ["N", "C", "S", "CA"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda lines: b"", "is empty"),
        (lambda lines: ["<!DOCTYPE html>", "<html>404</html>"], "web page"),
        (lambda lines: ["phi,psi", "1,2"], "no atoms found"),
        (lambda lines: ["data_x", "_cell.length_a 1"], "has no atoms"),
        (lambda lines: [*lines[:20], lines[20][:51]], "line 21: .* truncated"),
        (lambda lines: [lines[0], lines[1][:32] + "x" + lines[1][33:], *lines[2:]], "line 2: "),
        (lambda lines: [*minimal_cif(lines), "N ALA A"], "truncated"),
        (lambda lines: [*minimal_cif(lines), "N ALA A 1 1.0 x 1.0"], "cartn_y holds 'x'"),
        (lambda lines: b"\x83\xa7encoder\xa1x\xaadataBlocks\x91", "BinaryCIF .* damaged"),
        (lambda lines: [x for x in lines if " CA " in x], "no angle .* only CA atoms"),
        (lambda lines: [f"{x[:17]}HOH{x[20:]}" for x in lines], "no protein or nucleic acid"),
    ],
)
def test_unreadable_files_say_why(save, ubiquitin, content, cause):
    with pytest.raises(tm.InputError, match=rf"^\S*bad\.pdb: .*{cause}") as error:
        tm.read_angles(save(content(ubiquitin), "bad.pdb"))
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("name", ["1ubq.pdb.gz", "1xjr.cif.gz"])
def test_model_size_limit(data, name, monkeypatch):
    monkeypatch.setattr(atoms, "MAX_MODEL_ATOMS", 500)
    with pytest.raises(tm.InputError, match="atoms, over the limit of 500"):
        tm.read_angles(data / name)


def test_residues_are_read_together(data, reference):
    structure = PDBParser(QUIET=True).get_structure(
        "1ubq", io.StringIO(unzipped(data / "1ubq.pdb.gz"))
    )
    for residues in (PPBuilder().build_peptides(structure), structure.get_residues()):
        pd.testing.assert_frame_equal(tm.read_angles(residues), reference)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("respace", [str, lambda line: " ".join(line.split())])
def test_charge_and_radius_are_no_bfactor(read, ubiquitin, reference, assert_same_angles, respace):
    table = read([respace(f"{line[:54]} -0.3200 1.8240") for line in ubiquitin])
    assert_same_angles(table, reference)
    assert table.bfactor.isna().all()


def test_signs_of_truncation(read, ubiquitin):
    with pytest.raises(tm.InputError, match=r"line 301: .* seems truncated"):
        read([*ubiquitin[:300], ubiquitin[300][:52]])
    with pytest.warns(tm.TorsionmixWarning, match="model 2 has no ENDMDL"):
        read(["MODEL 1", *ubiquitin, "ENDMDL", "MODEL 2", *ubiquitin[:300]], models="all")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("CB MET A 1 25.1 24.8", "line 14: 6 values for the 7 items of _atom_site; mend"),
        ("CB MET A 1 25,1 24.8 3.6", "line 14: _atom_site.cartn_x holds '25,1'"),
    ],
)
def test_a_faulty_mmcif_row_is_found(save, ubiquitin, row, message):
    lines = minimal_cif(ubiquitin)
    lines[13] = row
    with pytest.raises(tm.InputError, match=message):
        tm.read_angles(save(lines, "1ubq.cif"))


def test_unclosed_text_field(save, ubiquitin):
    lines = minimal_cif(ubiquitin)
    with pytest.raises(tm.InputError, match=r"text field .* never closed"):
        tm.read_angles(save([lines[0], "_struct.title", ";open", *lines[1:]], "1ubq.cif"))


def test_stray_byte_in_an_mmcif_row(save, ubiquitin, reference, assert_same_angles):
    content = "\n".join(minimal_cif(ubiquitin)).encode().replace(b" CA ", b" C\xe9A ", 1)
    assert_same_angles(tm.read_angles(save(content, "1ubq.cif")), reference)


def test_atoms_without_coordinates_are_counted(save, ubiquitin):
    lines = minimal_cif(ubiquitin)
    lines[13] = "CB MET A 1 ? ? ?"
    with pytest.warns(tm.TorsionmixWarning, match="1 atom without coordinates, first in MET A1"):
        assert np.isnan(tm.read_angles(save(lines, "1ubq.cif")).chi1[0])
