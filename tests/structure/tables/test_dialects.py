import gzip
import io
import logging
import tempfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torsionmix import InputError, TorsionmixWarning, read_table, write_table
from torsionmix.structure.tables import text_reader

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "phi,psi\n-60.5,-45.25\n-120,130.5\n55.5,NA\n"
DEGREES = [[-60.5, -45.25], [-120, 130.5], [55.5, np.nan]]
BODY = CLEAN.removeprefix("phi,psi\n")
SPACED = BODY.replace(",", "  ")

DIALECTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "  phi   psi\n" + SPACED,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "spaces, decimal commas": "phi psi\n" + SPACED.replace(".", ","),
    "quoted decimal commas": 'phi,psi\n"-60,5","-45,25"\n-120,"130,5"\n"55,5",\n',
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "code page": ("phi (°),psi (°)\n" + BODY).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "nul padding": CLEAN + "\0" * 100,
    "title": "Angles of 1UBQ, measured on 3 May\n\n" + CLEAN,
    "padded title": "phi and psi,\nRows,3\n,\n" + CLEAN,
    "title with a quotation mark": '# a 3" disk\n' + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "phi,psi\n\n-60.5,-45.25\n,\n-120,130.5\n  \n55.5,NA\n,\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": "phi,psi\n" + BODY.replace("\n", ",\n"),
    "upper case": "PHI, Psi \n" + BODY,
    "greek": "φ,Ψ\n" + BODY,
    "symbol phi": "ϕ,ψ\n" + BODY,
    "units in names": "phi_deg,Psi [degrees]\n" + BODY,
    "units in spaced names": "phi (deg)  psi (deg)\n" + SPACED,
    "broken header cell": '"phi\n(deg)",psi\n' + BODY,
    "row of units": "phi,psi\ndeg,deg\n" + BODY,
    "rule": "phi psi\n--- ---\n" + SPACED,
    "comments": '# made by gmx\n@ title "x"\nphi psi\n' + SPACED.replace("\n", "\n# a b\n&\n", 1),
    "comment between rows": CLEAN.replace("25\n", "25\n# note, twice\n"),
    "comment after a row": "phi psi\n" + SPACED.replace("\n", " # odd\n", 1),
    "header in a comment": "# phi and psi\n# phi psi\n@ legend on\n" + SPACED,
    "plumed": "#! FIELDS phi psi\n#! SET min_phi -pi\n" + SPACED,
    "numpy header": "# phi,psi\n" + BODY,
    "joined files": CLEAN.replace("25\n", "25\nphi,psi\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "typeset": "phi,psi\n−60.5°,−45.25°\n−120°,+130.5°\n55.5°,—\n",
    "fortran": "phi psi\n-6.05D+01 -4.525d1\n-1.2E2 130.5\n55.5 nan\n",
    **{f"missing {word!r}": CLEAN.replace("NA", word) for word in ("", "NULL", "n/a", "NaN", "?")},
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("is_fast", [True, False])
def test_every_dialect_gives_the_same_table(read, monkeypatch, dialect, is_fast):
    if not is_fast:
        monkeypatch.setattr(text_reader, "_split_regular", lambda *arguments: None)
    table = read(DIALECTS[dialect])
    assert list(table) == ["phi", "psi"]
    assert_allclose(np.degrees(table), DEGREES)


@pytest.mark.parametrize("dialect", ["clean", "tabs", "spaces", "semicolons", "comments", "title"])
def test_regular_files_are_not_split_row_by_row(read, monkeypatch, dialect):
    monkeypatch.delattr(text_reader, "_split_irregular")
    assert len(read(DIALECTS[dialect])) == 3


def test_open_files_are_read():
    assert_allclose(np.degrees(read_table(io.StringIO(CLEAN))), DEGREES)
    assert_allclose(np.degrees(read_table(io.BytesIO(CLEAN.encode("utf-16")))), DEGREES)


@pytest.mark.parametrize(
    "text", [BODY, SPACED, "@ xaxis\n" + SPACED, "a,b\n" + BODY, "Angles\n" + BODY]
)
def test_columns_names_a_file_without_a_usable_header(read, text):
    assert_allclose(np.degrees(read(text, columns=["Phi", "psi"])[["phi", "psi"]]), DEGREES)


def test_one_column_with_decimal_commas(read):
    assert_allclose(np.degrees(read("phi\n-60,5\n120,25\n")["phi"]), [-60.5, 120.25])


@pytest.mark.parametrize("text", ['"phi" "psi"\n"1" -60 40\n"2" 50 70', "# phi psi\nA1 -60 40"])
def test_row_labels_without_a_name_do_not_shift_the_columns(read, text):
    table = read(text)
    assert list(table) == ["column1", "phi", "psi"]
    assert_allclose(np.degrees(table["psi"][0]), 40)


def test_labels_stay_text_and_other_columns_keep_their_kind(read):
    table = read(
        "Structure,Chain,ResSeq,icode,resname,B-factor,residue,id,pdb,suite,n,w,ok,phi\n"
        '1e10,NA,007,,NA,12,NA,007,1e10,#a,1,0.5,TRUE,-60\n2e10,1,"1,004",A,ALA,9,NA,8,2e10,1a,2,,false,60'
    )
    assert table.drop(columns=["w", "phi"]).to_dict("list") == {
        "structure": ["1e10", "2e10"],
        "chain": ["NA", "1"],
        "resseq": [7, 1004],
        "icode": ["", "A"],
        "resname": ["NA", "ALA"],
        "bfactor": [12.0, 9.0],
        "residue": ["NA", "NA"],
        "id": ["007", "8"],
        "pdb": ["1e10", "2e10"],
        "suite": ["#a", "1a"],
        "n": [1, 2],
        "ok": [True, False],
    }
    assert [table[name].dtype.kind for name in ("resseq", "bfactor", "n", "w")] == list("ifif")


def test_a_label_that_starts_with_a_hash_is_no_comment(read):
    assert read("suite,alpha\n1a,295\n#a,290\n")["suite"].tolist() == ["1a", "#a"]


def test_angles_with_names_of_their_own(read):
    text = "frame;Tor1 (deg);x;energy\n1;270;-90;-1,5\n"
    table = read(text, angles=["tor1", "x"])
    assert_allclose(table[["tor1", "x", "energy"]], [[-np.pi / 2, -np.pi / 2, -1.5]])
    assert "Tor1 (deg)" in read(text, angles="Tor1 (deg)")
    with pytest.warns(TorsionmixWarning, match=r"angles= \(--angles\)"):
        assert read(text)["x"][0] == -90


def test_an_exact_name_wins_over_a_like_one(read):
    table = read("phi,phi_deg\n90,90\n")
    assert_allclose(table[["phi", "phi_deg"]], [[np.pi / 2, 90]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("title\n\nphi,psi\n60,50\n\n70,abc\n", {}, r"t.csv, line 6, column 'psi': 'abc' is not a"),
        ('n,phi\n"a\nb",60\nc,6O\n', {}, r"line 4, column 'phi': '6O'"),
        ("# c\nphi psi\n60 50\n# c\n1..2 40\n", {}, r"line 5, column 'phi': '1..2'"),
        ("phi,psi\n60,inf\n", {}, "line 2, column 'psi': inf is not an angle"),
        ("phi,psi\n60,50\n70,9999\n", {}, "line 3, column 'psi': 9999 is too large"),
        (
            "phi,psi\n60,50\n60,50\n70,80,90\n60,50\n",
            {},
            "line 4: has 3 cells, but the table has 2",
        ),
        ("phi psi\n60 50\n70\n60 50\n", {}, "line 3: has 1 cells.*write NA"),
        ('phi,n\n60,a\n70,"b\n80,c\n', {}, "line 3: a quotation mark is never closed"),
        ("Phi,φ\n60,50\n", {}, "columns 1 and 2 are both 'phi'"),
        (BODY, {}, r"no header; name its 2 columns with columns= \(--columns\)"),
        (BODY, {"columns": "phi,psi,chi1"}, "has 2 columns, but 3 names"),
        (CLEAN, {"angles": ["chi1"]}, "no column 'chi1', only 'phi', 'psi'"),
        (CLEAN, {"units": "turns"}, "units must be"),
        ("", {}, "holds no table"),
        ("# only a remark\n", {}, "holds no table"),
        (bytes(range(256)) * 8, {}, "not a text table"),
        ("1," * 20_000, {}, "over the limit of 10,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "n_rows", "message"),
    [
        ("phi,psi\n60,50\n70,40\n80", 3, "fewer than 2 cells in 1 row, first on line 4"),
        ("name,phi\na,60\nb,70\nTotal,130\n", 3, "the last row, 'total', is read as data"),
        ("resseq,phi\n52,60\n52A,70\n", 2, "line 3, column 'resseq': '52A' is not a number"),
        ("60,50\nphi,psi\n70,40\n", 1, "up to line 1, though it holds numbers"),
    ],
)
def test_doubts_are_told(read, text, n_rows, message):
    with pytest.warns(TorsionmixWarning, match=message):
        assert len(read(text)) == n_rows


def test_skipped_titles_and_empty_rows_are_logged(read, caplog):
    with caplog.at_level(logging.INFO):
        read("Title\nphi,psi\n60,50\n,\n")
    assert "up to line 1" in caplog.text
    assert "skipped 1 row with only empty cells" in caplog.text


def test_published_tables(shared):
    published = shared / "published"
    names = "label,phi,psi,chi1,chi2,chi3,chi4,tau,deviation"
    path = published / "top8000/residue_angles/rota8000-met.csv.gz"
    table, raw = read_table(path, columns=names), pd.read_csv(path, names=names.split(","))
    assert table["label"].tolist() == raw["label"].tolist()
    assert_allclose(np.sin(table["chi1"]), np.sin(np.radians(raw["chi1"])), atol=1e-12)
    assert_allclose(table["tau"], raw["tau"])
    assert table["chi4"].isna().all()

    table, raw = read_table(published / "tim8.csv"), pd.read_csv(published / "tim8.csv")
    assert_allclose(table, raw.where(raw <= np.pi, raw - 2 * np.pi))

    table = read_table(published / "oracles/sample1_barnaba_angles.dat")
    assert table.loc[1, ["alpha", "epsilon"]].tolist() == [-1.2508, -2.6399]


@pytest.mark.parametrize(
    "text", ["a,NULL,NULL\nb,-60,140\n", "a,,\nb,-60,140\n", "a NA NA\nb -60 140"]
)
def test_a_first_row_without_angles_is_no_header(read, text):
    assert read(text, columns="label,phi,psi")["label"].tolist() == ["a", "b"]


def test_rows_that_were_commented_out(read):
    table = read("phi,psi\n-60,140\n#-70,130\n#note,more\n#N/A,100\n")
    assert_allclose(np.degrees(table), [[-60, 140], [np.nan, 100]])
    with pytest.warns(TorsionmixWarning, match="kept 1 full row .* first on line 3"):
        assert len(read("structure,phi\n1abc,-60\n#1abc,-70\n")) == 2


def test_columns_that_change_midway(read):
    text = "#! FIELDS phi psi\n-60 140\n#! FIELDS {}\n100 -50\n"
    assert len(read(text.format("phi psi"))) == 2
    with pytest.raises(InputError, match="line 3: the columns change to psi, phi"):
        read(text.format("psi phi"))


def test_names_given_in_another_order_than_the_header(read):
    with pytest.warns(TorsionmixWarning, match="renames psi to phi"):
        read("psi,phi\n140,-60\n", columns="phi,psi")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"phi":-60,"psi":140}]', "this is JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "this is a spreadsheet"),
        ("ATOM      1  N   MET A   1      27.340  24.430   2.614\n", "this is a structure"),
    ],
)
def test_files_that_are_no_tables(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_open_files(read):
    expected = read(CLEAN)
    pd.testing.assert_frame_equal(read_table(io.BytesIO(gzip.compress(CLEAN.encode()))), expected)
    with tempfile.NamedTemporaryFile("w+") as file:
        write_table(expected, file)
        file.seek(0)
        pd.testing.assert_frame_equal(read_table(file), expected)
    with pytest.raises(InputError, match="a text stream, not BytesIO"):
        write_table(expected, io.BytesIO())
