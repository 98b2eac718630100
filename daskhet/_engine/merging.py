"""Adds up what tasks find, always in the same order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Least:
    """Merges to the least."""

    value: Any

    def __add__(self, other: "Least") -> "Least":
        return other if other.value < self.value else self


@dataclass(frozen=True)
class Spread:
    """A weighted mean, and the sum of squares about it."""

    weight: float
    mean: float
    squares: float

    @classmethod
    def of(cls, values: Any, weights: Any = None) -> "Spread":
        mean, weight = np.average(values, weights=weights, returned=True)
        return cls(float(weight), float(mean), float(np.average((values - mean) ** 2, weights=weights) * weight))

    def __add__(self, other: "Spread") -> "Spread":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.weight * other.weight / weight
        return Spread(weight, self.mean + gap * other.weight / weight, squares)


def add(left: Any, right: Any) -> Any:
    """None is nothing. Dicts, lists and named tuples add up item by item, and anything else by its own +."""
    if left is None or right is None:
        return right if left is None else left
    if type(left) is dict:
        return {**left, **{key: add(left.get(key), value) for key, value in right.items()}}
    if isinstance(left, list | tuple):
        items = list(map(add, left, right))
        return items if isinstance(left, list) else type(left)(*items)
    return left + right


def tree_sum(parts: Iterable[Any]) -> Any:
    """Add as a binary tree, so that rounding is the same however the leaves are shared among tasks."""
    stack: list[Any] = []
    for count, part in enumerate(parts, 1):
        stack.append(part)
        while count % 2 == 0:
            stack[-2:] = [add(*stack[-2:])]
            count //= 2
    while len(stack) > 1:
        stack[-2:] = [add(*stack[-2:])]
    return stack[0] if stack else None


def merge(*parts: Any) -> Any:
    with np.errstate(all="ignore"):
        return tree_sum(parts)
