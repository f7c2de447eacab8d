"""Loop decoys use nothing of the loop's own coordinates, or say that they do."""

import numpy as np
import pytest

import torsionmix as tm
from torsionmix import InputError, TorsionmixWarning


def loop_decoys(source, residues, n=3, **options):
    return tm.decoys_from_structure(source, n, residues=residues, random_state=0, **options)


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
@pytest.mark.parametrize("entry, residues", [("1ubq", "7-11,74-76"), ("6tna", "74-76")])
def test_inputs_that_differ_only_inside_the_loop_give_the_same_decoys(
    entry, residues, data, tmp_path
):
    first = loop_decoys(data / f"{entry}.pdb.gz", residues)
    decoys = []
    for k in range(2):
        first[k].write(tmp_path / "input.pdb")
        decoys.append(loop_decoys(tmp_path / "input.pdb", residues))
    assert np.abs(first.coords[0] - first.coords[1]).max() > 1
    assert decoys[0].scores["blind"].all() and (decoys[0].coords == decoys[1].coords).all()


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
