"""The method `ess`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import fft

from ...core.arrays import Complex, Real
from ...core.model import AnyCase
from ..distortion.glide import Glide
from .sweep import PlainExponential


class ExponentialSweep(PlainExponential):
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
        default="division", description="Regularised division, or Farina's inverse filter."
    )
    synchronize_phases: bool = Field(
        default=True, description="Whether the harmonics' phases are corrected. Farina's are off by -(n-1) 2 pi f1 L."
    )

    def _phase_errors(self, glide: Glide, frequencies_hz: Real) -> Real:
        turn = 0.0 if self.synchronize_phases else glide.turn
        return super()._phase_errors(glide, frequencies_hz) + turn * np.arange(self.orders)[:, None]

    def _inverse(self, rising: Real, size: int) -> Complex:
        if self.inverse == "division":
            return super()._inverse(rising, size)
        # The sweep reversed in time, and weighted by its frequency. A sweep of amplitude A has the power spectrum
        # A^2 rate^2 L / 4f, so this scale gives unit gain in the passband.
        constant = self._time_constant_s
        frequencies_hz = self.f1_hz * np.exp(np.arange(len(rising)) / self.rate / constant)
        weights = 4 * frequencies_hz / (constant * (self._amplitude(rising) * self.rate) ** 2)
        return fft.rfft(rising * weights, size).conj()
