"""Angle files as simulation tools, DSSP, NumPy and Excel write them."""

import gzip
import io
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.one_column import read_numbers

pytestmark = pytest.mark.filterwarnings("error::torsionmix.TorsionmixWarning")
RADIANS = np.linspace(-3, 3, 24).reshape(12, 2)


def read(text, **options):
    return tm.read_table(io.StringIO(text), **options)


def degrees(table):
    return np.degrees(table[angle_columns(table)]).round(6).to_dict("list")


def graph(title, x, y, rows):
    return (
        "# Created by:\n#  :-) GROMACS - gmx chi, 2022.5 (-:\n#   gmx chi\n"
        f'@    title "{title}"\n@    xaxis  label "{x}"\n@    yaxis  label "{y}"\n@TYPE xy\n{rows}'
    )


def test_plumed_states_which_columns_are_angles():
    periods = "".join(f"#! SET min_{n} -pi\n#! SET max_{n} pi\n" for n in ("t1", "phi2"))
    table = read(f"#! FIELDS time t1 d1 phi2\n{periods} 0.0 0.5 0.3 -0.1\n")
    assert angle_columns(table) == ["t1", "phi2"]
    assert table.iloc[0].tolist() == pytest.approx([0, 0.5, 0.3, -0.1])


def test_a_plumed_grid_is_pointed_out():
    with pytest.warns(tm.TorsionmixWarning, match="PLUMED grid"):
        read("#! FIELDS phi free\n#! SET max_phi pi\n#! SET nbins_phi 2\n -3.14 1.0\n 0.0 2.0\n")


def test_cpptraj():
    table = read("#Frame   phi:2   chip:2  Dih_00002  RMSD_00003\n  1  -2.0  3.0  1.5  0.4\n")
    assert degrees(table) == {"phi:2": [-2], "chip:2": [3], "Dih_00002": [1.5]}


@pytest.mark.parametrize("has_titles", [True, False])
def test_gmx_rama(has_titles):
    rows = "-100 120 GLN-2\n-112 116 ILE-3\n-60 -45 GLN-2\n" * 2
    with pytest.warns(tm.TorsionmixWarning, match="numbers start again"):
        table = read(graph("Ramachandran Plot", "Phi", "Psi", rows) if has_titles else rows)
    assert table.chain.tolist() == list("AABAAB")
    assert table.model.tolist() == [1, 1, 1, 2, 2, 2]
    assert table.segment.tolist() == [0, 0, 1, 2, 2, 3]
    assert table.loc[1, ["resname", "resseq"]].tolist() == ["ILE", 3]
    assert degrees(table) == {"phi": [-100, -112, -60] * 2, "psi": [120, 116, -45] * 2}


@pytest.mark.parametrize(
    ("title", "row", "expected"),
    [
        ("Average Angle: d", "0.0 -3.0", {"angle": [-3]}),
        ("Average Angle: d", "0.0 24 -90 138", {"angle1": [-90], "angle2": [138]}),
        ("Angle", "0.0 -90 138", {"angle1": [-90], "angle2": [138]}),
        (r"\xc\f{}\s1\N GLN2", "0.0 60", {"chi1_2": [60]}),
    ],
)
def test_gmx_angle_and_chi(title, row, expected):
    assert degrees(read(graph(title, "Time (ps)", "Angle (degrees)", f"{row}\n"))) == expected


@pytest.mark.parametrize(("x", "y"), [("Degrees", ""), ("Time (ps)", "Rg (nm)")])
def test_other_graphs_are_refused_unless_their_columns_are_named(x, y):
    text = graph("Something", x, y, "-92 50\n-91 70\n")
    with pytest.raises(tm.InputError, match=r"graph of 'Something' .* not a series of dihedral"):
        read(text)
    assert degrees(read(text, columns="phi,n")) == {"phi": [-92, -91]}


