"""Counts with the mean exp(m). As a pseudo-likelihood it takes any response of 0 or more."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import both_tails
from daskhet._families.family import Cases, Information
from daskhet._families.nonnegative import NonNegative
from daskhet._kernels.densities import LOG_2PI, LOG_FACTORIALS, exp_rest, stirling, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    for i in range(given.shape[1]):
        y, m = given[0, i], given[1, i]
        mean = math.exp(m)
        if 0 <= y < LOG_FACTORIALS.size:
            log_density = y * m - mean - (LOG_FACTORIALS[int(y)] if y == int(y) else math.lgamma(y + 1))
        else:
            log_y = math.log(y)
            log_density = -y * exp_rest(m - log_y) - stirling(y)[0] - (LOG_2PI + log_y) / 2
        store(out, i, 0, (log_density, y - mean, 0.0, mean, 0.0, 0.0, mean, 0.0))


class Poisson(NonNegative):
    kernel = staticmethod(_rows)
    is_discrete = True
    has_variance = has_variance_level = False

    def tally(self, cases: Cases) -> float:
        """Pearson's statistic, unless some counts are not known."""
        mean = np.maximum(np.exp(cases.predictors[0]), 1e-300)
        return np.nan if self.is_censored else cases.total((cases.y - mean) ** 2 / mean)

    def remarks(self, tally: float, n_obs: float) -> list[str]:
        if not abs(np.log(max(tally / n_obs, 1e-300))) > 0.1 + 3 * np.sqrt(2 / n_obs):
            return []
        return [
            f"The responses vary {tally / n_obs:.3g} times as much as Poisson's would. Forecasts of their spread "
            'are then wrong, and so are standard errors that are not "robust" or "cluster". To model the spread, use '
            'family="negative-binomial" or "tweedie". An exposure is an offset, not a weight.'
        ]

    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information:
        return super().expected_information(cases, limits) if limits else self.derivatives(cases).information

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return np.exp(predictors[0]), np.exp(predictors[0] / 2)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return both_tails(special.gammaincc, special.gammainc, y + 1, np.exp(predictors[0]))
