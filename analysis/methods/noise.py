"""The method `noise`: a dual-channel analyser, whose stimulus is Gaussian noise or any audio file.

This module makes the stimulus. `deconvolution.dual_channel` fits the response to the input and the output by least
squares, and gives the coherence and the H1 and H2 estimators. `deconvolution.segments` averages the spectra of segments
instead, as an FFT analyser does.
"""

from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, InputError
from ...core.arrays import Real, fades
from ...core.audio import read_at_rate
from ...core.fourier import fast_length
from ...core.model import Seed
from ...core.seeds import generator
from ..deconvolution.dual_channel import estimate_dual_channel
from ..deconvolution.repetition import Repetition
from ..deconvolution.segments import estimate_by_segments
from ..estimate import Estimate
from .base import FADE_S, MIN_SAMPLES, Colour, Method, Seconds, band_taper

_CREST_FACTOR = 3.5  # noise is clipped at this times its RMS, 1 sample in 2,000, or its peak would grow with length


class NoiseAnalyser(Method):
    """The two-channel analyser, with H1, H2 and coherence, on Gaussian noise or on any file.

    The response is the least-squares fit to the whole signal, so neither delay nor reverberation lowers the coherence.
    A recorded reference channel is taken as the input. `Estimate.curves` has `coherence`, `h1_gain_db` (Sxy / Sxx,
    which noise at the output does not bias) and `h2_gain_db` (Syy / Syx, which noise at the input does not bias).

    With `segment_s`, the response is the H1 of an FFT analyser instead: the spectra of Hann-windowed segments, which
    overlap by half, are averaged. That reads reverberation low, unless the segments are several times as long.
    """

    kind = "noise"
    explanation = (
        "Two-channel analyser: noise that never repeats, or music, is compared with what comes back. The coherence "
        "tells how much of that is the device's linear response. It needs the most time for a given accuracy."
    )
    drive = "broadband"

    duration_s: Seconds = Field(default=8.0, gt=0, description="The length of the noise, for each repeat.")
    gap_s: Seconds = Field(default=1.0, description="The silence at the end.")
    spectrum: Colour = Field(default="pink", description="The spectrum in the band.")
    file: Path | None = Field(default=None, description="A file to play in place of noise, in mono and resampled.")
    response_s: Seconds | None = Field(
        default=None, description="The response's length; by default a quarter of one repeat, up to 2 s."
    )
    seed: Seed = Field(default=0, description="The seed of the noise.")
    segment_s: Seconds | None = Field(
        default=None, description="Averages the spectra of segments this long, in place of the fit to the whole signal."
    )

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.segment_s is not None and self.response_s is not None:
            raise InputError("the response is as long as a segment, so give segment_s or response_s, and not both")
        key = "response_s" if self.segment_s is None else "segment_s"
        length = self._response_samples
        if length < MIN_SAMPLES:
            raise InputError(f"the response would have {length} samples, and needs {MIN_SAMPLES}. Lengthen it")
        if length > self.repeats * self._repeat_samples / 2:
            raise InputError(f"{key} is {length / self.rate:g}, which is over half of the stimulus. Lengthen that")
        return self

    @property
    def _repeat_samples(self) -> int:
        """The length of one repeat: that of the file, or else `duration_s`."""
        if self.file:
            return read_at_rate(self.file, self.rate, is_response=False).signal.length
        return round(self.duration_s * self.rate)

    @property
    def _response_samples(self) -> int:
        if self.segment_s is not None:
            return int(self.segment_s * self.rate / 2 + 0.25) * 2  # even, for an overlap of exactly half
        if self.response_s is None:
            return min(self._repeat_samples // 4, 2 * self.rate)
        return round(self.response_s * self.rate)

    def _length(self) -> int:
        return self.repeats * self._repeat_samples + self._gap

    def _waveform(self) -> Real:
        """Return the file, once for each repeat, or else one stretch of band-limited noise as long as all repeats."""
        if self.file:
            sound = read_at_rate(self.file, self.rate, is_response=False).signal.samples.mean(axis=0)
            if not sound.any():
                raise InputError(f"file: {self.file} is silent, or its channels cancel")
            return np.pad(np.tile(sound, self.repeats), (0, self._gap))
        length = self.repeats * self._repeat_samples
        white = generator(self.seed, "noise").standard_normal(fast_length(length))
        frequencies_hz = fft.rfftfreq(len(white), 1 / self.rate)
        gains = band_taper(frequencies_hz, self._band_hz)
        if self.spectrum == "pink":
            gains /= np.sqrt(np.maximum(frequencies_hz, self.f1_hz))
        noise = fft.irfft(fft.rfft(white) * gains)[:length]
        noise = noise.clip(-_CREST_FACTOR * noise.std(), _CREST_FACTOR * noise.std())
        fade = min(round(FADE_S * self.rate), length // 10)
        return np.pad(noise * fades(length, fade, fade), (0, self._gap))

    def _repetition(self, played: Real) -> Repetition | None:
        period = self._repeat_samples
        return Repetition(0, period, self.repeats, period) if self.file and self.repeats > 1 else None

    def _estimate(self, capture: Capture) -> Estimate:
        period = self._repeat_samples if self.file else 0  # noise never repeats
        estimator = estimate_dual_channel if self.segment_s is None else estimate_by_segments
        return estimator(capture, self._response_samples, self._band_hz, period)

    def _against_reference(self, capture: Capture) -> Estimate:
        """Take the reference channel as the input, so that the coherence leaves out the soundcard and its clock."""
        assert capture.reference is not None
        if not capture.reference.samples.any():
            return super()._against_reference(capture)
        return replace(self._estimate(replace(capture, played=capture.reference, reference=None)), referenced=True)
