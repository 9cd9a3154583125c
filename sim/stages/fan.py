"""The stage `fan`."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ...core.interpolation import REACH, sample_at
from ..context import Context
from ..stage import Stage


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
