"""Formula fits and predictions, against HetRegressor on matrices that were built in memory."""

import json
import pickle
import re
import tempfile
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import formulaic
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import daskhet
from daskhet import HetRegressor, fit_formula
from daskhet._fitting import driver
from daskhet._formula import design
from daskhet._tables import decoding, delimited, table, workspace

FORMATS = Path(__file__).parents[1] / "formats"
MEAN, VARIANCE = "y ~ bs(x, df=5) + g + C(k)", "~ bs(x, df=3) + u"


def make_table(n=600):
    rng = np.random.default_rng(1)
    x, u = np.sort(rng.uniform(1, 5, n)), rng.normal(size=n)
    g, k = np.repeat(["b", "c", "a"], n // 3), rng.choice([2, 10, 11], n)
    y = np.sin(x) + (g == "c") + np.exp(0.3 * u + 0.1 * x) * rng.normal(size=n)
    firm = [f"firm {code}" for code in rng.integers(0, 30, n)]
    return pd.DataFrame({"y": y, "x": x, "u": u, "g": g, "k": k, "w": rng.integers(1, 4, n), "firm": firm})


TABLE = make_table()
X = formulaic.model_matrix(MEAN, TABLE).rhs.drop(columns="Intercept")
Z = formulaic.model_matrix(VARIANCE, TABLE).drop(columns="Intercept")


@pytest.fixture(scope="module")
def reference():
    return HetRegressor().fit(X, TABLE.y, Z)


@pytest.fixture(scope="module")
def model():
    return fit_formula(MEAN, variance=VARIANCE, data=TABLE)


@pytest.fixture
def out_of_core(monkeypatch, tmp_path_factory):
    """Makes the table count as larger than memory, and checks that nothing is left behind."""
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr(table, "CELLS_PER_BATCH", 700)
    monkeypatch.setattr(design, "BYTES_AT_ONCE", 4000)
    monkeypatch.setattr(workspace, "MOST_CACHED_BYTES", 0)
    monkeypatch.setattr(delimited, "RANGE_BYTES", 12_000)
    yield scratch
    assert not list(scratch.iterdir())


def source(kind, folder):
    if kind in ("pandas", "polars", "dask"):
        return {"pandas": TABLE, "polars": pl.from_pandas(TABLE), "dask": dd.from_pandas(TABLE, npartitions=4)}[kind]
    if kind == "glob":
        dd.from_pandas(TABLE, npartitions=3).to_csv(folder / "part*.csv", index=False)
        return folder / "part*.csv"
    getattr(TABLE, f"to_{kind}")(folder / "table")
    return folder / "table"


@pytest.mark.parametrize("kind", ["pandas", "polars", "dask", "csv", "glob", "parquet", "stata"])
def test_every_source_streams_to_the_same_fit(kind, tmp_path, reference, out_of_core):
    data = source(kind, tmp_path)
    model = fit_formula(MEAN, data, variance=VARIANCE)
    assert model.loglik_ == pytest.approx(reference.loglik_, abs=1e-7)
    assert_allclose(model.params_, reference.params_, atol=1e-4)
    assert re.search(r"Variable: +y ", model.summary().as_text())
    assert model.param_names_ == ["Intercept", *X, "variance: Intercept", *(f"variance: {name}" for name in Z)]
    predicted = [np.asarray(part) for part in model.predict(data, return_std=True)]
    assert_allclose(predicted, reference.predict(X, True, Z=Z), atol=1e-4)


def test_temporary_files_exist_during_the_fit_and_not_after_a_failure(out_of_core, monkeypatch):
    def fail(*arguments, fit=driver.fit):
        fit(*arguments)
        assert list(out_of_core.glob("*/*"))
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "fit", fail)
    with pytest.raises(KeyboardInterrupt):
        fit_formula(MEAN, TABLE)
    with pytest.raises(ValueError, match="not a finite number"):
        fit_formula("y ~ log(u)", TABLE)


def test_the_store_can_be_at_a_url(out_of_core, reference):
    model = fit_formula(MEAN, TABLE, variance=VARIANCE, temp_dir="memory://scratch")
    assert model.loglik_ == pytest.approx(reference.loglik_, abs=1e-7)
    assert not fsspec.filesystem("memory").find("/scratch")


def test_a_full_disk_is_refused_beforehand(out_of_core, monkeypatch):
    usage = workspace.shutil.disk_usage(out_of_core)
    monkeypatch.setattr(workspace.shutil, "disk_usage", lambda _: usage._replace(free=100))
    with pytest.raises(ValueError, match=r"GB free.*temp_dir"):
        fit_formula(MEAN, TABLE)


