import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torsionmix as tm
from torsionmix import TorsionmixWarning, VonMisesMixture

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROWS = np.random.default_rng(0).vonmises(1, 5, (60, 3))
DEGENERATE = {
    "one row repeated": np.ones((40, 3)),
    "two rows repeated": ROWS[:2].repeat(20, axis=0),
    "a constant column": np.column_stack([ROWS[:, :2], np.full(60, np.pi)]),
    "a column twice": ROWS[:, [0, 1, 1]],
    "as many rows as components": ROWS[:4],
    "rounded to whole radians": ROWS.round(),
    "evenly spread": np.linspace(-np.pi, np.pi, 36, endpoint=False)[:, None] * [1, -1],
    "opposite points": np.array([[0, 0], [np.pi, np.pi]] * 10),
    "very narrow": 1 + 1e-7 * ROWS,
    "no complete row": np.where(np.arange(60)[:, None] % 3 == range(3), np.nan, ROWS),
    "a column seen once": np.column_stack([ROWS[:, 0], [0.5] + [np.nan] * 59]),
}
PARAMETERS = {
    "weights": [0.25, 0.75],
    "means": [[0, 1], [2, 4]],
    "kappas": [[2, 3], [4, 5]],
    "lambdas": [[[0, 1], [1, 0]], [[0, -2], [-2, 0]]],
}


def assert_sound(model, X):
    assert model.weights_.sum() == pytest.approx(1)
    precisions = model.kappas_[:, :, None] * np.eye(X.shape[1]) - model.lambdas_
    assert np.linalg.eigvalsh(precisions).min() > 0
    assert np.isfinite(model.lower_bounds_).all()
    assert np.isfinite(model.score_samples(np.vstack([X, X - 1]))).all()
    assert np.isfinite(model.sample(20)[0]).all()


@pytest.mark.parametrize(
    "settings", [{"n_components": 4, "shrinkage": False}, {"n_components": "auto"}], ids=str
)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_rows_give_a_finite_model(case, settings):
    X = DEGENERATE[case]
    assert_sound(VonMisesMixture(tol=1e-2, random_state=0, **settings).fit(X), X)


def test_an_emptied_component_stays_finite():
    model = VonMisesMixture.from_parameters(
        [0.5, 0.5], [[1, 1, 1], [-2, -2, -2]], [[5, 5, 5], [1e4, 1e4, 1e4]], np.zeros((2, 3, 3))
    )
    assert_sound(model.set_params(warm_start=True).fit(ROWS), ROWS)
    assert model.weights_[1] < 1e-9


@pytest.mark.parametrize(
    ("X", "weights", "message"),
    [
        (ROWS[:2], None, r"fewer rows \(n_samples=2\) than components \(n_components=3\)"),
        (ROWS[:0], None, "0 sample"),
        (ROWS[:, 0], None, "Expected 2D array"),
        (ROWS * [1, np.inf, 1], None, "column 1 holds infinity"),
        (ROWS * [1, 1, np.nan], None, r"column 2: missing \(NaN\) in every row"),
        (pd.DataFrame({"phi": ROWS[:, 0], "chi4": np.nan}), None, "column chi4: missing"),
        (pd.DataFrame({"phi": ROWS[:, 0], "resname": "ALA"}), None, r"text \(resname\)"),
        (pd.DataFrame(ROWS, columns=["a", "b", "a"]), None, "same name"),
        (ROWS, np.ones(5), "one value per row"),
        (ROWS, np.zeros(60), "zero in every row"),
        (ROWS, np.arange(60) - 1, "non-negative"),
    ],
)
def test_unusable_rows_are_refused(X, weights, message):
    with pytest.raises(ValueError, match=message):
        VonMisesMixture(3).fit(X, sample_weight=weights)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0),
        ("n_components", 2.0),
        ("n_components", "best"),
        ("coupling", "diag"),
        ("tol", -1),
        ("max_iter", 0),
        ("n_init", True),
        ("n_jobs", 0),
        ("random_state", "seed"),
        ("shrinkage", 0.5),
    ],
)
def test_a_wrong_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .* not {value!r}"):
        VonMisesMixture(**{name: value}).fit(ROWS)


@pytest.mark.parametrize("method", ["fit", "predict", "score", "sample_conditional"])
def test_degrees_draw_a_warning_at_the_callers_line(method):
    model = VonMisesMixture().fit(ROWS)
    with pytest.warns(TorsionmixWarning, match="looks like degrees") as caught:
        getattr(model, method)(np.degrees(ROWS))
    assert [warning.filename for warning in caught] == [__file__]


