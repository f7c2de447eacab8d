"""One row a frame."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.structure.tables import frames as frames_module
from torsionmix.structure.tables.frames import iter_frames


@pytest.fixture(scope="module")
def nmr(data):
    return tm.read_angles(data / "2sdf.pdb.gz", models=range(1, 6))


def residues(**columns):
    table = pd.DataFrame(columns)
    return table.assign(psi=np.arange(len(table)) / 10)


def test_each_value_is_that_of_its_residue_and_model(nmr):
    frames = tm.frame_table(nmr, angles=["phi", "psi"])
    names = [f"phi_{i}" for i in range(2, 68)] + [f"psi_{i}" for i in range(1, 67)]
    assert list(frames.columns) == names
    assert frames.index.tolist() == [("2sdf", model) for model in range(1, 6)]
    assert frames["psi_30"].tolist() == nmr.loc[nmr["resseq"] == 30, "psi"].tolist()


def test_angles_are_chosen_by_kind_name_and_pattern(nmr):
    assert list(tm.frame_table(nmr, "φ_3, psi:2, chi4_?")) == [
        *("φ_3", "psi:2", "chi4_1", "chi4_8")
    ]
    assert tm.frame_table(nmr, "chi?").equals(tm.frame_table(nmr, "chi1,chi2,chi3,chi4"))
    assert tm.frame_table(nmr).equals(tm.frame_table(nmr, "all"))
    frames = tm.frame_table(nmr, ["psi_prev", "psi"])
    assert frames["psi_prev_9"].equals(frames["psi_8"])
    with pytest.raises(tm.InputError, match="no residue has alpha"):
        tm.frame_table(nmr, ["phi", "alpha"])
    with pytest.raises(tm.InputError, match="has none of phi_900"):
        tm.frame_table(nmr, ["phi_900"])


def test_the_order_of_the_rows_does_not_matter(nmr):
    shuffled = tm.frame_table(nmr.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.sort_index(), tm.frame_table(nmr))


def test_chains_and_insertion_codes_are_in_the_names():
    table = residues(model=1, chain=["A", "A", "a", ""], resseq=[52, 52, -3, 1])
    table["icode"] = ["", "A", "", ""]
    assert list(tm.frame_table(table)) == ["psi_A_52", "psi_A_52A", "psi_a_-3", "psi_1"]


def test_single_chains_line_up_whatever_their_ids_and_a_lacking_residue_is_nan():
    table = residues(structure=["x", "y", "y"], chain=["A", "B", "B"], resseq=[2, 1, 2])
    np.testing.assert_array_equal(tm.frame_table(table), [[np.nan, 0.0], [0.1, 0.2]])


def test_two_runs_under_one_name_stay_apart():
    table = residues(model=[1, 1, 2, 2] * 2, resseq=[1, 2] * 4)
    assert tm.frame_table(table)["psi_1"].tolist() == [0, 0.2, 0.4, 0.6]


def test_a_repeated_residue_number_loses_nothing():
    with pytest.warns(tm.TorsionmixWarning, match="residue 1 comes more than once"):
        frames = tm.frame_table(residues(model=[1, 1, 2, 2], resseq=1))
    assert frames.to_dict("list") == {"psi_1": [0, 0.2], "psi_1.2": [0.1, 0.3]}
    with pytest.raises(tm.InputError, match="no column numbers the frames"):
        tm.frame_table(residues(resseq=[1, 1]))
    with pytest.raises(tm.InputError, match="no column resseq"):
        tm.frame_table(residues(model=[1, 1]))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("entry", ["1a1f.pdb.gz", "1xjr.cif.gz"])
def test_a_written_table_reads_back_whole(data, tmp_path, entry, suffix):
    frames = tm.frame_table(tm.read_angles(data / entry))
    tm.write_table(frames, tmp_path / f"frames.{suffix}")
    found = tm.frame_table(tm.read_table(tmp_path / f"frames.{suffix}"))
    pd.testing.assert_index_equal(found.index, frames.index)
    pd.testing.assert_series_equal(found.dtypes, frames.dtypes)
    np.testing.assert_allclose(found, frames, atol=1e-12)


def test_a_stream_may_be_cut_anywhere_and_is_read_as_it_is_used(nmr, monkeypatch):
    monkeypatch.setattr(frames_module, "LEADING_RESIDUES", 100)
    batches = (nmr.iloc[start : start + 23] for start in range(0, len(nmr), 23))
    names, stream = iter_frames(batches, ["phi"], "run")
    first = next(stream)
    assert len(first) == 1
    joined = pd.concat([first, *stream]).set_index(["structure", "model"])
    pd.testing.assert_frame_equal(joined[names], tm.frame_table(nmr, ["phi"]))


def test_a_residue_that_a_stream_shows_late_is_not_dropped_in_silence(monkeypatch):
    monkeypatch.setattr(frames_module, "LEADING_RESIDUES", 1)
    batches = [residues(model=[1, 2], resseq=1), residues(model=[3], resseq=2)]
    with pytest.raises(tm.InputError, match="later frames have 'psi_2'"):
        list(iter_frames(batches, [], "run")[1])


def test_a_carried_column_must_be_one_value_a_frame():
    table = residues(model=[1, 1, 2, 2], resseq=[1, 2, 1, 2], w=[3, 3, 4, 4])
    assert next(iter_frames([table], [], "run", ["w"])[1])["w"].tolist() == [3, 4]
    with pytest.raises(tm.InputError, match="w varies among the residues of 2"):
        iter_frames([table.assign(w=[3, 3, 4, 5])], [], "run", ["w"])
