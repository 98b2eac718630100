"""The likelihood as a function of the variance's coefficients, at the best mean for them, and its maximization.

An evaluation takes two reads. The first brings the mean's Gram matrix, from which the driver finds the mean's
coefficients, their penalties and the variance's intercept. The second brings the variance's score and Gram matrix.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskhet._effects.layout import Layout
from daskhet._effects.regression import Regression
from daskhet._effects.sums import LeverageRule, TailSums, WorkingGram, of_mean, of_variance
from daskhet._effects.system import Factored, Gram, SingularError
from daskhet._engine.engine import Engine
from daskhet._engine.tasks import Job, Reduction, Sums
from daskhet._model.densities import Student
from daskhet._model.families import MOST_TAIL
from daskhet._model.family import Family, LocationScale, Normal
from daskhet._model.rows import LikelihoodRule, Totals
from daskhet._solvers.loop import Step, StopRule, Trace, stop_short
from daskhet._solvers.safeguard import ascend
from daskhet._solvers.secants import Secant, corrected_step
from daskhet._types import Array, Floats

_VANISHED, _LOPSIDED = 27.0, 14.0  # how far the least log-variance lies below the mean one
_SAMPLED_TOLERANCE = 0.003  # in standard errors, and well below the error of the sample
_MOST_PAIRS, _MOST_INNER_STEPS = 20, 200


@dataclass(frozen=True)
class Point:
    theta: Floats  # the variance's coefficients
    mean: Regression
    totals: Totals
    gram: Gram  # the variance's
    prior: Floats  # the precision of each of `theta`
    family: Family
    noise: float = 0.0

    @cached_property
    def unpenalized(self) -> float:
        mean = self.mean
        return self.totals.loglik - float(mean.system.penalties @ mean.theta**2) / (2 * mean.scale) - mean.complexity

    @property
    def loglik(self) -> float:
        return self.unpenalized - float(self.prior @ self.theta**2) / 2

    @cached_property
    def score(self) -> Floats:
        return self.gram.score - self.prior * self.theta

    @property
    def is_exact(self) -> bool:
        """Whether the score is the criterion's. A censored row's weight moves in ways that it leaves out."""
        return self.mean.system.is_exact and isinstance(self.family, Normal)

    @property
    def rounding(self) -> float:
        return 1e-10 * (abs(self.loglik) + self.totals.weight) if self.is_exact else 1e300

    @property
    def depth(self) -> float:
        return float(self.totals.log_variance / self.totals.weight - self.totals.least.value)


@dataclass(frozen=True)
class _Overflow:
    theta: Floats
    loglik: float = -np.inf


class Extrapolation:
    """Anderson's acceleration of steps towards a fixed point, from the last few."""

    def __init__(self) -> None:
        self._known: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=4)

    def after(self, x: Floats, step: Floats, pull: Floats) -> Floats:
        """`pull` is the step times the information, which measures it."""
        self._known.append((x + step, step, pull))
        targets, steps, pulls = (np.diff(own, axis=0) for own in zip(*self._known, strict=True))
        return x + step - (np.linalg.lstsq(pulls @ steps.T, pulls @ step, 1e-8)[0] @ targets if len(steps) else 0)

    def retreat(self, x: Floats, failed: Floats) -> Floats:
        plain = self._known[-1][0] if len(self._known) > 1 else (x + failed) / 2
        self._known.clear()
        return plain


