"""Where a fit starts: at least squares, at the best fit with a constant variance, or at the fit to a sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskhet._families.compiled import Compiled
from daskhet._families.normal import Normal
from daskhet._families.working import Working
from daskhet._inference.hypotheses import Baseline, why_untestable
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
_MOST_LEVEL = 300.0

ObjectiveOf = Callable[[Problem, float], Objective]  # from a tolerance too


class ConstantScale(NamedTuple):
    """The best fit with a constant scale, as a start and for the likelihood-ratio test."""

    loglik: float
    theta: Floats  # near it, in the whole model
    point: Point | None = None  # there, if it was read


def opening(
    objective: Objective,
    objective_of: ObjectiveOf,
    guess: Callable[[], Floats],
    want: Want,
    rule: StopRule,
    trace: Trace,
    saved: Floats | None,
    start: Floats | None,
) -> tuple[Point, Baseline, bool]:
    """The first point, at a checkpoint's parameters, the user's, or the best start. Says if a sample gave it."""
    problem, family, variance = objective.problem, objective.family, objective.variance
    constant, least_squares = None, None
    if not (family.is_quadratic or why_untestable(problem, "")):
        constant = constant_scale(objective, objective_of, guess)
    is_fresh = saved is None and start is None
    if is_fresh and constant and not (family.has_variance_level or variance.layout) and variance.is_off_centre:
        sampled: Floats | None = centred_start(problem, objective_of, constant.theta, rule, trace)
    else:
        sampled = sampled_start(problem, objective_of) if saved is None else None
    if saved is not None:
        theta = problem.adopt(np.where(np.isnan(saved), problem.report(guess()), saved))
        first = objective.begin(theta, want, damping=float(trace.steps[-1].distance > 1))
        for _ in range(3 * (first.carried is not None)):  # what a point carries is not saved
            first = objective.evaluate(first.theta, first)
    elif start is not None:
        params, sizes = problem.report(guess()), [predictor.reported_size for predictor in problem.shown]
        # The effects are those of the guess, so the rest of its mean must be too.
        start, stop = start[start.size - sum(sizes[1:]) :] if problem.has_effects else start, sum(sizes)
        params[stop - start.size : stop] = start
        first = objective.begin(problem.adopt(params), want)
    elif sampled is not None and family.is_quadratic:
        least_squares, better = objective.begin_beside(guess(), sampled, want)
        first = better or least_squares
    else:
        other = None if sampled is None else objective.begin(sampled, want)
        other = other if other and np.isfinite(other.loglik) and not other.degeneracy else None
        nearby = constant and constant.point
        if constant and not nearby and not (other and other.loglik > constant.loglik):
            nearby = objective.begin(constant.theta, Want.NOTHING, damping=0.0)
            nearby = nearby if np.isfinite(nearby.loglik) else None
        # From the limit of a constant dispersion, no score would show that some rows are far from it.
        is_at_limit = family.has_a_limit and family.is_discrete and nearby and _is_low(nearby)
        first = (None if is_at_limit else nearby) or other or objective.begin(guess(), want | Want.OPENING)
        first = other if other and other.loglik > first.loglik else first
        least_squares = first if family.is_quadratic else nearby
    loglik = constant.loglik if constant else np.nan
    baseline = Baseline.of(objective, least_squares, loglik) if np.isfinite(first.loglik) else Baseline()
    return first, baseline, sampled is not None and first is not least_squares


def _is_low(point: Point) -> bool:
    return isinstance(point, Evaluation) and point.totals.information[1] < 1e-4 * point.totals.weight


def first_guess(objective: Objective) -> Floats:
    """Least squares, of the response or of a working one. Normal errors find effects in closed form, and lend them."""
    problem, family = objective.problem, objective.family
    if family.is_quadratic:
        return problem.least_squares()
    shared = replace(problem, sides=problem.sides[:2], predictors=problem.predictors[:2])
    if isinstance(family, Compiled) and not family.is_location:
        theta, working = problem.origin(), Working(family=family, mean_response=problem.response_mean)
        if problem.has_effects:
            theta[: shared.size] = Objective(shared, working, 0.1, True).in_closed_form(theta[: shared.size])
        else:
            theta[: shared.size] = _regressed(Objective(shared, working, 0.1), theta[: shared.size])
        levels = problem.levels(theta)  # an exact fit starts just low enough to be known for one
        return problem.shifted(theta, max(family.least_log_variance(levels) - 1 - levels[1], 0))
    theta = problem.least_squares()
    if problem.has_effects:
        theta[: shared.size] = Objective(shared, Normal(), 0.1, True).in_closed_form(theta[: shared.size])
    at_start = [np.zeros(1), np.zeros(1), *(shape.start for shape in family.shapes)]
    return problem.shifted(theta, -2 * np.log(min(family.moments(at_start)[1][0], 2)))


def _regressed(working: Objective, theta: Floats) -> Floats:
    """The working regression's mean, or in several blocks its level, and its variance's level."""
    problem, span = working.problem, working.problem.spans[0]
    for _ in range(3):  # again only if the residuals were lost in rounding
        point = working.begin(theta, Want.MEAN_GRAM if problem.is_one_block else Want.NOTHING)
        if not isinstance(point, Evaluation):
            break
        totals, step = point.totals, np.pad(point.scoring_step[span], (0, problem.variance.size))
        if not problem.is_one_block:
            step = problem.shifted(0 * theta, totals.scores[0] / totals.precision, 0)
        squares, least = totals.squares - float(step @ point.score), 1e-12 * totals.squares
        theta = problem.shifted(theta + step, np.log(max(squares, least, 1e-100) / totals.weight))
        if squares > least:
            break
    return theta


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


def centred_start(problem: Problem, objective_of: ObjectiveOf, theta: Floats, rule: StopRule, trace: Trace) -> Floats:
    """The optimum of a binary model, from θ with a constant variance.

    Where the variance's columns lie far from 0, the mean must grow with their exponential, along a curved ridge that
    no quadratic can follow. With centred columns there is none.
    """
    centred, of_variance = problem.with_centred_variance(), problem.spans[1]
    objective, sampled = objective_of(centred, rule.tol), sampled_start(centred, objective_of)
    first = objective.begin(np.insert(theta, of_variance.start, 0) if sampled is None else sampled, Want.NOTHING)
    if not np.isfinite(first.loglik):
        return theta
    point = maximize(objective, Accelerated(objective, 0.0), first, rule._replace(closes=False), trace).point
    theta = np.delete(point.theta, of_variance.start)
    if abs(level := problem.variance.level(theta[of_variance])) > _MOST_LEVEL:
        raise ValueError(
            "The variance's terms are so far from 0, or its slopes so steep, that the mean's coefficients would "
            f"overflow (by a factor of exp({level / 2:.0f})). Centre those terms, or give the variance fewer."
        )
    n, layout = problem.mean.n_coefficients, problem.mean.layout
    theta[:n] *= np.exp(level / 2)
    theta[n : n + (len(layout.penalized) if layout else 0)] -= level
    return theta


def constant_scale(
    objective: Objective, objective_of: ObjectiveOf, guess: Callable[[], Floats]
) -> ConstantScale | None:
    problem, span = objective.problem, objective.problem.spans[1]
    constant = np.zeros((int(problem.family.has_variance_level), problem.variance.size))  # for its level, if it has one
    constant[:, : problem.variance.n_ordinary] = problem.variance.constant
    unknown = np.where(problem.is_penalty[span], np.nan, 0.0)
    # Without Laplace's determinants two of Newton's steps follow, the second only foreseen. They leave about 1e-4.
    is_plain = not (problem.has_effects or objective.is_restricted)
    near = (0.1 * problem.n_rows**0.3 if is_plain else 0.1) * problem.tolerance_factor
    flat = objective_of(problem.with_constant_variance(), near)
    sampled = sampled_start(flat.problem, objective_of)
    point = None if sampled is None else flat.begin(sampled, Want.NOTHING)
    if point is None or not np.isfinite(point.loglik):
        before, of_variance, after = np.split(guess(), [span.start, span.stop])
        level = problem.variance.totals @ of_variance[: problem.variance.n_ordinary] / problem.total_weight
        point = flat.begin(np.concatenate([before, [level] * len(constant), after]), Want.NOTHING)
    for tol in (near, near / 30):
        if not np.isfinite(point.loglik):
            break
        rule, trace = StopRule(tol, None, 2 * _MOST_CYCLES, closes=False), Trace(cycles=1)
        point, status, _ = maximize(flat, solver := Accelerated(flat, 0.0), point, rule, trace)
        if status != "converged":
            break
        ahead = np.clip(point.theta + flat.limited(point, point.scoring_step), *flat.problem.bounds)
        before, level, after = np.split(ahead, [span.start, span.start + len(constant)])
        theta = np.concatenate([before, level @ constant + unknown, after])
        if sampled is not None and is_plain and np.isfinite(loglik := flat.foreseen_maximum(point)):
            return ConstantScale(loglik, theta)  # a sample will most likely give a better start
        damping = 1.0 if problem.variance.layout else 0.0
        start = objective.begin(theta, Want.NOTHING, [SQUARED_ERRORS] * problem.has_effects, damping)
        if not isinstance(start, Evaluation):
            break
        if not is_plain:
            return ConstantScale(point.loglik + solver.distance(point) ** 2 / 2, start.theta, start)
        score = np.concatenate([start.score[: span.start], constant @ start.score[span], start.score[span.stop :]])
        if (gain := float(score @ point.solve(score)) / 2) < _LEAST_GAIN:
            return ConstantScale(start.loglik + gain, start.theta, start)
    return None
