import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torsionmix as tm
from torsionmix._errors import InputError
from torsionmix.decoys import attempts


def rmsds(made, name):
    trace = made.atoms["name"] == name
    native, *decoys = (x[trace] - x[trace].mean(axis=0) for x in (made.native, *made.coords))
    return np.array([Rotation.align_vectors(native, x)[1] for x in decoys]) / np.sqrt(trace.sum())


@pytest.mark.parametrize("entry, trace", [("1ubq.pdb.gz", "CA"), ("1xjr.cif.gz", "C4'")])
def test_decoys_cover_the_range_with_the_natives_geometry(
    entry, trace, data, make, assert_native_geometry
):
    made = make(data / entry, 4)
    np.testing.assert_allclose(rmsds(made, trace), 1.875 + 1.75 * np.arange(4), atol=0.1)
    np.testing.assert_allclose(made.scores["rmsd"], rmsds(made, trace), atol=1e-6)
    assert_native_geometry(made)
    assert made.built.empty and made.scores["clashes"].eq(0).all()
    radius = np.sqrt(made.native[made.atoms["name"] == trace].var(axis=0).sum())
    assert made.scores["radius_of_gyration"].median() < 1.15 * radius


def test_the_seed_alone_decides_the_decoys(data, make):
    one, two = (make(data / "3al1.pdb.gz", 4, rmsd="1:3", n_jobs=jobs) for jobs in (1, 3))
    np.testing.assert_array_equal(one.coords, two.coords)
    assert one.scores.equals(two.scores)


@pytest.mark.parametrize(
    "entry, residues, moved",
    [
        ("1ubq.pdb.gz", "7-12", range(7, 13)),
        ("1ubq.pdb.gz", "1-3,72-76", [1, 2, 3, *range(72, 77)]),
        ("1dpx.pdb.gz", "A:52-58", [*range(52, 59), 129]),
        ("1ehz.pdb.gz", (32, 38), range(32, 39)),
    ],
)
def test_only_the_chosen_residues_move_and_the_chain_stays_closed(
    entry, residues, moved, data, make, assert_native_geometry
):
    made = make(data / entry, 2, residues=residues)
    shift = np.linalg.norm(made.coords - made.native, axis=-1)
    inside = made.atoms["resseq"].isin(moved).to_numpy()
    assert shift[:, ~inside].max() < 1e-9
    assert (shift[:, inside].max(axis=1) > 1).all() and (made.scores["local_rmsd"] > 0.3).all()
    # A blind loop has the builder's geometry, and a crystal's scatters about that.
    assert_native_geometry(made, tolerance=0.2 if made.scores["blind"].any() else 0.05)


def test_side_chains_alone_are_redrawn_around_a_ligand(data, make, assert_native_geometry):
    made = make(data / "1hpv.pdb.gz", 2, side_chains=True)
    shift = np.linalg.norm(made.coords - made.native, axis=-1)
    held = made.atoms["name"].isin(["N", "CA", "C", "O", "CB"]) | made.atoms["resname"].eq("478")
    assert shift[:, held].max() < 1e-9 and "held fixed 1 478" in made.told
    assert (shift[:, ~held] > 1).mean() > 0.2
    assert made.scores["clashes"].eq(0).all()
    assert_native_geometry(made)


def test_passing_the_released_default_rmsd_is_the_same_as_leaving_it_out(data):
    options = {"random_state": 0, "side_chains": True, "residues": "1-9"}
    left_out = tm.decoys_from_structure(data / "1ubq.pdb.gz", 1, **options)
    passed = tm.decoys_from_structure(data / "1ubq.pdb.gz", 1, (1, 8), **options)
    np.testing.assert_array_equal(passed.coords, left_out.coords)


def test_an_rmsd_out_of_reach_says_how_many_were_made(data, make, monkeypatch):
    monkeypatch.setattr(attempts, "_PATIENCE", (3, 3))
    with pytest.raises(InputError, match=r"made 0 of 2 decoys.*lower rmsd= \(--rmsd\)"):
        make(data / "3al1.pdb.gz", 2, rmsd=60, chains="A")


@pytest.mark.parametrize(
    "entry, options, message",
    [
        ("1ubq", {"residues": 30}, "A:30 has too few free torsions"),
        ("1ubq", {"residues": "70-90"}, "reaches beyond its chain"),
        ("1ubq", {"rmsd": (8, 1)}, "rising range"),
        ("1ubq", {"rmsd": "far"}, "rising range"),
        ("1ubq", {"rmsd": 2, "side_chains": True}, "leaves the backbone in place"),
        ("1ubq", {"chains": "B"}, "no chain 'B'; choose among A"),
        ("1ubq", {"model": "rna"}, "the model is for rna"),
        ("1ehz", {"side_chains": True}, "no amino-acid side chain"),
        ("1a1f", {"chains": "B,C"}, "holds only DNA"),
    ],
)
def test_bad_requests_are_explained(entry, options, message, data, make):
    with pytest.raises(InputError, match=message):
        make(data / f"{entry}.pdb.gz", 1, **options)


def test_models_and_alternate_locations_are_mentioned_only_where_there_are_some(data, make):
    plain, split = (
        make(data / f"{name}.pdb.gz", 1, rmsd=1, loose=True).told for name in ("1ubq", "3al1")
    )
    assert "model" not in plain + split and "alternate" not in plain
    assert "left out alternate locations" in split


def test_a_loop_with_no_room_is_reported(data, make):
    assert "main chain is within 0.5 Å" in make(data / "1ubq.pdb.gz", 3, residues="26-29").told


def test_the_decoys_of_an_exposed_loop_spread_out(data, make):
    made = make(data / "1dpx.pdb.gz", 6, residues="45-50")
    loop = made.atoms["name"].eq("CA") & made.atoms["resseq"].between(45, 50)
    rmsd = np.sqrt(((made.coords - made.native)[:, loop] ** 2).sum(axis=2).mean(axis=1))
    assert np.median(rmsd) > 1.1 and "within" not in made.told


def test_decoys_load_no_library_that_they_do_not_use(data):
    program = "import sys, torsionmix as tm; tm.decoys_from_structure(sys.argv[1], 1, 3)\n"
    program += "print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", program, data / "3al1.pdb.gz"], text=True
    )
    assert not {"scipy.stats", "scipy.interpolate", "sklearn"} & set(loaded.split())
