"""Counts, amounts, shares, choices and skewed responses, against SciPy's distributions and numerical derivatives."""

from copy import copy
from dataclasses import replace
from functools import cache

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
from distributions import DISTRIBUTIONS, TRUTHS, draws, exact_log_density, formulas, log_density, true_params
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse, stats

import daskhet
from daskhet import HetRegressor, fit_formula

BINARY, COUNTS = ("probit", "logit"), ("poisson", "negative-binomial")
each_family = pytest.mark.parametrize("family", TRUTHS)


@cache
def fitted(family):
    table = draws(family, 1200)
    table = table.assign(w=table.g % 3, o=table.t / 3)
    options = formulas(family) | {"sample_weight": "w", "offset": "o", "tol": 1e-7}
    return table, options, fit_formula("y ~ x + u", table, **options)


def estimates(model):
    return np.append(model.params_, [model.power_] * bool(model.power_))


def distribution(model, table, params=None):
    """From the parameters, by their names."""
    params, predictors = estimates(model) if params is None else params, {"mean": table.o.to_numpy()}
    for name, value in zip(model.param_names_, params, strict=False):
        part, _, column = name.rpartition(": ")
        predictors[part or "mean"] = predictors.get(part or "mean", 0) + value * np.asarray(
            table.get(column, 1 + 0 * table.x)
        )
    return DISTRIBUTIONS[model.family](*predictors.values(), *params[model.params_.size :])


def check_optimum(model, logliks, weight):
    """Gives the inverse of the numerical information, and the rows' scores."""
    at, steps = estimates(model), 1e-4
    scores = reference.jacobian(logliks, at, steps)
    cov = np.linalg.inv(-reference.jacobian(lambda p: weight @ reference.jacobian(logliks, p, steps), at, steps))
    assert model.converged_
    assert model.loglik_ == pytest.approx(weight @ logliks(at), abs=1e-7)
    assert_allclose(cov @ (weight @ scores) / np.sqrt(np.diag(cov)), 0, atol=1e-4)
    assert_allclose(model.bse_, np.sqrt(np.diag(cov))[: model.bse_.size], rtol=3e-3)
    return cov, scores


@each_family
def test_the_optimum_its_covariances_and_its_test(family):
    table, options, model = fitted(family)
    w, size, y = table.w.to_numpy(float), model.params_.size, table.y.to_numpy()
    cov, scores = check_optimum(model, lambda params: log_density(distribution(model, table, params), y), w)
    by_cluster = pd.DataFrame(scores * w[:, None]).groupby(table.g).sum().to_numpy()
    n_clusters = table.g[w > 0].nunique()
    meats = [
        ({"cov_type": "robust"}, scores.T * w @ scores * w.sum() / (w.sum() - 1)),
        ({"groups": "g"}, by_cluster.T @ by_cluster * n_clusters / (n_clusters - 1)),
    ]
    for asked, meat in meats:
        assert_allclose(
            fit_formula("y ~ x + u", table, **options, **asked).bse_ ** 2, np.diag(cov @ meat @ cov)[:size], rtol=3e-3
        )
    if family != "poisson":
        constant = fit_formula("y ~ x + u", table, **options | {"variance": "~ 1"})
        slope = model.coef_table().z["variance: x"]
        assert_allclose(model.tests().statistic[:2], [2 * (model.loglik_ - constant.loglik_), slope**2], atol=2e-3)
        assert model.tests().df["lr"] == 1


@each_family
def test_the_expected_information_is_that_of_a_large_sample(family):
    table, options = draws(family, 60_000), formulas(family)
    model = fit_formula("y ~ x + u", table, **options)
    assert (
        np.abs((model.coef_table().estimate - true_params(family)) / model.coef_table().std_error).dropna() < 4
    ).all()
    with pytest.warns(UserWarning, match="did not converge|ridge"):
        expected = fit_formula(
            "y ~ x + u", table[:1000], **options, cov_type="expected", start=model.params_, max_iter=0
        )
    assert_allclose(expected.bse_ / np.sqrt(60), model.bse_, rtol=0.15)


@pytest.mark.parametrize("family", [name for name in TRUTHS if name not in BINARY])
def test_censored_rows_and_intervals(family):
    table, options, _ = fitted(family)
    table, gap = table[:400], float(family in COUNTS)
    left, low, high, right = table.y.quantile([0.25, 0.4, 0.6, 0.85], interpolation="lower")
    ends = [
        (table.y <= left, -np.inf, left),
        (table.y >= right, right, np.inf),
        (table.y.between(low, high), low, high),
    ]
    kinds, lowers, uppers = zip(*ends, strict=True)
    table = table.assign(y=np.select(kinds, lowers, table.y), top=np.select(kinds, uppers, table.y))
    model, y, top = fit_formula("y ~ x + u", table, upper="top", **options), table.y.to_numpy(), table.top.to_numpy()

    def logliks(params):
        rows, inside = distribution(model, table, params), np.where(y < top, right, y)
        below = np.where(np.isinf(y), 0, rows.cdf(np.where(np.isinf(y) | (y == top), right, y) - gap))
        chance = np.where(np.isinf(top), 1, rows.cdf(np.where(np.isinf(top), right, top))) - below
        return np.where(y < top, np.log(np.where(y < top, chance, 1)), log_density(rows, inside))

    check_optimum(model, logliks, table.w.to_numpy(float))


