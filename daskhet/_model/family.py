"""The distribution of the errors. Runs on workers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from daskhet._types import Floats

LOG_2PI = float(np.log(2 * np.pi))


class Scores(NamedTuple):
    """For each row, and times its weight."""

    precision: Floats  # the expected information of its mean
    mean: Floats  # the score of its mean
    squares: Floats  # the score of its log-variance is (squares - weight) / 2
    deviance: Floats  # its log density is -(log 2π + log-variance + deviance) / 2


class Family(Protocol):
    def scores(self, residual: Floats, log_variance: Floats, weight: Floats | None) -> Scores: ...

    def curvature(self, residual: Floats, scores: Scores) -> tuple[Floats, Floats, Floats]:
        """Each row's observed information: of its mean, across the two predictors, and of its log-variance."""

    def best_shift(self, deviance: float, n_rows: float) -> float | None:
        """The best change in the variance's intercept, if it has a closed form that divides every score alike."""

    def quantile(self, q: float) -> float:
        """Of an error whose log-variance is 0."""


class Normal:
    """The paper's model (2). Its log-likelihood (4) and the derivatives of its section 4 are sums of these terms."""

    def scores(self, residual: Floats, log_variance: Floats, weight: Floats | None) -> Scores:
        precision = np.negative(log_variance)
        np.exp(precision, out=precision)
        if weight is not None:
            precision *= weight
        mean = precision * residual
        squares = mean * residual
        return Scores(precision, mean, squares, squares)

    def curvature(self, residual: Floats, scores: Scores) -> tuple[Floats, Floats, Floats]:
        return scores.precision, scores.mean, scores.deviance / 2

    def best_shift(self, deviance: float, n_rows: float) -> float:
        return float(np.log(max(deviance, 1e-300) / n_rows))

    def quantile(self, q: float) -> float:
        from scipy.special import ndtri

        return float(ndtri(q))


def log_likelihood(weight: Any, log_variance: Any, deviance: Any) -> Any:
    return -(weight * LOG_2PI + log_variance + deviance) / 2
