"""train, score, sample, decoys and plot."""

from pathlib import Path

import pandas as pd
import pytest

import torsionmix as tm


def test_a_trained_model_scores_and_samples(run, ubiquitin):
    run("train", ubiquitin, "-k", 3, "--seed", 0, "-o", "own.json")
    assert run("score", ubiquitin, "--model", "own.json").table["log_density"].notna().all()
    chains = run("sample", "own.json", "--sequence", "MKV", "-n", 2).table
    assert chains["resname"].tolist() == ["MET", "LYS", "VAL"] * 2


def test_score_takes_each_polymers_model_and_sums_up_each_structure(run, data, ubiquitin):
    result = run("score", ubiquitin, data / "1xjr.cif.gz", "-o", "s.csv", "--summary", "sum.csv")
    scores = pd.read_csv("s.csv")
    assert len(scores) == 76 + 47
    assert scores["percentile"].between(0, 100).all()
    assert pd.read_csv("sum.csv")["structure"].tolist() == ["1ubq", "1xjr"]
    assert "1xjr" in result.out


def test_decoys_come_with_a_table_that_can_be_plotted(run, ubiquitin):
    run("decoys", ubiquitin, "-n", 3, "--rmsd", "1:3", "--seed", 0, "-o", "d.pdb.gz")
    assert pd.read_csv("d.csv")["rmsd"].between(1, 3).all()
    assert run("score", "d.pdb.gz").table["model"].unique().tolist() == [1, 2, 3]
    assert "decoys plot" in run("plot", "d.csv", "-o", "d.png").err


def test_decoys_from_fasta_into_a_folder_are_the_same_with_any_jobs(run):
    Path("p.fasta").write_text(">peptide\nmqifvk\ntltgk\n")
    for jobs in (1, 2):
        run("decoys", "p.fasta", "-n", 3, "--seed", 0, "--jobs", jobs, "-o", f"j{jobs}/")
    one, two = ({p.name: p.read_bytes() for p in Path(f).iterdir()} for f in ("j1", "j2"))
    assert one == two
    assert len(one) == 4
    assert len(tm.read_angles("j1")) == 3 * 11


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("{mixture} {ubiquitin}", "ramachandran"),
        ("{ubiquitin} --angles phi,psi,chi1", "pairs"),
        ("protein {ubiquitin} --residue GLY", "ramachandran"),
        ("{ubiquitin} --kind residues", "residues"),
    ],
)
def test_plot_chooses_its_kind(run, mixture, ubiquitin, line, kind):
    words = [word.format(mixture=mixture, ubiquitin=ubiquitin) for word in line.split()]
    assert f"the {kind} plot" in run("plot", *words, "-o", "figure.png").err
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_course_of_a_fit_is_plotted_from_its_file(run, ubiquitin):
    run("fit", ubiquitin, "--seed", 0, "-o", "m.json")
    for kind in ("convergence", "selection"):
        run("plot", "m.json", "--kind", kind, "-o", f"{kind}.svg")
        assert "<svg" in Path(f"{kind}.svg").read_text(encoding="utf-8")


def test_scores_keep_the_measured_angles_and_can_be_plotted(run, ubiquitin):
    run("score", ubiquitin, "-o", "s.csv")
    scores = pd.read_csv("s.csv")
    assert scores["phi"][1] == pytest.approx(-91.0, abs=0.1)
    assert "alpha" not in scores
    assert "the residues plot" in run("plot", "s.csv", "-o", "s.png").err


def test_score_judges_dna_too(run, data):
    table = run("score", data / "1a1f.pdb.gz").table
    assert table["percentile"].notna().all()
    assert set(table["polymer"]) == {"protein", "dna"}


def test_chains_are_drawn_in_batches_that_are_numbered_on(run, monkeypatch):
    monkeypatch.setattr("torsionmix.cli.commands.sample.BLOCK_ROWS", 7)
    table = run("sample", "coil", "--sequence", "MKV", "-n", 5, "--seed", 0).table
    assert table["model"].tolist() == (table["segment"] + 1).tolist() == sorted([1, 2, 3, 4, 5] * 3)
    assert table["phi"].dropna().is_unique


def test_gibbs_sampling_is_for_mixtures(run, ubiquitin):
    run("fit", ubiquitin, "-k", 2, "--seed", 0, "-o", "m.json")
    options = "sample", "m.json", "-n", 5, "--seed", 0
    assert not run(*options, "--method", "gibbs").table.equals(run(*options).table)
    refused = run("sample", "rna", "--sequence", "GCU", "-n", 1, "--method", "gibbs", status=1)
    assert "leave out --method" in refused.err


def test_too_many_states_are_refused_before_any_file_is_read(run):
    assert "limit of 2,000" in run("train", "none.pdb", "-k", 100000, "-o", "m.json", status=1).err


def test_a_model_of_the_wrong_polymer_is_refused(run, data, ubiquitin):
    error = run("score", data / "1xjr.cif.gz", "--model", "protein", "-o", "s.csv", status=1).err
    assert "1xjr.cif.gz: the model is for protein, but the input has only 47 RNA" in error
    assert "--polymer" not in error
    assert "--polymer" in run("train", ubiquitin, "--polymer", "rna", "-o", "m.json", status=1).err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("option", [("--residue", "LYS"), ("--max-bfactor", 10)])
def test_chosen_residues_keep_the_scores_of_their_whole_chain(run, ubiquitin, option):
    whole = run("score", ubiquitin).table.set_index("resseq")
    chosen = run("score", ubiquitin, *option, "--summary", "sum.csv").table.set_index("resseq")
    assert 0 < len(chosen) < len(whole)
    columns = ["log_density", "percentile"]
    pd.testing.assert_frame_equal(chosen[columns], whole.loc[chosen.index, columns])
    assert pd.read_csv("sum.csv")["residues"].tolist() == [len(chosen)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --residue LYS -o m.json", "--residue cuts residues from their chains"),
        ("train --max-bfactor 15 -o m.json", "counts as a break"),
        ("score --min-occupancy 1", "the chain starts afresh"),
    ],
)
def test_a_filter_that_cuts_chains_is_told(run, ubiquitin, line, message):
    assert message in run(*line.split(), ubiquitin).err


def test_a_bad_table_of_held_residues_is_named(run):
    Path("held.csv").write_text("resseq,phi,psi\n9,-60,-45\n")
    line = ["sample", "protein", "-n", 1, "--given", "held.csv", "--sequence"]
    assert "error: held.csv: resseq 9 in fixed= (--given)" in run(*line, "MKV", status=1).err
    assert "error: sequence: unknown letter" in run(*line, "MKX", status=1).err
    assert run(*line, "MQIFVKTLTGK").table["phi"][8] == pytest.approx(-60)


def test_train_takes_a_limit_on_its_iterations(run, data):
    result = run("train", data / "1xjr.cif.gz", "--max-iter", 2, "-o", "m.json")
    assert "did not converge in 2" in result.err
    assert tm.load("m.json").n_iter_ == 2
