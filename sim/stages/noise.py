"""The stage `noise`."""

from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core.arrays import Real, fades
from ...core.errors import InputError
from ...core.fourier import convolve, fast_length
from ...core.model import AnyCase, Positive
from ..additive import SteadyNoise, noise_bins_hz
from ..context import Context

_LOWEST_HZ = 10.0  # pink and brown noise have no finite power without such a limit

Points = tuple[tuple[Positive, Annotated[float, Field(ge=-500, le=500)]], ...]


class Noise(SteadyNoise):
    """Gaussian noise, independent in each channel."""

    kind = "noise"

    spectrum: Annotated[Literal["white", "pink", "brown", "speech"], AnyCase] = Field(
        default="white", description="Pink and brown begin at 10 Hz."
    )
    shape_db: Points | None = Field(
        default=None,
        min_length=1,
        description="Or pairs of Hz and dB per hertz on any scale, joined over log frequency.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape_db and self.spectrum != "white":
            raise InputError("give spectrum or shape_db, not both")
        if self.shape_db and np.any(np.diff([hz for hz, _ in self.shape_db]) <= 0):
            raise InputError("the frequencies of shape_db must rise")
        return self

    def shape(self, context: Context) -> tuple[Real, Real]:
        return _shape(self.shape_db or self.spectrum, context.rate)

    def waveform(self, channel: int, length: int, context: Context) -> Real:
        taps = _colouring(self.shape_db or self.spectrum, context.rate)
        # The level is made exact over the stimulus, or a second if that is longer. No other stage changes that span.
        level_span = slice(context.margin, context.margin + max(context.played, context.rate))
        needed = max(length, level_span.stop)
        white = context.white(channel, -context.margin - len(taps) + 1, needed - context.margin)
        noise = convolve(white, taps)[len(taps) - 1 : len(white)]
        return noise[:length] / float(np.sqrt(np.mean(noise[level_span] ** 2)))


@lru_cache(maxsize=8)
def _shape(spectrum: str | Points, rate: int) -> tuple[Real, Real]:
    frequencies_hz = noise_bins_hz(rate)
    return frequencies_hz, _density(spectrum, frequencies_hz)


def _density(spectrum: str | Points, frequencies_hz: Real) -> Real:
    f = np.maximum(frequencies_hz, 1e-3)
    if not isinstance(spectrum, str):
        hz, levels_db = np.transpose(spectrum)
        shaped: Real = 10 ** (np.interp(np.log(f), np.log(hz), levels_db - levels_db.max()) / 10)
        return shaped
    if spectrum == "white":
        return np.ones_like(f)
    if spectrum == "speech":  # the cubic in log f of ITU-T P.50, continued at -12 dB an octave above 8 kHz
        level_db = np.polyval([16.7124, -157.745, 465.439, -376.44], np.log10(np.minimum(f, 8000)))
        speech: Real = 10 ** (level_db / 10) * np.minimum(1, 8000 / f) ** 4
        return speech
    return f ** (-1.0 if spectrum == "pink" else -2.0) / (1 + (_LOWEST_HZ / f) ** 8)


@lru_cache(maxsize=8)
def _colouring(spectrum: str | Points, rate: int) -> Real:
    if spectrum == "white":
        return np.ones(1)
    size = fast_length(rate)
    taps = fft.irfft(np.sqrt(_density(spectrum, fft.rfftfreq(size, 1 / rate))), size)
    return np.roll(taps, size // 2) * fades(size, size // 4, size // 4)
