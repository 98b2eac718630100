"""Runs one fit on an engine: the first read, the solver, and then the inference."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskhet._data.location import Location
from daskhet._engine.engine import Engine
from daskhet._engine.tasks import Reduction, arithmetic
from daskhet._fitting import notices
from daskhet._fitting.checkpoint import Checkpoint
from daskhet._fitting.conclusion import conclude
from daskhet._fitting.families import constant_scale, family_for
from daskhet._fitting.limits import check_censored
from daskhet._fitting.notices import Wording
from daskhet._fitting.options import ONE_BLOCK_COMPACT_COLUMNS, Options
from daskhet._fitting.start import sampled_start
from daskhet._inference.covariance import Closing
from daskhet._inference.hypotheses import why_untestable
from daskhet._inference.result import Result, Structure
from daskhet._model.families import FamilyLikelihood
from daskhet._model.family import LocationScale, Normal
from daskhet._model.likelihood import Likelihood
from daskhet._model.observed import ObservedLikelihood, suits_newton
from daskhet._model.problem import Problem, Side
from daskhet._model.restricted import RestrictedLikelihood
from daskhet._model.two_step import TwoStep
from daskhet._progress import progress_bar
from daskhet._solvers.loop import SOLVERS, Solution, Step, StopRule, Trace, maximize, retry_cautiously
from daskhet._solvers.objective import Point, Want
from daskhet._types import Floats

_OBJECTIVES: dict[str, type[Likelihood]] = {"ml": Likelihood, "reml": RestrictedLikelihood, "twostep": TwoStep}


def fit(
    engine: Engine,
    structure: Structure,
    options: Options,
    wording: Wording,
    start: Any,
    storage_options: Mapping[str, Any] | None,
    needs_variance_level: bool = False,
) -> Result:
    """With `needs_variance_level`, the variance gets an intercept unless its columns span one."""
    family = family_for(options, structure)
    engine.constants = structure.constants
    mean = Side(np.arange(structure.n_features), structure.intercept)
    variance = Side(structure.variance_positions, None if needs_variance_level else structure.variance_intercept)
    limit = options.one_block_limit(structure.n_params, max(structure.n_features, structure.n_variance_features))
    if engine.row_entries is not None:
        limit = max(limit, ONE_BLOCK_COMPACT_COLUMNS)
    sampling = options.is_default_fit and start is None and options.max_iter > 0
    with arithmetic(), progress_bar(options.progress, "Fitting", 100) as bar:
        progress = Progress(bar, options.tol)
        engine.after_read = progress.read
        problem = Problem.prepare(engine, mean, variance, structure.has_variance_offset, limit, wording, sampling)
        structure = replace(structure, variance_intercept=problem.variance.asked_intercept)
        check_size(problem, structure, options)
        notices.warn_of_dropped_columns(problem, wording)

        cov_type = options.covariance_for(structure.n_params)
        closing = Closing.of(problem, options.method, cov_type, family)
        likelihood = _likelihood(options, family, problem, options.tol, closing.reductions)
        checkpoint = None
        if options.checkpoint is not None:
            checkpoint = Checkpoint(Location.of(options.checkpoint, storage_options), structure, options, problem)
        initial = None if start is None else checked_start(start, structure)
        solution, constant = _solve(likelihood, options, initial, checkpoint, progress)
        degeneracy = likelihood.blame(solution.point) if solution.status == "degenerate" else None
        result = conclude(likelihood, solution, constant, closing, structure, options, cov_type)
    if degeneracy:
        notices.warn_of_degeneracy(
            degeneracy, problem.variance.culprit(problem.split(solution.point.theta)[1]), wording, options.family
        )
    notices.warn_of_status(result, solution.point.distance)
    notices.warn_of_covariance(result, problem.estimated)
    return result


def _likelihood(
    options: Options, family: LocationScale | None, problem: Problem, tol: float, closing: Sequence[Reduction[Any]] = ()
) -> Likelihood:
    if family:
        return FamilyLikelihood(problem, family, tol, closing)
    is_observed = options.is_default_fit and suits_newton(problem)
    return (ObservedLikelihood if is_observed else _OBJECTIVES[options.method])(problem, Normal(), tol, closing)


def _solve(
    likelihood: Likelihood, options: Options, start: Floats | None, checkpoint: Checkpoint | None, progress: "Progress"
) -> tuple[Solution, Point | float | None]:
    """Also gives what `conclude` takes of the fit with a constant variance."""
    problem, trace = likelihood.problem, Trace()
    if isinstance(likelihood, TwoStep):
        point = likelihood.estimate()
        trace = Trace(1, [Step(1, point.loglik, point.distance)])
        return Solution(point, "degenerate" if point.degeneracy else "converged", trace), None

    family = likelihood.family if isinstance(likelihood, FamilyLikelihood) else None
    is_normal, guess = family is None, likelihood.first_guess()
    constant: Point | float | None = None
    may_retry = start is None and options.solver == "mm" and problem.is_one_block and is_normal
    start = None if start is None else np.append(start, guess[problem.size :])
    if checkpoint and (saved := checkpoint.resume(problem.report(guess).size)):
        start, trace = saved
    nearby = None
    if isinstance(likelihood, FamilyLikelihood) and not why_untestable(problem, ""):
        nearby, constant = constant_scale(likelihood) or (None, None)
    tol = options.tol * problem.tolerance_factor
    solver, rule = SOLVERS[options.solver](likelihood, tol), StopRule(tol, options.loglik_tol, options.max_iter)
    sampled = None if start is not None else sampled_start(problem, partial(_likelihood, options, family))
    if start is not None:
        first = likelihood.begin(problem.adopt(start), solver.first_read)
    elif sampled is not None and is_normal:
        constant, better = likelihood.begin_beside_least_squares(sampled, solver.first_read)
        first = better or constant
    else:
        first = nearby or likelihood.begin(guess, solver.first_read | Want.OPENING)
        if sampled is not None and (other := likelihood.begin(sampled, solver.first_read)).loglik > first.loglik:
            first = first if other.degeneracy else other
        constant = first if options.method == "ml" and is_normal else constant
    if not np.isfinite(first.loglik):
        remedy = "Rescale y and the offsets, or fit a variance intercept." if start is None else "Leave start out."
        raise ValueError(f"The log-likelihood overflows at the start. {remedy}")

    def after_cycle(point: Point) -> None:
        progress.reached(point)
        if checkpoint and checkpoint.is_due():
            checkpoint.write(problem.report(point.theta), trace)

    after_cycle(first)
    solution = maximize(likelihood, solver, first, rule, trace, after_cycle)
    if (
        solution.status == "degenerate"
        and may_retry
        and (trace.cycles > 1 or (sampled is not None and first is not constant))
    ):
        plain = likelihood.plain()
        solution = retry_cautiously(plain, plain.begin(problem.least_squares(), Want.NOTHING), rule) or solution
    if checkpoint:
        checkpoint.write(problem.report(solution.point.theta), solution.trace)
    return solution, constant


def check_size(problem: Problem, structure: Structure, options: Options) -> None:
    structure.check_enough_rows(problem.n_rows, "rows of positive sample_weight")
    check_censored(problem, structure.limits)
    if min(problem.n_clusters.values(), default=2) < 2:
        raise ValueError('groups has only one cluster. Cluster-robust errors need many; try cov_type="robust".')
    if options.method == "reml" and problem.total_weight <= problem.mean.size:
        raise ValueError(
            f'method="reml" needs more observations ({problem.total_weight:g}, the sum of sample_weight or the rows '
            f"of X) than mean parameters ({problem.mean.size}). Weights count rows: do not normalize them."
        )


def checked_start(start: Any, structure: Structure) -> Floats:
    try:
        values = np.array(start, np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (structure.n_params,) or not np.isfinite(values).all():
        raise ValueError(
            f"start must hold {structure.n_params} finite numbers in the order of params_: "
            "mean intercept, β, variance intercept, α, without the intercepts that are not fitted."
        )
    return values


class Progress:
    """Fills the bar by the share of the digits still to be gained that have been gained."""

    def __init__(self, bar: Any, tol: float) -> None:
        self._bar, self._goal = bar, max(tol, 1e-12)
        self._first, self._state = 0.0, ""

    def read(self, n_reads: int) -> None:
        self._bar.set_postfix_str(f"read {n_reads}{self._state}", refresh=False)
        self._bar.update(0)

    def reached(self, point: Point | Step) -> None:
        if not self._bar.disable and np.isfinite(point.distance):
            self._first = self._first or max(point.distance, 2 * self._goal)
            share = np.log(self._first / max(point.distance, self._goal)) / np.log(self._first / self._goal)
            self._state = f", log-likelihood {point.loglik:.10g}"
            self._bar.update(max(0, int(share * self._bar.total) - self._bar.n))
