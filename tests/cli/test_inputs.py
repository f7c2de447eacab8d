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


def test_files_may_stand_on_either_side_of_options(run, ubiquitin, table):
    assert len(run("angles", ubiquitin, "--chain", "A", table).table) == 152


def test_a_table_given_twice_is_pointed_out(run, table):
    assert "given 2 times" in run("angles", table, f"./{table}").err


def test_units_that_cannot_be_meant_are_pointed_out(run, ubiquitin, table):
    assert "always written in degrees" in run("angles", ubiquitin, "--units", "radians").err
    assert "look like degrees" in run("angles", table, "--units", "radians").err
    Path("r.csv").write_text("phi,psi\n" + "-1.1,2.4\n" * 10)
    assert "look like radians" in run("angles", "r.csv", "--units", "degrees").err
    assert "look like" not in run("angles", "r.csv", "--units", "radians").err


def test_a_sequence_is_no_table(run):
    Path("a.fasta").write_text(">a\nMQIF\nVK\n")
    assert "--sequence" in run("angles", "a.fasta", status=1).err


def test_rows_that_name_no_polymer_count_by_their_angles(run, data):
    Path("t.csv").write_text("phi,psi\n" + "-60,-45\n-70,-40\n" * 50)
    result = run("fit", "t.csv", data / "1xjr.cif.gz", "-k", 1, "-o", "m.json")
    assert "Fitting phi, psi on 100 rows" in result.err
