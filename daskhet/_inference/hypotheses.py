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
from daskhet._model.evaluation import Evaluation
from daskhet._model.laplace import DenseIntegral
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.reductions import SQUARED_ERRORS
from daskhet._model.two_step import TwoStep
from daskhet._solvers.point import Point, Want
from daskhet._types import Array, Floats

DEGENERATE = "The fit is degenerate: the likelihood has no maximum."


class WaldTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


class Baseline(NamedTuple):
    """What a fit learnt on its way of the model with a constant variance."""

    point: Point | None = None  # at or near its maximum, which under normal errors is least squares
    loglik: float = np.nan  # at that maximum, if it took a fit
    squared_errors: float = np.nan
    at_least_squares: tuple[float, float] | None = None

    @classmethod
    def of(cls, objective: Objective, point: Point | None, loglik: float) -> "Baseline":
        """A point with effects may be too large to keep."""
        if not (objective.problem.has_effects and isinstance(point, Evaluation)):
            return cls(point, loglik)
        is_needed = objective.family.is_quadratic and not why_untestable(objective.problem, "")
        return cls(None, loglik, point.sums[SQUARED_ERRORS], _at_least_squares(objective, point) if is_needed else None)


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


def lr_test(one: Result, other: Result) -> WaldTest:
    """Of two fits to the same rows, in either order."""
    fits = one, other
    counts = [fit.n_estimated + fit.estimates_shape if fit.edf is None else fit.n_parameters for fit in fits]
    means = {(fit.n_restricted, *sorted(fit.structure.parts[0].names)) for fit in fits}
    faults = {
        "One was saved by an earlier daskhet, without its count of parameters. Fit it again.": None in counts,
        "One did not converge.": any(fit.status != "converged" for fit in fits),
        "Under sampling weights there is no likelihood. Use wald_test.": any(
            fit.weight_type == "sampling" for fit in fits
        ),
        "They have different responses or rows. Drop the rows with missing values, or alone in a level, from both.": (
            len({(fit.structure.response_name, round(fit.n_obs, 6), *(fit.censored or ())) for fit in fits}) > 1
        ),
        'Their methods differ, or have no likelihood. Give both method="ml".': one.method != other.method
        or one.method == "twostep",
        'REML can compare only models whose means have the same fixed terms. Give both method="ml".': one.method
        == "reml"
        and len(means) > 1,
        "They have equally many parameters, so neither holds the other. Compare their aic_.": counts[0] == counts[1],
    }
    if fault := next((text for text, is_so in faults.items() if is_so), None):
        raise ValueError(f"The two models cannot be compared by their likelihoods. {fault}")
    difference = int(np.diff(np.array(counts))[0])
    statistic = 2 * (other.marginal_loglik - one.marginal_loglik) * np.sign(difference)
    if statistic < -0.01:
        warn("The model with more parameters fits worse, so it does not hold the other, and this test does not apply.")
    return WaldTest(float(max(statistic, 0)), abs(difference), float(chdtrc(abs(difference), max(statistic, 0))))


def _restrictions(names_or_matrix: Any, names: list[str], is_blank: Array) -> Floats:
    given = [names_or_matrix] if isinstance(names_or_matrix, str) else names_or_matrix
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.inferred_type == "string"):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        matrix = given.to_numpy(float) @ _rows([_position(name, names) for name in given.columns], len(names))
    elif np.iterable(given) and all(isinstance(name, str) for name in given):
        of_names = (_of_term(name, names, is_blank) or [_position(name, names)] for name in given)
        matrix = _rows([k for positions in of_names for k in positions], len(names))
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
    if not problem.family.has_variance:
        return "This family has no model of the variance."
    if problem.variance.constant is None and problem.family.has_variance_level:
        return "Without a variance intercept the model does not contain constant variance. Fit it with one."
    if problem.variance.size == problem.family.has_variance_level:
        return "The model's variance is constant already. Give it some columns or terms."
    return None


