"""The recorder's clock against the player's."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ...core.interpolation import sample_at
from ...core.model import Positive
from ..context import Context
from ..kernel import PASSBAND_FILTER, WIRE, Kernel
from ..stage import Stage
from ..wander import Bandwidth, Wander
from ..warp import inverse_of


class Clock(Stage):
    """Takes the samples at other times. A loopback is recorded on the same clock."""

    fault = "clock"
    reaches_loopback = True

    def kernel(self, context: Context) -> Kernel:
        return PASSBAND_FILTER


class ClockDrift(Clock):
    """A recorder whose clock runs at another constant rate."""

    kind = "clock_drift"

    ppm: float = Field(ge=-5000, le=5000, description="Positive if the recorder is fast, and so takes more samples.")

    def kernel(self, context: Context) -> Kernel:
        return PASSBAND_FILTER if self.ppm else WIRE

    def process(self, samples: Real, context: Context) -> Real:
        if not self.ppm:
            return samples
        ratio, margin = 1 + self.ppm * 1e-6, context.margin
        length = math.floor((samples.shape[-1] - 2 * margin) * ratio + 0.5)
        return sample_at(samples, margin + np.arange(-margin, length + margin) / ratio)

    def carry(self, time_s: float, context: Context) -> float:
        return time_s * (1 + self.ppm * 1e-6)


class ClockWander(Clock):
    """A recorder whose rate wanders slowly about the player's."""

    kind = "clock_wander"

    rms_ppm: float = Field(gt=0, le=1000, description="The RMS of the difference in rate.")
    bandwidth_hz: Bandwidth = 0.1

    def process(self, samples: Real, context: Context) -> Real:
        times = np.arange(-context.margin, samples.shape[-1] - context.margin, dtype=np.float64)
        recorded = times + self._lead_s(times / context.rate, context) * context.rate
        return sample_at(samples, inverse_of(recorded, times))

    def carry(self, time_s: float, context: Context) -> float:
        return time_s + float(self._lead_s(np.array([time_s]), context)[0])

    def _lead_s(self, times_s: Real, context: Context) -> Real:
        """How far the recorder has got ahead since the capture began."""
        wander = Wander(self.bandwidth_hz, context.lasting_random())
        since = wander.integral(context.clock_s + times_s) - wander.integral(np.array([context.clock_s]))
        return self.rms_ppm * 1e-6 * since


class Jitter(Clock):
    """An error in the time of each sample, random or periodic."""

    kind = "jitter"

    rms_s: float = Field(gt=0, le=1e-4, description="The RMS of the error.")
    frequency_hz: Positive | None = Field(
        default=None, description="Of a sinusoidal error. Without it the error is white."
    )

    def process(self, samples: Real, context: Context) -> Real:
        length = samples.shape[-1]
        if self.frequency_hz:
            error = math.sqrt(2) * np.sin(2 * np.pi * self.frequency_hz * context.times_s(length))
        else:
            error = context.white(0, -context.margin, length - context.margin)
        return sample_at(samples, np.arange(length) + self.rms_s * context.rate * error)
