"""Positive amounts, with the mean exp(m) and the shape exp(−v)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import Compiled, both_tails
from daskhet._kernels.densities import LOG_2PI, exp_rest, stirling, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    last, shape, rest, first, second = np.nan, 0.0, 0.0, 0.0, 0.0
    for i in range(given.shape[1]):
        v = given[2, i]
        if v != last:
            last, shape = v, math.exp(-v)
            rest, first, second = stirling(shape)
        log_y = math.log(given[0, i])
        residual = log_y - given[1, i]
        deviance = shape * exp_rest(residual)
        of_mean = deviance + shape * residual
        store(out, i, 0, (-deviance - (v + LOG_2PI) / 2 - rest - log_y, of_mean, deviance - 0.5 + first))
        store(out, i, 3, (of_mean + shape, of_mean, deviance + first + second, shape, 0.5 + second))


class Gamma(Compiled):
    kernel = staticmethod(_rows)
    titles = ("Log-mean", "Log-dispersion")

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return np.exp(predictors[0]), np.exp(predictors[0] + predictors[1] / 2)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        shape, x = np.exp(-predictors[1]), y * np.exp(-predictors[0] - predictors[1])
        return both_tails(special.gammainc, special.gammaincc, shape, x)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        return special.gammaincinv(np.exp(-predictors[1]), q[..., None]) * np.exp(predictors[0] + predictors[1])
