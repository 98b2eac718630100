"""What a solver may ask of the objective, and what it gets back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Any, Protocol

import numpy as np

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
    RANK = auto()  # a curvature in blocks gets a low rank, or a higher one
    MEAN_POWERS = auto()
    VARIANCE_POWERS = auto()
    OPENING = auto()  # this is least squares: check whether the data alone rule out a maximum
    CLOSING = auto()  # this may be the last point: add the checks and the sums that the result needs


class Curvature(Protocol):
    """Says which surrogate a step maximizes. With one column to a block, that is the paper's."""

    @property
    def n_blocks(self) -> int: ...

    def solve(self, score: Floats) -> Floats:
        """The step to the surrogate's maximum."""


@dataclass(frozen=True)
class Degeneracy:
    """Why the likelihood has no maximum, with the first of the rows to blame and the number of them."""

    reason: str
    rows: Sequence[int] = ()
    n_rows: int = 0
    is_separation: bool = False  # whether a predictor is infinite in those rows, and not their precision


@dataclass(frozen=True)
class Point:
    theta: Floats
    loglik: float  # or its Laplace approximation
    score: Floats
    spans: Sequence[slice]  # of each predictor in θ
    information: Sequence[Curvature]  # for each predictor: what measures distances
    surrogates: Sequence[Curvature]  # and what steers best
    weighted_at: Floats  # where the mean's Gram matrix was taken
    total_precision: float = 1.0  # the sum of the mean's weights
    rounding: float = 0.0  # changes in the log-likelihood below this mean nothing
    noise: float = 0.0  # nor do distances, in standard errors, below this
    carried: Any = None  # a vector, if the next score needs what this one's read found
    damping: float = 0.0  # of the weights in Laplace's determinants; values under two of these cannot be compared
    degeneracy: Degeneracy | None = None
    closed: bool = False
    powers: Mapping[int, Floats] = field(default_factory=dict)  # by predictor: see `Climbable.variance_powers`
    joint: Curvature | None = None  # over all of θ, where the predictors are not orthogonal

    def solve(self, score: Floats) -> Floats:
        if self.joint:
            return self.joint.solve(score)
        both = zip(self.information, self.spans, strict=True)
        return np.concatenate([curvature.solve(score[span]) for curvature, span in both])

    @cached_property
    def scoring_step(self) -> Floats:
        return self.solve(self.score)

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


class Climbable(Protocol):
    """The objective, as a solver sees it."""

    foresight: float  # within this distance of the optimum, a last step may need no read
    most_loss: float  # of a step that mixing may accept, however far the optimum is

    @property
    def mean(self) -> RawColumns: ...

    @property
    def variance(self) -> RawColumns: ...

    def evaluate(self, theta: Floats, base: Point, want: Want = Want.NOTHING) -> Point:
        """Curvatures that are not asked for may carry over from `base`."""

    def variance_powers(self, point: Point, tilts: Floats) -> Floats:
        """One read for Σ s·uᵏ·exp(-tilt·u), k = 1, 2, …, where u is a raw variance column over its magnitude."""

    def drift(self, theta: Floats, other: Floats) -> float:
        """About the most that the log of a row's precision differs, beyond a common shift, between two points."""

    def shares(self, curvature: Curvature) -> tuple[float, float]:
        """Bounds on the share of a surrogate's step that is best."""

    def waits(self, point: Point) -> bool:
        """Whether only the mean is to move."""

    def restrained(self, point: Point, step: Floats) -> Floats:
        """As much of a step as its quadratic can vouch for."""

    def limited(self, point: Point, step: Floats) -> Floats:
        """The same for a surrogate that is safe in the variance of symmetric errors."""

    def shortened(self, step: Floats, share: float) -> Floats: ...

    def outdates(self, point: Point, later: Point) -> bool:
        """Whether the curvature at the end of a step is better without what the steps so far say of it."""


def is_stale(objective: Climbable, point: Point, theta: Floats) -> bool:
    """Whether the weights at `theta` are far from those of the point's mean curvature."""
    return objective.drift(point.weighted_at, theta) > STALE_DRIFT
