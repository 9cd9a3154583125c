"""A user's Python function or external program, in place of a method's built-in estimator.

A measurement method has two halves: a stimulus, such as a sweep, and an estimator, which finds the impulse response in
a recording of it. Here the method still makes the stimulus. The user's code gets one channel's recording and the
stimulus, and returns an impulse response, which is not repaired, aligned or normalised. A function exchanges arrays. A
program exchanges WAV files, and is run without a shell.
"""

import copy
import inspect
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...analysis import Estimate, Method
from ...analysis.methods.custom import as_estimate, from_time_zero
from ...core import Capture, InputError, Signal, read_audio, write_audio
from ...core.arrays import Real
from ...core.errors import errors_in, unknown_name
from ...core.model import Model, Timeout
from ...core.plugins import Plugin, PluginError, find_plugin, installed_plugins, user_code
from ...core.process import PLACEHOLDER, Program

_Keywords = dict[str, Any]

_RATE_PARAMETERS = ("rate", "fs", "sr", "sample_rate", "samplerate", "sampling_rate")  # each gets the sample rate
_WAV_PLACEHOLDERS = ("recording", "stimulus", "response")
_BUILT_IN_PLACEHOLDERS = (*_WAV_PLACEHOLDERS, "rate", "python")


class EstimatorKeys(Model):
    """The keys of a scenario's [[method]] table that replace its estimator.

    Attributes
    ----------
    estimator : str, optional
        A function, as "module:function" or the name of an installed plugin.
    command : tuple of str, optional
        Or else a program and its arguments, with placeholders such as {recording} and {response}.
    timeout_s : float
        How long the program may take for one channel.
    ir_start_s : float
        The time of the returned response's first sample, from the start of the stimulus.
    arguments : dict
        Keyword arguments for the function, or the values of further placeholders for the program.
    """

    estimator: str | None = None
    command: tuple[str, ...] | None = Field(default=None, min_length=1)
    timeout_s: Timeout = 60.0
    ir_start_s: float = Field(default=0.0, ge=-1e4, le=1e4)
    arguments: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if self.estimator is not None and self.command:
            raise InputError("give estimator or command, not both")
        if self.estimator is None and not self.command:
            raise InputError(f"{min(self.model_fields_set)} goes with estimator or command, which is missing")
        if "timeout_s" in self.model_fields_set and not self.command:
            raise InputError("timeout_s goes with command. A function cannot be stopped")
        return self


@dataclass(frozen=True)
class Estimator:
    """A user's estimator: the keys that describe it, and the plugin, program or function that they stand for."""

    keys: EstimatorKeys
    code: "Plugin | EstimatorProgram | Callable[..., Any]"

    @classmethod
    def from_keys(cls, keys: EstimatorKeys, folder: Path) -> "Estimator":
        """Find the code that the keys name, relative to `folder`, and refuse what is wrong before it is ever run."""
        if keys.command:
            with errors_in("command"):
                return cls(keys, EstimatorProgram(keys, folder))
        name = keys.estimator or ""
        if (plugin := find_plugin("estimator", name, folder)) is None:
            raise unknown_name("estimator", name, [*installed_plugins("estimator"), "or module:function"])
        with errors_in(f"estimator {plugin.name!r}"):
            _extra_arguments(plugin.load(), keys.arguments, None)
        return cls(keys, plugin)

    @property
    def name(self) -> str:
        """The function's name or the command, as the scenario gives it."""
        return self.keys.estimator or " ".join(self.keys.command or ())

    @property
    def defining_keys(self) -> dict[str, Any]:
        """The keys that affect the estimate and differ from their defaults, as they are stored in a result."""
        return self.keys.model_dump(mode="json", exclude_defaults=True, exclude={"timeout_s"})

    def estimate(self, capture: Capture, method: Method) -> Estimate:
        """Run the user's code on each channel of a capture. Any failure in that code raises PluginError.

        In a dual-channel measurement, the recorded reference channel (a loopback) takes the place of the stimulus.
        """
        reference = capture.reference if method.against == "reference" else None
        stimulus = from_time_zero(reference or capture.played, capture.played)[0]
        channels = from_time_zero(capture.recording, capture.played)
        notes = [f"The estimator is {self.name}."]
        with user_code(self.name):
            if isinstance(self.code, EstimatorProgram):
                responses = [self.code.run(samples, stimulus, method.rate, notes) for samples in channels]
            else:
                responses = [self._call_function(samples, stimulus, method) for samples in channels]
            estimate = as_estimate(responses, capture, method._band_hz, self.keys.ir_start_s)
        return replace(estimate, referenced=bool(reference), notes=(*dict.fromkeys(notes), *estimate.notes))

    def _call_function(self, recording: Real, stimulus: Real, method: Method) -> Any:
        """Call the function on copies, and copy what it returns.

        A function may change its arguments, and may fill the same output array in every call, to save time.
        """
        function: Any = self.code.load() if isinstance(self.code, Plugin) else self.code
        positional, keywords = _extra_arguments(function, copy.deepcopy(self.keys.arguments), method)
        response = function(recording, stimulus.copy(), *positional, **keywords)
        return response.copy() if isinstance(response, np.ndarray) else response


