"""Runs one fit that has absorbed, shrunken or smooth terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskhet._data.location import Location
from daskhet._effects.covariance import covariance
from daskhet._effects.layout import Layout, Stored, Term
from daskhet._effects.objective import Objective, Point, Solution, maximize
from daskhet._effects.regression import NO_SPREAD, Regression
from daskhet._effects.system import SingularError
from daskhet._engine.engine import Engine
from daskhet._engine.tasks import arithmetic
from daskhet._errors import warn
from daskhet._fitting import notices
from daskhet._fitting.checkpoint import Checkpoint
from daskhet._fitting.conclusion import of_family, why_no_covariance
from daskhet._fitting.driver import Progress, check_size, checked_start
from daskhet._fitting.families import family_for
from daskhet._fitting.notices import Wording, some
from daskhet._fitting.options import MOST_DENSE_PARAMETERS, Options
from daskhet._inference.covariance import NoCovariance
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._model.degeneracy import Vanishing
from daskhet._model.densities import Student
from daskhet._model.families import FIRST_TAIL, all_censored
from daskhet._model.family import LocationScale, Normal
from daskhet._model.problem import Problem, Side
from daskhet._progress import progress_bar
from daskhet._solvers.loop import StopRule, Trace
from daskhet._solvers.objective import Degeneracy
from daskhet._types import EPSILON, Array, Floats

_NO_TESTS = "The model has absorbed, shrunken or smooth terms. Use wald_test, or compare its AIC with variance='~ 1'."
_SAMPLED = (
    "The levels beyond the largest category are too many to factor, so their share of the leverages, the degrees of "
    "freedom, the effects' standard errors and the log-likelihood is estimated from a seeded sample."
)
_AVERAGE = "The variance's standard errors are from the average information."


@dataclass(frozen=True)
class Estimate:
    """Of one term in one predictor."""

    coefficients: Floats
    alias: Floats | None  # see Result.alias
    edf: float
    sd: float | None = None  # of its penalized coefficients
    errors: Floats | None = None  # of a shrunken term
    cov: Floats | None = None  # of a smooth


def fit(
    engine: Engine,
    blocks: Sequence[Stored],
    terms: Sequence[Sequence[Term]],
    structure: Structure,
    options: Options,
    wording: Wording,
    start: Any,
    storage_options: Mapping[str, Any] | None,
    needs_variance_level: bool,
) -> tuple[Result, list[list[Estimate]]]:
    """`terms` and the estimates are of the mean, and of the variance."""
    _check(options, structure)
    absorbs = any(term.is_absorbed for term in terms[0])
    family = family_for(options, structure, has_effects=True)
    if family and absorbs:
        raise ValueError(
            "absorb is for uncensored normal errors: elsewhere short levels bias every coefficient. Shrink the levels "
            "with (1 | g), or write C(g) if each has many rows."
        )
    if family and family.estimates_tail:
        family = family.with_tail(FIRST_TAIL)
    engine.constants = structure.constants
    sides = (
        Side(np.arange(structure.n_features), structure.intercept or absorbs),
        Side(structure.variance_positions, None if needs_variance_level else structure.variance_intercept),
    )
    with arithmetic(), progress_bar(options.progress, "Fitting", 100) as bar:
        progress = Progress(bar, options.tol)
        engine.after_read = progress.read
        problem = Problem.prepare(engine, *sides, structure.has_variance_offset, MOST_DENSE_PARAMETERS, wording)
        structure = replace(structure, variance_intercept=problem.variance.asked_intercept)
        check_size(problem, structure, options)
        mean, variance = layouts = [
            Layout.of(blocks, side.positions, intercept, own, problem.centres)
            for side, intercept, own in zip(
                sides, (structure.intercept, structure.variance_intercept), terms, strict=True
            )
        ]
        centre = problem.response_mean if sides[0].intercept else 0.0
        objective = Objective(engine, mean, variance, centre, options.method == "reml", family or Normal())
        checkpoint = None
        if options.checkpoint is not None:
            location, shapes = (
                Location.of(options.checkpoint, storage_options),
                [[t.is_penalized.size for t in own] for own in terms],
            )
            checkpoint = Checkpoint(location, structure, options, problem, shapes)
        initial = None if start is None else checked_start(start, structure)
        solution = _solve(objective, problem, options, initial, checkpoint, progress)
        objective = replace(objective, family=solution.point.family)
        read = partial(objective.read, solution.point.mean.theta, solution.point.theta)
        if apart := any(problem.censored[:2]) and all_censored(problem, read):
            solution = replace(solution, status="degenerate")
            notices.warn_of_degeneracy(apart, None, wording, options.family)
        fits = solution.point.mean, replace(solution.variance, theta=solution.point.theta)
        result, aliases = _conclude(objective, solution, problem, structure, options, fits)
        _warn(objective, solution, problem, result, wording, fits)
        if result.status == "degenerate" and not apart:
            _warn_of_vanishing(objective, solution.point, wording, options.family)
        return result, [_estimates(*each) for each in zip(layouts, fits, aliases, (centre, 0.0), strict=True)]


def _check(options: Options, structure: Structure) -> None:
    terms = "absorbed, shrunken or smooth terms"
    if options.method == "twostep":
        raise ValueError(f'method="twostep" cannot fit {terms}. Use "reml" or "ml".')
    if options.solver != "mm":
        raise ValueError(f"solver={options.solver!r} cannot fit {terms}. Leave solver out.")
    if structure.n_params > MOST_DENSE_PARAMETERS:
        raise ValueError(
            f"Beside {terms} a model may have {MOST_DENSE_PARAMETERS:,} other parameters, and this one has "
            f"{structure.n_params:,}. Absorb or shrink its large categories too."
        )


def _solve(
    objective: Objective,
    problem: Problem,
    options: Options,
    start: Floats | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Solution:
    mean, variance = objective.mean, objective.variance
    count = variance.ordinary.stop - variance.ordinary.start
    kept, split = [np.ones(own.size, bool) for own in (mean, variance)], problem.estimated.size - count
    kept[0][mean.ordinary] = problem.estimated[split - len(kept[0][mean.ordinary]) : split]
    kept[1][variance.ordinary] = problem.estimated[split:]
    alpha, trace = np.zeros(variance.size), Trace()
    reported = problem.report(
        problem.least_squares() if start is None else problem.adopt(np.pad(start, (split + count - start.size, 0)))
    )
    alpha[variance.ordinary] = np.linalg.solve(variance.reporting()[:, variance.ordinary].toarray(), reported[split:])
    if checkpoint and (saved := checkpoint.resume(variance.size)):
        alpha, trace = saved
    try:
        point = objective.evaluate(alpha, np.zeros(mean.size), None, kept[0], 0.1)
    except SingularError:
        raise ValueError(
            "The mean has no best coefficients at the start. Rescale y and the offsets, leave start out, or look for "
            "a level whose rows are all censored."
        ) from None

    def after_cycle(solution: Solution) -> None:
        progress.reached(solution.trace.steps[-1])
        if checkpoint and checkpoint.is_due():
            checkpoint.write(solution.point.theta, trace)

    tol = options.tol * problem.tolerance_factor
    rounding = 8 * EPSILON * problem.response_size + 1e-7 * problem.residual_size
    rule = StopRule(max(tol, 1e-7), options.loglik_tol, options.max_iter)
    solution = maximize(objective, point, kept[1], rule, trace, 2 * np.log(max(rounding, 1e-95)), after_cycle)
    if checkpoint:
        checkpoint.write(solution.point.theta, trace)
    return solution


def _estimated(fits: Sequence[Regression]) -> Array:
    return np.concatenate([own.system.kept[own.system.gram.layout.ordinary] for own in fits])


def _conclude(
    objective: Objective,
    solution: Solution,
    problem: Problem,
    structure: Structure,
    options: Options,
    fits: Sequence[Regression],
) -> tuple[Result, list[Floats]]:
    estimated, cov_type = _estimated(fits), options.covariance_for(structure.n_params)
    family, tail = objective.family, np.empty(0)
    if isinstance(family, LocationScale) and family.estimates_tail and isinstance(family.density, Student):
        tail = np.array([family.density.tail])
    size, estimated = estimated.size, np.append(estimated, tail > 0)
    found, cov, notes = None, None, [] if all(own.system.is_exact for own in fits) else [_SAMPLED]
    if not (why_no_cov := why_no_covariance(solution.status, options, structure)):
        try:
            found, is_average = covariance(
                objective, solution, problem, estimated[:size], bool(tail.any()), str(cov_type)
            )
            notes += [_AVERAGE] * is_average
            cov, own = np.full((estimated.size,) * 2, np.nan), np.flatnonzero(estimated)
            cov[np.ix_(own, own)] = found.matrix
            if found.unsupported is not None:
                cov[own[found.unsupported]] = cov[:, own[found.unsupported]] = np.nan
        except NoCovariance as reason:
            why_no_cov = str(reason)
    aliases, reports = list(map(_alias, fits)), [layout.reporting() for layout in (objective.mean, objective.variance)]
    params = np.concatenate([report @ own.theta for report, own in zip(reports, fits, strict=True)])
    params[: int(structure.intercept)] += objective.response_centre
    result = Result(
        structure=structure,
        method=options.method,
        solver=options.solver,
        status=solution.status,
        params=params,
        loglik=solution.point.totals.loglik,
        n_obs=problem.total_weight,
        n_estimated=int(estimated[:size].sum()),
        n_iter=solution.trace.cycles,
        n_reads=problem.engine.n_reads,
        history=np.array(solution.trace.steps, np.float64),
        cov_type=cov_type if found else None,
        cov=None if cov is None else cov[:size, :size],
        why_no_cov=why_no_cov,
        n_clusters=found.n_clusters if found else None,
        statistics=np.full(len(TESTS), np.nan),
        test_df=0,
        why_no_tests=_NO_TESTS,
        cov_rank=found.rank and found.rank - bool(tail.any()) if found else None,
        alias=np.concatenate([report @ own for report, own in zip(reports, aliases, strict=True)]),
        edf=float(sum(own.system.rank - own.counts.sum() + own.edf.sum() for own in fits)),
        notes=notes,
        **of_family(options, structure, problem, tail, cov[size:] if cov is not None and tail.any() else None),
    )
    return result, aliases


def _alias(fit: Regression) -> Floats:
    """Coefficients that give every fitted row 0, and nearly any row that they do not determine something else."""
    system, layout = fit.system, fit.system.gram.layout
    is_open = ~system.kept | (layout.is_sampled & layout.is_absorbed)
    if not is_open.any():
        return np.zeros(layout.size)
    given = is_open * np.random.default_rng(0).uniform(1, 2, layout.size)
    sizes = (
        np.sqrt(system.gram.diagonal / system.gram.diagonal[layout.ordinary.start]) if layout.slots.intercept else 1.0
    )
    given /= np.where(layout.is_absorbed, 1.0, np.maximum(sizes, 1.0))
    alias = given - system.solve(system.gram.times(given))
    return alias - system.solve(system.gram.times(alias) + system.penalties * alias)


def _estimates(layout: Layout, fit: Regression, alias: Floats, centre: float) -> list[Estimate]:
    system, theta, alias = fit.system, fit.theta.copy(), alias.copy()
    # The first absorbed term takes the place of an intercept, and each other one has the mean 0 over its levels.
    absorbed = [own[system.gram.diagonal[own] > 0] for own in layout.of_terms if layout.is_absorbed[own[0]]]
    for values, level in ((theta, centre), (alias, 0.0)) if absorbed else ():
        values[absorbed[0]] += (
            level - layout.centres @ layout.slopes(values) + sum(values[own].mean() for own in absorbed[1:])
        )
        for own in absorbed[1:]:
            values[own] -= values[own].mean()
    found, spreads = [], zip(fit.edf, fit.precisions**-0.5, strict=True)
    for term, own in zip(layout.terms, layout.of_terms, strict=True):
        own_alias = alias[own] if abs(alias[own]).max() > 1e-9 else None
        free = float(system.kept[own][~term.is_penalized].sum())
        if term.is_absorbed:
            found.append(Estimate(theta[own], own_alias, free))
            continue
        edf, sd = next(spreads)
        estimate = Estimate(theta[own], own_alias, free + float(edf), float(sd))
        if edf < NO_SPREAD:
            estimate = replace(estimate, coefficients=theta[own] * ~term.is_penalized, edf=free, sd=0.0)
        if term.grouping is not None:
            found.append(replace(estimate, errors=np.sqrt(fit.scale * system.inverse[1][own]) * bool(estimate.sd)))
            continue
        parts = []
        for chosen in np.array_split(own, -(-own.size * layout.size // 2**24)):
            parts.append(system.solve(np.equal.outer(np.arange(layout.size), chosen) * fit.scale)[own])
        found.append(replace(estimate, cov=np.hstack(parts)))
    return found


def _warn(
    objective: Objective,
    solution: Solution,
    problem: Problem,
    result: Result,
    wording: Wording,
    fits: Sequence[Regression],
) -> None:
    for part, fit in zip(("mean", "variance"), fits, strict=True):
        layout = fit.system.gram.layout
        dropped = layout.positions[layout.ordinary][~fit.system.kept[layout.ordinary]]
        if named := [wording.column(int(position)) for position in dropped if position >= 0]:
            cause = (
                "explained by the absorbed effects and" if layout.is_absorbed.any() else "constant or collinear with"
            )
            warn(
                f"Left out of the {part} as {cause} earlier columns: {some(named, most=20)}. Each has the "
                "coefficient 0 and no standard error. Remove them to silence this warning."
            )
    n = problem.total_weight
    levels = np.count_nonzero(objective.mean.is_absorbed & fits[0].system.kept)
    # The variance's intercept is too low by about levels / n, and its standard error is √(2 / n).
    if result.method == "ml" and levels / n > 0.5 * np.sqrt(2 / n):
        warn(
            f"With {n / levels:.3g} rows for each absorbed level, maximum likelihood biases the variance: it is about "
            f'{levels / n:.1%} too small, and its slopes are too steep. Use method="reml".'
        )
    if n < 0.9 * problem.n_rows:
        warn(
            f"The weights sum to {n:,.6g} in {problem.n_rows:,} rows. They count rows, so small ones leave the effects "
            "few observations, which inflates the variance or shrinks them too far. Scale sampling weights to a mean "
            'of 1, and give precision weights as variance_offset="-log(w)".'
        )
    notices.warn_of_status(result, solution.trace.steps[-1].distance)
    notices.warn_of_covariance(result, _estimated(fits))


def _warn_of_vanishing(objective: Objective, point: Point, wording: Wording, family: str) -> None:
    vanishing = Vanishing(point.totals.least.value + point.depth / 2 if point.depth > 7 else -np.inf)
    rows = objective.read(point.mean.theta, point.theta, [vanishing])[vanishing]
    reason = "the mean fits some or all rows exactly, and their variance vanishes"
    notices.warn_of_degeneracy(Degeneracy(reason, rows.numbers.tolist(), rows.count), None, wording, family)
