"""From where the solver stopped to the result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskhet._curvature.sparse import SingularError
from daskhet._families.symmetric import Symmetric
from daskhet._fitting.estimates import Estimate
from daskhet._fitting.notices import SIMPLER
from daskhet._fitting.options import AUTO_COVARIANCE_PARAMETERS, Options
from daskhet._fitting.precision import joint_of
from daskhet._fitting.terms import Findings
from daskhet._inference import hypotheses
from daskhet._inference.covariance import NO_MAXIMUM, Covariance, NoCovariance, covariance
from daskhet._inference.effects_covariance import EffectsCovariance
from daskhet._inference.result import TESTS, Result, Structure
from daskhet._inference.term_tests import denominators
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.reductions import SQUARED_ERRORS, TALLY
from daskhet._solvers.loop import Solution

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
    unidentified: list[str]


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

    smooths = None if whole is None else whole[n_reported:, n_reported:]
    findings = Findings.of(objective, point, smooths, status != "degenerate")
    notes = [_SAMPLED] * any(not point.integrals[k].system.is_exact for k in problem.systems) + findings.unidentified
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
        alias=None if is_estimated.all() and not problem.has_effects else np.concatenate(findings.aliases)[shown],
        edf=float(sum(findings.edf)) if problem.has_effects else None,
        notes=notes + _misfit(objective, point, baseline.squared_errors, findings.edf[0]) * (status != "degenerate"),
        family=options.family,
        shape=float(shape[0]) if shape.size else options.shape,
        estimates_shape=bool(shape.size),
        shape_cov=whole[shown.stop, first:n_reported] if shape.size and whole is not None else None,
        tally=float(np.ravel(point.sums[TALLY])[0]) if TALLY in point.sums and problem.family.has_a_limit else 0.0,
        censored=list(problem.censored) if structure.limits else None,
        joint=joint_of(problem, point, whole, shown) if problem.has_effects else None,
        weight_type=options.weight_type,
        criterion=float(point.loglik),
        n_parameters=round(findings.n_parameters) + shape.size if problem.has_effects else None,
        n_restricted=round(_n_restricted(problem, point)) * objective.is_restricted,
        extra_df=findings.extra_df,
        tested_effects=list(findings.tests),
        effect_tests=np.reshape(list(findings.tests.values()), (-1, 3)),
    )
    layout = problem.mean.layout
    has_levels = layout and (layout.is_level & layout.is_penalized).any() and problem.family.is_quadratic
    if has_levels and findings.of_mean and matrix is not None and result.cov_type in ("observed", "expected"):
        terms = [result.estimated(positions) for _, positions in structure.term_positions[0]]
        reported = problem.mean.report(np.eye(problem.mean.n_ordinary))[first:]
        result = replace(result, dfs=denominators(findings.of_mean, reported, matrix, terms))
    return Fit(result, findings.estimates, findings.unidentified)


def _n_restricted(problem: Problem, point: Evaluation) -> float:
    """The mean's coefficients that have no penalty."""
    if not (layout := problem.mean.layout):
        return problem.mean.size
    system = point.integrals[0].system
    return system.rank - system.kept[layout.size :].sum() - layout.is_penalized.sum()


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
