"""Several files as one table: side by side, or end to end under their names."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm

pytestmark = pytest.mark.filterwarnings("error::torsionmix.TorsionmixWarning")
PHI, PSI = np.linspace(-170, -40, 12), np.linspace(100, 170, 12)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rep1", "rep2"):
        (tmp_path / name).mkdir()


def xvg(path, title, values):
    labels = f'@ title "{title}"\n@ xaxis label "Time (ps)"\n@ yaxis label "Angle (degrees)"\n'
    np.savetxt(path, np.c_[10 * np.arange(len(values)), values], header=labels, comments="")
    return path


def read(paths, angles=None, **options):
    return tm.Dataset(paths, angles, **options).read()[0]


@pytest.mark.parametrize("angles", [None, "all", "phi_3,psi_3", "phi*,psi*"])
def test_files_of_one_angle_each_are_joined(angles):
    table = read([xvg("a.xvg", "phi GLU3", PHI), xvg("b.xvg", "psi GLU3", PSI)], angles)
    assert list(table) == ["time", "phi_3", "psi_3"]
    np.testing.assert_allclose(np.degrees(table[["phi_3", "psi_3"]]), np.c_[PHI, PSI])


def test_replicas_are_joined_within_their_folders():
    files = {"rep1/phi": PHI, "rep2/phi": PHI + 1, "rep2/psi": PSI + 1, "rep1/psi": PSI}
    table = read([xvg(f"{name}.xvg", "Average Angle", x) for name, x in files.items()], "phi,psi")
    assert table.structure.tolist() == ["rep1/phi"] * 12 + ["rep2/phi"] * 12
    np.testing.assert_allclose(np.degrees(table.psi - table.phi), np.tile(PSI - PHI, 2))


def test_replicas_in_one_folder_are_joined_by_their_names():
    files = {"phi_a": PHI, "phi_b": PHI + 1, "psi_b": PSI + 1, "psi_a": PSI}
    table = read([xvg(f"{name}.xvg", "Angle", x) for name, x in files.items()], "phi,psi")
    np.testing.assert_allclose(np.degrees(table.psi - table.phi), np.tile(PSI - PHI, 2))


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
def test_weights_from_a_graph_without_legends():
    labels = '@ xaxis label "Time (ps)"\n@ yaxis label "Weight"'
    np.savetxt("w.xvg", np.c_[np.arange(12), np.arange(1, 13)], header=labels, comments="")
    angles = xvg("a.xvg", "phi GLU3", PHI)
    with pytest.raises(tm.InputError, match=r"as in w\.xvg:2"):
        tm.Dataset(angles, weights="w.xvg")
    weights = tm.Dataset(angles, weights="w.xvg:2").read()[1]
    np.testing.assert_allclose(weights, np.arange(1, 13) / 12)


def test_arrays_are_named_by_their_files():
    np.save("phi.npy", PHI)
    np.save("psi.npy", PSI)
    with pytest.warns(tm.TorsionmixWarning, match="no column of frames or times confirms"):
        table = read(["phi.npy", "psi.npy"], "all")
    np.testing.assert_allclose(np.degrees(table[["phi", "psi"]]), np.c_[PHI, PSI])


def test_files_that_do_not_name_their_angle():
    with pytest.warns(tm.TorsionmixWarning, match="do not say which angle they hold"):
        assert len(read([xvg("a.xvg", "Angle", PHI), xvg("b.xvg", "Angle", PSI)])) == 24


def test_angles_of_other_frames_are_not_joined():
    paths = [xvg("a.xvg", "phi GLU3", PHI), xvg("b.xvg", "psi GLU3", PSI[1:])]
    with pytest.warns(tm.TorsionmixWarning, match=r"frames or times differ \(12 and 11 rows"):
        table = read(paths)
    with pytest.warns(tm.TorsionmixWarning, match="phi_3.* and .*psi_3.* never share a row"):
        tm.VonMisesMixture(1).fit(table[["phi_3", "psi_3"]])


def test_a_file_without_a_named_angle_is_still_skipped():
    paths = [xvg("a.xvg", "phi GLU3", PHI), xvg("b.xvg", "phi GLU3", PHI)]
    with pytest.raises(tm.InputError, match=r"a\.xvg: has no column 'psi_3'"):
        read(paths, "phi_3,psi_3", on_error="raise")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_every_run_has_a_name_of_its_own(suffix):
    frames = pd.DataFrame({"model": range(1, 13), "phi_2": np.radians(PHI)})
    paths = [f"{folder}/t.{suffix}" for folder in ("rep1", "rep2")]
    for tables, names in [
        ([frames, frames], ["rep1/t", "rep2/t"]),
        ([frames.assign(structure="md")] * 2, ["md", "rep2/t/md"]),
        ([frames[:6].assign(structure="md"), frames[6:].assign(structure="md")], ["md"]),
    ]:
        for table, path in zip(tables, paths, strict=True):
            tm.write_table(table, path)
        assert read(paths).structure.unique().tolist() == names


def test_weights_follow_their_frames_through_several_runs():
    paths = [xvg("a.xvg", "phi GLU3", PHI), xvg("b.xvg", "phi GLU3", PHI[:9])]
    np.savetxt("w.txt", 100 + np.arange(21))
    table, weights = tm.Dataset(paths, weights="w.txt", models="8-", stride=2).read()
    assert table.time.tolist() == [70, 90, 110, 70]
    np.testing.assert_allclose(119 * weights, [107, 109, 111, 119])


def test_files_of_different_replicas_are_never_joined():
    files = {"phi_rep1": PHI, "psi_rep2": PSI + 1, "phi_rep2": PHI + 1, "psi_rep1": PSI}
    paths = [xvg(f"{name}.xvg", "Angle", x) for name, x in files.items()]
    table = read(paths, "phi,psi")
    np.testing.assert_allclose(np.degrees(table.psi - table.phi), np.tile(PSI - PHI, 2))
    with pytest.warns(tm.TorsionmixWarning, match="their paths number different runs"):
        assert len(read(paths[:2])) == 24


def test_a_join_across_folders_is_doubted(tmp_path):
    (tmp_path / "mutant").mkdir()
    with pytest.warns(tm.TorsionmixWarning, match="lie in different folders"):
        assert len(read([xvg("phi.xvg", "Angle", PHI), xvg("mutant/psi.xvg", "Angle", PSI)])) == 12


def colvar(path, rows, shift=0):
    values = np.c_[np.arange(12), np.radians(np.c_[PHI, PSI] + shift)][rows]
    header = "#! FIELDS time phi psi\n#! SET max_phi pi\n#! SET max_psi pi"
    np.savetxt(path, values, "%.6f", header=header, comments="")
    return path


@pytest.mark.parametrize("order", [1, -1])
def test_restarts_in_files_of_their_own_count_each_time_once(order):
    parts = {"bck.0.COLVAR": slice(7), "bck.1.COLVAR": slice(4, 10), "COLVAR": slice(9, 12)}
    paths = [colvar(path, rows) for path, rows in parts.items()]
    with pytest.warns(tm.TorsionmixWarning, match="bck.0.COLVAR from time 4.*dropped 4 superseded"):
        table = read(paths[::order]).sort_values("time")
    np.testing.assert_allclose(np.degrees(table.phi), PHI, atol=1e-3)
    assert table.structure.value_counts(sort=False).tolist() == [4, 5, 3]


def test_other_runs_over_the_same_times_stay_whole():
    first = colvar("a", slice(8))
    assert len(read([first, colvar("b", slice(8), shift=5), colvar("c", slice(8, 12))])) == 20
    with pytest.warns(tm.TorsionmixWarning, match="b begins at time 4, .* count twice"):
        assert len(read([first, colvar("b", slice(4, 12), shift=5)])) == 16


def test_a_short_branch_does_not_cut_the_run_that_it_left():
    with pytest.warns(tm.TorsionmixWarning, match="b begins at time 2, .* all rows are kept"):
        assert len(read([colvar("a", slice(12)), colvar("b", slice(2, 5))])) == 15


def test_replicas_that_agree_by_chance_are_no_restarts():
    assert len(read([colvar("rep1/a", slice(8)), colvar("rep2/a", slice(4, 12))])) == 16
    with pytest.warns(tm.TorsionmixWarning, match="run2 restarts run1"):
        assert len(read([colvar("run1", slice(8)), colvar("run2", slice(4, 12))])) == 12


def test_whole_weights_among_decimal_commas_give_no_warning(tmp_path):
    (tmp_path / "w.txt").write_text("0,5\n1\n0,25\n" * 4)
    weights = tm.Dataset(xvg("a.xvg", "phi GLU3", PHI), weights="w.txt").read()[1]
    np.testing.assert_allclose(weights, [0.5, 1, 0.25] * 4)


@pytest.mark.parametrize("sep", [",", "\t", ";"])
@pytest.mark.parametrize("index", [None, "frame", ["structure", "model"]])
def test_weights_from_a_series_without_a_name(index, sep):
    labels = pd.DataFrame({"frame": range(12), "structure": "md", "model": range(1, 13)})
    rows = labels.set_index(index).index if index else None
    pd.Series(np.arange(1, 13) / 12, rows).to_csv("w.csv", sep=sep)
    weights = tm.Dataset(xvg("a.xvg", "phi GLU3", PHI), weights="w.csv").read()[1]
    np.testing.assert_allclose(weights, np.arange(1, 13) / 12)


def test_a_first_line_of_0_is_a_header_only_if_it_is_one_too_many():
    angles, expected = xvg("a.xvg", "phi GLU3", PHI), np.arange(12) / 11
    np.savetxt("w.txt", expected, "%.10g")
    np.testing.assert_allclose(tm.Dataset(angles, weights="w.txt").read()[1], expected)
    pd.Series(expected).to_csv("w.csv", index=False)
    with pytest.warns(tm.TorsionmixWarning, match="taken for the header that pandas writes"):
        weights = tm.Dataset(angles, weights="w.csv", models="3-12").read()[1]
    np.testing.assert_allclose(weights, expected[2:])
