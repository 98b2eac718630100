"""Finds rows that have a parameter to themselves, which has gone so far that they tell nothing of it.

Their likelihood rises for ever that way: they are censored on one side, or are counts of 0, or have one outcome of two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from daskhet._blocks.batch import MatrixBatch
from daskhet._model.degeneracy import Read, SomeRows
from daskhet._model.evaluation import Evaluation, grams_of
from daskhet._model.predictor import Predictor
from daskhet._model.problem import Problem
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import Rows, Whitening
from daskhet._solvers.point import Degeneracy
from daskhet._types import Floats, Indices

_SUSPECT, _NO_INFORMATION = 1e-3, 1e-5  # a direction's information, over that of the best
_RUNAWAY = 14.0  # of a log-variance
_UNKNOWN = 1e6  # the variance of a row's predictor


def separated(problem: Problem, point: Evaluation, read: Read) -> Degeneracy | None:
    for apart in _suspects(problem, point, read):
        rows, n_informed = read([apart])[apart]
        if rows.count and not (n_informed and problem.family.extremes):
            kinds = problem.family.open_kinds(any(problem.censored[:2]))
            reason = f"some rows have a parameter to themselves, and all of them are {kinds}"
            return Degeneracy(
                reason + " (separation)" * bool(problem.family.extremes), rows.numbers.tolist(), rows.count, True
            )
    return None


def run_away(problem: Problem, point: Evaluation, read: Read) -> Degeneracy | None:
    """For a fit that does not end. In one that does, such rows may only be far out in some column."""
    if not (problem.family.is_discrete and problem.variance.has_columns):
        return None
    typical = point.totals.log_variance / point.totals.weight
    bounds = (-np.inf, _RUNAWAY) if problem.family.has_variance_level else (typical - _RUNAWAY, typical + _RUNAWAY)
    rows = read([runaway := _Runaway(*bounds)])[runaway]
    reason = "the variance of some rows runs off without end (separation)"
    return Degeneracy(reason, rows.numbers.tolist(), rows.count, is_separation=True) if rows.count else None


def _suspects(problem: Problem, point: Evaluation, read: Read) -> Iterator["_SetApart"]:
    for first, system in problem.systems.items():
        # A smooth's level and slope have no penalty. Absorbed levels may be set apart together, or with a column.
        may_be = problem.is_smooth[system.places].any() or (problem.family.extremes and system.layout.is_absorbed.any())
        if may_be and first in point.integrals:
            for k, variances in enumerate(point.integrals[first].unpenalized_variances(), first):
                yield _SetApart(variances, _UNKNOWN, k, True)
    predictors = [(k, predictor) for k, predictor in enumerate(problem.predictors[:2]) if predictor.positions.size]
    floor = bool(problem.family.extremes) / problem.total_weight  # since every row may be set apart
    observed, spans = point.observed, problem.spans  # which spares the read unless some direction has little of it
    if predictors and (
        observed is None or any(_has_a_gap(observed[spans[k], spans[k]], p, floor) for k, p in predictors)
    ):
        grams = {k: grams_of(replace(predictor, layout=None), _Informed(k)) for k, predictor in predictors}
        sums = read([gram for blocks in grams.values() for gram in blocks])
        for k, predictor in predictors:
            for directions in _lost_directions(predictor, [np.asarray(sums[gram][0]) for gram in grams[k]]):
                yield _SetApart(directions, 0.01 / predictor.total, k, False, directions.columns.positions)


def _has_a_gap(information: Floats, predictor: Predictor, floor: float) -> bool:
    shares = np.abs(eigh(information, predictor.gram + 1e-13 * np.diag(np.diag(predictor.gram)), eigvals_only=True))
    return bool(shares.min() <= _SUSPECT * max(shares.max(), floor))


def _lost_directions(predictor: Predictor, grams: list[Floats]) -> Iterator[Whitening]:
    for whitening, gram in zip(predictor.whitenings(predictor.curvature), grams, strict=True):
        values, directions = eigh(whitening.matrix @ gram @ whitening.matrix.T)
        if (is_lost := values < _NO_INFORMATION * values.max(initial=1 / predictor.total)).any():
            yield Whitening(whitening.columns, directions[:, is_lost].T @ whitening.matrix)
        if is_lost[1:].any():  # the others may be those of rare events
            yield Whitening(whitening.columns, directions[:, :1].T @ whitening.matrix)
    if not (predictor.intercept and grams[1:]):
        return
    # A reference level is the intercept less a run of dummies, which may lie in several blocks.
    informed, is_dummy = grams[0][0, 0], (predictor.low == 0) & (predictor.high == 1)
    sums = np.concatenate([gram[0, 1:] for gram in grams]) + informed * predictor.centre
    before = np.append(0, np.cumsum(np.where(is_dummy, sums, 2 * informed)))
    slack = 1e-3 * predictor.total / max(predictor.total, predictor.size)
    for start, stop in enumerate(np.searchsorted(before, before + informed - slack).clip(max=sums.size)):
        rows_left = predictor.total - predictor.raw_totals[1 + start : 1 + stop].sum()
        if abs(before[stop] - before[start] - informed) <= slack < rows_left:
            columns = predictor.columns(predictor.positions[start:stop])
            yield Whitening(columns, np.append(1 - columns.centre.sum(), -np.ones(stop - start))[None])


@dataclass(frozen=True)
class _Informed:
    """1 for a row whose likelihood has a maximum. For any other, the size of its scores, up to 1."""

    predictor: int

    def __call__(self, rows: Rows) -> list[Floats]:
        weights, scores = rows.weights.copy(), rows.derivatives.scores
        open_ended, size = rows.family.open_ends(rows.cases.y, rows.cases.censored).any(axis=0), 2 * np.abs(scores[1])
        if not self.predictor:  # at the limit itself only the mean has a score
            size += np.abs(scores[0]) * rows.family.unit(0, rows.cases)
        weights[open_ended] = np.minimum(size, weights)[open_ended]
        return [weights]


@dataclass(frozen=True)
class _Runaway(WholeRows):
    """The rows whose log-variance is out of bounds."""

    low: float
    high: float

    def __call__(self, batch: MatrixBatch, rows: Rows) -> SomeRows:
        log_variance = rows.cases.predictors[1]
        return SomeRows.where(batch, ((log_variance < self.low) | (log_variance > self.high)) & (rows.weights > 0))


@dataclass(frozen=True)
class _SetApart:
    """The rows whose leverage or variance is above a limit, and how many of them tell of the predictor."""

    sizes: Callable[[MatrixBatch], Floats]
    limit: float
    predictor: int
    is_variance: bool  # and so in the units of the predictor
    positions: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    def __call__(self, batch: MatrixBatch, rows: Rows) -> "_Apart":
        limit = self.limit * (rows.family.unit(self.predictor, rows.cases) ** 2 if self.is_variance else 1)
        is_apart, [informed] = (self.sizes(batch) > limit) & (rows.weights > 0), _Informed(self.predictor)(rows)
        return _Apart(
            SomeRows.where(batch, is_apart), np.count_nonzero(is_apart & (informed > _SUSPECT * rows.weights))
        )


class _Apart(NamedTuple):
    rows: SomeRows
    n_informed: Any