@each_family
def test_forecasts(family, tmp_path):
    table, _, model = fitted(family)
    model.save(tmp_path / "model")
    loaded, rows, y = daskhet.load(tmp_path / "model"), distribution(model, table), table.y.to_numpy()
    assert str(loaded.summary()) == str(model.summary())
    assert_allclose(loaded.predict_cdf(table), rows.cdf(y), atol=1e-9)
    assert loaded.log_score(table) == pytest.approx(log_density(rows, y).mean())
    for q, quantiles in zip([0.02, 0.5, 0.9], loaded.predict_quantile(table, [0.02, 0.5, 0.9]).T, strict=True):
        before = quantiles - 1 if family in BINARY + COUNTS else quantiles - 1e-7
        assert (rows.cdf(before) < q).all()
        assert (rows.cdf(quantiles) > q - 1e-9).all()

    few, is_discrete = table[:2], family in BINARY + COUNTS
    start = -np.inf if family in ("shash", "student-t") else 0
    for k in range(len(few)):
        one = distribution(model, few[k : k + 1])

        def area(function, low, high, one=one):
            if is_discrete:
                return sum(function(x + 0.5, one.cdf(x)[0]) for x in np.arange(low, min(high, 400)))
            return integrate.quad(lambda x: function(x, one.cdf(x)[0]), low, high)[0]

        crps = area(lambda x, cdf: cdf**2, start, y[k]) + area(lambda x, cdf: (1 - cdf) ** 2, y[k], np.inf)
        assert loaded.crps(few)[k] == pytest.approx(crps, rel=2e-4)
        # Box-Cox's moments cap the highest values, and others may be capped on request.
        cap = loaded.predict_quantile(few, 1 - 1e-5)[k] if "box" in family else np.inf
        for right in [cap, *[2.0 if family != "beta" else 0.5] * (family not in BINARY)]:
            mean = area(lambda x, cdf: 1 - cdf, 0, right) - area(lambda x, cdf: cdf, start, 0)
            squares = area(lambda x, cdf: 2 * x * (1 - cdf), 0, right) - area(lambda x, cdf: 2 * x * cdf, start, 0)
            limits = {} if right == cap else {"observed": True, "right": right}
            moments = np.array(loaded.predict(few, return_std=True, **limits))[:, k]
            assert_allclose(moments, [mean, np.sqrt(squares - mean**2)], rtol=5e-4)

    gaps = table[:3].assign(x=[np.nan, 0, 1])
    for values in (
        loaded.predict(gaps, observed=True),
        loaded.crps(gaps),
        loaded.z_scores(gaps),
        loaded.predict_quantile(gaps, 0.5),
    ):
        assert_array_equal(np.isnan(values), [True, False, False])


@each_family
def test_z_scores_are_normal_on_a_familys_own_draws(family):
    table, _, model = fitted(family)
    table = pd.concat([table] * 10)
    table["y"] = distribution(model, table).rvs(random_state=np.random.default_rng(1))
    assert stats.kstest(z := model.z_scores(table), "norm").pvalue > 0.01
    assert abs(np.corrcoef(z**2, table.x)[0, 1]) < 0.03


@each_family
def test_marginal_effects_are_the_slopes_of_the_forecasts(family):
    table, _, model = fitted(family)
    table, result = table[:60].assign(w=1), model._result

    def slopes(params):
        moved = copy(model)
        moved._result = replace(result, params=params[: result.params.size], shape=result.shape and params[-1])
        ends = (
            np.mean(moved.predict(table.assign(x=table.x + step), return_std=True), axis=1) for step in (1e-4, -1e-4)
        )
        return np.subtract(*ends) / 2e-4

    at, cov = estimates(model), model.cov_
    if model.power_:
        cov = np.block([[cov, result.shape_cov[:-1, None]], [result.shape_cov]])
    gradient, effects = reference.jacobian(slopes, at, 1e-3), model.marginal_effects(table).loc["x"]
    assert_allclose(effects[["mean", "std"]], slopes(at), rtol=1e-5)
    assert_allclose(effects[["mean_se", "std_se"]] ** 2, np.diag(gradient @ cov @ gradient.T), rtol=2e-3)


@each_family
def test_arrays_of_any_kind_give_the_formulas_fit(family):
    table, _, expected = fitted(family)
    X, data = table[["x", "u"]].to_numpy(), {"sample_weight": table.w, "offset": table.o}
    options = {f"{part}_features": [0] for part in list(TRUTHS[family])[1:]}
    for layout in (sparse.csr_array(X), da.from_array(X, (500, 1))):
        model = HetRegressor(family=family, tol=1e-7, **options).fit(layout, table.y, **data)
        assert_allclose([model.params_, model.bse_], [expected.params_, expected.bse_], rtol=1e-4, atol=1e-6)
        assert_allclose(model.predict(layout, offset=table.o), expected.predict(table), rtol=1e-5)
    assert_allclose(model.marginal_effects(layout, **data), expected.marginal_effects(table), rtol=1e-3, atol=1e-7)


