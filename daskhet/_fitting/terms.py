"""All that the end of a fit finds of its absorbed, random and smooth terms."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskhet._fitting.estimates import Estimate, alias_of, estimates_of
from daskhet._inference import term_tests
from daskhet._inference.spreads import Confounded, Spreads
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
            regression, spreads, predictor = (
                point.integrals[first],
                Spreads(objective, point, system),
                problem.predictors[first],
            )
            span = slice(start, start := start + problem.is_smooth[system.places].sum())
            alias, centre = alias_of(regression, predictor.intercept), 0.0 if first else problem.response_centre
            cov = None if smooths is None else smooths[span, span]
            estimates = estimates_of(predictor, regression, spreads, alias, centre, cov, first)
            for k, estimate in zip(system.sides, estimates, strict=True):
                findings.estimates[k].append(replace(estimate, mean_square=None) if problem.is_survey else estimate)
            for k, part in zip(system.members, system.split(alias), strict=True):
                findings.aliases[k] = findings.aliases[k] + problem.predictors[k].report(part)
            findings.edf[first] = regression.n_free + regression.edf.sum()
            findings.n_parameters += regression.n_free + system.layout.n_penalties
            if is_sound and system.layout.penalized:
                findings.extra_df += spreads.extra_df()
                findings.unidentified += [_described(problem, system, fault) for fault in spreads.unidentified()]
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
        elif not term.is_absorbed and (members := _tied_to(system, k))[0] == k:
            name = " + ".join(dict.fromkeys(layout.terms[j].written for j in members))
            penalties = np.flatnonzero(np.isin(layout.owners, members))
            tests[side, name] = [np.nan] * 3 if problem.is_survey else term_tests.of_random(regression, penalties)
    return tests


def _tied_to(system: System, k: int) -> list[int]:
    terms = system.layout.terms
    return [j for j, term in enumerate(terms) if j == k or (term.tie is not None and term.tie == terms[k].tie)]


def _described(problem: Problem, system: System, fault: Confounded) -> str:
    terms = sorted({j for k in fault.terms for j in _tied_to(system, k)})
    prefixes = ["", *(f"the {name}'s " for name in problem.family.names[1:])]
    names = list(dict.fromkeys(prefixes[system.sides[k]] + system.layout.terms[k].written for k in terms))
    listed, are_slopes = " and ".join(names), any(system.layout.terms[k].is_slope for k in terms)
    if fault.is_hidden:
        return (
            f"The spread of {listed} is not identified: ordinary or absorbed terms already give its levels such "
            "effects, and leave it nothing. Keep either those terms or the random one."
        )
    if fault.with_errors:
        remedy = (
            "Leave out the random slopes, or the variance's terms in them"
            if are_slopes
            else "Leave that term out, or group the rows more coarsely"
        )
        return (
            f"The model is not identified: the levels of {listed} have too few rows to tell their spread from the "
            f"errors' variance, so the split between the two is arbitrary. {remedy}."
        )
    if terms != _tied_to(system, terms[0]):
        return (
            f"The model is not identified: {listed} describe the same differences between rows, so the split between "
            "their spreads is arbitrary. Keep one of them."
        )
    return (
        f"The covariance of {listed} is not identified: it has too few levels, or a slope's variable does not vary "
        "enough within them. Leave out that slope, or write || in place of |."
    )
