import html.parser

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from reference import sample, with_ones
from scipy import stats
from scipy.stats import norm
from sklearn.metrics import r2_score

import daskhet
from daskhet import HetRegressor, to_zarr

X, y = sample(2000)
Z = X[:, :2] ** 2
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
OFFSETS = {"offset": X[:, 0] ** 2, "variance_offset": np.sin(X[:, 1])}


@pytest.fixture(scope="module")
def model():
    return HetRegressor().fit(X, y, Z, **OFFSETS)


def forbidden(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("form", ["memory", "dask", "store"])
def test_predictions_follow_the_coefficients_and_are_lazy_for_lazy_input(model, form, tmp_path):
    mean = model.intercept_ + X @ model.coef_ + OFFSETS["offset"]
    std = np.exp((model.variance_intercept_ + Z @ model.variance_coef_ + OFFSETS["variance_offset"]) / 2)
    matrix = {"memory": X, "dask": da.from_array(X, (300, 2)), "store": to_zarr(X, tmp_path / "X", (700, 2))}[form]
    with dask.config.set(scheduler=forbidden):
        found = [
            *model.predict(matrix, return_std=True, Z=Z, **OFFSETS),
            model.predict_interval(matrix, 0.8, Z=Z, **OFFSETS),
            model.standardized_residuals(matrix, y, Z=Z, **OFFSETS),
        ]
    assert all(isinstance(array, np.ndarray if form == "memory" else da.Array) for array in found)
    for array, expected in zip(
        found, [mean, std, np.transpose(norm.interval(0.8, mean, std)), (y - mean) / std], strict=True
    ):
        assert_allclose(array, expected, atol=1e-12)
    assert model.log_score(matrix, y, Z=Z, **OFFSETS) == pytest.approx(model.loglik_ / len(y))
    weights = np.arange(2000) % 3
    assert model.score(matrix, y, weights, **OFFSETS) == pytest.approx(r2_score(y, mean, sample_weight=weights))


def test_prediction_from_a_dask_frame_is_lazy():
    fitted = HetRegressor().fit(FRAME, y)
    with dask.config.set(scheduler=forbidden):
        bounds = fitted.predict_interval(dd.from_pandas(FRAME, npartitions=3))
    assert_allclose(bounds.compute(), fitted.predict_interval(X))


def test_what_a_prediction_lacks_is_named(model):
    with pytest.raises(ValueError, match="Pass Z="):
        model.predict(X, return_std=True, **OFFSETS)
    with pytest.warns(UserWarning, match="fitted with offset"):
        model.predict(X)
    with pytest.raises(ValueError, match="2000 rows but Z has 5"):
        model.predict_interval(X, Z=Z[:5], **OFFSETS)
    with pytest.raises(ValueError, match="level"):
        model.predict_interval(X, 95)
    with pytest.raises(TypeError, match="ofset"):
        model.predict_interval(X, ofset=y)
    spoiled = np.where(np.arange(6000).reshape(2000, 3) == 3002, np.nan, X)
    with pytest.raises(ValueError, match="column 2, contains NaN, first in row 1000"):
        model.predict(da.from_array(spoiled, (300, 2)), offset=y).compute()


@pytest.mark.parametrize("frame", [FRAME, pd.DataFrame(X), pd.DataFrame(X, columns=[7, 8, 9])])
def test_other_or_reordered_columns_are_never_misread(frame, tmp_path):
    fitted = HetRegressor().fit(frame, y)
    swapped = frame.iloc[:, [1, 0, 2]]
    stored = to_zarr(swapped, tmp_path / "X")
    for other in (swapped, dd.from_pandas(swapped, npartitions=2), stored, frame.set_axis(["a", "b", "x"], axis=1)):
        with pytest.raises(ValueError, match="same order"):
            fitted.predict(other)
    with pytest.warns(UserWarning, match="by position"):
        HetRegressor().fit(X, y).predict(swapped)


def test_the_summary_shows_each_term_and_statistic():
    fitted = HetRegressor(variance_features=["c"]).fit(FRAME, pd.Series(y, name="wage"))
    text = str(fitted.summary())
    rows = [line.split() for line in text.splitlines() if line.split()[0] in ("Intercept", "a", "b", "c")]
    assert [row[0] for row in rows] == ["Intercept", "a", "b", "c", "Intercept", "c"]
    z = fitted.params_ / fitted.bse_
    expected = np.column_stack([fitted.params_, fitted.bse_, z, 2 * norm.sf(abs(z)), fitted.conf_int()])
    assert_allclose(np.array([row[1:] for row in rows], float), expected, atol=6e-4)
    assert_allclose(fitted.conf_int(0.9), np.transpose(norm.interval(0.9, fitted.params_, fitted.bse_)))
    loglik = reference.loglik(fitted.params_, with_ones(X), y, with_ones(X[:, 2]))
    assert_allclose([fitted.aic_, fitted.bic_], [12 - 2 * loglik, 6 * np.log(2000) - 2 * loglik])
    assert all(word in text for word in ("wage", f"{fitted.aic_:.3f}", "Breusch-Pagan"))


def test_names_stay_text_in_the_summary():
    names = ["<script>alert(1)</script>", "a & b", "two\nlines\x1b[2J"]
    summary = HetRegressor().fit(FRAME.set_axis(names, axis=1), y).summary()
    tags, texts = set(), []
    parser = html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = (lambda tag, _: tags.add(tag)), texts.append
    parser.feed(summary._repr_html_())
    assert tags <= {"div", "table", "caption", "tr", "th", "td", "p"}
    assert set(names[:2]) <= set(texts)
    assert r"two\nlines\x1b[2J" in str(summary)


def test_plots_show_the_history_and_a_bounded_sample():
    matrix, response = sample(50_000)
    fitted = HetRegressor().fit(matrix, response)
    assert_allclose(fitted.plot_convergence().axes[1].lines[0].get_ydata(), fitted.history_["distance"])
    _, after, quantiles = fitted.plot_diagnostics(da.from_array(matrix, 7000), response).axes
    expected, found = quantiles.lines[1].get_data()
    assert found.size == 20_000
    assert np.abs(found - expected)[200:-200].max() < 0.1
    assert_allclose(after.lines[1].get_ydata(), 2, atol=0.2)
    plt.close("all")


@pytest.fixture(scope="module", params=["arrays", "formula"])
def named(request):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"]).assign(y=rng.normal(size=400))
    if request.param == "formula":
        return daskhet.fit_formula("y ~ a + b", table, variance="~ b"), table
    return HetRegressor(variance_features=["b"]).fit(table[["a", "b"]], table.y), table


def test_the_table_of_coefficients(named):
    model = named[0]
    table, z = model.coef_table(0.9), model.params_ / model.bse_
    assert list(table.index) == ["Intercept", "a", "b", "variance: Intercept", "variance: b"]
    lower, upper = stats.norm.interval(0.9, model.params_, model.bse_)
    assert_allclose(table.T, [model.params_, model.bse_, z, 2 * stats.norm.sf(abs(z)), lower, upper])
    assert isinstance(model, HetRegressor)


def test_wald_tests_by_name_and_by_matrix(named):
    model = named[0]
    assert model.wald_test("a").pvalue == pytest.approx(model.coef_table().pvalue["a"])
    R, value = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, 2]]), [0.1, -0.2]
    gap = R @ model.params_ - value
    statistic = gap @ np.linalg.solve(R @ model.cov_ @ R.T, gap)
    assert model.wald_test(R, value) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    assert model.wald_test(pd.DataFrame({"b": [-1], "a": [1]})) == pytest.approx(model.wald_test(R[0]))
    for contrast in ({"b": -1, "a": 1}, pd.Series({"b": -1, "a": 1})):
        assert model.wald_test(contrast) == pytest.approx(model.wald_test(R[0]))


