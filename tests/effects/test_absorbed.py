"""Absorbed effects give what their dummies give."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from daskhet import fit_formula
from daskhet._curvature import layout
from daskhet._inference import effects_covariance

pytestmark = pytest.mark.filterwarnings("ignore:With .* rows for each absorbed level")


def panel(n_people=150, n_rows=5, n_firms=12, seed=0):
    rng = np.random.default_rng(seed)
    n, person = n_people * n_rows, np.arange(n_people).repeat(n_rows)
    table = pd.DataFrame({"person": person, "firm": rng.integers(n_firms, size=n), "year": np.arange(n) % n_rows})
    table["x"] = rng.normal(size=n) + rng.normal(size=n_people)[person]
    table["u"], table["g"], table["w"] = rng.normal(50, size=n), rng.choice([*"abcde"], n), rng.integers(1, 4, n)
    mean = table.x + rng.normal(size=n_people)[person] + rng.normal(size=n_firms)[table.firm]
    return table.assign(y=mean + np.exp(table.x / 4) * rng.normal(size=n))


TABLE = panel()


def both(absorb, dummies, table=TABLE, **options):
    options = {"variance": "~ x + g", "tol": 1e-6, "method": "reml", **options}
    model = fit_formula("y ~ x + u + g", table, absorb=absorb, **options)
    with warnings.catch_warnings(action="ignore"):
        dense = fit_formula(f"y ~ {dummies} + x + u + g", table, **options)
    return model, dense, dense.coef_table().loc[model.param_names_]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "expected"}, {"sample_weight": "w", "variance_offset": "year / 9"}]
)
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        ("person", "C(person)"),
        ("firm + person + year", "C(person) + C(firm) + C(year)"),
        ("firm:year", "C(firm * 9 + year)"),
    ],
)
def test_estimates_errors_and_predictions_are_those_of_dummies(absorb, dummies, options, method):
    model, dense, expected = both(absorb, dummies, method=method, **options)
    assert_allclose(model.params_, expected.estimate, atol=2e-6)
    assert_allclose(model.bse_, expected.std_error, rtol=1e-5)
    assert_allclose(model.predict(TABLE, True), dense.predict(TABLE, True), atol=1e-5)
    assert_allclose([model.loglik_, model.aic_], [dense.loglik_, dense.aic_], rtol=1e-7)
    assert model.history_.loglik.iloc[-1] == pytest.approx(dense.history_.loglik.iloc[-1])


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("groups", "lost"), [(None, 6 + 150 + 11), ("person", 6 + 1 + 11), ("firm", 6 + 150)])
def test_sandwiches_are_those_of_dummies_with_fixests_factors(groups, lost, method):
    options = {"groups": groups} if groups else {"cov_type": "robust"}
    with warnings.catch_warnings(action="ignore"):
        model, _, expected = both("person + firm", "C(person) + C(firm)", method=method, **options)
    assert_allclose(model.bse_, expected.std_error * np.sqrt(749 / (750 - lost)), rtol=1e-4)


def test_a_constant_variance_gives_least_squares():
    table = panel(n_firms=60)
    ols = smf.ols("y ~ x + u + C(person) + C(firm)", table)
    for options, named in (({}, {}), ({"cov_type": "robust"}, {"cov_type": "HC1"})):
        model = fit_formula("y ~ x + u", table, variance="~ 1", absorb="person + firm", **options)
        expected = ols.fit(**named)
        assert_allclose([model.coef_, model.bse_[:2]], [expected.params[-2:], expected.bse[-2:]], rtol=1e-6)
    assert np.exp(model.variance_intercept_) == pytest.approx(expected.scale)


def test_rows_that_are_alone_are_dropped_in_turn():
    chain = pd.DataFrame({"person": [900, 901, 901, 902, 902], "firm": [70, 70, 71, 71, 0], "x": 1.0, "y": range(5)})
    table = pd.concat([chain, TABLE])
    with pytest.warns(UserWarning, match="Dropped 5 of 755 rows that are alone in their level of person, firm"):
        model = fit_formula("y ~ x", table, absorb="person + firm")
    expected = fit_formula("y ~ x", TABLE, absorb="person + firm")
    assert_allclose([model.params_, model.bse_], [expected.params_, expected.bse_], atol=1e-5)
    assert "person (150 levels), firm (12 levels). Rows dropped as alone" in str(model.summary()).replace("\n", " ")
    assert model.effects("person").index[model.effects("person")["mean"].isna()].tolist() == [900, 901, 902]
    with pytest.warns(UserWarning, match="was dropped from the fit get NaN"):
        predicted = model.predict(table)
    assert_allclose(predicted, np.r_[[np.nan] * 5, expected.predict(TABLE)], atol=1e-4)


def test_effects_and_coefficients_add_up_to_the_prediction():
    model = fit_formula("y ~ x + u", TABLE, absorb="firm:year + person")
    cells, people = model.effects("firm:year")["mean"], model.effects("person")["mean"]
    total = cells[list(zip(TABLE.firm, TABLE.year, strict=True))].to_numpy() + people[TABLE.person].to_numpy()
    assert_allclose(total + TABLE[["x", "u"]] @ model.coef_, model.predict(TABLE))
    assert cells.mean() == pytest.approx(0)


@pytest.mark.parametrize("most_exact", [3000, 0])
def test_columns_that_the_effects_explain_are_named_and_left_out(most_exact, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_EXACT", most_exact)
    table = TABLE.eval("age = 1e4 + year + person % 7")
    with pytest.warns(UserWarning, match="explained by the absorbed effects .*: 'age'"):
        model = fit_formula("y ~ age + x", table, variance="~ x", absorb="person + year")
    expected = fit_formula("y ~ x", table, absorb="person + year")
    assert_allclose([model.params_, model.bse_], [[0, *expected.params_], [np.nan, *expected.bse_]], atol=1e-3)
    with warnings.catch_warnings(action="error"):
        model.predict(table)
    with pytest.warns(UserWarning, match="cannot support the prediction"):
        model.predict(table.assign(age=20))


@pytest.mark.parametrize("most_exact", [3000, 0])
def test_a_move_between_unconnected_firms_cannot_be_predicted(most_exact, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_EXACT", most_exact)
    table = TABLE.eval("firm = firm + 12 * (person >= 75)")
    model = fit_formula("y ~ x", table, absorb="person + firm")
    with warnings.catch_warnings(action="error"):
        model.predict({"person": [0], "firm": [11], "x": [0]})
    with pytest.warns(UserWarning, match="cannot support the prediction"):
        model.predict({"person": [0], "firm": [20], "x": [0]})
    with pytest.raises(ValueError, match=r"firm has the level '99' on row 0 .* \(1 \| firm\)"):
        model.predict({"person": [0], "firm": [99], "x": [0]})


@pytest.mark.parametrize("formula", ["y ~ x + (1 | firm)", "y ~ x + s(u)"])
def test_the_seeded_sample_is_far_closer_than_a_standard_error(formula, monkeypatch):
    table, absorb = panel(1500, 3, 500), "person" if "|" in formula else "person + firm + year"
    with warnings.catch_warnings(action="ignore"):
        exact = fit_formula(formula, table, variance="~ x", absorb=absorb)
        monkeypatch.setattr(layout, "_MOST_EXACT", 100)
        model = fit_formula(formula, table, variance="~ x", absorb=absorb)
    assert model.converged_
    assert abs((model.params_ - exact.params_) / exact.bse_).max() < 0.1
    assert_allclose(model.bse_, exact.bse_, rtol=0.05)
    assert_allclose(model.components(), exact.components(), rtol=0.02, atol=0.01)
    assert "seeded" in str(model.summary())
    assert "seeded" not in str(exact.summary())


def test_the_average_information_is_close_to_the_observed(monkeypatch):
    table = panel(5000, 2)
    exact = fit_formula("y ~ x", table, absorb="person + firm")
    monkeypatch.setattr(effects_covariance, "_MOST_EXACT_ROWS", 0)
    model = fit_formula("y ~ x", table, absorb="person + firm")
    assert_allclose(model.bse_, exact.bse_, rtol=0.02)
    assert "average information" in str(model.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | person) + (1 | firm)"])
def test_the_variance_is_unbiased_and_intervals_cover_with_short_crossed_levels(formula):
    errors = []
    for seed in range(100):
        table = panel(150, 3, 100, seed)
        model = fit_formula(
            formula, table, variance="~ x", absorb=None if "|" in formula else "person + firm", tol=0.02
        )
        errors.append((model.params_[-3:] - [1, 0, 0.5]) / model.bse_[-3:])
    assert (abs(np.mean(errors, axis=0)) < 0.35).all()
    assert (abs(np.std(errors, axis=0) - 1) < 0.2).all()
    assert (np.mean(np.abs(errors) < 1.96, axis=0) >= 0.89).all()


def test_maximum_likelihood_warns_of_short_levels_only():
    with pytest.warns(UserWarning, match=r'5 rows for each absorbed level.* 20.0% too small.*method="reml"'):
        fit_formula("y ~ x", TABLE, absorb="person", method="ml")
    with warnings.catch_warnings(action="error"):
        fit_formula("y ~ x", TABLE, absorb="year", method="ml")


def test_weights_below_the_leverages_converge_and_warn():
    table = TABLE.assign(w=TABLE.w / 10 * (1 + 9 * (TABLE.firm > 0)) / 4)
    options = {"variance": "~ x", "sample_weight": "w", "method": "reml"}
    with pytest.warns(UserWarning, match="not whole numbers.*weight_type"):
        model = fit_formula("y ~ x", table, absorb="firm", **options)
    assert model.converged_
    assert_allclose(model.params_, fit_formula("y ~ C(firm) + x", table, **options).params_[-3:], atol=1e-4)
