"""What a read must bring for a curvature of blocks plus a low rank. The rule and the reductions run on workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._curvature.low_rank import LowRankCurvature
from daskhet._engine.tasks import Job, Sums
from daskhet._model.problem import Problem
from daskhet._model.reductions import Weights, WholeRows
from daskhet._model.rows import LikelihoodRule, Rows, Totals
from daskhet._types import Floats, Indices

# Tuned on the benchmarks `factors` and `real-wide`. Each unit of rank costs the arithmetic of a sixth of a read.
_FIRST_RANK, _MOST_RANK = 64, 256


class Sketch:
    """Of predictor k, with the weights of its blocks' Gram matrices."""

    def __init__(self, problem: Problem, k: int, weights: Weights, last: Any, widens: bool) -> None:
        """It improves on the `last` curvature, with twice the rank if it `widens`."""
        self._predictor = predictor = problem.predictors[k]
        known = predictor.slopes(last.directions) if isinstance(last, LowRankCurvature) else None
        rank = _FIRST_RANK if known is None else known.shape[1] * (1 + widens)
        self.lines = np.zeros((min(rank, _MOST_RANK), problem.centres.size))
        signs = np.random.default_rng(rank).integers(2, size=(len(self.lines), predictor.positions.size)) - 0.5
        self.lines[:, predictor.positions], self._is_rough = signs / predictor.spreads.clip(1e-100), known is None
        if known is not None:
            self.lines[: known.shape[1], predictor.positions] = known.T
        spans = [(a, b) for a, b in problem.engine.spans if self.lines[:, a:b].any()]
        self._products = [_Products(k, weights, a, problem.centres[a:b]) for a, b in spans]
        self._gram = _Gram(k, weights)
        self.reductions: list[Any] = [*self._products, self._gram]

    def curvature(self, sums: Sums[Totals], grams: Sequence[Floats]) -> LowRankCurvature:
        predictor, by_column, gram = self._predictor, np.zeros_like(self.lines), sums[self._gram]
        for span in self._products:
            by_column[:, span.first : span.first + span.centre.size] = sums[span]
        products = np.vstack([gram[0], by_column[:, predictor.positions].T])
        if not predictor.intercept:  # the columns' means are then one more factor, so the sketch is not centred
            levels = self.lines[:, predictor.positions] @ predictor.centre
            products += np.outer(np.concatenate([grams[0][0, :1], *(block[0, 1:] for block in grams)]), levels)
            gram[1:] += np.outer(levels, products[0]) + np.outer(gram[0], levels)
        products = predictor.contract(products[0], products[1:])
        grams = predictor.over_parameters(grams)
        return LowRankCurvature.of(grams, predictor.intercept, products, gram[1:], self._is_rough)


def can_widen(curvature: Any) -> bool:
    rank = curvature.directions.shape[1] if isinstance(curvature, LowRankCurvature) else 0
    return curvature.n_blocks > 1 and rank < _MOST_RANK


def sketching(job: Job[Totals], sketches: Mapping[int, Sketch]) -> Job[Totals]:
    """The sketches are further predictors, so they are summed over the chunks as those are."""
    if not sketches or job.coefficients is None:
        return job
    lines = np.vstack([job.coefficients, *(sketch.lines for sketch in sketches.values())])
    rule = _SketchingRule(job.rule, {k: len(sketch.lines) for k, sketch in sketches.items()})
    return Job(lines, rule, [*job.reductions, *(each for sketch in sketches.values() for each in sketch.reductions)])


@dataclass(frozen=True)
class _SketchingRule:
    rule: Any
    ranks: Mapping[int, int]

    reads_columns = LikelihoodRule.reads_columns

    def __call__(self, batch: MatrixBatch, predictors: Any) -> tuple[Rows, Totals]:
        edges = np.cumsum([0, *self.ranks.values()])
        predictors, *sketches = np.split(predictors, len(predictors) - edges[-1] + edges[:-1])
        rows, totals = self.rule(batch, predictors)
        return replace(rows, sketches=dict(zip(self.ranks, sketches, strict=True))), totals


@dataclass(frozen=True)
class _Gram(WholeRows):
    """The sketch's sums, and then its Gram matrix."""

    predictor: int
    weights: Weights

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        weighted = _weighted(rows, self.predictor, self.weights)
        return np.vstack([weighted.sum(axis=1), weighted @ rows.sketches[self.predictor].T])


@dataclass(frozen=True)
class _Products:
    """Of the sketch with the adjacent columns from `first` on."""

    predictor: int
    weights: Weights
    first: int
    centre: Floats

    @property
    def positions(self) -> Indices:
        return np.array([self.first])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        return batch.backward(self.first, self.centre, *_weighted(rows, self.predictor, self.weights))


def _weighted(rows: Rows, predictor: int, weights: Weights) -> Floats:
    return rows.sketches[predictor] * weights(rows)[0]
