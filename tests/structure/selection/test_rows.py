import pandas as pd
import pytest

import torsionmix as tm


@pytest.fixture(scope="module")
def source(data):
    return data / "2sdf.pdb.gz"


@pytest.mark.parametrize("size", [7, 1000])
@pytest.mark.parametrize("models", ["first", range(1, 3)])
def test_batches_give_what_the_reader_gives(source, size, models):
    table, residues = tm.read_angles(source, range(1, 4)), ("LYS", "PRO", "VAL", "SER", "LEU")
    batches = (table[start : start + size] for start in range(0, len(table), size))
    kept = pd.concat(tm.select_rows(batches, models, residues=residues))
    expected = tm.read_angles(source, models, residues=residues)
    pd.testing.assert_frame_equal(kept.reset_index(drop=True), expected)


def test_names_and_limits_that_could_not_act_are_reported(source):
    table = tm.read_angles(source).assign(bfactor=float("nan"))
    with pytest.warns(tm.TorsionmixWarning) as caught:
        tm.select_rows(table, chains="A,Q", max_bfactor=30, name="t")
    assert "t: no kept residue matches chains=Q" in str(caught[0].message)
    assert "no bfactor in the file were kept" in str(caught[1].message)


def test_a_filter_needs_its_column():
    with pytest.raises(tm.InputError, match="t: the table has no resname column"):
        tm.select_rows(pd.DataFrame({"phi": [1.0]}), residues="LYS", name="t")


def test_a_whole_table_gives_what_the_reader_gives(source):
    options = {"residue_numbers": "5-9,20-22", "stride": 3}
    kept = tm.select_rows(tm.read_angles(source, range(1, 8)), **options)
    expected = tm.read_angles(source, range(1, 8), **options)
    pd.testing.assert_frame_equal(kept.reset_index(drop=True), expected)
    with pytest.raises(tm.InputError, match=r"no row passes the filters \(chains=B\)"):
        tm.select_rows(expected, chains="B")
