"""Integrating coefficients out, by Laplace's approximation. REML is the case where the mean's are.

The criterion is the penalized log-likelihood at the mode of those coefficients, less half the log determinant of their
information. That determinant moves with every row's predictors, directly and by way of the mode, so it has a share in
every score. The predictors are integrated in turn, the mean first, which is exact for the mean of normal errors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.levels import Window
from daskhet._curvature.blocks import BlockCurvature
from daskhet._families.family import Information
from daskhet._kernels.densities import LOG_2PI
from daskhet._model.predictor import Predictor
from daskhet._model.rows import LikelihoodRule, Rows, Whitening, with_levels
from daskhet._types import Floats


@dataclass(frozen=True)
class LaplaceRule(LikelihoodRule):
    """A determinant's share goes into the scores of the later predictors, whose modes it moves.

    For its own predictor and earlier ones it is an adjustment, which counts only for what is not integrated out.
    Runs on workers.
    """

    variances: Mapping[int, Callable[[MatrixBatch], Floats]]  # of each row's predictor, given the rest
    shifts: tuple[Floats, Sequence[float]] | None  # from the modes to the means, as coefficients and levels
    solved: Sequence[int]  # the predictors whose scores leave the adjustments apart
    damping: float  # with any, only the mean's leverages count, which is biased for short levels but always steady
    is_whole: bool = False  # whether the adjustments go into the scores too, as a sandwich needs

    reads_columns = True

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        scores, adjustments = list(rows.scores), dict[int, Floats]()
        variances = {j: of_batch(batch) for j, of_batch in self.variances.items()}
        if self.damping:
            leverage = variances.get(0, 0.0) * rows.step_weights(0, self.damping)
            for k, slope in self.family.precision_slopes(rows.cases).items():
                scores[k] = scores[k] - leverage * slope / 2
            return replace(rows, scores=scores, variances=variances)
        shifts = self.shifts and with_levels(batch.forward(self.shifts[0]), self.shifts[1])
        for j, variance in variances.items():
            for k, third in self.family.third_derivatives(j, rows.cases, rows.derivatives).items():
                share = variance * third * -0.5
                if shifts and (k != j or self.is_whole):
                    share -= rows.derivatives.information[min(j, k), max(j, k)] * shifts[j]
                if k > j or k not in self.solved or self.is_whole:
                    scores[k] = scores[k] + share
                else:
                    adjustments[k] = adjustments.get(k, 0) + share
        return replace(rows, scores=scores, adjustments=dict(sorted(adjustments.items())), variances=variances)

    def excerpts(self, window: Window) -> dict[str, Any]:
        return {"shifts": (window.of_columns(self.shifts[0]), self.shifts[1])} if self.shifts else {}

    def information(self, batch: MatrixBatch, rows: Rows, predictors: Sequence[int]) -> Information:
        """The observed one, less the slopes of the determinants' shares while the variances and the shifts are held."""
        held = replace(self, variances={j: partial(lambda line, _: line, line) for j, line in rows.variances.items()})
        information, nudge = dict(rows.derivatives.information), 1e-7 if self.family.is_quadratic else 1e-3
        for k in predictors:
            step = nudge * self.family.unit(k, rows.cases)
            moved = self.family.derivatives(cases := rows.cases.moved(k, step))
            after = held.adjust(batch, replace(rows, cases=cases, derivatives=moved, scores=moved.scores))
            for j in range(k + 1):
                change = after.scores[j] - moved.scores[j] - (rows.scores[j] - rows.derivatives.scores[j])
                information[j, k] = information[j, k] - change / step
        return information


@dataclass(frozen=True)
class DenseIntegral:
    """Over all of a predictor that has no effects. A `Regression` is that of one that has."""

    predictor: Predictor
    curvature: BlockCurvature

    @property
    def variances(self) -> list[Whitening]:
        return self.predictor.whitenings(self.curvature)

    @property
    def cost(self) -> float:
        log_determinant = self.curvature.log_determinant() + 2 * np.log(abs(self.predictor.anchor_value))
        return float(log_determinant - self.predictor.size * LOG_2PI) / 2

    def surrogate(self, score: Floats, adjustment: Floats | None, _: float) -> tuple[Floats, Floats, BlockCurvature]:
        shift = 0 * score if adjustment is None else self.curvature.solve(adjustment)
        return score, shift, self.curvature
