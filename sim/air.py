"""A speed of sound that changes with time.

Acoustic time u runs at c(t) / c0. A path of delay T at rest delivers at t what was sent at the time when u was T less.
So the signal is resampled to u, filtered by the response at rest, and resampled back. That is exact for every path at
once, and a path moves in proportion to its length.
"""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from ..core.arrays import Real
from ..core.errors import InputError
from ..core.interpolation import REACH, sample_at
from ..core.model import Model
from .context import Context
from .kernel import Kernel
from .stage import Stage
from .wander import Bandwidth, Wander
from .warp import inverse_of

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