def _extra_arguments(function: Any, arguments: _Keywords, method: Method | None) -> tuple[list[Any], _Keywords]:
    """Return the positional and the keyword arguments that a function gets after the recording and the stimulus.

    These are the user's `arguments`, and the sample rate, `band_hz` and `method` if the function names them. A third
    parameter that nothing else fills gets the sample rate. With `method` None, only the signature is checked.
    """
    if not callable(function):
        raise InputError(f"it is a {type(function).__name__}, and must be a function")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function has none
        return [], arguments
    rate = method and method.rate
    offered = dict.fromkeys(_RATE_PARAMETERS, rate) | {"band_hz": method and method._band_hz, "method": method}
    extra = list(signature.parameters.values())[2:]
    # A parameter "method" that has a default, as in method="fft", is the function's own option and is left alone.
    named = [p for p in extra if p.kind != p.POSITIONAL_ONLY and (p.name != "method" or p.default is p.empty)]
    keywords = {p.name: offered[p.name] for p in named if p.name in offered} | arguments
    required_third = [p for p in extra[:1] if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    positional = [rate for p in required_third if keywords.keys().isdisjoint([p.name, *_RATE_PARAMETERS])]
    try:
        signature.bind(None, None, *positional, **keywords)
    except TypeError as error:
        raise InputError(
            f"it takes {signature}: {error}. It gets the recording and the stimulus, "
            "then rate, band_hz and method if it names them, and the table `arguments`"
        ) from None
    return positional, keywords


class EstimatorProgram(Program):
    """An external program that reads {recording}, and perhaps {stimulus}, and writes {response}.

    `keys` has the command, the values of the user's placeholders and the timeout. `folder` is the working directory.
    A missing program or a wrong placeholder raises InputError.
    """

    def __init__(self, keys: EstimatorKeys, folder: Path) -> None:
        _check_placeholders(keys.command or (), keys.arguments)
        super().__init__(keys.command or (), folder, keys.arguments)
        self._timeout_s = keys.timeout_s

    def run(self, recording: Real, stimulus: Real, rate: int, notes: list[str]) -> Real:
        """Return the program's response for one channel. What it printed is added to `notes`, or to the PluginError."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            paths = {name: Path(scratch, f"{name}.wav") for name in _WAV_PLACEHOLDERS}
            write_audio(paths["recording"], Signal(recording, rate))
            write_audio(paths["stimulus"], Signal(stimulus, rate))
            problem, printed = self.execute({**paths, "rate": rate}, self._timeout_s)
            try:
                if problem:
                    raise InputError(problem)
                response = read_audio(paths["response"])
                if (response.channels, response.rate) != (1, rate):
                    raise InputError(f"it wrote {response}, and must write one channel at {rate} Hz")
            except InputError as error:
                raise PluginError(f"{' '.join(self.words)}: {error}. It printed:\n{printed or 'nothing'}") from None
        if printed:
            notes.append(f"The program printed: {printed}")
        return response.samples.ravel()


def _check_placeholders(words: Sequence[str], arguments: Mapping[str, Any]) -> None:
    if reserved := [name for name in arguments if name in _BUILT_IN_PLACEHOLDERS]:
        raise InputError(f"{{{reserved[0]}}} is filled by sweeprig. Give that key of arguments another name")
    used = PLACEHOLDER.findall(" ".join(words))
    allowed = [*_BUILT_IN_PLACEHOLDERS, *arguments]
    if undefined := [name for name in used if name not in allowed]:
        raise unknown_name("placeholder", undefined[0], allowed)
    if missing := [name for name in ("recording", "response", *arguments) if name not in used]:
        raise InputError(f"no word holds {{{missing[0]}}}. Give a list, with each of the program's words apart")