@dataclass(frozen=True)
class Objective:
    engine: Engine
    mean: Layout
    variance: Layout
    response_centre: float
    is_restricted: bool
    family: Family

    def read(self, beta: Floats, alpha: Floats, reductions: Sequence[Reduction[Any]]) -> Sums[Totals]:
        return self.engine.run(Job(*self._plain(beta, alpha), reductions))

    def read_at(self, mean: Regression, alpha: Floats, reductions: Sequence[Reduction[Any]], shrink: Any = None) -> Any:
        """With the leverages, if anything is integrated out."""
        coefficients, rule = self._plain(mean.theta, alpha)
        if mean.integrated is not None:
            starts, columns, values = mean.integrated.inverse[0]
            rule = LeverageRule(**vars(rule), mean=self.mean.slots, inverse=(starts, columns, values * mean.scale))
        return self.engine.run(Job(coefficients, rule, reductions, shrink))

    def evaluate(self, alpha: Floats, beta: Floats, penalties: Floats | None, kept: Array, tolerance: float) -> Point:
        if isinstance(self.family, LocationScale):
            return self._evaluate_by_steps(self.family, alpha, beta, penalties, kept, tolerance)
        sums = self.read(beta, alpha, [of_mean_ := WorkingGram(self.mean.slots, of_mean)])
        if not np.isfinite(sums[of_mean_].sums).all():
            raise SingularError
        n_obs = sums.totals.weight if self.variance.slots.intercept else None
        mean = Regression.of(Gram.of(self.mean, sums[of_mean_]), beta, penalties, kept, self.is_restricted, n_obs)
        free = mean.system.rank - mean.counts.sum()
        if penalties is None and sums.totals.weight < free + 0.5:
            raise ValueError(
                f"The mean has {free:,.0f} free parameters, which leave none of the {sums.totals.weight:,g} "
                "observations for the variance. Absorb fewer levels. Weights count rows: do not normalize them."
            )
        mean, alpha = mean.tuned(tolerance), alpha.copy()
        if n_obs is not None:
            alpha[self.variance.ordinary.start] += np.log(mean.scale)
        return self._point(mean, alpha)

    def _evaluate_by_steps(
        self,
        family: LocationScale,
        alpha: Floats,
        beta: Floats,
        penalties: Floats | None,
        kept: Array,
        tolerance: float,
    ) -> Point:
        """The likelihood is not quadratic in the mean, which takes a read for each of its steps, as any df does."""
        tail = family.density.tail if family.estimates_tail and isinstance(family.density, Student) else None
        x, last, steps = np.append(beta, tail or 0.0), None, Extrapolation()
        for _ in range(_MOST_INNER_STEPS):
            own = self if tail is None else replace(self, family=family.with_tail(np.clip(x[-1], 0, MOST_TAIL)))
            sums = own.read(x[:-1], alpha, [working := WorkingGram(self.mean.slots, of_mean), of_tail := TailSums()])
            if last is not None:
                prior, before, loglik = last
                gain = sums.totals.loglik - loglik - prior @ (x[:-1] ** 2 - before[:-1] ** 2) / 2
                if not gain > -1e-3 - 1e-10 * abs(loglik):
                    x = steps.retreat(before, x)
                    continue
            if not np.isfinite(sums[working].sums).all():
                break
            gram = Gram.of(self.mean, sums[working])
            mean = Regression.of(gram, x[:-1], penalties, kept, self.is_restricted, None).tuned(tolerance)
            score, information = sums[of_tail]
            information = max(information, 2 * abs(score), sums.totals.weight / 20 / (1 + x[-1]) ** 2)
            step = np.append(mean.theta - x[:-1], np.clip(x[-1] + score / information, 0, MOST_TAIL) - x[-1])
            pull = np.append(gram.score - mean.system.penalties * x[:-1], step[-1] * information)
            if step @ pull <= tolerance**2:
                return own._point(mean, alpha)
            penalties, kept, last = mean.penalties, mean.system.kept, (mean.system.penalties, x, sums.totals.loglik)
            x = steps.after(x, step, pull)
            x[-1] = np.clip(x[-1], 0, MOST_TAIL)
        raise SingularError

    def _point(self, mean: Regression, alpha: Floats) -> Point:
        sums = self.read_at(mean, alpha, [working := WorkingGram(self.variance.slots, of_variance)])
        return Point(alpha, mean, sums.totals, Gram.of(self.variance, sums[working]), np.zeros(alpha.size), self.family)

    def _plain(self, beta: Floats, alpha: Floats) -> tuple[Floats, LikelihoodRule]:
        centres = np.where(self.mean.centres != 0, self.mean.centres, self.variance.centres)
        sides = [(layout, own, layout.slopes(own)) for layout, own in ((self.mean, beta), (self.variance, alpha))]
        levels = (layout.level(own) + float((centres - layout.centres) @ slopes) for layout, own, slopes in sides)
        return np.array([centres, sides[0][2], sides[1][2]]), LikelihoodRule(self.family, self.response_centre, *levels)