def test_a_wald_test_of_a_term_takes_its_levels_and_no_others():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=400), "g": rng.choice([*"abc"], 400), "k": rng.integers(2, size=400)})
    model = daskhet.fit_formula("y ~ g * C(k)", table, variance="~ g")
    assert model.wald_test("g") == model.wald_test(["g[T.b]", "g[T.c]"])
    assert model.wald_test("g:C(k)") == model.wald_test(["g[T.b]:C(k)[T.1]", "g[T.c]:C(k)[T.1]"])
    assert model.wald_test("variance: g").statistic == pytest.approx(model.tests().statistic["wald"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["variance: bb"], "Did you mean 'variance: b'"),
        ([["a", "a"]], "follow from the others"),
        ([[1, 0]], "a column for each of the 5"),
        ([[]], "some of param_names_"),
        (["a", "one"], "a finite number"),
        ([["a", "b"], [1, 2, 3]], "each of the 2 restrictions"),
    ],
)
def test_mistakes_in_a_wald_test(named, arguments, message):
    with pytest.raises(ValueError, match=message):
        named[0].wald_test(*arguments)


def test_groups_alone_cluster_and_few_clusters_give_no_joint_test(named):
    table = named[1]
    with pytest.warns(daskhet.DaskhetWarning, match="clusters"):
        model = HetRegressor().fit(table[["a", "b"]].to_numpy(), table.y.to_numpy(), groups=np.arange(400) % 5)
    assert model.param_names_[:3] == ["Intercept", "x0", "x1"]
    assert np.isfinite(model.wald_test(["x0", "x1"]).pvalue)
    with pytest.warns(daskhet.DaskhetWarning, match="singular"):
        assert np.isnan(model.wald_test(model.param_names_[:5]).pvalue)


def test_the_scorer_takes_either_model(named):
    model, table = named
    mean, std = model.predict(table[["a", "b"]], return_std=True)
    data = table if isinstance(model, daskhet.FormulaModel) else table[["a", "b"]]
    assert daskhet.log_score(model, data, table.y) == pytest.approx(stats.norm.logpdf(table.y, mean, std).mean())
    if data is table:
        with pytest.warns(UserWarning, match="y was not used"):
            assert daskhet.log_score(model, table, table.a) == daskhet.log_score(model, table)


def test_models_show_in_maketables(named):
    import maketables

    shown = maketables.ETable([named[0]]).make(type="tex")
    assert all(text in shown for text in ("(log-variance) b", f"{named[0].params_[1]:.3f}", "400"))
