"""From where the solver stopped to the result."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskhet._curvature.sparse import SingularError
from daskhet._families.symmetric import Symmetric
from daskhet._fitting.estimates import Estimate, alias_of, estimates_of
from daskhet._fitting.notices import SIMPLER
from daskhet._fitting.options import AUTO_COVARIANCE_PARAMETERS, Options
from daskhet._inference import hypotheses
from daskhet._inference.covariance import NO_MAXIMUM, Covariance, NoCovariance, covariance
from daskhet._inference.effects_covariance import EffectsCovariance
from daskhet._inference.joint import Joint
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.reductions import SQUARED_ERRORS, TALLY
from daskhet._solvers.loop import Solution
from daskhet._types import Array, Floats

_MOST_JOINT_ENTRIES = 20_000_000
_MISFIT = 1.25  # of the squared errors, over those of least squares
_SAMPLED = (
    "The levels beyond the largest category are too many to factor, so their share of the leverages, the degrees of "
    "freedom, the effects' standard errors and the log-likelihood is estimated from a seeded sample."
)
_AVERAGE = "The variance's standard errors are from the average information."
_FIXEST = (
    "The sandwich has fixest's small-sample factor, which counts the mean's coefficients and effects. That of a model "
    "without effects has Stata's for maximum likelihood, which does not, so C(g) gives smaller errors than absorb."
)


class Fit(NamedTuple):
    result: Result
    estimates: list[list[Estimate]]  # of each predictor's terms


def conclude(
    objective: Objective, solution: Solution, baseline: hypotheses.Baseline, structure: Structure, options: Options
) -> Fit:
    problem, (point, status, trace) = objective.problem, solution
    assert isinstance(point, Evaluation)
    cov, why_no_cov = _covariance(objective, point, status, structure, options)
    statistics = np.full(len(TESTS), np.nan)
    if not (why_no_tests := hypotheses.why_untestable(problem, status)):
        statistics = hypotheses.statistics(objective, point, baseline, cov)

    # The user has no intercept beside absorbed levels. The shapes come after `params`, and the smooths after those.
    first = problem.mean.reported_size - structure.n_mean
    shown, n_reported = slice(first, first + structure.n_params), sum(p.reported_size for p in problem.predictors)
    reported, is_free = problem.report(point.theta), objective.estimated(point)
    is_estimated = np.concatenate([p.is_reported(part) for p, part in problem.split(is_free)])[shown]
    whole = cov.report(problem) if cov else None
    matrix = None if whole is None else np.where(is_estimated & is_estimated[:, None], whole[shown, shown], np.nan)
    shape = reported[shown.stop : n_reported]

    regressions = {k: point.integrals[k] for k, p in enumerate(problem.predictors) if p.layout}
    aliases, edf = [p.alias for p in problem.predictors], [float(p.size) for p in problem.shown]
    estimates, start = [list[Estimate]() for _ in aliases], n_reported
    for k, regression in regressions.items():
        predictor, span, centre = problem.predictors[k], problem.spans[k], 0.0 if k else problem.response_centre
        smooth = slice(start, start := start + problem.is_smooth[span].sum())
        alias, of_smooths = alias_of(regression, predictor.intercept), None if whole is None else whole[smooth, smooth]
        estimates[k] = estimates_of(predictor, regression, point.theta[span], alias, centre, of_smooths)
        aliases[k], edf[k] = aliases[k] + predictor.report(alias), regression.n_free + regression.edf.sum()
    notes = [_SAMPLED] * any(not regression.system.is_exact for regression in regressions.values())
    if TALLY in point.sums and status != "degenerate":
        notes += objective.family.remarks(point.sums[TALLY], problem.total_weight)
    notes += [SIMPLER] * (objective.stays_damped and status != "degenerate")
    notes += [_AVERAGE] * cov.is_average + [_FIXEST] * (problem.has_effects and cov.n_lost is not None) if cov else []
    result = Result(
        structure=structure,
        method=options.method,
        solver=options.solver,
        status=status,
        params=reported[shown],
        loglik=point.totals.loglik,
        n_obs=problem.total_weight,
        n_estimated=int(is_estimated.sum()),
        n_iter=trace.cycles,
        n_reads=problem.engine.n_reads,
        history=np.array(trace.steps, np.float64),
        cov_type=options.covariance_for(structure.n_params) if cov else None,
        cov=matrix,
        why_no_cov=why_no_cov,
        n_clusters=cov.n_clusters if cov else None,
        statistics=statistics,
        test_df=int(hypotheses.tested(problem, is_free).sum()) - problem.family.has_variance_level,
        n_spreads=problem.variance.n_penalties,
        why_no_tests=why_no_tests,
        cov_rank=None if not cov or cov.n_lost is None else max(int(is_estimated.sum()) - cov.n_lost, 0),
        alias=None if is_estimated.all() and not regressions else np.concatenate(aliases)[shown],
        edf=float(sum(edf)) if regressions else None,
        notes=notes + _misfit(objective, point, baseline.squared_errors, edf[0]) * (status != "degenerate"),
        family=options.family,
        shape=float(shape[0]) if shape.size else options.shape,
        estimates_shape=bool(shape.size),
        shape_cov=whole[shown.stop, first:n_reported] if shape.size and whole is not None else None,
        tally=float(np.ravel(point.sums[TALLY])[0]) if TALLY in point.sums and problem.family.has_a_limit else 0.0,
        censored=list(problem.censored) if structure.limits else None,
        joint=_joint(problem, point, is_free, whole, shown) if regressions and whole is not None else None,
    )
    return Fit(result, estimates[: len(problem.shown)])


def _covariance(
    objective: Objective, point: Evaluation, status: str, structure: Structure, options: Options
) -> tuple[Covariance | None, str | None]:
    """Or else the reason why there is none."""
    if status == "degenerate":
        return None, hypotheses.DEGENERATE
    if options.cov_type is None:
        return None, "The model was fitted with cov_type=None."
    if (cov_type := options.covariance_for(structure.n_params)) is None:
        return None, (
            f'The model has {structure.n_params:,} parameters, too many for cov_type="auto", which stops at '
            f'{AUTO_COVARIANCE_PARAMETERS:,}. Ask for one by name, such as cov_type="observed".'
        )
    try:
        if objective.problem.has_effects:
            return EffectsCovariance(objective, point, cov_type).estimate(), None
        return covariance(objective, point, cov_type), None
    except NoCovariance as reason:
        return None, str(reason)
    except SingularError:
        return None, NO_MAXIMUM


def _misfit(objective: Objective, point: Evaluation, least: float, edf: float) -> list[str]:
    """Where the mean is wrong, the likelihood gains by giving up on the rows that it then calls noisy."""
    problem = objective.problem
    if (
        any(problem.censored)
        or not (problem.is_one_block and isinstance(problem.family, Symmetric))
        or problem.variance.size < 2
    ):
        return []
    if not problem.has_effects:
        least, fitted = problem.squared_errors(point.theta)
    elif SQUARED_ERRORS in point.sums:
        fitted = point.sums[SQUARED_ERRORS]
    else:
        return []
    if not fitted > least * max(_MISFIT, 1 + 10 * edf / problem.total_weight):
        return []
    return [
        f"The mean fits much worse than least squares: its squared errors are {fitted / least:.3g} times as large. "
        "That is a sign that the mean is misspecified, so that the fit gives up on the rows that it takes as noisy. "
        "Give the mean curves or interactions, such as s(x), or the variance fewer terms. If only the mean matters, "
        'fit a constant variance with cov_type="robust".'
    ]


def _joint(problem: Problem, point: Evaluation, is_free: Array, whole: Floats, shown: slice) -> Joint | None:
    """A location's levels count only beside random slopes, since otherwise no slope in any column depends on them."""
    has_slope, is_level = np.zeros((2, problem.size), bool)
    for k, (predictor, span) in enumerate(zip(problem.predictors, problem.spans, strict=True)):
        if layout := predictor.layout:
            for term, indices in zip(layout.terms, layout.of_terms, strict=True):
                is_curved = k or not problem.family.is_location
                has_slope[span.start + indices] = is_curved or problem.engine.stored[term.block].depth
            # The absorbed level that is left out stands for the intercept, which is not shown.
            is_used = is_free[span][: layout.size] | layout.is_absorbed & (point.integrals[k].system.gram.diagonal > 0)
            is_level[span][: layout.size] = (
                layout.is_level & is_used & has_slope[span][: layout.size][layout.is_level].any()
            )
    n_params, first = shown.stop - shown.start, -shown.start
    kept = np.concatenate([np.flatnonzero(problem.is_smooth), np.flatnonzero(is_level)])
    rows: list[Any] = [sparse.csr_array((0, n_params + 1 + kept.size))]
    for k, (predictor, span) in enumerate(zip(problem.predictors, problem.spans, strict=True)):
        places, first = predictor.reported_at + first, first + predictor.reported_size
        if (levels := np.flatnonzero(is_level[span])).size:
            regression, n_ordinary = point.integrals[k], predictor.n_ordinary
            if regression.system.gram.values.size > _MOST_JOINT_ENTRIES:
                return None
            precision = regression.system.gram.matrix() + sparse.diags_array(regression.system.precisions)
            # From the user's coefficients to θ, whose intercept is the predictor at the columns' centres.
            of_ordinary = sparse.lil_array((n_ordinary, n_params + 1 + kept.size))
            of_ordinary[np.flatnonzero(places >= 0), places[places >= 0]] = 1
            if predictor.intercept:
                of_ordinary[0, places[places >= 0]] = np.append(predictor.anchor_value, predictor.centre)[places >= 0]
            columns = np.flatnonzero((kept >= span.start + n_ordinary) & (kept < span.stop))
            ones = np.ones(columns.size), (kept[columns] - span.start - n_ordinary, n_params + 1 + columns)
            of_effects = sparse.csr_array(ones, (predictor.n_coefficients - n_ordinary, of_ordinary.shape[1]))
            rows.append(precision.tocsr()[levels] @ sparse.vstack([of_ordinary.tocsr(), of_effects]) / regression.scale)
    n_smooth = problem.is_smooth.sum()
    smooths = whole[len(whole) - n_smooth :, shown.start :]
    smooths = smooths if problem.predictors[len(problem.shown) :] else np.insert(smooths, n_params, 0, axis=1)
    return Joint(smooths, sparse.vstack(rows, "csr"), np.where(has_slope, np.cumsum(has_slope) - 1, -1)[kept])
