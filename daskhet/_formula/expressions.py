"""Turn the text of an expression into nodes.

The text may come from a model file, so it is never run. Only what is listed here can be expressed.
"""

import ast
import difflib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as codings

from daskhet._formula.foreign import INSTEAD
from daskhet._formula.nodes import DATE_PARTS, Column, Comparison, Constant, DatePart, IsAmong, Learner, Node, Operation
from daskhet._formula.smooths import Smooth
from daskhet._formula.transforms import FIXED_TRANSFORMS, Scale
from daskhet._tables.dates import parse_date
from daskhet._tables.labels import label_of
from daskhet._tables.table import Role

TRANSFORMS: dict[str, Any] = {**FIXED_TRANSFORMS, "s": Smooth}
_FUNCTION_NAMES = """abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh exp exp2 expm1
floor hypot log log10 log1p log2 maximum minimum power round sign sin sinh sqrt square tan tanh where"""
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _FUNCTION_NAMES.split()}
_N_ARGUMENTS = {"clip": 3, "round": 1, "where": 3}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    **dict.fromkeys([ast.And, ast.BitAnd], np.logical_and),
    **dict.fromkeys([ast.Or, ast.BitOr], np.logical_or),
    **dict.fromkeys([ast.Not, ast.Invert], np.logical_not),
}
_CONTRASTS: dict[str, Any] = {
    **dict.fromkeys(["Treatment", "contr.treatment"], codings.TreatmentContrasts),
    **dict.fromkeys(["Sum", "contr.sum"], codings.SumContrasts),
    **dict.fromkeys(["Helmert", "contr.helmert"], codings.HelmertContrasts),
    **dict.fromkeys(["Diff", "contr.diff"], codings.DiffContrasts),
    **dict.fromkeys(["Poly", "contr.poly"], codings.PolyContrasts),
    "contr.SAS": codings.SASContrasts,
}


@dataclass
class Expression:
    """A factor as it was written. `contrasts` is set where C() marks it as a category."""

    node: Node
    contrasts: codings.Contrasts | None = None
    levels: list[str] | None = None


