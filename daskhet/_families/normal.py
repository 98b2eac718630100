"""The paper's model (2). Its log-likelihood (4) and the derivatives of its section 4 are sums of these terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.family import Cases, Derivatives, Information
from daskhet._families.symmetric import Symmetric
from daskhet._kernels.densities import LOG_2PI
from daskhet._types import Floats


def log_likelihood(weight: Any, log_variance: Any, squares: Any) -> Any:
    """From the sums of the weights, the log-variances and the squared standardized residuals."""
    return -(weight * LOG_2PI + log_variance + squares) / 2


class Normal(Symmetric):
    variance = 1.0

    def log_density(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return (z * z + LOG_2PI) * -0.5, z, np.ones(z.shape)

    def log_cdf(self, z: Floats) -> Floats:
        return special.log_ndtr(z)

    def quantile(self, q: Any) -> Any:
        return special.ndtri(q)

    def squared_area(self, z: Floats) -> Floats:
        below, density = special.ndtr(z), np.exp(self.log_density(z)[0])
        return z * below**2 + 2 * density * below - special.ndtr(z * np.sqrt(2)) / np.sqrt(np.pi)

    def typical_information(self, shapes: Sequence[Any]) -> Sequence[float]:
        return 1.0, 0.5

    # Without limits, all is in closed form.

    @property
    def is_quadratic(self) -> bool:
        return not self.is_censored

    def derivatives(self, cases: Cases) -> Derivatives:
        if self.is_censored:
            return super().derivatives(cases)
        y, (mean, log_variance), weight, _ = cases
        precision = np.negative(log_variance)
        np.exp(precision, out=precision)
        if weight is not None:
            precision *= weight
        half_squares = y - mean
        of_mean = precision * half_squares
        half_squares *= of_mean
        half_squares *= 0.5
        count = y.size if weight is None else weight.sum()
        loglik = log_likelihood(count, cases.total(log_variance), 2 * half_squares.sum())
        information = {(0, 0): precision, (0, 1): of_mean, (1, 1): half_squares}
        return Derivatives(loglik, [of_mean, half_squares - cases.weighted(0.5)], information, precision)

    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information:
        if self.is_censored:
            return super().expected_information(cases, limits)
        precision, halves = np.exp(-cases.predictors[1]), np.full(cases.y.size, 0.5)
        return {(0, 0): cases.weighted(precision), (0, 1): 0 * halves, (1, 1): cases.weighted(halves)}

    def step_weights(self, k: int, cases: Cases, derivatives: Derivatives, score: Floats, damping: float) -> Floats:
        """The variance's observed information overshoots where residuals are small, and the expected where large.

        With their mean, a level's step is 2 tanh(t / 2), where t is its distance from the optimum.
        """
        if self.is_censored:
            return super().step_weights(k, cases, derivatives, score, damping)
        observed = derivatives.information[k, k]
        if not (k and damping):
            return observed
        return observed * (1 - damping) + damping * (np.abs(observed - score) + cases.weighted(1e-14))

    def third_derivatives(self, k: int, cases: Cases, derivatives: Derivatives) -> Mapping[int, Floats]:
        if self.is_censored:
            return super().third_derivatives(k, cases, derivatives)
        information = derivatives.information
        return {0: -information[0, 1], 1: -information[1, 1]} if k else {1: -information[0, 0]}
