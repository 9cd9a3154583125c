"""`Method`, the interface of every measurement method.

A method is an immutable set of parameters. `stimulus()` gives the signal to play, and `estimate(capture)` the response
that its recording shows. This class sets the level, adds and removes the markers, and divides by a reference channel.
Markers are timing chirps at both ends of the stimulus. A reference channel is a loopback, recorded beside the device.
f1 and f2 are the lowest and the highest frequency. A subclass supplies `_length`, `_waveform` and `_estimate`.
"""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...core import Capture, InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Band, Real, db_to_amplitude, power_db, ramp
from ...core.limits import check_size
from ...core.memory import check_memory
from ...core.model import AnyCase, Model, Positive, Rate, require_below_nyquist
from ..deconvolution.reference import append_reference_channel, divide_by_last_channel
from ..deconvolution.repetition import Repetition, find_repetition
from ..distortion.separation import low_cut
from ..estimate import Estimate
from .markers import Markers

Seconds = Annotated[float, Field(ge=0, le=1e6)]
Colour = Annotated[Literal["pink", "white"], AnyCase]

MIN_SAMPLES = 256  # in a sweep, a period or a response; fewer leave no room for the windows that cut the response
FADE_S = 0.01  # at the ends of noise and of steady tones, which is enough to avoid a click
THIRD_OCTAVE_WIDTH = 0.23  # of a band's centre frequency: 2^(1/6) - 2^(-1/6)
MAX_DEFAULT_FREQUENCY = 0.48  # of the rate, which leaves 4 % below the Nyquist frequency for a stimulus's skirt
_DEFAULT_F2_HZ = 22000.0  # above the audio band, so that the fade-out spares 20 kHz
_STIMULUS_BYTES = 24  # of memory at least for each sample: the waveform, the same at its level, and the signal
MIN_PAUSE_S = 0.5  # between unlike parts of a stimulus, such as a marker and a sweep, for reverberation to decay


