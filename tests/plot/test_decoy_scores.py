import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torsionmix as tm
from torsionmix.plot import decoys

SCORES = pd.DataFrame({"log_density": [-5, -9], "rmsd": [1.5, 4], "radius_of_gyration": [11, 12]})


def test_rmsd_against_log_density():
    points = decoys(SCORES).collections[0]
    assert_allclose(points.get_offsets(), [[1.5, -5], [4, -9]])
    assert_allclose(points.get_array(), [11, 12])


def test_without_a_native_the_radius_of_gyration_is_shown():
    ax = decoys(SCORES.assign(rmsd=np.nan))
    assert ax.get_xlabel() == "radius of gyration (Å)"
    assert_allclose(ax.collections[0].get_offsets(), [[11, -5], [12, -9]])


def test_many_decoys_are_binned():
    many = SCORES.sample(30_000, replace=True, random_state=0)
    assert decoys(many).images[0].get_array().sum() == 30_000


def test_other_tables_are_refused():
    with pytest.raises(tm.InputError, match="needs log_density"):
        decoys(SCORES[["rmsd"]])
