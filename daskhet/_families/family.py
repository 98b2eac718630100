"""What every family does: from a response and K predictors to each row's derivatives, and to forecasts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from daskhet._families.censoring import Censored
from daskhet._types import Floats

LOG_2PI = float(np.log(2 * np.pi))

Pair = tuple[int, int]
Information = Mapping[Pair, Floats]  # each row's, for each two predictors j <= k


def pairs_of(count: int) -> list[Pair]:
    return list(combinations_with_replacement(range(count), 2))


class Cases(NamedTuple):
    """Some rows, as a family sees them."""

    y: Floats  # a censored row's is its stand-in
    predictors: Sequence[Any]  # beyond the first two, one that has no columns is a number
    weight: Floats | None = None
    censored: Censored | None = None

    def weighted(self, values: Any) -> Any:
        return values if self.weight is None else values * self.weight

    def total(self, values: Floats) -> float:
        return float(values.sum() if self.weight is None else self.weight @ values)

    def moved(self, k: int, change: Any) -> "Cases":
        return self._replace(predictors=[*self.predictors[:k], self.predictors[k] + change, *self.predictors[k + 1 :]])


class Derivatives(NamedTuple):
    """Of the log-likelihood in each predictor, for each row and times its weight."""

    loglik: float  # the sum
    scores: Sequence[Floats]
    information: Information  # the observed one
    precision: Floats  # the mean's, but positive, and as free of the response as it can be


class Shape(NamedTuple):
    """A predictor beyond the mean and the variance. The bounds are on its intercept."""

    start: float = 0.0
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True)
class Family(ABC):
    """Its methods run on workers."""

    is_censored: bool = False

    @property
    def shapes(self) -> Sequence[Shape]:
        return ()

    @property
    def is_quadratic(self) -> bool:
        """Whether the best mean is weighted least squares, and the variance's intercept only scales the weights."""
        return False

    # For fitting

    @abstractmethod
    def derivatives(self, cases: Cases) -> Derivatives: ...

    @abstractmethod
    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information: ...

    @abstractmethod
    def typical_information(self, shapes: Sequence[Any]) -> Sequence[float]:
        """About each predictor's, in a row of weight 1 and scale 1 that is not censored."""

    @abstractmethod
    def step_weights(self, k: int, cases: Cases, derivatives: Derivatives, score: Floats, damping: float) -> Floats:
        """A predictor's observed information, kept positive. A `damping` of 1/2 makes Newton's step safe from afar."""

    def unit(self, k: int, cases: Cases) -> Any:
        """A change in a predictor that a row would notice."""
        return 1.0

    def third_derivatives(self, k: int, cases: Cases, derivatives: Derivatives) -> Mapping[int, Floats]:
        """For each j, the slope in predictor k of the information between j and k, unless that is 0."""
        moved = cases.moved(k, 1e-5 * self.unit(k, cases))
        step, after = moved.predictors[k] - cases.predictors[k], self.derivatives(moved).information
        pairs = {sum(pair) - k: pair for pair in after if k in pair}
        return {j: (after[pair] - derivatives.information[pair]) / step for j, pair in pairs.items()}

    # For forecasts of the uncensored response, by a family whose shapes are given

    @abstractmethod
    def moments(self, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""

    @abstractmethod
    def log_tails(self, y: Any, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """The logs of the probabilities below y and above it."""

    @abstractmethod
    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        """A line for each of `q`."""

    @abstractmethod
    def crps(self, y: Floats, predictors: Sequence[Any], left: Any, right: Any) -> Floats:
        """The area between the squared distribution function and its step at y, within the limits."""
