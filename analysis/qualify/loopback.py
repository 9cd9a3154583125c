"""The soundcard under a loopback test, and the result of that test.

Each check of the qualification takes a `Loopback`. It plays its signals through it, enters readings and faults in its
`result`, and leaves in it what later checks need to know, such as the latency and a safe level.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...core import Device, InputError, Signal
from ...core.arrays import NEAR_FULL_SCALE, Complex, Real, excerpt
from ...core.fourier import Spectrum

DRIVE_DB = -20.0  # the working level in dBFS, at which no soundcard distorts
PAD_S = 0.15  # of silence at each end of a signal, for filters that ring before and after
RAMP_S = 0.01  # from one level to the next, so that a step makes no click
SETTLE_S = 0.1  # after a change of level, for the card's filters to settle
ATTEMPTS = 3  # tries at a capture in which the card reports no dropout
KAISER_BETA = 12.0  # side lobes at -90 dB
MAIN_LOBE_BINS = 4.0  # from the centre of that window's main lobe to its first zero
ROUNDING_POWER = 1e-16  # re the strongest tone. What lies 160 dB down is rounding error, not a tone.
DROPOUT_ADVICE = "Close other programs or enlarge the card's buffer, and qualify again"


@dataclass(frozen=True)
class Reading:
    """A measured quantity, with a value for each looped input or one for the card. `note` says why any is None."""

    label: str
    values: tuple[float | None, ...]
    unit: str
    note: str = ""


@dataclass(frozen=True)
class Fault:
    """A defect of the card or its set-up: a `code` for scripts, its worst `size`, the evidence, and what to do."""

    code: str
    size: float | None
    unit: str
    message: str
    advice: str


@dataclass
class Qualification:
    """The result of a loopback test.

    Attributes
    ----------
    rate : int
        The sample rate in Hz.
    inputs : tuple of int
        The numbers of the inputs that were found to be looped.
    readings : dict of str to Reading
        The measured quantities, by key.
    thd_db : dict of int to Reading
        The total harmonic distortion, by the level in dBFS.
    faults : list of Fault
        What is wrong, with each code at most once.
    unchecked : list of str
        What could not be tested, and why.
    """

    rate: int
    inputs: tuple[int, ...] = ()
    readings: dict[str, Reading] = field(default_factory=dict)
    thd_db: dict[int, Reading] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def add_reading(self, key: str, label: str, values: Iterable[float | None], unit: str, absent: str = "") -> None:
        """Enter a reading. `absent` is the reason for any value that is None."""
        floats = tuple(None if value is None else float(value) for value in values)
        self.readings[key] = Reading(label, floats, unit, absent if None in floats else "")

    def add_fault(self, code: str, size: float | None, unit: str, message: str, advice: str) -> None:
        """Enter a fault, unless there already is one with its code."""
        if all(fault.code != code for fault in self.faults):
            self.faults.append(Fault(code, None if size is None else float(size), unit, message, advice))


class TruncatedError(Exception):
    """A recording ended before the signal had come back."""


class Loopback:
    """A card with one or two outputs, each wired to an input, and what the checks have learnt about it so far.

    Attributes
    ----------
    inputs, loops
        The numbers of the inputs that the outputs should reach, and how many of them, from the first, really are wired.
        A loop is one such path from an output through a cable to an input.
    ceiling_db, drive_db
        The limit to every true peak, and the level for the quiet checks, in dBFS.
    gain_db
        The highest gain among the loops.
    pad, latency_range
        The silence before and after each signal, and the least and the greatest latency seen, in samples.
    settle_s
        How long the loop takes to reach a steady state.
    clock_ratio
        The samples that are recorded for each one played.
    dc_offset, silence, noise_power
        For each input: its DC offset, a recording of silence without that, and the power of white noise of the density
        that it has under a tone.
    silence_cause
        What the device said of its latest capture, if that held nothing but zeros.
    """

    def __init__(self, device: Device, inputs: Sequence[int], ceiling_db: float | None) -> None:
        self.device = device
        self.rate = device.rate
        self.result = Qualification(self.rate)
        self.inputs = tuple(inputs)
        self.loops = len(inputs)
        self.ceiling_db = math.inf if ceiling_db is None else ceiling_db
        self.drive_db = min(DRIVE_DB, self.ceiling_db - 6)  # the crosstalk test peaks 6 dB higher
        self.gain_db = 0.0
        self.pad = round(PAD_S * self.rate)
        self.latency_range = (0.0, 0.0)
        self.settle_s = SETTLE_S
        self.clock_ratio = 1.0
        self.dc_offset: Real = np.zeros((len(inputs), 1))
        self.silence: Real = np.zeros((len(inputs), 1))
        self.noise_power: Real = np.zeros(len(inputs))
        self.silence_cause = ""

    def play(self, samples: Real, output: int | None = None) -> Real:
        """Play a signal, and return every input from `pad` samples before it, without the DC offset.

        One row of samples goes to all outputs, or only to the one with the index `output`.
        """
        feeds = np.ones(len(self.inputs)) if output is None else np.eye(len(self.inputs))[output]
        signal = Signal(excerpt(feeds[:, None] * samples, -self.pad, samples.shape[-1] + self.pad), self.rate)
        for _ in range(ATTEMPTS):
            capture = self.device.play_record(signal)
            if not (dropouts := sum(finding.code == "dropout" for finding in capture.findings)):
                break
        else:
            message = f"the card reported dropouts in {ATTEMPTS} takes running, so other readings may be wrong"
            self.result.add_fault("dropout", dropouts, "in one take", message, DROPOUT_ADVICE)
        self.silence_cause = next((each.message for each in capture.findings if each.code == "no_signal"), "")
        if capture.recording.channels != len(self.inputs):
            mismatch = f"the device records {capture.recording.channels} channel(s) for {len(self.inputs)} played"
            raise InputError(f"{mismatch}. Open it with one input for each output")
        return capture.recording.samples - self.dc_offset

    def play_steps(self, period: Real, gains: Real | Sequence[float], length: int) -> list[Real]:
        """Play a periodic signal at several gains in turn, and return `length` settled samples of each step.

        `gains` has one value for each step, or the shape (steps, outputs). All steps are in one capture, so they share
        one latency, and each is read at the same place in the period. Guard times allow for a latency outside the range
        seen so far. Raises TruncatedError if the recording ends too soon.
        """
        levels = np.reshape(gains, (len(gains), -1))
        least, greatest = self.latency_range
        guard = math.ceil(greatest - least + RAMP_S * self.rate)
        settling = math.ceil(self.settle_s * self.rate + 2 * guard)
        step = math.ceil((settling + length + guard) / len(period)) * len(period)
        rise = np.linspace(0, 1, round(RAMP_S * self.rate))
        envelope = np.hstack([np.repeat(levels.T, step, axis=1), np.outer(levels[-1], rise[::-1])])
        for index, before in enumerate(np.vstack([0 * levels[0], levels[:-1]])):
            envelope[:, index * step :][:, : len(rise)] = before[:, None] + np.outer(levels[index] - before, rise)
        recorded = self.play(envelope * np.resize(period, envelope.shape[-1]))
        starts = [round((self.pad + least + n * step + settling) * self.clock_ratio) for n in range(len(levels))]
        if starts[-1] + length > recorded.shape[-1]:
            raise TruncatedError
        return [recorded[:, start : start + length] for start in starts]

    def read_tones(self, samples: Real, frequencies_hz: Real) -> tuple[Complex, Real]:
        """Return the complex amplitudes of tones that were played, and the noise power in each, as (inputs, tones).

        The noise is read from eight bins on each side of a tone, beyond the window's main lobe. The median of such
        powers is ln 2 times their mean. It is never taken to be less than the input's white noise.
        """
        window = np.kaiser(samples.shape[-1], KAISER_BETA)
        window *= 2 / window.sum()
        spectrum = Spectrum(samples * window, 0)
        frequencies = frequencies_hz / self.rate / self.clock_ratio
        side_bins = np.outer([-1, 1], MAIN_LOBE_BINS + 1 + np.arange(8)).ravel()
        beside = np.abs(spectrum(frequencies[:, None] + side_bins / len(window))) ** 2
        noise = np.maximum(np.median(beside, axis=-1) / np.log(2), self.noise_power[:, None] * np.sum(window**2))
        amplitudes = spectrum(frequencies)
        return amplitudes, np.maximum(noise, ROUNDING_POWER * np.max(np.abs(amplitudes)) ** 2)

    def is_clipped(self, samples: Real) -> bool:
        """Return whether a recording, with its DC offset put back, reaches full scale."""
        return bool(np.abs(samples + self.dc_offset).max() >= NEAR_FULL_SCALE)
