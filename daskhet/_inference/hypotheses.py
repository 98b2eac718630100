"""Wald tests, and the tests against constant variance."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from daskhet._errors import warn
from daskhet._inference.covariance import Covariance
from daskhet._inference.result import TESTS, Result
from daskhet._model.family import Normal
from daskhet._model.likelihood import Likelihood
from daskhet._model.problem import Problem
from daskhet._solvers.objective import Point
from daskhet._types import Array, Floats

DEGENERATE = "The fit is degenerate: the likelihood has no maximum."


class WaldTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def wald_test(result: Result, names_or_matrix: Any, value: Any) -> WaldTest:
    assert result.cov is not None
    names = result.structure.param_names
    is_blank = np.isnan(result.bse) & (result.params == 0)
    matrix, value = _restrictions(names_or_matrix, names, is_blank), np.asarray(value)
    if value.shape not in ((), (len(matrix),)) or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
        raise ValueError(f"value must be a finite number, or one for each of the {len(matrix)} restrictions.")
    used = np.flatnonzero(matrix.any(axis=0))
    if blank := [names[k] for k in used if is_blank[k]]:
        raise ValueError(f"{blank[0]!r} was left out of the fit as constant or collinear. Leave it out of the test.")
    spread = matrix[:, used] @ result.cov[np.ix_(used, used)] @ matrix[:, used].T
    rank = (result.n_clusters or np.inf) - 1 if result.cov_rank is None else result.cov_rank
    statistic = np.nan
    if len(matrix) <= rank:
        statistic = wald_statistic(matrix @ result.params - value, spread, rank < result.n_estimated)
    if np.isnan(statistic):
        warn("The covariance of these restrictions is singular, as with too few clusters, so there is no test.")
    return WaldTest(statistic, len(matrix), float(chdtrc(len(matrix), statistic)))


def _restrictions(names_or_matrix: Any, names: list[str], is_blank: Array) -> Floats:
    given = [names_or_matrix] if isinstance(names_or_matrix, str) else names_or_matrix
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.inferred_type == "string"):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        matrix = given.to_numpy(float) @ _rows([_position(name, names) for name in given.columns], len(names))
    elif np.iterable(given) and all(isinstance(name, str) for name in given):
        found = (_of_term(name, names, is_blank) or [_position(name, names)] for name in given)
        matrix = _rows([k for positions in found for k in positions], len(names))
    else:
        matrix = np.atleast_2d(np.asarray(given, float))
    if not len(matrix) or matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        raise ValueError(f"Give some of param_names_, or a finite matrix with a column for each of the {len(names)}.")
    if np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)) < len(matrix):
        raise ValueError("Some of the restrictions are empty, or follow from the others. Remove those.")
    return matrix


def _rows(positions: list[int], size: int) -> Floats:
    return np.equal.outer(positions, np.arange(size)).astype(float)


def _position(name: str, names: list[str]) -> int:
    if name not in names:
        close = "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(str(name), names, n=1))
        raise ValueError(f"{name!r} is not among param_names_.{close}")
    if names.count(name) > 1:
        raise ValueError(f"Several parameters are called {name!r}. Give a matrix of restrictions instead.")
    return names.index(name)


def _of_term(term: str, names: list[str], is_blank: Array) -> list[int]:
    """The estimated parameters of a term with several columns, as "g[T.b]:x" is one of "g:x"."""
    level = r"(\[((?!\]:).)*\])?"
    pattern = re.compile(":".join(re.escape(factor) + level for factor in term.split(":")), re.DOTALL)
    return [] if term in names else [k for k, name in enumerate(names) if pattern.fullmatch(name) and not is_blank[k]]


def why_untestable(problem: Problem, status: str) -> str | None:
    if status == "degenerate":
        return DEGENERATE
    if not problem.is_one_block:
        return 'The model was fitted in blocks of columns. Ask for a covariance, such as cov_type="expected".'
    if problem.variance.constant is None:
        return "Without a variance intercept the model does not contain constant variance. Fit it with one."
    if problem.variance.size == 1:
        return "The model's variance is constant already. Give it some columns or terms."
    return None


def statistics(
    likelihood: Likelihood, point: Point, constant: Point | float | None, method: str, cov: Covariance | None
) -> Floats:
    """The statistics of TESTS."""
    if not isinstance(likelihood.family, Normal):  # Breusch and Pagan's test is of least squares
        gain = point.loglik - constant if isinstance(constant, float) else np.nan
        return np.array([2 * np.maximum(gain, 0), _wald(likelihood.problem, point, cov), np.nan])
    null, score, rounding = likelihood.constant_variance(constant if isinstance(constant, Point) else None)
    ratio = np.nan if method == "twostep" else 2 * (point.loglik - null)
    if -point.rounding - rounding <= ratio < 0:
        ratio = 0.0
    return np.array([ratio, _wald(likelihood.problem, point, cov), score @ point.variance_information.solve(score)])


def _wald(problem: Problem, point: Point, cov: Covariance | None) -> float:
    if cov is None:
        return np.nan
    constant = problem.variance.constant
    assert constant is not None
    # Contrasts that vanish just where α is a multiple of `constant`; with an intercept, simply the slopes.
    pivot = 0 if problem.variance.intercept else int(np.abs(constant * problem.variance.magnitudes).argmax())
    contrasts = np.eye(constant.size)
    contrasts[:, pivot] -= constant / constant[pivot]
    contrasts = np.delete(contrasts, pivot, axis=0)
    spread = contrasts @ cov.matrix[(own := slice(problem.mean.size, problem.size)), own] @ contrasts.T
    return wald_statistic(contrasts @ point.theta[own], spread, cov.rank is not None and cov.rank < problem.size)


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
