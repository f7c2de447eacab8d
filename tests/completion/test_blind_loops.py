"""Loop decoys use nothing of the loop's own coordinates, or say that they do."""

import numpy as np
import pytest

import torsionmix as tm
from torsionmix import InputError, TorsionmixWarning


def loop_decoys(source, residues, n=1, **options):
    return tm.decoys_from_structure(source, n, residues=residues, random_state=0, **options)


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
@pytest.mark.parametrize("entry, residues", [("1ubq", "8-10,75-76"), ("6tna", "75-76")])
def test_inputs_that_differ_only_inside_the_loop_give_the_same_decoys(
    entry, residues, data, tmp_path
):
    first = loop_decoys(data / f"{entry}.pdb.gz", residues)
    first.write(tmp_path / "input.pdb")
    second = loop_decoys(tmp_path / "input.pdb", residues)
    assert first.scores["rmsd"][0] > 0.2 and second.scores["rmsd"][0] < 0.01
    assert first.scores["blind"].all() and np.allclose(first.coords, second.coords, atol=1e-3)


def test_decoys_that_start_from_the_native_loop_are_marked(data):
    aimed = loop_decoys(data / "1ubq.pdb.gz", "72-76", 1, rmsd=1.0)
    bridged = loop_decoys(data / "1dpx.pdb.gz", "125-129", 1)
    assert not aimed.scores["blind"].any() and not bridged.scores["blind"].any()


def test_a_range_over_a_gap_points_to_complete(cut):
    path = cut(lambda number, name: 8 <= number <= 10)
    with pytest.raises(InputError, match="torsionmix complete"):
        loop_decoys(path, "8-10")
    with pytest.warns(TorsionmixWarning, match="gap in A:7-11 stays open.*torsionmix complete"):
        loop_decoys(path, "5-13", 1)
