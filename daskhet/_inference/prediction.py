"""All that follows from the two predictors of some rows, whether they came from arrays or from a table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import ndtri_exp

from daskhet._engine.merging import Spread
from daskhet._errors import warn
from daskhet._families.censoring import censored_rows, reaches, reversed_limits, stand_in
from daskhet._families.family import Cases, Family
from daskhet._inference.result import Result
from daskhet._types import Floats

T = TypeVar("T")
_SAMPLE_ROWS = 20_000
_ALIAS_TOLERANCE = 1e-3  # far above what collinearity leaves in a fitted row, and far below a departure from it


def check_level(level: float) -> float:
    """The probability in each tail."""
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def check_quantiles(q: Any) -> Floats:
    quantiles = np.asarray(q)
    is_list = quantiles.dtype.kind in "iuf" and quantiles.ndim <= 1 and quantiles.size
    if not (is_list and ((quantiles > 0) & (quantiles < 1)).all()):
        raise ValueError(f"q must be a probability between 0 and 1, such as 0.9, or a list of them, not {q!r}.")
    return quantiles


@dataclass(frozen=True)
class Prediction:
    """A row of a table that misses a value has NaN."""

    family: Family
    mean: Floats
    log_variance: Floats
    y: Floats
    weight: Floats
    limits: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(
        cls, result: Result, predictors: Floats, vectors: Mapping[str, Floats | float] | None = None
    ) -> "Prediction":
        """`vectors` may have y, sample_weight and the limits."""
        (mean, log_variance), given = predictors, {"y": np.nan, "sample_weight": 1.0, **(vectors or {})}
        lines = {name: np.broadcast_to(values, mean.shape) for name, values in given.items()}
        if len(lines) > 2 and (fault := reversed_limits(lines)) and fault[1].any():
            raise ValueError(
                f"In some rows {fault[0]} cannot be right: the lower end is not below the upper. Correct them."
            )
        return cls(result.distribution, mean, log_variance, lines.pop("y"), lines.pop("sample_weight"), lines)

    @property
    def scale(self) -> Floats:
        return np.exp(self.log_variance / 2)

    @property
    def std(self) -> Floats:
        return self.family.moments(self._predictors)[1]

    def mean_and_std(self) -> Floats:
        return np.stack(self.family.moments(self._predictors)).T

    def quantile(self, q: Floats) -> Floats:
        return self._observed(self.family.quantiles(q, self._predictors)).T

    def interval(self, tail: float) -> Floats:
        return self.quantile(np.array([tail, 1 - tail]))

    def cdf(self) -> Floats:
        below = np.exp(self.family.log_tails(self._observed(y := self._exact()), self._predictors)[0])
        within = np.where(reaches(y, self.limits, "right"), 1.0, below)
        is_under = (y < self.limits.get("left", -np.inf)) & ~reaches(y, {"right": self.limits.get("left", y)}, "right")
        return np.where(np.isnan(below), np.nan, np.where(is_under, 0.0, within))

    def crps(self) -> Floats:
        limits = self.limits.get("left", -np.inf), self.limits.get("right", np.inf)
        return self.family.crps(self._observed(self._exact()), self._predictors, *limits)

    def standardized(self) -> Floats:
        return (stand_in(self._vectors) - self.mean) / np.where(np.isinf(std := self.std), self.scale, std)

    def z_scores(self) -> Floats:
        """Normal if the model is right. A censored row's is drawn between those of its ends (Dunn and Smyth, 1996)."""
        ends = np.array([y := stand_in(self._vectors), y])
        if (censored := censored_rows(self._vectors)) is not None:
            ends[:, censored.rows] += np.array(censored[1:])
        (below_low, below_high), (above_low, above_high) = self.family.log_tails(ends, self._predictors)
        share = np.random.default_rng(np.array([np.nansum(self.mean)]).view(np.uint32)).uniform(1e-12, 1, y.size)
        with np.errstate(invalid="ignore"):  # of missing values
            below = np.logaddexp(below_low + np.log(share), below_high + np.log1p(-share))
            above = np.logaddexp(above_low + np.log(share), above_high + np.log1p(-share))
        return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))

    def scores(self) -> "Scores | None":
        rows = self._complete()
        if rows.y.size < np.count_nonzero(self.weight):
            warn("Rows with a missing value were left out of the score. To compare two models, drop them first.")
        if not rows.y.size:
            return None
        y, censored = stand_in(rows._vectors), censored_rows(rows._vectors)
        family = replace(self.family, is_censored=censored is not None)
        with np.errstate(all="ignore"):
            loglik = family.derivatives(Cases(y, rows._predictors, rows.weight, censored)).loglik
        return Scores(float(loglik), float((rows.weight * (y - rows.mean) ** 2).sum()), Spread.of(y, rows.weight))

    def sample(self) -> "Sample":
        rows = self._complete()
        y = stand_in(rows._vectors)
        rng = np.random.default_rng(np.array([y.sum()]).view(np.uint32))  # so that two models show the same rows
        lines = np.array([rng.random(y.size), rows.mean, y - rows.mean, rows.z_scores()])
        return Sample(np.empty((4, 0))) + Sample(lines)

    @property
    def _predictors(self) -> list[Floats]:
        return [self.mean, self.log_variance]

    @property
    def _vectors(self) -> dict[str, Floats]:
        return {"y": self.y, **self.limits}

    def _exact(self) -> Floats:
        if not (is_interval := self.y < self.limits.get("upper", -np.inf)).any():
            return self.y
        warn("Rows whose response is an interval get NaN. Score such rows with log_score.")
        return np.where(is_interval, np.nan, self.y)

    def _observed(self, values: Floats) -> Floats:
        return np.clip(values, self.limits.get("left", -np.inf), self.limits.get("right", np.inf))

    def _complete(self) -> "Prediction":
        kept = ~np.isnan([self.mean, self.log_variance, *self._vectors.values()]).any(axis=0) & (self.weight > 0)
        lines = {name: getattr(self, name)[kept] for name in ("mean", "log_variance", "y", "weight")}
        return replace(self, **lines, limits={name: values[kept] for name, values in self.limits.items()})


class Predictions(Protocol):
    """The predictions of all rows, which may be too many to hold."""

    def each(self, function: Callable[[Prediction], Floats]) -> Any:
        """The function's rows, one under another. A Dask array for lazy input."""

    def total(self, function: Callable[[Prediction], T]) -> T:
        """The function's values, added up."""


class Scores(NamedTuple):
    """Weighted sums over some rows."""

    loglik: float
    unexplained: float
    y: Spread

    @property
    def log_score(self) -> float:
        return self.loglik / self.y.weight

    @property
    def r_squared(self) -> float:
        return float(1 - self.unexplained / self.y.squares if self.y.squares else self.unexplained == 0)


@dataclass(frozen=True)
class Sample:
    """The rows with the least random keys: lines of their keys, fitted means, residuals and standardized ones."""

    lines: Floats

    def __add__(self, other: "Sample") -> "Sample":
        lines = np.hstack([self.lines, other.lines])
        return Sample(lines[:, np.argsort(lines[0])[:_SAMPLE_ROWS]])


def warn_of_aliases(aliases: Floats, describe: Callable[[int], str]) -> None:
    """`aliases` has the predictors of `Result.alias`."""
    if (rows := np.flatnonzero((np.abs(aliases) > _ALIAS_TOLERANCE).any(axis=0))).size:
        warn(
            f"The fitted data cannot support the prediction for {describe(int(rows[0]))}: no fitted row has that "
            "combination of levels or values, so the result depends on which collinear columns were left out. "
            "Fit a model without those."
        )
