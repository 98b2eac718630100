"""Families that give a kernel for their rows and a distribution function. All else follows from those two."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from daskhet._families.censoring import OPEN, beyond, censored_rows, stand_in
from daskhet._families.family import Cases, Derivatives, Family, Information, Mass, pairs_of
from daskhet._types import Array, Floats

LANDMARKS = ndtr(np.arange(-7.0, 8.0))  # the distribution function is smooth enough between these quantiles
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_STEP = 4e-3  # of differences: the scores keep ten digits, and the information's own slope four
_NARROW = 1e-4  # an interval with less of its tail is taken as its midpoint, since the ends would cancel
_LEAST_SHARE = 0.1  # of the typical information, where the log density is not concave


@dataclass(frozen=True)
class Compiled(Family):
    is_location = False
    support = (0.0, np.inf)
    is_concave = (True, True)  # nearly, in the mean and in the variance

    @staticmethod
    @abstractmethod
    def kernel(given: Floats, out: Floats) -> None:
        """As `daskhet._kernels.densities` describes it."""

    @abstractmethod
    def tails(self, y: Floats, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        """The probabilities of y or less, and of more, within the support. Those of counts are smooth in y."""

    def link(self, y: Floats) -> Floats:
        return y if self.is_location else np.log(y)

    def inverse_link(self, m: Floats) -> tuple[Floats, Any]:
        """With its slope."""
        return (m, 1.0) if self.is_location else (y := np.exp(m), y)

    def holds(self, y: Floats) -> Array:
        return (y > self.support[0]) & (y < self.support[1])

    def outside(self, vectors: Mapping[str, Array]) -> Array:
        is_outside = ~self.holds(y := stand_in(vectors))
        if (censored := censored_rows(vectors)) is not None:
            low, high = y[censored.rows] + censored[1:]
            is_outside[censored.rows] &= (high <= self.support[0]) | (low >= self.support[1])
        return is_outside

    def refusal(self, y: float) -> str:
        """What it needs in place of a response outside its support, and what would fit that."""
        return f"values above 0. {instead_of(y)}"

    def before(self, y: Floats) -> Floats:
        return np.ceil(y) - 1 if self.is_discrete else y

    def working_response(self, y: Floats, mean: float) -> tuple[Floats, Any]:
        """With its precision: their regression starts the fit, unless the family is one of location."""
        return self.link(y), 1.0

    def unit(self, k: int, cases: Cases) -> Any:
        return np.exp(cases.predictors[1] / 2) if self.is_location and not k else 1.0

    # For fitting

    def lines(self, y: Floats, predictors: Sequence[Any]) -> Floats:
        """What the kernel stores."""
        count, given = len(predictors), np.empty((1 + len(predictors), y.size))
        for line, values in zip(given, (y, *predictors), strict=True):
            line[:] = values
        # Lines whose length is a power of two would evict each other from the cache.
        self.kernel(given, out := np.empty((1 + count * (count + 5) // 2, y.size + 24)))
        return out[:, : y.size]

    def derivatives(self, cases: Cases) -> Derivatives:
        y, count = cases.y, len(cases.predictors)
        if cases.censored is None:
            lines = self.lines(y, cases.predictors)
        else:
            lines = self.lines(np.where(self.holds(y), y, self.inverse_link(cases.predictors[0])[0]), cases.predictors)
            self._censor(lines, cases)
        if cases.weight is not None:
            lines *= cases.weight
            lines[:, cases.weight == 0] = 0
        information = dict(zip(pairs_of(count), lines[1 + count :], strict=False))
        return Derivatives(lines[0].sum(), list(lines[1 : 1 + count]), information, lines[-count], list(lines[-count:]))

    def _censor(self, lines: Floats, cases: Cases) -> None:
        """By differences of the log probability between each censored row's ends."""
        assert cases.censored is not None
        rows, count = cases.censored.rows, len(cases.predictors)
        low, high = cases.y[rows] + cases.censored[1:]
        low, predictors = self.before(low), np.array([np.broadcast_to(p, cases.y.size)[rows] for p in cases.predictors])
        sizes = np.minimum(lines[-count:, rows] ** -0.5, 1)
        sizes[0] = self.unit(0, Cases(low, list(predictors))) if self.is_location else sizes[0]
        steps, axes = _STEP * sizes, np.eye(count)

        def moved(direction: Floats) -> Floats:
            return np.log(self._between(low, high, predictors + direction[:, None] * steps)[0])

        chance, tail = self._between(low, high, predictors)
        here, bends, scores = np.log(chance), {}, []
        for k, axis in enumerate(axes):
            (up, down), (far_up, far_down) = ((moved(n * axis) - here, moved(-n * axis) - here) for n in (1, 2))
            scores.append((8 * (up - down) - (far_up - far_down)) / (12 * steps[k]))
            bends[k, k] = (16 * (up + down) - (far_up + far_down)) / 12
        for j, k in combinations(range(count), 2):
            bends[j, k] = (moved(axes[j] + axes[k]) + moved(-axes[j] - axes[k]) - bends[j, j] - bends[k, k]) / 2 - here
        information = [-bends[j, k] / (steps[j] * steps[k]) for j, k in pairs_of(count)]
        typical = np.abs(information[0]) + 1e-6 * lines[-count, rows]
        is_wide = ~(chance < _NARROW * tail) | self.is_discrete
        lines[0, rows[~is_wide]] += np.log((high - low)[~is_wide])
        lines[: 1 - count, rows[is_wide]] = np.array([here, *scores, *information, typical])[:, is_wide]

    def _between(self, low: Floats, high: Floats, predictors: Any) -> tuple[Floats, Floats]:
        """The probability, and that of the tail which it was taken from."""
        (below_low, above_low), (below_high, above_high) = (self._whole_tails(end, predictors) for end in (low, high))
        return np.where(below_low < 0.5, below_high - below_low, above_low - above_high), np.minimum(
            below_high, above_low
        )

    def step_weights(self, k: int, cases: Cases, derivatives: Derivatives, score: Floats, damping: float) -> Floats:
        observed, typical = derivatives.information[k, k], derivatives.typical[k]
        if k:
            return np.maximum(observed, 0) * (1 - damping) + damping * typical if self._is_observed(k) else typical
        weights = np.maximum(observed, typical * (1e-12 if self.is_concave[0] else _LEAST_SHARE))
        # No level then moves by more than three units.
        return (
            np.maximum(weights, np.abs(derivatives.scores[0]) * (damping / 1.5) / self.unit(0, cases))
            if damping
            else weights
        )

    def third_derivatives(self, k: int, cases: Cases, derivatives: Derivatives) -> Mapping[int, Floats]:
        """A determinant of typical information is taken as constant, since it does not move as the observed does."""
        return super().third_derivatives(k, cases, derivatives) if self._is_observed(k) else {k: np.zeros(cases.y.size)}

    def _is_observed(self, k: int) -> bool:
        """Whether a predictor's Gram matrices can have the observed information, which may be negative in others."""
        return not k or (k == 1 and self.is_concave[1])

    def expected_information(self, cases: Cases, limits: Mapping[str, Floats]) -> Information:
        totals = {pair: np.zeros(cases.y.size) for pair in pairs_of(len(cases.predictors))}
        for y, chance, side in self.masses(cases.predictors, *(limits.get(name, end) for name, end in OPEN.items())):
            if (rows := np.flatnonzero(chance > 1e-11)).size:
                some = Cases(y[rows], of_rows(cases.predictors, rows), None, beyond(side, rows.size))
                scores = self.derivatives(some).scores
                for (j, k), total in totals.items():
                    total[rows] += chance[rows] * scores[j] * scores[k]
        return {pair: np.where(cases.weighted(1.0) > 0, cases.weighted(total), 0) for pair, total in totals.items()}

    # For forecasts

    def mean(self, predictors: Sequence[Any]) -> Floats:
        return self.moments(predictors)[0] if self.mean_needs_all else self.inverse_link(predictors[0])[0]

    def landmarks(self, predictors: Sequence[Any]) -> Floats:
        """Lines of values near the quantiles `LANDMARKS`."""
        return self.quantiles(LANDMARKS, predictors)

    def _solved_quantiles(self, q: Floats, predictors: Sequence[Any], start: Floats, width: Floats) -> Floats:
        """From the distribution function, and a guess at their links."""
        from scipy.optimize.elementwise import bracket_root, find_root

        def excess(link: Floats, score: Floats, *lines: Floats) -> Floats:
            below, above = self._whole_tails(self.inverse_link(link)[0], lines, True)
            return np.clip(np.where(below < above, ndtri(below), -ndtri(above)), -40, 40) - score

        at_the_end = self._whole_tails(np.full(predictors[0].size, self.support[0]), predictors)[0]
        is_inside, lines = q[..., None] > at_the_end, (start, width, ndtri(q)[..., None], *predictors)
        start, width, *arguments = (np.broadcast_to(line, is_inside.shape)[is_inside] for line in lines)
        bracket = bracket_root(excess, start - width, start + width, args=tuple(arguments)).bracket
        root = find_root(excess, bracket, args=tuple(arguments), tolerances={"fatol": 1e-11})
        quantiles = np.zeros(is_inside.shape) * at_the_end
        quantiles[is_inside] = self.inverse_link(root.x)[0]
        if not self.is_discrete:
            return quantiles
        nearest = np.round(quantiles)
        return nearest + (self._whole_tails(nearest, predictors)[0] < q[..., None])

    def log_tails(self, y: Any, predictors: Sequence[Any]) -> tuple[Floats, Floats]:
        below, above = self._whole_tails(np.broadcast_to(y, np.broadcast(y, predictors[0]).shape), predictors)
        return np.log(np.maximum(below, 5e-324)), np.log(np.maximum(above, 5e-324))

    def _whole_tails(self, y: Floats, predictors: Sequence[Any], is_smooth: bool = False) -> tuple[Floats, Floats]:
        """For any y."""
        y = np.floor(y) if self.is_discrete and not is_smooth else y
        is_inside = (y > self.support[0]) & (y < self.support[1]) | (y == 0) & bool(self.extremes)
        below = np.where(np.isnan(y) | np.isnan(sum(predictors)), np.nan, y >= self.support[1])
        above, inner = 1 - below, [np.broadcast_to(line, y.shape)[is_inside] for line in predictors]
        below[is_inside], above[is_inside] = self.tails(y[is_inside], inner)
        return below, above

    def crps(self, y: Floats, predictors: Sequence[Any], left: Any, right: Any) -> Floats:
        area, edges = 0 * (y + sum(predictors)), np.vstack([self.landmarks(predictors), y])
        edges = np.sort(np.clip(edges, left, right), axis=0)
        for low, high in pairwise(np.floor(edges) if self.is_discrete else edges):
            for rows, x, weight in self._nodes(low, high):
                below, above = self._whole_tails(x, of_rows(predictors, rows), True)
                area[rows] += weight * np.where(high[rows] <= y[rows], below, above) ** 2
        return area + (y % 1) * (2 * self._whole_tails(y, predictors)[0] - 1) if self.is_discrete else area

    def masses(self, predictors: Sequence[Any], left: Any, right: Any) -> Iterator[Mass]:
        edges = np.clip(np.clip(self.landmarks(predictors), *np.nextafter(self.support, 0.5)), left, right)
        edges = np.ceil(edges) + np.arange(len(edges)).clip(max=1)[:, None] - 1 if self.is_discrete else edges
        edges = np.clip(edges, np.maximum(left, 0 if self.is_discrete else -np.inf), right)
        yield Mass(edges[0], self._whole_tails(edges[0], predictors)[0], -1)
        # The lowest count is in the mass before.
        for low, high in pairwise(np.maximum(edges, edges[0] + 1) if self.is_discrete else self.link(edges)):
            for rows, x, weight in self._nodes(low, high):
                y, chance = edges[0].copy(), np.zeros(low.size)
                y[rows], slope = (x, 1.0) if self.is_discrete else self.inverse_link(x)
                chance[rows] = weight * slope * np.exp(self.lines(y[rows], of_rows(predictors, rows))[0])
                yield Mass(y, np.nan_to_num(chance, posinf=0.0))  # at the very end of the support
        last = np.maximum(edges[-1], edges[0] + 1) if self.is_discrete else edges[-1]
        yield Mass(last, self._whole_tails(self.before(last), predictors)[1], 1)

    def _nodes(self, low: Floats, high: Floats) -> Iterator[tuple[Array, Floats, Floats]]:
        """Rows, points and weights for an integral; or for a sum over the counts from `low` to one below `high`."""
        for k, (node, weight) in enumerate(zip(_NODES, _WEIGHTS, strict=True)):
            x, weights = (low + high + node * (high - low)) / 2, weight * (high - low) / 2
            if self.is_discrete:
                is_short = high - low <= _NODES.size
                x, weights = np.where(is_short, low + k, x - 0.5), np.where(is_short, low + k < high, weights)
            rows = np.flatnonzero(weights > 0)
            yield rows, x[rows], weights[rows]


