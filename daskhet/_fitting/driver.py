"""Runs one fit on an engine: the first read, the solver, and then the inference."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain, repeat
from typing import Any

import numpy as np

from daskhet._curvature.layout import Term
from daskhet._data.location import Location
from daskhet._engine.engine import Engine
from daskhet._engine.tasks import arithmetic
from daskhet._families.family import Family
from daskhet._fitting import notices
from daskhet._fitting.checkpoint import Checkpoint
from daskhet._fitting.conclusion import Fit, conclude
from daskhet._fitting.limits import check_censored
from daskhet._fitting.notices import Wording
from daskhet._fitting.options import Options
from daskhet._fitting.refusals import check_combination, check_response, one_block_limit
from daskhet._fitting.start import first_guess, opening
from daskhet._inference.covariance import closing_sums
from daskhet._inference.hypotheses import Baseline
from daskhet._inference.result import Part, Structure
from daskhet._model.evaluation import Evaluation
from daskhet._model.newton import NewtonObjective, suits_newton
from daskhet._model.objective import Objective, Reductions
from daskhet._model.problem import Problem, Side
from daskhet._model.two_step import TwoStep
from daskhet._progress import progress_bar
from daskhet._solvers.loop import SOLVERS, Solution, Step, StopRule, Trace, maximize, retry_cautiously
from daskhet._solvers.point import Point, Want
from daskhet._types import Floats, StorageOptions

_UNTIED_TOL, _UNTIED_CYCLES = 0.5, 25
_LAPLACE_CYCLES = 80  # a fit that needs more has no steady solution, on the benchmark `real-panels`
_NEARLY = 0.03  # unless it is within this many standard errors by then


def fit(
    engine: Engine,
    structure: Structure,
    options: Options,
    wording: Wording,
    start: Any,
    storage_options: StorageOptions,
    needs_variance_level: bool = False,
    terms: Sequence[Sequence[Term]] = (),
    is_weighted: bool = False,
) -> Fit:
    """With `needs_variance_level`, the variance gets an intercept unless its columns span one."""
    family, has_effects = options.distribution(bool(structure.limits), "tail" in structure.predictors), any(terms)
    check_combination(options, structure, family, has_effects)
    limit = one_block_limit(options, structure, has_effects, engine.row_entries is not None)
    engine.constants, sides = structure.constants, _sides(structure, family, terms, needs_variance_level)
    sampling = options.is_default_fit and start is None and options.max_iter > 0 and not has_effects
    with arithmetic(), progress_bar(options.progress, "Fitting", 100) as bar:
        progress = Progress(bar, options.tol)
        engine.after_read = progress.read
        problem = Problem.prepare(engine, family, sides, limit, wording, sampling)
        problem = replace(problem, is_survey=is_weighted and options.weight_type == "sampling").with_ties()
        structure = replace(structure, variance_intercept=problem.variance.asked_intercept)
        check_size(problem, structure, options)
        notices.warn_of_data(problem, options.family, wording)

        closing = closing_sums(problem, family, options.method, options.covariance_for(structure.n_params))
        objective = _objective(options, family, problem, options.tol, closing)
        checkpoint = None
        if options.checkpoint is not None:
            checkpoint = Checkpoint(Location.of(options.checkpoint, storage_options), structure, options, problem)
        initial = None if start is None else checked_start(start, structure)
        solution, baseline = _solve(objective, options, initial, checkpoint, progress)
        point = solution.point
        assert isinstance(point, Evaluation)
        if degeneracy := objective.diagnosis(point, solution.status):
            solution = solution._replace(status="degenerate")
            culprit = problem.variance.culprit(point.theta[problem.spans[1]])
            notices.warn_of_degeneracy(degeneracy, culprit, wording, problem)
        fitted = conclude(objective, solution, baseline, structure, options)
    if has_effects:
        notices.warn_of_effects(objective, point, wording)
        notices.warn_of_spreads(problem, fitted.unidentified)
    notices.warn_of_shapes(objective, point, fitted.result, baseline.loglik)
    notices.warn_of_status(fitted.result, point.distance)
    notices.warn_of_covariance(fitted.result)
    return fitted


def _sides(structure: Structure, family: Family, terms: Sequence[Sequence[Term]], needs_level: bool) -> list[Side]:
    (mean, variance, *others), of_terms = structure.parts, chain(terms, repeat(()))
    of_mean, has_offset = next(of_terms), structure.has_variance_offset
    sides = [
        Side(mean.columns, mean.intercept or any(term.is_absorbed for term in of_mean), of_mean),
        Side(variance.columns, None if needs_level else variance.intercept, next(of_terms), has_offset),
    ]
    for shape, part in zip(family.shapes, [*others, Part("", True, [], [])], strict=False):
        sides.append(Side(part.columns, part.intercept, next(of_terms), has_offset, shape))
    return sides


def _objective(options: Options, family: Family, problem: Problem, tol: float, closing: Reductions = ()) -> Objective:
    is_newton = options.is_default_fit and suits_newton(problem, family)
    kind = TwoStep if options.method == "twostep" else NewtonObjective if is_newton else Objective
    # With nothing to estimate but the mean, there is nothing to restrict.
    is_restricted = options.method == "reml" and (family.is_location or problem.size > problem.mean.n_coefficients)
    return kind(problem, family, tol, is_restricted, closing)


def _solve(
    objective: Objective, options: Options, start: Floats | None, checkpoint: Checkpoint | None, progress: "Progress"
) -> tuple[Solution, Baseline]:
    problem, trace, is_quadratic = objective.problem, Trace(), objective.family.is_quadratic
    if isinstance(objective, TwoStep):
        point = objective.estimate()
        trace = Trace(1, [Step(1, point.loglik, point.distance)])
        return Solution(point, "degenerate" if point.degeneracy else "converged", trace), Baseline()

    saved, guess = checkpoint.resume() if checkpoint else None, cache(partial(first_guess, objective))
    tol, trace = options.tol * problem.tolerance_factor, saved[1] if saved else trace
    solver, rule = SOLVERS[options.solver](objective, tol), StopRule(tol, options.loglik_tol, options.max_iter)
    if problem.is_tied:
        # From the fit without the correlations, which has the safeguards of a start from afar.
        loose = replace(options, tol=_UNTIED_TOL, max_iter=0 if saved else min(options.max_iter, _UNTIED_CYCLES))
        untied = _objective(options, objective.family, problem.without_ties(), loose.tol)
        (first, _, earlier), baseline = _solve(untied, loose, start, None, progress)
        theta = np.insert(first.theta, first.spans[1].stop, np.zeros(problem.variance.n_shared))
        trace, has_moved = trace if saved else earlier, False
        first = objective.begin(problem.adopt(saved[0]) if saved else theta, Want.NOTHING, damping=first.damping)
    else:
        objective_of = partial(_objective, options, objective.family)
        first, baseline, has_moved = opening(
            objective, objective_of, guess, solver.first_read, rule, trace, saved and saved[0], start
        )
    if not np.isfinite(first.loglik):
        remedy = "Rescale y and the offsets, or fit a variance intercept." if start is None else "Leave start out."
        raise ValueError(f"The log-likelihood overflows at the start. {remedy}")

    def after_cycle(point: Point) -> None:
        progress.reached(point)
        if checkpoint and checkpoint.is_due():
            checkpoint.write(problem.report(point.theta), trace)

    after_cycle(first)
    first_theta, handed_over = first.theta, [first]
    del first
    guess.cache_clear()  # with millions of levels, a point is too large to keep
    may_fail = problem.has_effects and not objective.is_exact
    patience = min(rule.max_iter, trace.cycles + _LAPLACE_CYCLES) if may_fail else rule.max_iter
    solution = maximize(objective, solver, handed_over.pop(), rule._replace(max_iter=patience), trace, after_cycle)
    if trace.cycles == patience and solution.status == "max_iter" and solution.point.distance < _NEARLY:
        patience = min(rule.max_iter, patience + _LAPLACE_CYCLES)
        solution = maximize(objective, solver, solution.point, rule._replace(max_iter=patience), trace, after_cycle)
    has_failed = solution.status in ("degenerate", "stalled") or trace.cycles == patience < rule.max_iter
    if may_fail and has_failed and solution.status != "converged" and not objective.separation(solution.point):
        objective.stays_damped, baseline = True, baseline._replace(loglik=np.nan)
        solver, first = SOLVERS["mm"](objective, tol), objective.begin(first_theta, Want.NOTHING, damping=0.5)
        if np.isfinite(first.loglik):
            solution = maximize(objective, solver, first, rule, trace, after_cycle)
    may_retry = start is None and options.solver == "mm" and problem.is_one_block and not problem.has_effects
    if solution.status == "degenerate" and may_retry and (has_moved or trace.cycles > 1) and is_quadratic:
        plain = Objective(problem, objective.family, objective.tol, objective.is_restricted, objective.closing)
        solution = retry_cautiously(plain, plain.begin(guess(), Want.NOTHING), rule) or solution
    if checkpoint:
        checkpoint.write(problem.report(solution.point.theta), solution.trace)
    return solution, baseline


def check_size(problem: Problem, structure: Structure, options: Options) -> None:
    structure.check_enough_rows(problem.n_rows, "rows of positive sample_weight")
    check_censored(problem, structure.limits)
    check_response(problem, options)
    if min(problem.n_clusters.values(), default=2) < 2:
        raise ValueError('groups has only one cluster. Cluster-robust errors need many; try cov_type="robust".')
    if options.method == "reml" and problem.total_weight <= problem.mean.size and not problem.has_effects:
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
            "mean intercept, β, variance intercept, α and any shapes, without the intercepts that are not fitted."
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

    def reached(self, point: Point) -> None:
        if not self._bar.disable and np.isfinite(point.distance):
            self._first = self._first or max(point.distance, 2 * self._goal)
            share = np.log(self._first / max(point.distance, self._goal)) / np.log(self._first / self._goal)
            self._state = f", log-likelihood {point.loglik:.10g}"
            self._bar.update(max(0, int(share * self._bar.total) - self._bar.n))
