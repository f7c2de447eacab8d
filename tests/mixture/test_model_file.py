import gzip
import io
import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import torsionmix as tm
from torsionmix._io import output_files

SAVED = Path(__file__).parent / "saved"
VERSION_1 = SAVED / "version_1.json"


def test_a_file_of_version_1_gives_its_stored_scores():
    model, table = tm.load(VERSION_1), pd.read_csv(SAVED / "version_1_scores.csv")
    assert list(model.feature_names_in_) == ["phi", "psi", "chi1"]
    assert_allclose(model.score_samples(table), table["score"], atol=1e-5)
    assert_array_equal(model.predict(table), table["component"])
    assert model.n_components_ in model.selection_curve_["n_components"].to_numpy()


@pytest.mark.parametrize("name", ["model.json", "model.json.gz"])
def test_a_model_comes_back_bit_for_bit(model, gapped, tmp_path, assert_same, name):
    model.save(tmp_path / name)
    loaded = tm.load(tmp_path / name)
    assert_same(loaded, model)
    assert_array_equal(loaded.score_samples(gapped), model.score_samples(gapped))
    assert (loaded.converged_, loaded.lower_bounds_) == (True, model.lower_bounds_)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_loaded_model_is_saved_unchanged(tmp_path):
    tm.load(VERSION_1).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_1.read_text())


def test_given_parameters_and_numpy_settings_can_be_saved(known_mixture, tmp_path, assert_same):
    model = known_mixture(2).set_params(n_components=np.int64(3), tol=np.float32(0.5))
    model.save(tmp_path / "model.json")
    assert_same(tm.load(tmp_path / "model.json"), model)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    @contextmanager
    def fill_the_disk(path, suffix):
        yield io.BytesIO()
        path.write_text('{"format": "tors')
        raise OSError("No space left on device")

    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(NotFittedError):
        tm.VonMisesMixture().save(path)
    monkeypatch.setattr(output_files, "open_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3, which is newer .* upgrade torsionmix"),
        ({"version": "1"}, "damaged"),
        ({"kind": "Other"}, "unknown kind"),
        ({"kind": "checkpoint"}, "unfinished fit"),
        ({"format": "other"}, "not a torsionmix model"),
        ({"weights": [1.0]}, "damaged .*weights must have shape"),
        ({"means": "none"}, "damaged"),
        ({"kappas": None}, "damaged"),
        ({"feature_names": ["phi"]}, "damaged .*feature_names"),
        ({"settings": {}}, "the field 'n_components' is missing"),
        ({"prior": {"scatter": -1}}, "damaged .*scatter"),
        ({"selection_curve": [1]}, "damaged"),
    ],
    ids=str,
)
def test_a_changed_field_gets_a_clear_error(tmp_path, change, message):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(tm.InputError, match=rf"model\.json: .*{message}"):
        tm.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:500], r"line \d+: the model file is damaged or cut short"),
        (lambda content: gzip.compress(content)[:200], "compressed data are truncated or damaged"),
        (lambda content: b"", "not a torsionmix model"),
        (lambda content: b"\x80\x04" + content, "not JSON"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage, message):
    path = tmp_path / "model.json"
    path.write_bytes(damage(VERSION_1.read_bytes()))
    with pytest.raises(tm.InputError, match=rf"model\.json.*{message}"):
        tm.load(path)
