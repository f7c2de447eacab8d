"""What `plot` draws for its arguments."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import torsionmix as tm
from torsionmix.structure.reading.molecules import as_ensemble, iter_molecules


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


@pytest.fixture(scope="module")
def models(data):
    return as_ensemble(iter_molecules(data / "2sdf.pdb.gz", range(1, 4)))


def test_decoys_are_drawn_as_traces_and_other_ensembles_as_angles(draw, models):
    models.write("nmr.pdb")
    assert draw("nmr.pdb").get_xlabel() == "φ (°)"
    Path("nmr.csv").write_text("decoy,rmsd\n1,1.5\n2,4\n3,2\n")
    assert draw("nmr.pdb").collections[0].get_array().tolist() == [4, 2, 1.5]
    assert draw("nmr.pdb", "--kind", "ramachandran").get_xlabel() == "φ (°)"
    assert draw("nmr.pdb", "--angles", "chi1,chi2").get_xlabel() == "χ₁ (°)"
    models[0].write("decoy.pdb")
    assert draw("decoy.pdb").get_xlabel() == "φ (°)"


def test_traces_of_some_residues_are_measured_from_the_native(draw, models):
    models.write("m.cif")
    models[1].write("native.pdb")
    rmsd = draw("m.cif", "--native", "native.pdb", "--residues", "10-60").collections[0].get_array()
    assert rmsd.min() < 0.01 < rmsd.max() < 1.5


def test_frames_are_labelled_by_residue_on_any_range(draw, models):
    models.write("m.pdb")
    ax = draw("m.pdb", "--angles", "phi_5,psi_5", "--kind", "free-energy", "--range", "0,360")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim()) == ("φ 5 (°)", "ψ 5 (°)", (0, 360))
    assert draw("m.pdb", "--per-frame").get_xlabel().startswith("φ ")


def test_patterns_choose_among_a_models_angles_or_the_datas(draw, mixture, ubiquitin):
    assert draw(mixture, ubiquitin, "--angles", "all").get_ylabel() == "ψ (°)"
    assert draw(ubiquitin, "--angles", "chi[12]").get_ylabel() == "χ₂ (°)"
    assert draw("protein", ubiquitin, "--angles", "p?i").get_ylabel() == "ψ (°)"


def test_labels_of_basins_are_drawn_against_time(draw):
    Path("labels.csv").write_text("time,phi,basin\n10,-60,0\n20,70,1\n30,-65,0\n")
    ax = draw("labels.csv")
    assert (ax.get_xlabel(), ax.get_xlim()) == ("time", (5, 35))


def test_an_option_that_the_plot_cannot_honour_is_refused(run, mixture):
    result = run(
        "plot", mixture, "--kind", "selection", "--range", "0,360", "-o", "f.png", status=1
    )
    assert "--range is for" in result.err
    run("plot", mixture, "--range", "0,300", "-o", "f.png", status=2)


def test_every_pretrained_model_can_be_drawn(draw):
    assert draw("coil").get_xlabel() == "φ (°)"
    assert draw("dna", "--angles", "delta,chi", "--range", "0,360").get_ylabel() == "χ (°)"
