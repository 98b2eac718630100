"""Finds the columns that an option names."""

import difflib
from numbers import Integral
from typing import Any

import numpy as np

from daskhet._data.sources import Source


def positions_of(option: str, features: Any, X: Source) -> list[int]:
    if features is None:
        return list(range(X.width))
    if isinstance(features, slice):
        return list(range(X.width)[features])
    wanted = list(features) if np.iterable(features) and not isinstance(features, str) else [features]
    if wanted and all(isinstance(feature, bool | np.bool_) for feature in wanted):
        if len(wanted) != X.width:
            raise ValueError(f"{option} is a mask of {len(wanted)} values, but X has {X.width} columns.")
        return np.flatnonzero(wanted).tolist()
    positions = [_position(option, feature, X) for feature in wanted]
    if len(set(positions)) < len(positions):
        repeated = next(k for k in positions if positions.count(k) > 1)
        raise ValueError(f"{option} names {X.label(repeated)} twice. Name each column once.")
    return positions


def _position(option: str, feature: Any, X: Source) -> int:
    if isinstance(feature, Integral) and -X.width <= int(feature) < X.width:
        return int(feature) % X.width
    if not isinstance(feature, str):
        raise ValueError(f"{option} has {feature!r}, which is no position among the {X.width} columns of X.")
    if X.names is None:
        raise ValueError(f"{option} has the name {feature!r}, but X has no column names. Give positions.")
    if X.names.count(feature) > 1:
        raise ValueError(f"{option} has {feature!r}, which names several columns of X. Give positions.")
    if feature not in X.names:
        close = difflib.get_close_matches(feature, X.names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns begin {list(X.names[:10])}."
        raise ValueError(f"{option} has {feature!r}, which is not a column of X. {hint}")
    return X.names.index(feature)
