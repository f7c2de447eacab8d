import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import torsionmix as tm
from torsionmix._errors import InputError

UBIQUITIN = "MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
HAIRPIN = "GGGCGCAAGCCUAUGCGC"


@pytest.mark.parametrize("sequence, polymer", [(UBIQUITIN, "protein"), (HAIRPIN, "rna")])
def test_decoys_are_built_chains_without_clashes(sequence, polymer, angles_of, tmp_path):
    decoys = tm.decoys_from_sequence(sequence, 6, random_state=0)
    model = tm.pretrained(polymer)
    built = tm.build(model.sample(sequence, random_state=0), ends="standard")
    assert decoys.atoms["name"].tolist() == built.atoms["name"].tolist()
    is_bond = pdist(decoys.coords[0]) < 1.7  # A raw draw can clash.
    is_bond &= pdist(built.atoms[["resseq"]].to_numpy()) <= 1
    for coords in decoys.coords:
        distances = pdist(coords)
        np.testing.assert_allclose(distances[is_bond], pdist(built.coords[0])[is_bond], atol=0.1)
        assert distances[distances > 1.9].min() > 2.0
        assert (distances < 1.9).sum() == (pdist(decoys.coords[0]) < 1.9).sum()
    assert decoys.scores["clashes"].eq(0).all() and decoys.scores["rmsd"].isna().all()

    angles_of(decoys)
    table = tm.read_angles(tmp_path / "measured.cif", models="all")
    expected = np.bincount(table["model"] - 1, model.score_samples(table))
    np.testing.assert_allclose(decoys.scores["log_density"], expected, atol=0.5)


def test_compact_decoys_are_small_with_a_core_and_paired_strands(angles_of):
    compact = tm.decoys_from_sequence(UBIQUITIN, 4, random_state=0, compact=True)
    loose = tm.decoys_from_sequence(UBIQUITIN, 9, random_state=0)
    assert compact.scores["radius_of_gyration"].between(10.5, 12.1).all()
    assert loose.scores["radius_of_gyration"].median() > 15
    assert compact.scores["clashes"].eq(0).all()
    assert np.abs(np.sin(np.radians(angles_of(compact)["omega"]))).max() < 0.5

    beta, n, o = (compact.coords[:, compact.atoms["name"] == name] for name in ("CB", "N", "O"))
    names = compact.atoms["resname"][compact.atoms["name"] == "CB"]
    from_centre = np.linalg.norm(beta, axis=-1)
    apolar, charged = names.isin(["ILE", "LEU", "VAL", "PHE"]), names.isin(["LYS", "GLU", "ASP"])
    assert from_centre[:, apolar].mean() < from_centre[:, charged].mean() - 1
    is_bond = np.linalg.norm(n[:, :, None] - o[:, None], axis=-1) < 3.3
    assert (np.triu(is_bond, 6).sum() + np.tril(is_bond, -6).sum()) / len(compact) > 1.5


def test_a_pinned_helix_and_strand_survive_compaction(angles_of):
    decoys = tm.decoys_from_sequence(
        UBIQUITIN, 2, random_state=0, compact=True, secondary_structure="H:41-60,E:2-7"
    )
    table = angles_of(decoys)
    helix, strand = (table[table["resseq"].between(*span)] for span in ((41, 60), (2, 7)))
    assert helix["phi"].between(-100, -35).all() and helix["psi"].between(-70, -5).all()
    assert strand["phi"].between(-180, -70).all() and (strand["psi"].abs() > 90).all()


def test_the_seed_alone_decides_the_decoys():
    one, two, other = (
        tm.decoys_from_sequence(UBIQUITIN[:20], 17, random_state=seed, n_jobs=jobs).coords
        for seed, jobs in ((0, 1), (0, 3), (1, 1))
    )
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(np.vstack([one, other])[:, 0], axis=0)) == 34


def test_an_own_model_shapes_the_decoys(data, angles_of):
    table = tm.read_angles(data / "1ubq.pdb.gz")
    noise = np.random.default_rng(0).normal(size=(len(table), 2)) * 0.05
    table[["phi", "psi"]] = np.radians([-75, 150]) + noise
    with pytest.warns(tm.TorsionmixWarning):
        model = tm.ConformationModel(2, random_state=0).fit(table)
    found = angles_of(tm.decoys_from_sequence("AEAAAKEAAAKA", 4, model, 0))
    assert found["psi"].dropna().between(120, 180).all()


@pytest.mark.parametrize("sequence", ["P", "MK", "GU"])
def test_the_shortest_chains(sequence):
    decoys = tm.decoys_from_sequence(sequence, 2, random_state=0, compact=True)
    assert len(decoys) == 2 and np.isfinite(decoys.coords).all()


def test_memory_grows_no_faster_than_the_length():
    def peak(repeats):
        tracemalloc.start()
        tm.decoys_from_sequence(UBIQUITIN * repeats, 1, random_state=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    tm.decoys_from_sequence("MK", 1)
    assert peak(4) < 5 * peak(1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("MKL", 0), "n_decoys"),
        (("MKL", 2.5), "n_decoys"),
        (("MKL", 1, ["rna", "rna"]), "same polymer"),
        (("MKL", 1, tm.ConformationModel()), "not fitted"),
        (("MKL", 1, 3), "need a ConformationModel"),
    ],
)
def test_bad_requests_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        tm.decoys_from_sequence(*arguments)


def test_one_residue_is_counted_in_the_singular(caplog):
    with caplog.at_level("INFO", logger="torsionmix"):
        tm.decoys_from_sequence("W", 1, random_state=0)
    assert "1 residue of protein" in caplog.text


def test_the_coil_model_gives_open_chains_without_helices(angles_of):
    table = angles_of(tm.decoys_from_sequence("AEAAAKEAAAKEAAAKA", 12, "coil", 0))
    is_helical = table["phi"].between(-100, -30) & table["psi"].between(-70, -6)
    assert (is_helical.rolling(6).sum() == 6).mean() < 0.05


def test_dna_takes_its_pretrained_model():
    decoys = tm.decoys_from_sequence("GATTACA", 2, random_state=0, polymer="dna")
    assert decoys.atoms["resname"].iloc[0] == "DG" and decoys.scores["clashes"].eq(0).all()


@pytest.mark.parametrize(
    "sequence, n, message",
    [
        ("MKL", 10**9, "at most 10,000,000"),
        ("MKL" * 4000, 1, "has 12,000 residues.*at most 10,000"),
        ("MKL" * 300, 10**7, "GB of memory"),
    ],
    ids=["decoys", "residues", "memory"],
)
def test_a_request_that_cannot_finish_is_refused(sequence, n, message):
    with pytest.raises(InputError, match=message):
        tm.decoys_from_sequence(sequence, n)
