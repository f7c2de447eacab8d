import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.structure.building.bond_geometry import residue_geometry
from torsionmix.structure.building.z_matrix import ANGLE_NAMES
from torsionmix.structure.measures import fitted_rmsd
from torsionmix.structure.reading.molecules import read_molecule
from torsionmix.structure.residues import RESIDUES

pytestmark = pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
TORSIONS = [*ANGLE_NAMES["protein"], *ANGLE_NAMES["rna"]]
ALL_AMINO_ACIDS = "ACDEFGHIKLMNPQRSTVWY"


@pytest.fixture(scope="module")
def ubiquitin(data):
    return tm.read_angles(data / "1ubq.pdb.gz")


def draws(n, **degrees):
    return pd.DataFrame(
        {name: np.radians(value) for name, value in degrees.items()}, index=range(n)
    )


def read_back(ensemble):
    return tm.read_angles(ensemble.to_biopython(), models="all")


def warned(*args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ensemble = tm.build(*args, **kwargs)
    return ensemble, "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("entry", "output"),
    [
        ("1ubq.pdb.gz", "a.pdb"),
        ("1a1f.pdb.gz", "a.cif"),
        ("1ehz.cif.gz", "a.pdb.gz"),
        ("2sdf.pdb.gz", "a.cif.gz"),
    ],
)
def test_a_built_file_gives_back_the_table(data, tmp_path, entry, output):
    table = tm.read_angles(data / entry, models=[1, 2, 3] if entry == "2sdf.pdb.gz" else "first")
    tm.build(table).write(tmp_path / output)
    again = tm.read_angles(tmp_path / output, models="all")
    labels = ["model", "chain", "resseq", "icode", "parent", "polymer", "segment"]
    pd.testing.assert_frame_equal(again[labels], table[labels])
    given = table[TORSIONS].notna().to_numpy()
    errors = wrap(again[TORSIONS].to_numpy() - table[TORSIONS].to_numpy())[given]
    assert np.degrees(abs(errors)).max() < 0.2


