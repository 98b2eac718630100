"""Each family's log-likelihood against SciPy's, and its derivatives against numerical ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from daskhet._inference.prediction import Prediction
from daskhet._model.censoring import censored_rows, stand_in
from daskhet._model.densities import Gaussian, Logistic, Student
from daskhet._model.family import LocationScale, log_likelihood

DENSITIES = [
    (Gaussian(), stats.norm),
    (Logistic(), stats.logistic),
    *((Student(1 / df), stats.t(df)) for df in (1, 3.5, 80)),
]
each_density = pytest.mark.parametrize(
    ("density", "reference"), DENSITIES, ids=["normal", "logistic", "t1", "t3.5", "t80"]
)
LOW = np.array([0.3, -2.0, -np.inf, -np.inf, 0.5, -1.0, -0.4, 2.0, 1.0])
HIGH = np.array([0.3, -2.0, -1.0, 2.5, np.inf, np.inf, 0.9, 4.0, 1.0 + 1e-7])
WEIGHT = np.arange(9.0) / 3 + 1


def scores(density, mean=0.2, log_variance=0.4, low=LOW, high=HIGH, weight=WEIGHT, estimates_tail=False):
    vectors, log_variance = {"y": low, "upper": high}, np.full(low.size, log_variance)
    found = LocationScale(density, estimates_tail).scores(
        stand_in(vectors) - mean, log_variance, weight, censored_rows(vectors)
    )
    return log_likelihood(weight, weight * log_variance, found.deviance), found


def slope(f, at, step=1e-5):
    return (f(at + step) - f(at - step)) / (2 * step)


@each_density
def test_the_log_likelihood(density, reference):
    low, high = (LOW - 0.2) / np.exp(0.2), (HIGH - 0.2) / np.exp(0.2)
    expected = np.where(low == high, reference.pdf(low) / np.exp(0.2), reference.cdf(high) - reference.cdf(low))
    assert_allclose(scores(density)[0], WEIGHT * np.log(expected), rtol=1e-8)


@each_density
def test_scores_and_information_are_its_derivatives(density, reference):
    _, found = scores(density)
    close = {"rtol": 1e-6, "atol": 1e-8}
    assert_allclose(found.mean, slope(lambda m: scores(density, m)[0], 0.2), **close)
    assert_allclose((found.squares - WEIGHT) / 2, slope(lambda v: scores(density, 0.2, v)[0], 0.4), **close)
    assert_allclose(-found.observed[0], slope(lambda m: scores(density, m)[1].mean, 0.2), **close)
    assert_allclose(-found.observed[1], slope(lambda v: scores(density, 0.2, v)[1].mean, 0.4), **close)
    assert_allclose(-found.observed[2], slope(lambda v: scores(density, 0.2, v)[1].squares / 2, 0.4), **close)


@pytest.mark.parametrize("tail", [0.002, 0.02, 0.3, 1.5])
def test_derivatives_in_the_tail(tail):
    def lines(own):
        loglik, found = scores(Student(own), estimates_tail=True)
        return np.array([loglik, -found.mean, -found.squares / 2, -found.tail[0]])

    assert_allclose(scores(Student(tail), estimates_tail=True)[1].tail, slope(lines, tail, 1e-4), rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("density", "log_density"),
    [
        (Gaussian(), stats.norm.logpdf),
        (Logistic(), stats.logistic.logpdf),
        *((Student(1 / df), stats.t(df).logpdf) for df in (4, 1e5)),
    ],
)
@pytest.mark.parametrize("end", [41.0, np.inf])
def test_forty_scales_out_keeps_its_digits(density, log_density, end):
    share = integrate.quad(lambda z: np.exp(log_density(z) - log_density(40)), 40, end, epsrel=1e-12, epsabs=0)[0]
    hazard = -np.expm1(log_density(end) - log_density(40)) / share
    loglik, found = scores(density, 0, 0, np.array([40, -end]), np.array([end, -40]), np.ones(2))
    assert_allclose(loglik, log_density(40) + np.log(share), rtol=1e-11)
    assert_allclose(found.mean, [hazard, -hazard], rtol=1e-8)


@each_density
@pytest.mark.parametrize(("left", "right"), [(-np.inf, np.inf), (0, np.inf), (-np.inf, 1), (-0.5, 2)])
def test_forecasts_against_scipy_and_quadrature(density, reference, left, right):
    y, mean, scale = np.array([-3, 0.4, 5]), 0.3, 1.7
    limits = {"left": np.full(3, left), "right": np.full(3, right)}
    prediction = Prediction(density, np.full(3, mean), np.full(3, 2 * np.log(scale)), y, np.ones(3), limits)

    def cdf(x):
        return reference.cdf((x - mean) / scale)

    seen = np.clip(y, left, right)
    crps = [
        integrate.quad(lambda x: cdf(x) ** 2, left, own)[0] + integrate.quad(lambda x: (1 - cdf(x)) ** 2, own, right)[0]
        for own in seen
    ]
    assert_allclose(prediction.crps(), crps, rtol=1e-6)
    assert_allclose(prediction.cdf(), np.where(y >= right, 1, cdf(seen) * (y >= left)))
    q = np.array([0.05, 0.6, 0.99])
    assert_allclose(prediction.quantile(q)[0], np.clip(mean + scale * reference.ppf(q), left, right))
    assert_allclose(prediction.std, scale * np.nan_to_num(reference.std(), nan=np.inf, posinf=np.inf))
