"""The interface of every method.

The same chirp before and after a stimulus. Their distance in the recording gives the clock drift.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, InputError, Signal
from ...core.arrays import Band, Real, amplitude, excerpt, fades, power_db
from ...core.fourier import fast_length
from ...core.limits import check_size
from ...core.model import AnyCase, Model, Positive, Rate, require_below_nyquist
from ..deconvolution.inverse import linear_lags
from ..deconvolution.reference import against_last_channel, with_reference_channel
from ..deconvolution.repetition import Repetition, repetition_in
from ..estimate import Estimate

_CHIRP_S = 0.25
_PAUSE_S = 0.5


@dataclass(frozen=True)
class Markers:
    """Pause, chirp, pause at each end, so that both chirps start in silence and ring out."""

    rate: int
    band_hz: Band
    gap: int

    @property
    def length(self) -> int:
        """Of one chirp."""
        return round(_CHIRP_S * self.rate)

    @property
    def pause(self) -> int:
        """The silence on each side of it."""
        return max(round(_PAUSE_S * self.rate), self.gap)

    @property
    def margin(self) -> int:
        """What is added at each end."""
        return self.length + 2 * self.pause

    def around(self, samples: Real, peak: float) -> Real:
        """The stimulus between its markers."""
        marker = np.pad(peak * self._chirp(), self.pause)
        return np.concatenate([marker, samples, marker])

    def delay(self, capture: Capture) -> int:
        """The sample of the recording at which the stimulus starts, to a few milliseconds."""
        recording, distance = capture.recording.samples, capture.played.length - self.margin
        samples = recording[recording.var(axis=-1).argmax()]
        samples = samples - samples.mean()
        block, size = max(self.length // 32, math.ceil(5e-4 * distance)), fast_length(len(samples) + self.length)
        count, apart = len(samples) // block + 1, round(distance / block)

        def blocks(values: Real) -> Real:
            return excerpt(values, -apart * block, (count + apart + 2) * block).reshape(-1, block) ** 2

        # Compression raises a chirp above its own surroundings, as it does no other sound.
        lags = blocks(linear_lags(samples, fft.rfft(self._chirp(), size).conj(), 1)[1:])
        level = np.convolve(lags.mean(axis=-1), np.ones(33) / 33, "same")
        peaks = lags.max(axis=-1) / (level + 1e-3 * level.max() + 1e-300)
        near = np.maximum(np.maximum(np.roll(peaks, 1), np.roll(peaks, -1)), peaks)
        # If one marker was not recorded, the stimulus lies on the side where the sound is.
        sound = np.cumsum(np.sqrt(blocks(samples).mean(axis=-1)))
        scores = (peaks[:-apart] + near[apart:]) * np.sqrt(sound[apart:] - sound[:-apart])
        return (int(scores.argmax()) - apart) * block + block // 2 - self.pause

    def removed(self, capture: Capture) -> Capture:
        """The capture between the markers, on the same time axis."""
        played, delay, spare = capture.played, self.delay(capture), self.pause // 4
        first = max(delay + self.margin - spare, 0)
        stop = min(delay + played.length - self.margin + self.pause - spare, capture.recording.length)
        if stop - first < (played.length - 2 * self.margin) // 4:  # noise alone puts the markers anywhere
            first, stop = 0, capture.recording.length

        def cut(signal: Signal, first: int, stop: int) -> Signal:
            return Signal(signal.samples[:, first:stop], self.rate, signal.start_s + first / self.rate)

        return replace(
            capture,
            recording=cut(capture.recording, first, stop),
            played=cut(played, self.margin, -self.margin),
            reference=capture.reference and cut(capture.reference, first, stop),
        )

    def _chirp(self) -> Real:
        """It falls, as the square of the time that is left, so no method's sweep resembles it."""
        low, high = self.band_hz
        low, high = max(low, high / 50), high - 0.2 * (high - low)
        frequencies = (low + (high - low) * np.linspace(1, 0, self.length) ** 2) / self.rate
        chirp: Real = np.sin(2 * np.pi * np.cumsum(frequencies)) * fades(self.length, *[self.length // 10] * 2)
        return chirp


Seconds = Annotated[float, Field(ge=0, le=1e6)]


class Method(Model):
    """A stimulus and the estimator that belongs to it."""

    kind: ClassVar[str]
    explanation: ClassVar[str] = ""  # for a newcomer: what it sounds like, and what it is good and bad at
    drive: ClassVar[Literal["tone", "broadband"]]  # which linear response of a nonlinear device it estimates

    rate: Rate = Field(description="The sample rate.")
    f1_hz: Positive = Field(default=10.0, description="The lowest frequency.")
    f2_hz: Positive | None = Field(
        default=None, description="The highest: 22 kHz, or 0.48 of the rate if that is lower."
    )
    duration_s: Seconds = Field(default=2.0, gt=0, description="The length of one sweep or period.")
    level_db: float = Field(default=-20.0, ge=-200, le=0, description="The sample peak in dBFS.")
    repeats: int = Field(default=1, ge=1, description="How many sweeps or periods are averaged.")
    gap_s: Seconds = Field(default=0.0, description="The silence at the end.")
    against: Annotated[Literal["reference", "stimulus"], AnyCase] = Field(
        default="reference", description="What the response is relative to, if a reference channel was recorded."
    )
    markers: bool = Field(default=False, description="Whether a chirp at each end is added, to measure clock drift.")

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        low, high = self._band_hz
        require_below_nyquist("f1", low, self.rate)
        require_below_nyquist("f2", high, self.rate, or_equal=True)
        if low >= high:
            raise InputError(f"f1 is {low:g} Hz, which is not below f2 ({high:g} Hz)")
        check_size("the stimulus", self._length() + 2 * self._margin)
        return self

    def stimulus(self) -> Signal:
        """The signal to play."""
        waveform = self._waveform()
        peak = amplitude(self.level_db)
        samples = waveform * (peak / np.abs(waveform).max())
        return Signal(self._markers.around(samples, peak) if self.markers else samples, self.rate)

    def estimate(self, capture: Capture) -> Estimate:
        """The response that a capture of this method's stimulus shows."""
        capture = self._unmarked(capture)
        if capture.reference is None or self.against == "stimulus":
            return self._estimate(capture)
        return self._against_reference(capture)

    def tone_level_db(self, stimulus: Signal) -> float:
        """The peak level of the sines in the stimulus, for a method whose drive is a tone."""
        return power_db(float(np.max(stimulus.samples**2)))

    def _against_reference(self, capture: Capture) -> Estimate:
        return against_last_channel(self._estimate(with_reference_channel(capture)))

    def _unmarked(self, capture: Capture) -> Capture:
        """The checked capture, as if no markers had been played."""
        self._check(capture)
        return self._markers.removed(capture) if self.markers else capture

    def _repetition(self, played: Real) -> Repetition | None:
        """What comes more than once in the stimulus, which is `played` without its markers."""
        return repetition_in(played)

    def _check(self, capture: Capture) -> None:
        played, length = capture.played, self._length() + 2 * self._margin
        if (played.rate, played.channels, played.length) != (self.rate, 1, length):
            raise InputError(
                f"the capture played {played}, and this method's stimulus has one channel of {length} samples "
                f"at {self.rate} Hz. Use the method that made the stimulus"
            )
        if not played.samples.any():
            raise InputError("the stimulus is silent")

    @property
    def _band_hz(self) -> Band:
        return self.f1_hz, self.f2_hz or min(22000.0, 0.48 * self.rate)

    @property
    def _gap(self) -> int:
        return round(self.gap_s * self.rate)

    @property
    def _markers(self) -> Markers:
        return Markers(self.rate, self._band_hz, self._gap)

    @property
    def _margin(self) -> int:
        """The samples that the markers add at each end."""
        return self._markers.margin if self.markers else 0

    @abstractmethod
    def _length(self) -> int:
        """The number of samples in the stimulus, without making it. Parameters that give none are refused here."""

    @abstractmethod
    def _waveform(self) -> Real:
        """The stimulus at any level."""

    @abstractmethod
    def _estimate(self, capture: Capture) -> Estimate: ...
