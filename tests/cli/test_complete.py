import pandas as pd

import torsionmix as tm


def test_models_and_their_scores_are_written(run, ubiquitin, tmp_path):
    run("complete", ubiquitin, "--mutate", "A:44W", "--mutate", "A:6R", "-n", 2, "-o", "out.pdb")
    table = tm.read_angles(tmp_path / "out.pdb", models="all")
    assert table["resname"][table["resseq"].isin([6, 44])].tolist() == ["ARG", "TRP"] * 2
    scores = pd.read_csv(tmp_path / "out.csv")
    assert list(scores) == [
        "model",
        "score",
        "log_density",
        "energy",
        "clashes",
        "clashscore",
        "confidence",
    ]


def test_refusals_write_nothing(run, ubiquitin, tmp_path):
    wrong = run("complete", ubiquitin, "--sequence", "MQIFVK", "-o", "out.pdb", status=1)
    assert "its sequence only 6" in wrong.err
    assert "at most" in run("complete", ubiquitin, "-n", 10**9, "-o", "out.pdb", status=1).err
    assert not list(tmp_path.glob("out*"))


def test_a_gap_that_cannot_be_closed_costs_only_the_exit_status(run, ubiquitin, tmp_path):
    whole = tm.read_ensemble(ubiquitin)
    kept = whole.atoms["resseq"].between(8, 19).eq(False) & (whole.atoms["resseq"] <= 76)
    tm.Ensemble(whole.coords[:, kept], whole.atoms[kept]).write(tmp_path / "cleaved.pdb")
    sequence = "MQIFVKTLT" + "SDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
    command = ("complete", "cleaved.pdb", "--sequence", sequence, "-o", "out.pdb")
    assert "left open A:8-9" in run(*command, status=3).err
    assert len(tm.read_angles(tmp_path / "out.pdb")) == 64
    assert "--max-length" in run(*command, "--max-length", 1, "--cap", "--standard").err
    assert {"ACE", "NME"} <= set(tm.read_ensemble(tmp_path / "out.pdb").atoms["resname"])
