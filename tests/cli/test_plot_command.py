"""What `plot` draws for its arguments."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import torsionmix as tm


@pytest.fixture
def draw(run, monkeypatch):
    drawn = []
    monkeypatch.setattr("torsionmix.cli.commands.plot.save_figure", lambda ax, _: drawn.append(ax))

    def draw(*arguments):
        run("plot", *arguments, "-o", "figure.png")
        return drawn[-1]

    yield draw
    plt.close("all")


def test_chosen_residues_are_scored_in_their_chain(draw, ubiquitin):
    scores = tm.pretrained("protein").validate(tm.read_angles(ubiquitin))
    shown = draw(ubiquitin, "--kind", "residues", "--residue", "LYS").lines[0].get_ydata()
    expected = scores.loc[scores["parent"] == "LYS", "percentile"]
    np.testing.assert_allclose(shown[np.isfinite(shown)], expected)


def test_chosen_nucleotides_keep_their_neighbours_angles(draw, data, monkeypatch):
    monkeypatch.setattr("torsionmix.plot.torus_map._GRID_SIZE", 5)
    ax = draw("rna", data / "1xjr.cif.gz", "--residue", "U", "--angles", "alpha,zeta_prev")
    table = tm.with_neighbors(tm.read_angles(data / "1xjr.cif.gz"))
    expected = table.loc[table["parent"] == "U", ["alpha", "zeta_prev"]].dropna()
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.degrees(expected))
    assert ax.get_title() == "U"


def test_several_residue_types_get_the_pooled_density_and_a_warning(run):
    assert "all residue types" in run("plot", "protein", "--residue", "GLY,PRO", "-o", "f.svg").err


def test_a_table_of_decoys_is_known_after_a_model_too(draw):
    Path("d.csv").write_text("decoy,log_density,rmsd\n1,-10,1.5\n2,-30,4\n")
    assert "RMSD" in draw("protein", "d.csv").get_xlabel()
