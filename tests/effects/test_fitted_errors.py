"""The error in a fitted mean, against Henderson's equations in full; and the forecasts that allow for it."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import ndtr

import daskhet
from daskhet import HetLasso, HetRegressor, fit_formula
from daskhet._cli import commands
from daskhet._fitting import precision
from daskhet._inference import joint


def panel(n=300, m=40, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"g": np.arange(n) % m, "h": rng.integers(6, size=n), "x": rng.normal(5, 1, n)})
    u = rng.normal(size=(m, 2))[table.g]
    table["level"] = table.x + u[:, 0] + u[:, 1] * (table.x - 5) / 2 + rng.normal(size=6)[table.h]
    return table.assign(y=table.level + rng.normal(size=n), z=rng.normal(size=n))


TABLE = panel()
G, H = (pd.get_dummies(TABLE[name]).to_numpy(float) for name in "gh")
X = np.column_stack([np.ones(300), TABLE.x])


def dense_errors(model, columns, prior, new):
    information = columns.T @ columns / np.exp(model.variance_intercept_)
    information[len(information) - len(prior) :, len(information) - len(prior) :] += np.linalg.inv(prior)
    return np.sqrt(np.einsum("ij,ij->i", new @ np.linalg.pinv(information, hermitian=True), new))


def test_random_levels():
    model = fit_formula("y ~ x + (x | g) + (1 | h)", TABLE, variance="~ 1")
    (*sd, of_h), correlation = model.components().sd, model.correlations().estimate.item()
    prior = block_diag(
        np.kron(np.outer(sd, sd) * [[1, correlation], [correlation, 1]], np.eye(40)), of_h**2 * np.eye(6)
    )
    columns = np.hstack([X, G, G * X[:, 1:], H])
    other = np.hstack([X, np.roll(G, 1, 0), np.roll(G, 1, 0) * X[:, 1:], H])  # in pairs that were not all seen
    table = model.predict_table(TABLE.assign(g=np.roll(TABLE.g, 1)), 0.9)
    assert_allclose(table.mean_se, dense_errors(model, columns, prior, other), rtol=1e-6)
    assert_allclose(table.upper - table["mean"], 1.6448536 * np.hypot(table["std"], table.mean_se), rtol=1e-6)
    average = model.predict_table(TABLE[["x"]], population=True)
    assert_allclose(average.mean_se, dense_errors(model, columns, prior, np.pad(X, [(0, 0), (0, 86)])), rtol=1e-5)
    assert_allclose(average["mean"], X @ model.params_[:2])
    effects = model.effects("g")
    errors = dense_errors(model, columns, prior, np.eye(88))
    assert_allclose(np.ravel(effects[["mean_se", "mean: x_se"]], "F"), errors[2:82], rtol=1e-6)


@pytest.mark.parametrize("most", [3000, 2])
def test_absorbed_levels_and_slopes(most, monkeypatch):
    monkeypatch.setattr(joint, "_MOST_INVERTED", most)
    model = fit_formula("y ~ z", TABLE, absorb="g[x] + h", variance="~ 1")
    columns = np.column_stack([TABLE.z, G, G * X[:, 1:], H])
    table = model.predict_table(TABLE)
    assert_allclose(table["mean"], columns @ np.linalg.lstsq(columns, TABLE.y)[0], atol=1e-6)
    expected = dense_errors(model, columns, np.empty((0, 0)), columns)
    assert_allclose(table.mean_se, expected, rtol=1e-5 if most > 2 else 0.06)


def test_a_smooth_has_the_error_of_its_band_and_the_intercept():
    model = fit_formula("y ~ s(x)", TABLE, variance="~ 1")
    table = model.predict_table(TABLE)
    # The leverages sum to the effective df.
    assert (table.mean_se**2 / table["std"] ** 2).sum() == pytest.approx(1 + model.components().edf.item(), abs=1e-3)
    assert_allclose(table[["lower", "upper"]], model.predict_interval(TABLE))


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("options", [{"formula": "y ~ x + (1 | g)"}, {"formula": "y ~ x", "absorb": "g"}], ids=str)
def test_intervals_for_short_levels_cover(options, is_whole, monkeypatch):
    monkeypatch.setattr(precision, "_MOST_FOR_FORECASTS", 10**6 * is_whole)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(12_000) % 3000, "x": rng.normal(2000, 3, 12_000)})
    table["y"] = table.x + 2 * rng.normal(size=3000)[table.g] + rng.normal(size=12_000)
    model, later = fit_formula(data=table[:6000], variance="~ 1", **options), table[6000:]
    lower, upper = model.predict_interval(later).T
    assert np.mean((lower < later.y) & (later.y < upper)) == pytest.approx(0.95, abs=0.012)
    assert_allclose(model.predict_cdf(later.assign(y=upper)), 0.975)
    assert model.z_scores(later).std() == pytest.approx(1, abs=0.04)
    assert_allclose(model.predict(later, return_std=True)[1], np.exp(model.variance_intercept_ / 2))


def test_counts_in_short_levels_are_calibrated_too():
    rng = np.random.default_rng(0)
    g = np.arange(8000) % 2000
    table = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(3 + rng.normal(size=2000)[g]))})
    model = fit_formula("y ~ (1 | g)", table[:4000], family="poisson")
    assert model.z_scores(table[4000:]).std() == pytest.approx(1, abs=0.04)
    rows = model.predict_table(table[:50])
    assert_allclose(rows["mean"], model.predict(table[:50]))
    assert_allclose(rows.mean_se, np.sqrt(rows["mean"] / 2), rtol=0.25)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda values: da.from_array(values, (100, 1))])
def test_arrays_have_the_delta_method(form):
    values, y = TABLE[["x", "z"]].to_numpy(), 1 * (TABLE.y > 5).to_numpy()
    model = HetRegressor(family="probit", variance_features=[1]).fit(values, y)

    def mean(params):
        return ndtr((params[0] + values @ params[1:3]) / np.exp(values[:, 1] * params[3] / 2))

    slopes = np.array([mean(model.params_ + step) - mean(model.params_ - step) for step in np.eye(4) * 1e-5]) / 2e-5
    expected = np.sqrt(np.einsum("ij,ik,kj->j", slopes, model.cov_, slopes))
    table = model.predict_table(form(values))
    assert_allclose(np.asarray(table.mean_se), expected, rtol=1e-4)
    by_formula = fit_formula("I(1 * (y > 5)) ~ x + z", TABLE, family="probit", variance="~ z").predict_table(TABLE)
    assert_allclose(np.asarray(table), by_formula, atol=1e-4)


def test_tables_line_up_with_their_rows(tmp_path):
    model = fit_formula("log(y + 9) ~ x + (1 | g)", TABLE, variance="~ 1")
    rows = TABLE.set_axis(TABLE.index * 2).assign(x=lambda table: table.x.where(table.g != 1))
    table = model.predict_table(rows, observed=True)
    assert table.index.equals(rows.index)
    assert table.isna().all(axis=1).equals(rows.x.isna())
    plain = model.predict_table(rows)
    assert_allclose(table.mean_se, plain.mean_se * (table["mean"] + 9), rtol=1e-3)
    pd.testing.assert_frame_equal(model.predict_table(dd.from_pandas(rows, 3)).compute(), plain)
    model.save(tmp_path / "m.json")
    TABLE[["x"]].to_csv(tmp_path / "t.csv", index=False)
    printed = CliRunner().invoke(commands.predict, [str(tmp_path / "m.json"), str(tmp_path / "t.csv"), "--population"])
    first = model.predict_table(TABLE, population=True).iloc[0, :4]
    assert_allclose(np.array(printed.stdout.splitlines()[1].split(","), float), first)


@pytest.mark.parametrize(
    "options", [{"formula": "y ~ 0 + (x | g)"}, {"formula": "y ~ (1 | g)", "absorb": "h"}], ids=str
)
def test_a_mean_with_no_ordinary_coefficient(options, tmp_path):
    fit_formula(data=TABLE, variance="~ x", **options).save(tmp_path / "m.json")
    model = daskhet.load(tmp_path / "m.json")
    assert (model.predict_table(TABLE).mean_se > 0).all()
    assert model.term_tests().pvalue.iloc[0] < 1e-6
    assert "Marginal" in str(model.summary())


def test_without_a_covariance_there_is_no_error_but_still_an_interval():
    model = fit_formula("y ~ x + (1 | g)", TABLE, variance="~ 1", cov_type=None)
    with pytest.warns(UserWarning, match="mean_se is NaN"):
        table = model.predict_table(TABLE)
    usual = fit_formula("y ~ x + (1 | g)", TABLE, variance="~ 1").predict_table(TABLE)
    assert table.mean_se.isna().all()
    assert_allclose(table.upper - table.lower, usual.upper - usual.lower, rtol=0.02)
    lasso = HetLasso().fit(X[:, 1:], TABLE.y)
    assert_allclose(lasso.predict_table(X[:, 1:])[["lower", "upper"]], lasso.predict_interval(X[:, 1:]))
