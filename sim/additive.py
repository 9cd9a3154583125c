"""The base of the stages that add a steady noise at a stated level."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ..core.arrays import Real, amplitude
from ..core.errors import InputError
from ..core.model import Decibels
from .context import Context
from .stage import NoisePart, Stage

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
