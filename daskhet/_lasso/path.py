"""Follows a path in few reads: solves many penalties on the held columns, then checks them all against X at once.

This is the batch screening of snpnet, for two predictors.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from daskhet._lasso.descent import Descent, Penalty
from daskhet._lasso.points import Observations, Point
from daskhet._lasso.schedule import RATIO, Schedule, Step
from daskhet._lasso.working import WorkingSet
from daskhet._types import Floats, Indices

TOLERANCE, FINAL_TOLERANCE = 1e-3, 1e-5  # of a score, over its penalty
# Tuned on the benchmarks `lasso` and `wide-lasso`.
_MOST_CHECKED = 20
_LEAST_SPARE, _SPARE_SHARE, _SPARE_PER_ACTIVE = 2000, 0.08, 1.5  # columns that are held in case they enter
_HOPELESS = RATIO**_MOST_CHECKED / 2  # a column with less than this share of its penalty is not worth holding
_CAUTION = 0.8  # scores of columns that are not held also rise, so a round stops somewhat short of them
_CHEAP_VALUES = 0.005  # of X, in the active columns: then a point that may fail costs little beside the read


class OutOfRoom(Exception):
    """The columns that are not zero have outgrown the budget."""


class Follower:
    def __init__(self, working: WorkingSet, penalty: Penalty) -> None:
        self._working, self._penalty = working, penalty
        self._outside = 0.0  # the highest share of its penalty that a column which is not held had at the last read

    def follow(
        self, rows: Observations, schedule: Schedule, start: Point, steps: Sequence[Step]
    ) -> Iterator[list[Point]]:
        """The points after `start` and its `steps`, as each read proves them optimal over all columns."""
        self._include(start)
        descent = Descent(self._working, rows, self._penalty, start)
        last = descent.solve(np.inf, start.penalties, FINAL_TOLERANCE) if np.isinf(start.place) else start
        scores, steps, warm = self._scores([descent.lines()]), list(steps), last
        place = schedule.next_place(last, steps) if steps else schedule.first_place(last, scores[0].max(axis=1))
        while place is not None:
            self._choose(warm, schedule.penalties(place, last), scores)
            descent = Descent(self._working, rows, self._penalty, warm)
            points, lines = self._solve_ahead(descent, schedule, place, last, steps)
            scores = self._scores(lines)
            passed = next((k for k, point in enumerate(points) if self._fails(point, scores[k])), len(points))
            at = min(passed, len(points) - 1)
            warm, scores = points[at], scores[at:]
            if passed:
                yield points[:passed]
                last, steps = points[passed - 1], [*steps, *map(Step.of, points[:passed])]
                place = schedule.next_place(last, steps)

    def settle(self, rows: Observations, start: Point) -> Point:
        """The optimum at the same penalties, for these rows."""
        self._include(start)
        point = start
        while True:
            descent = Descent(self._working, rows, self._penalty, point)
            point = descent.solve(start.place, start.penalties, FINAL_TOLERANCE)
            if self._holds_all() or not self._fails(point, (scores := self._scores([descent.lines()]))[0]):
                return point
            self._choose(point, start.penalties, scores)

    def _solve_ahead(
        self, descent: Descent, schedule: Schedule, first: float, last: Point, steps: Sequence[Step]
    ) -> tuple[list[Point], list[Floats]]:
        points, lines, place, width = list[Point](), [], first, self._penalty.scale.size
        while True:
            penalties = schedule.penalties(place, last)
            is_final = not schedule.n_held_out and (penalties <= schedule.low)[schedule.moving].all()
            last = descent.solve(place, penalties, FINAL_TOLERANCE if is_final else TOLERANCE)
            points.append(last)
            lines.append(descent.lines())
            following = schedule.next_place(last, [*steps, *map(Step.of, points)])
            if following is None or len(points) >= _MOST_CHECKED:
                return points, lines
            if following < self._outside**_CAUTION * first and last.columns.size > _CHEAP_VALUES * width:
                return points, lines
            place = following

    def _scores(self, lines: Sequence[Floats]) -> Floats:
        """By point, predictor and column: the penalty below which the column would not be zero."""
        penalty = self._penalty
        asked = penalty.allowed.any(axis=1)
        own = np.array(lines)[:, asked].reshape(-1, lines[0].shape[1])
        if not own.size:
            return np.zeros((len(lines), *penalty.allowed.shape))
        if self._holds_all():  # so X need not be read
            products = np.zeros((len(own), penalty.scale.size))
            products[:, self._working.positions] = [self._working.products(line, line)[0] for line in own]
        else:
            products = self._working.columns.scores(own)
        factors = penalty.allowed / np.where(penalty.scale > 0, penalty.scale * penalty.l1_ratio, 1)
        return np.abs(products, out=products).reshape(len(lines), -1, penalty.scale.size) * factors

    def _holds_all(self) -> bool:
        return bool(self._penalty.allowed[:, self._working.positions].sum() == self._penalty.allowed.sum())

    def _fails(self, point: Point, scores: Floats) -> bool:
        is_above = scores > point.penalties[:, None] * (1 + TOLERANCE)
        is_above[:, self._working.positions] = False
        return bool(is_above.any())

    def _choose(self, warm: Point, penalties: Floats, scores: Floats) -> None:
        """Hold the active columns, and those whose scores at `warm` and beyond come nearest these penalties."""
        floor = np.maximum(penalties, 1e-12 * scores[0].max(axis=1) + 1e-300)[:, None]
        now, later = ((own / floor).max(axis=0) for own in (scores[0], scores.max(axis=0)))
        candidates = self._penalty.allowed[0] | self._penalty.allowed[1]
        candidates[warm.columns] = False
        room = self._working.capacity - warm.columns.size
        is_due = candidates & (now > 1)
        if is_due.sum() > room and room <= self._working.capacity // 20:
            raise OutOfRoom
        order: Indices = np.lexsort((-later, ~is_due, ~candidates))[: candidates.sum()]
        count = min(room, int(max(_LEAST_SPARE, _SPARE_SHARE * order.size, _SPARE_PER_ACTIVE * warm.columns.size)))
        if count < order.size:
            count = min(count, int(np.count_nonzero(later[order] > _HOPELESS)))
        self._outside = float(later[order[count:]].max(initial=0.0))
        self._working.hold(np.concatenate([warm.columns, order[:count]]))

    def _include(self, point: Point) -> None:
        working = self._working
        if point.columns.size > working.capacity:
            raise OutOfRoom
        others = np.setdiff1d(working.positions, point.columns)[: working.capacity - point.columns.size]
        working.hold(np.concatenate([point.columns, others]))
