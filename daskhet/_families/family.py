"""What every family does: from a response and K predictors to each row's derivatives, and to forecasts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from daskhet._families.censoring import Censored
from daskhet._types import Array, Floats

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
    typical: Sequence[Floats] = ()  # the same for every predictor, if it differs between rows


class Shape(NamedTuple):
    """A predictor beyond the mean and the variance. One that has bounds is a single number, and not among `params`."""

    name: str
    start: float = 0.0
    bounds: tuple[float, float] | None = None


class Mass(NamedTuple):
    """A node of quadrature over each row's distribution."""

    y: Floats
    chance: Floats
    side: int = 0  # -1 or 1 if it stands for all that lies beyond y


@dataclass(frozen=True)
class Family(ABC):
    """Its methods run on workers."""

    is_censored: bool = False

    is_location = True  # whether the first predictor only shifts the response
    is_discrete = False  # then the likelihood is bounded
    has_variance = True
    has_variance_level = True  # unless the response cannot tell it from the size of the mean
    extremes = ""  # the responses that are likeliest where the mean is infinite, if there are such
    mean_needs_all = False  # whether the mean of the response depends on more than the first predictor
    has_a_limit = False  # whether a predictor may rightly be infinite
    titles = ("Mean", "Log-variance")

    @property
    def shapes(self) -> Sequence[Shape]:
        return ()

    @property
    def names(self) -> list[str]:
        """Of its predictors."""
        return ["mean", "variance", *(shape.name for shape in self.shapes)]

    @property
    def is_quadratic(self) -> bool:
        """Whether the best mean is weighted least squares, and the variance's intercept only scales the weights."""
        return False

    def given(self, shapes: Sequence[Any]) -> "Family":
        """With any shape that is a single number fixed."""
        return self

    def outside(self, vectors: Mapping[str, Array]) -> Array:
        """The rows whose response cannot occur."""
        return np.zeros(vectors["y"].size, bool)

    def open_ends(self, y: Floats, censored: Censored | None) -> Array:
        """Two lines: the rows whose likelihood rises for ever as the mean falls, and as it rises."""
        ends = np.zeros((2, y.size), bool)
        if censored is not None:
            ends[:, censored.rows] = np.isinf(censored[1:])
        return ends

    def open_kinds(self, has_limits: bool) -> str:
        """What such rows are, in words. Empty if there can be none."""
        return " or ".join(filter(None, [self.extremes, "censored" * has_limits]))

    def tally(self, cases: Cases) -> Any:
        """Sums over the rows at the optimum, for `remarks`. The first counts the rows at a limit, if it has one."""
        return 0.0

    def remarks(self, tally: Any, n_obs: float) -> list[str]:
        """For the summary."""
        return []

    # For fitting

    @abstractmethod
    def derivatives(self, cases: Cases) -> Derivatives: ...

    @abstractmethod
    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information: ...

    def typical_information(self, shapes: Sequence[Any]) -> Sequence[float]:
        """About each predictor's, in an uncensored row of weight 1 and scale 1, unless `Derivatives` has it."""
        return ()

    def precision_slopes(self, cases: Cases) -> Mapping[int, Any]:
        """About those of the log of the mean's information, in the later predictors."""
        return {1: -1.0}

    def least_log_variance(self, levels: Sequence[float]) -> float:
        """Below which its density has no digits left."""
        return -np.inf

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

    def loglik(self, cases: Cases) -> float:
        return self.derivatives(cases).loglik

    @abstractmethod
    def mean(self, predictors: Sequence[Any]) -> Floats: ...

    def moment_slopes(self, predictors: Sequence[Any]) -> Floats:
        """Of the two moments, in each predictor, for each row."""
        return np.stack(self.slopes(self.moments, Cases(predictors[0], predictors)), axis=1)

    def slopes(self, function: Callable[[Sequence[Any]], Any], cases: Cases) -> list[Floats]:
        """Of a function of the predictors, in each of them, by differences."""
        slopes = []
        for k in range(len(cases.predictors)):
            step = 1e-4 * self.unit(k, cases)
            above, below = (np.array(function(cases.moved(k, move).predictors)) for move in (step, -step))
            slopes.append((above - below) / (2 * step))
        return slopes

    def before(self, y: Floats) -> Floats:
        """The value whose cdf is the probability of less than y."""
        return y

    @abstractmethod
    def masses(self, predictors: Sequence[Any], left: Any, right: Any) -> Iterator[Mass]:
        """Of the response within the limits."""

    @abstractmethod
    def log_tails(self, y: Any, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """The logs of the probabilities below y and above it."""

    @abstractmethod
    def quantiles(self, q: Floats, predictors: Sequence[Any]) -> Floats:
        """A line for each of `q`."""

    @abstractmethod
    def crps(self, y: Floats, predictors: Sequence[Any], left: Any, right: Any) -> Floats:
        """The area between the squared distribution function and its step at y, within the limits."""
