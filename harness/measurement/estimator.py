"""A user's function or program in place of a method's own estimator.

An external program as an estimator: WAV files in and out, and no shell.
"""

import copy
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from ...analysis import Estimate, Method
from ...analysis.methods.custom import as_estimate, from_time_zero
from ...core import Capture, InputError, Signal, read_audio, write_audio
from ...core.arrays import Real
from ...core.errors import blame, unknown
from ...core.model import Model
from ...core.plugins import Plugin, PluginError, digest_of, find, guarded, installed, module_files
from ...core.process import find_program, run_program

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_WAVS = ("recording", "stimulus", "response")
_OURS = (*_WAVS, "rate", "python")


@dataclass(frozen=True)
class Program:
    """It runs in `folder`. `files` are those there that its words name, with what a Python script imports."""

    words: tuple[str, ...]
    arguments: Mapping[str, Any]
    folder: Path
    files: tuple[str, ...]
    timeout_s: float
    digest: str

    @classmethod
    def of(cls, words: Sequence[str], arguments: Mapping[str, Any], folder: Path, timeout_s: float) -> Self:
        """A program that is not there, or a wrong placeholder, is refused."""
        if taken := [name for name in arguments if name in _OURS]:
            raise InputError(f"{{{taken[0]}}} is filled by sweeprig. Give that key of arguments another name")
        used, allowed = _PLACEHOLDER.findall(" ".join(words)), [*_OURS, *arguments]
        if strange := [name for name in used if name not in allowed]:
            raise unknown("placeholder", strange[0], allowed)
        if missing := [name for name in ("recording", "response", *arguments) if name not in used]:
            raise InputError(f"no word holds {{{missing[0]}}}. Give a list, with each of the program's words apart")
        folder, known = folder.absolute(), {**arguments, "python": sys.executable}
        filled = [_filled(word, known) for word in words]
        program, contents = find_program(filled[0], folder), {}
        for name in (name for word in filled for name in (word, word.partition("=")[2])):
            if not Path(name).is_absolute() and os.path.isfile(path := folder / name):  # noqa: PTH113 (never raises)
                contents[name] = path.read_bytes()
                beside = module_files(path.parent, path.stem) if path.suffix == ".py" else {}
                contents |= {str(Path(name).parent / each): content for each, content in beside.items()}
        files = tuple(contents)
        for path in (Path(name) for name in (program, *filled[1:]) if Path(name).is_absolute()):
            with suppress(OSError):
                contents[str(path)] = path.read_bytes() if path.is_file() else b""
        return cls(tuple(words), dict(arguments), folder, files, timeout_s, digest_of(contents))

    def run(self, recording: Real, stimulus: Real, rate: int, notes: list[str]) -> Real:
        """Its response to one channel. What it printed goes into `notes`, or into the error."""
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            paths = {name: Path(scratch, f"{name}.wav") for name in _WAVS}
            write_audio(paths["recording"], Signal(recording, rate))
            write_audio(paths["stimulus"], Signal(stimulus, rate))
            values = {**self.arguments, **paths, "rate": rate, "python": sys.executable}
            first, *rest = (_filled(word, values) for word in self.words)
            problem, printed = run_program([first, *rest], self.folder, self.timeout_s)
            try:
                if problem:
                    raise InputError(problem)
                response = read_audio(paths["response"])
                if (response.channels, response.rate) != (1, rate):
                    raise InputError(f"it wrote {response}, and must write one channel at {rate} Hz")
            except InputError as error:
                raise PluginError(f"{' '.join(self.words)}: {error}. It printed:\n{printed or 'nothing'}") from None
        notes += [f"The program printed: {printed}"] * bool(printed)
        return response.samples.ravel()


def _filled(word: str, values: Mapping[str, Any]) -> str:
    return _PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), word)


_RATES = ("rate", "fs", "sr", "sample_rate", "samplerate", "sampling_rate")


