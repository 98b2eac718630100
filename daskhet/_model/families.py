"""The log-likelihood of censored responses, and of errors that are not normal, as the default solver's objective.

The mean and the variance are then no longer orthogonal. So a fit in one block is steered by the whole observed
information, wherever that is positive. An estimated df is the last parameter, as 1 / df, which is 0 for normal tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import Gram
from daskhet._engine.tasks import Reduction, Sums
from daskhet._model.censoring import censored_rows
from daskhet._model.degeneracy import SetApart
from daskhet._model.densities import Student
from daskhet._model.family import LocationScale
from daskhet._model.likelihood import Evaluation, Likelihood
from daskhet._model.problem import Problem
from daskhet._model.reductions import Grams, Weights
from daskhet._model.rows import LikelihoodRule, Rows, Totals, Whitening
from daskhet._solvers.curvature import Curvature
from daskhet._solvers.objective import Degeneracy, Point, Want
from daskhet._types import Floats, Indices

FIRST_TAIL, MOST_TAIL = 0.1, 10.0
# Tuned on the benchmark `families`:
_STALE = 0.03  # of √n standard errors; after a longer step the information is taken again
_SETTLED = 1e-3  # in standard errors; a shorter step leaves the sums for the covariance as they are
_STEERING_ROWS = 2000  # for each column: a sample of that many gives the information to about 3%
_SUSPECT, _NO_INFORMATION = 1e-3, 1e-5  # a direction's information, over that of the best


@dataclass(frozen=True, kw_only=True)
class _Bordered(Curvature):
    """With one more parameter."""

    edge: Floats
    corner: float

    def solve(self, score: Floats) -> Floats:
        step, through = super().solve(score[:-1]), super().solve(self.edge)
        last = (score[-1] - self.edge @ step) / (self.corner - self.edge @ through)
        return np.append(step - last * through, last)


@dataclass(frozen=True)
class Border:
    """Three weights' products: the first's with X, the second's with Z, and the third's sum."""

    mean: Columns
    variance: Columns
    weights: Weights

    @property
    def positions(self) -> Indices:
        return np.concatenate([self.mean.positions, self.variance.positions])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Floats]:
        u, v, last = self.weights(rows)
        centre = np.zeros(max((block.first + block.width for block in batch.blocks), default=0))
        for columns in (self.mean, self.variance):
            centre[columns.positions] = columns.centre
        of_u, of_v = batch.backward(0, centre, u, v)
        return [
            np.append(u.sum(), of_u[self.mean.positions]),
            np.append(v.sum(), of_v[self.variance.positions]),
            np.array([last.sum()]),
        ]


@dataclass(frozen=True)
class _RowSums:
    """Of the variance's observed information, and of any score of the tail."""

    @property
    def positions(self) -> Indices:
        return np.empty(0, np.intp)

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        tail = rows.scores.tail
        return np.array([rows.information()[2].sum(), 0.0 if tail is None else tail[0].sum()])


@dataclass(frozen=True)
class _SampledGrams(Grams):
    """Of the first rows of each batch, scaled to stand for all."""

    share: float

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Gram]:
        first = next(batch.pieces(int(np.ceil(self.share * batch.n_rows))))
        return first.grams(
            self.pairs, [own[: first.n_rows] * (batch.n_rows / first.n_rows) for own in self.weights(rows)]
        )


class Symmetric:
    """The reductions that make up a symmetric matrix over all of θ, from three weights, or six with the tail."""

    def __init__(self, problem: Problem, weights: Weights, tail_weights: Weights | None, share: float = 1) -> None:
        self._problem = problem
        self._grams = Grams(problem.pairs, weights) if share == 1 else _SampledGrams(problem.pairs, weights, share)
        self._border = tail_weights and Border(problem.mean.kept, problem.variance.kept, tail_weights)
        self.reductions: list[Reduction[Any]] = [self._grams, *filter(None, [self._border])]

    def of(self, sums: Sums[Totals]) -> Floats:
        mean, cross, variance = map(np.asarray, sums[self._grams])
        if self._border:
            of_mean, of_variance, last = sums[self._border]
            cross, variance = np.c_[cross, of_mean], np.block([[variance, of_variance[:, None]], [of_variance, last]])
        return self._problem.contract(mean, cross, variance)


