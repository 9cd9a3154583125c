"""Measuring several outputs and turntable positions in sequence, within one capture.

A turn is one playing of the stimulus, on one output at one position. Since the soundcard's stream is never stopped
between the turns, they all share one latency, and the delays between their responses are true. `Turns.spread` makes
the multichannel signal to play. `Turns.fold` cuts the recording into one channel for each turn and input, which any
method can then estimate.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...core import Capture, Finding, InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Real, db_to_amplitude, excerpt, fades
from ...core.limits import MAX_CHANNELS, check_size
from ...core.memory import SAMPLE_BYTES, check_memory
from ...core.model import Channel, Listed, Model
from ..deconvolution.inverse import apply_inverse, mono_stimulus, tilted_matched_filter
from ..dsp.delay import measure_drift
from .base import Method

_EARLY_S = 0.1  # another output's sound may arrive this much before the first's, which is 34 m of path
_PULSE_S = 0.05  # the length of the tone burst that advances a turntable
_PULSE_HZ = 1000  # its frequency, or a quarter of the rate if that is lower
_NEAR_BEST = 0.99  # of the best score: the earliest delay that reaches this wins, so rounding cannot decide a tie
_LOOPED_POWER = 0.25  # of the reference's strongest turn: a turn more than 6 dB weaker is taken for crosstalk


class Turns(Model):
    """Plays a stimulus on each output in turn, and all that again at each position.

    This is a sequential measurement of a multiple-input, multiple-output system. Play `spread(stimulus)`, and pass the
    capture through `fold`. Any method estimates the folded capture, and the response's channels are then the response
    matrix: they run through the inputs, then the outputs, then the positions.
    """

    outputs: Listed[Channel] = Field(default=(1,), description="The outputs that play, one after another, such as 1,2.")
    copy_outputs: Listed[Channel] | None = Field(
        default=None, description="Outputs that play every turn too, such as the one that is looped back."
    )
    antiphase: bool = Field(default=False, description="Whether the copies are inverted, which spares a weak supply.")
    positions: int = Field(default=1, ge=1, le=MAX_CHANNELS, description="How often all turns are played.")
    pulse_output: Channel | None = Field(
        default=None, description="The output for a pulse after each position, which advances a turntable."
    )
    pulse_db: float = Field(default=-12.0, ge=-100, le=0, description="The pulse's peak. It is 50 ms of 1 kHz.")
    pause_s: float = Field(default=1.0, ge=0.25, le=3600, description="The silence after each turn, and after a pulse.")

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        if twice := [number for number in self._all_outputs if self._all_outputs.count(number) > 1]:
            raise InputError(f"output {twice[0]} is named twice among outputs, copy_outputs and pulse_output")
        if self.antiphase and not self.copy_outputs:
            raise InputError("antiphase inverts copy_outputs, and none is named")
        return self

    @property
    def count(self) -> int:
        """The number of turns: positions times outputs."""
        return self.positions * len(self.outputs)

    @checks_signals
    def spread(self, stimulus: Signal) -> Signal:
        """Return the signal that plays a stimulus in every turn.

        Parameters
        ----------
        stimulus : Signal
            One channel, such as a method's stimulus.

        Returns
        -------
        Signal
            A channel for each of a device's outputs, from 1 to the highest that is named.

        Raises
        ------
        InputError
            If the signal would be too large, or the stimulus has different signals in its channels.
        """
        if self._all_outputs == [1] and self.count == 1:
            return stimulus
        rate = stimulus.rate
        starts, length = self._schedule(stimulus.length, rate)
        check_size("the stimulus with all its turns", length, max(self._all_outputs))
        check_memory("the stimulus with all its turns", SAMPLE_BYTES * length * max(self._all_outputs))
        samples = np.zeros((max(self._all_outputs), length))
        mono = mono_stimulus(stimulus)
        for start, output in zip(starts, self.outputs * self.positions, strict=True):
            samples[output - 1, start : start + stimulus.length] = mono
            for copy in self.copy_outputs or ():
                samples[copy - 1, start : start + stimulus.length] = -mono if self.antiphase else mono
        if self.pulse_output:
            size = round(_PULSE_S * rate)
            sine = np.sin(2 * np.pi * min(_PULSE_HZ / rate, 0.25) * np.arange(size))
            pulse = sine * fades(size, size // 10, size // 10) * db_to_amplitude(self.pulse_db)
            for last_turn in starts[len(self.outputs) - 1 :: len(self.outputs)]:
                start = last_turn + stimulus.length + round(self.pause_s * rate)
                samples[self.pulse_output - 1, start : start + size] = pulse
        return Signal(samples, rate, stimulus.start_s)

    @checks_signals
    def stimulus_in(self, played: Signal) -> Signal:
        """Return the stimulus from which `spread` made a signal.

        Parameters
        ----------
        played : Signal
            What `spread` returned.

        Returns
        -------
        Signal
            The one-channel stimulus.

        Raises
        ------
        InputError
            If these turns cannot have made a signal of that length and number of channels.
        """
        _, pause_samples = self._schedule(0, played.rate)
        length, left_over = divmod(played.length - pause_samples, self.count)
        if played.channels != max(self._all_outputs) or length < 1 or left_over:
            raise InputError(f"the capture played {played}, which these turns did not make")
        return Signal(played.samples[self.outputs[0] - 1, :length], played.rate, played.start_s)

    @checks_signals
    def fold(self, capture: Capture) -> Capture:
        """Return a capture as if every turn had been recorded at once, on channels of its own.

        Parameters
        ----------
        capture : Capture
            A recording of what `spread` returned, with any latency.

        Returns
        -------
        Capture
            Its stimulus has one channel, and its recording has one for each turn and input. A reference channel is
            taken from the first turn that it carried.

        Raises
        ------
        InputError
            If these turns did not make what was played, the recording ends before the middle of the last turn, or
            there would be too many channels.
        """
        stimulus = self.stimulus_in(capture.played)
        if not self._has_pauses:
            return replace(capture, played=stimulus)
        recording = capture.recording
        rate = recording.rate
        self._check_channels(recording.channels)
        starts, _ = self._schedule(stimulus.length, rate)
        delay = _common_delay(recording.samples, stimulus.samples[0], starts, round(_EARLY_S * rate / 2))
        first = max(delay - round(_EARLY_S * rate), 0)
        size = min(stimulus.length + round(self.pause_s * rate), recording.length - first - starts[-1])
        if size < stimulus.length // 2:
            raise InputError(f"the recording ends before turn {self.count} does. Record until all turns have played")

        def cut(signal: Signal) -> Real:
            return np.stack([excerpt(signal.samples, first + start, first + start + size) for start in starts])

        start_s = recording.start_s + first / rate
        folded = replace(capture, recording=Signal(cut(recording).reshape(-1, size), rate, start_s), played=stimulus)
        if capture.reference is None:
            return folded
        reference, findings = _shared_reference(cut(capture.reference)[:, 0], starts)
        return replace(folded, reference=Signal(reference, rate, start_s), findings=(*capture.findings, *findings))

    @property
    def _all_outputs(self) -> list[int]:
        return [*self.outputs, *(self.copy_outputs or ()), *([self.pulse_output] if self.pulse_output else ())]

    @property
    def _has_pauses(self) -> bool:
        """Whether anything follows the first turn. A single turn is played with no pause, and needs no folding."""
        return self.count > 1 or self.pulse_output is not None

    def _schedule(self, stimulus_length: int, rate: int) -> tuple[list[int], int]:
        """Return the first sample of each turn, and the length of the whole signal."""
        pause = round(self.pause_s * rate) if self._has_pauses else 0
        turn = stimulus_length + pause
        position = turn * len(self.outputs) + (pause if self.pulse_output else 0)
        starts = [p * position + n * turn for p in range(self.positions) for n in range(len(self.outputs))]
        return starts, position * self.positions

    def _check_channels(self, inputs: int) -> None:
        """Refuse more responses than a signal has channels. One channel is kept free for a reference."""
        if self._has_pauses and self.count * inputs >= MAX_CHANNELS:
            raise InputError(
                f"{self.count} turns on {inputs} input(s) give more than {MAX_CHANNELS - 1} responses. "
                "Use fewer positions, outputs or inputs"
            )


def played_length(turns: Turns, stimulus: Method | Signal) -> int:
    """Return the samples that a stimulus takes in all its turns. A method's is not made for that."""
    length = stimulus.length if isinstance(stimulus, Signal) else stimulus._length() + 2 * stimulus._margin
    return turns._schedule(length, stimulus.rate)[1]


