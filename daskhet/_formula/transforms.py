"""Transforms that learn from the whole column, such as centring and spline knots.

What is learnt is a few plain numbers, so a saved model holds it as JSON.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, poly
from formulaic.transforms.cubic_spline import cubic_spline

from daskhet._engine.merging import Least, Spread
from daskhet._formula.limits import MAX_BASIS
from daskhet._formula.pieces import MOST_DEGREE, Pieces
from daskhet._formula.quantiles import Histogram, Total, distinct_quantiles, quantiles
from daskhet._internals import apply_learnt
from daskhet._types import Floats

State = dict[str, Any]
_ROWS_AT_ONCE = 2**14


class Transform(ABC):
    extrapolation: str | None = None
    spans_intercept = False
    warns_outside_range = False

    @abstractmethod
    def learn(self, total: Total) -> State:
        """Learn from all of the values, in passes."""

    def pieces(self, state: State) -> Pieces | None:
        return None

    @abstractmethod
    def apply(self, x: Floats, state: State) -> Floats:
        """Return one column, or a matrix with a column for each of `fields`."""

    def fields(self, state: State) -> list[str] | None:
        return None


@dataclass
class Scale(Transform):
    center: bool | float = True
    scale: bool | float = True
    ddof: float = 1

    def learn(self, total: Total) -> State:
        found: Spread = total(Spread.of)
        center = float(found.mean if self.center is True else self.center)
        if self.scale is not True:
            return {"center": center, "scale": float(self.scale or 1)}
        squares = found.squares + found.weight * (found.mean - center) ** 2
        spread = np.sqrt(squares / max(found.weight - self.ddof, 1))
        # A constant column stays constant, and the fit then names it.
        return {"center": center, "scale": float(spread or 1)}

    def apply(self, x: Floats, state: State) -> Floats:
        return (x - state["center"]) / state["scale"]


def _center() -> Scale:
    return Scale(scale=False)


def _standardize(center: bool = True, rescale: bool = True, ddof: float = 0) -> Scale:
    return Scale(center, rescale, ddof)


@dataclass
class Polynomial(Transform):
    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        _check_count("degree", self.degree, 1)

    def learn(self, total: Total) -> State:
        if self.raw:
            return {}
        if not (histogram := total(Histogram.of)).shift and histogram.bins.size <= self.degree:
            raise ValueError("the degree must be less than the number of distinct values")
        alphas: list[float] = []
        norms: list[float] = []
        for _ in range(self.degree + 1):
            norm, moment = total(partial(_next_polynomial, tuple(alphas), tuple(norms)))
            norms.append(float(norm))
            alphas.append(float(moment / norm))
        return {"alpha": alphas[:-1], "norms2": norms}

    def apply(self, x: Floats, state: State) -> Floats:
        learnt = {name: dict(enumerate(values)) for name, values in state.items()}
        return np.asarray(apply_learnt(poly, learnt, x, self.degree, self.raw))

    def fields(self, state: State) -> list[str]:
        return [str(k + (not self.raw)) for k in range(self.degree)]


class _Spline(Transform):
    df: int | None
    knots: list[float] | None
    lower_bound: float | None
    upper_bound: float | None

    def _check(self) -> None:
        if self.df is not None and self.knots is not None:
            raise ValueError("give df or knots, not both")
        if self.extrapolation not in (None, "extend", "clip", "zero", "raise"):
            raise ValueError("extrapolation must be 'extend', 'clip', 'zero' or 'raise'")
        if self.knots is not None:
            self.knots = sorted(map(float, self.knots))

    def _bounded(self, total: Total) -> tuple[Total, Histogram, float, float]:
        """Passes over the values between the bounds, their histogram, and the bounds."""
        lower = -np.inf if self.lower_bound is None else float(self.lower_bound)
        upper = np.inf if self.upper_bound is None else float(self.upper_bound)

        def inside(function: Callable[[Floats], Any], bounds: tuple[float, float] = (lower, upper)) -> Any:
            return total(partial(_between, function, *bounds))

        if (found := inside(_extent)) is not None:
            lower = found[0].value if self.lower_bound is None else lower
            upper = -found[1].value if self.upper_bound is None else upper
        if found is None or lower >= upper:
            raise ValueError("a spline needs values that vary between its bounds")
        if self.knots and not lower <= self.knots[0] <= self.knots[-1] <= upper:
            raise ValueError(f"the knots must lie between the bounds, {lower:g} and {upper:g}")
        return inside, found[2], lower, upper

    def _pieces(self, state: State, degree: int, is_cyclic: bool) -> Pieces | None:
        edges = np.unique([state["lower_bound"], *state["knots"], state["upper_bound"]])
        # A piece must be long enough to hold points that its rounding can tell apart.
        is_sound = degree <= MOST_DEGREE and (np.diff(edges) > 1e-9 * np.abs(edges).max()).all()
        return Pieces(edges, degree, is_cyclic and self.extrapolation in (None, "extend")) if is_sound else None


@dataclass
class BasisSpline(_Spline):
    df: int | None = None
    knots: list[float] | None = None
    degree: int = 3
    include_intercept: bool = False
    lower_bound: float | None = None
    upper_bound: float | None = None
    extrapolation: str | None = None

    def __post_init__(self) -> None:
        self._check()
        _check_count("degree", self.degree, 0)
        if self.df is not None:
            _check_count("df", self.df, max(self.degree + self.include_intercept, 1))
        self.spans_intercept = self.include_intercept
        self.warns_outside_range = self.extrapolation is None

    def pieces(self, state: State) -> Pieces | None:
        return self._pieces(state, self.degree, False)

    def learn(self, total: Total) -> State:
        inside, histogram, lower, upper = self._bounded(total)
        knots = self.knots or []
        if self.df is not None:
            levels = np.linspace(0, 1, self.df - self.degree - self.include_intercept + 2)
            knots = quantiles(inside, histogram, levels[1:-1])
        return {"knots": knots, "lower_bound": lower, "upper_bound": upper}

    def apply(self, x: Floats, state: State) -> Floats:
        basis = partial(basis_spline, degree=self.degree, include_intercept=self.include_intercept, **state)
        lower, upper = state["lower_bound"], state["upper_bound"]
        if self.extrapolation not in (None, "extend"):
            return _stack(basis(x, extrapolation=self.extrapolation))
        return _stack(basis(x, extrapolation="extend" if ((x < lower) | (x > upper)).any() else "raise"))

    def fields(self, state: State) -> list[str]:
        return [str(k) for k in range(not self.include_intercept, len(state["knots"]) + self.degree + 1)]


@dataclass
class CubicSpline(_Spline):
    cyclic: bool
    df: int | None = None
    knots: list[float] | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: str | None = None
    extrapolation: str | None = None

    def __post_init__(self) -> None:
        self._check()
        if self.constraints not in (None, "center"):
            raise ValueError("constraints must be 'center' or None")
        if self.knots is None:
            _check_count("df", self.df, 1 if self.cyclic or self.constraints else 2)
        # The free basis sums to one in every row.
        self.spans_intercept = self.constraints is None

    def pieces(self, state: State) -> Pieces | None:
        return self._pieces(state, 3, self.cyclic)

    def learn(self, total: Total) -> State:
        inside, histogram, lower, upper = self._bounded(total)
        knots = self.knots
        if self.df is not None:
            levels = np.linspace(0, 1, self.df + bool(self.constraints) + self.cyclic)
            knots = distinct_quantiles(inside, histogram, levels[1:-1])
        state: State = {"knots": sorted(set(knots or [])), "lower_bound": lower, "upper_bound": upper}
        if self.constraints:
            sums, count = total(partial(self._column_sums, dict(state)))
            state["constraints"] = [(sums / count).tolist()]
        return state

    def _column_sums(self, state: State, x: Floats) -> list[Any]:
        parts = np.array_split(x, -(-x.size // _ROWS_AT_ONCE))
        return [sum(self.apply(part, state).sum(axis=0) for part in parts), x.size]

    def apply(self, x: Floats, state: State) -> Floats:
        constraints = np.array(state["constraints"]) if "constraints" in state else None
        knots = [state["lower_bound"], *state["knots"], state["upper_bound"]]
        learnt = {**state, "knots": knots, "constraints": constraints}
        extrapolation = self.extrapolation or "extend"
        return _stack(apply_learnt(cubic_spline, learnt, x, cyclic=self.cyclic, extrapolation=extrapolation))

    def fields(self, state: State) -> list[str]:
        return [str(k + 1) for k in range(len(state["knots"]) + 2 - self.cyclic - bool(self.constraints))]


FIXED_TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "center": _center,
    "scale": Scale,
    "standardize": _standardize,
    "poly": Polynomial,
    "bs": BasisSpline,
    "cr": partial(CubicSpline, False),
    "cs": partial(CubicSpline, False),
    "cc": partial(CubicSpline, True),
}


def _check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, int) or not least <= value <= MAX_BASIS:
        raise ValueError(f"{name} must be a whole number from {least} to {MAX_BASIS:,}")


def _next_polynomial(alphas: tuple[float, ...], norms: tuple[float, ...], x: Floats) -> Floats:
    """Σp² and Σxp² for the next orthogonal polynomial p, by the three-term recurrence."""
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k, alpha in enumerate(alphas):
        previous, current = current, (x - alpha) * current - norms[k] / norms[k - 1] * previous
    squares = current * current
    return np.array([squares.sum(), (x * squares).sum()])


def _between(function: Callable[[Floats], Any], lower: float, upper: float, x: Floats) -> Any:
    inside = x[(x >= lower) & (x <= upper)]
    return function(inside) if inside.size else None


def _extent(x: Floats) -> list[Any]:
    return [Least(float(x.min())), Least(-float(x.max())), Histogram.of(x)]


def _stack(columns: Any) -> Floats:
    return np.array(list(columns.values()), dtype=np.float64).T