@dataclass(frozen=True)
class Solution:
    point: Point
    variance: Regression  # the working one, which chose the variance's penalties
    status: str
    trace: Trace


def maximize(
    objective: Objective,
    point: Point,
    kept: Array,
    rule: StopRule,
    trace: Trace,
    least_variance: float,
    after_cycle: Callable[[Solution], None],
) -> Solution:
    """L-BFGS, steered by the variance's Gram matrix. Before each step, that also chooses the variance's penalties."""
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_PAIRS)
    penalties, distance, gain, stalled, variance = None, 10.0, np.inf, False, None
    while True:
        try:
            variance = Regression.of(point.gram, point.theta, penalties, kept, True, None)
        except SingularError:
            assert variance is not None
            return Solution(point, variance, "degenerate" if point.depth > _LOPSIDED else "stalled", trace)
        is_exact = variance.system.is_exact and point.mean.system.is_exact
        tol = rule.tol if is_exact else max(rule.tol, _SAMPLED_TOLERANCE)
        variance = variance.tuned(tolerance := min(max(tol / 10, distance / 100), 0.1))
        penalties, kept = variance.penalties, variance.system.kept
        point = replace(point, prior=variance.system.penalties)
        step = _accelerated(point, variance.system, history)
        distance = float(np.sqrt(max(abs(point.score @ step), abs(point.score @ (variance.theta - point.theta)))))
        del trace.steps[trace.cycles :]
        trace.steps.append(Step(trace.cycles, point.loglik - _complexity(variance), distance))

        is_tuned = tolerance <= tol or not (penalties.size or point.mean.penalties.size)
        status = "converged" if distance <= tol and is_tuned and gain < np.inf else None
        status = status or stop_short(rule, trace, gain, stalled)
        if point.totals.least.value < least_variance or point.depth > (_LOPSIDED if stalled else _VANISHED):
            status = "degenerate"
        after_cycle(solution := Solution(point, variance, status or "max_iter", trace))
        if status:
            return solution

        def evaluate(
            alpha: Floats, base: Point = point, tolerance: float = min(max(tol / 10, distance / 300), 0.1)
        ) -> Any:
            try:
                found = replace(objective, family=base.family).evaluate(
                    alpha, base.mean.theta, base.mean.precisions, base.mean.system.kept, tolerance
                )
            except SingularError:
                return _Overflow(alpha)
            return replace(found, prior=base.prior) if np.isfinite(found.gram.values).all() else _Overflow(alpha)

        found: Any = ascend(replace(point, noise=tol), step, evaluate)  # type: ignore[arg-type]
        stalled = found is None and not history
        if found is None:
            history.clear()
            continue
        history.append((found.theta - point.theta, point.gram.score - found.gram.score))
        if distance > 10 and abs(history[-1][0]).max() > 1:
            history.clear()  # a long step says little of the curvature at its end
        gain, point, trace.cycles = found.loglik - point.loglik, found, trace.cycles + 1


def _accelerated(point: Point, system: Factored, history: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The history leaves the penalties out, so it outlives a change in them."""
    pairs = [(moved, change + point.prior * moved) for moved, change in history]
    secants = [Secant(moved, change, curve) for moved, change in pairs if (curve := float(moved @ change)) > 0]
    return corrected_step(point.score, secants, system.solve) * system.kept


def _complexity(variance: Regression) -> float:
    """Laplace's approximation for the variance's penalized coefficients, which is 0 where their spread is."""
    own = variance.system
    if not variance.penalties.size:
        return 0.0
    free = Factored(own.gram, own.penalties, own.kept & (own.penalties == 0))
    return float(own.log_determinant - free.log_determinant - variance.counts @ np.log(variance.penalties)) / 2