def tested(problem: Problem, is_free: Array) -> Array:
    """The variance's coefficients that have no penalty."""
    layout, is_tested = problem.variance.layout, is_free[problem.spans[1]][: problem.variance.n_coefficients]
    return is_tested & ~layout.is_penalized if layout else is_tested


def statistics(objective: Objective, point: Evaluation, baseline: Baseline, cov: Covariance | None) -> Floats:
    """The statistics of TESTS. Breusch and Pagan's is a test of least squares."""
    constant, breusch_pagan = baseline.loglik, np.nan
    if objective.family.is_quadratic:
        constant, breusch_pagan = baseline.at_least_squares or _at_least_squares(objective, baseline.point)
    ratio = np.nan if isinstance(objective, TwoStep) else 2 * (point.loglik - constant)
    if objective.problem.is_survey:  # whose likelihood is not that of the sample
        ratio = breusch_pagan = np.nan
    may_round_to_0 = objective.problem.has_effects or not objective.is_exact or ratio >= -4 * point.rounding
    return np.array([np.maximum(ratio, 0) if may_round_to_0 else ratio, _wald(objective, point, cov), breusch_pagan])


def _at_least_squares(objective: Objective, start: Point | None) -> tuple[float, float]:
    """The objective and Breusch and Pagan's statistic, at the best constant variance."""
    problem, variance = objective.problem, objective.variance
    problem = problem.without_ties() if problem.is_tied else problem
    if start is None or (objective.is_restricted and not problem.has_effects):
        opening = Objective(problem, objective.family, 0.0, objective.is_restricted and problem.has_effects)
        start = opening.begin(problem.least_squares(), Want.RESCALE)
    if not isinstance(start, Evaluation):
        return np.nan, np.nan
    totals, score = start.totals, start.score[problem.spans[1]]
    if variance.layout:
        return start.loglik + start.integrals[1].cost, np.nan
    if problem.has_effects:
        mean = start.integrals[0]
        share = 1 - (mean.n_free * objective.is_restricted + mean.edf.sum()) / totals.weight
        return start.loglik, float(2 * score @ variance.curvature.solve(score) / share)
    shift = np.log(max(totals.squares, 1e-300) / (totals.weight - problem.mean.size * objective.is_restricted))
    curvature = start.weighted[0].times(totals.precision / start.weighted[1] * np.exp(-shift))
    cost = DenseIntegral(problem.mean, curvature).cost if objective.is_restricted else 0.0
    score = (score + variance.totals / 2) * (totals.weight / max(totals.squares, 1e-300)) - variance.totals / 2
    return totals.shifted(shift).loglik - cost, float(2 * score @ variance.curvature.solve(score))


def _wald(objective: Objective, point: Evaluation, cov: Covariance | None) -> float:
    problem, variance = objective.problem, objective.variance
    indices = np.flatnonzero(tested(problem, objective.estimated(point)))
    if cov is None or indices.size <= problem.family.has_variance_level:
        return np.nan
    contrasts = np.eye(indices.size)
    if variance.constant is not None:
        # Contrasts that vanish just where α is a multiple of `constant`; with an intercept, simply the slopes.
        constant = np.append(variance.constant, np.zeros(variance.size))[indices]
        pivot = 0 if variance.intercept else int(np.abs(variance.constant * variance.magnitudes).argmax())
        contrasts[:, pivot] -= constant / constant[pivot]
        contrasts = np.delete(contrasts, pivot, axis=0)
    indices = indices + problem.spans[1].start
    places = np.argsort(np.argsort(np.select([problem.is_ordinary, problem.is_smooth], [0, 1], 2), kind="stable"))
    spread = contrasts @ cov.matrix[np.ix_(places[indices], places[indices])] @ contrasts.T
    return wald_statistic(contrasts @ point.theta[indices], spread, bool(cov.n_lost))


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
    df = [result.test_df + result.n_spreads * (name == "lr") for name in TESTS]
    pvalues = chdtrc(df, np.maximum(statistics, 0))
    return pd.DataFrame({"statistic": statistics, "df": df, "pvalue": pvalues}, list(TESTS))
