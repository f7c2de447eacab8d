from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.text import Text
from numpy.testing import assert_allclose

import torsionmix as tm
from torsionmix.plot import ramachandran
from torsionmix.plot.saving import save_figure


@pytest.fixture
def structure():
    return pd.DataFrame(
        {
            "chain": "A",
            "resseq": [1, 2, 3, 4],
            "resname": ["ALA", "GLY", "SER", "GLY"],
            "psi": np.radians([-45, 315, 90, -40]),
            "phi": np.radians([-60, 300, 60, np.nan]),
        }
    )


def test_data_are_matched_by_name_wrapped_and_shown_in_degrees(mixture, structure, legend):
    _, given = plt.subplots()
    ax = ramachandran(mixture, structure, ax=given, levels=(0.98, 0.5))
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("φ (°)", "ψ (°)")
    assert ax.get_xlim() == ax.get_ylim() == (-180, 180)
    assert_allclose(ax.collections[0].get_offsets(), [[-60, -45], [-60, -45], [60, 90]])
    assert_allclose(ax.collections[-2].get_offsets(), [[-60, -45], [175, -178]])
    assert legend(ax) == [
        "data (n = 3)",
        "50% of model",
        "98% of model",
        "centres (2)",
        "outlier (1)",
    ]
    assert [text.get_text() for text in ax.texts] == ["SER A:3"]


def test_contours_meet_across_the_seam(mixture):
    ax = ramachandran(mixture, levels=[0.9])
    lines = next(item for item in ax.collections if isinstance(item, ContourSet))
    x, y = lines.get_paths()[0].vertices.T
    for along, across in ((x, y), (y, x)):
        low, high = (np.sort(across[np.isclose(along, edge)]) for edge in (-180, 180))
        assert len(low) == 2
        assert_allclose(low, high, atol=1e-6)


def test_options(mixture, structure, legend):
    ax = ramachandran(mixture, structure, residue="gly", levels=(), centers=False, outliers=False)
    assert legend(ax) == ["data (n = 1)"]
    ax = ramachandran(mixture, angles=["χ1", 0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("χ₁ (°)", "φ (°)")
    assert legend(ramachandran(structure)) == ["data (n = 3)"]


def test_a_legend_inside_the_axes_leaves_the_left_handed_helix_in_view(mixture, structure):
    ax = ramachandran(mixture, structure, ax=plt.figure(figsize=(4, 4)).add_subplot())
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    assert box.x0 > 0 and box.y1 < -20


def test_a_flat_model_has_no_contours():
    flat = tm.VonMisesMixture.from_parameters([1], [[0, 0]], [[0, 0]], np.zeros((1, 2, 2)))
    assert not [item for item in ramachandran(flat).collections if isinstance(item, ContourSet)]


def test_crowded_labels_neither_overlap_nor_leave_the_axes():
    angles = np.random.default_rng(0).normal(2.9, 0.08, (40, 2))
    table = pd.DataFrame(angles, columns=["phi", "psi"])
    ax = ramachandran(data=table.assign(resseq=range(40), resname="GLY", outlier=True))
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) >= 3
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)


def test_users_text_is_shown_literally(tmp_path):
    table = pd.DataFrame({r"$\bad{$": [0.1], "y": [1.0], "resname": "$\\x$\0", "resseq": 1})
    ax = ramachandran(data=table.assign(outlier=True))
    save_figure(ax, tmp_path / "a.svg")
    assert ax.get_xlabel() == r"$\bad{$ (°)"
    assert r"$\x$  1" in (tmp_path / "a.svg").read_text()


def test_a_million_points_are_all_counted_in_a_small_file(tmp_path, mixture, draws):
    ax = ramachandran(mixture, np.tile(draws, (20, 1)))
    counts = ax.images[0].get_array()
    assert counts.sum() == 1_000_000
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    assert_allclose([2 * column - 179, 2 * row - 179], [-60, -45], atol=8)
    assert ax.get_tightbbox().x0 >= 0
    assert ax.get_tightbbox().x1 <= ax.figure.bbox.x1
    save_figure(ax, tmp_path / "a.svg")
    assert (tmp_path / "a.svg").stat().st_size < 300_000


def test_degrees_draw_a_warning(structure):
    with pytest.warns(tm.TorsionmixWarning, match="np.radians"):
        ramachandran(data=np.degrees(structure[["phi", "psi"]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": None}, "nothing to plot"),
        ({"model": "model.json"}, "torsionmix.load"),
        ({"angles": "phi,omega"}, "cannot plot 'omega'.*among phi, psi, chi1"),
        ({"angles": "phi,φ"}, "twice"),
        ({"angles": "phi"}, "two angles, not 1"),
        ({"levels": [50, 90]}, "between 0 and 1"),
        ({"data": np.zeros((4, 2))}, r"shape \(n, 3\)"),
        ({"data": pd.DataFrame({"alpha": [1.0]})}, "no column 'phi'"),
        ({"data": np.full((4, 3), np.nan)}, "no row of the data has both phi and psi"),
        ({"outliers": True}, "outliers need data"),
    ],
)
def test_bad_requests_open_no_figure(mixture, options, message):
    with pytest.raises(tm.InputError, match=message):
        ramachandran(**{"model": mixture} | options)
    assert not plt.get_fignums()


def test_a_conformation_model_names_the_outliers_that_it_flags(data, legend):
    model, table = tm.pretrained("protein"), tm.read_angles(data / "1ubq.pdb.gz")
    table.loc[table["resseq"] == 30, ["phi", "psi"]] = np.radians([100, -100])
    ax = ramachandran(model, table)
    assert "ILE A:30" in [text.get_text() for text in ax.texts]
    assert not any("centre" in entry for entry in legend(ax))
    assert legend(ramachandran(model, table, residue="G"))[0] == "data (n = 5)"
    with pytest.raises(tm.InputError, match="suit the model"):
        ramachandran(model, tm.read_angles(data / "1ehz.pdb.gz"))


def test_a_model_of_neighbours_angles_takes_a_plain_table(structure):
    model = tm.VonMisesMixture.from_parameters(
        [1], [[0, 0]], [[1, 1]], np.zeros((1, 2, 2)), feature_names=["psi_prev", "phi"]
    )
    ax = ramachandran(model, structure, outliers=False)
    assert ax.get_xlabel() == "ψ(i−1) (°)"
    assert_allclose(ax.collections[0].get_offsets(), [[-45, -60], [-45, 60]])
