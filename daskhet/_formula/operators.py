"""Keeps the expansion of a formula's operators within bounds of time and memory."""

import math
import re
from collections.abc import Callable
from functools import cached_property, reduce
from operator import ior
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from daskhet._errors import warn
from daskhet._formula.limits import MAX_COLUMNS, MAX_TERM_PRODUCTS


class Operators(DefaultOperatorResolver):
    """Formulaic takes every ordered choice of terms for a power: a million for ten terms to the sixth."""

    @cached_property
    def operators(self) -> list[Operator]:
        power = Operator("**", arity=2, precedence=500, associativity="right", to_terms=_power)
        return [power if operator.symbol == "**" else operator for operator in super().operators]


def _power(terms: Any, power: Any) -> Any:
    if len(power) != 1 or not re.fullmatch(r"[1-9]\d*", str(next(iter(power)))):
        raise SyntaxError("a power of terms must be a positive whole number")
    products = terms
    for _ in range(min(int(str(next(iter(power)))), len(terms)) - 1):
        products = OrderedSet(left * right for left in products for right in terms)
    return products


def in_groups(hidden: str) -> str:
    """Formulaic keeps every partial sum, so a long one takes gigabytes unless it is in parentheses of 100."""

    def grouped(run: re.Match[str]) -> str:
        is_inside = sum(map(hidden[: run.start()].count, "({[")) > sum(map(hidden[: run.start()].count, ")}]"))
        return run[0] if is_inside else f"+({run[0][1:]})"

    return re.sub(r"(\+\s*[^\W\d][\w.]*\s*){100}(?=\+)", grouped, hidden)


def check_products(tree: Any, n_available: int, restore: Callable[[str], str]) -> None:
    """Bound the work of expanding the operators, from the leaves up. A long formula is too deep to recurse."""
    nodes: list[Any] = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    leaves: dict[int, set[str]] = {}
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        if symbol == "**" and not hasattr(node.args[0], "operator"):
            power = restore(f"{node.args[0]}**{node.args[1]}")
            raise ValueError(f"In a formula, {power} crosses a term with itself. For a power, write I({power}).")
        if symbol == "**" and str(node.args[1]).isdigit():
            orders = range(1, min(int(str(node.args[1])), sizes[0], 64))
            count = sizes[0] * max(sum(math.comb(sizes[0], order) for order in orders), 1)
        elif symbol in ("*", ":"):
            count = sizes[0] * sizes[1] + sum(sizes) * (symbol == "*")
        else:
            count = n_available if symbol == "." else sum(sizes) or 1
        if count > MAX_TERM_PRODUCTS:
            raise ValueError(
                f"The formula asks for too many interactions: the limit is {MAX_COLUMNS:,} columns. "
                "Lower the power, or cross fewer columns."
            )
        counts[id(node)] = count
        sides = [leaves.pop(id(argument), set()) for argument in getattr(node, "args", ())]
        if symbol in ("*", ":") and (twice := sides[0] & sides[1] - {"1", "0"}):
            name = restore(min(twice))
            warn(f"In a formula, {name} crossed with itself is just {name}. For its square, write I({name}**2).")
        leaves[id(node)] = reduce(ior, sorted(sides, key=len, reverse=True)) if sides else {str(node)}
