"""The restricted log-likelihood (REML) of normal errors, as the solvers' objective.

The objective is ℓ(β, α) - log det(X'WX) / 2 + p log(2π) / 2. Its maximum over β is the restricted log-likelihood of α,
so the same solvers apply. An evaluation takes two reads: one for X'WX, and one for the leverages that follow from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import Gram
from daskhet._engine.tasks import Reduction
from daskhet._model.densities import LOG_2PI
from daskhet._model.likelihood import Likelihood
from daskhet._model.reductions import Grams
from daskhet._model.rows import LikelihoodRule, Rows, Whitening
from daskhet._solvers.curvature import Curvature
from daskhet._solvers.objective import Point, Want
from daskhet._types import Floats, Indices


@dataclass(frozen=True)
class RestrictedRule(LikelihoodRule):
    """REML's score for α takes each row's leverage."""

    mean: Whitening

    reads_columns = True

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        leverage = np.concatenate([self.mean.squares(lines) for _, lines in batch.lines(self.mean.columns)])
        leverage *= rows.scores.precision
        return replace(rows, scores=rows.scores._replace(squares=rows.scores.squares + leverage), leverage=leverage)


class RestrictedLikelihood(Likelihood):
    @property
    def lost_rows(self) -> int:
        return self.mean.size

    def evaluate(
        self, theta: Floats, base: Point, want: Want = Want.NOTHING, others: Sequence[Reduction[Any]] = ()
    ) -> Point:
        first = super().evaluate(theta, base, Want.MEAN_GRAM | (want & Want.RESCALE))
        if not np.isfinite(first.loglik):
            return first
        point = self.evaluate_by(
            self.rule_at(first), first.theta, first, want & ~(Want.MEAN_GRAM | Want.RESCALE), others
        )
        return replace(point, loglik=point.loglik + self.penalty(point.mean_curvature))

    def rule_at(self, point: Point) -> RestrictedRule:
        return RestrictedRule(**vars(self.rule(point.theta)), mean=self.mean.whitenings(point.mean_curvature)[0])

    def penalty(self, curvature: Curvature) -> float:
        log_determinant = curvature.log_determinant() + 2 * np.log(abs(self.mean.anchor_value))
        return float(self.mean.size * LOG_2PI - log_determinant) / 2

    def hat_sums(self, point: Point) -> tuple[Floats, Floats]:
        """Z'diag(H)Z and Z'(H∘H)Z for the hat matrix H, which REML's information has besides the likelihood's."""
        rule, variance = self.rule_at(point), self.variance.kept
        products, leverage = _HatProducts(rule.mean.columns, variance), Grams([(variance, variance)], _leverage)
        sums = self.read(point.theta, rule, [products, leverage], partial(_traces, rule.mean.matrix))
        return np.asarray(sums[leverage][0]), np.asarray(sums[products])


@dataclass(frozen=True)
class _HatProducts:
    """X'W diag(z) X for the intercept and each variance column z."""

    mean: Columns
    variance: Columns

    @property
    def positions(self) -> Indices:
        return np.concatenate([self.mean.positions, self.variance.positions])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Gram]:
        precision, everyone = rows.scores.precision, np.arange(batch.n_rows)
        found = batch.grams([(self.mean, self.mean)], [precision])
        for start in range(0, self.variance.positions.size, 16):
            positions, centre = self.variance.positions[start : start + 16], self.variance.centre[start : start + 16]
            weights = (batch.take(everyone, positions) - centre[:, None]) * precision
            found += batch.grams([(self.mean, self.mean)] * len(weights), list(weights))
        return found


def _leverage(rows: Rows) -> list[Floats]:
    assert rows.leverage is not None
    return [rows.leverage]


def _traces(whitener: Floats, products: list[Gram]) -> Floats:
    flat = np.array([(whitener @ np.asarray(product) @ whitener.T).ravel() for product in products])
    return flat @ flat.T
