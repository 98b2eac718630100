"""The arguments `left`, `right`, `upper` and `event`, checked."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from daskhet._errors import warn
from daskhet._families.censoring import LIMITS
from daskhet._model.problem import Problem


def constant_limits(given: Mapping[str, Any]) -> dict[str, float]:
    """Those that are one number."""
    if given.get("upper") is not None and any(given.get(name) is not None for name in ("left", "right", "event")):
        raise ValueError(
            "upper makes each response an interval, so leave left and right out, and event. An end may be infinite."
        )
    constants = {name: float(given[name]) for name in LIMITS if _is_number(given.get(name))}
    if "event" in constants:
        raise ValueError("event must say of each row whether its event was seen: give a column, or an array.")
    if wrong := [name for name, value in constants.items() if np.isnan(value)]:
        raise ValueError(f"{wrong[0]} is NaN. For no limit, leave it out.")
    if (left := constants.get("left", -np.inf)) >= (right := constants.get("right", np.inf)):
        raise ValueError(f"The limits are reversed: left ({left:g}) must be below right ({right:g}). Swap them.")
    return constants


def described(given: Mapping[str, Any]) -> dict[str, str | None]:
    """As a model keeps them: a number as text, since it may be infinite, and None if each row has its own."""
    constants = constant_limits(given)
    names = [name for name in LIMITS if given.get(name) is not None]
    return {name: repr(constants[name]) if name in constants else None for name in names}


def check_censored(problem: Problem, limits: Mapping[str, str | None]) -> None:
    left, right, _ = problem.censored
    for name, count in (("left", left), ("right", right)):
        if not count and name in limits and limits[name] not in ("inf", "-inf"):
            warn(f"No row is at or beyond its {name} limit. Limits must be on the scale of the response, as fitted.")
    # Limits that differ between rows, on both sides, can still tell the scale.
    if left + right == problem.n_rows and not (left and right and None in limits.values()):
        raise ValueError(
            f"All {problem.n_rows:,} rows are censored ({left:,} on the left and {right:,} on the right), so the "
            "likelihood has no maximum. Check the limits: a response at or beyond one is censored."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.ndim)
