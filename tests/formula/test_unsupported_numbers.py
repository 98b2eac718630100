"""Formulas that would fit another model, and numbers that the data cannot support."""

import re
from math import comb

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import daskhet
from daskhet import HetRegressor, fit_formula

rng = np.random.default_rng(0)
N = 2400
firm, year = np.divmod(np.arange(N), 40)
x, noise = (rng.normal(size=60)[firm] + rng.normal(size=40)[year] + rng.normal(size=N) for _ in range(2))
PANEL = pd.DataFrame({"y": 3 + x + noise, "x": x, "u": rng.uniform(1, 2, N), "firm": firm, "year": year})
PANEL["g"] = np.array(["a", "b", "c"])[firm % 3]


@pytest.mark.parametrize("terms", ["u - 1", "0 + u", "-1 + u + x", "0 + g:u"])
def test_the_default_variance_does_not_depend_on_units(terms, tmp_path):
    model, scaled = (fit_formula(f"{y} ~ {terms}", PANEL, tol=1e-7) for y in ("y", "I(1000 * y)"))
    assert "variance: Intercept" in model.param_names_
    assert_allclose(scaled.predict(PANEL, True), 1000 * np.array(model.predict(PANEL, True)), rtol=1e-5)
    assert_allclose(
        fit_formula(model.formula_, PANEL, variance=model.variance_formula_).params_, model.params_, atol=1e-3
    )
    model.save(tmp_path / "m.json")
    assert daskhet.load(tmp_path / "m.json").param_names_ == model.param_names_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["0 + g", "0 + one + x", "0 + I(x > 0) + I(x <= 0)"])
def test_terms_that_span_an_intercept_get_no_second_one(terms):
    assert "variance: Intercept" not in fit_formula(f"y ~ {terms}", PANEL.assign(one=1)).param_names_


@pytest.mark.parametrize(
    ("formula", "variance"), [("y ~ x", "~ y"), ("log(u) ~ x", "~ x:I(U > 1)"), ("y ~ x + I(y > 0)", "~ 1")]
)
def test_the_response_is_no_term(formula, variance):
    with pytest.raises(ValueError, match="the response"):
        fit_formula(formula, PANEL, variance=variance)


def test_a_ratio_may_have_its_denominator_as_a_term():
    assert fit_formula("I(y / u) ~ u", PANEL).converged_


@pytest.mark.parametrize("terms", ["x + x:x", "x * x", "x:u:x", "(x + u):x"])
def test_a_column_crossed_with_itself(terms):
    with pytest.warns(UserWarning, match=r"I\(x\*\*2\)"):
        fit_formula(f"y ~ {terms}", PANEL, variance="~ 1")


def test_a_high_power_of_a_sum():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.choice([-1.0, 1.0], (3000, 10))).add_prefix("x").assign(y=rng.normal(size=3000))
    model = fit_formula(f"y ~ ({' + '.join(table.columns[:10])})**6", table, variance="~ 1", cov_type=None)
    assert model.coef_.size == sum(comb(10, k) for k in range(1, 7))


def test_two_way_clusters_against_dense_sums():
    model = fit_formula("y ~ x", PANEL, variance="~ 1", groups="firm + year", tol=1e-8)
    X = np.c_[np.ones(N), x]
    scores = pd.DataFrame(X * (PANEL.y.to_numpy() - X @ model.params_[:2])[:, None])

    def meat(*keys):
        sums = scores.groupby(list(keys)).sum().to_numpy()
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    bread = np.linalg.inv(X.T @ X)
    assert_allclose(model.cov_[:2, :2], bread @ (meat(firm) + meat(year) - meat(firm, year)) @ bread, rtol=1e-6)
    both = PANEL[["firm", "year"]]
    for groups in (both, both.to_numpy(), da.from_array(both.to_numpy(), (500, 1))):
        arrays = HetRegressor(variance_features=[], cov_type="cluster").fit(PANEL[["x"]], PANEL.y, groups=groups)
        assert_allclose(arrays.cov_, model.cov_, rtol=1e-5)


@pytest.mark.parametrize("groups", ["g:year", "~ g : year", "firm % 3 * 100 + year", "I(firm % 3 + 3 * year)"])
def test_combinations_and_arithmetic_as_clusters(groups):
    expected = fit_formula("y ~ x", PANEL.assign(both=PANEL.g + PANEL.year.astype(str)), groups="both")
    assert_allclose(fit_formula("y ~ x", PANEL, groups=groups).cov_, expected.cov_)


@pytest.mark.parametrize("groups", ["firm * year", "firm / year", "firm^year"])
def test_clusters_that_could_mean_several_things(groups):
    with pytest.raises(ValueError, match=r"a \+ b to cluster in two ways"):
        fit_formula("y ~ x", PANEL, groups=groups)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_no_test_comes_from_a_singular_covariance(tol):
    with pytest.warns(UserWarning, match="only 3 clusters"), pytest.warns(UserWarning, match=r"only 2 dir.*g\[T\.b\]"):
        model = fit_formula("y ~ u + g", PANEL, groups="g", tol=tol)
    assert np.isnan(model.tests().loc["wald", ["statistic", "pvalue"]].astype(float)).all()
    assert np.isfinite(model.bse_).tolist()[1:4] == [True, False, False]
    assert "few clusters" in str(model.summary())


