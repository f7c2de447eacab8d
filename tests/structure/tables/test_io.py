import csv
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torsionmix import InputError, TorsionmixWarning, read_table, write_table
from torsionmix._io import input_files
from torsionmix.structure.tables import parquet
from torsionmix.structure.tables.arrow_batches import angle_columns
from torsionmix.structure.tables.columns import COLUMNS, empty_table
from torsionmix.structure.tables.io import (
    is_parquet_file,
    is_table_file,
    iter_table,
    parquet_parts,
    write_tables,
)

SAVED = Path(__file__).parent / "saved"
FORMATS = ["t.csv", "t.TSV", "t.csv.gz", "t.tsv.bz2", "t.txt.xz", "t.parquet"]
AWKWARD = ["=1+1", "-A", "+1", "@x", "NA", "1e10", "007", "'007", "'", "#a", " a ", "\t=1", "a,b"]
AWKWARD += ['"q"', "a;=1", "two\nlines", "True", "nan", "", "é", "＝1", "1,5", "phi"]


def assert_same(actual, expected):
    pd.testing.assert_frame_equal(actual, expected, rtol=0, atol=1e-13, check_exact=False)


def random_angles(n, names=("phi", "psi")):
    values = np.random.default_rng(n).uniform(-np.pi, np.pi, (n, len(names)))
    return pd.DataFrame(values, columns=list(names))


def saved_table():
    """The table in the saved files. It must never change."""
    return pd.DataFrame(
        {
            "structure": ["1e10", "=1+1", "007"],
            "model": [1, 1, 2],
            "chain": ["NA", "-A", ""],
            "bfactor": [10.0, 20.5, np.nan],
            "phi": np.radians([1.5, -2.0, np.nan]),
            "tor 1": np.radians([0.25, 3.0, -1.0]),
            "=note": ["007", "NA", "a, b"],
            "outlier": [True, False, False],
        }
    )


@pytest.mark.parametrize("name", ["version1.csv", "version1.parquet"])
def test_files_of_earlier_releases_still_read(name):
    assert_same(read_table(SAVED / name), saved_table())


def test_the_text_format_has_not_changed():
    stream = io.StringIO()
    write_table(saved_table(), stream, angles=["tor 1"])
    assert stream.getvalue() == (SAVED / "version1.csv").read_text()


@pytest.mark.parametrize("name", FORMATS)
def test_awkward_text_reads_back(tmp_path, name):
    table = random_angles(len(AWKWARD)).assign(chain=AWKWARD, structure=AWKWARD, note=AWKWARD)
    table = table.assign(**{text: text for text in AWKWARD if text not in ("phi", "")})
    write_table(table, tmp_path / name)
    if name != "t.parquet":
        # Empty text is an empty cell, and in a column of the user's own that is a missing value.
        table["note"] = table["note"].mask(table["note"] == "")
    assert_same(read_table(tmp_path / name), table)


