"""Anderson's acceleration of the surrogate's step, where the score rests on what the point before it carried.

Such a score is the gradient of nothing until the two agree, so L-BFGS and a search along a line would both be misled.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from daskhet._solvers.point import Climbable, Point
from daskhet._types import Floats

_MEMORY, _LEAST_ASCENT = 7, 0.05  # these were tuned on the benchmark `real-panels`
_SHARES = (0.5, 0.1, 0.01, 1e-3, 0)  # of the surrogate's step, once the mixed one has failed


class Mixing:
    def __init__(self, objective: Climbable) -> None:
        self._objective, self._stretch, self._share = objective, 1.0, 1.0
        self._history: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)

    def step(self, point: Point) -> list[Floats]:
        """In θ and in what is carried, to the mixture of the last steps' ends that leaves the least distance."""
        ends, steps, scores = (np.diff(lines, axis=0) for lines in zip(*self._history, _record(point), strict=True))
        products, right = scores @ steps.T, scores @ point.scoring_step + steps @ point.score
        sizes = np.sqrt(np.abs(np.diag(products))) + 1e-150
        shares = np.linalg.lstsq((products + products.T) / np.outer(sizes, sizes), right / sizes, 1e-8)[0] / sizes
        of_theta, of_carried = np.split(shares @ ends, [point.theta.size])
        return [point.scoring_step - of_theta, -of_carried]

    def cycle(self, point: Point) -> list[Point]:
        if self._objective.outdates(point, replace(point, theta=point.theta + point.scoring_step)):
            self._history.clear()
        (step, change), distance, stretch, self._stretch = self.step(point), point.distance, self._stretch, 1.0
        if point.score @ step < _LEAST_ASCENT * distance**2:  # it makes for a saddle, which longer steps must leave
            step, change, self._stretch = point.scoring_step * stretch, 0 * change, 2 * stretch
            self._history.clear()
        elif not self._history:
            step = self._objective.shortened(step, self._share)
        self._history.append(_record(point))
        for attempt, share in enumerate(_SHARES):
            step = self._objective.limited(point, step)
            trial = self._objective.evaluate(point.theta + step, replace(point, carried=point.carried + change))
            is_near = trial.distance < (2 * distance + 0.05 if attempt < 2 else 10 * distance + 1)
            is_sound = is_near and trial.loglik > point.loglik - min(5 * (distance + 1) ** 2, self._objective.most_loss)
            if np.isfinite(trial.loglik) and (is_sound or attempt > 3 or trial.damping != point.damping):
                if self._objective.outdates(point, trial):
                    self._history.clear()
                has_overshot = trial.score @ step < -0.5 * (point.score @ step) and trial.damping == point.damping
                self._share = self._share / 2 if has_overshot else min(1.5 * self._share, 1.0)
                return [trial]
            step, change, self._stretch = self._objective.shortened(point.scoring_step, share), 0 * change, 1.0
            self._history.clear()
        return []


def _record(point: Point) -> tuple[Floats, Floats, Floats]:
    return np.append(point.theta + point.scoring_step, point.carried), point.scoring_step, point.score
