"""What every solver does, and how it keeps the ascent monotone."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from daskhet._solvers.point import Climbable, Point, Want
from daskhet._types import Floats

_MOST_TRIALS = 25


class Solver(ABC):
    first_read = Want.NOTHING

    def __init__(self, objective: Climbable, tol: float) -> None:
        self._objective, self._tol = objective, tol

    def distance(self, point: Point) -> float:
        return point.distance

    @abstractmethod
    def cycle(self, point: Point) -> list[Point]:
        """The steps accepted in one update of every predictor; none if the solver cannot go on."""


def ascend(point: Point, step: Floats, evaluate: Callable[[Floats], Point]) -> Point | None:
    """The step is shortened until the log-likelihood does not fall. None if that never happens."""
    for _ in range(_MOST_TRIALS):
        trial = evaluate(point.theta + step)
        slope, gain = point.score @ step, trial.loglik - point.loglik
        if abs(gain) <= point.rounding:
            # The log-likelihood cannot resolve the gain, but the scores at the two ends can.
            gain = float((point.score + trial.score) @ (trial.theta - point.theta)) / 2
            if abs(slope) <= point.noise**2:
                return trial
        if gain >= 0:
            return trial
        step = step * (np.clip(slope / (2 * (slope - gain)), 0.1, 0.5) if np.isfinite(gain) else 0.1)
    return None
