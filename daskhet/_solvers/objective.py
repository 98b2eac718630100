"""What a solver may ask of the log-likelihood, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import Protocol

import numpy as np

from daskhet._solvers.curvature import Curvature
from daskhet._types import Floats

# The weighted Gram matrices are taken again once some row's log-variance may have moved this far. Tuned on the
# reads of the benchmarks `tall`, `flights` and `diamonds`.
STALE_DRIFT = 1.0


class Want(Flag):
    """What a read should bring besides the log-likelihood and the score."""

    NOTHING = 0
    RESCALE = auto()  # also move to the best variance intercept, which takes no further read
    MEAN_GRAM = auto()
    VARIANCE_GRAM = auto()
    MEAN_POWERS = auto()
    VARIANCE_POWERS = auto()
    OPENING = auto()  # this is least squares: check whether the data alone rule out a maximum
    CLOSING = auto()  # this may be the last point: add the checks and the sums that the result needs


@dataclass(frozen=True)
class Degeneracy:
    """Why the likelihood has no maximum, with the first of the rows to blame and the number of them."""

    reason: str
    rows: Sequence[int] = ()
    n_rows: int = 0
    is_censored: bool = False  # whether that is the cause


@dataclass(frozen=True)
class Weighting:
    """The mean's curvature, and the point whose weights it was taken with."""

    curvature: Curvature
    alpha: Floats
    total_precision: float


@dataclass(frozen=True)
class Point:
    theta: Floats  # the mean's parameters, then the variance's
    loglik: float
    score: Floats
    n_mean: int
    weighting: Weighting
    mean_curvature: Curvature  # that of `weighting`, brought to this point's scale
    variance_information: Curvature  # expected, so the same at every point
    variance_curvature: Curvature  # the latest observed one
    total_precision: float = 1.0  # the sum of the mean's weights
    rounding: float = 0.0  # changes in the log-likelihood below this mean nothing
    noise: float = 0.0  # nor do distances, in standard errors, below this
    degeneracy: Degeneracy | None = None
    closed: bool = False
    mean_powers: Floats | None = None  # where they were asked for: see `Objective.variance_powers`
    variance_powers: Floats | None = None
    joint: Curvature | None = None  # over all of θ, where the two predictors are not orthogonal

    @property
    def alpha(self) -> Floats:
        return self.theta[self.n_mean :]

    @cached_property
    def scoring_step(self) -> Floats:
        if self.joint:
            return self.joint.solve(self.score)
        mean, variance = self.score[: self.n_mean], self.score[self.n_mean :]
        return np.concatenate([self.mean_curvature.solve(mean), self.variance_information.solve(variance)])

    @cached_property
    def distance(self) -> float:
        """How many standard errors away the score puts the optimum, in the direction where that is most."""
        return float(np.sqrt(abs(self.score @ self.scoring_step)))


class RawColumns(Protocol):
    """A predictor's columns as the paper has them: not centred, with the intercept as a column of ones."""

    @property
    def size(self) -> int: ...

    @property
    def magnitudes(self) -> Floats:
        """Each column's largest absolute value."""

    @property
    def raw_totals(self) -> Floats:
        """Each column's sum over the rows."""

    def raw_score(self, score: Floats) -> Floats: ...

    def from_raw_step(self, step: Floats) -> Floats: ...


class Objective(Protocol):
    foresight: float  # within this distance of the optimum, a last step may need no read

    @property
    def mean(self) -> RawColumns: ...

    @property
    def variance(self) -> RawColumns: ...

    def evaluate(self, theta: Floats, base: Point, want: Want = Want.NOTHING) -> Point:
        """One read. Curvatures that are not asked for carry over from `base`."""

    def variance_powers(self, point: Point, tilts: Floats) -> Floats:
        """One read for Σ s·uᵏ·exp(-tilt·u), k = 1, 2, …, where u is a raw variance column over its magnitude."""

    def drift(self, alpha: Floats, other: Floats) -> float:
        """About the most that a row's log-variance differs, beyond a common shift, between two values of α."""


def is_stale(objective: Objective, point: Point, theta: Floats) -> bool:
    """Whether the weights at `theta` are far from those of the point's mean curvature."""
    return objective.drift(point.weighting.alpha, theta[point.n_mean :]) > STALE_DRIFT
