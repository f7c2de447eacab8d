import numpy as np
import pytest

import torsionmix as tm
from torsionmix.decoys.knots import find_knots
from torsionmix.structure.dot_bracket import parse_base_pairs
from torsionmix.structure.sequences import parse_sequence


@pytest.mark.parametrize(
    "sequence, brackets",
    [
        ("GGGCGCAAGCCU", "((((....))))"),
        ("GGCAGAGCUCGAAAGAGCAAGCGGUUCGCCGCAUGCC", "((((..((((....))))..((((....)))).))))"),
        ("GGCGCGGCACCGUCCGCGGAACAAACGG", "..(((((..[[[[)))))......]]]]"),
    ],
)
def test_the_pairs_form(sequence, brackets):
    decoys = tm.decoys_from_sequence(sequence, 2, random_state=0, base_pairs=brackets)
    pairs = np.array(parse_base_pairs(brackets, parse_sequence(sequence)))
    is_purine = decoys.atoms["resname"].isin(["A", "G"])
    edge = decoys.coords[:, decoys.atoms["name"] == np.where(is_purine, "N1", "N3")]
    sugar = decoys.coords[:, decoys.atoms["name"] == "C1'"]
    across_edges, across_sugars = (
        np.linalg.norm(x[:, pairs[:, 0]] - x[:, pairs[:, 1]], axis=-1) for x in (edge, sugar)
    )
    assert np.mean((across_edges < 4) & (np.abs(across_sugars - 10.5) < 0.7)) >= 0.9
    assert decoys.scores["clashes"].eq(0).all() and not any(map(find_knots, sugar))
    assert np.abs(sugar[0] - sugar[1]).max() > 1


def test_brackets_without_a_pair_ask_for_an_open_rna():
    dots, plain = (
        tm.decoys_from_sequence("GGAC", 1, random_state=0, **options).coords
        for options in ({"base_pairs": "...."}, {"polymer": "rna"})
    )
    np.testing.assert_array_equal(dots, plain)


def test_a_uucg_hairpin_often_gets_its_syn_guanine(tmp_path):
    decoys = tm.decoys_from_sequence("GACUUCGGUC", 5, random_state=0, base_pairs="(((....)))")
    decoys.write(tmp_path / "hairpins.pdb")
    table = tm.read_angles(tmp_path / "hairpins.pdb", models="all")
    assert (np.cos(table.loc[table["resseq"] == 7, "chi"] - np.pi / 4) > 0.3).sum() >= 2
