"""Chooses the penalties by cross-validation, where a tenth of the rows would be too few and X fits in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskhet._lasso.descent import Descent, Penalty
from daskhet._lasso.path import FINAL_TOLERANCE, TOLERANCE
from daskhet._lasso.points import Observations, Point
from daskhet._lasso.schedule import Schedule, Step
from daskhet._lasso.working import WorkingSet
from daskhet._types import Floats, Indices

N_FOLDS = 5
MOST_ROWS, MOST_VALUES = 2500, 20_000_000
_LEAST_GAIN = 2.0  # standard errors
_SHARED_VALUES = 1 << 20  # with fewer, the folds would only contend for Python's lock


@dataclass(frozen=True)
class Folds:
    working: WorkingSet
    penalty: Penalty
    rows: Observations
    labels: Indices  # each row's fold

    def search(self, schedule: Schedule, start: Point) -> list[Point]:
        """The path with variance effects if they clearly gain, and else the one without.

        A variance that is too small for one new row costs without bound, and few rows seldom show that risk.
        """
        count = self.rows.holding_out(False).count()
        schedule = replace(schedule, n_fitted=self.labels.size - self.labels.size // N_FOLDS, n_held_out=count)
        points, scores = self._path(schedule, start)
        if not schedule.moving[1] or not scores.size:
            return points
        without = replace(schedule, low=np.array([schedule.low[0], np.inf]), moving=schedule.moving & [True, False])
        plain_points, plain_scores = self._path(without, start)
        if not plain_scores.size:
            return points
        gain = np.average(gains := scores - plain_scores, weights=self.rows.weight)
        error = np.sqrt(np.average((gains - gain) ** 2, weights=self.rows.weight) / self.labels.size)
        return points if gain > _LEAST_GAIN * error else plain_points

    def held_out_level(self, point: Point) -> float:
        """The variance's level from each row's error under the fit that left it out; NaN if one of those fails."""
        descents = self._descents(point)[1:]
        fits = self._solve(descents, point.place, point.penalties, FINAL_TOLERANCE)
        level, _ = self.rows.holding_out(True).held_out_fit(*self._errors(descents))
        return level if all(fit.converged for fit in fits) else np.nan

    def _path(self, schedule: Schedule, start: Point) -> tuple[list[Point], Floats]:
        """With each row's log score at the best point."""
        points, best, scores = list[Point](), -np.inf, np.empty(0)
        for point, of_rows in self._follow(schedule, start):
            points.append(point)
            if point.converged and point.score > best:
                best, scores = point.score, of_rows
        return points, scores

    def _follow(self, schedule: Schedule, start: Point) -> Iterator[tuple[Point, Floats]]:
        """The fits to all rows, each scored by the fits that leave out a fold."""
        descents, steps = self._descents(start), list[Step]()
        last = self._solve(descents, np.inf, start.penalties, TOLERANCE)[0]
        place: float | None = schedule.first_place(last, descents[0].entries())
        while place is not None:
            points = self._solve(descents, place, penalties := schedule.penalties(place, last), TOLERANCE)
            if np.isinf(penalties[1]):  # a number that gives the same fit
                penalties = np.array([penalties[0], 1.01 * descents[0].entries()[1]])
            residual, log_variance = self._errors(descents[1:])
            level, score = self.rows.holding_out(True).held_out_fit(residual, log_variance)
            converged = all(point.converged for point in points)
            last = replace(points[0], penalties=penalties, held_out_level=level, score=score, converged=converged)
            yield last, -(log_variance + level + residual**2 * np.exp(-log_variance - level)) / 2
            steps.append(Step.of(last))
            place = schedule.next_place(last, steps)

    def _descents(self, start: Point) -> list[Descent]:
        """For all rows, and then for each fold's others."""
        self.working.hold(np.flatnonzero(self.penalty.allowed.any(axis=0)))
        masks = [False, *(self.labels == fold for fold in range(N_FOLDS))]
        return [Descent(self.working, self.rows.holding_out(mask), self.penalty, start) for mask in masks]

    def _solve(self, descents: list[Descent], place: float, penalties: Floats, tolerance: float) -> list[Point]:
        each = self.working.cores.map if self.labels.size * self.working.positions.size > _SHARED_VALUES else map
        return list(each(lambda descent: descent.solve(place, penalties, tolerance), descents))

    def _errors(self, descents: list[Descent]) -> Floats:
        return np.array([descent.errors() for descent in descents])[self.labels, :, np.arange(self.labels.size)].T
