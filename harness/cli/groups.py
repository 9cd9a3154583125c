"""A command-line option for every key of a model, so that options and scenario keys are declared once."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option
from typer.models import OptionInfo

if TYPE_CHECKING:
    from ...analysis import Method
    from ...core.model import Model

M = TypeVar("M", bound="Model")

_METAVARS = {"hz": "HZ", "s": "SECONDS", "db": "DB"}
_SWITCHES = ("--json", "--overwrite", "--no-", "--help", "-h")


@dataclass(frozen=True)
class Group:
    """Marks a command's parameter that gets the options which were given, by key.

    `source` names a model, or a registry of them, in a module that is imported only when the command runs.
    """

    panel: str
    source: str

    def models(self, words: Sequence[str] = ()) -> Mapping[str, type["Model"]]:
        """The models, by name. A method that `words` choose stands alone if it is a plugin's, or in the help."""
        module, _, name = self.source.partition(":")
        found = getattr(import_module(module, __package__), name)
        if not isinstance(found, Mapping):
            return {name: found}
        chosen = _method_among(words, found)
        alone = chosen and (chosen.lower() not in found or {"-h", "--help"} & set(words))
        return {chosen: _method_class(chosen)} if chosen and alone else found


def flag(key: str) -> str:
    """The option for a key, which drops its unit: fade_in_s is --fade-in."""
    return "--" + re.sub(r"_(hz|s|db)$", "", key).replace("_", "-")


def with_groups(command: Callable[..., Any], words: Sequence[str]) -> Callable[..., Any]:
    """Turn each group among a command's parameters into its options. That imports the models."""
    parameters = list(inspect.signature(command).parameters.values())
    groups = {p.name: m for p in parameters for m in getattr(p.annotation, "__metadata__", ()) if isinstance(m, Group)}
    parameters = [parameter for parameter in parameters if parameter.name not in groups]
    own, keys = {parameter.name for parameter in parameters}, {}
    for name, group in groups.items():
        added = _parameters(group, words)
        added = [parameter for parameter in added if parameter.name not in own & {"seed"}]  # the command's serves
        _refuse_twice(parameters + added)
        keys[name] = [parameter.name for parameter in added]
        parameters += added

    @functools.wraps(command)
    def wrapper(**values: Any) -> Any:
        given = {name: {key: values[key] for key in keys[name] if values[key] is not None} for name in groups}
        return command(**{key: values[key] for key in own}, **given)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def build(model: type[M], options: Mapping[str, Any]) -> M:
    """The model that these options stand for. Errors speak of options, not of keys."""
    from ...core import InputError

    try:
        return model(**options)
    except InputError as error:
        message = re.sub(
            r"^\w+|(?<![\w/.'-])\w+_\w+(?![\w/'-])",
            lambda word: flag(word[0]) if word[0] in model.model_fields else word[0],
            str(error),
        )
        raise InputError(message) from error


def build_method(name: str, options: dict[str, Any], seed: int) -> "Method":
    """The method that a name and its options stand for."""
    from ...analysis.methods import METHODS
    from ...core import InputError

    kind = _method_class(name)
    for key in options:
        if key not in kind.model_fields:
            takers = ", ".join(other for other, method in METHODS.items() if key in method.model_fields)
            raise InputError(f"{flag(key)} is an option of {takers}, not of {kind.kind}")
    if "rate" not in options:
        raise InputError("--rate is missing. Give the sample rate, such as --rate 48000")
    return build(kind, options | ({"seed": seed} if "seed" in kind.model_fields else {}))


def _method_class(name: str) -> type["Method"]:
    from ...analysis import Method
    from ...analysis.methods import METHODS
    from ...core.plugins import choose_model

    return choose_model("method", name, METHODS, Method, Path())


def _method_among(words: Sequence[str], built_in: Mapping[str, Any]) -> str | None:
    """The method that a command line names. No other plugin is imported, so none can slow or break it."""
    from ...core.plugins import installed, is_reference

    parts = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
    for before, word in pairwise(parts):
        bare = parts[0] in ("measure", "generate") and (not before.startswith("-") or before.startswith(_SWITCHES))
        named = before == "--method" or bare
        if named and (word.lower() in built_in or is_reference(word) or word.lower() in installed("method")):
            return word
    return None


def _refuse_twice(parameters: Sequence[inspect.Parameter]) -> None:
    """Of two options with one name, the parser would silently fill only the last."""
    names, flags = [each.name for each in parameters], [_flag_of(each) for each in parameters]
    for index, (name, option) in enumerate(zip(names, flags, strict=True)):
        if name in names[:index] or (option and option in flags[:index]):
            from ...core import InputError

            key = name if name in names[:index] else f"{names[flags.index(option)]} or {name}"
            raise InputError(f"the method's key {key} is also an option of this command. Rename it in the plugin")


def _flag_of(parameter: inspect.Parameter) -> str | None:
    """An argument has none. Within `Annotated`, typer keeps an option's first name as its `default`."""
    declared = parameter.annotation.__metadata__[0]
    if not isinstance(declared, OptionInfo):
        return None
    return declared.default.partition("/")[0] if isinstance(declared.default, str) else flag(parameter.name)


def _parameters(group: Group, words: Sequence[str]) -> list[inspect.Parameter]:
    from ...core.model import explain

    models, parameters = group.models(words), []
    for key in dict.fromkeys(key for model in models.values() for key in model.model_fields):
        fields = {name: model.model_fields[key] for name, model in models.items() if key in model.model_fields}
        texts: dict[str, list[str]] = {}
        for name, field in fields.items():
            texts.setdefault(explain(field), []).append(name)
        common = len(fields) == len(models)
        text = " ".join(
            text if len(texts) == 1 and common else f"{', '.join(names)}: {text}" for text, names in texts.items()
        )
        kind = next(iter(fields.values())).annotation
        unit = "PATH" if "Path" in str(kind) else _METAVARS.get(key.rpartition("_")[2], "VALUE")
        option = Option(
            f"{flag(key)}/--no-{flag(key)[2:]}" if kind is bool else flag(key),
            help=text,
            metavar=None if kind is bool else unit,
            show_default=False,
            rich_help_panel=group.panel if common else "Options of some methods",
        )
        # A path may hold a comma, so a list of them is given by repeating the option.
        given: Any = bool if kind is bool else list[str] if kind == tuple[Path, ...] else str
        annotation: Any = Annotated[given | None, option]
        parameters.append(inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    return parameters