def test_a_checkpoint_outlives_the_temporary_store(out_of_core, tmp_path, reference):
    with pytest.warns(ConvergenceWarning):
        first = fit_formula(MEAN, TABLE, variance=VARIANCE, checkpoint=tmp_path / "c", max_iter=2)
    resumed = fit_formula(MEAN, TABLE, variance=VARIANCE, checkpoint=tmp_path / "c")
    assert_array_equal(resumed.history_.loglik[: len(first.history_)], first.history_.loglik)
    assert resumed.loglik_ == pytest.approx(reference.loglik_, abs=1e-7)


@pytest.mark.parametrize(
    ("mean", "variance", "x", "z", "options"),
    [
        ("y ~ x + u", None, ["x", "u"], ["x", "u"], {}),
        ("y ~ x + u + k", "k + x", ["x", "u", "k"], ["k", "x"], {}),
        ("y ~ x", "~ 1", ["x"], [], {}),
        ("y ~ 1", "y ~ u", [], ["u"], {}),
        ("y ~ 0 + x", "~ u - 1", ["x"], ["u"], {"fit_intercept": False, "fit_variance_intercept": False}),
    ],
)
def test_shapes_of_the_two_formulas(mean, variance, x, z, options):
    expected = HetRegressor(**options).fit(TABLE[x], TABLE.y, TABLE[z])
    model = fit_formula(mean, TABLE, variance=variance)
    assert_allclose(model.params_, expected.params_, atol=1e-4)
    assert_allclose(model.predict(TABLE, True), expected.predict(TABLE[x], True, Z=TABLE[z]), atol=1e-4)


def test_weights_offsets_and_clusters_by_name(out_of_core):
    named = {"sample_weight": "w", "offset": "u", "variance_offset": "-log(k)"}
    model = fit_formula("y ~ .", TABLE.drop(columns="g"), groups="firm", **named)
    offsets = {"offset": TABLE.u, "variance_offset": -np.log(TABLE.k)}
    expected = HetRegressor(cov_type="cluster")
    expected.fit(TABLE[["x"]], TABLE.y, sample_weight=TABLE.w, groups=TABLE.firm, **offsets)
    assert_allclose([model.params_, model.bse_], [expected.params_, expected.bse_], rtol=1e-4)
    assert_allclose(
        model.predict_interval(TABLE, 0.9), expected.predict_interval(TABLE[["x"]], 0.9, **offsets), atol=1e-4
    )


def test_missing_values_leave_both_formulas_together():
    holes = TABLE.assign(x=TABLE.x.mask(TABLE.index < 5), u=TABLE.u.mask(TABLE.index.isin([4, 50])), firm=None)
    with pytest.warns(UserWarning, match="Dropped 6 of 600 rows with missing values: 5 in 'x', 2 in 'u'"):
        model = fit_formula("y ~ x", holes, variance="~ u")
    kept = holes.dropna(subset=["x", "u"])
    assert_allclose(model.params_, HetRegressor().fit(kept[["x"]], kept.y, kept[["u"]]).params_)
    assert model.n_dropped_ == 6
    assert "Rows dropped for missing values: 6." in model.summary().as_text()
    mean, std = model.predict(holes, return_std=True)
    assert_array_equal([np.isnan(mean), np.isnan(std)], [holes.x.isna(), holes.u.isna()])


def test_one_row_is_enough_to_predict(model, reference):
    expected = reference.predict_interval(X[7:8], Z=Z[7:8])
    for row in (TABLE[7:8], TABLE.iloc[7], TABLE.iloc[7].to_dict(), TABLE[7:8].astype({"k": float, "x": str})):
        assert_allclose(model.predict_interval(row), expected, atol=1e-6)
    assert_allclose(model.predict(TABLE[7:8][["x", "g", "k"]]), expected.mean())
    assert model.predict(TABLE[:0]).shape == (0,)
    assert np.isnan(model.predict({"x": 2, "g": None, "k": 2})).all()


def test_a_dask_frame_is_predicted_lazily(model):
    def explode(frame):
        raise RuntimeError("computed")

    lazy = model.predict(dd.from_pandas(TABLE, npartitions=2).map_partitions(explode, meta=TABLE[:0]))
    assert isinstance(lazy, da.Array)
    with pytest.raises(RuntimeError, match="computed"):
        lazy.compute()


def test_an_unseen_level_is_named(model):
    with pytest.raises(ValueError, match=r"g has the level 'zz' on row 1 .*'a', 'b', 'c'"):
        model.predict({"x": [2, 2], "g": ["a", "zz"], "k": [2, 2]})


def test_codes_match_between_a_file_and_a_frame(tmp_path):
    TABLE.assign(k=TABLE.k.map("{:03}".format)).to_csv(tmp_path / "t.csv")
    model = fit_formula("y ~ C(k)", tmp_path / "t.csv")
    assert_allclose(model.predict(TABLE), TABLE.groupby("k").y.transform("mean"), atol=1e-4)


