"""The interface of every method."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..core import Capture, InputError, Signal
from ..core.arrays import Real, amplitude, power_db
from ..core.limits import check_size
from ..core.model import AnyCase, Model, Positive, Rate, require_below_nyquist
from .estimate import Band, Estimate
from .markers import Markers
from .reference import against_last_channel, with_reference_channel
from .repetition import Repetition, repetition_in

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
