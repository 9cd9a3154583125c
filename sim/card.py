"""The parts of a soundcard that are no stages of their own."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..core.arrays import Real, amplitude
from .context import Context
from .fir import analogue_kernel, lowpass
from .iir import butterworth
from .kernel import WIRE, Kernel, Wiring, delay, gain
from .nonlinear import Branch, NonlinearStage, best_filter
from .stage import Stage

_SUPPLY_HZ = 100.0
_SILENT_DB = -180.0


class FullScale(NonlinearStage):
    """Samples that stick at the ends of their range. They alias, as a converter's do."""

    kind = "full_scale"

    top: float

    def through(self, context: Context) -> Kernel:
        return WIRE

    def branches(self, context: Context) -> Sequence[Branch]:
        return [Branch(lambda x: x.clip(-1, self.top) - x, 64, linear_below=self.top)]

    def span(self, context: Context) -> tuple[int, int]:
        return 0, 0

    def process(self, samples: Real, context: Context) -> Real:
        return samples.clip(-1, self.top)

    def fit(self, samples: Real, linear: Real, context: Context) -> Kernel:
        excess = self.process(samples, context) - samples
        return WIRE + best_filter(linear, excess) if excess.any() else WIRE


class Band(Stage):
    """A reconstruction or anti-alias filter. Its delay counts as part of the latency."""

    kind = "band"

    passband: float

    def kernel(self, context: Context) -> Kernel:
        return lowpass(self.passband, min(self.passband + 0.05, 0.5))


class Hold(Stage):
    """The loss of a zero-order hold, sinc(f / rate)."""

    kind = "hold"

    def kernel(self, context: Context) -> Kernel:
        return analogue_kernel(np.sinc, 0)


class Tap(Stage):
    """Adds two channels that bypass the device under test: the first output, and the sum of all."""

    kind = "tap"

    def kernel(self, context: Context) -> Kernel:
        return Wiring(WIRE.taps, wire=lambda values, _: np.vstack([values, values[0], values.sum(axis=0)]))

    def bypassing(self, before: int) -> int:
        return 2


class Join(Stage):
    """Takes up what Tap added. The outputs' sum gets in through the supply, so outputs in antiphase do not."""

    kind = "join"

    loopback: bool
    crosstalk_db: float | None

    def kernel(self, context: Context) -> Kernel:
        leak, kept = gain(0), -1 if self.loopback else -2
        if self.crosstalk_db is not None:
            leak = butterworth("lowpass", 1, _SUPPLY_HZ, context.rate, "the rate").then(
                gain(amplitude(self.crosstalk_db))
            )
        return Wiring(leak.taps, leak.start, wire=lambda values, filtered: values[:kept] + filtered(values[-1:]))

    def bypassing(self, before: int) -> int:
        return int(self.loopback)


class Crosstalk(Stage):
    """A share of every channel in every other."""

    kind = "crosstalk"

    level_db: float

    def kernel(self, context: Context) -> Kernel:
        leak = gain(amplitude(self.level_db))
        return Wiring(leak.taps, wire=lambda values, filtered: values + filtered(values.sum(axis=0) - values))


class Monitor(Stage):
    """An input that is sent out again and comes back through the cable: 1 / (1 - g exp(-j w T))."""

    kind = "monitor"

    level_db: float
    delay_s: float

    def kernel(self, context: Context) -> Kernel:
        loop, samples = amplitude(self.level_db), self.delay_s * context.rate
        ring = math.ceil(samples * math.ceil(_SILENT_DB / self.level_db))
        return analogue_kernel(lambda f: 1 / (1 - loop * np.exp(-2j * np.pi * f * samples)), ring)


class Skew(Stage):
    """A delay of the even channels."""

    kind = "skew"

    samples: float

    def kernel(self, context: Context) -> Kernel:
        late = delay(self.samples)
        return Wiring(late.taps, late.start, wire=_even_channels)


def _even_channels(values: Real, filtered: Callable[[Real], Real]) -> Real:
    out = values.copy()
    if len(values) > 1:
        out[1::2] = filtered(values[1::2])
    return out
