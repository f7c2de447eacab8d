"""angles, fit, predict, sample and build."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.inputs import training


def test_angles_are_written_in_degrees(run, ubiquitin):
    table = run("angles", ubiquitin).table
    assert len(table) == 76
    assert table.loc[1, ["phi", "psi"]].tolist() == pytest.approx([-91.02, 138.26], abs=0.01)


def test_bad_files_are_named_and_show_in_the_status(run, ubiquitin):
    Path("batch").mkdir()
    shutil.copy(ubiquitin, "batch")
    Path("batch/empty.pdb").touch()
    Path("bad.csv").write_text("phi,psi\n-60,oops\n")
    result = run("angles", "batch", "bad.csv", status=3)
    assert len(result.table) == 76
    assert "empty.pdb: the file is empty" in result.err
    assert "bad.csv" in result.err
    assert "2 of the input files" in result.err


@pytest.mark.parametrize(
    "options",
    [
        ["--residue", "lys,ARG"],
        ["--chain", "A", "--max-bfactor", "15"],
        ["--residue", "GLY", "--angles", "psi_prev,Phi"],
    ],
)
def test_options_choose_the_same_rows_of_a_table_as_of_its_structure(run, data, options):
    entry = data / "1hpv.pdb.gz"
    run("angles", entry, "-o", "all.csv")
    direct, through = (run("angles", source, *options).table for source in (entry, "all.csv"))
    assert 0 < len(direct) < 198
    pd.testing.assert_frame_equal(direct, through)


def test_a_neighbours_angle_survives_a_residue_filter(run, ubiquitin):
    rows = run("angles", ubiquitin, "--residue", "GLN", "--angles", "psi_prev").table
    assert rows.loc[0, "psi_prev"] == pytest.approx(149.63, abs=0.01)


def test_inputs_are_told_apart_by_content_where_names_do_not_tell(run, ubiquitin):
    tm.build(tm.read_angles(ubiquitin)).write("built.txt", format="pdb")
    Path("angles.out").write_text("# from a script\nphi psi\n-60 -45\n")
    assert len(run("angles", "built.txt").table) == 76
    assert run("angles", "angles.out").table.to_numpy().tolist() == [[-60, -45]]


def test_the_main_job(run, data, ubiquitin):
    fitted = run("fit", ubiquitin, data / "1xjr.cif.gz", "-k", 3, "--seed", 0, "-o", "m.json")
    assert "dropped 47 rows with none of phi, psi" in fitted.err
    assert "76 rows, 2 with missing angles" in fitted.err
    assert len(fitted.out.splitlines()) == 4
    run("sample", "m.json", "-n", 12, "--seed", 1, "-o", "draws.csv")
    run("build", "draws.csv", "--sequence", "mkv lei", "-o", "out.cif")
    drawn, built = tm.read_table("draws.csv"), tm.read_angles("out.cif", models="all")
    assert built["model"].tolist() == [1] * 6 + [2] * 6
    assert np.cos(built["phi"] - drawn["phi"]).dropna().tolist() == pytest.approx(
        [1] * 10, abs=1e-4
    )


def test_fit_takes_the_angles_that_suit_the_input(run, data):
    run("fit", data / "1xjr.cif.gz", "-k", 1, "--complete-rows", "-o", "rna.json")
    assert tm.load("rna.json").n_features_in_ == 7
    Path("own.csv").write_text("CHI2;chi1\n" + "60,5;170\n-60;-170\n" * 5)
    run("fit", "own.csv", "-o", "own.json")
    assert list(tm.load("own.json").feature_names_in_) == ["chi2", "chi1"]


def test_angles_with_the_users_own_names_go_round(run):
    Path("t.dat").write_text("".join(f"{i} {100 + i} {-50 - i}\n" for i in range(20)))
    run("fit", "t.dat", "--columns", "time,x,y", "--angles", "x,y", "-k", 1, "-o", "m.json")
    run("sample", "m.json", "-n", 200, "--seed", 0, "-o", "draws.csv")
    assert run("predict", "m.json", "draws.csv").table["x"].mean() == pytest.approx(109.5, abs=2)


def test_streaming_from_parquet_gives_the_same_model(run, mixture, monkeypatch):
    run("sample", mixture, "-n", 3000, "--seed", 0, "-o", "rows.parquet")
    run("fit", "rows.parquet", "-k", 2, "--seed", 0, "-o", "held.json")
    monkeypatch.setattr(training, "MAX_HELD_BYTES", 0)
    run("fit", "rows.parquet", "-k", 2, "--seed", 0, "-o", "streamed.json")
    np.testing.assert_allclose(tm.load("streamed.json").kappas_, tm.load("held.json").kappas_)


def test_predict_matches_columns_by_name_and_keeps_every_row(run, mixture):
    Path("t.csv").write_text("note,ψ,φ,component\n=a,135,-110,x\nb,-43,-63,y\nc,,,z\nd,-120,60,z\n")
    result = run("predict", mixture, "t.csv", "-o", "labels.csv")
    labels = tm.read_table("labels.csv")
    assert labels["note"].tolist() == ["=a", "b", "c", "d"]
    assert labels["component_input"].tolist() == ["x", "y", "z", "z"]
    assert labels["component"][:2].tolist() == [1, 0]
    assert labels["percentile"][1] > 99 > 0.1 > labels["percentile"][3]
    assert labels.loc[2, ["component", "log_density"]].isna().all()
    assert "no label for 1 row" in result.err


def test_sample_holds_given_values_and_repeats_with_a_seed(run, mixture):
    first, second = (
        run("sample", mixture, "-n", 200, "--given", "ψ=135", "--seed", 3) for _ in "ab"
    )
    assert first.out == second.out
    assert (first.table["psi"] == 135).all()
    assert first.table["phi"].median() == pytest.approx(-110, abs=8)


def test_sample_completes_each_row_of_a_table_from_standard_input(run, mixture, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"id,psi\na,135\nb,-43\n")))
    draws = run("sample", mixture, "-n", 200, "--given", "-", "--seed", 0).table
    assert draws.groupby("id")["phi"].median().tolist() == pytest.approx([-110, -63], abs=8)


def test_sample_doubts_what_is_given(run, mixture):
    assert "if these are radians" in run("sample", mixture, "-n", 1, "--given", "phi=-1.05").err
    assert not run("sample", mixture, "-n", 1, "--given", "phi=0").err
    Path("t.csv").write_text("phi,psi\n-60,-45\n-120,\n")
    assert "to draw in 1 of 2 rows" in run("sample", mixture, "-n", 1, "--given", "t.csv").err


def test_predict_counts_rows_with_missing_angles(run, mixture, ubiquitin):
    assert "2 rows with missing angles" in run("predict", mixture, ubiquitin).err


def test_the_model_may_not_replace_its_own_checkpoint(run, ubiquitin):
    result = run("fit", ubiquitin, "--checkpoint", "./m.json", "-o", "m.json", status=1)
    assert "different names" in result.err


def test_given_values_may_end_in_a_comma(run, mixture):
    draws = run("sample", mixture, "-n", 2, "--given", "phi=-60,").table
    assert draws["phi"].tolist() == pytest.approx([-60, -60])
