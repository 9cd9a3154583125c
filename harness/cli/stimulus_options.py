"""A command-line option for every parameter of every method."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from ...analysis import Method


def flag(key: str) -> str:
    """The option for a key, which drops its unit: fade_in_s is --fade-in."""
    return "--" + re.sub(r"_(hz|s|db)$", "", key).replace("_", "-")


def with_stimulus_options(command: Callable[..., Any], *, load: bool) -> Callable[..., Any]:
    """Turn a command's `**stimulus` into options. That imports the methods, so it waits for `load`."""
    *own, last = inspect.signature(command).parameters.values()
    if last.kind is not inspect.Parameter.VAR_KEYWORD:
        return command
    taken = {parameter.name for parameter in own}
    parameters = own + [parameter for parameter in (_parameters() if load else []) if parameter.name not in taken]

    @functools.wraps(command)
    def wrapper(**values: Any) -> Any:
        return command(**{key: value for key, value in values.items() if key in taken or value is not None})

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def build_method(name: str, options: dict[str, Any], seed: int) -> "Method":
    """The method that a name and its options stand for. Errors speak of options, not of keys."""
    from ...analysis.methods import METHODS
    from ...core import InputError
    from ...core.model import choose

    kind = choose("method", name, METHODS)
    for key in options:
        if key not in kind.model_fields:
            takers = ", ".join(other for other, method in METHODS.items() if key in method.model_fields)
            raise InputError(f"{flag(key)} is an option of {takers}, not of {kind.kind}")
    if "rate" not in options:
        raise InputError("--rate is missing. Give the sample rate, such as --rate 48000")
    try:
        return kind(**options | ({"seed": seed} if "seed" in kind.model_fields else {}))
    except InputError as error:
        key, _, rest = str(error).partition(" ")
        raise InputError(f"{flag(key)} {rest}" if key in kind.model_fields else str(error)) from error


def _parameters() -> list[inspect.Parameter]:
    from ...analysis import Method
    from ...analysis.methods import METHODS
    from ..catalogue import explain

    parameters = []
    for key in dict.fromkeys(key for method in METHODS.values() for key in method.model_fields):
        fields = {name: method.model_fields[key] for name, method in METHODS.items() if key in method.model_fields}
        texts: dict[str, list[str]] = {}
        for name, field in fields.items():
            texts.setdefault(explain(field), []).append(name)
        common = key in Method.model_fields
        text = " ".join(
            text if len(texts) == 1 and common else f"{', '.join(names)}: {text}" for text, names in texts.items()
        )
        switch = next(iter(fields.values())).annotation is bool
        option = Option(
            f"{flag(key)}/--no-{flag(key)[2:]}" if switch else flag(key),
            help=text,
            metavar=None if switch else {"hz": "HZ", "s": "SECONDS", "db": "DB"}.get(key.rpartition("_")[2], "VALUE"),
            show_default=False,
            rich_help_panel="Stimulus options" if common else "Options of some methods",
        )
        annotation: Any = Annotated[bool | None, option] if switch else Annotated[str | None, option]
        parameters.append(inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    return parameters
