"""The likelihood of normal errors, with Newton's method on the information that the standard errors need anyway."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskhet._engine.tasks import Reduction, Sums
from daskhet._model.family import Family
from daskhet._model.likelihood import Evaluation, Likelihood
from daskhet._model.problem import Problem
from daskhet._model.reductions import Grams
from daskhet._model.rows import Rows, Totals
from daskhet._solvers.curvature import Curvature
from daskhet._solvers.objective import Point, Want
from daskhet._types import Floats

# Tuned on the benchmarks `tall`, `flights`, `diamonds` and `real-tables`.
_ALWAYS_ENTRIES, _MOST_ENTRIES, _MOST_PARAMETERS = 36, 160, 800  # of a row; the information costs their square
_ALWAYS_PRODUCTS = 1 << 25
_SLOW = 0.05  # a step that leaves more than this share of the distance calls for the information
_FRESH = 0.01  # it is not taken again until some row may have moved this far
_DAMPING = 1.0  # of the expected information added to α's, for each √n standard errors of distance
_LOCAL_DAMPING = 0.2  # or for each unit by which Fisher scoring would move some row
_MOST_POINTS = 16  # a fit that needs more is on a long ridge or has no maximum, and there L-BFGS is quicker
_LEAST_FORESEEN_ROWS = 200_000  # only then is a read worth more than the last digits of the standard errors
_FORESEEN = 5e-4  # no read confirms a last step that moves no row's log-variance, or mean over its spread, by more


def suits_newton(problem: Problem) -> bool:
    is_narrow = _entries(problem) <= _MOST_ENTRIES and 0 < problem.size <= _MOST_PARAMETERS
    return is_narrow and problem.is_one_block and problem.engine.has_whole_rows and problem.variance.size > 0


def _entries(problem: Problem) -> float:
    return problem.engine.row_entries or max(problem.mean.size, problem.variance.size)


class ObservedLikelihood(Likelihood):
    def __init__(self, problem: Problem, family: Family, tol: float, closing: Sequence[Reduction[Any]] = ()) -> None:
        super().__init__(problem, family, tol, closing)
        asked = [own for own in closing if isinstance(own, Grams) and own.weights is Rows.information]
        self._observed, self._closes_with_it = (asked or [Grams(problem.pairs, Rows.information)])[0], bool(asked)
        entries, self._n_points = _entries(problem), 0
        self._is_cheap = entries <= _ALWAYS_ENTRIES or problem.n_rows * entries**2 <= _ALWAYS_PRODUCTS
        if problem.n_rows >= _LEAST_FORESEEN_ROWS:
            self.foresight = min(0.1, _FORESEEN * np.sqrt(problem.n_rows) / 5) * problem.tolerance_factor

    def evaluate(
        self, theta: Floats, base: Point, want: Want = Want.NOTHING, others: Sequence[Reduction[Any]] = ()
    ) -> Point:
        self._n_points += 1
        if self._n_points > _MOST_POINTS:
            return super().evaluate(theta, base, want, others)
        if foreseen := self._foreseen(theta, base):
            return foreseen
        if not self._is_due(theta, base, want):
            point = replace(
                super().evaluate(theta, base, want, others), joint=None if Want.MEAN_GRAM in want else base.joint
            )
            return self._paced(point, base)
        asked = others if Want.CLOSING in want and self._closes_with_it else [self._observed, *others]
        point = super().evaluate(theta, base, want & ~(Want.MEAN_GRAM | Want.VARIANCE_GRAM), asked)
        if not isinstance(point, Evaluation) or not np.isfinite(point.loglik):
            return point
        factor = point.totals.precision / point.sums.totals.precision  # of a move of the variance's intercept
        mean, cross, variance = (factor * np.asarray(gram) for gram in point.sums[self._observed])
        plain = replace(point, joint=None)
        # A rare level may be far from its optimum when the whole is near.
        reach = self.variance.reach(plain.scoring_step[self.mean.size :], self.problem.n_rows)
        share = max(_DAMPING * plain.distance / np.sqrt(self.problem.total_weight), _LOCAL_DAMPING * min(reach, 2))
        variance += min(share, 1) * self.variance.grams[0][:-1, :-1] / 2
        matrix, k = self.problem.contract(mean, cross, variance / (1 + min(share, 1))), self.mean.size
        # Far from the optimum the two predictors together may curve upwards, though neither does alone.
        for coupling in (1.0, 0.5, 0.0):
            matrix[:k, k:] *= coupling
            matrix[k:, :k] *= coupling
            if not (joint := Curvature.of([matrix], False)).singular:
                exact = matrix if coupling == 1 and share < _FORESEEN else None
                return self._paced(replace(point, joint=joint, informed_at=point.theta, information=exact), base)
        return self._paced(point, base)

    def plain(self) -> Likelihood:
        return Likelihood(self.problem, self.family, self._tol, self._closing)

    def _weighted_grams(self, sums: Sums[Totals], want: Want) -> tuple[list[Floats], list[Floats]]:
        if self._observed not in sums or self._n_points > _MOST_POINTS:
            return super()._weighted_grams(sums, want)
        mean, _, variance = sums[self._observed]
        return [np.asarray(mean)], [2 * np.asarray(variance)]

    def _is_due(self, theta: Floats, base: Point, want: Want) -> bool:
        if Want.CLOSING in want and self._closes_with_it:
            return True
        if not isinstance(base, Evaluation):  # at least squares the expected information steers better
            return self._is_cheap and Want.OPENING not in want
        if base.informed_at is None:
            return self._is_cheap or base.is_slow
        return Want.MEAN_GRAM in want or base.is_slow or self._moves(theta - base.informed_at, base) > _FRESH

    def _paced(self, point: Point, base: Point) -> Point:
        if not (isinstance(point, Evaluation) and isinstance(base, Evaluation)):
            return point
        informed_at = base.informed_at if point.joint is base.joint else point.informed_at
        return replace(point, informed_at=informed_at, is_slow=point.distance > _SLOW * base.distance)

    def _moves(self, step: Floats, point: Point) -> float:
        """About the most that a step moves a row's log-variance, or its mean in units of a typical spread."""
        (beta, alpha), n = self.problem.split(step), self.problem.n_rows
        of_mean = self.mean.reach(beta, n) + abs(self.mean.level(beta))
        of_variance = self.variance.reach(alpha, n) + abs(self.variance.level(alpha))
        return max(of_variance, of_mean * np.sqrt(point.total_precision / self.problem.total_weight))

    def _foreseen(self, theta: Floats, base: Point) -> Point | None:
        """The point at the end of a short step, from the quadratic. Its error is the step's length times its move."""
        if not (isinstance(base, Evaluation) and base.closed and base.information is not None):
            return None
        step = theta - base.theta
        length = float(np.sqrt(abs(step @ base.information @ step)))
        moves = self._moves(step, base)
        if not (0 < length <= self.foresight and moves <= _FORESEEN and length * moves <= self._tol / 2):
            return None
        score = base.score - base.information @ step
        gain = float((base.score + score) @ step) / 2
        score += moves * base.score  # about the most that the quadratic misses
        totals = base.totals._replace(deviance=base.totals.deviance - 2 * gain)
        return replace(
            base, theta=theta, loglik=base.loglik + gain, score=score, totals=totals, information=None, unread=length
        )
