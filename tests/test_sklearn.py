import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import sample
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import daskhet
from daskhet import HetLasso, HetRegressor
from daskhet._lasso import descent, schedule

EXPECTED_FAILURES = {
    "check_estimators_empty_data_messages": "A model with no covariates is valid.",
    "check_supervised_y_2d": "A y of shape (n, 1) is accepted without a warning.",
    "check_sample_weight_equivalence_on_dense_data": "Its data has more columns than rows, which is refused.",
    "check_sample_weight_equivalence_on_sparse_data": "Its data has more columns than rows, which is refused.",
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # many of the checks' tiny samples are degenerate
@parametrize_with_checks([HetRegressor()], expected_failed_checks=lambda _: EXPECTED_FAILURES)
def test_estimator_checks(estimator, check):
    check(estimator)


WEIGHT_CHECKS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "Rows are held out at random, which may part a row's copies."
    for kind in ("dense", "sparse")
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' samples hold out few rows
@parametrize_with_checks([HetLasso()], expected_failed_checks=lambda _: WEIGHT_CHECKS)
def test_the_lassos_estimator_checks(estimator, check, monkeypatch):
    # The checks follow hundreds of paths, many of which end where the variance collapses.
    monkeypatch.setattr(schedule, "RATIO", 0.4)
    monkeypatch.setattr(descent, "_MOST_SWEEPS", 25)
    check(estimator)


@pytest.mark.parametrize("name", WEIGHT_CHECKS)
def test_with_given_penalties_the_lasso_passes_the_checks_of_weights_too(name):
    getattr(estimator_checks, name)("HetLasso", HetLasso(0.01, 0.1))


def test_model_selection_by_log_score_finds_the_variance_feature():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 3))
    y = X.sum(axis=1) + np.exp(X[:, 1] / 2) * rng.standard_normal(900)
    pipeline = make_pipeline(StandardScaler(), HetRegressor())
    candidates = {"hetregressor__variance_features": [[], [0], [1]]}
    search = GridSearchCV(pipeline, candidates, scoring=daskhet.log_score).fit(X, y)
    assert search.best_params_ == {"hetregressor__variance_features": [1]}
    assert daskhet.log_score(search, X, y) == pytest.approx(search.best_estimator_[-1].loglik_ / 900)
    assert cross_val_score(pipeline, X, y).mean() == pytest.approx(3 / (3 + np.exp(0.5)), abs=0.07)


def test_a_model_fitted_through_a_client_pickles_and_clones(cluster):
    X, y = sample()
    model = HetRegressor(scheduler=cluster.client).fit(X, y)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    twin = clone(model)
    assert not hasattr(twin, "params_")
    assert twin.scheduler is model.scheduler is cluster.client
    assert_array_equal(twin.fit(X, y).params_, model.params_)


def test_a_second_fit_has_its_own_history():
    X, y = sample()
    model = HetRegressor()
    assert not hasattr(model, "history_")
    for response in (y, 3 * y):
        assert model.fit(X, response).history_["loglik"].iloc[-1] == pytest.approx(model.loglik_)
