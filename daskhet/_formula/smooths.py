"""P-splines (Eilers and Marx, 1996), written so that their penalized coefficients are independent."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from daskhet._engine.merging import Least
from daskhet._formula.pieces import Pieces
from daskhet._formula.quantiles import Histogram, Total
from daskhet._formula.transforms import State, Transform
from daskhet._types import Floats

_MOST_BASIS = 200
_RAMP = 10.0  # in second differences, so that far rows may differ from the nearest ones by much
_MOST_REACH = 3.0  # of the slope into a far side, in ranges of the knots; more would give one row the say over it
_MOST_EMPTY, _CROWDED = 0.25, 0.3  # shares of the intervals: without a row, and with 95% of the rows


@dataclass
class Smooth(Transform):
    """Its columns are a level, a slope, and the second differences of `k` cubic B-splines on even knots.

    Where far values would leave most of those without rows, the knots are at quantiles of the other values. A far side
    then has one more column, a ramp. All but the first have the mean 0 in the fitted rows. Beyond their range each goes
    on as a straight line.
    """

    k: int = 10
    warns_outside_range = True

    def __post_init__(self) -> None:
        if not isinstance(self.k, int) or not 4 <= self.k <= _MOST_BASIS:
            raise ValueError(f"k must be a whole number from 4 to {_MOST_BASIS}")

    def learn(self, total: Total) -> State:
        lower, upper = (sign * least.value for sign, least in zip((1, -1), total(_extent), strict=True))
        if not upper - lower > 1e-9 * self.k * max(abs(lower), abs(upper)):
            raise ValueError("a smooth needs values that vary, by more than a billionth of their size")
        state: State = {"lower_bound": lower, "upper_bound": upper, "means": 0.0}
        sums = total(partial(_sums, self.pieces(state)))
        if _is_uneven(sums.reshape(-1, 4).sum(axis=1)) and (
            knots := _knots(total(Histogram.of), lower, upper, self.k - 2)
        ):
            state["knots"] = knots
            sums = total(partial(_sums, self.pieces(state)))
        sums = sums @ self.pieces(state).coding(partial(self.apply, state=state), True)
        return {**state, "means": [0.0, *(sums[1:] / sums[0]).tolist()]}

    def pieces(self, state: State) -> Pieces:
        ends = state["lower_bound"], state["upper_bound"]
        return Pieces(
            np.union1d(state["knots"], ends) if "knots" in state else np.linspace(*ends, self.k - 2), 3, False
        )

    def apply(self, x: Floats, state: State) -> Floats:
        from scipy.interpolate import BSpline

        if "knots" in state:
            knots = np.pad(state["knots"], 3, "edge")
            basis, inside = BSpline(knots, _bends(knots), 3), np.clip(x, knots[0], knots[-1])
            beyond = (x - inside) * np.isin(inside, [state["lower_bound"], state["upper_bound"]])
            columns, ramps, span = basis(inside) + beyond[:, None] * basis(inside, 1), [], knots[-1] - knots[0]
            for edge, end in _far_sides(state):
                share = np.maximum((x - edge) / (end - edge), 0)
                columns[:, 1] += 2 * share * np.clip((end - edge) / span, -_MOST_REACH, _MOST_REACH)
                ramps.append(_RAMP * share)
            return np.column_stack([columns, *ramps]) - state["means"]
        wiggles = np.linalg.pinv(np.diff(np.eye(self.k), 2, axis=0))
        columns = np.column_stack([np.ones(self.k), np.linspace(-1, 1, self.k), wiggles])
        basis = BSpline(np.arange(-3.0, self.k + 1), columns, 3)
        t = (x - state["lower_bound"]) / (state["upper_bound"] - state["lower_bound"]) * (self.k - 3)
        inside = np.clip(t, 0, self.k - 3)
        return basis(inside) + (t - inside)[:, None] * basis(inside, 1) - state["means"]

    def fields(self, state: State) -> list[str]:
        return [str(k) for k in range(self.k + len(_far_sides(state)))]


def _is_uneven(counts: Floats) -> bool:
    """`counts` has the rows of each of `Pieces`."""
    counts = np.sort(np.append(counts[1:-3], counts[-3:-1].sum()))[::-1]
    return bool(
        np.mean(counts == 0) >= _MOST_EMPTY or counts[: int(_CROWDED * counts.size)].sum() > 0.95 * counts.sum()
    )


def _knots(histogram: Histogram, lower: float, upper: float, count: int) -> list[float] | None:
    """At quantiles of the values that are not far from the middle 98%. One that many rows share counts as few."""
    values, counts = (
        histogram.values.clip(lower, upper),
        np.minimum(histogram.counts, histogram.counts.sum() / (2 * count)),
    )
    if values.size < 4:
        return None
    edge = min(max(0.01, 1.5 * counts[[0, -1]].max() / counts.sum()), 0.25)
    low, high = np.interp([edge, 1 - edge], (np.cumsum(counts) - counts / 2) / counts.sum(), values)
    values[[0, -1]] = lower, upper
    is_near = np.abs(values - (low + high) / 2) <= 0.75 * (high - low)
    ranks = np.cumsum(counts[is_near]) - counts[is_near] / 2
    knots = np.interp(np.linspace(ranks[0], ranks[-1], count), ranks, values[is_near])
    return knots.tolist() if (np.diff(knots) > 1e-9 * np.abs(knots[1:])).all() else None


def _far_sides(state: State) -> list[tuple[float, float]]:
    """Each from the last knot to the end of the range."""
    ends = state["lower_bound"], state["upper_bound"]
    knots = state.get("knots", ends)
    return [(edge, end) for edge, end in zip((knots[0], knots[-1]), ends, strict=True) if edge != end]


def _bends(knots: Floats) -> Floats:
    """The coefficients of a level, a slope, and a bend at each inner one that leaves the two ends at 0."""
    places = np.convolve(knots[1:-1] - knots[0], np.ones(3) / 3, "valid")  # Greville's
    inner, span, gaps = places[1:-1], places[-1], np.diff(places)
    tents = np.minimum.outer(places, inner) * (span - np.maximum.outer(places, inner)) / span
    return np.column_stack([np.ones(places.size), 2 * places / span - 1, tents / np.minimum(gaps[:-1], gaps[1:])])


def _extent(x: Floats) -> list[Least]:
    return [Least(float(x.min())), Least(-float(x.max()))]


def _sums(pieces: Pieces, x: Floats) -> Floats:
    codes, lines = pieces.entries(x)
    return np.ravel([np.bincount(codes, line, pieces.edges.size + 2) for line in lines], "F")
