"""Surfaces, absorbed slopes, tests of terms, and the AIC."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_laplace import p_spline
from numpy.testing import assert_allclose
from scipy import stats

from daskhet import HetRegressor, fit_formula


def field(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 3, (n, 3)), columns=[*"abc"]).assign(
        g=np.arange(n) % 12, f=rng.choice([*"pqr"], n)
    )
    return table.assign(truth=np.sin(table.a * table.b / 1.5), noise=rng.normal(size=n))


def test_a_surface_has_the_best_of_its_five_spreads():
    table = field(250).eval("y = 2 * truth + noise / 2")
    model = fit_formula("y ~ s(a, b, k=[5, 6])", table, variance="~ 1")
    margins = [[np.ones((250, 1)), *p_spline(table[name].to_numpy(), k)] for name, k in (("a", 5), ("b", 6))]
    products = {
        (j, k): np.einsum("ij,ik->ijk", margins[0][j], margins[1][k]).reshape(250, -1) for j, k in np.ndindex(3, 3)
    }
    X, wiggles = (
        np.hstack([products[pair] for pair in np.ndindex(2, 2)]),
        [U for pair, U in products.items() if 2 in pair],
    )
    variances, matrices, y = np.ones(6), [np.eye(250), *(U @ U.T for U in wiggles)], table.y.to_numpy()
    for _ in range(150):  # Fellner and Schall's, on the covariance of the rows
        inverse = np.linalg.inv(np.tensordot(variances, matrices, 1))
        P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
        fitted = y - variances[0] * (score := P @ y)
        variances *= [score @ matrix @ score / (P * matrix).sum() for matrix in matrices]
    assert_allclose(model.predict(table), fitted, atol=2e-3)
    assert model.components().index.tolist() == ["s(a, b, k=[5, 6])"]


def test_surfaces_in_both_predictors_and_by_levels():
    table = field(6000).eval("y = truth * (1 + (f == 'p')) + exp(truth / 2) * noise / 3")
    model = fit_formula("y ~ s(a, b, by=f, k=6) + (1 | g)", table, variance="~ s(a, b, k=6)")
    rows = model.predict_table(table)
    assert np.std(rows["mean"] - table.truth * (1 + (table.f == "p"))) < 0.06
    assert np.std(2 * np.log(rows["std"]) - table.truth) < 0.12
    assert [panel.get_xlabel() for panel in model.plot_smooths().axes[:4]] == ["a"] * 4
    slope = np.cos(table.a * table.b / 1.5) * table.b / 1.5 * (1 + (table.f == "p"))
    effects = model.marginal_effects(table)
    assert effects["mean"].a == pytest.approx(slope.mean(), abs=3 * effects.mean_se.a)


@pytest.mark.parametrize("absorb", ["firm[year] + h", "firm + firm[year, x] + h[year]", ["h", "firm[year]"]], ids=str)
def test_absorbed_slopes_are_their_dummies(absorb):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"firm": np.arange(400) // 10, "year": 2000.0 + np.arange(400) % 10, "h": rng.integers(5, size=400)}
    )
    table.loc[table.firm == 3, "year"] = 2004  # so that its slope is not identified
    table = table.assign(x=rng.normal(size=400), z=rng.normal(size=400), t=lambda rows: rows.year - 2004)
    table["y"] = table.z + rng.normal(size=40)[table.firm] * table.t + np.exp(table.x / 4) * rng.normal(size=400)
    slopes = "C(firm):x + C(h):t" if "x" in absorb else "C(h)"
    with pytest.warns(UserWarning, match="explained by the absorbed.*'year'"):
        model = fit_formula("y ~ z + year", table, absorb=absorb, variance="~ x")
    with warnings.catch_warnings(action="ignore"):
        dummies = fit_formula(f"y ~ z + C(firm) + C(h) + C(firm):t + {slopes}", table, variance="~ x", method="reml")
    names = ["z", "variance: Intercept", "variance: x"]
    assert_allclose(model.coef_table().loc[names].iloc[:, :2], dummies.coef_table().loc[names].iloc[:, :2], atol=1e-4)
    assert_allclose(model.predict(table), dummies.predict(table), atol=1e-4)
    assert "firm[year] (40 slopes)" in " ".join(str(model.summary()).split())
    assert {"mean", "mean: year"} <= set(model.effects("firm"))
    with pytest.warns(UserWarning, match="cannot support"):
        model.predict(table[30:31].assign(year=2009))


def test_absorbed_slopes_have_the_sandwich_of_their_dummies():
    table = field(600).eval("y = a + b * g + noise * (1 + a)")
    model = fit_formula("y ~ a", table, absorb="g[b]", variance="~ 1", cov_type="robust")
    levels = pd.get_dummies(table.g).to_numpy(float)
    X = np.column_stack([table.a, levels, levels * table[["b"]].to_numpy()])
    influence = np.linalg.pinv(X)[0] * (table.y - X @ np.linalg.lstsq(X, table.y)[0])
    assert model.bse_[0] == pytest.approx(np.sqrt(influence @ influence * 600 / 575), rel=1e-5)
    assert_allclose(model.effects("g")["mean: b"], np.linalg.lstsq(X, table.y)[0][13:], atol=1e-6)
    with pytest.raises(ValueError, match=r"Write g\[b\]"):
        fit_formula("y ~ a", table, absorb="g[[b]]")


def test_ordinary_terms_have_walds_tests():
    table = field(300).eval("y = a + noise")
    model = fit_formula("y ~ a + f + f:b + bs(c, df=4)", table, variance="~ f", groups="g")
    tests = model.term_tests()
    assert tests.index.tolist() == ["a", "f", "bs(c, df=4)", "f:b", "variance: f"]
    assert_allclose(tests, [model.wald_test(name) for name in tests.index])
    arrays = HetRegressor().fit(table[["a", "b"]], table.y)
    assert_allclose(arrays.term_tests().pvalue, arrays.coef_table().pvalue.drop(["Intercept", "variance: Intercept"]))


def test_needless_terms_are_seldom_significant_and_seldom_chosen():
    pvalues, is_chosen = [], []
    for seed in range(60):
        table = field(240, seed).eval("y = sin(2 * a) + noise")
        smaller, model = (
            fit_formula(f"y ~ s(a) + {terms}", table, variance="~ 1", tol=0.01) for terms in ("s(b)", "s(b) + (1 | g)")
        )
        pvalues.append(model.term_tests().pvalue)
        is_chosen.append(model.aic_ < smaller.aic_ - 1e-3)
    real, smooth, random = np.transpose(pvalues)
    assert real.max() < 1e-6
    assert stats.kstest(smooth, "uniform").pvalue > 0.01
    assert (random < 0.05).sum() <= 6 <= (random < 0.3).sum()
    assert sum(is_chosen) <= 10


def test_terms_of_the_variance_are_tested_too():
    table = field(3000).eval("y = exp(sin(3 * a) / 3 + sin(g) / 4) * noise")
    tests = fit_formula("y ~ 1", table, variance="~ s(a) + s(b) + (1 | g) + (1 | f)").term_tests()
    assert (tests.pvalue < 0.01).to_dict() == {
        "variance: s(a)": True, "variance: s(b)": False, "variance: (1 | g)": True, "variance: (1 | f)": False,
    }  # fmt: skip


def test_the_interval_for_a_spread_is_the_profile_likelihoods():
    table = field(120).eval("y = sin(g) / 2 + noise")
    means = table.groupby("g").y.mean().to_numpy()
    between, within = 10 * means.var() * 12, ((table.y - means[table.g]) ** 2).sum()

    def loglik(sd):
        errors = np.geomspace(0.3, 3, 2000)
        total = errors + 10 * sd**2
        return np.max(-(between / total + 11 * np.log(total) + within / errors + 108 * np.log(errors)) / 2)

    sd, _, lower, upper = fit_formula("y ~ (1 | g)", table, variance="~ 1").components(0.9).iloc[0]
    assert_allclose([2 * (loglik(sd) - loglik(end)) for end in (lower, upper)], stats.chi2.ppf(0.9, 1), rtol=0.08)
