"""Shares between 0 and 1, with the mean expit(m) and the precision exp(−v)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import Compiled, both_tails, instead_of
from daskhet._kernels.densities import LOG_2PI, exp_rest, stirling, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    last, precision, whole = np.nan, 0.0, (0.0, 0.0, 0.0)
    for i in range(given.shape[1]):
        y, m, v = given[0, i], given[1, i], given[2, i]
        if v != last:
            last, precision = v, math.exp(-v)
            whole = stirling(precision)
        log_odds = math.log1p(math.exp(-abs(m)))
        log_mean, log_other = min(m, 0.0) - log_odds, min(-m, 0.0) - log_odds
        mean, other, log_y, log_rest = math.exp(log_mean), math.exp(log_other), math.log(y), math.log1p(-y)
        a, b, up, down = mean * precision, other * precision, log_y - log_mean, log_rest - log_other
        of_a, of_b, deviance = stirling(a), stirling(b), a * exp_rest(up) + b * exp_rest(down)
        log_density = (log_mean + log_other - v - LOG_2PI) / 2 - deviance - log_y - log_rest
        of_mean = a * other * (up - down) + other * (0.5 - of_a[1]) - mean * (0.5 - of_b[1])
        of_variance = deviance + of_a[1] + of_b[1] - whole[1] - 0.5
        expected = other**2 * (of_a[2] + a + 0.5) + mean**2 * (of_b[2] + b + 0.5), of_a[2] + of_b[2] - whole[2] + 0.5
        across = of_mean - other * (of_a[2] + 0.5) + mean * (of_b[2] + 0.5)
        store(out, i, 0, (log_density + whole[0] - of_a[0] - of_b[0], of_mean, of_variance))
        store(out, i, 3, (expected[0] - (other - mean) * of_mean, across, expected[1] + of_variance, *expected))


class Beta(Compiled):
    kernel = staticmethod(_rows)
    support = (0.0, 1.0)
    is_concave = (False, True)
    titles = ("Logit of the mean", "Log-dispersion")

    def refusal(self, y: float) -> str:
        if y in (0, 1):
            return (
                'values strictly between 0 and 1. For shares that reach an end, use family="normal" with left=0 and '
                'right=1; for nothing but 0 and 1, family="logit".'
            )
        return f"values between 0 and 1, so divide percentages by 100. {instead_of(y)}"

    def link(self, y: Floats) -> Floats:
        return special.logit(y)

    def inverse_link(self, m: Floats) -> tuple[Floats, Any]:
        return (y := special.expit(m)), y * special.expit(-m)

    def working_response(self, y: Floats, mean: float) -> tuple[Floats, Any]:
        """A share next to an end is moved in a little, or it would have no weight."""
        y = y + 0.01 * (mean - y)
        return self.link(y), y * (1 - y)

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        mean, slope = self.inverse_link(predictors[0])
        return mean, np.sqrt(slope * special.expit(predictors[1]))

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return both_tails(special.betainc, special.betaincc, *_shapes(*predictors), y)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        return special.betaincinv(*_shapes(*predictors), q[..., None])


def _shapes(m: Floats, v: Floats) -> tuple[Floats, Floats]:
    return special.expit(m) * np.exp(-v), special.expit(-m) * np.exp(-v)
