"""All that follows from the two predictors of some rows, whether they came from arrays or from a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from daskhet._engine.merging import Spread
from daskhet._errors import warn
from daskhet._inference.result import Result
from daskhet._model.family import Family, log_likelihood
from daskhet._types import Floats

T = TypeVar("T")
_SAMPLE_ROWS = 20_000
_ALIAS_TOLERANCE = 1e-3  # far above what collinearity leaves in a fitted row, and far below a departure from it


def check_level(level: float) -> float:
    """The probability in each tail."""
    if isinstance(level, str) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


@dataclass(frozen=True)
class Prediction:
    """A row of a table that misses a value has NaN."""

    family: Family
    mean: Floats
    log_variance: Floats
    y: Floats
    weight: Floats

    @classmethod
    def of(
        cls, result: Result, predictors: Floats, y: Floats | None = None, weight: Floats | None = None
    ) -> "Prediction":
        mean, log_variance = predictors
        absent = np.broadcast_to(np.nan, mean.shape)
        ones = np.broadcast_to(1.0, mean.shape)
        return cls(result.family, mean, log_variance, absent if y is None else y, ones if weight is None else weight)

    @property
    def std(self) -> Floats:
        return np.exp(self.log_variance / 2)

    def mean_and_std(self) -> Floats:
        return np.stack([self.mean, self.std]).T

    def interval(self, tail: float) -> Floats:
        return self.mean[:, None] + self.std[:, None] * self.family.quantile(tail) * np.array([1, -1])

    def standardized(self) -> Floats:
        return (self.y - self.mean) / self.std

    def scores(self) -> "Scores | None":
        rows = self._complete()
        if rows.y.size < np.count_nonzero(self.weight):
            warn("Rows with a missing value were left out of the score. To compare two models, drop them first.")
        if not (total := float(rows.weight.sum())):
            return None
        residual = rows.y - rows.mean
        deviance = self.family.scores(residual, rows.log_variance, rows.weight).deviance.sum()
        loglik = log_likelihood(total, (rows.weight * rows.log_variance).sum(), deviance)
        return Scores(float(loglik), float((rows.weight * residual**2).sum()), Spread.of(rows.y, rows.weight))

    def sample(self) -> "Sample":
        rows = self._complete()
        seed = np.array([rows.y.sum()]).view(np.uint32)  # so that two models of one response show the same rows
        keys = np.random.default_rng(seed).random(rows.y.size)
        return Sample(np.empty((4, 0))) + Sample(np.array([keys, rows.mean, rows.y - rows.mean, rows.std]))

    def _complete(self) -> "Prediction":
        kept = ~np.isnan(self.mean + self.log_variance + self.y) & (self.weight > 0)
        return replace(self, **{name: getattr(self, name)[kept] for name in ("mean", "log_variance", "y", "weight")})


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
    """The rows with the least random keys: lines of their keys, fitted means, residuals and standard deviations."""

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
