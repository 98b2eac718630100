"""The objective at one point, and the reductions that bring a predictor's share of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._blocks.keyed import Keyed
from daskhet._curvature.blocks import BlockCurvature
from daskhet._engine.tasks import Sums
from daskhet._model.predictor import Predictor
from daskhet._model.problem import Problem
from daskhet._model.reductions import ColumnScores, EntryGram, Grams, LevelScores, Powers, Weights
from daskhet._model.rows import Totals
from daskhet._solvers.point import Point
from daskhet._types import Floats


@dataclass(frozen=True, kw_only=True)
class Evaluation(Point):
    totals: Totals
    sums: Sums[Totals]  # all that its read brought
    weighted: tuple[BlockCurvature, float]  # the mean's curvature at `weighted_at`, and its total precision there
    integrals: Mapping[int, Any]  # a Regression or a DenseIntegral, by predictor
    is_slow: bool = False  # whether the step to it left much of the distance
    informed_at: Floats | None = None  # where `joint` was taken
    observed: Floats | None = None  # the whole information, if it was taken here
    unread: float = 0.0  # the standard errors by which it lies beyond the point of its sums


class Scores:
    """For each of the first of `Rows.all_scores`, that for the coefficients of the predictor which it belongs to."""

    def __init__(self, problem: Problem, owners: Sequence[int | None]) -> None:
        """A line that has no owner is not needed, and gives no scores."""
        self._problem = problem
        self._predictors = {line: problem.predictors[k] for line, k in enumerate(owners) if k is not None}
        wide = [line for line, k in enumerate(owners) if k is not None and (k < 2 or problem.predictors[k].has_columns)]
        of_levels = {block.first: number for number, block in enumerate(problem.engine.stored) if block.has_levels}
        self._spans: list[tuple[slice, Any]] = []
        for start, stop in problem.engine.spans:
            if (number := of_levels.get(start)) is None:
                self._spans.append((slice(start, stop), ColumnScores(start, problem.centres[start:stop], wide)))
            elif chosen := [line for line, predictor in self._predictors.items() if predictor.has_block(number)]:
                self._spans.append((slice(start, stop), LevelScores(number, chosen)))
        self.reductions = [reduction for _, reduction in self._spans]

    def of(self, sums: Sums[Totals]) -> list[Floats]:
        by_column = np.zeros((sums.totals.scores.size, self._problem.centres.size))
        for span, reduction in self._spans:
            if isinstance(lines := sums[reduction], Keyed):
                lines = lines.place(np.zeros((span.stop - span.start, len(reduction.chosen)))).T
            by_column[reduction.chosen, span] = lines
        both = enumerate(zip(sums.totals.scores, by_column, strict=True))
        return [self._predictors[k].score(*sums) if k in self._predictors else np.empty(0) for k, sums in both]


def grams_of(predictor: Predictor, weights: Weights) -> list[Any]:
    if predictor.layout:
        return [EntryGram(predictor.layout.slots, weights)]
    return [Grams([(columns, columns)], weights) for columns in map(predictor.columns, predictor.blocks)]


class PowerSums:
    """For the paper's update: those of each of a predictor's raw columns."""

    def __init__(self, problem: Problem, k: int, weights: Weights, count: int, tilts: Floats | None = None) -> None:
        predictor, self.reductions = problem.predictors[k], list[Powers]()
        tilts, self._n_intercepts = np.zeros(predictor.size) if tilts is None else tilts, int(predictor.intercept)
        level, start = tilts[: self._n_intercepts].sum(), self._n_intercepts
        for positions in problem.engine.blocks(predictor.positions, 256) or [predictor.positions]:
            span = slice(start, start := start + positions.size)
            magnitudes = np.append(1.0, predictor.magnitudes[span])
            self.reductions.append(Powers(positions, magnitudes, np.append(level, tilts[span]), weights, count))

    def of(self, sums: Sums[Totals]) -> Floats:
        blocks = [sums[block] for block in self.reductions]
        return np.concatenate([blocks[0][: self._n_intercepts], *(block[1:] for block in blocks)])
