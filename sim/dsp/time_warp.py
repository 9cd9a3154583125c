"""Slow random drift, and the inversion of a warped time axis.

In the simulator a wandering clock, moving air and a drifting gain all follow a `Wander`. The first two warp time: they
map each sample of one axis to a fractional sample of another, and resampling needs the inverse of that map.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from ...core.arrays import Real

SINES = 32  # the N of `Wander`: enough for their sum to be nearly Gaussian
GRID_POINTS_PER_CYCLE = 256  # a cubic spline through these is within about 1e-9 of a sine, away from its ends

Bandwidth = Annotated[float, Field(ge=1e-4, le=50, description="The highest frequency of the wandering.")]


class Wander:
    """Low-pass noise with an RMS of 1, whose power is spread evenly up to `bandwidth_hz`.

    The noise is w(t) = sqrt(2 / N) sum of cos(omega_k t + phi_k), with random phases and one random frequency in each
    of N equal parts of the band. So it has a value at every time, and runs on from one capture to the next. Each
    frequency keeps off the edges of its part, so that none is near 0 Hz, where the integral would grow without bound.
    """

    def __init__(self, bandwidth_hz: float, random: np.random.Generator) -> None:
        self._bandwidth_hz = bandwidth_hz
        self._omega = 2 * np.pi * bandwidth_hz * (np.arange(SINES) + random.uniform(0.1, 0.9, SINES)) / SINES
        self._phases = random.uniform(0, 2 * np.pi, SINES)

    def values(self, times_s: Real) -> Real:
        """Return w(t) at these times."""
        return self._sum_cosines(times_s, np.ones(SINES), self._phases)

    def integral(self, times_s: Real) -> Real:
        """Return the integral of w(t) up to these times, in seconds, from an arbitrary origin."""
        return self._sum_cosines(times_s, 1 / self._omega, self._phases - np.pi / 2)

    def _sum_cosines(self, times_s: Real, weights: Real, phases: Real) -> Real:
        """Sum the cosines on a coarse grid and interpolate, which is far faster than summing at every sample."""
        from scipy.interpolate import CubicSpline

        points = 8 + math.ceil(np.ptp(times_s) * self._bandwidth_hz * GRID_POINTS_PER_CYCLE)  # 8 for a short span
        grid_s = times_s if len(times_s) <= points else np.linspace(times_s.min(), times_s.max(), points)
        total = np.zeros(len(grid_s))
        for weight, omega, phase in zip(weights, self._omega, phases, strict=True):
            total += math.sqrt(2 / SINES) * weight * np.cos(omega * grid_s + phase)
        return total if grid_s is times_s else np.asarray(CubicSpline(grid_s, total)(times_s))


def invert_warp(warp: Real, times: Real) -> Real:
    """Return the fractional indices n at which warp[n] equals `times`, by linear interpolation.

    `warp` is a rising time axis in samples, with a slope near 1. Beyond its ends it continues with a slope of 1.
    """
    return np.asarray(times + np.interp(times, warp, np.arange(len(warp)) - warp))
