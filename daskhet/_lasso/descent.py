"""Minimizes the lasso's objective over the columns that are held, for one pair of penalties after another.

    Σ share · exp(-η) · residual² / 2 + Σ l1 · |θ| + l2 · θ² / 2,   where η is the log-variance less its mean

Coordinate descent finds which coefficients are not zero. Between its sweeps, Newton's method moves within the span of
the last few steps, or, once the sweeps have cost as much, over all of those coefficients. No step raises the objective.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskhet._lasso.newton import newton_step, step_within_signs, sweeps_per_newton
from daskhet._lasso.points import Observations, Point
from daskhet._lasso.working import WorkingSet
from daskhet._types import Array, Floats, Indices

# Tuned on the benchmark `lasso`.
_REMEMBERED_MOVES = 3
_NEAR = 0.97  # a zero whose score is this share of its penalty stays in the sweeps
_DAMPING = 0.25  # of the expected curvature in the variance's sweeps, where tiny residuals make the observed one tiny
_FREE_RIDGE = 1e-10  # so that a level with only held-out rows is predicted by the mean, not by rounding
_MOST_SWEEPS = 400
_MOST_OVERLAP = 1.5  # the square of a sum of moves, over the sum of their squares; from 2 on, the sum gains nothing
_MOST_DRIFT = 4.0  # of a row's log-variance in one step


@dataclass(frozen=True)
class Penalty:
    """How each column of X is penalized."""

    l1_ratio: float
    scale: Floats  # the penalty is on the coefficient times this
    allowed: Array  # for each predictor, the columns that may enter it with a penalty


class Move(NamedTuple):
    theta: Floats
    predictors: Floats


class Descent:
    """θ has a line for each predictor: the free coefficients, and then one for each slot."""

    def __init__(self, working: WorkingSet, rows: Observations, penalty: Penalty, start: Point) -> None:
        self._working, self._rows, self._l1_ratio = working, rows, penalty.l1_ratio
        self._share, self._n_free, positions = rows.share, len(rows.free[0]), working.positions
        self._mean_square, self._count = float(self._share @ rows.y**2), rows.count()
        self._is_free = np.arange(self._n_free + positions.size) < [[len(lines)] for lines in rows.free]
        self._allowed = self._is_free | np.pad(penalty.allowed[:, positions], [(0, 0), (self._n_free, 0)])
        self._scale = np.pad(penalty.scale[positions], (self._n_free, 0))
        self._spread = np.pad(working.columns.spread[positions], (self._n_free, 0), constant_values=1)
        # The variance's columns are centred on their means in the fitted rows.
        self._shift = np.zeros(self._n_free + positions.size)
        if rows.is_held_out.any():
            self._shift[self._n_free :] = working.products(self._share, self._share)[0]
            self._shift[: len(rows.free[1])] = rows.free[1] @ self._share

        self._theta = np.pad(start.free, [(0, 0), (0, positions.size)])
        order = np.argsort(positions)
        self._theta[:, self._n_free + order[np.searchsorted(positions, start.columns, sorter=order)]] = start.effects
        self._l1 = self._l2 = np.zeros_like(self._theta)
        self._most_parts = np.inf
        self._last_l1: Floats | None = None
        self._scores = self._exact_scores()
        self._strides: deque[Move] = deque(maxlen=2)  # from one pair of penalties to the next

    def solve(self, place: float, penalties: Floats, tolerance: float) -> Point:
        """Until no score misses its condition by more than `tolerance` times its penalty."""
        # An infinite penalty keeps every column out, as the largest finite one does.
        each = np.minimum(penalties, 1e200)[:, None] * self._scale
        self._l1, self._l2 = self._l1_ratio * each, (1 - self._l1_ratio) * np.minimum(each, 1e100) * self._scale
        self._l2[0, : self._n_free] = _FREE_RIDGE
        start = self._position()
        self._within(self._strides)
        # The strong rule: a score seldom gains on its penalty faster than that falls.
        bar = _NEAR * self._l1 if self._last_l1 is None else np.minimum(2 * self._l1 - self._last_l1, _NEAR * self._l1)
        converged = self._descend(bar, tolerance)
        self._strides.append(self._since(start))
        self._last_l1 = self._l1 if np.isfinite(place) else None
        return self._point(place, penalties, converged)

    def lines(self) -> Floats:
        """A column's scores are its products with these, for the mean and for the variance."""
        return np.array([self._pull, self._squares - self._share * self._loss])

    def entries(self) -> Floats:
        """Each predictor's penalty below which one of the held columns would enter."""
        is_penalized = self._allowed & ~self._is_free
        scores = np.abs(self._exact_scores()) / np.where(is_penalized, self._scale * self._l1_ratio, np.inf)
        return scores.max(axis=1)

    def errors(self) -> Floats:
        """Each row's residual, and its log-variance less that at the columns' means."""
        return np.array([self._residual, self._predictors[1] + self._shift @ self._theta[1]])

    def _descend(self, bar: Floats, tolerance: float) -> bool:
        moves: deque[Move] = deque(maxlen=_REMEMBERED_MOVES)
        since_newton = 0
        for _ in range(_MOST_SWEEPS):
            start, active = self._position(), self._is_free | (self._theta != 0)
            self._newton(self._is_free)
            chosen = self._allowed & (active | (np.abs(self._scores) >= bar))
            for predictor in range(2):
                self._sweep(predictor, chosen[predictor, self._n_free :])
            if self._shortfall(start.theta, chosen) <= tolerance:
                self._scores = self._exact_scores()
                if self._shortfall(self._theta, self._allowed) <= tolerance:
                    return True
                moves.clear()
                bar = _NEAR * self._l1
                continue
            bar, since_newton = _NEAR * self._l1, since_newton + 1
            if since_newton >= sweeps_per_newton(int(active.sum()), self._share.size):
                since_newton = 0
                self._newton(self._is_free | (self._theta != 0))
            else:
                self._within([*moves, self._since(start)])
            moves.append(self._since(start))
            if not moves[-1].theta.any():  # rounding allows no more
                self._scores = self._exact_scores()
                return self._shortfall(self._theta, self._allowed) <= max(tolerance, 1e-2)
        return False

    def _shortfall(self, theta: Floats, among: Array) -> float:
        """The worst score, over its penalty; but a penalty counts as neither far more nor far less than chance."""
        gap = self._scores - self._l2 * theta
        gap = np.where(theta == 0, np.abs(gap) - self._l1, np.abs(gap - self._l1 * np.sign(theta)))
        sigma = max(np.sqrt(2 * self._loss), 1e-7 * self._mean_square**0.5, 1e-100)
        chance = np.array([[sigma], [sigma**2]]) * self._spread / np.sqrt(self._count)
        unit = np.minimum(np.maximum(self._l1, 0.01 * chance), 10 * chance)
        return float((gap[among] / unit[among]).max())

    def _sweep(self, predictor: int, chosen: Array) -> None:
        if not (order := np.flatnonzero(chosen)).size:
            return
        slots, centre = slice(self._n_free, None), self._working.fill
        weights, before = self._precision, self._residual
        if predictor:
            weights = (self._squares + _DAMPING * self._loss * self._share) / (1 + _DAMPING)
            before, centre = self._squares / np.where(weights > 0, weights, 1), centre + self._shift[slots]
        theta, images = self._theta.copy(), np.zeros_like(self._predictors)
        penalties = self._l1[predictor, slots], self._l2[predictor, slots]
        coefficients, scores = theta[predictor, slots], self._scores[predictor, slots]

        def sweep(part: Indices) -> Floats:
            self._working.sweep(centre, np.sort(part), penalties, weights, after := before.copy(), coefficients, scores)
            return before - after

        # Runs of neighbours are swept side by side, and their moves added. That overshoots if the runs are correlated.
        parts = self._working.parts(order[np.argsort(self._working.positions[order])], self._most_parts)
        images[predictor] = sum(moves := self._working.cores.map(sweep, parts))
        if len(parts) > 1 and weights @ images[predictor] ** 2 > _MOST_OVERLAP * sum(
            weights @ move**2 for move in moves
        ):
            self._most_parts = len(parts) // 2
        self._advance(Move(theta - self._theta, images), keeping_signs=False)

    def _within(self, moves: Sequence[Move]) -> None:
        """Newton's step in the span of some moves, where each predictor goes its own way."""
        if not moves:
            return
        steps, images = (np.array(part).transpose(1, 0, 2) for part in zip(*moves, strict=True))
        # A coefficient that is zero stays so, and must not seem to gain by moving.
        slopes = np.where((self._theta == 0) & (self._l1 > 0), self._scores, self._penalty_slopes())
        scores, information = self._quadratic(images[0], images[1], slice(None))
        scores -= np.einsum("pkj,pj->pk", steps, slopes).ravel()
        for predictor, span in enumerate((slice(len(moves)), slice(len(moves), None))):
            information[span, span] += steps[predictor] * self._l2[predictor] @ steps[predictor].T
        # A move that is mostly rounding, or nearly another, must not be magnified: its predictors are not its own.
        floors = np.repeat([self._mean_square * self._precision.sum(), self._loss], len(moves))
        information += np.diag(1e-6 * information.diagonal() + 1e-13 * floors)
        shares = newton_step(information, scores, len(moves)).reshape(2, 1, -1)
        self._advance(Move((shares @ steps)[:, 0], (shares @ images)[:, 0]), keeping_signs=True, trials=3)

    def _newton(self, chosen: Array) -> None:
        """Newton's step in some coefficients, which include the free ones."""
        count, slots = int(chosen.sum()), [np.flatnonzero(line[self._n_free :]) for line in chosen]
        scores, information, height = np.zeros(count), np.zeros((count, count)), max((1 << 20) // count, 256)
        for start in range(0, self._share.size, height):
            rows = slice(start, start + height)
            mean, variance = (
                np.vstack([free[:, rows], self._working.lines(held, rows)]) if held.size else free[:, rows]
                for free, held in zip(self._rows.free, slots, strict=True)
            )
            more_scores, more_information = self._quadratic(mean, variance - self._shift[chosen[1], None], rows)
            scores, information = scores + more_scores, information + more_information
        self._scores[chosen] = scores
        information.flat[:: count + 1] += self._l2[chosen]
        step = np.zeros_like(self._theta)
        downhill, bound = scores - self._penalty_slopes()[chosen], (self._theta * (self._l1 > 0))[chosen]
        step[chosen] = step_within_signs(information, downhill, int(chosen[0].sum()), bound)
        self._advance(Move(step, self._images(step)), keeping_signs=True)

    def _quadratic(self, mean: Floats, variance: Floats, rows: slice) -> tuple[Floats, Floats]:
        """The scores and the information of some lines in each predictor."""
        pull, squares, k = self._pull[rows], self._squares[rows], len(mean)
        information = np.zeros((k + len(variance),) * 2)
        information[:k, :k] = mean * self._precision[rows] @ mean.T
        if variance.any():
            information[k:, :k], information[k:, k:] = variance * pull @ mean.T, variance * squares @ variance.T
        return np.concatenate([mean @ pull, variance @ squares]), information

    def _penalty_slopes(self) -> Floats:
        return self._l1 * np.sign(self._theta) + self._l2 * self._theta

    def _advance(self, move: Move, keeping_signs: bool, trials: int = 12) -> None:
        """As far along the move as lowers the objective. With `keeping_signs`, a coefficient stops at zero."""
        theta, drift = self._theta, np.abs(move.predictors[1]).max(where=self._share > 0, initial=1e-300)
        length = min(1.0, _MOST_DRIFT / drift)
        for _ in range(trials if move.theta.any() else 0):
            step, images = length * move.theta, length * move.predictors
            crossed = keeping_signs & (self._l1 > 0) & (np.sign(theta + step) != np.sign(theta))
            if crossed.any():
                images += self._images(np.where(crossed, -theta - step, 0.0))
                step = np.where(crossed, -theta, step)
            if self._change(step, images) <= 0:
                self._theta = theta + step
                self._settle(self._predictors + images)
                return
            length /= 2

    def _change(self, step: Floats, images: Floats) -> float:
        """In the objective, without the rounding of a difference of two values."""
        moved = self._residual - images[0]
        loss = self._precision @ (images[0] * (images[0] - 2 * self._residual))
        if step[1].any():
            loss += self._precision @ (np.expm1(np.minimum(-images[1], 50)) * moved * moved)
        theta, after = self._theta, self._theta + step
        sizes = np.where(theta * after > 0, np.sign(theta) * step, np.abs(after) - np.abs(theta))
        return float(loss / 2 + np.vdot(self._l1, sizes) + np.vdot(self._l2, step * (theta + step / 2)))

    def _images(self, theta: Floats) -> Floats:
        """Both predictors of some coefficients."""
        found = np.array([own[: len(lines)] @ lines for own, lines in zip(theta, self._rows.free, strict=True)])
        for line, own in zip(found, theta[:, self._n_free :], strict=True):
            if own.any():
                line += self._working.combine(own)
        found[1] -= self._shift @ theta[1]
        return found

    def _settle(self, predictors: Floats) -> None:
        self._predictors, self._residual = predictors, self._rows.y - predictors[0]
        self._precision = self._share * np.exp(np.minimum(-predictors[1], 300)) if self._theta[1].any() else self._share
        self._pull = self._precision * self._residual
        self._squares = self._pull * self._residual / 2
        self._loss = float(self._squares.sum())

    def _exact_scores(self) -> Floats:
        """From predictors that are computed afresh, since steps gather rounding."""
        self._settle(self._images(self._theta))
        lines, found = self.lines(), np.zeros_like(self._theta)
        found[:, self._n_free :] = self._working.products(*lines)
        for own, free, line in zip(found, self._rows.free, lines, strict=True):
            own[: len(free)] = free @ line
        return found

    def _position(self) -> Move:
        return Move(self._theta, self._predictors)

    def _since(self, start: Move) -> Move:
        return Move(self._theta - start.theta, self._predictors - start.predictors)

    def _point(self, place: float, penalties: Floats, converged: bool) -> Point:
        free, effects = np.split(self._theta, [self._n_free], axis=1)
        slots = np.flatnonzero(effects.any(axis=0))
        slots, shift = slots[np.argsort(self._working.positions[slots])], float(self._shift @ self._theta[1])
        variance = max(2 * self._loss, 1e-300)
        held_out = self._rows.held_out_fit(self._residual, self._predictors[1] + shift)
        coefficients = self._working.positions[slots], effects[:, slots], free.copy()
        return Point(place, penalties, *coefficients, variance**0.5, np.log(variance) - shift, *held_out, converged)