class Method(Model):
    """A stimulus and the estimator that belongs to it.

    The fields are the parameters that all methods share. They are given by keyword, and checked at once.

    Attributes
    ----------
    kind : str
        The method's name on the command line and in scenario files.
    explanation : str
        For a newcomer: what the stimulus sounds like, and what the method is good and bad at.
    drive : {"tone", "broadband"}
        Which linear response of a nonlinear device the method estimates: the gain of a sine's fundamental, or the
        best linear approximation for a broadband signal.

    Raises
    ------
    InputError
        If a parameter is unknown or out of range, or the parameters together give no stimulus.
    """

    kind: ClassVar[str]
    explanation: ClassVar[str] = ""
    drive: ClassVar[Literal["tone", "broadband"]]

    rate: Rate = Field(description="The sample rate.")
    f1_hz: Positive = Field(default=10.0, description="The lowest frequency.")
    f2_hz: Positive | None = Field(
        default=None, description="The highest frequency; by default 22 kHz, or 0.48 of the rate if that is lower."
    )
    duration_s: Seconds = Field(default=2.0, gt=0, description="The length of one sweep or period.")
    level_db: float = Field(
        default=-20.0,
        ge=-200,
        le=0,
        description="The sample peak in dBFS. In a scenario or a run, it is the true peak.",
    )
    repeats: int = Field(default=1, ge=1, description="How many sweeps or periods are averaged.")
    gap_s: Seconds = Field(default=0.0, description="The silence at the end.")
    against: Annotated[Literal["reference", "stimulus"], AnyCase] = Field(
        default="reference", description="What the response is relative to, if a reference channel was recorded."
    )
    markers: bool = Field(default=False, description="Whether a chirp at each end is added, to measure clock drift.")

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        low_hz, high_hz = self._band_hz
        require_below_nyquist("f1", low_hz, self.rate)
        require_below_nyquist("f2", high_hz, self.rate, or_equal=True)
        if low_hz >= high_hz:
            raise InputError(f"f1 is {low_hz:g} Hz, which is not below f2 ({high_hz:g} Hz)")
        check_size("the stimulus", self._length() + 2 * self._margin)
        return self

    def stimulus(self) -> Signal:
        """Return the signal to play.

        Returns
        -------
        Signal
            One channel whose sample peak is `level_db`, with its repeats, its gap and any markers.
        """
        check_memory("making the stimulus", _STIMULUS_BYTES * self._length())
        waveform = self._waveform()
        peak = db_to_amplitude(self.level_db)
        samples = waveform * (peak / np.abs(waveform).max())
        return Signal(self._markers.add_to(samples, peak) if self.markers else samples, self.rate)

    @checks_signals
    def estimate(self, capture: Capture) -> Estimate:
        """Estimate the response from a recording of this method's stimulus. Nothing is repaired; `examine` does that.

        Parameters
        ----------
        capture : Capture
            What was played and recorded. The recording may have several channels and any latency.

        Returns
        -------
        Estimate
            The impulse response at its true gain, with whatever else the method measures. It is relative to the
            capture's reference channel if there is one, unless `against` is "stimulus".

        Raises
        ------
        InputError
            If what was played is silent, or has not the rate, length and single channel of this method's stimulus.
        """
        capture = self._without_markers(capture)
        if capture.reference is None or self.against == "stimulus":
            return self._estimate(capture)
        return self._against_reference(capture)

    @checks_signals
    def tone_level_db(self, stimulus: Signal) -> float:
        """Return the level at which a method whose `drive` is "tone" drives the device.

        Parameters
        ----------
        stimulus : Signal
            This method's stimulus, as it is played.

        Returns
        -------
        float
            The peak level of the sines in it, in dBFS.
        """
        return power_db(float(np.max(stimulus.samples**2)))

    @abstractmethod
    def _length(self) -> int:
        """Return the number of samples in `_waveform`, without making it. Refuse parameters that give no stimulus."""

    @abstractmethod
    def _waveform(self) -> Real:
        """Return the stimulus at any level, with its repeats and its gap, but with no markers."""

    @abstractmethod
    def _estimate(self, capture: Capture) -> Estimate:
        """Return the response re the stimulus, from a capture without markers."""

    def _against_reference(self, capture: Capture) -> Estimate:
        """Estimate the reference as one more channel, and divide the other channels' responses by its response."""
        return divide_by_last_channel(self._estimate(append_reference_channel(capture)))

    def _without_markers(self, capture: Capture) -> Capture:
        """Check that a capture is of this method's stimulus, and return it as if no markers had been played."""
        played = capture.played
        length = self._length() + 2 * self._margin
        if (played.rate, played.channels, played.length) != (self.rate, 1, length):
            raise InputError(
                f"the capture played {played}, and this method's stimulus has one channel of {length} samples "
                f"at {self.rate} Hz. Use the method that made the stimulus"
            )
        if not played.samples.any():
            raise InputError("the stimulus is silent")
        return self._markers.remove_from(capture) if self.markers else capture

    def _repetition(self, played: Real) -> Repetition | None:
        """Return where the stimulus repeats itself, for the diagnosis. `played` is the stimulus without markers."""
        return find_repetition(played)

    @property
    def _band_hz(self) -> Band:
        return self.f1_hz, self.f2_hz or min(_DEFAULT_F2_HZ, MAX_DEFAULT_FREQUENCY * self.rate)

    @property
    def _gap(self) -> int:
        """`gap_s` in samples."""
        return round(self.gap_s * self.rate)

    @property
    def _markers(self) -> Markers:
        return Markers(self.rate, self._band_hz, max(round(MIN_PAUSE_S * self.rate), self._gap))

    @property
    def _margin(self) -> int:
        """The samples that markers add at each end of the stimulus, or 0 without them."""
        return self._markers.margin if self.markers else 0


def band_taper(frequencies_hz: Real, band_hz: Band) -> Real:
    """Return a gain of 1 in a band, which falls by raised cosines to 0 an octave below it and 5 % above it."""
    return low_cut(frequencies_hz, band_hz[0]) * ramp(1 - 20 * (frequencies_hz / band_hz[1] - 1))
