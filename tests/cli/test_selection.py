"""Residues by number, and strides, in structures and tables alike."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm


@pytest.fixture
def ensemble(data):
    return data / "2sdf.pdb.gz"


def test_structures_and_their_tables_give_the_same_rows(run, ensemble):
    run("angles", ensemble, "--models", "1-8", "-o", "all.parquet")
    options = ("--models", "2-8", "--stride", 3, "--residues", "A:10-12,20")
    table = run("angles", ensemble, *options).table
    assert table.model.unique().tolist() == [2, 5, 8]
    assert table.resseq.tolist() == [10, 11, 12, 20] * 3
    assert table.phi.notna().all()
    pd.testing.assert_frame_equal(run("angles", "all.parquet", *options).table, table)


def test_a_stride_is_over_all_models(ensemble):
    table = tm.read_angles(ensemble, stride=12, residue_numbers=range(5, 7))
    assert table[["model", "resseq"]].values.tolist() == [
        [model, resseq] for model in (1, 13, 25) for resseq in (5, 6)
    ]
    with pytest.raises(tm.InputError, match="stride"):
        tm.read_angles(ensemble, stride=0)


def test_where_rows_are_frames(run):
    names = ["phi:2", "psi:2", "phi:3", "psi:3"]
    frames = pd.DataFrame(np.full((7, 4), 60.0), columns=names).assign(frame=range(7))
    frames.to_csv("frames.csv", index=False)
    table = run("angles", "frames.csv", "--stride", 3, "--residues", "3").table
    assert list(table) == ["phi:3", "psi:3", "frame"]
    assert table.frame.tolist() == [0, 3, 6]


def test_neighbours_outside_the_range_still_count(run, ubiquitin):
    table = run("angles", ubiquitin, "--residues", "10", "--angles", "psi_prev").table
    assert table.psi_prev.notna().tolist() == [True]


def test_slips(run, ubiquitin):
    assert "go after --residue" in run("angles", ubiquitin, "--residues", "LYS", status=2).err
    assert "(--residues)" in run("angles", ubiquitin, "--residue", "1-5", status=1).err
    assert "residue_numbers=B:3" in run("angles", ubiquitin, "--residues", "1,B:3").err


@pytest.mark.parametrize(
    ("asked", "names"),
    [("all", "phi psi omega chi1 chi2 chi3 chi4"), ("psi,chi*,!chi[34]", "psi chi1 chi2")],
)
def test_all_and_patterns_are_the_angles_that_have_values(run, ubiquitin, asked, names):
    run("fit", ubiquitin, "--angles", asked, "--complete-rows", "-k", 1, "-o", "m.json")
    assert list(tm.load("m.json").feature_names_in_) == names.split()


@pytest.mark.parametrize(
    ("text", "numbers"), [("28-", [28, 29, 30]), ("-2", [1, 2]), ("3,5-6,30-", [3, 5, 6, 30])]
)
def test_open_ranges_of_models(run, ensemble, text, numbers):
    assert run("angles", ensemble, "--models", text).table.model.unique().tolist() == numbers
    frames = pd.DataFrame({"model": range(1, 31), "time": range(1, 31), "phi": -60.0})
    for columns in (["model", "time", "phi"], ["time", "phi"]):
        frames[columns].to_csv("frames.csv", index=False)
        assert run("angles", "frames.csv", "--models", text).table.time.tolist() == numbers


def test_open_ranges_that_hold_nothing(run, ensemble):
    assert "there is no model 31" in run("angles", ensemble, "--models", "31-", status=1).err
    assert "such as 1,4-6,20-" in run("angles", ensemble, "--models", "-", status=2).err


def test_an_open_range_of_residues(run, ubiquitin):
    assert run("angles", ubiquitin, "--residues", "74-").table.resseq.tolist() == [74, 75, 76]


def test_a_stride_thins_rows_that_have_no_model(run):
    pd.DataFrame({"structure": list("abcde"), "phi": -60.0}).to_csv("t.csv", index=False)
    assert run("angles", "t.csv", "--stride", 2).table.structure.tolist() == ["a", "c", "e"]