def test_a_clusters_own_dummies_leave_the_other_errors_alone():
    with pytest.warns(UserWarning, match="support a sandwich"):
        model = fit_formula("y ~ x + C(firm)", PANEL, variance="~ 1", groups="firm")
    within = PANEL[["y", "x"]] - PANEL.groupby("firm")[["y", "x"]].transform("mean")
    expected = fit_formula("y ~ x", within.assign(firm=firm), variance="~ 1", groups="firm")
    assert model.bse_[1] == pytest.approx(expected.bse_[1], rel=1e-4)


@pytest.mark.parametrize("terms", ["g * h", "C(g, Sum) * C(h, Sum)", "0 + g:h", "h / g + I(1.7e9 + u)"])
@pytest.mark.parametrize("side", ["mean", "variance"])
def test_an_empty_cell_is_pointed_out_in_any_coding(terms, side, tmp_path, recwarn):
    table = PANEL.assign(h=np.where((year < 20) | (PANEL.g == "a"), "p", "q"))
    formula, variance = (f"y ~ {terms}", "~ 1") if side == "mean" else ("y ~ 1", f"~ {terms}")
    fit_formula(formula, table, variance=variance).save(tmp_path / "m.json")
    model = daskhet.load(tmp_path / "m.json")
    recwarn.clear()
    model.predict_interval(table)
    assert not recwarn
    with pytest.warns(UserWarning, match="cannot support the prediction for row 1"):
        model.predict_interval({"g": ["b", "a"], "h": ["q", "q"], "u": [1, 1]})


@pytest.mark.parametrize("lazy", [False, True])
def test_a_row_that_breaks_a_collinearity_of_arrays_is_pointed_out(lazy, recwarn):
    X = np.c_[x, PANEL.u, 2 * x - PANEL.u + 5]
    model = HetRegressor().fit(X, PANEL.y)
    recwarn.clear()
    np.asarray(model.predict(da.from_array(X) if lazy else X))
    assert not recwarn
    X[7, 2] += 1
    with pytest.warns(UserWarning, match="number 7 in a run of 2,400"):
        np.asarray(model.predict(da.from_array(X) if lazy else X))


def with_rare(level, rows, **columns):
    table = PANEL.copy()
    table.loc[rows, "g"] = level
    for name, value in columns.items():
        table.loc[rows, name] = value
    return table


@pytest.mark.parametrize(
    ("formula", "variance", "table", "cause"),
    [
        ("y ~ x + g", None, with_rare("z", [17]), "g = 'z' (1 row), on row 17 "),
        ("y ~ x + g", None, with_rare("0", [17]), "g = '0' (1 row), on row 17 "),
        ("y ~ x", "~ g", with_rare("z", [17]), "g = 'z' (1 row)"),
        ("y ~ x * g", "~ g", with_rare("z", [5, 17]), "g = 'z' (2 rows), on row 5 "),
        ("y ~ g", None, with_rare("z", [5, 17, 90], y=1.25), "g = 'z' (3 rows)"),
        ("y ~ g * C(u > 1.0001)", None, with_rare("a", [3], u=1), "g = 'a' with C(u > 1.0001) = 'False' (1 row)"),
        (
            "y ~ I(x > 50)",
            None,
            with_rare("a", [3], x=99),
            "row 3 of the table (counting from 0). Drop them, or leave 'I(",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_a_degenerate_fit_stops_at_once_and_names_the_cause(formula, variance, table, cause):
    if "1.0001" in formula:
        table.loc[table.index != 3, "u"] += 0.01
        table.loc[[44, 45, 46, 84, 85, 86], "u"] = 1
    with pytest.warns(ConvergenceWarning, match=re.escape(cause)) as caught:
        model = fit_formula(formula, table, variance=variance)
    assert (model.status_, model.n_reads_) == ("degenerate", 2)
    assert "variance_features" not in str(caught[-1].message)


def test_a_level_that_the_mean_comes_to_fit_exactly_is_named():
    table = with_rare("z", [5, 17], y=0.0)
    table.loc[17, "y"] = PANEL.x[17] - PANEL.x[5]
    with pytest.warns(ConvergenceWarning, match=re.escape("g = 'z' (2 rows)")):
        assert fit_formula("y ~ x + g", table).status_ == "degenerate"


def test_arrays_are_told_the_row_and_the_column():
    X = PANEL[["x"]].assign(lone=np.arange(N) == 7)
    with pytest.warns(ConvergenceWarning, match="rows are 7 .*X column 'lone'"):
        assert HetRegressor().fit(X, PANEL.y).n_reads_ == 2


def test_labels_of_another_kind_in_another_order_are_refused():
    months = pd.date_range("2000", periods=50, freq="MS")
    X, y = PANEL[["x"]][:50].set_axis(months), PANEL.y[:50].set_axis(months.to_period())
    HetRegressor().fit(X, y)
    with pytest.raises(ValueError, match="different orders"):
        HetRegressor().fit(X, y[::-1])


def test_a_trait_indexed_by_family_and_person_is_matched_by_person():
    ids = [f"s{k}" for k in range(N)]
    G, trait = pd.DataFrame({"v": firm % 3}, ids), PANEL.y.set_axis(pd.MultiIndex.from_arrays([ids, ids]))
    pd.testing.assert_frame_equal(daskhet.scan(G, trait[::-1]), daskhet.scan(G, trait.to_numpy()))
