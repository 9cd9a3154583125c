"""The stage `quantiser`."""

from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ..additive import BIN_HZ, noise_bins_hz, spread
from ..context import Context
from ..stage import NoisePart, Stage

Bits = Annotated[int, Field(ge=2, le=32)]
Dither = Annotated[bool, Field(description="Whether triangular dither, of one step each way, is added first.")]


class Quantiser(Stage):
    """Rounding to a number of bits, with no clipping."""

    kind = "quantiser"
    fault = "noise"

    bits: Bits = Field(description="The step is 2^(1 - bits).")
    dither: Dither = True

    def process(self, samples: Real, context: Context) -> Real:
        steps = samples * 2.0 ** (self.bits - 1)
        for channel, row in enumerate(steps if self.dither else ()):
            row += context.white(channel, -context.margin, len(row) - context.margin, _triangular)
        rounded: Real = np.rint(steps) * 2.0 ** (1 - self.bits)
        return rounded

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        """A twelfth of the step squared, and three times that with dither. Without, it takes a busy signal."""
        bins_hz, power = noise_bins_hz(context.rate), 4.0 ** (1 - self.bits) / (4 if self.dither else 12)
        return spread(
            bins_hz, np.full(len(bins_hz), np.sqrt(power / len(bins_hz))), channels, coherent=False, width_hz=BIN_HZ
        )


def _triangular(random: np.random.Generator, count: int) -> Real:
    return random.triangular(-1, 0, 1, count)
