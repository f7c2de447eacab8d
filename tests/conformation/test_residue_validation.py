"""Percentiles, flags and summaries."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.conformation.model import for_sequence
from torsionmix.conformation.outliers import SCORE_COLUMNS, summarize_scores
from torsionmix.conformation.pretrained import validate


@pytest.mark.parametrize(("polymer", "letter"), [("protein", "F"), ("protein", "G"), ("rna", "A")])
def test_percentiles_are_uniform_on_the_models_own_draws(small_models, polymer, letter):
    # A chain of one residue, since a percentile does not depend on the neighbours' types.
    model = tm.pretrained(polymer) if polymer == "protein" else small_models[polymer]
    draws = for_sequence(model, [{"F": "PHE", "G": "GLY", "A": "A"}[letter]]).draw(
        8000, np.random.default_rng(0)
    )
    table = pd.DataFrame(draws[:, 0], columns=model.angle_names_)
    if polymer == "rna":
        table[["epsilon", "zeta"]] = np.nan
    scores = model.validate(
        table.assign(parent=model.sample(letter)["parent"][0], segment=table.index)
    )
    for prefix in "", "backbone_", *["side_chain_"] * (letter == "F"):
        levels = np.quantile(scores[f"{prefix}percentile"], [0.05, 0.25, 0.5, 0.9])
        assert levels == pytest.approx([5, 25, 50, 90], abs=3)
        assert 0.002 < scores[f"{prefix}outlier"].mean() < 0.009


def test_the_table_is_kept_and_the_scores_added(small_models, examples):
    model, table = small_models["protein"], examples["protein"].set_axis(range(100, 176))
    scores = model.validate(table, threshold=30)
    assert list(scores) == [*table, *SCORE_COLUMNS]
    assert scores[list(table)].equals(table)
    assert np.array_equal(scores["log_density"], model.score_samples(table))
    assert scores["outlier"].equals(
        (scores["percentile"] < 30) | scores["reason"].str.contains("eclipsed")
    )
    assert scores.filter(like="outlier").any(axis=1).equals(scores["reason"] != "")
    with pytest.raises(tm.InputError, match="threshold"):
        model.validate(table, threshold=101)


def test_a_bad_residue_is_flagged_and_its_neighbours_are_not(examples):
    model, table = tm.pretrained("protein"), examples["protein"].copy()
    before = model.validate(table)
    assert not before["backbone_outlier"].any()
    table.loc[27, ["phi", "psi"]] = np.radians([100, -60])
    table.loc[3, "chi1"] = np.radians(0)
    after = model.validate(table)
    assert after.index[after["backbone_outlier"]].tolist() == [27]
    assert after.index[after["outlier"] & ~before["outlier"]].tolist() == [3, 27]
    assert after["percentile"].drop([3, 27]).equals(before["percentile"].drop([3, 27]))


@pytest.mark.parametrize("chi1", [0, 115, -120])
def test_an_eclipsed_chi1_is_flagged_whatever_the_backbone(examples, chi1):
    table = examples["protein"].dropna(subset="chi1").query("parent != 'PRO'")
    scores = tm.pretrained("protein").validate(table.assign(chi1=np.radians(chi1)))
    assert scores[["outlier", "side_chain_outlier"]].all(axis=None)
    assert not scores["backbone_outlier"].any()
    assert set(scores["reason"]) <= {"eclipsed", "rotamer+eclipsed"}
    assert scores["reason"].str.contains("rotamer").equals(scores["side_chain_percentile"] < 0.5)


def test_an_eclipsed_chi1_keeps_the_models_percentile():
    table = pd.DataFrame({"resname": "SER", "chi1": np.radians([-109.99, -110.01])})
    scores = tm.pretrained("protein").validate(table, threshold=0)
    assert scores["reason"].tolist() == ["", "eclipsed"]
    assert scores["percentile"][1] == pytest.approx(scores["percentile"][0], abs=0.05)
    assert scores["percentile"][1] > 0


def test_a_poor_rotamer_is_not_hidden_by_a_good_backbone():
    angles = {"phi": -63, "psi": -42, "omega": 180, "chi1": [-65, -65], "chi2": [175, -125]}
    table = np.radians(pd.DataFrame(angles)).assign(resname="LEU")
    scores = tm.pretrained("protein").validate(table)
    assert scores["outlier"].tolist() == scores["side_chain_outlier"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("residue", "omega", "reason"),
    [
        ("ALA", 151, ""),
        ("ALA", 149, "twisted"),
        ("ALA", -140, "twisted"),
        ("ALA", 0, "cis"),
        ("PRO", 10, ""),
        ("PRO", 50, "twisted"),
    ],
)
def test_omega_is_flagged_when_twisted_or_wrongly_cis_and_leaves_the_percentile(
    residue, omega, reason
):
    table = np.radians(pd.DataFrame({"phi": -70, "psi": 150, "omega": [180, omega]}))
    scores = tm.pretrained("protein").validate(table.assign(resname=residue, segment=[0, 1]))
    assert scores["percentile"][1] == pytest.approx(scores["percentile"][0])
    assert scores["outlier"].tolist() == [False, bool(reason)]
    assert scores["reason"].tolist() == ["", reason]


def test_a_residue_can_have_several_reasons():
    table = np.radians(pd.DataFrame({"phi": [100], "psi": -60, "omega": 5, "chi1": 0}))
    scores = tm.pretrained("protein").validate(table.assign(resname="VAL"))
    assert scores["reason"].tolist() == ["backbone+rotamer+eclipsed+cis"]


def test_a_nucleotides_flag_is_put_down_to_its_backbone_or_to_chi(examples):
    table = examples["rna"].iloc[:9].copy()
    table.loc[3, "chi"], table.loc[6, ["gamma", "delta"]] = np.radians(-20), np.radians([0, -60])
    reasons = tm.pretrained("rna").validate(table, threshold=12)["reason"]
    assert reasons[[3, 6]].tolist() == ["rotamer", "backbone"]


def test_few_well_ordered_residues_of_a_crystal_structure_are_flagged(data):
    scores = tm.pretrained("protein").validate(tm.read_angles(data / "1tii.pdb.gz"))
    assert 0.002 < scores.loc[scores["bfactor"] < 30, "outlier"].mean() < 0.03


def test_glycine_may_do_what_valine_may_not():
    table = pd.DataFrame({"resname": ["GLY", "VAL"], "phi": np.radians(90), "psi": np.radians(175)})
    assert tm.pretrained("protein").validate(table)["backbone_outlier"].tolist() == [False, True]


def test_a_residue_without_angles_is_not_judged(small_models, examples):
    model, table = small_models["protein"], examples["protein"].copy()
    table.loc[7, list(model.angle_names_)] = np.nan
    scores = model.validate(table)
    assert scores.loc[7, ["log_density", "percentile", "backbone_percentile"]].isna().all()
    assert summarize_scores(scores)["residues"].tolist() == [75]
    with pytest.raises(tm.InputError, match="no residue has a dihedral angle"):
        model.validate(table.loc[[7]])


def test_each_polymer_is_judged_by_its_own_model(examples):
    rna, protein = examples["rna"].iloc[:6], examples["protein"].iloc[:6]
    scores = validate(pd.concat([rna, protein]))
    apart = [tm.pretrained("rna").validate(rna), tm.pretrained("protein").validate(protein)]
    pd.testing.assert_frame_equal(scores, pd.concat(apart))


def test_dna_is_judged_beside_its_protein(data):
    scores = validate(tm.read_angles(data / "1a1f.pdb.gz"))
    assert scores["percentile"].notna().all()
    assert 10 < scores.loc[scores["polymer"] == "dna", "percentile"].median() < 90


def test_each_model_of_a_structure_has_a_summary(small_models, data):
    scores = small_models["protein"].validate(tm.read_angles(data / "2sdf.pdb.gz", [1, 2]))
    summary, second = summarize_scores(scores), scores[scores["model"] == 2]
    assert summary["model"].tolist() == [1, 2]
    assert summary.loc[1, "mean_log_density"] == pytest.approx(second["log_density"].mean())
    assert summary.loc[1, "outlier_percent"] == pytest.approx(100 * second["outlier"].mean())


def test_a_structure_that_was_not_scored_stays_in_the_summary(small_models, examples):
    with pytest.warns(tm.TorsionmixWarning, match="left out"):
        summary = summarize_scores(small_models["protein"].validate(pd.concat(examples.values())))
    assert summary["residues"].tolist() == [76, 0]
    assert summary["log_density"].isna().tolist() == [False, True]
