"""Gaps as entries have them: with misplaced edges, cysteines, or no way to close them."""

import numpy as np
import pytest

import torsionmix as tm
from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.soundness import GeometryCheck
from torsionmix.structure.preparation.native import read_native


def position(made, number, name):
    return made.coords[0, (made.atoms["resseq"] == number) & (made.atoms["name"] == name)][0]


def omegas(made):
    table = tm.read_angles(made.models[0].to_biopython())
    return np.degrees(table.set_index("resseq")["omega"])


def test_a_gap_slightly_too_wide_is_widened_and_has_planar_peptides(cut, completed):
    # One glycine has to replace five residues of a hairpin.
    sequence = "MQIFVKTGITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
    made = completed(cut(lambda number, name: 8 <= number <= 12 or number > 76), sequence=sequence)
    assert made.models.open_gaps.empty and "was built instead" in made.told
    assert omegas(made).abs().min() > 150 and omegas(made).count() == len(sequence) - 1


def test_a_stretch_that_does_not_fit_stays_open_and_the_others_are_built(cut, completed):
    # A cage of atoms leaves no room before residue 2, which is modified and so cannot give way.
    path = cut(lambda number, name: number in (1, 53, 76) or number > 76)
    start = np.array([26.335, 27.770, 3.258])  # N of GLN 2
    cage = [start + 2.0 * np.array(step) - 2.0 for step in np.ndindex(3, 3, 3) if step != (1, 1, 1)]
    lines = [
        f"HETATM{k:5} AR    AR B{k:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          AR\n"
        for k, (x, y, z) in enumerate(cage, start=1)
    ]
    text = path.read_text().replace("GLN A   2", "MEQ A   2")
    path.write_text(text + "".join(lines))
    made = completed(path)
    assert made.models.open_gaps.to_numpy().tolist() == [["", "A:2", 1, "no fit", True]]
    assert "left open A:1 (1 residue), as no sound conformation" in made.told
    assert set(made.atoms["resseq"][made.atoms["occupancy"] == 0]) == {53, 76}
    assert omegas(made)[[53, 54, 76]].abs().min() > 150


@pytest.mark.parametrize("seen", [0.0, np.pi])
def test_only_a_peptide_before_proline_is_drawn_cis_and_only_unless_seen_trans(data, seen):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    observed = np.full_like(native.angles, seen)
    observed[37] = np.nan  # PRO 38, after PRO 37
    stretch = Stretch(
        native.topology, native.coords, 33, 40, pretrained("protein"), observed=observed
    )
    is_cis = np.abs(stretch.draw(3000, np.random.default_rng(0))[:, 1:, 2]) < np.radians(16)
    shares = dict(zip(range(34, 42), is_cis.mean(axis=0), strict=True))
    assert shares.pop(37) == (seen == 0) and 0 < shares.pop(38) < 0.5
    assert not any(shares.values())


def test_twists_bends_and_overlaps_are_told_apart(data):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    stretch = Stretch(native.topology, native.coords, 7, 11, pretrained("protein"))
    angles = np.repeat(native.angles[None, stretch.rows], 4, axis=0)
    angles[1:3, 2, 2] = np.radians([120, 0])
    coords = stretch.build(angles)[0]
    coords[[0, 3]] = native.coords[stretch.atoms]
    carbon, oxygen, alpha = (stretch.atom(2, name) for name in ("C", "O", "CA"))
    coords[3, oxygen] += 0.3 * (coords[3, alpha] - coords[3, carbon])
    everything = np.ones(len(native.coords), dtype=bool)
    assert GeometryCheck(stretch, everything).failures(coords, angles) == [
        "",
        "a peptide was twisted",
        "a peptide was twisted",
        "a bond angle was bent",
    ]
    stretch.coords[0] = coords[0, oxygen] + [2.1, 0, 0]
    assert GeometryCheck(stretch, everything).failures(coords[:1], angles[:1]) == [
        "atoms overlapped"
    ]


def test_a_proline_whose_main_chain_has_no_place_for_its_ring_is_built_anew(cut, completed):
    def as_proline(line):  # ASN 60 has a positive φ
        return line.replace("ASN A  60", "PRO A  60")

    def drop(number, name):
        return number > 76 or (number == 60 and name in ("CG", "OD1", "ND2"))

    made = completed(cut(drop, seqres=False, change=as_proline))
    assert "built PRO A:60 anew" in made.told and made.scores["clashes"][0] == 0
    bonds = [
        position(made, *atom) - position(made, 60, "N")
        for atom in ((59, "C"), (60, "CA"), (60, "CD"))
    ]
    assert abs(np.linalg.det(bonds)) < 0.8  # 2.5 Å³ if the nitrogen were tetrahedral


