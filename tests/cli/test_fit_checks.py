"""What ``fit`` says of a poor fit, and its folding and averaging."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm


@pytest.fixture
def flipping(tmp_path):
    """A table with a row a residue, of a phenylalanine whose ring flips every ten frames."""
    rng, frames = np.random.default_rng(0), np.arange(200)
    chi1, chi2 = rng.normal([[-60], [80]], 10, (2, 200))
    columns = {"chi1": chi1, "chi2": chi2 - 180 * (frames // 10 % 2)}
    labels = {"model": frames + 1, "chain": "A", "resseq": 4, "resname": "PHE"}
    pd.DataFrame(labels | columns).to_csv(tmp_path / "phe.csv", index=False)
    return tmp_path / "phe.csv"


def test_a_flip_is_warned_of_until_it_is_folded(run, flipping):
    fit = "fit", flipping, "--per-frame", "--angles", "chi1,chi2", "--seed", 0, "-o", "m.json"
    assert "half a turn of chi2_4 splits a basin" in run(*fit, "-k", 2).err
    assert "half a turn" not in run(*fit, "--fold").err
    assert set(run("predict", "m.json", flipping, "--basins").table["basin"]) == {0}


def test_frames_without_residues_are_folded_by_name_and_can_be_averaged(run, flipping):
    run("angles", flipping, "--per-frame", "-o", "frames.csv")
    fit = "fit", "frames.csv", "-k", 1, "-o", "m.json"
    assert "--symmetric" in run(*fit, "--fold", status=1).err
    assert "2 fits pooled" in run(*fit, "--symmetric", "chi2_4", "--average", 2).err
    assert tm.load("m.json").symmetric_ == [1]


def test_a_mode_that_no_frame_takes_is_not_printed_as_a_state(run, flipping):
    options = "--per-frame", "--angles", "chi1,chi2", "-k", 1, "--populations", "p.csv"
    result = run("fit", flipping, *options, "-o", "m.json")
    assert result.err.count("do not lie near the mode in chi2_4,") == 1
    assert "no peak" in result.out
    assert result.out.splitlines()[-1].split()[-1] == "?"
    assert pd.read_csv("p.csv", comment="#")["off_mode"].tolist() == ["chi2_4"]
