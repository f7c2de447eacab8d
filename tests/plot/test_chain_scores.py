import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import torsionmix as tm
from torsionmix.plot import residue_scores


@pytest.fixture
def scores():
    return pd.DataFrame(
        {
            "chain": "A",
            "resseq": [9, 10, 10, 13],
            "icode": ["", "", "A", ""],
            "resname": "GLY",
            "percentile": [50, 20, 0, 80],
            "outlier": [False, False, True, False],
        }
    )


def test_gaps_break_the_line_and_outliers_are_named(scores):
    ax = residue_scores(scores)
    assert_allclose(ax.lines[0].get_xdata(), range(9, 15))
    assert_allclose(ax.lines[0].get_ydata(), [50, 20, 0.001, nan, nan, 80])
    assert ax.get_xticklabels()[-1].get_text() == "13"
    assert ax.get_xticks()[-1] == 14
    assert [text.get_text() for text in ax.texts] == ["GLY A:10A"]


def test_a_part_of_the_residue_is_plotted_with_its_own_flags(scores):
    flags = {"side_chain_percentile": [0, 5, 9, 7.0], "side_chain_outlier": np.arange(4) == 0}
    ax = residue_scores(scores.assign(**flags), column="side_chain_percentile")
    assert [text.get_text() for text in ax.texts] == ["GLY A:9"]


def test_chains_stand_side_by_side(scores):
    ax = residue_scores(pd.concat([scores, scores.assign(chain="$B$")]).assign(outlier=False))
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == 8
    assert [text.get_text() for text in ax.texts] == ["A", "$B$"]


def test_models_give_a_median(scores, legend):
    models = pd.concat(scores.assign(log_density=value) for value in (-9.0, -2.0, 1.0))
    ax = residue_scores(models, column="log_density")
    assert_allclose(ax.lines[0].get_ydata()[:3], -2)
    assert legend(ax) == ["median over models", "range", "outliers (3)"]


def test_a_long_table_is_binned_and_keeps_its_worst_value():
    percentiles = np.full(100_000, 50.0)
    percentiles[777] = 0.02
    ax = residue_scores(pd.DataFrame({"percentile": percentiles}))
    assert len(ax.lines[0].get_xdata()) <= 1001
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 0.02


def test_an_unscored_table_is_refused(scores):
    with pytest.raises(tm.InputError, match="torsionmix score"):
        residue_scores(scores.drop(columns="percentile"))


def test_residues_between_gaps_stay_visible_and_numbered():
    ax = residue_scores(pd.DataFrame({"resseq": np.arange(3, 900, 10), "percentile": 50.0}))
    assert ax.lines[0].get_markevery().sum() == 90
    assert len(ax.get_xticks()) > 5