class FamilyLikelihood(Likelihood):
    family: LocationScale

    def __init__(
        self, problem: Problem, family: LocationScale, tol: float, closing: Sequence[Reduction[Any]] = ()
    ) -> None:
        super().__init__(problem, family, tol, closing)
        weights = Rows.information, Rows.tail_information if family.estimates_tail else None
        self.information = self._steering = Symmetric(problem, *weights)
        share = _STEERING_ROWS * max(self.mean.size, self.variance.size, 8) / problem.n_rows
        if share < 0.5 and problem.engine.row_entries is None:
            self._steering = Symmetric(problem, *weights, share)

    def first_guess(self) -> Floats:
        problem = self.problem
        theta = np.append(problem.least_squares(), [FIRST_TAIL] * self.family.estimates_tail)
        if self.variance.constant is not None:
            spread = min(self.family_at(theta).density.variance, 4)
            theta[self.mean.size : problem.size] -= np.log(spread) * self.variance.constant
        return theta

    def family_at(self, theta: Floats) -> LocationScale:
        return self.family.with_tail(theta[-1]) if self.family.estimates_tail else self.family

    def rule(self, theta: Floats) -> LikelihoodRule:
        return replace(super().rule(theta), family=self.family_at(theta))

    def drift(self, alpha: Floats, other: Floats) -> float:
        return super().drift(alpha[: self.variance.size], other[: self.variance.size])

    def evaluate(
        self, theta: Floats, base: Point, want: Want = Want.NOTHING, others: Sequence[Reduction[Any]] = ()
    ) -> Point:
        if Want.CLOSING in want and isinstance(base, Evaluation) and base.closed and base.distance < _SETTLED:
            point = self.evaluate(theta, replace(base, is_slow=False), want & ~(Want.CLOSING | Want.MEAN_GRAM))
            return replace(point, closed=True, sums=base.sums) if isinstance(point, Evaluation) else point
        problem, n = self.problem, self.problem.total_weight
        theta = np.append(theta[: problem.size], np.clip(theta[problem.size :], 0, MOST_TAIL))
        reach = base.distance / np.sqrt(n) if np.isfinite(base.loglik) else 0.0
        # A level whose rows are all censored loses its information within short steps, and the fit then slows.
        is_slow = isinstance(base, Evaluation) and base.is_slow and reach < _STALE
        is_due = Want.MEAN_GRAM in want or reach > _STALE or base.joint is None or is_slow
        is_joint = problem.is_one_block and (Want.CLOSING in want or is_due)
        information = self.information if Want.CLOSING in want or is_slow else self._steering
        want &= ~(Want.VARIANCE_GRAM | Want.OPENING | (Want.MEAN_GRAM if is_joint and base.joint else Want.NOTHING))
        asked = [row_sums := _RowSums(), *(information.reductions if is_joint else ()), *others]
        point = self.evaluate_by(self.rule(theta), theta, base, want, asked)
        if not isinstance(point, Evaluation) or not np.isfinite(point.loglik):
            return point

        observed, tail_score = point.sums[row_sums]
        is_normal = self.family.estimates_tail and theta[-1] == 0 and tail_score <= 0
        score = np.append(point.score, [tail_score * (not is_normal)] * self.family.estimates_tail)
        variance = self._variance_information(theta, observed, is_normal)
        joint, weighting = base.joint, point.weighting
        if is_joint:
            matrix = information.of(point.sums)
            if is_normal:
                matrix[-1], matrix[:, -1], matrix[-1, -1] = 0, 0, 1
            joint = Curvature.of([matrix], False) if (np.diag(matrix) > 0).all() else None
            joint = None if joint is None or joint.singular else joint
            weighting = replace(weighting, alpha=point.alpha)
            if joint is None and 0 < reach < 8 * _STALE:
                self._steering = self.information  # the sample may have missed a level
        point = replace(point, score=score, weighting=weighting, joint=joint)
        point = replace(point, variance_information=variance, variance_curvature=variance)
        if point.closed:
            return replace(point, degeneracy=(is_joint and self._all_censored(point, matrix)) or point.degeneracy)
        return replace(point, is_slow=bool(np.isfinite(base.loglik) and point.distance > base.distance / 3))

    def _variance_information(self, theta: Floats, observed: float, is_normal: bool) -> Curvature:
        """The expected one without censoring, brought halfway to the observed in size."""
        density, n, censored = self.family_at(theta).density, self.problem.total_weight, self.problem.censored
        share = 1 - 0.7 * (censored.left + censored.right) / self.problem.n_rows
        factor = (share + max(observed, 0) / (n * density.information[1])) / 2
        own = self.variance.curvature.times(factor * density.information[1])
        if not (self.family.estimates_tail and isinstance(density, Student)):
            return own
        across, corner = density.tail_information
        edge = factor * across * self.variance.contract(n, self.variance.column_totals) * (not is_normal)
        return _Bordered(**vars(own), edge=edge, corner=factor * corner * n)

    def _all_censored(self, point: Evaluation, information: Floats) -> Degeneracy | None:
        """Looks for them only if some direction has little information, since that takes a read."""
        problem, predictors = self.problem, (self.mean, self.variance)
        if not any(problem.censored[:2]):
            return None
        spans = slice(self.mean.size), slice(self.mean.size, problem.size)
        X, Z = (own.grams[0][:-1, :-1] for own in predictors)
        plain = problem.contract(X, np.zeros((len(X), len(Z))), Z)
        plain += 1e-13 * np.diag(np.diag(plain))
        shares = [
            np.abs(eigh(information[span, span], plain[span, span], eigvals_only=True))
            for own, span in zip(predictors, spans, strict=True)
            if own.size
        ]
        if all(own.min() > _SUSPECT * own.max() for own in shares):
            return None
        return all_censored(problem, partial(self.read, point.theta, self.rule(point.theta)))


