"""Python reads inputs, weighs them and finds typical frames as the commands do."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm


@pytest.fixture
def colvar(tmp_path):
    path = tmp_path / "frames.csv"
    pd.DataFrame({"phi": [-60, -65, 60, None], "bias": [0, 0, 2, 4]}).to_csv(path, index=False)
    return path


def test_structures_and_tables_mix_without_sharing_a_segment(data, tmp_path):
    whole = tm.read_angles(data / "1ubq.pdb.gz")
    tm.write_table(whole, tmp_path / "again.csv")
    table = tm.Inputs([tmp_path / "again.csv", data / "1ubq.pdb.gz"], residues="LYS").table()
    assert list(table["resseq"]) == 2 * list(whole.query("resname == 'LYS'")["resseq"])
    assert not set(table["segment"][:7]) & set(table["segment"][7:])


def test_a_bad_file_among_several_is_skipped_or_raised(colvar, tmp_path):
    paths = [colvar, tmp_path / "absent.csv"]
    with pytest.warns(tm.TorsionmixWarning, match="skipped .*absent.csv"):
        assert len(tm.Inputs(paths).table()) == 4
    with pytest.raises(tm.InputError, match=r"absent\.csv"):
        tm.Inputs(paths, on_error="raise").table()


def test_log_weights_become_relative_weights_of_the_rows_that_are_fitted(colvar):
    data = tm.Dataset(colvar, "phi", log_weights="bias", kt=2)
    assert data.read()[1] == pytest.approx(np.exp([-2, -2, -1, 0]))
    with pytest.warns(tm.TorsionmixWarning, match="dropped 1 row"):
        rows = tm.training_rows(data)
    assert rows.weights == pytest.approx(np.exp([-1, -1, 0]))
    assert np.degrees(rows.X["phi"]).tolist() == pytest.approx([-60, -65, 60])


@pytest.mark.parametrize(
    "arguments", [{"kt": 2}, {"weights": "bias", "log_weights": "bias"}, {"on_error": "skip"}]
)
def test_bad_arguments_are_refused(colvar, arguments):
    with pytest.raises(tm.InputError):
        tm.Dataset(colvar, **arguments)


def test_the_typical_frame_is_the_model_that_the_report_names(data):
    frames = tm.Dataset(data / "2sdf.pdb.gz", "psi", per_frame=True, residue_numbers="3-4")
    X = frames.read()[0][frames.angles]
    model = tm.VonMisesMixture(2, random_state=0).fit(X)
    report = tm.PopulationReport(model, frames, by="component").count()
    table, expected = report.table(), model.populations(X, by="component")
    assert list(table["population"]) == list(expected["population"])
    assert list(table["typical_model"]) == list(expected["typical_row"] + 1)
    (ensemble,) = report.typical_frames()
    assert list(ensemble.scores["model"]) == list(table["typical_model"])


def test_progress_reaches_a_reporter_only_within_the_block(colvar):
    counts = []
    with tm.show_progress(lambda *_: nullcontext(counts.append)):
        tm.training_rows(tm.Dataset(colvar, "phi", stride=2))
    tm.training_rows(tm.Dataset(colvar, "phi", stride=2))
    assert counts == [2]


def test_frames_know_their_residues_and_which_angles_are_symmetric(data):
    path = data / "1ubq.pdb.gz"
    frames = tm.Dataset(path, "chi1,chi2", per_frame=True, residue_numbers="3-4")
    assert frames.residue_names == {
        "chi1_3": "ILE",
        "chi1_4": "PHE",
        "chi2_3": "ILE",
        "chi2_4": "PHE",
    }
    assert frames.symmetric_angles == ["chi2_4"]
    table = tm.frame_table(tm.read_angles(path, residue_numbers="3-4"))
    assert table.attrs["symmetric_angles"] == ["chi2_4"]
    assert tm.Dataset(path, "chi1,chi2", residues="PHE,TYR").symmetric_angles == ["chi2"]
    assert tm.Dataset(path, "chi1,chi2", residues="PHE,LEU").symmetric_angles == []
