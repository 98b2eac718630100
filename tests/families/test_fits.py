"""Fits of families and limits, against a general optimizer on SciPy's likelihood."""

import io
import json
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

import daskhet
from daskhet import HetRegressor, fit_formula
from daskhet._cli import commands

N = 800
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
y = 0.5 + X @ [1, -0.5] + np.exp(X[:, 0] / 4) * rng.standard_t(4, N)
TABLE = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "g": np.arange(N) % 40, "top": rng.uniform(1, 4, N)})
FAMILIES = {
    "normal": {},
    "logistic": {"family": "logistic"},
    "t5": {"family": "student-t", "df": 5},
    "t": {"family": "student-t"},
}
LIMITS = {"none": {}, "left": {"left": 0}, "both": {"left": -1.0, "right": TABLE.top.to_numpy()}}
CASES = [(family, limits) for family in FAMILIES for limits in LIMITS if (family, limits) != ("normal", "none")]


def rows(params, family, left=-np.inf, right=np.inf, Z=X):
    errors = {"normal": stats.norm, "logistic": stats.logistic}.get(family) or stats.t(
        5 if family == "t5" else params[-1]
    )
    mean, scale = reference.with_ones(X) @ params[:3], np.exp(reference.with_ones(Z) @ params[3 : 4 + Z.shape[1]] / 2)
    z = (np.clip(y, left, right) - mean) / scale
    return np.select([y <= left, y >= right], [errors.logcdf(z), errors.logsf(z)], errors.logpdf(z) - np.log(scale))


@pytest.mark.parametrize(("family", "limits"), CASES)
def test_the_maximum_its_covariances_and_its_test(family, limits):
    def fit(**options):
        return HetRegressor(**FAMILIES[family], cov_type=options.pop("cov_type", "auto"), tol=1e-6).fit(
            X, y, **LIMITS[limits], **options
        )

    def of(params):
        return rows(params, family, **LIMITS[limits])

    def errors(model):
        return np.append(model.bse_, [model.df_se_] * (family == "t"))

    model = fit()
    params = np.append(model.params_, [model.df_] * (family == "t"))
    assert model.loglik_ == pytest.approx(of(params).sum())
    assert model.log_score(X, y, **LIMITS[limits]) == pytest.approx(model.loglik_ / N)
    assert model.aic_ == pytest.approx(2 * params.size - 2 * model.loglik_)
    assert (np.diff(model.history_.loglik) > -1e-9).all()
    scores, bread = reference.jacobian(of, params), np.linalg.inv(-reference.hessian(lambda own: of(own).sum(), params))
    assert_allclose(bread @ scores.sum(axis=0) / errors(model), 0, atol=1e-4)
    assert_allclose(errors(model), np.sqrt(np.diag(bread)), rtol=1e-3)
    assert_allclose(
        errors(fit(cov_type="robust")), np.linalg.norm(scores @ bread, axis=0) * np.sqrt(N / (N - 1)), rtol=1e-3
    )
    by_cluster = scores.reshape(-1, 40, params.size).sum(axis=0)
    assert_allclose(
        errors(fit(groups=TABLE.g)), np.linalg.norm(by_cluster @ bread, axis=0) * np.sqrt(40 / 39), rtol=1e-3
    )
    null = optimize.minimize(
        lambda own: -rows(own, family, **LIMITS[limits], Z=X[:, :0]).sum(), np.delete(params, [4, 5])
    )
    assert model.tests().statistic["lr"] == pytest.approx(2 * (model.loglik_ + null.fun), abs=2e-3)


@pytest.mark.parametrize("limits", [{}, {"left": 0, "right": 3}])
@pytest.mark.parametrize(("family", "errors"), [("logistic", stats.logistic), ("student-t", stats.t(6))])
def test_the_expected_information_is_the_observed_in_a_large_sample(family, errors, limits):
    x = np.random.default_rng(1).normal(size=(30_000, 1))
    response = 1 + x[:, 0] + np.exp(x[:, 0] / 4) * errors.rvs(size=len(x), random_state=2)
    one, other = (
        HetRegressor(family=family, cov_type=kind).fit(x, response, **limits) for kind in ("expected", "observed")
    )
    assert_allclose([*one.bse_, one.df_se_], [*other.bse_, other.df_se_], rtol=0.04)


def test_intervals_weights_offsets_and_layouts():
    options, counts = {"family": "student-t", "tol": 1e-6}, np.arange(N) % 3
    expected = HetRegressor(**options).fit(X.repeat(counts, axis=0), y.repeat(counts), left=0, right=2)
    low, high = np.where(y <= 0, -np.inf, np.minimum(y, 2)), np.where(y >= 2, np.inf, np.maximum(y, 0))
    for model in (
        HetRegressor(**options).fit(sparse.csr_array(X), low, upper=high, sample_weight=counts),
        HetRegressor(**options).fit(
            da.from_array(X, (300, 1)),
            y + 7 * counts,
            offset=7 * counts,
            left=7 * counts,
            right=2 + 7 * counts,
            sample_weight=counts,
        ),
        fit_formula(
            "low ~ a + b", TABLE.assign(low=low, high=high, w=counts), upper="high", sample_weight="w", **options
        ),
    ):
        assert_allclose(
            [*model.params_, *model.bse_, model.df_], [*expected.params_, *expected.bse_, expected.df_], rtol=1e-4
        )