@pytest.mark.parametrize(
    ("entry", "length", "limit"), [("1ubq.pdb.gz", 5, 0.3), ("1xjr.cif.gz", 3, 0.5)]
)
def test_a_crystal_structure_is_rebuilt_closely_over_short_stretches(data, entry, length, limit):
    native = read_molecule(data / entry)
    built = tm.build(native.table)
    names = native.atoms.assign(name=native.atoms["standard_name"])[["resseq", "name"]]
    pairs = built.atoms.reset_index().merge(names.reset_index(), on=["resseq", "name"])
    rmsd = [
        fitted_rmsd(built.coords[0, window["index_x"]], native.coords[window["index_y"]])
        for _, window in pairs.groupby(pairs["resseq"] // length)
    ]
    assert np.median(rmsd) < limit


def test_a_whole_table_draws_no_warning(ubiquitin):
    ensemble, messages = warned(ubiquitin)
    assert messages == ""
    assert ensemble.coords.shape == (1, 601, 3)
    assert ensemble.scores.to_dict("records") == [{"structure": "1ubq", "model": 1}]


@pytest.mark.parametrize(
    ("sequence", "polymer"), [(ALL_AMINO_ACIDS, "protein"), ("GACUUCAG", "rna")]
)
def test_the_judge_accepts_any_angles(shared, tmp_path, sequence, polymer):
    values = np.random.default_rng(0).uniform(-np.pi, np.pi, (50 * len(sequence), 7))
    tm.build(pd.DataFrame(values, columns=ANGLE_NAMES[polymer]), sequence).write(tmp_path / "a.pdb")
    figures = runpy.run_path(str(shared / "tools/judge_decoys.py"))["judge"]([tmp_path / "a.pdb"])
    assert figures["bond_error_max"] <= 0.2
    assert (figures["models"], figures["wrong_centres"], figures["missing_atoms"]) == (50, 0, 0)


def test_the_manual_states_the_usual_values(data):
    page = (data.parent / "docs" / "building.md").read_text(encoding="utf-8").replace("−", "-")
    rows = {"protein": ("ALA", slice(3)), "RNA": ("G", slice(7)), "DNA": ("DG", slice(7))}
    rows |= {
        n: (n, slice(3, 3 + len(r.torsions))) for n, r in RESIDUES.items() if "chi1" in r.torsions
    }
    rows["PRO"] = "PRO", slice(3, 4)
    for label, (name, angles) in rows.items():
        values = np.degrees(residue_geometry(name).usual[angles]).round()
        cells = " | ".join(f"{value:.0f}" for value in np.where(values == -180, 180, values))
        assert f"| {label} | {cells} |" in page


class TestLayingAlongASequence:
    def test_each_run_of_rows_is_a_conformation(self):
        table = draws(12, phi=np.linspace(-160, -50, 12), psi=np.linspace(-60, 170, 12))
        again = read_back(tm.build(table, "ak\nl g"))
        assert again["parent"].tolist() == ["ALA", "LYS", "LEU", "GLY"] * 3
        assert again["model"].tolist() == [1] * 4 + [2] * 4 + [3] * 4
        assert again["resseq"].tolist() == [1, 2, 3, 4] * 3
        for name in "phi", "psi":
            inner = again[name].notna()
            np.testing.assert_allclose(again[name][inner], table[name][inner], atol=1e-4)

    def test_absent_angles_take_usual_values_and_are_counted(self):
        ensemble, messages = warned(draws(4, phi=-120, psi=130), "GL")
        assert (
            messages
            == "took usual values for angles that the table lacks: omega (2), chi1 (2), chi2 (2)"
        )
        leucine = np.degrees(read_back(ensemble)[["omega", "chi1", "chi2"]].iloc[1])
        np.testing.assert_allclose(abs(leucine), [180, 65, 174], atol=2)

    def test_a_remainder_is_counted(self):
        ensemble, messages = warned(draws(11, phi=-60, psi=-45), "AAGA")
        assert len(ensemble) == 2
        assert "left out 3 of 11 rows" in messages

    def test_a_conformation_does_not_span_two_segments(self):
        table = draws(7, phi=[-60] * 4 + [-120] * 3, psi=130).assign(segment=[0] * 4 + [1] * 3)
        ensemble, messages = warned(table, "AAG")
        assert "left out 1 of 7 rows" in messages
        np.testing.assert_allclose(
            np.degrees(read_back(ensemble)["phi"][[1, 4]]), [-60, -120], atol=0.01
        )

    def test_labels_that_fit_are_kept(self):
        table = draws(3, phi=-60).assign(chain="Q", resseq=[7, 8, 8], icode=["", "", "A"])
        again = read_back(tm.build(table, "AKL"))
        pd.testing.assert_frame_equal(again[["chain", "resseq", "icode"]], table.iloc[:, 1:])

    @pytest.mark.parametrize(
        ("angle", "sequence", "polymer", "names"),
        [
            ("phi", "AG", None, ["ALA", "GLY"]),
            ("delta", "AG", None, ["A", "G"]),
            ("delta", "AT", None, ["DA", "DT"]),
            ("delta", "AG", "dna", ["DA", "DG"]),
        ],
    )
    def test_the_angles_tell_the_polymer(self, angle, sequence, polymer, names):
        ensemble = tm.build(draws(2, **{angle: 90}), sequence, polymer=polymer)
        assert ensemble.atoms["resname"].unique().tolist() == names

    def test_a_suite_gives_the_angles_of_the_residue_before(self):
        table = draws(3, epsilon_prev=[-100, -110, -120], delta_prev=150, delta=80)
        again = read_back(tm.build(table, "GUC"))
        np.testing.assert_allclose(np.degrees(again["epsilon"]), [-110, -120, np.nan], atol=0.01)
        np.testing.assert_allclose(np.degrees(again["delta"]), 80, atol=0.01)

    def test_a_fasta_file(self, tmp_path):
        (tmp_path / "a.fasta").write_text(">one\nMQ\nIF\n")
        assert len(tm.build(draws(8, phi=-60), tmp_path / "a.fasta")) == 2


class TestSegments:
    def test_they_are_set_apart_and_reported(self, data):
        ensemble, messages = warned(tm.read_angles(data / "1a1f.pdb.gz"))
        assert "the 3 of them were set side by side" in messages
        for chain in "ABC":
            own = (ensemble.atoms["chain"] == chain).to_numpy()
            assert cdist(ensemble.coords[0, own], ensemble.coords[0, ~own]).min() >= 10

    @pytest.mark.parametrize("drop", [[], ["segment"]])
    def test_removed_rows_break_the_chain(self, ubiquitin, drop):
        table = ubiquitin.drop(index=range(10, 20), columns=drop)
        assert read_back(tm.build(table)).groupby("segment").size().tolist() == [10, 56]

    def test_a_jump_in_numbering_within_a_segment_is_bonded_and_reported(self, ubiquitin):
        ensemble, messages = warned(ubiquitin.assign(resseq=np.r_[1:31, 41:87]))
        assert "jump within a segment at 1 of 76 rows," in messages
        assert read_back(ensemble)["segment"].nunique() == 1

    def test_models_may_break_in_different_places(self, ubiquitin):
        broken = ubiquitin.assign(model=2, segment=np.repeat([1, 2], [30, 46]))
        again = read_back(tm.build(pd.concat([ubiquitin, broken], ignore_index=True)))
        assert again.groupby("segment").size().tolist() == [76, 30, 46]

    def test_segments_that_repeat_their_numbers_get_their_own_chains(self, ubiquitin):
        ensemble, messages = warned(pd.concat([ubiquitin, ubiquitin.assign(segment=9)]))
        assert "new chain ids: B" in messages
        assert ensemble.atoms["chain"].value_counts().to_dict() == {"A": 601, "B": 601}

    def test_a_thousand_of_them_fit_the_pdb_format(self, tmp_path):
        table = draws(1000, phi=-60).assign(resname="GLY", segment=range(1000))
        ensemble = tm.build(table)
        assert abs(ensemble.coords).max() < 100
        assert ensemble.atoms["resseq"].unique()[:3].tolist() == [1, 3, 5]


class TestConformations:
    def test_structures_with_the_same_residues_are_models(self, ubiquitin):
        ensemble = tm.build(pd.concat([ubiquitin, ubiquitin.assign(structure="copy")]))
        assert ensemble.scores["structure"].tolist() == ["1ubq", "copy"]

    def test_two_sets_of_draws_follow_each_other(self):
        table = draws(4, phi=-60).assign(resname="ALA", model=[1, 1, 2, 2], resseq=[1, 2, 1, 2])
        assert len(tm.build(pd.concat([table, table]))) == 4

    def test_a_table_sorted_by_residue_gives_the_same(self, ubiquitin):
        table = pd.concat([ubiquitin, ubiquitin.assign(model=2, psi=1.0)], ignore_index=True)
        sorted_table = table.sort_values("resseq", kind="stable")
        np.testing.assert_array_equal(tm.build(sorted_table).coords, tm.build(table).coords)

    def test_other_numbering_is_reported(self, ubiquitin):
        other = ubiquitin.assign(model=2, resseq=ubiquitin["resseq"] + 5)
        assert "differ in their column resseq" in warned(pd.concat([ubiquitin, other]))[1]


class TestResidues:
    def test_modified_and_unknown_ones(self):
        table = draws(5, phi=-60).assign(resname=["MSE", "hie", "DAL", "UNK", "G"])
        ensemble, messages = warned(table)
        assert "1 MSE as MET, 1 DAL as L-ALA, 1 UNK as a bare backbone\n" in messages
        sizes = ensemble.atoms.groupby("resname", sort=False).size()
        assert sizes.to_dict() == {"MET": 8, "HIS": 10, "ALA": 5, "UNK": 4, "GLY": 4}

    def test_an_unknown_nucleotide_has_no_base(self):
        again = read_back(tm.build(draws(3, delta=82).assign(resname=["G", "N", "PSU"])))
        assert again["parent"].tolist() == ["G", "N", "U"]
        assert again["chi"].isna().tolist() == [False, True, False]

    def test_angles_that_a_ring_cannot_take_are_reported(self):
        _, messages = warned(draws(4, phi=[-60, 90, -60, -60], chi1=[-60, 180, 0, 25]), "SP")
        assert "close the ring: chi1 (1)" in messages
        assert "in 1 of 2 prolines" in messages

    def test_angles_from_zero_to_two_pi(self, ubiquitin):
        shifted = ubiquitin.assign(**{name: ubiquitin[name] % (2 * np.pi) for name in TORSIONS})
        ensemble, messages = warned(shifted)
        assert messages == ""
        np.testing.assert_allclose(ensemble.coords, tm.build(ubiquitin).coords, atol=1e-8)


@pytest.mark.parametrize(
    ("table", "sequence", "message"),
    [
        (np.zeros((2, 2)), "AK", "takes a DataFrame"),
        (draws(0, phi=0), "AK", "no rows"),
        (draws(2, x=0, eta=0), "AK", r"no angle to build from among its columns \(x, eta\)"),
        (draws(2, phi=0)[["phi", "phi"]], "AK", "two columns named 'phi'"),
        (draws(2, phi=0), None, "--sequence"),
        (draws(2, phi=0), "AKL", "2 rows, too few for a sequence of 3"),
        (draws(2, phi=0), "AZ", "'Z' at position 2"),
        (draws(2, delta=0), "MK", "'M' at position 1"),
        (draws(2, phi=0, delta=0), "AG", "could be protein or RNA"),
        (draws(2, psi=0).assign(phi=[0, -60]), "AK", "phi is -60 in row 2 .* degrees"),
        (draws(2, phi=[0, np.inf]), "AK", "phi is 'inf' in row 2"),
        (draws(2, psi=0).assign(phi=["1", "n/a"]), "AK", "phi is 'n/a' in row 2"),
        (draws(2, phi=0).assign(resname=["ALA", "QQQQ"]), None, "row 2 .* unknown residue 'QQQQ'"),
        (draws(2, phi=0).assign(resname=["ALA", None]), None, "row 2 .* no residue name"),
        (draws(2, phi=0).assign(resname="ALA"), "AK", "LYS at position 2 where the table has ALA"),
        (draws(2, delta=0).assign(resname="ALA"), None, "only the angles of a nucleic acid"),
        (
            draws(2, phi=0).assign(resname="ALA", resseq=["1", "2A"]),
            None,
            "resseq is '2A' in row 2",
        ),
        (
            draws(2, phi=0).assign(resname="ALA", resseq=1),
            None,
            "residue 1 of chain 'A' occurs twice",
        ),
        (
            draws(3, phi=0).assign(resname="ALA", structure=["a", "b", "b"]),
            None,
            r"structure a \(1 row\) and structure b \(2 rows\) differ",
        ),
    ],
)
def test_bad_tables(table, sequence, message):
    with pytest.raises(tm.InputError, match=message):
        tm.build(table, sequence)
