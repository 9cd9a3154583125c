"""Evaluate the expressions of a scenario's figures and claims, such as `tail_rms_db(repeats=1) - tail_rms_db()`.

An expression has Python's syntax, but it is never run as code. Its syntax tree is walked here, and only numbers,
strings, lists, variables, arithmetic, comparisons and calls are accepted. Arithmetic is NumPy's, element by element in
float64, and a comparison gives 1 or 0. The caller resolves any call that is not in `FUNCTIONS`, such as a metric.

A scenario is a file that describes an experiment. Its figures are tables of values, and its claims are statements that
must hold of its results. A metric is a named number from each measurement.

Among those functions, `db` and `ratio` convert between an amplitude ratio and its level, and `wrap` brings a phase
within ±180 degrees.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from ...core.errors import InputError, unknown_name

Lookup = Callable[[str, list[Any], dict[str, Any]], Any]  # takes a call's name, positional and keyword arguments

_MAX_CHARACTERS = 2000  # of an expression, which bounds the parser's time and memory
_MAX_STEPS = 1000  # each frequency of `steps` may become a metric of every trial
_STEP_DECIMALS = 6  # of a hertz, so that rounding errors do not reach the names of those metrics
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


def _pooled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Reduce the values of all the arguments together to one number, which is NaN if there are none."""
    values = np.concatenate([np.ravel(argument) for argument in arguments])
    return function(values) if len(values) else math.nan


def _unary(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """Restrict a NumPy function to one argument, since it would take a second for an axis or an output array."""
    return lambda values: function(values)


def _log_spaced_frequencies(low_hz: float, high_hz: float, per_octave: float) -> Any:
    """Return frequencies in equal ratios from `low_hz` to `high_hz`, both included."""
    count = round(per_octave * math.log2(high_hz / low_hz)) + 1
    if not 2 <= count <= _MAX_STEPS:
        raise ValueError(f"steps gives from 2 to {_MAX_STEPS} frequencies")
    return np.geomspace(low_hz, high_hz, count).round(_STEP_DECIMALS)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_pooled, getattr(np, name)) for name in ("min", "max", "mean", "median", "std")},
    **{name: _unary(getattr(np, name)) for name in ("abs", "sqrt", "log", "log10", "size", "sum", "diff")},
    "rms": partial(_pooled, lambda values: np.sqrt(np.mean(values**2))),
    "db": lambda ratio: 20 * np.log10(ratio),
    "ratio": lambda level_db: 10 ** (level_db / 20),
    "wrap": lambda degrees: (degrees + 180) % 360 - 180,
    "select": lambda values, condition: np.asarray(values)[np.asarray(condition) != 0],
    "steps": _log_spaced_frequencies,
}


def evaluate(text: str, variables: Mapping[str, Any], lookup: Lookup) -> Any:
    """Evaluate an expression.

    Parameters
    ----------
    text : str
        The expression. It may run over several lines.
    variables : mapping
        The values of its names. `pi`, `true` and `false` are always known.
    lookup : callable
        Gives the value of a call that is not in `FUNCTIONS`, from its name, its positional arguments and its keyword
        arguments. The name may hold one dot, as in `harmonics.h2_db`.

    Returns
    -------
    object
        A number or an array of numbers, unless the whole expression is a string, a list, a variable or a call of
        `lookup`. Division by zero gives infinity or NaN, with no error.

    Raises
    ------
    InputError
        If the text is no expression, uses syntax that is not allowed, or cannot be evaluated.
    """

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return constant
            case ast.List(elts=items):
                return [visit(item) for item in items]
            case ast.Name(id=name):
                known = {"pi": math.pi, "true": True, "false": False, **variables}
                if name not in known:
                    raise InputError(f"{unknown_name('variable', name, known)}. A metric is called, as in {name}()")
                return known[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(op, operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return apply(op, left, right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _OPERATORS:
                return apply(comparison, left, right)
            case ast.BoolOp(op=connective, values=operands):
                return reduce(_OPERATORS[type(connective)], map(as_numbers, operands)) * 1.0
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
                return FUNCTIONS[name](*map(as_numbers, arguments))
            case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name()) as callee, args=arguments, keywords=keys):
                keywords = {key.arg or "**": np.asarray(visit(key.value), dtype=object).tolist() for key in keys}
                return lookup(ast.unparse(callee), [visit(argument) for argument in arguments], keywords)
        raise InputError(f"{ast.unparse(node)!r} is not allowed. Use numbers, + - * / **, < >, metrics and functions")

    def as_numbers(node: ast.expr) -> Any:
        return np.asarray(visit(node), dtype=np.float64)

    def apply(op: ast.AST, *operands: ast.expr) -> Any:
        return _OPERATORS[type(op)](*map(as_numbers, operands)) * 1.0  # the factor turns booleans into 1 and 0

    try:
        with np.errstate(all="ignore"):
            return visit(_parse(text))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"{text[:60]!r} cannot be evaluated: {error}") from error


def called_names(text: str) -> set[str]:
    """Return the names of all the functions and metrics that an expression calls."""
    return {ast.unparse(node.func) for node in ast.walk(_parse(text)) if isinstance(node, ast.Call)}


def _parse(text: str) -> ast.expr:
    try:
        if len(text) > _MAX_CHARACTERS:
            raise ValueError(f"it is over {_MAX_CHARACTERS} characters long")
        return ast.parse(" ".join(text.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{text[:60]!r} is no expression: {getattr(error, 'msg', error)}") from error
