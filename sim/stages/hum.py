"""The stage `hum`."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ...core.model import Decibels, Positive, require_below_nyquist
from ..additive import SteadyNoise
from ..context import Context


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
