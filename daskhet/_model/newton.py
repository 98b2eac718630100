"""The objective with a dense curvature: Newton's method, on the information that the standard errors need anyway."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from daskhet._curvature.blocks import BlockCurvature, Whitener
from daskhet._families.compiled import Compiled
from daskhet._families.family import Family
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective, Reductions
from daskhet._model.problem import Problem
from daskhet._model.reductions import JointGram
from daskhet._model.rows import Rows
from daskhet._solvers.point import Point, Want
from daskhet._types import Floats

# Tuned on the benchmarks `tall`, `flights`, `diamonds`, `real-tables` and `families`.
_ALWAYS_ENTRIES, _MOST_ENTRIES, _MOST_PARAMETERS = 36, 160, 800  # of a row; the information costs their square
_ALWAYS_PRODUCTS = 1 << 25
_SLOW = 0.05  # a step that leaves more than this share of the distance calls for the information
_FRESH = 0.01  # it is not taken again until some row may have moved this far
_DAMPING = 1.0  # of the expected information added to α's, for each √n standard errors of distance
_LOCAL_DAMPING = 0.2  # or for each unit by which Fisher scoring would move some row
_MOST_POINTS = 16  # a fit that needs more is on a long ridge or has no maximum, and there L-BFGS is quicker
_LEAST_FORESEEN_ROWS = 200_000  # only then is a read worth more than the last digits of the standard errors
_FORESEEN = 5e-4  # no read confirms a last step that moves no row's log-variance, or mean over its spread, by more
# Where errors are not normal, or censored:
_FORESEEN_LOSS = 0.003  # about the most that a foreseen maximum is off
_STALE = 0.03  # of √n standard errors; after a longer step the information is taken again
_SETTLED = 1e-3  # in standard errors; a shorter step leaves the sums for the covariance as they are
_MARGIN = 10.0  # on the error of a foreseen step, since their curvature may change faster
_STEERING_ROWS = 2000  # for each column: a sample of that many gives the information to about 3%
_LEAST_STEERING_SHARE = 0.05  # which costs little beside the scores


def suits_newton(problem: Problem, family: Family) -> bool:
    """Beyond normal errors the predictors are not orthogonal, so there it pays at any size."""
    if problem.has_effects or not problem.is_one_block or not family.is_quadratic:
        return problem.is_one_block and not problem.has_effects
    is_narrow = _entries(problem) <= _MOST_ENTRIES and problem.size <= _MOST_PARAMETERS
    return is_narrow and problem.engine.has_whole_rows and problem.variance.size > 0


def _entries(problem: Problem) -> float:
    return problem.engine.row_entries or max(predictor.size for predictor in problem.predictors)


class NewtonObjective(Objective):
    def __post_init__(self) -> None:
        super().__post_init__()
        problem, family = self.problem, self.family
        asked = [gram for gram in self.closing if isinstance(gram, JointGram) and gram.weights is Rows.information]
        self._observed = self._steering = (asked or [JointGram(problem.columns, Rows.information)])[0]
        self._closes_with_it, entries = bool(asked), _entries(problem)
        self._is_cheap = entries <= _ALWAYS_ENTRIES or problem.n_rows * entries**2 <= _ALWAYS_PRODUCTS
        share = max(_STEERING_ROWS * max(entries, 8) / problem.n_rows, _LEAST_STEERING_SHARE)
        # Where only the mean has columns, the whole information is one Gram matrix, and it saves a read.
        is_dear = any(predictor.has_columns for predictor in problem.predictors[1:])
        if not family.is_quadratic and is_dear and share < 0.5 and problem.engine.row_entries is None:
            self._steering = replace(self._observed, share=share)
        self._margin = 1.0 if family.is_quadratic else _MARGIN
        if problem.n_rows >= _LEAST_FORESEEN_ROWS:
            self.foresight = min(0.1, _FORESEEN * np.sqrt(problem.n_rows) / 5) * problem.tolerance_factor
            self.foresight /= np.sqrt(self._margin)

    def evaluate(self, theta: Floats, base: Point, want: Want = Want.NOTHING, others: Reductions = ()) -> Point:
        is_quadratic, is_closing = self.family.is_quadratic, Want.CLOSING in want
        if is_quadratic and self._n_points >= _MOST_POINTS:
            return super().evaluate(theta, base, want, others)
        if foreseen := self._foreseen(theta, base):
            return foreseen
        is_settled = base.closed and not is_quadratic and base.distance < _SETTLED
        if is_closing and is_settled and isinstance(base, Evaluation):
            point = super().evaluate(theta, base, want & ~(Want.CLOSING | Want.MEAN_GRAM), others)
            if not isinstance(point, Evaluation):
                return point
            is_closed = np.isfinite(point.loglik)
            return replace(point, closed=is_closed, sums=base.sums, joint=base.joint, observed=base.observed)
        if not self._is_due(theta, base, want):
            point = super().evaluate(theta, base, want, others)
            return self._paced(replace(point, joint=None if Want.MEAN_GRAM in want else base.joint), base)
        is_slow = isinstance(base, Evaluation) and base.is_slow and self._reach(base) < _STALE
        gram = self._observed if is_closing or is_slow else self._steering
        asked = others if is_closing and self._closes_with_it else [gram, *others]
        # Only under normal errors are the observed weights those of the blocks' Gram matrices.
        is_spare = is_quadratic or base.joint or (gram is not self._observed and not isinstance(base, Evaluation))
        unwanted = Want.VARIANCE_GRAM | (Want.MEAN_GRAM if is_spare else Want.NOTHING)
        point = super().evaluate(theta, base, want & ~unwanted, asked)
        if not isinstance(point, Evaluation) or not np.isfinite(point.loglik):
            return point
        weighted_at, point = point.weighted_at, self._informed(point, gram)
        if point.joint is None and not (is_quadratic or isinstance(base, Evaluation)):  # so the mean's is still due
            point = replace(point, weighted_at=weighted_at)
        if point.joint is None and 0 < self._reach(base) < 8 * _STALE:
            self._steering = self._observed  # the sample may have missed a level
        return self._paced(point, base)

    def _informed(self, point: Evaluation, gram: JointGram) -> Evaluation:
        problem, (of_mean, of_variance, *_) = self.problem, self.problem.spans
        factor = point.totals.precision / point.sums.totals.precision  # of a move of the variance's intercept
        parts = {pair: factor * np.asarray(part) for pair, part in point.sums[gram].items()}
        observed, expected = problem.contract(parts), self.variance.gram / 2
        point = replace(point, weighted_at=point.theta, observed=observed if gram is self._observed else None)
        share = 0.0
        if self.family.is_quadratic:
            mean = self.mean.curvature_of([parts[0, 0]])
            variance = self.variance.curvature_of([(parts[1, 1] + 0.05 * self.variance.grams[0][:-1, :-1] / 2) / 1.05])
            point = replace(point, weighted=(mean, point.total_precision), surrogates=[mean, variance])
            point = replace(point, information=[mean, point.information[1]])
            # A rare level may be far from its optimum when the whole is near.
            reach = self.drift(point.scoring_step, 0 * point.theta)
            share = min(max(_DAMPING * self._reach(point), _LOCAL_DAMPING * min(reach, 2)), 1)
        matrix, is_held = observed.copy(), self.at_bounds(point.theta, point.score)
        matrix[of_variance, of_variance] = (observed[of_variance, of_variance] + share * expected) / (1 + share)
        matrix[is_held], matrix[:, is_held], matrix[is_held, is_held] = 0, 0, 1
        if isinstance(self.family, Compiled):
            if (joint := BlockCurvature.of([matrix], False)).singular:
                point, joint = replace(point, observed=None), self._turned(matrix, point)
            return replace(point, joint=joint, informed_at=point.theta)
        # Far from the optimum the predictors together may curve upwards, though none does alone.
        for coupling in (1.0, 0.5, 0.0) if (np.diag(matrix) > 0).all() else ():
            matrix[of_mean, of_mean.stop :] *= coupling
            matrix[of_mean.stop :, of_mean] *= coupling
            if not (joint := BlockCurvature.of([matrix], False)).singular:
                is_exact = coupling == 1 and share < _FORESEEN
                point = point if is_exact else replace(point, observed=None)
                return replace(point, joint=joint, informed_at=point.theta)
        return replace(point, observed=None)

    def _turned(self, matrix: Floats, point: Evaluation) -> BlockCurvature:
        """With each direction in which the likelihood curves upwards turned over, so that a step climbs there too."""
        both = zip(self.problem.predictors, point.totals.information / point.totals.weight, strict=True)
        whitener = block_diag(*(BlockCurvature.of([p.gram * size], False).blocks[0].matrix for p, size in both))
        values, vectors = np.linalg.eigh(whitener @ matrix @ whitener.T)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-14))).T @ whitener
        return BlockCurvature(None, [Whitener(np.zeros(len(root)), root)], False)

    def _reach(self, point: Point) -> float:
        """About how far a typical row is from its optimum."""
        return point.distance / np.sqrt(self.problem.total_weight) if np.isfinite(point.loglik) else 0.0

    def _is_due(self, theta: Floats, base: Point, want: Want) -> bool:
        if Want.CLOSING in want and (self._closes_with_it or not self.family.is_quadratic):
            return True
        if not self.family.is_quadratic:
            is_slow = isinstance(base, Evaluation) and base.is_slow
            return Want.MEAN_GRAM in want or base.joint is None or is_slow or self._reach(base) > _STALE
        if not isinstance(base, Evaluation):  # at least squares the expected information steers better
            return self._is_cheap and Want.OPENING not in want
        if base.informed_at is None:
            return self._is_cheap or base.is_slow
        return Want.MEAN_GRAM in want or base.is_slow or self._moves(theta - base.informed_at, base) > _FRESH

    def _paced(self, point: Point, base: Point) -> Point:
        if not (isinstance(point, Evaluation) and isinstance(base, Evaluation)):
            return point
        informed_at = base.informed_at if point.joint is base.joint else point.informed_at
        is_slow = point.distance > (_SLOW if self.family.is_quadratic else 1 / 3) * base.distance
        return replace(point, informed_at=informed_at, is_slow=is_slow)

    def _moves(self, step: Floats, point: Point) -> float:
        """About the most that a step moves a row's predictors, with a location in units of a typical spread."""
        n_rows, precision = self.problem.n_rows, point.total_precision / self.problem.total_weight
        of_mean, *others = (p.reach(part, n_rows) + abs(p.level(part)) for p, part in self.problem.split(step))
        return max(*others, of_mean * np.sqrt(precision if self.family.is_location else max(precision, 1)))

    def foreseen_maximum(self, point: Point) -> float:
        informed_at = point.informed_at if isinstance(point, Evaluation) and point.joint else None
        if informed_at is None or self._steering is not self._observed:
            return np.nan
        gain = point.distance**2 / 2
        moves = self._moves(point.scoring_step, point) / 3 + self._moves(point.theta - informed_at, point)
        return point.loglik + gain if gain * moves < _FORESEEN_LOSS else np.nan

    def _foreseen(self, theta: Floats, base: Point) -> Point | None:
        """The point at the end of a short step, from the quadratic. Its error is the step's length times its move."""
        if not (self.foresight and isinstance(base, Evaluation) and base.closed and base.observed is not None):
            return None
        if base.unread or (np.clip(theta, *self.problem.bounds) != theta).any():
            return None
        step = theta - base.theta
        length, moves = float(np.sqrt(abs(step @ base.observed @ step))), self._moves(step, base)
        if not (0 < length <= self.foresight and moves <= _FORESEEN and self._margin * length * moves <= self.tol / 2):
            return None
        score = base.score - base.observed @ step
        gain = float((base.score + score) @ step) / 2
        score += self._margin * moves * base.score  # about the most that the quadratic misses
        score[self.at_bounds(theta, base.score)] = 0
        totals = base.totals._replace(loglik=base.totals.loglik + gain)
        return replace(base, theta=theta, loglik=base.loglik + gain, score=score, totals=totals, unread=length)
