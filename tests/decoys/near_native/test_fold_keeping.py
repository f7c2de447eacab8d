from itertools import combinations

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.decoys.fold_contacts import find_fold_contacts
from torsionmix.decoys.near_native import loose
from torsionmix.decoys.near_native.new_loops import LoopRedrawer, NewLoopSettings
from torsionmix.decoys.near_native.resampling import TorsionResampler
from torsionmix.decoys.polar_partners import PartnerSettings, PolarPartners
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.structure.preparation.native import read_native


def share_kept(made, first, second, apart):
    """Of the native's close pairs of two marked sets of atoms, the share that decoys have."""
    number = made.atoms["resseq"].to_numpy()
    is_far = np.abs(number[first][:, None] - number[second]) >= apart
    native, *decoys = (cdist(x[first], x[second]) for x in (made.native, *made.coords))
    return np.mean([(distances[is_far & (native < 3.2)] < 3.6).mean() for distances in decoys])


def contacts(made, x):
    pairs = KDTree(x).query_pairs(5.0, output_type="ndarray")
    return (np.ptp(made.atoms["resseq"].to_numpy()[pairs], axis=1) > 1).sum()


def rmsd(a, b):
    return Rotation.align_vectors(a - a.mean(axis=0), b - b.mean(axis=0))[1] / np.sqrt(len(a))


def test_a_protein_keeps_its_sheet_and_packing_unless_it_is_loose(data, make):
    kept, loose = (make(data / "1ubq.pdb.gz", 4, rmsd=(3, 5), loose=x) for x in (False, True))
    n, o, ca = (kept.atoms["name"].eq(name).to_numpy() for name in ("N", "O", "CA"))
    assert share_kept(kept, n, o, 6) > max(0.6, share_kept(loose, n, o, 6) + 0.2)
    packing, open_packing = (
        np.mean([contacts(made, x) for x in made.coords]) / contacts(made, made.native)
        for made in (kept, loose)
    )
    assert 0.88 < packing < 1.12 and open_packing < packing - 0.1

    # Ubiquitin's last five residues could swing to this RMSD on their own.
    body = ca & (kept.atoms["resseq"] < 72).to_numpy()
    assert min(rmsd(x[body], kept.native[body]) for x in kept.coords) > 1.5
    assert np.mean([rmsd(*pair) for pair in combinations(kept.coords[:, body], 2)]) > 2


def test_far_decoys_have_new_loops_and_the_local_geometry_of_crystals(data, make, tmp_path):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    made = make(data / "1ubq.pdb.gz", 4, rmsd=(5, 8))
    angles = native.topology.measure(made.coords)
    turns = np.abs(wrap(angles - native.angles))[:, :70, :2]
    assert (turns > np.radians(60)).any(axis=2).mean() > 0.04
    assert made.scores["clashscore"].mean() < 8
    omega = angles[:, 1:, 2]
    assert np.degrees(np.sqrt(np.mean(np.sin(omega) ** 2))) < 6
    assert np.degrees(np.abs(omega)).min() > 150
    made.decoys.write(tmp_path / "far.cif")
    table = tm.read_angles(tmp_path / "far.cif", models="all")
    outliers = tm.pretrained("protein").validate(table, threshold=1)["backbone_outlier"].mean()
    assert outliers < 0.05
    if outliers >= 0.02:
        pytest.xfail("the aim is 2%, and far decoys have about 2.5%; see docs/benchmarks/decoys.md")


@pytest.mark.parametrize("shift, is_pulled", [(0.0, False), (1.2, True)])
def test_a_buried_donor_is_pulled_to_a_partner_only_if_it_has_none(data, shift, is_pulled):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    topology, coords = native.topology, native.coords.copy()
    model, fixed = MoleculeModel(topology.residues, {}), np.zeros(len(coords), bool)
    free_torsions = TorsionResampler(native, model, topology.exists, fixed).free_torsions
    # Ile 3 gives a hydrogen bond to Leu 15, across the first hairpin.
    n, o = topology.atom_of_rows("N")[2], topology.atom_of_rows("O")[14]
    coords[o] += shift * (coords[o] - coords[n]) / np.linalg.norm(coords[o] - coords[n])
    pulls = PolarPartners(free_torsions, PartnerSettings()).restraint(coords, 2.0)
    assert ([n, o] in free_torsions.potential.points.atom[pulls.pairs].tolist()) == is_pulled


def test_the_cap_of_a_helix_is_among_the_contacts(data):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    found = find_fold_contacts(native.topology, native.coords)
    hydroxyl, n = native.topology.atom_of_rows("OG1")[21], native.topology.atom_of_rows("N")[24]
    assert [hydroxyl, n] in found.pairs.tolist()


def test_a_redrawn_loop_leaves_the_rest_in_place(data):
    native, rng = read_native(data / "1ubq.pdb.gz", None, False), np.random.default_rng(0)
    topology, rows = native.topology, np.isin(np.arange(76), range(50, 62))
    model, fixed = MoleculeModel(topology.residues, {}), np.zeros(len(native.coords), bool)
    resampler = TorsionResampler(native, model, topology.exists, fixed)
    candidate = resampler.start()
    LoopRedrawer(resampler, rows, rng, NewLoopSettings(n_draws=200)).redraw(candidate, 0.03, rng)
    shifts = np.linalg.norm(candidate.coords - native.coords, axis=1)
    assert (np.abs(wrap(candidate.angles - native.angles))[:, :2] > 1).any(axis=1).sum() >= 2
    assert shifts[topology.per_atom(rows)].max() > 2 > 1 > shifts[topology.row > 62].max()


def test_trna_keeps_its_pairs_and_every_nucleotide_counts(data, make):
    made = make(data / "1ehz.pdb.gz", 2, rmsd=(4, 6))
    n1, n3, trace = (made.atoms["name"].eq(name).to_numpy() for name in ("N1", "N3", "C4'"))
    assert share_kept(made, n1, n3, 3) > 0.9 and trace.sum() == 76
    expected = [rmsd(x[trace], made.native[trace]) for x in made.coords]
    np.testing.assert_allclose(made.scores["rmsd"], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*left out ligands")
def test_the_cloverleaf_is_found_with_its_modified_nucleotides(data):
    native = read_native(data / "1ehz.pdb.gz", None, keep_ligands=False)
    found = find_fold_contacts(native.topology, native.coords)
    regular = set(map(tuple, (found.rows[found.is_regular] + 1).tolist()))
    stems = (1, 72, 7), (10, 25, 4), (27, 43, 4), (49, 65, 5)
    assert {(i + k, j - k) for i, j, length in stems for k in range(length)} <= regular
    assert (34, 35) not in regular


def test_a_knot_is_rejected_only_if_the_native_lacks_it(data, monkeypatch):
    def make(native_knots):
        answers = iter([native_knots])
        monkeypatch.setattr(loose, "find_knots", lambda trace: next(answers, {3}))
        return tm.decoys_from_structure(data / "3al1.pdb.gz", 1, 1, chains="A", loose=True)

    assert len(make({3})) == 1
    with pytest.raises(tm.InputError, match="the chain was knotted"):
        make(set())


def test_dna_counts_and_moves_when_asked(data, make):
    made = make(data / "1a1f.pdb.gz", 1, rmsd=2, model="dna", chains="B,C")
    trace = made.atoms["name"].isin(["C4'", "C4*"]).to_numpy()
    assert rmsd(made.coords[0, trace], made.native[trace]) == pytest.approx(2, abs=0.06)