def test_dssp_columns_that_touch():
    def line(label, phi, psi):
        return (
            f"{label:<34}  77{'':57}-131.1-170.0"[:103].ljust(103) + f"{phi:6.1f}{psi:6.1f}   26.3"
        )

    lines = [
        "==== Secondary Structure Definition by the program DSSP",
        "  #  RESIDUE AA STRUCTURE BP1 BP2  ACC",
        line("    1   52AB a  E", 360, -149.6),
        line("    2        !", 360, 360),
        line("    3   60 B X", -131.1, 360),
    ]
    table = read("\n".join(lines))
    labels = table[["chain", "resseq", "icode", "resname", "segment", "dssp"]].values.tolist()
    assert labels == [["B", 52, "A", "CYS", 0, "E"], ["B", 60, "", "UNK", 1, "C"]]
    np.testing.assert_allclose(
        np.degrees(table[["phi", "psi"]]), [[np.nan, -149.6], [-131.1, np.nan]]
    )
    with pytest.raises(tm.InputError, match="line 5: this is not a whole line"):
        read("\n".join(lines)[:-10])


@pytest.mark.skipif(not shutil.which("mkdssp"), reason="needs mkdssp")
def test_dssp_agrees_with_the_structure(data, tmp_path):
    (pdb := tmp_path / "a.pdb").write_bytes(gzip.decompress((data / "1dpx.pdb.gz").read_bytes()))
    subprocess.run(["mkdssp", "--output-format", "dssp", pdb, tmp_path / "a.dssp"], check=True)
    table, expected = tm.read_table(tmp_path / "a.dssp"), tm.read_angles(pdb)
    names = ["structure", "chain", "resseq", "resname", "segment", "phi", "psi"]
    # DSSP leaves out the last residue, which is incomplete.
    pd.testing.assert_frame_equal(table[names][:127], expected[names][:127], atol=0.002)


@pytest.mark.parametrize(
    ("array", "options", "names"),
    [
        (RADIANS, {}, ["x0", "x1"]),
        (np.asfortranarray(np.degrees(RADIANS), ">f4"), {"angles": "phi,psi"}, ["phi", "psi"]),
        (RADIANS.reshape(4, 3, 2), {"columns": "phi,psi"}, ["phi", "psi"]),
        (RADIANS.reshape(6, 2, 2), {}, ["x0", "x1", "x2", "x3"]),
        (RADIANS.ravel(), {"angles": "all"}, ["x0"]),
        (np.rec.fromarrays(RADIANS.T, names="Phi,psi"), {}, ["phi", "psi"]),
    ],
)
def test_npy(tmp_path, array, options, names):
    np.save(path := tmp_path / "a.npy", array)
    table = tm.read_table(path, **options)
    assert angle_columns(table) == names
    np.testing.assert_allclose(table[names].to_numpy().ravel(), RADIANS.ravel(), atol=1e-6)


def test_npy_that_is_not_read(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(tm.InputError, match="pickled"):
        tm.read_table(path)
    np.save(path, RADIANS)
    path.write_bytes(path.read_bytes().replace(b"(12, 2), }" + b" " * 9, b"(12000000000, 2), }"))
    with pytest.raises(tm.InputError, match="truncated or damaged"):
        tm.read_table(path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_xlsx(tmp_path):
    rows = [
        ["My angles"],
        [],
        ["Chain", "φ (°)", "Psi", "id"],
        ["NA", -60, "140,5", "007"],
        ["A", 70],
    ]
    table = tm.read_table(workbook(tmp_path / "a.xlsx", data=rows))
    assert (table.chain.tolist(), table.id[0]) == (["NA", "A"], "007")
    np.testing.assert_allclose(np.degrees(table[["phi", "psi"]]), [[-60, 140.5], [70, np.nan]])
    with pytest.raises(tm.InputError, match="line 6, column 'phi'"):
        tm.read_table(workbook(tmp_path / "a.xlsx", data=[*rows, ["A", "#DIV/0!"]]))


def test_what_a_workbook_leaves_unread_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["hello"]], data=[["phi"], [-60]])
    with pytest.warns(tm.TorsionmixWarning, match="read the sheet 'data' and not 'notes'"):
        assert degrees(tm.read_table(path)) == {"phi": [-60]}
    with pytest.warns(tm.TorsionmixWarning, match="formulas have no stored values"):
        tm.read_table(workbook(path, data=[["phi", "psi"], [-60, "=1+1"]]))


