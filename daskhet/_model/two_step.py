"""Harvey's two-step estimator: least squares, a regression of the log squared residuals, weighted least squares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._model.objective import Objective
from daskhet._model.rows import LikelihoodRule, Rows
from daskhet._solvers.point import Degeneracy, Point, Want
from daskhet._types import Floats

HARVEY_SHIFT = 1.2704  # minus the mean of log χ²(1)


@dataclass(frozen=True)
class TwoStepRule(LikelihoodRule):
    """Gives α the score of Harvey's regression of the log squared least-squares residuals."""

    least_squares: Floats
    least_squares_level: float
    resolution: float

    reads_columns = True

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        size = np.abs(rows.cases.y - batch.forward(self.least_squares)[0] - self.least_squares_level)
        residual = 2 * np.log(np.where(size > self.resolution, size, 0.0)) + HARVEY_SHIFT - rows.cases.predictors[1]
        return replace(rows, scores=[rows.scores[0], np.where(rows.weights > 0, rows.weights * residual / 2, 0.0)])


class TwoStep(Objective):
    _least_squares: Floats | None = None

    def rule(self, theta: Floats, *arguments: Any, **options: Any) -> LikelihoodRule:
        rule, problem = super().rule(theta), self.problem
        if (fitted := self._least_squares) is None:
            return rule
        resolution = problem.resolutions(fitted)[1]
        coefficients, level = problem.coefficients(fitted), problem.levels(fitted)[0]
        return TwoStepRule(rule.family, rule.response_centre, rule.levels, coefficients, level, resolution)

    def estimate(self) -> Point:
        in_mean = np.arange(self.problem.size) < self.mean.size

        def solved(point: Point, is_moved: np.ndarray) -> Floats:
            # Each stage is a linear regression, so one scoring step from anywhere solves it.
            return point.theta + np.where(is_moved, point.scoring_step, 0.0)

        first = self.begin(np.where(in_mean, self.problem.least_squares(), 0.0), Want.NOTHING)
        self._least_squares = solved(first, in_mean)
        point = self.evaluate(self._least_squares, first)
        if not np.isfinite(point.loglik):
            reason = "least squares fits some rows exactly, so the logarithm of their variance is minus infinity"
            return replace(first, degeneracy=Degeneracy(reason))
        point = self.evaluate(solved(point, ~in_mean), point, Want.MEAN_GRAM)
        return self.evaluate(solved(point, in_mean), point, Want.CLOSING)
