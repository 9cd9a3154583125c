"""The base class of everything that users configure, such as measurement methods and a simulation's stages.

"Model" has pydantic's meaning here: a class of validated settings, not a physical model.

A model's fields are at once its Python arguments, its TOML keys and its command-line options. A model is validated
when it is made and cannot change afterwards. This module also holds the field types that several models share, and
turns pydantic's errors and field descriptions into plain sentences.
"""

import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from .errors import InputError, unknown_name
from .limits import MAX_CHANNELS, MAX_RATE, MIN_RATE

T = TypeVar("T")

Rate = Annotated[int, Field(ge=MIN_RATE, le=MAX_RATE)]  # a sample rate in Hz
Channel = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]  # counted from 1
Channels = Annotated[tuple[Channel, ...], Field(min_length=1)]
Seed = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Decibels = Annotated[float, Field(ge=-300, le=300)]  # float64 resolves about 320 dB
Latency = Annotated[float, Field(gt=0, le=2)]  # of a soundcard, in seconds; more was meant as milliseconds
Timeout = Annotated[float, Field(gt=0, le=1e6)]  # in seconds
Listed = Annotated[tuple[T, ...], BeforeValidator(lambda value: _as_list(value)), Field(min_length=1)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def _as_list(value: Any) -> Any:
    """Take a single value for a list of one, and split command-line text at its commas."""
    if isinstance(value, str):
        return value.split(",")
    return value if isinstance(value, Iterable) else [value]


class Model(BaseModel):
    """A frozen pydantic model that reports an invalid or unknown key as a one-line InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        fields = type(self).model_fields
        for key, value in values.items():
            if key not in fields:
                raise unknown_name("key", key, fields)
            if isinstance(value, bool) and fields[key].annotation not in (bool, bool | None):
                raise InputError(f"{key} is {str(value).lower()}, but it is not a switch")
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_first_error_message(error)) from None


class DeviceSettings(Model):
    """The sample rate in Hz and the channel maps with which a soundcard or a virtual device is opened.

    `outputs` are the channels that play and `inputs` those that record. `reference` is an input that records a loopback
    of the stimulus. None stands for the device's default.
    """

    rate: Rate
    outputs: Channels | None
    inputs: Channels | None
    reference: Channel | None

    def output_channels(self, signal_channels: int) -> Sequence[int]:
        """Return the outputs, counted from 1, that a signal feeds. It needs one channel for each, or one for all."""
        outputs = self.outputs or range(1, signal_channels + 1)
        if signal_channels not in (1, len(outputs)):
            raise InputError(f"the signal has {signal_channels} channels, and outputs names {len(outputs)}")
        return outputs


def summary_line(model: object) -> str:
    """Return the first line of a model's docstring, which lists and help show."""
    return (model.__doc__ or "").partition("\n")[0]


def _first_error_message(error: ValidationError) -> str:
    """Reword the first of pydantic's errors as a sentence that names the key and its value."""
    problem = error.errors()[0]
    # Pydantic's path also names the branches of unions, such as "tuple[float, ...]".
    steps = [step for step in problem["loc"] if isinstance(step, int) or (step.isidentifier() and step != "float")]
    key = " ".join(f"#{step + 1}" if isinstance(step, int) else step for step in steps)
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    rule = problem["msg"].replace("Input", "it").replace("Tuple", "it").replace("a valid tuple", "a list")
    return f"{key} is {reprlib.repr(problem['input'])}, but {rule.replace(' after validation', '')}"


def describe_field(field: FieldInfo) -> str:
    """Return a key's description, followed by its choices and its default."""
    parts = [field.description or ""]
    if choices := _choices(field.annotation):
        parts.append(f"One of {', '.join(choices)}.")
    if field.is_required():
        parts.append("Required.")
    elif field.default_factory is None and field.default not in (None, ()):
        values = field.default if isinstance(field.default, tuple) else [field.default]
        words = (f"{value:g}" if isinstance(value, float) else str(value).lower() for value in values)
        parts.append(f"Default: {', '.join(words)}.")
    return " ".join(parts).strip()


def _choices(annotation: Any) -> list[str]:
    """Return the allowed values of a Literal type, which may be optional or annotated. Other types give none."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin in (Union, UnionType, Annotated):
        return _choices(next(argument for argument in arguments if argument is not NoneType))
    return [str(argument) for argument in arguments] if origin is Literal else []


def choose(what: str, name: object, options: Mapping[str, T]) -> T:
    """Return the entry of `options` that `name` stands for, in any letter case. `what` is the kind of name."""
    try:
        return options[str(name).strip().lower()]
    except KeyError:
        raise unknown_name(what, str(name), options) from None


def require_below_nyquist(key: str, frequency_hz: float, rate: int, *, or_equal: bool = False) -> None:
    """Raise InputError, naming `key`, if a frequency is too high for the sample rate."""
    if frequency_hz > rate / 2 or (frequency_hz == rate / 2 and not or_equal):
        raise InputError(
            f"{key} is {frequency_hz:g} Hz, which is not below the Nyquist frequency ({rate / 2:g} Hz at a rate of "
            f"{rate} Hz). Lower it, or raise the rate"
        )


def contains_path(annotation: Any) -> bool:
    """Tell whether a type is a path, or is built from one, as `Path | None` and `tuple[Path, ...]` are."""
    is_path = isinstance(annotation, type) and issubclass(annotation, os.PathLike)
    return is_path or any(map(contains_path, get_args(annotation)))