def test_one_column_of_numbers(tmp_path):
    (path := tmp_path / "w").write_text("0.5\n-inf\n2\n")
    assert read_numbers(path).tolist() == [0.5, -np.inf, 2]
    path.write_text("#! FIELDS time metad.rbias\n0 1.5\n1 x\n")
    assert read_numbers(path, "time").tolist() == [0, 1]
    with pytest.raises(tm.InputError, match="line 3"):
        read_numbers(path, "metad.rbias")
    path.write_text("bias,rbias\n1,2\n")
    with pytest.raises(tm.InputError, match="several columns"):
        read_numbers(path)
    np.save(tmp_path / "w.npy", [1, 2])
    assert read_numbers(tmp_path / "w.npy").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("2,038\n1,459\n2\n", None),
        ("Weight\n2,038\n1,459\n2\n", None),
        ("FRAME,WEIGHT\n1,2.038\n2,1.459\n3,2\n", "weight"),
        ("Frame;Log weight\n1;2,038\n2;1,459\n3;2\n", "log_weight"),
        (",w\n0,2.038\n1,1.459\n2,2\n", None),
        ("0 2.038\n1 1.459\n2 2\n", "2"),
        ('@ xaxis label "Time (ps)"\n@ s0 legend "Bias"\n0 2.038\n1 1.459\n2 2\n', None),
    ],
)
def test_weights_are_read_as_any_table_is(tmp_path, text, column):
    (path := tmp_path / "w.txt").write_text(text)
    assert read_numbers(path, column).tolist() == [2.038, 1.459, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [("1,5\n2,3\n3,8\n4,1\n", "has no header"), ("2,038\n987\n1,459\n", "thousands or decimals")],
)
def test_commas_that_may_be_no_decimal_signs(tmp_path, text, words):
    (path := tmp_path / "w.txt").write_text(text)
    with pytest.raises(tm.InputError, match=words):
        read_numbers(path)


def test_npz(tmp_path):
    phi, psi = RADIANS.T
    np.savez_compressed(path := tmp_path / "a.npz", phi=phi, psi=psi, weight=phi**2)
    table = tm.read_table(path)
    np.testing.assert_allclose(table[angle_columns(table)], RADIANS)
    np.testing.assert_allclose(read_numbers(path, "weight"), phi**2)
    np.savez(path, phi=RADIANS, psi=RADIANS, kt=2.5)
    with pytest.warns(tm.TorsionmixWarning, match="left out 'kt'"):
        assert angle_columns(tm.read_table(path)) == ["phi_1", "phi_2", "psi_1", "psi_2"]
    np.savez(path, RADIANS)
    assert list(tm.read_table(path)) == ["x0", "x1"]
    np.savez(path, phi=phi, psi=psi[1:])
    with pytest.raises(tm.InputError, match=r"'psi' has the shape \(11,\)"):
        tm.read_table(path)


SETS = {"phi:2": "1 -60\n2 -70\n", "psi:2": "1 140\n2 150\n"}


