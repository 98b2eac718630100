"""From the two linear predictors to each row's scores, and their totals. Runs on workers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._engine.merging import Least
from daskhet._kernels.sparse import quadratic_forms
from daskhet._model.censoring import censored_rows, stand_in
from daskhet._model.family import Family, Scores, log_likelihood
from daskhet._types import Array, Floats


class Totals(NamedTuple):
    """The weighted sums over the rows of 1, the log-variance and each of `Scores`, and the least log-variance."""

    weight: float
    log_variance: float
    precision: float
    mean: float
    squares: float
    deviance: float
    least: Least

    @property
    def loglik(self) -> float:
        return float(log_likelihood(self.weight, self.log_variance, self.deviance))

    def shifted(self, shift: float) -> "Totals":
        """With the variance's intercept moved, for a family that has a `best_shift`."""
        scaled = np.exp(-shift) * np.array([self.precision, self.mean, self.squares, self.deviance])
        least = Least(self.least.value + shift)
        return Totals._make((self.weight, self.log_variance + self.weight * shift, *scaled, least))


@dataclass(frozen=True)
class Rows:
    """What the reductions know of each row. The methods give the weights of Gram matrices."""

    family: Family
    weight: Floats | None
    residual: Floats
    scores: Scores
    log_variance: Floats
    vectors: dict[str, Array]
    leverage: Floats | None = None

    @property
    def weights(self) -> Floats:
        return np.ones(self.residual.size) if self.weight is None else self.weight

    @property
    def variance_score(self) -> Floats:
        return (self.scores.squares - (1.0 if self.weight is None else self.weight)) / 2

    def precision(self) -> list[Floats]:
        return [self.scores.precision]

    def squares(self) -> list[Floats]:
        return [self.scores.squares]

    def information(self) -> list[Floats]:
        return list(self.family.curvature(self.residual, self.scores))

    def score_products(self) -> list[Floats]:
        """A row of weight 2 is two rows, each with half of its scores."""
        mean, variance = self.scores.mean, self.variance_score
        count = 1.0 if self.weight is None else np.where(self.weight > 0, self.weight, 1)
        return [mean * mean / count, mean * variance / count, variance * variance / count]

    def tail_information(self) -> list[Floats]:
        assert self.scores.tail is not None
        return list(self.scores.tail[1:])

    def tail_products(self) -> list[Floats]:
        assert self.scores.tail is not None
        tail = self.scores.tail[0]
        return [
            own * tail / np.where(self.weights > 0, self.weights, 1)
            for own in (self.scores.mean, self.variance_score, tail)
        ]


@dataclass(frozen=True)
class Whitening:
    """Takes some columns to coordinates in which their weighted Gram matrix is the identity."""

    columns: Columns
    matrix: Floats

    def squares(self, lines: Any) -> Floats:
        """Each row's squared length there, which is its leverage but for its weight."""
        if isinstance(lines, np.ndarray):
            white = self.matrix @ lines
            return np.einsum("ji,ji->i", white, white)
        found, by_row = np.empty(lines.shape[1]), lines.tocsc()
        quadratic_forms((by_row.indptr, by_row.indices, by_row.data), self._inverse, found)
        return found

    @cached_property
    def _inverse(self) -> Floats:
        return self.matrix.T @ self.matrix


@dataclass(frozen=True)
class LikelihoodRule:
    family: Family
    response_centre: float
    mean_level: float  # the two predictors where every column is at its centre
    variance_level: float

    reads_columns = False

    def __call__(self, batch: MatrixBatch, predictors: Floats) -> tuple[Rows, Totals]:
        weight = vector(batch, "sample_weight")
        residual = self.residual(batch, predictors[0], self.mean_level)
        log_variance = predictors[1] + self.variance_level
        if (offset := vector(batch, "variance_offset")) is not None:
            log_variance += offset
        counted = log_variance
        if weight is not None and not (present := weight > 0).all():
            # A dropped row may be wild enough to overflow, and 0 × infinity is not 0.
            counted = log_variance[present]
            residual, log_variance = np.where(present, residual, 0.0), np.where(present, log_variance, 0.0)
        scores = self.family.scores(residual, log_variance, weight, censored_rows(batch.vectors))
        rows = self.adjust(batch, Rows(self.family, weight, residual, scores, log_variance, batch.vectors))
        deviance = scores.deviance.sum()
        return rows, Totals(
            batch.n_rows if weight is None else weight.sum(),
            log_variance.sum() if weight is None else weight @ log_variance,
            scores.precision.sum(),
            scores.mean.sum(),
            deviance if rows.scores.squares is scores.deviance else rows.scores.squares.sum(),
            deviance,
            Least(counted.min(initial=np.inf)),
        )

    def residual(self, batch: MatrixBatch, mean: Floats, level: float) -> Floats:
        residual = response(batch) - self.response_centre
        residual -= mean
        residual -= level
        return residual

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        """Where another method changes the score of the log-variance."""
        return rows


def vector(batch: MatrixBatch, name: str) -> Floats | None:
    return np.ascontiguousarray(batch.vectors[name], np.float64) if name in batch.vectors else None


def response(batch: MatrixBatch) -> Floats:
    y = stand_in(batch.vectors)
    return y - batch.vectors["offset"] if "offset" in batch.vectors else y
