"""Shrunken and smooth terms, against the likelihood of the whole covariance matrix of the rows."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, optimize

import daskhet
from daskhet import fit_formula
from daskhet._cli import commands


def schools(n=240, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "t": rng.uniform(0, 6, n), "sex": rng.choice(["f", "m"], n)})
    table["school"], table["rater"] = rng.integers(100, 120, n), rng.choice([*"abcdefgh"], n)
    level, slope, spread = rng.normal(size=(3, 120))[:, table.school]
    mean = level + (1 + slope / 2) * table.x + np.sin(table.t) * (1 + (table.sex == "m")) + (table.rater < "d")
    return table.assign(y=mean + np.exp(table.x / 4 + spread / 3) * rng.normal(size=n))


TABLE = schools()
ONES, SCHOOLS, RATERS = np.ones(240), *(pd.get_dummies(TABLE[name]).to_numpy(float) for name in ("school", "rater"))


def wiggles(t, k):
    step = np.ptp(t) / (k - 3)
    basis = interpolate.BSpline.design_matrix(t, t.min() + step * np.arange(-3, k + 1), 3, extrapolate=True)
    differences = np.diff(np.eye(k), 2, axis=0)
    return basis @ differences.T @ np.linalg.inv(differences @ differences.T)


def marginal_fit(X, shrunken, is_restricted):
    """The variance's two coefficients and each log variance of the effects; and the fitted means."""
    y = TABLE.y.to_numpy()

    def parts(theta):
        errors = np.exp(theta[0] + theta[1] * TABLE.x.to_numpy())
        inverse = np.linalg.inv(
            np.diag(errors) + sum(np.exp(own) * U @ U.T for own, U in zip(theta[2:], shrunken, strict=True))
        )
        information = X.T @ inverse @ X
        residual = y - X @ np.linalg.solve(information, X.T @ inverse @ y)
        deviance = residual @ inverse @ residual - np.linalg.slogdet(inverse)[1]
        return deviance + is_restricted * np.linalg.slogdet(information)[1], y - errors * (inverse @ residual)

    best = optimize.minimize(lambda theta: parts(theta)[0], np.zeros(2 + len(shrunken)))
    return best.x, parts(best.x)[1]


MEN = (TABLE.sex == "m").to_numpy()[:, None]
CASES = {
    "(1 | school) + (1 | rater)": ([], [SCHOOLS, RATERS]),
    "(1 + x || school)": ([], [SCHOOLS, SCHOOLS * TABLE[["x"]].to_numpy()]),
    "s(t, k=8) + (1 | school)": ([TABLE.t], [wiggles(TABLE.t, 8), SCHOOLS]),
    "s(t, by=sex)": (
        [TABLE.t, MEN, MEN[:, 0] * TABLE.t],
        [np.hstack([wiggles(TABLE.t, 10) * own for own in (MEN, ~MEN)])],
    ),
}


@pytest.mark.parametrize(
    ("terms", "method"), [*((terms, "reml") for terms in CASES), *((terms, "ml") for terms in list(CASES)[:2])]
)
def test_the_fit_maximizes_the_marginal_likelihood(terms, method):
    free, shrunken = CASES[terms]
    theta, fitted = marginal_fit(np.column_stack([ONES, TABLE.x, *free]), shrunken, method == "reml")
    model = fit_formula(f"y ~ x + {terms}", TABLE, variance="~ x", method=method)
    assert_allclose([*model.params_[2:], *np.log(model.components().sd ** 2)], theta, atol=1e-3)
    assert_allclose(model.predict(TABLE), fitted, atol=1e-3)


def test_nested_levels_are_their_combinations():
    nested = fit_formula("y ~ x + (1 | school / sex)", TABLE, variance="~ 1")
    flat = fit_formula(
        "y ~ x + (1 | school) + (1 | cell)", TABLE.assign(cell=TABLE.school.astype(str) + TABLE.sex), variance="~ 1"
    )
    assert nested.components().index.tolist() == ["(1 | school)", "(1 | school:sex)"]
    assert_allclose(nested.effects("school:sex"), flat.effects("cell"), atol=1e-6)
    assert nested.effects("school:sex").index[1] == (100, "m")


def test_the_spread_of_the_variance_is_recovered():
    rng = np.random.default_rng(0)
    g, truth = rng.integers(400, size=20_000), rng.normal(0, 0.5, 400)
    model = fit_formula("y ~ 1", {"g": g, "y": np.exp(truth[g] / 2) * rng.normal(size=g.size)}, variance="~ (1 | g)")
    assert model.components().sd["variance: (1 | g)"] == pytest.approx(truth.std(), rel=0.05)
    effects = model.effects("g")
    assert np.mean(abs(effects.variance - truth) < 1.96 * effects.variance_se) == pytest.approx(0.95, abs=0.03)


