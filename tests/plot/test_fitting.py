import pytest
from numpy.testing import assert_allclose

import torsionmix as tm
from torsionmix.plot import convergence, selection


def test_the_curves_are_the_models(draws):
    model = tm.VonMisesMixture("auto", random_state=0).fit(draws[:300, :2])
    assert_allclose(convergence(model).lines[0].get_ydata(), model.lower_bounds_)
    ax = selection(model)
    curve = model.selection_curve_.sort_values("n_components")
    assert_allclose(ax.lines[0].get_xydata(), curve[["n_components", "score"]])
    assert ax.texts[0].get_text() == f"{model.n_components_} chosen"


def test_a_model_without_a_history_is_refused(mixture):
    with pytest.raises(tm.InputError, match="no record of EM"):
        convergence(mixture)
    with pytest.raises(tm.InputError, match="-k auto"):
        selection(mixture)
