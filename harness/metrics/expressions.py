"""The arithmetic of figures and claims. It has Python's syntax, and can run no code."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from ...core import InputError
from ...core.errors import unknown

Lookup = Callable[[str, list[Any], dict[str, Any]], Any]  # for a name that is no function here

_LONGEST = 2000
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}


def _over_all(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(*parts: Any) -> Any:
        values = np.concatenate([np.ravel(part) for part in parts])
        return function(values) if len(values) else math.nan

    return reduced


def _of_one(function: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda values: function(values)  # a second argument would mean something else to numpy


def _steps(low: float, high: float, per_octave: float) -> Any:
    count = round(per_octave * math.log2(high / low)) + 1
    if not 2 <= count <= 1000:
        raise ValueError("steps gives from 2 to 1000 frequencies")
    return np.geomspace(low, high, count).round(6)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _over_all(getattr(np, name)) for name in ("min", "max", "mean", "median", "std")},
    **{name: _of_one(getattr(np, name)) for name in ("abs", "sqrt", "log", "log10", "size", "sum", "diff")},
    "rms": _over_all(lambda values: np.sqrt(np.mean(values**2))),
    "db": lambda ratio: 20 * np.log10(ratio),
    "ratio": lambda level_db: 10 ** (level_db / 20),
    "wrap": lambda degrees: (degrees + 180) % 360 - 180,
    "select": lambda values, condition: np.asarray(values)[np.asarray(condition) != 0],
    "steps": _steps,
}


def parsed(text: str) -> ast.expr:
    """The tree of an expression."""
    try:
        if len(text) > _LONGEST:
            raise ValueError(f"it is over {_LONGEST} characters long")
        return ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{text[:60]!r} is no expression: {getattr(error, 'msg', error)}") from error


def evaluate(text: str, variables: Mapping[str, Any], lookup: Lookup) -> Any:
    """A number or an array of them, unless `lookup` gives something else."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return constant
            case ast.List(elts=items):
                return [value(item) for item in items]
            case ast.Name(id=name):
                known = {"pi": math.pi, "true": True, "false": False, **variables}
                if name not in known:
                    raise InputError(f"{unknown('variable', name, known)}. A metric is called, as in {name}()")
                return known[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(op, operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(op, left, right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _OPERATORS:
                return apply(comparison, left, right)
            case ast.BoolOp(op=join, values=parts):
                return reduce(_OPERATORS[type(join)], (_numbers(value(part)) for part in parts)) * 1.0
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
                return FUNCTIONS[name](*(_numbers(value(each)) for each in arguments))
            case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name()) as name_of, args=arguments, keywords=keys):
                named = {key.arg or "**": np.asarray(value(key.value), dtype=object).tolist() for key in keys}
                return lookup(ast.unparse(name_of), [value(each) for each in arguments], named)
        raise InputError(f"{ast.unparse(node)!r} is not allowed. Use numbers, + - * / **, < >, metrics and functions")

    def apply(op: ast.AST, *operands: ast.expr) -> Any:
        return _OPERATORS[type(op)](*(_numbers(value(operand)) for operand in operands)) * 1.0

    try:
        with np.errstate(all="ignore"):
            return value(parsed(text))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"{text[:60]!r} cannot be worked out: {error}") from error


def _numbers(value: Any) -> Any:
    return np.asarray(value, dtype=np.float64)
