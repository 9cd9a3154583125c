"""The stage `heating`.

The stage `gain_drift`.

The stage `fan`.

The recorder's clock against the player's.

A speed of sound that changes with time.

Acoustic time u runs at c(t) / c0. A path of delay T at rest delivers at t what was sent at the time when u was T less.
So the signal is resampled to u, filtered by the response at rest, and resampled back. That is exact for every path at
once, and a path moves in proportion to its length.
"""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from ...core import InputError
from ...core.arrays import Real
from ...core.interpolation import REACH, sample_at
from ...core.model import Model, Positive
from ..dsp.kernel import PASSBAND_FILTER, WIRE, Kernel
from ..dsp.time_warp import Bandwidth, Wander, inverse_of
from ..stage import Context, Stage

_REST_K = 293.15
_LARGEST_CHANGE_K = 50.0
_SLOWEST = math.sqrt(1 - _LARGEST_CHANGE_K / _REST_K)


class Air(Model):
    """The temperature of the air, from 20 degrees Celsius. A kelvin changes the speed of sound by 0.17 %."""

    warming_k_per_s: float = Field(default=0.0, ge=-10, le=10, description="A steady rise.")
    draught_k: float = Field(default=0.0, ge=0, le=10, description="The RMS of a random change.")
    bandwidth_hz: Bandwidth = 0.2


class SoundPath(Stage):
    """A linear stage that stands for sound in air."""

    air: Air | None = Field(
        default=None, description="Moving air: a table of warming_k_per_s, draught_k and bandwidth_hz."
    )

    def parts(self, context: Context) -> Sequence[Stage]:
        return (_MovingAir(path=self, air=self.air),) if self.air else (self,)


class _MovingAir(Stage):
    kind = "air"
    fault = "variance"

    path: Stage
    air: Air

    def kernel(self, context: Context) -> Kernel:
        return self.path.kernel(context)

    def span(self, context: Context) -> tuple[int, int]:
        before, after = (math.ceil(side / _SLOWEST) + 2 * REACH for side in self.path.span(context))
        return before, after

    def process(self, samples: Real, context: Context) -> Real:
        times_s = context.times_s(samples.shape[-1])
        draught = Wander(self.air.bandwidth_hz, context.lasting_random()).values(times_s)
        change_k = self.air.warming_k_per_s * times_s + self.air.draught_k * draught
        if np.abs(change_k).max() > _LARGEST_CHANGE_K:
            raise InputError(f"air changes the temperature by over {_LARGEST_CHANGE_K:g} K. Lower warming_k_per_s")
        excess = np.sqrt(1 + change_k / _REST_K) - 1
        acoustic = np.arange(len(excess)) + (np.cumsum(excess) - (excess[0] + excess) / 2)
        sent = sample_at(samples, inverse_of(acoustic, np.arange(math.ceil(acoustic[-1]) + 1.0)))
        return sample_at(self.kernel(context).apply(sent), acoustic)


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


class Fan(Stage):
    """A periodic change of gain and delay: (1 + depth sin wt) x(t - delay_s sin wt), on the rig's clock."""

    kind = "fan"
    fault = "variance"

    frequency_hz: float = Field(gt=0, le=500, description="How often a blade passes.")
    depth: float = Field(default=0.0, ge=0, le=1, description="The peak change of gain, as a share.")
    delay_s: float = Field(default=0.0, ge=0, le=0.01, description="The peak change of delay.")

    def span(self, context: Context) -> tuple[int, int]:
        reach = REACH + math.ceil(self.delay_s * context.rate) if self.delay_s else 0
        return reach, reach

    def process(self, samples: Real, context: Context) -> Real:
        swing = np.sin(2 * np.pi * self.frequency_hz * context.times_s(samples.shape[-1]))
        if self.delay_s:
            samples = sample_at(samples, np.arange(len(swing)) - self.delay_s * context.rate * swing)
        modulated: Real = samples * (1 + self.depth * swing)
        return modulated


class GainDrift(Stage):
    """A gain that creeps or wanders, on the rig's clock."""

    kind = "gain_drift"
    fault = "variance"

    db_per_s: float = Field(default=0.0, ge=-20, le=20, description="A steady change.")
    rms_db: float = Field(default=0.0, ge=0, le=20, description="The RMS of a random change.")
    bandwidth_hz: Bandwidth = 0.1

    def process(self, samples: Real, context: Context) -> Real:
        times_s = context.times_s(samples.shape[-1])
        wander = Wander(self.bandwidth_hz, context.lasting_random()).values(times_s)
        drifting: Real = samples * 10 ** ((self.db_per_s * times_s + self.rms_db * wander) / 20)
        return drifting


_COPPER_PER_K = 0.00393


class Heating(Stage):
    """A voice coil that warms with the power of its input, and loses gain as its resistance rises.

    tau dT/dt = rise_k x^2 - T, and the gain is 1 / (1 + 0.00393 T). The coil stays warm between captures.
    """

    kind = "heating"
    fault = "variance"

    rise_k: float = Field(gt=0, le=1e6, description="The final rise of temperature for an input with an RMS of 1.")
    time_constant_s: float = Field(default=5.0, ge=0.01, le=1e4, description="The coil's thermal time constant.")

    def process(self, samples: Real, context: Context) -> Real:
        from scipy.signal import lfilter

        kept = math.exp(-1 / (self.time_constant_s * context.rate))
        before = context.memory.get(context.name, np.zeros(0))
        start = np.pad(before, (0, len(samples)))[: len(samples), None]
        power = samples[:, context.margin :] ** 2
        rise_k = lfilter([(1 - kept) * self.rise_k], [1, -kept], power, zi=kept * start)[0]
        context.memory[context.name] = rise_k[:, rise_k.shape[-1] - context.margin - 1].copy()
        compressed: Real = samples / (1 + _COPPER_PER_K * np.hstack([start.repeat(context.margin, axis=-1), rise_k]))
        return compressed
