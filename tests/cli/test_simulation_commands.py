"""``states`` and ``compare``, with all that they write."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two files of 30 models: residue 2 is extended in the last 10 of one, and all of the other."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("runs")
    for name, n_helical in ("one", 20), ("two", 0):
        table = pd.DataFrame({"model": np.repeat(np.arange(1, 31), 3), "resseq": [1, 2, 3] * 30})
        is_extended = (table["resseq"] == 2) & (table["model"] > n_helical)
        table["phi"] = np.radians(rng.normal(-70, 6, 90))
        table["psi"] = np.radians(rng.normal(np.where(is_extended, 135, -43), 6))
        tm.build(table.assign(resname="ALA", omega=np.pi)).write(folder / f"{name}.pdb")
    return folder / "one.pdb", folder / "two.pdb"


def test_states_writes_tables_frames_and_a_figure(run, runs):
    files = "--labels", "l.csv", "--regions", "r.csv", "--transitions", "t.csv", "--plot", "p.png"
    frames = "--typical", "typical.pdb", "--extract", "1:1=helix.pdb"
    result = run("states", *runs, "--seed", 0, "-o", "s.csv", *files, *frames)
    assert "Region 1: 2" in result.out
    assert "unreliable for region 1" in result.err
    states, labels = pd.read_csv("s.csv"), pd.read_csv("l.csv")
    assert states["population"].tolist() == pytest.approx([2 / 3, 1 / 3])
    assert states["visits"].tolist() == [2, 1]
    assert labels["region_1"].tolist() == [1] * 20 + [0] * 40
    assert labels["structure"].tolist() == ["one"] * 30 + ["two"] * 30
    assert pd.read_csv("t.csv").to_numpy().tolist() == [[1, 1, 0, 1]]
    assert pd.read_csv("r.csv")["angles"].tolist() == ["psi_2"]
    psi = np.degrees(tm.read_angles("typical.pdb", "all", residue_numbers="2")["psi"])
    assert psi.tolist() == pytest.approx([135, -43], abs=5)
    assert len(tm.read_ensemble("helix.pdb")) == 20
    assert Path("p.png").stat().st_size > 5000


def test_nothing_switching_is_an_empty_table(run, runs):
    result = run("states", runs[1], "-o", "-")
    assert result.table.empty
    assert {"region", "state", "population", "error", "lifetime"} <= set(result.table)


def test_compare_writes_a_table_bfactors_and_a_figure(run, runs):
    files = "-o", "d.csv", "--bfactors", "b.pdb", "--plot", "d.svg"
    run("compare", runs[0], "--models", "1-20", "--with", runs[1], "--seed", 0, *files)
    assert pd.read_csv("d.csv")["differs"].tolist() == [False, True, False]
    bfactors = tm.read_ensemble("b.pdb").atoms.groupby("resseq")["bfactor"].mean()
    assert bfactors.tolist() == pytest.approx(pd.read_csv("d.csv")["divergence"], abs=0.006)
    assert "ALA 2" in Path("d.svg").read_text("utf-8")


def test_a_file_of_weights_is_not_taken_for_both_sides(run, runs):
    np.savetxt("w.txt", np.arange(30) >= 20)
    command = "compare", runs[0], "--with", runs[1], "--weights", "w.txt", "-o", "-"
    assert "--with-weights" in run(*command, status=1).err
    table = run(*command, "--with-weights", "none").table
    assert table["frames_a"].tolist() == [10] * 3
    assert not table["differs"].any()


def test_what_cannot_be_written_is_refused_first(run, runs):
    run("angles", runs[0], "--per-frame", "-o", "t.csv")
    shutil.copy(runs[1], "two.pdb")
    for command, message in [
        ("states t.csv --typical s.pdb", "no coordinates"),
        ("states t.csv -o a.csv --labels a.csv", "two results"),
        ("compare t.csv --with two.pdb --bfactors b.pdb", "add --structure"),
        ("compare two.pdb --with t.csv -o t.csv", "input too"),
    ]:
        assert message in run(*command.split(), status=1).err


def test_fit_counts_each_file_as_a_run(run, runs):
    options = "--angles", "psi_2", "-k", 2, "--seed", 0, "--populations", "p.csv", "-o", "m.json"
    assert "unreliable" in run("fit", *runs, *options).err
    table = pd.read_csv("p.csv")
    assert table["visits"].tolist() == [2, 1]
    assert table["error"].tolist() == pytest.approx([1 / 3, 1 / 3])


def test_the_screen_shows_the_angles_that_tell_the_states_apart(run):
    state = np.arange(1800) // 100 % 6 // 2 * (np.arange(1800) < 1500)
    centers = np.radians([[0, 0, 0, 0], [170, 170, 170, 0], [170, 170, 170, 100]])[state]
    angles = np.degrees(np.random.default_rng(0).vonmises(centers, 40))
    pd.DataFrame(angles, columns=["phi_1", "psi_1", "phi_2", "psi_2"]).to_csv("f.csv", index=False)
    assert "psi_2 (°)" in run("states", "f.csv", "--one-region").out
