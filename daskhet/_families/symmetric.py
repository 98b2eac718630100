"""Families of a mean plus a scaled, symmetric error, censored or not. A subclass gives the error of scale 1."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._families.censoring import OPEN, beyond
from daskhet._families.family import Cases, Derivatives, Family, Information, Mass, pairs_of
from daskhet._kernels import location_scale
from daskhet._types import Floats

_NODES, _STEP = 96, 2e-5
_LEAST_SHARE = 0.1  # of the safe weight, where the log density is not concave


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
        z, typical = (cases.y - cases.predictors[0]) * inverse, self.typical_information(cases.predictors[2:])[0]
        log_density, *scores, of_mean, across, of_variance, precision = lines = error.lines(cases, z, inverse, typical)
        information = {(0, 0): of_mean, (0, 1): across, (1, 1): of_variance}
        if self.shapes:  # by differences, whose errors are below 1e-4 standard errors in a million rows
            a, b = _STEP, 2 * _STEP if cases.predictors[2] < _STEP else -_STEP
            near, far = (
                self.given([cases.predictors[2] + move]).lines(cases, z, inverse) - lines[:3] for move in (a, b)
            )
            slopes = near * (-b / a / (b - a)) + far * (a / b / (b - a))
            scores.append(-slopes[0])
            information |= {(0, 2): slopes[1], (1, 2): slopes[2], (2, 2): (near[0] / a - far[0] / b) * (2 / (b - a))}
        return Derivatives(log_density.sum() - cases.total(log_variance) / 2, scores, information, precision)

    def lines(self, cases: Cases, z: Floats, inverse: Floats, typical: float = 0.0) -> Floats:
        """As `location_scale` has them. Without the mean's typical information, only the first three."""
        out, error = np.empty((7 if typical else 3, z.size + 24)), self.log_density(z)
        weight = np.empty(0) if cases.weight is None else np.array(cases.weight, float)
        location_scale.exact_rows(z, inverse, weight, error, float(typical), out)
        if cases.censored is not None:
            rows, below, above = cases.censored
            low, high, signs = location_scale.mirrored_ends(z, inverse, error[1], rows, below, above)
            log_share, two, sums = self.log_cdf(high), np.flatnonzero(np.isfinite(low)), np.zeros((rows.size, 5))
            log_share[two] += np.log(-np.expm1(self.log_cdf(low := low[two]) - log_share[two]))
            for which, sign, ends in ((np.arange(rows.size), -1.0, high), (two, 1.0, low)):
                location_scale.add_an_end(sums, which, sign, ends, *self.log_density(ends)[:2], log_share)
            log_variance = np.array(cases.predictors[1])
            location_scale.censored_rows(
                rows, signs, log_share, sums, above - below, log_variance, inverse, weight, out
            )
        return out[:, : z.size]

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
            (
                _standard(end, predictors) if np.isfinite(end).any() else np.max(end, initial=-np.inf)
                for end in (left, right)
            ),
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
