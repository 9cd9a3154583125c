"""What sweeprig offers: scenarios, rigs, methods, stages and metrics."""

import re
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from ..analysis.methods import METHODS
from ..analysis.metrics import METRICS
from ..core.builtin import Kind, built_in
from ..core.files import read_table
from ..core.model import Model, choose
from ..sim.stages import KINDS


def catalogue() -> dict[str, dict[str, str]]:
    """For each group, a line about each name."""
    metrics = {re.sub(r"^h\d", "hN", re.sub(r"\d+hz", "OCTAVEhz", name)): m.meaning for name, m in METRICS.items()}
    return {
        "scenarios": _files("scenario", "title"),
        "rigs": _files("rig", "description"),
        "methods": {name: method.summary() for name, method in METHODS.items()},
        "stages": {name: stage.summary() for name, stage in KINDS.items()},
        "metrics": {
            name: re.sub(r"the \d+ Hz octave", "one octave", re.sub(r"order \d", "order N", text))
            for name, text in metrics.items()
        },
    }


def keys_of(name: str) -> dict[str, dict[str, str]]:
    """A line about each key of the method or stage called `name`. A name may be both."""
    models: dict[str, dict[str, type[Model]]] = {"method": dict(METHODS), "stage": dict(KINDS)}
    kind = choose("method or stage", name, {kind: kind for group in models.values() for kind in group})
    return {
        f"{what} {kind}": {key: explain(field) for key, field in group[kind].model_fields.items()}
        for what, group in models.items()
        if kind in group
    }


def explain(field: FieldInfo) -> str:
    """A key's description, with its choices and its default."""
    parts = [field.description or ""]
    if choices := _choices(field.annotation):
        parts.append(f"One of {', '.join(choices)}.")
    if field.is_required():
        parts.append("Required.")
    elif field.default not in (None, ()):
        value = field.default[0] if isinstance(field.default, tuple) else field.default
        parts.append(f"Default: {f'{value:g}' if isinstance(value, float) else str(value).lower()}.")
    return " ".join(parts).strip()


def _choices(annotation: Any) -> list[str]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType, Annotated):
        return _choices(next(argument for argument in arguments if argument is not NoneType))
    return [str(argument) for argument in arguments] if origin is Literal else []


def _files(kind: Kind, key: str) -> dict[str, str]:
    return {name: " ".join(read_table(path, syntax="TOML")[key].split()) for name, path in built_in(kind).items()}
