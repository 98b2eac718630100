"""From where the solver stopped to the result."""

from typing import Any

import numpy as np

from daskhet._fitting.options import AUTO_COVARIANCE_PARAMETERS, Options
from daskhet._inference import hypotheses
from daskhet._inference.covariance import Closing, NoCovariance, covariance
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._model.likelihood import Evaluation, Likelihood
from daskhet._model.problem import Problem
from daskhet._solvers.loop import Solution
from daskhet._solvers.objective import Point
from daskhet._types import Floats


def why_no_covariance(status: str, options: Options, structure: Structure) -> str | None:
    if status == "degenerate":
        return hypotheses.DEGENERATE
    if options.cov_type is None:
        return "The model was fitted with cov_type=None."
    if options.covariance_for(structure.n_params) is None:
        return (
            f'The model has {structure.n_params:,} parameters, too many for cov_type="auto", which stops at '
            f'{AUTO_COVARIANCE_PARAMETERS:,}. Ask for one by name, such as cov_type="observed".'
        )
    return None


def of_family(
    options: Options, structure: Structure, problem: Problem, tail: Floats, cov: Floats | None
) -> dict[str, Any]:
    """Those fields of a result. `tail` and its row of the covariance are empty unless it was estimated."""
    return {
        "family": options.family,
        "tail": float(tail[0]) if tail.size else options.df and 1 / options.df,
        "estimates_tail": bool(tail.size),
        "tail_cov": cov[0] if tail.size and cov is not None else None,
        "censored": list(problem.censored) if structure.limits else None,
    }


def conclude(
    likelihood: Likelihood,
    solution: Solution,
    constant: Point | float | None,
    closing: Closing,
    structure: Structure,
    options: Options,
    cov_type: str | None,
) -> Result:
    """`constant` is least squares, if the fit began there; or a family's log-likelihood with a constant scale."""
    problem, (point, status, trace) = likelihood.problem, solution
    assert isinstance(point, Evaluation)
    found = None
    if not (why_no_cov := why_no_covariance(status, options, structure)):
        try:
            found = covariance(likelihood, point, closing, options.method, str(cov_type))
        except NoCovariance as reason:
            why_no_cov = str(reason)
    statistics = np.full(len(TESTS), np.nan)
    if not (why_no_tests := hypotheses.why_untestable(problem, status)):
        statistics = hypotheses.statistics(likelihood, point, constant, options.method, found)
    params, cov, size = problem.report(point.theta), found.report(problem) if found else None, structure.n_params
    return Result(
        structure=structure,
        method=options.method,
        solver=options.solver,
        status=status,
        params=params[:size],
        loglik=point.totals.loglik,
        n_obs=problem.total_weight,
        n_estimated=problem.size,
        n_iter=trace.cycles,
        n_reads=problem.engine.n_reads,
        history=np.array(trace.steps, np.float64),
        cov_type=cov_type if found else None,
        cov=None if cov is None else cov[:size, :size],
        why_no_cov=why_no_cov,
        n_clusters=found.n_clusters if found else None,
        statistics=statistics,
        test_df=problem.variance.size - 1,
        why_no_tests=why_no_tests,
        cov_rank=found.rank and found.rank - bool(params[size:].any()) if found else None,
        alias=None if problem.estimated.all() else np.concatenate([problem.mean.alias, problem.variance.alias]),
        **of_family(options, structure, problem, params[size:], None if cov is None else cov[size:]),
    )
