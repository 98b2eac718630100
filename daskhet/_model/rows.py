"""From the linear predictors to each row's scores, and their totals. Runs on workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._engine.merging import Least
from daskhet._families.censoring import censored_rows, stand_in
from daskhet._families.family import Cases, Derivatives, Family, Information, pairs_of
from daskhet._families.normal import log_likelihood
from daskhet._kernels.sparse import quadratic_forms
from daskhet._types import Array, Floats


class Totals(NamedTuple):
    """Weighted sums over the rows, and the least log-variance."""

    weight: float
    log_variance: float
    loglik: float
    scores: Floats  # of `Rows.all_scores`
    information: Floats  # of the mean's precision, and each other predictor's typical or else observed information
    least: Least

    @property
    def precision(self) -> float:
        return float(self.information[0])

    @property
    def depth(self) -> float:
        """How far the least log-variance lies below the mean one."""
        return float(self.log_variance / self.weight - self.least.value)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.loglik, *self.scores, *self.information]).all() and self.precision > 0)

    @property
    def squares(self) -> float:
        """Of the standardized residuals, under normal errors."""
        return 2 * float(self.information[1])

    def shifted(self, shift: float) -> "Totals":
        """With the variance's intercept moved, under normal errors."""
        factor, log_variance = np.exp(-shift), self.log_variance + self.weight * shift
        scores = factor * self.scores + np.array([0, (factor - 1) * self.weight / 2])
        loglik = log_likelihood(self.weight, log_variance, factor * self.squares)
        least = Least(self.least.value + shift)
        return Totals(self.weight, log_variance, loglik, scores, factor * self.information, least)


@dataclass(frozen=True)
class Rows:
    """What the reductions know of each row. The methods give the weights of Gram matrices."""

    family: Family
    cases: Cases
    derivatives: Derivatives
    vectors: dict[str, Array]
    scores: Sequence[Floats]  # the objective's, which may not be the likelihood's
    adjustments: Mapping[int, Floats] = field(default_factory=dict)  # see `LaplaceRule`
    variances: Mapping[int, Floats] = field(default_factory=dict)  # of the predictors that are integrated out
    sketches: Mapping[int, Floats] = field(default_factory=dict)  # see `Sketch`

    @property
    def weights(self) -> Floats:
        return np.ones(self.cases.y.size) if self.cases.weight is None else self.cases.weight

    @property
    def residual(self) -> Floats:
        return self.cases.y - self.cases.predictors[0]

    @property
    def all_scores(self) -> list[Floats]:
        return [*self.scores, *self.adjustments.values()]

    def step_weights(self, k: int, damping: float) -> Floats:
        return self.family.step_weights(k, self.cases, self.derivatives, self.scores[k], damping)

    def precision(self) -> list[Floats]:
        return [self.derivatives.precision]

    def squares(self) -> list[Floats]:
        """Under normal errors, the variance's score is half of these less the weights."""
        return [2 * (self.derivatives.information[1, 1] + (self.scores[1] - self.derivatives.scores[1]))]

    def leverage(self) -> list[Floats]:
        return [self.variances[0] * self.step_weights(0, 0.0) if 0 in self.variances else 0 * self.weights]

    def information(self) -> Information:
        return self.derivatives.information

    def mean_information(self) -> Information:
        return {(0, 0): self.derivatives.precision}

    def expected_information(self) -> Information:
        taken_off = stand_in(self.vectors) - self.cases.y
        limits = {name: values - taken_off for name, values in self.vectors.items() if name in ("left", "right")}
        return self.family.expected_information(self.cases, limits)

    def score_products(self) -> Information:
        """A row of weight 2 is two rows, each with half of its scores."""
        count = 1.0 if self.cases.weight is None else np.where(self.weights > 0, self.weights, 1)
        return {(j, k): self.scores[j] * self.scores[k] / count for j, k in pairs_of(len(self.scores))}

    def survey_products(self) -> Information:
        return {(j, k): self.scores[j] * self.scores[k] for j, k in pairs_of(len(self.scores))}


@dataclass(frozen=True)
class Whitening:
    """Takes some columns to coordinates in which their weighted Gram matrix is the identity."""

    columns: Columns
    matrix: Floats

    def __call__(self, batch: MatrixBatch) -> Floats:
        """Each row's squared length there, which is its leverage but for its weight."""
        return np.concatenate([self.squares(lines) for _, lines in batch.lines(self.columns)])

    def squares(self, lines: Any) -> Floats:
        if isinstance(lines, np.ndarray):
            white = self.matrix @ lines
            return np.einsum("ji,ji->i", white, white)
        squares, by_row = np.empty(lines.shape[1]), lines.tocsc()
        quadratic_forms((by_row.indptr, by_row.indices, by_row.data), self._inverse, squares)
        return squares

    @cached_property
    def _inverse(self) -> Floats:
        return self.matrix.T @ self.matrix


@dataclass(frozen=True)
class LikelihoodRule:
    family: Family
    response_centre: float
    levels: Sequence[float]  # each predictor where every column is at its centre

    reads_columns = False

    def __call__(self, batch: MatrixBatch, predictors: Any) -> tuple[Rows, Totals]:
        weight, y = vector(batch, "sample_weight"), response(batch, is_location := self.family.is_location)
        y, predictors = y - self.response_centre if is_location else y, with_levels(predictors, self.levels)
        if not is_location and "offset" in batch.vectors:
            predictors[0] += batch.vectors["offset"]
        if (offset := vector(batch, "variance_offset")) is not None:
            predictors[1] += offset
        counted = predictors[1]
        if weight is not None and not (present := weight > 0).all():
            # A dropped row may be wild enough to overflow, and 0 × infinity is not 0.
            counted, y = counted[present], np.where(present, y, 0.0 if is_location else 0.5)
            predictors = [np.where(present, values, 0.0) if np.ndim(values) else values for values in predictors]
        cases = Cases(y, predictors, weight, censored_rows(batch.vectors) if self.family.is_censored else None)
        derivatives = self.family.derivatives(cases)
        rows = self.adjust(batch, Rows(self.family, cases, derivatives, batch.vectors, derivatives.scores))
        diagonal = [derivatives.precision, *(derivatives.information[k, k] for k in range(1, len(predictors)))]
        diagonal = list(derivatives.typical) or diagonal
        weight_sum, least = batch.n_rows if weight is None else weight.sum(), Least(counted.min(initial=np.inf))
        scores, information = (np.array([line.sum() for line in lines]) for lines in (rows.all_scores, diagonal))
        return rows, Totals(weight_sum, cases.total(predictors[1]), derivatives.loglik, scores, information, least)

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        """Where another method changes the scores."""
        return rows


def with_levels(products: Floats, levels: Sequence[float]) -> list[Any]:
    """Predictors beyond those with products are one number."""
    return [*(products[: len(levels)] + np.array(levels[: len(products)])[:, None]), *levels[len(products) :]]


def vector(batch: MatrixBatch, name: str) -> Floats | None:
    return np.ascontiguousarray(batch.vectors[name], np.float64) if name in batch.vectors else None


def response(batch: MatrixBatch, is_location: bool) -> Floats:
    y = stand_in(batch.vectors)
    return y - batch.vectors["offset"] if is_location and "offset" in batch.vectors else y
