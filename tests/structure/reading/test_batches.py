"""Many files, filters, streaming and parallel work."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor

import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.structure.reading.read_angles import iter_angles
from torsionmix.structure.reading.scheduling import map_in_order


@pytest.fixture
def folder(save, ubiquitin, tmp_path):
    for name in ("b.PDB", "a.ent", "deeper/c.pdb1"):
        save(ubiquitin[:60], name)
    for name in ("README.txt", "._a.pdb"):
        save(["not a structure"], name)
    return tmp_path


def test_folders_patterns_and_lists(folder, caplog):
    with caplog.at_level(logging.INFO):
        table = tm.read_angles(folder)
    assert table.groupby("structure", sort=False).segment.first().to_dict() == {
        "a": 0,
        "b": 1,
        "c": 2,
    }
    assert "README.txt" in caplog.text
    pd.testing.assert_frame_equal(tm.read_angles(f"{folder}/*"), table)
    listed = tm.read_angles([folder / "deeper", str(folder / "a.*")])
    assert listed.structure.unique().tolist() == ["c", "a"]


def test_files_with_one_stem_get_two_names(save, ubiquitin):
    for names, expected in [
        (["x/m.pdb", "y/m.pdb"], ["x/m", "y/m"]),
        (["m.pdb", "m.ent"], ["m.pdb", "m.ent"]),
        (["m[1].pdb", "m.2"], ["m[1]", "m.2"]),
    ]:
        table = tm.read_angles([save(ubiquitin[:30], name) for name in names])
        assert table.structure.unique().tolist() == expected


def test_sources_that_hold_nothing(tmp_path):
    causes = {tmp_path: "no structure file", tmp_path / "*.pdb": "no file matches", 3: "type int"}
    for source, cause in (
        causes | {tmp_path / "x.pdb": "no such file", (): "no structure"}
    ).items():
        with pytest.raises(tm.InputError, match=cause):
            tm.read_angles(source)


def test_a_bad_file_is_named_and_skipped(folder, save):
    expected = tm.read_angles(folder)
    bad = save(b"", "a0.pdb")
    with pytest.warns(tm.TorsionmixWarning, match=r"skipped .*a0\.pdb: the file is empty"):
        pd.testing.assert_frame_equal(tm.read_angles(folder), expected)
    errors = []
    tm.read_angles(folder, on_error=errors.append)
    assert [str(error).split(":")[0] for error in errors] == [str(bad)]
    with pytest.raises(tm.InputError, match="empty"):
        tm.read_angles(folder, on_error="raise")
    with pytest.raises(tm.InputError, match="none of the 2"):
        tm.read_angles([bad, folder / "README.txt"], on_error=errors.append)


def test_a_pattern_without_files_is_skipped_like_a_bad_file(folder):
    with pytest.warns(tm.TorsionmixWarning, match=r"skipped .*\*\.cif: no file matches"):
        assert set(tm.read_angles([folder / "*.cif", folder / "a.ent"]).structure) == {"a"}


def test_a_file_given_twice_is_reported(folder):
    with pytest.warns(tm.TorsionmixWarning, match=r"1 file given again, such as .*a\.ent"):
        tm.read_angles([folder, folder / "a.ent"])


def test_one_table_however_the_work_is_run(folder, monkeypatch):
    expected = tm.read_angles(folder)
    pd.testing.assert_frame_equal(pd.concat(iter_angles(folder), ignore_index=True), expected)
    pd.testing.assert_frame_equal(tm.read_angles(folder, n_jobs=2), expected)
    # The workers that are now running have another working folder.
    monkeypatch.chdir(folder)
    pd.testing.assert_frame_equal(tm.read_angles(".", n_jobs=2), expected)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(tm.read_angles(folder, executor=executor), expected)


def test_work_does_not_run_far_ahead():
    submitted = []

    class Immediate:
        def submit(self, function, task):
            submitted.append(task)
            future = Future()
            future.set_result(function(task))
            return future

    results = map_in_order(str, range(10_000), None, Immediate())
    assert next(results) == "0"
    assert len(submitted) < 1000
    assert list(results) == [str(i) for i in range(1, 10_000)]


@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({"residues": "lys,ARG"}, "parent in ('LYS', 'ARG')"),
        ({"max_bfactor": 10}, "bfactor <= 10"),
        ({"min_occupancy": 1}, "resseq <= 72"),
        ({"chains": ["A"], "max_resolution": 1.8}, "resseq > 0"),
    ],
)
def test_filters_drop_rows_but_no_angles(data, reference, assert_same_angles, options, query):
    table = tm.read_angles(data / "1ubq.pdb.gz", **options)
    assert_same_angles(table, reference.query(query))
    assert ((table.segment.diff() == 0) == (table.resseq.diff() == 1)).all()


def test_chain_and_parent_filters(data, read, edit, ubiquitin):
    assert set(tm.read_angles(data / "1tii.pdb.gz", chains="D,A").chain) == {"A", "D"}
    assert len(read(edit(ubiquitin, chain=" "), chains="_")) == 76
    assert len(read(edit(ubiquitin, chain="1"), chains=1)) == 76
    assert {"U", "PSU", "H2U", "5MU"} == set(
        tm.read_angles(data / "1ehz.cif.gz", residues="U").resname
    )
    with pytest.warns(tm.TorsionmixWarning, match="no kept residue matches chains=Z"):
        read(ubiquitin, chains="A,Z")


def test_resolution_filter(data):
    files = [data / name for name in ("1ehz.cif.gz", "1ehz.pdb.gz", "1xjr.cif.gz", "2sdf.pdb.gz")]
    with pytest.warns(tm.TorsionmixWarning, match="left out 1 structure.* no resolution"):
        table = tm.read_angles(files, max_resolution=1.93)
    assert set(table.structure) == {"1ehz.cif.gz", "1ehz.pdb.gz"}


def test_a_filter_without_values_says_so(read, ubiquitin):
    with pytest.warns(tm.TorsionmixWarning, match="no bfactor in the file were kept"):
        assert len(read([line[:54] for line in ubiquitin], max_bfactor=20)) == 76


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": "Z"}, r"no residue passes the filters \(chains=Z\)"),
        ({"max_resolution": 1.0}, "no residue passes"),
        ({"min_occupancy": 50}, "from 0 to 1"),
        ({"max_bfactor": "30"}, r"max_bfactor= \(--max-bfactor\) is '30'; give a number"),
        ({"max_bfactor": float("nan")}, "give a number"),
        ({"models": 2}, "no model 2, only 1 model numbered 1"),
        ({"models": "every"}, "'first', 'all' or model numbers"),
        ({"on_error": "ignore"}, "'warn', 'raise' or a function"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_hopeless_requests(data, options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.read_angles(data / "1ubq.pdb.gz", **options)