class EstimatorKeys(Model):
    """The keys of a [[method]] table that replace its estimator."""

    estimator: str | None = None
    command: tuple[str, ...] | None = Field(default=None, min_length=1)
    timeout_s: float = Field(default=60.0, gt=0, le=1e6)
    ir_start_s: float = Field(default=0.0, ge=-1e4, le=1e4)
    arguments: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.estimator is not None and self.command:
            raise InputError("give estimator or command, not both")
        if self.estimator is None and not self.command:
            raise InputError(f"{min(self.model_fields_set)} goes with estimator or command, which is missing")
        if "timeout_s" in self.model_fields_set and not self.command:
            raise InputError("timeout_s goes with command. A function cannot be stopped")
        return self


@dataclass(frozen=True)
class Estimator:
    """It gets each channel as it was recorded, and is scored exactly as it answers."""

    keys: EstimatorKeys
    code: Plugin | Program | Callable[..., Any]

    @classmethod
    def of(cls, keys: EstimatorKeys, folder: Path) -> Self:
        """Whatever can be told to be wrong without running it is refused here."""
        if keys.command:
            with blame("command"):
                return cls(keys, Program.of(keys.command, keys.arguments, folder, keys.timeout_s))
        if (plugin := find("estimator", keys.estimator or "", folder)) is None:
            raise unknown("estimator", keys.estimator or "", [*installed("estimator"), "or module:function"])
        with blame(f"estimator {plugin.name!r}"):
            _extras(plugin.load(), keys.arguments, None)
        return cls(keys, plugin)

    @property
    def name(self) -> str:
        """As the scenario has it."""
        return self.keys.estimator or " ".join(self.keys.command or ())

    @property
    def described(self) -> dict[str, Any]:
        """The keys that bear on its answer."""
        return self.keys.model_dump(mode="json", exclude_defaults=True, exclude={"timeout_s"})

    def estimate(self, capture: Capture, method: Method) -> Estimate:
        """A reference channel takes the place of the stimulus, unless the method says otherwise."""
        reference = capture.reference if method.against == "reference" else None
        stimulus = from_time_zero(reference or capture.played, capture.played)[0]
        rows, notes = from_time_zero(capture.recording, capture.played), [f"The estimator is {self.name}."]
        with guarded(self.name):
            if isinstance(self.code, Program):
                answers = [self.code.run(row, stimulus, method.rate, notes) for row in rows]
            else:
                answers = [self._call(row, stimulus, method) for row in rows]
            estimate = as_estimate(answers, capture, method._band_hz, self.keys.ir_start_s)
        return replace(estimate, referenced=bool(reference), notes=(*dict.fromkeys(notes), *estimate.notes))

    def _call(self, recording: Real, stimulus: Real, method: Method) -> Any:
        """A function may change what it gets, and fill the same array in every call, as a planned FFT does."""
        function: Any = self.code.load() if isinstance(self.code, Plugin) else self.code
        more, named = _extras(function, copy.deepcopy(self.keys.arguments), method)
        answer = function(recording, stimulus.copy(), *more, **named)
        return answer.copy() if isinstance(answer, np.ndarray) else answer


def _extras(function: Any, arguments: dict[str, Any], method: Method | None) -> tuple[list[Any], dict[str, Any]]:
    """What a function takes after the two arrays. A third parameter that nothing else fills gets the rate."""
    if not callable(function):
        raise InputError(f"it is a {type(function).__name__}, and must be a function")
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled
        return [], arguments
    rate = method and method.rate
    offered = dict.fromkeys(_RATES, rate) | {"band_hz": method and method._band_hz, "method": method}
    others = list(signature.parameters.values())[2:]
    # With a default, "method" is more likely to mean something of the function's own.
    wanted = [p for p in others if p.kind != p.POSITIONAL_ONLY and (p.name != "method" or p.default is p.empty)]
    named = {p.name: offered[p.name] for p in wanted if p.name in offered} | arguments
    unfilled = [p for p in others[:1] if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    more = [rate for p in unfilled if p.name not in named and not named.keys() & set(_RATES)]
    try:
        signature.bind(None, None, *more, **named)
    except TypeError as error:
        raise InputError(
            f"it takes {signature}: {error}. It gets the recording and the stimulus, "
            "then rate, band_hz and method if it names them, and the table `arguments`"
        ) from None
    return more, named
