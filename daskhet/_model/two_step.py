"""Harvey's two-step estimator: least squares, a regression of the log squared residuals, weighted least squares."""

from dataclasses import replace

import numpy as np

from daskhet._model.likelihood import Likelihood
from daskhet._model.rows import LikelihoodRule, TwoStepRule
from daskhet._solvers.objective import Degeneracy, Point, Want
from daskhet._types import Floats


class TwoStep(Likelihood):
    _least_squares: Floats | None = None

    def rule(self, theta: Floats) -> LikelihoodRule:
        rule = super().rule(theta)
        if self._least_squares is None:
            return rule
        beta = self._least_squares[: self.mean.size]
        return TwoStepRule(
            **vars(rule),
            least_squares_terms=self.design.terms(self._least_squares),
            least_squares_level=self.mean.level(beta),
            resolution=self.design.resolutions(beta)[1],
        )

    def estimate(self) -> Point:
        in_mean = np.arange(self.design.size) < self.mean.size

        def solved(point: Point, own: np.ndarray) -> Floats:
            # Each stage is a linear regression, so one scoring step from anywhere solves it.
            return point.theta + np.where(own, point.scoring_step, 0.0)

        start = self.design.least_squares()
        point = self.begin(np.where(in_mean, start, 0.0), Want.NOTHING)
        self._least_squares = solved(point, in_mean)
        sums = self.read(self._least_squares, self.rule(self._least_squares), self.reductions(Want.NOTHING))
        if sums["exact_rows"] and self.variance.size:
            reason = "least squares fits some rows exactly, so the logarithm of their variance is minus infinity"
            return replace(point, degeneracy=Degeneracy(reason))
        point = self.point(self._least_squares, sums, point, Want.NOTHING)
        point = self.evaluate(solved(point, ~in_mean), point, Want.MEAN_GRAM)
        return self.evaluate(solved(point, in_mean), point, Want.CLOSING)
