"""Keeps the ascent monotone: a step is shortened until the log-likelihood does not fall."""

from collections.abc import Callable

import numpy as np

from daskhet._solvers.point import Point
from daskhet._types import Floats

_MOST_TRIALS = 25


def ascend(point: Point, step: Floats, evaluate: Callable[[Floats], Point]) -> Point | None:
    """The first acceptable point along the step, or None."""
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
