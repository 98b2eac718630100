"""All that the end of a fit finds of its absorbed, random and smooth terms."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskhet._fitting.estimates import Estimate, alias_of, estimates_of
from daskhet._inference import term_tests
from daskhet._inference.identification import unidentified
from daskhet._inference.spreads import Spreads
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.systems import System
from daskhet._types import Floats


@dataclass
class Findings:
    estimates: list[list[Estimate]]  # of each predictor's terms
    aliases: list[Floats]  # of each predictor's share of `params`
    edf: list[float]  # of each predictor, or of two tied ones under the first
    n_parameters: float  # once the penalized coefficients are integrated out
    extra_df: float = 0.0
    tests: dict[tuple[int, str], list[float]] = field(default_factory=dict)  # by predictor and name
    unidentified: list[str] = field(default_factory=list)
    of_mean: Spreads | None = None

    @classmethod
    def of(cls, objective: Objective, point: Evaluation, smooths: Floats | None, is_sound: bool) -> "Findings":
        """`smooths` is the covariance of their coefficients, and None if there is to be no inference."""
        problem, start = objective.problem, 0
        edf = [0.0 if predictor.layout else float(predictor.size) for predictor in problem.shown]
        findings = cls([[] for _ in problem.shown], [p.alias for p in problem.predictors], edf, sum(edf))
        for first, system in problem.systems.items():
            regression, predictor = point.integrals[first], problem.predictors[first]
            spreads = Spreads(objective, point, system)
            span = slice(start, start := start + problem.is_smooth[system.places].sum())
            alias, centre = alias_of(regression, predictor.intercept), 0.0 if first else problem.response_centre
            cov = None if smooths is None else smooths[span, span]
            estimates = estimates_of(predictor, regression, spreads, alias, centre, cov)
            for k, estimate in zip(system.sides, estimates, strict=True):
                findings.estimates[k].append(replace(estimate, mean_square=None) if problem.is_survey else estimate)
            for k, part in zip(system.members, system.split(alias), strict=True):
                findings.aliases[k] = findings.aliases[k] + problem.predictors[k].report(part)
            findings.edf[first] = regression.n_free + regression.edf.sum()
            findings.n_parameters += regression.n_free + system.layout.n_penalties
            if is_sound and system.layout.penalized:
                findings.extra_df += spreads.extra_df()
                findings.unidentified += unidentified(system, spreads.modal, spreads.average, problem.family.names)
                findings.tests |= {} if smooths is None else _tests(problem, system, spreads, estimates)
            findings.of_mean = findings.of_mean or spreads
        findings.unidentified = list(dict.fromkeys(findings.unidentified))
        return findings


def _tests(
    problem: Problem, system: System, spreads: Spreads, estimates: list[Estimate]
) -> dict[tuple[int, str], list[float]]:
    """Terms that are correlated have one test."""
    layout, tests, family = system.layout, {}, problem.family
    has_scale = not (system.members[0] or family.is_discrete) and problem.variance.constant is not None
    regression = spreads.solved.with_scale(problem.total_weight) if has_scale else spreads.solved
    for k, (side, term, estimate) in enumerate(zip(system.sides, layout.terms, estimates, strict=True)):
        if estimate.cov is not None:
            tests[side, term.written] = term_tests.of_smooth(spreads, k, estimate.coefficients, estimate.cov)
        elif not term.is_absorbed and (members := layout.tied_to(k))[0] == k:
            name = " + ".join(dict.fromkeys(layout.terms[j].written for j in members))
            penalties = np.flatnonzero(np.isin(layout.owners, members))
            tests[side, name] = [np.nan] * 3 if problem.is_survey else term_tests.of_random(regression, penalties)
    return tests
