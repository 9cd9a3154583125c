"""The stage `dc_offset`."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ..additive import spread
from ..context import Context
from ..stage import NoisePart, Stage
from ..tones import Tones


class DcOffset(Stage):
    """A constant that is added to every sample."""

    kind = "dc_offset"
    fault = "noise"
    biases = True

    offset: float = Field(ge=-100, le=100, description="Re full scale.")

    def process(self, samples: Real, context: Context) -> Real:
        return samples + self.offset

    def steady(self, tones: Tones, context: Context) -> Tones:
        amplitudes = tones.amplitudes.copy()
        amplitudes[..., 0] += self.offset
        return tones.holding(amplitudes)

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        return spread(np.zeros(1), np.array([self.offset]), channels, coherent=True, width_hz=0)
