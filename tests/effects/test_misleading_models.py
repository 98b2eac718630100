"""Models that the data cannot identify, weights of a survey, far values, hidden effects, and others' syntax."""

import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from daskhet import HetRegressor, fit_formula

RNG, ROW = np.random.default_rng(0), np.arange(600)
TABLE = pd.DataFrame({"g": ROW // 20, "same": 100 - ROW // 20, "pair": ROW // 2, "wave": ROW % 2, "row": ROW})
TABLE = TABLE.assign(coarse=TABLE.g // 3, sex=TABLE.g % 2, x=RNG.normal(size=600), v=RNG.uniform(1, 3, 600), one=1.0)
TABLE["y"] = RNG.normal(size=30)[TABLE.g] + RNG.normal(size=300)[TABLE.pair] + RNG.normal(size=600)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | row)", {}, r"not identified: the levels of \(1 \| row\) have too few rows"),
        ("(1 | row)", {"method": "ml", "cov_type": None}, r"not identified.*\(1 \| row\)"),
        ("(1 | row)", {"variance": "~ x"}, r"\(1 \| row\).*identified"),
        ("(1 | row)", {"family": "logistic"}, r"\(1 \| row\).*identified only"),
        ("(wave | pair)", {}, r"not identified.*\(wave \| pair\).*Leave out the random slopes"),
        ("(wave || pair)", {"variance": "~ wave"}, r"not identified.*\(0 \+ wave \| pair\)"),
        ("(1 | g) + (1 | same)", {}, r"not identified: \(1 \| g\) and \(1 \| same\).*Keep one"),
        ("(1 | g) + (1 | same)", {"left": -1}, r"not identified: \(1 \| g\) and \(1 \| same\)"),
        ("(1 | g) + (x | g)", {}, r"not identified: \(1 \| g\) and \(x \| g\)"),
        (
            "(1 | g)",
            {"variance": "~ (1 | g) + (1 | same)"},
            r"the variance's \(1 \| g\) and the variance's \(1 \| same\)",
        ),
        ("C(g) + (1 | g)", {}, r"spread of \(1 \| g\) is not identified"),
        ("C(g) + (1 | g)", {"method": "ml"}, r"spread of \(1 \| g\) is not identified"),
        ("C(g) + (x | g)", {}, r"\(x \| g\) is not identified"),
        ("(1 | coarse)", {"absorb": "g"}, r"spread of \(1 \| coarse\) is not identified"),
        ("(0 + C(sex) | g)", {}, r"covariance of \(0 \+ C\(sex\) \| g\) is not identified"),
        ("(sex | g)", {}, r"covariance of \(sex \| g\) is not identified"),
    ],
)
def test_what_is_not_identified_is_named(terms, options, message):
    with pytest.warns(UserWarning, match=message):
        fit_formula(f"y ~ wave + {terms}", TABLE, **{"variance": "~ 1", **options})


@pytest.mark.filterwarnings("error:.*identified")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ (wave || pair)", {"variance": "~ 1"}),
        ("y ~ (1 | coarse / g) + (1 | pair) + s(wave)", {}),
        ("y ~ x + (1 | row)", {"variance": "~ 0", "variance_offset": "log(v)"}),
        ("round(exp(y)) ~ x + (1 | row)", {"family": "poisson"}),
        ("y ~ (0 + x | g)", {"absorb": "g"}),
    ],
)
def test_what_is_identified_is_left_in_peace(formula, options):
    assert fit_formula(formula, TABLE, **options).converged_


def test_a_marginal_effect_that_depends_on_what_was_left_out():
    with warnings.catch_warnings(action="ignore"):
        absorbed = fit_formula("y ~ x * sex + C(coarse) + wave", TABLE, absorb="g", variance="~ sex")
        dummies = fit_formula("y ~ x * sex + C(g)", TABLE, variance="~ 1")
    with pytest.warns(UserWarning, match="effects of sex, coarse.*hide"):
        effects = absorbed.marginal_effects(TABLE)
    assert effects["mean"].dropna().index.tolist() == ["x", "wave"]
    assert np.isfinite(effects[["std", "std_se"]]).all(axis=None)
    with pytest.warns(UserWarning, match="effects of sex.*depend on which were left out"):
        dummies.marginal_effects(TABLE)


