"""The average information of a regression's spreads, and of the variance's ordinary parameters beside them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._curvature.entries import Slots
from daskhet._curvature.regression import Regression
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import Rows
from daskhet._model.systems import System
from daskhet._types import Floats

# The variance's slopes take a read, and bear on the spreads only where rows are few or levels short.
_FEW_ROWS, _SHORT, _MOST_SLOPES = 5000, 0.4, 30


class AverageInformation(NamedTuple):
    """Over the variance's parameters, if this is the mean of normal errors, and then a step in the prior."""

    matrix: Floats
    levels: Floats  # how far each of those parameters moves the average log-variance
    grams: list[Floats]  # how fast the Gram matrix falls with each, where that is known

    @classmethod
    def of(
        cls, objective: Objective, point: Evaluation, system: System, regression: Regression
    ) -> "AverageInformation":
        """`regression` is at its mode."""
        problem, layout, variance = objective.problem, system.layout, objective.variance
        levels, grams, squares, scores = np.empty(0), list[Floats](), np.empty((0, 0)), np.empty((layout.size, 0))
        is_normal = objective.family.is_quadratic and not system.members[0] and layout.penalized
        n_levels, is_small = (layout.is_level & layout.is_penalized).sum(), problem.n_rows <= _FEW_ROWS
        has_slopes = 0 < variance.positions.size <= _MOST_SLOPES
        if is_normal and has_slopes and n_levels > (0 if is_small else _SHORT * problem.n_rows):
            mean = system.parts[0]
            reduction = _VarianceSums(mean.slots, variance.kept, variance.intercept, is_small)
            squares, products, sums = objective.read(point.theta, objective.rule(point.theta), [reduction])[reduction]
            scores = mean.from_entries(products.joined.place(np.zeros((mean.slots.size, len(squares)))))
            scores = regression.prior.score_into_frame(np.pad(scores, [(0, layout.size - mean.size), (0, 0)]))
            levels = variance.totals / variance.total
            grams = [regression.system.gram.joined([each.joined.whole()[1][:, 0]]) for each in sums]
        elif is_normal and variance.constant is not None and not system.entries:
            squares, levels = np.array([[point.totals.squares]]), np.ones(1)
            scores = (regression.system.precisions * regression.coefficients / regression.scale)[:, None]
        among = squares - regression.scale * scores.T @ regression.system.solve(scores)
        across = -scores.T @ regression.shrinkage
        return cls(np.block([[among / 2, across / 2], [across.T / 2, regression.information]]), levels, grams)


def correlations(information: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    scaled = np.clip(np.nan_to_num(information / np.outer(sizes, sizes)), -1, 1)
    np.fill_diagonal(scaled, 1)
    return scaled


@dataclass(frozen=True)
class _VarianceSums(WholeRows):
    """For the variance's columns: their products by the squared residuals, and with the mean's score and weights."""

    slots: Slots
    columns: Columns
    intercept: bool
    with_grams: bool

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Any]:
        z, information = batch.take(np.arange(batch.n_rows), self.columns.positions), rows.information()
        z = np.vstack([np.ones(batch.n_rows), z - self.columns.centre[:, None]]) if self.intercept else z
        entries = self.slots.entries(batch)
        grams = list(map(entries.gram, z * information[0, 0])) if self.with_grams else []
        return [2 * z * information[1, 1] @ z.T, entries.products((z * information[0, 1]).T), grams]
