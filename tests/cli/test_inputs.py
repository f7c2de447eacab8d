"""Structures and tables together on one command line."""

from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def table(run, ubiquitin):
    run("angles", ubiquitin, "-o", "table.csv")
    return "table.csv"


def test_bad_inputs_cost_no_good_ones(run, ubiquitin, table):
    Path("empty").mkdir()
    Path("notes.txt").write_text("Notes\nnothing here\n")
    result = run("angles", ubiquitin, "empty", "notes.txt", table, status=3)
    assert result.table.segment.tolist() == [0] * 76 + [1] * 76
    assert "skipped empty: no structure file" in result.err
    assert "skipped notes.txt" in result.err


def test_skipped_files_are_counted_once(run, table):
    assert "2 of the input files" in run("angles", "a.pdb", "b.pdb", table, status=3).err
    assert "none could be read" in run("angles", "a.csv", "b.csv", status=1).err


def test_neighbors_outlast_the_filters(run, ubiquitin, table):
    options = ("--angles", "phi,psi_prev", "--max-bfactor", 5)
    found = run("angles", ubiquitin, *options).table
    assert found.psi_prev.notna().all()
    pd.testing.assert_frame_equal(found, run("angles", table, *options).table)
