"""Several outputs and turntable positions in turn, in one capture, so that all share one latency."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, Finding, InputError, Signal
from ...core.arrays import Real, excerpt, fades
from ...core.fourier import fast_length
from ...core.limits import MAX_CHANNELS, check_size
from ...core.model import Channel, Listed, Model
from ..deconvolution.inverse import linear_lags, one_channel
from ..dsp.delay import measure_drift
from .base import Method

_EARLY_S = 0.1  # by which another output's sound may come before the first's
_PULSE_S = 0.05


class Turns(Model):
    """Plays a stimulus on each output in turn, and all that again at each position.

    `fold` gives a capture whose channels run through the inputs, then the outputs, then the positions. Any method
    estimates it, and the response's channels are then the response matrix.
    """

    outputs: Listed[Channel] = Field(default=(1,), description="The outputs that play, one after another, such as 1,2.")
    copy_outputs: Listed[Channel] | None = Field(
        default=None, description="Outputs that play every turn too, such as the one that is looped back."
    )
    antiphase: bool = Field(default=False, description="Whether those copies are inverted, which spares a weak supply.")
    positions: int = Field(default=1, ge=1, le=MAX_CHANNELS, description="How often all turns are played.")
    pulse_output: Channel | None = Field(
        default=None, description="The output for a pulse after each position, which advances a turntable."
    )
    pulse_db: float = Field(default=-12.0, ge=-100, le=0, description="The pulse's peak. It is 50 ms of 1 kHz.")
    pause_s: float = Field(
        default=1.0, ge=0.25, le=3600, description="The silence after each turn. After a pulse it comes again."
    )

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        if twice := [number for number in self._used if self._used.count(number) > 1]:
            raise InputError(f"output {twice[0]} is named twice among outputs, copy_outputs and pulse_output")
        if self.antiphase and not self.copy_outputs:
            raise InputError("antiphase inverts copy_outputs, and none is named")
        return self

    @property
    def count(self) -> int:
        """The number of turns."""
        return self.positions * len(self.outputs)

    def spread(self, stimulus: Signal) -> Signal:
        """The signal for the outputs 1, 2, ... of a device, from a one-channel stimulus."""
        if self._used == [1] and self.count == 1:
            return stimulus
        rate, (starts, length) = stimulus.rate, self._layout(stimulus.length, stimulus.rate)
        check_size("the stimulus with all its turns", length, max(self._used))
        samples, mono = np.zeros((max(self._used), length)), one_channel(stimulus)
        for start, output in zip(starts, self.outputs * self.positions, strict=True):
            samples[output - 1, start : start + stimulus.length] = mono
            for copy in self.copy_outputs or ():
                samples[copy - 1, start : start + stimulus.length] = -mono if self.antiphase else mono
        if self.pulse_output:
            size = round(_PULSE_S * rate)
            pulse = np.sin(2 * np.pi * min(1000 / rate, 0.25) * np.arange(size)) * fades(size, size // 10, size // 10)
            for start in starts[len(self.outputs) - 1 :: len(self.outputs)]:
                at = start + stimulus.length + round(self.pause_s * rate)
                samples[self.pulse_output - 1, at : at + size] = pulse * 10 ** (self.pulse_db / 20)
        return Signal(samples, rate, stimulus.start_s)

    def stimulus_in(self, played: Signal) -> Signal:
        """The one-channel stimulus from which `spread` made a signal."""
        length = (played.length - self._layout(0, played.rate)[1]) // self.count
        if played.channels != max(self._used) or length < 1 or self._layout(length, played.rate)[1] != played.length:
            raise InputError(f"the capture played {played}, which these turns did not make")
        return Signal(played.samples[self.outputs[0] - 1, :length], played.rate, played.start_s)

    def fold(self, capture: Capture) -> Capture:
        """The capture as if every turn had been recorded at once, on channels of its own."""
        stimulus, recording = self.stimulus_in(capture.played), capture.recording
        if self.count == 1 and not self.pulse_output:
            return replace(capture, played=stimulus)
        _check_count(self, recording.channels)
        rate, starts = recording.rate, np.array(self._layout(stimulus.length, recording.rate)[0])
        delay = _first_delay(recording.samples, stimulus.samples[0], starts, round(_EARLY_S * rate / 2))
        first = max(delay - round(_EARLY_S * rate), 0)
        size = min(stimulus.length + round(self.pause_s * rate), recording.length - first - int(starts[-1]))
        if size < stimulus.length // 2:
            raise InputError(f"the recording ends before turn {self.count} does. Record until all turns have played")

        def cut(signal: Signal) -> Real:
            return np.stack([excerpt(signal.samples, first + start, first + start + size) for start in starts])

        start_s = recording.start_s + first / rate
        folded = replace(capture, recording=Signal(cut(recording).reshape(-1, size), rate, start_s), played=stimulus)
        if capture.reference is None:
            return folded
        reference, findings = _one_reference(cut(capture.reference)[:, 0], starts)
        return replace(folded, reference=Signal(reference, rate, start_s), findings=(*capture.findings, *findings))

    @property
    def _used(self) -> list[int]:
        return [*self.outputs, *(self.copy_outputs or ()), *([self.pulse_output] if self.pulse_output else ())]

    def _layout(self, length: int, rate: int) -> tuple[list[int], int]:
        """Where each turn starts, and the length of the whole."""
        turn = length + round(self.pause_s * rate) * (self.count > 1 or bool(self.pulse_output))
        position = turn * len(self.outputs) + round(self.pause_s * rate) * bool(self.pulse_output)
        starts = [p * position + n * turn for p in range(self.positions) for n in range(len(self.outputs))]
        return starts, position * self.positions


def check_turns(turns: Turns, method: Method, inputs: int = 1) -> None:
    """Refuse what would be too large, before the stimulus is made."""
    length = turns._layout(method._length() + 2 * method._margin, method.rate)[1]
    check_size("the stimulus with all its turns", length, max(turns._used))
    _check_count(turns, inputs)


def _check_count(turns: Turns, inputs: int) -> None:
    if (turns.count > 1 or turns.pulse_output) and turns.count * inputs >= MAX_CHANNELS:
        raise InputError(
            f"{turns.count} turns on {inputs} input(s) give more than {MAX_CHANNELS - 1} responses. "
            "Use fewer positions, outputs or inputs"
        )


def _first_delay(recording: Real, stimulus: Real, starts: np.ndarray, block: int) -> int:
    """The delay, to a block, at which most turns have an answer. An output may be dead, or 30 dB weaker."""
    size = fast_length(recording.shape[-1] + len(stimulus))
    # Half whitened: division would ring for a periodic stimulus, and a plain correlation would favour rumble.
    weights = fft.rfft(stimulus, size).conj() * np.sqrt(fft.rfftfreq(size))
    lags = np.max([np.abs(linear_lags(row - row.mean(), weights, 1)[1:]) for row in recording], axis=0)
    count = max((len(lags) - int(starts[-1])) // block, 1)
    peaks = np.array([excerpt(lags, at, at + (count + 1) * block).reshape(-1, block).max(axis=-1) for at in starts])
    votes = np.sqrt(np.maximum(peaks[:, :-1], peaks[:, 1:])).sum(axis=0)
    return int(np.argmax(votes >= 0.99 * votes.max())) * block + block


def _one_reference(turns: Real, starts: np.ndarray) -> tuple[Real, tuple[Finding, ...]]:
    """The first turn that the loopback carried serves them all, as long as the clock held."""
    power = turns.var(axis=-1)
    first, last = np.flatnonzero(power >= 0.25 * power.max())[[0, -1]]
    if first == last:
        return turns[first], ()
    return turns[first], measure_drift(turns[first], turns[last], int(starts[last] - starts[first]), int(starts[-1]))[1]
