"""What a user's own method and metric are made from."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ..core import Capture, InputError, Signal
from ..core.arrays import Real
from ..core.limits import check_size
from ..core.model import Model
from ..core.plugins import PluginError, guarded
from .answers import as_estimate, from_time_zero, one_row
from .assemble import full_scale_clipping
from .estimate import Band, Estimate
from .method import Method, Seconds
from .window import valid_band

F = TypeVar("F", bound=Callable[..., float | None])


class CustomMethod(Method):
    """The base of a user's method, which defines `waveform` and `response`. Its fields are its keys and options.

    One that plays a single sine at a time sets `drive = "tone"`. One that can average declares `repeats` anew.
    """

    kind = "custom"
    drive = "broadband"

    repeats: int = Field(default=1, ge=1, le=1, description="This method does not average.")
    gap_s: Seconds = Field(default=1.0, description="The silence at the end.")

    @property
    def band_hz(self) -> Band:
        """f1 and f2, with the default filled in."""
        return self._band_hz

    @abstractmethod
    def waveform(self) -> ArrayLike:
        """One channel at any level, without the gap. An InputError refuses the parameters."""

    @abstractmethod
    def response(self, recording: Real, stimulus: Real) -> ArrayLike | Signal | Estimate:
        """The impulse response in one channel. Both arrays start at time zero, and so does an array that it returns."""

    def _length(self) -> int:
        check_size("the stimulus", nominal := round(self.duration_s * self.rate) * self.repeats + self._gap)
        try:
            return len(self._waveform())
        except PluginError:  # no fault of the parameters: it comes again when the stimulus is needed
            return nominal

    def _waveform(self) -> Real:
        with guarded(self.kind, may_refuse=True):
            answer = self.waveform()
        with guarded(self.kind):
            if not (samples := one_row(answer, self.rate).samples[0]).any():
                raise InputError("its waveform is silent")
        return np.pad(samples, (0, self._gap))

    def _answer(self, recording: Real, stimulus: Real) -> ArrayLike | Signal | Estimate:
        """A method may change what it gets, and fill the same array in every call."""
        answer = self.response(recording, stimulus.copy())
        if isinstance(answer, Signal | Estimate):
            return copy.deepcopy(answer)
        return np.array(answer, subok=True) if np.ndim(answer) else answer

    def _estimate(self, capture: Capture) -> Estimate:
        played = capture.played.samples[0]
        with guarded(self.kind):
            answers = [self._answer(row, played) for row in from_time_zero(capture.recording, capture.played)]
            estimate = as_estimate(answers, capture, self._band_hz)
            estimate = replace(estimate, findings=(*estimate.findings, *full_scale_clipping(capture)))
            if isinstance(answers[0], Estimate) or estimate.band_hz is None:
                return estimate
            wire = as_estimate([self._answer(played.copy(), played)], capture, self._band_hz).response
        if band_hz := valid_band(wire.samples[0], round(wire.start_s * self.rate), self.rate, self._band_hz):
            return replace(estimate, band_hz=band_hz)
        return replace(estimate, notes=("The method reads a wire within 0.5 % in no band, so no curve is that exact.",))


class Declared(Model):
    """What `custom_metric` was told."""

    unit: str
    floor: float = Field(gt=0)
    label: str
    lower_is_better: bool
    ratio: bool
    extreme: bool


def custom_metric(
    *,
    unit: str,
    floor: float,
    label: str = "",
    lower_is_better: bool = True,
    ratio: bool = False,
    extreme: bool = False,
) -> Callable[[F], F]:
    """Declare a function as a metric. It takes an Estimate, and `truth` (another) and `band_hz` if it names them.

    It returns a number, or None if the data support none. `floor` is the least change that matters, and `ratio` marks
    an error in dB, of which 20 dB less is a tenth. `extreme` marks the largest of many values, which the gate allows a
    longer tail. The first line of its docstring says what it means.
    """
    declared = Declared(
        unit=unit, floor=floor, label=label, lower_is_better=lower_is_better, ratio=ratio, extreme=extreme
    )

    def mark(function: Any) -> Any:
        function.sweeprig_metric = declared
        return function

    return mark
