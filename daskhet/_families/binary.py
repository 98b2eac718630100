"""Probit and logit: the chance of a 1 is F(m / σ), with σ = exp(v / 2)."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from daskhet._families.censoring import Censored
from daskhet._families.compiled import Compiled
from daskhet._families.family import Cases, Mass
from daskhet._kernels.densities import LOG_2PI, store
from daskhet._kernels.jit import exact_kernel
from daskhet._types import Array, Floats


@exact_kernel
def _probit(t: float) -> tuple[float, float, float, float]:
    """The log of F, its slope, minus its bend, and the expected information."""
    if abs(t) > 30:  # Mills's ratio, from its asymptotic series
        s = 1 / (t * t)
        gap = (1 - s * (2 - s * (10 - s * (74 - 706 * s)))) / abs(t)
        hazard = abs(t) + gap
        return (0.0, 0.0, 0.0, 0.0) if t > 0 else (-(t * t + LOG_2PI) / 2 - math.log(hazard), hazard, hazard * gap, 0.0)
    density, tail = math.exp(-(t * t + LOG_2PI) / 2), math.erfc(abs(t) / math.sqrt(2)) / 2
    hazard = density / (1 - tail if t > 0 else tail)
    log_cdf = math.log1p(-tail) if t > 0 else math.log(tail)
    return log_cdf, hazard, hazard * (hazard + t), density / tail * density / (1 - tail)


@exact_kernel
def _logit(t: float) -> tuple[float, float, float, float]:
    odds = math.exp(-abs(t))
    bend = odds / (1 + odds) ** 2
    return min(t, 0.0) - math.log1p(odds), (odds if t > 0 else 1.0) / (1 + odds), bend, bend


@exact_kernel
def _rows(given: Floats, out: Floats, is_probit: bool) -> None:
    for i in range(given.shape[1]):
        inverse = math.exp(given[2, i] / -2) * (1.0 if given[0, i] > 0.5 else -1.0)
        t = given[1, i] * inverse
        log_cdf, slope, bend, expected = _probit(t) if is_probit else _logit(t)
        across = (slope - t * bend) / 2
        store(
            out, i, 0, (log_cdf, slope * inverse, -t * slope / 2, bend * inverse**2, across * inverse, -t * across / 2)
        )
        store(out, i, 6, ((expected + 1e-12 * bend) * inverse**2, expected * (t * t + 0.01) / 4))


class Binary(Compiled):
    support = (0.0, 1.0)
    is_discrete = mean_needs_all = True
    has_variance_level = False
    is_concave = (True, False)
    extremes = "the same outcome"
    titles = ("Index", "Log-variance")

    normal_scale = 1.0  # of the normal distribution that is nearest to F

    @staticmethod
    @abstractmethod
    def cdf(t: Floats) -> Floats: ...

    def holds(self, y: Floats) -> Array:
        return (y == 0) | (y == 1)

    def refusal(self, y: float) -> str:
        return (
            "0 and 1, or two labels. Write a condition, such as I(y == 2), to say what counts as 1. For shares, use "
            'family="beta"; for counts, "poisson".'
        )

    def open_ends(self, y: Floats, censored: Censored | None) -> Array:
        return np.array([y == 0, y == 1])

    def unit(self, k: int, cases: Cases) -> Any:
        return 1.0 if k else np.exp(cases.predictors[1] / 2)

    def working_response(self, y: Floats, mean: float) -> tuple[Floats, Any]:
        """One step of Fisher scoring from a constant chance, which is kept from the ends."""
        index = special.ndtri(chance := np.clip(mean, 0.2, 0.8))
        slope = np.exp(-(index**2 + LOG_2PI) / 2) / self.normal_scale
        return index * self.normal_scale + (y - chance) / slope, slope**2 / (chance * (1 - chance))

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        of_0, of_1 = self.tails(predictors[0], predictors)
        return of_1, np.sqrt(of_0 * of_1)

    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return self.cdf(-(t := predictors[0] * np.exp(predictors[1] / -2))), self.cdf(t)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        return np.heaviside(q[..., None] - self.tails(predictors[0], predictors)[0], 0)

    def landmarks(self, predictors: Sequence[Any]) -> Floats:
        return np.add.outer([0, 1], 0 * predictors[0])

    def masses(self, predictors: Sequence[Any], left: Any, right: Any) -> Iterator[Mass]:
        return map(Mass, self.landmarks(predictors), self.tails(predictors[0], predictors))


class Probit(Binary):
    cdf = staticmethod(special.ndtr)

    @staticmethod
    def kernel(given: Floats, out: Floats) -> None:
        _rows(given, out, True)


class Logit(Binary):
    cdf = staticmethod(special.expit)
    normal_scale = 15 * np.pi / (16 * np.sqrt(3))

    @staticmethod
    def kernel(given: Floats, out: Floats) -> None:
        _rows(given, out, False)
