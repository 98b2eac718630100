"""Marginal effects against differences of predictions, and centile charts against quantiles."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
from dense_laplace import Dense, p_spline
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

from daskhet import HetRegressor, fit_formula, load

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": rng.uniform(1, 5, 500),
        "u": rng.normal(size=500),
        "g": rng.choice([*"abc"], 500),
        "k": rng.integers(3, size=500),
    }
)
TABLE = TABLE.assign(
    f=TABLE.index % 3 == 0, y=np.log(TABLE.x) + TABLE.u * TABLE.k + np.exp(TABLE.u / 4) * rng.standard_t(6, 500)
)


def differences(model):
    pairs = [(name, TABLE[name] + 1e-5, TABLE[name] - 1e-5) for name in "xu"]
    pairs += [("g", "a", "b"), ("g", "c", "b"), ("k", 1, 0), ("k", 2, 0), ("f", True, False)]
    changed = pd.concat([TABLE.assign(**{name: value}) for name, *values in pairs for value in values])
    averages = np.reshape(model.predict(changed, return_std=True), (2, len(pairs), 2, -1)).mean(axis=3)
    return ((averages[..., 0] - averages[..., 1]) / [2e-5, 2e-5, 1, 1, 1, 1, 1]).T


@pytest.mark.parametrize(
    "options", [{}, {"family": "logistic", "left": 0, "cov_type": "robust"}, {"family": "student-t"}]
)
@pytest.mark.slow
def test_effects_and_errors_through_transforms_splines_and_interactions(options):
    formula = "y ~ bs(x, df=4, extrapolation='extend') + C(g, Treatment('b')) * log(x) + u * C(k) + f"
    model = fit_formula(formula, TABLE, variance="~ sqrt(x) + u + I(u**2) + C(g, Treatment('b')) + f", **options)
    found = model.marginal_effects(TABLE).loc[["x", "u", "g[T.a]", "g[T.c]", "k[T.1]", "k[T.2]", "f"]]
    assert_allclose(found[["mean", "std"]], differences(model), atol=1e-7)

    result, size = model._result, model.params_.size
    at, cov = result.params, result.cov
    if result.shape_cov is not None:
        at, cov = np.append(at, result.shape), np.block([[cov, result.shape_cov[:-1, None]], [result.shape_cov]])

    def moved(params):
        model._result = replace(result, params=params[:size], shape=result.shape and params[-1])
        return differences(model).ravel()

    gradient = reference.jacobian(moved, at, 1e-3)
    assert_allclose(
        found[["mean_se", "std_se"]].to_numpy().ravel(),
        np.sqrt(np.diag(gradient @ cov @ gradient.T)),
        rtol=1e-3,
        atol=1e-7,
    )


def test_a_jump_at_which_rows_lie_is_not_a_slope():
    model = fit_formula("y ~ k + I(k > 0) + floor(x)", TABLE, variance="~ 1")
    with pytest.warns(UserWarning, match="no slope and are left out for 'k', 'x'"):
        found = model.marginal_effects(TABLE)
    assert found.index.tolist() == ["k"]
    assert_allclose(found.loc["k"], [model.params_[1], model.bse_[1], 0, 0], atol=1e-8)


def test_a_smooth_has_its_slope():
    model = fit_formula("y ~ s(x) + u + (1 | g)", TABLE, variance="~ u")
    with pytest.warns(UserWarning, match="extended"):
        slope = np.mean(model.predict(TABLE.eval("x = x + 1e-6")) - model.predict(TABLE)) / 1e-6
    effects = model.marginal_effects(TABLE)
    assert_allclose([effects["mean"].x, *effects.loc["u"][:2]], [slope, model.coef_[0], model.bse_[1]], rtol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array, lambda X: da.from_array(X, (200, 1))])
def test_arrays_give_what_a_formula_gives(layout):
    X, options = TABLE[["x", "u", "k"]].to_numpy(), {"family": "student-t", "tol": 1e-7}
    formula = fit_formula("y ~ x + u + k", TABLE, variance="~ k + u", **options)
    model = HetRegressor(variance_features=[2, 1], **options).fit(X, TABLE.y)
    assert_allclose(
        model.marginal_effects(layout(X), sample_weight=X[:, 2]),
        formula.marginal_effects(TABLE, sample_weight="k"),
        atol=1e-6,
    )
    lines = [
        own.axes[0].lines[1].get_ydata()
        for own in (model.plot_fit(layout(X), TABLE.y.to_numpy(), 0), formula.plot_fit(TABLE, "x"))
    ]
    assert_allclose(*lines, atol=0.02)


def test_a_centile_chart_has_the_quantiles_of_a_typical_row():
    model = fit_formula("y ~ s(x) + g + C(k) + f", TABLE, left=0)
    points, *curves = model.plot_fit(TABLE, "x", q=[0.1, 0.9]).axes[0].lines
    assert_allclose(np.sort(points.get_ydata()), np.sort(TABLE.y.clip(0)))
    typical = dict(zip("gkf", TABLE[["g", "k", "f"]].value_counts().idxmax(), strict=True))
    expected = model.predict_quantile(pd.DataFrame({"x": curves[0].get_xdata(), **typical}), [0.1, 0.9])
    assert_allclose([curve.get_ydata() for curve in curves], expected.T)
    for column, message in (("g", "is a category"), ("z", "one that the model uses")):
        with pytest.raises(ValueError, match=message):
            model.plot_fit(TABLE, column)


@pytest.mark.parametrize("tiny", [1e-17, -1e-300, 1e-9])
def test_values_near_zero_have_their_slope(tiny):
    table = TABLE.assign(u=TABLE.u.where(TABLE.k > 0, tiny), x=TABLE.x.where(TABLE.k > 0, 1e-7), y=TABLE.y + 100)
    model = fit_formula("y ~ u + I(u**2) + log(x)", table, variance="~ u")
    expected = [np.mean(model.coef_[0] + 2 * model.coef_[1] * table.u), np.mean(model.coef_[2] / table.x)]
    assert_allclose(model.marginal_effects(table)["mean"], expected, rtol=1e-6)
    only_tiny = model.marginal_effects(table[table.k == 0]).loc["u", "mean"]
    assert only_tiny == pytest.approx(model.coef_[0], rel=1e-6)


def test_rows_count_by_the_weights_of_the_fit(tmp_path):
    table, formula = TABLE.assign(w=1 + 4 * (TABLE.x > 4)), "y ~ x + I(x**2)"
    repeated = TABLE.loc[table.index.repeat(table.w)]
    fit_formula(formula, table, sample_weight="w").save(tmp_path / "model.json")
    model, expected = load(tmp_path / "model.json"), fit_formula(formula, repeated).marginal_effects(repeated)
    assert_allclose(model.marginal_effects(table), expected, rtol=1e-4)
    with pytest.warns(UserWarning, match="weights w, which this table lacks"):
        assert_allclose(model.marginal_effects(repeated), expected, rtol=1e-4)
    with pytest.warns(UserWarning, match="fitted with sample_weight"):
        HetRegressor().fit(TABLE[["x"]], TABLE.y, sample_weight=table.w).marginal_effects(TABLE[["x"]])


@pytest.mark.parametrize("term", ["levels of the variance", "random slopes", "smooth", "smooth variance"])
def test_errors_allow_for_the_effects(term, tmp_path):
    """The delta method on all coefficients of the dense reference."""
    random, n = np.random.default_rng(1), 600
    x, g, one = random.uniform(10, 16, n), np.arange(n) % 12, np.ones(n)
    levels, curves = np.eye(12)[g], np.hstack(p_spline(x, 6))
    slopes = np.array([np.gradient(curve[x.argsort()], np.sort(x))[x.argsort().argsort()] for curve in curves.T]).T
    # Each predictor's formula, its true values, its columns, their slopes and their kinds.
    line, unit = np.c_[one, x - 13], np.c_[0 * x, one]
    plain, smooth = (
        ("x", 0, line, unit, "oo"),
        ("s(x, k=6)", 2 * np.sin(x), np.c_[one, curves], np.c_[0 * x, slopes], "oopppp"),
    )
    by_level = "x + (1 | g)", 2 * np.sin(g), np.c_[line, levels], np.c_[unit, 0 * levels], "oo" + "p" * 12
    sloped = "x + (0 + x | g)", np.sin(g) * x, np.c_[line, levels * x[:, None]], np.c_[unit, levels], "oo" + "p" * 12
    sides = {"levels of the variance": (plain, by_level), "random slopes": (sloped, plain), "smooth": (smooth, plain)}
    (mean, variance), shift, columns, changes, kinds = zip(*sides.get(term, (plain, smooth)), strict=True)
    y = x + shift[0] + np.exp((x - 13) / 4 + shift[1] / 2) * random.normal(size=n)
    table = pd.DataFrame({"x": x, "g": g, "y": y})
    fit_formula(f"y ~ {mean}", table, variance=f"~ {variance}").save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")

    dense = Dense(*columns, "".join(kinds), y, y, "normal", True)
    dense.coefficients[dense.in_mean] = np.linalg.lstsq(dense.X, y)[0]
    dense.fit(model.components().sd.item())
    alpha, cov = dense.coefficients[~dense.in_mean], dense.observed(knows_spread=True)
    std, rate = np.exp(dense.Z @ alpha / 2), changes[1] @ alpha / 2
    gradients = block_diag(changes[0].mean(axis=0), std @ (changes[1] + rate[:, None] * dense.Z) / (2 * n))
    errors = np.sqrt(np.diag(gradients @ cov @ gradients.T))
    assert_allclose(model.marginal_effects(table).loc["x", ["mean_se", "std_se"]], errors, rtol=0.04)