def compile_expression(code: str, name: str, role: Role = "auto") -> Expression:
    """`name` is the expression as the user wrote it, and `role` how to read it if it is just a column."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
        if isinstance(tree, ast.Call) and _dotted(tree.func) == "C" and role == "auto":
            return _category(tree)
        return Expression(_compile(tree, role, is_whole=role == "auto"))
    except (SyntaxError, RecursionError, OverflowError, MemoryError):
        reason = "it is not a valid expression. Put `backticks` round a name with spaces or symbols"
    except (TypeError, ValueError) as error:
        reason = str(error).rpartition("__init__() ")[2].rstrip(".")
    raise ValueError(f"Cannot use {name} in a formula: {reason}.")


def _compile(tree: ast.expr, role: Role = "number", is_whole: bool = False) -> Node:
    match tree:
        case ast.Name() | ast.Attribute() if name := _dotted(tree):
            return Constant(_CONSTANTS[name]) if name in _CONSTANTS else Column(name, role)
        case ast.Constant(value=bool() | int() | float() as value):
            return Constant(float(value))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return Operation(_OPERATORS[type(op)], [_compile(left), _compile(right)])
        case ast.UnaryOp(op, operand):
            return Operation(_OPERATORS[type(op)], [_compile(operand)])
        case ast.BoolOp(op, values):
            return _combine(_OPERATORS[type(op)], [_compile(value) for value in values])
        case ast.Compare(left, ops, rights):
            return _combine(np.logical_and, list(map(_comparison, [left, *rights], ops, rights)))
        case ast.Call():
            return _call(tree, role, is_whole)
        case ast.Subscript(slice=ast.Name() | ast.Tuple() | ast.List()):
            raise ValueError("for a slope in each level, as fixest's firm[year], pass absorb= (--absorb)")
    raise ValueError(f"{ast.unparse(tree)} is not a column, a number, arithmetic or a known function")


def _combine(function: Callable[..., Any], nodes: list[Node]) -> Node:
    return reduce(lambda left, right: Operation(function, [left, right]), nodes)


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
    if any(isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) for side in (left, right)):
        raise ValueError("& and | bind before a comparison does, so put each comparison in parentheses")
    if isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) and (_is_text(left) or _is_text(right)):
        return Operation(_OPERATORS[type(op)], [_date_part("days", left), _date_part("days", right)])
    if _is_text(left):
        left, right = right, left
    if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
        choices = [_literal(element) for element in right.elts]
    elif isinstance(op, ast.Eq | ast.NotEq) and _is_text(right):
        choices = [_literal(right)]
    elif isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, ast.Constant) and _is_long(right.value):
        choices = [right.value]
    elif type(op) in _OPERATORS:
        return Comparison(_OPERATORS[type(op)], [_compile(left), _compile(right)])
    else:
        raise ValueError("compare with ==, !=, <, <=, >, >= or `in [...]`")
    role: Role = "text" if any(isinstance(choice, str) for choice in choices) else "number"
    if role == "number" and any(map(_is_long, choices)):
        role = "label"
    if choices and all(isinstance(c, str) and not c.isdigit() and parse_date(c) is not None for c in choices):
        role = "date or text"
    among = IsAmong(_compile(left, role), [label_of(choice) for choice in choices])
    return among if isinstance(op, ast.In | ast.Eq) else Operation(np.logical_not, [among])


def _date_part(part: str, tree: ast.expr) -> Node:
    if _is_text(tree):
        if (date := parse_date(_literal(tree))) is None:
            raise ValueError(f"{ast.unparse(tree)} is not a date beyond doubt. Write it as '2023-01-31'")
        return Constant(float(DATE_PARTS[part](date)[0].as_py()))
    if not isinstance(column := _compile(tree, "date"), Column):
        raise ValueError(f"{ast.unparse(tree)} is a number, where a column of dates or a date in quotes is needed")
    return DatePart(part, column)


def _call(call: ast.Call, role: Role, is_whole: bool) -> Node:
    name = _dotted(call.func) or ""
    plain = name.removeprefix("np.").removeprefix("numpy.")
    has_bar = any(isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitOr) for part in call.args)
    if name in INSTEAD and has_bar:
        raise ValueError(f"{name}() is not among the covariances that formulas know. {INSTEAD[name]}")
    if name in TRANSFORMS and call.args:
        transform = TRANSFORMS[name](*map(_literal, call.args[1:]), **_keywords(call))
        if not is_whole and not isinstance(transform, Scale):
            raise ValueError(f"{name}() gives several columns, so it must be a term of its own")
        return Learner(ast.unparse(call), transform, _compile(call.args[0]))
    if name == "C":
        raise ValueError("C() must be a term of its own, on the right of the ~")
    if name not in ("I", "Q", *TRANSFORMS, *DATE_PARTS) and plain not in FUNCTIONS:
        close = difflib.get_close_matches(plain, [*FUNCTIONS, *TRANSFORMS, *DATE_PARTS], n=1, cutoff=0.7)
        advice = f"Perhaps you meant {close[0]}()" if close else "Add the result to the table as a column"
        advice = INSTEAD.get(name) or INSTEAD.get(name.rpartition(".")[2], advice)
        raise ValueError(f"{ast.unparse(call.func)}() is not among the functions that formulas know. {advice}")
    n_arguments = _N_ARGUMENTS.get(plain, getattr(FUNCTIONS.get(plain), "nin", 1))
    if call.keywords or len(call.args) != n_arguments:
        raise ValueError(f"{name}() takes {n_arguments} unnamed argument(s)")
    if name == "I":
        return _compile(call.args[0], role, is_whole)
    if name in DATE_PARTS:
        return _date_part(name, call.args[0])
    if name == "Q":
        return Column(str(_literal(call.args[0])), role)
    return Operation(FUNCTIONS[plain], [_compile(argument) for argument in call.args])


def _category(call: ast.Call) -> Expression:
    arguments = dict(zip(["data", "contrasts"], call.args, strict=False)) | {str(k.arg): k.value for k in call.keywords}
    if len(call.args) not in (1, 2) or not set(arguments) <= {"data", "contrasts", "levels"}:
        raise ValueError("C() takes a column, and may take contrasts and levels=[...]")
    contrasts = _contrasts(arguments["contrasts"]) if "contrasts" in arguments else codings.TreatmentContrasts()
    levels = [label_of(level) for level in _literal(arguments["levels"])] if "levels" in arguments else None
    if levels is not None and len(set(levels)) < max(len(levels), 1):
        raise ValueError("levels must name each level once")
    return Expression(_compile(call.args[0], "label"), contrasts, levels)


def _contrasts(tree: ast.expr) -> codings.Contrasts:
    call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
    if (name := _dotted(call.func)) not in _CONTRASTS:
        raise ValueError(f"the contrasts must be one of {', '.join(_CONTRASTS)}")
    keywords = {"base" if key == "reference" else key: value for key, value in _keywords(call).items()}
    contrasts = _CONTRASTS[name](*map(_literal, call.args), **keywords)
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        return replace(contrasts, base=label_of(contrasts.base))
    return contrasts


def _keywords(call: ast.Call) -> dict[str, Any]:
    return {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}


def _literal(tree: ast.expr) -> Any:
    try:
        return ast.literal_eval(tree)
    except ValueError:
        raise ValueError(f"{ast.unparse(tree)} must be written out as a number, a quoted text or a list") from None


def _is_long(value: Any) -> bool:
    """Whether it is a whole number that a float would merge with its neighbours."""
    return isinstance(value, int) and abs(value) > 2**53


def _is_text(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Constant) and isinstance(tree.value, str)


def _dotted(tree: ast.expr) -> str | None:
    """Spell a name such as np.log or Sepal.Length. Nothing is looked up."""
    if isinstance(tree, ast.Attribute) and (owner := _dotted(tree.value)):
        return f"{owner}.{tree.attr}"
    return tree.id if isinstance(tree, ast.Name) else None
