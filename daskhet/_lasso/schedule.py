"""Which penalties come next on a path, and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskhet._data.documents import from_json
from daskhet._lasso.points import Point
from daskhet._types import Array, Floats

RATIO = 0.05 ** (1 / 49)  # 50 penalties down to 5%
_MOST_STEPS = 400
_NEGLIGIBLE = 0.01  # a penalty, over the score of a column that has no effect
_PATIENCE, _CLEAR_LOSS = 4, 4.0  # steps since the best, and held-out log-likelihood lost


class Step(NamedTuple):
    """A row of `path_`."""

    penalty: float
    variance_penalty: float
    nonzero: int
    variance_nonzero: int
    log_score: float

    @classmethod
    def of(cls, point: Point) -> "Step":
        (penalty, variance_penalty), (mean, variance) = point.penalties.tolist(), point.counts.tolist()
        return cls(penalty, variance_penalty, mean, variance, point.score)

    @classmethod
    def from_lines(cls, lines: Any) -> list["Step"]:
        return [cls(a, b, int(c), int(d), e) for a, b, c, d, e in from_json(lines, (-1, 5)).tolist()]


@dataclass(frozen=True)
class Schedule:
    """Both penalties fall together, each within its bounds, in the ratio at which they keep out noise alike."""

    low: Floats
    high: Floats
    moving: Array  # the predictors whose penalty falls, and has columns to let in
    noise: float  # the least that a column with no effect scores, where residuals have the size 1
    n_fitted: int
    n_held_out: float  # 0 unless held-out rows choose among the points

    def first_place(self, start: Point, entries: Floats) -> float:
        """`entries` has each predictor's penalty at which its first column enters."""
        return float((entries / _ratios(start))[self.moving].max(initial=0.0)) * (1 + 1e-4)

    def penalties(self, place: float, last: Point) -> Floats:
        tied = place * _ratios(last)
        return np.where(tied < 1.01 * self.low, self.low, np.minimum(tied, self.high))

    def next_place(self, last: Point, steps: Sequence[Step]) -> float | None:
        """None at the end."""
        is_negligible = last.place * RATIO <= _NEGLIGIBLE * self.noise * last.sigma and not self._is_rising(steps)
        is_spent = is_negligible or len(steps) >= _MOST_STEPS
        is_spent |= not last.converged  # lower penalties would be harder still
        if not self.n_held_out:
            return None if (last.penalties <= self.low)[self.moving].all() else 0.0 if is_spent else last.place * RATIO
        is_saturated = last.counts.sum() >= self.n_fitted - last.free.shape[1]
        return None if is_spent or is_saturated or self._has_turned(steps) else last.place * RATIO

    def _is_rising(self, steps: Sequence[Step]) -> bool:
        """Among nearly collinear columns even a tiny penalty matters."""
        scores = [step.log_score for step in steps[-2 * _PATIENCE :]]
        return bool(scores) and (scores[-1] - scores[0]) * self.n_held_out > 0.02

    def _has_turned(self, steps: Sequence[Step]) -> bool:
        scores = np.nan_to_num([step.log_score for step in steps], nan=-np.inf)
        best = int(scores.argmax())
        return len(steps) > best + _PATIENCE and scores[best] - scores[-1] > min(_CLEAR_LOSS / self.n_held_out, 0.3)


def _ratios(point: Point) -> Floats:
    return np.array([1.0, point.sigma / np.sqrt(2)])