@each_family
@pytest.mark.filterwarnings("ignore:With 100 rows for each absorbed")
def test_effects_in_every_predictor_find_the_truth(family):
    table, truth = draws(family, 3000, rows=100, spread=0.4, wave=0.5), true_params(family).drop("Intercept")
    for mean, others, absorb in (("(1 | g) + s(t)", "~ x + (1 | g)", None), ("s(t)", "~ x + s(t, k=5)", "g")):
        model = fit_formula(f"y ~ x + u + {mean}", table, absorb=absorb, **formulas(family, others))
        rows = model.coef_table().reindex(truth.index).dropna()
        assert model.converged_
        assert len(rows) == len(truth) - (family in BINARY)
        assert (np.abs(rows.estimate - truth[rows.index]) < 3.5 * rows.std_error).all()
        assert len(model.components()) == len(TRUTHS[family]) + (not absorb)
        assert model.log_score(table) * len(table) == pytest.approx(model.loglik_)


@pytest.mark.parametrize(
    ("family", "m", "v"),
    [
        ("poisson", 21, 0),
        ("negative-binomial", 21, -23),
        ("negative-binomial", 21, -1),
        ("gamma", 60, -30),
        ("gamma", -60, 3),
        ("beta", -28, -31),
        ("beta", 0, -30),
    ],
)
def test_extreme_sizes_keep_their_digits(family, m, v):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = DISTRIBUTIONS[family](m + x / 2, v + x / 4).rvs(random_state=rng)
    model = HetRegressor(family=family).fit(x[:, None], y)
    predictors = model.params_.reshape(-1, 2) @ [np.ones(x.size), x]
    assert model.converged_
    assert model.loglik_ == pytest.approx(exact_log_density(family, y, *predictors).sum(), abs=1e-5)
    assert (np.abs(model.params_ - [m, 0.5, v, 0.25][: model.params_.size]) < 3.5 * model.bse_).all()
    assert stats.kstest(model.z_scores(x[:, None], y), "norm").pvalue > 0.01


@pytest.mark.cluster
@pytest.mark.parametrize("family", ["tweedie", "probit", "box-cox-t"])
def test_a_cluster_a_store_and_a_checkpoint_give_the_same_fit(family, cluster, tmp_path):
    table, options, expected = fitted(family)
    table.to_parquet(tmp_path / "rows.parquet")
    options = options | {"checkpoint": tmp_path / "checkpoint"}
    with pytest.warns(UserWarning, match="max_iter|ridge"):
        fit_formula("y ~ x + u", table, max_iter=1, **options)
    resumed = fit_formula("y ~ x + u", tmp_path / "rows.parquet", scheduler=cluster.address, **options)
    assert_allclose(resumed.params_, expected.params_, atol=1e-5)
    with pytest.raises(daskhet.StoreError, match="another model"):
        fit_formula("y ~ x + u", table, **options | {list(TRUTHS[family])[-1]: "~ u"})

    daskhet.to_zarr(table[["x", "u"]], tmp_path / "X.zarr", chunks=(500, 1))
    features = {f"{part}_features": ["x"] for part in list(TRUTHS[family])[1:]}
    model = HetRegressor(family=family, scheduler=cluster.address, tol=1e-7, **features)
    model.fit(tmp_path / "X.zarr", table.y, sample_weight=table.w, offset=table.o)
    assert_allclose(model.params_, expected.params_, atol=1e-5)


@pytest.mark.parametrize("family", ["negative-binomial", "logit", "shash"])
def test_a_fit_in_blocks_leaves_no_score(family):
    table, rng = draws(family, 30_000), np.random.default_rng(1)
    X = sparse.hstack(
        [table[["x", "u"]].to_numpy(), sparse.random_array((30_000, 1600), density=0.004, rng=rng)], "csr"
    )
    features = {f"{part}_features": [0] for part in list(TRUTHS[family])[1:]}
    model = HetRegressor(family=family, cov_type=None, **features).fit(X, table.y)
    predictors = [model.intercept_ + X @ model.coef_]
    predictors += [part[:-1].sum() + part[-1] * table.x for part in np.array_split(model.params_[1603:], len(features))]
    nudges = (DISTRIBUTIONS[family](predictors[0] + step, *predictors[1:]) for step in (1e-5, -1e-5))
    scores = np.subtract(*(log_density(rows, table.y) for rows in nudges)) / 2e-5
    assert model.converged_
    assert np.abs(X.T @ scores / np.sqrt(X.T**2 @ scores**2)).max() < 1e-3


@each_family
def test_the_plots_draw(family):
    table, _, model = fitted(family)
    curves, residuals = model.plot_fit(table, "x", q=[0.1, 0.9]), model.plot_diagnostics(table)
    _, low, high = (line.get_ydata() for line in curves.axes[0].lines)
    assert (low <= high).all()
    assert np.std(residuals.axes[2].lines[-1].get_ydata()) == pytest.approx(1, abs=0.1)
    plt.close("all")
