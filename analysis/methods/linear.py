"""The method `linear`."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from .sweep import Reversible


class LinearSweep(Reversible):
    """A linear or power-law sweep.

    It is the part from f1 to f2 of sin(pi k t^a), whose power falls as f^(-(a - 2) / (a - 1)).
    """

    kind = "linear"
    explanation = (
        "Linear or power-law sweep: one tone that glides by equal steps in hertz, so it hurries through the bass and "
        "leaves it noisy. Its distortion is smeared ahead of the response, and cannot be sorted into harmonics."
    )

    exponent: float = Field(
        default=2.0, ge=1.2, le=20, description="Of time in the phase. 2 is linear; more is pinker."
    )

    def _root(self, frequency_hz: float) -> float:
        """The time since 0 Hz, in units in which f2 is reached at 1."""
        return math.pow(frequency_hz / self._band_hz[1], 1 / (self.exponent - 1))

    @property
    def _unit_s(self) -> float:
        return self.duration_s / (1 - self._root(self.f1_hz))

    def _time_s(self, frequency_hz: float) -> float:
        return (self._root(frequency_hz) - self._root(self.f1_hz)) * self._unit_s

    def _frequency_hz(self, time_s: float) -> float:
        return self._band_hz[1] * math.pow(self._root(self.f1_hz) + time_s / self._unit_s, self.exponent - 1)

    def _phase(self, times_s: Real) -> Real:
        first, power = self._root(self.f1_hz), self.exponent
        phase: Real = (
            2
            * np.pi
            * self._band_hz[1]
            * self._unit_s
            / power
            * ((first + times_s / self._unit_s) ** power - first**power)
        )
        return phase

    @property
    def _octave(self) -> float:
        return self._sweep_length / 8  # it grows with frequency; this serves all but the lowest