@pytest.mark.parametrize("options", [{"formula": "y ~ x", "absorb": "g"}, {"formula": "y ~ x + (1 | g)"}], ids=str)
def test_sampling_weights_that_differ_within_levels_invent_no_variance(options):
    rng, n = np.random.default_rng(0), 30_000
    table = pd.DataFrame({"g": np.arange(n) // 3, "x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    table["w"] = (1 + 3 * table.z) * rng.uniform(50, 150, n)
    table["y"] = table.x + rng.normal(size=n)[table.g] + rng.normal(size=n)
    with warnings.catch_warnings(action="ignore"):
        model = fit_formula(data=table, variance="~ z", sample_weight="w", weight_type="sampling", **options)
    assert model.converged_
    assert_allclose(
        [*model.params_[-3:], *model.components().sd], [1, 0, 0, 1][: 3 + len(model.components())], atol=0.07
    )
    assert model.tests().statistic.dropna().index.tolist() == ["wald"]
    assert model.term_tests().pvalue.dropna().index.tolist() == ["x", "variance: z"]


def test_sampling_weights_have_the_sandwich_of_a_survey():
    X, y, w = np.column_stack([TABLE.one, TABLE.x]), TABLE.y.to_numpy(), TABLE.v.to_numpy() * (ROW > 9)
    bread = np.linalg.inv(X.T * w @ X)
    scores = X * (w * (y - X @ bread @ X.T @ (w * y)))[:, None]
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread) * 590 / 589)
    options = {"weight_type": "sampling"}
    for weights in (w, w * 1e4, da.from_array(w / 1e4, 100)):
        model = HetRegressor(variance_features=[], **options).fit(X[:, 1:], y, sample_weight=weights)
        assert_allclose(model.bse_[:2], expected, rtol=1e-5)
    model = fit_formula("y ~ x", TABLE.assign(w=w), variance="~ 1", sample_weight="7 * w", **options)
    assert_allclose(model.bse_[:2], expected, rtol=1e-5)
    assert re.search(r"Observations: +590\n(.*\n)+Weights: +sampling", str(model.summary()))
    with pytest.raises(ValueError, match="need a sandwich"):
        fit_formula("y ~ x", TABLE, sample_weight="v", cov_type="observed", **options)


@pytest.mark.parametrize("far", [[1000], [30], [-1e6, 1e5], [999] * 60, np.geomspace(20, 1e5, 15)], ids=len)
@pytest.mark.parametrize("curve", [np.sin, np.positive])
def test_far_values_do_not_flatten_a_smooth(far, curve):
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 10, 2000), far)
    model = fit_formula("y ~ s(x)", {"x": x, "y": curve(x) + rng.normal(size=x.size) / 2}, variance="~ 1")
    assert model.converged_
    assert np.std(model.predict({"x": x[:2000]}) - curve(x[:2000])) < 0.075


@pytest.mark.filterwarnings("error")
def test_a_far_value_has_no_variance_to_itself():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 10, 2000), 1000)
    model = fit_formula("y ~ s(x)", {"x": x, "y": np.sin(x) + rng.normal(size=2001) / 2})
    assert_allclose(model.predict({"x": x}, return_std=True)[1], 0.5, rtol=0.2)


def test_a_line_goes_on_through_a_long_tail():
    rng = np.random.default_rng(2)
    x = rng.lognormal(0, 1.3, 500)
    model = fit_formula("y ~ s(x)", {"x": x, "y": x / 5 + rng.normal(0, 5, 500)}, variance="~ 1")
    assert model.components().sd.item() == 0
    assert_allclose(model.predict({"x": x}), np.polyval(np.polyfit(x, model.predict({"x": x}), 1), x), atol=1e-6)


def test_a_skewed_variable_needs_no_transform():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, 3000)
    model = fit_formula("y ~ s(x)", {"x": x, "y": np.log1p(5 * x) + rng.normal(size=3000) / 2}, variance="~ 1")
    assert np.std(model.predict({"x": x}) - np.log1p(5 * x)) < 0.1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ ar1(C(wave) + 0 | g)", r"no equivalent.*groups="),
        ("y ~ cs(x | g)", "g:category"),
        ("y | cens(wave) ~ x", "event="),
        ("y ~ (1 | g^wave)", "g:wave"),
        ("y ~ s(x, 5)", "k=5"),
        ("y ~ us(x | g)", r"Write \(x \| g\)"),
        ("y ~ diag(x | g)", r"Write \(x \|\| g\)"),
        ("y ~ (1 | gr(g, by=sex))", r"0 \+ group \|\| g"),
        ("y ~ te(x, v)", r"Write s\(a, b\)"),
        ("y ~ s(x) + ti(x, v, k=c(4, 4))", r"Write s\(a, b\)"),
        ("y ~ s(g, bs='re')", r"write \(1 \| g\)"),
        ("y ~ s(x, g, bs='fs')", r"s\(x, by=g\)"),
        ("y ~ s(x, bs='cc')", "cyclic"),
        ("y ~ s(x, v, row)", "one or two variables"),
        ("y ~ s(x, v, k=30)", "each margin, from 4 to 20"),
        ("y ~ i(wave, x, ref=0)", r"Write C\(g\)"),
        ("y ~ l(x, 1)", "shifted column"),
        ("y ~ csw(x, v)", "one model for each"),
        ("y ~ x + g[wave]", "pass absorb="),
        ("y ~ x | g | v ~ row", "Instrumental"),
        ("Surv(v, wave) ~ x", "event="),
        ("cbind(wave, 1 - wave) ~ x", "one response"),
        ("y ~ (0 + dummy(sex, '1') | g)", r"I\(g == 'level'\)"),
        ("y ~ (one | g)", "slope one .* not identified"),
        ("y ~ (C(g) | wave)", "limit is 16"),
    ],
)
def test_the_syntax_of_other_programs_is_translated(formula, message):
    with pytest.raises(ValueError, match=message):
        fit_formula(formula, TABLE)
