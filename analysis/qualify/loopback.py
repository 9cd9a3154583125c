"""The card under test, and what the checks have learnt about it so far.

What a checkout finds.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...core import Device, InputError, Signal
from ...core.arrays import Real, excerpt


@dataclass(frozen=True)
class Reading:
    """A value for each looped input, or one for the card. Where a value is None, `note` says why."""

    label: str
    values: tuple[float | None, ...]
    unit: str
    note: str = ""


@dataclass(frozen=True)
class Fault:
    """A `code` for scripts, the worst `size` among the inputs, the evidence, and what to do."""

    code: str
    size: float | None
    unit: str
    message: str
    advice: str


@dataclass
class Qualification:
    """The result for the looped `inputs`. `thd_db` has a reading for each level, and `unchecked` gives reasons."""

    rate: int
    inputs: tuple[int, ...] = ()
    readings: dict[str, Reading] = field(default_factory=dict)
    thd_db: dict[int, Reading] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def read(self, key: str, label: str, values: Iterable[float | None], unit: str, *, absent: str = "") -> None:
        """Enter a reading. `absent` is the reason for any None."""
        plain = tuple(None if value is None else float(value) for value in values)
        self.readings[key] = Reading(label, plain, unit, absent if None in plain else "")

    def blame(self, code: str, size: float | None, unit: str, message: str, advice: str) -> None:
        """Enter a fault, unless one of its kind is there."""
        if all(fault.code != code for fault in self.faults):
            self.faults.append(Fault(code, None if size is None else float(size), unit, message, advice))


FULL_SCALE = 0.99  # 8 bits reach 0.992
_PAD_S = 0.15  # of silence at each end, for filters that ring before and after
_RAMP_S = 0.01
_TAKES = 3


class TooLateError(Exception):
    """A recording ended before the answer had come back."""


class Bench:
    """Plays on the card's one or two outputs. `names` are the numbers of the inputs that they should reach."""

    def __init__(self, device: Device, names: Sequence[int], ceiling_db: float | None) -> None:
        self.device, self.rate, self.names = device, device.rate, tuple(names)
        self.ceiling_db = math.inf if ceiling_db is None else ceiling_db
        self.sheet = Qualification(self.rate)
        self.pad = round(_PAD_S * self.rate)
        self.looped = len(names)
        self.drive_db = min(-20.0, self.ceiling_db - 6)
        self.gain_db = 0.0  # the highest among the inputs
        self.latency = (0.0, 0.0)  # the least and the most, in samples
        self.settle_s = 0.1
        self.clock = 1.0  # recorded samples for each one played
        self.offset: Real = np.zeros((len(names), 1))
        self.silence: Real = np.zeros((len(names), 1))  # what the inputs record when nothing plays
        self.noise: Real = np.zeros(len(names))  # the power of white noise of the density that each input has

    def play(self, samples: Real, weights: Real | None = None) -> Real:
        """The inputs, less their DC offset, from `pad` samples before the signal. One row is fed in `weights`."""
        if samples.ndim == 1:
            samples = np.outer(np.ones(len(self.names)) if weights is None else weights, samples)
        signal = Signal(excerpt(samples, -self.pad, samples.shape[-1] + self.pad), self.rate)
        for _ in range(_TAKES):
            capture = self.device.play_record(signal)
            if not (dropouts := [finding for finding in capture.findings if finding.code == "dropout"]):
                break
        else:
            message = f"the card reported dropouts in {_TAKES} takes running, so other readings may be wrong"
            advice = "Close other programs or enlarge the card's buffer, and qualify again"
            self.sheet.blame("dropout", len(dropouts), "in one take", message, advice)
        if capture.recording.channels != len(self.names):
            raise InputError(
                f"the device records {capture.recording.channels} channel(s) for {len(self.names)} played. Open it "
                "with one input for each output"
            )
        return capture.recording.samples - self.offset

    def steps(self, period: Real, gains: Real, length: int) -> list[Real]:
        """Play a repeating signal at each row of `gains`, (steps, outputs), and give `length` settled samples of each.

        All steps are in one capture, so they share one latency, and each is read at the same place in the period.
        """
        least, most = self.latency
        guard = math.ceil(most - least + _RAMP_S * self.rate)  # the latency may lie outside the range seen so far
        lead = math.ceil(self.settle_s * self.rate + 2 * guard)
        step = math.ceil((lead + length + guard) / len(period)) * len(period)
        rise = np.linspace(0, 1, round(_RAMP_S * self.rate))
        envelope = np.repeat(gains.T, step, axis=1)
        for index, before in enumerate(np.vstack([0 * gains[0], gains[:-1]])):
            envelope[:, index * step :][:, : len(rise)] = before[:, None] + np.outer(gains[index] - before, rise)
        envelope = np.hstack([envelope, np.outer(gains[-1], rise[::-1])])
        recorded = self.play(envelope * np.resize(period, envelope.shape[-1]))
        starts = [round((self.pad + least + index * step + lead) * self.clock) for index in range(len(gains))]
        if starts[-1] + length > recorded.shape[-1]:
            raise TooLateError
        return [recorded[:, start : start + length] for start in starts]

    def clipped(self, samples: Real) -> bool:
        """Whether a recording reaches full scale."""
        return bool(np.abs(samples + self.offset).max() >= FULL_SCALE)
