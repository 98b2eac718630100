"""The one loop behind every solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from daskhet._solvers.accelerated import Accelerated
from daskhet._solvers.newton import Newton
from daskhet._solvers.plain import Plain
from daskhet._solvers.point import Climbable, Point, Want, is_stale
from daskhet._solvers.solver import Solver

# A slow solver can creep towards an infinite likelihood for ever, so at this cycle the quick one looks ahead for it.
_LOOK_AHEAD_AT = 50
_LOOK_AHEAD_CYCLES = 200
_CAUTIOUS_CYCLES = 12  # enough to reach the published optimum of Smyth's welding data

Callback = Callable[[Point], None] | None
SOLVERS: dict[str, type[Solver]] = {"mm": Accelerated, "mm-plain": Plain, "newton": Newton}


class StopRule(NamedTuple):
    tol: float
    loglik_tol: float | None
    max_iter: int
    closes: bool = True  # whether the last point needs the checks and the sums of a result


class Step(NamedTuple):
    cycle: int
    loglik: float
    distance: float


@dataclass
class Trace:
    """How the fit got here; a resumed fit starts with one."""

    cycles: int = 0
    steps: list[Step] = field(default_factory=list)


class Solution(NamedTuple):
    point: Point
    status: str  # why that point is the last
    trace: Trace


def maximize(
    objective: Climbable, solver: Solver, point: Point, rule: StopRule, trace: Trace, after_cycle: Callback = None
) -> Solution:
    if not trace.steps:
        trace.steps.append(Step(0, point.loglik, point.distance))
    gain, stalled = float("inf"), False
    while not point.degeneracy:
        # One cycle is always taken: it refines a start that came from the normal equations.
        if (trace.cycles or stalled) and solver.distance(point) <= max(rule.tol, point.noise):
            stale = is_stale(objective, point, point.theta)
            if (point.closed and not stale) or not rule.closes:
                return Solution(point, "converged", trace)
            want = (Want.MEAN_GRAM if stale else Want.NOTHING) | Want.CLOSING
            point = objective.evaluate(point.theta, point, want)
            continue
        if status := stop_short(rule, trace, gain, stalled):
            point = point if point.closed or not rule.closes else objective.evaluate(point.theta, point, Want.CLOSING)
            return Solution(point, "degenerate" if point.degeneracy else status, trace)
        if trace.cycles == _LOOK_AHEAD_AT and not isinstance(solver, Accelerated):
            ahead, status, _ = _look_ahead(objective, point, rule.tol)
            if status == "degenerate":
                trace.steps.append(Step(trace.cycles, ahead.loglik, ahead.distance))
                return Solution(ahead, status, trace)

        accepted = solver.cycle(point)
        stalled = not accepted
        if accepted:
            gain, point = accepted[-1].loglik - point.loglik, accepted[-1]
            trace.cycles += 1
            trace.steps.extend(Step(trace.cycles, step.loglik, step.distance) for step in accepted)
            if after_cycle:
                after_cycle(point)
    return Solution(point, "degenerate", trace)


def retry_cautiously(objective: Climbable, start: Point, rule: StopRule) -> Solution | None:
    """A proper local maximum, if one lies on the path of Fisher scoring.

    In a small sample a long accelerated step can cross a ridge, beyond which the likelihood grows without bound.
    """
    trace, point = Trace(), start
    for kind, cycles in ((Newton, min(_CAUTIOUS_CYCLES, rule.max_iter)), (Accelerated, rule.max_iter)):
        solver = kind(objective, rule.tol)
        point, status, _ = maximize(objective, solver, point, StopRule(rule.tol, None, cycles), trace)
    return Solution(point, status, trace) if status == "converged" else None


def stop_short(rule: StopRule, trace: Trace, gain: float, stalled: bool) -> str | None:
    if stalled:
        return "stalled"
    if rule.loglik_tol is not None and gain < rule.loglik_tol:
        return "loglik_tol"
    return "max_iter" if trace.cycles >= rule.max_iter else None


def _look_ahead(objective: Climbable, point: Point, tol: float) -> Solution:
    rule = StopRule(max(tol, 1e-3), None, _LOOK_AHEAD_CYCLES)
    return maximize(objective, Accelerated(objective, rule.tol), point, rule, Trace())
