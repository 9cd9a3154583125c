"""The stage `heating`."""

import math

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ..context import Context
from ..stage import Stage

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
