"""The method `noise`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import Capture, InputError
from ...core.arrays import Real, fades, ramp
from ...core.audio import load
from ...core.fourier import fast_length
from ...core.model import AnyCase, Seed
from ...core.seeds import generator
from ..deconvolution.dual_channel import estimate_two_channel
from ..deconvolution.repetition import Repetition
from ..estimate import Estimate
from .base import Method, Seconds

_SHORTEST = 256
_FADE_S = 0.01
_CREST = 3.5


class NoiseAnalyser(Method):
    """The two-channel analyser, with H1, H2 and coherence, on Gaussian noise or on any file."""

    kind = "noise"
    explanation = (
        "Two-channel analyser: noise that never repeats, or music, is compared with what comes back. The coherence "
        "tells how much of that is the device's linear answer. It needs the most time for a given accuracy."
    )
    drive = "broadband"

    duration_s: Seconds = Field(default=8.0, gt=0, description="The length of the noise, for each repeat.")
    gap_s: Seconds = Field(default=1.0, description="The silence at the end.")
    spectrum: Annotated[Literal["pink", "white"], AnyCase] = Field(
        default="pink", description="The spectrum in the band."
    )
    file: Path | None = Field(default=None, description="Or a file to play whole, mixed to one channel and resampled.")
    response_s: Seconds | None = Field(default=None, description="The response's length; by default a quarter, or 2 s.")
    seed: Seed = Field(default=0, description="Of the noise.")

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self._kept < _SHORTEST:
            raise InputError(f"the response would have {self._kept} samples, and needs {_SHORTEST}. Lengthen it")
        if self._kept > self._sounding / 2:
            raise InputError(f"response_s is {self.response_s:g}, which is over half of the stimulus. Lengthen that")
        return self

    @property
    def _sounding(self) -> int:
        return self.repeats * self._once

    @property
    def _once(self) -> int:
        return load(self.file, self.rate, whole=False)[0].length if self.file else round(self.duration_s * self.rate)

    @property
    def _kept(self) -> int:
        return min(self._once // 4, 2 * self.rate) if self.response_s is None else round(self.response_s * self.rate)

    def _length(self) -> int:
        return self._sounding + self._gap

    def _waveform(self) -> Real:
        if self.file:
            if not (sound := load(self.file, self.rate, whole=False)[0].samples.mean(axis=0)).any():
                raise InputError(f"file: {self.file} is silent, or its channels cancel")
            return np.pad(np.tile(sound, self.repeats), (0, self._gap))
        size, (low, high) = fast_length(self._sounding), self._band_hz
        f = fft.rfftfreq(size, 1 / self.rate)
        gains = ramp(2 * f / low - 1) * ramp(1 - 20 * (f / high - 1))
        if self.spectrum == "pink":
            gains /= np.sqrt(np.maximum(f, low))
        noise = fft.irfft(fft.rfft(generator(self.seed, "noise").standard_normal(size)) * gains)[: self._sounding]
        fade = min(round(_FADE_S * self.rate), len(noise) // 10)
        # Left alone, the peak would grow with the length, and lower the RMS that fits under the level.
        noise = noise.clip(-_CREST * noise.std(), _CREST * noise.std())
        return np.pad(noise * fades(len(noise), fade, fade), (0, self._gap))

    def _repetition(self, played: Real) -> Repetition | None:
        return Repetition(0, self._once, self.repeats, self._once) if self.file and self.repeats > 1 else None

    def _estimate(self, capture: Capture) -> Estimate:
        return estimate_two_channel(capture, self._kept, self._band_hz, self._once if self.file else 0)

    def _against_reference(self, capture: Capture) -> Estimate:
        """The reference is the input, so that coherence leaves out the soundcard and its clock."""
        assert capture.reference is not None
        if not capture.reference.samples.any():
            return super()._against_reference(capture)
        direct = replace(capture, played=capture.reference, reference=None)
        return replace(self._estimate(direct), referenced=True)
