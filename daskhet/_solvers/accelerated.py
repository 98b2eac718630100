"""The "mm" solver: MM over blocks of columns, with limited-memory quasi-Newton acceleration."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from daskhet._solvers.mixing import Mixing
from daskhet._solvers.point import Climbable, Point, Want, is_stale
from daskhet._solvers.solver import Solver, ascend
from daskhet._types import Floats

# Tuned on the reads of the benchmarks `wide`, `flights` and `diamonds`.
_MOST_PAIRS, _LEAST_PAIRS = 100, 20  # many pairs pay where a few factors run through every block
_PAIR_ENTRIES = 1 << 23
_CRAWL_STEPS, _CRAWL = 5, 0.1  # and so many that leave more than this, for a higher rank
_SLOW = 0.25  # a step that leaves more than this share of the distance calls for better curvature


class Secant(NamedTuple):
    """An earlier step, the fall in the score along it, and their product, which must be positive."""

    moved: Floats
    change: Floats
    curve: float


def corrected_step(score: Floats, secants: Sequence[Secant], solve: Callable[[Floats], Floats]) -> Floats:
    """The step that `solve` takes for a score, corrected by the two-loop recursion of L-BFGS."""
    score, shares = score.copy(), []
    for moved, change, curve in reversed(secants):
        shares.append(moved @ score / curve)
        score -= shares[-1] * change
    step = solve(score)
    for (moved, change, curve), share in zip(secants, reversed(shares), strict=True):
        step += (share - change @ step / curve) * moved
    return step


class Accelerated(Solver):
    first_read = Want.RESCALE

    def __init__(self, objective: Climbable, tol: float) -> None:
        super().__init__(objective, tol)
        memory = _PAIR_ENTRIES // (objective.mean.size + objective.variance.size + 1)
        self._pairs: deque[Secant] = deque(maxlen=min(max(memory, _LEAST_PAIRS), _MOST_PAIRS))
        self._known: tuple[Point, Floats] | None = None
        self._last_distance, self._stretch = np.inf, 1.0
        self._steps = self._next_refresh = 0
        self._distances: list[float] = []
        self._mixing = Mixing(objective)

    def distance(self, point: Point) -> float:
        # The pairs know of the correlation between blocks, which the blocks' curvature does not.
        step = self._accelerate(point) if point.carried is None else self._mixing.step(point)[0]
        return max(point.distance, float(np.sqrt(abs(point.score @ step))))

    def cycle(self, point: Point) -> list[Point]:
        if point.carried is not None:
            return self._mixing.cycle(point)
        better = self._step(point)
        if better is None:
            self._pairs.clear()
            point = self._objective.evaluate(point.theta, point, Want.MEAN_GRAM | Want.VARIANCE_GRAM)
            better = self._step(point)
        if better is None:
            return []
        self._steps += 1
        moved, change = better.theta - point.theta, point.score - better.score
        if self._objective.waits(point):  # the mean alone is then a quadratic, but for its scale
            ratio, stop = better.total_precision / point.total_precision, point.spans[0].stop
            change = ratio * point.score - better.score
            moved[stop:] = change[stop:] = 0
            scaled = [Secant(pair.moved, ratio * pair.change, ratio * pair.curve) for pair in self._pairs]
            self._pairs = deque(scaled, self._pairs.maxlen)
        curve = float(moved @ change)
        # Where the log-likelihood curves upwards, as near a saddle, steps must grow to get anywhere.
        self._stretch = 1.0 if curve > 0 or point.distance <= point.noise else 2 * self._stretch
        if self._objective.outdates(point, better):
            self._pairs.clear()
        elif curve > 0:
            self._pairs.append(Secant(moved, change, curve))
        return [better]

    def _step(self, point: Point) -> Point | None:
        objective = self._objective
        step = objective.restrained(point, self._accelerate(point) * self._stretch)
        distance = self.distance(point)
        progress = min(distance / self._last_distance, 1.0) if self._steps else 1.0
        self._last_distance = max(distance, 1e-300)
        may_finish = distance * progress <= max(self._tol / 2, point.noise / 2, objective.foresight)
        is_one_block = all(curvature.n_blocks == 1 for curvature in point.surrogates)
        may_finish |= not is_one_block and distance < 20 * self._tol  # their last read brings little more
        self._distances.append(distance)
        is_crawling = len(self._distances) > _CRAWL_STEPS and distance > max(
            self._distances[-1 - _CRAWL_STEPS] * _CRAWL, 100 * self._tol
        )

        def evaluate(theta: Floats) -> Point:
            want = Want.CLOSING if may_finish else Want.NOTHING
            want |= Want.NOTHING if may_finish and is_one_block else Want.RESCALE
            want |= Want.RANK if is_crawling else Want.NOTHING
            if is_stale(objective, point, theta) and (is_one_block or self._steps >= self._next_refresh):
                want |= Want.MEAN_GRAM | (Want.VARIANCE_GRAM if self._steps and progress > _SLOW else Want.NOTHING)
            return objective.evaluate(theta, point, want)

        better = ascend(point, step, evaluate)
        if is_fresh := better is not None and better.weighted_at is not point.weighted_at:
            self._next_refresh = 2 * self._steps + 4
        if is_crawling or is_fresh:
            self._distances.clear()
        return better

    def _accelerate(self, point: Point) -> Floats:
        """The MM step, corrected by the stored pairs."""
        if not (self._known and self._known[0] is point):
            self._known = point, corrected_step(point.score, self._pairs, partial(self._surrogate_step, point))
        return self._known[1]

    def _surrogate_step(self, point: Point, score: Floats) -> Floats:
        if point.joint:
            return point.joint.solve(score)
        parts = []
        for curvature, span in zip(point.surrogates, point.spans, strict=True):
            # The last pair shows where between the bounds the truth lies.
            share, (least, most) = 1.0, self._objective.shares(curvature)
            if least < 1 and self._pairs:
                moved, change = (vector[span] for vector in self._pairs[-1][:2])
                needed = float(moved @ change) / max(float(change @ curvature.solve(change)), 1e-300)
                share = min(max(needed, least), most)
            parts.append(share * curvature.solve(score[span]))
        return np.concatenate(parts)
