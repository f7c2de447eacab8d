"""What `complete` builds: its geometry, its accuracy, and what it leaves alone."""

import numpy as np
import pytest

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.modeling.loops.ranking import RIGHT_RMSD
from torsionmix.modeling.loops.search import DEFAULT_SEARCH
from torsionmix.structure.connectivity import bond_lengths
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import assemble_native
from torsionmix.structure.reading.molecules import read_molecule

LABELS = ["chain", "resseq", "icode", "resname", "name"]
BACKBONE = ("N", "CA", "C", "O")


def positions(path, atoms):
    """Where the file has these atoms; NaN for one that it lacks."""
    molecule = read_molecule(path)
    index = atoms[LABELS].merge(molecule.atoms.reset_index(), "left", LABELS)["index"]
    return np.vstack([molecule.coords, np.full(3, np.nan)])[index.fillna(-1).astype(int)]


def assert_sound(made, given, crystal):
    """Only marked atoms are new or moved, and their bonds, angles and centres are the crystal's."""
    is_built = (made.atoms["occupancy"] == 0).to_numpy()
    assert (made.coords[:, ~is_built] == positions(given, made.atoms)[~is_built]).all()
    assert made.scores["clashes"].eq(0).all() and made.scores["score"].is_monotonic_increasing
    true = positions(crystal, made.atoms)
    topology = assemble_native(
        read_molecule(made.models[0].to_biopython()), None, keep_water=True
    ).topology
    near = topology.spheres.separation.tocoo()
    for separation, tolerance in ((1, 0.12), (2, 0.22)):
        pairs = np.column_stack([near.row, near.col])[near.data == separation]
        pairs = pairs[is_built[pairs].any(axis=1)]
        errors = bond_lengths(made.coords, pairs) - bond_lengths(true, pairs)
        assert np.nanmax(np.abs(errors)) < tolerance
    assert topology.residues["segment"].nunique() == topology.residues["chain"].nunique()


def rmsd(made, crystal, chosen):
    offsets = (made.coords - positions(crystal, made.atoms))[:, chosen]
    return np.sqrt((offsets**2).sum(axis=2).mean(axis=1))


def test_loops_and_tails_are_built_among_all_that_was_there(cut, completed, data):
    missing = [1, 2, 8, 9, 10, 11, 52, 53, 54, 74, 75, 76]
    path, crystal = cut(lambda number, name: number in missing), data / "1ubq.pdb.gz"
    made = completed(path, 3)
    assert len(made.models) == 3 and len(made.atoms) == 660
    assert ((made.atoms["occupancy"] == 0) == made.atoms["resseq"].isin(missing)).all()
    assert_sound(made, path, crystal)
    turn = made.atoms["resseq"].between(52, 54) & made.atoms["name"].isin(BACKBONE)
    assert rmsd(made, crystal, turn)[0] < 1.0
    assert (made.coords == completed(path, 3, n_jobs=2).coords).all()


def test_the_usual_search_finds_a_loop_of_eight_residues(cut, completed, data):
    path, crystal = (
        cut(lambda number, name: 16 <= number <= 23 or number > 129, "1dpx"),
        data / "1dpx.pdb.gz",
    )
    made = completed(path, search=DEFAULT_SEARCH)
    assert_sound(made, path, crystal)
    loop = made.atoms["resseq"].between(16, 23) & made.atoms["name"].isin(BACKBONE)
    # By seed, it lies on either side of 1 Å.
    assert rmsd(made, crystal, loop)[0] < RIGHT_RMSD


@pytest.mark.parametrize("missing", [[19], [36], [46, 47]])
def test_the_shortest_gaps_close_with_sound_bonds(missing, cut, completed, data):
    path = cut(lambda number, name: number in missing)
    made = completed(path)
    assert set(made.atoms["resseq"][made.atoms["occupancy"] == 0]) == set(missing)
    assert_sound(made, path, data / "1ubq.pdb.gz")


def test_an_rna_loop_joins_modified_nucleotides(cut, completed, data):
    path = cut(lambda number, name: number in (35, 36, 76), "1ehz")
    made = completed(path)
    assert_sound(made, path, data / "1ehz.pdb.gz")
    assert (made.atoms["resname"] == "MG").sum() == 6


def test_a_bare_backbone_gets_its_side_chains_and_disulfides(cut, completed, data, tmp_path):
    crystal = data / "1dpx.pdb.gz"
    path = cut(lambda number, name: number > 129 or name not in BACKBONE, "1dpx")
    made = completed(path, 2)
    made.models.write(tmp_path / "packed.pdb")
    built, true = (
        tm.read_angles(one)["chi1"].dropna() for one in (tmp_path / "packed.pdb", crystal)
    )
    assert (np.abs(wrap(built - true)) < np.radians(40)).mean() > 0.83
    assert (tmp_path / "packed.pdb").read_text().count("\nSSBOND") == 4
    assert made.scores["clashes"][0] == 0 and not np.allclose(*made.coords, atol=1)


def test_a_side_chain_goes_on_from_the_atoms_that_were_seen(cut, completed, data):
    path = cut(lambda number, name: number == 27 and name in ("CE", "NZ"))
    made = completed(path)
    assert made.atoms["name"][made.atoms["occupancy"] == 0].tolist() == ["CE", "NZ"]
    assert_sound(made, path, data / "1ubq.pdb.gz")