def all_censored(problem: Problem, read: Callable[[Sequence[Reduction[Any]]], Sums[Totals]]) -> Degeneracy | None:
    """Rows that have a parameter to themselves, which has gone so far that they no longer tell anything of it."""
    informed = Grams(problem.pairs[::2], _informed)
    for predictor, gram in zip((problem.mean, problem.variance), read([informed])[informed], strict=True):
        whitening = predictor.whitenings(predictor.curvature)[0]
        values, directions = eigh(whitening.matrix @ np.asarray(gram) @ whitening.matrix.T)
        if (is_lost := values < _NO_INFORMATION * values.max(initial=0)).any():
            matrix = directions[:, is_lost].T @ whitening.matrix
            apart = SetApart(Whitening(whitening.columns, matrix), 0.01 / predictor.total)
            rows = read([apart])[apart]
            reason = "some rows have a parameter to themselves, and all of them are censored"
            return Degeneracy(reason, rows.numbers.tolist(), rows.count, is_censored=True)
    return None


def _informed(rows: Rows) -> list[Floats]:
    """1 for a row with two ends. For one that is censored on one side, the size of its scores, up to 1."""
    censored, found = censored_rows(rows.vectors), [rows.weights.copy(), rows.weights.copy()]
    assert censored is not None
    own = censored.rows[np.isinf(censored.above - censored.below)]
    size = np.abs(rows.scores.squares[own] - rows.weights[own])
    found[1][own] = np.minimum(size, rows.weights[own])
    # At the limit itself only the mean has a score.
    found[0][own] = np.minimum(
        size + np.abs(rows.scores.mean[own]) * np.exp(rows.log_variance[own] / 2), rows.weights[own]
    )
    return found
