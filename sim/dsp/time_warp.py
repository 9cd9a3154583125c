"""A slow random process that has a value at every time, so that it runs on from one capture to the next.

The time axis of a clock or of moving air, the other way round.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from ...core.arrays import Real


def inverse_of(rising: Real, values: Real) -> Real:
    """The fractional indices at which `rising`, whose slope is near 1, has these values. It goes on beyond its ends."""
    indices: Real = values + np.interp(values, rising, np.arange(len(rising)) - rising)
    return indices


Bandwidth = Annotated[float, Field(ge=1e-4, le=50, description="The highest frequency of the wandering.")]

_SINES = 32
_STEPS_PER_CYCLE = 256  # a cubic spline through these is within 1e-9 of a sine


class Wander:
    """A sum of sines with an RMS of 1, whose power is spread evenly up to `bandwidth_hz`."""

    def __init__(self, bandwidth_hz: float, random: np.random.Generator) -> None:
        self._bandwidth_hz = bandwidth_hz
        self._omega = 2 * np.pi * bandwidth_hz * (np.arange(_SINES) + random.uniform(0.1, 0.9, _SINES)) / _SINES
        self._phases = random.uniform(0, 2 * np.pi, _SINES)

    def values(self, times_s: Real) -> Real:
        """The process at these times."""
        return self._sum(times_s, np.ones(_SINES), self._phases)

    def integral(self, times_s: Real) -> Real:
        """Its integral over time, from an arbitrary origin."""
        return self._sum(times_s, 1 / self._omega, self._phases - np.pi / 2)

    def _sum(self, times_s: Real, weights: Real, phases: Real) -> Real:
        from scipy.interpolate import CubicSpline

        steps = 8 + math.ceil(np.ptp(times_s) * self._bandwidth_hz * _STEPS_PER_CYCLE)
        grid = times_s if len(times_s) <= steps else np.linspace(times_s.min(), times_s.max(), steps)
        total = np.zeros(len(grid))
        for weight, omega, phase in zip(weights, self._omega, phases, strict=True):
            total += math.sqrt(2 / _SINES) * weight * np.cos(omega * grid + phase)
        return total if grid is times_s else np.asarray(CubicSpline(grid, total)(times_s))