def test_given_parameters_are_kept_with_the_means_wrapped():
    model = VonMisesMixture.from_parameters(**PARAMETERS, feature_names=["phi", "psi"])
    for name in ("weights", "kappas", "lambdas"):
        assert_array_equal(getattr(model, f"{name}_"), PARAMETERS[name])
    assert_allclose(model.means_, [[0, 1], [2, 4 - 2 * np.pi]])
    assert_array_equal(model.predict(pd.DataFrame({"psi": [4, 1], "phi": [2, 0]})), [1, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0.5, 0.6]}, "sum to 1"),
        ({"weights": [1.0]}, r"weights must have shape \(2,\)"),
        ({"means": [[0, np.nan], [0, 0]]}, "means must be finite"),
        ({"kappas": [[2, 3], [-4, 5]]}, "component 1"),
        ({"kappas": [[2, 3], [1, 1]]}, "component 1 is not unimodal"),
        ({"lambdas": [[[0, 1], [0, 0]]] * 2}, "component 0.*symmetric"),
        ({"feature_names": ["phi"]}, "must be 2 strings"),
    ],
)
def test_wrong_parameters_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        VonMisesMixture.from_parameters(**PARAMETERS | change)


def test_masks_and_pandas_na_mark_missing_angles(model, gapped):
    rows = gapped[:20]
    masked = np.ma.masked_array(np.nan_to_num(rows), np.isnan(rows))
    frame = pd.DataFrame(rows).astype(object).where(~np.isnan(rows), pd.NA)
    for X in (masked, frame):
        assert_array_equal(model.score_samples(X), model.score_samples(rows))
        assert_allclose(VonMisesMixture().fit(X).means_, VonMisesMixture().fit(rows).means_)


@pytest.mark.parametrize("weights", [[1, -0.5], [0, 0], -1])
def test_score_refuses_the_weights_that_fit_refuses(model, X, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        model.score(X[:2], sample_weight=weights)


def test_other_columns_may_have_any_names():
    model = VonMisesMixture.from_parameters(**PARAMETERS, feature_names=["a", "b"])
    frame = pd.DataFrame(ROWS[:, [1, 0, 2, 2, 2]], columns=["b", "a", 0, "c", "c"])
    assert_array_equal(model.score_samples(frame), model.score_samples(ROWS[:, :2]))
    with pytest.raises(ValueError, match="same name"):
        model.score_samples(frame.rename(columns={0: "a"}))


def test_a_kappa_too_large_to_score_is_refused():
    sharp = VonMisesMixture.from_parameters([1], [[1]], [[1e12]], [[[0]]])
    assert sharp.score([[1]]) == pytest.approx(np.log(1e12 / (2 * np.pi)) / 2, abs=1e-3)
    with pytest.raises(ValueError, match="component 0: kappa must be at most"):
        VonMisesMixture.from_parameters([1], [[1]], [[1e16]], [[[0]]])


def _two_angles():
    return tm.VonMisesMixture.from_parameters([1], [[0, 0]], [[5, 5]], [[[0, 2], [2, 0]]])


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: tm.VonMisesMixture(0).fit([[0.0]]),
        lambda: tm.VonMisesMixture(n_jobs=0).fit([[0.0]]),
        lambda: tm.VonMisesMixture(random_state=-1).fit([[0.0]]),
        lambda: tm.VonMisesMixture().fit([0.0, 1.0]),
        lambda: tm.VonMisesMixture().fit([[0.0]], sample_weight=[np.nan]),
        lambda: tm.VonMisesMixture.from_parameters("a", [[0]], [[1]], [[[0]]]),
        lambda: _two_angles().predict([[0.0]]),
        lambda: _two_angles().sample(True),
        lambda: _two_angles().sample(method="mardia-voss"),
        lambda: _two_angles().basins(-1),
        lambda: tm.MultivariateVonMises([0], ["a"]),
        lambda: tm.MultivariateVonMises([0], [1]).rvs(-1),
        lambda: tm.project_unimodal([1, 1], [[0, 1], [2, 0]]),
        lambda: tm.ConformationModel(0).fit(None),
    ],
)
def test_every_bad_argument_is_an_input_error(mistake):
    with pytest.raises(tm.InputError):
        mistake()


def test_exact_is_another_name_for_chain():
    model, one = _two_angles(), tm.MultivariateVonMises([0, 0], [5, 5], [[0, 2], [2, 0]])
    assert (model.sample(5, 0, method="exact")[0] == model.sample(5, 0)[0]).all()
    assert (one.rvs(5, 0, "exact") == one.rvs(5, 0)).all()
    assert one.acceptance_rate("exact") == one.acceptance_rate()
