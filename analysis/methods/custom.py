"""What a user's own method and metric are made from.

From what a user's estimator answers to an Estimate. It is checked and described, and never changed.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ...core import Capture, Finding, InputError, Signal
from ...core.arrays import Band, Real, excerpt
from ...core.limits import check_size
from ...core.model import Model
from ...core.plugins import PluginError, guarded
from ...core.signal import require_same_rate
from ..deconvolution.windowing import arrival_in, full_scale_clipping, times_of, valid_band
from ..estimate import Curves, Estimate, Harmonics, Masked, masked
from .base import Method, Seconds


def from_time_zero(recording: Signal, played: Signal) -> Real:
    """A copy of the recording's samples, from the moment at which the stimulus starts."""
    late = round((recording.start_s - played.start_s) * recording.rate)
    return excerpt(recording.samples, -late, max(recording.length, 1 - late))


def one_row(answer: Any, rate: int, start_s: float = 0.0) -> Signal:
    """One channel of finite samples."""
    if answer is None or np.ndim(answer) != 1:
        found = f"the shape {np.shape(answer)}" if np.ndim(answer) else f"a {type(answer).__name__}"
        raise InputError(f"it returned {found}, and must return an array with one axis")
    return Signal(answer, rate, start_s)


def as_estimate(answers: Sequence[Any], capture: Capture, band_hz: Band, start_s: float = 0.0) -> Estimate:
    """From an answer for each channel. An array starts at `start_s`. What no answer states is read off the response."""
    parts = [_one(answer, capture.recording, start_s) for answer in answers]
    estimate = parts[0] if len(parts) == 1 else _joined(parts)
    response = estimate.response
    silent = tuple(n + 1 for n in range(response.channels) if not arrival_in(response, n, band_hz).present)
    findings = [
        Finding("no_signal", f"the response of channel {number} has no peak that stands clear of its noise")
        for number in silent
        if all(finding.code != "no_signal" for finding in estimate.findings)
    ]
    read: dict[str, Any] = {"band_hz": band_hz} if len(silent) < response.channels else {}
    if 1 not in silent:
        # A fade, or harmonics that have wrapped to the end, do not reach the third quarter after the peak.
        delay_s, onset_s = times_of(response, band_hz)
        rest_s = response.start_s + response.duration_s - delay_s
        read |= {"delay_s": delay_s, "onset_s": onset_s, "tail_s": (delay_s + rest_s / 2, delay_s + rest_s * 3 / 4)}
    return replace(
        estimate,
        **{key: value for key, value in read.items() if getattr(estimate, key) is None},
        silent_channels=silent,
        findings=(*capture.findings, *estimate.findings, *findings),
    )


def checked(estimate: Any, recording: Signal, channels: int) -> Estimate:
    """An Estimate of a user's making, if it can be scored."""
    if not isinstance(estimate, Estimate) or not isinstance(estimate.response, Signal):
        raise InputError("it must return an Estimate whose response is a Signal")
    require_same_rate(response=estimate.response, recording=recording)
    if estimate.response.channels != channels:
        raise InputError(f"its response has {estimate.response.channels} channel(s), and must have {channels}")
    for key in ("band_hz", "delay_s", "onset_s", "tail_s", "drift_ppm", "variance_db"):
        value, pair = getattr(estimate, key), key in ("band_hz", "tail_s")
        if value is not None and (np.shape(value) != (2,) * pair or not np.isfinite(value).all()):
            raise InputError(f"its {key} is {value}, and must be {'two finite numbers' if pair else 'finite'}, or None")
    if estimate.band_hz is not None and not 0 < estimate.band_hz[0] < estimate.band_hz[1] <= recording.rate / 2:
        raise InputError(f"its band_hz is {estimate.band_hz}, and must rise from above 0 to half the rate at most")
    if (table := estimate.harmonics) is None:
        return estimate
    hz, values, floor = np.asarray(table.frequencies_hz, float), _stacked([table.values]), _stacked([table.floor])
    if values.ndim != 3 or values.shape[::2] != (channels, *hz.shape) or floor.shape != values.shape or not values.size:
        raise InputError(
            f"its harmonics have the shape {values.shape}, and their floor {floor.shape}. "
            f"Both need ({channels}, orders, {hz.size}), which is (channels, orders, frequencies)"
        )
    if not all(np.isfinite(part).all() for part in (hz, values.filled(0), floor.filled(0), table.level_db)):
        raise InputError("its harmonics hold NaN or infinity. Mask what is unknown")
    values = masked(values.filled(0).astype(complex), np.ma.getmaskarray(values))
    return replace(estimate, harmonics=replace(table, frequencies_hz=hz, values=values, floor=floor))


def _one(answer: Any, recording: Signal, start_s: float) -> Estimate:
    if not isinstance(answer, Signal | Estimate):
        answer = one_row(answer, recording.rate, start_s)
    elif start_s:
        raise InputError(f"its {type(answer).__name__} has a time axis of its own, so leave ir_start_s out")
    return checked(Estimate(answer) if isinstance(answer, Signal) else answer, recording, 1)


def _joined(parts: Sequence[Estimate]) -> Estimate:
    """The times are those of the first channel."""
    first, responses = parts[0], [part.response for part in parts]
    rate, start_s = first.response.rate, min(each.start_s for each in responses)
    offsets = [(each.start_s - start_s) * rate for each in responses]
    if any(abs(math.remainder(offset, 1)) > 1e-6 for offset in offsets):
        raise InputError("its channels start a fraction of a sample apart, and must share their sampling times")
    length = max(round(offset) + each.length for offset, each in zip(offsets, responses, strict=True))
    rows = [excerpt(each.samples, -round(at), length - round(at)) for at, each in zip(offsets, responses, strict=True)]
    return replace(
        first,
        response=Signal(np.vstack(rows), rate, start_s),
        harmonics=_harmonics([part.harmonics for part in parts if part.harmonics], len(parts)),
        curves=_curves([part.curves for part in parts if part.curves], len(parts)),
        mls_response=None,
        findings=tuple(dict.fromkeys(finding for part in parts for finding in part.findings)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _harmonics(tables: Sequence[Harmonics], channels: int) -> Harmonics | None:
    if not _on_one_axis(tables, channels):
        return None
    values, floor = (_stacked([getattr(table, key) for table in tables]) for key in ("values", "floor"))
    return replace(tables[0], values=values, floor=floor)


def _curves(tables: Sequence[Curves], channels: int) -> Curves | None:
    if not _on_one_axis(tables, channels):
        return None
    columns = {name: _stacked([table.columns[name] for table in tables]) for name in tables[0].columns}
    return Curves(tables[0].frequencies_hz, columns)


def _stacked(parts: Sequence[Masked]) -> Masked:
    values = np.concatenate([np.asarray(part) for part in parts])
    return masked(values, np.concatenate([np.ma.getmaskarray(part) for part in parts]))


def _on_one_axis(tables: Sequence[Harmonics | Curves], channels: int) -> bool:
    if not all(np.array_equal(table.frequencies_hz, tables[0].frequencies_hz) for table in tables):
        raise InputError("its channels have harmonics or curves at different frequencies")
    return len(tables) == channels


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
