"""Responses that are known only to lie between two ends. Runs on workers."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from daskhet._types import Array, Floats, Indices

LIMITS = ("left", "right", "upper", "event")  # the last is 0 where a response is censored on the right, as it stands
OPEN = {"left": -np.inf, "right": np.inf}


class Censored(NamedTuple):
    rows: Indices
    below: Floats  # each one's ends, less the value that stands in for it
    above: Floats


class Kinds(NamedTuple):
    """Counts of rows."""

    left: int = 0
    right: int = 0
    interval: int = 0


def has_limits(vectors: Mapping[str, Array]) -> bool:
    return any(name in vectors for name in LIMITS)


def may_be_infinite(names: Collection[str]) -> tuple[str, ...]:
    """The limits; and the response too, where it is an interval's lower end."""
    return (*LIMITS, "y") if "upper" in names else LIMITS


def stand_in(vectors: Mapping[str, Array]) -> Floats:
    """The response; or a censored one's limit, or the middle of its interval."""
    y = np.asarray(vectors["y"], np.float64)
    if "upper" in vectors:
        upper = vectors["upper"]
        return np.where(np.isinf(y), upper, np.where(np.isinf(upper), y, y / 2 + upper / 2))
    left = np.where(vectors["event"] == 0, -np.inf, vectors["left"]) if {"event", "left"} <= vectors.keys() else None
    return (
        np.clip(y, vectors.get("left", -np.inf) if left is None else left, vectors.get("right", np.inf))
        if has_limits(vectors)
        else y
    )


def censored_rows(vectors: Mapping[str, Array]) -> Censored | None:
    if not has_limits(vectors):
        return None
    y = vectors["y"]
    if "upper" in vectors:
        rows = np.flatnonzero(y < vectors["upper"])
        middle = stand_in({name: vectors[name][rows] for name in ("y", "upper")})
        return Censored(rows, y[rows] - middle, vectors["upper"][rows] - middle)
    is_left, is_right = reaches(y, vectors, "left"), reaches(y, vectors, "right")
    if "event" in vectors:
        is_left, is_right = is_left & (vectors["event"] != 0), is_right | (vectors["event"] == 0)
    rows = np.flatnonzero(is_left | is_right)
    return Censored(rows, np.where(is_left[rows], -np.inf, 0), np.where(is_left[rows], 0, np.inf))


def beyond(side: int, n_rows: int) -> Censored | None:
    """Rows that are all censored on the left, for -1, or on the right, for 1."""
    ends = np.full((2, n_rows), [[-np.inf], [0.0]] if side < 0 else [[0.0], [np.inf]])
    return Censored(np.arange(n_rows), *ends) if side else None


def reaches(y: Array, vectors: Mapping[str, Array], name: str) -> Array:
    """Whether each response is at or beyond a limit, or is that limit but for the rounding of either to float32."""
    if name not in vectors:
        return np.zeros(y.size, bool)
    limit = np.asarray(vectors[name] if any(vectors[name].strides) else vectors[name][:1], np.float64)
    with np.errstate(all="ignore"):
        is_reached = y <= limit if name == "left" else y >= limit
        single = limit.astype(np.float32)
        # Round numbers are left alone: a timestamp may well differ from its limit by less than float32 can tell.
        if (is_rounded := (single != limit) & (limit % 1 != 0)).any():
            is_reached |= is_rounded & (y == single)
        if (is_rounded := (single == limit) & (limit * 256 % 1 > 0)).any():
            is_reached |= is_rounded & (y.astype(np.float32) == single)
    return is_reached


def count_kinds(censored: Censored | None, weight: Floats | None) -> Kinds:
    if censored is None:
        return Kinds()
    counted = np.ones(censored.rows.size, bool) if weight is None else weight[censored.rows] > 0
    left, right = (int(np.isinf(end[counted]).sum()) for end in censored[1:])
    return Kinds(left, right, int(counted.sum()) - left - right)


def reversed_limits(vectors: Mapping[str, Array]) -> tuple[str, Array] | None:
    """A name for `describe_fault`, and the rows at fault."""
    if "upper" in vectors:
        y, upper = vectors["y"], vectors["upper"]
        return "the interval", (y > upper) | (np.isinf(y) & np.isinf(upper))
    if has_limits(vectors):
        return "the limits", np.greater_equal(vectors.get("left", -np.inf), vectors.get("right", np.inf))
    return None
