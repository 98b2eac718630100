"""P-splines (Eilers and Marx, 1996), written so that their penalized coefficients are independent."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from daskhet._engine.merging import Least
from daskhet._formula.pieces import Pieces
from daskhet._formula.quantiles import Total
from daskhet._formula.transforms import State, Transform
from daskhet._types import Floats

_MOST_BASIS = 200


@dataclass
class Smooth(Transform):
    """Its columns are a level, a slope, and the second differences of `k` cubic B-splines on even knots.

    All but the first have the mean 0 in the fitted rows. Beyond their range each goes on as a straight line.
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
        state = {"lower_bound": lower, "upper_bound": upper, "means": [0.0] * self.k}
        pieces = self.pieces(state)
        sums = total(partial(_sums, pieces)) @ pieces.coding(partial(self.apply, state=state), True)
        return {**state, "means": [0.0, *(sums[1:] / sums[0]).tolist()]}

    def pieces(self, state: State) -> Pieces:
        return Pieces(np.linspace(state["lower_bound"], state["upper_bound"], self.k - 2), 3, False)

    def apply(self, x: Floats, state: State) -> Floats:
        from scipy.interpolate import BSpline

        wiggles = np.linalg.pinv(np.diff(np.eye(self.k), 2, axis=0))
        columns = np.column_stack([np.ones(self.k), np.linspace(-1, 1, self.k), wiggles])
        basis = BSpline(np.arange(-3.0, self.k + 1), columns, 3)
        t = (x - state["lower_bound"]) / (state["upper_bound"] - state["lower_bound"]) * (self.k - 3)
        inside = np.clip(t, 0, self.k - 3)
        return basis(inside) + (t - inside)[:, None] * basis(inside, 1) - state["means"]

    def fields(self, state: State) -> list[str]:
        return [str(k) for k in range(self.k)]


def _extent(x: Floats) -> list[Least]:
    return [Least(float(x.min())), Least(-float(x.max()))]


def _sums(pieces: Pieces, x: Floats) -> Floats:
    codes, lines = pieces.entries(x)
    return np.ravel([np.bincount(codes, line, pieces.edges.size + 2) for line in lines], "F")
