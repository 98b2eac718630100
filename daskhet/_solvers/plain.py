"""The "mm-plain" solver: the paper's update (7), column by column, with no matrix operations."""

from collections.abc import Callable

import numpy as np

from daskhet._solvers.point import Point, Want
from daskhet._solvers.solver import Solver
from daskhet._types import Floats

ORDER = 24
_RADIUS = 2.0  # within it, the series of exp to this order is exact to rounding
_FARTHEST = 512.0  # exp overflows not far beyond
_FACTORIALS = np.cumprod([1.0, *range(1, ORDER + 1)])


class Plain(Solver):
    first_read = Want.MEAN_POWERS

    def cycle(self, point: Point) -> list[Point]:
        accepted = []
        for half_step in (self._update_mean, self._update_variance):
            point = half_step(point)
            if not np.isfinite(point.loglik):
                return []
            accepted.append(point)
            if point.degeneracy:
                break
        return accepted

    def _update_mean(self, point: Point) -> Point:
        objective, mean = self._objective, self._objective.mean
        if 0 not in point.powers:
            point = objective.evaluate(point.theta, point, Want.MEAN_POWERS)
        squares = point.powers[0][:, 1] * mean.magnitudes**2
        theta = point.theta.copy()
        theta[: mean.size] += mean.from_raw_step(mean.raw_score(point.score[: mean.size]) / (mean.size * squares))
        return objective.evaluate(theta, point, Want.VARIANCE_POWERS)

    def _update_variance(self, point: Point) -> Point:
        objective, variance = self._objective, self._objective.variance
        targets = variance.raw_totals / variance.magnitudes
        tilts = solve_tilts(point.powers[1], targets, lambda at: objective.variance_powers(point, at))
        theta = point.theta.copy()
        theta[point.spans[1]] += variance.from_raw_step(tilts / (variance.size * variance.magnitudes))
        return objective.evaluate(theta, point, Want.MEAN_POWERS)


def solve_tilts(powers: Floats, targets: Floats, powers_at: Callable[[Floats], Floats]) -> Floats:
    """For each column, the t at which Σ s·u·exp(-t·u), which falls with t, meets its target.

    The power sums are that function's Taylor coefficients, so one read serves any root within the series' radius. A
    root further off is bracketed first, by doubling and then bisection, at one read for each trial.
    """
    centres = np.zeros(targets.size)
    low, high = np.full(targets.size, -np.inf), np.full(targets.size, np.inf)
    while True:
        with np.errstate(invalid="ignore", over="ignore"):
            above = _series(powers, np.full(targets.size, _RADIUS))[0] > targets
            below = _series(powers, np.full(targets.size, -_RADIUS))[0] < targets
        low, high = np.where(above, centres, low), np.where(below, centres, high)
        # Where the surrogate rises without end, go as far as can be computed.
        pending = (above | below) & (low < _FARTHEST) & (high > -_FARTHEST) & (high - low > _RADIUS)
        if not pending.any():
            return centres + _root_within_radius(powers, targets)
        further = np.where(above, np.maximum(2 * centres, 2 * _RADIUS), np.minimum(2 * centres, -2 * _RADIUS))
        bracketed = np.isfinite(low) & np.isfinite(high)
        middle = np.add(low, high, where=bracketed, out=2 * further) / 2
        centres = np.where(pending, middle, centres)
        powers = powers_at(centres)


def _series(powers: Floats, t: Floats) -> tuple[Floats, Floats]:
    """The function and its derivative at `t`."""
    terms = np.vander(-t, ORDER + 1, increasing=True) / _FACTORIALS
    return (powers[:, :-1] * terms).sum(axis=1), -(powers[:, 1:] * terms).sum(axis=1)


def _root_within_radius(powers: Floats, targets: Floats) -> Floats:
    """Newton's method, with bisection wherever a step would leave the bracket."""
    t = np.zeros(targets.size)
    low, high = t - _RADIUS, t + _RADIUS
    with np.errstate(all="ignore"):
        for _ in range(60):
            value, slope = _series(powers, t)
            low, high = np.where(value > targets, t, low), np.where(value < targets, t, high)
            newton = t - (value - targets) / slope
            last, t = t, np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            if np.abs(t - last).max(initial=0) < 1e-13:
                break
    return t
