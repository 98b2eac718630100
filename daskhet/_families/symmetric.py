"""Families of a mean plus a scaled, symmetric error, censored or not. A subclass gives the error of scale 1."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskhet._families.censoring import OPEN, beyond
from daskhet._families.family import Cases, Derivatives, Family, Information, Mass, pairs_of
from daskhet._types import Floats, Indices

_NARROW = 1e-4  # a shorter interval is taken as its midpoint, since the probabilities at its ends would cancel
_NODES = 96
_LEAST_SHARE = 0.1  # of the safe weight, where the log density is not concave


class Ends(NamedTuple):
    """Of the censored rows, in units of their scales."""

    rows: Indices
    low: Floats
    high: Floats
    width: Floats


@dataclass(frozen=True)
class Symmetric(Family):
    """The second predictor is the log of the squared scale."""

    is_log_concave = True

    @property
    @abstractmethod
    def variance(self) -> float: ...

    @abstractmethod
    def log_density(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """With minus its first two derivatives."""

    @abstractmethod
    def log_cdf(self, z: Floats) -> Floats: ...

    @abstractmethod
    def quantile(self, q: Any) -> Any: ...

    @abstractmethod
    def squared_area(self, z: Floats) -> Floats:
        """The integral, up to z, of the square of the distribution function."""

    def given(self, shapes: Sequence[Any]) -> "Symmetric":
        return self

    def derivatives(self, cases: Cases) -> Derivatives:
        error, log_variance = self.given(cases.predictors[2:]), cases.predictors[1]
        inverse = np.exp(log_variance * -0.5)
        z, ends = (cases.y - cases.predictors[0]) * inverse, None
        if cases.censored is not None:
            rows, below, above = cases.censored
            at, by = z[rows], inverse[rows]
            ends = Ends(rows, at + below * by, at + above * by, (above - below) * by)
        log_density, of_mean, of_variance, *observed = standard = error.standard_terms(z, log_variance, ends, True)
        once = cases.weighted(inverse)
        twice, precision = once * inverse, np.full(z.size, self.typical_information(cases.predictors[2:])[0])
        if ends is not None:
            precision[ends.rows] = np.abs(observed[0][ends.rows])
        scores = [of_mean * once, cases.weighted(of_variance)]
        information = {(0, 0): observed[0] * twice, (0, 1): observed[1] * once, (1, 1): cases.weighted(observed[2])}
        if self.shapes:
            slopes, bend = self.by_shape(cases.predictors[2], standard[:3], z, log_variance, ends)
            scores.append(cases.weighted(slopes[0]))
            information[0, 2], information[1, 2] = slopes[1] * -once, cases.weighted(-slopes[2])
            information[2, 2] = cases.weighted(-bend)
        loglik = cases.total(log_density) - cases.total(log_variance) / 2
        return Derivatives(loglik, scores, information, precision * twice)

    def standard_terms(self, z: Floats, log_variance: Floats, ends: Ends | None, is_whole: bool) -> list[Floats]:
        """For a scale of 1: the log density, the two scores, and if `is_whole`, the observed information."""
        log_density, slope, bend = self.log_density(z)
        terms = [log_density, slope.copy(), (z * slope - 1) / 2]
        if is_whole:
            across = (slope + z * bend) / 2
            terms += [bend, across, z * across / 2]
        if ends is None:
            return terms

        rows, low, high, width = ends
        if (is_narrow := width * (1 + np.abs(slope[rows])) < _NARROW).any():
            narrow = rows[is_narrow]
            terms[0][narrow] += np.log(width[is_narrow]) + log_variance[narrow] / 2
            rows, low, high = rows[~is_narrow], low[~is_narrow], high[~is_narrow]
        # Mirrored into the lower tail, where the distribution function keeps its digits.
        sign = np.where(low + high > 0, -1.0, 1.0)
        low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        log_share, two = self.log_cdf(high), np.flatnonzero(np.isfinite(low))
        log_share[two] += np.log(-np.expm1(self.log_cdf(low[two]) - log_share[two]))
        sums = -self._at_an_end(high, log_share)
        sums[:, two] += self._at_an_end(low[two], log_share[two])
        mean, spread = sums[:2]
        of_censored = [log_share + log_variance[rows] / 2, sign * mean, spread / 2, mean * mean - sums[2]]
        of_censored += [sign * (mean * spread + mean - sums[3]) / 2, (spread * spread + spread - sums[4]) / 4]
        for line, values in zip(terms, of_censored, strict=False):
            line[rows] = values
        return terms

    def by_shape(
        self, shape: float, here: list[Floats], z: Floats, log_variance: Floats, ends: Ends | None
    ) -> tuple[list[Floats], Floats]:
        """The slopes of `here` in a third predictor, and the first one's bend, by differences."""
        step = 2e-5  # leaves errors below 1e-4 standard errors in a million rows
        a, b = step, 2 * step if shape < step else -step
        near, far = (self.given([shape + move]).standard_terms(z, log_variance, ends, False) for move in (a, b))
        gaps = [(one - value, other - value) for value, one, other in zip(here, near, far, strict=False)]
        slopes = [one * (b / a / (b - a)) - other * (a / b / (b - a)) for one, other in gaps]
        return slopes, (gaps[0][1] / b - gaps[0][0] / a) * (2 / (b - a))

    def _at_an_end(self, end: Floats, log_share: Floats) -> Floats:
        log_density, slope, _ = self.log_density(end)
        hazard = np.exp(log_density - log_share)
        return np.array([hazard, (moment := end * hazard), slope * hazard, (bent := slope * moment), end * bent])

    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information:
        (_, log_variance, *shapes), error = cases.predictors, self.given(cases.predictors[2:])
        ends = (_standard(limits[k], cases.predictors) if k in limits else end for k, end in OPEN.items())
        totals: dict[Any, Any] = dict.fromkeys(pairs_of(len(cases.predictors)), 0.0)
        for mass in error.standard_masses(ends, 1e-12):
            zeros = np.zeros(mass.y.size)
            scores = self.derivatives(
                Cases(mass.y, [zeros, zeros, *shapes], None, beyond(mass.side, zeros.size))
            ).scores
            totals = {(j, k): total + mass.chance * scores[j] * scores[k] for (j, k), total in totals.items()}
        inverse = np.exp(log_variance / -2)
        return {pair: cases.weighted(total * inverse ** pair.count(0)) for pair, total in totals.items()}

    def standard_masses(self, ends: Iterable[Any], neglected: float) -> Iterator[Mass]:
        far = min(-self.quantile(neglected), 1e30)
        low, high = np.arcsinh(np.broadcast_arrays(*(np.atleast_1d(np.clip(end, -far, far)) for end in ends)))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            z = np.sinh(t := (low + high + node * (high - low)) / 2)
            yield Mass(z, weight * (high - low) / 2 * np.cosh(t) * np.exp(self.log_density(z)[0]))
        for side, z in ((-1, np.sinh(low)), (1, np.sinh(high))):
            yield Mass(z, np.exp(self.log_cdf(-side * z)), side)

    def masses(self, predictors: Sequence[Any], left: Any, right: Any) -> Iterator[Mass]:
        ends, scale = (
            (_standard(end, predictors) if np.ndim(end) else end for end in (left, right)),
            np.exp(predictors[1] / 2),
        )
        for z, chance, side in self.standard_masses(ends, 1e-30):
            yield Mass(np.clip(predictors[0] + scale * z, left, right), chance, side)

    def step_weights(self, k: int, cases: Cases, derivatives: Derivatives, score: Floats, damping: float) -> Floats:
        observed, score = derivatives.information[k, k], derivatives.scores[k]
        if k:
            safe = np.full(observed.size, self.typical_information(cases.predictors[2:])[k])
            if cases.censored is not None:
                rows = cases.censored.rows[np.isinf(cases.censored.above - cases.censored.below)]
                safe[rows] /= 100
            return np.maximum(observed, 0) * (1 - damping) + damping * np.maximum(cases.weighted(safe), abs(score) / 2)
        if self.is_log_concave and not damping:
            return np.maximum(observed, 0)
        # Far out, this is the curvature of the quadratic that touches the log density and lies below it.
        residual = cases.y - cases.predictors[0]
        safe = np.maximum(abs(observed), score**2 / (abs(score * residual) + cases.weighted(1.0) + 1e-300))
        return np.maximum(observed, safe * max(2 * damping, _LEAST_SHARE))

    def unit(self, k: int, cases: Cases) -> Any:
        return 1.0 if k else np.exp(cases.predictors[1] / 2)

    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        return predictors[0], np.exp(predictors[1] / 2) * np.sqrt(self.given(predictors[2:]).variance)

    def mean(self, predictors: Sequence[Any]) -> Floats:
        return predictors[0]

    def moment_slopes(self, predictors: Sequence[Any]) -> Floats:
        slopes = super().moment_slopes([0 * predictors[1], *predictors[1:]])
        slopes[0, 0], slopes[1, 1] = 1, self.moments(predictors)[1] / 2
        return slopes

    def log_tails(self, y: Any, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        z = _standard(y, predictors)
        return self.log_cdf(z), self.log_cdf(-z)

    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        return predictors[0] + np.multiply.outer(self.quantile(q), np.exp(predictors[1] / 2))

    def crps(self, y: Floats, predictors: Sequence[Any], left: Any, right: Any) -> Floats:
        z, area = _standard(y, predictors), np.zeros(y.size)
        for limit, sign in ((left, 1), (right, -1)):
            end = sign * _standard(limit, predictors)
            beyond = np.where(np.isinf(end), 0.0, self.squared_area(np.nan_to_num(end, nan=np.nan, neginf=0)))
            area += self.squared_area(sign * z) - beyond
        return np.exp(predictors[1] / 2) * np.maximum(area, 0)


def _standard(y: Any, predictors: Sequence[Any]) -> Floats:
    return (y - predictors[0]) / np.exp(predictors[1] / 2)