def test_a_spread_of_zero_is_a_result():
    table = pd.concat([TABLE.assign(copy=k) for k in range(4)])  # whose levels do not differ at all
    model, plain = fit_formula("y ~ x + (1 | copy)", table), fit_formula("y ~ x", table, method="reml")
    assert model.converged_
    assert not model.components().to_numpy().any()
    assert not model.effects("copy").to_numpy().any()
    assert_allclose([model.params_, model.bse_], [plain.params_, plain.bse_], atol=1e-4)
    assert model.aic_ == pytest.approx(plain.aic_, abs=1e-3)


def test_a_new_level_is_average_and_its_interval_has_the_spread_between_levels():
    model = fit_formula("y ~ x + (1 + x || school)", TABLE, variance="~ (1 | school)")
    mean, std = model.predict({"x": [2.0], "school": [7]}, return_std=True)
    level, slope, spread = model.components().sd
    assert mean == pytest.approx(model.intercept_ + 2 * model.coef_)
    assert std**2 == pytest.approx(np.exp(model.variance_intercept_ + spread**2 / 2) + level**2 + 4 * slope**2)


def test_a_new_level_has_a_sane_variance_and_a_twin_is_noticed():
    model = fit_formula("y ~ x + (1 | rater) + (1 | school) - (1 | school)", TABLE, variance="~ (0 + x | rater)")
    assert len(model.components()) == 2
    with pytest.warns(UserWarning, match="'A', which differs only in case"):
        _, std = model.predict({"x": [0, 1e3], "rater": ["A", "new"]}, return_std=True)
    assert std[0] == pytest.approx(std[1])


def test_a_smooth_goes_on_as_a_line_and_its_band_covers_the_truth():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 6, 3000)
    model = fit_formula("y ~ s(t, k=15)", {"t": t, "y": np.sin(t) + np.exp(np.cos(t) / 2) * rng.normal(size=3000)})
    for panel, truth in zip(model.plot_smooths().axes, (np.sin, np.cos), strict=True):
        x, values = panel.lines[0].get_data()
        width = np.ptp(panel.collections[0].get_paths()[0].vertices[[100, -101], 1]) / 2
        assert 0.02 < width < 0.3
        assert np.mean(abs(values - truth(x) + truth(t).mean()) < 1.5 * width) > 0.85
    with pytest.warns(UserWarning, match="extended there"):
        assert np.diff(model.predict({"t": [7, 8, 9]}), 2) == pytest.approx(0, abs=1e-8)


def test_units_do_not_matter():
    formula = "y ~ x + s(t) + (1 + x || school)"
    model = fit_formula(formula, TABLE)
    other = fit_formula(formula, table := TABLE.assign(y=TABLE.y * 1e6 + 1e9, x=TABLE.x / 1e4, t=TABLE.t * 1e3 + 1.6e9))
    assert_allclose(other.standardized_residuals(table), model.standardized_residuals(TABLE), atol=1e-3)


def test_clusters_that_hold_the_levels_give_the_sandwich_of_the_marginal_model():
    with warnings.catch_warnings(action="ignore"):
        model = fit_formula("y ~ x + (1 | school)", TABLE, variance="~ 1", groups="school")
    X = np.column_stack([ONES, TABLE.x])
    inverse = np.linalg.inv(
        np.exp(model.variance_intercept_) * np.eye(240) + model.components().sd.item() ** 2 * SCHOOLS @ SCHOOLS.T
    )
    pulls = SCHOOLS.T @ (X * (inverse @ (TABLE.y - X @ model.params_[:2]))[:, None]) @ np.linalg.inv(X.T @ inverse @ X)
    assert_allclose(model.bse_[:2], np.sqrt((pulls**2).sum(axis=0) * 20 / 19 * 239 / 238), rtol=0.02)


WHOLE = {"formula": "y ~ x + s(t, by=sex) + (1 + x || school)", "absorb": "rater:sex"}


def test_a_saved_model_has_everything(tmp_path):
    model = fit_formula(data=TABLE, **WHOLE)
    model.save(tmp_path / "m.json")
    loaded = daskhet.load(tmp_path / "m.json")
    assert_array_equal(
        loaded.predict_interval(TABLE.assign(school=TABLE.school + 3)),
        model.predict_interval(TABLE.assign(school=TABLE.school + 3)),
    )
    assert (str(loaded.summary()), repr(loaded)) == (str(model.summary()), repr(model))
    for name in ("school", "rater:sex"):
        pd.testing.assert_frame_equal(loaded.effects(name), model.effects(name))
    assert len(loaded.plot_smooths().axes) == 2


