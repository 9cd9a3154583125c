"""Refusing an array where a `Signal` belongs, or what is made of signals, with a message that shows the fix.

An array has no sample rate, and none is ever assumed. Without this check the mistake would surface some calls later,
as an AttributeError.
"""

import functools
import inspect
import os
from collections.abc import Callable, Iterable
from types import UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

from .errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

_MADE_BY = {  # by the class's name, since Estimate is defined in a layer above
    "Signal": "core.Signal(samples, rate)",
    "Capture": "core.Capture(core.Signal(recording, rate), core.Signal(stimulus, rate))",
    "Estimate": "analysis.Estimate(core.Signal(samples, rate))",
}


def checks_signals(function: F) -> F:
    """Make a function, or a dataclass, check each argument that is annotated as a Signal, Capture or Estimate."""
    if isinstance(function, type):
        function.__init__ = checks_signals(function.__init__)  # type: ignore[misc]
        return cast(F, function)
    parameters = enumerate(inspect.signature(function).parameters.values())
    checked = [(place, each.name, each.annotation) for place, each in parameters if _signal_class(each.annotation)]

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        __tracebackhide__ = True  # for pytest, which then shows the caller's line
        for place, name, annotation in checked:
            if place < len(arguments) or name in keywords:
                _check(name, keywords[name] if name in keywords else arguments[place], annotation)
        return function(*arguments, **keywords)

    return cast(F, wrapper)


def _signal_class(annotation: Any) -> str | None:
    """Return the name of the simplest class in `_MADE_BY` that an annotation mentions, if there is one."""
    names = {getattr(annotation, "__name__", None), *map(_signal_class, get_args(annotation))}
    return next((name for name in _MADE_BY if name in names), None)


def _check(name: str, value: object, annotation: Any) -> None:
    """Check a value against a class, a union of classes, or a sequence of one class."""
    if get_origin(annotation) in (None, Union, UnionType):
        if not isinstance(value, tuple(get_origin(each) or each for each in get_args(annotation) or [annotation])):
            raise wrong_type(name, value, _signal_class(annotation) or "")
    elif isinstance(value, Iterable):
        for item in value:
            _check(f"one of {name}", item, get_args(annotation)[0])


def wrong_type(name: str, value: object, wanted: str = "Signal") -> InputError:
    """Return the error for a value that should be a Signal, a Capture or an Estimate, and say how to make one of it."""
    shape: tuple[int, ...] = tuple(getattr(value, "shape", ()))
    fix = f"Make one, with the sample rate: {_MADE_BY[wanted]}"
    if len(shape) == 2 and shape[0] > shape[1]:
        fix += ". Channels come first, so transpose this array"
    elif wanted == "Signal" and (part := next((key for key in ("recording", "response") if key in dir(value)), "")):
        fix = f"Give its .{part}"
    elif wanted == "Signal" and hasattr(value, "tone_response"):
        fix = "Choose its response: .tone_response(level_db) for a sweep, or .small_signal_response()"
    elif wanted == "Signal" and isinstance(value, str | os.PathLike):
        fix = f"Read the file first: core.read_audio({os.fspath(value)!r})"
    elif wanted == "Signal" and hasattr(value, "sampling_rate"):
        fix = "Convert pyfar's: core.Signal.from_pyfar(signal)"
    given = f"an array of the shape {shape}" if shape else f"of the type {type(value).__name__}"
    return InputError(f"{name} is {given}, and must be sweeprig's {wanted}. {fix}")
