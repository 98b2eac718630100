"""All that follows from the two predictors of some rows, whether they came from arrays or from a table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import ndtri_exp

from daskhet._engine.merging import Spread
from daskhet._errors import warn
from daskhet._inference.result import Result
from daskhet._model.censoring import censored_rows, reversed_limits, stand_in
from daskhet._model.densities import Density, Gaussian
from daskhet._model.family import LocationScale, log_likelihood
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
    found = np.asarray(q)
    if found.dtype.kind not in "iuf" or found.ndim > 1 or not found.size or not ((found > 0) & (found < 1)).all():
        raise ValueError(f"q must be a probability between 0 and 1, such as 0.9, or a list of them, not {q!r}.")
    return found


@dataclass(frozen=True)
class Prediction:
    """A row of a table that misses a value has NaN."""

    density: Density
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
        own = {name: np.broadcast_to(values, mean.shape) for name, values in given.items()}
        if len(own) > 2 and (fault := reversed_limits(own)) and fault[1].any():
            raise ValueError(
                f"In some rows {fault[0]} cannot be right: the lower end is not below the upper. Correct them."
            )
        return cls(result.density, mean, log_variance, own.pop("y"), own.pop("sample_weight"), own)

    @property
    def scale(self) -> Floats:
        return np.exp(self.log_variance / 2)

    @property
    def std(self) -> Floats:
        return self.scale * np.sqrt(self.density.variance)

    def mean_and_std(self) -> Floats:
        return np.stack([self.mean, self.std]).T

    def quantile(self, q: Floats) -> Floats:
        return self._observed(self.mean + np.multiply.outer(self.density.quantile(q), self.scale)).T

    def interval(self, tail: float) -> Floats:
        return self._observed(self.mean + np.outer([1, -1], self.density.quantile(tail) * self.scale)).T

    def cdf(self) -> Floats:
        z = self._standard(self._observed(y := self._exact()))
        within = np.where(y >= self.limits.get("right", np.inf), 1.0, np.exp(self.density.log_cdf(z)))
        return np.where(np.isnan(z), np.nan, np.where(y < self.limits.get("left", -np.inf), 0.0, within))

    def crps(self) -> Floats:
        """The area between the squared distribution function and its step at y, within the limits."""
        z, found = self._standard(self._observed(self._exact())), np.zeros(self.mean.size)
        for name, sign in (("left", 1), ("right", -1)):
            end = sign * self._standard(self.limits.get(name, -sign * np.inf))
            beyond = np.where(np.isinf(end), 0.0, self.density.squared_area(np.nan_to_num(end, nan=np.nan, neginf=0)))
            found += self.density.squared_area(sign * z) - beyond
        return self.scale * np.maximum(found, 0)

    def standardized(self) -> Floats:
        return (stand_in(self._vectors) - self.mean) / (self.std if np.isfinite(self.density.variance) else self.scale)

    def scores(self) -> "Scores | None":
        rows = self._complete()
        if rows.y.size < np.count_nonzero(self.weight):
            warn("Rows with a missing value were left out of the score. To compare two models, drop them first.")
        if not (total := float(rows.weight.sum())):
            return None
        y, family = stand_in(rows._vectors), LocationScale(self.density)
        with np.errstate(all="ignore"):
            deviance = family.scores(
                y - rows.mean, rows.log_variance, rows.weight, censored_rows(rows._vectors)
            ).deviance
        loglik = log_likelihood(total, (rows.weight * rows.log_variance).sum(), deviance.sum())
        return Scores(float(loglik), float((rows.weight * (y - rows.mean) ** 2).sum()), Spread.of(y, rows.weight))

    def sample(self) -> "Sample":
        rows = self._complete()
        y = stand_in(rows._vectors)
        rng = np.random.default_rng(np.array([y.sum()]).view(np.uint32))  # so that two models show the same rows
        keys, residual = rng.random(y.size), y - rows.mean
        return Sample(np.empty((4, 0))) + Sample(
            np.array([keys, rows.mean, residual, rows._normal_scores(residual, rng)])
        )

    def _normal_scores(self, residual: Floats, rng: np.random.Generator) -> Floats:
        """Normal if the model is right. A censored row's is drawn between those of its ends (Dunn and Smyth, 1996)."""
        z, censored = residual / self.scale, censored_rows(self._vectors)
        if censored is None and isinstance(self.density, Gaussian):
            return z
        ends = np.array([z, z])
        if censored is not None:
            ends[:, censored.rows] += np.array(censored[1:]) / self.scale[censored.rows]
        sign, share = np.where(ends.sum(axis=0) > 0, -1, 1), rng.uniform(1e-12, 1, z.size)
        one, other = (self.density.log_cdf(sign * end) for end in ends)
        return sign * ndtri_exp(np.logaddexp(one + np.log(share), other + np.log1p(-share)))

    @property
    def _vectors(self) -> dict[str, Floats]:
        return {"y": self.y, **self.limits}

    def _exact(self) -> Floats:
        if not (is_interval := self.y < self.limits.get("upper", -np.inf)).any():
            return self.y
        warn("Rows whose response is an interval get NaN. Score such rows with log_score.")
        return np.where(is_interval, np.nan, self.y)

    def _standard(self, values: Floats | float) -> Floats:
        return (values - self.mean) / self.scale

    def _observed(self, values: Floats) -> Floats:
        return np.clip(values, self.limits.get("left", -np.inf), self.limits.get("right", np.inf))

    def _complete(self) -> "Prediction":
        kept = ~np.isnan([self.mean, self.log_variance, *self._vectors.values()]).any(axis=0) & (self.weight > 0)
        own = {name: getattr(self, name)[kept] for name in ("mean", "log_variance", "y", "weight")}
        return replace(self, **own, limits={name: values[kept] for name, values in self.limits.items()})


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
