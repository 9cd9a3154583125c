"""The recorder's clock against the player's."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ..context import Context
from ..kernel import PASSBAND_FILTER, WIRE, Kernel
from ..stage import Stage
from ..warp import sample_at


class ClockDrift(Stage):
    """A recorder whose clock runs at another constant rate."""

    kind = "clock_drift"
    fault = "clock"

    ppm: float = Field(ge=-5000, le=5000, description="Positive if the recorder is fast, and so takes more samples.")

    def kernel(self, context: Context) -> Kernel:
        return PASSBAND_FILTER if self.ppm else WIRE

    def span(self, context: Context) -> tuple[int, int]:
        return super().span(context)[0], 0  # no tail, so that the length shows the drift alone

    def process(self, samples: Real, context: Context) -> Real:
        if not self.ppm:
            return samples
        ratio, margin = 1 + self.ppm * 1e-6, context.margin
        length = math.floor((samples.shape[-1] - 2 * margin) * ratio + 0.5)
        return sample_at(samples, margin + np.arange(-margin, length + margin) / ratio)