def test_a_pair_that_is_mutated_to_another_stays_paired(data, completed):
    made = completed(data / "1ehz.pdb.gz", mutations="A:3U,A:70A")
    for first, second in ("N3", "N1"), ("O4", "N6"):
        assert 2.5 < np.linalg.norm(position(made, 3, first) - position(made, 70, second)) < 3.4


def test_a_chain_that_a_built_atom_mends_is_not_called_broken(cut, completed):
    made = completed(cut(lambda number, name: (number, name) == (30, "N")))
    assert "broken" not in made.told and made.models.open_gaps.empty
    assert abs(omegas(made)[30]) > 150


def test_a_break_is_not_called_nothing_missing(cut, completed):
    made = completed(cut(lambda number, name: number in (8, 9), seqres=False))
    assert "broken at A:7-10" in made.told and "nothing is missing" not in made.told
    assert made.models.open_gaps.to_numpy().tolist() == [["A:7", "A:10", 0, "sequence", False]]


def test_one_residue_gets_its_oxt(cut, completed, tmp_path):
    made = completed(cut(lambda number, name: number != 20, seqres=False))
    made.models.write(tmp_path / "serine.pdb")
    assert made.atoms["name"].tolist() == ["N", "CA", "C", "O", "CB", "OG", "OXT"]


def test_the_plan_is_told_before_anything_is_built(cut, completed):
    told = completed(cut(lambda number, name: number in (53, 76))).told
    plan = "will build 1 loop of 1 residue (A:53); 1 tail of 1 residue (A:76)"
    assert told.index(plan) < told.index("built the loop")


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_cysteine_in_a_built_loop_forms_its_disulfide(is_declared, cut, completed, tmp_path):
    path = cut(lambda number, name: 114 <= number <= 116 or number > 129, "1dpx")
    if is_declared:
        path.write_text("SSBOND   1 CYS A   30    CYS A  115\n" + path.read_text())
    made = completed(path)
    sulfur, other = position(made, 115, "SG"), position(made, 30, "SG")
    assert np.linalg.norm(sulfur - other) == pytest.approx(2.04, abs=0.1)
    assert np.linalg.norm(position(made, 115, "CB") - other) == pytest.approx(3.05, abs=0.25)
    assert made.scores["clashes"][0] == 0
    made.models.write(tmp_path / "bridged.pdb")
    assert (tmp_path / "bridged.pdb").read_text().count("\nSSBOND") == 4


@pytest.mark.parametrize("missing", [(75, 76), (73, 75, 76)])
def test_an_edge_residue_whose_side_chain_has_no_room_is_built_anew(missing, data, cut, completed):
    def drop(number, name):
        in_side_chain = name not in ("N", "CA", "C", "O", "CB")
        return number > 76 or number in missing or (number == 74 and in_side_chain)

    # An atom straight ahead of CB overlaps CG at every χ1.
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    alpha, beta = (native.coords[native.topology.atom_of_rows(name)[73]] for name in ("CA", "CB"))
    x, y, z = beta + 2.1 * (beta - alpha) / np.linalg.norm(beta - alpha)
    path = cut(drop)
    ion = f"HETATM    1  N   NH4 B   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           N\n"
    path.write_text(path.read_text() + ion)
    made = completed(path)
    assert "the side chain of A:74 had no room" in made.told and made.scores["clashes"][0] == 0
    assert np.sort(np.linalg.norm(made.coords[0] - [x, y, z], axis=1))[1] > 2.2
    assert omegas(made).abs().min() > 150 and omegas(made).count() == 75


def test_a_standard_structure_names_the_close_contacts_of_its_file(cut):
    def bend(line):  # towards the N of GLY 76
        is_oxygen = line[12:26] == " O   GLY A  75"
        return line[:30] + "".join(f"{x:8.3f}" for x in place) + line[54:] if is_oxygen else line

    native = read_native(cut(lambda number, name: number > 76), None, keep_ligands=False)
    oxygen = native.coords[native.topology.atom_of_rows("O")[74]]
    place = oxygen + 0.1 * (native.coords[native.topology.atom_of_rows("N")[75]] - oxygen)
    with pytest.warns(tm.TorsionmixWarning, match="itself has .*: O of GLY A:75 to N of GLY A:76"):
        tm.complete(cut(lambda number, name: number > 76, change=bend), standard=True)