def test_no_cell_is_a_formula(tmp_path):
    table = pd.DataFrame({"chain": AWKWARD, "=head": AWKWARD, "@kind": pd.Categorical(AWKWARD)})
    write_table(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as stream:
        cells = [cell for row in csv.reader(stream) for cell in row]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@＝"))]


def test_an_ordinary_table_is_plain_csv_in_degrees(tmp_path):
    table = random_angles(5).assign(structure="1e10", chain="NA")
    write_table(table, tmp_path / "t.csv")
    plain = pd.read_csv(tmp_path / "t.csv")
    assert list(plain) == list(table)
    assert_allclose(plain["phi"], np.degrees(table["phi"]))
    assert (tmp_path / "t.csv").read_text().endswith(",1e10,NA\n")


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize(
    "table",
    [
        random_angles(50) / 60,
        random_angles(50) / [1, 60],
        pd.concat([random_angles(1000), random_angles(5000) / 60], ignore_index=True),
        pd.concat([random_angles(1000) * np.nan, random_angles(50) / 60], ignore_index=True),
        pd.DataFrame({"phi": [np.nan, np.pi, -np.pi, np.nan]}),
        pd.DataFrame({"phi": [1.0], "phi_deg": [57.3], "Chain": ["1"], "psi (deg)": [4.0]}),
        pd.DataFrame({"delta_prev": [0.01], "angles_in_degrees": ["delta"]}),
        pd.DataFrame({"decoy": [1], "rmsd": [2.0], "seed": [2**63 - 1], "score": [-np.inf]}),
        pd.DataFrame({"model": [np.nan, 1.5], "name": ["deg", "a"]}),
        pd.DataFrame({"chain": ["phi"], "resname": ["psi"], "note": ["omega"]}),
        empty_table(),
    ],
)
@pytest.mark.filterwarnings("error")
def test_whatever_is_written_reads_back(tmp_path, table, name):
    write_table(table, tmp_path / name)
    assert_same(read_table(tmp_path / name), table)


TEXT = st.text("a1e0.,;-=+'\"#@| \t\nNAφ°", max_size=5) | st.sampled_from(AWKWARD)
CELLS = {
    "angle": st.floats(-np.pi, np.pi) | st.floats(-0.1, 0.1) | st.just(np.nan),
    "real": st.floats(),
    "whole": st.integers(-(2**63), 2**63 - 1),
    "truth": st.booleans(),
    # Empty text is read back as a missing value.
    "text": TEXT.filter(bool),
}


@st.composite
def tables(draw):
    n = draw(st.integers(1, 4))
    own_names = TEXT.filter(lambda name: not {"φ", "p"} & set(name))
    kinds = draw(st.dictionaries(own_names, st.sampled_from(list(CELLS)), min_size=1, max_size=3))
    kinds |= draw(st.sampled_from([{}, {"psi": "angle"}, {"chain": "text"}]))
    columns = {k: draw(st.lists(CELLS[kind], min_size=n, max_size=n)) for k, kind in kinds.items()}
    return pd.DataFrame(columns), [name for name, kind in kinds.items() if kind == "angle"]


@given(tables())
@pytest.mark.filterwarnings("ignore:.*no column has the name of an angle")
def test_any_table_reads_back(case):
    table, angles = case
    stream = io.StringIO()
    write_table(table, stream, angles=angles)
    assert_same(read_table(io.StringIO(stream.getvalue())), table)
    assert len(pd.read_csv(io.StringIO(stream.getvalue()))) == len(table)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_own_angles_stay_angles_through_further_copies(tmp_path, name):
    table = random_angles(4, ["x", "phi (deg)"]).assign(weight=1.5)
    write_table(table, tmp_path / name, angles=["x", "phi (deg)"])
    write_table(read_table(tmp_path / name), tmp_path / "copy.csv")
    assert_allclose(pd.read_csv(tmp_path / "copy.csv")["x"], np.degrees(table["x"]))
    assert_same(read_table(tmp_path / "copy.csv"), table)


def test_a_named_index_is_written(tmp_path):
    write_table(random_angles(2).rename_axis("component"), tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv")["component"].tolist() == [0, 1]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_tables_are_streamed_into_one_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 1200)
    parts = [random_angles(n).assign(chain="A") for n in (0, 700, 3000, 0, 5)]
    assert write_tables((part[part.columns[::-1]] for part in parts), tmp_path / name) == 3705
    assert_same(read_table(tmp_path / name)[list(parts[0])], pd.concat(parts, ignore_index=True))


def test_rows_are_written_before_the_last_table_is_made():
    stream = io.StringIO()

    def parts():
        yield random_angles(2000)
        assert stream.getvalue().count("\n") == 2001
        yield random_angles(1)

    assert write_tables(parts(), stream) == 2001


def test_no_tables_give_an_empty_angle_table(tmp_path):
    assert write_tables([], tmp_path / "t.csv") == 0
    assert tuple(read_table(tmp_path / "t.csv")) == COLUMNS


@pytest.mark.parametrize("name", ["t.csv.gz", "t.parquet"])
def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 1000)
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="same columns, but only some have chi1"):
        write_tables(
            [random_angles(2000), random_angles(1, ["phi", "psi", "chi1"])], tmp_path / name
        )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("table", "name", "options", "message"),
    [
        (np.degrees(random_angles(9)), "t.csv", {}, "holds radians; convert degrees"),
        (pd.DataFrame({"phi": ["a"]}), "t.csv", {}, "'phi' is an angle but holds text"),
        (np.zeros((2, 2)), "t.csv", {}, "must be a DataFrame"),
        (random_angles(1, ["a", "a"]), "t.csv", {}, "two columns called 'a'"),
        (random_angles(1), "t.csv", {"angles": ["x"]}, "names 'x'"),
        (random_angles(1), "t.xlsx", {}, "end the name with .csv"),
        (random_angles(1), "t.parquet.gz", {}, "end the name with .csv"),
        (random_angles(1), "absent/t.csv", {}, "does not exist"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, table, name, options, message):
    with pytest.raises(InputError, match=message):
        write_table(table, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_text_too_large_to_read_back_draws_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(input_files, "MAX_FILE_BYTES", 100)
    with pytest.warns(TorsionmixWarning, match="write .parquet"):
        write_table(random_angles(10), tmp_path / "t.csv")


def test_parquet_from_elsewhere_streams_in_one_unit(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 100)
    table = pd.concat([random_angles(100), random_angles(150) / 60], ignore_index=True)
    stored = np.degrees(table).set_axis(["Phi", "Psi"], axis=1).assign(chain=1)
    stored.sample(frac=1, random_state=0).sort_index().to_parquet(tmp_path / "t.pq", index=True)
    batches = list(iter_table(tmp_path / "t.pq", angles=["psi", "phi"], only_angles=True))
    assert [len(batch) for batch in batches] == [100, 100, 50]
    assert_same(pd.concat(batches, ignore_index=True), table[["psi", "phi"]])
    assert_same(read_table(tmp_path / "t.pq"), table.assign(chain="1"))


def test_a_later_batch_in_another_unit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 100)
    table = random_angles(250)
    table.loc[204, "psi"] = 120
    table.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 205, column 'psi': 120 is too large"):
        list(iter_table(tmp_path / "t.parquet"))


def test_only_whole_parquet_files_have_a_size_limit(monkeypatch):
    monkeypatch.setattr(parquet, "MAX_CELLS", 10)
    with pytest.raises(InputError, match="limit of 10 cells"):
        read_table(SAVED / "version1.parquet")
    assert len(next(iter_table(SAVED / "version1.parquet"))) == 3


def test_damaged_and_newer_parquet_files_are_refused(tmp_path):
    path = tmp_path / "t.parquet"
    path.write_bytes((SAVED / "version1.parquet").read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_table(path)
    pq.write_table(pa.table({"phi": [1.0]}, metadata={"torsionmix": '{"version": 3}'}), path)
    with pytest.raises(InputError, match="upgrade torsionmix"):
        read_table(path)


def test_files_are_told_apart():
    assert [is_table_file(name) for name in ("A.CSV.GZ", "a.xvg", "a.pdb")] == [True, True, False]
    assert [is_parquet_file(SAVED / n) for n in ("version1.parquet", "version1.csv", "no")] == [
        True,
        False,
        False,
    ]


def test_parquet_parts_share_the_unit_of_the_first_values(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 50)
    monkeypatch.setattr(parquet, "PART_ROWS", 100)
    pieces = [random_angles(50) * np.nan, random_angles(50), random_angles(150) / 60]
    table = pd.concat(pieces, ignore_index=True)
    np.degrees(table).assign(n=1).to_parquet(tmp_path / "t.parquet", row_group_size=50)
    parts = pickle.loads(pickle.dumps(parquet_parts(tmp_path / "t.parquet", angles=["psi", "phi"])))
    assert [len(part()) for part in parts] == [100, 100, 50]
    assert_same(parts[2](), table[["psi", "phi"]][200:].reset_index(drop=True))


@pytest.mark.parametrize(
    ("name", "plain"), [("t.csv", pd.read_csv), ("t.parquet", pd.read_parquet)]
)
@pytest.mark.parametrize("reasons", [["", "rotamer"], ["", ""]])
def test_no_reason_is_an_empty_cell(tmp_path, name, plain, reasons):
    table = random_angles(2).assign(reason=reasons, typical_icode="", typical_chain="1")
    write_table(table, tmp_path / name)
    assert plain(tmp_path / name).reason.notna().tolist() == [bool(text) for text in reasons]
    assert name != "t.csv" or "'" not in (tmp_path / name).read_text()
    assert_same(read_table(tmp_path / name), table)


def test_empty_text_as_earlier_releases_wrote_it():
    table = read_table(io.StringIO("phi,reason,note,typical_chain\n-60.0,',','1\n"))
    assert table.iloc[0, 1:].tolist() == ["", "", "1"]


@pytest.mark.parametrize("name", ["version2.csv", "version2.parquet"])
def test_saved_files_that_mark_a_column_as_no_angle(name):
    table = read_table(SAVED / name)
    assert table.iloc[0].tolist() == pytest.approx([0, 0.5, 7.25])
    assert angle_columns(table) == ["phi"]
