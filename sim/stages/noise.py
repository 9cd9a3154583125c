"""The stage `hum`.

The stage `noise_file`.

The stage `noise`.

The base of the stages that add a steady noise at a stated level.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ...core import InputError
from ...core.arrays import Complex, Real, amplitude, fades
from ...core.audio import load
from ...core.fourier import convolve, fast_length
from ...core.model import AnyCase, Decibels, Positive, require_below_nyquist
from ..stage import Context, NoisePart, Stage

BIN_HZ = 0.25


def a_weighting(frequencies_hz: Real) -> Real:
    """The A-weighting as a power ratio, from its four pole frequencies. It is 1 at 1 kHz."""
    f2 = np.append(frequencies_hz, 1000.0) ** 2
    power = f2**4 / ((f2 + 20.599**2) ** 2 * (f2 + 107.653**2) * (f2 + 737.862**2) * (f2 + 12194.217**2) ** 2)
    weights: Real = power[:-1] / power[-1]
    return weights


def spl_to_db(key: str, level_spl_db: float, context: Context) -> float:
    """A sound level as a level re 1.0."""
    if context.full_scale_spl_db is None:
        raise InputError(f"{key} needs the rig's sensitivity. Set full_scale_spl_db at the top of the rig")
    return level_spl_db - context.full_scale_spl_db


def spread(
    frequencies_hz: Real, amplitudes: Real, channels: int, *, coherent: bool, width_hz: float
) -> Iterable[NoisePart]:
    """One noise that all channels share, or one of this spectrum for each."""
    for weights in np.ones((1, channels)) if coherent else np.eye(channels):
        yield NoisePart(frequencies_hz, np.outer(weights, amplitudes).astype(np.complex128), width_hz)


def noise_bins_hz(rate: int) -> Real:
    """The frequencies at which a continuous spectrum is stated: the middles of steps of BIN_HZ."""
    return (np.arange(round(rate / 2 / BIN_HZ)) + 0.5) * BIN_HZ


class SteadyNoise(Stage):
    """Adds a noise to each channel."""

    fault = "noise"
    coherent: ClassVar[bool] = False  # whether every channel gets the same
    width_hz: ClassVar[float] = BIN_HZ  # of each frequency of its shape

    level_db: Decibels | None = Field(default=None, description="The RMS level re 1.0.")
    level_spl_db: Decibels | None = Field(default=None, description="Or the sound level.")
    level_dba: Decibels | None = Field(default=None, description="Or the A-weighted sound level.")

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        self.require_one_of("level_db", "level_spl_db", "level_dba")
        return self

    @abstractmethod
    def shape(self, context: Context) -> tuple[Real, Real]:
        """Frequencies in Hz, and the share of the power at each, on any scale."""

    @abstractmethod
    def waveform(self, channel: int, length: int, context: Context) -> Real:
        """The noise at an RMS of 1, for the `length` samples that the stage receives."""

    def parts(self, context: Context) -> Sequence[Stage]:
        self.shape(context)  # so that a bad file or frequency is refused before anything plays
        self._rms(context)
        return (self,)

    def process(self, samples: Real, context: Context) -> Real:
        noise = [self.waveform(channel, samples.shape[-1], context) for channel in range(len(samples))]
        return samples + self._rms(context) * np.stack(noise)

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        frequencies_hz, shares = self.shape(context)
        amplitudes = np.sqrt(shares / shares.sum()) * self._rms(context)
        return spread(frequencies_hz, amplitudes, channels, coherent=self.coherent, width_hz=self.width_hz)

    def _rms(self, context: Context) -> float:
        if self.level_db is not None:
            return amplitude(self.level_db)
        if self.level_spl_db is not None:
            return amplitude(spl_to_db("level_spl_db", self.level_spl_db, context))
        assert self.level_dba is not None
        frequencies_hz, shares = self.shape(context)
        weighted = np.average(a_weighting(frequencies_hz), weights=shares)
        return amplitude(spl_to_db("level_dba", self.level_dba, context)) / float(np.sqrt(weighted))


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


_SEAM_S = 0.02


class NoiseFile(SteadyNoise):
    """Noise from an audio file, played in a loop on the rig's clock. Its channels are dealt out in turn."""

    kind = "noise_file"

    file: Path = Field(description="The level is that of the whole file.")
    start_s: float | None = Field(
        default=None, ge=0, le=1e6, description="Where to begin; by default the seed chooses."
    )

    def shape(self, context: Context) -> tuple[Real, Real]:
        frequencies_hz, phasors = self._spectrum(context)
        return frequencies_hz, np.mean(np.abs(phasors) ** 2, axis=0)

    def waveform(self, channel: int, length: int, context: Context) -> Real:
        loop = self._loop(context)
        size = loop.shape[-1]
        start = context.lasting_random().integers(size) if self.start_s is None else round(self.start_s * context.rate)
        first = int(start) + round(context.clock_s * context.rate) - context.margin
        return np.resize(np.roll(loop[channel % len(loop)], -first), length)

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        frequencies_hz, phasors = self._spectrum(context)
        return [NoisePart(frequencies_hz, phasors[np.arange(channels) % len(phasors)] * self._rms(context))]

    def _loop(self, context: Context) -> Real:
        """The file at an RMS of 1. Its end fades into its start at constant power, so that the seam does not click."""
        samples = load(self.file, context.rate, whole=False)[0].samples
        seam = min(round(_SEAM_S * context.rate), samples.shape[-1] // 4)
        loop, angle = samples[:, : samples.shape[-1] - seam].copy(), np.linspace(0, np.pi / 2, seam)
        loop[:, :seam] = loop[:, :seam] * np.sin(angle) + samples[:, loop.shape[-1] :] * np.cos(angle)
        if not loop.any():
            raise InputError(f"file: {self.file} is silent")
        return loop / float(np.sqrt(np.mean(loop**2)))

    def _spectrum(self, context: Context) -> tuple[Real, Complex]:
        loop = self._loop(context)
        frequencies = fft.rfftfreq(loop.shape[-1])
        sides = np.where((frequencies == 0) | (frequencies == 0.5), 1, 2)
        return frequencies * context.rate, fft.rfft(loop) * np.sqrt(sides) / loop.shape[-1]


class Hum(SteadyNoise):
    """Mains hum with its harmonics, the same in every channel."""

    kind = "hum"
    coherent = True
    width_hz = 0.0

    frequency_hz: Positive = Field(default=50.0, description="The fundamental.")
    harmonics_db: tuple[Decibels, ...] = Field(
        default=(-12.0, -6.0, -24.0, -14.0, -30.0, -20.0),
        max_length=200,
        description="Orders 2, 3 and so on, re the first.",
    )

    def shape(self, context: Context) -> tuple[Real, Real]:
        require_below_nyquist("frequency_hz", self.frequency_hz, context.rate)
        frequencies_hz = self.frequency_hz * np.arange(1, len(self.harmonics_db) + 2)
        carried = frequencies_hz < context.rate / 2
        return frequencies_hz[carried], 10 ** (np.array([0, *self.harmonics_db]) / 10)[carried]

    def waveform(self, channel: int, length: int, context: Context) -> Real:
        frequencies_hz, shares = self.shape(context)
        random, times_s, hum = context.lasting_random(), context.times_s(length), np.zeros(length)
        for frequency_hz, share in zip(frequencies_hz, shares / shares.sum(), strict=True):
            hum += math.sqrt(2 * share) * np.sin(2 * np.pi * (frequency_hz * times_s + random.random()))
        return hum
