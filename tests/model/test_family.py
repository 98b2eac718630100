"""The normal family against SciPy's log density and its numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from daskhet._model.family import Normal, log_likelihood

y, MEAN, LOG_VARIANCE = np.random.default_rng(0).normal(0, 1.2, (3, 200))
WEIGHTS = np.arange(200) % 5 / 2
STEP = 1e-3

each_weighting = pytest.mark.parametrize(("given", "weight"), [(None, 1.0), (WEIGHTS, WEIGHTS)], ids=["none", "some"])


def log_density(mean, log_variance):
    return stats.norm.logpdf(y, mean, np.exp(log_variance / 2))


def by_mean(f):
    return lambda mean, log_variance: (f(mean + STEP, log_variance) - f(mean - STEP, log_variance)) / (2 * STEP)


def by_log_variance(f):
    return lambda mean, log_variance: (f(mean, log_variance + STEP) - f(mean, log_variance - STEP)) / (2 * STEP)


def assert_derivative(found, derivative, weight):
    assert_allclose(found, weight * derivative(MEAN, LOG_VARIANCE), rtol=1e-5, atol=1e-6)


@each_weighting
def test_the_deviance_gives_the_log_density(given, weight):
    deviance = Normal().scores(y - MEAN, LOG_VARIANCE, given).deviance
    assert_allclose(log_likelihood(weight, weight * LOG_VARIANCE, deviance), weight * log_density(MEAN, LOG_VARIANCE))


@each_weighting
def test_scores_are_the_first_derivatives(given, weight):
    scores = Normal().scores(y - MEAN, LOG_VARIANCE, given)
    assert_derivative(scores.mean, by_mean(log_density), weight)
    assert_derivative((scores.squares - weight) / 2, by_log_variance(log_density), weight)
    assert_derivative(-scores.precision, by_mean(by_mean(log_density)), weight)  # which is its own expectation


@each_weighting
def test_curvature_is_minus_the_second_derivatives(given, weight):
    mean, across, variance = Normal().curvature(y - MEAN, Normal().scores(y - MEAN, LOG_VARIANCE, given))
    assert_derivative(-mean, by_mean(by_mean(log_density)), weight)
    assert_derivative(-across, by_mean(by_log_variance(log_density)), weight)
    assert_derivative(-variance, by_log_variance(by_log_variance(log_density)), weight)


def test_the_best_shift_maximizes_the_likelihood():
    best = optimize.minimize_scalar(lambda shift: -WEIGHTS @ log_density(MEAN, LOG_VARIANCE + shift))
    deviance = Normal().scores(y - MEAN, LOG_VARIANCE, WEIGHTS).deviance.sum()
    assert Normal().best_shift(deviance, WEIGHTS.sum()) == pytest.approx(best.x, abs=1e-6)
