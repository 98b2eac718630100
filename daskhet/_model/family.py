"""Each row's log-likelihood and its derivatives, for the distribution of the errors. Runs on workers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskhet._model.censoring import Censored
from daskhet._model.densities import LOG_2PI, Density, Student
from daskhet._types import Floats

_TAIL_STEP = 2e-5  # leaves errors below 1e-4 standard errors in a million rows
_NARROW = 1e-4  # a shorter interval is taken as its midpoint, since the probabilities at its ends would cancel


class Scores(NamedTuple):
    """For each row, and times its weight."""

    precision: Floats  # the information of its mean: expected, or observed if it is censored
    mean: Floats  # the score of its mean
    squares: Floats  # the score of its log-variance is (squares - weight) / 2
    deviance: Floats  # its log-likelihood is -(log 2π + log-variance + deviance) / 2
    observed: Floats | None = None  # the lines of `Family.curvature`
    tail: Floats | None = None  # where df is estimated: the score of 1 / df, and its information with each of the three


class Family(Protocol):
    def scores(
        self, residual: Floats, log_variance: Floats, weight: Floats | None, censored: Censored | None = None
    ) -> Scores: ...

    def curvature(self, residual: Floats, scores: Scores) -> tuple[Floats, Floats, Floats]:
        """Each row's observed information: of its mean, across the two predictors, and of its log-variance."""

    def best_shift(self, deviance: float, n_rows: float) -> float | None:
        """The best change in the variance's intercept, if it has a closed form that divides every score alike."""


class Normal:
    """The paper's model (2). Its log-likelihood (4) and the derivatives of its section 4 are sums of these terms."""

    def scores(
        self, residual: Floats, log_variance: Floats, weight: Floats | None, censored: Censored | None = None
    ) -> Scores:
        assert censored is None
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


@dataclass(frozen=True)
class LocationScale:
    """Any density, of which some rows may be censored. Its "log-variance" is the log of the squared scale."""

    density: Density
    estimates_tail: bool = False

    def with_tail(self, tail: float) -> "LocationScale":
        return replace(self, density=Student(float(tail)))

    def scores(
        self, residual: Floats, log_variance: Floats, weight: Floats | None, censored: Censored | None = None
    ) -> Scores:
        inverse = np.exp(log_variance * -0.5)
        z, weight = residual * inverse, np.ones(1) if weight is None else weight
        ends = None
        if censored is not None:
            rows, below, above = censored
            ends = (
                rows,
                z[rows] + below * inverse[rows],
                z[rows] + above * inverse[rows],
                (above - below) * inverse[rows],
            )
        log_density, mean, squares, *observed = own = _derivatives(self.density, z, log_variance, ends, True)
        once = weight * inverse
        precision = np.full(z.size, self.density.information[0])
        if censored is not None:
            precision[censored.rows] = np.abs(observed[0][censored.rows])
        information = np.array([observed[0] * once * inverse, observed[1] * once, observed[2] * weight])
        tail = None
        if self.estimates_tail:
            first, second = self._by_tail(own[:3], z, log_variance, ends)
            tail = np.array([first[0] * weight, first[1] * -once, first[2] * (weight * -0.5), second * -weight])
        deviance = (log_density * -2 - LOG_2PI) * weight
        return Scores(precision * once * inverse, mean * once, squares * weight, deviance, information, tail)

    def curvature(self, residual: Floats, scores: Scores) -> tuple[Floats, Floats, Floats]:
        assert scores.observed is not None
        return scores.observed[0], scores.observed[1], scores.observed[2]

    def best_shift(self, deviance: float, n_rows: float) -> None:
        return None

    def _by_tail(self, here: list[Floats], z: Floats, log_variance: Floats, ends: Any) -> tuple[list[Floats], Floats]:
        """Derivatives by differences, since Student's distribution function has none in closed form."""
        assert isinstance(self.density, Student)
        tail = self.density.tail
        a, b = _TAIL_STEP, 2 * _TAIL_STEP if tail < _TAIL_STEP else -_TAIL_STEP
        near, far = (_derivatives(Student(tail + step), z, log_variance, ends, False) for step in (a, b))
        gaps = [(one - own, other - own) for own, one, other in zip(here, near, far, strict=False)]
        first = [one * (b / a / (b - a)) - other * (a / b / (b - a)) for one, other in gaps]
        return first, (gaps[0][1] / b - gaps[0][0] / a) * (2 / (b - a))


def _derivatives(density: Density, z: Floats, log_variance: Floats, ends: Any, is_whole: bool) -> list[Floats]:
    """For a scale of 1: the log density, the mean's score, `squares`, and if `is_whole`, the observed information."""
    log_density, slope, bend = density.terms(z)
    found = [log_density, slope.copy(), z * slope]
    if is_whole:
        across = (slope + z * bend) / 2
        found += [bend, across, z * across / 2]
    if ends is None:
        return found

    rows, low, high, width = ends
    if (is_narrow := width * (1 + np.abs(slope[rows])) < _NARROW).any():
        narrow = rows[is_narrow]
        found[0][narrow] += np.log(width[is_narrow]) + log_variance[narrow] / 2
        rows, low, high = rows[~is_narrow], low[~is_narrow], high[~is_narrow]
    # Mirrored into the lower tail, where the distribution function keeps its digits.
    sign = np.where(low + high > 0, -1.0, 1.0)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    log_share, two = density.log_cdf(high), np.flatnonzero(np.isfinite(low))
    log_share[two] += np.log(-np.expm1(density.log_cdf(low[two]) - log_share[two]))
    sums = -_at_an_end(density, high, log_share)
    sums[:, two] += _at_an_end(density, low[two], log_share[two])
    mean, spread = sums[:2]
    own = [log_share + log_variance[rows] / 2, sign * mean, 1 + spread]
    own += [
        mean * mean - sums[2],
        sign * (mean * spread + mean - sums[3]) / 2,
        (spread * spread + spread - sums[4]) / 4,
    ]
    for line, values in zip(found, own, strict=False):
        line[rows] = values
    return found


def _at_an_end(density: Density, end: Floats, log_share: Floats) -> Floats:
    log_density, slope, _ = density.terms(end)
    hazard = np.exp(log_density - log_share)
    return np.array([hazard, (moment := end * hazard), slope * hazard, (bent := slope * moment), end * bent])


def log_likelihood(weight: Any, log_variance: Any, deviance: Any) -> Any:
    return -(weight * LOG_2PI + log_variance + deviance) / 2
