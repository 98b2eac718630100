"""All that follows from the predictors of some rows, whether they came from arrays or from a table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from daskhet._data.faults import bad_values, describe_fault
from daskhet._engine.merging import Spread
from daskhet._errors import warn
from daskhet._families.censoring import OPEN, censored_rows, reaches, reversed_limits, stand_in
from daskhet._families.family import Cases, Family
from daskhet._inference.result import Result
from daskhet._types import Floats

T = TypeVar("T")
_SAMPLE_ROWS = 20_000
ALIAS_TOLERANCE = 1e-3  # far above what collinearity leaves in a fitted row, and far below a departure from it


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


def as_table(lines: Any, data: Any) -> Any:
    """Of `Prediction.table`, with the index of a pandas frame."""
    columns = ["mean", "std", "lower", "upper", "mean_se"]
    if isinstance(lines, np.ndarray):
        return pd.DataFrame(lines, data.index if isinstance(data, pd.DataFrame) else None, columns)
    import dask.dataframe as dd

    return dd.from_dask_array(lines, columns, data.index if isinstance(data, dd.DataFrame) else None)


class Units(NamedTuple):
    """Between a column and the response that a formula makes of it."""

    to_response: Callable[[Floats], Floats] = np.positive
    to_column: Callable[[Floats], Floats] = np.positive
    is_rising: bool = True


_quietly = np.errstate(all="ignore")  # of missing values, and of the ends of a support


@dataclass(frozen=True)
class Prediction:
    """A row of a table that misses a value has NaN."""

    family: Family
    predictors: Sequence[Floats]
    y: Floats
    weight: Floats
    limits: Mapping[str, Floats] = field(default_factory=dict)
    units: Units | None = None  # if forecasts are to be of the response as it is observed
    fitted: "Prediction | None" = None  # at the fitted effects, if this one allows for their errors
    mean_errors: Floats | float = np.nan
    aliases: Floats | float = 0.0  # the predictors of `Result.alias`, for a table

    @classmethod
    def of(
        cls, result: Result, predictors: Any, vectors: Mapping[str, Any] | None = None, units: Units | None = None
    ) -> "Prediction":
        """`vectors` may have y, sample_weight and the limits."""
        given = {"y": np.nan, "sample_weight": 1.0, **(vectors or {})}
        lines = {name: np.broadcast_to(values, predictors[0].shape) for name, values in given.items()}
        if len(lines) > 2 and (fault := reversed_limits(lines)) and fault[1].any():
            raise ValueError(
                f"In some rows {fault[0]} cannot be right: the lower end is not below the upper. Correct them."
            )
        if "event" in lines and (bad := bad_values("event", lines["event"]) & ~np.isnan(lines["event"])).any():
            raise ValueError(describe_fault("event", lines["event"][bad.argmax()], "some row"))
        predictors = list(predictors[: len(result.structure.parts)])
        return cls(result.distribution, predictors, lines.pop("y"), lines.pop("sample_weight"), lines, units)

    @classmethod
    def of_no_rows(cls, result: Result) -> "Prediction":
        return cls.of(result, np.empty((len(result.structure.parts), 0)))

    @property
    def is_known(self) -> Any:
        return ~np.isnan(self.predictors).any(axis=0)

    @_quietly
    def mean(self) -> Floats:
        return self._observed_moments(1)[0] if self._is_changed else self.family.mean(self.predictors)

    @_quietly
    def mean_and_std(self) -> Floats:
        if self.fitted:
            return self.fitted.mean_and_std()
        return np.stack(self._observed_moments(2) if self._is_changed else self.family.moments(self.predictors)).T

    @_quietly
    def mean_slopes(self) -> Floats:
        """In each predictor."""
        if self.family.is_location and not (self.family.mean_needs_all or self._is_changed):
            return np.outer(np.eye(len(self.predictors))[0], np.ones(self.y.size))
        cases = Cases(self.predictors[0], self.predictors)
        slopes = np.array(self.family.slopes(lambda moved: replace(self, predictors=moved).mean(), cases))
        slopes[1:] *= self.family.mean_needs_all or self._is_changed
        return slopes

    def table(self, tail: float) -> Floats:
        return np.column_stack(
            [self.mean_and_std(), self.interval(tail), np.broadcast_to(self.mean_errors, self.y.shape)]
        )

    @_quietly
    def quantile(self, q: Floats) -> Floats:
        units = self.units or Units()
        return units.to_column(self._within(self.family.quantiles(q if units.is_rising else 1 - q, self.predictors))).T

    def interval(self, tail: float) -> Floats:
        return self.quantile(np.array([tail, 1 - tail]))

    @_quietly
    def cdf(self) -> Floats:
        y = self._exact()
        if self.units and not self.units.is_rising:
            before = np.where(y > self._limits[0], self.family.before(y), -np.inf)
            above = np.exp(self.family.log_tails(before, self.predictors)[1])
            return np.where(self.is_known & ~np.isnan(y), above * (y <= self._limits[1]), np.nan)
        below = np.exp(self.family.log_tails(self._within(y), self.predictors)[0])
        within = np.where(reaches(y, self.limits, "right"), 1.0, below)
        is_under = (y < self._limits[0]) & ~reaches(y, {"right": self.limits.get("left", y)}, "right")
        return np.where(np.isnan(below), np.nan, np.where(is_under, 0.0, within))

    @_quietly
    def crps(self) -> Floats:
        return self.family.crps(self._within(self._exact(True)), self.predictors, *self._limits)

    @_quietly
    def standardized(self) -> Floats:
        mean, std = self.family.moments(self.predictors)
        return (stand_in(self._vectors) - mean) / np.where(np.isinf(std), np.exp(self.predictors[1] / 2), std)

    @_quietly
    def z_scores(self) -> Floats:
        """Normal if the model is right. A row that has a range is drawn within it (Dunn and Smyth, 1996)."""
        ends = np.array([y := stand_in(self._vectors), y])
        if (censored := censored_rows(self._vectors)) is not None:
            ends[:, censored.rows] += np.array(censored[1:])
        ends[0] = self.family.before(ends[0])
        (below_low, below_high), (above_low, above_high) = self.family.log_tails(ends, self.predictors)
        seed = np.array([np.nansum(self.predictors[0]) + np.nansum(y) * self.family.is_discrete]).view(np.uint32)
        share = np.random.default_rng(seed).uniform(1e-12, 1, y.size)
        below = np.logaddexp(below_low + np.log(share), below_high + np.log1p(-share))
        above = np.logaddexp(above_low + np.log(share), above_high + np.log1p(-share))
        return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))

    @_quietly
    def scores(self) -> "Scores | None":
        rows = self._complete()
        if rows.y.size < np.count_nonzero(self.weight):
            warn("Rows with a missing value were left out of the score. To compare two models, drop them first.")
        if not rows.y.size:
            return None
        y, censored = stand_in(rows._vectors), censored_rows(rows._vectors)
        family = replace(self.family, is_censored=censored is not None)
        loglik = family.loglik(Cases(y, rows.predictors, rows.weight, censored))
        if family.outside(rows._vectors).any():
            warn("Some responses cannot occur in this family, so the log score is minus infinity.")
            loglik = -np.inf
        return Scores(float(loglik), float((rows.weight * (y - rows.mean()) ** 2).sum()), Spread.of(y, rows.weight))

    def sample(self) -> "Sample":
        rows = self._complete()
        y = stand_in(rows._vectors)
        rng = np.random.default_rng(np.array([y.sum()]).view(np.uint32))  # so that two models show the same rows
        lines = np.array([rng.random(y.size), mean := rows.mean(), y - mean, rows.z_scores()])
        return Sample(np.empty((4, 0))) + Sample(lines)

    @property
    def _is_changed(self) -> bool:
        return self.units is not None and (self.units != Units() or bool(self.limits))

    def _observed_moments(self, count: int) -> list[Floats]:
        """By quadrature. Where the very last of a tail that has no limit still counts, a moment is infinite."""
        assert self.units is not None
        median = self.quantile(np.array(0.5))
        sums, of_ends = np.zeros((2, count, median.size))
        for y, chance, side in self.family.masses(self.predictors, *self._limits):
            gap = np.where(chance > 0, self.units.to_column(y) - median, 0)
            sums += (shares := [chance * gap, chance * gap * gap][:count])
            if side:
                of_ends += np.abs(shares) * (y != self._limits[side > 0]) * (chance < 1e-11)
        spread = np.abs(np.diff(self.quantile(np.array([0.01, 0.99])))[:, 0])
        if (
            is_infinite := np.isinf(sums)
            | (of_ends > 1e-3 * (np.abs(sums) + [spread, spread**2][:count])) & (spread > 0)
        ).any():
            warn(
                "The tails are so heavy that the observed mean or spread is infinite, or nearly. Use predict_quantile."
            )
        sums = np.where(is_infinite, np.inf * np.sign(sums), sums)
        stds = (np.where(np.isinf(line), np.inf, np.sqrt(np.abs(line - sums[0] ** 2))) for line in sums[1:])
        return [median + sums[0], *stds]

    @property
    def _limits(self) -> list[Any]:
        return [self.limits.get(name, end) for name, end in OPEN.items()]

    @property
    def _vectors(self) -> dict[str, Floats]:
        return {"y": self.y, **self.limits}

    def _exact(self, needs_event: bool = False) -> Floats:
        is_interval = (self.y < self.limits.get("upper", -np.inf)) | (self.limits.get("event", 1) == 0) & needs_event
        if not is_interval.any():
            return self.y
        kind = "a time with no event" if "event" in self.limits else "an interval"
        warn(f"Rows whose response is {kind} get NaN. Score such rows with log_score.")
        return np.where(is_interval, np.nan, self.y)

    def _within(self, values: Floats) -> Floats:
        return np.clip(values, *self._limits)

    def _complete(self) -> "Prediction":
        kept = self.is_known & ~np.isnan(list(self._vectors.values())).any(axis=0) & (self.weight > 0)
        limits = {name: values[kept] for name, values in self.limits.items()}
        return Prediction(
            self.family, [line[kept] for line in self.predictors], self.y[kept], self.weight[kept], limits
        )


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
    if (rows := np.flatnonzero((np.abs(aliases) > ALIAS_TOLERANCE).any(axis=0))).size:
        warn(
            f"The fitted data cannot support the prediction for {describe(int(rows[0]))}: no fitted row has that "
            "combination of levels or values, so the result depends on which collinear columns were left out. "
            "Fit a model without those."
        )
