"""Where a large fit starts: at the fit to a sample of its rows."""

from collections.abc import Callable

import numpy as np

from daskhet._model.likelihood import Likelihood
from daskhet._model.problem import Problem
from daskhet._solvers.accelerated import Accelerated
from daskhet._solvers.loop import StopRule, Trace, maximize
from daskhet._solvers.objective import Want
from daskhet._types import Floats

_NEAR, _MOST_CYCLES = 0.2, 40  # chance leaves the sample's optimum √parameters of its standard errors away anyway


def sampled_start(problem: Problem, likelihood_of: Callable[[Problem, float], Likelihood]) -> Floats | None:
    """None if there is no sample, or it has no maximum."""
    if (sample := problem.sampled()) is None:
        return None
    rule = StopRule(_NEAR * np.sqrt(sample.size), None, _MOST_CYCLES, closes=False)
    likelihood = likelihood_of(sample, rule.tol)
    first = likelihood.begin(likelihood.first_guess(), Accelerated.first_read | Want.OPENING)
    if not np.isfinite(first.loglik):
        return None
    point, status, _ = maximize(likelihood, Accelerated(likelihood, 0.0), first, rule, Trace())
    return None if status == "degenerate" else problem.adopt(sample.report(point.theta))
