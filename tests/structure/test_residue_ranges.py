import pandas as pd
import pytest

from torsionmix import InputError
from torsionmix.structure.residue_ranges import select_residues

TABLE = pd.DataFrame(
    [("A", n, code) for n, code in [(-2, ""), (-1, ""), (1, ""), (2, ""), (2, "A"), (2, "B")]]
    + [("A", 3, ""), ("A", 9, ""), ("", 9, ""), ("", 10, "")],
    columns=["chain", "resseq", "icode"],
)


@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ("1-2", [2, 3, 4, 5]),
        ("A:2A-3", [4, 5, 6]),
        ("1-2a", [2, 3, 4]),
        ("2B", [5]),
        ("A:2B-", [5, 6, 7]),
        ("-2--1", [0, 1]),
        (" A : 3 - 6 ; _:9", [6, 8]),
        (":9-10", [8, 9]),
        ((-1, 1), [1, 2]),
        ([-1, 3], [1, 6]),
        (range(1, 3), [2, 3, 4, 5]),
        (["A:9", "10"], [7, 9]),
        (3, [6]),
    ],
)
def test_forms(selection, rows):
    assert select_residues(TABLE, selection).nonzero()[0].tolist() == rows


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ("9", "is in chains A, _; name one"),
        ("B:1-2", "not in the structure; choose within A:-2-9, _:9-10"),
        ("4-6", "not in the structure"),
        ("A:3-30", "reaches beyond"),
        ("3-1", "backwards"),
        ("loop", "cannot read 'loop'"),
        ("", "empty"),
    ],
)
def test_errors_say_what_to_do(selection, words):
    with pytest.raises(InputError, match=words):
        select_residues(TABLE, selection)


@pytest.mark.parametrize("selection", ["A:8-10", "9"])
def test_a_range_inside_a_gap(selection):
    table = pd.DataFrame({"chain": "A", "resseq": [6, 7, 11], "icode": ""})
    with pytest.raises(ValueError, match="chain A has a gap between 7 and 11"):
        select_residues(table, selection)
