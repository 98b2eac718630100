"""Tests against constant variance."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from daskhet._inference.covariance import Covariance
from daskhet._inference.result import TESTS, Result
from daskhet._model.design import Design
from daskhet._model.likelihood import LOG_2PI, Likelihood
from daskhet._model.restricted import restricted_penalty
from daskhet._solvers.objective import Point, Want
from daskhet._types import Floats


def why_untestable(design: Design, status: str) -> str | None:
    if status == "degenerate":
        return "The fit is degenerate: the likelihood has no maximum."
    if not design.is_dense:
        return 'The model was fitted in blocks of columns. Ask for a covariance, such as cov_type="expected".'
    if design.variance.constant is None:
        return "Without a variance intercept the model does not contain constant variance. Fit it with one."
    if design.variance.size == 1:
        return "The model's variance is constant already. Give it some variance features."
    return None


def statistics(likelihood: Likelihood, point: Point, null: Point | None, method: str, cov: Covariance | None) -> Floats:
    """The statistics of TESTS. `null` is least squares with any constant variance, if that has been evaluated."""
    design = likelihood.design
    if null is None:
        null = Likelihood(likelihood.engine, design, tol=0).begin(design.least_squares(), Want.RESCALE)
    weight, squares = design.total_weight, null.sums["squares"]

    free = weight - (design.mean.size if method == "reml" else 0)
    null_loglik = -(weight * (LOG_2PI + np.log(squares / free)) + null.sums["log_variances"] + free) / 2
    if method == "reml":
        null_loglik += restricted_penalty(design.mean, null.mean_curvature.times(free / squares))
    ratio = np.nan if method == "twostep" else 2 * (point.loglik - null_loglik)
    if -point.rounding - null.rounding <= ratio < 0:
        ratio = 0.0

    totals = design.variance.contract(weight, design.variance.column_totals) / 2
    score = (null.score[design.mean.size :] + totals) * (weight / squares) - totals
    return np.array([ratio, _wald(design, point, cov), score @ null.variance_information.solve(score)])


def _wald(design: Design, point: Point, cov: Covariance | None) -> float:
    if cov is None:
        return np.nan
    constant = design.variance.constant
    assert constant is not None
    # Contrasts that vanish just where α is a multiple of `constant`; with an intercept, simply the slopes.
    pivot = 0 if design.variance.intercept else int(np.abs(constant * design.variance.magnitudes).argmax())
    contrasts = np.eye(constant.size)
    contrasts[:, pivot] -= constant / constant[pivot]
    contrasts = np.delete(contrasts, pivot, axis=0)
    spread = contrasts @ cov.matrix[design.mean.size :, design.mean.size :] @ contrasts.T
    return wald_statistic(contrasts @ point.alpha, spread, cov.rank not in (None, design.size))


def wald_statistic(departures: Floats, spread: Floats, may_be_singular: bool) -> float:
    """NaN if the covariance of the departures is singular."""
    sizes = np.sqrt(np.abs(np.diag(spread)))
    if not (np.isfinite(spread).all() and sizes.all()):
        return np.nan
    values, vectors = np.linalg.eigh(spread / np.outer(sizes, sizes))
    if values[0] < (1e-9 if may_be_singular else 1e-14) * values[-1]:
        return np.nan
    return float(((departures / sizes) @ vectors) ** 2 @ (1 / values))


def table_of_tests(result: Result) -> pd.DataFrame:
    statistics = result.statistics.copy()
    if result.n_clusters and result.test_df >= result.n_clusters:  # a model of format 1 may hold such a statistic
        statistics[TESTS.index("wald")] = np.nan
    pvalues = chdtrc(result.test_df, np.maximum(statistics, 0))
    return pd.DataFrame({"statistic": statistics, "df": result.test_df, "pvalue": pvalues}, index=list(TESTS))
