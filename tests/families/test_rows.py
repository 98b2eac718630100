"""Each family's log-likelihood against SciPy's, and its derivatives against numerical ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from daskhet._families.censoring import censored_rows, stand_in
from daskhet._families.family import Cases
from daskhet._families.logistic import Logistic
from daskhet._families.normal import Normal
from daskhet._families.student import Student
from daskhet._inference.prediction import Prediction

DENSITIES = [
    (Normal(), stats.norm),
    (Logistic(), stats.logistic),
    *((Student(tail=1 / df), stats.t(df)) for df in (1, 3.5, 80)),
]
each_density = pytest.mark.parametrize(
    ("density", "reference"), DENSITIES, ids=["normal", "logistic", "t1", "t3.5", "t80"]
)
LOW = np.array([0.3, -2.0, -np.inf, -np.inf, 0.5, -1.0, -0.4, 2.0, 1.0])
HIGH = np.array([0.3, -2.0, -1.0, 2.5, np.inf, np.inf, 0.9, 4.0, 1.0 + 1e-7])
WEIGHT = np.arange(9.0) / 3 + 1


def scores(family, mean=0.2, log_variance=0.4, low=LOW, high=HIGH, weight=WEIGHT, tail=()):
    """Each row's log-likelihood, and the derivatives."""

    def derivatives(rows):
        ends = {"y": low[rows], "upper": high[rows]}
        censored = censored_rows(ends) if (low < high).any() else None
        predictors = [np.full(len(rows), float(mean)), np.full(len(rows), float(log_variance)), *tail]
        cases = Cases(stand_in(ends), predictors, None if weight is None else weight[rows], censored)
        return replace(family, is_censored=censored is not None).derivatives(cases)

    return np.array([derivatives([k]).loglik for k in range(low.size)]), derivatives(range(low.size))


def slope(f, at, step=1e-5):
    return (f(at + step) - f(at - step)) / (2 * step)


@each_density
def test_the_log_likelihood(density, reference):
    low, high = (LOW - 0.2) / np.exp(0.2), (HIGH - 0.2) / np.exp(0.2)
    expected = np.where(low == high, reference.pdf(low) / np.exp(0.2), reference.cdf(high) - reference.cdf(low))
    assert_allclose(scores(density)[0], WEIGHT * np.log(expected), rtol=1e-8)


@each_density
@pytest.mark.parametrize("weight", [None, WEIGHT], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("ends", [(LOW, HIGH), (WEIGHT - 2, WEIGHT - 2)], ids=["censored", "exact"])
def test_scores_and_information_are_its_derivatives(density, reference, weight, ends):
    def lines(mean, log_variance):
        loglik, derivatives = scores(density, mean, log_variance, *ends, weight)
        return np.array([loglik, *np.negative(derivatives.scores)])

    (loglik, derivatives), close = scores(density, 0.2, 0.4, *ends, weight), {"rtol": 1e-6, "atol": 1e-8}
    assert loglik[0] == pytest.approx(reference.logpdf((ends[0][0] - 0.2) / np.exp(0.2)) - 0.2)
    for k, slopes in enumerate([slope(lambda m: lines(m, 0.4), 0.2), slope(lambda v: lines(0.2, v), 0.4)]):
        assert_allclose(
            [derivatives.scores[k], *(derivatives.information[min(j, k), max(j, k)] for j in (0, 1))], slopes, **close
        )


@pytest.mark.parametrize("tail", [0.002, 0.02, 0.3, 1.5])
def test_derivatives_in_the_tail(tail):
    def lines(at):
        loglik, derivatives = scores(Student(), tail=[at])
        return np.array([loglik, *np.negative(derivatives.scores)])

    _, derivatives = scores(Student(), tail=[tail])
    in_the_tail = [derivatives.scores[2], *(derivatives.information[j, 2] for j in range(3))]
    assert_allclose(in_the_tail, slope(lines, tail, 1e-4), rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("density", "log_density"),
    [
        (Normal(), stats.norm.logpdf),
        (Logistic(), stats.logistic.logpdf),
        *((Student(tail=1 / df), stats.t(df).logpdf) for df in (4, 1e5)),
    ],
)
@pytest.mark.parametrize("end", [41.0, np.inf])
def test_forty_scales_out_keeps_its_digits(density, log_density, end):
    share = integrate.quad(lambda z: np.exp(log_density(z) - log_density(40)), 40, end, epsrel=1e-12, epsabs=0)[0]
    hazard = -np.expm1(log_density(end) - log_density(40)) / share
    loglik, found = scores(density, 0, 0, np.array([40, -end]), np.array([end, -40]), np.ones(2))
    assert_allclose(loglik, log_density(40) + np.log(share), rtol=1e-11)
    assert_allclose(found.scores[0], [hazard, -hazard], rtol=1e-8)


@each_density
@pytest.mark.parametrize(("left", "right"), [(-np.inf, np.inf), (0, np.inf), (-np.inf, 1), (-0.5, 2)])
def test_forecasts_against_scipy_and_quadrature(density, reference, left, right):
    y, mean, scale = np.array([-3, 0.4, 5]), 0.3, 1.7
    limits = {"left": np.full(3, left), "right": np.full(3, right)}
    prediction = Prediction(density, [np.full(3, mean), np.full(3, 2 * np.log(scale))], y, np.ones(3), limits)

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
    assert_allclose(prediction.mean_and_std()[:, 1], scale * np.nan_to_num(reference.std(), nan=np.inf, posinf=np.inf))