def test_a_loop_is_built_with_the_missing_side_chains_around_it(cut, completed, data):
    neighbors = (1, 3, 15, 17, 23, 25, 26, 29, 30, 54, 55, 56, 57, 59, 61)
    path = cut(
        lambda number, name: (
            18 <= number <= 22 or (number in neighbors and name not in ("N", "CA", "C", "O"))
        )
    )
    made = completed(path, 3)
    assert_sound(made, path, data / "1ubq.pdb.gz")
    assert made.scores["clashes"].tolist() == [0, 0, 0]
    crystal = tm.read_ensemble(data / "1ubq.pdb.gz")

    def loop(atoms, coords):
        return coords[0, (atoms["resseq"].between(18, 22) & (atoms["name"] == "CA")).to_numpy()]

    assert deviation(loop(made.atoms, made.coords), loop(crystal.atoms, crystal.coords)) < 1.0
    # The side chains next to the loop move with it, and a far one is the same in all models.
    differs = set(made.atoms["resseq"][(made.coords != made.coords[0]).any(axis=(0, 2))])
    assert differs & set(neighbors) and 30 not in differs


def test_the_models_of_a_loop_are_no_copies_of_each_other(cut, completed):
    made = completed(cut(lambda number, name: 7 <= number <= 11), 4)
    traces = made.coords[:, made.atoms["resseq"].between(7, 11) & (made.atoms["name"] == "CA")]
    assert deviation(traces[:, None], traces)[np.triu_indices(4, 1)].min() > 0.2


def test_each_loop_has_a_confidence_and_a_tail_has_none(cut, completed):
    made = completed(cut(lambda number, name: number in (19, 20, 21, 22, 46, 47, 75, 76)), 2)
    by_loop = made.scores.filter(like="confidence_")
    assert sorted(by_loop) == ["confidence_A:19-22", "confidence_A:46-47"]
    assert ((by_loop > 0) & (by_loop < 1)).all(axis=None)
    assert made.scores["confidence"].equals(by_loop.min(axis=1).rename("confidence"))
    assert f"A:19-22 {made.scores['confidence_A:19-22'][0]:.0%}" in made.told
    tailed = completed(cut(lambda number, name: number > 74))
    assert tailed.scores["confidence"].isna().all() and "chance" not in tailed.told


def test_a_clash_that_the_backbone_forces_is_reported(data):
    with pytest.warns(tm.TorsionmixWarning) as caught:
        tm.complete(data / "1ubq.pdb.gz", mutations="A:28P,A:26W,A:47V", random_state=0)
    assert {warning.category for warning in caught} == {tm.TorsionmixWarning}
    assert any("GLU A:24 with PRO A:28" in str(warning.message) for warning in caught)


def test_warnings_point_at_the_caller(cut):
    path = cut(lambda number, name: number in (8, 9, 10), seqres=False)
    with pytest.warns(tm.TorsionmixWarning) as caught:
        tm.complete(path, 2)
    assert len(caught) > 1 and {warning.filename for warning in caught} == {__file__}


def test_a_mutation_moves_only_side_chains_near_it(data, completed):
    made = completed(data / "1ubq.pdb.gz", mutations="A:44W,A:70F,A:46G")
    names = made.atoms.groupby("resseq")["resname"].agg(["first", "size"])
    assert names.loc[[44, 46, 70]].to_numpy().tolist() == [["TRP", 14], ["GLY", 4], ["PHE", 11]]
    moved = made.atoms[made.atoms["occupancy"] == 0]
    assert not moved["name"].isin(BACKBONE).any() and moved["resseq"].nunique() < 8
    assert made.scores["clashes"][0] == 0 and made.models.chemistry.sequences["A"][43] == "TRP"


def test_a_base_is_replaced_in_its_place(data, completed):
    made = completed(data / "1ehz.pdb.gz", mutations="A:3A")
    is_base = (made.atoms["resseq"] == 3) & (made.atoms["occupancy"] == 0)
    assert "N6" in set(made.atoms["name"][is_base]) and is_base.sum() == 10
    guanine = positions(data / "1ehz.pdb.gz", made.atoms.assign(resname="G"))
    # The adenine's hydrogens clash where the guanine lay, so it turns by 8° about χ.
    assert np.nanmax(np.linalg.norm(made.coords[0] - guanine, axis=1)[is_base]) < 0.4


def test_a_whole_structure_comes_back_as_it_is(data, completed):
    made = completed(data / "1ubq.pdb.gz", 2)
    assert (made.coords[0] == positions(data / "1ubq.pdb.gz", made.atoms)).all()
    assert "nothing is missing" in made.told and "made 1 of 2 models" in made.told


def test_openmm_takes_a_completed_structure(cut, completed, tmp_path, monkeypatch):
    app = pytest.importorskip("openmm.app")
    path = cut(lambda number, name: number in (1, 9, 10, 76) or (number > 70 and name == "CG"))
    completed(path, tails=False, mutations="A:44W").models.write(tmp_path / "whole.pdb")
    file, field = (
        app.PDBFile(str(tmp_path / "whole.pdb")),
        app.ForceField("amber14-all.xml", "amber14/tip3p.xml"),
    )
    modeller = app.Modeller(file.topology, file.positions)
    monkeypatch.setattr(app.modeller.LocalEnergyMinimizer, "minimize", lambda *arguments: None)
    modeller.addHydrogens()
    assert field.createSystem(modeller.topology).getNumParticles() > 1200
