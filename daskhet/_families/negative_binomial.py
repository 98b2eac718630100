"""Counts with the mean μ = exp(m) and the variance μ + exp(v) μ², in the saddle-point form of Loader (2000)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.compiled import at_a_limit, both_tails, instead_of
from daskhet._families.family import Cases
from daskhet._families.nonnegative import NonNegative
from daskhet._kernels.densities import AT_A_LIMIT, LOG_2PI, exp_rest, stirling, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Array, Floats

_LEAST = -200.0  # of v, where nothing can tell the counts from Poisson's
_COUNTS = np.arange(1.0, 256.0)
_RESTS = np.append(0, special.gammaln(_COUNTS + 1) - _COUNTS * np.log(_COUNTS) + _COUNTS)  # of log y!


@exact_kernel
def _log_ratio(top: float, bottom: float, gap: float) -> float:
    """`gap` is their difference, with its digits."""
    return math.log1p(gap / bottom) if abs(gap) < 0.1 * bottom else math.log(top / bottom)


@exact_kernel
def _rows(given: Floats, out: Floats) -> None:
    last, size, of_size = np.nan, 0.0, (0.0, 0.0, 0.0)
    for i in range(given.shape[1]):
        v = given[2, i]
        if v != last:
            last, size = v, math.exp(-max(v, _LEAST))
            of_size = stirling(size)
        y, mean = given[0, i], math.exp(given[1, i])
        trials, excess, share = y + size, (y - mean) / (size + mean), mean / (size + mean)
        deviance = size * exp_rest(_log_ratio(trials, size + mean, y - mean))
        log_density, slope, bend = -deviance - share * size, -deviance, size * excess * size * excess / trials
        if y:
            of_trials, ratio, others = stirling(trials), size / trials, y / trials
            rest = _RESTS[int(y)] if y < _RESTS.size and y == int(y) else stirling(y)[0] + (LOG_2PI + math.log(y)) / 2
            log_density = -deviance - y * exp_rest(_log_ratio(share * trials, y, -size * excess)) - rest
            log_density += of_trials[0] - of_size[0] + math.log(ratio) / 2
            slope += ratio * of_trials[1] - of_size[1] + others / 2
            bend += ratio * ratio * of_trials[2] - of_size[2] - others * (1 + ratio) / 2
        # With a small size, few rows are above 0.
        typical = share * (share * size / (1 + size) + AT_A_LIMIT * min(size, 1.0)) / 2
        typical *= 1 + math.log1p(share / size) ** 2 / 8 if size < 1 else 1.0
        of_mean = size * excess
        store(out, i, 0, (log_density, of_mean, -slope, size * share * (1 + excess), of_mean * share, -slope - bend))
        store(out, i, 6, (size * share, typical))


class NegativeBinomial(NonNegative):
    kernel = staticmethod(_rows)
    is_discrete = has_a_limit = True
    is_concave = (True, False)

    def holds(self, y: Floats) -> Array:
        return (y >= 0) & (y == np.floor(y))

    def refusal(self, y: float) -> str:
        return f"whole numbers of 0 or more. {instead_of(y)}"

    def working_precision(self, mean: Floats) -> Floats:
        return mean / (1 + mean)

    def precision_slopes(self, cases: Cases) -> Mapping[int, Any]:
        return {1: -special.expit(cases.predictors[0] + cases.predictors[1])}

    def tally(self, cases: Cases) -> Any:
        """The rows at the limit; and the square of the dispersion over its error, were it small."""
        m, v = cases.predictors
        return np.array(
            [cases.total(1.0 * (v + np.maximum(m, 0) < np.log(1e-6))), cases.total(np.exp(2 * (m + v))) / 2]
        )

    def remarks(self, tally: Any, n_obs: float) -> list[str]:
        if tally[0] < n_obs * (1 - 1e-9) and tally[1] < 4:
            return ['The counts are not overdispersed as far as the data can tell, so family="poisson" fits as well.']
        return at_a_limit(tally[0], n_obs, "counts are not overdispersed", "variance", "poisson")

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        m, v = predictors
        return np.exp(m), np.exp(np.logaddexp(m, 2 * m + v) / 2)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        m, v = predictors[0], np.maximum(predictors[1], -30 - np.maximum(predictors[0], 0))
        # Of the two chances, the smaller has the digits.
        is_low, chance, size = m + v < 0, special.expit(-np.abs(m + v)), np.exp(-v)
        shapes = np.where(is_low, y + 1, size), np.where(is_low, size, y + 1)
        one, other = both_tails(special.betainc, special.betaincc, *shapes, chance)
        return np.where(is_low, other, one), np.where(is_low, one, other)
