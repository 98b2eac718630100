import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from reference import sample, with_ones
from sklearn.exceptions import ConvergenceWarning

from daskhet import HetRegressor, simulate

SOLVERS = ["mm", "mm-plain", "newton"]


@pytest.mark.parametrize("scale", [1e-8, 1e10, 1e-60, 1e60])
def test_the_units_of_y_do_not_matter(scale):
    X, y = sample()
    plain, scaled = HetRegressor().fit(X, y), HetRegressor().fit(X, y * scale)
    assert scaled.converged_
    assert_allclose(scaled.coef_ / scale, plain.coef_, rtol=1e-8)
    assert_allclose(scaled.variance_coef_, plain.variance_coef_, rtol=1e-8)
    assert scaled.loglik_ == pytest.approx(plain.loglik_ - len(y) * np.log(scale))


@pytest.mark.parametrize("own_ones", [False, True])
def test_timestamps_and_dollars_give_the_same_fit(own_ones):
    X, y = sample()
    scale, shift = np.array([3600.0, 1e12, 1e-9]), np.array([1.7e9, 2e13, 0])
    plain, raw = HetRegressor().fit(X, y), X * scale + shift
    model = HetRegressor(fit_intercept=not own_ones, fit_variance_intercept=not own_ones)
    model.fit(with_ones(raw) if own_ones else raw, y + 1e9)
    assert model.converged_
    assert model.loglik_ == pytest.approx(plain.loglik_, abs=1e-4)
    assert_allclose(model.params_[[1, 2, 3, 5, 6, 7]] * np.tile(scale, 2), plain.params_[[1, 2, 3, 5, 6, 7]], atol=1e-6)
    assert_allclose(model.bse_[1:4] * scale, plain.bse_[1:4], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f2", "i1", "u2", "i8", "?", ">f8"])
def test_narrow_types_are_fitted_as_exactly_as_their_values(dtype):
    X, y = sample(3000)
    X = (X > 0 if dtype == "?" else X * 8 + 60).astype(dtype)
    narrow, wide = (
        HetRegressor().fit(X, y.astype("f4")),
        HetRegressor().fit(X.astype(float), y.astype("f4").astype(float)),
    )
    assert_allclose(narrow.params_, wide.params_, rtol=1e-9)


@pytest.mark.parametrize("ratio", [1e-6, 1e6])
def test_a_huge_ratio_of_spreads_is_no_degeneracy(ratio):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal(2000), rng.random(2000) < 0.3])
    model = HetRegressor().fit(X, X.sum(axis=1) + np.where(X[:, 1], ratio, 1) * rng.standard_normal(2000))
    assert model.converged_
    assert model.variance_coef_[1] == pytest.approx(2 * np.log(ratio), abs=0.3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_collinear_columns_are_named_and_left_out(solver):
    X, y = sample()
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    frame.insert(0, "ones", 1.0)
    frame.insert(2, "copy", frame.a)
    frame = frame.assign(empty=0.0, total=frame.a - 3 * frame.c + 1e6, blur=np.where(y > 2, 0.1 + 0.2, 0.3))
    with pytest.warns(UserWarning, match="collinear.*'ones'.*'copy'.*'empty'.*'total'.*'blur'"):
        model = HetRegressor(solver=solver, max_iter=5000).fit(frame, y)
    clean = HetRegressor(solver=solver, max_iter=5000).fit(X, y)
    kept = np.tile([True, *frame.columns.isin(["a", "b", "c"])], 2)
    assert_allclose(model.params_[kept], clean.params_, atol=1e-8)
    assert_allclose(model.bse_[kept], clean.bse_, rtol=1e-6)
    assert not model.params_[~kept].any()
    assert np.isnan(model.bse_[~kept]).all()
    assert model.aic_ == pytest.approx(clean.aic_)


def test_the_last_of_a_full_set_of_dummies_is_left_out():
    rng = np.random.default_rng(1)
    X = np.eye(40)[rng.integers(0, 40, 30_000)]
    with pytest.warns(UserWarning, match=r"collinear with earlier columns: X column 39 \("):
        assert HetRegressor().fit(X, rng.standard_normal(30_000)).converged_


def test_a_cubic_in_raw_years_is_kept():
    rng = np.random.default_rng(0)
    year = rng.integers(1950, 2025, 2000).astype(float)[:, None]
    y = ((year[:, 0] - 1990) / 20) ** 3 + rng.standard_normal(2000)
    raw, centred = (HetRegressor().fit((year - shift) ** [1, 2, 3], y) for shift in (0, 1990))
    assert raw.converged_
    assert raw.loglik_ == pytest.approx(centred.loglik_, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_covariates_gives_the_mean_and_the_variance(solver):
    _, y = sample()
    model = HetRegressor(solver=solver).fit(np.empty((len(y), 0)), y)
    assert model.converged_
    assert_allclose(model.params_, [y.mean(), np.log(y.var())])
    assert_allclose(model.predict(np.empty((2, 0))), y.mean())


def test_a_known_zero_mean_and_a_known_variance():
    X, y = sample()
    no_mean = HetRegressor(fit_intercept=False).fit(np.empty((len(y), 0)), y, X)
    assert_allclose(no_mean.params_, reference.maximum_likelihood(X[:, :0], y, with_ones(X)), atol=1e-4)
    known = HetRegressor(variance_features=[], fit_variance_intercept=False).fit(X, y, variance_offset=X[:, 0])
    assert_allclose(known.params_, reference.weighted_least_squares(with_ones(X), y, np.exp(-X[:, 0])))


@pytest.mark.parametrize("solver", ["mm", "newton"])
def test_a_skewed_column_with_no_variance_intercept_is_no_degeneracy(solver):
    rng = np.random.default_rng(1)
    X, y = rng.lognormal(size=(1500, 1)), 0.01 * rng.standard_normal(1500)
    model = HetRegressor(fit_variance_intercept=False, solver=solver).fit(X, y)
    assert model.converged_
    slopes = reference.jacobian(lambda at: reference.loglik(at, with_ones(X), y, X), model.params_, 1e-8)
    assert_allclose(slopes * model.bse_, 0, atol=1e-2)


def unbounded(kind):
    X, y = sample(300)
    lone = (np.arange(300) == 17).astype(float)
    level = np.arange(300) % 2 * (1 - lone)
    return {
        "exact fit": (X, X @ [1.0, 2.0, 3.0] + 4),
        "constant y": (X, np.full(300, 0.1)),
        "zero y": (X, np.zeros(300)),
        "as many rows as parameters": (X[:4], y[:4]),
        "lone row in both": (np.column_stack([X, lone]), y),
        "lone row in the variance": (X, y, lone),
        "lone row as the base level": (X, y, np.column_stack([level, 1 - level - lone])),
        "one level fitted exactly": (np.column_stack([X, level]), np.where(level, 0.0, y)),
        "n = 100, d = 50": tuple(array.compute() for array in simulate(100, 50)[:2]),
    }[kind]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "kind",
    [
        "exact fit",
        "constant y",
        "zero y",
        "as many rows as parameters",
        "lone row in both",
        "lone row in the variance",
        "lone row as the base level",
        "one level fitted exactly",
        "n = 100, d = 50",
    ],
)
def test_an_unbounded_likelihood_ends_promptly_as_degenerate(kind, solver):
    with pytest.warns(ConvergenceWarning, match="variance vanishes"):
        model = HetRegressor(solver=solver).fit(*unbounded(kind))
    assert (model.status_, model.converged_) == ("degenerate", False)
    assert model.n_iter_ <= 50
    assert np.isfinite(model.params_).all()
    assert np.isnan(model.bse_).all()
    assert "degenerate" in str(model.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_small_samples_find_the_local_maximum_that_scoring_finds():
    agreed = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.integers(0, 2, (18, 3)).astype(float)
        y = np.round(X @ [2, -3, 0] + np.exp(X @ [0, -1, 1]) * rng.standard_normal(18), 1)
        newton, mm = (HetRegressor(solver=solver).fit(X, y) for solver in ("newton", "mm"))
        assert mm.converged_ or not newton.converged_
        agreed += newton.converged_
    assert agreed > 20
