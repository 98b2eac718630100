"""Undoes the function of a column that is a formula's response."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from daskhet._formula.factors import Factor
from daskhet._formula.nodes import Column, Constant, Learner, Node, Operation
from daskhet._formula.transforms import Scale
from daskhet._inference.prediction import Units
from daskhet._types import Floats

Step = Callable[[Floats], Floats]


def _from(least: float, function: Step, x: Floats) -> Floats:
    return function(np.maximum(x, least))


def _line(slope: float, level: float, x: Floats) -> Floats:
    return slope * x + level


def _to_the(power: float, x: Floats) -> Floats:
    return np.maximum(x, 0.0) ** power


def _cube(x: Floats) -> Floats:
    return x**3


def _raised(power: float, y: Floats) -> Floats:
    """A negative value lies below all that the response can have come from."""
    return np.where(y < 0, -np.inf * power, _to_the(power, y))


def _sine(x: Floats) -> Floats:
    return np.sin(np.clip(x, -np.pi / 2, np.pi / 2))


def _through(steps: Sequence[Step], x: Floats) -> Floats:
    return reduce(lambda values, step: step(values), steps, x)


def _linear(slope: float, level: float) -> Units:
    return Units(partial(_line, slope, level), partial(_line, 1 / slope, -level / slope), slope > 0)


def _power(power: float) -> Units:
    return Units(partial(_raised, power), partial(_to_the, 1 / power), power > 0)


_FUNCTIONS: dict[Any, list[Units]] = {
    np.log: [_LOG := Units(partial(_from, 0.0, np.log), np.exp)],
    np.log2: [_LOG, _linear(1 / np.log(2), 0)],
    np.log10: [_LOG, _linear(1 / np.log(10), 0)],
    np.log1p: [Units(partial(_from, -1.0, np.log1p), np.expm1)],
    np.sqrt: [_power(0.5)],
    np.cbrt: [Units(np.cbrt, _cube)],
    np.arcsinh: [Units(np.arcsinh, np.sinh)],
    np.arctanh: [Units(np.arctanh, np.tanh)],
    np.arcsin: [Units(np.arcsin, _sine)],
    np.negative: [_linear(-1, 0)],
    np.positive: [],
}


def units_of(response: Factor) -> Units:
    """Arithmetic among different columns, as in log(wage / hours), is where the undoing stops."""
    steps: list[Units] = []
    node = response.expression.node
    while not (isinstance(node, Column) or node.is_step or _joins_columns(node)):
        if (outer := _outermost(node)) is None:
            raise ValueError(
                f"observed=True cannot undo {response.name}. It knows logs, roots, arcsinh, arcsin, arctanh, scale and "
                "arithmetic with numbers. Leave it out, and turn the quantiles back yourself."
            )
        steps, node = outer + steps, next(child for child in node.children() if child.columns())
    if not steps:
        return Units()
    forward, back = [step.to_response for step in steps], [step.to_column for step in reversed(steps)]
    return Units(partial(_through, forward), partial(_through, back), not sum(not step.is_rising for step in steps) % 2)


def _joins_columns(node: Node) -> bool:
    names = [{column.name for column in child.columns()} for child in node.children()]
    return len(names) == 2 and all(names) and not names[0] & names[1]


def _outermost(node: Node) -> list[Units] | None:
    if isinstance(node, Learner) and isinstance(node.transform, Scale):
        return [_linear(1 / node.state["scale"], -node.state["center"] / node.state["scale"])]
    if not isinstance(node, Operation):
        return None
    match [None if argument.columns() else _value(argument) for argument in node.arguments]:
        case [None]:
            return _FUNCTIONS.get(node.function)
        case [None, float(number)] if number:
            lines = {
                np.add: (1, number),
                np.subtract: (1, -number),
                np.multiply: (number, 0),
                np.divide: (1 / number, 0),
            }
            if node.function is np.power:
                return [_power(number)]
        case [float(number), None] if number:
            lines = {np.add: (1, number), np.subtract: (-1, number), np.multiply: (number, 0)}
            if node.function is np.divide:
                return [_power(-1), _linear(number, 0)]
        case _:
            return None
    return [_linear(*lines[node.function])] if node.function in lines else None  # type: ignore[index]


def _value(node: Node) -> float:
    if isinstance(node, Operation):
        return float(node.function(*map(_value, node.arguments)))
    return node.value if isinstance(node, Constant) else 0.0
