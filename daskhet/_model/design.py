"""The two predictors of a fit, side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskhet._model.predictor import Predictor
from daskhet._model.survey import Survey
from daskhet._types import EPSILON, Floats


@dataclass(frozen=True)
class Design:
    mean: Predictor
    variance: Predictor
    n_rows: int
    total_weight: float
    response_mean: float
    response_size: float

    @classmethod
    def of(cls, survey: Survey, intercept: bool, variance_intercept: bool) -> "Design":
        mean = variance = Predictor.of(survey.mean_blocks, survey.centre, intercept)
        if survey.variance_blocks is not survey.mean_blocks or intercept != variance_intercept:
            variance = Predictor.of(survey.variance_blocks, survey.centre, variance_intercept)
        return cls(mean, variance, survey.n_rows, survey.total_weight, survey.response_centre, survey.response_size)

    @property
    def size(self) -> int:
        return self.mean.size + self.variance.size

    @property
    def response_centre(self) -> float:
        """What is taken off the response."""
        return self.response_mean if self.mean.intercept else 0.0

    @property
    def is_dense(self) -> bool:
        return len(self.mean.blocks) == len(self.variance.blocks) == 1

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        return theta[: self.mean.size], theta[self.mean.size :]

    def terms(self, theta: Floats) -> Floats:
        """The centre, β and α of every column."""
        terms = np.zeros((3, self.mean.all_centres.size))
        terms[0] = self.mean.all_centres
        for line, predictor, own in zip(terms[1:], (self.mean, self.variance), self.split(theta), strict=True):
            line[predictor.columns] = predictor.slopes(own)
        return terms

    def contract(self, gram: Floats) -> Floats:
        """A matrix over the solver's parameters, from one over each predictor's intercept and centred columns."""
        k = 1 + self.mean.columns.size
        for _ in range(2):
            gram = np.concatenate(
                [self.mean.contract(gram[0], gram[1:k]), self.variance.contract(gram[k], gram[k + 1 :])]
            ).T
        return gram

    def report(self, theta: Floats) -> Floats:
        beta, alpha = self.split(theta)
        return np.concatenate([self.mean.report(beta, self.response_centre), self.variance.report(alpha)])

    def report_covariance(self, covariance: Floats) -> Floats:
        for _ in range(2):
            beta, alpha = self.split(covariance)
            covariance = np.concatenate([self.mean.report(beta), self.variance.report(alpha)]).T
        estimated = self.estimated
        covariance[~estimated] = covariance[:, ~estimated] = np.nan
        return (covariance + covariance.T) / 2

    @property
    def estimated(self) -> np.ndarray:
        """Which of the user's parameters were not left out."""
        mask = np.zeros(self.mean.reported_size + self.variance.reported_size, bool)
        mask[self.mean.positions] = mask[self.mean.reported_size + self.variance.positions] = True
        return mask

    def adopt(self, reported: Floats) -> Floats:
        k = self.mean.reported_size
        return np.concatenate([self.mean.adopt(reported[:k], self.response_centre), self.variance.adopt(reported[k:])])

    def least_squares(self) -> Floats:
        """The start: least squares where the mean is one block, else its level alone, and a constant variance."""
        beta, squares = self._least_squares
        direction = self.variance.constant
        alpha = np.zeros(self.variance.size) if direction is None else np.log(squares / self.total_weight) * direction
        return np.concatenate([beta, alpha])

    @property
    def residual_size(self) -> float:
        return float(np.sqrt(self._least_squares[1] / self.mean.total))

    @cached_property
    def _least_squares(self) -> tuple[Floats, float]:
        mean = self.mean
        first, shift = mean.grams[0], self.response_mean - self.response_centre
        level = first[0, -1] + shift * mean.total
        by_column = np.concatenate([gram[-1, 1:-1] for gram in mean.grams]) + shift * mean.column_totals
        score = mean.contract(level, by_column)
        beta = mean.curvature.solve(score) if len(mean.blocks) == 1 else np.zeros(mean.size)
        squares = first[-1, -1] + shift * (first[0, -1] + level)
        return beta, max(squares - score @ beta, 1e-14 * squares, 1e-200)

    def resolutions(self, beta: Floats) -> tuple[float, float]:
        """The rounding error of a residual as it is computed, and the error that it carries in from the data."""
        mean, slopes = self.mean, np.abs(self.mean.slopes(beta))
        computed = abs(mean.level(beta)) + slopes @ mean.spreads + np.sqrt(mean.grams[0][-1, -1] / mean.total)
        carried = computed + self.response_size + slopes @ np.abs(mean.centre)
        return EPSILON * float(computed), max(EPSILON * float(carried), 1e-95)
