"""The stage `resampler`.

The stages `dac` and `adc`: the two halves of a soundcard, after Vanderkooy and Mann.

The stage `dc_offset`.

The stage `quantiser`.

The parts of a soundcard that are no stages of their own.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from ...core import InputError
from ...core.arrays import Real, amplitude
from ...core.errors import blame
from ...core.model import Decibels, Positive, Rate, require_below_nyquist
from ..dsp.filters import analogue_kernel, butterworth, lowpass
from ..dsp.kernel import WIRE, Kernel, Wiring, delay, gain
from ..dsp.tones import Tones
from ..stage import Context, NoisePart, Stage
from .linear import Delay, Filter, Gain
from .noise import BIN_HZ, Noise, noise_bins_hz, spread
from .nonlinear import Branch, Clip, NonlinearStage, best_filter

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


class Converter(Stage):
    """What both halves have. Each clips at full scale, and has no other fault that is not asked for."""

    bits: Bits | None = Field(default=None, description="The word length.")
    dither: Dither = True
    passband: float | None = Field(
        default=None, ge=0.05, le=0.49, description="The edge of its linear-phase filter, as a share of the rate."
    )
    highpass_hz: Positive | None = Field(
        default=None, description="The corner of its AC coupling, which is of first order."
    )
    gain_db: Decibels = Field(default=0.0, description="The analogue gain.")
    invert: bool = Field(default=False, description="Whether the polarity is inverted.")
    latency_s: float = Field(default=0.0, ge=0, le=60, description="The shortest latency.")
    latency_spread_s: float = Field(
        default=0.0, ge=0, le=60, description="Each capture's is longer by a random part of this."
    )

    def _digital(self) -> Iterator[Stage]:
        if self.bits:
            yield Quantiser(bits=self.bits, dither=self.dither)
        yield FullScale(top=1 - 2.0 ** (1 - self.bits) if self.bits else 1)

    def _latency(self, context: Context) -> Stage:
        return Delay(delay_s=self.latency_s + self.latency_spread_s * context.random("latency").random())

    def _analogue(self, context: Context) -> Iterator[Stage]:
        if self.highpass_hz:
            require_below_nyquist("highpass_hz", self.highpass_hz, context.rate)
            yield Filter(type="highpass", frequency_hz=self.highpass_hz, order=1)
        yield Gain(gain_db=self.gain_db, invert=self.invert)


class Dac(Converter):
    """A soundcard's output."""

    kind = "dac"

    hold: bool = Field(default=False, description="Whether a zero-order hold's loss is left uncorrected.")
    headroom_db: float | None = Field(
        default=None, ge=-20, le=20, description="Where it clips between the samples, which a loud MLS reaches."
    )

    def parts(self, context: Context) -> Sequence[Stage]:
        parts = [*self._digital(), self._latency(context)]
        if self.passband:
            parts.append(Band(passband=self.passband))
        if self.headroom_db is not None:
            parts.append(Clip(level_db=self.headroom_db, oversampling=16))
        if self.hold:
            parts.append(Hold())
        parts += self._analogue(context)
        if any(dac is self for dac, _ in _linked_pairs(context)):
            parts.append(Tap())
        return parts


class Adc(Converter):
    """A soundcard's input."""

    kind = "adc"
    reaches_loopback = True

    loopback: bool = Field(
        default=False, description="Whether the dac's first output is recorded too, as the reference."
    )
    crosstalk_db: float | None = Field(default=None, ge=-200, le=0, description="From each input into every other.")
    output_crosstalk_db: float | None = Field(
        default=None, ge=-200, le=0, description="From the sum of the dac's outputs into every input, below 100 Hz."
    )
    monitor_db: float | None = Field(
        default=None, ge=-200, le=-1, description="Direct monitoring on a looped card: the gain once round the loop."
    )
    monitor_delay_s: float = Field(default=0.001, ge=0, le=1, description="The time round it; 0 if it is analogue.")
    skew_samples: float = Field(default=0.0, ge=-16, le=16, description="How late the even channels are.")
    noise_db: Decibels | None = Field(default=None, description="The RMS of its white noise.")
    dc_offset: float = Field(default=0.0, ge=-1, le=1, description="Re full scale.")

    @property
    def _linked(self) -> bool:
        return self.loopback or self.output_crosstalk_db is not None

    def matched(self) -> Stage:
        return self.model_copy(update={"skew_samples": 0.0, "crosstalk_db": None, "output_crosstalk_db": None})

    def parts(self, context: Context) -> Sequence[Stage]:
        parts: list[Stage] = []
        if self._linked:
            pairs = _linked_pairs(context)
            with blame("loopback" if self.loopback else "output_crosstalk_db"):
                if [adc is self for _, adc in pairs] != [True]:
                    raise InputError("it needs a dac stage before the adc, and only one such pair in the rig")
                if self.channels or pairs[0][0].channels:
                    raise InputError("the dac and the adc must then take all channels. Remove the key 'channels'")
            parts.append(Join(loopback=self.loopback, crosstalk_db=self.output_crosstalk_db))
        if self.monitor_db is not None:
            parts.append(Monitor(level_db=self.monitor_db, delay_s=self.monitor_delay_s))
        if self.crosstalk_db is not None:
            parts.append(Crosstalk(level_db=self.crosstalk_db))
        parts += self._analogue(context)
        if self.passband:
            parts.append(Band(passband=self.passband))
        if self.skew_samples:
            parts.append(Skew(samples=self.skew_samples))
        parts.append(self._latency(context))
        if self.noise_db is not None:
            parts.append(Noise(level_db=self.noise_db))
        if self.dc_offset:
            parts.append(DcOffset(offset=self.dc_offset))
        return [*parts, *self._digital()]


def _linked_pairs(context: Context) -> list[tuple[Dac, Adc]]:
    """Each dac whose outputs the next converter takes directly."""
    converters = [stage for stage in context.stages.values() if isinstance(stage, Converter)]
    return [
        (dac, adc) for dac, adc in pairwise(converters) if isinstance(dac, Dac) and isinstance(adc, Adc) and adc._linked
    ]


class Resampler(Stage):
    """An operating system's hidden resampling, as its slack filter: 6 dB down at 0.45 of the lower rate."""

    kind = "resampler"
    reaches_loopback = True

    rate: Rate = Field(description="The rate at which the card really runs. At the device's own, nothing happens.")

    def kernel(self, context: Context) -> Kernel:
        lower = min(self.rate / context.rate, 1)
        return WIRE if self.rate == context.rate else lowpass(0.4 * lower, 0.5 * lower)
