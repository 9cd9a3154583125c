"""The method `ess`."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import fft

from ...core.arrays import Complex, Real
from ...core.model import AnyCase
from ..division import regularised_inverse
from .sweep import Sweep


class ExponentialSweep(Sweep):
    """Farina's exponential sine sweep.

    L = T / ln(f2 / f1), so it lasts exactly the duration T.
    """

    kind = "ess"
    explanation = (
        "Exponential sine sweep (Farina): one tone that glides from bass to treble, for the same time in each octave. "
        "It carries much energy for its peak, and its harmonic distortion lands ahead of the response, where it is "
        "cut off. A click during the sweep spoils the frequencies that were playing."
    )

    inverse: Annotated[Literal["division", "filter"], AnyCase] = Field(
        "division", description="Regularised division, or Farina's inverse filter."
    )

    @property
    def _time_constant_s(self) -> float:
        low, high = self._band_hz
        return self.duration_s / math.log(high / low)

    def _inverse(self, sweep: Real, size: int) -> Complex:
        if self.inverse == "division":
            low, high = self._steady_band_hz
            return regularised_inverse(sweep, size, (low / self.rate, high / self.rate))
        # The sweep reversed in time, and weighted by its frequency. A sweep of amplitude A has the power spectrum
        # A^2 rate^2 L / 4f, so this scale gives unit gain in the passband.
        constant = self._time_constant_s
        frequencies_hz = self.f1_hz * np.exp(np.arange(len(sweep)) / self.rate / constant)
        weights = 4 * frequencies_hz / (constant * (self._amplitude(sweep) * self.rate) ** 2)
        return fft.rfft(sweep * weights, size).conj()
