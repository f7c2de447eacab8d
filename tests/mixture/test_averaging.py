"""Several fits pooled into one mixture."""

import numpy as np
import pytest

import torsionmix as tm


@pytest.fixture(scope="module")
def tables(data):
    angles = ["phi", "psi", "chi1"]
    train = tm.read_angles([data / "1ubq.pdb.gz", data / "1dpx.pdb.gz"])[angles].dropna()
    return train, tm.read_angles(data / "5eep.pdb.gz")[angles].dropna()


def test_a_pool_holds_the_single_fit_and_predicts_better(tables, tmp_path):
    train, test = tables
    single = tm.VonMisesMixture(12, random_state=0).fit(train)
    tm.VonMisesMixture(12, random_state=0, n_average=3).fit(train).save(tmp_path / "m.json")
    pooled = tm.load(tmp_path / "m.json")
    assert (pooled.n_components_, pooled.n_average) == (36, 3)
    assert (np.diff(pooled.weights_) <= 0).all()
    assert (pooled.score_samples(test) >= single.score_samples(test) - np.log(3) - 1e-9).all()
    assert pooled.score(test) > single.score(test)


def test_a_pool_does_not_depend_on_the_threads(tables, assert_same):
    fits = [tm.VonMisesMixture("auto", random_state=0, n_jobs=n, n_average=2) for n in (1, 2)]
    assert_same(*(model.fit(tables[0][:80]) for model in fits))


@pytest.mark.parametrize("other", [{"warm_start": True}, {"checkpoint": "x"}, {"n_average": 0}])
def test_what_cannot_be_averaged_is_refused(tables, other):
    with pytest.raises(tm.InputError, match="n_average"):
        tm.VonMisesMixture(**{"n_average": 2, **other}).fit(tables[0])