@pytest.mark.parametrize(
    "text",
    [
        '@with g0\n@ xaxis label "Frame"\n@ yaxis label ""\n'
        + "".join(
            f'@ s{i} legend "{name}"\n@target G0.S{i}\n@type xy\n{rows}'
            for i, (name, rows) in enumerate(SETS.items())
        ),
        '@ xaxis label "Time"\n@ s0 legend "phi:2"\n@ s1 legend "psi:2"\n'
        + "&\n".join(SETS.values()),
        "".join(
            graph(f"{n[:3]} ALA2", "Time", "Angle (degrees)", rows) for n, rows in SETS.items()
        ),
        graph("Angles", "Time", "Angle (degrees)", "&\n".join(SETS.values())),
    ],
    ids=["cpptraj", "legends first", "joined files", "no legends"],
)
def test_grace_sets_stand_side_by_side(text):
    assert list(degrees(read(text)).values()) == [[-60, -70], [140, 150]]
    with pytest.raises(tm.InputError, match="not of the same frames"):
        read(text.replace("2 150", "3 150"))


def test_grace_sets_without_labels():
    text = "&\n".join(SETS.values())
    assert degrees(read(text, columns="t,phi,psi")) == {"phi": [-60, -70], "psi": [140, 150]}
    with pytest.raises(tm.InputError, match="2 sets of the same frames"):
        read(text, columns="t,phi")


def test_joined_files_of_one_angle_follow_each_other():
    text = "".join(graph("phi ALA2", "Time", "Angle (degrees)", rows) for rows in SETS.values())
    assert degrees(read(text)) == {"phi_2": [-60, -70, 140, 150]}


def colvar(times, fields="phi", value=0.5):
    cells = f" {value:.4f}" * len(fields.split())
    rows = "".join(f" {time:.1f}{cells}\n" for time in times)
    return f"#! FIELDS time {fields}\n#! SET min_phi -pi\n#! SET max_phi pi\n{rows}"


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("value", [3.0, 70.0])
def test_a_variable_without_a_period_is_no_angle(tmp_path, name, value):
    text = colvar([0], "phi alpha").replace("0.5000\n", f"{value}\n")
    tm.write_table(read(text), tmp_path / name)
    for table in (read(text), tm.read_table(tmp_path / name)):
        assert (angle_columns(table), table.alpha[0]) == (["phi"], value)
    assert angle_columns(read(text, angles="alpha", units="degrees")) == ["phi", "alpha"]


def test_a_restart_supersedes_the_rows_after_its_checkpoint():
    text = colvar(range(6)) + colvar(range(4, 8), value=1) + colvar(range(3, 5), value=2)
    with pytest.warns(tm.TorsionmixWarning, match="line 10: .* dropped 7 rows .* 2 restarts"):
        table = read(text.replace(" ", "\xa0", 3))
    assert table.time.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(table.phi, [0.5, 0.5, 0.5, 2, 2])


def test_a_clock_that_starts_again_loses_no_row():
    with pytest.warns(tm.TorsionmixWarning, match="the time starts again"):
        assert len(read(colvar(range(6)) * 2)) == 12


@pytest.mark.parametrize("ending", ["", "\n"])
@pytest.mark.parametrize("n_lost", [3, 8])
def test_a_row_cut_short_before_a_restart(ending, n_lost):
    with pytest.warns(tm.TorsionmixWarning, match="line 11: this row was cut short"):
        table = read(colvar(range(8))[:-n_lost] + ending + colvar([8]))
    assert table.time.tolist() == [0, 1, 2, 3, 4, 5, 6, 8]


@pytest.mark.parametrize(
    "text", [colvar([0]) + colvar([1, 2], "phi psi"), "#Frame phi:2\n1 -60\n#Frame psi:2\n1 140\n"]
)
def test_columns_that_change_at_a_restart(text):
    with pytest.raises(tm.InputError, match="the columns change"):
        read(text)


def test_a_code_page_that_had_to_be_assumed():
    with pytest.warns(tm.TorsionmixWarning, match="line 2: .* encoding Windows-1252"):
        tm.read_table(io.BytesIO("phi,note\n-60,петля\n".encode("cp1251")))
    assert degrees(tm.read_table(io.BytesIO("phi (°)\n-60\n".encode("cp1252")))) == {"phi": [-60]}
