"""Where a fit starts: at least squares, at the best fit with a constant variance, or at the fit to a sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daskhet._families.normal import Normal
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.reductions import SQUARED_ERRORS
from daskhet._solvers.accelerated import Accelerated
from daskhet._solvers.loop import StopRule, Trace, maximize
from daskhet._solvers.point import Point, Want
from daskhet._types import Floats

_NEAR, _MOST_CYCLES = 0.2, 40  # chance leaves the sample's optimum √parameters of its standard errors away anyway
_LEAST_GAIN = 0.05  # a larger one is not foreseen to four places

ObjectiveOf = Callable[[Problem, float], Objective]  # from a tolerance too


def first_guess(objective: Objective) -> Floats:
    """Least squares. Normal errors find the effects in closed form, so they lend them to other families."""
    problem, family, theta = objective.problem, objective.family, objective.problem.least_squares()
    if family.is_quadratic:
        return theta
    if problem.has_effects:
        shared = replace(problem, sides=problem.sides[:2], predictors=problem.predictors[:2])
        theta[: shared.size] = Objective(shared, Normal(), 0.1, True).in_closed_form(theta[: shared.size])
    spread = min(float(family.moments([0.0, 0.0, *problem.levels(theta)[2:]])[1]), 2)
    return problem.with_variance_shifted(theta, -2 * np.log(spread))


def sampled_start(problem: Problem, objective_of: ObjectiveOf) -> Floats | None:
    """None if there is no sample, or it has no maximum."""
    if (sample := problem.sampled()) is None:
        return None
    rule = StopRule(_NEAR * np.sqrt(sample.size), None, _MOST_CYCLES, closes=False)
    objective = objective_of(sample, rule.tol)
    first = objective.begin(first_guess(objective), Accelerated.first_read | Want.OPENING)
    if not np.isfinite(first.loglik):
        return None
    point, status, _ = maximize(objective, Accelerated(objective, 0.0), first, rule, Trace())
    return None if status == "degenerate" else problem.adopt(sample.report(point.theta))


def constant_scale(objective: Objective, objective_of: ObjectiveOf, guess: Floats) -> tuple[Point, float] | None:
    """The best fit with a constant scale, as a start and for the likelihood-ratio test: a point near it, its value."""
    problem, span = objective.problem, objective.problem.spans[1]
    constant = np.where(problem.is_penalty[span], np.nan, 0.0)
    constant[: problem.variance.n_ordinary] = problem.variance.constant
    # Without Laplace's determinants two of Newton's steps follow, the second only foreseen. They leave about 1e-4.
    is_plain = not (problem.has_effects or objective.is_restricted)
    near = (0.1 * problem.n_rows**0.3 if is_plain else 0.1) * problem.tolerance_factor
    flat = objective_of(problem.with_constant_variance(), near)
    sampled = sampled_start(flat.problem, objective_of)
    point = None if sampled is None else flat.begin(sampled, Want.NOTHING)
    if point is None or not np.isfinite(point.loglik):
        level = problem.variance.totals @ guess[span][: problem.variance.n_ordinary] / problem.total_weight
        point = flat.begin(np.concatenate([guess[: span.start], [level], guess[span.stop :]]), Want.NOTHING)
    for tol in (near, near / 30):
        if not np.isfinite(point.loglik):
            break
        rule, trace = StopRule(tol, None, 2 * _MOST_CYCLES, closes=False), Trace(cycles=1)
        point, status, _ = maximize(flat, solver := Accelerated(flat, 0.0), point, rule, trace)
        if status != "converged":
            break
        before, level, after = np.split(point.theta + point.scoring_step, [span.start, span.start + 1])
        theta = np.concatenate([before, level * constant, after])
        damping = 1.0 if problem.variance.layout else 0.0
        start = objective.begin(theta, Want.NOTHING, [SQUARED_ERRORS] * problem.has_effects, damping)
        if not isinstance(start, Evaluation):
            break
        if not is_plain:
            return start, point.loglik + solver.distance(point) ** 2 / 2
        score = np.concatenate([start.score[: span.start], [start.score[span] @ constant], start.score[span.stop :]])
        if (gain := float(score @ point.solve(score)) / 2) < _LEAST_GAIN:
            return start, start.loglik + gain
    return None