def test_a_missing_code_is_remembered():
    with pytest.warns(UserWarning, match="Dropped"):
        model = fit_formula("y ~ k", TABLE, missing=[11])
    assert_array_equal(np.isnan(model.predict(TABLE)), TABLE.k == 11)


def test_rows_beyond_the_fit_are_pointed_out(model):
    with pytest.warns(UserWarning, match=r"bs\(x, df=5\) covers .* row 0 .* has 6"):
        assert np.isfinite(model.predict({"x": 6, "g": "a", "k": 2})).all()
    with pytest.warns(UserWarning, match="not a finite number get NaN. The first is row 1"):
        assert list(np.isnan(fit_formula("y ~ log(x)", TABLE).predict({"x": [1, 0]}))) == [False, True]


def test_scores_and_residuals_take_the_response_from_the_table(model, reference):
    mean, std = reference.predict(X, True, Z=Z)
    density = stats.norm.logpdf(TABLE.y, mean, std)
    assert_allclose(model.standardized_residuals(TABLE), (TABLE.y - mean) / std, atol=1e-6)
    assert model.log_score(TABLE, sample_weight="w") == pytest.approx(np.average(density, weights=TABLE.w))
    assert model.log_score(TABLE.assign(y=TABLE.y[1:])) == pytest.approx(density[1:].mean())
    assert model.score(TABLE) == pytest.approx(1 - ((TABLE.y - mean) ** 2).mean() / TABLE.y.var(ddof=0))
    assert len(model.plot_diagnostics(TABLE).axes) == 3


def test_a_saved_model_predicts_the_same(tmp_path):
    model = fit_formula(
        "I(2 * y) ~ poly(x, 2) * C(g, Sum) + cr(u, df=3) + C(k, Treatment(10))", TABLE, variance="scale(u)", offset="w"
    )
    model.save(tmp_path / "m.json")
    for copy in (daskhet.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict_interval(TABLE), model.predict_interval(TABLE))
        assert copy.log_score(TABLE) == model.log_score(TABLE)
        assert copy.summary().as_text() == model.summary().as_text()


def test_the_first_format_still_loads():
    model = daskhet.load(FORMATS / "formula-model-1.json")
    rows = pd.read_csv(FORMATS / "formula-model-1.csv")
    assert_allclose(model.predict(rows, return_std=True), [rows["mean"], rows["std"]], rtol=1e-10)


@pytest.mark.parametrize(
    "code", ["open({path!r}, 'w')", "np.save({path!r}, x)", "x.to_csv({path!r})", "I([open({path!r}, 'w')][0])"]
)
def test_a_model_file_is_never_run(model, tmp_path, code):
    model.save(tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    document["specification"]["factors"][0]["code"] = code.format(path=str(tmp_path / "ran"))
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="Cannot use"):
        daskhet.load(tmp_path / "m.json")
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


def test_a_model_file_whose_parts_disagree_is_refused(model, tmp_path):
    model.save(tmp_path / "m.json")
    content = (tmp_path / "m.json").read_text()
    (tmp_path / "m.json").write_text(content.replace('["a", "b", "c"]', '["b", "a", "c"]'))
    with pytest.raises(ValueError, match="do not agree"):
        daskhet.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("formula", "keywords", "error", "message"),
    [
        ("y ~ x", {"data": TABLE[:0]}, ValueError, "no rows"),
        ("y ~ x", {"data": TABLE.assign(x=np.nan)}, ValueError, "All 600 rows .* 600 in 'x'"),
        ("y ~ x", {"data": TABLE.assign(y=np.inf)}, ValueError, "y is not a finite number on row 0"),
        ("g ~ x", {}, ValueError, "'g' should hold numbers"),
        ("y ~ C(x) + u", {}, ValueError, "601 parameters, but there are only 600"),
        ("y ~ x", {"variance": "u ~ x"}, ValueError, "takes no response"),
        ("y ~ x", {"variance": "~ C(x):C(firm)", "cov_type": "robust"}, ValueError, "dense matrix over 18,002"),
        ("y ~ x", {"sample_weight": "u"}, ValueError, "weight u is negative on row"),
        ("y ~ x", {"sample_weight": TABLE.w}, ValueError, "name of a column"),
        ("y ~ x", {"groups": "frim"}, ValueError, "Did you mean 'firm'"),
        ("y ~ x", {"cov_type": "cluster"}, ValueError, "needs groups"),
        ("y ~ x", {"solver": "fast"}, ValueError, "solver must be"),
        ("y ~ x", {"temp_dir": "no/such/folder"}, OSError, "temp_dir"),
        ("y ~ x", {"max_itre": 3}, TypeError, "Did you mean max_iter"),
        ("y ~ x", {"fit_intercept": False}, TypeError, r"Write 0 \+"),
    ],
)
def test_mistakes_are_explained(formula, keywords, error, message):
    with pytest.raises(error, match=message):
        fit_formula(formula, **{"data": TABLE, **keywords})
