"""The steps of a fit that differ where responses are censored or errors are not normal."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskhet._fitting.options import Options
from daskhet._fitting.start import sampled_start
from daskhet._inference.result import Structure
from daskhet._model.densities import density_of
from daskhet._model.families import FamilyLikelihood
from daskhet._model.family import LocationScale
from daskhet._model.moments import Moments
from daskhet._model.predictor import Predictor
from daskhet._solvers.objective import Point, Want
from daskhet._solvers.safeguard import ascend

_MOST_CYCLES, _LEAST_GAIN = 40, 0.05


def family_for(options: Options, structure: Structure, has_effects: bool = False) -> LocationScale | None:
    """None for normal errors with no limits."""
    if options.family == "normal" and not structure.limits:
        return None
    case = "a censored response" if options.family == "normal" else f"family={options.family!r}"
    if options.solver != "mm":
        raise ValueError(f"solver={options.solver!r} is for uncensored normal errors, not {case}. Leave solver out.")
    if options.method == "twostep" or (options.method == "reml" and not has_effects):
        raise ValueError(f'method={options.method!r} is for uncensored normal errors, not {case}. Use method="ml".')
    if options.cov_type == "expected" and "upper" in structure.limits:
        raise ValueError('Intervals do not say how other values would have been recorded, so use cov_type="observed".')
    if options.cov_type == "expected" and has_effects:
        raise ValueError(f'With shrunken or smooth terms and {case}, use cov_type="observed".')
    return LocationScale(density_of(options.family, options.df), options.family == "student-t" and options.df is None)


def constant_scale(likelihood: FamilyLikelihood) -> tuple[Point, float] | None:
    """The best fit with a constant scale, as a start and for the likelihood-ratio test: a point near it, its value."""
    problem, none = likelihood.problem, np.empty(0, np.intp)
    whole, ends = problem.moments[1][0][1], [0, -1]
    moments = [
        (
            none,
            Moments(
                whole.centre[-1:], whole.gram[np.ix_(ends, ends)], whole.low[-1:], whole.high[-1:], whole.is_dense[-1:]
            ),
        )
    ]
    flat = replace(
        problem, variance=Predictor.of(moments, problem.centres, True), moments=(problem.moments[0], moments)
    )
    own = FamilyLikelihood(flat, likelihood.family, 0.0)
    sampled = sampled_start(flat, lambda sample, tol: FamilyLikelihood(sample, likelihood.family, tol))
    point = None if sampled is None else own.begin(sampled, Want.NOTHING)
    if point is None or not np.isfinite(point.loglik):
        point = own.begin(own.first_guess(), Want.NOTHING)
    constant, k = problem.variance.constant, problem.mean.size
    # Two more steps of Newton's method follow, the second only foreseen. They leave an error near 1e-4.
    near = 0.1 * problem.n_rows**0.3 * problem.tolerance_factor
    for _ in range(_MOST_CYCLES):
        if constant is None or point.degeneracy or not np.isfinite(point.loglik):
            return None
        if point.distance < near and point.joint:
            theta = point.theta + point.scoring_step
            found = likelihood.begin(np.concatenate([theta[:k], theta[k] * constant, theta[k + 1 :]]), Want.NOTHING)
            score = np.concatenate(
                [found.score[:k], [found.score[k : problem.size] @ constant], found.score[problem.size :]]
            )
            if not np.isfinite(found.loglik):
                return None
            if (gain := float(score @ point.joint.solve(score)) / 2) < _LEAST_GAIN:
                return found, found.loglik + gain
        # Newton's step overshoots a fall in the log of the scale, where that of the precision itself would not.
        step, fall = point.scoring_step, max(-point.scoring_step[k], 1e-9)
        want = Want.NOTHING if point.joint else Want.MEAN_GRAM
        if (
            better := ascend(point, step * np.log1p(fall) / fall, partial(own.evaluate, base=point, want=want))
        ) is None:
            return None
        point = better
    return None
