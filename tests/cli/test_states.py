"""Frames, weights, basins, populations and typical structures on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.inputs import training

FIT = ("-k", 2, "--seed", 0, "-o", "m.json")


@pytest.fixture(scope="module")
def peptide(tmp_path_factory):
    """Forty models of three residues: the first 30 helical, and the rest extended."""
    rng = np.random.default_rng(0)
    centers = np.repeat([[-63, -43], [-120, 135]], [90, 30], axis=0)
    table = pd.DataFrame(np.radians(centers + rng.normal(0, 8, (120, 2))), columns=["phi", "psi"])
    table = table.assign(
        model=np.repeat(np.arange(1, 41), 3), resseq=[1, 2, 3] * 40, resname="ALA", omega=np.pi
    )
    path = tmp_path_factory.mktemp("frames") / "peptide.pdb"
    tm.build(table).write(path)
    return path


@pytest.fixture
def biased(run):
    """A table whose weights turn 3 : 1 into 1 : 3."""
    rng = np.random.default_rng(0)
    is_second = np.arange(400) % 4 == 0
    angles = np.where(is_second[:, None], 120, -60) + rng.normal(0, 10, (400, 2))
    table = pd.DataFrame(angles, columns=["phi_2", "psi_2"]).assign(w=np.where(is_second, 9, 1))
    table.assign(tiny=table["w"] * 1e-30, bias=2.5 * np.log(table["w"]) + 5000).to_csv(
        "t.csv", index=False
    )
    return table


def test_all_models_become_rows_unless_some_are_chosen(run, peptide):
    table = run("angles", peptide, "--per-frame", "--angles", "phi,psi").table
    assert list(table.columns) == ["structure", "model", "phi_2", "phi_3", "psi_1", "psi_2"]
    assert len(table) == 40
    options = ["--per-frame", "--models", "11-20", "--stride", 5, "--residues", 2]
    chosen = run("angles", peptide, *options, "--angles", "p?i").table
    expected = table.loc[[10, 15], ["structure", "model", "phi_2", "psi_2"]]
    pd.testing.assert_frame_equal(chosen, expected.reset_index(drop=True))


def test_one_command_gives_states_their_populations_and_their_structures(run, peptide):
    result = run(
        "fit", peptide, "--per-frame", "--typical", "s.pdb", "--populations", "p.csv", *FIT
    )
    assert result.out.splitlines()[-3].split()[0] == "basin"
    states = tm.read_table("p.csv")
    assert states["population"].tolist() == [0.75, 0.25]
    assert np.degrees(states["psi_2"]).tolist() == pytest.approx([-43, 135], abs=8)
    frames = tm.frame_table(tm.read_angles(peptide, "all"), "phi,psi").to_numpy()
    written = tm.frame_table(tm.read_angles("s.pdb", "all"), "phi,psi")
    np.testing.assert_allclose(written, frames[states["typical_model"] - 1], atol=1e-6)
    scores = tm.load("m.json").score_samples(frames)
    assert states["typical_model"].tolist() == [scores[:30].argmax() + 1, scores[30:].argmax() + 31]


def test_a_model_of_frames_finds_its_angles_in_any_input(run, peptide):
    run("angles", peptide, "--per-frame", "--angles", "phi,psi", "-o", "frames.csv")
    run("angles", peptide, "--models", "all", "-o", "residues.parquet")
    run("fit", "frames.csv", *FIT)
    for source in (peptide, "frames.csv", "residues.parquet"):
        labels = run("predict", "m.json", source, "--basins").table
        assert labels["basin"].tolist() == [0] * 30 + [1] * 10, source
        assert labels["model"].tolist() == list(range(1, 41)), source


def test_chi_of_the_first_nucleotides_is_not_taken_for_a_side_chains(run, data):
    entry = data / "1xjr.cif.gz"
    run("angles", entry, "--per-frame", "--residues", "1-6", "--angles", "chi", "-o", "t.csv")
    run("fit", "t.csv", "-k", 1, "-o", "m.json")
    assert list(tm.load("m.json").feature_names_in_) == [f"chi_{i}" for i in range(1, 7)]
    assert run("predict", "m.json", entry).table["chi_1"].notna().all()


def test_patterns_choose_angles(run, peptide, mixture, ubiquitin):
    run("fit", peptide, "--angles", "psi_*", *FIT)
    assert list(tm.load("m.json").feature_names_in_) == ["psi_1", "psi_2"]
    assert list(run("angles", ubiquitin, "--angles", "chi[12]").table)[-2:] == ["chi1", "chi2"]
    assert run("angles", ubiquitin, "--angles", "all").out == run("angles", ubiquitin).out
    assert len(run("predict", mixture, ubiquitin, "--angles", "all").table) == 76


def test_many_components_end_with_their_basins(run, mixture):
    run("sample", mixture, "-n", 1500, "--seed", 0, "-o", "t.csv")
    lines = run("fit", "t.csv", "-k", 9, "--barrier", 2, "--seed", 0, "-o", "m.json").out
    header, *rows = lines.split("\n\n")[-1].splitlines()
    assert header.split()[:3] == ["basin", "weight", "components"]
    assert sum(int(row.split()[2]) for row in rows) == 9
    assert len(rows) == 2


@pytest.mark.parametrize(
    "options",
    [("--weights", "tiny"), ("--log-weights", "bias", "--kt", 2.5), ("--weights", "w.txt")],
)
def test_weights_are_relative_and_count_as_their_effective_size(run, biased, options):
    np.savetxt("w.txt", biased["w"])
    result = run("fit", "t.csv", *options, *FIT)
    assert "171 effective rows of 400" in result.err
    X, w = np.radians(biased[["phi_2", "psi_2"]]), biased["w"]
    expected = tm.VonMisesMixture(2, random_state=0).fit(X, sample_weight=w, relative_weights=True)
    found = tm.load("m.json")
    assert found.weights_ == pytest.approx([0.75, 0.25], abs=0.01)
    np.testing.assert_allclose(found.kappas_, expected.kappas_, rtol=1e-4)


def test_weights_stream_from_parquet(run, biased, monkeypatch):
    run("angles", "t.csv", "-o", "t.parquet")
    run("fit", "t.parquet", "--weights", "w", "--populations", "held.csv", *FIT)
    monkeypatch.setattr(training, "MAX_HELD_BYTES", 0)
    run("fit", "t.parquet", "--weights", "w", "--populations", "streamed.csv", *FIT)
    pd.testing.assert_frame_equal(pd.read_csv("held.csv"), pd.read_csv("streamed.csv"))


def test_predict_weighs_populations_and_names_rows_of_the_file(run, biased):
    run("fit", "t.csv", *FIT)
    options = ["--weights", "w", "--stride", 2, "--by", "component", "--populations", "p.csv"]
    run("predict", "m.json", "t.csv", *options, "-o", "labels.csv")
    found = pd.read_csv("p.csv")
    assert found["population"].tolist() == pytest.approx([0.1, 0.9])
    assert (found["typical_row"] % 4).tolist() == [3, 1]


def test_a_file_of_weights_follows_the_choice_of_frames(run, peptide):
    Path("COLVAR").write_text(
        "#! FIELDS time metad.rbias\n"
        + "".join(f"{i} {np.log(3) * (i >= 30)}\n" for i in range(40))
    )
    options = ["--per-frame", "--log-weights", "COLVAR:metad.rbias", "--populations", "p.csv"]
    run("fit", peptide, *options, "--stride", 2, *FIT)
    assert pd.read_csv("p.csv")["population"].tolist() == pytest.approx([0.5, 0.5])
    for count in 39, 41:
        np.savetxt("w.txt", np.ones(count))
        result = run("fit", peptide, "--per-frame", "--weights", "w.txt", *FIT, status=1)
        assert f"gives {count} weights" in result.err


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("-1", ("--weights", "w"), "row 2 is -1"),
        ("", ("--weights", "w"), "row 2 is missing"),
        ("inf", ("--log-weights", "w"), "row 2 is inf"),
        ("0", ("--weights", "w"), "has the weight zero"),
        ("1", ("--weights", "weight"), "no column 'weight'"),
        ("1", ("--weights", "phi"), "taken for an angle"),
        ("1", ("--kt", "2"), "--log-weights"),
        ("1", ("--typical", "s.pdb"), "no coordinates"),
        ("1", ("--populations", "t.csv"), "input"),
        ("1", ("--blocks", "1"), "from 2 to"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_fit(run, cell, options, message):
    Path("t.csv").write_text(f"phi,psi,w\n-60,-45,0\n-70,140,{cell}\n")
    assert message in run("fit", "t.csv", *options, *FIT, status=1).err
    assert not Path("m.json").exists()


def test_the_input_is_not_replaced_by_its_typical_frames(run, peptide):
    Path("run.pdb").write_bytes(peptide.read_bytes())
    run("fit", "ru*.pdb", "--per-frame", "--typical", "run.pdb", *FIT, status=1)
    assert Path("run.pdb").read_bytes() == peptide.read_bytes()


def test_a_model_of_single_residues_is_not_applied_to_frames(run, mixture, peptide):
    assert "leave out --per-frame" in run("predict", mixture, peptide, "--per-frame", status=1).err


def test_a_table_of_frames_that_lacks_an_angle_or_has_a_bad_cell_says_so(run, biased):
    run("fit", "t.csv", "--weights", "W", *FIT)
    Path("short.csv").write_text("phi_2\n-60\n120\n")
    assert "no column 'psi_2'" in run("predict", "m.json", "short.csv", status=1).err
    assert "no value for psi_2" in run("predict", "m.json", "short.csv", "--per-frame").err
    Path("bad.csv").write_text("phi_2,psi_2\n(60),-50\n(70),120\n")
    assert "'(60)' is not a number" in run("predict", "m.json", "bad.csv", status=1).err
    assert "column 'phi_2'" in run("predict", "m.json", "bad.csv", "--per-frame", status=1).err


def test_typical_structures_with_different_atoms_go_to_a_folder(run):
    for name, residue, psi in ("a", "ALA", -0.8), ("b", "SER", 2.4):
        table = pd.DataFrame({"resname": [residue] * 3, "phi": -1.2, "psi": psi, "omega": np.pi})
        tm.build(table.assign(chi1=[np.nan, 1.0][residue == "SER"])).write(f"{name}.pdb")
    options = ["a.pdb", "b.pdb", "--per-frame", "--by", "component", *FIT, "--typical"]
    assert "folder/" in run("fit", *options, "s.pdb", status=1).err
    run("fit", *options, "states/")
    assert set(tm.read_angles("states")["resname"]) == {"ALA", "SER"}
