"""From where the solver stopped to the result."""

from collections.abc import Sequence

import numpy as np

from daskhet._fitting.options import AUTO_COVARIANCE_PARAMETERS, Options
from daskhet._inference import hypotheses
from daskhet._inference.covariance import NoCovariance, covariance
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._model.likelihood import Evaluation, Likelihood
from daskhet._model.reductions import Grams
from daskhet._solvers.loop import Solution
from daskhet._solvers.objective import Point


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


def conclude(
    likelihood: Likelihood,
    solution: Solution,
    least_squares: Point | None,
    closing: Sequence[Grams],
    structure: Structure,
    options: Options,
    cov_type: str | None,
) -> Result:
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
        statistics = hypotheses.statistics(likelihood, point, least_squares, options.method, found)
    return Result(
        structure=structure,
        method=options.method,
        solver=options.solver,
        status=status,
        params=problem.report(point.theta),
        loglik=point.totals.loglik,
        n_obs=problem.total_weight,
        n_estimated=problem.size,
        n_iter=trace.cycles,
        n_reads=problem.engine.n_reads,
        history=np.array(trace.steps, np.float64),
        cov_type=cov_type if found else None,
        cov=found.report(problem) if found else None,
        why_no_cov=why_no_cov,
        n_clusters=found.n_clusters if found else None,
        statistics=statistics,
        test_df=problem.variance.size - 1,
        why_no_tests=why_no_tests,
        cov_rank=found.rank if found else None,
        alias=None if problem.estimated.all() else np.concatenate([problem.mean.alias, problem.variance.alias]),
    )