def of_rows(predictors: Sequence[Any], rows: Array) -> list[Any]:
    return [line[rows] if np.ndim(line) else line for line in predictors]


def both_tails(lower: Callable[..., Floats], upper: Callable[..., Floats], *arguments: Any) -> tuple[Floats, Floats]:
    """The upper tail is worked out only where 1 less the lower would lack its digits."""
    above = 1 - (below := lower(*arguments))
    is_far = above < 1e-3
    above[is_far] = upper(*(line[is_far] for line in np.broadcast_arrays(*arguments)))
    return below, above


def at_a_limit(tally: float, n_obs: float, what: str, predictor: str, simpler: str) -> list[str]:
    """The remark on a predictor that is infinite in `tally` rows."""
    meaning = f"The {predictor}'s coefficients that say so have no finite estimate, and their errors mean nothing."
    if tally > n_obs * (1 - 1e-9):
        return [f'The {what}, so family="{simpler}" fits as well. {meaning}']
    return [f"In {tally:,.0f} of {n_obs:,.0f} rows the {what}. {meaning}"] * bool(tally)


def instead_of(y: float) -> str:
    """The families that fit a response which another has refused."""
    if y < 0:
        return 'For values of either sign, use family="normal" or "shash".'
    if y == 0:
        return 'For amounts that may be 0, use family="tweedie", or "poisson" with cov_type="robust".'
    return 'For positive amounts, use family="gamma"; with zeros, "tweedie" or "poisson".'
