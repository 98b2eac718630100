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

from daskhet._formula.limits import MAX_BASIS
from daskhet._internals import apply_learnt
from daskhet._types import Floats

State = dict[str, Any]
_ROWS_AT_ONCE = 2**14


class Transform(ABC):
    spans_intercept = False
    warns_outside_range = False

    @abstractmethod
    def learn(self, x: Floats) -> State:
        """Learn from all of the values, which may be overwritten."""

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

    def learn(self, x: Floats) -> State:
        center = float(x.mean() if self.center is True else self.center)
        if self.scale is not True:
            return {"center": center, "scale": float(self.scale or 1)}
        x -= center
        spread = np.sqrt(x @ x / max(len(x) - self.ddof, 1))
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

    def learn(self, x: Floats) -> State:
        if self.raw:
            return {}
        if len(np.unique(x[:_ROWS_AT_ONCE])) <= self.degree and len(np.unique(x)) <= self.degree:
            raise ValueError("the degree must be less than the number of distinct values")
        # The three-term recurrence, two columns at a time: formulaic would hold them all.
        alphas: list[float] = []
        norms: list[float] = []
        previous, current = np.zeros_like(x), np.ones_like(x)
        for k in range(self.degree + 1):
            norms.append(float(current @ current))
            alphas.append(float(np.einsum("i,i,i", x, current, current) / norms[k]))
            for rows in _slices(len(x)):
                previous[rows] = (x[rows] - alphas[k]) * current[rows] - norms[k] / norms[k - 1] * previous[rows]
            previous, current = current, previous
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
    extrapolation: str | None

    def _check(self) -> None:
        if self.df is not None and self.knots is not None:
            raise ValueError("give df or knots, not both")
        if self.extrapolation not in (None, "extend", "clip", "zero", "raise"):
            raise ValueError("extrapolation must be 'extend', 'clip', 'zero' or 'raise'")
        if self.knots is not None:
            self.knots = sorted(map(float, self.knots))

    def _bounded(self, x: Floats) -> tuple[Floats, float, float]:
        lower = float(x.min() if self.lower_bound is None else self.lower_bound)
        upper = float(x.max() if self.upper_bound is None else self.upper_bound)
        inside = x if self.lower_bound is self.upper_bound is None else x[(x >= lower) & (x <= upper)]
        if lower >= upper or not len(inside):
            raise ValueError("a spline needs values that vary between its bounds")
        if self.knots and not lower <= self.knots[0] <= self.knots[-1] <= upper:
            raise ValueError(f"the knots must lie between the bounds, {lower:g} and {upper:g}")
        return inside, lower, upper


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

    def learn(self, x: Floats) -> State:
        x, lower, upper = self._bounded(x)
        knots = self.knots or []
        if self.df is not None:
            levels = np.linspace(0, 1, self.df - self.degree - self.include_intercept + 2)
            knots = np.quantile(x, levels, overwrite_input=True)[1:-1].tolist()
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

    def learn(self, x: Floats) -> State:
        inside, lower, upper = self._bounded(x)
        knots = self.knots
        if self.df is not None:
            levels = np.linspace(0, 1, self.df + bool(self.constraints) + self.cyclic)
            knots = np.quantile(np.unique(inside), levels)[1:-1].tolist()
        state: State = {"knots": sorted(set(knots or [])), "lower_bound": lower, "upper_bound": upper}
        if self.constraints:
            total = sum(self.apply(x[rows], state).sum(axis=0) for rows in _slices(len(x)))
            state["constraints"] = [(np.asarray(total) / len(x)).tolist()]
        return state

    def apply(self, x: Floats, state: State) -> Floats:
        learnt = {
            **state,
            "knots": [state["lower_bound"], *state["knots"], state["upper_bound"]],
            "constraints": np.array(state["constraints"]) if "constraints" in state else None,
        }
        return _stack(
            apply_learnt(cubic_spline, learnt, x, cyclic=self.cyclic, extrapolation=self.extrapolation or "extend")
        )

    def fields(self, state: State) -> list[str]:
        return [str(k + 1) for k in range(len(state["knots"]) + 2 - self.cyclic - bool(self.constraints))]


TRANSFORMS: dict[str, Callable[..., Transform]] = {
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


def _slices(n_rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n_rows, _ROWS_AT_ONCE)]


def _stack(columns: Any) -> Floats:
    return np.array(list(columns.values()), dtype=np.float64).T