def test_a_checkpoint_resumes_and_belongs_to_its_terms(tmp_path):
    with pytest.warns(UserWarning, match="max_iter=3"):
        first = fit_formula(data=TABLE, **WHOLE, checkpoint=tmp_path / "c", max_iter=3)
    resumed, whole = fit_formula(data=TABLE, **WHOLE, checkpoint=tmp_path / "c"), fit_formula(data=TABLE, **WHOLE)
    assert_array_equal(resumed.history_[:3], first.history_[:3])
    assert_allclose(resumed.params_, whole.params_, atol=1e-4)
    with pytest.raises(OSError, match=r"differs in .*effects"):
        fit_formula("y ~ x", TABLE, absorb="school", checkpoint=tmp_path / "c")


def test_a_checkpoint_tells_groupings_of_one_size_apart(tmp_path):
    shuffled = TABLE.school.sample(frac=1, random_state=0).to_numpy()
    fit_formula("y ~ x + (1 | school)", TABLE, checkpoint=tmp_path / "c")
    with pytest.raises(OSError, match="differs in terms"):
        fit_formula("y ~ x + (1 | other)", TABLE.assign(other=shuffled), checkpoint=tmp_path / "c")
    with pytest.raises(OSError, match="other data"):
        fit_formula("y ~ x + (1 | school)", TABLE.assign(school=shuffled), checkpoint=tmp_path / "c")
    assert fit_formula("y ~ x + (1 | school)", TABLE[::-1], checkpoint=tmp_path / "c").converged_


def test_the_bits_do_not_depend_on_the_scheduler_or_the_cache(cluster, tmp_path):
    for k in range(4):
        TABLE[k::4].to_csv(tmp_path / f"{k}.csv", index=False)
    first, *others = (
        fit_formula(data=tmp_path, **WHOLE, cov_type="robust", **options)
        for options in ({"scheduler": "synchronous"}, {"cache": 0}, {"scheduler": cluster.client})
    )
    for model in others:
        assert_array_equal(np.c_[model.params_, model.cov_], np.c_[first.params_, first.cov_])
    assert_allclose(first.params_, fit_formula(data=TABLE, **WHOLE).params_, atol=1e-4)
    assert first.effects("school").index[0] == 100


def test_the_command(tmp_path):
    TABLE.to_csv(path := str(tmp_path / "t.csv"), index=False)
    arguments = [
        path,
        "y ~ x + (1 | school)",
        "--absorb",
        "rater",
        "--absorb",
        "sex",
        "--json",
        "--save",
        saved := str(tmp_path / "m"),
    ]
    report = json.loads(CliRunner().invoke(commands.fit, arguments).stdout)
    model = fit_formula("y ~ x + (1 | school)", TABLE, absorb="rater + sex")
    assert report["components"]["(1 | school)"]["sd"] == pytest.approx(model.components().sd.iloc[0])
    printed = CliRunner().invoke(commands.predict, [saved, path]).stdout
    assert float(printed.splitlines()[1].split(",")[0]) == pytest.approx(model.predict(TABLE)[0])


def test_a_degenerate_fit_offers_shrinkage_which_mends_it():
    table = TABLE.assign(rater=["z", *TABLE.rater[1:]])
    with pytest.warns(UserWarning, match=r"degenerate.*\(1 \| rater\)"):
        fit_formula("y ~ x + rater", table)
    assert fit_formula("y ~ x + rater", table, variance="~ x + (1 | rater)").converged_


@pytest.mark.parametrize("options", [{"formula": "y ~ x + (1 | school)"}, {"formula": "y ~ x", "absorb": "school"}])
def test_an_exact_fit_is_degenerate(options):
    with pytest.warns(UserWarning, match="degenerate"):
        assert fit_formula(data=TABLE.eval("y = 2 * x + school"), **options).status_ == "degenerate"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | school", {}, "as in fixest, pass absorb=.*as in crch, pass variance="),
        ("y ~ x:(1 | school)", {}, "part of an interaction"),
        ("y ~ s(t):sex", {}, "by=g"),
        ("y ~ s(t, k=2)", {}, "from 4 to"),
        ("y ~ s(sex)", {}, "sex"),
        ("y ~ (1 | I(x * 0))", {}, "only one level"),
        ("y ~ (1 | shcool)", {}, "Did you mean 'school'"),
        ("y ~ (1 | school)", {"absorb": "school"}, "also absorbed"),
        ("y ~ x", {"absorb": "t"}, "Every row is alone"),
        ("y ~ x", {"absorb": "y"}, "cannot explain"),
        ("y ~ x", {"absorb": "school^sex"}, "write 'school:sex'"),
        ("y ~ x", {"absorb": 3}, "absorb must be text"),
        ("y ~ s(t)", {"method": "twostep"}, "cannot fit"),
        ("y ~ s(t)", {"solver": "newton"}, "cannot fit"),
    ],
)
def test_mistakes_are_explained(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit_formula(formula, TABLE, **options)