def test_a_wide_fit_in_blocks(unfused, monkeypatch):
    wide = np.c_[X, np.random.default_rng(1).normal(size=(N, 40))]
    options = {"family": "student-t", "variance_features": [0, 1], "cov_type": None}
    expected = HetRegressor(**options).fit(wide, y, left=0)
    monkeypatch.setattr("daskhet._fitting.refusals.ONE_BLOCK_COLUMNS", 10)
    model = HetRegressor(**options).fit(da.from_array(wide, (400, 15)), y, left=0)
    assert model.converged_
    assert_allclose(model.params_, expected.params_, atol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_normal_data_has_normal_tails(seed):
    x, response = reference.sample(2000, 2, seed)
    with warnings.catch_warnings(action="error"):
        model, normal = HetRegressor(family="student-t").fit(x, response), HetRegressor().fit(x, response)
    assert model.converged_
    assert 0 <= model.loglik_ - normal.loglik_ + 1e-7 < 4
    assert "tails are normal" in " ".join(str(model.summary()).split())
    if model.df_ == np.inf:
        assert_allclose([model.params_, model.bse_], [normal.params_, normal.bse_], atol=1e-4)


def test_cauchy_errors_with_huge_outliers():
    x = np.random.default_rng(3).normal(size=(5000, 2))
    model = HetRegressor(family="student-t").fit(x, 1e3 * (x[:, 0] + np.random.default_rng(4).standard_cauchy(5000)))
    assert model.converged_
    assert (abs(model.params_ - [0, 1e3, 0, np.log(1e6), 0, 0]) < 3.5 * model.bse_).all()
    assert model.df_ == pytest.approx(1, abs=0.1)


def test_checkpoints_saving_and_a_cluster(cluster, tmp_path):
    options = {"family": "student-t", "left": 0, "right": "top"}
    model = fit_formula("y ~ a + b", TABLE, **options)
    assert_array_equal(fit_formula("y ~ a + b", TABLE, scheduler=cluster.client, **options).cov_, model.cov_)
    with pytest.warns(UserWarning, match="max_iter"):
        fit_formula("y ~ a + b", TABLE, checkpoint=tmp_path / "c", max_iter=1, **options)
    assert fit_formula("y ~ a + b", TABLE, checkpoint=tmp_path / "c", **options).df_ == pytest.approx(
        model.df_, rel=1e-3
    )
    with pytest.raises(OSError, match="differs in family"):
        fit_formula("y ~ a + b", TABLE, checkpoint=tmp_path / "c", **{**options, "family": "logistic"})
    model.save(tmp_path / "m")
    loaded = daskhet.load(tmp_path / "m")
    assert str(loaded.summary()) == str(model.summary())
    assert_array_equal(loaded.crps(TABLE), model.crps(TABLE))
    assert (loaded.predict_quantile(TABLE, 0.999) <= TABLE.top).all()
    assert (loaded.predict_quantile(TABLE, 0.999, right=np.inf) > TABLE.top).any()


@pytest.mark.parametrize(("family", "limits"), [("normal", {"left": 0}), ("t", {}), ("logistic", {"right": "top"})])
def test_shrunken_and_smooth_terms(family, limits):
    options = {**FAMILIES[family], **limits}
    copies = pd.concat([TABLE.assign(copy=k) for k in range(3)])
    model, plain = fit_formula("y ~ a + b + (1 | copy)", copies, **options), fit_formula("y ~ a + b", copies, **options)
    assert model.converged_
    assert abs((model.params_ - plain.params_) / plain.bse_).max() < 0.15
    assert_allclose([*model.bse_, model.df_se_], [*plain.bse_, plain.df_se_], rtol=0.08)

    effects = np.random.default_rng(5).normal(0, 0.8, 40)
    table = TABLE.assign(y=y + effects[TABLE.g] + np.sin(2 * TABLE.b))
    model = fit_formula("y ~ a + s(b) + (1 | g)", table, variance="~ a", **options)
    assert model.converged_
    assert model.components().sd["(1 | g)"] == pytest.approx(effects.std(), rel=0.25)
    assert model.coef_ == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("variance", [None, "~ 1"])
@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("family", list(FAMILIES))
def test_a_level_that_is_all_censored_is_named(family, level, variance):
    table = TABLE.eval("k = g % 5").eval(f"y = y * (k != {level})")
    with pytest.warns(UserWarning, match=rf"all of them are censored.*C\(k\) = '{level}'"):
        assert fit_formula("y ~ a + C(k)", table, variance=variance, left=0, **FAMILIES[family]).status_ == "degenerate"


@pytest.mark.parametrize(
    ("options", "limits", "message"),
    [
        ({}, {"left": 2, "right": 1}, "limits are reversed"),
        ({}, {"left": 2, "right": TABLE.top}, "limits are reversed, first in row"),
        ({}, {"upper": y - (np.arange(N) == 7)}, "interval is reversed.*row 7"),
        ({}, {"left": 99}, "All 800 rows are censored"),
        ({}, {"left": 0.3, "right": 0.3 + 1e-9}, "All 800 rows are censored"),
        ({}, {"left": 0, "upper": y}, "leave left and right out"),
        ({}, {"right": np.where(y > 0, np.nan, 9)}, "right contains NaN.*Write inf"),
        ({"solver": "mm-plain"}, {"left": 0}, "uncensored normal errors"),
        ({"method": "twostep"}, {"left": 0}, "uncensored normal errors"),
        ({"cov_type": "expected"}, {"upper": y + 1}, "observed"),
        ({"df": 4}, {}, "df is for"),
        ({"family": "t"}, {}, "student-t"),
        ({"family": "student-t", "df": -1}, {}, "df must be"),
    ],
)
def test_mistakes_are_explained(options, limits, message):
    with pytest.raises(ValueError, match=message):
        HetRegressor(**options).fit(X, y, **limits)


def test_a_blank_end_is_not_dropped():
    with pytest.raises(ValueError, match=r"top is missing on row .*Write inf"):
        fit_formula("y ~ a", TABLE.assign(top=TABLE.top.mask(TABLE.g == 3)), right="top")


def test_arrays_lazy_arrays_tables_and_the_command_forecast_alike(tmp_path):
    arrays = HetRegressor(family="logistic").fit(TABLE[["a", "b"]].to_numpy(), y, left=0, right=TABLE.top)
    TABLE.to_csv(path := str(tmp_path / "t.csv"), index=False)
    arguments = [
        path,
        "y ~ a + b",
        "--family",
        "logistic",
        "--left",
        "0",
        "--right",
        "top",
        "--json",
        "--save",
        saved := str(tmp_path / "m"),
    ]
    assert json.loads(CliRunner().invoke(commands.fit, arguments).stdout)["loglik"] == pytest.approx(arrays.loglik_)
    printed = CliRunner().invoke(commands.predict, [saved, path, "--quantile", "0.7", "--cdf", "--crps"]).stdout
    model, top = daskhet.load(saved), TABLE.top.to_numpy()
    expected = [model.predict_quantile(TABLE, 0.7), model.predict_cdf(TABLE), model.crps(TABLE)]
    assert_allclose(pd.read_csv(io.StringIO(printed))[["q0.7", "cdf", "crps"]].T, expected, atol=1e-9)
    for own in (X, da.from_array(X, (300, 1))):
        found = [
            arrays.predict_quantile(own, 0.7, right=top),
            arrays.predict_cdf(own, y, right=top),
            arrays.crps(own, y, right=top),
        ]
        assert all(isinstance(each, type(own)) for each in found)
        assert_allclose(np.array(found), expected, atol=1e-4)
        assert_allclose(arrays.predict_cdf(own, 0, right=top), model.predict_cdf(TABLE, 0), atol=1e-4)
    with pytest.raises(ValueError, match="Pass right="):
        arrays.log_score(X, y)


def test_the_residuals_of_a_right_model_are_drawn_as_normal():
    model = HetRegressor(family="student-t").fit(X, y, left=0)
    expected, found = model.plot_diagnostics(X, y).axes[2].lines[-1].get_data()
    assert abs(expected - found)[20:-20].max() < 0.25


def test_an_interval_is_not_scored_as_its_lower_end():
    table = TABLE.assign(high=np.where(TABLE.g < 9, y, y + 1))
    model = fit_formula("y ~ a", table, upper="high")
    for method in (model.crps, model.predict_cdf):
        with pytest.warns(UserWarning, match="interval get NaN"):
            assert_array_equal(np.isnan(method(table)), TABLE.g >= 9)
    assert np.isfinite(model.predict_cdf(TABLE, 0)).all()


def test_limits_by_row_that_censor_nothing_are_noticed():
    with pytest.warns(UserWarning, match="No row is at or beyond its right limit"):
        fit_formula("y ~ a", TABLE, right="exp(y)")


@pytest.mark.slow
def test_a_level_that_is_all_censored_beside_shrunken_terms():
    table = TABLE.eval("k = g % 5").eval("y = y * (k != 3)")
    with pytest.warns(UserWarning, match=r"all of them are censored.*C\(k\) = '3' \(160 rows"):
        model = fit_formula("y ~ a + C(k) + (1 | g)", table, variance="~ 1", left=0)
    assert model.status_ == "degenerate"
    assert model.n_reads_ < 100
    assert fit_formula("y ~ a + (1 | k)", table, variance="~ 1", left=0).converged_
    with pytest.warns(UserWarning, match="all of them are censored"):
        assert (
            fit_formula("y ~ a + I(k == 3) + (1 | g)", table, variance="~ 1", left=0, max_iter=10).status_
            == "degenerate"
        )
