import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from reference import sample, with_ones

import daskhet
from daskhet import HetRegressor

FORMATS = Path(__file__).parent / "formats"
X, y = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "é"])


@pytest.fixture
def saved(tmp_path):
    HetRegressor().fit(X, y).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": None}, {"variance_features": np.array([0, 2]), "method": "twostep"}], ids=str
)
def test_a_loaded_model_is_the_saved_one(options, tmp_path):
    frame = FRAME.assign(copy=FRAME.a)
    model = HetRegressor(**options).fit(frame, y)
    model.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)  # strict JSON, with no NaN
    loaded = daskhet.load(tmp_path / "model.json")
    for name in (name for name in vars(model) if name.endswith("_")):
        assert_array_equal(getattr(loaded, name), getattr(model, name))
    assert str(loaded.summary()) == str(model.summary())
    assert_array_equal(loaded.predict_interval(frame), model.predict_interval(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a daskhet model"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer daskhet"),
        (lambda text: text.replace('"params": [', '"params": [1.0, '), "damaged"),
        (lambda text: text.replace('"status"', '"state"'), "damaged"),
        (lambda text: text.replace("[0, 1, 2]", "[0, 1, 7]"), "damaged"),
    ],
)
def test_a_bad_file_is_a_clear_error(saved, change, message):
    saved.write_text(change(saved.read_text()))
    with pytest.raises(ValueError, match=message):
        daskhet.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        HetRegressor().fit(X, -y).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def kept_data():
    """The data behind the files in formats/, made without a random generator, whose stream may change."""
    k = np.arange(40.0)
    frame = pd.DataFrame({"a": k % 7, "b": k * 3 % 11})
    return frame, 1 + frame.a - frame.b / 2 + (k * k % 13 - 6) * (1 + frame.a) / 8


def test_files_of_every_format_version_still_open(tmp_path):
    frame, response = kept_data()
    best = reference.maximum_likelihood(with_ones(frame), response, with_ones(frame))

    from_store = HetRegressor().fit(FORMATS / "store-v1.zarr", response)
    assert list(from_store.feature_names_in_) == ["a", "b"]
    assert_allclose(from_store.params_, best, atol=1e-4)

    for version in (1, 2, 3):
        model = daskhet.load(FORMATS / f"model-v{version}.json")
        assert_allclose(model.predict(frame), with_ones(frame) @ best[:3], atol=1e-3)
        assert_allclose(model.bse_, from_store.bse_, rtol=1e-3)
        assert_allclose(model.tests(), from_store.tests(), rtol=1e-3)

    checkpoint = shutil.copy(FORMATS / "checkpoint-v1.json", tmp_path)
    earlier = [loglik for _, loglik, _ in json.loads(Path(checkpoint).read_text())["history"]]
    resumed = HetRegressor(checkpoint=checkpoint).fit(frame, response)
    assert resumed.history_["loglik"].tolist()[: len(earlier)] == earlier
    assert_allclose(resumed.params_, best, atol=1e-4)


def kept_table():
    k = np.arange(300.0)
    table = pd.DataFrame({"x": k * 7 % 31 / 10, "g": k % 12, "h": k % 5})
    noise = np.sin(k**2) * np.exp(np.sin(table.g) + table.h / 3 + np.cos(2 * table.x))
    return table.assign(y=table.x + np.cos(table.g) + noise, u=k % 7 + 50)


KEPT = {"formula": "y ~ x + (1 | g)", "variance": "~ u + I(2 * u) + s(x, k=5) + (1 | h) + (1 | g)"}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("version", [1, 2])
def test_checkpoints_with_effects_resume_where_they_stopped(version, tmp_path):
    checkpoint = Path(shutil.copy(FORMATS / f"checkpoint-effects-v{version}.json", tmp_path))
    saved, whole = json.loads(checkpoint.read_text()), daskhet.fit_formula(data=kept_table(), **KEPT)
    with pytest.warns(UserWarning, match="max_iter"):
        unmoved = daskhet.fit_formula(
            data=kept_table(), **KEPT, checkpoint=shutil.copy(checkpoint, tmp_path / "copy"), max_iter=0
        )
    assert unmoved.loglik_ == pytest.approx(whole.loglik_, abs=2)
    resumed = daskhet.fit_formula(data=kept_table(), **KEPT, checkpoint=checkpoint)
    assert resumed.history_.to_numpy().tolist()[: len(saved["history"])] == saved["history"]
    assert_allclose(resumed.params_, whole.params_, atol=1e-3)


def test_effects_of_format_2_have_no_covariance_and_those_of_3_do():
    table = FORMATS / "formula-models-1" / "t.csv"
    with pytest.warns(UserWarning, match="effects' covariance"):
        earlier = daskhet.load(FORMATS / "formula-models-2" / "effects.csv.json").marginal_effects(table)
    later = daskhet.load(FORMATS / "formula-models-3" / "effects.csv.json").marginal_effects(table)
    old = daskhet.load(FORMATS / "formula-models-2" / "effects.csv.json")
    with pytest.warns(UserWarning, match="saved without"):
        assert_allclose(old.predict_table(table)["mean"], old.predict(table))
    with pytest.warns(UserWarning, match="saved without"):
        assert "(1 | g)" not in old.term_tests().index
    assert np.isnan(earlier.mean_se.x)
    assert 0 < later.mean_se.x < 1
    assert later["mean"].x == pytest.approx(earlier["mean"].x, abs=later.mean_se.x / 10)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("formula-models-*/*.json")), ids=lambda path: path.stem)
def test_formula_models_predict_what_they_did_when_saved(path):
    """Each name ends in the format of its table, and the text file beside it has the first rows' mean and std."""
    found = daskhet.load(path).predict(FORMATS / "formula-models-1" / f"t{Path(path.stem).suffix}", return_std=True)
    assert_allclose(np.transpose(found)[:12], np.loadtxt(path.with_suffix(".txt")), rtol=1e-13)