def check_turns(turns: Turns, method: Method, inputs: int = 1) -> None:
    """Raise InputError if a method's turns would be too long or give too many responses, before any signal is made."""
    check_size("the stimulus with all its turns", played_length(turns, method), max(turns._all_outputs))
    turns._check_channels(inputs)


def _common_delay(recording: Real, stimulus: Real, starts: list[int], block: int) -> int:
    """Return the delay in samples, to within a `block`, at which most turns show a response.

    The recording is correlated with the stimulus. Each turn scores the square root of its peak, so that an output that
    is 30 dB weaker still counts, and a dead one does no harm.
    """
    weights = tilted_matched_filter(stimulus, recording.shape[-1])
    correlation = np.max([np.abs(apply_inverse(row - row.mean(), weights, 1)[1:]) for row in recording], axis=0)
    span = (max((len(correlation) - starts[-1]) // block, 1) + 1) * block
    peaks = np.array([excerpt(correlation, start, start + span).reshape(-1, block).max(axis=-1) for start in starts])
    scores = np.sqrt(np.maximum(peaks[:, :-1], peaks[:, 1:])).sum(axis=0)
    return int(np.argmax(scores >= _NEAR_BEST * scores.max())) * block + block


def _shared_reference(turns: Real, starts: list[int]) -> tuple[Real, tuple[Finding, ...]]:
    """Return the first turn that the reference channel carried, which serves them all, and any finding of drift.

    `turns` has that channel's samples in a row for each turn. Clock drift shows between the first and the last row
    that hold the stimulus.
    """
    power = turns.var(axis=-1)
    first, last = np.flatnonzero(power >= _LOOPED_POWER * power.max())[[0, -1]]
    return turns[first], measure_drift(turns[first], turns[last], starts[last] - starts[first], starts[-1]).findings
